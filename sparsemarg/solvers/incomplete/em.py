"""Incomplete data under a log-linear design, with any marginal constraints.

Each start is run by EM, with proportional fitting as the M step and Varadhan and Roland's squared
extrapolation. Then the solver of `loglinear.constrained` takes over: first as the constrained M
step of EM, and then as Newton's method, with the information that Louis's formula leaves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import ModelError
from ...models.incomplete import IncompleteProblem
from ...tables.completions import Completions
from ...tables.operators import ScatterOperator
from ...tables.stack import Stack, incidence
from ..certificate import Solved
from ..control import Control
from ..loglinear.carriers import carrier_for
from ..loglinear.constrained import Programme
from ..loglinear.ipf import proportional_fitting
from ..loglinear.joint import maximise

_EXTRA = 1e-4  # of the total, spread evenly: it keeps EM off the boundary
_CYCLES = 60
_SETTLED = 1e-7  # gain in a cycle, for each observation
_FINISHED = 3  # the most starts that are taken to the end, where EM alone can rank them
_BATCH = 1 << 21


@dataclass(frozen=True, eq=False)
class DesignedSolution(Solved):
    theta: Floats
    inside: Floats  # a point of the model nearby, off the boundary
    logliks: Floats  # that each start reached
    saturated: float | None = None  # the greatest `sum(n log q)`, with no model


class Expectation:
    """The E step: the evidence that incomplete records give, at `theta`."""

    is_complete = False

    def __init__(self, problem: IncompleteProblem, stack: Stack, records: Completions) -> None:
        assert problem.joint is not None
        self._records, self._M = records, ScatterOperator(records.codes, stack)
        self._offset = np.zeros(len(records.codes))
        for axes, logs in problem.joint.family.offsets:
            self._offset += logs[tuple(records.codes[:, axis] for axis in axes)]
        self._counts = records.counts[records.owner]

    def posterior(self, theta: Floats) -> tuple[Floats, Floats]:
        self._M.broadcast(theta, logs := np.empty(len(self._offset)))
        return self._records.posterior(logs + self._offset)

    def expected(self, theta: Floats) -> tuple[Floats, float]:
        shares, logs = self.posterior(theta)
        return self._M.margins(shares * self._counts), float((self._records.counts * logs).sum())

    def missing(self, theta: Floats) -> Floats:
        """The covariance of the margins, given the records."""
        shares, records = self.posterior(theta)[0], self._records
        lost, step = self._M.gram(shares * self._counts, dense=True), _BATCH // len(theta) + 1
        for first in range(0, len(records.counts), step):
            rows = slice(first, first + step)
            means = self.means(shares, rows) * np.sqrt(records.counts[rows, None])
            lost -= linalg.product(means.T, means)
        return lost

    def means(self, shares: Floats, rows: slice) -> Floats:
        """The expected margins of each of these records."""
        ends = np.append(self._records.firsts, len(shares))[rows.start : rows.stop + 1]
        cells = slice(ends[0], ends[-1])
        by_record = sparse.csr_array((shares[cells], np.arange(ends[-1] - ends[0]), ends - ends[0]))
        return (by_record @ incidence(self._M.places[cells], self._M.stack.size)).toarray()


def programme(problem: IncompleteProblem, control: Control) -> Programme:
    assert problem.joint is not None
    return Programme(
        problem.joint, control, lambda stack: Expectation(problem, stack, problem.records)
    )


def solve(
    problem: IncompleteProblem, control: Control, starts: int, rng: np.random.Generator
) -> DesignedSolution:
    solver = programme(problem, control)
    if not np.isfinite(solver.evidence.expected(solver.theta)[1]):
        raise ModelError("Some record can lie only in cells that are structural zeros")
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        warm = _Warm(problem, solver)
        begun = sorted(
            (warm.run(rng, control.max_iter) for _ in range(starts)), key=lambda x: -x[0]
        )
        is_ranked = warm.can_scale and len(solver.constraints) == problem.marginal.n_fixed
        logliks, finished = [], list[tuple[float, float, DesignedSolution]]()
        for value, theta, cycles in begun:
            same = [end for start, end, _ in finished if is_ranked and start - value < 0.01]
            is_behind = len(finished) >= _FINISHED or value < begun[0][0] - 10
            if same or (is_ranked and is_behind and any(not s.failure for *_, s in finished)):
                logliks.append(same[0] if same else solver.loglik(theta))
                continue
            solver.control, solver.theta = replace(control, n_iter=cycles, history=[]), theta
            why = maximise(solver, _EXTRA)
            logliks.append(np.nan if why else solver.loglik(solver.theta))
            outcome = solver.outcome(why)
            found = DesignedSolution(
                **vars(outcome), theta=solver.theta, inside=solver.inside, logliks=np.empty(0)
            )
            finished.append((value, logliks[-1], found))
            if (not why and logliks[-1] >= np.nanmax(logliks)) or len(finished) == 1:
                best, control.history = found, solver.control.history
        if best.failure:
            solver.diagnose(with_data=False)
    return replace(best, logliks=np.array(logliks))


class _Warm:
    """EM for the design alone, from a random start."""

    def __init__(self, problem: IncompleteProblem, solver: Programme) -> None:
        assert problem.joint is not None
        family, self._solver = problem.joint.family, solver
        self.can_scale, self._size = family.is_hierarchical, family.stack.size
        self._carrier = carrier_for(family.stack, solver.carrier.base)
        self._expectation = Expectation(problem, family.stack, problem.records)
        self._total, self._level = problem.skeleton.total, solver.theta
        self._extra = _EXTRA * self._carrier.margins(self._level[: self._size])
        self._spread = 0.7 * bool(problem.latent)

    def run(self, rng: np.random.Generator, max_iter: int) -> tuple[float, Floats, int]:
        """The objective, `theta`, and the cycles that were made."""
        solver, whole = self._solver, self._level.copy()
        if not self.can_scale:
            whole += self._spread * rng.standard_normal(solver.columns.shape[0]) @ solver.columns
            total = solver.carrier.margins(whole)[solver.stack.span(0)].sum()
            whole[solver.stack.span(0)] += np.log(self._total / total)
            return 0.0, whole, 0
        theta = self._step(whole[: self._size] + self._spread * rng.standard_normal(self._size))[0]
        (first, value), cycles = self._step(theta), 0
        while cycles < min(_CYCLES, max_iter // 2):
            second, reached = self._step(first)
            r, v = first - theta, second - 2 * first + theta
            length = np.clip(np.sqrt((r * r).sum() / (v * v).sum()), 1.0, 2.0 + cycles)
            trial = self._step(theta + 2 * length * r + length**2 * v)[0]
            following, at_trial = self._step(trial)
            if not at_trial >= reached:
                trial, (following, at_trial) = second, self._step(second)
            gain, cycles = at_trial - value, cycles + 1
            theta, first, value = trial, following, at_trial
            if gain < _SETTLED * self._total and cycles > 3:
                break
        whole[: self._size] = first
        return value, whole, cycles

    def _step(self, theta: Floats) -> tuple[Floats, float]:
        """The next `theta`, and the objective at this one if an M step made it."""
        target, loglik = self._expectation.expected(theta)
        fitted = proportional_fitting(
            self._carrier, target + self._extra, theta, 0.0, 1, lambda *_: None
        )
        return fitted.theta, loglik + float(self._extra @ theta)
