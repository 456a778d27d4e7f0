"""M, the matrix that takes stored cells to stacked margins, as an operator that is never formed."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import cellwise, scatter
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ..linalg import Matrix, Sparse, Unformed, left_times, right_times
from ..memory import require
from .cells import Cells, DenseCells
from .stack import Axes, Stack, incidence, project

_ALWAYS_DENSE = 600  # margin cells
_DENSE_FILL = 0.1
_WORTH_BUNDLING = 300_000  # places
_IN_CACHE, _MOST_BUNDLED = 1200, 3000  # cells of the bundles
_FEW_MARGINS = 30  # whose V is always formed
_FEWER = "use fewer or smaller margins, or merge levels"


class ScatterOperator:
    """The marginalising matrix M for listed cells."""

    def __init__(self, codes: Ints, stack: Stack) -> None:
        require(4 * len(codes) * len(stack.margins), "Placing the cells in the margins", _FEWER)
        self.stack = stack
        self.places = stack.locate(codes)

    def margins(self, values: Floats) -> Floats:
        """Return the stacked margins `M values`."""
        return scatter.sums(self.places, values, self.stack.size)

    def broadcast(self, stacked: Floats, out: Floats) -> None:
        """Set `out` to `M' stacked`."""
        scatter.gather(self.places, stacked, out)

    def gram(self, values: Floats, dense: bool, extra: int = 0) -> Matrix:
        """Return `V = M diag(values) M'`, with `extra` more rows and columns of zeros."""
        if dense:
            return scatter.unions(self.places, values, self.stack.size + extra)
        by_margin, by_cell = self._pattern
        weighted = (values[by_margin.indices], by_margin.indices, by_margin.indptr)
        V = sparse.csr_array(weighted, shape=by_margin.shape) @ by_cell
        V.resize((self.stack.size + extra,) * 2)
        return V

    @cached_property
    def _pattern(self) -> tuple[Sparse, Sparse]:
        by_cell = incidence(self.places, self.stack.size)
        return by_cell.T.tocsr(), by_cell


@dataclass(frozen=True, eq=False)
class Bundles:
    """A `stack` of margins that hold those of another, with the one that is each margin's home."""

    stack: Stack
    held: Stack
    homes: list[Axes]

    @cached_property
    def sums(self) -> Sparse:
        """The matrix that sums the bundles to the margins that they hold."""
        held, homes = self.held, self.homes
        parts = zip(held.margins, held.starts, homes)
        rows = np.concatenate([start + project(held.shape, home, m) for m, start, home in parts])
        columns = np.concatenate([self.stack.places(home).ravel() for home in homes])
        places = rows.astype(np.int32), columns.astype(np.int32)
        return sparse.csr_array((np.ones(len(rows)), places))


class BundledOperator:
    """The marginalising matrix M for many listed cells, applied through fewer, larger margins."""

    def __init__(self, codes: Ints, stack: Stack, bundles: Bundles) -> None:
        self.stack, self._inner = stack, ScatterOperator(codes, bundles.stack)
        self._sums = bundles.sums

    def margins(self, values: Floats) -> Floats:
        return right_times(self._sums, self._inner.margins(values))

    def broadcast(self, stacked: Floats, out: Floats) -> None:
        self._inner.broadcast(left_times(stacked[: self.stack.size], self._sums), out)

    def gram(self, values: Floats, dense: bool, extra: int = 0) -> Matrix:
        V = self._sums @ (self._sums @ self._inner.gram(values, dense=True)).T
        V = np.pad(V, (0, extra)) if extra else V
        return V if dense else sparse.csr_array(V)


class StridedOperator:
    """The marginalising matrix M for a table that is stored whole."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.strided = Strided(stack.shape, stack.margins)

    def margins(self, values: Floats) -> Floats:
        return self.strided.sums(values)

    def broadcast(self, stacked: Floats, out: Floats) -> None:
        self.strided.broadcast(stacked, out)

    def gram(self, values: Floats, dense: bool, extra: int = 0) -> Matrix:
        unions, rows, columns, sources = self._unions
        entries, size = unions.sums(values)[sources], self.stack.size + extra
        if not dense:
            return sparse.csr_array((entries, (rows, columns)), shape=(size, size))
        square = np.zeros((size, size))
        square[rows, columns] = entries
        return square

    @cached_property
    def _unions(self) -> tuple[Strided, Ints, Ints, Ints]:
        unions, *entries = union_entries(self.stack)
        return Strided(self.stack.shape, unions.margins), *entries  # type: ignore[return-value]


def union_entries(stack: Stack) -> tuple[Stack, Ints, Ints, Ints]:
    """Return the stack of pairwise unions, and the row, column and union cell of V's entries."""
    pairs = list(combinations_with_replacement(zip(stack.margins, stack.starts), 2))
    size = sum(prod(stack.shape_of({*a, *b})) for (a, _), (b, _) in pairs)
    require(100 * size, "The margins over pairs of margins", _FEWER)
    unions = Stack(stack.shape, [{*a, *b} for (a, _), (b, _) in pairs])
    entries = []
    for (a, a_start), (b, b_start) in pairs:
        union = sorted({*a, *b})
        row = a_start + project(stack.shape, union, a)
        column = b_start + project(stack.shape, union, b)
        source = unions.places(union).ravel()
        entries.append((row, column, source))
        if a != b:
            entries.append((column, row, source))
    rows, columns, sources = map(np.concatenate, zip(*entries))
    return unions, rows, columns, sources


Operator = ScatterOperator | BundledOperator | StridedOperator


def operator(cells: Cells, stack: Stack) -> Operator:
    if isinstance(cells, DenseCells):
        return StridedOperator(stack)
    return listed_operator(cells.codes, stack)


def rescale(M: Operator, w: Floats, n: Floats, m: Floats) -> tuple[Floats, float]:
    """Set `m` to `n / (1 + M'w)`, and return `M m` and a rough deviance."""
    if isinstance(M, StridedOperator):
        return M.strided.rescale(w, n, m)
    M.broadcast(w, m)
    rough = sum(cellwise.each(cellwise.fitted, (n, m)))
    return M.margins(m), rough


def listed_operator(codes: Ints, stack: Stack) -> ScatterOperator | BundledOperator:
    """Return M for listed cells, through bundles of its margins where V is then quicker."""
    n, k = len(codes), len(stack.margins)
    if n * k >= _WORTH_BUNDLING or n * k * k >= 10 * _WORTH_BUNDLING:

        def cost(choice: Bundles | None) -> int:
            """Estimate V's cost: an addition per cell and pair of margins, plus its own size."""
            own = stack if choice is None else choice.stack
            pairs, size = (k := len(own.margins)) * (k + 1) // 2, own.size
            return n * pairs * (1 + (size > _IN_CACHE)) + 10 * size**2

        if best := min([None, *_bundlings(stack.shape, tuple(stack.margins))], key=cost):
            return BundledOperator(codes, stack, best)
    return ScatterOperator(codes, stack)


@lru_cache(maxsize=4)
def _bundlings(shape: tuple[int, ...], margins: tuple[Axes, ...]) -> list[Bundles]:
    """Return ways to hold these margins in fewer, of growing sizes."""
    stack, found = Stack(shape, margins), []
    for most in (16, 32, 64, 128):
        unions, homes = _covering(stack, most)
        if len(unions) < len(margins) and Stack(shape, unions).size <= _MOST_BUNDLED:
            found.append(Bundles(Stack(shape, unions), stack, [unions[i] for i in homes]))
    return found


def _covering(stack: Stack, most: int) -> tuple[list[Axes], list[int]]:
    """Return unions of margins, of up to `most` cells, and the number of one that holds each.

    Each takes in turn the margin that brings the most others with it, for its variables.
    """
    left = {i: frozenset(axes) for i, axes in enumerate(stack.margins)}
    touching: dict[int, list[int]] = {}
    for i, axes in left.items():
        for axis in axes:
            touching.setdefault(axis, []).append(i)
    unions, homes, size = list[Axes](), [0] * len(left), 0
    while left and size <= _MOST_BUNDLED:
        union = frozenset[int]()
        while left:
            near = (left[i] - union for axis in union for i in touching[axis] if i in left)
            added = [more for more, _ in Counter(near).most_common()] + [next(iter(left.values()))]
            fits = (x for x in added if not union or prod(stack.shape_of(union | x)) <= most)
            if (more := next(fits, None)) is None:
                break
            union |= more
            for i in [next(iter(left)), *(i for axis in more for i in touching[axis])]:
                if i in left and left[i] <= union:
                    homes[i] = len(unions)
                    del left[i]
        unions.append(tuple(sorted(union)))
        size += prod(stack.shape_of(union))
    return unions, homes


def gram_is_dense(stack: Stack, n_observed: int, extra: int = 0) -> bool:
    """Return whether V, with `extra` more rows, is best held dense. Raise if it is too large."""
    size = stack.size + extra
    if size <= _ALWAYS_DENSE:
        return True
    entries = sum(
        (1 if a == b else 2) * min(n_observed, prod(stack.shape_of({*a, *b})))
        for a, b in combinations_with_replacement(stack.margins, 2)
    )
    dense = entries > _DENSE_FILL * size**2
    # V, the Newton matrix and its factor, with room for a copy of each.
    needed = 48 * size**2 if dense else 100 * entries
    require(needed, f"The Newton system for {stack.size:,} margin cells", _FEWER)
    return dense


def is_quicker_unformed(stack: Stack, n_listed: int, n_products: int) -> bool:
    """Return whether so many products with V take less time than forming it from listed cells."""
    k = len(stack.margins)
    return k > _FEW_MARGINS and 2 * n_products * n_listed * k < n_listed * k**2 + 4 * stack.size**2


def unformed_gram(M: Operator, values: Floats) -> Unformed:
    """Return `V = M diag(values) M'` as the product with it."""

    def apply(w: Floats) -> Floats:
        M.broadcast(w[: M.stack.size], z := np.empty(len(values)))
        return M.margins(z * values)

    return Unformed(apply, lambda: M.margins(values))
