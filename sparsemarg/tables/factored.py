"""A table given by its margins on the cliques of a junction tree.

It is their product over that of the separators: the table of greatest entropy that has them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Sparse
from ..memory import require
from .cells import SparseCells, code_type, tabulate
from .junction import JunctionTree
from .stack import Axes, Piece, Stack, arrange, narrow, widen


@dataclass(frozen=True, eq=False)
class Factored:
    """`tables` leave out the levels that have no mass; `levels` lists those that they keep."""

    tree: JunctionTree
    levels: list[Ints]
    tables: list[Floats]

    @classmethod
    def from_cliques(cls, tree: JunctionTree, stacked: Floats) -> "Factored":
        tables = [tree.stack.part(stacked, clique) for clique in tree.cliques]
        levels: list[Ints] = []
        for axis in range(len(tree.shape)):
            home = tree.home((axis,))
            levels.append(np.flatnonzero(narrow(tables[home], tree.cliques[home], (axis,))))
        kept = [t[np.ix_(*(levels[a] for a in clique))] for t, clique in zip(tables, tree.cliques)]
        return cls(tree, levels, kept)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tree.shape

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered = tuple(sorted(axes))
        out = np.zeros([self.shape[axis] for axis in ordered])
        out[np.ix_(*(self.levels[axis] for axis in ordered))] = self._inward(ordered)[1][0][1]
        return arrange(out, axes)

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        """The margins over the union of the sorted `axes` with each margin of `stack`."""
        joints = list(self._with_each_clique(axes))
        rows, columns, entries = [], [], []
        for margin, start in zip(stack.margins, stack.starts):
            union = tuple(sorted({*axes, *margin}))
            table = narrow(*joints[self.tree.home(margin)][::-1], union)
            where = np.nonzero(table)
            cell = {axis: self.levels[axis][i] for axis, i in zip(union, where)}
            rows.append(self._flat(cell, axes))
            columns.append(start + self._flat(cell, margin))
            entries.append(table[where])
        places = np.concatenate(rows), np.concatenate(columns)
        size = prod(self.shape[axis] for axis in axes)
        return sparse.csr_array((np.concatenate(entries), places), shape=(size, stack.size))

    def listed(self, most: int) -> SparseCells | None:
        """The cells with mass, unless there are more than `most`."""
        codes, weights = np.zeros((1, len(self.shape)), np.int64), np.ones(1)
        for clique, separator, table in zip(self.tree.cliques, self.tree.separators, self._given):
            new = [axis for axis in clique if axis not in separator]
            if len(codes) * prod(len(self.levels[axis]) for axis in new) > 200 * most:
                return None
            by_separator = arrange(table, [*separator, *new])
            branches = (
                by_separator[tuple(codes[:, separator].T)] if separator else by_separator[None]
            )
            grown = branches * weights.reshape(-1, *[1] * len(new))
            parent, *chosen = where = np.nonzero(grown)
            if len(parent) > most:
                return None
            codes, weights = codes[parent], grown[where]
            codes[:, new] = np.transpose(chosen)
        for axis, levels in enumerate(self.levels):
            codes[:, axis] = levels[codes[:, axis]]
        return tabulate(self.shape, codes.astype(code_type(self.shape)), weights)

    def with_potentials(self, potentials: Sequence[Floats]) -> "Factored":
        """The table proportional to the product of one array on each clique, with this total."""
        tree, beliefs = self.tree, [np.array(potential, float) for potential in potentials]
        for i in range(len(beliefs) - 1, 0, -1):
            message = narrow(beliefs[i], tree.cliques[i], tree.separators[i])
            parent = tree.parents[i]
            beliefs[parent] *= widen(
                message / message.max(), tree.separators[i], tree.cliques[parent]
            )
        beliefs[0] *= self.tables[0].sum() / beliefs[0].sum()
        for i in range(1, len(beliefs)):
            clique, separator, parent = tree.cliques[i], tree.separators[i], tree.parents[i]
            wanted = narrow(beliefs[parent], tree.cliques[parent], separator)
            beliefs[i] *= widen(
                ratio(wanted, narrow(beliefs[i], clique, separator)), separator, clique
            )
        return Factored(tree, self.levels, beliefs)

    @cached_property
    def _given(self) -> list[Floats]:
        """The first clique's table, and each other's conditional on its separator."""
        parts = list(zip(self.tables, self.tree.cliques, self.tree.separators))
        return self.tables[:1] + [
            ratio(table, widen(narrow(table, clique, separator), separator, clique))
            for table, clique, separator in parts[1:]
        ]

    def _inward(self, axes: Axes) -> tuple[list[Piece], dict[int, Piece]]:
        """Sum out from the leaves, keeping `axes`: each clique's product, and what it passes on.

        A branch with none of `axes` in it sums to one, and passes on nothing.
        """
        tree = self.tree
        pieces: list[Piece] = list(zip(tree.cliques, self._given))
        passed = {}
        for i in reversed(range(len(pieces))):
            over, table = pieces[i]
            kept = tuple(axis for axis in over if axis in axes or axis in tree.separators[i])
            if i == 0 or kept != tree.separators[i]:
                passed[i] = kept, narrow(table, over, kept)
                if i:
                    pieces[tree.parents[i]] = self._product(pieces[tree.parents[i]], passed[i])
        return pieces, passed

    def _with_each_clique(self, axes: Axes) -> Iterator[Piece]:
        """The margin over `axes` and a clique together, for each clique."""
        tree = self.tree
        pieces, passed = self._inward(axes)
        yield pieces[0]
        for i in range(1, len(pieces)):
            shared = tuple(sorted({*axes, *tree.separators[i]}))
            above = narrow(*pieces[tree.parents[i]][::-1], shared)
            if i in passed:
                above = ratio(above, widen(passed[i][1], passed[i][0], shared))
            pieces[i] = self._product(pieces[i], (shared, above))
            yield pieces[i]

    def _product(self, a: Piece, b: Piece) -> Piece:
        union = tuple(sorted({*a[0], *b[0]}))
        size = prod(len(self.levels[axis]) for axis in union)
        require(16 * size, "Spreading the mass on empty cells", "ask for a smaller margin")
        return union, widen(a[1], a[0], union) * widen(b[1], b[0], union)

    def _flat(self, cell: dict[int, Ints], axes: Axes) -> Ints:
        flat = np.zeros(len(next(iter(cell.values()))), np.int64)
        for axis in axes:
            flat = flat * self.shape[axis] + cell[axis]
        return flat


def ratio(a: Floats, b: Floats) -> Floats:
    """`a / b`, and zero where `b` is."""
    return np.divide(a, b, out=np.zeros(np.broadcast_shapes(np.shape(a), np.shape(b))), where=b > 0)
