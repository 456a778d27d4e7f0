"""Margins of a list of cells, and their transpose.

`codes` has a row of level numbers for each cell. `places` has a row for each cell too: where the
cell falls in each margin of the stack, in increasing order. It is all that is kept of M.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .jit import Floats, Ints, kernel
from .threads import accumulate, over_chunks


def locate(
    codes: Ints,
    shape: Sequence[int],
    margins: Sequence[Sequence[int]],
    starts: Sequence[int],
    dtype: DTypeLike = np.uint32,
) -> Ints:
    """Return each cell's C-order index in each margin, plus that margin's start."""
    width = max(map(len, margins), default=0)
    # Short margins are padded with axis 0 and a stride of 0, which the kernel skips.
    terms = np.zeros((len(margins), width, 2), np.int64)
    for i, margin in enumerate(margins):
        if len(margin):
            terms[i, : len(margin)] = list(zip(margin, _strides(shape, margin)))
    first = np.array(starts, np.int64)
    places = np.empty((len(codes), len(margins)), dtype)
    over_chunks(
        lambda start, stop: _locate(codes[start:stop], terms, first, places[start:stop]),
        len(codes),
        len(margins) * max(width, 1),
    )
    return places


def sums(places: Ints, values: Floats, size: int) -> Floats:
    """Return the stacked margins `M values`."""
    return accumulate(
        lambda start, stop, out: _sums(places[start:stop], values[start:stop], out),
        len(places),
        places.shape[1],
        size,
    )


def gather(places: Ints, stacked: Floats, out: Floats) -> None:
    """Set `out` to `M' stacked`."""
    over_chunks(
        lambda start, stop: _gather(places[start:stop], stacked, out[start:stop]),
        len(places),
        places.shape[1],
    )


def unions(places: Ints, values: Floats, size: int) -> Floats:
    """Return `M diag(values) M'`, whose blocks are the margins over the union of two margins."""
    width = places.shape[1]
    square = accumulate(
        lambda start, stop, out: _unions(
            places[start:stop], values[start:stop], out.reshape(size, size)
        ),
        len(places),
        width * (width + 1) // 2,
        size * size,
    ).reshape(size, size)
    _mirror(square)
    return square


@kernel
def deviation_products(
    first: Ints,
    second: Ints,
    strata: Ints,
    shares: Floats,
    factors: Floats,
    left: Ints,
    right: Ints,
    out: Floats,
) -> None:
    """Set `out` to products of the deviations of two cells' indicators from their stratum's shares.

    `first` and `second` are places. Column `j` takes the `left[j]` deviation of the first cell and
    the `right[j]` of the second, times the stratum's factor.
    """
    a, b = np.empty(shares.shape[1]), np.empty(shares.shape[1])
    for cell in range(len(out)):
        own, factor = shares[strata[cell]], factors[strata[cell]]
        for place in range(len(own)):
            a[place] = b[place] = -own[place]
        for margin in range(first.shape[1]):
            a[first[cell, margin]] += 1.0
            b[second[cell, margin]] += 1.0
        for j in range(len(left)):
            out[cell, j] = factor * a[np.uint64(left[j])] * b[np.uint64(right[j])]


def _strides(shape: Sequence[int], margin: Sequence[int]) -> list[int]:
    strides = [1]
    for axis in reversed(margin[1:]):
        strides.append(strides[-1] * shape[axis])
    return strides[::-1]


@kernel
def _locate(codes: Ints, terms: Ints, starts: Ints, places: Ints) -> None:
    totals = np.empty(256, np.int64)
    for start in range(0, len(codes), len(totals)):
        block, out = codes[start : start + len(totals)], places[start : start + len(totals)]
        for margin in range(len(starts)):
            for cell in range(len(block)):
                totals[cell] = starts[margin]
            for term in range(terms.shape[1]):
                axis, stride = np.uint64(terms[margin, term, 0]), terms[margin, term, 1]
                for cell in range(len(block) if stride else 0):
                    totals[cell] += stride * block[cell, axis]
            for cell in range(len(block)):
                out[cell, margin] = totals[cell]


@kernel
def _sums(places: Ints, values: Floats, out: Floats) -> None:
    for cell in range(len(places)):
        value = values[cell]
        for margin in range(places.shape[1]):
            out[places[cell, margin]] += value


@kernel
def _gather(places: Ints, stacked: Floats, out: Floats) -> None:
    for cell in range(len(places)):
        total = 0.0
        for margin in range(places.shape[1]):
            total += stacked[places[cell, margin]]
        out[cell] = total


@kernel
def _unions(places: Ints, values: Floats, lower: Floats) -> None:
    """Add `M diag(values) M'` to `lower`, by blocks of cells and pairs of rows kept in cache."""
    width = places.shape[1]
    for start in range(0, len(places), 2048):
        for first in range(0, width, 2):
            mate = min(first + 1, width - 1)
            for cell in range(np.uint64(start), np.uint64(min(start + 2048, len(places)))):
                own, value = places[cell], values[cell]
                row, below, again = lower[own[first]], lower[own[mate]], value * (mate > first)
                for second in range(first + 1):
                    column = own[second]
                    row[column] += value
                    below[column] += again
                below[own[mate]] += again


@kernel
def _mirror(square: Floats) -> None:
    for first in range(0, len(square), 16):
        for j in range(min(first + 16, len(square))):
            for i in range(max(first, j), min(first + 16, len(square))):
                square[j, np.uint64(i)] = square[np.uint64(i), j]
