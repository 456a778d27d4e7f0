"""The normal working likelihood of indicator variables with blanks, maximised by EM.

Its mean is consistent whatever the distribution is, if blanks are completely at random. Under
dropout at random it is too, if each indicator's regression on the earlier ones is linear.
"""

from itertools import pairwise

import numpy as np

from sparsemarg_kernels import wiring
from sparsemarg_kernels.jit import Floats

from .. import linalg

_HELD = 2_000_000  # numbers in a batch of inverses
_MOST_STEPS, _MOST_WORK = 100, 10**10  # of EM; the mean is consistent after any number
_SETTLED = 0.02  # a step in the correlations, in units of their standard error
_OVER = 1.6  # by which a step of EM is lengthened


class NormalScores:
    """The scores for the mean, of records `x` that are zero where they are not `known`."""

    def __init__(self, x: Floats, known: "np.ndarray", counts: Floats) -> None:
        self._x, self._known, self._counts = x, known, counts
        # Each pattern inverts a block of the covariance or of its inverse, whichever are smaller.
        self._by_blanks = known.mean() > 0.5
        used = ~known if self._by_blanks else known
        pattern, firsts = wiring.distinct(np.packbits(used, axis=1).T.astype(np.int32, "C"))
        sizes, self._batches = used.sum(axis=1), []
        order = np.lexsort((pattern, sizes))
        for same in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
            size = int(sizes[same[0]])
            for rows in np.array_split(same, len(same) * size**2 // _HELD + 1) if size else ():
                own, which = np.unique(pattern[rows], return_inverse=True)
                columns = np.nonzero(used[firsts[own]])[1].reshape(len(own), size)
                self._batches.append((rows, which, columns, np.bincount(which, counts[rows])))

    def at(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return each record's score, and the information of them all."""
        vectors, square, d = (self._x - mean) * self._known, covariance, len(mean)
        if self._by_blanks:
            square = linalg.inverse(covariance)
            vectors = linalg.product(vectors, square)
        solved, total = np.zeros(vectors.shape), np.zeros(d * d)
        for rows, which, columns, counts in self._batches:
            places = columns[:, :, None] * d + columns[:, None]
            blocks, cells = linalg.inverses(square.take(places)), (rows[:, None], columns[which])
            total += np.bincount(places.ravel(), (blocks * counts[:, None, None]).ravel(), d * d)
            blocks = blocks if len(blocks) in (1, len(rows)) else blocks[which]
            solved[cells] = (blocks @ vectors[cells][..., None])[..., 0]
        if not self._by_blanks:
            return solved, total.reshape(d, d)
        lost = linalg.product(square, linalg.product(total.reshape(d, d), square))
        return vectors - linalg.product(solved, square), self._counts.sum() * square - lost

    def maximise(self, mean: Floats, prior: Floats, weight: float) -> tuple[Floats, Floats]:
        """Return the mean and the covariance, which `weight` records shrink towards `prior`."""
        n, scale = self._counts.sum(), np.sqrt(prior.diagonal())
        mean, covariance = self._by_regressions(mean, prior, weight)
        work = sum(len(columns) * columns.shape[1] ** 3 for _, _, columns, _ in self._batches)
        for _ in range(np.clip(_MOST_WORK // (work + 1), 2, _MOST_STEPS)):
            scores, information = self.at(mean, covariance)
            gap = linalg.product(scores.T * self._counts, scores) - information
            step = linalg.product(covariance, linalg.product(gap, covariance))
            step = ((step + step.T) / 2 + weight * (prior - covariance)) / (n + weight)
            mean = mean + linalg.LU(information).solve(self._counts @ scores)
            is_safe = linalg.definite_solve(covariance + 1.2 * _OVER * step, mean) is not None
            covariance = covariance + (_OVER if is_safe else 1.0) * step
            size = np.abs(step / scale / scale[:, None]).max(initial=0.0)
            if size * np.sqrt(np.clip(n, 100, 1e6)) < _SETTLED:
                break
        return mean, covariance

    def _by_regressions(self, mean: Floats, prior: Floats, weight: float) -> tuple[Floats, Floats]:
        """Regress each variable on earlier ones, completed. Under dropout that is the maximum."""
        known, counts, d = self._known, self._counts, len(mean)
        x, mean, covariance = self._x.copy(), mean.copy(), prior.copy()
        cuts = np.flatnonzero((known[:, 1:] != known[:, :-1]).any(axis=0)) + 1
        for start, stop in pairwise([0, *cuts, d]):
            own, has, before = slice(start, stop), known[:, start], slice(start)
            if not has.any():  # in a sample of the records
                x[:, own] = mean[own]
                continue
            centre = counts[has] @ x[has, :stop] / counts[has].sum()
            sums = linalg.gram((x[has, :stop] - centre) * np.sqrt(counts[has, None]))
            sums = (sums + weight * prior[:stop, :stop]) / (counts[has].sum() + weight)
            slopes = linalg.LU(sums[before, before]).solve(sums[before, own]) if start else sums[:0]
            x[~has, own] = centre[own] + linalg.product(x[~has, before] - centre[before], slopes)
            mean[own] = counts @ x[:, own] / counts.sum()
            covariance[before, own] = across = covariance[before, before] @ slopes
            covariance[own, before] = across.T
            covariance[own, own] = sums[own, own] + (across - sums[before, own]).T @ slopes
        return mean, covariance
