"""Ranks and null spaces."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import blas, eigh, lapack, lu, solve_triangular

from sparsemarg_kernels.jit import Floats, Ints

from ..memory import require
from .cholesky import Factoriser, sparse_independent
from .matrices import Matrix, Sparse, congruence, product, selection

_DENSE_RANK = 2000  # rows
_DEPENDENT = 1e-11  # squared sine of the angle between a row and the span of those before it


def independent_rows(gram: Matrix, priority: Ints | None = None) -> Ints:
    """Return a largest set of independent rows, given their Gram matrix, by pivoted Cholesky.

    Rows of lower `priority` number are kept first, unless there are too many to do that densely.
    Without priorities, only the lower triangle of a dense matrix is read.
    """
    diagonal = gram.diagonal()
    live = np.flatnonzero(diagonal > 0)
    scale = diagonal[live] ** -0.5
    if isinstance(gram, np.ndarray):
        unit = gram[np.ix_(live, live)] if len(live) < len(gram) else gram.copy()
        unit *= scale
        unit *= scale[:, None]
    else:
        unit = congruence(selection(live, scale, len(diagonal)), gram)
        if len(live) > _DENSE_RANK and unit.nnz < 0.1 * len(live) ** 2:
            return live[sparse_independent(unit)]
        require(32 * len(live) ** 2, f"The rank of {len(live):,} rows", "use a smaller model")
        unit = unit.toarray()
    if priority is None and len(live):
        # Without pivoting is several times quicker, and shows full rank where no pivot is small.
        upper, failed = lapack.dpotrf(unit.T, clean=0)
        if not failed and upper.diagonal().min() > 1e-2:
            return live
        _, order, rank, _ = lapack.dpstrf(unit.T, tol=_DEPENDENT, overwrite_a=1)
        return np.sort(live[order[:rank] - 1])

    ranks = np.zeros(len(live), int) if priority is None else priority[live]
    kept = [live[:0]]
    while len(live):
        now = ranks == ranks.min()
        block = unit[np.ix_(now, now)]
        upper, order, rank, _ = lapack.dpstrf(block, tol=_DEPENDENT)
        # LAPACK takes its first pivot however small it is.
        chosen = np.flatnonzero(now)[order[: rank * (block.diagonal().max() > _DEPENDENT)] - 1]
        kept.append(live[chosen])
        rest = unit[np.ix_(~now, ~now)]
        if len(chosen) and len(rest):
            shadow = blas.dtrsm(1.0, upper[:rank, :rank], unit[np.ix_(chosen, ~now)], trans_a=1)
            rest -= blas.dgemm(1.0, shadow, shadow, trans_a=1)
        unit, live, ranks = rest, live[~now], ranks[~now]
    return np.sort(np.concatenate(kept))


def null_space(gram: Sparse, times: Callable[[Floats], Floats] | None = None) -> Floats:
    """Return a basis, in columns, for the null space of `gram`: Fienberg and Rinaldo's (22).

    `times(x)` is `A'(A x)`, where `gram` is `A'A`. It wins back the digits that squaring lost.
    """
    size, kept = gram.shape[0], independent_rows(gram)
    others = np.setdiff1d(np.arange(size), kept)
    require(24 * size * len(others), "The null space of the design", "use a smaller model")
    basis = np.zeros((size, len(others)))
    basis[others, np.arange(len(others))] = 1.0
    if len(kept) and len(others):
        solve = Factoriser().factorise(gram[kept][:, kept]).solve
        for j, column in enumerate(gram[others][:, kept].toarray()):
            basis[kept, j] = -solve(column)
            if times is not None:
                basis[kept, j] -= solve(times(basis[:, j])[kept])
    return basis


def identifiable(gram: Sparse) -> "np.ndarray":
    """Return a mask of the columns that lie outside the others' span, given their Gram matrix."""
    null = np.abs(null_space(gram))
    return (null <= 1e-6 * null.max(axis=0)).all(axis=1)


def row_space(matrix: Floats) -> Floats:
    """Return orthonormal columns that span the rows of a dense matrix, each of norm about one."""
    if not matrix.size:
        return np.zeros((matrix.shape[1], 0))
    values, vectors = eigh(product(matrix.T, matrix))
    return vectors[:, values > 1e-12 * max(values[-1], 1.0)]


def first_dependence(gram: Matrix) -> Ints:
    """Return the first row that depends on earlier ones, with those, given the Gram matrix.

    The result is empty if the rows are independent.
    """
    gram = sparse.csr_array(gram)
    low, high = 0, gram.shape[0]
    if len(independent_rows(gram)) == high:
        return np.empty(0, np.int64)
    while high - low > 1:  # the first `low` rows are independent, and the first `high` are not
        size = (low + high) // 2
        is_free = len(independent_rows(gram[:size][:, :size])) == size
        low, high = (size, high) if is_free else (low, size)
    weights = np.abs(null_space(gram[:high][:, :high])[:, 0]) * np.sqrt(gram.diagonal()[:high])
    return np.union1d(np.flatnonzero(weights > 1e-6 * weights.max()), [low])


def left_null_space(matrix: Sparse) -> Sparse:
    """Return a basis of rows `C` with `C matrix = 0`. Each has a one where the others are zero."""
    return complement_and_inverse(matrix[:, independent_rows(matrix.T @ matrix)], False)[0]


def complement_and_inverse(X: Sparse, invert: bool = True) -> tuple[Sparse, Sparse]:
    """Return the left null space of `X`, of full column rank, and a left inverse using few rows."""
    size, rank = X.shape
    require(40 * size * rank, "Turning a design into constraints", "use a smaller margin")
    if not rank:
        return selection(np.arange(size), np.ones(size), size), sparse.csr_array((0, size))
    position, lower, upper = lu(X.toarray(), p_indices=True)
    order = np.argsort(position)
    back = selection(order, np.ones(size), size)
    shares = lower[rank:]
    if size > rank:
        shares = blas.dtrsm(1.0, lower[:rank], shares, side=1, lower=1)
    shares[np.abs(shares) < 1e-11] = 0.0
    rows = sparse.hstack([sparse.csr_array(-shares), sparse.eye_array(size - rank)], format="csr")
    inverse = np.zeros((0, rank))
    if invert:
        inverse = solve_triangular(upper, lapack.dtrtri(lower[:rank], lower=1)[0])
        inverse[np.abs(inverse) < 1e-11 * np.abs(inverse).max(axis=1, keepdims=True)] = 0.0
    return sparse.csr_array(rows) @ back, sparse.csr_array(inverse) @ back[:rank]
