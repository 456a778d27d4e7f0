"""The rows that `regress` and `gee` take: categorical columns beside covariates."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, listing, unknown, warn
from ..io.columns import named_columns, read_column, read_counts
from ..io.counting import Options, levels_of
from ..io.records import require_equal_lengths
from ..models.covariates import covariate_frame, variables_of
from ..results.table import Table
from ..tables.levels import Levels, numbers_in


@dataclass(frozen=True)
class Records:
    """The complete rows. Each categorical column is its level numbers."""

    levels: dict[str, Levels]
    codes: dict[str, Ints]
    counts: Floats
    covariates: Any  # a pandas frame
    dropped: int


def read_records(
    data: Any, categorical: Sequence[str], formulas: Sequence[str], options: Options
) -> Records:
    if isinstance(data, str | PathLike | Table):
        raise DataError(
            f"Covariates need a dataframe or a dict of columns, not a {type(data).__name__}; read a"
            " file with pandas or Polars"
        )
    raw = named_columns(data, None)
    for name in (*options.needed(categorical), *options.levels):
        if name not in raw:
            raise DataError(unknown(name, list(raw), "column"))
    frame, gaps = covariate_frame(raw, variables_of(formulas, list(raw)), options)
    read = {name: read_column(name, raw[name]) for name in categorical}
    for name, column in read.items():
        gaps[name] = np.array([x in options.absent for x in column.labels], bool)[column.index]
    size = len(gaps[categorical[0]])
    counts = (
        np.ones(size) if options.count is None else read_counts(options.count, raw[options.count])
    )
    require_equal_lengths({"the counts": len(counts), **{n: len(x) for n, x in gaps.items()}})

    complete = ~np.any(list(gaps.values()), axis=0)
    if dropped := size - np.count_nonzero(complete):
        faults = listing(f"{n} ({np.count_nonzero(x):,})" for n, x in gaps.items() if x.any())
        warn(f"{dropped:,} of {size:,} rows have a missing value, in {faults}, and were dropped")
        frame, counts = frame[complete].reset_index(drop=True), counts[complete]
        for name in frame.select_dtypes("category").columns.difference(list(options.levels)):
            frame[name] = frame[name].cat.remove_unused_categories()
    if not counts.any():
        raise DataError("There is no complete record with a count")
    levels, codes = {}, {}
    for name, column in read.items():
        index = column.index[complete]
        levels[name] = levels_of(name, column, index, options)
        codes[name] = numbers_in(levels[name], column.labels)[index]
    return Records(levels, codes, counts, frame, int(dropped))
