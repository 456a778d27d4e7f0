"""Read a table from a CSV file."""

import codecs
import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from operator import itemgetter
from typing import Any, TextIO
from unicodedata import normalize

import numpy as np

from ..errors import DataError, listing, warn
from . import records
from .columns import Column, choose
from .levels import Label, plain, shown
from .table import Table

_DELIMITERS = ",;\t|"
# A leading zero marks a code, such as a postcode, and so stays text.
_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][+-][0-9]{1,2})?")
_OFTEN_MISSING = {"na", "n/a", "#n/a", "nan", "null", ".", "-", "?"}


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    count: str | None = None,
    levels: Mapping[str, Iterable[Label]] | None = None,
    missing: str = "drop",
    missing_values: Iterable[Label] = (),
) -> Table:
    """Tabulate a CSV file whose first line names its columns.

    Labels that are written as numbers become numbers. Only an empty field is missing, unless
    `missing_values` lists more. The arguments are those of `Table.from_records`.
    """
    options = records.Options(count, levels, missing, missing_values)
    options = replace(options, missing_values=set(map(parse_label, options.absent)))
    try:
        with _open(path) as file:
            names, tally, sums = _scan(file, columns, count)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}") from None
    except UnicodeError:
        raise DataError(f"{path} is not UTF-8 text; save it as CSV in UTF-8") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None

    fields = zip(*tally) if len(names) > 1 else [tally]
    read = {name: _column(texts) for name, texts in zip(names, fields)}
    _point_out_missing(read, options)
    _point_out_lookalikes(read, options)
    if levels:
        read = {name: _as_given(column, levels.get(name)) for name, column in read.items()}
    rows = np.fromiter(tally.values(), np.int64)
    counts = rows.astype(np.float64) if count is None else np.array([sums[key] for key in tally])
    return Table._of(records.from_columns(read, counts, options, rows))


def _open(path: str | os.PathLike[str]) -> TextIO:
    raw = open(os.fspath(path), "rb")  # noqa: SIM115 (the wrapper closes it)
    wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", newline="")


def _scan(
    file: TextIO, columns: Sequence[str] | None, count: str | None
) -> tuple[tuple[str, ...], Counter[Any], dict[Any, float]]:
    """The variables; and for each distinct row, how often it occurs and the sum of its counts."""
    head = []
    for line in file:
        head.append(line)
        if line.strip(_DELIMITERS + " \r\n"):
            break
    else:
        raise DataError("The table is empty: the file has nothing in it")
    if "\0" in head[-1]:
        raise DataError("This is not UTF-8 text; save it as CSV in UTF-8")
    unquoted = re.sub(r'"[^"]*"', "", head[-1])
    delimiter = max(_DELIMITERS, key=unquoted.count)
    reader = csv.reader(chain(head, file), delimiter=delimiter, skipinitialspace=True, strict=True)

    def full_rows(width: int) -> Iterator[list[str]]:
        for row in reader:
            if not "".join(row).strip():
                continue
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise DataError(
                    f"Line {reader.line_num} has {len(row)} fields, and the header has {width};"
                    " the first line must name every column"
                )
            yield row

    try:
        header = [name.strip() for name in next((r for r in reader if "".join(r).strip()), [])]
        while header and not header[-1]:
            header.pop()
        if columns is None and "" in header:
            raise DataError(
                f"Column {header.index('') + 1} has no name; name it, or choose the columns to use"
            )
        names = choose(header, columns, count)
        pick = itemgetter(*map(header.index, names))
        tally: Counter[Any] = Counter()
        sums: dict[Any, float] = {}
        if count is None:
            tally.update(map(pick, full_rows(len(header))))
        else:
            where = header.index(count)
            for row in full_rows(len(header)):
                tally[key := pick(row)] += 1
                sums[key] = sums.get(key, 0.0) + _count(row[where], reader.line_num)
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} is not valid CSV: {error}") from None
    if not tally:
        raise DataError("The table is empty: there are no rows below the header")
    if any(tuple(_fields(key)) == names for key in tally):
        raise DataError("The header is repeated among the rows; keep only the first")
    return names, tally, sums


def _fields(key: str | tuple[str, ...]) -> Iterator[str]:
    return map(str.strip, [key] if isinstance(key, str) else key)


def _count(text: str, line: int) -> float:
    try:
        value = float(text)
    except ValueError:
        raise DataError(records.bad_count(text.strip() or None, f"on line {line}")) from None
    if not 0 <= value < math.inf:
        raise DataError(records.bad_count(value, f"on line {line}"))
    return value


def parse_label(text: Label) -> Label:
    """What a field stands for: a number, trimmed text, or `None` if it is empty."""
    if not isinstance(text, str):
        return text
    text = normalize("NFC", text.strip())
    if not (number := _NUMBER.fullmatch(text)):
        return text or None
    return plain(float(text)) if number[2] or number[3] else int(text)


def _column(texts: Iterable[str]) -> Column:
    seen: dict[str, int] = {}
    index = np.array([seen.setdefault(text, len(seen)) for text in texts], np.int64)
    return Column(list(map(parse_label, seen)), index)


def _as_given(column: Column, levels: Iterable[Label] | None) -> Column:
    """A file cannot tell 1 from "1", so take whichever the user's levels have."""
    if not isinstance(levels, Sequence | np.ndarray):
        return column
    given = {parse_label(label): plain(label) for label in levels}
    return replace(column, labels=[given.get(label, label) for label in column.labels])


def _point_out_missing(columns: dict[str, Column], options: records.Options) -> None:
    absent, suspects = options.absent, dict[str, list[str]]()
    for name, column in columns.items():
        if name not in (options.levels or {}):
            for label in set(column.labels) - absent:
                if isinstance(label, str) and label.lower() in _OFTEN_MISSING:
                    suspects.setdefault(label, []).append(name)
    for label, names in suspects.items():
        warn(
            f"The label {label!r} in {listing(names)} is kept as a level; if it means missing, pass"
            f" missing_values=[{label!r}] (--missing-values {label})"
        )


def _point_out_lookalikes(columns: dict[str, Column], options: records.Options) -> None:
    for name, column in columns.items():
        if name not in (options.levels or {}):
            groups: dict[str, list[Label]] = {}
            for label in dict.fromkeys(column.labels):
                if label not in options.absent:
                    key = " ".join(normalize("NFKC", str(label)).casefold().split()).rstrip(".\0")
                    groups.setdefault(key, []).append(label)
            if alike := next((labels for labels in groups.values() if len(labels) > 1), None):
                warn(
                    f"{name} has the labels {shown(alike)}, which look alike and are kept apart;"
                    " correct the file, or list them in levels if they do differ"
                )
