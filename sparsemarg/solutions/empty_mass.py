"""Where the mass on empty cells lies.

The likelihood and the constraints see that mass only through the modelled margins. Of all the ways
to spread it over the cells with `z = 0` that keep those margins, this is the one of greatest
entropy, which proportional fitting from a uniform start finds.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..factors.distribution import Distribution, StoredTable
from ..factors.factor import Factor
from ..factors.factored import JunctionTable
from ..factors.ipf import proportional_fitting
from ..factors.representations import ListedRepresentation, TreeRepresentation
from ..linalg import Sparse
from ..margins.cells import SparseCells, tabulate
from ..margins.stack import Axes, Stack, incidence
from ..problems.empty import EmptyCells

_MOST_LISTED = 2000
_SWEEPS = 500
_FITTED = 1e-9  # of the mass


class EmptyMass:
    """The fitted counts of the empty cells, over the axes of the problem. There must be some."""

    def __init__(self, stack: Stack, empty: EmptyCells, nu: Floats) -> None:
        self._stack = stack
        self._found: JunctionTable | SparseCells
        if empty.tree is not None:
            self._found = JunctionTable.from_stacked(empty.tree, nu)
        else:
            assert empty.codes is not None
            self._found = tabulate(stack.shape, empty.codes, nu)

    def margin(self, axes: Axes) -> Floats:
        return (self._found if self._is_modelled(axes) else self.table).margin(axes)

    def is_unique(self, axes: Axes) -> bool:
        """Return whether every spread of the mass is proved to have the same margin over `axes`."""
        if self._is_modelled(axes):
            return True
        if self.cells is None:
            varying = [axis for axis in axes if np.count_nonzero(self.margin((axis,))) > 1]
            return self._is_modelled(tuple(varying))
        asked = tabulate(self._stack.shape_of(axes), self.cells.codes.take(axes, axis=1))
        numbers = SparseCells(asked.shape, asked.codes, np.arange(len(asked.counts), dtype=float))
        places = numbers.at(self.cells.codes.take(axes, axis=1)).astype(np.int64)
        own = incidence(places[:, None], len(asked.counts))
        return _rank(self._overlaps + own @ own.T) == self._modelled_rank

    @cached_property
    def cells(self) -> SparseCells | None:
        """The cells with mass, if they are few."""
        if isinstance(self._found, JunctionTable):
            return self._found.listed(_MOST_LISTED)
        return self._found if self._found.n_observed <= _MOST_LISTED else None

    @cached_property
    def _overlaps(self) -> Sparse:
        """For each two cells with mass, the number of margin cells that they share."""
        assert self.cells is not None
        rows = self._stack.incidence(self.cells.codes)
        return rows @ rows.T

    @cached_property
    def _modelled_rank(self) -> int:
        return _rank(self._overlaps)

    @cached_property
    def table(self) -> Distribution:
        """The maximum-entropy spread of the mass; if IPF fails, the solver's, also a maximum."""
        found, stack = self._found, self._stack
        table = found if isinstance(found, JunctionTable) else StoredTable(found)
        if isinstance(found, JunctionTable) and set(found.tree.cliques) <= set(stack.margins):
            return table
        if self.cells is not None and self._modelled_rank == self.cells.n_observed:
            return table
        uniform: ListedRepresentation | TreeRepresentation
        if isinstance(found, JunctionTable):
            factors, zero = found.factors, np.zeros(stack.size)
            target = TreeRepresentation(stack, factors, found.tree).margins(zero)
            support = [Factor(axes, np.sign(values)) for axes, values in factors]
            uniform = TreeRepresentation(stack, support, found.tree)
        else:
            target = found.counts @ stack.incidence(found.codes)
            uniform = ListedRepresentation(replace(found, counts=np.ones(found.n_observed)), stack)
        total = target[stack.span(0)].sum()
        with np.errstate(all="ignore"):  # an extrapolation that overflows is dropped
            reached = proportional_fitting(uniform, target, uniform.level(total), _FITTED, _SWEEPS)
        is_settled = np.abs(reached.margins - target).max() < _FITTED * total
        return uniform.table(reached.theta) if is_settled else table

    def _is_modelled(self, axes: Axes) -> bool:
        return any(set(axes) <= set(margin) for margin in self._stack.margins)

    def fills(self, n_empty: int) -> bool:
        """Return whether the mass reaches as many as `n_empty` cells."""
        found = self._found
        return (
            found.n_positive() if isinstance(found, JunctionTable) else found.n_observed
        ) >= n_empty


def _rank(gram: Sparse) -> int:
    return len(linalg.independent_rows(gram))
