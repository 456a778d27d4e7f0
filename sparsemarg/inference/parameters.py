"""Estimates with their covariance, their intervals and their Wald tests."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import SparsemargError
from .chisquare import ChiSquareTest


@dataclass(frozen=True)
class Parameter:
    """An estimate and its standard error. If not estimable, the error is NaN, and mostly both."""

    estimate: float
    standard_error: float
    estimable: bool

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the Wald confidence interval at this `level`."""
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise SparsemargError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
        reach = float(ndtri((1 + level) / 2)) * self.standard_error
        return self.estimate - reach, self.estimate + reach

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

    @classmethod
    def of(cls, names: Sequence[str], values: Floats, covariance: Floats) -> "ParameterVector":
        known = np.isfinite(values)
        return cls(names, np.array(values), np.where(np.outer(known, known), covariance, np.nan))

    @cached_property
    def standard_errors(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def parameter(self, i: int) -> Parameter:
        value, error = float(self.values[i]), float(self.standard_errors[i])
        return Parameter(value, error, math.isfinite(value) and not math.isnan(error))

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
