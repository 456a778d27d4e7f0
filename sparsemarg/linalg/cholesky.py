"""Symmetric systems.

Dense matrices go to LAPACK, unless they are small. Sparse ones go to CHOLMOD where a usable
scikit-sparse imports, and to SciPy's SuperLU otherwise, or when `SPARSEMARG_BACKEND=scipy`.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from sparsemarg_kernels import fill, small
from sparsemarg_kernels.jit import Floats, Ints

from ..errors import SparsemargError
from ..memory import available, require
from .matrices import SMALL, Matrix, Sparse
from .matrices import gram as gram_of

Solve: TypeAlias = Callable[[Floats], Floats]

# Fractions of the diagonal added to it, in turn, until rounding leaves the pivots positive.
_RIDGES = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3)
_FULL = 0.1  # a matrix with this share of its entries has a factor that is all but dense
_SMALLER = "merge levels, or fit strata apart"
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Breakdown(ArithmeticError):
    """A matrix that should be positive semidefinite could not be factorised."""


def backend() -> str:
    """Return the name of the backend that factorises sparse matrices: "cholmod" or "scipy"."""
    choice = os.environ.get("SPARSEMARG_BACKEND", "").lower()
    if choice not in ("", "cholmod", "scipy"):
        raise SparsemargError(f"SPARSEMARG_BACKEND must be cholmod or scipy, not {choice!r}")
    if choice == "cholmod" and _cholmod() is None:
        raise SparsemargError(
            "SPARSEMARG_BACKEND is cholmod, but scikit-sparse 0.4 does not import; install"
            " SuiteSparse's headers, then the extra `cholmod`"
        )
    return "scipy" if choice == "scipy" or _cholmod() is None else "cholmod"


@dataclass(frozen=True)
class Factorisation:
    solve: Solve
    damping: float = 0.0


class Factoriser:
    """A factoriser for a sequence of matrices, which orders each sparsity pattern only once."""

    def __init__(self) -> None:
        self._pattern: tuple[Ints, Ints] | None = None
        self._analysis: Any = None

    def factorise(
        self, gram: Matrix, convex: int = 0, concave: int = 0, dampings: Sequence[float] = (0.0,)
    ) -> Factorisation:
        """Factorise `gram + diag(0, I, -(1 + damping) I)`, and overwrite `gram`.

        `gram` is positive semidefinite. The identities have sizes `convex` and `concave`. The
        damping is the first of `dampings` that leaves exactly `concave` negative eigenvalues; any
        but zero is then doubled, so that the matrix is not left nearly singular.
        """
        size = gram.shape[0]
        if not isinstance(gram, np.ndarray) and gram.nnz > _FULL * size**2 * (1 + (size > 2000)):
            require(24 * size**2, f"The Cholesky factor for {size:,} constraints", _SMALLER)
            gram = gram.toarray()
        if isinstance(gram, np.ndarray) and not convex + concave:  # the usual case, with less ado
            diagonal = gram.diagonal() * (1.0 + _RIDGES[0])
            if size <= SMALL and (factor := self._dense(gram, diagonal, size, dampings)):
                return factor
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
    ) -> Factorisation | None:
        """Factorise by Cholesky twice: the leading block, then minus its Schur complement."""
        if split == len(gram) <= SMALL:
            L = small.cholesky(np.ascontiguousarray(gram), diagonal)
            return (
                Factorisation(lambda b: small.solve(L, np.ascontiguousarray(b)))
                if len(L) == split
                else None
            )
        np.fill_diagonal(gram, diagonal)
        upper = gram.T
        first, failed = lapack.dpotrf(upper[:split, :split], clean=0)
        if failed:
            return None
        if split == len(gram):
            return Factorisation(lambda b: _cholesky_solve(first, b))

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
    ) -> Factorisation | None:
        """Factorise as one sparse `L D L'`, whose pivots count the negative eigenvalues."""
        matrix, places = _with_diagonal(gram)
        concave = np.arange(len(diagonal)) >= split

        def attempt(damping: float) -> Solve | None:
            matrix.data[places] = diagonal - (1.0 + damping) * concave
            found = self.pivots(matrix, definite=not concave.any())
            return found[0] if found and np.count_nonzero(found[1] <= 0) == concave.sum() else None

        return _least_damped(attempt, dampings if concave.any() else (0.0,))

    def pivots(self, matrix: Any, definite: bool) -> tuple[Solve, Floats] | None:
        """Return a solver and each row's pivot in a fill-reducing order; `None` at a zero pivot."""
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


def definite_solve(symmetric: Floats, b: Floats) -> Floats | None:
    """Solve a dense symmetric system, or return `None` unless it is positive definite."""
    upper, failed = lapack.dpotrf(symmetric.T, clean=0)
    return None if failed else _cholesky_solve(upper, b)


class Elimination:
    """The Cholesky factor of a dense matrix's first `split` rows, and the `schur` complement.

    It reads the upper triangle, adds `ridge` times the diagonal to those rows, and overwrites the
    matrix. It raises `Breakdown` unless their block is positive definite; the rest need not be.
    """

    def __init__(self, symmetric: Floats, split: int, ridge: float) -> None:
        rest, first = np.triu(symmetric[split:, split:]), np.arange(split)
        symmetric[first, first] *= 1.0 + ridge
        # A vast last block lets the whole be factorised in place, with no copy of the first.
        symmetric[split:, split:] = 1e200 * np.eye(len(rest))
        self._lower, failed = lapack.dpotrf(symmetric.T, lower=1, clean=0, overwrite_a=1)
        if failed or not np.isfinite(self._lower.diagonal()).all():
            raise Breakdown
        self._lower[split:, split:], self._split = np.eye(len(rest)), split
        self.schur = rest + np.triu(rest, 1).T - gram_of(self._lower[split:, :split].T)

    def solve(self, b: Floats, of_schur: Solve) -> Floats:
        """Solve the whole system, given a solver for the Schur complement or for a stand-in."""
        half = blas.dtrsv(self._lower, b, lower=1)
        half[self._split :] = of_schur(half[self._split :])
        return blas.dtrsv(self._lower, half, lower=1, trans=1)


def whitener(information: Floats, ridge: float) -> Floats:
    """Return `T` with `T information T' = I`, from a dense definite matrix's lower triangle."""
    scale = information.diagonal() ** -0.5
    unit = information * scale * scale[:, None]
    for extra in (ridge, *(more for more in _RIDGES if more > ridge)):
        np.fill_diagonal(unit, 1.0 + extra)
        lower, failed = lapack.dpotrf(unit, lower=1)
        if not failed and np.isfinite(lower).all():
            return lapack.dtrtri(lower, lower=1)[0] * scale
    raise Breakdown


def sparse_independent(unit: Sparse) -> "np.ndarray":
    """Return a mask of independent rows, given their sparse Gram matrix with unit diagonal.

    A dependent row's pivot is all ridge, and so grows with the ridge; the others hardly move.
    """
    (matrix, places), factoriser, pivots = _with_diagonal(unit), Factoriser(), []
    for ridge in (1e-13, 1e-11):
        matrix.data[places] = 1.0 + ridge
        if (found := factoriser.pivots(matrix, definite=False)) is None:
            raise Breakdown
        pivots.append(found[1])
    return pivots[1] < 10 * pivots[0]


def _least_damped(
    attempt: Callable[[float], Solve | None], dampings: Sequence[float]
) -> Factorisation | None:
    for damping in dampings:
        if (solve := attempt(damping)) and (not damping or (solve := attempt(2 * damping))):
            return Factorisation(solve, 2 * damping)
    return None


def _cholesky_solve(upper: Floats, b: Floats) -> Floats:
    return blas.dtrsv(upper, blas.dtrsv(upper, b, trans=1))


def _with_diagonal(symmetric: Sparse) -> tuple[Any, Ints]:
    """Return a symmetric matrix as sorted CSC with a full diagonal, and the diagonal's places."""
    by_columns = sparse.csc_matrix(symmetric.T if symmetric.format == "csr" else symmetric)
    by_columns.sum_duplicates()
    places = fill.diagonal_places(by_columns.indptr, by_columns.indices)
    if (absent := places < 0).any():
        return _with_diagonal(by_columns + sparse.diags_array(absent * 1.0, format="csc"))
    return by_columns, places


def _minimum_degree(matrix: Any) -> Ints:
    """Return SuperLU's minimum degree ordering, with dense rows last: they take quadratic time."""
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
            _SMALLER,
        )


@cache
def _cholmod() -> Any:
    try:
        import sksparse
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if sksparse.__version__.startswith("0.4.") else None
