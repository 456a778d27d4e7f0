"""A smooth function of a few linear statistics of the margins, as the solvers need it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...linalg import Sparse
from ..forms import Curvature
from .jets import Trace

Statistic = tuple[Ints, Any]  # places in the stack, and weights that broadcast against them
Formula = Callable[[Any], Any]  # of the expectations, whether they are floats or jets


def rows_of(statistics: Sequence[Statistic], width: int) -> Sparse:
    weights = [np.broadcast_to(w, np.shape(places)).ravel() for places, w in statistics]
    places = np.concatenate([np.ravel(places) for places, _ in statistics]).astype(np.int32)
    ends = np.cumsum([0, *map(len, weights)], dtype=np.int32)
    arrays = np.concatenate(weights).astype(np.float64), places, ends
    matrix = sparse.csr_array(arrays, shape=(len(statistics), width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class MomentFunction:
    """The function `formula(A mu[cells] / total)`, where the last row of `A` gives the total."""

    A: Sparse
    cells: Ints
    formula: Formula
    size: int

    @classmethod
    def of(cls, statistics: Sequence[Statistic], total: Ints, formula: Formula, size: int) -> Any:
        """Build `formula` of `statistics` in the stratum whose cells in a margin are `total`."""
        statistics = [*statistics, (total, 1.0)]
        cells = np.unique(np.concatenate([np.ravel(places) for places, _ in statistics]))
        A = rows_of([(np.searchsorted(cells, at), w) for at, w in statistics], len(cells))
        return cls(A, cells, partial(_within, formula), size)

    def __len__(self) -> int:
        return self.size

    def value(self, mu: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.ravel(self.formula(self.A @ mu[self.cells])).astype(np.float64)

    def jacobian(self, mu: Floats) -> Sparse:
        with np.errstate(all="ignore"):
            slopes = Trace(self.formula, self.A @ mu[self.cells]).jacobian()
        return self._in_margins(slopes, len(mu))

    def curvature(self, mu: Floats, lam: Floats) -> Curvature:
        """Return the Hessian of `lam' value` in spectral form, with the statistics standardised."""
        own = mu[self.cells]
        spread = np.sqrt(self.A.power(2) @ own) + 1e-100
        with np.errstate(all="ignore"):
            H = Trace(self.formula, self.A @ own).hessian(lam)
        values, vectors = linalg.spectrum(H * spread * spread[:, None])
        kept = np.abs(values) > max(1e-13 * np.abs(values).max(), 1e-14)
        return Curvature(self._in_margins(vectors.T[kept] / spread, len(mu)), values[kept])

    def _in_margins(self, by_statistic: Floats, width: int) -> Sparse:
        n, cells = len(by_statistic), self.cells.astype(np.int32)
        ends = np.arange(n + 1, dtype=np.int32) * len(cells)
        arrays = (by_statistic @ self.A).ravel(), np.tile(cells, n), ends
        return sparse.csr_array(arrays, shape=(n, width))


def _within(formula: Formula, sums: Any) -> Any:
    return formula(sums[:-1] * (1 / sums[-1]))
