"""The contingency table that users hold."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import limits
from ..atomic import FilePath
from ..errors import DataError, ModelError, TooLargeError, listing
from ..memory import in_figures, require
from . import arrays, records
from .cells import Cells, SparseCells, code_type, tabulate
from .columns import as_names, unknown
from .frames import Frame
from .levels import MISSING, Label, Levels, numbers_in
from .stack import Stack
from .tally import Options, Tally, merged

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
    _has_counts = True  # false for one that only gives a model its levels and totals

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
            data: A pandas, Polars, Arrow or Dask dataframe, a dict of columns, or a two-way array
                with a row for each record.
            columns: The columns to use, or the names of an array's columns.
            count: The column that says how many observations a row stands for. It may be
                fractional. Without it a row is one observation.
            levels: The ordered labels of some variables. The default is a categorical's own
                order, and otherwise sorted, numbers as numbers.
            missing: "drop" leaves out rows with a missing value, and warns. "error" refuses them.
                "ignorable" keeps them, and a fit then uses what they do say.
            missing_values: Labels that mean missing, besides `None`, NaN and the empty string.
        """
        options = Options.checked(count, levels, missing, missing_values)
        return cls._of(records.from_data(data, columns, options))

    @classmethod
    def from_array(
        cls,
        counts: Any,
        names: Sequence[str] | None = None,
        levels: Mapping[str, Iterable[Label]] | Sequence[Iterable[Label]] | None = None,
    ) -> "Table":
        """Make a table from an array of counts with an axis for each variable.

        Args:
            counts: An array, dense or sparse; or with labels, a pandas crosstab or series or an
                xarray `DataArray`. The counts are copied, and may be fractional.
            names: A name for each axis. The default is the array's own, or X1, X2, and so on.
            levels: Labels by name, or a list of them for each axis. The default is the array's own,
                or 0, 1, 2, ... An array that has its own is matched to these by label.
        """
        return cls._of(arrays.from_array(counts, names, levels))

    @classmethod
    def _of(cls, parts: records.Tabulated) -> "Table":
        if next(iter(parts.levels.values()))[-1] is MISSING:
            from .incomplete import IncompleteTable

            return IncompleteTable.holding(parts)
        return Table._plain(parts)

    @classmethod
    def _plain(cls, parts: records.Tabulated) -> "Table":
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

    def to_frame(self, *names: str, backend: str = "pandas") -> Any:
        """A dataframe of labels and `count`: for each cell of a margin, or each observed cell.

        `backend` is "pandas", "polars" or "pyarrow".
        """
        return self._frame(names).native(backend)

    def to_csv(self, path: FilePath, *names: str) -> None:
        """Write the rows of `to_frame`."""
        self._frame(names).to_csv(path)

    def save(self, path: FilePath) -> None:
        """Write a file that `load` opens, in this release and in every later one."""
        from ..saving import save

        save(self, path)

    def __add__(self, other: "Table") -> "Table":
        """Cell by cell, matched by name and by label, over the union of the labels."""
        if not isinstance(other, Table):
            return NotImplemented
        if odd := [
            n for n in (*self.names, *other.names) if (n in self._axis) != (n in other._axis)
        ]:
            raise DataError(f"Tables add only if they have the same variables; one lacks {odd[0]}")
        total = merged(self._tally(self.names), other._tally(self.names))
        return self._of(records.Tabulated(total.levels, total.cells.packed(), total.dropped))

    def __radd__(self, other: object) -> "Table":
        """So that `sum` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _tally(self, names: Sequence[str]) -> Tally:
        cells, axes = self._cells.listed(), self._axes(names)
        if axes != sorted(axes):
            shape = tuple(self.shape[axis] for axis in axes)
            cells = tabulate(shape, cells.codes.take(axes, axis=1), cells.counts)
        return Tally({name: self._levels[name] for name in names}, cells, dropped=self._dropped)

    def _split(self, names: Sequence[str]) -> dict[Any, "Table"]:
        """The table of the other variables within each observed group, by its label or labels."""
        others = [name for name in self.names if name not in names]
        if not others:
            raise DataError(f"Splitting by {listing(names)} leaves no variable to model")
        tally, split = self._tally([*names, *others]), len(names)
        cells, levels = tally.cells, {name: self._levels[name] for name in others}
        cuts = np.flatnonzero((cells.codes[1:, :split] != cells.codes[:-1, :split]).any(axis=1)) + 1
        groups = {}
        for codes, counts in zip(np.split(cells.codes, cuts), np.split(cells.counts, cuts)):
            key = tuple(self._levels[name][i] for name, i in zip(names, codes[0].tolist()))
            shape = cells.shape[split:]
            part = SparseCells(shape, codes[:, split:].astype(code_type(shape), "C"), counts)
            groups[key if split > 1 else key[0]] = self._of(
                records.Tabulated(levels, part.packed())
            )
        return groups

    def _frame(self, names: Sequence[str]) -> Frame:
        if not names:
            cells = self._cells.listed()
            return Frame(self._levels, cells.codes, {"count": cells.counts.copy()})
        axes = self._array_axes(names, copies=4)
        return Frame.of_arrays(self._levels_of(axes), count=self._cells.margin(axes))

    def _levels_of(self, axes: Iterable[int]) -> dict[str, Levels]:
        names = self.names
        return {names[axis]: self._levels[names[axis]] for axis in axes}

    def __repr__(self) -> str:
        variables = listing(f"{name} ({size})" for name, size in zip(self.names, self.shape))
        return f"<Table of {variables}: {in_figures(self.n_cells)} cells, {self._size_text()}>"

    @property
    def _n_observed(self) -> int:
        return self._cells.n_observed

    def _size_text(self) -> str:
        return f"{self._n_observed:,} observed, total {self.total:,.10g}"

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
        limits.DENSE_CELLS.check(size, "The array")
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
