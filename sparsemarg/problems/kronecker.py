"""The design of the saturated log-linear model, applied by a fast transform and never formed."""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import prod

import numpy as np

from sparsemarg_kernels import lookup
from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import in_figures
from ..memory import require

_GROUP = 32  # cells of the neighbouring axes that one matrix product transforms
_ZERO = -(2**48)  # the place of a product that vanishes, which stays negative in any sum


class KroneckerDesign:
    """The square design `X` in `theta = X beta`, a Kronecker product with a factor for each axis.

    `contrasts` are the inverses of the factors, for logits that compare single levels. The columns
    of `X` are numbered like the cells, and the first is all ones.
    """

    def __init__(self, contrasts: Sequence[Floats]) -> None:
        self._contrasts = [reduce(_kronecker, group) for group in _grouped(contrasts)]
        self._factors = [np.round(linalg.inverse(one)) for one in self._contrasts]
        self._shape = tuple(map(len, self._factors))
        self._products, tables = zip(*map(_distinct_products, self._factors))
        sizes = list(map(len, self._products))
        what = f"The {in_figures(prod(sizes))} moments of the table"
        require(24 * prod(sizes), what, "use local logits, or leave some variables out")
        places = [np.where(t < 0, _ZERO, t * prod(sizes[i + 1 :])) for i, t in enumerate(tables)]
        self._places = np.concatenate([one.ravel() for one in places])
        self._starts = np.cumsum([0, *(one.size for one in places[:-1])])

    def times(self, beta: Floats) -> Floats:
        return _transform(self._factors, beta)

    def transposed_times(self, weights: Floats) -> Floats:
        return _transform([one.T for one in self._factors], weights)

    def solve(self, theta: Floats) -> Floats:
        return _transform(self._contrasts, theta)

    def moments(self, weights: Floats) -> Floats:
        """Return the weighted sum over the cells of each distinct product of two columns."""
        return _transform(self._products, weights)

    def gram(self, moments: Floats, rows: Ints, columns: Ints) -> Floats:
        """Return a block of `X' diag(weights) X`, given the `moments` of those weights."""
        down, across = (np.array(np.unravel_index(x, self._shape)) for x in (rows, columns))
        down = down * np.array(self._shape)[:, None] + self._starts[:, None]
        return lookup.gram(moments, self._places, down, across)


def _kronecker(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.kron(a, b), np.float64)


def _grouped(factors: Sequence[Floats]) -> Iterator[list[Floats]]:
    group: list[Floats] = []
    for factor in factors:
        if group and prod(map(len, group)) * len(factor) > _GROUP:
            yield group
            group = []
        group.append(factor)
    yield group


def _distinct_products(X: Floats) -> tuple[Floats, Ints]:
    """Return the distinct products of two columns of `X` as rows, and which each pair gives.

    A product that vanishes is numbered -1. The entries of `X` are 0, 1 and -1, so sums under
    random whole weights are exact, and tell the products apart.
    """
    weights = np.random.default_rng(0).integers(1, 2**53 // len(X), len(X))
    sums = linalg.product(X.T * weights, X).ravel()
    live = np.flatnonzero(sums)
    _, first, which = np.unique(sums[live], return_index=True, return_inverse=True)
    table = np.full(len(sums), -1)
    table[live] = which
    left, right = np.divmod(live[first], len(X))
    return X.T[left] * X.T[right], table


def _transform(factors: Sequence[Floats], x: Floats) -> Floats:
    """Multiply by a Kronecker product. Each factor takes the first axis, and leaves it last."""
    for factor in factors:
        x = linalg.transposed_product(x.reshape(factor.shape[1], -1), factor.T)
    return x.ravel()
