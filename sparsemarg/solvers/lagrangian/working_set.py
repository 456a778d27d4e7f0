"""Empty cells for a junction tree that is too wide: a list, revised as the barrier falls.

Cells with `z < 0` join the list between steps, while the barrier still keeps the multipliers
central. Solving to the end between revisions would send them to extremes, and tails off.
"""

from math import prod

import numpy as np

from sparsemarg_kernels.jit import Ints

from ...margins.cells import decode, sort_keys, tabulate
from ...margins.stack import Stack
from ...problems.empty import EmptyCells, listed
from .iterate import Iterate
from .search import Search

_COVER = 4  # random cells in each margin cell, so that the first list can meet the constraints
_NEIGHBOURS = 150_000
_QUICK_SCAN = 3 * 10**7  # cells


class WorkingSet:
    def __init__(self, stack: Stack, search: Search, tol: float) -> None:
        self._stack, self._search, self._tol = stack, search, tol
        codes = search.random_cells(_COVER * stack.size).reshape(_COVER, stack.size, -1)
        for axes, first, size in zip(stack.margins, stack.starts, stack.sizes):
            cells = decode(stack.shape_of(axes), np.arange(size))
            codes[:, first : first + size, list(axes)] = cells
        self.first: EmptyCells = listed(
            tabulate(stack.shape, codes.reshape(-1, len(stack.shape))).codes, stack
        )

    def revise(self, at: Iterate, thorough: bool) -> float:
        """Add cells that should gain mass, and return the most they could save, over `gap`.

        Local search finds most of them. One that it misses jams the steps if it turns up late, so
        the search must be `thorough` before the barrier falls.
        """
        stack, search, codes = self._stack, self._search, at.empty.codes
        assert codes is not None
        w = at.multipliers() if at.stationarity < self._tol else at.w
        by_slack = np.argsort(at.s[: len(codes)])
        # Cells join before their `z` turns negative, as soon as it is among the lowest.
        band = at.s[by_slack[min(3 * stack.size, len(codes) // 2)]]
        fullest = codes[by_slack[: 2 * stack.size]]
        found = search.local_minima(w, np.concatenate([fullest, search.random_cells()]))
        if thorough or prod(stack.shape) <= _QUICK_SCAN:
            found = np.concatenate([found, search.least(w, most=stack.size)[1]])
        centres = np.concatenate([found[np.argsort(search.z(w, found))[: stack.size]], fullest])
        around = self._neighbours(centres)
        found = np.concatenate([found, around[search.z(w, around) < band]])
        found = tabulate(stack.shape, found).codes
        keys = sort_keys(stack.shape, np.concatenate([codes, found]))
        found = found[~np.isin(keys[len(codes) :], keys[: len(codes)])]
        z = search.z(w, found)
        wanted = np.argsort(z)[: min(np.count_nonzero(z < band), 2 * stack.size)]
        if not len(wanted) or (z.min() > 0 and at.gap < 1e-4 * at.problem.unit):
            return 0.0

        # Idle cells leave, but for the first ones, which keep every margin cell reachable.
        keep = np.ones(len(codes), bool)
        idle = (
            len(self.first)
            + np.argsort(at.s[len(self.first) : len(codes)])[6 * stack.size + 2000 :]
        )
        keep[idle[at.nu[idle] < 1e-3 * at.problem.unit]] = False
        saving = max(-z.min(), 0.0) * (at.mass + at.problem.unit) / at.gap
        at.relist(
            listed(np.concatenate([codes[keep], found[wanted]]), stack), keep, np.abs(z[wanted])
        )
        return float(saving)

    def _neighbours(self, codes: Ints) -> Ints:
        """Return the cells one change away from the leading `codes`, for as many as is cheap."""
        shape = self._stack.shape
        around = np.repeat(codes[: max(_NEIGHBOURS // sum(shape), 1), None], sum(shape), axis=1)
        axes = np.repeat(np.arange(len(shape)), shape)
        around[:, np.arange(sum(shape)), axes] = np.concatenate([np.arange(n) for n in shape])
        return around.reshape(-1, len(shape))
