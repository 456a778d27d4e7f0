"""Count rows of labelled columns into a `Tally`, by the options that every reader takes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..arguments import as_names
from ..errors import DataError, unknown
from ..margins.cells import SparseCells, code_type, tabulate
from ..tables.levels import (
    MISSING,
    Label,
    Levels,
    checked,
    followed_by,
    in_default_order,
    numbers_in,
    plain,
    shown,
)
from ..tables.survey.design import Plan
from ..tables.survey.entries import WEIGHTS
from ..tables.tally import Tally
from .columns import Column, choose
from .survey import DesignColumns


@dataclass(frozen=True)
class Options:
    """The choices that every reader of records takes. See `Table.from_records`."""

    count: str | None = None
    levels: Mapping[str, Levels] = field(default_factory=dict)
    missing: str = "error"
    absent: frozenset[Label] = frozenset([None])  # the labels that mean missing
    plan: Plan | None = None
    asked: frozenset[str] = frozenset()  # variables, even if the design names them too

    @classmethod
    def checked(
        cls, count: Any, levels: Any, missing: str, missing_values: Any, design: object = None
    ) -> "Options":
        if missing not in ("drop", "error", "ignorable"):
            raise DataError(f"missing must be 'drop', 'error' or 'ignorable', not {missing!r}")
        if not isinstance(count, str | int | np.integer | None):
            raise DataError("count must be the name of the column that holds the counts")
        if not isinstance(levels, Mapping | None):
            raise DataError("levels must be a dict from each variable to its labels in order")
        several = isinstance(missing_values, Iterable) and not isinstance(missing_values, str)
        return cls(
            None if count is None else str(count),
            {str(name): checked(name, labels) for name, labels in (levels or {}).items()},
            missing,
            frozenset([None, *map(plain, missing_values if several else [missing_values])]),
            Plan.checked(design),
        )

    def needed(self, names: Sequence[str]) -> list[str]:
        """Return the columns to read: the variables `names`, any design's, and any of counts."""
        design = (*self.plan.keys, *self.plan.summed) if self.plan else ()
        return list(dict.fromkeys([*names, *design, *([] if self.count is None else [self.count])]))

    def variables(self, present: Sequence[str], columns: Any) -> tuple[str, ...]:
        """Return the variables: the `columns` asked for, or all but the counts and the design's."""
        if self.plan is None:
            return choose(present, columns, self.count)
        if design := [*self.plan.named, *self.plan.keys]:
            choose(present, list(dict.fromkeys(design)), None)
        others = set(self.plan.named) - self.asked if columns is None else set(self.plan.summed)
        names = [x for x in (present if columns is None else as_names(columns)) if x not in others]
        return choose(present, names, self.count)


def count_rows(
    columns: Mapping[str, Column],
    counts: Floats | None,
    options: Options,
    rows: Ints | None = None,
    design: DesignColumns | None = None,
) -> Tally:
    """Tally labelled columns. If identical rows were pooled, `rows` says how many each is."""
    for name in options.levels:
        if name not in columns:
            raise DataError(f"In levels: {unknown(name, list(columns), 'variable')}")

    def how_many(which: "np.ndarray") -> int:
        return int(np.count_nonzero(which) if rows is None else rows[which].sum())

    incomplete, gaps = np.zeros(len(next(iter(columns.values())).index), bool), Counter[str]()
    keep = options.missing == "ignorable"
    for name, column in () if keep else columns.items():
        is_missing = np.array([label in options.absent for label in column.labels], bool)
        if is_missing.any() and (where := is_missing[column.index]).any():
            incomplete |= where
            gaps[name] = how_many(where)
    complete = ~incomplete if gaps else slice(None)

    levels, recoded = {}, []
    for name, column in columns.items():
        index = column.index[complete].astype(np.intp, copy=False)
        levels[name] = levels_of(name, column, index, options)
        if keep:
            levels[name] = followed_by(levels[name], MISSING)
        numbers = numbers_in(levels[name], column.labels) % max(len(levels[name]), 1)
        recoded.append(numbers.astype(code_type([len(levels[name])])).take(index))
    shape, codes, entries = tuple(map(len, levels.values())), np.stack(recoded, axis=1), None
    if design is None:
        cells = tabulate(shape, codes, None if counts is None else counts[complete])
    else:
        entries = design.entries(levels, codes, ~incomplete, counts).pooled()
        weights = np.bincount(entries.record + 1, entries.sums[:, WEIGHTS], 1)[1:]
        cells = SparseCells(shape, entries.codes, weights.astype(np.float64))
    declared = {name for name, column in columns.items() if column.declared}.union(options.levels)
    total = len(incomplete) if rows is None else int(rows.sum())
    return Tally(levels, cells, frozenset(declared), total, how_many(incomplete), gaps, entries)


def levels_of(name: str, column: Column, index: Ints, options: Options) -> Levels:
    if column.declared and name not in options.levels:
        own = tuple(x for x in dict.fromkeys(column.labels) if x not in options.absent)
        limits.LEVELS.check(len(own), name)
        return column.mark(own)
    is_used = np.zeros(len(column.labels), bool)
    is_used[index] = True
    used = {column.labels[i] for i in np.flatnonzero(is_used).tolist()} - options.absent
    given = options.levels.get(name)
    limits.LEVELS.check(len(used if given is None else given), name)
    if given is None:
        return in_default_order(used)
    if strays := used - set(given):
        raise DataError(
            f"{name} holds {shown(in_default_order(strays))}, not among its levels"
            f" {shown(given)}; add to levels, or list in missing_values"
        )
    return given
