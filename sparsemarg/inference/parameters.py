"""Estimates with their covariance, their intervals and their Wald tests."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import SparsemargError, warn
from .chisquare import ChiSquareTest, ModelTest
from .intervals import FEW_CLUSTERS, FEW_RECORDS, IntervalRule
from .rao_scott import wald_test
from .survey import DesignVariance

_FEW_CLUSTERS = 12  # df within a domain, below which the whole design's are too many
_ROUGH = 0.7  # the error of a log odds ratio whose four cells have eight records each


@dataclass(frozen=True)
class Parameter:
    """One estimate with its standard error, as `Estimates` gives it by name.

    Attributes:
        estimate: The value.
        standard_error: Its standard error.
        estimable: Whether the data determine it. If not, the error is NaN, and mostly the value
            too.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> kappa = sm.estimate(table, sm.kappa("A", "B"))["kappa[A,B]"]
        >>> round(kappa.estimate, 2), kappa.pvalue < 0.001
        (0.49, True)
    """

    estimate: float
    standard_error: float
    estimable: bool
    _rule: ClassVar[IntervalRule] = IntervalRule()  # `ParameterVector` gives each its own
    _design: ClassVar["DesignFacts | None"] = None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval, with a warning if it may not hold.

        It is Wald's, except near an end of the quantity's range, on a wide table, or where
        `estimate` was asked for profile intervals. Under a design it uses Student's t.

        Args:
            level: The confidence level.

        Returns:
            The lower and the upper limit.

        Raises:
            SparsemargError: If `level` is not between 0 and 1.

        Examples:
            >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
            >>> kappa = sm.estimate(table, sm.kappa("A", "B"))["kappa[A,B]"]
            >>> [round(float(limit), 2) for limit in kappa.interval(0.9)]
            [0.36, 0.6]
        """
        from scipy.special import ndtri, stdtrit

        if not 0 < level < 1:
            raise SparsemargError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
        design, upper = self._design, (1 + level) / 2
        if self.estimable and (doubt := self._rule.doubt or (design and design.doubt)):
            warn(doubt)
        z = ndtri(upper) if design is None else stdtrit(design.df, upper)
        return self._rule.limits(self.estimate, self.standard_error, float(z))

    @property
    def design_effect(self) -> float:
        """The variance over that in a simple random sample of as many records. NaN if no design."""
        if self._design is None or not self._design.simple_variances[0] > 0:
            return math.nan
        return self.standard_error**2 / float(self._design.simple_variances[0])

    @property
    def effective_sample_size(self) -> float:
        """The size of a simple random sample that would be as precise. NaN if no design."""
        effect = self.design_effect
        return self._design.n / effect if self._design and effect > 0 else math.nan

    @property
    def pvalue(self) -> float:
        """The two-sided p-value against zero. NaN if the model fixes the parameter."""
        return z_test(self).pvalue


def z_test(parameter: Parameter) -> ChiSquareTest:
    """Return the test that a parameter is zero, as a chi-square on one degree of freedom."""
    z = parameter.estimate / parameter.standard_error if parameter.standard_error else math.nan
    if design := parameter._design:  # noqa: SLF001 - of this module's own class
        return ModelTest(z * z, 1, "wald", "", design.df)
    return ChiSquareTest(z * z, 1)


class DesignFacts(NamedTuple):
    """What a design adds to some estimates: its `df`, `n` records, and any doubt of intervals."""

    df: float
    n: float
    simple_variances: Floats
    doubt: str | None


@dataclass(frozen=True, eq=False)
class ParameterVector:
    """Named estimates and their covariance. Both are NaN where a parameter is not estimable."""

    names: Sequence[str]
    values: Floats
    covariance: Floats
    rules: Sequence[IntervalRule] = ()  # if none, the intervals are Wald's
    design: DesignFacts | None = None

    @classmethod
    def of(cls, names: Sequence[str], values: Floats, covariance: Floats) -> "ParameterVector":
        known = np.isfinite(values)
        return cls(names, np.array(values), np.where(np.outer(known, known), covariance, np.nan))

    @classmethod
    def sampled(
        cls, names: Sequence[str], values: Floats, variance: DesignVariance
    ) -> "ParameterVector":
        """Return estimates with their design-based covariance."""
        survey, covariance = variance.survey, variance.covariance()
        simple = variance.simple_variances() * survey.n / max(survey.n - 1, 1)
        is_thin = survey.df_inside < min(survey.df / 2, _FEW_CLUSTERS)
        design = DesignFacts(survey.df, survey.n, simple, FEW_CLUSTERS if is_thin else None)
        return replace(cls.of(names, values, covariance), design=design)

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
        if self.design:
            own = self.design._replace(simple_variances=self.design.simple_variances[i : i + 1])
            object.__setattr__(found, "_design", own)
        return found

    def items(self) -> Iterator[tuple[str, Parameter]]:
        return ((name, self.parameter(i)) for i, name in enumerate(self.names))

    def wald_test(self, which: Sequence[int]) -> ChiSquareTest:
        """Return the test that the parameters at these positions are all zero."""
        values, covariance = self.values[list(which)], self.covariance[np.ix_(which, which)]
        if not np.isfinite(covariance).all():
            return ChiSquareTest(math.nan, len(which))
        if self.design:
            rank = len(linalg.independent_rows(covariance))
            varying = int(np.count_nonzero(covariance.diagonal()))
            # A covariance that the design's df have made singular says nothing of the rank.
            rank = varying if rank >= self.design.df else rank
            return wald_test(values, covariance, rank, self.design.df)
        if not len(kept := linalg.independent_rows(covariance)):
            return ChiSquareTest(math.nan, 0)
        whitened = linalg.whitener(covariance[np.ix_(kept, kept)], 0.0) @ values[kept]
        return ChiSquareTest(float(whitened @ whitened), len(kept))
