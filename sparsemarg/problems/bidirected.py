"""A bidirected graph, lowered to its Möbius parameters."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..errors import in_figures
from ..margins.stack import Axes
from ..memory import require
from ..models.base import Model, terms_of
from ..models.graphs import Graph
from ..tables.crosstab import Crosstab
from .base import Problem, Sampling
from .mobius import Mobius, Subsets

_FEW_CONSTRAINED = 100  # margin cells, which the Lagrangian solver fits at once
_SMALLER = "use fewer variables or lines, or merge levels"


@dataclass(frozen=True, eq=False)
class BidirectedProblem(Problem):
    """Maximise `sum(n log p)` over the Möbius parameters, subject to `p >= 0` in every cell.

    The parameters are of a reduced table. It lacks the levels that were never observed, which the
    maximum leaves empty, and has each variable's commonest level first, so that no rare cell is a
    difference of large probabilities.
    """

    lines: list[Axes]  # over the axes of `cells`
    subsets: Subsets

    @cached_property
    def mobius(self) -> Mobius:
        return Mobius(self.places.shape, self.subsets)

    @cached_property
    def places(self) -> Ints:
        """The flat index, in the table of `cells`, of each cell of the reduced table."""
        shape = self.cells.shape
        return np.arange(prod(shape)).reshape(shape)[np.ix_(*self._levels)]

    def reduced(self, counts: Floats) -> Floats:
        """Return counts with the shape of `cells` as those of the reduced table, flat."""
        return counts.ravel()[self.places.ravel()]

    def restored(self, reduced: Floats) -> Floats:
        """Return the flat counts of the reduced table with the shape of `cells`."""
        counts = np.zeros(prod(self.cells.shape))
        counts[self.places.ravel()] = reduced
        return counts.reshape(self.cells.shape)

    @property
    def nominal_df(self) -> int:
        shape = self.cells.shape
        return prod(shape) - 1 - self.subsets.n_parameters(shape)

    def require_memory(self) -> None:
        """Refuse a graph whose table, Jacobian and Hessian would not fit in memory."""
        shape, subsets = list(map(len, self._levels)), self.subsets
        size, entries = subsets.n_parameters(shape), subsets.n_derivatives(shape)
        n_cells = prod(self.cells.shape)
        what = f"A graph of {in_figures(n_cells)} cells and {in_figures(size)} parameters"
        require(8 * size**2 + 80 * entries + 32 * n_cells + 400 * prod(shape), what, _SMALLER)
        limits.DERIVATIVES.check(entries, what)

    @cached_property
    def _levels(self) -> list[Ints]:
        margins = [self.cells.margin([axis]) for axis in range(len(self.axes))]
        used = [int(np.count_nonzero(n)) for n in margins]
        if max(used) == 1:  # so that there is a parameter
            used[np.argmax(self.cells.shape)] = 2
        return [np.argsort(-n, kind="stable")[:k] for n, k in zip(margins, used)]


def lower_bidirected(data: Crosstab, model: Model, sampling: Sampling) -> BidirectedProblem | None:
    """Lower a model that is one connected bidirected graph. Return `None` for any other.

    So also for a graph that lacks few lines. Its independences are then in margins that have fewer
    cells than it has parameters, and constraints on those are less work.
    """
    graph, *others = terms_of(model)
    if others or sampling.strata or not (isinstance(graph, Graph) and graph.is_bidirected_block):
        return None
    limits.MARGINAL_BLOCK.check(len(graph.nodes), f"The block of {graph.nodes[0]}")
    axes = tuple(sorted(data.axes(graph.nodes)))
    lines = [tuple(map(axes.index, data.axes(line))) for line in graph.lines]
    subsets, cells = Subsets(len(axes), lines), data.cells.collapse(axes)
    constrained = subsets.n_constrained(cells.shape)
    if constrained <= max(_FEW_CONSTRAINED, subsets.n_parameters(cells.shape) / 2):
        return None
    problem = BidirectedProblem(data, data, model, sampling, axes, cells, lines, subsets)
    problem.require_memory()
    return problem
