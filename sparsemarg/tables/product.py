"""A table that is a product of factors on its margins, and is not stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.product import summer

from ..memory import in_figures, require
from .cells import DenseCells, SparseCells
from .stack import Axes, arrange


@dataclass(frozen=True, eq=False)
class ProductTable:
    shape: tuple[int, ...]
    factors: list[Axes]
    terms: Floats  # the factors, stacked

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered = tuple(sorted(axes))
        shape = [self.shape[axis] for axis in ordered]
        require(8 * prod(shape), f"An array of {in_figures(prod(shape))} cells", "ask for a margin")
        return arrange(summer(self.shape, self.factors, [ordered])(self.terms).reshape(shape), axes)

    def parts(self) -> list[tuple[Axes, Floats]]:
        shapes = [[self.shape[axis] for axis in axes] for axes in self.factors]
        arrays = np.split(self.terms, np.cumsum([prod(shape) for shape in shapes]))
        return [(axes, a.reshape(shape)) for axes, a, shape in zip(self.factors, arrays, shapes)]

    def at(self, levels: Mapping[int, int]) -> "ProductTable":
        """The slice with some axes held at these levels."""
        kept = [axis for axis in range(len(self.shape)) if axis not in levels]
        factors, terms = [], []
        for axes, array in self.parts():
            factors.append(tuple(kept.index(axis) for axis in axes if axis in kept))
            terms.append(np.ravel(array[tuple(levels.get(axis, slice(None)) for axis in axes)]))
        return ProductTable(tuple(self.shape[a] for a in kept), factors, np.concatenate(terms))

    def whole(self) -> DenseCells:
        return DenseCells(self.shape, self.margin(range(len(self.shape))).ravel())

    def listed(self) -> SparseCells:
        return self.whole().listed()

    @property
    def n_observed(self) -> int:
        """The cells that are not zero."""
        if self.terms.all():
            return prod(self.shape)
        return round(summer(self.shape, self.factors, [()])((self.terms > 0).astype(np.float64))[0])
