"""The fit of a log-linear model, alone or with marginal constraints."""

from math import prod
from typing import Any

import numpy as np

from ..errors import counted, in_figures
from ..memory import require
from ..report.description import Part, attributes
from ..report.layout import Section
from ..solutions.loglinear import LoglinearSolution
from ..tables.levels import Label
from .fit import Calibrate, Fit
from .table import Table


class LoglinearFit(Fit):
    """A fit with a log-linear part. Its cells are those of the table, or of the model's `margin`.

    Attributes:
        dimension: The number of free parameters of the log-linear part, the constant included.
        face_dimension: How many of them the data can estimate. `None` if that is not known.
        df_is_bound: Whether the facial set was out of reach, so that `df` is only an upper bound.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> sm.fit(table, "[A B][B C]").dimension
        6
    """

    dimension: int
    face_dimension: int | None
    df_is_bound: bool
    _solution: LoglinearSolution

    def __init__(self, solution: LoglinearSolution, table: Table, calibrate: Calibrate) -> None:
        super().__init__(solution, table, calibrate)
        self._hold(**attributes(solution, "dimension face_dimension df_is_bound"))

    @property
    def n_likelihood_zeros(self) -> int | None:
        """The number of cells that the extended MLE fits as zero, other than structural zeros.

        With `df_is_bound`, those that were found. `None` if the table is too large to tell.
        """
        return self._solution.n_likelihood_zeros

    def likelihood_zeros(self) -> list[tuple[Label, ...]]:
        """Return the cells that are fitted as zero because of zeros in the data.

        Returns:
            Each cell's labels, in the order of the table's variables. Structural zeros are left
            out.

        Raises:
            TooLargeError: If the table is too large to list them; `n_likelihood_zeros` counts them.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [0, 0]], ["A", "B"])
            >>> sm.fit(table, "[A][B]").likelihood_zeros()
            [(1, 0), (1, 1)]
        """
        if self.n_likelihood_zeros == 0:
            return []
        shape = self._solution.problem.cells.shape
        way_out = "n_likelihood_zeros counts them, and margin(...) shows where some are"
        needed = 32 * prod(shape) + (self.n_likelihood_zeros or 0) * (100 + 16 * len(shape))
        require(needed, f"Listing the zeros among {in_figures(prod(shape))} cells", way_out)
        levels = [self.levels[self.table.names[axis]] for axis in self._solution.problem.axes]
        cells = np.argwhere(self._solution.zeros()).tolist()
        return [tuple(labels[i] for labels, i in zip(levels, cell)) for cell in cells]

    def _parts(self) -> list[Part]:
        text = counted(self.dimension, "log-linear parameter")
        if self.face_dimension not in (None, self.dimension):
            text += f", of which the data can estimate {self.face_dimension:,} combinations"
        return [Section(above=text)]

    def _values(self) -> dict[str, Any]:
        keys = "dimension face_dimension n_likelihood_zeros df_is_bound"
        return super()._values() | attributes(self, keys)
