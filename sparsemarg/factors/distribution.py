"""The interface of every table of fitted counts, however it is represented."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import in_figures
from ..linalg import Matrix, Sparse, stack_rows
from ..margins.cells import Cells, SparseCells, code_type
from ..margins.operators import (
    ScatterOperator,
    gram_is_dense,
    is_quicker_unformed,
    operator,
    unformed_gram,
    union_entries,
)
from ..margins.stack import Axes, Stack, project
from ..memory import require
from . import sampling
from .factor import Factor

_FEW_PLACES = 10**6  # cells times margins; past this, sums over the stored array are quicker


class Distribution(ABC):
    """A table of counts `m` over the axes of `shape`, which need not be stored."""

    shape: tuple[int, ...]

    @abstractmethod
    def margin(self, axes: Sequence[int]) -> Floats:
        """Return the counts summed over all other axes, with `axes` in the order asked."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        """Return a row of level numbers for each of `n` independent records."""

    def as_factors(self) -> list[Factor]:
        """Return arrays whose product is the table."""
        size, every = prod(self.shape), tuple(range(len(self.shape)))
        way_out = "use the fit of a log-linear, graphical or latent model"
        require(100 * size, f"Listing the {in_figures(size)} cells of this fit", way_out)
        return [Factor(every, self.margin(every))]

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        """Return `M_axes diag(m) M'`: a margin with sorted axes against those of `stack`."""
        unions = [tuple(sorted({*axes, *other})) for other in stack.margins]
        size = sum(prod(stack.shape_of(union)) for union in unions)
        require(60 * size, "The margins over pairs of margins", "ask for a smaller margin")
        rows = np.concatenate([project(self.shape, union, axes) for union in unions])
        parts = zip(unions, stack.margins, stack.starts)
        columns = np.concatenate([at + project(self.shape, u, other) for u, other, at in parts])
        entries = self.stacked(unions)
        return sparse.csr_array((entries, (rows, columns)))

    def crosses(self, margins: Sequence[Axes], stack: Stack) -> Sparse:
        """Return `cross` of several margins, one below another."""
        return stack_rows([self.cross(axes, stack) for axes in margins], stack.size)

    def gram(self, stack: Stack) -> Sparse:
        """Return `M diag(m) M'`, for the margins of `stack`."""
        unions, rows, columns, sources = union_entries(stack)
        entries = self.stacked(unions.margins)[sources]
        return sparse.csr_array((entries, (rows, columns)), shape=(stack.size, stack.size))

    def gram_for(self, stack: Stack, n_products: int) -> Matrix:
        """Return `gram`, or an `Unformed` one if that is quicker for so many products with it."""
        return self.gram(stack)

    def indicators(self, stack: Stack) -> Callable[[Ints], Matrix]:
        """Return the function from records to what each adds to the margins of `stack`."""
        return stack.incidence

    def stacked(self, margins: Iterable[Axes]) -> Floats:
        """Return these margins, flat and end to end."""
        return np.concatenate([self.margin(axes).ravel() for axes in margins])


class Density(Distribution, ABC):
    """A distribution whose logarithm can be evaluated at any cell."""

    @abstractmethod
    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        """Yield batches of the counts of `cells` that are not zero, with `log m` at each."""


class StoredTable(Distribution):
    """The distribution of stored cells."""

    def __init__(self, cells: Cells) -> None:
        self.shape, self.cells = cells.shape, cells

    def margin(self, axes: Sequence[int]) -> Floats:
        return self.cells.margin(axes)

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        records: Ints = np.zeros((n, len(self.shape)), code_type(self.shape))
        sampling.fill(records, tuple(range(len(self.shape))), self.cells, (), rng)
        return records

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        is_listed = isinstance(self.cells, SparseCells)
        return self._by_cells([axes], stack) if is_listed else super().cross(axes, stack)

    def crosses(self, margins: Sequence[Axes], stack: Stack) -> Sparse:
        n_places = self.cells.n_observed * (len(margins) + len(stack.margins))
        are_few = len(set(margins)) == len(margins) and n_places <= _FEW_PLACES
        return self._by_cells(margins, stack) if are_few else super().crosses(margins, stack)

    def gram(self, stack: Stack) -> Sparse:
        dense = gram_is_dense(stack, self.cells.n_observed)
        return sparse.csr_array(operator(self.cells, stack).gram(self.cells.counts, dense))

    def gram_for(self, stack: Stack, n_products: int) -> Matrix:
        cells = self.cells
        if isinstance(cells, SparseCells) and is_quicker_unformed(
            stack, len(cells.counts), n_products
        ):
            return unformed_gram(ScatterOperator(cells.codes, stack), cells.counts)
        return self.gram(stack)

    def _by_cells(self, margins: Sequence[Axes], stack: Stack) -> Sparse:
        cells = self.cells.listed()
        left, right = (x.incidence(cells.codes) for x in (Stack(self.shape, margins), stack))
        return sparse.csr_array(left.T @ sparse.diags_array(cells.counts) @ right)
