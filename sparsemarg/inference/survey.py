"""The design-based variance of any quantities, from what each record adds to them.

That is a record's influence. Only its weighted sums are needed, within sampling units, so it is
given as the function `Totals` and is never listed. After calibration it is replaced by its
residual on the calibrated columns (Deville and Särndal, 1992).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Matrix, Sparse
from ..memory import require
from ..tables.survey.contrasts import Linearised, Replicated
from ..tables.survey.survey import Survey

# From weights, with a column for each record, to the weighted sums of some quantities.
Totals = Callable[[Sparse], Floats]

_HELD = 4_000_000  # numbers in one batch
_FEWEST = 600  # contrasts in a sample of them, however wide


def totals_of(
    features: Callable[[Ints], Matrix], mix: Matrix | None = None, width: int = 0
) -> Totals:
    """Return the totals of `features @ mix`, where `features` gives the rows of some records.

    Without a `mix`, `width` is the number of features.
    """
    size, width = (width, width) if mix is None else mix.shape

    def totals(weights: Sparse) -> Floats:
        out, by_record = np.zeros((weights.shape[0], width)), weights.tocsc()
        used = np.flatnonzero(np.diff(by_record.indptr))
        first, step = 0, _HELD // max(size, width, 1) + 1
        while first < len(used):
            which, first = used[first : first + step], first + step
            rows, some = features(which), by_record[:, which]
            if sparse.issparse(rows):  # then more will fit
                step = _HELD * len(which) // (rows.size + len(which)) + 1
            if mix is None:
                out += linalg.as_dense(some @ rows)
            elif len(out) < len(which):
                out += _times(some.tocsr() @ rows if sparse.issparse(rows) else some @ rows, mix)
            else:
                out += some @ _times(rows, mix)
        return out

    return totals


def side_by_side(parts: Sequence[Totals]) -> Totals:
    """Return the totals of several sets of quantities, end to end."""
    return lambda weights: np.hstack([part(weights) for part in parts])


def transformed(totals: Totals, mix: Floats) -> Totals:
    """Return the totals of linear combinations of some quantities, one in each column of `mix`."""
    return lambda weights: linalg.product(totals(weights), mix)


def renumbered(totals: Totals, numbers: Ints, size: int) -> Totals:
    """Return totals over other records, which are these `numbers` among `size`; or -1 for none."""
    onto = linalg.selection(numbers.clip(0), (numbers >= 0).astype(np.float64), size)
    return lambda weights: totals(weights @ onto)


class DesignVariance:
    """The variance of the weighted `totals` of a survey's records, with the grand total fixed."""

    def __init__(self, survey: Survey, totals: Totals) -> None:
        self.survey, self._totals = survey, totals
        self._mean = totals(sparse.csr_array(survey.counts[None]))[0] / survey.n
        self.size = len(self._mean)

    def covariance(self) -> Floats:
        require(32 * self.size**2, f"The covariance of {self.size:,} values", "ask for fewer")
        return self._squares(linalg.gram)

    def variances(self) -> Floats:
        return self._squares(_column_squares)

    def simple_covariance(self) -> Floats:
        """Return the covariance in a simple random sample of as many records, with replacement."""
        require(32 * self.size**2, f"The covariance of {self.size:,} values", "ask for fewer")
        return np.sum([linalg.gram(rows) for rows in self._records()], axis=0)

    def simple_variances(self) -> Floats:
        return np.sum([_column_squares(rows) for rows in self._records()], axis=0)

    def uncorrelated(self) -> tuple[Floats, float]:
        """Return uncorrelated rows whose squares add up to about the covariance.

        Where they are many they are sampled, and the second value is the share that was taken.
        """
        mixing, rows, share = self.survey.contrasts.uncorrelated(max(_HELD // self.size, _FEWEST))
        return _times(mixing, self.of_entries(rows)), share

    def deviations(self, replicates: Replicated) -> Floats:
        """Return how each of the design's replicates changes the totals."""
        return linalg.product(replicates.mixing, self.of_entries(replicates.rows))

    def of_records(self, weights: Sparse) -> Floats:
        """Return weighted sums of the records' deviations from the mean."""
        require(24 * weights.shape[0] * self.size, "This design-based variance", "ask for fewer")
        return self._totals(weights) - np.outer(weights.sum(axis=1), self._mean)

    def of_entries(self, weights: Sparse) -> Floats:
        """Return weighted sums of the entries' deviations, less what calibration explains."""
        found, X = self.of_records(weights @ self.survey.records), self.survey.auxiliary
        return found if X is None else found - (weights @ X) @ self._slopes

    def _squares(self, square: Callable[[Floats], Floats]) -> Floats:
        if isinstance(contrasts := self.survey.contrasts, Replicated):
            return square(contrasts.combined(self.deviations(contrasts)))
        assert isinstance(contrasts, Linearised)
        whole, means = (
            sum(map(square, map(self.of_entries, self._batches(rows))), np.zeros(1))
            for rows in (contrasts.totals, contrasts.means)
        )
        return np.where(np.abs(whole - means) > 1e-12 * np.abs(whole), whole - means, 0.0)

    def _records(self) -> Iterator[Floats]:
        roots = sparse.diags_array(np.sqrt(self.survey.counts), format="csr")
        roots.eliminate_zeros()
        return map(self.of_records, self._batches(roots))

    def _batches(self, rows: Sparse) -> Iterator[Sparse]:
        step = _HELD // max(self.size, 1) + 1
        if rows.shape[0] <= step:
            return iter([rows])
        return (rows[first : first + step] for first in range(0, rows.shape[0], step))

    @cached_property
    def _slopes(self) -> Floats:
        X = self.survey.auxiliary
        assert X is not None
        require(40 * X.shape[1] ** 2, f"Errors after {X.shape[1]:,} targets", "use smaller ones")
        weighted = sparse.csr_array(X.T @ sparse.diags_array(self.survey.base_weights))
        gram = (weighted @ X).toarray()
        kept, slopes = linalg.independent_rows(gram), np.zeros((len(gram), self.size))
        T = linalg.whitener(gram[np.ix_(kept, kept)], 1e-15)
        sums = self.of_records(weighted[kept] @ self.survey.records)
        slopes[kept] = linalg.product(T.T, linalg.product(T, sums))
        return slopes


def _times(a: Matrix, b: Matrix) -> Floats:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return linalg.product(a, b)
    is_full = not isinstance(a, np.ndarray) and 10 * a.nnz > a.shape[0] * a.shape[1]
    if is_full and isinstance(b, np.ndarray):
        return linalg.product(linalg.as_dense(a), b)
    return linalg.as_dense(a @ b)


def _column_squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->j", rows, rows)
