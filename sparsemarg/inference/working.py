"""Margins of records with blanks, estimated under a working model, with each record's influence.

One-way margins are the mean of a normal working likelihood for the indicator variables. Any larger
margin is that of the records which have all its variables, calibrated to those means. Nothing grows
with the table. Sandwiches take the influences, which are corrected for the regressions' noise.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import NoReturn

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits, linalg
from ..errors import ModelError, listing
from ..factors.distribution import Distribution
from ..linalg import Sparse
from ..margins.cells import positions, sort_keys
from ..margins.stack import Axes, Stack, arrange, incidence
from ..memory import require
from ..models.names import Names
from ..problems.records import Records
from .normal import NormalScores

_MOST_HELPING = 150  # indicators, up to which variables outside the model are taken in
_RECORDS_EACH = 10  # for an indicator, without which they are not
_MOST_FITTED = 20_000  # distinct records, from which the working covariance is estimated
_LAST = 0.7  # the greatest share of a residual variance that is taken to be lost to fitting


class WorkingTable(Distribution):
    """The estimated counts of `records`, whose variables on the `modelled` axes matter most."""

    def __init__(self, records: Records, names: Names, modelled: Axes) -> None:
        self.shape, self.records, self._names = records.shape, records, names
        self._counts, self.total = records.counts, float(records.counts.sum())
        answered = np.array([records.counts @ ~column for column in records.unknown.T])
        self.n_least = float(answered[list(modelled)].min())
        shares = [self._available([axis]) / answered[axis] for axis in range(len(names))]
        chosen, d = list(modelled), sum(int(np.count_nonzero(shares[a])) - 1 for a in modelled)
        limits.INDICATORS.check(d, "The working model for the blanks")
        for axis in sorted(set(range(len(names))) - set(modelled), key=lambda a: -answered[a]):
            more = d + int(np.count_nonzero(shares[axis])) - 1
            if more <= min(min(self.n_least, answered[axis]) / _RECORDS_EACH, _MOST_HELPING):
                chosen, d = [*chosen, axis], more
        self.n_indicators = d
        self.left_out = [name for axis, name in enumerate(names) if axis not in chosen]
        self._weight = min(1.0, self.total / len(self._counts)) + d * d / (4 * self.n_least)
        self._shares = {a: shares[a] for a in sorted(chosen, key=lambda a: (-answered[a], a))}
        # The commonest level of each variable has no indicator, nor has one that nobody gave.
        levels = [
            np.argsort(-p, kind="stable")[1 : np.count_nonzero(p)] for p in self._shares.values()
        ]
        self._axes = np.repeat(list(self._shares), list(map(len, levels))).astype(np.intp)
        self._levels, self._margins = np.concatenate(levels), dict[Axes, Floats]()

    def margin(self, axes: Sequence[int]) -> Floats:
        if (ordered := tuple(sorted(axes))) not in self._margins:
            self._margins[ordered] = self._estimate(ordered, with_influence=False)[0]
        return arrange(self._margins[ordered].reshape([self.shape[a] for a in ordered]), axes)

    def rows(self, stack: Stack) -> Floats:
        """Return what stands for each record's indicators: the mean, plus its influence on that."""
        what = f"The errors of {stack.size:,} margin cells on {len(self._counts):,} records"
        require(32 * stack.size * (len(self._counts) + stack.size), what, "use smaller margins")
        parts = (self._estimate(axes, with_influence=True) for axes in stack.margins)
        return np.hstack([y / self.total + u - self._counts @ u / self.total for y, u in parts])

    def indicators(self, stack: Stack) -> Callable[[Ints], Floats]:
        rows, shape = self.rows(stack), [size + 1 for size in self.shape]
        return lambda codes: rows[positions(shape, self.records.codes, codes)]

    def gram(self, stack: Stack) -> Sparse:
        rows = self.rows(stack) * np.sqrt(self._counts)[:, None]
        return sparse.csr_array(linalg.product(rows.T, rows))

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        own = self.rows(Stack(self.shape, [axes])).T * self._counts
        return sparse.csr_array(linalg.product(own, self.rows(stack)))

    def draw(self, n: int, rng: np.random.Generator) -> NoReturn:
        raise ModelError("A working model estimates margins, and no whole distribution")

    def n_answering(self, axes: Sequence[int]) -> float:
        """Return how many records have all of some variables."""
        return float(self._counts @ self._has(axes))

    def _has(self, axes: Sequence[int]) -> "np.ndarray":
        return np.asarray(~self.records.unknown[:, list(axes)].any(axis=1))

    def _cells(self, axes: Sequence[int], has: "np.ndarray") -> Ints:
        codes = self.records.codes.take(np.array(axes, int), axis=1)[has]
        return sort_keys([self.shape[axis] for axis in axes], codes)

    def _available(self, axes: Sequence[int]) -> Floats:
        has, size = self._has(axes), prod(self.shape[axis] for axis in axes)
        return np.bincount(self._cells(axes, has), self._counts[has], size).astype(np.float64)

    def _estimate(self, axes: Axes, with_influence: bool) -> tuple[Floats, Floats]:
        """Return a flat margin, and if asked a row for each record's influence on it."""
        completed, influence = self._fit
        has, size = self._has(axes), prod(self.shape[axis] for axis in axes)
        if len(axes) == 1 and axes[0] in self._shares:
            own, shares = self._axes == axes[0], self._shares[axes[0]]
            onto = np.eye(size)[self._levels[own]] - np.eye(size)[shares.argmax()]
            mean = self._counts @ completed[:, own] @ onto
            mean[shares.argmax()] += self.total
            return self._positive(mean, shares), influence[:, own] @ onto
        if not has.any():
            raise ModelError(
                f"No record has all of {listing(self._names[a] for a in axes)}, so their margin"
                " cannot be estimated; use a log-linear model, or smaller margins"
            )
        counts, cells, x = self._counts[has], self._cells(axes, has), completed[has]
        if has.all():
            y = self._available(axes)
            return y, incidence(cells[:, None], size).toarray() if with_influence else y
        mean, is_own = self._counts @ completed / self.total, np.isin(self._axes, axes)
        prior = np.where(is_own, 1e-9, self._weight) * (mean * (1 - mean)).clip(1e-9)
        weights, centred, solve = _calibration(x, counts, mean, prior)
        y = np.bincount(cells, counts * weights, size) * self.total / counts.sum()
        y = self._positive(y, self._available(axes))
        if not with_influence:
            return y, y
        residuals = incidence(cells[:, None], size).toarray()
        residuals -= counts @ residuals / counts.sum()
        slopes = solve(linalg.product(centred.T * counts, residuals))
        residuals -= linalg.product(centred, slopes)
        # The means bear on the margin as far as these records have fewer blanks than the others.
        blanks = self.records.unknown[:, self._axes]
        kept = counts @ blanks[has] / counts.sum() / (self._counts @ blanks / self.total + 1e-300)
        found = linalg.product(influence + kept * (completed - influence), slopes)
        scale = self._unshrinking(len(mean), counts, weights) * self.total / counts.sum()
        found[has] += residuals * (scale * weights)[:, None]
        return y, found

    def _positive(self, y: Floats, available: Floats) -> Floats:
        """Return estimated counts in which a regression has not emptied a cell that was seen."""
        y = np.maximum(
            y,
            0.1
            * np.minimum(available * self.total / available.sum(), self.total / len(self._counts)),
        )
        return y * self.total / y.sum()

    @cached_property
    def _fit(self) -> tuple[Floats, Floats]:
        """Each record's indicators with blanks predicted, and its influence on their totals."""
        records, counts, d = self.records, self._counts, self.n_indicators
        what = f"A working model of {d:,} indicators on {len(counts):,} different records"
        require(70 * d * len(counts), what, "use fewer variables, or a sample of the records")
        x = (records.codes[:, self._axes] == self._levels).astype(np.float64)
        if not d:
            return x, x
        known = ~records.unknown[:, self._axes]
        mean = np.array(
            [self._shares[a][level] for a, level in zip(self._axes.tolist(), self._levels)]
        )
        prior = np.diag(mean) - np.outer(mean, mean) * (self._axes[:, None] == self._axes)
        normal = some = NormalScores(x, known, counts)
        if len(counts) > 2 * _MOST_FITTED:
            times = np.random.default_rng(0).multinomial(_MOST_FITTED, counts / self.total)
            some = NormalScores(x[times > 0], known[times > 0], times[times > 0].astype(float))
        weight = self._weight if some is normal else 1 + d * d / _MOST_FITTED
        mean, covariance = some.maximise(mean, prior, weight)
        scores, information = normal.at(mean, covariance)
        mean = mean + linalg.LU(information).solve(counts @ scores)
        scores = normal.at(mean, covariance)[0]
        completed, T = mean + linalg.product(scores, covariance), linalg.whitener(covariance, 0.0)
        innovations = self._corrected(linalg.product(completed - mean, T.T), known)
        return completed, linalg.product(innovations, self.total * T @ linalg.inverse(information))

    def _corrected(self, innovations: Floats, known: "np.ndarray") -> Floats:
        """Weigh each variable's residuals on earlier ones, as its regression does for the blanks.

        Under dropout that is exact. It is slight where blanks are scattered.
        """
        found, counts = innovations.copy(), self._counts
        for axis in self._shares:
            own = np.flatnonzero(self._axes == axis)
            if not len(own) or not own[0] or (has := known[:, own[0]]).all():
                continue
            step = len(counts) // (5 * _MOST_FITTED) + 1  # a sample will do for the regression
            before, prior = innovations[has, : own[0]], np.full(own[0], self._weight)
            mean = counts[has] @ before / counts[has].sum()
            solve = _calibration(before[::step], step * counts[has][::step], mean, prior)[2]
            weights = 1 - (before - mean) @ solve(counts[has].sum() * mean)
            weights *= self._unshrinking(own[0], counts[has], weights)
            found[has, own[0] : own[-1] + 1] *= weights[:, None]
        return found

    def _unshrinking(self, n_slopes: int, counts: Floats, weights: Floats) -> float:
        """Return the factor for residuals, which a regression on these records left too short.

        What it took from them it gave to the predictions, and those count for every record.
        """
        lost = min(n_slopes / (counts.sum() + self._weight), _LAST)
        made_up = counts.sum() ** 2 / (counts @ weights**2) / self.total
        return float(np.sqrt(1 + lost / (1 - lost) * (1 - made_up)))


def _calibration(
    x: Floats, counts: Floats, target: Floats, ridge: Floats
) -> tuple[Floats, Floats, linalg.Solve]:
    """Return weights near one that take the mean of `x` to `target`, as far as `ridge` allows.

    With them come `x` less its mean, and a solver for its regression.
    """
    centred = x - (mean := counts @ x / counts.sum())
    solve = linalg.LU(linalg.product(centred.T * counts, centred) + np.diag(ridge)).solve
    return 1 + centred @ solve(counts.sum() * (target - mean)), centred, solve
