"""How counts are stored: as a list of cells, or whole when the table is mostly full.

Both forms answer the same questions, by axis number. `counts` is flat in both, and the solvers work
on vectors that run parallel to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels import cellwise, scatter
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.sorting import sorted_keys
from sparsemarg_kernels.strided import Strided
from sparsemarg_kernels.threads import over_chunks

from .stack import arrange, widen

_LEAST_DENSE = 4096  # below this many cells a list is quicker, however full
_MOST_DENSE_AXES = 32
_KEY_LIMIT = 1 << 62


@dataclass(frozen=True, eq=False)
class SparseCells:
    """The cells with a count: a row of level numbers for each, in C order."""

    shape: tuple[int, ...]
    codes: Ints
    counts: Floats

    @property
    def n_observed(self) -> int:
        return len(self.counts)

    def margin(self, axes: Sequence[int]) -> Floats:
        shape = [self.shape[axis] for axis in axes]
        places = scatter.locate(self.codes, self.shape, [axes], [0], np.int64)
        return _add_up(places[:, 0], self.counts, prod(shape)).reshape(shape)

    def collapse(self, axes: Sequence[int]) -> "SparseCells":
        """Return the marginal table over the sorted `axes`."""
        if len(axes) == len(self.shape):
            return self
        shape = tuple(self.shape[axis] for axis in axes)
        return tabulate(shape, self.codes.take(np.array(axes, int), axis=1), self.counts)

    def rescale(self, axes: Sequence[int], factors: Floats) -> "SparseCells":
        """Multiply each cell by the factor of its cell in `collapse(axes)`."""
        keys = sort_keys([self.shape[axis] for axis in axes], self.codes.take(axes, axis=1))
        return replace(self, counts=self.counts * factors[np.unique(keys, return_inverse=True)[1]])

    def relevel(self, shape: tuple[int, ...], moves: dict[int, Ints]) -> "SparseCells":
        """Return the same counts in a larger `shape`, level i becoming `moves[axis][i]`.

        The cells stay in C order if the levels keep theirs.
        """
        codes: Ints = self.codes.astype(code_type(shape))
        for axis, move in moves.items():
            codes[:, axis] = move[codes[:, axis]]
        return SparseCells(shape, codes, self.counts)

    def at(self, codes: Ints) -> Floats:
        """Return the counts of the cells `codes`, with zero for those that are not listed."""
        return np.append(self.counts, 0.0)[positions(self.shape, self.codes, codes)]

    def empty_codes(self) -> Ints:
        """Return the level numbers of the empty cells. The table must be small enough to list."""
        return decode(self.shape, np.flatnonzero(self._whole() == 0))

    def listed(self) -> "SparseCells":
        return self

    def packed(self) -> "Cells":
        """Return the same counts as sparse or as dense cells, whichever is cheaper."""
        if _better_whole(self.shape, self.n_observed):
            return DenseCells(self.shape, self._whole())
        return self

    def _whole(self) -> Floats:
        return _add_up(sort_keys(self.shape, self.codes), self.counts, prod(self.shape))


@dataclass(frozen=True, eq=False)
class DenseCells:
    """The count of every cell, flat in C order."""

    shape: tuple[int, ...]
    counts: Floats

    @cached_property
    def n_observed(self) -> int:
        return int(sum(cellwise.each(cellwise.n_positive, (self.counts,))))

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered = tuple(sorted(axes))
        sums = Strided(self.shape, [ordered]).sums(self.counts)
        return arrange(sums.reshape([self.shape[axis] for axis in ordered]), axes)

    def collapse(self, axes: Sequence[int]) -> "DenseCells":
        if len(axes) == len(self.shape):
            return self
        margin = self.margin(axes)
        return DenseCells(margin.shape, margin.ravel())

    def rescale(self, axes: Sequence[int], factors: Floats) -> "DenseCells":
        factors = factors.reshape([self.shape[axis] for axis in axes])
        scaled = self.counts.reshape(self.shape) * widen(factors, axes, range(len(self.shape)))
        return DenseCells(self.shape, scaled.ravel())

    def relevel(self, shape: tuple[int, ...], moves: dict[int, Ints]) -> "Cells":
        return self.listed().relevel(shape, moves).packed()

    def empty_codes(self) -> Ints:
        return decode(self.shape, np.flatnonzero(self.counts == 0))

    def listed(self) -> SparseCells:
        observed = np.flatnonzero(self.counts)
        return SparseCells(self.shape, decode(self.shape, observed), self.counts[observed])

    def packed(self) -> "Cells":
        return self if _better_whole(self.shape, self.n_observed) else self.listed()


Cells = SparseCells | DenseCells


def aligned_with(cells: Cells, other: Cells) -> Floats:
    """Return the counts of `other` at the observed `cells`, laid out like `cells.counts`."""
    if isinstance(cells, SparseCells):
        return other.listed().at(cells.codes)
    return np.where(cells.counts > 0, other.margin(range(len(other.shape))).ravel(), 0.0)


def tabulate(shape: tuple[int, ...], codes: Ints, counts: Floats | None = None) -> SparseCells:
    """Add up rows that name the same cell. A row counts once unless `counts` says otherwise."""
    if counts is not None and not counts.all():
        codes, counts = codes[counts > 0], counts[counts > 0]
    keys, span = _keys(shape, codes)
    if prod(shape) <= 4 * len(keys):
        whole = np.bincount(keys, counts)
        observed = np.flatnonzero(whole > 0)
        return SparseCells(shape, decode(shape, observed), whole[observed].astype(np.float64))

    # A key that is a flat index can be turned back into its cell, so the order may not be needed.
    with_order = counts is not None or prod(shape) > _KEY_LIMIT
    keys, order = sorted_keys(keys, span, with_order)
    is_first = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
    firsts = np.flatnonzero(is_first)
    if counts is None:
        totals = np.diff(firsts, append=len(keys)).astype(np.float64)
    else:
        totals = np.add.reduceat(counts[order], firsts)
    distinct = _rows(codes, order[firsts]) if with_order else decode(shape, keys[firsts])
    return SparseCells(shape, distinct, totals)


def distinct(shape: Sequence[int], codes: Ints) -> tuple[Ints, Ints]:
    """Return each row's number among the distinct rows in C order, and one row of each kind."""
    keys, span = _keys(shape, codes)
    if span <= 4 * len(keys):
        rows = np.full(span, -1)
        rows[keys] = np.arange(len(keys))
        return (np.cumsum(rows >= 0) - 1)[keys], rows[rows >= 0]
    ordered, order = sorted_keys(keys, span, with_order=True)
    is_first, numbers = np.diff(ordered, prepend=-1) > 0, np.empty(len(keys), np.int64)
    numbers[order] = np.cumsum(is_first) - 1
    return numbers, order[is_first]


def positions(shape: Sequence[int], listed: Ints, asked: Ints) -> Ints:
    """Return the row of `listed` that each row of `asked` is, or -1 if it is none."""
    numbers, firsts = distinct(shape, np.concatenate([listed, asked]))
    found = np.full(len(firsts), -1)
    found[numbers[: len(listed)]] = np.arange(len(listed))
    return found[numbers[len(listed) :]]


def sort_keys(shape: Sequence[int], codes: Ints) -> Ints:
    """Return a key for each cell that sorts in C order: its flat index, where those fit."""
    return _keys(shape, codes)[0]


def _keys(shape: Sequence[int], codes: Ints) -> tuple[Ints, int]:
    """Return a sort key for each cell, and a strict upper bound on the keys."""
    keys: Ints = np.zeros(len(codes), np.int64)
    span, axis = 1, 0
    while axis < len(shape):
        if axis:  # out of bits: the ranks so far say as much, in fewer
            ordered, order = sorted_keys(keys, span, with_order=True)
            keys[order] = ranks = np.cumsum(np.diff(ordered, prepend=ordered[:1]) > 0)
            if (span := int(ranks.max(initial=0)) + 1) >= len(keys):
                break
        first, radix = axis, 1
        while axis < len(shape) and span * radix * shape[axis] <= _KEY_LIMIT:
            radix *= shape[axis]
            axis += 1
        digits = scatter.locate(codes, shape, [range(first, axis)], [0], np.int64)[:, 0]
        keys = keys * radix + digits if first else digits
        span *= radix
    return keys, span


def decode(shape: Sequence[int], flat: Ints) -> Ints:
    """Return the level numbers of the cells with these flat indices."""
    codes = np.empty((len(flat), len(shape)), code_type(shape))
    for axis in reversed(range(len(shape))):
        rest = flat // shape[axis]
        codes[:, axis] = flat - rest * shape[axis]
        flat = rest
    return codes


def code_type(shape: Sequence[int]) -> type[np.integer[Any]]:
    return np.uint8 if max(shape, default=1) <= 256 else np.uint32


def _rows(codes: Ints, which: Ints) -> Ints:
    out = np.empty((len(which), codes.shape[1]), codes.dtype)
    over_chunks(lambda a, b: codes.take(which[a:b], 0, out[a:b], "clip"), len(which), cost=16)
    return out


def _add_up(index: Ints, counts: Floats, size: int) -> Floats:
    return np.bincount(index, counts, size).astype(np.float64, copy=False)


def _better_whole(shape: tuple[int, ...], n_observed: int) -> bool:
    return len(shape) <= _MOST_DENSE_AXES and _LEAST_DENSE <= prod(shape) <= 2 * n_observed
