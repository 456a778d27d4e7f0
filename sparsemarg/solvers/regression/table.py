"""The regression algorithm for one table (Evans and Forcina, 3.2 and 3.5).

Each step takes the model to be flat, `theta + d + B beta`, and finds `beta` by least squares. For
`eta = X beta` the basis `B` is `R X`; for other constraints it is the null space of their Jacobian.
With the expected information as the weight, that is their (3) and (4). `solve` uses the observed
information, whose eigenvalues also show a maximum, and gives empty cells a count falling to zero.

The work is in units of each cell's standard deviation, in which the expected information is `I`.
"""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import in_figures
from ...margins.cells import SparseCells, aligned_with
from ...memory import require
from ...models.effects import Restricted
from ...problems import empty
from ...problems.link import DenseLink
from ...problems.marginal import MarginalProblem
from ...problems.rank import Rank
from ...solutions.marginal import MarginalSolution
from ..control import Control
from ..lagrangian.certify import gap_scale
from ..lagrangian.conclude import conclude, ending
from ..lagrangian.iterate import Iterate
from ..lagrangian.path import examine
from ..lagrangian.search import Search
from ..lagrangian.solve import diagnose
from ..steps import FLAT, ascent, backtrack, halvings

_LONGEST = 2.0  # change in any `theta` in one step
_PATIENCE = 60  # steps at one level of the extra count
_WELL_INSIDE = 1e-4  # the least cell over the largest, down to which `R` is well conditioned


@dataclass(frozen=True)
class Step:
    change: Floats  # in theta
    lam: Floats
    decrement: float
    concave: bool


class RegressionAlgorithm:
    def __init__(self, problem: MarginalProblem, rank: Rank) -> None:
        size = int(np.prod(problem.cells.shape, dtype=object))
        require(80 * size**2, f"The regression algorithm on {in_figures(size)} cells", "use 'auto'")
        self.problem, self.constraints = problem, problem.constraints.take(rank.kept)
        self.n = problem.cells.margin(range(len(problem.axes))).ravel()
        self.M = problem.stack.matrix()
        self._link: DenseLink | None = None
        (term, _), *others = problem.blocks
        names = None if others or problem.sampling.strata else tuple(problem.layout.axis)
        if isinstance(term, Restricted) and term.held.mll.names == names:
            self._link, X = DenseLink(term.held.mll), term.design().toarray()
            self._X = np.vstack([X, np.zeros(X.shape[1])])

    def step(self, m: Floats, target: Floats, lam: Floats | None) -> Step:
        """Return a step to the maximum for counts `target`; with no `lam`, the plain update."""
        root, mu = np.sqrt(m), self.M @ m
        M, J = self.M.multiply(root).tocsr(), self.constraints.jacobian(mu)
        by_design = self._link is not None and m.min() > _WELL_INSIDE * m.max()
        tangent = linalg.Tangent((J @ M).toarray(), 1e-12, with_null=not by_design)
        if self._link is not None and by_design:
            basis = root[:, None] * self._link.derivative(np.log(m)).solve(self._X)
            B = linalg.orthonormal(basis)
        else:
            B = tangent.null
        d, score = tangent.shortest_step(-self.constraints.value(mu)), (target - m) / root
        if lam is None:
            d += B @ (score @ B)
            return Step(d / root, tangent.multipliers(score - d), float(d @ d), True)

        z, curvature = 1 + (lam @ J) @ self.M, self.constraints.curvature(mu, lam)

        def curved(x: Floats) -> Floats:
            return z * x + (curvature.weights * (curvature.rows @ (M @ x))) @ curvature.rows @ M

        values, vectors = linalg.spectrum(linalg.product(B.T * z, B) + curvature.between(M @ B))
        along, floor = linalg.product(B, vectors), np.clip(np.linalg.norm(score @ B), 1e-11, FLAT)
        lengths, concave = ascent(score - curved(d), values, along, floor, lambda x: x / root)
        d += along @ lengths
        return Step(d / root, tangent.multipliers(score - curved(d)), float(d @ d), concave)

    def search(self, m: Floats, target: Floats, step: Step) -> Floats:
        """Backtrack on the likelihood less a penalty, until the step is short enough to trust."""
        penalty, longest = 2 * np.abs(step.lam), np.abs(step.change).max()

        def merit(x: Floats) -> float:
            errors = np.abs(self.constraints.value(self.M @ x))
            return float(target @ np.log(x / m) - x.sum() - penalty @ errors)

        def attempt(length: float) -> tuple[Floats, bool]:
            trial = m * np.exp(length * step.change)
            return trial, not length * longest > 0.2 or merit(trial) > start

        start = merit(m)
        return backtrack(attempt, halvings(min(1.0, _LONGEST / max(longest, 1e-300))))[1]


def solve(problem: MarginalProblem, control: Control) -> MarginalSolution:
    start = control.start(problem) if control.start else None
    rank, stack = Rank(problem), problem.stack
    regression, tree = (
        RegressionAlgorithm(problem, rank),
        problem.tree,
    )
    n, every = regression.n, tuple(range(len(problem.axes)))
    is_empty, search = n == 0, Search(stack, tree)
    empties = empty.listed(problem.cells.empty_codes(), stack)
    at = Iterate(problem, regression.constraints, empties, problem.unit)

    extra = (0.1 if start is None else 0.003) * n.mean()
    m = (n if start is None else start.margin(every).ravel()) + extra
    lam, waited, why = np.zeros(len(regression.constraints)), 0, None
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        while True:
            target = np.where(is_empty, extra, n)
            try:
                step = regression.step(m, target, lam)
            except linalg.Breakdown:
                step, why = Step(0 * m, lam, np.inf, False), "its system could not be factorised"
            seen = SparseCells(stack.shape, problem.cells.listed().codes, m[~is_empty])
            at.place(aligned_with(problem.cells, seen), m[is_empty], step.lam, extra)
            least = 0.1 * control.tol * gap_scale(problem, at.rough_deviance) / max(len(empties), 1)
            if control.exhausted or (waited := waited + 1) > _PATIENCE:
                why = control.why_stopped
            close = max(at.violation, at.stationarity) < control.tol
            if why or (close and (extra < 2 * least or not len(empties))):
                run = examine(at, search, step.concave, control.tol, why)
                if why or not run.verdict.failures:
                    break
            m, lam = regression.search(m, target, step), step.lam
            if step.concave and np.abs(step.change).max() < 0.5 and extra > 2 * least:
                extra, waited = max(0.1 * extra, least), 0
            control.step_taken(at.deviance, at.violation, at.stationarity)
    if why:
        diagnose(run, rank, control)
    return conclude(ending(run), rank, control, "regression")
