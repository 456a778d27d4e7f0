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
    """

    _found: Sequence[Misfit]

    def __init__(self, found: Sequence[Misfit]) -> None:
        self._hold(_found=found)

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each `margin`, worst first.

        Its `statistic`, `df`, `pvalue` and `adjusted_pvalue` are of the margin, and `observed`,
        `expected` and `residual` are of its worst `cell`.
        """
        texts = dict(zip(("margin", "cell"), zip(*map(misfit_labels, self._found))))
        rows = self._rows()
        figures = {key: np.array([row[key] for row in rows], float) for key in list(rows[0])[2:]}
        return frame_of(texts, figures, backend)

    def plot(self) -> Any:
        """Return a matplotlib figure of the worst margins' p-values and residuals."""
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
