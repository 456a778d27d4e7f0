"""Confidence intervals that stay within the range of their quantity, and say when they may fail."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ..linalg import Sparse
from ..margins.stack import Stack

_FAR = 10.0  # standard errors from both ends of the range, where Wald's interval serves
_FEW = 8.0  # records that bear on an estimate
_NARROW, _WIDEST = 0.025, 0.25  # constraints for each record
CROWDED = 0.06  # the same, where errors as they stand cover 93%
_DOUBT = "The normal approximation may be poor for this interval: "
FEW_RECORDS = _DOUBT + "few records bear on the estimate"
FEW_CLUSTERS = _DOUBT + "the table's records lie in few of the design's clusters"
_TOO_WIDE = _DOUBT + "the model has too many constraints for its records"
BIASED = _DOUBT + 'a fit with so many constraints biases associations; method="gee" does not'


@dataclass(frozen=True)
class IntervalRule:
    """Wald's interval, which gives way to Wilson's near an end of the range.

    Attributes:
        step: How far one more record could move an estimate that has no standard error to speak of.
        inflation: The factor by which the standard error is too small.
        doubt: The warning that the interval may not have its coverage.
    """

    low: float = -math.inf
    high: float = math.inf
    step: float = 0.0
    inflation: float = 1.0
    doubt: str | None = None

    def limits(self, estimate: float, error: float, z: float) -> tuple[float, float]:
        """Return the interval whose level is that of `z` normal deviates each way."""
        if math.isnan(estimate + error):
            return math.nan, math.nan
        error, width = error * self.inflation, self.high - self.low
        below, above = estimate - self.low, self.high - estimate
        if self.step or not 0.9 * error < min(below, above) < _FAR * error:
            reach = z * error + z * z * self.step / (1 + z * z * self.step / width)
            lower, upper = estimate - reach, estimate + reach
        elif math.isinf(width):  # Wald's, for the logarithm of the distance from the one end
            end = self.low if below < above else self.high
            factor = math.exp(z * error / abs(estimate - end))
            lower, upper = sorted(end + (estimate - end) * x for x in (factor, 1 / factor))
        else:  # Wilson's, for a proportion with this standard error
            k = (z * error) ** 2 / (below * above)
            reach = math.hypot(z * error, k * width / 2)
            centre = estimate + k * (self.low + width / 2)
            lower, upper = (centre - reach) / (1 + k), (centre + reach) / (1 + k)
        return min(max(lower, self.low), self.high), max(min(upper, self.high), self.low)


def inflation_of(crowding: float) -> tuple[float, str | None]:
    """Return how much too small the errors are with `crowding` constraints for each record.

    The fit regresses each estimate on the constraints. Its variance is then larger than it seems,
    by a factor of about `1 / (1 - crowding)`. The second value is any warning.
    """
    if crowding <= _NARROW:
        return 1.0, None
    return (1 - min(crowding, 0.5)) ** -0.5, _TOO_WIDE if crowding > _WIDEST else None


def are_biased(J: Sparse, stack: Stack, crowding: float, total: float) -> "np.ndarray":
    """Return which estimates a fit with this many constraints may bias, as it does associations.

    The fit moves weight to the records that help it most, and those are the irregular ones.
    """
    is_joint = np.repeat([len(axes) > 1 for axes in stack.margins], stack.sizes)
    return (abs(J) @ is_joint > 0) & (crowding * math.sqrt(total) > 1)


def at_edge(values: Floats, errors: Floats, ranges: Floats) -> "np.ndarray":
    """Return which estimates are within about a standard error of an end of their range."""
    distance = np.minimum(values - ranges[:, 0], ranges[:, 1] - values)
    return distance <= 0.9 * errors + 1e-9 * np.minimum(np.ptp(ranges, axis=1), 1.0)


def steps_of(J: Sparse, stack: Stack) -> Floats:
    """Return how far a record that could be anywhere moves each quantity, if it moves it at all."""
    codes = np.random.default_rng(0).integers(stack.shape, size=(500, len(stack.shape)))
    moves = np.abs((J @ stack.incidence(codes.astype(np.int32)).T).toarray())
    largest = abs(J).max(axis=1).toarray().ravel()
    is_seen = moves.max(axis=1) > 1e-3 * largest
    return np.where(is_seen, np.square(moves).sum(axis=1) / (moves.sum(axis=1) + 1e-300), largest)


def rest_on_few(
    values: Floats, errors: Floats, ranges: Floats, J: Sparse, mu: Floats
) -> "np.ndarray":
    """Return which estimates too few records bear on for a normal approximation."""
    distance = np.minimum(values - ranges[:, 0], ranges[:, 1] - values)
    unit = sparse.diags_array(1 / (abs(J).max(axis=1).toarray().ravel() + 1e-300)) @ J
    second, fourth = unit.power(2) @ mu, unit.power(4) @ mu
    return (errors > 0) & ((distance**2 < _FEW * errors**2) | (second**2 < _FEW * fourth))
