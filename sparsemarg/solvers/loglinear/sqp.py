"""A log-linear model and marginal constraints together, by sequential quadratic programming.

The log-linear part is a design, so the unknowns are its few parameters. Constraints can give mass
to cells that the design alone would leave at zero, so the facial set does not apply. Instead every
cell gets a small extra count, which falls to nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...factors.factor import Factor
from ...inference.goodness import goodness_of_fit
from ...problems.likelihood import JointLikelihood
from ...problems.rank import contradiction
from ...solutions.certificate import Certificate, Convergence
from ...solutions.loglinear import JointSolution
from ..control import Control
from ..lagrangian.certify import gap_scale, violation_of_all
from ..lagrangian.feasibility import require_feasible
from ..steps import FLAT, ascent, backtrack, halvings

_LONGEST = 3.0  # change in any `theta` in one step
_PATIENCE = 60  # steps at one level of the extra counts
_WILD = 1e4  # a stationarity residual, which only runaway multipliers reach
_EM_STEPS = 8  # with incomplete data and constraints, before Newton's


@dataclass(frozen=True)
class _Step:
    V: Floats
    change: Floats  # in theta
    lam: Floats
    decrement: float  # the step's squared length, in the information
    concave: bool
    rows: Ints  # the constraints that are independent within the model


def ended(
    control: Control, violation: float, stationarity: float, concave: bool, why: str | None
) -> Convergence:
    """Return the record of a fit under constraints, which failed for the reason `why`, if any."""
    failure = why and (
        f"{why} after {control.n_iter} iterations; the constraints are violated by"
        f" {violation:.1e}, and the stationarity residual is {stationarity:.1e}"
    )
    certificate = Certificate(violation, stationarity, None, None, True, concave, control.tol)
    return control.ended("newton", certificate, failure)


class SQP:
    def __init__(self, likelihood: JointLikelihood, control: Control) -> None:
        self.likelihood, self.control = likelihood, control
        self.problem, self.constraints = likelihood.joint.marginal, likelihood.constraints
        self.theta = self.inside = likelihood.level
        self.step: _Step | None = None
        self.violation = self.stationarity = np.inf
        self.n_independent: int | None = None
        self.concave = False

    def run(self, share: float) -> str | None:
        """Iterate from `theta` with that `share` of extra counts. Return any failure's reason."""
        control, total = self.control, self.problem.table.total
        mu = self.likelihood.margins(self.theta)
        lam, self.n_independent, self.inside = np.zeros(len(self.constraints)), None, self.theta
        has_constraints = len(self.constraints) > self.problem.n_fixed
        em_steps = _EM_STEPS * (has_constraints and not self.likelihood.evidence.is_complete)
        extra, least, waited = share * total, 0.02 * control.tol * self.problem.slack, 0
        while True:
            seen, em_steps = self.likelihood.evidence.expected(self.theta)[0], em_steps - 1
            try:
                target = seen + extra * self.likelihood.uniform
                self.step = step = self._step(self.theta, mu, target, lam, newton=em_steps < 0)
            except linalg.Breakdown:
                return "the Newton system could not be factorised"
            settled = em_steps < 0 and step.concave and step.decrement < 0.05 * extra
            if settled and self.n_independent is None:  # a point of the model, well inside it
                self.n_independent, self.inside = len(step.rows), self.theta
            if self.passes(mu, seen, step.V, step.lam, step.concave) and extra == least:
                return None
            if control.exhausted:
                return control.why_stopped
            if (waited := waited + 1) > _PATIENCE or self.stationarity > _WILD:
                return "it stopped making progress"

            self.theta, mu = self._search(self.theta, mu, extra * self.likelihood.uniform, step)
            lam = step.lam
            if settled and extra > least:
                fall = 0.1 if step.decrement > 1e-4 * extra else 1e-3
                extra, waited = max(fall * extra, least), 0
            self.report()

    def passes(self, mu: Floats, seen: Floats, V: Floats, lam: Floats, concave: bool) -> bool:
        """Record the residuals at multipliers `lam`, and return whether the certificate passes."""
        (self.violation, self.stationarity), self.concave = self._errors(mu, seen, V, lam), concave
        return concave and max(self.violation, self.stationarity) <= self.control.tol

    def report(self) -> None:
        self.control.step_taken(self._deviance, self.violation, self.stationarity)

    def note_rank(self) -> None:
        """Record which constraints are independent, at a `theta` that another method found."""
        mu, self.inside = self.likelihood.margins(self.theta), self.theta
        self.step = self._step(self.theta, mu, mu, np.zeros(0), newton=False)

    def convergence(self, why: str | None) -> Convergence:
        return ended(self.control, self.violation, self.stationarity, self.concave, why)

    def solution(self, why: str | None) -> JointSolution:
        joint, step, family = self.likelihood.joint, self.step, self.likelihood.joint.family
        rows = np.sort(step.rows) if step else np.arange(len(self.constraints))
        jacobian = self.constraints.jacobian(self.likelihood.margins(self.theta)[joint.places])
        return JointSolution(
            joint,
            self.convergence(why),
            product=self.likelihood.representation.table(self.theta),
            logs=[Factor(x, joint.stack.part(self.theta, x)) for x in family.stack.margins],
            closed=[],
            n_allowed=family.n_allowed(),
            dimension=family.dimension(),
            face_dimension=None,
            jacobian=(jacobian @ joint.select)[rows],
            n_constraints=(self.n_independent or len(rows)) - self.problem.n_fixed,
        )

    def _step(self, theta: Floats, mu: Floats, target: Floats, lam: Floats, newton: bool) -> _Step:
        local = self.likelihood.expansion(theta, mu, target, lam, newton)
        tangent, H, score = local.tangent(), local.H, local.score

        def in_theta(x: Floats) -> Floats:
            return self.likelihood.columns.T @ (x @ local.T)

        d = tangent.shortest_step(-self.likelihood.violations(mu))
        along = tangent.null
        lengths, concave = local.newton_step(along, score - H @ d, FLAT), True
        if lengths is None:
            values, along = local.spectrum(along)
            lengths, concave = ascent(score - H @ d, values, along, in_logs=in_theta)
        d += along @ lengths
        lam = tangent.multipliers(score - H @ d)
        return _Step(local.V, in_theta(d), lam, float(d @ d), concave, tangent.kept)

    def _search(
        self, theta: Floats, mu: Floats, extra: Floats, step: _Step
    ) -> tuple[Floats, Floats]:
        """Backtrack on the likelihood less a penalty, until the step is short enough to trust."""
        first, penalty = self.likelihood.stack.span(0), 2 * np.abs(step.lam)

        def merit(length: float, margins: Floats) -> float:
            errors = np.abs(self.likelihood.violations(margins))
            loglik = self.likelihood.evidence.expected(theta + length * step.change)[1]
            return (
                loglik
                + length * (extra * step.change).sum()
                - margins[first].sum()
                - penalty @ errors
            )

        def attempt(length: float) -> tuple[Floats, Any]:
            trial = self.likelihood.margins(theta + length * step.change)
            return trial, merit(length, trial) > start or (np.abs(trial - mu) <= trusted * mu).all()

        start = merit(0.0, mu) - 1e-13 * self.problem.table.total * (1 + np.abs(theta).max())
        trusted = 0.2 if self.likelihood.evidence.is_complete else 0.02
        longest = min(1.0, _LONGEST / max(np.abs(step.change).max(), 1e-300))
        length, trial, _ = backtrack(attempt, halvings(longest))
        return theta + length * step.change, trial

    def _errors(self, mu: Floats, seen: Floats, V: Floats, lam: Floats) -> tuple[float, float]:
        """Return the constraint violation, and the worst of `A'(n - m z)` relative to its terms."""
        problem, own = self.problem, mu[self.likelihood.joint.places]
        w = self.likelihood.joint.select.T @ (self.constraints.jacobian(own).T @ lam)
        score = self.likelihood.columns @ (seen - mu - linalg.times(V, w))
        terms = abs(self.likelihood.columns) @ (seen + mu) + problem.slack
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

    def _deviance(self) -> float:
        if not self.likelihood.evidence.is_complete:
            return np.nan
        table = self.likelihood.representation.table(self.theta)
        return goodness_of_fit(table, self.likelihood.joint.cells).deviance

    def diagnose(self, with_data: bool = True) -> None:
        """Raise `ModelError` if the constraints are to blame."""
        problem = self.problem
        require_feasible(problem, with_data)
        if (
            self.violation > 1e-6
            and not self.control.exhausted
            and len(unmet := self.likelihood.rank.unmet())
        ):
            raise contradiction(problem, unmet, "no table was found to satisfy")
