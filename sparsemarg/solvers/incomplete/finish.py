"""Take one start of a network to its certificate, by EM and Newton's method.

At a maximum, each probability's expected count `n` equals its fitted count `m`, or the probability
is zero and `n / m` is at most one. No direction that leaves the zeros alone may curve upwards.
"""

from collections.abc import Callable

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...factors.evidence import Evidence
from ...problems.incomplete import NetworkProblem
from ...problems.information import NetworkExpansion
from ...solutions.certificate import Certificate, Convergence
from ...solutions.network import VANISHED
from ..control import Control
from ..steps import FLAT, ascent, backtrack, halvings
from .starts import EM, rounding

_FEW = 100  # parameters, whose information takes no longer than a few of its products
_MOST_DENSE = 3000  # parameters; past this, or past that work, Newton's steps need no matrix
_MOST_WORK = 4 * 10**9  # multiplications in the information
_GROWTH = 1e-3  # the weight, in the residual, of the rate at which a vanished cell would grow
_PATIENCE = 25  # Newton steps without progress
_EXTRA = 1e-14  # of one observation, in each cell


class Finish:
    """One start on its way to the certificate."""

    def __init__(self, problem: NetworkProblem, evidence: Evidence, point: Floats) -> None:
        em = EM(problem.network, evidence, _EXTRA * problem.unit)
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
        is_quick = len(local) * self._em.evidence.work <= _MOST_WORK or len(local) <= _FEW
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
        size = len(local := self._expansion())
        is_vast = size > 2 * _MOST_DENSE

        def missing(x: Floats) -> Floats:
            return x - local.times(x)

        # A rough bound on the share of the information that is missing mostly settles it.
        for tol in (0.02, FLAT)[: 1 + is_vast] if size > _FEW else ():
            share, direction = linalg.largest_eigenpair(missing, size, tol)
            if (bound := 1 - share - tol) > 0:
                self.least_information = bound
                return True
        for least in () if is_vast else (FLAT, -FLAT):
            shifted, self.least_information = local.information - least * np.eye(size), least
            if not size or linalg.definite_solve(shifted, local.score) is not None:
                return True
        if is_vast:
            values, directions, self.least_information = (
                np.array([1 - share]),
                direction[:, None],
                -FLAT,
            )
        else:
            values, directions = linalg.spectrum(local.information)
        lengths, concave = ascent(local.score, values, directions, in_logs=local.basis.__matmul__)
        if not concave:
            self._search(local, directions @ lengths)
        return concave
