"""EM for a network, from many starts at once, with Varadhan and Roland's squared extrapolation.

Points lie in columns, and one pass of the E step serves eight. The extrapolation is in the square
roots of the probabilities, so that it cannot leave their range.
"""

from itertools import cycle, permutations

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...factors.evidence import Evidence
from ...problems.network import Network
from ...progress import out_of_time, report

_EXTRA = 1e-5  # of one observation, in each cell: it keeps a start off the boundary
_SETTLED = 2e-3  # a cycle's gain in log-likelihood
_HOPE = 40  # cycles at its present gain, in which a start must be able to catch the best
_TRIAL = 5  # cycles before any start is given up


class EM:
    """The EM map of a network. Each cell gets an `extra` count, so that no probability is zero."""

    def __init__(self, network: Network, evidence: Evidence, extra: float) -> None:
        self.network, self.evidence, self.extra = network, evidence, extra

    def expect(self, points: Floats, with_logs: bool = True) -> tuple[Floats, Floats]:
        """Return the expected counts and the log-likelihood."""
        return self.evidence.expected(self.network.values(points), with_logs)

    def maximise(self, points: Floats, counts: Floats) -> Floats:
        """Return the M step. Coefficients take one step, under Böhning's bound on the Hessian."""
        network = self.network
        free = counts[: network.n_free] + self.extra
        found = free / network.totals(free)
        if not network.covariates:
            return found
        scope, X = network.scopes[0], network.covariates.standardised
        seen, prior = (network.table_of(x, scope) for x in (counts, network.values(points)))
        score = np.tensordot(X.T, (seen - prior * seen.sum(axis=1, keepdims=True))[:, 1:], 1)
        step = 2 * (score + score.sum(axis=1, keepdims=True)) / self.evidence.counts.sum()
        beta = network.coefficients(points) + step
        return np.concatenate([found, beta.reshape(-1, *points.shape[1:])])

    def cycle(self, points: Floats, counts: Floats, logliks: Floats, longest: Floats) -> None:
        """Take two steps, extrapolate, and take a third. All four arrays are updated in place.

        `longest` bounds each column's extrapolation. One that lowers the likelihood is undone.
        """
        first = self.maximise(points, counts)
        second = self.maximise(first, self.expect(first, with_logs=False)[0])
        x, r, v = map(self._rooted, (points, first, second))
        r, v = r - x, v - 2 * r + x
        length = np.clip(np.sqrt((r * r).sum(axis=0) / ((v * v).sum(axis=0) + 1e-300)), 1, longest)
        trial, n_free = x + 2 * length * r + length**2 * v, self.network.n_free
        trial[:n_free] = np.square(trial[:n_free]) + 1e-30
        trial[:n_free] /= self.network.totals(trial[:n_free])
        trial = self.maximise(trial, self.expect(trial, with_logs=False)[0])
        counts[:], reached = self.expect(trial)
        is_worse = ~(reached >= logliks - rounding(logliks) - self.extra)
        if is_worse.any():
            trial[:, is_worse] = second[:, is_worse]
            counts[:, is_worse], reached[is_worse] = self.expect(second[:, is_worse])
        longest[:] = np.where(is_worse, np.maximum(length / 2, 2), np.maximum(longest, 2 * length))
        points[:], logliks[:] = trial, reached

    def _rooted(self, points: Floats) -> Floats:
        n_free = self.network.n_free
        return np.concatenate([np.sqrt(points[:n_free]), points[n_free:]])


def rounding(loglik: Floats | float) -> Floats:
    """Return the change in a log-likelihood that may be no more than rounding."""
    return 1e-13 * np.abs(loglik)


def random_points(network: Network, n_latent: int, count: int, rng: np.random.Generator) -> Floats:
    """Return starts in columns. Without latent variables the first is uniform."""
    weights = rng.exponential(size=(count, network.n_free)).T + 0.05
    n_axes = len(network.shape) - bool(network.covariates)
    for scope in {x.start: x for x in network.scopes if x.start < network.n_free}.values():
        table = network.table_of(weights, scope)
        if min(scope.variables) >= n_axes - n_latent:
            table += 2.0
            if len(scope.variables) == 2 and table.shape[0] == table.shape[1]:
                table[..., ::2] *= 1 + 2 * len(table) * np.eye(len(table))[..., None]  # states last
    if not n_latent:
        weights[:, 0] = 1.0
    return np.vstack([weights / network.totals(weights), np.zeros((network.n_coefficients, count))])


def race(
    network: Network,
    evidence: Evidence,
    points: Floats,
    unit: float,
    most: int,
    best: float = -np.inf,
) -> tuple[Floats, Floats, int]:
    """Run each start until it settles or has no hope, for at most `most` cycles.

    It has hope while it might catch the others, and `best`.

    Returns:
        The points, their log-likelihoods, and the number of cycles.
    """
    em = EM(network, evidence, _EXTRA * unit)
    points = em.maximise(points, em.expect(points, with_logs=False)[0])
    (counts, logliks), longest = em.expect(points), np.full(points.shape[1], 2.0)
    gains, going, cycles = np.zeros(len(logliks)), np.arange(len(logliks)), 0
    while len(going) and cycles < most and not out_of_time():
        report(lambda: f"cycle {cycles}: {len(going)} of {len(logliks)} starts go on")
        state = points[:, going], counts[:, going], logliks[going], longest[going]
        em.cycle(*state)
        gains[going], cycles = np.maximum(state[2] - logliks[going], gains[going] / 3), cycles + 1
        points[:, going], counts[:, going], logliks[going], longest[going] = state
        has_hope = (logliks + _HOPE * gains > max(logliks.max(), best) - 2 * unit) | (
            cycles < _TRIAL
        )
        going = going[(has_hope & (gains > _SETTLED * unit))[going]]
    return points, logliks, cycles


def reseeded(
    network: Network, n_latent: int, point: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Return starts in which one class of `point` is given up, and another is split at random."""
    points = np.repeat(point[:, None], count, axis=1)
    n_axes = len(network.shape) - bool(network.covariates)
    latent = range(n_axes - n_latent, n_axes)
    scopes = {x.start: x for x in network.scopes if x.start < network.n_free}.values()
    moves = rng.permutation(list(permutations(range(min(network.shape[a] for a in latent)), 2)))
    for column, (lost, split) in zip(points.T, cycle(moves)):
        moved = column.copy()
        for scope in scopes:
            table = network.table_of(moved, scope)
            for i, axis in enumerate(scope.variables):
                if axis in latent:
                    classes = np.moveaxis(table, i, 0)
                    classes[lost] = classes[split]
                    noise = np.exp(0.5 * rng.standard_normal(classes[lost].shape))
                    classes[lost], classes[split] = classes[lost] * noise, classes[lost] / noise
            if len(scope.variables) == 2 and min(scope.variables) in latent:
                table[..., lost, split] *= 0.1  # states last
                table[..., split, lost] *= 0.1
        free = moved[: network.n_free] + 0.02 / network.totals(np.ones(network.n_free))
        column[: network.n_free], column[network.n_free :] = free / network.totals(free), 0.0
    return points
