"""Junction trees: cliques that cover given margins and hang together by running intersection."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from itertools import combinations
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..linalg import Sparse
from ..margins.stack import Axes, Stack, project


@dataclass(frozen=True, eq=False)
class JunctionTree:
    """A tree of cliques, in which each meets all those before it within one of them, its parent."""

    shape: tuple[int, ...]
    cliques: list[Axes]
    parents: list[int]
    separators: list[Axes]

    @classmethod
    def covering(cls, shape: Sequence[int], margins: Sequence[Axes]) -> "JunctionTree":
        found = _running_intersection(margins) or _running_intersection(_triangulate(margins))
        assert found is not None, "the cliques of a chordal graph have a junction tree"
        return cls(tuple(shape), *found)

    @classmethod
    def by_elimination(
        cls, shape: Sequence[int], margins: Iterable[Axes], root: Axes
    ) -> "JunctionTree":
        """Return a tree whose first clique is `root`, with a clique for each other variable.

        That is the variable and its neighbours as it is summed out, the fewest cells going first.
        """
        around: dict[int, set[int]] = {}
        for margin in margins:
            for axis in margin:
                around.setdefault(axis, set()).update(margin)

        def size(axis: int) -> int:
            return prod(shape[other] for other in around[axis])

        waiting, separators = {a: size(a) for a in around if a not in root}, dict[int, Axes]()
        while waiting:
            del waiting[axis := min(waiting, key=waiting.__getitem__)]
            separators[axis] = near = tuple(sorted(around.pop(axis) - {axis}))
            for other in near:
                around[other] = around[other].union(near) - {axis}
                if other in waiting:
                    waiting[other] = size(other)
        number = {axis: i for i, axis in enumerate(reversed(separators), 1)}
        cliques = [tuple(sorted([axis, *separators[axis]])) for axis in number]
        parents = [max((number.get(x, 0) for x in separators[axis]), default=0) for axis in number]
        return cls(
            tuple(shape), [root, *cliques], [-1, *parents], [(), *reversed(separators.values())]
        )

    @cached_property
    def stack(self) -> Stack:
        """The layout of a table on each clique."""
        return Stack(self.shape, self.cliques)

    @property
    def separator_cells(self) -> int:
        return sum(prod(self.shape[axis] for axis in axes) for axes in self.separators[1:])

    def home(self, axes: Axes) -> int:
        """Return the number of the first clique that holds all of `axes`."""
        if not axes:
            return 0
        return next(i for i in self._holding[axes[0]] if set(axes) <= set(self.cliques[i]))

    def holds(self, axes: Axes) -> bool:
        """Return whether some clique holds all of `axes`."""
        return not axes or any(set(axes) <= set(self.cliques[i]) for i in self._holding[axes[0]])

    def effects(self, stack: Stack, only: NDArray[np.bool_] | None = None) -> Sparse:
        """Return a row for each clique cell, or those in `only`: what a unit of mass there adds.

        The columns are the margins of `stack`, and then the differences between neighbouring
        cliques on their separators.
        """
        # For each clique, the sums that it enters: where they start, over what, and with what sign.
        sums: list[list[tuple[int, Axes, float]]] = [[] for _ in self.cliques]
        for axes, start in zip(stack.margins, stack.starts):
            sums[self.home(axes)].append((start, axes, 1.0))
        width = stack.size
        for child in range(1, len(self.cliques)):
            sums[child].append((width, self.separators[child], 1.0))
            sums[self.parents[child]].append((width, self.separators[child], -1.0))
            width += prod(stack.shape_of(self.separators[child]))

        columns, signs, sizes = [], [], []
        for i, (clique, entered) in enumerate(zip(self.cliques, sums)):
            cells = slice(None) if only is None else only[self.stack.span(i)]
            sizes.append(self.stack.sizes[i] if isinstance(cells, slice) else int(cells.sum()))
            places = np.empty((sizes[-1], len(entered)), np.int32)
            sign = np.empty(places.shape)
            for j, (start, axes, unit) in enumerate(entered):
                sign[:, j] = unit
                places[:, j] = start + project(self.shape, clique, axes)[cells] if axes else start
            columns.append(places.ravel())
            signs.append(sign.ravel())
        ends = np.zeros(sum(sizes) + 1, np.int32)
        np.cumsum(np.repeat([len(entered) for entered in sums], sizes), out=ends[1:])
        arrays = np.concatenate(signs), np.concatenate(columns), ends
        return sparse.csr_array(arrays, shape=(sum(sizes), width))

    @cached_property
    def _holding(self) -> list[list[int]]:
        holding: list[list[int]] = [[] for _ in self.shape]
        for i, clique in enumerate(self.cliques):
            for axis in clique:
                holding[axis].append(i)
        return holding


def maximal(sets: Sequence[Axes]) -> list[Axes]:
    """Return the maximal sets, without duplicates."""
    distinct, holding = list(dict.fromkeys(map(frozenset, sets))), dict[int, list[frozenset[int]]]()
    for one in distinct:
        for axis in one:
            holding.setdefault(axis, []).append(one)

    def is_within(one: frozenset[int]) -> bool:
        rarest = min(one, key=lambda axis: len(holding[axis]), default=None)
        return any(one < other for other in (distinct if rarest is None else holding[rarest]))

    return [tuple(sorted(one)) for one in distinct if not is_within(one)]


def is_decomposable(sets: Sequence[Axes]) -> bool:
    return _running_intersection(sets) is not None


def _running_intersection(sets: Sequence[Axes]) -> tuple[list[Axes], list[int], list[Axes]] | None:
    """Order the maximal sets by maximum cardinality search; `None` if they form no tree."""
    waiting, holding = maximal(sets), dict[int, list[int]]()
    for i, one in enumerate(waiting):
        for axis in one:
            holding.setdefault(axis, []).append(i)
    overlaps, placed = [0] * len(waiting), dict[int, list[int]]()
    heap, cliques, parents, separators = [(0, i) for i in range(len(waiting))], list[Axes](), [], []
    while len(cliques) < len(waiting):
        overlap, i = heappop(heap)
        if overlaps[i] != overlap:  # it has been taken, or has since moved up
            continue
        separator = tuple(axis for axis in waiting[i] if axis in placed)
        earlier = reversed(placed[separator[0]] if separator else range(len(cliques)))
        parent = next((j for j in earlier if set(separator).issubset(cliques[j])), -1)
        if cliques and parent < 0:
            return None
        overlaps[i] = 1
        for axis in waiting[i]:
            for j in () if axis in placed else holding[axis]:
                if j != i:
                    overlaps[j] -= 1
                    heappush(heap, (overlaps[j], j))
            placed.setdefault(axis, []).append(len(cliques))
        cliques.append(waiting[i])
        parents.append(parent)
        separators.append(separator)
    return cliques, parents, separators


def _triangulate(margins: Sequence[Axes]) -> list[Axes]:
    """Return sets that cover the margins and form a junction tree, by minimum fill-in."""
    every = sorted({axis for margin in margins for axis in margin})
    edges = {pair for margin in margins for pair in combinations(sorted(margin), 2)}
    if 2 * len(edges) == len(every) * (len(every) - 1):
        return [tuple(every)]

    import networkx as nx

    graph = nx.Graph()
    for margin in margins:
        graph.add_nodes_from(margin)
        graph.add_edges_from(combinations(margin, 2))
    _, tree = nx.algorithms.approximation.treewidth_min_fill_in(graph)
    return [tuple(sorted(bag)) for bag in tree]
