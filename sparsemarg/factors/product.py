"""A product of factors within one clique, whose margins are fused sums that never store it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.product import summer

from .. import linalg
from ..errors import in_figures
from ..margins.cells import DenseCells, SparseCells
from ..margins.stack import Axes, arrange
from ..memory import require
from .factor import Factor

_FEW_FACTORS = 12
_MOST_HELD = 1 << 24  # cells of a partial product


def margin_of_product(
    shape: Sequence[int], factors: Sequence[Axes], axes: Axes
) -> Callable[[Floats], Floats]:
    """Return a function from the stacked `factors` to one flat margin of their product.

    It uses matrix products if those stay far smaller than the table, and otherwise a pass over it.
    """
    shapes = [[shape[axis] for axis in over] for over in factors]
    cuts, most = np.cumsum([prod(own) for own in shapes]), min(prod(shape) // 32, _MOST_HELD)
    is_covered = len({axis for over in factors for axis in over}) == len(shape) <= 32

    if not (is_covered and 1 < len(factors) <= _FEW_FACTORS and max(map(prod, shapes)) <= most):
        return summer(shape, factors, [axes])
    blanks: Any = (x for own, over in zip(shapes, factors) for x in (np.empty(own), list(over)))
    path: Any = np.einsum_path(*blanks, list(axes), optimize=("greedy", most))[0][1:]
    if any(len(step) != 2 for step in path):
        return summer(shape, factors, [axes])

    overs, steps = list(factors), []
    for step in path:
        b, a = (overs.pop(i) for i in sorted(step, reverse=True))
        over, contract = _contraction(shape, a, b, {*axes, *(x for left in overs for x in left)})
        overs.append(over)
        steps.append((sorted(step, reverse=True), contract))
    spans = list(map(slice, [0, *cuts], cuts))

    def contracted(terms: Floats) -> Floats:
        operands = [terms[span].reshape(own) for span, own in zip(spans, shapes)]
        for (later, earlier), contract in steps:
            b, a = operands.pop(later), operands.pop(earlier)
            operands.append(contract(a, b))
        return arrange(operands[0], np.argsort(overs[0]).tolist()).ravel()

    return contracted


def _contraction(
    shape: Sequence[int], a: Axes, b: Axes, kept: set[int]
) -> tuple[Axes, Callable[[Floats, Floats], Floats]]:
    """Plan the product of arrays over the axes `a` and `b`, summed over those that are not `kept`.

    Returns the axes of the result, in its order, and the function that computes it. `np.einsum`
    would run on NumPy's BLAS, whose threads fight with those of SciPy's.
    """
    shared = [x for x in a if x in b]
    batch, summed = [x for x in shared if x in kept], [x for x in shared if x not in kept]
    rows, columns = ([x for x in over if x in kept and x not in shared] for over in (a, b))

    def as_matrices(over: Axes, *parts: list[int]) -> Callable[[Floats], Floats]:
        order = [x for part in parts for x in part]
        alone = tuple(i for i, x in enumerate(over) if x not in order)
        moves = list(map([x for x in over if x in order].index, order))
        sizes = [prod(shape[x] for x in part) for part in parts]
        return lambda array: (array.sum(alone) if alone else array).transpose(moves).reshape(sizes)

    left, right = as_matrices(a, batch, rows, summed), as_matrices(b, batch, summed, columns)
    is_large = summed and prod(shape[x] for x in (*rows, *summed, *columns)) > 4096
    sizes = [shape[x] for x in (*batch, *rows, *columns)]

    def contract(first: Floats, second: Floats) -> Floats:
        if not is_large:
            return np.einsum("bij,bjk->bik", left(first), right(second)).reshape(sizes)
        blocks = list(map(linalg.product, left(first), right(second)))
        return (np.array(blocks) if batch else blocks[0]).reshape(sizes)

    return (*batch, *rows, *columns), contract


@dataclass(frozen=True, eq=False)
class Product:
    shape: tuple[int, ...]
    factors: list[Axes]
    terms: Floats  # the factors, stacked

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered = tuple(sorted(axes))
        shape = [self.shape[axis] for axis in ordered]
        require(8 * prod(shape), f"An array of {in_figures(prod(shape))} cells", "ask for a margin")
        home = next((over for over in self.factors if set(ordered) <= set(over)), None)
        if home is None or len(home) == len(self.shape):
            sums = margin_of_product(self.shape, self.factors, ordered)(self.terms)
            return arrange(sums.reshape(shape), axes)
        if home not in self._margins:
            sums = margin_of_product(self.shape, self.factors, home)(self.terms)
            self._margins[home] = sums.reshape([self.shape[axis] for axis in home])
        kept = self._margins[home].transpose(
            [*map(home.index, ordered), *(i for i, axis in enumerate(home) if axis not in ordered)]
        )
        return arrange(kept.reshape(prod(shape), -1).sum(axis=1).reshape(shape), axes)

    @cached_property
    def _margins(self) -> dict[Axes, Floats]:
        """The margins over the factors that have been summed so far, which hold many smaller."""
        return {}

    def parts(self) -> list[Factor]:
        shapes = [[self.shape[axis] for axis in axes] for axes in self.factors]
        arrays = np.split(self.terms, np.cumsum([prod(shape) for shape in shapes]))
        return [
            Factor(axes, a.reshape(shape)) for axes, a, shape in zip(self.factors, arrays, shapes)
        ]

    def at(self, levels: Mapping[int, int]) -> "Product":
        """Return the slice of the product with some axes held at these levels."""
        kept = [axis for axis in range(len(self.shape)) if axis not in levels]
        parts = [factor.at(levels) for factor in self.parts()]
        factors = [tuple(map(kept.index, axes)) for axes, _ in parts]
        terms = np.concatenate([np.ravel(values) for _, values in parts])
        return Product(tuple(self.shape[axis] for axis in kept), factors, terms)

    def whole(self) -> DenseCells:
        return DenseCells(self.shape, self.margin(range(len(self.shape))).ravel())

    def listed(self) -> SparseCells:
        return self.whole().listed()

    @property
    def n_observed(self) -> int:
        """The number of cells that are not zero."""
        if self.terms.all():
            return prod(self.shape)
        return round(summer(self.shape, self.factors, [()])((self.terms > 0).astype(np.float64))[0])
