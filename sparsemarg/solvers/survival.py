"""The margin that has given global or continuation logits, by recursion on its survival function.

On an axis with such logits, let `S` hold the probability of the levels from each index up. The
logit at an index `a >= 2` compares that lump with the rest of an earlier one: the lump at `a - 1`
for continuation logits, and the total for global ones. Call the axis *upper* there. An entry of `S`
thus fixes a contrast over its upper axes, given the entries before it, and the contrast rises from
minus to plus infinity over the range that keeps every lump positive.

The entries that differ only on the other axes form a *block*. Its contrasts are known but for the
effects that earlier margins own, whose place those margins take: a mixed parameterization, which
has at most one solution. So the recursion finds the table if there is one.
"""

from functools import reduce
from itertools import product
from math import prod

import numpy as np

from sparsemarg_kernels import survival
from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..margins.stack import Axes, along_axes
from ..models.mll import MLLParameterization

_SPLIT = ("global", "continuation")
_MOST_WORK = 3e10  # entries of a block, times the square of those that earlier margins give


class Recursion:
    """The recursion for the margin over `axes`, given the `known` margins of it by its own axes."""

    def __init__(self, mll: MLLParameterization, axes: Axes, known: dict[Axes, Floats]) -> None:
        self._logits, self._known = [mll.logits[axis] for axis in axes], known
        self._kinds = [mll.kinds[name] for name in mll.named(axes)]
        self._shape = tuple(mll.shape[axis] for axis in axes)
        self._split = [a for a, one in enumerate(self._logits) if not one.whole.are_levels]
        self._roots = [2 if a in self._split else c for a, c in enumerate(self._shape)]

    @property
    def serves(self) -> bool:
        """Whether every lumped logit is global or continuation, and no block is too large."""
        size = prod(self._roots)
        given = min(size, sum(prod(self._roots[a] for a in over) for over in self._known))
        is_small = size * given**2 <= _MOST_WORK and size * given <= 3e7
        return is_small and all(self._kinds[axis] in _SPLIT for axis in self._split)

    def table(self, own: Ints, eta: Floats) -> Floats | float:
        """Return the margin with the parameters `eta` at the entries `own`.

        If none is found, return the probability by which some lump falls short.
        """
        shape, split = self._shape, self._split
        designs = list(map(self._design, range(len(shape))))
        values, known, is_known = np.zeros(shape), np.zeros(shape), np.ones(shape, bool)
        values.flat[own], is_known.flat[own] = eta, False
        logits = along_axes(designs, values).ravel()
        moments = [np.triu(np.ones_like(X)) if a in split else X.T for a, X in enumerate(designs)]
        for over, table in self._known.items():
            corner = tuple(slice(None) if a in over else 0 for a in range(len(shape)))
            known[corner] = along_axes([moments[a] for a in over], table)

        whole, part = np.zeros(shape, np.int64), np.zeros(shape)
        for chosen in product((False, True), repeat=len(split)):
            upper = [axis for axis, is_upper in zip(split, chosen) if is_upper]
            blocks = self._blocks(upper, designs, is_known.ravel())
            if short := survival.fill(whole.ravel(), part.ravel(), logits, known.ravel(), *blocks):
                return short
        for axis in split:
            whole, part = -np.diff(whole, axis=axis, append=0), -np.diff(part, axis=axis, append=0)
        cells = whole * survival.UNIT + part
        return cells if cells.min() > 0 else float(-cells.min())

    def _design(self, axis: int) -> Floats:
        """Return the matrix from one axis's logits to the logarithms of a block's lumps."""
        if axis not in self._split:
            return linalg.inverse(self._logits[axis].whole.matrix.toarray())
        X = np.eye(self._shape[axis])
        X[1, 0] = 1.0
        return X

    def _blocks(
        self, upper: list[int], designs: list[Floats], is_known: "np.ndarray"
    ) -> tuple[Ints, Ints, Ints, Ints, Floats, Ints]:
        """Return the layout of the blocks with these `upper` axes, as the kernel takes it."""
        shape = self._shape
        steps = np.array([prod(shape[a + 1 :]) for a in range(len(shape))])
        others = [axis for axis in range(len(shape)) if axis not in upper]
        roots, counts = [self._roots[a] for a in others], [shape[a] - 2 for a in upper]
        levels = 2 + np.indices(counts).reshape(len(upper), prod(counts)).T
        is_global = [self._kinds[axis] == "global" for axis in upper]
        bases, drops = levels @ steps[upper], np.where(is_global, levels, 1) * steps[upper]
        codes = np.indices(roots).reshape(len(others), prod(roots))
        places = steps[others] @ codes
        strides = [prod(roots[i + 1 :]) for i, axis in enumerate(others) if axis in self._split]
        columns = np.flatnonzero(is_known[bases[0] + places])
        X = np.ones((len(columns), len(places)))
        if len(columns):
            factors = (designs[a][np.ix_(at, at[columns])].T for a, at in zip(others, codes))
            X = np.ascontiguousarray(reduce(np.multiply, factors, X))
        return bases, np.ascontiguousarray(drops), places, np.array(strides, np.int64), X, columns
