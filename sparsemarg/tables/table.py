"""The contingency table that users hold."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemarg_kernels.jit import Floats

from ..errors import DataError, ModelError, TooLargeError, listing
from ..memory import in_figures, require
from . import records
from .cells import Cells, DenseCells
from .columns import as_names, default_names, unknown
from .levels import Label, Levels, checked, numbers_in
from .stack import Stack

_MOST_ARRAY_AXES = 32


class Table:
    """Counts, cross-classified by named variables.

    Only the observed cells are stored, unless the table is mostly full, so a table may have far
    more cells than memory could hold. It never changes. Make one with `Table.from_records`,
    `Table.from_array` or `read_table`.
    """

    _levels: dict[str, Levels]
    _axis: dict[str, int]
    _cells: Cells
    _total: float
    _dropped: int  # rows left out for a missing value

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a table with Table.from_records, Table.from_array or read_table")

    @classmethod
    def from_records(
        cls,
        data: Any,
        columns: Sequence[str] | None = None,
        *,
        count: str | None = None,
        levels: Mapping[str, Iterable[Label]] | None = None,
        missing: str = "drop",
        missing_values: Iterable[Label] = (),
    ) -> "Table":
        """Tabulate records, or frequency rows.

        Args:
            data: A dataframe, a dict of columns, or a two-way array with a row for each record.
            columns: The columns to use, or the names of an array's columns.
            count: The column that says how many observations a row stands for. It may be
                fractional. Without it a row is one observation.
            levels: The ordered labels of some variables. The default is a categorical's own
                order, and otherwise sorted, numbers as numbers.
            missing: "drop" leaves out rows with a missing value, and warns. "error" refuses them.
            missing_values: Labels that mean missing, besides `None`, NaN and the empty string.
        """
        options = records.Options(count, levels, missing, missing_values)
        return cls._of(records.from_data(data, columns, options))

    @classmethod
    def from_array(
        cls,
        counts: ArrayLike,
        names: Sequence[str] | None = None,
        levels: Mapping[str, Iterable[Label]] | Sequence[Iterable[Label]] | None = None,
    ) -> "Table":
        """Make a table from an array of counts with an axis for each variable.

        Args:
            counts: The counts, which are copied. They may be fractional.
            names: A name for each axis. The default is X1, X2, and so on.
            levels: Labels by name, or a list of them for each axis. The default is 0, 1, 2, ...
        """
        array = _checked_counts(counts)
        named = default_names(array.ndim) if names is None else as_names(names)
        if len(named) != array.ndim:
            raise DataError(f"The counts have {array.ndim} axes, and {len(named)} are named")
        if levels is not None and not isinstance(levels, Mapping):
            if len(levels) != array.ndim:
                raise DataError(f"The counts have {array.ndim} axes, and {len(levels)} have levels")
            levels = dict(zip(named, levels))
        labels: dict[str, Levels] = {n: tuple(range(size)) for n, size in zip(named, array.shape)}
        for name, given in (levels or {}).items():
            if name not in labels:
                raise DataError(f"In levels: {unknown(str(name), named, 'variable')}")
            size, labels[name] = len(labels[name]), checked(name, given)
            if len(labels[name]) != size:
                raise DataError(f"{name} has {size} levels, and {len(labels[name])} labels")
        return cls._of(records.Tabulated(labels, DenseCells(array.shape, array.ravel()).packed()))

    @classmethod
    def _of(cls, parts: records.Tabulated) -> "Table":
        table = object.__new__(cls)
        table._levels, table._cells, table._dropped = parts.levels, parts.cells, parts.dropped
        table._axis = {name: axis for axis, name in enumerate(parts.levels)}
        with np.errstate(over="ignore"):
            table._total = float(parts.cells.counts.sum())
        if not 1e-100 < table._total < 1e100:
            raise DataError(
                f"The counts add up to {table._total:g}; rescale them to a total between 1e-100"
                " and 1e100"
            )
        return table

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, in the order of the axes."""
        return tuple(self._levels)

    @property
    def levels(self) -> dict[str, Levels]:
        """Each variable's labels, in order."""
        return dict(self._levels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each variable."""
        return self._cells.shape

    @property
    def n_cells(self) -> int:
        """The number of cells, empty ones included."""
        return prod(self.shape)

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return self._total

    def margin(self, *names: str) -> Floats:
        """The counts summed over all other variables, with axes in the order asked."""
        return self._cells.margin(self._array_axes(names))

    def to_array(self) -> Floats:
        """All the counts, with an axis for each variable. Refused if too large to hold."""
        return self.margin(*self.names)

    def __repr__(self) -> str:
        variables = listing(f"{name} ({size})" for name, size in zip(self.names, self.shape))
        return (
            f"<Table of {variables}: {in_figures(self.n_cells)} cells,"
            f" {self._cells.n_observed:,} observed, total {self.total:,.10g}>"
        )

    def _axes(self, names: Iterable[str]) -> list[int]:
        try:
            return [self._axis[name] for name in names]
        except KeyError as error:
            raise ModelError(unknown(str(error.args[0]), self.names, "variable")) from None

    def _array_axes(self, names: Sequence[Any], copies: int = 1) -> list[int]:
        """The axes of a margin, given loose or as one list, that is to be held as an array."""
        names = as_names(names[0] if len(names) == 1 else names)
        axes = self._axes(names)
        size = prod(self.shape[axis] for axis in axes)
        way_out = "ask for a margin of a few variables instead, with .margin(...)"
        require(8 * copies * size, f"An array of {in_figures(size)} cells", way_out)
        if len(axes) > _MOST_ARRAY_AXES:
            raise TooLargeError(f"An array cannot have {len(axes)} axes; {way_out}")
        return axes

    def _with_levels(self, wider: Mapping[str, Levels]) -> "Table":
        """The same counts, some variables having gained empty levels."""
        if not wider:
            return self
        levels = {**self._levels, **wider}
        moves = {self._axis[n]: numbers_in(wider[n], self._levels[n]) for n in wider}
        cells = self._cells.relevel(tuple(map(len, levels.values())), moves)
        return self._of(records.Tabulated(levels, cells, self._dropped))


def cell_text(levels: Mapping[str, Levels], stack: Stack, place: int) -> str:
    """The cell at `place` of a stack over the variables of `levels`, by its labels."""
    which, names = stack.margin_of(place), list(levels)
    axes = stack.margins[which]
    cell = np.unravel_index(place - stack.starts[which], stack.shape_of(axes))
    return ", ".join(f"{names[a]}={levels[names[a]][level]!r}" for a, level in zip(axes, cell))


def _checked_counts(counts: Any) -> Floats:
    """A private copy of an array of counts."""
    if np.ma.is_masked(counts):
        raise DataError("The counts have masked cells; fill them with their counts, or with 0")
    try:
        given = np.asarray(counts)
        if given.dtype.kind in "cMm":
            raise TypeError(f"they are of type {given.dtype}")
        require(8 * given.size, f"A table of {given.size:,} cells", "use Table.from_records")
        array = given.astype(np.float64, order="C")
    except TooLargeError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"The counts must be a regular array of numbers: {error}") from None
    if array.ndim == 0:
        raise DataError("The counts must be an array with an axis for each variable")
    if array.size == 0:
        raise DataError(f"The table is empty: the counts have shape {array.shape}")
    least, most = array.min(), array.max()
    if not (least >= 0 and most < np.inf):
        cell = tuple(np.argwhere(~np.isfinite(array) | (array < 0))[0].tolist())
        raise DataError(records.bad_count(float(array[cell]), f"in cell {cell}"))
    if most == 0:
        raise DataError("The table is empty: every count is zero")
    return array
