"""A product of factors within one clique, whose margins are fused sums that never store it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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

    def contracted(terms: Floats) -> Floats:
        parts = zip(factors, np.split(terms, cuts), shapes)
        operands = [Factor(over, part.reshape(own)) for over, part, own in parts]
        for step in path:
            b, a = (operands.pop(i) for i in sorted(step, reverse=True))
            operands.append(_contract(a, b, {*axes, *(x for over, _ in operands for x in over)}))
        return operands[0][1].ravel()

    return contracted


def _contract(a: Factor, b: Factor, kept: set[int]) -> Factor:
    """Return the product of two factors, summed over the axes that are not `kept`.

    `np.einsum` would run on NumPy's BLAS, whose threads fight with those of SciPy's.
    """
    shared, size = [x for x in a[0] if x in b[0]], dict(zip(a[0] + b[0], a[1].shape + b[1].shape))
    batch, summed = [x for x in shared if x in kept], [x for x in shared if x not in kept]
    free = [[x for x in over if x in kept and x not in shared] for over, _ in (a, b)]

    def matrices(factor: Factor, rows: list[int], columns: list[int]) -> Floats:
        order = [*batch, *rows, *columns]
        array = arrange(factor.margin(order).values, order)
        return array.reshape([prod(size[x] for x in part) for part in (batch, rows, columns)])

    left, right = matrices(a, free[0], summed), matrices(b, summed, free[1])
    is_large = summed and left[0].size * right.shape[2] > 4096
    out = (
        np.array(list(map(linalg.product, left, right)))
        if is_large
        else np.einsum("bij,bjk->bik", left, right)
    )
    order = [*batch, *free[0], *free[1]]
    values = out.reshape([size[x] for x in order]).transpose(np.argsort(order))
    return Factor(tuple(sorted(order)), values)


@dataclass(frozen=True, eq=False)
class Product:
    shape: tuple[int, ...]
    factors: list[Axes]
    terms: Floats  # the factors, stacked

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered = tuple(sorted(axes))
        shape = [self.shape[axis] for axis in ordered]
        require(8 * prod(shape), f"An array of {in_figures(prod(shape))} cells", "ask for a margin")
        sums = margin_of_product(self.shape, self.factors, ordered)(self.terms)
        return arrange(sums.reshape(shape), axes)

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
