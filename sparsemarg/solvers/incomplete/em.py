"""Incomplete data under a log-linear design, with any marginal constraints.

A decomposable design takes its starts from `relaxed`. Any other runs each by EM, with proportional
fitting as the M step and Varadhan and Roland's squared extrapolation. Then `loglinear.sqp` takes
over: first as the constrained M step of EM, and then as Newton's method, with the information that
Louis's formula leaves.
"""

from dataclasses import replace

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...arguments import generator
from ...errors import ModelError
from ...factors.ipf import proportional_fitting
from ...factors.representations import representation_for
from ...problems.incomplete import LatentProblem
from ...problems.likelihood import EStep, JointLikelihood
from ...progress import out_of_time
from ...solutions.latent_design import LatentDesignSolution
from ..control import Control, cut_short
from ..loglinear.joint import maximise
from ..loglinear.sqp import SQP
from .relaxed import relaxed_starts

_EXTRA = 1e-4  # of the total, spread evenly: it keeps EM off the boundary
_CYCLES = 60
_SETTLED = 1e-7  # gain in a cycle, for each observation
_FINISHED = 3  # the most starts that are taken to the end, where EM alone can rank them


def solve(problem: LatentProblem, control: Control, starts: int) -> LatentDesignSolution:
    """Return the best of several random starts. Its saturated likelihood is left for the caller."""
    likelihood = JointLikelihood(problem.joint, problem.records)
    solver, rng = SQP(likelihood, control), generator(control.seed)
    if not np.isfinite(likelihood.evidence.expected(solver.theta)[1]):
        raise ModelError("Some record can lie only in cells that are structural zeros")
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        if (relaxed := relaxed_starts(problem, starts, rng, control.max_iter)) is None:
            em, is_free = (
                _EM(problem, likelihood),
                len(solver.constraints) == solver.problem.n_fixed,
            )
            relaxed = (
                [em.run(rng, control.max_iter) for _ in range(starts)],
                em.can_scale and is_free,
            )
        begun, is_ranked = sorted(relaxed[0], key=lambda start: -start[0]), relaxed[1]
        logliks, finished = list[float](), list[tuple[float, float, str | None]]()
        for value, theta, cycles in begun:
            if finished and out_of_time():
                break
            same = [end for start, end, _ in finished if is_ranked and start - value < 0.01]
            is_behind = len(finished) >= _FINISHED or value < np.nanmax([-np.inf, *logliks]) - 10
            if same or (is_ranked and is_behind and any(not why for *_, why in finished)):
                logliks.append(
                    same[0] if same else min(likelihood.loglik(theta), np.nanmax(logliks) - 0.01)
                )
                continue
            solver.control, solver.theta = control.afresh(n_iter=cycles), theta
            why = maximise(solver, _EXTRA)
            logliks.append(np.nan if why else likelihood.loglik(solver.theta))
            ended = solver.convergence(why)
            found = LatentDesignSolution(
                problem, ended, None, np.empty(0), solver.theta, solver.inside
            )
            finished.append((value, logliks[-1], why))
            if (not why and logliks[-1] >= np.nanmax(logliks)) or len(finished) == 1:
                best = found
        if best.convergence.failure and not out_of_time():
            solver.diagnose(with_data=False)
    ended = cut_short(best.convergence) if starts > 1 else best.convergence
    return replace(best, convergence=ended, logliks=np.array(logliks))


class _EM:
    """EM for the design alone, from a random start."""

    def __init__(self, problem: LatentProblem, likelihood: JointLikelihood) -> None:
        family, self._likelihood = problem.joint.family, likelihood
        self.can_scale, self._size = family.is_hierarchical, family.stack.size
        self._representation = representation_for(family.stack, family.base)
        self._expectation = EStep(problem.joint, problem.records, family.stack)
        self._total, self._level = problem.table.total, likelihood.level
        self._extra = _EXTRA * self._representation.margins(self._level[: self._size])
        self._noise = 0.7 * bool(problem.latent)

    def run(self, rng: np.random.Generator, max_iter: int) -> tuple[float, Floats, int]:
        """Run EM from a random start, and return the objective, `theta` and the cycles made."""
        likelihood, whole = self._likelihood, self._level.copy()
        if not self.can_scale:
            whole += (
                self._noise * rng.standard_normal(likelihood.columns.shape[0]) @ likelihood.columns
            )
            total = likelihood.margins(whole)[likelihood.stack.span(0)].sum()
            whole[likelihood.stack.span(0)] += np.log(self._total / total)
            return 0.0, whole, 0
        theta = self._step(whole[: self._size] + self._noise * rng.standard_normal(self._size))[0]
        (first, value), cycles = self._step(theta), 0
        while cycles < min(_CYCLES, max_iter // 2) and not out_of_time():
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
        """Return the next EM iterate, and the objective at `theta` (valid if an M step made it)."""
        target, loglik = self._expectation.expected(theta)
        fitted = proportional_fitting(self._representation, target + self._extra, theta, 0.0, 1)
        return fitted.theta, loglik + float(self._extra @ theta)
