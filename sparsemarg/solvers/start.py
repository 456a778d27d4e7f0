"""Where to start: with how much mass on the empty cells, or from a given table."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sparsemarg_kernels import products
from sparsemarg_kernels.jit import Floats

from ..factors.sampling import uniform
from ..margins.cells import SparseCells, aligned_with, tabulate
from ..margins.operators import operator
from ..margins.stack import Axes
from ..problems.base import Problem
from ..problems.empty import EmptyCells
from ..problems.marginal import MarginalProblem


def first_mass(problem: MarginalProblem) -> float:
    """Return the starting mass on the empty cells, as a share of the total.

    It is also the first duality gap, which should be about what the model will cost in likelihood.
    That is guessed by a Wald statistic that takes the constraints as uncorrelated.
    """
    constraints, mu = problem.constraints, problem.observed + 0.5 * problem.unit
    h, J = constraints.violations(mu), constraints.jacobian(mu)
    variances = products.times(J.indptr, J.indices, J.data**2, mu)
    wald = (h * h / (variances + 1e-300))[problem.n_fixed :].sum()
    return max(0.001, min(0.3, 0.5 * float(wald) / problem.table.total))


@dataclass(frozen=True)
class Start:
    """A starting table, split into its counts on the observed cells and on the rest.

    `cells` and `margin` describe the table over the problem's axes, scaled to its total.

    `cells` may leave out mass that is not on listed cells; `margin` has it all.
    """

    problem: Problem
    cells: SparseCells
    margin: Callable[[Axes], Floats]

    @classmethod
    def random(cls, problem: Problem, rng: np.random.Generator) -> "Start":
        """Return a start with random weights, on the observed cells and some random others."""
        shape, seen = problem.cells.shape, problem.cells.listed().codes
        cells = tabulate(shape, np.concatenate([seen, uniform(shape, 1000, rng)]))
        weights = rng.gamma(0.5, size=cells.n_observed) + 1e-3
        cells = replace(cells, counts=weights * (problem.table.total / weights.sum()))
        return cls(problem, cells, cells.margin)

    @property
    def observed(self) -> Floats:
        """The starting counts of the observed cells, in the order of the problem's counts."""
        return aligned_with(self.problem.cells, self.cells)

    def on(self, empty: EmptyCells) -> Floats:
        """Return the starting mass on the `empty` cells, in the order of `nu`."""
        if empty.tree is None:
            assert empty.codes is not None
            return self.cells.at(empty.codes)
        whole = np.concatenate([self.margin(clique).ravel() for clique in empty.tree.cliques])
        taken = operator(self.problem.cells, empty.tree.stack).margins(self.observed)
        return np.maximum(whole - taken, 0.0)
