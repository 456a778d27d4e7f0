"""Count records, or add up frequency rows, into cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsemarg_kernels import records as kernels
from sparsemarg_kernels.threads import over_chunks

from .. import limits
from ..arguments import as_names
from ..errors import DataError, listing, warn
from ..margins.cells import code_type, tabulate
from ..tables.crosstab import Crosstab
from ..tables.levels import MISSING, Levels
from ..tables.survey.survey import Survey
from ..tables.tally import Tally
from . import doubts, partitions
from .columns import array_names, named_columns, read_column, read_counts
from .counting import Options, count_rows
from .survey import DesignColumns


def from_data(data: Any, columns: Any, options: Options) -> Crosstab:
    if (quick := _from_integers(data, columns, options)) is not None:
        return quick
    columns = None if columns is None else as_names(columns)
    if partitions.is_dask_frame(data):
        names = options.variables(list(map(str, data.columns)), columns)
        parts = partitions.selected(data, options.needed(names)).to_delayed()
        return finished(partitions.reduced(_count_frame, parts, names, options), options)
    raw = named_columns(data, columns, lambda x: options.needed(options.variables(x, columns)))
    return finished(count_columns(raw, options.variables(list(raw), columns), options), options)


def count_columns(
    raw: Mapping[str, Any], names: Sequence[str], options: Options, first_row: int = 0
) -> Tally:
    read = {name: read_column(name, raw[name]) for name in names}
    lengths = {name: len(column.index) for name, column in read.items()}
    counts = None
    if options.count is not None:
        counts = read_counts(options.count, raw[options.count], first_row)
        lengths[options.count] = len(counts)
    design = None
    if options.plan:
        design = DesignColumns.read(options.plan, raw, first_row)
        lengths |= design.lengths(options.plan)
    require_equal_lengths(lengths)
    return count_rows(read, counts, options, design=design)


def require_equal_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length:,}" for name, length in lengths.items())
        raise DataError(f"The columns differ in length: {sizes}")


def finished(tally: Tally, options: Options, point_out: bool = True) -> Crosstab:
    """Return a tally's crosstab, after the checks that need every row to have been counted."""
    if not tally.rows:
        raise DataError("The table is empty: there are no records")
    if tally.dropped:
        faults = listing(f"{name} ({count:,})" for name, count in tally.gaps.items())
        found = f"{tally.dropped:,} of {tally.rows:,} rows have a missing value, in {faults}"
        n_cells = tally.dropped * len(tally.levels)
        keeping = (
            f"missing='ignorable' would keep the {n_cells - tally.gaps.total():,} answers that they"
            " have, and is sound even if blanks depend on other answers"
        )
        if options.missing == "error":
            raise DataError(f"{found}; pass missing='drop' to leave them out; {keeping}")
        if tally.dropped == tally.rows:
            raise DataError(f"The table is empty: {found}; choose fewer columns; {keeping}")
        warn(f"{found}, and were dropped; {keeping}")
    if not tally.cells.n_observed:
        raise DataError(
            f"The table is empty: every {'weight' if options.plan else 'count'} is zero"
        )
    if point_out:
        doubts.point_out(tally, has_counts=options.count is not None or bool(options.plan))
    if options.plan and tally.entries:
        doubts.point_out_strata(options.plan.strata, tally.entries.labels)
        levels = {n: x[: len(x) - (x[-1] is MISSING)] for n, x in tally.levels.items()}
        entries = tally.entries.over(levels)
        is_pooled = len(levels) == len(tally.entries.levels)
        survey = Survey(options.plan, entries if is_pooled else entries.pooled())
        survey.stages  # noqa: B018 - it refuses a population that cannot be right
        return Crosstab.of_survey(survey, tally.dropped)
    table = Crosstab.of(tally.levels, tally.cells.packed(), tally.dropped)
    if options.count and doubts.looks_like_weights(options.count, tally):
        table.weight_column = options.count
    return table


def _count_frame(frame: Any, names: Sequence[str], options: Options) -> Tally:
    return count_columns(named_columns(frame, None), names, options)


def _from_integers(data: Any, columns: Any, options: Options) -> Crosstab | None:
    """Tabulate a plain array of integers in a narrow range quickly, or else return `None`."""
    if type(data) is not np.ndarray or data.dtype.kind not in "iu" or data.dtype == np.uint64:
        return None
    names = array_names(data, columns)
    if not names or options.count or options.plan or options.levels or len(options.absent) > 1:
        return None
    limits.VARIABLES.check(len(names), "The table")
    ends = over_chunks(lambda a, b: (data[a:b].min(), data[a:b].max()), len(data), len(names) // 2)
    least = int(np.min(ends))
    span = int(np.max(ends)) - least + 1
    if span > min(max(len(data), 1024), limits.LEVELS.most):
        return None
    data = np.ascontiguousarray(data, data.dtype.newbyteorder("="))
    seen = np.zeros((len(names), span), np.uint8)
    over_chunks(lambda a, b: kernels.mark_seen(data[a:b], least, seen), len(data), len(names))
    levels: dict[str, Levels] = {
        name: tuple((row.nonzero()[0] + least).tolist()) for name, row in zip(names, seen)
    }
    shape = tuple(map(len, levels.values()))
    codes = np.empty(data.shape, code_type(shape))
    numbers = seen.cumsum(axis=1, dtype=np.int64) - 1
    over_chunks(
        lambda a, b: kernels.recode(data[a:b], least, numbers, codes[a:b]), len(data), len(names)
    )
    return Crosstab.of(levels, tabulate(shape, codes).packed())
