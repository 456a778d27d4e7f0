"""`eta = C log(M pi)` as a function of `theta = log pi`, with the inverse `R` of its derivative."""

from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels import products
from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import in_figures
from ..linalg import Sparse
from ..memory import require
from ..models.mll import MLLParameterization


class DenseLink:
    """The link `eta = C log(M pi)` on a table whose cells are all listed.

    The logarithm of the total is a last equation, which makes the derivative square.
    """

    def __init__(self, mll: MLLParameterization, bytes_each: int = 60) -> None:
        self.size = int(np.prod(mll.shape, dtype=object))
        require(
            bytes_each * self.size**2,
            f"The derivatives of {in_figures(self.size)} cells by as many parameters",
            "leave some variables out, or merge levels",
        )
        C, M = mll.link()
        self.has_lumps = not all(logits.whole.are_levels for logits in mll.logits)
        self.C = sparse.csr_array(sparse.block_diag([C, [[1.0]]], format="csr"))
        self.M = linalg.stack_rows([M, sparse.csr_array(np.ones((1, self.size)))], self.size)
        # Only the rows that take the logarithm of a sum have a derivative that changes.
        self._is_sum = np.diff(self.M.indptr) > 1
        self._varying = np.flatnonzero(abs(self.C) @ self._is_sum.astype(np.float64))

    def eta(self, theta: Floats) -> Floats:
        return self.C @ np.log(self.M @ np.exp(theta))

    def derivative(self, theta: Floats) -> "linalg.LU | _Updated":
        """Return `d eta / d theta`, factorised. Solving with it multiplies by its inverse `R`."""
        if 3 * len(self._varying) > self.size:
            return linalg.LU(self._rows(self.C, theta))
        return _Updated(
            self._first_inverse, self._varying, self._rows(self.C[self._varying], theta)
        )

    def observed_information(
        self, theta: Floats, counts: Floats, score: Floats, B: Floats
    ) -> Floats:
        """Return the observed information along the columns of `B = R X`, given `score = R'y`.

        The formula is in the appendix of Evans and Forcina.
        """
        p, M = np.exp(theta), self.M
        weights = -(score @ self.C) / (M @ p) ** 2
        if np.count_nonzero(self._is_sum) > self.size:
            Q = np.zeros((self.size, self.size))
            products.add_gram(M.indptr, M.indices, M.data, weights, Q)
            Q.flat[:: self.size + 1] += counts / p**2
            return linalg.product(B.T * p, linalg.product(Q, p[:, None] * B))
        of_cells = counts + (np.where(self._is_sum, 0.0, weights) @ M) * p**2
        along = linalg.product(self._sums * p, B)
        return linalg.product(B.T * of_cells, B) + linalg.product(
            along.T * weights[self._is_sum], along
        )

    def _rows(self, C: Sparse, theta: Floats) -> Floats:
        p = np.exp(theta)
        over = sparse.csr_array(
            (C.data / (self.M @ p)[C.indices], C.indices, C.indptr), shape=C.shape
        )
        return (over @ self.M).toarray() * p

    @cached_property
    def _sums(self) -> Floats:
        return self.M[np.flatnonzero(self._is_sum)].toarray()

    @cached_property
    def _first_inverse(self) -> Floats:
        return np.ascontiguousarray(linalg.inverse(self._rows(self.C, np.zeros(self.size))))


class _Updated:
    """A low-rank update: the matrix with the inverse `R`, with its rows `which` set to `rows`."""

    def __init__(self, R: Floats, which: Ints, rows: Floats) -> None:
        self._R, self._which, self._rows, self._N = R, which, rows, R[:, which].copy()
        self._inner = linalg.LU(linalg.product(rows, self._N))

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        times, which = linalg.product, self._which
        columns = b.reshape(len(b), -1)
        if transposed:
            weights = self._inner.solve(times(self._N.T, columns), transposed=True)
            x = times((columns - times(self._rows.T, weights)).T, self._R).T
            x[which] = weights
        else:
            x = times(self._R, columns)
            x += times(self._N, self._inner.solve(columns[which] - times(self._rows, x)))
        return x.reshape(b.shape)
