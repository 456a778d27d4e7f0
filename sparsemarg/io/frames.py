"""Cells on their way out: as a dataframe, or as CSV."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..atomic import FilePath, replacing
from ..errors import SparsemargError
from ..extras import optional
from ..margins.cells import decode
from ..tables.levels import Levels

# Text that a spreadsheet would run as a formula. An apostrophe in front keeps it text.
FORMULA = re.compile(r"'*(?![+-]?[0-9.,]+([eE][+-]?[0-9]+)?$)[=+\-@\t\r]")
_BATCH = 1 << 16


@dataclass(frozen=True)
class Frame:
    """A row for each cell: its labels, and then some figures."""

    levels: Mapping[str, Levels]
    codes: Ints
    figures: Mapping[str, Floats]

    @classmethod
    def of_arrays(cls, levels: Mapping[str, Levels], **arrays: Floats) -> "Frame":
        shape = list(map(len, levels.values()))
        flat = {name: array.ravel() for name, array in arrays.items()}
        return cls(levels, decode(shape, np.arange(np.prod(shape, dtype=np.int64))), flat)

    def native(self, backend: str) -> Any:
        """Return a dataframe of `backend`, its labels categorical where it can hold their order."""
        if backend not in _COLUMN_MAKERS:
            raise SparsemargError(
                f"backend must be 'pandas', 'polars' or 'pyarrow', not {backend!r}"
            )
        library = optional(backend, f"A {backend} frame")
        make = _COLUMN_MAKERS[backend]
        labels = [make(library, x, codes) for x, codes in zip(self.levels.values(), self.codes.T)]
        columns = dict(zip(self._header(), [*labels, *self.figures.values()]))
        return library.table(columns) if backend == "pyarrow" else library.DataFrame(columns)

    def to_csv(self, path: FilePath) -> None:
        with replacing(path) as out:
            write_csv(out, self._rows())

    def _header(self) -> list[str]:
        """Return the column names, adding `_` to a figure's name where a variable has it."""
        names = list(self.levels)
        for name in self.figures:
            while name in names:
                name += "_"
            names.append(name)
        return names

    def _rows(self) -> Iterator[Sequence[object]]:
        yield self._header()
        for first in range(0, len(self.codes), _BATCH):
            rows = slice(first, first + _BATCH)
            labels = [
                map(levels.__getitem__, codes.tolist())
                for levels, codes in zip(self.levels.values(), self.codes[rows].T)
            ]
            yield from zip(
                *labels, *(map(_figure, x[rows].tolist()) for x in self.figures.values())
            )


def write_csv(out: BinaryIO, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    text = io.TextIOWrapper(out, "utf-8", newline="")
    try:
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerows(map(_as_text, row) for row in rows)
    finally:
        text.detach()


def _as_text(field: object) -> object:
    return f"'{field}" if isinstance(field, str) and FORMULA.match(field) else field


def _figure(value: float) -> float | None:
    return None if value != value else int(value) if value.is_integer() else value


def _for_pandas(pandas: Any, levels: Levels, codes: Ints) -> Any:
    labels = pandas.Index(levels, tupleize_cols=False)
    return pandas.Categorical.from_codes(codes.astype(np.int64), labels, ordered=True)


def _for_polars(polars: Any, levels: Levels, codes: Ints) -> Any:
    labels = _of_one_type(levels)
    kind = polars.Enum(labels) if isinstance(labels[0], str) else None
    return polars.Series(labels, dtype=kind).gather(codes.astype(np.int64))


def _for_arrow(arrow: Any, levels: Levels, codes: Ints) -> Any:
    return arrow.DictionaryArray.from_arrays(
        codes.astype(np.int32), _of_one_type(levels), ordered=True
    )


def _of_one_type(levels: Levels) -> list[Any]:
    kinds = set(map(type, levels))
    if kinds == {int, float}:
        return [float(label) for label in levels]  # type: ignore[arg-type]
    is_native = kinds.pop().__module__ in ("builtins", "datetime", "decimal") and not kinds
    return list(levels if is_native else map(str, levels))


_COLUMN_MAKERS = {"pandas": _for_pandas, "polars": _for_polars, "pyarrow": _for_arrow}
