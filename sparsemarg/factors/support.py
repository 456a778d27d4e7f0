"""The cells where a product of factors is not zero, listed without a pass over the table."""

from collections.abc import Sequence

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..margins.cells import SparseCells, code_type
from ..memory import require
from .factor import Factor


def support_of(shape: tuple[int, ...], factors: Sequence[Factor], most: int) -> SparseCells | None:
    """Return the cells where no factor is zero, with the product there; `None` past `most` cells.

    The variables join one at a time, and each factor prunes the list once it has all of its own.
    """
    codes: Ints = np.zeros((1, len(shape)), code_type(shape))
    for axis, size in enumerate(shape):
        require(3 * size * len(codes), "Listing the cells that may be positive", "merge levels")
        allowed = np.ones((len(codes), size), bool)
        for axes, values in factors:
            if axes[-1:] == (axis,) and not values.all():
                allowed &= (values > 0).reshape(-1, size).take(_flat(shape, codes, axes[:-1]), 0)
        if (count := int(np.count_nonzero(allowed))) > most:
            return None
        require(count * (40 + 2 * codes[:1].nbytes), f"Listing {count:,} cells", "merge levels")
        rows, levels = np.nonzero(allowed)
        codes = codes.take(rows, axis=0)
        codes[:, axis] = levels
    product = np.ones(len(codes))
    for axes, values in factors:
        if values.dtype != bool:
            product *= values.take(_flat(shape, codes, axes))
    return SparseCells(shape, codes, product)


def _flat(shape: tuple[int, ...], codes: Ints, axes: Sequence[int]) -> Ints:
    """Return the index of each cell in the margin over `axes`."""
    index = np.zeros(len(codes), np.intp)
    for axis in axes:
        index *= shape[axis]
        index += codes[:, axis]
    return index
