"""A decomposable model under constraints within its cliques, fitted in the cliques' margins.

Those margins `x` fix the table, and the likelihood is `sum(n_C log x_C) - sum(n_S log x_S) - N`,
over the cliques C and separators S. The cliques must agree on the separators, and the constraints
are on sums of `x`. So the Hessian is a diagonal, less a square for each separator cell. Newton's
system has a row only for each constraint and separator cell, where the design has one for each
parameter. As in `sqp`, every cell gets an extra count that falls to nothing. It acts as a barrier,
and `z` stands for `n / x` in the Hessian. Under linear constraints the steps are primal-dual; under
others they are taken in `log x`.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...factors.factor import Factor
from ...factors.factored import JunctionTable
from ...factors.junction import JunctionTree, is_decomposable
from ...inference.goodness import goodness_of_fit
from ...linalg import Sparse
from ...margins.operators import operator
from ...margins.stack import Axes, Stack, project
from ...memory import require
from ...problems.loglinear import JointProblem
from ...problems.rank import Rank
from ...solutions.loglinear import JointSolution
from ..control import Control
from ..lagrangian.certify import gap_scale, violation_of_all
from ..lagrangian.feasibility import require_feasible
from ..steps import FLAT, backtrack, halvings
from .sqp import ended

_FEW_PARAMETERS = 100  # for which the design's dense system is as quick
_PATIENCE = 100  # steps at one level of the extra counts
_WILD = 1e6  # a stationarity residual, which only runaway multipliers reach
_INSIDE = 0.99  # share of the way to zero that a cell may go in one step
_DAMPINGS = (FLAT / 100, *(FLAT / 2 * 3**i for i in range(16)))
_TRUSTED = 0.2  # a relative change in the cells that needs no line search
_LONGEST = 3.0  # change in the logarithm of a cell in one step
_MOST_DENSE = 400  # rows of Newton's system


def fit_on_cliques(problem: JointProblem, control: Control) -> JointSolution | None:
    """Return the fit, or `None` if this method does not apply, or stops making progress."""
    family = problem.family
    is_covered = len({axis for axes in family.generators for axis in axes}) == len(family.shape)
    if not (is_covered and family.is_hierarchical and is_decomposable(family.generators)):
        return None
    tree = JunctionTree.covering(family.shape, family.generators)
    is_within = all(map(tree.holds, problem.constrained))
    if family.offsets or not is_within or family.dimension() <= _FEW_PARAMETERS:
        return None
    with suppress(linalg.Breakdown), np.errstate(all="ignore"):
        if (found := _CliqueNewton(problem, tree, control).run()) is not None:
            return found
    require_feasible(problem.marginal, True)
    return None


@dataclass(frozen=True)
class _Step:
    change: Floats  # in x
    lam: Floats  # for the constraints, and then the agreements between cliques
    pull: Floats  # what they take from the gradient
    concave: bool


class _CliqueNewton:
    def __init__(self, joint: JointProblem, tree: JunctionTree, control: Control) -> None:
        self.joint, self.problem, self.tree, self.control = joint, joint.marginal, tree, control
        stack, n_sums = tree.stack, len(joint.constrained) + 2 * len(tree.cliques)
        needed = (200 + 40 * n_sums // len(tree.cliques)) * stack.size
        require(needed, f"Fitting {stack.size:,} clique cells", "use smaller generators")
        self.constraints = self.problem.constraints.take(Rank(self.problem).kept)
        self.counts = operator(joint.cells, stack).margins(joint.cells.counts)
        self.uniform = np.repeat(1 / np.array(stack.sizes), stack.sizes)
        self.P = _sums(stack, [(tree.home(axes), axes) for axes in joint.constrained])
        edges = list(enumerate(tree.separators))
        self.own = _sums(stack, edges[1:])
        self.links = self.own - _sums(stack, [(tree.parents[i], axes) for i, axes in edges[1:]])
        # An empty separator cell gets no extra count, which would bend a likelihood that is flat.
        self.S = self.own[np.flatnonzero(self.own @ self.counts)]
        self.first = np.arange(stack.size) < stack.sizes[0]
        self.factoriser, self.damping = linalg.Factoriser(), 0.0

    def run(self) -> JointSolution | None:
        control, problem = self.control, self.problem
        extra, least = 0.1 * problem.table.total, 0.02 * control.tol * problem.slack
        x = (self.counts + extra * self.uniform) / 1.1
        z, lam, waited = np.full(len(x), 1.1), np.zeros(len(self.constraints)), 0
        while True:
            target = self.counts + extra * self.uniform
            step = self._step(x, z, target, lam)
            errors = self._errors(x, step)
            if step.concave and max(errors) <= control.tol and extra == least:
                return self._solution(x, errors, True, None)
            if control.exhausted:
                return self._solution(x, errors, step.concave, control.why_stopped)
            if (waited := waited + 1) > _PATIENCE or not errors[1] < _WILD:
                return None
            decrement = (z / x) @ step.change**2
            before, x, lam = x, self._search(x, target, step), step.lam
            if self.constraints.is_linear:
                change = step.change if step.concave else x - before
                dz = target / before - z - z * change / before
                z = z + _longest(z, dz) * dz
            else:
                z = target / x
            if step.concave and decrement < extra and extra > least:
                extra, waited = max(extra * (0.2 if decrement > 1e-3 * extra else 0.02), least), 0
            control.step_taken(lambda x=x: self._deviance(x), *errors)  # type: ignore[misc]

    def _gradient(self, x: Floats, target: Floats) -> Floats:
        return target / x - linalg.left_times((self.S @ target) / (self.S @ x), self.S) - self.first

    def _violations(self, x: Floats) -> Floats:
        return np.concatenate([self.constraints.value(self.P @ x), self.links @ x])

    def _step(self, x: Floats, z: Floats, target: Floats, lam: Floats) -> _Step:
        """Solve Newton's system in the multipliers, with one for each square in the Hessian."""
        constraints, mu = self.constraints, self.P @ x
        held = linalg.stack_rows([constraints.jacobian(mu) @ self.P, self.links], len(x))
        squares, weights = self.S, -(self.S @ (z * x)) / (self.S @ x) ** 2
        if not constraints.is_linear:
            curvature = constraints.curvature(mu, lam[: len(constraints)])
            squares = linalg.stack_rows([curvature.rows @ self.P, squares], len(x))
            weights = np.concatenate([np.nan_to_num(curvature.weights), weights])
        convex, concave = np.flatnonzero(weights > 0), np.flatnonzero(weights < 0)
        order = np.concatenate([convex, concave])
        roots = linalg.selection(order, np.sqrt(np.abs(weights[order])), len(weights))
        rows = linalg.stack_rows([held, roots @ squares], len(x))
        gram = rows @ sparse.diags_array(x / z) @ rows.T
        gram = gram.toarray() if rows.shape[0] <= _MOST_DENSE else gram
        dampings = [0.0, *(damping for damping in _DAMPINGS if damping > self.damping / 30)]
        factor = self.factoriser.factorise(gram, len(convex), len(concave), dampings)
        self.damping = factor.damping

        # Solving for the change in the multipliers keeps the step's digits as it gets small.
        lam = np.pad(lam, (0, held.shape[0] - len(lam)))
        gradient = self._gradient(x, target) - linalg.left_times(lam, held)
        right = rows @ (gradient * x / z)
        right[: len(lam)] += self._violations(x)
        solved = factor.solve(right)
        change = (gradient - linalg.left_times(solved, rows)) * x / z
        lam = lam + solved[: len(lam)]
        return _Step(change, lam, linalg.left_times(lam, held), factor.damping <= FLAT)

    def _search(self, x: Floats, target: Floats, step: _Step) -> Floats:
        """Backtrack on the likelihood less a penalty, until the step is short enough to trust."""
        on_separators, penalty = self.S @ target, 2 * np.abs(step.lam)

        def merit(at: Floats) -> float:
            loglik = target @ np.log(at) - on_separators @ np.log(self.S @ at)
            return float(loglik - at[self.first].sum() - penalty @ np.abs(self._violations(at)))

        start = merit(x) - 1e-13 * target @ (1 + np.abs(np.log(x)))
        reach = np.abs(step.change / x).max()
        # Near a saddle the gradient vanishes too, so the step is stretched to move away.
        stretch = 1.0 if step.concave else max(_TRUSTED / reach, 1.0)
        longest = stretch * _longest(x, stretch * step.change)
        if not (is_linear := self.constraints.is_linear):
            longest = min(stretch, _LONGEST / reach)

        def attempt(t: float) -> tuple[Floats, bool]:
            trial = x + t * step.change if is_linear else x * np.exp(t * step.change / x)
            return trial, t * reach <= 1.01 * _TRUSTED or merit(trial) > start

        return backtrack(attempt, halvings(longest))[1]

    def _errors(self, x: Floats, step: _Step) -> tuple[float, float]:
        """Return the constraint violation, and the worst of `x` times the Lagrangian's gradient."""
        problem, mu, tol = self.problem, self.P @ x, self.control.tol
        score = x * (self._gradient(x, self.counts) - step.pull)
        stationarity = float(np.abs(score / (self.counts + x + problem.slack)).max())
        apart = (np.abs(self.links @ x) / (self.own @ x + problem.slack)).max(initial=0.0)
        # A constraint that forces an observed cell to zero has a tiny violation, at a high price.
        split = len(self.constraints.linear)
        excess = np.abs(self.constraints.value(mu)) - 1e-14 * self.constraints.scales(mu, 0.0)
        worth = np.abs(step.lam[:split]) @ np.maximum(excess[:split], 0.0)
        stationarity = max(stationarity, float(worth) / gap_scale(problem, problem.table.total))
        violation = violation_of_all(problem, mu, tol if stationarity <= tol else np.inf)
        return max(violation, float(apart)), stationarity

    def _deviance(self, x: Floats) -> float:
        return goodness_of_fit(JunctionTable.from_stacked(self.tree, x), self.joint.cells).deviance

    def _solution(
        self, x: Floats, errors: tuple[float, float], concave: bool, why: str | None
    ) -> JointSolution:
        joint, family = self.joint, self.joint.family
        table = JunctionTable.from_stacked(self.tree, x)
        return JointSolution(
            joint,
            ended(self.control, *errors, concave, why),
            product=table,
            logs=[Factor(axes, np.log(values)) for axes, values in table.factors],
            closed=[],
            n_allowed=family.n_allowed(),
            dimension=family.dimension(),
            face_dimension=None,
            jacobian=self.constraints.jacobian(self.P @ x) @ joint.select,
            n_constraints=len(self.constraints) - self.problem.n_fixed,
        )


def _longest(values: Floats, change: Floats) -> float:
    """Return the longest step, up to one, that keeps `values` well above zero."""
    return _INSIDE / max(float((-change / values).max()), _INSIDE)


def _sums(stack: Stack, margins: list[tuple[int, Axes]]) -> Sparse:
    """Return the matrix from `stack` to some margins, each summed from the clique so numbered."""
    blocks = []
    for home, axes in margins:
        rows, span = project(stack.shape, stack.margins[home], axes), stack.span(home)
        columns, shape = np.arange(span.start, span.stop), (prod(stack.shape_of(axes)), stack.size)
        blocks.append(linalg.Triplets(shape, rows, columns, np.ones(len(rows))))
    return linalg.Triplets.stacked(blocks, stack.size)
