"""Products of a sparse matrix `A`, given by its CSR arrays."""

import numpy as np

from .jit import Floats, Ints, kernel

Arrays = tuple[Ints, Ints, Floats]  # `indptr`, `indices` and `data`

_BAND = 16  # rows that go through the vector units together


@kernel
def times(indptr: Ints, indices: Ints, data: Floats, x: Floats) -> Floats:
    """Return `A x`, in a fraction of the time that SciPy takes to call its own product."""
    out = np.zeros(len(indptr) - 1)
    for i in range(len(out)):
        total = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += data[k] * x[np.uint64(indices[k])]
        out[i] = total
    return out


@kernel
def transposed_times(indptr: Ints, indices: Ints, data: Floats, x: Floats, width: int) -> Floats:
    """Return `A'x`."""
    out = np.zeros(width)
    for i in range(len(indptr) - 1):
        value = x[i]
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[np.uint64(indices[k])] += data[k] * value
    return out


@kernel
def congruence(indptr: Ints, indices: Ints, data: Floats, square: Floats) -> Floats:
    """Return the lower triangle of `A square A'`, with zeros above it."""
    rows, reach = len(indptr) - 1, 0  # no row so far has an entry past column `reach`
    out, row, sums = np.zeros((rows, rows)), np.empty(len(square)), np.empty(_BAND)
    band = np.zeros((len(square), _BAND))  # rows of `A square`, transposed
    for first in range(0, rows, _BAND):
        last = min(first + _BAND, rows)
        for k in range(indptr[first], indptr[last]):
            reach = max(reach, indices[k] + 1)
        for i in range(first, last):
            for j in range(reach):
                row[j] = 0.0
            for k in range(indptr[i], indptr[i + 1], 2):
                mate = min(k + 1, indptr[i + 1] - 1)
                a, b = data[k], data[mate] if mate > k else 0.0
                x, y = square[indices[k]], square[indices[mate]]
                for j in range(reach):
                    row[j] += a * x[j] + b * y[j]
            for j in range(reach):
                band[j, np.uint32(i - first)] = row[j]
        for j in range(last):
            for i in range(_BAND):
                sums[i] = 0.0
            for k in range(np.uint32(indptr[j]), np.uint32(indptr[j + 1])):
                entry, column = data[k], np.uint32(indices[k])
                for i in range(_BAND):
                    sums[i] += entry * band[column, i]
            for i in range(max(first, j), last):
                out[np.uint32(i), j] = sums[np.uint32(i - first)]
    return out


@kernel
def add_gram(indptr: Ints, indices: Ints, data: Floats, weights: Floats, square: Floats) -> None:
    """Add `A' diag(weights) A` to `square`."""
    for i in range(len(weights)):
        start, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        for j in range(start, stop):
            weight, row = weights[i] * data[j], np.uint64(indices[j])
            for k in range(start, stop):
                square[row, np.uint64(indices[k])] += weight * data[k]


@kernel
def add_product(left: Arrays, weights: Floats, right: Arrays, out: Arrays) -> None:
    """Add `left diag(weights) right` to `out`, which is square and has a place for every entry."""
    (starts, inner, factors), (indptr, indices, data), (ends, columns, sums) = left, right, out
    place = np.empty(len(ends) - 1, np.uint32)
    for i in range(len(ends) - 1):
        for k in range(np.uint32(ends[i]), np.uint32(ends[i + 1])):
            place[np.uint32(columns[k])] = k
        for j in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
            via = np.uint32(inner[j])
            weight = factors[j] * weights[via]
            for k in range(np.uint32(indptr[via]), np.uint32(indptr[via + 1])):
                sums[place[np.uint32(indices[k])]] += weight * data[k]


@kernel
def dense_product(left: Arrays, weights: Floats, right: Arrays, width: int) -> Floats:
    """Return `left diag(weights) right` as a dense matrix, for sparse `left` and `right`."""
    (ends, columns, entries), (starts, places, values) = left, right
    out = np.zeros((len(ends) - 1, width))
    for i in range(len(out)):
        for at in range(ends[i], ends[i + 1]):
            k = columns[at]
            scale = entries[at] * weights[k]
            for j in range(starts[k], starts[k + 1]):
                out[i, places[j]] += scale * values[j]
    return out


@kernel
def add_moments(
    indptr: Ints, indices: Ints, data: Floats, theta: Floats, first: Floats, second: Floats
) -> None:
    """Add `(1 A)'m` to `first` and `A' diag(m) A` to `second`, where `m = exp((1 A) theta)`.

    `second` takes the lower triangle only, and is skipped if empty. The indices must be sorted.
    """
    total = 0.0
    for i in range(len(indptr) - 1):
        start, stop, log = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), theta[0]
        for j in range(start, stop):
            log += data[j] * theta[np.uint32(indices[j] + 1)]
        m = np.exp(log)
        total += m
        for j in range(start, stop):
            first[np.uint32(indices[j] + 1)] += m * data[j]
        for j in range(start, stop if len(second) else start):
            weight, row = m * data[j], np.uint32(indices[j])
            for k in range(start, j + np.uint64(1)):
                second[row, np.uint32(indices[k])] += weight * data[k]
    first[0] += total
