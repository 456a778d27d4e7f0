"""The first two moments of the rows of a matrix `X`, weighted by `m = exp((1 X) theta)`."""

from itertools import combinations, pairwise

import numpy as np
from scipy import sparse

from sparsemarg_kernels import packed, products
from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.threads import accumulate

from .. import linalg
from ..linalg import Matrix, Sparse

_DENSE = 1500  # subsets
_MANY_ROWS = 1 << 15  # with fewer, the tables of two bytes cost more than they save
_LARGEST_LOG = 600.0  # of a product of factors, lest part of it overflow


class RowSums:
    """Sums over the rows of `X`, whose indices are sorted.

    Where rows are many and full of small whole numbers, several columns are packed into a byte. A
    row's weight is then a product of one factor for each byte, and its moments follow from the
    sums of the weights by byte and by pair of bytes.

    Attributes:
        largest: The greatest entry of each column.
    """

    def __init__(self, X: Sparse) -> None:
        self.X, self.largest = X, np.zeros(X.shape[1])
        self._values: list[Floats] = []  # for each byte, its columns' entries at each of its values
        self._last = np.empty(0), np.empty(0)  # `theta` and `m`: a Gram matrix follows its margins
        is_whole = packed.column_maxima(X.indices, X.data, self.largest)
        if is_whole and X.shape[0] >= _MANY_ROWS and self.largest.max(initial=0.0) < 256:
            self._pack()

    def margins(self, theta: Floats) -> Floats:
        """Return `(1 X)'m`."""
        if (m := self._weights(theta)) is None:
            return self._unpacked(theta, 0)[0]
        sums = [packed.byte_sums(codes, m) for codes in self._codes]
        return np.concatenate([[sums[0].sum()], *map(np.dot, sums, self._values)])

    def gram(self, theta: Floats) -> Matrix:
        """Return `(1 X)' diag(m) (1 X)`."""
        X = self.X
        if X.shape[1] > _DENSE:
            whole = sparse.hstack([np.ones((X.shape[0], 1)), X], format="csr")
            return (whole.multiply(np.exp(whole @ theta)[:, None]).T @ whole).tocsr()
        m = self._weights(theta)
        first, lower = self._unpacked(theta, X.shape[1]) if m is None else self._packed(m)
        return np.block([[first[None]], [first[1:, None], np.tril(lower) + np.tril(lower, -1).T]])

    def _pack(self) -> None:
        X, radices = self.X, self.largest.astype(np.int64) + 1
        group, place = np.empty((2, X.shape[1]), np.int64)
        g, span = 0, 1
        for column, radix in enumerate(radices.tolist()):
            g, span = (g + 1, 1) if span * radix > 256 else (g, span)
            group[column], place[column], span = g, span, span * radix
        if g + 1 > X.nnz / X.shape[0] or X.shape[1] > _DENSE:  # the rows are shorter as they are
            return
        self._codes = np.zeros((g + 1, X.shape[0]), np.uint8)
        packed.pack(X.indptr, X.indices, X.data, group, place, self._codes)
        ends = np.searchsorted(group, range(g + 2))
        self._spans = [slice(a, b) for a, b in pairwise(ends)]
        every = np.arange(256)[:, None] // place % radices
        self._values = [every[:, span].astype(np.float64) for span in self._spans]

    def _weights(self, theta: Floats) -> Floats | None:
        """Return `m` from the packed rows, or `None` if they cannot give it."""
        if not self._values:
            return None
        if np.array_equal(theta, (last := self._last)[0]):
            return last[1]
        logs = np.array([values @ theta[1:][s] for values, s in zip(self._values, self._spans)])
        logs[0] += theta[0]
        if not np.abs(logs).max(axis=1).sum() < _LARGEST_LOG:
            return None
        packed.products(self._codes, np.exp(logs), m := np.empty(self.X.shape[0]))
        self._last = theta.copy(), m
        return m

    def _packed(self, m: Floats) -> tuple[Floats, Floats]:
        codes, values, spans = self._codes, self._values, self._spans
        lower, sums = np.zeros((self.X.shape[1],) * 2), dict[int, Floats]()
        for g, h in combinations(range(len(codes)), 2):
            table = packed.pair_sums(codes[h], codes[g], m)
            lower[spans[h], spans[g]] = values[h].T @ linalg.product(table, values[g])
            sums[g], sums[h] = table.sum(axis=0), table.sum(axis=1)
        each = list(sums.values()) or [packed.byte_sums(codes[0], m)]
        for span, entries, weights in zip(spans, values, each):
            lower[span, span] = entries.T * weights @ entries
        return np.concatenate([[each[0].sum()], *map(np.dot, each, values)]), lower

    def _unpacked(self, theta: Floats, side: int) -> tuple[Floats, Floats]:
        X, size = self.X, len(theta)

        def add(start: int, stop: int, out: Floats) -> None:
            ends, second = X.indptr[start : stop + 1], out[size:].reshape(side, side)
            products.add_moments(ends, X.indices, X.data, theta, out[:size], second)

        out = accumulate(add, X.shape[0], 10 + X.nnz // X.shape[0], size + side**2)
        return out[:size], out[size:].reshape(side, side)
