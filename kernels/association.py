"""What a search among decomposable models asks many times: a deviance, and a separation."""

import numpy as np

from .jit import Floats, Ints, kernel

_BLOCK = 1024  # records whose keys are made together


@kernel
def conditional_deviances(
    columns: Ints, counts: Floats, shape: Ints, axes: Ints, ends: Ints, out: Floats
) -> None:
    """Set `out` to the deviance of independence of two variables given others, for each set.

    Set `i` is `axes[ends[i]:ends[i + 1]]`, the two variables last. `columns` has a row for each
    variable. A record that has a blank in the set, the code past the last level, is left out.
    """
    keys, blank = np.empty(_BLOCK, np.uint32), np.empty(_BLOCK, np.uint32)
    for i in range(len(out)):
        own, size = axes[ends[i] : ends[i + 1]], 1
        for axis in own:
            size *= shape[axis]
        # Records take turns among four tables, since a run of one cell would wait on each sum.
        lanes = 4 if size <= _BLOCK else 1
        table = np.zeros((size + 1) * lanes)
        for first in range(0, len(counts), _BLOCK):
            weights = counts[first : first + _BLOCK]
            for row in range(len(weights)):
                keys[row] = blank[row] = 0
            for axis in own:
                codes, n_levels = columns[axis, first:], np.uint32(shape[axis])
                for row in range(len(weights)):
                    keys[row] = keys[row] * n_levels + codes[row]
                    blank[row] |= np.uint32(codes[row]) == n_levels
            for row in range(len(weights)):
                keys[row] = (size if blank[row] else keys[row]) * lanes + (row & (lanes - 1))
            for row in range(len(weights)):
                table[keys[row]] += weights[row]
        for cell in range(size * (lanes > 1)):
            table[cell] = (
                table[4 * cell] + table[4 * cell + 1] + table[4 * cell + 2] + table[4 * cell + 3]
            )
        out[i] = _deviance(table[:size], shape[own[-2]], shape[own[-1]])


@kernel
def pair_deviances(square: Floats, starts: Ints, out: Floats) -> None:
    """Set the upper triangle of `out` to each pair's deviance, from all their two-way margins."""
    table = np.empty(np.diff(starts).max() ** 2)
    for a in range(len(out)):
        for b in range(a + 1, len(out)):
            height, width = starts[a + 1] - starts[a], starts[b + 1] - starts[b]
            for x in range(height):
                for y in range(width):
                    table[x * width + y] = square[starts[a] + x, starts[b] + y]
            out[a, b] = _deviance(table[: height * width], height, width)


@kernel
def _deviance(table: Floats, height: int, width: int) -> float:
    """Return the deviance of independence, over the two-way tables that lie end to end."""
    total = 0.0
    for first in range(0, len(table), height * width):
        whole = 0.0
        for x in range(height):
            row = 0.0
            for y in range(width):
                n = table[first + x * width + y]
                row += n
                total += n * np.log(n) if n > 0 else 0.0
            whole += row
            total -= row * np.log(row) if row > 0 else 0.0
        for y in range(width if whole > 0 else 0):
            column = 0.0
            for x in range(height):
                column += table[first + x * width + y]
            total -= column * np.log(column) if column > 0 else 0.0
        total += whole * np.log(whole) if whole > 0 else 0.0
    return max(2 * total, 0.0)


@kernel
def separates(neighbours: Ints, degrees: Ints, a: int, b: int) -> bool:
    """Return whether the common neighbours of `a` and `b` cut every path between them.

    Row `v` of `neighbours` begins with the `degrees[v]` neighbours of `v`. The search goes out from
    both ends in turn, so it stops as soon as the smaller side is spent.
    """
    side, queues = np.zeros(len(degrees), np.int8), np.empty((2, len(degrees)), np.int32)
    for v in neighbours[a, : degrees[a]]:
        side[v] = 4
    for v in neighbours[b, : degrees[b]]:
        side[v] = 3 if side[v] else 0
    for v in neighbours[a, : degrees[a]]:
        side[v] &= 3
    side[a], side[b], queues[0, 0], queues[1, 0] = 1, 2, a, b
    lengths, place = np.ones(2, np.int64), 0
    while place < min(lengths[0], lengths[1]):
        for end in range(2):
            u = queues[end, place]
            for v in neighbours[u, : degrees[u]]:
                if side[v] == 2 - end:
                    return False
                if side[v] == 0:
                    side[v], queues[end, lengths[end]] = end + 1, v
                    lengths[end] += 1
        place += 1
    return True
