"""Cells on their way out: as a dataframe, or as CSV."""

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
from ..tables.levels import Levels, Unstated

# Text that a spreadsheet would run as a formula. An apostrophe in front keeps it text.
FORMULA = re.compile(r"'*(?![+-]?[0-9.,]+([eE][+-]?[0-9]+)?$)[=+\-@\t\r]")
_SPECIAL = re.compile(r'["\r\n\t;|]')  # the last three could be taken for the delimiter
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
            out.writelines(text.encode() for text in self._lines())

    def _header(self) -> list[str]:
        """Return the column names, adding `_` to a figure's name where a variable has it."""
        names = dict.fromkeys(self.levels)
        for name in self.figures:
            while name in names:
                name += "_"
            names[name] = None
        return list(names)

    def _lines(self) -> Iterator[str]:
        yield ",".join(_field(name, ",", True) for name in self._header()) + "\n"
        spelt = [[_field(x, ",", True) for x in levels] for levels in self.levels.values()]
        for first in range(0, len(self.codes), _BATCH):
            rows = slice(first, first + _BATCH)
            labels = [map(x.__getitem__, i.tolist()) for x, i in zip(spelt, self.codes[rows].T)]
            figures = [map(_figure, x[rows].tolist()) for x in self.figures.values()]
            yield "".join(",".join(row) + "\n" for row in zip(*labels, *figures))


def write_csv(out: BinaryIO, rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """Write rows that were read from a file. Spaces that were quoted there are quoted again."""
    for row in rows:
        # The reader marks such a field with a subclass, `fields.Padded`.
        line = delimiter.join(_field(x, delimiter, type(x) is not str) for x in row)
        out.write(f"{line}\n".encode())
    out.flush()


def _field(value: object, delimiter: str, keep_spaces: bool) -> str:
    """Spell a field of CSV. `csv.writer` cannot be told to quote spaces or a carriage return."""
    text = "" if value is None else str(value)
    if isinstance(value, str) and FORMULA.match(text):
        text = f"'{text}"
    if delimiter in text or _SPECIAL.search(text) or (keep_spaces and text != text.strip()):
        return '"' + text.replace('"', '""') + '"'
    return text


def _figure(value: float) -> str:
    return "" if value != value else str(int(value) if value.is_integer() else value)


def _for_pandas(pandas: Any, levels: Levels, codes: Ints) -> Any:
    labels = pandas.Index(levels, tupleize_cols=False)
    return pandas.Categorical.from_codes(
        codes.astype(np.int64), labels, not isinstance(levels, Unstated)
    )


def _for_polars(polars: Any, levels: Levels, codes: Ints) -> Any:
    labels = _of_one_type(levels)
    kind = polars.Enum(labels) if isinstance(labels[0], str) else None
    return polars.Series(labels, dtype=kind).gather(codes.astype(np.int64))


def _for_arrow(arrow: Any, levels: Levels, codes: Ints) -> Any:
    return arrow.DictionaryArray.from_arrays(
        codes.astype(np.int32), _of_one_type(levels), ordered=not isinstance(levels, Unstated)
    )


def _of_one_type(levels: Levels) -> list[Any]:
    kinds = set(map(type, levels))
    if kinds == {int, float}:
        return [float(label) for label in levels]  # type: ignore[arg-type]
    is_native = kinds.pop().__module__ in ("builtins", "datetime", "decimal") and not kinds
    return list(levels if is_native else map(str, levels))


_COLUMN_MAKERS = {"pandas": _for_pandas, "polars": _for_polars, "pyarrow": _for_arrow}
