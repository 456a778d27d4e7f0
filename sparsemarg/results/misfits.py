"""The result of `Fit.misfits`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import counted
from ..report.description import Description, attributes
from ..report.layout import shortened
from ..report.parts import WorstMargins, misfit_labels
from ..report.plots import plot_misfits
from ..solutions.testing import Misfit
from .base import Printed
from .rows import frame_of

_MOST_SHOWN = 20


class Misfits(Printed):
    """The margins on which a model was tested, from the one that fits worst.

    Each has Pearson's statistic with a matched chi-square, its p-value adjusted for the number of
    margins by Holm's method, and the cell with the largest standardised residual.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> misfits = sm.fit(table, "[A B][C]").misfits()
        >>> misfits
        <Misfits of 2 margins: worst B, C, adjusted p = 6e-41>
    """

    _found: Sequence[Misfit]

    def __init__(self, found: Sequence[Misfit]) -> None:
        self._hold(_found=found)

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each tested `margin`, worst first.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            The margin's `statistic`, `df`, `pvalue` and `adjusted_pvalue`, and its worst `cell`
            with `observed`, `expected` and `residual`.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> misfits = sm.fit(table, "[A B][C]").misfits()
            >>> misfits.to_frame()["margin"][0]
            'B, C'
        """
        texts = dict(zip(("margin", "cell"), zip(*map(misfit_labels, self._found))))
        rows = self._rows()
        figures = {key: np.array([row[key] for row in rows], float) for key in list(rows[0])[2:]}
        return frame_of(texts, figures, backend)

    def plot(self) -> Any:
        """Draw the adjusted p-values and largest residuals of the 20 margins that fit worst.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> misfits = sm.fit(table, "[A B][C]").misfits()
            >>> len(misfits.plot().axes)
            2
        """
        return plot_misfits(self._found[:_MOST_SHOWN], len(self._found))

    def __repr__(self) -> str:
        size, worst = counted(len(self._found), "margin"), self._found[0]
        name = shortened(misfit_labels(worst)[0], 40)
        return f"<Misfits of {size}: worst {name}, adjusted p = {worst.adjusted_pvalue:.2g}>"

    def _rows(self) -> list[dict[str, Any]]:
        return [
            attributes(one, "margin cell")
            | attributes(one.test, "statistic df pvalue")
            | attributes(one, "adjusted_pvalue observed expected residual")
            for one in self._found
        ]

    def _describe(self) -> Description:
        worst = WorstMargins(lambda: self._found, _MOST_SHOWN)
        return Description({}, [worst], lambda: {"margins": self._rows()})
