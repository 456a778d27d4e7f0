"""Building and multiplying matrices, without SciPy's overhead where that shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from sparsemarg_kernels import products, small
from sparsemarg_kernels.jit import Floats, Ints

Sparse: TypeAlias = Any  # a scipy.sparse.csr_array
Matrix: TypeAlias = Any  # a `Sparse`, or a two-way array

SMALL = 256  # rows of a dense matrix


@dataclass(frozen=True, eq=False)
class Unformed:
    """A symmetric matrix that is known by its product with a vector, and by its diagonal.

    Its products with matrices are dense.
    """

    apply: Callable[[Floats], Floats]
    diagonal: Callable[[], Floats]
    __array_ufunc__ = None  # so that an array on the left defers to us

    def __matmul__(self, other: Matrix) -> Floats:
        if other.ndim == 1:
            return self.apply(other)
        columns = np.ascontiguousarray(as_dense(other.T))
        return np.reshape(list(map(self.apply, columns)), columns.shape).T

    def __rmatmul__(self, other: Matrix) -> Floats:
        return (self @ other.T).T


def congruence(rows: Sparse, square: Matrix) -> Matrix:
    """Return `rows square rows'`. If `square` is dense, so is the result: a lower triangle only."""
    if isinstance(square, Unformed):
        return np.ascontiguousarray(rows @ (square @ rows.T))
    if isinstance(square, np.ndarray):
        return products.congruence(rows.indptr, rows.indices, rows.data, square)
    return rows @ square @ rows.T


def times(square: Matrix, vector: Floats) -> Floats:
    """Multiply a symmetric matrix by a vector. Only the lower triangle of a dense one is read."""
    if isinstance(square, np.ndarray):
        if len(square) <= SMALL:
            return small.times(np.ascontiguousarray(square), np.ascontiguousarray(vector))
        # NumPy has a BLAS of its own, whose threads would fight with those of SciPy's.
        return blas.dsymv(1.0, square.T, vector)
    return square @ vector


def product(a: Floats, b: Floats) -> Floats:
    """Return `a @ b` by SciPy's BLAS, since the threads of NumPy's would compete with SciPy's."""
    return blas.dgemm(1.0, b.T, a.T).T if a.size and b.size else a @ b


def transposed_product(a: Floats, b: Floats) -> Floats:
    """Return `a.T @ b` by SciPy's BLAS, without copying `a`."""
    return blas.dgemm(1.0, b.T, a.T, trans_b=1).T if a.size and b.size else a.T @ b


def inner_products(a: Floats, b: Floats) -> Floats:
    """Return `a @ b.T`, without copying the transpose."""
    return blas.dgemm(1.0, b.T, a.T, trans_a=1).T if a.size and b.size else a @ b.T


def gram(rows: Floats) -> Floats:
    """Return `rows' rows`, in half the time of a general product."""
    if not rows.size:
        return rows.T @ rows
    upper = blas.dsyrk(1.0, rows, trans=1) if rows.flags.f_contiguous else blas.dsyrk(1.0, rows.T)
    return upper + np.triu(upper, 1).T


def stack_rows(matrices: Sequence[Sparse], width: int) -> Sparse:
    """Stack sparse matrices, padded to `width`, without the overhead of `scipy.sparse.vstack`."""
    ends, filled = [np.zeros(1, np.int32)], 0
    for matrix in matrices:
        ends.append(matrix.indptr[1:] + filled)
        filled += len(matrix.data)
    indptr = np.concatenate(ends)
    data = np.concatenate([np.empty(0), *(matrix.data for matrix in matrices)])
    indices = np.concatenate([np.empty(0, np.int32), *(matrix.indices for matrix in matrices)])
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))


def left_times(vector: Floats, matrix: Sparse) -> Floats:
    """Return `vector @ matrix`, without forming the transpose."""
    return products.transposed_times(
        matrix.indptr, matrix.indices, matrix.data, vector, matrix.shape[1]
    )


def right_times(matrix: Sparse, vector: Floats) -> Floats:
    """Return `matrix @ vector`. Anything in the vector past the matrix's width is ignored."""
    return products.times(matrix.indptr, matrix.indices, matrix.data, vector)


def times_transpose(dense: Floats, matrix: Sparse) -> Floats:
    """Return `dense @ matrix.T` in C order, a few rows at a time so that they stay in cache."""
    out = np.empty((len(dense), matrix.shape[0]))
    for first in range(0, len(dense), 64):
        out[first : first + 64] = (matrix @ dense[first : first + 64].T).T
    return out


def selection(columns: Ints, weights: Floats, width: int) -> Sparse:
    """Return the sparse matrix whose i-th row has `weights[i]` in column `columns[i]`."""
    ends = np.arange(len(columns) + 1, dtype=np.int32)
    return sparse.csr_array((weights, columns.astype(np.int32), ends), shape=(len(columns), width))


def as_dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def without_rounding(a: Sparse, b: Sparse) -> Sparse:
    """Return `a @ b`, with exact zeros for the entries that cancel to within rounding."""
    result = a @ b
    result = sparse.csr_array(result.multiply(abs(result) > 1e-12 * (abs(a) @ abs(b))))
    result.eliminate_zeros()
    return result


class SparseSum:
    """The matrix `base + B' diag(weights) B`, for successive weights on one sparsity pattern."""

    def __init__(self, base: Sparse, B: Sparse) -> None:
        self._B, self._transpose = B, B.T.tocsr()
        pattern = abs(self._transpose) @ abs(B)
        pattern.data[:] = 1e-300  # SciPy would drop a zero
        self._base = base.sorted_indices() + pattern.T.tocsr()  # which sorts it

    def __call__(self, weights: Floats) -> Sparse:
        base, sums = self._base, self._base.data.copy()
        out = base.indptr, base.indices, sums
        products.add_product(_arrays(self._transpose), weights, _arrays(self._B), out)
        return sparse.csr_array((sums, base.indices, base.indptr), shape=base.shape)


def _arrays(matrix: Sparse) -> products.Arrays:
    return matrix.indptr, matrix.indices, matrix.data


@dataclass(frozen=True, eq=False)
class Triplets:
    """A small sparse matrix in coordinate form."""

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    entries: Floats

    def kronecker(self, other: "Triplets") -> "Triplets":
        (a, b), (c, d) = self.shape, other.shape
        return Triplets(
            (a * c, b * d),
            np.add.outer(self.rows * np.int64(c), other.rows).ravel(),
            np.add.outer(self.columns * np.int64(d), other.columns).ravel(),
            np.multiply.outer(self.entries, other.entries).ravel(),
        )

    @staticmethod
    def stacked(blocks: Sequence["Triplets"], width: int) -> Sparse:
        *firsts, height = np.cumsum([0, *(block.shape[0] for block in blocks)])
        none = np.empty(0, np.int32)
        rows = np.concatenate([none, *(b.rows + first for b, first in zip(blocks, firsts))])
        columns = np.concatenate([none, *(block.columns for block in blocks)])
        entries = np.concatenate([np.empty(0), *(block.entries for block in blocks)])
        places = rows.astype(np.int32), columns.astype(np.int32)
        return sparse.csr_array((entries, places), shape=(height, width))
