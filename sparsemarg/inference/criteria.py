"""Information criteria, whose differences keep their digits on a table of any size."""

import math
from typing import Any

from .chisquare import as_float


def aic(misfit: float, n_parameters: float) -> float:
    """Return Akaike's criterion. `misfit` is `-2 loglik`, and both may be relative to any model."""
    return misfit + 2 * n_parameters


def bic(misfit: float, n_parameters: float, total: float) -> float:
    """Return Schwarz's criterion for `total` observations, with arguments as in `aic`."""
    return misfit + math.log(total) * n_parameters


class Criterion(float):
    """A fit's AIC or BIC: a float whose difference from that of another fit is exact.

    On a vast table two models can differ by more parameters than a float has digits, so no one
    offset serves them all. Subtracting and comparing go by the log-likelihoods and the counts.
    """

    _parts: tuple[float, int, float]  # -2 loglik, the parameters, and the price of each

    def __new__(cls, value: float, *parts: Any) -> "Criterion":
        criterion = super().__new__(cls, value)
        criterion._parts = parts
        return criterion

    def shifted(self, value: float, misfit: float) -> "Criterion":
        """Return the criterion with so much more in its `value`, and in what differences go by."""
        return Criterion(float(self) + value, self._parts[0] + misfit, *self._parts[1:])

    def __sub__(self, other: Any) -> float:
        misfit, count, price = self._parts
        if not isinstance(other, Criterion) or other._parts[2] != price:
            return float(self) - other
        return misfit - other._parts[0] + price * as_float(count - other._parts[1])

    def __lt__(self, other: Any) -> bool:
        return self - other < 0

    def __le__(self, other: Any) -> bool:
        return self - other <= 0

    def __gt__(self, other: Any) -> bool:
        return self - other > 0

    def __ge__(self, other: Any) -> bool:
        return self - other >= 0
