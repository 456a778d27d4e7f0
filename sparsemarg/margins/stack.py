"""Several margins of one table, laid end to end as one vector."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import scatter
from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Matrix, Sparse, as_dense

Axes = tuple[int, ...]

_SHORT_AXIS = 100


class Stack:
    """The layout of `mu = M m`: distinct margins, each with its axes sorted, in C order."""

    def __init__(self, shape: Sequence[int], margins: Iterable[Iterable[int]]) -> None:
        self.shape = tuple(shape)
        self.margins: list[Axes] = list(dict.fromkeys(tuple(sorted(axes)) for axes in margins))
        self.sizes = [prod(self.shape_of(axes)) for axes in self.margins]
        *self.starts, self.size = accumulate(self.sizes, initial=0)
        self._slices = {
            axes: slice(start, start + size)
            for axes, start, size in zip(self.margins, self.starts, self.sizes)
        }

    def shape_of(self, axes: Iterable[int]) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in axes)

    def margin_of(self, place: int) -> int:
        return bisect_right(self.starts, place) - 1

    def span(self, margin: int) -> slice:
        return self._slices[self.margins[margin]]

    def part(self, stacked: Floats, axes: Sequence[int]) -> Floats:
        """Return one margin of a stacked vector, as an array with its axes in the order asked."""
        ordered = tuple(sorted(axes))
        return arrange(stacked[self._slices[ordered]].reshape(self.shape_of(ordered)), axes)

    def places(self, axes: Sequence[int]) -> Ints:
        """Return the stack positions of one margin's cells, with its axes in the order asked."""
        ordered = tuple(sorted(axes))
        span = self._slices[ordered]
        return arrange(np.arange(span.start, span.stop).reshape(self.shape_of(ordered)), axes)

    def locate(self, codes: Ints) -> Ints:
        """Return the stack position of each listed cell in each margin."""
        return scatter.locate(codes, self.shape, self.margins, self.starts)

    def incidence(self, codes: Ints) -> Sparse:
        """Return `M'` for listed cells: a row for each, with a one in each margin."""
        return incidence(self.locate(codes), self.size)

    def matrix(self) -> Sparse:
        """Return M as a sparse matrix, for a table that is small enough to list."""
        every = range(len(self.shape))
        columns = [at + project(self.shape, every, m) for m, at in zip(self.margins, self.starts)]
        return incidence(np.stack(columns, axis=1), self.size).T.tocsr()


def incidence(places: Ints, size: int) -> Sparse:
    """Return `M'` for listed cells as a sparse matrix: a one for each cell in each margin."""
    index = np.int32 if max(places.size, size) < 2**31 else np.int64
    ends = np.arange(len(places) + 1, dtype=index) * places.shape[1]
    return sparse.csr_array(
        (np.ones(places.size), places.ravel().astype(index), ends), shape=(len(places), size)
    )


def along_axes(matrices: Sequence[Matrix | None], array: Floats) -> Floats:
    """Multiply `array` by the Kronecker product of `matrices`, one leading axis at a time."""
    given = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    # The products are quickest along the first axis, so that goes when the array is largest.
    grows = prod(m.shape[0] for _, m in given) > prod(m.shape[1] for _, m in given)
    is_finite = np.isfinite(array.sum())  # or else the zeros of a dense matrix would spread NaN
    for axis, matrix in reversed(given) if grows else given:
        before, length, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        if length > _SHORT_AXIS or not is_finite:
            moved = matrix @ np.moveaxis(array, axis, 0).reshape(length, -1)
            array = np.moveaxis(moved.reshape(-1, *before, *after), 0, axis)
        elif prod(after) == 1:
            array = (array.reshape(-1, length) @ as_dense(matrix).T).reshape(*before, -1, *after)
        else:
            blocks = as_dense(matrix) @ array.reshape(prod(before), length, -1)
            array = blocks.reshape(*before, -1, *after)
    return array


def arrange(array: "np.ndarray", axes: Sequence[int]) -> "np.ndarray":
    """Transpose a margin from sorted axes to the order of `axes`."""
    return array.transpose([*map(sorted(axes).index, axes)])


def widen(array: "np.ndarray", axes: Sequence[int], onto: Sequence[int]) -> "np.ndarray":
    """Reshape a margin over `axes` to broadcast against one over `onto`. Both are sorted."""
    return array.reshape([array.shape[axes.index(axis)] if axis in axes else 1 for axis in onto])


def narrow(array: Floats, axes: Sequence[int], onto: Sequence[int]) -> Floats:
    """Sum a margin over `axes` down to those that are in `onto`."""
    return np.asarray(array.sum(axis=tuple(i for i, axis in enumerate(axes) if axis not in onto)))


def project(shape: Sequence[int], axes: Sequence[int], onto: Sequence[int]) -> Ints:
    """Return the index of each cell of the margin over `axes` in the smaller margin over `onto`."""
    inner = [shape[axis] for axis in onto]
    index = widen(np.arange(prod(inner)).reshape(inner), onto, axes)
    if len(onto) == len(axes):
        return index.ravel()
    return np.broadcast_to(index, [shape[axis] for axis in axes]).ravel()
