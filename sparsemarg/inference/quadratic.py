"""Pearson's statistic on residuals of any covariance, referred to a matched chi-square.

Each record adds a vector `u` to the scaled residuals, so the statistic is the sum of `u_i'u_j` over
all pairs of records. Without the pairs `i = j` it has mean zero under the model, however many cells
there are and however small. Its variance and skewness are sums over pairs and triples, and need no
inverse. The chi-square with those moments gives the p-value, as in Rao and Scott's correction.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Matrix
from ..models.names import Names
from ..tables.levels import Levels
from .chisquare import ChiSquareTest
from .covariance import standardised
from .survey import Totals

_HELD = 6_000_000  # numbers in the contributions of one sample of records
_PAIRED, _TRIPLED = 600, 200  # records whose pairs, and whose triples, are summed
_PAIRED_IF_SPARSE = 20_000
_DRAWS = 2000
_MOST_DF = 1e5  # a matched chi-square is normal by then


class Sample(NamedTuple):
    """The contributions of some records, a row each."""

    rows: Matrix
    weights: Floats  # how many records each row stands for
    counts: Floats  # how many of those are identical to it


@dataclass(frozen=True, eq=False)
class Residuals:
    """Observed and expected counts in some margins, stacked, and what each record adds to them.

    Attributes:
        margins: The names of each margin's variables, whose cells are in C order.
        counts: The frequency of each distinct record.
        contributions: From the numbers of some records to their shares of `observed - expected`,
            in a new array.
        records: A function for the variables of those records, and their level numbers. A
            design needs it.
        draws: From a number and a generator, to the shares of that many records drawn from the
            model. `None` if the model does not say how records are distributed.
        n_left_out: Margins that could have been tested too, but for the work.
        totals: Weighted sums of the contributions, up to a constant, where that is quicker.
    """

    margins: Sequence[Names]
    sizes: Sequence[int]
    observed: Floats
    expected: Floats
    scale: Floats  # by which each residual is multiplied in the statistic
    counts: Floats
    contributions: Callable[[Ints], Matrix]
    records: Callable[[], tuple[dict[str, Levels], Ints]] | None = None
    draws: Callable[[int, np.random.Generator], Floats] | None = None
    n_left_out: int = 0
    is_sparse: bool = False
    totals: Totals | None = None


class Moments(NamedTuple):
    """A statistic less its mean, with its second and third cumulants under the model."""

    excess: float
    variance: float
    third: float

    def matched(self) -> ChiSquareTest:
        """Return the chi-square statistic and df that have the same standardised value and skew."""
        if not self.variance > 1e-18:
            return ChiSquareTest(0.0, 0)
        df = min(8 * self.variance**3 / max(self.third, 1e-150) ** 2, _MOST_DF)
        statistic = df + self.excess * math.sqrt(2 * df / self.variance)
        return ChiSquareTest(max(statistic, 0.0), df)  # type: ignore[arg-type]


class QuadraticForm:
    """The statistic of some residuals, whole or margin by margin. Its samples are seeded."""

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, counts = residuals, residuals.counts
        self._scaled = residuals.scale * (residuals.observed - residuals.expected)
        most = len(counts) if residuals.is_sparse else max(_HELD // len(self._scaled), _PAIRED)
        chosen, self._chances = _unequal_sample(counts, most)
        rows = _scaled(residuals.contributions(chosen), residuals.scale)
        rows = sparse.csr_array(rows) if residuals.is_sparse else rows
        self._data = self._null = Sample(rows, counts[chosen] / self._chances, counts[chosen])
        if residuals.draws is not None:
            n = min(most, _DRAWS)
            rows = _scaled(residuals.draws(n, np.random.default_rng(0)), residuals.scale)
            self._null = Sample(rows, np.full(n, counts.sum() / n), np.ones(n))

    def moments(self, cells: slice = slice(None)) -> Moments:
        """Return the moments of the statistic over these cells."""
        own = self._data.weights * _squared_lengths(self._data.rows[:, cells])
        excess = np.square(self._scaled[cells]).sum() - own.sum()
        null = self._null._replace(rows=self._null.rows[:, cells])
        rows, is_model = null.rows, self._null is not self._data
        if self.residuals.is_sparse:
            paired = tripled = _PAIRED_IF_SPARSE
        else:  # narrow rows can all be paired, at little cost
            paired, tripled = max(_PAIRED, _PAIRED**3 // (4 * rows.shape[1] ** 2)), _TRIPLED
        variance = max(_variance(null, paired), 0.0)
        third = _skewness(null, tripled, is_model) * variance**1.5
        if (sampled := self._chances < 1).any():  # the mean is then an estimate
            variance += (1 - self._chances[sampled]) @ np.square(own[sampled] - own[sampled].mean())
        return Moments(float(excess), variance, third)

    def standardised(self) -> Floats:
        """Return each residual over its standard error under the model."""
        rows, weights, _ = self._null
        variances = weights @ (rows * rows)
        return standardised(self._scaled, np.where(variances > 1e-12, variances, 0.0))


def combined(parts: Iterable[Moments]) -> Moments:
    """Return the moments of a sum of uncorrelated statistics."""
    return Moments(*map(float, np.reshape(list(parts), (-1, 3)).sum(axis=0)))


def _scaled(rows: Matrix, scale: Floats) -> Matrix:
    """Multiply each column by its `scale`, in place if the rows are dense."""
    return np.multiply(rows, scale, out=rows) if isinstance(rows, np.ndarray) else rows * scale


def _variance(sample: Sample, most: int) -> float:
    """Return the variance of the sum of `u_i'u_j` over different records."""
    rows, a, counts = _thinned(sample, most)
    own = _squared_lengths(rows)
    if isinstance(rows, np.ndarray) and len(rows) < rows.shape[1]:
        squares = np.einsum("i,ij,j", a, np.square(linalg.gram(rows.T)), a)
    elif isinstance(scaled := rows * np.sqrt(a)[:, None], np.ndarray):
        squares = _squared_lengths(linalg.gram(scaled)).sum()
    else:
        squares = np.square((scaled @ scaled.T).data).sum()
    return float(2 * (squares - (a * (a - np.maximum(counts - 1, 0.0))) @ own**2))


def _skewness(sample: Sample, most: int, is_model: bool) -> float:
    """Return the skewness of the sum of `u_i'u_j` over different records.

    Moments that the data estimate rise and fall with the statistic. That cancels the skewness which
    rare records give it, so only moments from the model count that skewness.
    """
    rows, a, counts = _thinned(sample, most)
    own, twins = _squared_lengths(rows), a * np.maximum(counts - 1, 0.0)  # identical pairs
    if isinstance(rows, np.ndarray):
        np.fill_diagonal(G := linalg.gram(rows.T), 0.0)
        triangles = (linalg.product(weighted := G * a, weighted) * weighted.T).sum()
    else:
        G = sparse.csr_array(rows @ rows.T - sparse.diags_array(own))
        triangles = (((weighted := sparse.csr_array(G * a)) @ weighted) * weighted.T).sum()
    squares = (G * G) @ a
    triangles += 3 * (twins * own) @ squares + (twins * np.maximum(counts - 2, 0.0)) @ own**3
    cubes = a @ ((G * G * G) @ a) if is_model else 0.0
    return float(
        (8 * triangles + 4 * cubes) / ((2 * (a @ squares + twins @ own**2)) ** 1.5 + 1e-300)
    )


def _thinned(sample: Sample, most: int) -> Sample:
    """Return up to `most` of the rows, the longer ones more surely, to stand for them all."""
    chosen, chances = _unequal_sample(sample.weights * _squared_lengths(sample.rows), most)
    if len(chosen) == len(sample.weights):
        return sample
    return Sample(sample.rows[chosen], sample.weights[chosen] / chances, sample.counts[chosen])


def _unequal_sample(sizes: Floats, most: int) -> tuple[Ints, Floats]:
    """Return a systematic sample with chances proportional to `sizes`, and those chances."""
    live = np.flatnonzero(sizes > 0)
    if len(live) <= most:
        return live, np.ones(len(live))
    # Those too large to be left to chance are all taken, and the others share what is left.
    ordered = np.sort(sizes[live])[::-1]
    steps = np.cumsum(ordered[::-1])[::-1][:most] / np.arange(most, 0, -1)
    chances = np.minimum(sizes / steps[np.argmax(ordered[:most] < steps)], 1.0)
    order = np.random.default_rng(0).permutation(live)
    chosen = np.sort(order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0])
    return chosen, chances[chosen]


def _squared_lengths(rows: Matrix) -> Floats:
    return (
        np.einsum("ij,ij->i", rows, rows) if isinstance(rows, np.ndarray) else (rows * rows).sum(1)
    )
