"""The rows that `regress` and `gee` take: categorical columns beside covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress
from os import PathLike
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, listing, unknown, warn
from ..io.columns import named_columns, read_column, read_counts
from ..io.counting import Options, levels_of
from ..io.doubts import is_weight, point_out_strata
from ..io.records import require_equal_lengths
from ..io.survey import DesignColumns
from ..models.covariates import covariate_frame, variables_of
from ..models.formula import Formula
from ..results.table import Table
from ..tables.levels import Levels, numbers_in, shown
from ..tables.survey.survey import Survey
from ..tables.weights import on_weights


@dataclass(frozen=True)
class Records:
    """The complete rows. Each categorical column is its level numbers."""

    levels: dict[str, Levels]
    codes: dict[str, Ints]
    counts: Floats
    covariates: Any  # a pandas frame
    formulas: dict[str, Formula]  # by text
    dropped: int
    survey: Survey | None  # whose records are these rows, and whose scaled weights are the counts

    def totals(self, name: str) -> Floats:
        """Return the count of each level of a categorical column."""
        return np.bincount(self.codes[name], self.counts, len(self.levels[name])).astype(np.float64)

    def without_unused(self, name: str) -> "Records":
        """Return the records without the levels of the response `name` that nobody has."""
        if (is_used := self.totals(name) > 0).all():
            return self
        labels = self.levels[name]
        warn(f"The response {name} is never {shown(compress(labels, ~is_used))}, which is left out")
        levels = self.levels | {name: type(labels)(compress(labels, is_used))}
        codes = self.codes | {name: (np.cumsum(is_used) - 1)[self.codes[name]]}
        return replace(self, levels=levels, codes=codes)


def read_records(
    data: Any, categorical: Sequence[str], texts: Sequence[str], options: Options
) -> Records:
    """Read the `categorical` columns, and the covariates that the formulas in `texts` use."""
    if isinstance(data, str | PathLike | Table):
        raise DataError(
            f"Covariates need a dataframe or a dict of columns, not a {type(data).__name__}; read a"
            " file with pandas or Polars"
        )

    @cache
    def parsed(present: tuple[str, ...]) -> dict[str, Formula]:
        return {text: Formula.parsed(text, present) for text in dict.fromkeys(texts)}

    def used(present: Sequence[str]) -> list[str]:
        return [*options.needed(categorical), *variables_of(parsed(tuple(present)).values())]

    raw = named_columns(data, None, used)
    for name in (*options.needed(categorical), *options.levels):
        if name not in raw:
            raise DataError(unknown(name, list(raw), "column"))
    formulas = parsed(tuple(raw))
    frame, gaps = covariate_frame(raw, variables_of(formulas.values()), options)
    read = {name: read_column(name, raw[name]) for name in categorical}
    for name, column in read.items():
        gaps[name] = np.array([x in options.absent for x in column.labels], bool)[column.index]
    size = len(gaps[categorical[0]])
    counts = (
        np.ones(size) if options.count is None else read_counts(options.count, raw[options.count])
    )
    require_equal_lengths({"the counts": len(counts), **{n: len(x) for n, x in gaps.items()}})

    design = None
    if options.plan:
        design = DesignColumns.read(options.plan, raw)
        require_equal_lengths({categorical[0]: size, **design.lengths(options.plan)})
        point_out_strata(options.plan.strata, design.labels)
    elif options.count and size >= 20 and is_weight(options.count, counts):
        warn(on_weights(options.count))
    frequencies = counts
    counts = counts * (design.summed[0] > 0) if design and design.summed else counts

    complete = ~np.any(list(gaps.values()), axis=0)
    if dropped := size - np.count_nonzero(complete):
        faults = listing(f"{n} ({np.count_nonzero(x):,})" for n, x in gaps.items() if x.any())
        warn(f"{dropped:,} of {size:,} rows have a missing value, in {faults}, and were dropped")
    if not counts[complete].any():
        raise DataError("There is no complete record with a count")
    # A level that no subject has can have no coefficient.
    factors, kept = list(frame.select_dtypes("category")), complete.copy()
    if not counts.all():
        for name in {*factors, *(x for one in formulas.values() for x in one.factors)}:
            values = frame[name].cat.codes if name in factors else frame[name]
            kept &= np.isin(values, np.asarray(values)[complete & (counts > 0)])
    if not len(frame.columns):
        frame = frame.reindex(range(size))
    if not kept.all():
        frame, counts = frame.take(np.flatnonzero(kept)), counts[kept]
    for name in factors:
        frame[name] = frame[name].cat.remove_unused_categories()
    levels, codes = {}, {}
    for name, column in read.items():
        levels[name] = levels_of(name, column, column.index[complete], options)
        codes[name] = numbers_in(levels[name], column.labels)[column.index[kept]]
    survey = None
    if options.plan and design:
        survey = design.of_rows(options.plan, kept, frequencies)
        counts, _ = survey.counts, survey.contrasts  # the latter refuses a bad design
    return Records(levels, codes, counts, frame, formulas, int(dropped), survey)


def require_nested(records: Records, cluster: str) -> None:
    """Raise unless all the rows of each subject lie in one of the design's clusters."""
    if (survey := records.survey) is None or not survey.plan.clusters:
        return
    record, subject = survey.entries.record, records.codes[cluster]
    pairs = np.unique([subject[record[record >= 0]], survey.stages[0].unit[record >= 0]], axis=1)
    if len(twice := np.flatnonzero(np.diff(pairs[0]) == 0)):
        raise DataError(
            f"{cluster}={records.levels[cluster][pairs[0, twice[0]]]!r} has rows in several of the"
            " design's clusters or strata; give each subject a label of its own, and one cluster"
        )
