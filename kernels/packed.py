"""Sums over the rows of a matrix of small whole numbers, whose columns are packed into bytes.

`codes` has a row of bytes for each group of columns, and in it an entry for each row of the matrix.
"""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def column_maxima(indices: Ints, data: Floats, largest: Floats) -> bool:
    """Raise `largest` to each column's greatest entry. Return whether every entry is whole."""
    is_whole = True
    for j in range(len(data)):
        column = np.uint32(indices[j])
        if data[j] > largest[column]:
            largest[column] = data[j]
        is_whole &= data[j] == np.floor(data[j])
    return is_whole


@kernel
def pack(indptr: Ints, indices: Ints, data: Floats, group: Ints, place: Ints, codes: Ints) -> None:
    """Add each entry, times its column's `place`, to the byte of its column's `group`."""
    for i in range(len(indptr) - 1):
        for j in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column = np.uint32(indices[j])
            codes[np.uint32(group[column]), i] += np.int64(data[j]) * place[column]


@kernel
def products(codes: Ints, factors: Floats, m: Floats) -> None:
    """Set `m` to the product, over the groups, of the factor of each row's byte."""
    m.fill(1.0)
    for g in range(len(codes)):
        row, factor = codes[g], factors[g]
        for i in range(len(m)):
            m[i] *= factor[row[i]]


@kernel
def byte_sums(codes: Ints, m: Floats) -> Floats:
    """Return the sums of `m` by the byte in `codes`."""
    sums = np.zeros((4, 256))  # four in turn, so that a run of equal bytes does not wait on one
    for i in range(len(m)):
        sums[i & 3, codes[i]] += m[i]
    return sums[0] + sums[1] + sums[2] + sums[3]


@kernel
def pair_sums(first: Ints, second: Ints, m: Floats) -> Floats:
    """Return the sums of `m` by two bytes."""
    sums = np.zeros((256, 256))
    for i in range(len(m)):
        sums[first[i], second[i]] += m[i]
    return sums
