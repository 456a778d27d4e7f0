"""Fit a network: race the starts, and take the best to its certificate by EM and Newton's method.

At a maximum, each probability's expected count `n` equals its fitted count `m`, or the probability
is zero and `n / m` is at most one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...arguments import generator
from ...problems.incomplete import NetworkProblem
from ...problems.information import NetworkExpansion
from ...solutions.certificate import Certificate, Convergence
from ...solutions.network import VANISHED, NetworkSolution
from ..control import Control
from ..steps import FLAT, ascent, backtrack, halvings
from .starts import EM, race, random_points, rounding

STARTS = 20  # for a model with latent variables
_RACED = 10_000  # distinct records; with over twice as many, the starts race on a sample
_CYCLES = 100  # of the race
_SAME = 0.02  # log-likelihoods within this are taken for one maximum
_NEAR = 0.5  # and within this of the best, for one that could overtake it
_MOST_FINISHED = 3
_MOST_DENSE = 3000  # parameters; past this, or past that work, Newton's steps need no matrix
_MOST_WORK = 4 * 10**9  # multiplications in the information
_GROWTH = 1e-3  # the weight, in the residual, of the rate at which a vanished cell would grow
_PATIENCE = 25  # Newton steps without progress


def solve(
    problem: NetworkProblem, control: Control, saturated: Callable[[], float | None]
) -> NetworkSolution:
    """Return the best maximum of several starts."""
    network, evidence, rng = problem.network, problem.evidence(), generator(control.seed)
    count, unit = control.starts or (STARTS if problem.latent else 1), problem.unit
    points = random_points(network, len(problem.latent), count, rng)
    sample, n = evidence, len(problem.records.counts)
    if n > 2 * (size := max(_RACED, 2 * network.n_parameters)) and count > 1:
        times = rng.multinomial(size, problem.records.counts / problem.table.total)
        sample, unit = problem.evidence(np.flatnonzero(times), times[times > 0] * 1.0), 1.0
    most = min(_CYCLES if count > 1 else 0, control.max_iter // 2)
    points, reached, cycles = race(network, sample, points, unit, most)
    ends: list[tuple[float, Floats, Convergence, float]] = []
    logliks = reached.copy() if sample is evidence else np.full(count, np.nan)
    if sample is not evidence:
        logliks = evidence.expected(network.values(points))[1]
    is_left = np.ones(count, bool)
    while is_left.any() and len(ends) < _MOST_FINISHED:
        best = int(np.where(is_left, reached, -np.inf).argmax())
        if reached[best] < reached.max() - _NEAR * unit and any(x[2].converged for x in ends):
            break
        finish = _Finish(problem, EM(network, evidence, 1e-14 * problem.unit), points[:, best])
        ended = finish.run(control.afresh(n_iter=cycles))
        is_same = is_left & (reached >= reached[best] - _SAME * unit)
        logliks[is_same], is_left[is_same] = finish.loglik if ended.converged else np.nan, False
        ends.append((finish.loglik, finish.point, ended, finish.least_information))
    _, point, ended, least = max(ends, key=lambda end: (end[2].converged, end[0]))
    solution = NetworkSolution(problem, ended, saturated, logliks, point, least)
    solution.cache["evidence"] = evidence
    ordered = replace(solution, point=network.relabelled(point, _orders(solution)))
    ordered.cache["evidence"] = evidence
    return ordered


def _orders(solution: NetworkSolution) -> dict[int, Ints]:
    """Return each latent axis's classes from the largest down. Tied axes are taken together."""
    table, nodes = solution.problem.table, solution.problem.network.nodes
    sizes = {axis: solution.completed([axis]) for axis in table.axes(solution.problem.latent)}
    if sizes and any(node.tie is not None for node in nodes):
        sizes = dict.fromkeys(sizes, np.sum(list(sizes.values()), axis=0))
    return {axis: np.argsort(-x.round(4), kind="stable") for axis, x in sizes.items()}


class _Finish:
    """One start on its way to the certificate."""

    def __init__(self, problem: NetworkProblem, em: EM, point: Floats) -> None:
        self._problem, self._network, self._em = problem, problem.network, em
        self.point, (self._counts, logs) = point.copy(), em.expect(point)
        self.loglik, self.least_information = float(logs), 0.0
        self._longest, self._damping = np.full(1, 4.0), 1e-4

    def run(self, control: Control) -> Convergence:
        # EM goes on for as long as the information would take to work out, and longer if it gains.
        n_parameters, best, waited, concave = self._network.n_parameters, np.inf, 0, False
        cycles = np.clip(n_parameters // 16, 4, 100)
        while True:
            before = self._residual()
            for _ in range(cycles):
                if control.exhausted or (residual := self._residual()) <= control.tol:
                    break
                self._cycle()
                control.step_taken(lambda: np.nan, 0.0, residual)
            residual, loglik = self._residual(), self.loglik
            try:
                concave = residual <= control.tol and self._is_maximum()
                if concave or control.exhausted or waited > _PATIENCE:
                    break
                if residual > control.tol and residual > before / 100:
                    self._newton()
                    cycles = 3
            except linalg.Breakdown:
                break
            control.step_taken(lambda: np.nan, 0.0, residual)
            has_gained = residual < best / 2 or self.loglik > loglik + 1e-3 * self._problem.unit
            best, waited = (residual, 0) if has_gained else (best, waited + 1)
        failure = (
            f"{control.why_stopped} after {control.n_iter} iterations; the stationarity residual is"
            f" {residual:.1e}"
        )
        certificate = Certificate(0.0, residual, None, None, True, concave, control.tol)
        return control.ended("newton", certificate, None if concave else failure)

    def _cycle(self) -> None:
        loglik = np.array([self.loglik])
        self._em.cycle(self.point[:, None], self._counts[:, None], loglik, self._longest)
        self.loglik = float(loglik[0])

    def _residual(self) -> float:
        """Return the worst error in the likelihood equations, relative to their terms."""
        network, slack, n_free = self._network, self._problem.slack, self._network.n_free
        values, totals = network.values(self.point), network.totals(self._counts)
        gaps = self._counts - values * totals
        errors = np.abs(gaps) / (values * totals + slack)
        growth = _GROWTH * gaps / values / (totals + slack)
        worst = max(errors[:n_free].max(), growth[:n_free].max())
        if network.covariates:
            score = network.covariates.standardised.T @ network.table_of(gaps, network.scopes[0])
            worst = max(worst, np.abs(score).max() / self._problem.table.total)
        return float(worst)

    def _expansion(self) -> NetworkExpansion:
        least = VANISHED * self._problem.unit
        return NetworkExpansion(self._network, self._em.evidence, self.point, self._counts, least)

    def _is_light(self, local: NetworkExpansion) -> bool:
        is_quick = len(local) * self._em.evidence.work <= _MOST_WORK or len(local) < 200
        return len(local) <= _MOST_DENSE and is_quick

    def _newton(self) -> None:
        """Take a damped Newton step, after settling the cells that have all but vanished."""
        network, n_free, unit = self._network, self._network.n_free, self._problem.unit
        totals, free = network.totals(self._counts)[:n_free], self.point[:n_free]
        m, counts = free * totals, self._counts[:n_free]
        is_small, rate = m < 10 * VANISHED * unit, counts / np.maximum(m, 1e-300) - 1
        if (grows := is_small & (rate > 1e-7) & (totals > 1e-2 * unit)).any():
            free[grows] = 20 * VANISHED * unit / totals[grows]
        free[is_small & (rate < -1e-7) & (totals > m * 100)] *= 1e-8
        free /= network.totals(free)
        self._counts, logs = self._em.expect(self.point)
        self.loglik, local = float(logs), self._expansion()
        while len(local) and self._damping < 1e3:
            step = self._solve(local)
            if step is not None:
                length, moved = self._search(local, step)
                self._damping = max(self._damping * (0.1 if length == 1 else 3.0), 1e-9)
                if moved:
                    return
            self._damping *= 10
        self._damping = 1.0

    def _solve(self, local: NetworkExpansion) -> Floats | None:
        if self._is_light(local):
            damped = local.information + self._damping * np.eye(len(local))
            return linalg.definite_solve(damped, local.score)
        return linalg.conjugate_gradients(self._damped(local), local.score)

    def _damped(self, local: NetworkExpansion) -> Callable[[Floats], Floats]:
        return lambda vector: local.times(vector) + self._damping * vector

    def _search(self, local: NetworkExpansion, step: Floats) -> tuple[float, bool]:
        """Move along `step` as far as the likelihood rises. Return how far, and whether at all."""
        network, n_free, em = self._network, self._network.n_free, self._em
        relative = (local.basis @ step)[:n_free]
        beta = local.to_coefficients @ step[len(step) - network.n_coefficients :]

        def attempt(length: float) -> tuple[tuple[Floats, Floats, float], bool]:
            free = self.point[:n_free] * np.maximum(1 + length * relative, 1e-3)
            point = np.concatenate(
                [free / network.totals(free), self.point[n_free:] + length * beta]
            )
            point = em.maximise(point, em.expect(point, with_logs=False)[0])
            counts, logs = em.expect(point)
            return (point, counts, float(logs)), bool(logs >= self.loglik - rounding(self.loglik))

        length, reached, moved = backtrack(attempt, halvings(1.0, 4))
        if moved:
            self.point, self._counts, self.loglik = reached
        return length, moved

    def _is_maximum(self) -> bool:
        """Return whether a stationary point is a maximum. From a saddle, move away."""
        if not len(local := self._expansion()):
            self.least_information = 1.0
            return True
        if len(local) > 200:
            for tol in (0.02, FLAT)[: 2 - (len(local) <= 2 * _MOST_DENSE)]:
                missing, direction = linalg.largest_eigenpair(
                    lambda x: x - local.times(x), len(local), tol
                )
                self.least_information = 1 - missing * (1 + tol)
                if self.least_information > 0:
                    return True
        if len(local) > 2 * _MOST_DENSE:
            values, directions = np.array([1 - missing]), direction[:, None]
        else:
            for least in (FLAT, -FLAT):
                shifted, self.least_information = (
                    local.information - least * np.eye(len(local)),
                    least,
                )
                if linalg.definite_solve(shifted, local.score) is not None:
                    return True
            values, directions = linalg.spectrum(local.information)
        lengths, concave = ascent(local.score, values, directions, in_logs=local.basis.__matmul__)
        if not concave:
            self._search(local, directions @ lengths)
        return concave
