"""Matrices whose entries are looked up: blocks of another, and Gram matrices among moments."""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def gram(moments: Floats, products: Ints, rows: Ints, columns: Ints) -> Floats:
    """Return the moment of the product of each of `rows` with each of `columns`.

    They have a term for each group of axes. A row's term plus a column's is a place in `products`,
    and the entries there add up to a place in `moments`, or to a negative number for a zero.
    """
    out = np.empty((rows.shape[1], columns.shape[1]))
    places = np.empty(columns.shape[1], np.int64)
    for i in range(rows.shape[1]):
        places[:] = 0
        for group in range(len(rows)):
            own, terms = products[rows[group, i] :], columns[group]
            for j in range(len(places)):
                places[j] += own[np.uint64(terms[j])]
        for j in range(len(places)):
            out[i, j] = moments[np.uint64(places[j])] if places[j] >= 0 else 0.0
    return out


@kernel
def block(matrix: Floats, rows: Ints, columns: Ints) -> Floats:
    """Return `matrix[np.ix_(rows, columns)]`, several times as fast."""
    out = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        row = matrix[rows[i]]
        for j in range(len(columns)):
            out[i, j] = row[np.uint64(columns[j])]
    return out


@kernel
def centre(moments: Floats, means: Floats, total: float) -> None:
    """Turn second `moments` into `total` times the covariances, in place."""
    for i in range(len(means)):
        for j in range(len(means)):
            moments[i, j] = total * (moments[i, j] - means[i] * means[j])
