"""The result of `rake`."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import DataError, counted
from ..report.description import Description, attributes
from ..report.figures import plot_weights
from ..report.layout import Section, label_text
from ..report.parts import more
from ..tables.survey.design import Design
from .base import Printed, warning_text
from .rows import frame_of
from .table import Table

_KEYS = (
    "converged error n_iter weights missed weight_range ratio_range design_effect"
    " effective_sample_size"
)
_MOST_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Raking(Printed):
    """The result of `rake`: weights, or a table, scaled to have the target margins.

    Attributes:
        table: The raked table, with the seed's variables and levels.
        weights: The new weight of each record, in their order; `None` if the seed was a table.
        converged: Whether every cell of every target is met to a relative `tol`.
        error: The worst relative error in any of them.
        n_iter: The sweeps or steps that were made.
        missed: The targets that are not met, worst first: what was wanted, and what was reached.
        design: The calibrated design, for tables and regressions of the same rows. `None` if the
            seed was a table, or its weights an array.
        ratio_range: The least and the greatest ratio of a new weight to the old.

    Examples:
        >>> raked = sm.rake({"sex": ["f", "f", "m"]}, {"sex": {"f": 50, "m": 50}})
        >>> raked.weights.round(2).tolist()
        [25.0, 25.0, 50.0]
    """

    table: Table
    weights: Floats | None
    converged: bool
    error: float
    n_iter: int
    missed: dict[str, tuple[float, float]] = field(default_factory=dict)
    design: Design | None = None
    ratio_range: tuple[float, float] = (math.nan, math.nan)

    @property
    def weight_range(self) -> tuple[float, float]:
        """The least and the greatest new weight that is not zero. NaN if the seed was a table."""
        return float(self._positive.min()), float(self._positive.max())

    @property
    def design_effect(self) -> float:
        """Kish's design effect of the new weights: one plus their squared relative spread."""
        return float(np.square(self._positive).mean() / self._positive.mean() ** 2)

    @property
    def effective_sample_size(self) -> float:
        """The number of equal weights that would be as precise, by Kish's rule."""
        return len(self._positive) / self.design_effect

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe of the new weights; or of the raked cells, if the seed was a table.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            One column, `weight`, in the order of the records; or each cell's labels and `count`.

        Examples:
            >>> raked = sm.rake({"sex": ["f", "f", "m"]}, {"sex": {"f": 50, "m": 50}})
            >>> raked.to_frame()["weight"].round(2).tolist()
            [25.0, 25.0, 50.0]
        """
        if self.weights is None:
            return self.table.to_frame(backend=backend)
        return frame_of({}, {"weight": self.weights}, backend)

    def plot(self) -> Any:
        """Draw a histogram of the new weights that are not zero.

        Returns:
            A matplotlib figure.

        Raises:
            DataError: If the seed was a table, which has no weights.
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> raked = sm.rake({"sex": ["f", "f", "m"]}, {"sex": {"f": 50, "m": 50}})
            >>> len(raked.plot().axes)
            1
        """
        if self.weights is None:
            raise DataError("A raked table has no weights to plot; rake its records instead")
        return plot_weights(self._positive, self.design_effect)

    def __repr__(self) -> str:
        what = "a table" if self.weights is None else counted(len(self.weights), "record")
        ratios = "{:,.4g} to {:,.4g}".format(*self.ratio_range)
        return f"<Raking of {what}: weights multiplied by {ratios}{warning_text(self.converged)}>"

    @property
    def _positive(self) -> Floats:
        return np.full(1, np.nan) if self.weights is None else self.weights[self.weights > 0]

    def _describe(self) -> Description:
        state = "converged" if self.converged else "NOT CONVERGED"
        facts = {
            "Raking": f"{state} in {self.n_iter} sweeps; worst relative error {self.error:.0e}",
            "Ratios": "{:,.4g} to {:,.4g}, of new weights to old".format(*self.ratio_range),
        }
        if self.weights is not None:
            facts["Weights"] = (
                "{:,.6g} to {:,.6g}".format(*self.weight_range)
                + f"; Kish's design effect {self.design_effect:.3g}, for an effective sample of"
                f" {self.effective_sample_size:,.0f}"
            )
        rows = [(label_text(x), *map("{:,.8g}".format, ends)) for x, ends in self.missed.items()]
        missed = Section(
            [("Target not met", "Wanted", "Reached"), *rows[:_MOST_SHOWN]],
            below=more(len(rows) - _MOST_SHOWN),
        )
        return Description(facts, [missed] * bool(rows), partial(attributes, self, _KEYS))
