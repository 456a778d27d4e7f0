"""The results of the verbs that test or rank fits."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import counted, in_figures
from ..inference.chibar import ChiBarTest
from ..inference.chisquare import ChiSquareTest, ModelTest, as_float, dfs_text, pvalue_text
from ..report.description import Description, attributes
from ..report.figures import plot_bootstrap, plot_ranking
from ..report.layout import Section, figure, shortened, told_apart
from .base import Printed, Result
from .fit import Fit
from .rows import frame_of


@dataclass(frozen=True, repr=False)
class Comparison(Printed, ChiSquareTest):
    """The result of `compare`: the test of the most restricted fit against the least.

    Attributes:
        fits: The fits, from the least restricted to the most.
        steps: The test of each fit but the first against the one before it.
        statistic: The difference of their deviances; under a design, Rao and Scott's F.
        df: Its degrees of freedom.

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> sm.compare(sm.fit(table, "[A B]"), sm.fit(table, "[A][B]"))
        <Comparison of 2 fits: 17.9436 on 1 df, p = 2.276e-05>
    """

    fits: tuple[Fit, ...]
    steps: tuple[ChiSquareTest, ...]
    _doubt: str | None = None
    _whole: ChiSquareTest | None = None

    @property
    def denominator_df(self) -> float | None:
        """That of the F distribution which `statistic` has under a design; or else `None`."""
        return getattr(self._whole, "denominator_df", None)

    @property
    def pvalue(self) -> float:
        """The upper-tail probability. Below about 1e-308 it is 0, and `log_pvalue` has it."""
        return super().pvalue if self._whole is None else self._whole.pvalue

    @property
    def log_pvalue(self) -> float:
        """The natural logarithm of the p-value."""
        return super().log_pvalue if self._whole is None else self._whole.log_pvalue

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return the analysis of deviance as a dataframe, from the least restricted fit.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            For each `model`, its `deviance` and `nominal_df`, and the `statistic`, `df` and
            `pvalue` of its test against the row before. A design adds `denominator_df`.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> both = sm.compare(sm.fit(table, "[A B]"), sm.fit(table, "[A][B]"))
            >>> both.to_frame()["nominal_df"].tolist()
            [0.0, 1.0]
        """
        figures = {
            "deviance": [fit.deviance for fit in self.fits],
            "nominal_df": [as_float(fit.nominal_df) for fit in self.fits],
            "statistic": [np.nan, *(step.statistic for step in self.steps)],
            "df": [np.nan, *(as_float(step.df) for step in self.steps)],
            "pvalue": [np.nan, *(step.pvalue for step in self.steps)],
        }
        if self.denominator_df is not None:
            figures["denominator_df"] = [np.nan, *(vars(x)["denominator_df"] for x in self.steps)]
        return frame_of({"model": [str(fit.model) for fit in self.fits]}, figures, backend)

    def __repr__(self) -> str:
        return (
            f"<Comparison of {len(self.fits)} fits: {self.statistic:.4f} on {dfs_text(self)} df,"
            f" p = {pvalue_text(self)}>"
        )

    def _describe(self) -> Description:
        has_design = isinstance(self._whole, ModelTest)
        change = "Rao-Scott F" if has_design else "Change"
        rows = [("Model", "Deviance", "Nominal df", change, "df", "p-value")]
        changes = [(f"{s.statistic:,.4f}", dfs_text(s), pvalue_text(s)) for s in self.steps]
        names = told_apart([fit.model for fit in self.fits], 40)
        for name, fit, figures in zip(names, self.fits, [("", "", ""), *changes]):
            rows.append((name, f"{fit.deviance:,.4f}", in_figures(fit.nominal_df), *figures))
        fits = [
            attributes(f, "deviance df n_parameters") | {"model": str(f.model)} for f in self.fits
        ]
        values = attributes(self, "statistic df pvalue log_pvalue steps") | {"fits": fits}
        values |= attributes(self, "denominator_df" * has_design)
        return Description(
            {}, [Section(rows)], values.copy, [f"{self._doubt}."] * bool(self._doubt)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Result):
    """The result of `bootstrap`: a p-value from tables that were drawn from a fit.

    Attributes:
        statistic: The deviance of the fit, or its likelihood ratio against the larger one.
        deviances: The deviance of each replicate; NaN where its fit failed.
        n_failed: How many fits failed. They are left out of the p-value.
        pvalue: The share of deviances at least as large, the fit's own being counted among them.
        standard_error: The Monte Carlo standard error of the p-value.

    Examples:
        >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
        >>> len(sm.bootstrap(fit, 19, n_jobs=1).deviances)
        19
    """

    statistic: float
    deviances: Floats
    n_failed: int
    pvalue: float
    standard_error: float
    _name: str = "the deviance"

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each replicate of the bootstrap.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            One column, `deviance`, which is NaN where the replicate's fit failed.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> sm.bootstrap(fit, 19, n_jobs=1).to_frame().shape
            (19, 1)
        """
        return frame_of({}, {"deviance": self.deviances}, backend)

    def plot(self) -> Any:
        """Draw a histogram of the replicates' statistics, with the observed one marked.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> len(sm.bootstrap(fit, 19, n_jobs=1).plot().axes)
            1
        """
        return plot_bootstrap(self._name, self.statistic, self.deviances, self.pvalue)

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of {self._name} {self.statistic:.4f}: p = {self.pvalue:.4g} (standard"
            f" error {self.standard_error:.2g}), {len(self.deviances) - self.n_failed:,}"
            " replicates>"
        )

    def _describe(self) -> Description:
        keys = "statistic pvalue standard_error n_failed deviances"
        return Description({}, [Section(above=repr(self)[1:-1])], partial(attributes, self, keys))


@dataclass(frozen=True, eq=False, repr=False)
class ChiBarSquare(Printed):
    """The result of `chi_bar_square`: two tests of a model's inequalities.

    Attributes:
        null: The fit in which every inequality holds as an equality.
        test_a: The test of `null` against the inequalities.
        test_b: The test of the inequalities against the saturated model.
        weights: `weights[k]` goes with `k` df in test A, and with `null.df - k` in test B.

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> tests = sm.chi_bar_square(sm.fit(table, "mean(B) >= mean(A)"), 1000)
        >>> round(tests.test_a.statistic, 2)
        5.62
    """

    null: Fit
    test_a: ChiBarTest
    test_b: ChiBarTest
    weights: Floats

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe of the two tests of the inequalities.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            For each `test`, "A" and "B", its `statistic`, its `pvalue`, and the Monte Carlo
            `standard_error` of that.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> tests = sm.chi_bar_square(sm.fit(table, "mean(B) >= mean(A)"), 1000)
            >>> tests.to_frame()["statistic"].round(2).tolist()
            [5.62, 0.0]
        """
        keys, tests = ("statistic", "pvalue", "standard_error"), (self.test_a, self.test_b)
        figures = {key: [getattr(test, key) for test in tests] for key in keys}
        return frame_of({"test": ["A", "B"]}, figures, backend)

    def __repr__(self) -> str:
        a, b = self.test_a.pvalue, self.test_b.pvalue
        return f"<Chi-bar-square: test A p = {a:.4g}, test B p = {b:.4g}>"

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


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Printed):
    """The result of `rank`: fits in the order of an information criterion.

    Attributes:
        fits: The fits in order, from the best.
        by: The criterion that orders them: "aic" or "bic".

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> ranking = sm.rank(sm.fit(table, "A = B"), sm.fit(table, "[A][B]"))
        >>> ranking
        <Ranking of 2 fits by BIC: best A = B>
    """

    fits: tuple[Fit, ...]
    by: str

    @property
    def best(self) -> Fit:
        """The fit with the least criterion."""
        return self.fits[0]

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each ranked `model`, from the best.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            Its `loglik` and `n_parameters`, and as `delta_aic` and `delta_bic` how far each
            criterion is above its least.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> ranking = sm.rank(sm.fit(table, "A = B"), sm.fit(table, "[A][B]"))
            >>> ranking.to_frame()["delta_bic"].round(1).tolist()
            [0.0, 12.3]
        """
        rows = self._rows()
        figures = {key: np.array([row[key] for row in rows]) for key in list(rows[0])[1:]}
        if figures["n_parameters"].dtype == object:  # too many for a 64-bit integer
            figures["n_parameters"] = np.array([as_float(row["n_parameters"]) for row in rows])
        return frame_of({"model": [row["model"] for row in rows]}, figures, backend)

    def plot(self) -> Any:
        """Draw how far each fit's criterion is above the least, for the best 60 fits.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> ranking = sm.rank(sm.fit(table, "A = B"), sm.fit(table, "[A][B]"))
            >>> len(ranking.plot().axes)
            1
        """
        names = told_apart([row["model"] for row in self._rows()], 40)
        values = np.array([getattr(fit, self.by) for fit in self.fits])
        return plot_ranking(self._criterion, names, values)

    def __repr__(self) -> str:
        size, best = counted(len(self.fits), "fit"), shortened(self._rows()[0]["model"], 60)
        return f"<Ranking of {size} by {self._criterion}: best {best}>"

    @property
    def _criterion(self) -> str:
        return self.by.upper()

    def _rows(self) -> list[dict[str, Any]]:
        aic, bic = min(fit.aic for fit in self.fits), min(fit.bic for fit in self.fits)
        return [
            {"model": str(fit.model)}
            | attributes(fit, "loglik n_parameters")
            | {"delta_aic": fit.aic - aic, "delta_bic": fit.bic - bic}
            for fit in self.fits
        ]

    def _describe(self) -> Description:
        rows, shown = self._rows(), [["Model", "Log-likelihood", "Parameters", "AIC +", "BIC +"]]
        names = told_apart([fit.model for fit in self.fits], 40)
        for name, (_, loglik, size, *deltas) in zip(names, (row.values() for row in rows)):
            shown.append(
                [name, figure(loglik, 2), in_figures(size), *(figure(x, 2) for x in deltas)]
            )
        above = f"Best first, by {self.by.upper()}; each criterion is shown above its least"
        return Description({}, [Section(shown, above=above)], {"by": self.by, "fits": rows}.copy)
