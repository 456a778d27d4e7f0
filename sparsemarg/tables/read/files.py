"""`read_table`: a table from a file of any format."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ...errors import DataError
from ..columns import as_names, choose
from ..levels import Label
from ..records import finished
from ..table import Table
from ..tally import Options
from . import parquet, text
from .fields import parse_label
from .grid import read_grid
from .rows import Rows, count_file
from .sources import Source, naming, opened
from .workbook import sheet_rows


@dataclass(frozen=True)
class Format:
    """What the user says of a file. `None` leaves it to be found."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}")
        delimiter: object = self.delimiter
        if delimiter is not None and not (
            isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
        ):
            raise DataError(f"delimiter must be one character, not {delimiter!r}")
        if self.skip is not None and not (isinstance(self.skip, int) and self.skip >= 0):
            raise DataError(f"skip must be a number of lines, not {self.skip!r}")


def read_table(
    path: Source,
    columns: Sequence[str] | None = None,
    *,
    count: str | None = None,
    levels: Mapping[str, Iterable[Label]] | None = None,
    missing: str = "drop",
    missing_values: Iterable[Label] = (),
    grid: bool | Sequence[str] = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    sheet: str | None = None,
) -> Table:
    """Tabulate CSV, TSV, xlsx or Parquet. The file streams, so memory follows its distinct cells.

    In text and xlsx, labels that are written as numbers become numbers, and only an empty field is
    missing unless `missing_values` lists more. `columns` to `missing_values` are as in
    `Table.from_records`. The last five are needed only where the file is ambiguous.

    Args:
        path: A file, which may be compressed; a folder of Parquet files; an open stream; or "-" for
            standard input.
        grid: Read a two-way table of counts, with labels across the top and down the side. Give the
            names of the rows' and the columns' variables, or `True` to take them from the corner.
        encoding: That of text with no byte-order mark, such as "cp1250".
        delimiter: The character between fields.
        decimal: "." or ",".
        skip: The number of lines above the header.
        sheet: The name of a workbook's sheet.
    """
    options = Options.checked(count, levels, missing, missing_values)
    form = Format(encoding, delimiter, decimal, skip, sheet)
    if grid and (columns is not None or count is not None):
        raise DataError("A grid has no columns or count to choose; name its variables with grid=")
    with naming(path), ExitStack() as stack:
        if isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path)):
            kind, stream = "folder", os.path.abspath(os.path.expanduser(path))
        else:
            kind, stream = opened(path, stack)
        if kind in ("parquet", "folder"):
            if grid:
                raise DataError("A grid is read from text or xlsx; for Parquet, give count=")
            options = replace(
                options, absent=options.absent | set(map(parse_label, options.absent))
            )
            count_it: Any = parquet.count_folder if kind == "folder" else parquet.count_parquet
            return Table._of(finished(count_it(stream, columns, options), options))

        wanted = options.needed(() if columns is None else as_names(columns))
        file = _rows(kind, stream, form, wanted, stack)
        options = replace(options, absent=frozenset(map(file.label, options.absent)))
        if grid:
            return Table._of(read_grid(file, grid, options))
        if skip is None and columns is None:
            file.doubt_header()
        return Table._of(finished(count_file(file, columns, options), options))


@contextmanager
def open_rows(path: Source, form: Format, wanted: Collection[str] = ()) -> Iterator[Rows]:
    """The rows of text or xlsx, below a header that has the `wanted` names."""
    with naming(path), ExitStack() as stack:
        kind, stream = opened(path, stack)
        if kind == "parquet":
            raise DataError("This command reads text and xlsx; for Parquet, use the library")
        yield _rows(kind, stream, form, wanted, stack)


def read_columns(path: Source, form: Format, wanted: Sequence[str], count: str | None) -> Any:
    """Every row of a file, by columns, for work that needs the records themselves."""
    with naming(path), ExitStack() as stack:
        kind, stream = opened(path, stack)
        if kind == "parquet":
            return parquet.whole(stream)
        file = _rows(kind, stream, form, wanted, stack)
        names = choose(file.header, [name for name in file.header if name], count)
        if not (numbered := list(file)):
            raise DataError("There are no rows below the header")
        lines, rows = zip(*numbered)
        texts = dict(zip(file.header, zip(*rows)))
        counts = {} if count is None else {count: file.counts.read(texts[count], lines)}
        return {name: file.column(name, texts[name]) for name in names} | counts


def _rows(kind: str, stream: Any, form: Format, wanted: Collection[str], stack: ExitStack) -> Rows:
    if kind == "xlsx":
        numbered = stack.enter_context(sheet_rows(stream, form.sheet, form.skip or 0))
        delimiter = ""
    else:
        lines = iter(stream) if kind == "lines" else text.decoded(stream, form.encoding)
        numbered, delimiter = text.delimited(lines, form.delimiter, form.skip or 0)
    file = Rows(numbered, delimiter, form.decimal)
    file.find_header(wanted, is_first=form.skip is not None)
    return file
