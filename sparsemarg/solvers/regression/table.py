"""The regression algorithm for one table (Evans and Forcina, 3.2 and 3.5).

Each step takes the model to be flat, `theta + d + B beta`, and finds `beta` by least squares. For
`eta = X beta` the basis `B` is `R X`; for other constraints it is the null space of their Jacobian.
With the expected information as the weight, that is their (3) and (4). `solve` uses the observed
information, whose eigenvalues also show a maximum, and gives empty cells a count that falls to
zero.

The work is in units of each cell's standard deviation, in which the expected information is `I`.
"""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import ModelError
from ...memory import in_figures, require
from ...models.effects import Restricted
from ...models.problem import Problem
from ...tables.cells import SparseCells, parallel_to
from ...tables.junction import JunctionTree
from ..control import Control
from ..lagrangian import empty
from ..lagrangian.certify import gap_scale
from ..lagrangian.conclude import conclude, ending
from ..lagrangian.iterate import Iterate
from ..lagrangian.path import examine
from ..lagrangian.search import Search
from ..lagrangian.solve import diagnose
from ..lagrangian.start import Start
from ..rank import Rank
from ..solution import Solution
from .link import Link

_FLAT = 1e-4  # curvature, relative to the expected information
_LONGEST = 2.0  # change in any `theta` in one step
_PATIENCE = 60  # steps at one level of the extra count
_WELL_INSIDE = 1e-4  # the least cell over the largest, down to which `R` is well conditioned


@dataclass(frozen=True)
class Step:
    change: Floats  # in theta
    lam: Floats
    decrement: float
    concave: bool


class Regression:
    def __init__(self, problem: Problem, rank: Rank) -> None:
        size = int(np.prod(problem.cells.shape, dtype=object))
        require(80 * size**2, f"The regression algorithm on {in_figures(size)} cells", "use 'auto'")
        self.problem, self.constraints = problem, problem.constraints.take(rank.kept)
        self.n = problem.cells.margin(range(len(problem.axes))).ravel()
        self.M = problem.stack.matrix()
        self._link: Link | None = None
        (term, _), *others = problem.blocks
        names = None if others or problem.sampling.strata else tuple(problem.layout.axis)
        if isinstance(term, Restricted) and term.held.scheme.names == names:
            self._link, X = Link(term.held.scheme), term.design().toarray()
            self._X = np.vstack([X, np.zeros(X.shape[1])])

    def step(self, m: Floats, target: Floats, lam: Floats | None) -> Step:
        """Towards the maximum for the counts `target`. With no `lam`, the paper's plain update."""
        root, mu = np.sqrt(m), self.M @ m
        M, J = self.M.multiply(root).tocsr(), self.constraints.jacobian(mu)
        by_design = self._link is not None and m.min() > _WELL_INSIDE * m.max()
        tangent = linalg.Tangent((J @ M).toarray(), 1e-12, with_null=not by_design)
        if self._link is not None and by_design:
            basis = root[:, None] * self._link.derivative(np.log(m)).solve(self._X)
            B = linalg.orthonormal(basis)
        else:
            B = tangent.null
        d, score = tangent.reaching(-self.constraints.value(mu)), (target - m) / root
        if lam is None:
            d += B @ (score @ B)
            return Step(d / root, tangent.multipliers(score - d), float(d @ d), True)

        z, bends = 1 + (lam @ J) @ self.M, self.constraints.curvature(mu, lam)

        def curved(x: Floats) -> Floats:
            return z * x + (bends.weights * (bends.rows @ (M @ x))) @ bends.rows @ M

        values, vectors = linalg.spectrum(linalg.product(B.T * z, B) + bends.between(M @ B))
        along, concave = linalg.product(B, vectors), bool(values.min(initial=1.0) > -_FLAT)
        # Where the likelihood curves the wrong way, the step goes the other way; at a saddle, away.
        floor = np.clip(np.linalg.norm(score @ B), 1e-11, _FLAT)
        lengths = (score - curved(d)) @ along / np.maximum(np.abs(values), floor)
        if not concave:
            away = 0.3 / np.abs(along[:, 0] / root).max()
            lengths[0] = np.copysign(max(abs(lengths[0]), away), lengths[0])
        d += along @ lengths
        return Step(d / root, tangent.multipliers(score - curved(d)), float(d @ d), concave)

    def search(self, m: Floats, target: Floats, step: Step) -> Floats:
        """Backtrack on the likelihood less a penalty, until the step is short enough to trust."""
        penalty, longest = 2 * np.abs(step.lam), np.abs(step.change).max()

        def merit(x: Floats) -> float:
            errors = np.abs(self.constraints.value(self.M @ x))
            return float(target @ np.log(x / m) - x.sum() - penalty @ errors)

        length, start = min(1.0, _LONGEST / max(longest, 1e-300)), merit(m)
        while length * longest > 0.2 and not merit(m * np.exp(length * step.change)) > start:
            length /= 2
        return m * np.exp(length * step.change)


def solve(problem: Problem, control: Control, start: Start | None) -> Solution:
    if len(problem.constraints.bounded):
        raise ModelError("The regression algorithm takes no inequalities; use method='auto'")
    rank, stack = Rank(problem), problem.stack
    regression, tree = Regression(problem, rank), JunctionTree.covering(stack.shape, stack.margins)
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
            at.place(parallel_to(problem.cells, seen), m[is_empty], step.lam, extra)
            least = 0.1 * control.tol * gap_scale(problem, at.rough_deviance) / max(len(empties), 1)
            if control.exhausted or (waited := waited + 1) > _PATIENCE:
                why = "it reached max_iter" if control.exhausted else "it stopped making progress"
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
        diagnose(run, rank, tree, control)
    return conclude(ending(run), rank, control.n_iter, "regression")
