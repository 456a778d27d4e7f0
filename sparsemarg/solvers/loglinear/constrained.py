"""A log-linear model and marginal constraints together, by sequential quadratic programming.

The log-linear part is a design, so the unknowns are its few parameters `beta`. With multipliers
`lam`, `w = J'lam` and `z = 1 + M'w`, the maximum has `A'(n - m z) = 0` and `h(M m) = 0`. The
Hessian of the Lagrangian is `A' diag(m z) A` plus the curvature of the constraints.

Constraints can give mass to cells that the log-linear model alone would leave at zero, so the
facial set does not apply. Instead every cell gets a small extra count, which falls to nothing.

With incomplete data, `n` is what the E step expects, and the missing information comes off the
Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...linalg import Sparse
from ...memory import require
from ...models.joint import JointProblem
from ...tables.junction import JunctionTree
from ...tables.markov import MarkovTable
from ...tables.stack import Stack
from ..certificate import Certificate, Solved
from ..control import Control
from ..lagrangian.certify import gap_scale, violation_of_all
from ..lagrangian.feasibility import require_feasible
from ..rank import Rank, contradiction
from ..statistics import statistics
from .carriers import carrier_for
from .facial import model_dimension
from .solve import LoglinearSolution, n_allowed

_RIDGE = 1e-13
_REDUNDANT = 1e-6  # share of a constraint's standard deviation that is left within the model
_FLAT = 1e-4  # curvature, relative to the information
_LONGEST = 3.0  # change in any `theta` in one step
_PATIENCE = 60  # steps at one level of the extra counts
_WILD = 1e4  # a stationarity residual, which only runaway multipliers reach
_EM_STEPS = 8  # with incomplete data and constraints, before Newton's


class Evidence(Protocol):
    @property
    def is_complete(self) -> bool: ...

    def expected(self, theta: Floats) -> tuple[Floats, float]:
        """The stacked margins of the data, and `sum(n log m)`."""

    def missing(self, theta: Floats) -> Floats:
        """The covariance of those margins, given the data."""


@dataclass(frozen=True)
class Complete:
    margins: Floats
    is_complete = True

    def expected(self, theta: Floats) -> tuple[Floats, float]:
        return self.margins, float((self.margins * theta).sum())

    def missing(self, theta: Floats) -> Floats:
        return np.zeros((len(theta), len(theta)))


@dataclass(frozen=True, eq=False)
class JointSolution(LoglinearSolution):
    stack: Stack  # the margins of the design, and then those of the constraints
    jacobian: Sparse  # of the independent constraints, sampling totals included, on that stack
    n_constraints: int  # without the totals


@dataclass(frozen=True)
class Expansion:
    """The problem near one point, in coordinates where the information is the identity."""

    T: Floats  # from those to `beta`
    V: Floats
    score: Floats
    H: Floats  # minus the Hessian of the Lagrangian
    rows: Floats  # the Jacobian of the constraints
    spread: Floats  # their standard deviations, were there no design


@dataclass(frozen=True)
class _Step:
    local: Expansion
    change: Floats  # in theta
    lam: Floats
    decrement: float  # the step's squared length, in the information
    concave: bool
    rows: Ints  # the constraints that are independent within the model
    directions: Floats  # along the model
    curvatures: Floats


class Programme:
    def __init__(
        self, joint: JointProblem, control: Control, evidence: Callable[[Stack], Evidence]
    ) -> None:
        assert joint.marginal is not None
        self.joint, self.problem, self.control = joint, joint.marginal, control
        family = joint.family
        self.rank = Rank(self.problem)
        self.constraints = self.problem.constraints.take(self.rank.kept)

        position = [joint.axes.index(axis) for axis in self.problem.axes]
        margins = [[position[i] for i in axes] for axes in self.problem.stack.margins]
        self.stack = Stack(family.shape, [*family.stack.margins, *margins])
        self.places = np.concatenate([self.stack.places(axes).ravel() for axes in margins])
        self.select = linalg.selection(self.places, np.ones(len(self.places)), self.stack.size)
        self.carrier = carrier_for(self.stack, [(axes, np.exp(o)) for axes, o in family.offsets])
        self.evidence = evidence(self.stack)
        self.columns = linalg.stack_rows([family.Z.T.tocsr()], self.stack.size)
        require(
            100 * self.columns.shape[0] ** 2 + 24 * self.stack.size**2,
            f"A design of {self.columns.shape[0]:,} parameters with constraints",
            "use smaller generators",
        )
        self.theta = self.inside = self.carrier.level(self.problem.table.total)
        self.uniform = self.carrier.margins(self.theta) / self.problem.table.total
        information = linalg.congruence(
            self.columns, linalg.as_dense(self.carrier.gram(self.theta))
        )
        self.columns = self.columns[linalg.independent_rows(information)]
        self.step: _Step | None = None
        self.violation = self.stationarity = np.inf
        self.n_independent: int | None = None
        self.concave = False

    def run(self, share: float) -> str | None:
        """Iterate from `theta`, with that `share` of extra counts. Say why if it does not pass."""
        control, total = self.control, self.problem.table.total
        mu = self.carrier.margins(self.theta)
        lam, self.n_independent, self.inside = np.zeros(len(self.constraints)), None, self.theta
        has_constraints = len(self.constraints) > self.problem.n_fixed
        em_steps = _EM_STEPS * (has_constraints and not self.evidence.is_complete)
        extra, least, waited = share * total, 0.02 * control.tol * self.problem.slack, 0
        while True:
            seen, em_steps = self.evidence.expected(self.theta)[0], em_steps - 1
            try:
                target = seen + extra * self.uniform
                self.step = step = self._step(self.theta, mu, target, lam, newton=em_steps < 0)
            except linalg.Breakdown:
                return "the Newton system could not be factorised"
            settled = em_steps < 0 and step.concave and step.decrement < 0.05 * extra
            if settled and self.n_independent is None:  # a point of the model, well inside it
                self.n_independent, self.inside = len(step.rows), self.theta
            if self.passes(mu, seen, step.local.V, step.lam, step.concave) and extra == least:
                return None
            if control.exhausted:
                return "it reached max_iter"
            if (waited := waited + 1) > _PATIENCE or self.stationarity > _WILD:
                return "it stopped making progress"

            self.theta, mu = self._search(self.theta, mu, extra * self.uniform, step)
            lam = step.lam
            if settled and extra > least:
                fall = 0.1 if step.decrement > 1e-4 * extra else 1e-3
                extra, waited = max(fall * extra, least), 0
            self.report()

    def passes(self, mu: Floats, seen: Floats, V: Floats, lam: Floats, concave: bool) -> bool:
        """Whether the certificate does, with these multipliers."""
        (self.violation, self.stationarity), self.concave = self._errors(mu, seen, V, lam), concave
        return concave and max(self.violation, self.stationarity) <= self.control.tol

    def report(self) -> None:
        self.control.step_taken(self._deviance, self.violation, self.stationarity)

    def note_rank(self) -> None:
        """Which constraints are independent, at a point that was found by other means."""
        mu, self.inside = self.carrier.margins(self.theta), self.theta
        self.step = self._step(self.theta, mu, mu, np.zeros(0), newton=False)

    def outcome(self, why: str | None) -> Solved:
        control, concave = self.control, self.concave
        errors = self.violation, self.stationarity
        failure = why and (
            f"{why} after {control.n_iter} iterations; the constraints are violated by"
            f" {self.violation:.1e}, and the stationarity residual is {self.stationarity:.1e}"
        )
        certificate = Certificate(*errors, None, None, True, concave, control.tol)
        return Solved("newton", control.n_iter, certificate, failure)

    def loglik(self, theta: Floats) -> float:
        """`sum(n log pi)`, but for the offsets of complete data."""
        total = self.carrier.margins(theta)[self.stack.span(0)].sum()
        return self.evidence.expected(theta)[1] - self.problem.table.total * float(np.log(total))

    def tangent_at(self, theta: Floats) -> Floats:
        """Directions of `theta` along the model, orthonormal in the complete information."""
        step = self._step(theta, mu := self.carrier.margins(theta), mu, np.zeros(0), newton=False)
        return self.columns.T @ linalg.product(step.local.T.T, step.directions)

    def information_at(self, theta: Floats) -> tuple[Floats, Floats]:
        """Those in which the observed information is diagonal too, at a maximum; and that
        diagonal."""
        mu, seen = self.carrier.margins(theta), self.evidence.expected(theta)[0]
        lam = self._step(theta, mu, seen, np.zeros(0), newton=False).lam
        step = self._step(theta, mu, seen, lam, newton=True)
        return self.columns.T @ linalg.product(step.local.T.T, step.directions), step.curvatures

    def solution(self, why: str | None) -> JointSolution:
        family, step = self.joint.family, self.step
        rows = np.sort(step.rows) if step else np.arange(len(self.constraints))
        jacobian = self.constraints.jacobian(self.carrier.margins(self.theta)[self.places])
        return JointSolution(
            **vars(self.outcome(why)),
            table=self._table(),
            terms=[(axes, self.stack.part(self.theta, axes)) for axes in family.stack.margins],
            closed=[],
            n_allowed=n_allowed(family),
            dimension=model_dimension(family),
            face_dimension=None,
            stack=self.stack,
            jacobian=(jacobian @ self.select)[rows],
            n_constraints=(self.n_independent or len(rows)) - self.problem.n_fixed,
        )

    def expansion(
        self, theta: Floats, mu: Floats, target: Floats, lam: Floats, newton: bool
    ) -> Expansion:
        """Unless for `newton`, the data are taken to be complete."""
        constraints, columns, own = self.constraints, self.columns, mu[self.places]
        V, J = linalg.as_dense(self.carrier.gram(theta)), constraints.jacobian(own)
        T = linalg.whitener(linalg.congruence(columns, V), _RIDGE)
        G = linalg.product(T, columns @ V[:, self.places]).T  # d mu

        def whitened(square: linalg.Matrix) -> Floats:
            inner = columns @ (columns @ linalg.as_dense(square)).T
            return linalg.product(linalg.product(T, inner), T.T)

        H = np.eye(len(T))
        if newton and not self.evidence.is_complete:
            H -= whitened(self.evidence.missing(theta))
        if len(lam) == 1:  # the total's multiplier tilts every cell alike
            H += lam[0] * np.eye(len(T))
        elif lam.any():
            H += whitened(self.carrier.tilted_gram(theta, self.select.T @ (J.T @ lam)))
            H += constraints.curvature(own, lam).between(G)
        spread = np.sqrt(linalg.congruence(J, V[np.ix_(self.places, self.places)]).diagonal())
        return Expansion(T, V, np.einsum("ij,j", T, columns @ (target - mu)), H, J @ G, spread)

    def _step(self, theta: Floats, mu: Floats, target: Floats, lam: Floats, newton: bool) -> _Step:
        local = self.expansion(theta, mu, target, lam, newton)
        T, H, score, columns = local.T, local.H, local.score, self.columns
        tangent = linalg.Tangent(local.rows, _REDUNDANT, local.spread)
        d, N = tangent.reaching(-self.constraints.value(mu[self.places])), tangent.null
        values, vectors = linalg.spectrum(linalg.product(N.T, linalg.product(H, N)))
        along = linalg.product(N, vectors)
        # Where the likelihood curves the wrong way, the step goes the other way; at a saddle, away.
        lengths = (score - H @ d) @ along / np.maximum(np.abs(values), _FLAT)
        if not (concave := bool(values.min(initial=1.0) > -_FLAT)):
            away = 0.3 / np.abs(columns.T @ (along[:, 0] @ T)).max()
            lengths[0] = np.copysign(max(abs(lengths[0]), away), lengths[0])
        d += along @ lengths
        new, change = tangent.multipliers(score - H @ d), columns.T @ (d @ T)
        return _Step(local, change, new, float(d @ d), concave, tangent.kept, along, values)

    def _search(
        self, theta: Floats, mu: Floats, extra: Floats, step: _Step
    ) -> tuple[Floats, Floats]:
        """Backtrack on the likelihood less a penalty, until the step is short enough to trust."""
        first, penalty = self.stack.span(0), 2 * np.abs(step.lam)

        def merit(length: float, margins: Floats) -> float:
            errors = np.abs(self.constraints.value(margins[self.places]))
            loglik = self.evidence.expected(theta + length * step.change)[1]
            return (
                loglik
                + length * (extra * step.change).sum()
                - margins[first].sum()
                - penalty @ errors
            )

        length = min(1.0, _LONGEST / max(np.abs(step.change).max(), 1e-300))
        start = merit(0.0, mu) - 1e-13 * self.problem.table.total * (1 + np.abs(theta).max())
        trusted = 0.2 if self.evidence.is_complete else 0.02
        for _ in range(30):
            trial = self.carrier.margins(theta + length * step.change)
            if merit(length, trial) > start or (np.abs(trial - mu) <= trusted * mu).all():
                break
            length /= 2
        return theta + length * step.change, trial

    def _errors(self, mu: Floats, seen: Floats, V: Floats, lam: Floats) -> tuple[float, float]:
        """The violation, and the worst of `A'(n - m z)` relative to its terms."""
        problem, own = self.problem, mu[self.places]
        w = self.select.T @ (self.constraints.jacobian(own).T @ lam)
        score = self.columns @ (seen - mu - linalg.times(V, w))
        terms = abs(self.columns) @ (seen + mu) + problem.slack
        stationarity = float(np.abs(score / terms).max())
        errors = problem.constraints.value(own) / problem.constraints.scales(own, problem.slack)
        if stationarity > self.control.tol:
            return float(np.abs(errors).max()), stationarity
        # A constraint that forces an observed cell to zero has a tiny violation, at a high price.
        split = len(self.constraints.linear)
        excess = np.abs(self.constraints.value(own)) - 1e-14 * self.constraints.scales(own, 0.0)
        worth = np.abs(lam[:split]) @ np.maximum(excess[:split], 0.0)
        stationarity = max(stationarity, float(worth) / gap_scale(problem, problem.table.total))
        return violation_of_all(problem, own, self.control.tol), stationarity

    def _table(self) -> MarkovTable:
        return MarkovTable(self.stack.shape, self.carrier.cliques(self.theta))

    def _deviance(self) -> float:
        return (
            statistics(self._table(), self.joint.cells)[0] if self.evidence.is_complete else np.nan
        )

    def diagnose(self, with_data: bool = True) -> None:
        """Raise `ModelError` if the constraints are to blame."""
        problem = self.problem
        tree = JunctionTree.covering(problem.stack.shape, problem.stack.margins)
        require_feasible(problem, tree, with_data)
        if self.violation > 1e-6 and not self.control.exhausted and len(unmet := self.rank.unmet()):
            raise contradiction(problem, unmet, "no table was found to satisfy")
