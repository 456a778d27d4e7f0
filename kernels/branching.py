"""Branch and bound for the cells at which a sum of one-way and two-way terms is least.

`singles[i, x]` is the term of variable `i` at level `x`, and `pairs[i, x, j, y]` that of `i < j`.
The bound is Verfaillie, Lemaître and Schiex's Russian doll: the least sum over the last variables
is found first, and bounds the search over one variable more.
"""

import numpy as np

from .jit import Floats, Ints, kernel


def lowest(
    singles: Floats, pairs: Floats, levels: Ints, most: int, below: float, budget: int
) -> tuple[Ints, bool]:
    """Return the lowest cell and up to `most` with sums `below`, and whether `budget` sufficed.

    The budget is in additions. If it runs out, the cells are only the lowest that were met.
    """
    k = len(levels)
    least, best = np.zeros(k + 1), np.zeros((1, k), np.int64)
    for first in range(k - 1, -1, -1):
        # The last answer, with the best level of one more variable, is a close first bound.
        later = np.arange(first + 1, k)
        own = singles[first, : levels[first]] + pairs[
            first, : levels[first], later, best[0, later]
        ].sum(0)
        best[0, first] = own.argmin()
        sums = np.array([least[first + 1] + own.min()])
        budget = _search(singles, pairs, levels, least, first, sums, best, budget)
        least[first] = sums[0]
    if most < 2 or not least[0] < below or budget <= 0:
        return best, budget > 0
    sums, cells = np.full(most, below), np.zeros((most, k), np.int64)
    _search(singles, pairs, levels, least, 0, sums, cells, budget)
    return np.concatenate((best, cells[sums < below])), True


@kernel
def _search(
    singles: Floats,
    pairs: Floats,
    levels: Ints,
    least: Floats,
    first: int,
    sums: Floats,
    cells: Ints,
    budget: int,
) -> int:
    """Put lower cells, over the variables from `first` on, in the heap of `sums` and `cells`."""
    k, width = singles.shape
    rows = pairs.reshape(k, width, k * width)
    fields, partial = np.zeros((k + 1, k * width)), np.zeros(k + 1)  # due to those that are set
    cell, depth = np.full(k, -1), first
    while depth >= first and budget > 0:
        cell[depth] += 1
        x = cell[depth]
        if x == levels[depth]:
            cell[depth] = -1
            depth -= 1
            continue
        here = partial[depth] + singles[depth, x] + fields[depth, depth * width + x]
        before, after, row = fields[depth], fields[depth + 1], rows[depth, x]
        bound = here + least[depth + 1]
        for j in range(depth + 1, k):
            low = np.inf
            for place in range(np.uint64(j * width), np.uint64(j * width + levels[j])):
                after[place] = before[place] + row[place]
                low = min(low, after[place])
            bound += low
        budget -= 8 + (k - depth) * width
        if bound < sums[0]:
            if depth == k - 1:
                _replace_highest(sums, cells, here, cell)
            else:
                depth += 1
                partial[depth] = here
    return budget


@kernel
def _replace_highest(sums: Floats, cells: Ints, value: float, cell: Ints) -> None:
    place = 0
    while 2 * place + 1 < len(sums):
        child = 2 * place + 1
        if child + 1 < len(sums) and sums[child + 1] > sums[child]:
            child += 1
        if sums[child] <= value:
            break
        sums[place] = sums[child]
        for axis in range(len(cell)):
            cells[place, axis] = cells[child, axis]
        place = child
    sums[place] = value
    for axis in range(len(cell)):
        cells[place, axis] = cell[axis]
