"""Chi-square tests whose p-values keep their digits, however small."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import in_figures

_FEW = 200  # degrees of freedom
NEGLIGIBLE = 0.01  # a statistic that may be no more than rounding


@dataclass(frozen=True)
class ChiSquareTest:
    """A test whose statistic is referred to chi-square.

    Attributes:
        statistic: The value of the statistic.
        df: Its degrees of freedom.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> test = sm.fit(table, "A = B").wald_test()
        >>> round(test.statistic, 2), test.df, round(test.pvalue, 3)
        (7.24, 2, 0.027)
    """

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The upper-tail probability. Below about 1e-308 it is 0, and `log_pvalue` has it.

        On no degrees of freedom a statistic should be zero, and any other has NaN.
        """
        if math.isnan(self.statistic) or (not self.df and self.statistic > NEGLIGIBLE):
            return math.nan
        if not self.df or self.statistic <= 0:
            return 1.0
        if isinstance(self.df, int) and self.df <= _FEW and self.statistic < 1000:
            return _finite_sum(self.df, self.statistic / 2)
        from scipy.special import chdtrc

        return float(chdtrc(min(as_float(self.df), 1e300), self.statistic))

    @property
    def log_pvalue(self) -> float:
        """The natural logarithm of the p-value."""
        pvalue = self.pvalue
        if pvalue < 1e-290 and math.isfinite(self.statistic):
            return _log_upper_gamma(self.df / 2, self.statistic / 2)
        return math.log(pvalue) if pvalue else -math.inf

    def __str__(self) -> str:
        return f"{self.statistic:.4f} on {df_text(self.df)} df, p = {pvalue_text(self)}"


@dataclass(frozen=True)
class ModelTest(ChiSquareTest):
    """The test of a model that `Fit.test` gives. Where none can be trusted, its figures are NaN.

    Attributes:
        statistic: It is referred to chi-square on `df`; or to F, if there is a `denominator_df`.
        df: The degrees of freedom, which are fractional for a matched chi-square.
        kind: Which test this is, as `Fit.test` names it; or "none".
        reason: A sentence on why it is of that kind, and whether it can be trusted.
        denominator_df: The second degrees of freedom of an F test, and otherwise `None`.
        design_effect: Under a survey design, how many times larger the statistic tends to be than
            in a simple sample. Otherwise NaN.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> test = sm.fit(table, "A = B").test()
        >>> test.kind, round(test.pvalue, 3)
        ('deviance', 0.031)
    """

    kind: str
    reason: str
    denominator_df: float | None = None
    design_effect = math.nan  # a design-based test has its own

    @property
    def pvalue(self) -> float:
        """The upper tail. Below about 1e-308 it is 0, and `log_pvalue` has it."""
        if self.denominator_df is None:
            return super().pvalue
        from scipy.special import fdtrc

        return float(fdtrc(self.df, self.denominator_df, self.statistic))

    @property
    def log_pvalue(self) -> float:
        """The natural logarithm of the p-value."""
        if self.denominator_df is None or not self.pvalue < 1e-290:
            return super().log_pvalue
        a, b = self.denominator_df / 2, self.df / 2
        return _log_lower_beta(a, b, a / (a + b * self.statistic))

    def __str__(self) -> str:
        if math.isnan(self.statistic):
            return f"no test: {self.reason}"
        return f"{self.kind} {figures_text(self)}. {self.reason}"


@dataclass(frozen=True)
class ResampledTest(ModelTest):
    """A test whose p-value is the `share` of resampled statistics that are as extreme."""

    share: float = math.nan

    @property
    def pvalue(self) -> float:
        return self.share


def no_test(reason: str) -> ModelTest:
    return ModelTest(math.nan, 0, "none", reason)


def figures_text(test: ModelTest) -> str:
    """Return a test's statistic, degrees of freedom and p-value, as text."""
    return f"{test.statistic:.4f} on {dfs_text(test)} df, p = {pvalue_text(test)}"


def dfs_text(test: ChiSquareTest) -> str:
    """Return a test's degrees of freedom as text: both of them, if it is an F test."""
    second = getattr(test, "denominator_df", None)
    return df_text(test.df) + ("" if second is None else f" and {df_text(second)}")


def df_text(df: float) -> str:
    return in_figures(int(df)) if df == int(df) else f"{df:,.1f}"


def as_float(count: int) -> float:
    """Return `count` as a float, or infinity past that range, as a vast table's df may be."""
    return float(count) if abs(count) < 10**308 else math.inf if count > 0 else -math.inf


def pvalue_text(test: ChiSquareTest) -> str:
    """Return the p-value as text with four significant digits, even past the range of a float."""
    if not test.pvalue < 1e-290 or math.isinf(test.statistic):
        return f"{test.pvalue:.4g}"
    exponent, fraction = divmod(test.log_pvalue / math.log(10), 1)
    digits, _, carry = f"{10**fraction:.3e}".partition("e")
    return f"{digits}e{int(exponent) + int(carry)}"


def _finite_sum(df: int, x: float) -> float:
    """Return the gamma tail `Q(df / 2, x)`. Importing SciPy's would slow a command by a tenth."""
    powers = (k / 2 for k in range(df % 2, df - 1, 2))
    terms = (math.exp(a * math.log(x) - x - math.lgamma(a + 1)) for a in powers)
    return min(df % 2 * math.erfc(math.sqrt(x)) + math.fsum(terms), 1.0)


def _log_upper_gamma(a: float, x: float) -> float:
    """Return `log Q(a, x)` far in the tail, from a few terms of Legendre's continued fraction."""
    tail = 0.0
    for k in range(60, 0, -1):
        tail = k * (a - k) / (x - a + 2 * k + 1 + tail)
    return a * math.log(x) - x - math.lgamma(a) - math.log(x - a + 1 + tail)


def _log_lower_beta(a: float, b: float, x: float) -> float:
    """Return `log I_x(a, b)` far in the lower tail, where its series falls geometrically."""
    terms = np.cumprod(x * (a + b + np.arange(10**5)) / (a + 1 + np.arange(10**5)))
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return a * math.log(x) + b * math.log1p(-x) - math.log(a) - log_beta + math.log1p(terms.sum())
