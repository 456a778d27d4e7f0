"""The cells of least `z`, exactly, where every margin is of two variables within common strata.

Variables that no margin joins are searched apart. A coefficient of a total score, such as alpha,
makes `z` the square of that total plus one-way terms, and dynamic programming over the total then
serves any number of items. Otherwise it is branch and bound.
"""

from collections.abc import Iterator
from fractions import Fraction
from math import lcm, prod

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sparsemarg_kernels import branching
from sparsemarg_kernels.jit import Floats, Ints

from ...margins.cells import code_type, decode
from ...margins.stack import Stack

_MOST_STRATA = 200
_MOST_TERMS = 4_000_000  # of all pairs of levels
_MOST_TOTALS = 20_000
_ROUNDING = 1e-12  # of the sum of all terms' sizes


class PairwiseSearch:
    """The search over the variables of a stack, within the strata of its `given` axes."""

    def __init__(self, stack: Stack, given: list[int]) -> None:
        self._stack, self._given = stack, given
        self._free = [axis for axis in range(len(stack.shape)) if axis not in given]
        self._levels = np.array(stack.shape_of(self._free))
        k, width = len(self._free), int(self._levels.max())
        self._strata = decode(stack.shape_of(given), np.arange(prod(stack.shape_of(given))))
        self._is_level = np.arange(width) < self._levels[:, None]

        # A one-way term lies on the diagonal of the square of all levels by all levels.
        sources, targets, joined = [], [], np.zeros((k, k), bool)
        for axes in stack.margins:
            held, own = [a for a in axes if a in given], [a for a in axes if a not in given]
            places = stack.places(held + own)
            places = places[tuple(self._strata[:, given.index(a)] for a in held)]
            rows = [self._free.index(a) * width + np.arange(stack.shape[a]) for a in own]
            if not own:  # a constant, which every level of one variable can carry
                rows, places = [np.arange(self._levels[0])], places[..., None]
            square = (
                rows[0] * (k * width + 1)
                if len(rows) == 1
                else np.add.outer(rows[0] * k * width, rows[1])
            )
            places = np.broadcast_to(places, (len(self._strata), *square.shape))
            sources.append(places.reshape(len(self._strata), -1))
            targets.append(square.ravel())
            joined[rows[0][0] // width, rows[-1][0] // width] = True
        self._sources, self._targets = np.hstack(sources), np.concatenate(targets)
        n, labels = connected_components(sparse.csr_array(joined), directed=False)
        self._components = [np.flatnonzero(labels == i) for i in range(n)]

    @classmethod
    def of(cls, stack: Stack) -> "PairwiseSearch | None":
        """Return the search for these margins, or `None` if they are not of this form."""
        wide = [set(axes) for axes in stack.margins if len(axes) > 2]
        given = sorted(set.intersection(*wide)) if len(wide) > 1 else []
        free = [n for axis, n in enumerate(stack.shape) if axis not in given]
        if not free or any(len(axes.difference(given)) > 2 for axes in wide):
            return None
        n_strata, side = prod(stack.shape_of(given)), len(free) * max(free)
        return cls(stack, given) if n_strata <= _MOST_STRATA and side**2 <= _MOST_TERMS else None

    def lowest(self, w: Floats, most: int, below: float, budget: int) -> tuple[Ints, bool]:
        """Return low cells, and whether the lowest of all is proved to be among them.

        They are about `most` of those whose sums of `w` are `below`. `budget` is in additions.
        """
        found, is_proved, shape = [], True, self._stack.shape
        share = len(self._strata) * len(self._components)
        for stratum, sources in zip(self._strata, self._sources):
            best, others = np.zeros(len(shape), np.int64), []
            best[self._given] = stratum
            for axes, singles, pairs, levels in self._terms(w[sources]):
                cells = _by_total_score(singles, pairs, levels)
                if cells is None:
                    limit = below if len(self._components) == 1 else np.inf
                    cells, is_whole = branching.lowest(
                        singles, pairs, levels, most // share + 1, limit, budget // share
                    )
                    is_proved &= is_whole
                best[axes] = cells[0]
                others.append((axes, cells))
            for axes, cells in others:
                found.append(np.tile(best, (len(cells), 1)))
                found[-1][:, axes] = cells
        return np.concatenate(found).astype(code_type(shape)), is_proved

    def _terms(self, entries: Floats) -> Iterator[tuple[Ints, Floats, Floats, Ints]]:
        """Yield each component's axes, one-way terms, centred two-way terms and levels."""
        (k, width), is_level = self._is_level.shape, self._is_level
        sums = np.bincount(self._targets, entries, (k * width) ** 2)
        square = sums.astype(np.float64, copy=False).reshape(k * width, -1)
        singles = square.diagonal().reshape(k, width).copy()
        np.fill_diagonal(square, 0.0)
        pairs, uniform = square.reshape(k, width, k, width), is_level / self._levels[:, None]
        by_row = np.einsum("ixjy,jy->ixj", pairs, uniform)
        pairs -= by_row[..., None] * is_level
        by_column = np.einsum("ixjy,ix->ijy", pairs, uniform)
        pairs -= by_column[:, None] * is_level[:, :, None, None]
        singles += by_row.sum(axis=2) + by_column.sum(axis=0)
        for own in self._components:
            inner = pairs if len(own) == k else np.ascontiguousarray(pairs[own][:, :, own])
            yield np.take(self._free, own), singles[own], inner, self._levels[own]


def _by_total_score(singles: Floats, pairs: Floats, levels: Ints) -> Ints | None:
    """Return the lowest cell with each total score, lowest first; `None` if there is no score."""
    if (found := _scores(singles, pairs, levels)) is None:
        return None
    steps, centred, weight = found
    lows, choices = np.zeros(1), []
    for own, step, score, n in zip(singles, steps, centred, levels):
        trials = np.full((n, len(lows) + step.max()), np.inf)
        for x in range(n):
            trials[x, step[x] : step[x] + len(lows)] = lows + own[x] - weight * score[x] ** 2 / 2
        choices.append(trials.argmin(axis=0))
        lows = trials.min(axis=0)
    lows += weight * (np.arange(len(lows)) + (centred - steps)[:, 0].sum()) ** 2 / 2
    totals = np.argsort(lows)[: np.isfinite(lows).sum()]
    cells = np.empty((len(totals), len(levels)), np.int64)
    for i in reversed(range(len(levels))):
        cells[:, i] = choices[i][totals]
        totals = totals - steps[i, cells[:, i]]
    return cells


def _scores(singles: Floats, pairs: Floats, levels: Ints) -> tuple[Ints, Floats, float] | None:
    """Return whole scores, the same centred as `s`, and `c`, if `pairs` is `c s_i s_j`."""
    if len(levels) < 3:
        return None
    i, x, j, y = np.unravel_index(np.abs(pairs).argmax(), pairs.shape)
    scores = pairs[i, x] + pairs[:, :, i, x]  # those of all but `i`, up to a factor
    others = np.abs(scores) * (np.arange(len(levels)) != j)[:, None]
    third = np.unravel_index(others.argmax(), others.shape)
    if not (with_third := (pairs[j, y] + pairs[:, :, j, y])[third]):
        return None
    scores[i] = pairs[i, :, j, y] * scores[third] / with_third
    is_level = np.arange(scores.shape[1]) < levels[:, None]
    above = (scores - np.where(is_level, scores, np.inf).min(axis=1)[:, None]) * is_level
    if not above.max() > 0:
        return None
    shares, span = np.unique(np.round(above / above.max(), 9)), 1
    for share in shares:
        span = lcm(span, Fraction(share).limit_denominator(1000).denominator)
        if span * len(levels) > _MOST_TOTALS:
            return None
    steps = np.rint(above * (span / above.max())).astype(np.int64)
    centred = (steps - (steps.sum(axis=1) / levels)[:, None]) * is_level
    products = (
        np.multiply.outer(centred, centred)
        * np.triu(np.ones((len(levels),) * 2), 1)[:, None, :, None]
    )
    weight = float((products * pairs).sum() / (np.square(products).sum() or 1.0))
    error = np.abs(pairs - weight * products).max(axis=(1, 3)).sum()
    size = 1 + np.abs(singles).sum() + np.abs(pairs).max(axis=(1, 3)).sum()
    return (steps, centred, weight) if error <= _ROUNDING * size else None
