"""Many small margins of stored cells against many others, as one dense matrix."""

from collections.abc import Sequence
from math import prod

import numpy as np

from sparsemarg_kernels import crossing, scatter
from sparsemarg_kernels.jit import Floats, Ints

from ..margins.cells import Cells, SparseCells, sort_keys
from ..margins.stack import Axes, Stack
from ..memory import require

_MOST_ENTRIES = 3 * 10**7
_FILL = 0.02  # share of the entries that are not zero, below which a sparse matrix is better
_PASSES = 100  # additions for each cell of a stored table, roughly, to sum all its unions
_MOST_STORED = 3 * 10**7  # cells
_BATCH = 1 << 13  # listed cells


def is_dense(margins: Sequence[Axes], stack: Stack) -> bool:
    """Return whether the cross of `margins` with those of `stack` is best formed by `crossed`."""
    height = sum(prod(stack.shape_of(axes)) for axes in margins)
    if height * stack.size > _MOST_ENTRIES:
        return False
    filled = sum(prod(stack.shape_of({*a, *b})) for a in margins[:10] for b in stack.margins)
    return filled >= _FILL * stack.size * sum(prod(stack.shape_of(a)) for a in margins[:10])


def crossed(cells: Cells, margins: Sequence[Axes], stack: Stack) -> Floats:
    """Return `M_a diag(counts) M'`, for the sorted `margins` a, one below another, and `stack`."""
    shape, n_cells = cells.shape, prod(cells.shape)
    *starts, height = np.cumsum([0, *(prod(stack.shape_of(axes)) for axes in margins)]).tolist()
    require(8 * height * stack.size, "The margins over pairs of margins", "ask for smaller ones")
    out, counts = np.zeros((height, stack.size)), cells.counts
    if isinstance(cells, SparseCells):
        work = cells.n_observed * len(margins) * len(stack.margins)
        if n_cells > min(_MOST_STORED, work // _PASSES):
            for first in range(0, len(counts), _BATCH):
                codes = cells.codes[first : first + _BATCH]
                rows = scatter.locate(codes, shape, margins, starts)
                crossing.add_listed(rows, stack.locate(codes), counts[first : first + _BATCH], out)
            return out
        counts = np.bincount(sort_keys(shape, cells.codes), counts, n_cells).astype(np.float64)
    require(8 * n_cells, "The margins over pairs of margins", "use fewer variables")
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    rows, columns = (
        _strides(shape, axes, *own) for own in ((margins, starts), (stack.margins, stack.starts))
    )
    bits = 1 << np.arange(len(axes))[::-1]
    unions = np.bitwise_or.outer(*((own[:, :-1] > 0) @ bits for own in (rows, columns)))
    order = np.argsort(unions, axis=None)
    pairs = np.column_stack(np.unravel_index(order, unions.shape))
    sizes = np.array(stack.shape_of(axes), np.int64)
    crossing.set_unions(counts, sizes, unions.ravel()[order], pairs, rows, columns, out)
    return out


def _strides(
    shape: Sequence[int], axes: list[int], margins: Sequence[Axes], starts: Sequence[int]
) -> Ints:
    """Return a row for each margin: its stride along each of `axes`, and then its start."""
    strides = np.zeros((len(margins), len(shape) + 1), np.int64)
    strides[:, -1] = starts
    for row, margin in zip(strides, margins):
        for i, axis in enumerate(margin):
            row[axis] = prod(shape[other] for other in margin[i + 1 :])
    return strides.take([*axes, -1], axis=1)
