"""The two terms of the Hessian of a likelihood in Möbius parameters."""

import numpy as np

from .jit import Floats, Ints, kernel
from .lanes import WIDE, load, splat, store
from .products import Arrays

_BAND = len(WIDE)  # rows of a Gram matrix that go through the vector units together


@kernel
def fill_gram(columns: Arrays, weights: Floats, rows: Arrays, square: Floats) -> None:
    """Set the upper triangle of `square` to that of `A' diag(weights) A`.

    `columns` and `rows` are the CSR arrays of `A'` and of `A`, whose indices must be sorted.
    Neighbouring columns share many rows, so each row is read once for a band of them.
    """
    (starts, cells, _), (indptr, indices, data), size = columns, rows, len(square)
    reached = indptr[:-1].copy()  # each row's first entry that no band has had
    band, own = np.zeros(size * _BAND), np.empty(_BAND)
    for first in range(0, size, _BAND):
        last = min(first + _BAND, size)
        for j in range(starts[first], starts[last]):
            cell = np.uint32(cells[j])
            start, stop = reached[cell], indptr[cell + 1]
            if start == stop or indices[start] >= last or weights[cell] == 0.0:
                continue
            store(own, 0, splat(0.0, WIDE))
            while reached[cell] < stop and indices[reached[cell]] < last:
                own[indices[reached[cell]] - first] = weights[cell] * data[reached[cell]]
                reached[cell] += 1
            weighted = load(own, 0, WIDE)
            for k in range(np.uint32(start), np.uint32(stop)):
                column = indices[k]
                store(band, column, load(band, column, WIDE) + splat(data[k], WIDE) * weighted)
        for j in range(first, size):
            for i in range(first, last):
                square[i, j] = band[j * _BAND + i - first]
            store(band, j, splat(0.0, WIDE))


@kernel
def add_curvature(factors: Ints, theta: Floats, weights: Floats, square: Floats) -> None:
    """Add the Hessian of a weighted sum of products to the upper triangle of `square`.

    Each row of `factors` lists distinct entries of `theta`, and is filled up with `len(theta)`.
    """
    for row in range(len(factors)):
        own, count = factors[row], 0
        while count < len(own) and own[count] < len(theta):
            count += 1
        for i in range(count):
            for j in range(i):
                term = weights[row]
                for k in range(count):
                    if k not in (i, j):
                        term *= theta[own[k]]
                square[min(own[i], own[j]), max(own[i], own[j])] += term
