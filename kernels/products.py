"""Products of a sparse matrix `A`, given by its CSR arrays."""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def times(indptr: Ints, indices: Ints, data: Floats, x: Floats) -> Floats:
    """`A x`, in a fraction of the time that SciPy takes to call its own."""
    out = np.zeros(len(indptr) - 1)
    for i in range(len(out)):
        for k in range(indptr[i], indptr[i + 1]):
            out[i] += data[k] * x[indices[k]]
    return out


@kernel
def transposed_times(indptr: Ints, indices: Ints, data: Floats, x: Floats, width: int) -> Floats:
    """`A'x`."""
    out = np.zeros(width)
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k] * x[i]
    return out


@kernel
def congruence(indptr: Ints, indices: Ints, data: Floats, square: Floats) -> Floats:
    """The lower triangle of `A square A'`, with zeros above it."""
    rows = len(indptr) - 1
    out = np.zeros((rows, rows))
    product = np.empty(len(square))
    for i in range(rows):
        for j in range(len(square)):
            product[j] = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            weight, source = data[k], square[indices[k]]
            for j in range(len(square)):
                product[j] += weight * source[j]
        for j in range(i + 1):
            total = 0.0
            for k in range(np.uint32(indptr[j]), np.uint32(indptr[j + 1])):
                total += data[k] * product[np.uint32(indices[k])]
            out[i, j] = total
    return out


@kernel
def add_gram(indptr: Ints, indices: Ints, data: Floats, weights: Floats, square: Floats) -> None:
    """Add `A' diag(weights) A` to `square`."""
    for i in range(len(weights)):
        for j in range(indptr[i], indptr[i + 1]):
            weight, target = weights[i] * data[j], square[indices[j]]
            for k in range(indptr[i], indptr[i + 1]):
                target[indices[k]] += weight * data[k]


@kernel
def add_moments(
    indptr: Ints, indices: Ints, data: Floats, theta: Floats, first: Floats, second: Floats
) -> None:
    """With `m = exp((1 A) theta)`, add `(1 A)'m` to `first`; and unless `second` is empty, add to
    it the lower triangle of `A' diag(m) A`. The indices are sorted."""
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
