"""Where the mass on empty cells lies.

The likelihood and the constraints see that mass only through the modelled margins. Of all the ways
to spread it over the cells with `z = 0` that keep those margins, this is the one of greatest
entropy, which proportional fitting from a uniform start finds.
"""

from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..linalg import Sparse
from ..solvers.lagrangian.empty import EmptyCells
from ..tables.cells import SparseCells, tabulate
from ..tables.factored import Factored, ratio
from ..tables.stack import Axes, Stack, incidence, narrow, widen

_MOST_LISTED = 2000
_MOST_SWEEPS = 500
_FITTED = 1e-9  # of the mass


class Spread:
    """Over the axes of the problem. There must be some mass."""

    def __init__(self, stack: Stack, empty: EmptyCells, nu: Floats) -> None:
        self._stack = stack
        self._found: Factored | SparseCells
        if empty.tree is not None:
            self._found = Factored.from_cliques(empty.tree, nu)
        else:
            assert empty.codes is not None
            self._found = tabulate(stack.shape, empty.codes, nu)

    def margin(self, axes: Axes) -> Floats:
        return (self._found if self._is_modelled(axes) else self.table).margin(axes)

    def cross(self, axes: Axes) -> Sparse:
        """`M_axes diag(mass) M'`."""
        table, stack = self.table, self._stack
        if isinstance(table, Factored):
            return table.cross(axes, stack)
        weighted = sparse.diags_array(table.counts) @ self._incidence(table, stack)
        return self._incidence(table, Stack(stack.shape, [axes])).T @ weighted

    def is_unique(self, axes: Axes) -> bool:
        """Whether every spread has the same margin over `axes`. False when that cannot be shown."""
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
        if isinstance(self._found, Factored):
            return self._found.listed(_MOST_LISTED)
        return self._found if self._found.n_observed <= _MOST_LISTED else None

    @cached_property
    def _overlaps(self) -> Sparse:
        """For each two cells with mass, the number of margin cells that they share."""
        assert self.cells is not None
        rows = self._incidence(self.cells, self._stack)
        return rows @ rows.T

    @cached_property
    def _modelled_rank(self) -> int:
        return _rank(self._overlaps)

    @cached_property
    def table(self) -> Factored | SparseCells:
        """Should the fitting not settle, the solver's spread stands: it is a maximum too."""
        found = self._found
        if isinstance(found, Factored) and set(found.tree.cliques) <= set(self._stack.margins):
            return found
        if self.cells is not None and self._modelled_rank == self.cells.n_observed:
            return found
        return self._fit_factored(found) if isinstance(found, Factored) else self._fit_listed(found)

    def _fit_listed(self, found: SparseCells) -> SparseCells:
        places = self._stack.locate(found.codes).T.astype(np.int64)
        targets = [np.bincount(column, found.counts)[column] for column in places]
        mass = np.ones(found.n_observed)
        for _ in range(20 * _MOST_SWEEPS):
            worst = 0.0
            for column, target in zip(places, targets):
                current = np.bincount(column, mass)[column]
                worst = max(worst, np.abs(current - target).max())
                mass *= target / current
            if worst < _FITTED * mass.sum():
                return SparseCells(found.shape, found.codes, mass)
        return found

    def _fit_factored(self, found: Factored) -> Factored:
        tree = found.tree
        homes = [(axes, tree.home(axes)) for axes in self._stack.margins]
        targets = [narrow(found.tables[home], tree.cliques[home], axes) for axes, home in homes]
        potentials = [(table > 0).astype(float) for table in found.tables]
        for _ in range(_MOST_SWEEPS):
            worst = 0.0
            for (axes, home), target in zip(homes, targets):
                fitted = found.with_potentials(potentials)
                current = narrow(fitted.tables[home], tree.cliques[home], axes)
                worst = max(worst, np.abs(current - target).max())
                potentials[home] *= widen(ratio(target, current), axes, tree.cliques[home])
            if worst < _FITTED * targets[0].sum():
                return fitted
        return found

    def _is_modelled(self, axes: Axes) -> bool:
        return any(set(axes) <= set(margin) for margin in self._stack.margins)

    @staticmethod
    def _incidence(cells: SparseCells, stack: Stack) -> Sparse:
        return incidence(stack.locate(cells.codes), stack.size)

    def fills(self, n_empty: int) -> bool:
        """Whether the mass reaches as many as `n_empty` cells."""
        found = self._found
        if isinstance(found, SparseCells):
            return found.n_observed >= n_empty
        if prod(map(len, found.levels)) < n_empty or n_empty > 10**7:
            return False
        cells = found.listed(n_empty)
        return cells is None or cells.n_observed >= n_empty


def _rank(gram: Sparse) -> int:
    return len(linalg.independent_rows(gram))
