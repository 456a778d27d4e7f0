"""Tests under a survey design: Rao and Scott's (1984) second-order F, and Wald's.

A statistic that is chi-square in a simple sample is a weighted sum of squares under a design. The
weights are the generalised design effects, the eigenvalues of the design's covariance `Delta` of
whitened residuals. Over `tr Delta` it is near `F(d, d nu)`, with `d = (tr Delta)^2 / tr Delta^2`.

The estimate of `Delta` has rank `nu` at the most, so its own `d` is below that, however many the
constraints. The test then never rejects. Leaving out each contrast's product with itself takes
that bias out of `d`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..tables.survey.survey import Survey
from .chisquare import ModelTest
from .survey import DesignVariance, Totals, side_by_side, transformed

_PAIRED = 1500  # contrasts, whose products are summed
_NEGLIGIBLE = 1e-9  # of a variance in a simple sample


@dataclass(frozen=True)
class SurveyTest(ModelTest):
    """A design-based test.

    Attributes:
        design_effect: How many times larger its statistic tends to be than in a simple sample.
    """

    df: float  # type: ignore[assignment]
    design_effect: float = math.nan


_NO_VARIANCE = SurveyTest(math.nan, 0, "none", "The design gives the residuals no variance.")


class Span(NamedTuple):
    """Quantities of the records: a model's scores, or if it `is_dual` its constraints."""

    totals: Totals
    is_dual: bool


class QuadraticTest:
    """A `statistic` that is the squared length of the quantities of `variance`, to first order.

    If they are whitened, `df` is its degrees of freedom in a simple sample. Those may be more than
    the quantities, where cells are empty. Otherwise `residuals` are the quantities' values.
    """

    def __init__(
        self,
        statistic: float,
        variance: DesignVariance,
        df: int | None = None,
        residuals: Floats | None = None,
    ) -> None:
        self.statistic, self.variance, self.df, self.residuals = statistic, variance, df, residuals

    @classmethod
    def of(cls, residuals: Floats, variance: DesignVariance) -> "QuadraticTest":
        """Return the test of the sum of squares of some residuals that are not whitened."""
        return cls(float(residuals @ residuals), variance, residuals=residuals)

    @cached_property
    def delta(self) -> Floats:
        return self.variance.covariance()

    @cached_property
    def contrasts(self) -> tuple[Floats, float]:
        return self.variance.uncorrelated()

    @property
    def is_classical(self) -> bool:
        """Whether the constraints are few enough for the design to leave `d` as it is."""
        return self.df is not None and are_few(self.variance.size, self.variance.survey.df)

    def test(self, kind: str, reason: str, classical: bool = False) -> SurveyTest:
        """Return the F test. If `classical`, `d` is left uncorrected however many they are."""
        nu, size = self.variance.survey.df, self.variance.size
        if self.residuals is not None:
            return corrected_test(self.residuals, *self.contrasts, nu, kind, reason)
        assert self.df is not None
        if (trace := float(self.delta.trace())) <= _NEGLIGIBLE:
            return _NO_VARIANCE
        d = trace**2 / float(np.square(self.delta).sum())
        if not (classical or self.is_classical):
            d = min(effective_df(self.contrasts[0]), size)
        d, statistic = d * self.df / size, self.statistic * size / (trace * self.df)
        return SurveyTest(statistic, d, kind, reason, d * nu, trace / size)

    def resampled(self, streams: list[np.random.Generator]) -> Floats:
        """Return the statistic in wild bootstrap samples, each over its own variance.

        The clusters' contrasts get random signs. The residual itself is one of them, as it is under
        the model, and that allows for how few they are.
        """
        rows, found = self.contrasts[0], np.empty(len(streams))
        m, trace = len(rows), float(np.square(rows).sum())
        own = self.statistic * (self.variance.size / self.df if self.df else 1.0)
        for i, rng in enumerate(streams):
            # Only the residual's length is known; its direction is like that of any resample.
            first, second = linalg.product(rng.choice([-1.0, 1.0], (2, m)), rows)
            total = first + second * math.sqrt(own / m / (second @ second + 1e-300))
            square = total @ total * m / (m + 1)
            found[i] = square * trace / max(trace + (own - square) / m, 1e-300)
        return found * self.statistic / (own or 1.0)


def are_few(n_constraints: int, nu: float) -> bool:
    """Return whether a design with `nu` df has enough for Rao and Scott's test as it stands."""
    return n_constraints <= max(min(0.6 * nu, 10), min(nu / 4, 30), 1)


def corrected_test(
    residuals: Floats, rows: Floats, share: float, nu: float, kind: str, reason: str
) -> SurveyTest:
    """Return the F test of a sum of squared residuals, from uncorrelated `rows` of their variance.

    Under the model the residuals vary as a row does, so they help to estimate `d`. Heavy tails
    make the trace vary more than `d nu` allows, and the rows' own spread shows by how much. Half of
    that excess is counted, since the rest comes of clusters whose variances truly differ.
    """
    own, m = np.einsum("ij,ij->i", rows, rows), len(rows)
    if (trace := float(own.sum())) <= _NEGLIGIBLE:
        return _NO_VARIANCE
    d = min(effective_df(np.vstack([rows, residuals / math.sqrt(m)])), rows.shape[1])
    normal, seen = 1 / (d * nu), float(m * own.var(ddof=min(m - 1, 1)) / (2 * trace**2))
    spread = normal + max(share * seen - normal, 0.0) / 2 + (1 - share) * seen
    return SurveyTest(float(residuals @ residuals) / trace, d, kind, reason, 1 / spread)


def effective_df(rows: Floats) -> float:
    """Return `(tr V)^2 / tr V^2`, without bias, for the sum `V` of uncorrelated rows' variances."""
    rows = rows[:: len(rows) // _PAIRED + 1] if min(rows.shape) > _PAIRED else rows
    own = np.einsum("ij,ij->i", rows, rows)
    squares = np.square(linalg.gram(rows if len(rows) > rows.shape[1] else rows.T)).sum()
    pairs, products = own.sum() ** 2 - own @ own, squares - own @ own
    is_known = pairs > 1e-9 * (own @ own)
    return max(float(pairs / max(products, 1e-12 * pairs)), 1.0) if is_known else 1.0


def between(survey: Survey, wider: Totals, narrower: Totals | None, most: int) -> DesignVariance:
    """Return up to `most` whitened quantities that `wider` spans and `narrower` does not."""
    both = wider if narrower is None else side_by_side([wider, narrower])
    S, size = DesignVariance(survey, both).simple_covariance(), DesignVariance(survey, wider).size
    first, second = (_whitening(S, part) for part in np.split(np.arange(len(S)), [size]))
    left = first - linalg.product(second, linalg.product(second.T, linalg.product(S, first)))
    values, vectors = linalg.spectrum(linalg.product(left.T, linalg.product(S, left)))
    kept = np.flatnonzero(values > 1e-7)[::-1][:most]
    mix = linalg.product(left, vectors[:, kept] / np.sqrt(values[kept]))
    return DesignVariance(survey, transformed(both, mix))


def wald_test(values: Floats, covariance: Floats, rank: int, nu: float) -> ModelTest:
    """Return Wald's F for `values` of this `rank`, with Korn and Graubard's denominator."""
    kept = linalg.independent_rows(covariance)
    if not 0 < rank <= min(len(kept), nu):
        why = f"The design's {nu:g} df cannot give the covariance of {rank:,} constraints."
        return ModelTest(math.nan, rank, "wald", why)
    whitened = linalg.whitener(covariance[np.ix_(kept, kept)], 0.0) @ values[kept]
    left = nu - rank + 1
    reason = "This is Wald's statistic with the design's covariance, as an F."
    return ModelTest(float(whitened @ whitened) * left / (nu * rank), rank, "wald", reason, left)


def _whitening(S: Floats, among: "np.ndarray") -> Floats:
    """Return columns that whiten the quantities `among` those whose covariance is `S`."""
    block = S[np.ix_(among, among)]
    among = among[block.diagonal() > 1e-18 * block.diagonal().max(initial=0.0)]
    kept = among[linalg.independent_rows(S[np.ix_(among, among)])]
    columns = np.zeros((len(S), len(kept)))
    if len(kept):
        columns[kept] = linalg.whitener(S[np.ix_(kept, kept)], 0.0).T
    return columns
