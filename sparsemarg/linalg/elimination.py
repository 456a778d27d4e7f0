"""Block elimination in a dense positive definite matrix."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.lookup import block

from .cholesky import Breakdown
from .matrices import gram


class Elimination:
    """The matrix `[[A, B], [B', D]]`, on the indices `first` and `rest`, with `A` factorised.

    `complement` is the Schur complement `D - B' A^-1 B`. The whole diagonal is raised by the first
    share in `ridges` that leaves `A` definite and the complement's diagonal positive.
    """

    _upper: Floats

    def __init__(self, matrix: Floats, first: Ints, rest: Ints, ridges: Sequence[float]) -> None:
        for ridge in ridges:
            A, D = block(matrix, first, first), block(matrix, rest, rest)
            A.flat[:: len(A) + 1] *= 1 + ridge
            D.flat[:: len(D) + 1] *= 1 + ridge
            self._upper, failed = lapack.dpotrf(A.T, clean=0, overwrite_a=1) if len(A) else (A, 0)
            if not failed:
                self._coupling = self._half(block(matrix, rest, first).T, transposed=True)
                self.complement = np.ascontiguousarray(D - gram(self._coupling))
                if (self.complement.diagonal() > 0).all():
                    return
        raise Breakdown

    def carried(self, b: Floats) -> Floats:
        """Return `B' A^-1 b`."""
        return np.einsum("i,ij", self._half(b, transposed=True), self._coupling)

    def solve(self, b: Floats, rest: Floats) -> Floats:
        """Return `A^-1 (b - B rest)`."""
        return self._half(self._half(b, transposed=True) - np.einsum("ij,j", self._coupling, rest))

    def _half(self, b: Floats, transposed: bool = False) -> Floats:
        if not b.size:
            return b
        if b.ndim == 1:
            return blas.dtrsv(self._upper, b, trans=transposed)
        return blas.dtrsm(1.0, self._upper, b, trans_a=transposed)
