"""Counts of some records. Tallies of different records add up, whatever labels each has seen."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..errors import DataError
from .cells import SparseCells, code_type, tabulate
from .columns import Column, unknown
from .levels import (
    MISSING,
    Label,
    Levels,
    checked,
    extended,
    in_default_order,
    numbers_in,
    plain,
    shown,
)

_LEAST_MERGE = 1 << 21  # cells that may wait to be merged, however few the total has


@dataclass(frozen=True)
class Options:
    """The choices that every reader of records takes. See `Table.from_records`."""

    count: str | None = None
    levels: Mapping[str, Levels] = field(default_factory=dict)
    missing: str = "error"
    absent: frozenset[Label] = frozenset([None])  # the labels that mean missing

    @classmethod
    def checked(cls, count: Any, levels: Any, missing: str, missing_values: Any) -> "Options":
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
        )

    def needed(self, names: Sequence[str]) -> list[str]:
        """The columns to read for these variables."""
        return [*names, *([] if self.count is None else [self.count])]


@dataclass(frozen=True)
class Tally:
    levels: dict[str, Levels]
    cells: SparseCells
    declared: frozenset[str] = frozenset()  # variables whose levels were chosen, not found
    rows: int = 0
    dropped: int = 0  # of the rows
    gaps: Counter[str] = field(default_factory=Counter)  # missing values, by variable


def count_rows(
    columns: Mapping[str, Column], counts: Floats | None, options: Options, rows: Ints | None = None
) -> Tally:
    """Where identical rows were pooled, `rows` says how many each stands for."""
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
        levels[name] += (MISSING,) * keep
        numbers = numbers_in(levels[name], column.labels) % max(len(levels[name]), 1)
        recoded.append(numbers.astype(code_type([len(levels[name])])).take(index))
    cells = tabulate(
        tuple(map(len, levels.values())),
        np.stack(recoded, axis=1),
        None if counts is None else counts[complete],
    )
    declared = {name for name, column in columns.items() if column.declared}.union(options.levels)
    total = len(incomplete) if rows is None else int(rows.sum())
    return Tally(levels, cells, frozenset(declared), total, how_many(incomplete), gaps)


def merged(*tallies: Tally) -> Tally:
    """Their sum. They have the same variables, in the same order."""
    if len(tallies) == 1:
        return tallies[0]
    levels = {}
    for name in tallies[0].levels:
        chosen_first = sorted(tallies, key=lambda tally: name not in tally.declared)
        own, *others = dict.fromkeys(tally.levels[name] for tally in chosen_first)
        levels[name] = extended(own, others)
        limits.LEVELS.check(len(levels[name]), name)
    shape = tuple(map(len, levels.values()))
    codes = [
        tally.cells.relevel(
            shape,
            {
                axis: numbers_in(levels[name], own)
                for axis, (name, own) in enumerate(tally.levels.items())
                if own != levels[name]
            },
        ).codes
        for tally in tallies
    ]
    counts = np.concatenate([tally.cells.counts for tally in tallies])
    return Tally(
        levels,
        tabulate(shape, np.concatenate(codes), counts),
        frozenset[str]().union(*(tally.declared for tally in tallies)),
        sum(tally.rows for tally in tallies),
        sum(tally.dropped for tally in tallies),
        sum((tally.gaps for tally in tallies), Counter[str]()),
    )


def streamed(batches: Iterable[Tally]) -> Tally:
    """The sum of at least one batch, in memory that follows the distinct cells."""
    held: list[Tally] = []
    for batch in batches:
        held.append(batch)
        waiting = sum(tally.cells.n_observed for tally in held[1:])
        if waiting > max(2 * held[0].cells.n_observed, _LEAST_MERGE) or len(held) > 64:
            held = [merged(*held)]
    return merged(*held)


def levels_of(name: str, column: Column, index: Ints, options: Options) -> Levels:
    if column.declared and name not in options.levels:
        return tuple(x for x in dict.fromkeys(column.labels) if x not in options.absent)
    is_used = np.zeros(len(column.labels), bool)
    is_used[index] = True
    used = {column.labels[i] for i in np.flatnonzero(is_used).tolist()} - options.absent
    if (given := options.levels.get(name)) is None:
        return in_default_order(used)
    if strays := used - set(given):
        raise DataError(
            f"{name} holds {shown(in_default_order(strays))}, not among its levels"
            f" {shown(given)}; add to levels, or list in missing_values"
        )
    return given
