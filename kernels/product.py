"""Margins of a table that is a product of factors, fused into one pass that never stores it.

Each row is multiplied together in cache and added to the margins at once. So one step of
proportional fitting, which scales by one margin and sums over the next, moves no table in memory.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate as running_total
from math import prod

import numpy as np

from .jit import Floats, Ints, kernel
from .strided import INDEXED, TOTAL, WHOLE, Axes, layout, locate, tail_start, turn
from .threads import accumulate

_TAIL = 128  # short, so that most factors hold all of the tail or none of it


def summer(
    shape: Sequence[int], factors: Sequence[Axes], margins: Sequence[Axes]
) -> Callable[[Floats], Floats]:
    """Return a function from the stacked `factors` to the stacked `margins` of their product."""
    split = tail_start(shape, _TAIL)
    n_rows, length = prod(shape[:split]), prod(shape[split:])

    def stacked(pieces: Sequence[Axes]) -> tuple[tuple[Ints, Ints, Ints, Ints, Ints], int]:
        *starts, size = running_total((prod(shape[a] for a in axes) for axes in pieces), initial=0)
        return layout(shape, split, list(zip(pieces, starts))), size

    (source, _), (target, size) = stacked(factors), stacked(margins)
    return lambda terms: accumulate(
        lambda start, stop, out: _sum_products(
            start, stop, length, *source, *target[1:], terms, out
        ),
        n_rows,
        length * len(factors),
        size,
    )


@kernel
def _sum_products(
    start: int,
    stop: int,
    length: int,
    outer: Ints,
    starts: Ints,
    strides: Ints,
    kinds: Ints,
    offsets: Ints,
    out_starts: Ints,
    out_strides: Ints,
    out_kinds: Ints,
    out_offsets: Ints,
    terms: Floats,
    out: Floats,
) -> None:
    bases, out_bases = np.empty(len(starts), np.int64), np.empty(len(out_starts), np.int64)
    levels = locate(start, outer, starts, strides, bases)
    out_levels = locate(start, outer, out_starts, out_strides, out_bases)
    row, along = np.empty(length), np.uint64(length)
    for _ in range(start, stop):
        constant, filled = 1.0, False
        for piece in range(len(starts)):
            if kinds[piece] == TOTAL:
                constant *= terms[bases[piece]]
        for piece in range(len(starts)):
            base = np.uint64(bases[piece])
            if kinds[piece] == WHOLE and filled:
                for j in range(along):
                    row[j] *= terms[base + j]
            elif kinds[piece] == WHOLE:
                for j in range(along):
                    row[j] = terms[base + j]
                filled = True
        if not filled:
            for j in range(along):
                row[j] = 1.0
        for piece in range(len(starts)):
            if kinds[piece] == INDEXED:
                base = np.uint64(bases[piece])
                for j in range(along):
                    row[j] *= terms[base + np.uint64(offsets[piece, j])]

        for piece in range(len(out_starts)):
            base = np.uint64(out_bases[piece])
            if out_kinds[piece] == TOTAL:
                total = 0.0
                for j in range(along):
                    total += row[j]
                out[base] += constant * total
            elif out_kinds[piece] == WHOLE:
                for j in range(along):
                    out[base + j] += constant * row[j]
            else:
                for j in range(along):
                    out[base + np.uint64(out_offsets[piece, j])] += constant * row[j]

        turn(levels, outer, strides, bases)
        turn(out_levels, outer, out_strides, out_bases)
