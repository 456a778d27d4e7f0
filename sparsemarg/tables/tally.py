"""Counts of some records. Tallies of different records add up, whatever labels each has seen."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..margins.cells import SparseCells, tabulate
from .levels import MISSING, Levels, extended, numbers_in
from .survey.entries import Entries, joined

_LEAST_MERGE = 1 << 21  # cells that may wait to be merged, however few the total has


@dataclass(frozen=True)
class Tally:
    levels: dict[str, Levels]
    cells: SparseCells
    declared: frozenset[str] = frozenset()  # variables whose levels were chosen, not found
    rows: int = 0
    dropped: int = 0  # of the rows
    gaps: Counter[str] = field(default_factory=Counter)  # missing values, by variable
    entries: Entries | None = None  # under a survey design

    @property
    def size(self) -> int:
        """The number of rows that it holds."""
        return self.cells.n_observed if self.entries is None else len(self.entries.record)


def merged(*tallies: Tally) -> Tally:
    """Return the sum of tallies that have the same variables, in the same order."""
    if len(tallies) == 1:
        return tallies[0]
    levels = {}
    for name in tallies[0].levels:
        chosen_first = sorted(tallies, key=lambda tally: name not in tally.declared)
        own, *others = dict.fromkeys(tally.levels[name] for tally in chosen_first)
        levels[name] = extended(own, others)
        limits.LEVELS.check(len(levels[name]) - (MISSING in levels[name][-1:]), name)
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
    entries = [tally.entries for tally in tallies if tally.entries]
    return Tally(
        levels,
        tabulate(shape, np.concatenate(codes), counts),
        frozenset[str]().union(*(tally.declared for tally in tallies)),
        sum(tally.rows for tally in tallies),
        sum(tally.dropped for tally in tallies),
        sum((tally.gaps for tally in tallies), Counter[str]()),
        joined(entries, levels) if entries else None,
    )


def streamed(batches: Iterable[Tally]) -> Tally:
    """Return the sum of one or more tallies, using memory in proportion to the distinct cells."""
    held: list[Tally] = []
    for batch in batches:
        held.append(batch)
        waiting = sum(tally.size for tally in held[1:])
        if waiting > max(2 * held[0].size, _LEAST_MERGE) or len(held) > 64:
            held = [merged(*held)]
    return merged(*held)
