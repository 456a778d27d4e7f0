"""M, the matrix that takes stored cells to stacked margins, as an operator that is never formed."""

from functools import cached_property
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import scatter
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ..linalg import Matrix, Sparse
from ..memory import require
from .cells import Cells, DenseCells
from .stack import Axes, Stack, incidence, project

_ALWAYS_DENSE = 600  # margin cells
_DENSE_FILL = 0.1
_WORTH_BUNDLING = 300_000  # places
_IN_CACHE, _MOST_BUNDLED = 1200, 3000  # cells of the bundles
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


class BundledOperator:
    """The marginalising matrix M for many listed cells, applied through fewer, larger margins."""

    def __init__(self, codes: Ints, stack: Stack, bundles: Stack, homes: list[int]) -> None:
        self.stack, self._inner = stack, ScatterOperator(codes, bundles)
        places = [
            (start + project(stack.shape, bundles.margins[home], axes), bundles.span(home))
            for axes, start, home in zip(stack.margins, stack.starts, homes)
        ]
        rows = np.concatenate([row for row, _ in places])
        columns = np.concatenate([np.arange(span.start, span.stop) for _, span in places])
        self._sums = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        self._spread = self._sums.T

    def margins(self, values: Floats) -> Floats:
        return self._sums @ self._inner.margins(values)

    def broadcast(self, stacked: Floats, out: Floats) -> None:
        self._inner.broadcast(self._spread @ stacked, out)

    def gram(self, values: Floats, dense: bool, extra: int = 0) -> Matrix:
        V = self._sums @ (self._sums @ self._inner.gram(values, dense=True)).T
        V = np.pad(V, (0, extra)) if extra else V
        return V if dense else sparse.csr_array(V)


class StridedOperator:
    """The marginalising matrix M for a table that is stored whole."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self._strided = Strided(stack.shape, stack.margins)

    def margins(self, values: Floats) -> Floats:
        return self._strided.sums(values)

    def broadcast(self, stacked: Floats, out: Floats) -> None:
        self._strided.broadcast(stacked, out)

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
    if len(cells.counts) * len(stack.margins) >= _WORTH_BUNDLING:

        def cost(choice: tuple[Stack, list[int]]) -> int:
            """Estimate V's cost: an addition per cell and pair of margins, plus its own size."""
            pairs, size = (k := len(choice[0].margins)) * (k + 1) // 2, choice[0].size
            return len(cells.counts) * pairs * (1 + (size > _IN_CACHE)) + 10 * size**2

        bundles, homes = min((_bundled(stack, most) for most in (0, 16, 32, 64, 128)), key=cost)
        if len(bundles.margins) < len(stack.margins) and bundles.size <= _MOST_BUNDLED:
            return BundledOperator(cells.codes, stack, bundles, homes)
    return ScatterOperator(cells.codes, stack)


def _bundled(stack: Stack, most: int) -> tuple[Stack, list[int]]:
    """Return unions of consecutive margins, of up to `most` cells, and which holds each margin."""
    runs: list[Axes] = []
    chosen = []
    for axes in stack.margins:
        if runs and prod(stack.shape_of(union := tuple(sorted({*runs[-1], *axes})))) <= most:
            runs[-1] = union
        else:
            runs.append(axes)
        chosen.append(len(runs) - 1)
    bundles = Stack(stack.shape, runs)
    return bundles, [bundles.margins.index(runs[i]) for i in chosen]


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
