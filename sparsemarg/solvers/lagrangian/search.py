"""The cells of least `z = 1 + M'w`, among all cells of a table that cannot be listed."""

from functools import cached_property
from math import prod
from typing import Protocol

import numpy as np

from sparsemarg_kernels import descent, scatter
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ...factors.factor import Factor
from ...factors.junction import JunctionTree
from ...factors.propagation import max_product
from ...margins.cells import code_type, decode, tabulate
from ...margins.stack import Stack
from ...progress import seconds_left
from .pairwise import PairwiseSearch

_MOST_TREE_CELLS = 30_000_000
_SMALL_TREE = 100_000  # cells; past that a scan is quicker, unless the tree is far smaller
_MOST_SCANNED = 10**9
_BATCH = 1 << 22  # cells of a scan that are held at once
_STARTS = 2000
_MOST_SLOW = 3  # quick searches in a row that ran out, after which no more are tried
_QUICK, _PATIENT = 3 * 10**7, 10**10  # additions in branch and bound: at each step, and for a proof


class CellSearch(Protocol):
    def least_value(self, w: Floats) -> tuple[float, bool]: ...


class Search:
    def __init__(self, stack: Stack, tree: JunctionTree) -> None:
        self._stack, self._tree = stack, tree
        self._calls = self._n_slow = 0

    @property
    def is_pairwise(self) -> bool:
        return self._pairwise is not None

    def least_value(self, w: Floats) -> tuple[float, bool]:
        """Return the least `z` over all cells, and whether it is proved to be the least."""
        stack = self._stack
        if sum(map(len, stack.margins)) == len(stack.shape):  # no two margins meet
            return 1 + float(np.minimum.reduceat(w, stack.starts).sum()), True
        least, _, exact = self.least(w)
        return least, exact

    def least(self, w: Floats, most: int = 1) -> tuple[float, Ints, bool]:
        """Return the least `z`, up to `most` cells at or near it, and whether it is proved.

        Max-product on the junction tree is exact, and so are the pairwise search and a scan. Past
        those, local search finds low cells, and only a crude bound can prove that none is negative.
        """
        stack, tree, n_cells = self._stack, self._tree, prod(self._stack.shape)
        if tree.stack.size <= _MOST_TREE_CELLS and (
            tree.stack.size < _SMALL_TREE or min(100 * tree.stack.size, _MOST_SCANNED) < n_cells
        ):
            logs = (Factor(axes, -stack.part(w, axes)) for axes in stack.margins)
            codes, exact = max_product(tree, logs, most), True
        elif (found := self._proved(w, most, np.inf, 3 * n_cells * (most == 1))) is not None:
            codes, exact = found, True
        elif n_cells <= _MOST_SCANNED:
            codes, exact = self._scan(w, most), True
        else:
            codes = self.local_minima(w, self.random_cells(10 * _STARTS))
            exact = 1 + np.minimum.reduceat(w, stack.starts).sum() >= 0
        z = self.z(w, codes)
        return float(z.min()), codes[np.argsort(z)[:most]], bool(exact)

    def quickly(self, w: Floats, most: int, below: float) -> Ints | None:
        """Return the cell of least `z` and about `most` that are `below`, if that is soon done."""
        if self._n_slow >= _MOST_SLOW:
            return None
        found = self._proved(w, most, below, 0)
        self._n_slow = (self._n_slow + 1) * (found is None)
        return found

    def z(self, w: Floats, codes: Ints) -> Floats:
        z = np.empty(len(codes))
        scatter.gather(self._stack.locate(codes), w, z)
        return 1 + z

    def local_minima(self, w: Floats, starts: Ints) -> Ints:
        """Return the distinct cells at which descent from `starts` ends."""
        stack, codes = self._stack, starts.copy()
        descent.descend(codes, stack.locate(codes), stack.shape, stack.margins, w)
        return tabulate(stack.shape, codes).codes

    def random_cells(self, how_many: int = _STARTS) -> Ints:
        self._calls += 1
        shape, generator = self._stack.shape, np.random.default_rng(self._calls)
        return generator.integers(shape, size=(how_many, len(shape))).astype(code_type(shape))

    @cached_property
    def _pairwise(self) -> PairwiseSearch | None:
        return PairwiseSearch.of(self._stack)

    def _proved(self, w: Floats, most: int, below: float, budget: int) -> Ints | None:
        if self._pairwise is None or not np.isfinite(w).all():
            return None
        budget = int(min(max(budget, _QUICK), _PATIENT, _QUICK + 10**9 * seconds_left()))
        codes, is_proved = self._pairwise.lowest(w, most, below - 1, budget)
        return codes if is_proved else None

    def _scan(self, w: Floats, most: int) -> Ints:
        """Scan the table, and return the cell of least `z` in each of its `most` lowest rows."""
        strided = Strided(self._stack.shape, self._stack.margins)
        length = strided.row_length
        batch = np.empty((min(max(_BATCH // length, 1), strided.n_rows), length))
        values, cells = np.empty(0), np.empty(0, np.int64)
        for first in range(0, strided.n_rows, len(batch)):
            rows = batch[: strided.n_rows - first]
            strided.broadcast(w, rows, first)
            lowest = np.arange(len(rows)) * length + rows.argmin(axis=1)
            values = np.concatenate([values, rows.ravel()[lowest]])
            cells = np.concatenate([cells, first * length + lowest])
            best = np.argsort(values)[:most]
            values, cells = values[best], cells[best]
        return decode(self._stack.shape, cells)
