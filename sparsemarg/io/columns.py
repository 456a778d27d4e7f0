"""Take dataframes, dicts of columns and two-way arrays apart into columns of labels."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..arguments import as_names
from ..errors import DataError, unknown, warn
from ..tables.levels import (
    Label,
    Levels,
    extended,
    marked_as_met,
    marked_if_sorted,
    numbers_in,
    plain,
)
from . import partitions

_CLOSE = 1 << 12  # integers within this span are looked up, not sorted


@dataclass(frozen=True)
class Column:
    """A column whose row i holds `labels[index[i]]`. Labels may repeat, and `None` is missing."""

    labels: Sequence[Label]
    index: Ints
    declared: bool = False  # the labels are a categorical's own levels, in its own order
    mark: Callable[[Levels], Levels] = tuple  # marks declared levels if nobody chose their order

    def __len__(self) -> int:
        return len(self.index)


def choose(present: Sequence[str], columns: Any, count: str | None) -> tuple[str, ...]:
    """Return the columns that become variables: those asked for, or all but the counts."""
    names, times = as_names(present if columns is None else columns), Counter(present)
    limits.VARIABLES.check(len(names) - (count in names), "The table")
    for name in (*names, *([] if count is None else [count])):
        if not times[name]:
            raise DataError(unknown(name, present, "column"))
        if times[name] > 1:
            raise DataError(f"Two columns are named {name!r}; rename one")
    if not (names := tuple(name for name in names if name != count)):
        raise DataError("The table has no variables: there is no column of labels")
    return names


def named_columns(
    data: Any, columns: Any, used: Callable[[Sequence[str]], Iterable[str]] = list
) -> dict[str, Any]:
    """Return every column of `data` by name, not yet read.

    `columns` names those of an array. `used` picks, from all the names, the columns of a lazy frame
    to compute; its others are `None`.
    """
    if isinstance(data, Mapping):
        doubt_indexes(named := dict(zip(as_names(data.keys()), data.values())))
        return named
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, np.ndarray | list | tuple):
        array = np.asanyarray(data, dtype=None if isinstance(data, np.ndarray) else object)
        return dict(zip(array_names(array, columns), array.T))

    if _library(data) == "pyarrow" and hasattr(data, "column_names"):  # a table or a batch
        return dict(zip(as_names(data.column_names), data.columns))
    if partitions.is_dask_frame(data):  # narwhals takes no integer names, and is dropping Dask
        present = as_names(data.columns)
        computed = partitions.selected(data, set(used(present)) or present[:1]).compute()
        return dict.fromkeys(present) | named_columns(computed, None)

    import narwhals.stable.v2 as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise DataError(
            "Records must be a dataframe, a dict of columns or a two-way array, not a"
            f" {type(data).__name__}; for a file use read_table, and for counts Table.from_array"
        ) from None
    except ValueError as error:
        raise DataError(f"The dataframe cannot be read: {error}") from None
    if not isinstance(frame, nw.LazyFrame):
        return dict(zip(as_names(frame.columns), (c.to_native() for c in frame.iter_columns())))
    with _computing():
        present = as_names(frame.collect_schema().names())
    wanted = set(used(present))
    # By position, since Polars takes a name such as * for a pattern.
    places = [i for i, name in enumerate(present) if name in wanted] or [0]
    with _computing():  # all at once, since two runs of a query may order its rows differently
        computed = frame.select(nw.nth(*places)).collect()
    return dict.fromkeys(present) | named_columns(computed, None)


@contextmanager
def _computing() -> Iterator[None]:
    """Turn the failure of a lazy frame's query, whatever its library raises, into a `DataError`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(f"The lazy frame cannot be computed: {error}") from error


def doubt_indexes(columns: Mapping[str, Any]) -> None:
    """Warn if series have different indexes: pandas matches by index, and we by position."""
    indexes = [
        (name, x.index)
        for name, x in columns.items()
        if _library(x) == "pandas" and hasattr(x, "index")
    ]
    for (first, a), (second, b) in pairwise(indexes):
        if len(a) == len(b) and not a.equals(b):
            warn(f"{first} and {second} have different indexes, and are matched by position")
            return


def array_names(array: "np.ndarray", columns: Any) -> tuple[str, ...]:
    """Return the names of a two-way array's columns."""
    if len(array.shape) and not len(array):
        raise DataError("The table is empty: there are no records")
    if array.ndim != 2:
        raise DataError(
            "Records must be rows of equal length, one for each observation, and these have shape"
            f" {array.shape}; for an array of counts, use Table.from_array"
        )
    names = default_names(array.shape[1]) if columns is None else as_names(columns)
    if len(names) != array.shape[1]:
        raise DataError(f"The records have {array.shape[1]} columns, and {len(names)} are named")
    return names


def default_names(how_many: int) -> tuple[str, ...]:
    return tuple(f"X{i + 1}" for i in range(how_many))


def read_column(name: str, values: Any) -> Column:
    """Find the distinct labels of a list, an array or a series."""
    try:
        column = _factorised(name, values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"The column {name} holds a value that is no label: {error}") from None
    # Some labels may mean missing, so only a hopeless column is refused this early.
    if len(column.labels) > 2 * limits.LEVELS.most:
        limits.LEVELS.check(len(column.labels), name)
    return replace(column, labels=list(map(plain, column.labels)))


def read_numbers(name: str, values: Any) -> tuple[Floats, Column]:
    """Return a column's numbers, with NaN for anything else, and what each row holds."""
    is_array = hasattr(values, "__array__") and not isinstance(values, np.ma.MaskedArray)
    is_array = is_array and not _is_too_wide(values)
    if is_array and (array := np.asarray(values)).dtype.kind in "biuf" and array.ndim == 1:
        return array.astype(np.float64), Column(array, np.arange(len(array)))  # type: ignore[arg-type]
    column = read_column(name, values)
    return np.array(list(map(_as_float, column.labels)), np.float64)[column.index], column


def read_counts(name: str, values: Any, first_row: int = 0) -> Floats:
    counts, column = read_numbers(name, values)
    if len(bad := np.flatnonzero(~np.isfinite(counts) | (counts < 0))):
        label = plain(column.labels[column.index[bad[0]]])
        raise DataError(bad_count(label, f"in row {first_row + bad[0]} of the column {name}"))
    return counts


def bad_count(value: object, where: str) -> str:
    """Return the error message for a value that cannot be a count."""
    if value is None:
        fault = "is missing (or NaN)"
    elif not isinstance(value, int | float):
        fault = f"is {value!r}, which is not a number"
    else:
        fault = f"is negative ({value})" if value < 0 else f"is {value}"
    return f"The count {where} {fault}; counts must be finite and not negative"


def _as_float(label: Any) -> float:
    try:
        return float(label)
    except (TypeError, ValueError):
        return np.nan


def _is_too_wide(values: Any) -> bool:
    """Return whether a series holds Polars' 128-bit integers, which NumPy lacks."""
    return _library(values) == "polars" and str(getattr(values, "dtype", "")).endswith("Int128")


def _library(values: Any) -> str:
    return type(values).__module__.partition(".")[0]


def _factorised(name: str, values: Any) -> Column:
    """Encode a column as labels and indices by its own library. The labels are not yet plain."""
    if (library := _library(values)) in _LIBRARIES:
        values = _LIBRARIES[library](values)
    if isinstance(values, Column):
        return values
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise DataError(f"The column {name} must be a list of labels, not {values!r}")
    if isinstance(values, np.ndarray):
        if values.ndim != 1:
            raise DataError(f"The column {name} has shape {values.shape}; a column has one axis")
        if values.dtype.kind in "biufMm" and not isinstance(values, np.ma.MaskedArray):
            return _of_numbers(values)
        values = values.tolist()
    seen: dict[Any, int] = {}
    index = np.array([seen.setdefault(item, len(seen)) for item in values], np.int64)
    return Column(list(seen), index)


def _of_numbers(values: "np.ndarray") -> Column:
    if values.dtype.kind in "iu" and len(values):
        least, most = int(values.min()), int(values.max())
        if most - least < _CLOSE and most < 2**63:
            return Column(range(least, most + 1), np.subtract(values, least, dtype=np.intp))
    distinct, index = np.unique(values, return_inverse=True)
    return Column(distinct.tolist() if values.dtype.kind in "iu" else list(distinct), index)


def _of_pandas(series: Any) -> Any:
    values = getattr(series, "array", series)
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered"):  # an Arrow dictionary
        return _of_arrow(values.__arrow_array__())
    if declared := hasattr(values, "categories"):
        index, labels = np.asarray(values.codes), values.categories
    elif isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        return series.to_numpy()
    else:
        index, labels = values.factorize()
    labels = np.asarray(labels) if labels.dtype.kind == "f" else labels  # keeps the precision
    mark = tuple if declared and values.ordered else marked_if_sorted
    return Column([*labels, None], index, declared, mark)  # a missing value is at -1


def _of_arrow(array: Any) -> Any:
    import pyarrow

    if isinstance(array, pyarrow.ChunkedArray):
        chunks = array.chunks if pyarrow.types.is_dictionary(array.type) else []
        if not all(a.dictionary.equals(b.dictionary) for a, b in pairwise(chunks)):
            return _joined(list(map(_of_arrow, chunks)))
        array = array.combine_chunks()
    if pyarrow.types.is_integer(array.type) and not array.null_count:
        return array.to_numpy()
    declared = pyarrow.types.is_dictionary(array.type)
    coded = array if declared else array.dictionary_encode()
    index = coded.indices.cast(pyarrow.int64()).fill_null(-1).to_numpy()
    is_float = pyarrow.types.is_floating(coded.dictionary.type)
    labels = np.asarray(coded.dictionary) if is_float else coded.dictionary.to_pylist()
    column = Column([*labels, None], index, declared)
    if not declared or array.type.ordered:
        return column
    is_met = _is_as_met(index, len(labels))
    return replace(column, mark=marked_as_met if is_met else marked_if_sorted)


def _joined(chunks: Sequence[Column]) -> Column:
    """Join chunks that declare different levels. Arrow would put each new label last."""
    labels = [list(map(plain, chunk.labels)) for chunk in chunks]
    first, *others = (
        chunk.mark(tuple(x for x in dict.fromkeys(own) if x is not None))
        for chunk, own in zip(chunks, labels)
    )
    levels = extended(first, others)
    index = [numbers_in(levels, own)[chunk.index] for chunk, own in zip(chunks, labels)]
    return Column([*levels, None], np.concatenate(index), True, type(levels))


def _is_as_met(index: Ints, size: int) -> bool:
    """Return whether `size` labels are numbered as they first appear, as an encoder does it."""
    for rows in (index[:_CLOSE], index):  # the first rows mostly settle it
        highest = np.maximum.accumulate(np.append(-1, rows))
        if (np.diff(highest) > 1).any():
            return False
        if highest[-1] == size - 1:
            return True
    return False


def _of_polars(series: Any) -> Any:
    """Encode a Polars series. An Enum declares its levels; a Categorical's order is arbitrary."""
    import polars

    if _is_too_wide(series):
        return series.to_list()
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return series.to_numpy()
    if series.dtype in (polars.String, polars.Categorical):
        texts = series.cast(polars.String)
        coded, declared = texts.cast(polars.Enum(texts.drop_nulls().unique())), False
    elif series.dtype == polars.Enum:
        coded, declared = series, True
    else:
        return series.to_list()
    index = coded.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
    return Column([*coded.dtype.categories, None], index, declared)


_LIBRARIES = {"pandas": _of_pandas, "pyarrow": _of_arrow, "polars": _of_polars}
