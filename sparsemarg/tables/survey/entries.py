"""Sums of a survey's rows, for each distinct record in each sampling unit. They add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...margins.cells import SparseCells, code_type, distinct
from ..levels import MISSING, Levels, numbers_in

ROWS, WEIGHTS, SQUARES, REPLICATES = range(4)  # the columns of `Entries.sums`


@dataclass(frozen=True, eq=False)
class Entries:
    """Rows that agree in the variables and in the design's labels, pooled.

    Attributes:
        levels: The labels of the variables. The code past the last is a blank.
        codes: The distinct records, a row of level numbers for each.
        record: Each entry's row of `codes`; or -1 if it was dropped, or is outside the domain.
        labels: The labels of the design's columns.
        keys: Each entry's number among the `labels` of each of those.
        sums: Each entry's rows, weights, squared weights, and any replicate weights.
        gram: The sums of products of the replicate weights' deviations, over single rows.
    """

    levels: dict[str, Levels]
    codes: Ints
    record: Ints
    labels: dict[str, Levels]
    keys: dict[str, Ints]
    sums: Floats
    gram: Floats

    @classmethod
    def of(cls, levels: dict[str, Levels], cells: SparseCells) -> "Entries":
        """Return listed cells as entries with no design, whose one sum is the count."""
        record = np.arange(cells.n_observed)
        return cls(levels, cells.codes, record, {}, {}, cells.counts[:, None], np.empty((0, 0)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    def pooled(self) -> "Entries":
        """Return the entries with none twice, and with the records in use in C order."""
        used = np.flatnonzero(np.bincount(self.record + 1, minlength=len(self.codes) + 1)[1:])
        codes = self.codes if len(used) == len(self.codes) else self.codes[used]
        numbers, firsts = distinct([size + 1 for size in self.shape], codes)
        renumbered = np.full(len(self.codes) + 1, -1)
        renumbered[used] = numbers
        record = renumbered[self.record]
        columns = np.empty((len(record), len(self.keys) + 1), np.uint32)
        for i, column in enumerate([*self.keys.values(), record + 1]):
            columns[:, i] = column
        entry, kept = distinct([*map(len, self.labels.values()), len(firsts) + 1], columns)
        sums = [np.bincount(entry, column, len(kept)) for column in self.sums.T]
        keys = {name: column[kept] for name, column in self.keys.items()}
        return replace(
            self, codes=codes[firsts], record=record[kept], keys=keys, sums=np.array(sums, float).T
        )

    def coded_as(self, levels: Mapping[str, Levels]) -> Ints:
        """Return the records over other variables and levels, by label. What they lack is blank."""
        if list(levels.items()) == list(self.levels.items()):
            return self.codes
        shape, axis = (
            [len(own) for own in levels.values()],
            {x: i for i, x in enumerate(self.levels)},
        )
        codes = np.empty((len(self.codes), len(shape)), code_type([size + 1 for size in shape]))
        for i, (name, own) in enumerate(levels.items()):
            if name not in axis:
                codes[:, i] = shape[i]
                continue
            numbers = numbers_in(own, (*self.levels[name], MISSING))
            codes[:, i] = np.where(numbers < 0, shape[i], numbers)[self.codes[:, axis[name]]]
        return codes

    def over(self, levels: Mapping[str, Levels]) -> "Entries":
        """Return the entries over other variables and levels, not yet pooled."""
        return replace(self, levels=dict(levels), codes=self.coded_as(levels))

    def within(self, is_kept: "np.ndarray") -> "Entries":
        """Return the entries with only the marked records inside the domain, not yet pooled."""
        return replace(
            self, record=np.where(np.append(is_kept, False)[self.record], self.record, -1)
        )


def sums_of(rows: Floats, weights: Floats, replicates: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return `Entries.sums` and `gram`, for records that each stand for so many `rows`."""
    with np.errstate(over="ignore"):  # `Survey.scale` refuses weights that are so large
        squares = rows * weights**2
    sums = np.array([rows, rows * weights, squares, *(rows * x for x in replicates)]).T
    if not replicates:
        return sums, np.empty((0, 0))
    deviations = (np.array(replicates) - weights) * np.sqrt(rows)
    return sums, linalg.product(deviations, deviations.T)


def joined(parts: Sequence[Entries], levels: Mapping[str, Levels]) -> Entries:
    """Return the sum of the entries of different rows, over `levels` that hold all of theirs."""
    labels, keys = {}, {}
    for name in parts[0].labels:
        labels[name] = tuple(dict.fromkeys(x for part in parts for x in part.labels[name]))
        number = {label: i for i, label in enumerate(labels[name])}
        moves = (np.array([number[x] for x in part.labels[name]], np.uint32) for part in parts)
        keys[name] = np.concatenate([move[part.keys[name]] for move, part in zip(moves, parts)])
    starts = np.cumsum([0, *(len(part.codes) for part in parts)])
    return Entries(
        dict(levels),
        np.concatenate([part.coded_as(levels) for part in parts]),
        np.concatenate([np.where(x.record < 0, -1, x.record + at) for x, at in zip(parts, starts)]),
        labels,
        keys,
        np.concatenate([part.sums for part in parts]),
        np.sum([part.gram for part in parts], axis=0),
    ).pooled()
