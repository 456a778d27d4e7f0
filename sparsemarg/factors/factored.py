"""Tables that are products of conditional distributions, and are never formed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ..errors import in_figures
from ..linalg import Matrix, Sparse, stack_rows
from ..margins.cells import Cells, DenseCells, SparseCells, code_type, decode, tabulate
from ..margins.operators import ScatterOperator
from ..margins.stack import Axes, Stack, arrange
from ..memory import require
from . import crossing, sampling
from .distribution import Density, StoredTable
from .factor import Factor, ListedFactor, ratio
from .junction import JunctionTree
from .product import Product
from .propagation import SumProduct, potentials

Clique = tuple[Axes, Cells | Product]

_SMALL = 1 << 18  # cells of a table that is quickest whole
_BATCH = 1 << 20  # cells, or places in margins, that are held at once
_MOST_DENSE = 10**7  # clique cells; past this, cliques are multiplied as lists

_FEW_CLIQUE_CELLS = 300  # on average; past this, a batch of records costs more than it saves


@dataclass(frozen=True, eq=False)
class Conditional:
    """The distribution of some `variables` given their `parents`, which are among them.

    Within each cell of the parents, it is proportional to `table`.
    """

    variables: Axes
    parents: Axes
    table: Cells | Product

    def whole(self) -> Factor:
        """Return `table` as an array."""
        if isinstance(self.table, DenseCells):
            return Factor(self.variables, self.table.counts.reshape(self.table.shape))
        return Factor(self.variables, self.table.margin(range(len(self.variables))))


class FactoredTable(Density):
    """A product of conditionals, parents before children. The first has the table's total."""

    def __init__(self, shape: tuple[int, ...], conditionals: Sequence[Conditional]) -> None:
        self.shape, self.conditionals = shape, conditionals

    def margin(self, axes: Sequence[int]) -> Floats:
        """Sum the other variables out of the conditionals of `axes` and their ancestors."""
        tree = self._tree_for(axes)
        largest = max(tree.stack.sizes)
        what = f"Summing out this graph, through {in_figures(largest)} cells,"
        require(32 * largest, what, "ask for other variables, or draw records with sample")
        factors = [self.factors[i] for i in self.ancestors(axes)]
        found = SumProduct(tree, potentials(tree, factors), tree.cliques[0]).collect()
        return arrange(found.values, axes)

    def cost(self, axes: Sequence[int]) -> int:
        """Return the size of the largest array that `margin(axes)` would form."""
        return max(self._tree_for(axes).stack.sizes)

    def ancestors(self, axes: Iterable[int]) -> list[int]:
        """Return the numbers of the conditionals that bear on `axes`, and of the first."""
        needed, found = set(axes), []
        for i, one in reversed(list(enumerate(self.conditionals))):
            if not (i and needed.isdisjoint(set(one.variables) - set(one.parents))):
                needed.update(one.variables)
                found.append(i)
        return found

    def count_positive(self, most: int) -> int | None:
        """Count the cells that are not zero, unless that takes an array of over `most` cells."""
        tree = JunctionTree.by_elimination(self.shape, [x for x, _ in self.factors], ())
        if max(tree.stack.sizes) > most:
            return None
        ones = [Factor(axes, (p > 0).astype(int).astype(object)) for axes, p in self.factors]
        return int(SumProduct(tree, potentials(tree, ones, object)).collect().values)

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        records: Ints = np.zeros((n, len(self.shape)), code_type(self.shape))
        for one in self.conditionals:
            if isinstance(one.table, Product):
                sampling.fill_from_product(records, one.variables, one.table, one.parents, rng)
            else:
                sampling.fill(records, one.variables, one.table, one.parents, rng)
        return records

    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        factors, listed = list[Factor](), []
        for i, one in enumerate(self.conditionals):
            table, parents = one.table, list(map(one.variables.index, one.parents))
            if isinstance(table, SparseCells) and isinstance(cells, SparseCells):
                listed += [(one.variables, table, 1)]
                listed += [(one.parents, table.collapse(parents), -1)] if i else []
            elif isinstance(table, Product):
                factors += [Factor(tuple(one.variables[a] for a in x), f) for x, f in table.parts()]
                factors += (
                    [Factor(one.parents, ratio(np.ones(()), table.margin(parents)))] if i else []
                )
            else:
                factors.append(one.whole().given(one.parents) if i else one.whole())
        stack = Stack(self.shape, [(), *(axes for axes, _ in factors)])
        terms = np.zeros(stack.size)
        with np.errstate(divide="ignore"):
            for axes, values in factors:
                stack.part(terms, axes)[...] += np.log(values)
        if isinstance(cells, DenseCells):
            yield from _logs_by_rows(cells, stack, terms)
            return
        for first in range(0, len(cells.codes), step := 4 * _BATCH // len(stack.margins) + 1):
            logs = np.empty(len(codes := cells.codes[first : first + step]))
            ScatterOperator(codes, stack).broadcast(terms, logs)
            for axes, few, power in listed:
                logs += power * np.log(few.at(codes.take(np.array(axes, int), axis=1)))
            yield cells.counts[first : first + step], logs

    def as_factors(self) -> list[Factor]:
        return self.factors

    @cached_property
    def factors(self) -> list[Factor]:
        """The conditionals as arrays, whose product is the table."""
        first, *others = self.conditionals
        return [first.whole(), *(one.whole().given(one.parents) for one in others)]

    def _tree_for(self, axes: Sequence[int]) -> JunctionTree:
        families = [self.conditionals[i].variables for i in self.ancestors(axes)]
        return JunctionTree.by_elimination(self.shape, families, tuple(sorted(axes)))


class JunctionTable(FactoredTable):
    """The factored table of greatest entropy that has given margins on the cliques of a tree.

    The `cliques` cover every axis, agree where they meet, and may come in any order. One may be a
    short list of cells in a margin that is itself far too large to hold.
    """

    def __init__(
        self, shape: tuple[int, ...], cliques: Sequence[Clique], tree: JunctionTree | None = None
    ) -> None:
        tables = dict(cliques)
        self.tree = tree = tree or JunctionTree.covering(shape, list(tables))
        self.cliques = [(axes, tables[axes]) for axes in tree.cliques]
        parts = zip(tree.cliques, tree.separators)
        super().__init__(shape, [Conditional(axes, given, tables[axes]) for axes, given in parts])

    @classmethod
    def from_stacked(cls, tree: JunctionTree, stacked: Floats) -> "JunctionTable":
        """Return the table whose clique margins lie end to end in `stacked`."""
        parts = (tree.stack.part(stacked, axes) for axes in tree.cliques)
        tables = [DenseCells(part.shape, part.ravel()) for part in parts]
        return cls(tree.shape, list(zip(tree.cliques, tables)), tree)

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered, tree = tuple(sorted(axes)), self.tree
        if tree.holds(ordered):
            over, table = self.cliques[tree.home(ordered)]
            return table.margin(list(map(over.index, axes)))
        if tree.stack.size > _MOST_DENSE:
            found = SumProduct(tree, self._lists(), ordered).collect(conditional=True)
            cells = SparseCells(tree.stack.shape_of(ordered), found.codes, found.values)
            return cells.margin(list(map(ordered.index, axes)))
        levels, factors = self._compact
        out = np.zeros(tree.stack.shape_of(ordered))
        sums = SumProduct(tree, factors, ordered).collect(conditional=True).values
        out[np.ix_(*(levels[axis] for axis in ordered))] = sums
        return arrange(out, axes)

    def stacked(self, margins: Iterable[Axes]) -> Floats:
        margins = list(margins)
        are_sorted = all(list(axes) == sorted(axes) for axes in margins)
        is_quick = self._is_stored and prod(self.shape) <= _MOST_DENSE and len(margins) > 20
        if is_quick and are_sorted:
            return crossing.crossed(self._stored.cells, margins, Stack(self.shape, [()])).ravel()
        return super().stacked(margins)

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        """Return `M_axes diag(m) M'`, by one propagation that keeps `axes` in every clique."""
        if len(self.cliques) == 1:
            return self._stored.cross(axes, stack)
        if not all(map(self.tree.holds, stack.margins)):
            return super().cross(axes, stack)
        levels, factors = self._compact
        (propagation := SumProduct(self.tree, factors, axes)).collect(conditional=True)
        beliefs, rows, columns, entries = propagation.distribute(), [], [], []
        for margin, start in zip(stack.margins, stack.starts):
            union, table = beliefs[self.tree.home(margin)].margin({*axes, *margin})
            where = np.nonzero(table[None])
            cell = {axis: levels[axis][i] for axis, i in zip(union, where[1:])}
            rows.append(where[0] + _flat(self.shape, cell, axes))
            columns.append(where[0] + start + _flat(self.shape, cell, margin))
            entries.append(table[None][where])
        places = np.concatenate(rows), np.concatenate(columns)
        shape = prod(stack.shape_of(axes)), stack.size
        return sparse.csr_array((np.concatenate(entries), places), shape=shape)

    def crosses(self, margins: Sequence[Axes], stack: Stack) -> Sparse:
        """Return `cross` of many small margins, taking each of their cells as a partial record."""
        if len(self.cliques) == 1:
            return self._stored.crosses(margins, stack)
        tree, asked = self.tree, Stack(self.shape, margins)
        is_small = tree.stack.size <= _FEW_CLIQUE_CELLS * len(tree.cliques)
        if len(margins) < 10 or not (is_small and all(map(tree.holds, stack.margins))):
            return super().crosses(margins, stack)
        records = np.tile(np.array(self.shape), (asked.size, 1))
        for i, axes in enumerate(asked.margins):
            records[asked.span(i), list(axes)] = decode(
                asked.shape_of(axes), np.arange(asked.sizes[i])
            )
        blocks, homes = [], list(map(tree.home, stack.margins))
        for batch in np.array_split(records, asked.size * tree.stack.size // (4 * _BATCH) + 1):
            evidence = map(Factor.of_evidence, range(len(self.shape)), self.shape, batch.T)
            propagation = SumProduct(tree, potentials(tree, [*self.factors, *evidence]))
            propagation.collect()
            beliefs = propagation.distribute()
            sums = (beliefs[home].margin(axes).values for axes, home in zip(stack.margins, homes))
            blocks.append(sparse.csr_array(np.hstack([x.reshape(len(batch), -1) for x in sums])))
        return stack_rows(blocks, stack.size)

    def crossed(self, margins: Sequence[Axes], stack: Stack) -> Matrix:
        """Return `crosses`, as a dense matrix where that is quicker."""
        if self._is_stored and crossing.is_dense(margins, stack):
            return crossing.crossed(self._stored.cells, margins, stack)
        return self.crosses(margins, stack)

    def gram(self, stack: Stack) -> Sparse:
        if self._is_stored:
            if crossing.is_dense(stack.margins, stack) and isinstance(
                self._stored.cells, DenseCells
            ):
                return sparse.csr_array(self.crossed(stack.margins, stack))
            return self._stored.gram(stack)
        if not all(map(self.tree.holds, stack.margins)):
            return super().gram(stack)
        return self.crosses(stack.margins, stack)

    def n_positive(self) -> int:
        """Return the exact number of cells that are not zero."""
        counts = [table.n_observed for _, table in self.cliques]
        if all(n == prod(table.shape) for n, (_, table) in zip(counts, self.cliques)):
            return prod(self.shape)
        if not any(self.tree.separators):
            return prod(counts)
        ones = [x._replace(values=np.ones(len(x.codes), object)) for x in self._lists()]
        return int(SumProduct(self.tree, ones).collect().values.sum())

    def listed(self, most: int) -> SparseCells | None:
        """Return the cells that are not zero, unless there are more than `most`."""
        if self.n_positive() > most:
            return None
        found = reduce(ListedFactor.times, self._lists())
        return tabulate(self.shape, found.codes, found.values)

    def _lists(self) -> Iterator[ListedFactor]:
        for i, one in enumerate(self.conditionals):
            cells = one.table.listed()
            codes = cells.codes.astype(code_type(self.shape))
            factor = ListedFactor(one.variables, codes, cells.counts, self.shape)
            yield factor.given(one.parents) if i else factor

    @cached_property
    def _compact(self) -> tuple[list[Ints], list[Factor]]:
        """The levels of each variable that have mass, and the conditionals on those alone."""
        size = self.tree.stack.size
        require(40 * size, f"Holding {in_figures(size)} clique cells", "use smaller generators")
        tables, factors = [one.whole() for one in self.conditionals], []
        homes = [tables[self.tree.home((axis,))] for axis in range(len(self.shape))]
        levels: list[Ints] = [np.flatnonzero(x.margin([a]).values) for a, x in enumerate(homes)]
        for i, (axes, values) in enumerate(tables):
            factor = Factor(axes, values[np.ix_(*(levels[axis] for axis in axes))])
            factors.append(factor.given(self.tree.separators[i]) if i else factor)
        return levels, factors

    @property
    def _is_stored(self) -> bool:
        """Whether the table is quickest as one array or list."""
        return len(self.cliques) == 1 or (prod(self.shape) <= _SMALL and len(self.shape) <= 20)

    @cached_property
    def _stored(self) -> StoredTable:
        if len(self.cliques) == 1 and not isinstance(only := self.cliques[0][1], Product):
            return StoredTable(only)
        return StoredTable(DenseCells(self.shape, self.margin(range(len(self.shape))).ravel()))


def _flat(shape: Sequence[int], cell: Mapping[int, Ints], axes: Axes) -> Any:
    """Return the index of each cell in the margin over `axes`."""
    return sum(cell[a] * prod(shape[b] for b in axes[i + 1 :]) for i, a in enumerate(axes))


def _logs_by_rows(
    cells: DenseCells, stack: Stack, terms: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield batches of the counts that are not zero, with `M' terms` at each."""
    strided = Strided(cells.shape, stack.margins)
    counts = cells.counts.reshape(strided.n_rows, -1)
    for first in range(0, len(counts), step := max(_BATCH // strided.row_length, 1)):
        n = counts[first : first + step].ravel()
        strided.broadcast(terms, logs := np.empty(len(n)), first)
        yield (n, logs) if n.all() else (n[n > 0], logs[n > 0])
