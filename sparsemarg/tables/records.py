"""Count records, or add up frequency rows, into cells."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels import records as kernels
from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, listing, warn
from .cells import Cells, code_type, tabulate
from .columns import Column, array_names, choose, named_columns, read_column, unknown
from .levels import Label, Levels, checked, in_default_order, numbers_in, plain, shown

_COUNT_NAMES = {"count", "counts", "freq", "frequency"}


@dataclass(frozen=True)
class Tabulated:
    levels: dict[str, Levels]
    cells: Cells
    dropped: int = 0


@dataclass(frozen=True)
class Options:
    """The choices that every reader of records takes. See `Table.from_records`."""

    count: str | None
    levels: Mapping[str, Iterable[Label]] | None
    missing: str
    missing_values: Iterable[Label]

    def __post_init__(self) -> None:
        if self.missing not in ("drop", "error"):
            raise DataError(f"missing must be 'drop' or 'error', not {self.missing!r}")
        if not isinstance(self.count, str | None):
            raise DataError("count must be the name of the column that holds the counts")
        if not isinstance(self.levels, Mapping | None):
            raise DataError("levels must be a dict from each variable to its labels in order")

    @cached_property
    def absent(self) -> set[Label]:
        """The labels that mean missing."""
        given = self.missing_values
        several = isinstance(given, Iterable) and not isinstance(given, str)
        return {None, *map(plain, given if several else [given])}


def from_data(data: Any, columns: Any, options: Options) -> Tabulated:
    if (quick := _from_integers(data, columns, options)) is not None:
        return quick
    raw = named_columns(data, columns)
    names = choose(list(raw), columns, options.count)
    read = {name: read_column(name, raw[name]) for name in names}
    lengths = {name: len(column.index) for name, column in read.items()}
    counts = None
    if options.count is not None:
        counts = read_counts(options.count, read_column(options.count, raw[options.count]))
        lengths[options.count] = len(counts)
    require_equal_lengths(lengths)
    return from_columns(read, counts, options)


def require_equal_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length:,}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {sizes}")


def from_columns(
    columns: dict[str, Column], counts: Floats | None, options: Options, rows: Ints | None = None
) -> Tabulated:
    """Tabulate. Where identical rows were pooled, `rows` says how many each stands for."""
    given = {str(name): labels for name, labels in (options.levels or {}).items()}
    for name in given:
        if name not in columns:
            raise DataError(f"In levels: {unknown(name, list(columns), 'variable')}")
    absent = options.absent
    complete, dropped = _complete_rows(columns, absent, options.missing, rows)
    if options.count is None:
        _point_out_counts(columns)

    levels, recoded = {}, []
    for name, column in columns.items():
        index = column.index[complete]
        is_used = np.zeros(len(column.labels), bool)
        is_used[index] = True
        used = {column.labels[i] for i in np.flatnonzero(is_used).tolist()}
        if name in given:
            levels[name] = checked(name, given[name])
            if strays := used - set(levels[name]):
                raise DataError(
                    f"{name} holds {shown(in_default_order(strays))}, not among its levels"
                    f" {shown(levels[name])}; add to levels, or list in missing_values"
                )
        elif column.declared:
            levels[name] = tuple(x for x in dict.fromkeys(column.labels) if x not in absent)
        else:
            levels[name] = in_default_order(used)
        numbers = numbers_in(levels[name], column.labels)
        recoded.append(numbers.astype(code_type([len(levels[name])]))[index])

    shape = tuple(map(len, levels.values()))
    kept = None if counts is None else counts[complete]
    if kept is not None and not kept.any():
        raise DataError("The table is empty: every count is zero")
    return Tabulated(levels, tabulate(shape, np.stack(recoded, axis=1), kept).packed(), dropped)


def _from_integers(data: Any, columns: Any, options: Options) -> Tabulated | None:
    """The quick way for a plain array of integers that lie close together."""
    if type(data) is not np.ndarray or data.dtype.kind not in "iu" or data.dtype == np.uint64:
        return None
    names = array_names(data, columns)
    if not names or options.count or options.levels or len(options.absent) > 1:
        return None
    least = int(data.min())
    span = int(data.max()) - least + 1
    if span > max(len(data), 1024):
        return None
    data = np.ascontiguousarray(data, data.dtype.newbyteorder("="))
    seen = np.zeros((len(names), span), np.uint8)
    kernels.mark_seen(data, least, seen)
    levels: dict[str, Levels] = {
        name: tuple((row.nonzero()[0] + least).tolist()) for name, row in zip(names, seen)
    }
    shape = tuple(map(len, levels.values()))
    codes = np.empty(data.shape, code_type(shape))
    kernels.recode(data, least, seen.cumsum(axis=1, dtype=np.int64) - 1, codes)
    return Tabulated(levels, tabulate(shape, codes).packed())


def read_counts(name: str, column: Column) -> Floats:
    values = np.empty(len(column.labels))
    for i, label in enumerate(column.labels):
        try:
            values[i] = float(label)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            values[i] = np.nan
    counts = values[column.index]
    if len(bad := np.flatnonzero(~np.isfinite(counts) | (counts < 0))):
        label = column.labels[column.index[bad[0]]]
        raise DataError(bad_count(label, f"in row {bad[0]} of the column {name}"))
    return counts


def bad_count(value: object, where: str) -> str:
    """The message for a value that cannot be a count."""
    if value is None:
        fault = "is missing (or NaN)"
    elif not isinstance(value, int | float):
        fault = f"is {value!r}, which is not a number"
    else:
        fault = f"is negative ({value})" if value < 0 else f"is {value}"
    return f"The count {where} {fault}; counts must be finite and not negative"


def _complete_rows(
    columns: dict[str, Column], absent: set[Label], missing: str, rows: Ints | None
) -> tuple[Any, int]:
    """An index for the rows with no missing value, and how many others there are."""
    length = len(next(iter(columns.values())).index)
    if length == 0:
        raise DataError("The table is empty: there are no records")

    def how_many(which: "np.ndarray") -> int:
        return int(which.sum() if rows is None else rows[which].sum())

    incomplete, faults = np.zeros(length, bool), []
    for name, column in columns.items():
        is_missing = np.array([label in absent for label in column.labels])
        if is_missing.any() and (gaps := is_missing[column.index]).any():
            incomplete |= gaps
            faults.append(f"{name} ({how_many(gaps):,})")
    if not faults:
        return slice(None), 0
    dropped, total = how_many(incomplete), how_many(np.ones(length, bool))
    found = f"{dropped:,} of {total:,} rows have a missing value, in {listing(faults)}"
    if missing == "error":
        raise DataError(f"{found}; pass missing='drop' to leave them out")
    if dropped == total:
        raise DataError(f"The table is empty: {found}; choose fewer columns")
    warn(f"{found}, and were dropped")
    return ~incomplete, dropped


def _point_out_counts(columns: dict[str, Column]) -> None:
    for name, column in columns.items():
        numbers = [label for label in column.labels if label is not None]
        if not all(isinstance(label, int | float) for label in numbers):
            continue
        fractional = any(isinstance(label, float) for label in numbers)
        if name.lower() in _COUNT_NAMES or name == "n" or (fractional and "weight" in name.lower()):
            warn(
                f"The column {name} is read as a variable, and each row as one observation; if it"
                f" holds counts, pass count={name!r} (--count {name})"
            )
