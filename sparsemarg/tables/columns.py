"""Take dataframes, dicts of columns and two-way arrays apart into columns of labels."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..errors import DataError, listing
from .levels import Label, plain


@dataclass(frozen=True)
class Column:
    """Row i holds `labels[index[i]]`. Labels may repeat, and `None` is a missing value."""

    labels: Sequence[Label]
    index: Ints
    declared: bool = False  # the labels are a categorical's own levels, in its own order


def as_names(names: Any) -> tuple[str, ...]:
    """One name or several, as a tuple of distinct strings."""
    several = isinstance(names, Iterable) and not isinstance(names, str)
    result = tuple(map(str, names if several else [names]))
    if len(set(result)) < len(result):
        twice = [name for name, times in Counter(result).items() if times > 1]
        raise DataError(f"Variable names must differ, and {listing(twice)} is there twice")
    return result


def unknown(name: str, known: Sequence[str], kind: str) -> str:
    """The message for a name that is not among `known`."""
    close = [other for other in known if other.lower() == name.lower()]
    close = close or get_close_matches(name, known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"There is no {kind} {name!r}{hint}; the {kind}s are {listing(known, most=12)}"


def choose(present: Sequence[str], columns: Any, count: str | None) -> tuple[str, ...]:
    """The columns that become variables: those asked for, or all but the counts."""
    names = as_names(present if columns is None else columns)
    for name in (*names, *([] if count is None else [count])):
        if name not in present:
            raise DataError(unknown(name, present, "column"))
        if present.count(name) > 1:
            raise DataError(f"Two columns are named {name!r}; rename one")
    if not (names := tuple(name for name in names if name != count)):
        raise DataError("The table has no variables: there is no column of labels")
    return names


def named_columns(data: Any, columns: Any) -> dict[str, Any]:
    """Every column of `data` by name, not yet read."""
    if isinstance(data, Mapping):
        return dict(zip(as_names(data.keys()), data.values()))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, np.ndarray | list | tuple):
        array = np.asanyarray(data, dtype=None if isinstance(data, np.ndarray) else object)
        return dict(zip(array_names(array, columns), array.T))

    import narwhals.stable.v2 as nw

    try:
        frame = nw.from_native(data)
    except TypeError:
        raise DataError(
            "Records must be a dataframe, a dict of columns or a two-way array, not a"
            f" {type(data).__name__}; for a file, use read_table"
        ) from None
    except ValueError as error:
        raise DataError(f"The dataframe cannot be read: {error}") from None
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return dict(zip(as_names(eager.columns), eager.iter_columns()))


def array_names(array: "np.ndarray", columns: Any) -> tuple[str, ...]:
    """The names of a two-way array's columns."""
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
    declared = None
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    elif hasattr(values, "categories") and hasattr(values, "codes"):  # a bare pandas Categorical
        return Column([*map(plain, values.categories), None], np.asarray(values.codes), True)
    elif not isinstance(values, np.ndarray | list | tuple | range):
        values, declared = _from_series(name, values)

    if isinstance(values, np.ndarray) and values.ndim != 1:
        raise DataError(f"The column {name} has shape {values.shape}; a column has one axis")
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufM":
        distinct, index = np.unique(values, return_inverse=True)
        labels = list(map(plain, distinct))
    else:
        seen: dict[Any, int] = {}
        items = values.tolist() if isinstance(values, np.ndarray) else values
        try:
            index = np.array([seen.setdefault(item, len(seen)) for item in items], np.int64)
        except TypeError as error:
            raise DataError(f"The column {name} holds a value that is no label: {error}") from None
        labels = list(map(plain, seen))
    if declared is None:
        return Column(labels, index)
    return Column([*declared, *labels], index + len(declared), declared=True)


def _from_series(name: str, values: Any) -> tuple[Any, list[Label] | None]:
    """A series' values, and its levels if it is a categorical that has levels of its own."""
    import narwhals.stable.v2 as nw

    series = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise DataError(f"The column {name} must be a list of labels, not {values!r}")
        return list(values), None
    declared = None
    if isinstance(series.dtype, nw.Enum):
        declared = list(map(plain, series.dtype.categories))
    # Elsewhere than in pandas, the categories of a Categorical are in no order that was chosen.
    elif series.dtype == nw.Categorical and series.implementation.is_pandas_like():
        declared = list(map(plain, series.to_native().cat.categories))
    if series.dtype.is_numeric() and not series.null_count():
        return series.to_numpy(), declared
    return series.to_list(), declared
