"""The one place that factorises.

Dense matrices go to LAPACK. Sparse ones go to CHOLMOD where a usable scikit-sparse imports, and to
SciPy's SuperLU otherwise, or when `SPARSEMARG_BACKEND=scipy`.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, eigh, lapack, lstsq, lu, qr

from sparsemarg_kernels import fill, products
from sparsemarg_kernels.jit import Floats, Ints

from .errors import SparsemargError
from .memory import available, require

Sparse: TypeAlias = Any  # a scipy.sparse.csr_array
Matrix: TypeAlias = Any  # that, or a two-way array
Solve: TypeAlias = Callable[[Floats], Floats]

# Fractions of the diagonal added to it, in turn, until rounding leaves the pivots positive.
_RIDGES = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3)
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_DENSE_RANK = 2000  # rows
_DEPENDENT = 1e-11  # squared sine of the angle between a row and the span of those before it


class Breakdown(ArithmeticError):
    """A matrix that should be positive semidefinite could not be factorised."""


def backend() -> str:
    """What factorises sparse matrices: "cholmod" or "scipy"."""
    choice = os.environ.get("SPARSEMARG_BACKEND", "").lower()
    if choice not in ("", "cholmod", "scipy"):
        raise SparsemargError(f"SPARSEMARG_BACKEND must be cholmod or scipy, not {choice!r}")
    if choice == "cholmod" and _cholmod() is None:
        raise SparsemargError(
            "SPARSEMARG_BACKEND is cholmod, but scikit-sparse 0.4 does not import; install"
            " SuiteSparse's headers, then the extra `cholmod`"
        )
    return "scipy" if choice == "scipy" or _cholmod() is None else "cholmod"


def congruence(rows: Sparse, square: Matrix) -> Matrix:
    """`rows square rows'`, dense if `square` is. A dense result holds its lower triangle only."""
    if isinstance(square, np.ndarray):
        return products.congruence(rows.indptr, rows.indices, rows.data, square)
    return rows @ square @ rows.T


def times(square: Matrix, vector: Floats) -> Floats:
    """A symmetric matrix times a vector."""
    if isinstance(square, np.ndarray):
        # NumPy has a BLAS of its own, whose threads would fight with those of SciPy's.
        return blas.dsymv(1.0, square.T, vector)
    return square @ vector


def stack_rows(matrices: Sequence[Sparse], width: int) -> Sparse:
    """`scipy.sparse.vstack` without its overhead, narrow matrices being padded to `width`."""
    ends, filled = [np.zeros(1, np.int32)], 0
    for matrix in matrices:
        ends.append(matrix.indptr[1:] + filled)
        filled += len(matrix.data)
    indptr = np.concatenate(ends)
    data = np.concatenate([np.empty(0), *(matrix.data for matrix in matrices)])
    indices = np.concatenate([np.empty(0, np.int32), *(matrix.indices for matrix in matrices)])
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))


def selection(columns: Ints, weights: Floats, width: int) -> Sparse:
    """The matrix whose i-th row has `weights[i]` in `columns[i]`."""
    ends = np.arange(len(columns) + 1, dtype=np.int32)
    return sparse.csr_array((weights, columns.astype(np.int32), ends), shape=(len(columns), width))


@dataclass(frozen=True)
class Factor:
    solve: Solve
    damping: float = 0.0


class Factoriser:
    """Factorises a run of matrices, and orders each sparsity pattern only once."""

    def __init__(self) -> None:
        self._pattern: tuple[Ints, Ints] | None = None
        self._analysis: Any = None

    def factor(
        self, gram: Matrix, convex: int = 0, concave: int = 0, dampings: Sequence[float] = (0.0,)
    ) -> Factor:
        """Factorise `gram + diag(0, I, -(1 + damping) I)`, and overwrite `gram`.

        `gram` is positive semidefinite. The identities have sizes `convex` and `concave`. The
        damping is the first of `dampings` that leaves exactly `concave` negative eigenvalues; any
        but zero is then doubled, so that the matrix is not left nearly singular.
        """
        size = gram.shape[0]
        split = size - concave
        diagonal = gram.diagonal().copy()
        if not np.isfinite(diagonal).all():
            raise Breakdown
        diagonal[split - convex : split] += 1.0
        diagonal[:split][diagonal[:split] <= 0] = 1.0  # a row that no cell bears on
        by_form = self._dense if isinstance(gram, np.ndarray) else self._sparse
        for ridge in _RIDGES:
            ridged = diagonal.copy()
            ridged[:split] *= 1.0 + ridge
            if factor := by_form(gram, ridged, split, dampings):
                return factor
        raise Breakdown

    @staticmethod
    def _dense(
        gram: Floats, diagonal: Floats, split: int, dampings: Sequence[float]
    ) -> Factor | None:
        """Two Cholesky factors: of the leading block, and of minus its Schur complement."""
        np.fill_diagonal(gram, diagonal)
        upper = gram.T
        first, failed = lapack.dpotrf(upper[:split, :split], clean=0)
        if failed:
            return None
        if split == len(gram):
            return Factor(lambda b: _cholesky_solve(first, b))

        coupling = blas.dtrsm(1.0, first, upper[:split, split:], trans_a=1)
        schur = blas.dsyrk(1.0, coupling, beta=-1.0, c=upper[split:, split:], trans=1)
        bare = schur.diagonal().copy()

        def attempt(damping: float) -> Solve | None:
            np.fill_diagonal(schur, bare + (1.0 + damping))
            second, failed = lapack.dpotrf(schur, clean=0)

            def solve(b: Floats) -> Floats:
                half = blas.dtrsv(first, b[:split], trans=1)
                tail = _cholesky_solve(second, blas.dgemv(1.0, coupling, half, trans=1) - b[split:])
                head = blas.dtrsv(first, half - blas.dgemv(1.0, coupling, tail))
                return np.concatenate([head, tail])

            return None if failed else solve

        return _least_damped(attempt, dampings)

    def _sparse(
        self, gram: Sparse, diagonal: Floats, split: int, dampings: Sequence[float]
    ) -> Factor | None:
        """One `L D L'`, whose pivots count the negative eigenvalues."""
        matrix = _with_diagonal(gram)
        concave = np.arange(len(diagonal)) >= split

        def attempt(damping: float) -> Solve | None:
            matrix.setdiag(diagonal - (1.0 + damping) * concave)
            found = self._pivots(matrix, definite=not concave.any())
            return found[0] if found and np.count_nonzero(found[1] <= 0) == concave.sum() else None

        return _least_damped(attempt, dampings if concave.any() else (0.0,))

    def _pivots(self, matrix: Any, definite: bool) -> tuple[Solve, Floats] | None:
        """A solver, and each row's pivot in a fill-reducing order; `None` if one is zero."""
        pattern = matrix.indptr, matrix.indices
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            self._pattern, self._analysis = pattern, None
        pivots = np.empty(matrix.shape[0])
        if backend() == "cholmod":
            cholmod = _cholmod()
            if self._analysis is None:  # only the simplicial form takes negative pivots
                self._analysis = cholmod.analyze(matrix, mode="auto" if definite else "simplicial")
                _require_room(matrix, self._analysis.P(), bytes_each=24)
            try:
                factor = self._analysis.cholesky(matrix)
            except cholmod.CholmodNotPositiveDefiniteError:
                return None
            pivots[factor.P()] = factor.D()
            return factor.solve_A, pivots

        from scipy.sparse.linalg import splu

        if self._analysis is None:
            self._analysis = _minimum_degree(matrix)
            _require_room(matrix, self._analysis, bytes_each=64)
        order = self._analysis
        try:
            superlu = splu(matrix[order][:, order], "NATURAL", **_SYMMETRIC)
        except RuntimeError:
            return None
        if not np.array_equal(superlu.perm_r, superlu.perm_c):
            return None
        pivots[order] = superlu.U.diagonal()[superlu.perm_c]
        back = np.argsort(order)
        return lambda b: superlu.solve(b[order])[back], pivots


def _least_damped(
    attempt: Callable[[float], Solve | None], dampings: Sequence[float]
) -> Factor | None:
    for damping in dampings:
        if (solve := attempt(damping)) and (not damping or (solve := attempt(2 * damping))):
            return Factor(solve, 2 * damping)
    return None


def _cholesky_solve(upper: Floats, b: Floats) -> Floats:
    return blas.dtrsv(upper, blas.dtrsv(upper, b, trans=1))


def independent_rows(gram: Matrix, priority: Ints | None = None) -> Ints:
    """A largest set of independent rows, given their Gram matrix, by pivoted Cholesky.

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
            return live[_sparse_independent(unit)]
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


def null_space(gram: Sparse) -> Floats:
    """A basis, in columns: equation (22) of Fienberg and Rinaldo."""
    size, kept = gram.shape[0], independent_rows(gram)
    others = np.setdiff1d(np.arange(size), kept)
    require(24 * size * len(others), "The null space of the design", "use a smaller model")
    basis = np.zeros((size, len(others)))
    basis[others, np.arange(len(others))] = 1.0
    if len(kept) and len(others):
        solve = Factoriser().factor(dense_if_full(gram[kept][:, kept])).solve
        for j, column in enumerate(gram[others][:, kept].toarray()):
            basis[kept, j] = -solve(column)
    return basis


def left_null_space(matrix: Sparse) -> Sparse:
    """Independent rows `C` with `C matrix = 0`, as many as there are. Each has a one of its own."""
    require(40 * prod(matrix.shape), "Turning a design into constraints", "use a smaller margin")
    size, columns = matrix.shape[0], independent_rows(matrix.T @ matrix)
    position, lower, _ = lu(matrix[:, columns].toarray(), p_indices=True)
    rank, order = len(columns), np.argsort(position)
    shares = (
        blas.dtrsm(1.0, lower[:rank], lower[rank:], side=1, lower=1) if size > rank else lower[:0]
    )
    shares[np.abs(shares) < 1e-11] = 0.0
    rows = sparse.hstack([sparse.csr_array(-shares), sparse.eye_array(size - rank)], format="csr")
    return sparse.csr_array(rows) @ selection(order, np.ones(size), size)


def row_space(matrix: Floats) -> Floats:
    """An orthonormal basis, in columns, for a dense matrix with rows of about unit length."""
    if not matrix.size:
        return np.zeros((matrix.shape[1], 0))
    values, vectors = eigh(product(matrix.T, matrix))
    return vectors[:, values > 1e-12 * max(values[-1], 1.0)]


def least_squares(matrix: Floats, b: Floats) -> Floats:
    """The shortest solution, for a dense matrix of any rank."""
    return lstsq(matrix, b, cond=1e-11, lapack_driver="gelsy", check_finite=False)[0]


def product(a: Floats, b: Floats) -> Floats:
    """`a @ b` on SciPy's BLAS: see `times`."""
    return blas.dgemm(1.0, b.T, a.T).T if a.size and b.size else a @ b


def dense_if_full(matrix: Sparse) -> Matrix:
    return matrix.toarray() if matrix.nnz > 0.1 * prod(matrix.shape) else matrix


def whitener(information: Floats, ridge: float) -> Floats:
    """`T` with `T information T' = I`, from the lower triangle of a dense definite matrix."""
    scale = information.diagonal() ** -0.5
    unit = information * scale * scale[:, None]
    for extra in (ridge, *(more for more in _RIDGES if more > ridge)):
        np.fill_diagonal(unit, 1.0 + extra)
        lower, failed = lapack.dpotrf(unit, lower=1)
        if not failed and np.isfinite(lower).all():
            return lapack.dtrtri(lower, lower=1)[0] * scale
    raise Breakdown


def split_space(rows: Floats, tol: float) -> tuple[Ints, Floats, Floats, Floats]:
    """By pivoted QR: the independent `rows`, their triangle `R` and orthonormal basis `Q`, with
    `rows[kept] = R'Q'`; and an orthonormal basis of their null space."""
    if not np.isfinite(rows).all():
        raise Breakdown
    Q, R, order = qr(rows.T, pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > tol)
    return order[:rank], R[:rank, :rank], Q[:, :rank], Q[:, rank:]


def spectrum(symmetric: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, least first, and eigenvectors in columns."""
    if not np.isfinite(symmetric).all():
        raise Breakdown
    return eigh(symmetric, driver="evd") if len(symmetric) else (np.empty(0), symmetric)


def _sparse_independent(unit: Sparse) -> "np.ndarray":
    """A dependent row's pivot is all ridge, and so grows with it; the others hardly move."""
    matrix, factoriser, pivots = _with_diagonal(unit), Factoriser(), []
    for ridge in (1e-13, 1e-11):
        matrix.setdiag(1.0 + ridge)
        if (found := factoriser._pivots(matrix, definite=False)) is None:
            raise Breakdown
        pivots.append(found[1])
    return pivots[1] < 10 * pivots[0]


def _with_diagonal(symmetric: Sparse) -> Any:
    """A symmetric matrix by columns, with sorted indices and a place for all of its diagonal."""
    if not (symmetric.diagonal() != 0).all():
        symmetric = symmetric + sparse.eye_array(symmetric.shape[0], format="csr")
    by_columns = sparse.csc_matrix(symmetric.tocsc())
    by_columns.sort_indices()
    return by_columns


def _minimum_degree(matrix: Any) -> Ints:
    """SuperLU's ordering, with the dense rows put last: on those it takes quadratic time."""
    from scipy.sparse.linalg import spilu

    is_dense = np.diff(matrix.indptr) > 10 * matrix.shape[0] ** 0.5
    rest = np.flatnonzero(~is_dense)
    if len(rest):
        pattern = matrix[rest][:, rest]
        pattern.data[:] = 1.0
        pattern.setdiag(len(rest) + 1.0)
        # SciPy gives the ordering only with a factor, so ask for one that keeps next to nothing.
        crude = spilu(
            pattern, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC
        )
        rest = rest[np.argsort(crude.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_dense)])


def _require_room(matrix: Any, order: Ints, bytes_each: int) -> None:
    """Refuse a factor that would fill in past the memory."""
    size = matrix.shape[0]
    if size > 1000 and bytes_each * size**2 // 2 > available():
        permuted = matrix[order][:, order]
        require(
            bytes_each
            * fill.count(permuted.indptr, permuted.indices, 2 * available() // bytes_each),
            f"The Cholesky factor for {size:,} constraints",
            "merge levels, or fit strata apart",
        )


@cache
def _cholmod() -> Any:
    try:
        import sksparse
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if sksparse.__version__.startswith("0.4.") else None
