"""The result of `collapsibility`."""

import math
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..errors import ModelError, listing
from ..inference.chisquare import ChiSquareTest, dfs_text, pvalue_text
from ..inference.parameters import z_test
from ..models.base import Model
from ..models.collapsibility import Collapse
from ..models.names import margin_text
from ..report.description import Description, attributes
from ..report.figures import plot_estimates
from ..report.layout import Section, figure, label_text, shortened
from ..report.parts import more
from .base import Printed
from .estimates import Estimates
from .rows import frame_of

_MOST_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class Collapsibility(Printed):
    """The result of `collapsibility`: one effect in a margin and in a larger table.

    What was not asked or cannot be had is `None`: a table has no `implied`, a model has no
    estimates, and a fit whose model implies collapsibility has no tests.

    Attributes:
        alpha: The significance level of `collapsible` and `conclusion`.
        model: The model, if a model or a fit was given.
        implied: Whether its independences make the effect collapsible.
        marginal: The effect in the margin.
        conditional: The effect in the larger table, averaged over the other variables' levels.
        difference: `marginal` less `conditional`.
        test: The Wald test that `difference` is zero; NaN where empty cells leave it undefined.
            Under a design it is an F test.
        homogeneity: The Wald test that the effect is the same at every level of the variables that
            are summed out, if that is at most 1,000 contrasts.

    Examples:
        >>> sm.collapsibility("dag(A -> C, B -> C)", "A:B", over="C").implied
        False
    """

    _collapse: Collapse
    alpha: float
    model: Model | None = None
    implied: bool | None = None
    marginal: Estimates | None = None
    conditional: Estimates | None = None
    difference: Estimates | None = None
    test: ChiSquareTest | None = None
    homogeneity: ChiSquareTest | None = None
    _doubt: str | None = None

    @property
    def collapsible(self) -> bool | None:
        """True if the model implies it or `test` does not reject it. `None` if there is no test."""
        if self.test is None or math.isnan(self.test.pvalue):
            return self.implied or None
        return self.test.pvalue >= self.alpha

    @property
    def conclusion(self) -> str:
        """The answer, in a few sentences."""
        collapse = self._collapse
        effect, over = ":".join(collapse.effect), listing(collapse.over)
        if self.implied:
            return (
                f"The model makes {effect} collapsible over {over}: it is the same in both tables,"
                f" and at every level of {over}."
            )
        if self.test is None:
            return (
                f"The model's independences do not make {effect} collapsible over {over}. It may"
                " still be so in a given table; pass a table or a fit to test that."
            )
        if self.collapsible is None:
            return (
                f"Whether {effect} is collapsible over {over} cannot be tested, since empty cells"
                f" of {margin_text(collapse.larger)} leave it or its variance undefined. Merge"
                " levels, or pass the fit of a log-linear model that fills them."
            )
        said = f"{effect} is not collapsible over {over}: summing out changes it"
        if self.collapsible:
            said = f"There is no evidence that summing out {over} changes {effect}"
        said += f" (p = {pvalue_text(self.test)})."
        if turned := self._reversed():
            said += f" The sign of {listing(turned)} is reversed, as in Simpson's paradox."
        if self.homogeneity and self.homogeneity.pvalue < self.alpha:
            said += (
                f" The effect varies with {over} (p = {pvalue_text(self.homogeneity)}), so the"
                " larger table's value is only an average."
            )
        return said

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe of the effect in the margin and in the larger table.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            The `estimate`, `standard_error` and `pvalue` of each `parameter`, for each `quantity`:
            "marginal", "conditional" and "difference". A model alone gives no rows.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> sm.collapsibility(table, "A:B", over="C").to_frame()["quantity"].tolist()
            ['marginal', 'conditional', 'difference']
        """
        named = attributes(self, "marginal conditional difference")
        rows = [(key, *item) for key, one in named.items() if one for item in one.items()]
        texts = {"quantity": [row[0] for row in rows], "parameter": [row[1] for row in rows]}
        keys = "estimate", "standard_error", "pvalue"
        return frame_of(texts, {k: [getattr(row[2], k) for row in rows] for k in keys}, backend)

    def plot(self, level: float = 0.95) -> Any:
        """Draw the effect in the margin beside that in the larger table, with intervals.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A matplotlib figure.

        Raises:
            ModelError: If only a model was given, so that there are no estimates.
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> len(sm.collapsibility(table, "A:B", over="C").plot().axes)
            1
        """
        if self.marginal is None:
            raise ModelError("A model alone has no estimates to plot; pass a table or a fit")
        collapse = self._collapse
        series = {f"In {margin_text(collapse.margin)}": self.marginal}
        if self.conditional is not None:
            series[f"In {margin_text(collapse.larger)}"] = self.conditional
        return plot_estimates(self._question, series, level)

    def __repr__(self) -> str:
        answer = {True: "not rejected", False: "rejected", None: "not tested"}[self.collapsible]
        if self.implied or self.test is None:
            answer = f"{'implied' if self.implied else 'not implied'} by the model"
        return f"<{self._question}: {answer}>"

    @property
    def _question(self) -> str:
        effect, over = ":".join(self._collapse.effect), listing(self._collapse.over)
        return shortened(f"Collapsibility of {effect} over {over}", 70)

    def _reversed(self) -> list[str]:
        """Return the parameters that differ significantly, and have opposite signs."""
        if self.collapsible or not (self.marginal and self.conditional and self.difference):
            return []
        products = self.marginal.estimates * self.conditional.estimates
        return [
            name
            for (name, change), product in zip(self.difference.items(), products)
            if product < -1e-9 and z_test(change).pvalue < self.alpha
        ]

    def _describe(self) -> Description:
        collapse = self._collapse
        facts = {} if self.model is None else {"Model": str(self.model)}
        facts["Effect"] = (
            f"{':'.join(collapse.effect)}, in {margin_text(collapse.margin)} and in"
            f" {margin_text(collapse.larger)}"
        )
        facts["Conclusion"] = self.conclusion
        notes = [f"{self._doubt}."] * bool(self._doubt)
        if self.model is not None and self.test is not None:
            notes.append(
                "The model's independences do not imply collapsibility. The estimates and the tests"
                " take the model to be true."
            )
        return Description(facts, [*self._estimates(), *self._tests()], self._values, notes)

    def _estimates(self) -> list[Section]:
        if self.marginal is None:
            return []
        named = {"Margin": self.marginal, "Larger": self.conditional, "Difference": self.difference}
        shown = {title: one for title, one in named.items() if one}
        rows = [["Parameter", *(x for title in shown for x in (title, "Std. error"))]]
        for name in islice(self.marginal, _MOST_SHOWN):
            pairs = ((one[name].estimate, one[name].standard_error) for one in shown.values())
            rows.append([label_text(name), *(figure(x, 4) for pair in pairs for x in pair)])
        return [Section(rows, below=more(len(self.marginal) - _MOST_SHOWN))]

    def _tests(self) -> list[Section]:
        tests = {"Same in both tables": self.test, "Same at every level": self.homogeneity}
        rows = [
            (name, figure(test.statistic, 4), dfs_text(test), pvalue_text(test))
            for name, test in tests.items()
            if test and test.df and not math.isnan(test.statistic)
        ]
        title = "F" if getattr(self.test, "denominator_df", None) else "Wald"
        return [Section([("Test", title, "df", "p-value"), *rows])] if rows else []

    def _values(self) -> dict[str, Any]:
        estimates = attributes(self, "marginal conditional difference")
        return {
            **attributes(self._collapse, "effect over given"),
            **attributes(self, "model implied collapsible conclusion alpha test homogeneity"),
            **{key: None if one is None else dict(one) for key, one in estimates.items()},
        }
