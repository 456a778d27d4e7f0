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

    is_linear = False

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
        return linalg.right_times(self.C, np.log(linalg.right_times(self.M, np.exp(theta))))

    def jacobian(self, theta: Floats) -> Floats:
        return self._rows(self.C, theta)

    def derivative(self, theta: Floats) -> "DenseDerivative":
        """Return `d eta / d theta`, factorised. Solving with it multiplies by its inverse `R`."""
        if 3 * len(self._varying) > self.size:
            return DenseDerivative(self, theta, linalg.LU(self.jacobian(theta)))
        rows = self._rows(self.C[self._varying], theta)
        return DenseDerivative(self, theta, _Updated(self._first_inverse, self._varying, rows))

    def observed_information(
        self, theta: Floats, counts: Floats, score: Floats, B: Floats
    ) -> Floats:
        """Return the observed information along the columns of `B = R X`, given `score = R'y`.

        The formula is in the appendix of Evans and Forcina.
        """
        p, M = np.exp(theta), self.M
        weights = -linalg.left_times(score, self.C) / linalg.right_times(M, p) ** 2
        if np.count_nonzero(self._is_sum) > self.size:
            Q = np.zeros((self.size, self.size))
            products.add_gram(M.indptr, M.indices, M.data, weights, Q)
            Q.flat[:: self.size + 1] += counts / p**2
            return linalg.product(B.T * p, linalg.product(Q, p[:, None] * B))
        of_cells = counts + linalg.left_times(np.where(self._is_sum, 0.0, weights), M) * p**2
        along = linalg.product(self._sums * p, B)
        return linalg.product(B.T * of_cells, B) + linalg.product(
            along.T * weights[self._is_sum], along
        )

    def _rows(self, C: Sparse, theta: Floats) -> Floats:
        p, M = np.exp(theta), self.M
        left, right = ((x.indptr, x.indices, x.data) for x in (C, M))
        return products.dense_product(left, 1 / linalg.right_times(M, p), right, self.size) * p

    @cached_property
    def _sums(self) -> Floats:
        return self.M[np.flatnonzero(self._is_sum)].toarray()

    @cached_property
    def _first_inverse(self) -> Floats:
        return np.ascontiguousarray(linalg.inverse(self._rows(self.C, np.zeros(self.size))))


class DenseDerivative:
    """`d eta / d theta` at one table, factorised. Solving with it multiplies by its inverse `R`."""

    def __init__(self, link: DenseLink, theta: Floats, factors: "linalg.LU | _Updated") -> None:
        self._link, self._theta, self.solve = link, theta, factors.solve

    def observed_information(
        self, counts: Floats, score: Floats, free: Ints, gamma: Floats
    ) -> tuple[Floats, Floats]:
        """Return the observed information for the parameters `free`, given `score = R'y`.

        Also return its rows times `gamma`, a change in `eta`.
        """
        B = self.solve(np.column_stack([self._unit(free), gamma]))
        H = self._link.observed_information(self._theta, counts, score, B)
        return H[:-1, :-1], H[:-1, -1]

    def expected_information(self, total: float, free: Ints) -> Floats:
        return total * linalg.gram(np.exp(self._theta / 2)[:, None] * self.solve(self._unit(free)))

    def _unit(self, free: Ints) -> Floats:
        unit = np.zeros((self._link.size, len(free)))
        unit[free, np.arange(len(free))] = 1.0
        return unit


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
