"""A table given by its margins on cliques of a junction tree, each stored its own way.

It is their product over that of the separators. A clique may be a short list of cells in a margin
that is itself far too large to hold.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ..linalg import Sparse
from ..memory import in_figures, require
from . import sampling
from .cells import Cells, DenseCells, SparseCells, code_type, sort_keys
from .factored import Factored, ratio
from .junction import JunctionTree
from .operators import ScatterOperator, cross, gram
from .product import ProductTable
from .stack import Axes, Stack

Clique = tuple[Axes, Cells | ProductTable]

_Listing = tuple[Axes, Ints, Any]  # axes, a row of their levels for each cell, and its weight
_SMALL = 1 << 18  # cells of a table that is quickest whole
_BATCH = 1 << 20
_MOST_FACTORED = 10**7


class MarkovTable:
    """The `cliques` cover every axis, and agree where they meet. They may come in any order."""

    def __init__(self, shape: tuple[int, ...], cliques: Sequence[Clique]) -> None:
        self.shape, tables = shape, dict(cliques)
        self.tree = JunctionTree.covering(shape, list(tables))
        self.cliques = [(axes, tables[axes]) for axes in self.tree.cliques]

    def margin(self, axes: Sequence[int]) -> Floats:
        for over, table in self.cliques:
            if set(axes) <= set(over):
                return table.margin([over.index(axis) for axis in axes])
        if self.tree.stack.size <= _MOST_FACTORED:
            return self._factored.margin(axes)
        over, codes, weights = self._eliminate(tuple(axes), counting=False)
        table = SparseCells(tuple(self.shape[axis] for axis in over), codes, weights)
        return table.margin([over.index(axis) for axis in axes])

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        """`M_axes diag(m) M'`. Each margin of `stack` must lie within a clique."""
        if self._whole is not None:
            return cross(self._whole, axes, stack)
        return self._factored.cross(axes, stack)

    def gram(self, stack: Stack) -> Sparse:
        if self._whole is not None:
            return gram(self._whole, stack)
        return sparse.vstack([self.cross(axes, stack) for axes in stack.margins], format="csr")

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        """A row of level numbers for each of `n` independent records."""
        records: Ints = np.zeros((n, len(self.shape)), code_type(self.shape))
        for (axes, clique), separator in zip(self.cliques, self.tree.separators):
            if isinstance(clique, ProductTable):
                sampling.fill_from_product(records, axes, clique, separator, rng)
            else:
                sampling.fill(records, axes, clique, separator, rng)
        return records

    def n_positive(self) -> int:
        """The number of cells that are not zero, exactly."""
        counts = [table.n_observed for _, table in self.cliques]
        if all(n == prod(table.shape) for n, (_, table) in zip(counts, self.cliques)):
            return prod(self.shape)
        if not any(self.tree.separators):
            return prod(counts)
        return int(self._eliminate((), counting=True)[2].sum())

    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        """The counts of `cells` that are not zero, with our logarithms there, in batches."""
        factors, listed = [], []
        for (axes, table), separator in zip(self.cliques, self.tree.separators):
            inner = [axes.index(axis) for axis in separator]
            if isinstance(table, SparseCells) and isinstance(cells, SparseCells):
                listed += [(axes, table, 1), (separator, table.collapse(inner), -1)]
                continue
            factors.append((separator, ratio(np.ones(()), table.margin(inner))))
            if isinstance(table, ProductTable):
                factors += [(tuple(axes[i] for i in over), array) for over, array in table.parts()]
            else:
                factors.append((axes, table.margin(range(len(axes)))))
        stack = Stack(self.shape, [(), *(axes for axes, _ in factors)])
        terms = np.zeros(stack.size)
        terms[0] = np.log(self.cliques[0][1].margin([]))  # the first has no separator to divide by
        with np.errstate(divide="ignore"):
            for axes, array in factors:
                stack.part(terms, axes)[...] += np.log(array)

        if isinstance(cells, SparseCells):
            logs = np.empty(len(cells.counts))
            ScatterOperator(cells.codes, stack).broadcast(terms, logs)
            for axes, few, sign in listed:
                logs += sign * np.log(few.at(cells.codes.take(np.array(axes, int), axis=1)))
            yield cells.counts, logs
            return
        strided = Strided(self.shape, stack.margins)
        counts = cells.counts.reshape(strided.n_rows, -1)
        for first in range(0, len(counts), step := max(_BATCH // strided.row_length, 1)):
            n = counts[first : first + step].ravel()
            strided.broadcast(terms, logs := np.empty(len(n)), first)
            yield (n, logs) if n.all() else (n[n > 0], logs[n > 0])

    @cached_property
    def _factored(self) -> Factored:
        size = self.tree.stack.size
        require(40 * size, f"Holding {in_figures(size)} clique cells", "use smaller generators")
        tables = [table.margin(range(len(axes))).ravel() for axes, table in self.cliques]
        return Factored.from_cliques(self.tree, np.concatenate(tables))

    @cached_property
    def _whole(self) -> Cells | None:
        if len(self.cliques) == 1:
            table = self.cliques[0][1]
            return table.whole() if isinstance(table, ProductTable) else table
        if prod(self.shape) <= _SMALL and len(self.shape) <= 20:
            return DenseCells(self.shape, self.margin(range(len(self.shape))).ravel())
        return None

    def _eliminate(self, keep: Axes, counting: bool) -> _Listing:
        """Sum out from the leaves over listed cells: their counts, or ones as Python integers."""
        tree, listings = self.tree, []
        for i, (axes, table) in enumerate(self.cliques):
            cells = table.listed()
            weights: Any = np.ones(len(cells.counts), object) if counting else cells.counts
            if i and not counting:
                keys = self._keys((axes, cells.codes, None), tree.separators[i])
                group = np.unique(keys, return_inverse=True)[1]
                weights = weights / np.bincount(group, weights)[group]
            listings.append((axes, cells.codes.astype(code_type(self.shape)), weights))
        for i in range(len(listings) - 1, 0, -1):
            passed = self._summed(listings[i], {*keep, *tree.separators[i]})
            listings[tree.parents[i]] = self._joined(listings[tree.parents[i]], passed)
        return self._summed(listings[0], set(keep))

    def _keys(self, listing: _Listing, axes: Sequence[int]) -> Ints:
        codes = _columns(listing, axes)
        return sort_keys([self.shape[axis] for axis in axes], codes)

    def _summed(self, listing: _Listing, keep: set[int]) -> _Listing:
        axes, _, weights = listing
        kept = tuple(axis for axis in axes if axis in keep)
        keys = self._keys(listing, kept)
        order = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        distinct = _columns(listing, kept)[order[firsts]]
        return kept, distinct, np.add.reduceat(weights[order], firsts)

    def _joined(self, a: _Listing, b: _Listing) -> _Listing:
        shared = tuple(axis for axis in b[0] if axis in a[0])
        both = [_columns(a, shared), _columns(b, shared)]
        keys = self._keys((shared, np.concatenate(both), None), shared)
        mine, theirs = keys[: len(a[1])], keys[len(a[1]) :]
        order = np.argsort(theirs)
        first, last = (np.searchsorted(theirs[order], mine, side) for side in ("left", "right"))
        size, new = int((last - first).sum()), [axis for axis in b[0] if axis not in shared]
        require(
            size * (60 + 4 * len(a[0] + b[0])), "Joining two cliques", "ask for a smaller margin"
        )
        left = np.repeat(np.arange(len(mine)), last - first)
        right = order[np.arange(size) + (last - np.cumsum(last - first))[left]]
        codes = np.hstack([a[1][left], _columns(b, new)[right]])
        return (*a[0], *new), np.ascontiguousarray(codes), a[2][left] * b[2][right]


def _columns(listing: _Listing, axes: Sequence[int]) -> Ints:
    return listing[1].take(np.array([listing[0].index(axis) for axis in axes], int), axis=1)
