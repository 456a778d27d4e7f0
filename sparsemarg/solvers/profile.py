"""Profile-likelihood intervals: the values of a coefficient that a refit does not reject."""

import math
from dataclasses import dataclass, field
from functools import cache

from ..errors import SparsemargError, collected
from ..inference.intervals import IntervalRule
from ..models.base import Model
from ..models.coefficients.base import Coefficient
from ..models.coefficients.comparisons import equal
from ..problems.base import Sampling
from ..solutions.base import Solution
from ..tables.crosstab import Crosstab
from .choose import solve
from .control import MAX_ITER, TOL, Control

_CLOSE = 1e-6  # of the first guess at the interval's width
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileInterval(IntervalRule):
    """The likelihood-ratio interval of a coefficient with one value, under `fit` or no model."""

    data: Crosstab
    fit: Solution | None
    coefficient: Coefficient
    _found: dict[float, tuple[float, float]] = field(default_factory=dict)

    def limits(self, estimate: float, error: float, z: float) -> tuple[float, float]:
        if z not in self._found:
            guesses = zip(super().limits(estimate, error, z), (self.low, self.high))
            lower, upper = (self._limit(estimate, *guess, z * self.inflation) for guess in guesses)
            self._found[z] = lower, upper
        return self._found[z]

    def _limit(self, estimate: float, guess: float, end: float, z: float) -> float:
        from scipy.optimize import brentq

        if not (close := _CLOSE * abs(guess - estimate)) > 0 or abs(end - estimate) < 1e-9:
            return guess

        @cache
        def excess(value: float) -> float:
            return -z if value == estimate else math.sqrt(max(self._deviance(value), 0.0)) - z

        inside, outside = estimate, guess if guess != end else (estimate + end) / 2
        for _ in range(_MOST_STEPS):
            if excess(outside) > 0:
                return float(brentq(excess, inside, outside, xtol=close))
            if abs(end - outside) < 1e3 * close:
                break
            further = outside + (outside - estimate) / 2, (outside + end) / 2
            inside, outside = outside, min(further, key=lambda x: abs(x - estimate))
        return end

    def _deviance(self, value: float) -> float:
        """Return what holding the coefficient at `value` adds to the deviance."""
        model: Model = equal(self.coefficient, value)
        sampling = Sampling.checked("multinomial", ())
        if self.fit is not None:
            model, sampling = self.fit.problem.model & model, self.fit.problem.sampling
        with collected():
            held = solve(self.data, model, sampling, Control(TOL, MAX_ITER, None, "auto"))
        if failure := held.convergence.failure:
            raise SparsemargError(
                f"There is no profile interval, since the fit of '{model}' has not converged:"
                f' {failure}. Use intervals="normal"'
            )
        return held.deviance if self.fit is None else 2 * (self.fit.loglik - held.loglik)
