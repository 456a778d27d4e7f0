"""Empty cells for a junction tree that is too wide: a list, revised as the barrier falls.

Cells with `z < 0` join the list between steps, while the barrier still keeps the multipliers
central. Solving to the end between revisions would send them to extremes, and tails off.
"""

from itertools import combinations
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ...margins.cells import decode, sort_keys, tabulate
from ...models.coefficients.curves import MomentFunction
from ...problems.empty import EmptyCells, listed
from ...problems.marginal import MarginalProblem
from .iterate import Iterate
from .search import Search

_COVER = 4  # random cells in each margin cell, so that the first list can meet the constraints
_NEIGHBOURS = 150_000
_QUICK_SCAN = 3 * 10**7  # cells


class WorkingSet:
    """The list for constraints that depend on `dimension` statistics of the margins.

    At a maximum no more cells than that need have mass, so the list is a few times as long.
    """

    def __init__(self, problem: MarginalProblem, search: Search, tol: float) -> None:
        stack = problem.stack
        self._stack, self._search, self._tol = stack, search, tol
        # The list needs time to catch up with the barrier, and more without an exact search.
        self.least_fall = 0.1 if search.is_pairwise else 0.3
        self._dimension = _dimension(problem)
        rounds = -(-_COVER * self._dimension // stack.size)
        codes: Ints = search.random_cells(rounds * stack.size).reshape(rounds, stack.size, -1)
        for axes, first, size in zip(stack.margins, stack.starts, stack.sizes):
            cells = decode(stack.shape_of(axes), np.arange(size))
            codes[:, first : first + size, list(axes)] = cells
        codes = codes.reshape(-1, len(stack.shape))
        if rounds == 1:  # every margin cell must have some mass, and those observed already have
            anywhere = search.random_cells(_COVER * self._dimension)
            codes = np.concatenate([codes[problem.observed == 0], anywhere])
        self.first: EmptyCells = listed(tabulate(stack.shape, codes).codes, stack)

    def revise(self, at: Iterate, thorough: bool) -> float:
        """Add cells that should gain mass, and return the most they could save, over `gap`.

        Where no exact search is quick, local search finds most. One that it misses jams the steps
        if it turns up late, so the search must be `thorough` before the barrier falls.
        """
        stack, search, codes = self._stack, self._search, at.empty.codes
        assert codes is not None
        w = at.multipliers() if at.stationarity < self._tol else at.w
        by_slack = np.argsort(at.s[: len(codes)])
        # Cells join before their `z` turns negative, as soon as it is among the lowest.
        band = at.s[by_slack[min(3 * (size := self._dimension), len(codes) // 2)]]
        fullest = codes[by_slack[: 2 * size]]
        if (found := search.quickly(w, size // 6 + 1, band)) is None:
            found, most = self._by_local_search(w, fullest, band, thorough), 2 * size
        else:  # the lowest cells lie together, and too many alike would jam the steps
            starts = np.concatenate([fullest[:size], search.random_cells(2 * size)])
            found, most = np.concatenate([found, search.local_minima(w, starts)]), size
        found = tabulate(stack.shape, found).codes
        keys = sort_keys(stack.shape, np.concatenate([codes, found]))
        found = found[~np.isin(keys[len(codes) :], keys[: len(codes)])]
        z = search.z(w, found)
        wanted = np.argsort(z)[: min(np.count_nonzero(z < band), most)]
        if not len(wanted) or (z.min() > 0 and at.gap < 1e-4 * at.problem.unit):
            return 0.0

        # Idle cells leave, but for the first ones, which keep every margin cell reachable.
        keep = np.ones(len(codes), bool)
        idle = (
            len(self.first)
            + np.argsort(at.s[len(self.first) : len(codes)])[6 * size + min(2000, 6 * size) :]
        )
        keep[idle[at.nu[idle] < 1e-3 * at.problem.unit]] = False
        saving = max(-z.min(), 0.0) * (at.mass + at.problem.unit) / at.gap
        at.relist(
            listed(np.concatenate([codes[keep], found[wanted]]), stack), keep, np.abs(z[wanted])
        )
        return float(saving)

    def _by_local_search(self, w: Floats, fullest: Ints, band: float, thorough: bool) -> Ints:
        """Return local minima of `z`, and the cells below `band` next to them or the `fullest`."""
        search, size = self._search, self._dimension
        found = search.local_minima(w, np.concatenate([fullest, search.random_cells()]))
        if thorough or prod(self._stack.shape) <= _QUICK_SCAN:
            found = np.concatenate([found, search.least(w, most=size)[1]])
        centres = np.concatenate([found[np.argsort(search.z(w, found))[:size]], fullest])
        around = self._neighbours(centres)
        return np.concatenate([found, around[search.z(w, around) < band]])

    def _neighbours(self, codes: Ints) -> Ints:
        """Return the cells one change away from the leading `codes`, for as many as is cheap."""
        shape = self._stack.shape
        around = np.repeat(codes[: max(_NEIGHBOURS // sum(shape), 1), None], sum(shape), axis=1)
        axes = np.repeat(np.arange(len(shape)), shape)
        around[:, np.arange(sum(shape)), axes] = np.concatenate([np.arange(n) for n in shape])
        return around.reshape(-1, len(shape))


def _dimension(problem: MarginalProblem) -> int:
    """Return a bound on the number of independent statistics that the constraints depend on."""
    stack, constraints = problem.stack, problem.constraints
    effects = {e for m in stack.margins for k in range(len(m) + 1) for e in combinations(m, k)}
    of_margins = sum(prod(stack.shape[axis] - 1 for axis in effect) for effect in effects)
    parts = [part for _, part in constraints.smooth.parts] if constraints.smooth else []
    moments = (x.A.shape[0] if isinstance(x, MomentFunction) else stack.size for x in parts)
    return min(of_margins, len(constraints.linear) + len(constraints.logged) + sum(moments))
