"""The results of the verbs that test fits: `compare`, `bootstrap` and `chi_bar_square`."""

import textwrap
from dataclasses import dataclass
from functools import partial

from sparsemarg_kernels.jit import Floats

from ..errors import in_figures
from ..inference.chibar import ChiBarTest
from ..inference.chisquare import ChiSquareTest, pvalue_text
from ..report.description import Description, attributes
from ..report.layout import Section, figure
from .base import Result
from .fit import Fit


@dataclass(frozen=True, repr=False)
class Comparison(Result, ChiSquareTest):
    """The test of the most restricted fit against the least.

    Attributes:
        fits: The fits, from the least restricted to the most.
        steps: The test of each fit but the first against the one before it.
    """

    fits: tuple[Fit, ...]
    steps: tuple[ChiSquareTest, ...]

    def __str__(self) -> str:
        return self.summary()

    def _describe(self) -> Description:
        rows = [("Model", "Deviance", "df", "Change", "df", "p-value")]
        changes = [(f"{s.statistic:,.4f}", in_figures(s.df), pvalue_text(s)) for s in self.steps]
        for fit, change in zip(self.fits, [("", "", ""), *changes]):
            name = textwrap.shorten(str(fit.model), 60, placeholder=" ...")
            rows.append((name, f"{fit.deviance:,.4f}", in_figures(fit.df), *change))
        fits = [attributes(f, "deviance df") | {"model": str(f.model)} for f in self.fits]
        values = attributes(self, "statistic df pvalue log_pvalue steps") | {"fits": fits}
        return Description({}, [Section(rows)], values.copy)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """The result of `bootstrap`.

    Attributes:
        statistic: The deviance of the fit.
        deviances: The deviance of each replicate; NaN where its fit failed.
        n_failed: How many fits failed. They are left out of the p-value.
        pvalue: The share of deviances at least as large, the fit's own being counted among them.
        standard_error: The Monte Carlo standard error of the p-value.
    """

    statistic: float
    deviances: Floats
    n_failed: int
    pvalue: float
    standard_error: float

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of the deviance {self.statistic:.4f}: p = {self.pvalue:.4g} (standard"
            f" error {self.standard_error:.2g}), {len(self.deviances) - self.n_failed:,}"
            " replicates>"
        )

    def _describe(self) -> Description:
        keys = "statistic pvalue standard_error n_failed deviances"
        return Description({}, [Section(above=repr(self)[1:-1])], partial(attributes, self, keys))


@dataclass(frozen=True, eq=False, repr=False)
class ChiBarSquare(Result):
    """The result of `chi_bar_square`.

    Attributes:
        null: The fit in which every inequality holds as an equality.
        test_a: The test of `null` against the inequalities.
        test_b: The test of the inequalities against the saturated model.
        weights: `weights[k]` goes with `k` df in test A, and with `null.df - k` in test B.
    """

    null: Fit
    test_a: ChiBarTest
    test_b: ChiBarTest
    weights: Floats

    def _describe(self) -> Description:
        tests = {
            "A: equalities against inequalities": self.test_a,
            "B: inequalities against saturated": self.test_b,
        }
        rows = [
            (name, figure(t.statistic, 4), f"{t.pvalue:.4g}", f"{t.standard_error:.2g}")
            for name, t in tests.items()
        ]
        table = Section([("Test", "Statistic", "p-value", "Std. error"), *rows])
        return Description({}, [table], partial(attributes, self, "test_a test_b weights"))
