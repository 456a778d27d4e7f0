"""The description of a table's blanks."""

from functools import cached_property
from typing import Any

import numpy as np

from ..errors import counted, listing
from ..inference.blanks import test_of_blanks
from ..inference.chisquare import ModelTest, no_test
from ..io.frames import Frame
from ..models.names import Names
from ..problems.incomplete import records_of
from ..problems.records import Records
from ..report.description import Description
from ..report.figures import plot_blanks
from ..report.layout import Section, label_text, shortened
from ..report.parts import more
from ..tables.crosstab import Crosstab
from .base import Printed

_MOST_SHOWN = 12


class Blanks(Printed):
    """The missing answers of a table, as `Table.blanks` returns them.

    Attributes:
        shares: For each variable, the share of the records in which it is blank.
        complete: The share of the records that have no blank.
        n_patterns: How many different sets of variables are blank together, none included.
        monotone: Whether the variables have an order in which a blank is followed only by blanks,
            as under dropout.

    Examples:
        >>> rows = {"A": [0, 0, 1, 1, 1] * 40, "B": [0, 1, 0, 1, None] * 40}
        >>> blanks = sm.Table.from_records(rows, missing="ignorable").blanks()
        >>> blanks.shares
        {'A': 0.0, 'B': 0.2}
    """

    shares: dict[str, float]
    complete: float
    n_patterns: int
    monotone: bool
    _names: Names
    _records: Records
    _patterns: "np.ndarray"
    _counts: "np.ndarray"
    _has_design: bool

    def __init__(self, table: Crosstab) -> None:
        records = records_of(table)
        patterns, which = records.patterns
        counts = np.bincount(which, records.counts)
        order, shares = np.argsort(-counts, kind="stable"), counts @ patterns / table.total
        self._hold(
            shares=dict(zip(table.names, shares.tolist())),
            complete=float(counts[~patterns.any(axis=1)].sum() / table.total),
            n_patterns=len(counts),
            monotone=bool((np.diff(patterns[:, np.argsort(shares)].astype(np.int8)) >= 0).all()),
            _names=table.names,
            _records=records,
            _patterns=patterns[order],
            _counts=counts[order] * table.scale,
            _has_design=table.survey is not None,
        )

    def test(self) -> ModelTest:
        """Test that the blanks are completely at random, and so say nothing of the given answers.

        If that is rejected, dropping the incomplete records may bias a fit. No test can tell
        whether blanks depend on the missing answers themselves.

        Returns:
            The `statistic`, `df`, `pvalue` and `reason`. Under a design the statistic is NaN.

        Examples:
            >>> rows = {"A": [0, 0, 1, 1, 1] * 40, "B": [0, 1, 0, 1, None] * 40}
            >>> blanks = sm.Table.from_records(rows, missing="ignorable").blanks()
            >>> blanks.test().pvalue < 0.05
            True
        """
        return self._test

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe of the patterns of blanks, commonest first.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            A column for each variable, which says "given" or "blank", then `count` and `share`.

        Examples:
            >>> rows = {"A": [0, 0, 1, 1, 1] * 40, "B": [0, 1, 0, 1, None] * 40}
            >>> blanks = sm.Table.from_records(rows, missing="ignorable").blanks()
            >>> blanks.to_frame()["count"].tolist()
            [160.0, 40.0]
        """
        levels = dict.fromkeys(self._names, ("given", "blank"))
        figures = {"count": self._counts.copy(), "share": self._counts / self._counts.sum()}
        return Frame(levels, self._patterns.astype(np.uint8), figures).native(backend)

    def plot(self) -> Any:
        """Draw each variable's share of blanks, beside the 20 commonest patterns of blanks.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> rows = {"A": [0, 0, 1, 1, 1] * 40, "B": [0, 1, 0, 1, None] * 40}
            >>> blanks = sm.Table.from_records(rows, missing="ignorable").blanks()
            >>> len(blanks.plot().axes)
            2
        """
        return plot_blanks(self.shares, self._patterns, self._counts)

    def __repr__(self) -> str:
        return f"<Blanks: {self.complete:.1%} complete, {counted(self.n_patterns, 'pattern')}>"

    @cached_property
    def _test(self) -> ModelTest:
        if self._has_design:
            return no_test(
                "This test cannot allow for a design; regress each blank on the answers."
            )
        return test_of_blanks(self._records, self._names)

    def _describe(self) -> Description:
        total, test = float(self._counts.sum()), self.test()
        lacking = sorted((x for x in self.shares if self.shares[x]), key=lambda x: -self.shares[x])
        unit = "Weight" if self._has_design else "Records"
        facts = {
            unit: f"{total:,.10g}, of which {self.complete:.1%} have no blank",
            "Patterns": f"{self.n_patterns:,}"
            + ", as under dropout" * (self.monotone and bool(lacking)),
            "Test": str(test),
        }
        by_variable = [(label_text(x), *_figures(self.shares[x] * total, total)) for x in lacking]
        blank = [[self._names[a] for a in np.flatnonzero(x)] for x in self._patterns[:1000]]
        by_pattern = [
            (shortened(label_text(listing(names)), 60) or "none", *_figures(count, total))
            for names, count in zip(blank[:_MOST_SHOWN], self._counts)
        ]
        sections = [
            Section(
                [("Variable", "Blank", "Share"), *by_variable[:_MOST_SHOWN]],
                below=more(len(lacking) - _MOST_SHOWN),
            ),
            Section(
                [("Blank together", unit, "Share"), *by_pattern],
                below=more(self.n_patterns - _MOST_SHOWN),
            ),
        ]
        values = {
            **{key: getattr(self, key) for key in ("shares", "complete", "n_patterns", "monotone")},
            "test": test,
            "patterns": [{"blank": x, "count": n} for x, n in zip(blank, self._counts.tolist())],
        }
        return Description(facts, sections * bool(lacking), values.copy)


def _figures(count: float, total: float) -> tuple[str, str]:
    return f"{count:,.10g}", f"{count / total:.1%}"
