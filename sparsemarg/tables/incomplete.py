"""A table that keeps its partly answered records."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import DataError
from .cells import SparseCells
from .frames import Frame
from .levels import MISSING, Levels
from .records import Tabulated
from .table import Table


class IncompleteTable(Table):
    """`_coded` is an ordinary table in which each variable has `MISSING` as a last level."""

    _coded: Table

    @classmethod
    def holding(cls, parts: Tabulated) -> Table:
        """An ordinary table, if nothing is missing after all."""
        levels, cells = {name: own[:-1] for name, own in parts.levels.items()}, parts.cells.listed()
        if unasked := [name for name, own in levels.items() if not own]:
            raise DataError(f"{unasked[0]} is missing in every record; leave it out")
        shape = tuple(map(len, levels.values()))
        if (cells.codes < shape).all():
            codes: Any = cells.codes.astype(np.uint8) if max(shape) <= 256 else cells.codes
            return Table._of(Tabulated(levels, SparseCells(shape, codes, cells.counts).packed()))
        table = object.__new__(cls)
        table._coded = Table._plain(replace(parts, cells=cells))
        table._levels, table._axis = levels, table._coded._axis
        table._total, table._dropped = table._coded.total, parts.dropped
        return table

    @property
    def _cells(self) -> NoReturn:  # type: ignore[override]
        raise DataError(
            "This needs complete records, and the table was made with missing='ignorable'; fit a"
            " model to it and use the fit, or make it with missing='drop'"
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._levels.values()))

    def margin(self, *names: str) -> Floats:
        """Of the records that answered all of these."""
        counts = self._coded.margin(*names)
        return counts[(slice(-1),) * counts.ndim].copy()

    def __add__(self, other: Table) -> Table:
        if not isinstance(other, Table):
            return NotImplemented
        return self._coded + coded(other)

    def __radd__(self, other: object) -> Table:
        return coded(other) + self._coded if isinstance(other, Table) else super().__radd__(other)

    def _split(self, names: Sequence[str]) -> dict[Any, Table]:
        groups = self._coded._split(names)
        if any(MISSING in (key if len(names) > 1 else [key]) for key in groups):
            raise DataError("Some records lack the variable that they are to be grouped by")
        return groups

    def _frame(self, names: Sequence[str]) -> Frame:
        if names:
            levels = self._levels_of(self._array_axes(names, copies=4))
            return Frame.of_arrays(levels, count=self.margin(*names))
        cells = self._coded._cells.listed()
        levels = {name: (*own, "") for name, own in self._levels.items()}
        return Frame(levels, cells.codes, {"count": cells.counts.copy()})

    def _with_levels(self, wider: Mapping[str, Levels]) -> Table:
        if not wider:
            return self
        return self._coded._with_levels({name: (*own, MISSING) for name, own in wider.items()})

    @property
    def _n_observed(self) -> int:
        return self._coded._n_observed

    def _size_text(self) -> str:
        cells = self._coded._cells.listed()
        partial = cells.counts[(cells.codes == self.shape).any(axis=1)].sum()
        return f"total {self.total:,.10g}, of which {partial:,.10g} partly answered"


def coded(table: Table) -> Table:
    """With `MISSING` as a last level of every variable."""
    if isinstance(table, IncompleteTable):
        return table._coded
    levels = {name: (*own, MISSING) for name, own in table.levels.items()}
    cells = table._cells.listed().relevel(tuple(map(len, levels.values())), {})
    return Table._plain(Tabulated(levels, cells, table._dropped))
