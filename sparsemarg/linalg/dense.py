"""Dense matrices that need not be definite."""

import numpy as np
from scipy.linalg import eigh, lapack, lstsq, qr, solve_triangular

from sparsemarg_kernels.jit import Floats, Ints

from .cholesky import Breakdown


def least_squares(matrix: Floats, b: Floats) -> Floats:
    """Return the minimum-norm least-squares solution, for a dense matrix of any rank."""
    return lstsq(matrix, b, cond=1e-11, lapack_driver="gelsy", check_finite=False)[0]


def spectrum(symmetric: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues, least first, and its eigenvectors in columns."""
    if not np.isfinite(symmetric).all():
        raise Breakdown
    if not len(symmetric):
        return np.empty(0), symmetric
    try:
        return eigh(symmetric, driver="evd")
    except np.linalg.LinAlgError:  # divide and conquer can fail on a cluster of eigenvalues
        return eigh(symmetric, driver="ev")


def spectra(stack: Floats) -> tuple[Floats, Floats]:
    """Return the `spectrum` of each of a stack of symmetric matrices."""
    if len(stack) == 1:
        values, vectors = spectrum(stack[0])
        return values[None], vectors[None]
    if not np.isfinite(stack).all():
        raise Breakdown
    try:
        return tuple(np.linalg.eigh(stack))  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        raise Breakdown from None


def inverse(square: Floats) -> Floats:
    return LU(square).solve(np.eye(len(square)))


def inverses(squares: Floats) -> Floats:
    """Return the inverse of each of a stack of small definite matrices."""
    try:
        return np.asarray(np.linalg.inv(squares), np.float64)
    except np.linalg.LinAlgError:
        raise Breakdown from None


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis for the span of independent columns."""
    if not np.isfinite(columns).all():
        raise Breakdown
    return qr(columns, mode="economic")[0] if columns.size else columns


class LU:
    """The LU factors of a square matrix."""

    def __init__(self, matrix: Floats) -> None:
        self._factors, self._pivots, singular = lapack.dgetrf(matrix.T)
        if singular or not np.isfinite(self._factors.diagonal()).all():
            raise Breakdown

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        return (
            lapack.dgetrs(self._factors, self._pivots, b, trans=not transposed)[0] if b.size else b
        )


class Tangent:
    """The pivoted QR factors of linearised constraints, whose `rows` are divided by `lengths`.

    The lengths default to the rows' norms. `kept` numbers the rows that are independent to within
    `tol`, and `null` is an orthonormal basis of their null space.
    """

    def __init__(
        self, rows: Floats, tol: float, lengths: Floats | None = None, with_null: bool = True
    ) -> None:
        lengths = np.linalg.norm(rows, axis=1) if lengths is None else lengths
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        if not np.isfinite(unit := rows.T / self._lengths).all():
            raise Breakdown
        Q, R, order = qr(unit, pivoting=True, mode="full" if with_null else "economic")
        rank = np.count_nonzero(np.abs(R.diagonal()) > tol)
        self.kept: Ints = order[:rank]
        self._R, self._Q, self.null = R[:rank, :rank], Q[:, :rank], Q[:, rank:]

    def shortest_step(self, change: Floats) -> Floats:
        """Return the minimum-norm `d` with `rows d = change`."""
        scaled = (change / self._lengths)[self.kept]
        return self._Q @ solve_triangular(self._R, scaled, trans="T", check_finite=False)

    def multipliers(self, gradient: Floats) -> Floats:
        """Return the least-squares multipliers: the `lam` with `rows' lam` nearest `gradient`."""
        lam = np.zeros(len(self._lengths))
        lam[self.kept] = solve_triangular(self._R, gradient @ self._Q, check_finite=False)
        return lam / self._lengths
