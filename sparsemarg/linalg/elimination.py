"""Block elimination in a dense symmetric matrix."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.lookup import block

from .cholesky import Breakdown, Solve
from .matrices import gram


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
        coupling = self._lower[split:, :split].T
        self.schur = np.ascontiguousarray(rest + np.triu(rest, 1).T - gram(coupling))

    @classmethod
    def of(cls, matrix: Floats, first: Ints, rest: Ints, ridges: Sequence[float]) -> "Elimination":
        """Eliminate the rows `first` from the block of a definite matrix that also has `rest`.

        The whole diagonal is raised by the first share in `ridges` that leaves it all positive.
        """
        order = np.concatenate([first, rest])
        for ridge in ridges:
            work = block(matrix, order, order)
            work.flat[:: len(work) + 1] *= 1 + ridge
            with suppress(Breakdown):
                if ((found := cls(work, len(first), 0.0)).schur.diagonal() > 0).all():
                    return found
        raise Breakdown

    def carried(self, b: Floats) -> Floats:
        """Return `B' A^-1 b`, where the matrix is `[[A, B], [B', D]]`."""
        return -self._triangular(np.pad(b, (0, len(self.schur))))[self._split :]

    def given(self, b: Floats, rest: Floats) -> Floats:
        """Return `A^-1 (b - B rest)`, where the matrix is `[[A, B], [B', D]]`."""
        return self.solve(np.pad(b, (0, len(rest))), lambda _: rest)[: self._split]

    def solve(self, b: Floats, of_schur: Solve) -> Floats:
        """Solve the whole system, given a solver for the Schur complement or for a stand-in."""
        half = self._triangular(b)
        half[self._split :] = of_schur(half[self._split :])
        return self._triangular(half, transposed=True)

    def _triangular(self, b: Floats, transposed: bool = False) -> Floats:
        return blas.dtrsv(self._lower, b, lower=1, trans=transposed) if len(b) else b
