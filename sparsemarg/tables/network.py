"""A table that is a product of conditional distributions, and is never formed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..memory import in_figures, require
from . import sampling
from .cells import Cells, DenseCells, code_type
from .operators import ScatterOperator
from .stack import Axes, Piece, Stack, arrange, widen

_BATCH = 1 << 22  # places that are held at once


@dataclass(frozen=True, eq=False)
class Conditional:
    axes: Axes  # sorted
    parents: Axes
    table: Floats


@dataclass(frozen=True, eq=False)
class Network:
    shape: tuple[int, ...]
    total: float
    conditionals: list[Conditional]  # parents before children

    def margin(self, axes: Sequence[int]) -> Floats:
        """The other variables are summed out one by one, from the ancestors of `axes` alone."""
        order, largest = self._plan(axes, self.ancestors(axes))
        what = f"Summing out this graph, through {in_figures(largest)} cells,"
        require(24 * largest, what, "ask for other variables, or draw records with sample")
        pieces = [(one.axes, one.table) for one in self.ancestors(axes)]
        return arrange(_summed([*pieces, ((), np.array(self.total))], order), axes)

    def n_positive(self, most: int) -> int | None:
        """The cells that are not zero. `None` if counting would hold more than `most` numbers."""
        order, largest = self._plan((), self.conditionals)
        if largest > most:
            return None
        pieces = [
            (one.axes, (one.table > 0).astype(int).astype(object)) for one in self.conditionals
        ]
        return int(_summed(pieces, order))

    def cost(self, axes: Sequence[int]) -> int:
        """The most cells that `margin` would hold."""
        return self._plan(axes, self.ancestors(axes))[1]

    def ancestors(self, axes: Sequence[int]) -> list[Conditional]:
        needed, found = set(axes), []
        for one in reversed(self.conditionals):
            if not needed.isdisjoint(set(one.axes) - set(one.parents)):
                needed.update(one.axes)
                found.append(one)
        return found

    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        listed, stack = cells.listed(), Stack(self.shape, [one.axes for one in self.conditionals])
        terms, step = np.zeros(stack.size), _BATCH // len(self.conditionals) + 1
        with np.errstate(divide="ignore"):
            for one in self.conditionals:
                stack.part(terms, one.axes)[...] += np.log(one.table)
        for first in range(0, listed.n_observed, step):
            logs = np.empty(len(codes := listed.codes[first : first + step]))
            ScatterOperator(codes, stack).broadcast(terms, logs)
            yield listed.counts[first : first + step], logs + np.log(self.total)

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        records: Ints = np.zeros((n, len(self.shape)), code_type(self.shape))
        for one in self.conditionals:
            cells = DenseCells(one.table.shape, one.table.ravel())
            sampling.fill(records, one.axes, cells, one.parents, rng)
        return records

    def _plan(self, axes: Sequence[int], bearing: list[Conditional]) -> tuple[list[int], int]:
        """Always the variable whose neighbours have the fewest cells."""
        around: dict[int, set[int]] = {}
        for one in bearing:
            for axis in one.axes:
                around.setdefault(axis, set()).update(one.axes)

        def size(some: Sequence[int] | set[int]) -> int:
            return prod(self.shape[axis] for axis in some)

        order, largest = [], size(axes)
        waiting = {axis: size(near) for axis, near in around.items() if axis not in axes}
        while waiting:
            order.append(axis := min(waiting, key=waiting.__getitem__))
            largest, near = max(largest, waiting.pop(axis)), around.pop(axis) - {axis}
            for other in near:
                around[other] = (around[other] | near) - {axis}
                if other in waiting:
                    waiting[other] = size(around[other])
        return order, largest


def _summed(pieces: list[Piece], order: list[int]) -> Floats:
    """Their product, summed over these axes in turn."""
    for axis in order:
        over, table = reduce(_product, [piece for piece in pieces if axis in piece[0]])
        sums = table.sum(axis=over.index(axis), keepdims=True).squeeze(over.index(axis))
        kept = tuple(other for other in over if other != axis)
        pieces = [*(piece for piece in pieces if axis not in piece[0]), (kept, sums)]
    return reduce(_product, pieces)[1]


def _product(a: Piece, b: Piece) -> Piece:
    union = tuple(sorted({*a[0], *b[0]}))
    return union, np.asarray(widen(a[1], a[0], union) * widen(b[1], b[0], union), a[1].dtype)
