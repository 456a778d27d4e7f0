"""Tables from arrays of counts: plain, sparse, or labelled by pandas or xarray."""

import sys
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..arguments import as_names
from ..errors import DataError, TooLargeError, unknown, warn
from ..margins.cells import Cells, DenseCells, code_type, tabulate
from ..memory import require
from ..tables.crosstab import Crosstab
from ..tables.levels import Label, Levels, checked, marked_if_sorted, plain
from .columns import Column, bad_count, default_names, read_column
from .counting import Options, count_rows
from .doubts import TOTALS
from .records import finished

_Axis = list[tuple[Any, Column]]  # the variables along one axis: a name or `None`, and labels


def from_array(counts: Any, names: Any, levels: Any) -> Crosstab:
    if _is_a(counts, "pandas", "DataFrame", "Series"):
        return _labelled(counts.to_numpy(), list(map(_pandas_axis, counts.axes)), names, levels)
    if _is_a(counts, "xarray", "DataArray"):
        axes = [_pandas_axis(counts.get_index(dim).rename(dim)) for dim in counts.dims]
        return _labelled(counts.to_numpy(), axes, names, levels)

    cells: Cells
    if sparse.issparse(counts):
        listed = counts.tocoo()
        codes = np.stack(listed.coords, axis=1).astype(code_type(counts.shape))
        cells = tabulate(counts.shape, codes, _checked_counts(listed.data, codes))
    else:
        array = _checked_counts(counts)
        cells = DenseCells(array.shape, array.ravel())
    named = _names(names, default_names(len(cells.shape)))
    for name, size in zip(named, cells.shape):
        limits.LEVELS.check(size, name)
    labels: dict[str, Levels] = {n: tuple(range(size)) for n, size in zip(named, cells.shape)}
    for name, given in _by_name(levels, named).items():
        if len(given) != len(labels[name]):
            raise DataError(f"{name} has {len(labels[name])} levels, and {len(given)} labels")
        labels[name] = given
    return Crosstab.of(labels, cells.packed())


def from_grid(counts: Floats, axes: list[_Axis], options: Options) -> Crosstab:
    """Tabulate a labelled array, less any last row or column that is a total in name and value."""
    for i, axis in enumerate(axes):
        name, column = axis[0]
        last = column.labels[column.index[-1]]
        if str(last).lower() in {*TOTALS, "all"} and counts.shape[i] > 1:
            rest, totals = np.split(counts, [-1], axis=i)
            if np.allclose(rest.sum(axis=i, keepdims=True), totals, 1e-6, 0):
                warn(f"The level {last!r} of {name} holds the totals, and was left out")
                counts = rest
                axes[i] = [(n, _in_order(c.labels, c.index[:-1])) for n, c in axis]
    where = np.nonzero(counts)
    columns = {
        name: Column(
            column.labels,
            column.index[along],
            declared=name not in options.levels,
            mark=column.mark if column.declared else marked_if_sorted,
        )
        for axis, along in zip(axes, where)
        for name, column in axis
    }
    if not len(where[0]):
        raise DataError("The table is empty: every count is zero")
    return finished(count_rows(columns, counts[where], options), options, point_out=False)


def _labelled(values: Any, axes: list[_Axis], names: Any, levels: Any) -> Crosstab:
    own = [name for axis in axes for name, _ in axis]
    defaults = [x if name is None else name for name, x in zip(own, default_names(len(own)))]
    named = _names(names, as_names(defaults))
    renamed = iter(named)
    axes = [[(next(renamed), column) for _, column in axis] for axis in axes]
    options = Options(levels=_by_name(levels, named), missing="drop")
    return from_grid(_checked_counts(values), axes, options)


def _pandas_axis(index: Any) -> _Axis:
    """Read the variables of a pandas index.

    Labels come in the order shown, unless they are a categorical's or a MultiIndex's levels.
    """
    if index.nlevels > 1:
        used = index.remove_unused_levels()
        columns = [read_column(str(name), used.get_level_values(i).to_series())
                   for i, name in enumerate(index.names)]  # fmt: skip
        return [
            (name, column if column.declared else Column([*map(plain, labels), None], codes))
            for name, column, labels, codes in zip(index.names, columns, used.levels, used.codes)
        ]
    column = read_column(str(index.name), index.to_series())
    return [(index.name, column if column.declared else _in_order(column.labels, column.index))]


def _in_order(labels: Sequence[Label], index: Ints) -> Column:
    seen: dict[Label, int] = {}
    codes = [seen.setdefault(labels[i], len(seen)) for i in index.tolist()]
    return Column(list(seen), np.array(codes, np.int64))


def _is_a(value: object, package: str, *classes: str) -> bool:
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def _names(given: Any, defaults: tuple[str, ...]) -> tuple[str, ...]:
    named = defaults if given is None else as_names(given)
    if len(named) != len(defaults):
        raise DataError(f"The counts have {len(defaults)} axes, and {len(named)} are named")
    return named


def _by_name(levels: Any, names: tuple[str, ...]) -> dict[str, Levels]:
    if levels is not None and not isinstance(levels, Mapping):
        if len(levels) != len(names):
            raise DataError(f"The counts have {len(names)} axes, and {len(levels)} have levels")
        levels = dict(zip(names, levels))
    for name in map(str, levels or {}):
        if name not in names:
            raise DataError(f"In levels: {unknown(name, names, 'variable')}")
    return {str(name): checked(name, given) for name, given in (levels or {}).items()}


def _checked_counts(counts: Any, cells: Ints | None = None) -> Floats:
    """Check an array of counts, or the counts of the listed `cells`, and return a private copy."""
    if np.ma.is_masked(counts):
        raise DataError("The counts have masked cells; fill them with their counts, or with 0")
    try:
        given = np.asarray(counts)
        if given.dtype.kind in "cMm":
            raise TypeError(f"they are of type {given.dtype}")
        limits.DENSE_CELLS.check(prod(given.shape), "The array")
        require(8 * given.size, f"A table of {given.size:,} cells", "use Table.from_records")
        is_plain = given.flags.c_contiguous and given.dtype in (np.float64, np.int64)
        array = np.empty(given.shape) if is_plain else given.astype(np.float64, order="C")
    except TooLargeError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"The counts must be a regular array of numbers: {error}") from None
    if array.ndim == 0:
        raise DataError("The counts must be an array with an axis for each variable")
    if array.size == 0 and cells is None:
        raise DataError(f"The table is empty: the counts have shape {array.shape}")
    source = given.ravel().view() if is_plain else array.ravel().view()
    source.flags.writeable = False  # or the kernel would be compiled again for one that is not
    n_bad, n_positive = np.sum(cellwise.each(cellwise.copy_counts, (source, array.ravel())), axis=0)
    if n_bad:
        where = tuple(np.argwhere(~np.isfinite(array) | (array < 0))[0].tolist())
        cell = where if cells is None else tuple(cells[where].tolist())
        raise DataError(bad_count(plain(array[where]), f"in cell {cell}"))
    if not n_positive:
        raise DataError("The table is empty: every count is zero")
    return array
