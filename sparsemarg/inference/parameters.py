"""Estimates with their covariance, their intervals and their Wald tests."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import SparsemargError, warn
from .chisquare import ChiSquareTest
from .intervals import FEW_RECORDS, IntervalRule

_ROUGH = 0.7  # the error of a log odds ratio whose four cells have eight records each


@dataclass(frozen=True)
class Parameter:
    """An estimate and its standard error. If not estimable, the error is NaN, and mostly both."""

    estimate: float
    standard_error: float
    estimable: bool
    _rule: ClassVar[IntervalRule] = IntervalRule()  # `ParameterVector` gives each its own

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the confidence interval at this `level`, with a warning if it may not hold.

        It is Wald's, except near an end of the quantity's range, on a wide table, or where
        `estimate` was asked for profile intervals.
        """
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise SparsemargError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
        if self.estimable and self._rule.doubt:
            warn(self._rule.doubt)
        return self._rule.limits(self.estimate, self.standard_error, float(ndtri((1 + level) / 2)))

    @property
    def pvalue(self) -> float:
        """The two-sided p-value against zero. NaN if the model fixes the parameter."""
        return z_test(self).pvalue


def z_test(parameter: Parameter) -> ChiSquareTest:
    """Return the test that a parameter is zero, as a chi-square on one degree of freedom."""
    z = parameter.estimate / parameter.standard_error if parameter.standard_error else math.nan
    return ChiSquareTest(z * z, 1)


@dataclass(frozen=True, eq=False)
class ParameterVector:
    """Named estimates and their covariance. Both are NaN where a parameter is not estimable."""

    names: Sequence[str]
    values: Floats
    covariance: Floats
    rules: Sequence[IntervalRule] = ()  # if none, the intervals are Wald's

    @classmethod
    def of(cls, names: Sequence[str], values: Floats, covariance: Floats) -> "ParameterVector":
        known = np.isfinite(values)
        return cls(names, np.array(values), np.where(np.outer(known, known), covariance, np.nan))

    def as_logarithms(self) -> "ParameterVector":
        """Return the parameters as contrasts of log counts, where a large error means few data."""
        doubts = (FEW_RECORDS if error > _ROUGH else None for error in self.standard_errors)
        return replace(self, rules=[IntervalRule(doubt=doubt) for doubt in doubts])

    @cached_property
    def standard_errors(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def parameter(self, i: int) -> Parameter:
        value, error = float(self.values[i]), float(self.standard_errors[i])
        found = Parameter(value, error, math.isfinite(value) and not math.isnan(error))
        if self.rules:
            object.__setattr__(found, "_rule", self.rules[i])
        return found

    def items(self) -> Iterator[tuple[str, Parameter]]:
        return ((name, self.parameter(i)) for i, name in enumerate(self.names))

    def wald_test(self, which: Sequence[int]) -> ChiSquareTest:
        """Return the test that the parameters at these positions are all zero."""
        values, covariance = self.values[list(which)], self.covariance[np.ix_(which, which)]
        if not np.isfinite(covariance).all():
            return ChiSquareTest(math.nan, len(which))
        if not len(kept := linalg.independent_rows(covariance)):
            return ChiSquareTest(math.nan, 0)
        whitened = linalg.whitener(covariance[np.ix_(kept, kept)], 0.0) @ values[kept]
        return ChiSquareTest(float(whitened @ whitened), len(kept))
