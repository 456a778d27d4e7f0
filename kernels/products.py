"""Products of a sparse matrix `A`, given by its CSR arrays, that end in a dense square."""

import numpy as np

from .jit import Floats, Ints, kernel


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
