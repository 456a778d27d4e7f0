"""Four ways to hold `m = base * exp(M' theta)` for proportional fitting and for Newton's method.

Each offers a few *groups*: small margins of `m`, in which several generators can be fitted at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import isqrt, prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.scaling import add_terms, multiply_by
from sparsemarg_kernels.strided import tail_start

from ..errors import in_figures
from ..linalg import Matrix
from ..margins.cells import DenseCells, SparseCells
from ..margins.operators import Operator, ScatterOperator, StridedOperator, gram_is_dense, operator
from ..margins.stack import Axes, Stack, project
from ..memory import require
from .crossing import crossed
from .distribution import StoredTable
from .factor import Factor, ratio
from .factored import Clique, JunctionTable
from .junction import JunctionTree
from .product import Product, margin_of_product
from .propagation import SumProduct

_SMALL_TABLE = 20_000
_LEAST_GROUP, _LARGEST_GROUP = 1 << 8, 1 << 16
_SHORTEST_ROW, _LONGEST_ROW = 16, 256  # cells, for vector instructions to pay
_LARGEST_PRODUCT = 10**10  # cells: a pass over more would take minutes


class Representation(ABC):
    """A way to hold `m = base * exp(M' theta)`. `zero_margins` has `theta` at -inf."""

    stack: Stack
    members: list[list[int]]  # the margins that each group holds
    places: list[Ints]  # for each group, a row for each of those: where the group's cells fall
    zero_margins: "np.ndarray"

    @cached_property
    def row_lengths(self) -> dict[int, int]:
        """For each group that is quickest scaled by rows, the cells of its last few axes."""
        return {}

    @abstractmethod
    def load(self, theta: Floats) -> None:
        """Reset the table to the one with the parameters `theta`."""

    @abstractmethod
    def group(self, i: int) -> Floats:
        """Return the flat margin over group `i`. The caller may change it for `update`."""

    @abstractmethod
    def update(self, i: int, values: Floats) -> None:
        """Scale the table so that the group just asked for has these values."""

    @abstractmethod
    def gram(self, theta: Floats) -> Matrix:
        """Return `M diag(m) M'` at `theta`."""

    def margins(self, theta: Floats) -> Floats:
        """Return the stacked margins `M m` at `theta`."""
        self.load(theta)
        out = np.empty(self.stack.size)
        for members, places, values in zip(self.members, self.places, self._all_groups()):
            for margin, row in zip(members, places):
                span = self.stack.span(margin)
                out[span] = np.bincount(row, values, span.stop)[span]
        return out

    def level(self, total: float) -> Floats:
        """Return the `theta` that only scales the base, so that the table has this total."""
        theta = np.zeros(self.stack.size)
        with np.errstate(over="ignore", invalid="ignore"):
            self.load(theta)
        theta[self.stack.span(0)] = np.log(total) - self._log_total()
        return theta

    def _log_total(self) -> float:
        return float(np.log(self.group(0).sum()))

    def _all_groups(self) -> list[Floats]:
        return [self.group(i) for i in range(len(self.members))]


class ListedRepresentation(Representation):
    """A representation on the cells of a sparse seed, which form one group."""

    def __init__(self, seed: SparseCells, stack: Stack) -> None:
        self.stack, self.zero_margins, self._seed = stack, np.zeros(stack.size, bool), seed
        self._M = ScatterOperator(seed.codes, stack)
        self.members, self.places = [list(range(len(stack.margins)))], [self._M.places.T.copy()]

    def load(self, theta: Floats) -> None:
        logs = np.empty(self._seed.n_observed)
        self._M.broadcast(np.where(self.zero_margins, -np.inf, theta), logs)
        self._values = self._seed.counts * np.exp(logs)

    def group(self, i: int) -> Floats:
        return self._values

    def update(self, i: int, values: Floats) -> None:
        self._values = values

    def table(self, theta: Floats) -> StoredTable:
        self.load(theta)
        return StoredTable(replace(self._seed, counts=self._values))

    def gram(self, theta: Floats) -> Matrix:
        self.load(theta)
        return self._M.gram(self._values, gram_is_dense(self.stack, len(self._values)))


class TableRepresentation(Representation):
    """A representation of every cell of a table."""

    tree: JunctionTree

    def __init__(self, stack: Stack, groups: list[Axes], base: Sequence[Factor]) -> None:
        self.stack, self.groups, self.base = stack, groups, list(base)
        self.zero_margins = np.zeros(stack.size, bool)
        self.members = [
            [i for i, axes in enumerate(stack.margins) if set(axes) <= set(group)]
            for group in groups
        ]
        sizes = [prod(stack.shape_of(group)) for group in groups]
        require(
            sum(size * (48 + 4 * len(members)) for size, members in zip(sizes, self.members)),
            f"Fitting on {in_figures(sum(sizes))} cells",
            "the generators tie too many variables together; drop some, or merge levels",
        )
        self.places = [np.empty((len(m), size), np.uint32) for size, m in zip(sizes, self.members)]
        for group, members, places in zip(groups, self.members, self.places):
            for i, row in zip(members, places):
                row[:] = stack.starts[i] + project(stack.shape, group, stack.margins[i])

    @cached_property
    def row_lengths(self) -> dict[int, int]:
        lengths = {}
        for i, shape in enumerate(map(self.stack.shape_of, self.groups)):
            length = prod(shape[tail_start(shape, min(2 * isqrt(prod(shape)), _LONGEST_ROW)) :])
            if len(self.members[i]) > 1 and _SHORTEST_ROW <= length <= prod(shape) // _SHORTEST_ROW:
                lengths[i] = length
        return lengths

    @property
    def n_held(self) -> int:
        """The number of cells that a pass over the table visits."""
        return self.tree.stack.size

    @abstractmethod
    def cliques(self, theta: Floats) -> list[Clique]:
        """Return the table at `theta` as its margins on the cliques of `tree`."""

    def table(self, theta: Floats) -> JunctionTable:
        return JunctionTable(self.stack.shape, self.cliques(theta))

    def _group_logs(self, theta: Floats) -> list[Floats]:
        """Return `M' theta` as a term on each group, with every margin counted once."""
        theta = np.where(self.zero_margins, -np.inf, theta)
        logs = [np.zeros(places.shape[1]) for places in self.places]
        for total, rows, places in zip(logs, self._firsts, self.places):
            add_terms(places, rows, theta, total)
        return logs

    @cached_property
    def _firsts(self) -> list[Ints]:
        """For each group, the rows of its `places` whose margins are in no earlier group."""
        seen, firsts = set[int](), list[Ints]()
        for members in self.members:
            firsts.append(np.flatnonzero([margin not in seen for margin in members]))
            seen.update(members)
        return firsts


class ProductRepresentation(TableRepresentation):
    """The whole table, as a product of a factor on each group. It is never stored."""

    def __init__(self, stack: Stack, base: Sequence[Factor]) -> None:
        n_cells, every = prod(stack.shape), tuple(range(len(stack.shape)))
        groups = [every] if n_cells <= _SMALL_TABLE else _groups(stack, n_cells // 32)
        super().__init__(stack, groups, base)
        self.tree = JunctionTree.covering(stack.shape, [every])
        self._factors = [*self.groups, *(axes for axes, _ in base)]
        sizes = [places.shape[1] for places in self.places]
        self._cuts = np.cumsum(sizes)
        self._terms = np.concatenate([np.empty(sum(sizes)), *(array.ravel() for _, array in base)])
        self._views = np.split(self._terms, self._cuts)[:-1]
        self._summers = [
            margin_of_product(stack.shape, self._factors, group) for group in self.groups
        ]

    def load(self, theta: Floats) -> None:
        for view, logs in zip(self._views, self._group_logs(theta)):
            np.exp(logs, out=view)

    def group(self, i: int) -> Floats:
        self._before = self._summers[i](self._terms)
        return self._before.copy()

    def update(self, i: int, values: Floats) -> None:
        self._views[i] *= ratio(values, self._before)

    def cliques(self, theta: Floats) -> list[Clique]:
        return [(self.tree.cliques[0], self._product(theta))]

    def gram(self, theta: Floats) -> Matrix:
        return self._gram_of(self._product(theta).whole().counts)

    def tilted_gram(self, theta: Floats, tilt: Floats) -> Matrix:
        """Return `M diag(m * M' tilt) M'`, the derivative of `gram` along `tilt`."""
        weights = self._product(theta).whole().counts
        self._operator.broadcast(tilt, pull := np.empty(len(weights)))
        return self._gram_of(weights * pull)

    def _gram_of(self, weights: Floats) -> Matrix:
        stack, is_dense = self.stack, gram_is_dense(self.stack, len(weights))
        if is_dense and len(weights) > _SMALL_TABLE:
            return crossed(DenseCells(stack.shape, weights), stack.margins, stack)
        return self._operator.gram(weights, is_dense)

    @cached_property
    def _operator(self) -> StridedOperator:
        return StridedOperator(self.stack)

    def _product(self, theta: Floats) -> Product:
        self.load(theta)
        return Product(self.stack.shape, self._factors, self._terms.copy())


class SupportRepresentation(TableRepresentation):
    """A table that is zero off some listed cells, whose counts are the base, summed into groups."""

    def __init__(self, stack: Stack, support: SparseCells) -> None:
        super().__init__(stack, _groups(stack, max(support.n_observed // 32, _LEAST_GROUP)), [])
        self.tree = JunctionTree.covering(stack.shape, [tuple(range(len(stack.shape)))])
        self._support, size = support, support.n_observed
        require(size * (40 + 4 * len(self.groups)), f"Listing {size:,} cells", "merge levels")
        self._sums = [ScatterOperator(support.codes, Stack(stack.shape, [x])) for x in self.groups]

    @property
    def n_held(self) -> int:
        return self._support.n_observed

    def broadcast(self, theta: Floats) -> Floats:
        """Return `M' theta` on the listed cells."""
        total, first = np.zeros(self._support.n_observed), np.zeros(1, np.int64)
        for sums, logs in zip(self._sums, self._group_logs(theta)):
            add_terms(sums.places.reshape(1, -1), first, logs, total)
        return total

    def load(self, theta: Floats) -> None:
        self._values = self.broadcast(theta)
        np.exp(self._values, out=self._values)
        self._values *= self._support.counts

    def group(self, i: int) -> Floats:
        self._before = self._sums[i].margins(self._values)
        return self._before.copy()

    def update(self, i: int, values: Floats) -> None:
        multiply_by(self._sums[i].places.ravel(), ratio(values, self._before), self._values)

    def cliques(self, theta: Floats) -> list[Clique]:
        self.load(theta)
        kept = self._values > 0
        cells = SparseCells(self.stack.shape, self._support.codes[kept], self._values[kept])
        return [(self.tree.cliques[0], cells)]

    def gram(self, theta: Floats) -> Matrix:
        self.load(theta)
        return self._operator.gram(self._values, gram_is_dense(self.stack, len(self._values)))

    @cached_property
    def _operator(self) -> Operator:
        return operator(self._support, self.stack)


class TreeRepresentation(TableRepresentation):
    """Tables on the cliques of a junction tree, which are the groups. The table is never formed.

    Only the clique last asked for is up to date. Going to another passes a message along the path.
    """

    def __init__(self, stack: Stack, base: Sequence[Factor], tree: JunctionTree) -> None:
        super().__init__(stack, tree.cliques, base)
        self.tree = tree

    def load(self, theta: Floats) -> None:
        tree, scale, tables = self.tree, 0.0, []
        for clique, logs in zip(tree.cliques, self._group_logs(theta)):
            scale += (top := logs.max())
            tables.append(Factor(clique, np.exp(logs - top).reshape(self.stack.shape_of(clique))))
        for factor in self.base:
            home = tree.home(factor.variables)
            tables[home] = tables[home].times(factor)
        self._propagation = SumProduct(tree, tables)
        self._here, self._scale = 0, float(scale + self._propagation.collect_scaled())
        self._propagation.beliefs[0].values[...] *= np.exp(self._scale)

    def group(self, i: int) -> Floats:
        descent, parents = [], self.tree.parents
        goal = i
        while goal != self._here:  # a parent comes before its children
            if self._here > goal:
                self._propagation.send(self._here, parents[self._here])
                self._here = parents[self._here]
            else:
                descent.append(goal)
                goal = parents[goal]
        for child in reversed(descent):
            self._propagation.send(parents[child], child)
        self._here = i
        return self._propagation.beliefs[i].values.ravel()

    def update(self, i: int, values: Floats) -> None:
        clique = self.groups[i]
        self._propagation.beliefs[i] = Factor(clique, values.reshape(self.stack.shape_of(clique)))

    def cliques(self, theta: Floats) -> list[Clique]:
        self.load(theta)
        return [
            (axes, DenseCells(self.stack.shape_of(axes), values))
            for axes, values in zip(self.groups, self._all_groups())
        ]

    def gram(self, theta: Floats) -> Matrix:
        V = self.table(theta).gram(self.stack)
        return V.toarray() if gram_is_dense(self.stack, prod(self.stack.shape)) else V

    def _all_groups(self) -> list[Floats]:
        return [values.ravel() for _, values in self._propagation.distribute()]

    def _log_total(self) -> float:
        return self._scale


def representation_for(stack: Stack, base: Sequence[Factor]) -> TableRepresentation:
    """Return a junction tree representation, or a product if the tree is hardly smaller."""
    tree = _tree_for(stack, base)
    return TreeRepresentation(stack, base, tree) if tree else ProductRepresentation(stack, base)


def is_one_large_clique(stack: Stack, base: Sequence[Factor]) -> bool:
    """Return whether the table is large, and no junction tree is much smaller."""
    return prod(stack.shape) > _SMALL_TABLE and _tree_for(stack, base) is None


def _tree_for(stack: Stack, base: Sequence[Factor]) -> JunctionTree | None:
    n_cells = prod(stack.shape)
    if n_cells > _SMALL_TABLE or len(stack.shape) > 20:
        singles = [(axis,) for axis in range(len(stack.shape))]
        tree = JunctionTree.covering(stack.shape, [*stack.margins, *(a for a, _ in base), *singles])
        if 20 * tree.stack.size < n_cells or n_cells > _LARGEST_PRODUCT:
            return tree
    return None


def _groups(stack: Stack, most: int) -> list[Axes]:
    """Return a few margins of up to `most` cells that cover those of the stack."""
    most = min(most, _LARGEST_GROUP)
    # Runs of axes go together where they can, which keeps the rows of a pass in one piece.
    runs: list[list[int]] = [[]]
    for axis in reversed(range(len(stack.shape))):
        if prod(stack.shape_of([*runs[-1], axis])) ** 2 > most:
            runs.append([])
        runs[-1].append(axis)

    def rounded(axes: Axes) -> Axes:
        whole = tuple(sorted(axis for run in runs if set(run) & set(axes) for axis in run))
        return whole if prod(stack.shape_of(whole)) <= most else axes

    waiting, groups = sorted(map(rounded, stack.margins)), []
    while waiting:
        group = set(waiting[0])
        for axes in waiting:
            if prod(stack.shape_of(group.union(axes))) <= most:
                group.update(axes)
        groups.append(tuple(sorted(group)))
        waiting = [axes for axes in waiting if not group.issuperset(axes)]
    return groups
