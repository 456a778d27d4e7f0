"""Margins of a stored table, and their transpose, by strides.

The table is read once, as rows whose *tail* is its last few axes. While a row is in cache it is
added to every result. Margins that cut across the tail share a *bundle*: a partial sum that keeps
the whole tail, so that the inner loop is a plain vector addition whatever the axes are. The margins
are then taken from the small bundle in the same way.
"""

from collections.abc import Sequence
from itertools import accumulate as running_total
from math import prod

import numpy as np

from .cellwise import fitted
from .jit import Floats, Ints, inlined, kernel
from .threads import accumulate, over_chunks

Axes = tuple[int, ...]
Layout = tuple[Ints, Ints, Ints, Ints, Ints]

_TAIL = 1024  # cells in a row: a few of them fit the first-level cache
_BUNDLE = 1 << 15  # cells in a shared partial sum: a few of them fit the second
_BLOCK = 8192  # cells that go through several steps together, from the second-level cache
_LONG_RUN = 16  # cells, which are worth a loop of their own

# What a result does with a row.
TOTAL, WHOLE, INDEXED = 0, 1, 2


class Strided:
    """The products `M x` and `M'w` for `margins`, each of sorted axes, stacked in C order."""

    def __init__(self, shape: Sequence[int], margins: Sequence[Axes]) -> None:
        split = tail_start(shape, _TAIL)
        self.n_rows, self.row_length = prod(shape[:split]), prod(shape[split:])

        def size(axes: Axes) -> int:
            return prod(shape[axis] for axis in axes)

        ends = list(running_total(map(size, margins), initial=0))
        self.size = ends[-1]
        bundles, direct = _bundle(shape, split, margins)

        # The results of the one pass: the stack itself, with the bundles behind it.
        pieces = [(margins[i], ends[i]) for i in direct]
        self._length = self.size
        self._bundles: list[tuple[slice, Strided, Ints]] = []
        for axes, members in bundles:
            within = [tuple(map(axes.index, margins[i])) for i in members]
            self._bundles.append(
                (
                    slice(self._length, self._length + size(axes)),
                    Strided([shape[axis] for axis in axes], within),
                    np.concatenate([np.arange(ends[i], ends[i + 1]) for i in members]),
                )
            )
            pieces.append((axes, self._length))
            self._length += size(axes)
        self._layout = layout(shape, split, pieces)

        # One large result is too dear to copy for each chunk, so they share out its first axis.
        self._parted: tuple[int, int] | None = None
        if len(pieces) == 1 and self._length > _BUNDLE and (axis := pieces[0][0][0]) < split:
            self._parted = prod(shape[axis:split]), prod(shape[axis + 1 : split])

    def sums(self, table: Floats) -> Floats:
        """Return the stacked margins of a flat table."""
        rows = table.reshape(self.n_rows, self.row_length)

        def add(start: int, stop: int, out: Floats) -> None:
            _sum_rows(rows[start:stop], start, *self._layout, out)

        if self._parted is None:
            out = accumulate(add, self.n_rows, self.row_length, self._length)
        else:
            out, (period, stride) = np.zeros(self._length), self._parted

            def add_levels(start: int, stop: int) -> None:
                for first in range(0, self.n_rows, period):
                    add(first + start * stride, first + stop * stride, out)

            over_chunks(add_levels, period // stride, len(table) * stride // period)
        return self._unbundled(out)

    def rescale(self, stacked: Floats, n: Floats, m: Floats) -> tuple[Floats, float]:
        """Set `m` as `cellwise.fitted` does, and return its margins and its rough deviance.

        That is `broadcast`, a division and `sums` in one pass, while each row is in cache.
        """
        terms, rough = self._bundled(stacked), dict[int, float]()
        counts, result = (x.reshape(self.n_rows, self.row_length) for x in (n, m))

        def add(start: int, stop: int, out: Floats) -> None:
            rows = slice(start, stop)
            rough[start] = _rescale_rows(
                counts[rows], result[rows], start, self._layout, terms, out
            )

        out = accumulate(add, self.n_rows, self.row_length, self._length)
        return self._unbundled(out), sum(rough[start] for start in sorted(rough))

    def broadcast(self, stacked: Floats, out: Floats, first_row: int = 0) -> None:
        """Set each cell of `out`, whole rows from `first_row` on, to the sum of its terms."""
        terms, rows = self._bundled(stacked), out.reshape(-1, self.row_length)
        over_chunks(
            lambda start, stop: _fill_rows(
                rows[start:stop], first_row + start, *self._layout, terms
            ),
            len(rows),
            self.row_length,
        )

    def _bundled(self, stacked: Floats) -> Floats:
        terms = np.empty(self._length)
        terms[: self.size] = stacked
        for place, inner, members in self._bundles:
            inner.broadcast(stacked[members], terms[place])
        return terms

    def _unbundled(self, sums: Floats) -> Floats:
        for place, inner, members in self._bundles:
            sums[members] = inner.sums(sums[place])
        return sums[: self.size]


def tail_start(shape: Sequence[int], most: int) -> int:
    """Return the first axis of the longest tail of up to `most` cells, or else the last axis."""
    split = max(len(shape) - 1, 0)
    while split and prod(shape[split - 1 :]) <= most:
        split -= 1
    return split


def _bundle(
    shape: Sequence[int], split: int, margins: Sequence[Axes]
) -> tuple[list[tuple[Axes, list[int]]], list[int]]:
    """Return the bundles with the margins that each serves, and the margins summed directly."""
    tail = tuple(range(split, len(shape)))
    worthwhile = prod(shape) // 8

    def size(outer: set[int]) -> int:
        return prod(shape[axis] for axis in (*outer, *tail))

    bundles: list[tuple[set[int], list[int]]] = []
    direct = []
    for i in sorted(range(len(margins)), key=lambda i: -sum(a < split for a in margins[i])):
        outer = {axis for axis in margins[i] if axis < split}
        is_own_bundle = len(outer) + len(tail) == len(margins[i]) and size(outer) > _BUNDLE
        if len(outer) == len(margins[i]) or is_own_bundle or size(outer) > worthwhile:
            direct.append(i)
            continue
        for axes, members in sorted(bundles, key=lambda bundle: len(outer - bundle[0])):
            if outer <= axes or size(axes | outer) <= min(_BUNDLE, worthwhile):
                axes |= outer
                members.append(i)
                break
        else:
            bundles.append((outer, [i]))
    return [((*sorted(axes), *tail), members) for axes, members in bundles], direct


def layout(shape: Sequence[int], split: int, pieces: Sequence[tuple[Axes, int]]) -> Layout:
    """Return the outer shape, and each piece's start, outer strides, kind and offsets in a row."""
    strides = np.zeros((len(pieces), len(shape)), np.int64)
    kinds = np.empty(len(pieces), np.int64)
    for i, (axes, _) in enumerate(pieces):
        step = 1
        for axis in reversed(axes):
            strides[i, axis] = step
            step *= shape[axis]
        kept = sum(axis >= split for axis in axes)
        kinds[i] = TOTAL if kept == 0 else WHOLE if kept == len(shape) - split else INDEXED
    offsets = np.zeros((len(pieces), 1), np.int64)
    if (kinds == INDEXED).any():
        for axis in range(split, len(shape)):
            along = strides[:, axis, None, None] * np.arange(shape[axis])
            offsets = (offsets[:, :, None] + along).reshape(len(pieces), -1)
    starts = np.array([start for _, start in pieces], np.int64)
    return np.array(shape[:split], np.int64), starts, strides[:, :split].copy(), kinds, offsets


@kernel
def locate(row: int, outer: Ints, starts: Ints, strides: Ints, bases: Ints) -> Ints:
    """Set `bases` to where each piece meets `row`, and return that row's levels."""
    levels = np.empty(len(outer), np.int64)
    for piece in range(len(starts)):
        bases[piece] = starts[piece]
    for axis in range(len(outer) - 1, -1, -1):
        row, levels[axis] = divmod(row, outer[axis])
        for piece in range(len(starts)):
            bases[piece] += levels[axis] * strides[piece, axis]
    return levels


@inlined
def turn(levels: Ints, outer: Ints, strides: Ints, bases: Ints) -> None:
    """Advance `levels` and `bases` one row, like an odometer: a division per row costs too much."""
    for axis in range(len(outer) - 1, -1, -1):
        step = 1 if levels[axis] + 1 < outer[axis] else 1 - outer[axis]
        levels[axis] += step
        for piece in range(len(bases)):
            bases[piece] += step * strides[piece, axis]
        if step == 1:
            break


@kernel
def _sum_rows(
    rows: Floats,
    first: int,
    outer: Ints,
    starts: Ints,
    strides: Ints,
    kinds: Ints,
    offsets: Ints,
    out: Floats,
) -> None:
    bases = np.empty(len(starts), np.int64)
    levels, wants_total = locate(first, outer, starts, strides, bases), False
    for kind in kinds:
        wants_total |= kind == TOTAL
    for i in range(len(rows)):
        row = rows[i]
        total = 0.0
        for j in range(len(row) * wants_total):
            total += row[j]
        for piece in range(len(starts)):
            target = out[bases[piece] :]
            if kinds[piece] == TOTAL:
                target[0] += total
            elif kinds[piece] == WHOLE:
                for j in range(len(row)):
                    target[j] += row[j]
            else:
                _add_indexed(row, offsets[piece], target)
        turn(levels, outer, strides, bases)


@inlined
def _add_indexed(row: Floats, offsets: Ints, target: Floats) -> None:
    """Add a row to its `offsets`, by the runs in which those stay the same or go up by one."""
    step, run = offsets[min(1, len(row) - 1)], 1
    while run < len(row) and offsets[run] == run * step:
        run += 1
    if step == 0:
        for first in range(np.uint64(0), np.uint64(len(row)), np.uint64(run)):
            total = 0.0
            for j in range(first, first + np.uint64(run)):
                total += row[j]
            target[np.uint64(offsets[first])] += total
    elif run >= _LONG_RUN:
        for first in range(0, len(row), run):
            source, part = row[first:], target[offsets[first] :]
            for j in range(run):
                part[j] += source[j]
    else:
        for j in range(len(row)):
            target[np.uint64(offsets[j])] += row[j]


@kernel
def _rescale_rows(
    n: Floats, m: Floats, first: int, plan: Layout, terms: Floats, out: Floats
) -> float:
    (outer, starts, strides, kinds, offsets), rough = plan, 0.0
    step = max(_BLOCK // n.shape[1], 1)
    for start in range(0, len(n), step):
        rows = m[start : start + step]
        _fill_rows(rows, first + start, outer, starts, strides, kinds, offsets, terms)
        for i in range(len(rows)):
            rough += fitted(n[start + i], rows[i])
        _sum_rows(rows, first + start, outer, starts, strides, kinds, offsets, out)
    return rough


@kernel
def _fill_rows(
    rows: Floats,
    first: int,
    outer: Ints,
    starts: Ints,
    strides: Ints,
    kinds: Ints,
    offsets: Ints,
    terms: Floats,
) -> None:
    bases = np.empty(len(starts), np.int64)
    levels = locate(first, outer, starts, strides, bases)
    for i in range(len(rows)):
        row = rows[i]
        constant = 0.0
        for piece in range(len(starts)):
            if kinds[piece] == TOTAL:
                constant += terms[bases[piece]]
        for j in range(len(row)):
            row[j] = constant
        for piece in range(len(starts)):
            source = terms[bases[piece] :]
            if kinds[piece] == WHOLE:
                for j in range(len(row)):
                    row[j] += source[j]
            elif kinds[piece] == INDEXED:
                for j in range(len(row)):
                    row[j] += source[np.uint64(offsets[piece, j])]
        turn(levels, outer, strides, bases)
