"""Read a table from a CSV file."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any
from unicodedata import normalize

import numpy as np

from ..errors import DataError, listing, warn
from . import records
from .columns import Column, choose
from .delimited import Rows, open_rows, parse_label
from .levels import Label, plain, shown
from .table import Table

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
    with open_rows(path) as file:
        names, tally, sums = _scan(file, columns, count)

    fields = zip(*tally) if len(names) > 1 else [tally]
    read = {name: _column(texts) for name, texts in zip(names, fields)}
    _point_out_missing(read, options)
    _point_out_lookalikes(read, options)
    if levels:
        read = {name: _as_given(column, levels.get(name)) for name, column in read.items()}
    rows = np.fromiter(tally.values(), np.int64)
    counts = rows.astype(np.float64) if count is None else np.array([sums[key] for key in tally])
    return Table._of(records.from_columns(read, counts, options, rows))


def _scan(
    file: Rows, columns: Sequence[str] | None, count: str | None
) -> tuple[tuple[str, ...], Counter[Any], dict[Any, float]]:
    """The variables; and for each distinct row, how often it occurs and the sum of its counts."""
    header = file.header
    if columns is None and "" in header:
        raise DataError(
            f"Column {header.index('') + 1} has no name; name it, or choose the columns to use"
        )
    names = choose(header, columns, count)
    pick = itemgetter(*map(header.index, names))
    tally: Counter[Any] = Counter()
    sums: dict[Any, float] = {}
    if count is None:
        tally.update(map(pick, file))
    else:
        where = header.index(count)
        for row in file:
            tally[key := pick(row)] += 1
            sums[key] = sums.get(key, 0.0) + parse_count(row[where], file.line)
    if not tally:
        raise DataError("The table is empty: there are no rows below the header")
    if any(tuple(_fields(key)) == names for key in tally):
        raise DataError("The header is repeated among the rows; keep only the first")
    return names, tally, sums


def _fields(key: str | tuple[str, ...]) -> Iterator[str]:
    return map(str.strip, [key] if isinstance(key, str) else key)


def parse_count(text: str, line: int) -> float:
    try:
        value = float(text)
    except ValueError:
        raise DataError(records.bad_count(text.strip() or None, f"on line {line}")) from None
    if not 0 <= value < math.inf:
        raise DataError(records.bad_count(value, f"on line {line}"))
    return value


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
