"""The work behind `read_table`: a table from a file of any format."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sparsemarg_kernels.jit import Floats

from ..arguments import as_names
from ..errors import DataError
from ..tables.crosstab import Crosstab
from . import parquet, text
from .columns import choose, named_columns, read_column, read_counts
from .counting import Options
from .fields import parse_label
from .grid import read_grid
from .merged import Merged
from .records import finished
from .rows import Rows, count_file, spare_among, warn_left_out
from .sources import STAT_FORMATS, Source, naming, opened
from .statfiles import StatFile
from .workbook import sheet_rows


@dataclass(frozen=True)
class Format:
    """The format of a file, as the user gave it. A field that is `None` is detected."""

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


def tabulate_file(
    path: Source,
    form: Format,
    columns: Any,
    options: Options,
    grid: bool | Sequence[str],
    needed: Collection[str] | None = None,
) -> Crosstab:
    """Count the rows of a file, or read its grid of counts.

    The arguments are `read_table`'s. Given the `needed` variables, any other that has missing
    values is left out of the table, and so costs no rows.
    """
    if grid and (columns is not None or options.count is not None or options.plan):
        raise DataError("A grid has no columns, count or design; name its variables with grid=")
    stream: Any
    with naming(path), ExitStack() as stack:
        if isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path)):
            kind, stream = "folder", os.path.abspath(os.path.expanduser(path))
        else:
            kind, stream = opened(path, stack)
        if kind in ("parquet", "folder", *STAT_FORMATS):
            if grid:
                what = STAT_FORMATS.get(kind, "Parquet")
                raise DataError(f"A grid is read from text or xlsx; for {what}, give count=")
            options = replace(
                options, absent=options.absent | set(map(parse_label, options.absent))
            )
            reader: Any = parquet.count_folder if kind == "folder" else parquet.count_parquet
            count_it: Any = partial(reader, stream)
            if kind in STAT_FORMATS:
                count_it = StatFile(kind, stream, path, form.encoding).count
            tally = count_it(columns, options)
            if left_out := spare_among(tally.levels, needed) & tally.gaps.keys():
                warn_left_out([name for name in tally.levels if name in left_out])
                levels = {n: own for n, own in options.levels.items() if n not in left_out}
                kept = [name for name in tally.levels if name not in left_out]
                tally = count_it(kept, replace(options, levels=levels))
            return finished(tally, options)

        named = () if grid else sorted(needed or ())
        wanted = options.needed(named if columns is None else as_names(columns))
        file, merged = _rows(kind, stream, form, wanted, stack)
        options = replace(options, absent=frozenset(map(file.label, options.absent)))
        if grid:
            return read_grid(file, grid, options)
        file.absent = options.absent
        if form.skip is None and columns is None:
            file.doubt_header()
        _as_records(
            file, form, merged, set(file.header if columns is None else wanted) - {options.count}
        )
        return finished(count_file(file, columns, options, needed), options)


@contextmanager
def open_rows(path: Source, form: Format) -> Iterator[Rows]:
    """Open the rows of a text or xlsx file of frequencies, whose counts are in the last column."""
    with naming(path), ExitStack() as stack:
        kind, stream = opened(path, stack)
        if kind in ("parquet", *STAT_FORMATS):
            raise DataError(
                f"This is read as text or xlsx, and is {STAT_FORMATS.get(kind, 'Parquet')}; save it"
                " as CSV"
            )
        file, merged = _rows(kind, stream, form, (), stack)
        _as_records(file, form, merged, file.header[:-1])
        yield file


@dataclass(frozen=True)
class WholeFile:
    """Every field of a file, to be written again as text, and the `columns` that were asked for."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    columns: dict[str, Any]
    counts: Floats | None
    delimiter: str = ","
    decimal: str = "."


def read_whole(path: Source, form: Format, numeric: Sequence[str], options: Options) -> WholeFile:
    """Read a file for its `numeric` columns, its counts, and the variables in `options.levels`.

    Those levels settle whether an SPSS, Stata or SAS variable is read as its labels or its codes.
    """
    wanted, count = list(dict.fromkeys([*options.levels, *numeric])), options.count
    with naming(path), ExitStack() as stack:
        kind, stream = opened(path, stack)
        if kind == "parquet":
            raw = named_columns(parquet.whole(stream), None)
            choose(list(raw), wanted, count)
            fields = [column.to_pylist() for column in raw.values()]
        elif kind in STAT_FORMATS:
            coded = StatFile(kind, stream, path, form.encoding)
            choose(coded.names, wanted, count)
            factors = [x for x in coded.names if x in options.levels or x not in (*numeric, count)]
            raw = coded.records(factors, numeric, options)
            read = (read_column(name, values) for name, values in raw.items())
            fields = [[one.labels[i] for i in one.index.tolist()] for one in read]
        else:
            file, merged = _rows(kind, stream, form, wanted, stack)
            _as_records(file, form, merged, wanted)
            return _whole_text(file, wanted, count)
        counts = None if count is None else read_counts(count, raw[count])
        return WholeFile(list(raw), list(zip(*fields)), {x: raw[x] for x in wanted}, counts)


def _whole_text(file: Rows, wanted: Sequence[str], count: str | None) -> WholeFile:
    choose(file.header, wanted, count)
    if not (numbered := list(file)):
        raise DataError("There are no rows below the header")
    lines, rows = zip(*numbered)
    texts = dict(zip(file.header, zip(*rows)))
    counts = None if count is None else file.counts.read(texts[count], lines)
    columns = {name: file.column(name, texts[name]) for name in wanted}
    marks = file.delimiter or ",", file.counts.decimal or "."
    return WholeFile(file.header, [x[: len(file.header)] for x in rows], columns, counts, *marks)


def read_columns(
    path: Source,
    form: Format,
    wanted: Sequence[str],
    options: Options,
    roles: Callable[[Sequence[str]], tuple[Sequence[str], Sequence[str]]],
) -> Any:
    """Return every row of a file, by columns, for work that needs the records themselves.

    `roles` picks the factors and the other covariates from all the names. An SPSS, Stata or SAS
    file needs them to tell where its value labels apply.
    """
    count = options.count
    with naming(path), ExitStack() as stack:
        kind, stream = opened(path, stack)
        if kind == "parquet":
            return parquet.whole(stream)
        if kind in STAT_FORMATS:
            coded = StatFile(kind, stream, path, form.encoding)
            return coded.records(*roles(coded.names), options)
        file, merged = _rows(kind, stream, form, wanted, stack)
        _as_records(file, form, merged, set(file.header) - {count})
        names = choose(file.header, [name for name in file.header if name], count)
        if not (numbered := list(file)):
            raise DataError("There are no rows below the header")
        lines, rows = zip(*numbered)
        texts = dict(zip(file.header, zip(*rows)))
        counts: dict[str, Any] = {}
        if count is not None:
            counts[count] = file.counts.read(texts[count], lines)
        if options.plan:
            choose(file.header, options.needed(wanted), None)
            design = file.design(options.plan, texts, lines)
            counts |= dict(zip(options.plan.summed, design.summed))
            counts |= {x: file.sizes(texts[x], lines) for x in options.plan.population}
        return {x: file.column(x, texts[x]) for x in names if x not in counts} | counts


def _rows(
    kind: str, stream: Any, form: Format, wanted: Collection[str], stack: ExitStack
) -> tuple[Rows, list[Merged]]:
    """Return the rows below a file's header, and its merged cells."""
    if kind == "xlsx":
        numbered, merged = sheet_rows(
            stream, form.sheet, wanted, form.skip or 0, form.decimal or ".", stack
        )
        delimiter = ""
    else:
        lines = text.lines_of(stream) if kind == "lines" else text.decoded(stream, form.encoding)
        numbered, delimiter = text.delimited(lines, form.delimiter, form.skip or 0)
        merged = []
    file = Rows(numbered, delimiter, form.decimal)
    file.find_header(wanted, is_first=form.skip is not None)
    return file, merged


def _as_records(
    file: Rows, form: Format, merged: list[Merged], labelled: Collection[str | None]
) -> None:
    """Prepare rows to be read as records. Only `labelled` columns unmerge: a count would double."""
    if form.skip is None:
        file.doubt_second_header()
    file.unmerge(merged, {name for name in file.header if name and name in labelled})
