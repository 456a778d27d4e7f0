"""Aitchison and Silvey's algorithm (Evans and Forcina 3.1, 3.5) as a primal-dual Newton method.

`iterate` states the equations and `step` solves them. This file chooses how far to lower the
barrier, and how far to step.
"""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..models.constraints import Constraints
from ..models.problem import Problem
from ..tables.operators import gram_is_dense
from .certificate import Verdict, certify, gap_scale
from .control import Control
from .empty import EmptyCells
from .iterate import Direction, Iterate, fall
from .search import Search
from .start import Start
from .step import FLAT, Curvature, NewtonSystem
from .working_set import WorkingSet


@dataclass(frozen=True)
class _Pace:
    mass: float  # on the empty cells at the start, as a share of the total
    least_fall: float  # of the barrier in one step, as a factor; zero also allows the corrector
    settled: float  # the barrier is held until log constraints are met to within this
    reach: float  # a step may not take a constraint's violation past this


# Each is tried in turn, from the start, until one converges.
_PACES = (
    _Pace(mass=0.1, least_fall=0.0, settled=0.7, reach=1.5),
    _Pace(mass=1.0, least_fall=0.1, settled=0.3, reach=1.0),
    _Pace(mass=0.3, least_fall=0.3, settled=0.05, reach=0.2),
)
_WARM = _Pace(mass=0.003, least_fall=0.0, settled=0.7, reach=1.0)
_PATIENCE = 40  # iterations without progress
_MOST_VERDICTS = 6
_LONG = 0.7  # a step of this length leaves the iterate well centred


@dataclass(frozen=True)
class Run:
    """Where the iteration stopped."""

    at: Iterate
    error: float  # the worst residual, comparable with `tol`
    verdict: Verdict
    failure: str | None  # why it stopped short
    system: NewtonSystem | None = None  # at or next to the last iterate


def maximise(
    problem: Problem,
    constraints: Constraints,
    empty: EmptyCells | WorkingSet,
    search: Search,
    control: Control,
    start: Start | None = None,
) -> Run:
    """Maximise the likelihood under independent `constraints`, with mass allowed on `empty`."""
    attempts = [(_WARM, start)] * (start is not None) + [(pace, None) for pace in _PACES]
    working, first = (empty, empty.first) if isinstance(empty, WorkingSet) else (None, empty)
    best = None
    for pace, origin in attempts:
        at = Iterate(problem, constraints, first, pace.mass * problem.table.total, origin)
        with np.errstate(all="ignore"):  # overflow is caught as an iterate that is not finite
            run = _Path(at, pace, search, working, control).follow()
        if best is None or run.failure is None or run.error < best.error:
            best = run
        if run.failure is None or control.exhausted:
            break
    assert best is not None
    return best


class _Path:
    """One attempt to follow the barrier down."""

    def __init__(
        self, at: Iterate, pace: _Pace, search: Search, working: WorkingSet | None, control: Control
    ) -> None:
        self.at, self.pace, self.search, self.control = at, pace, search, control
        self.working, self.saving = working, 0.0
        self.curved = len(at.logged) > 0
        listed = 0 if at.empty.tree else len(at.empty)
        self.dense = gram_is_dense(
            at.problem.stack, at.problem.cells.n_observed + listed, at.empty.n_links
        )
        self.factoriser = linalg.Factoriser()
        self.curvature = Curvature.ALL if pace.least_fall else Curvature.STRONG
        self.damping = 0.0
        self.last_length = 0.0

    def follow(self) -> Run:
        at, control = self.at, self.control
        system, best, waited, verdicts = None, np.inf, 0, 0
        try:
            while np.isfinite(error := self._error()):
                # If only the violation is left, and it will not fall, it may lie on the boundary.
                near = error < control.tol or (waited > 3 and self._error(0.0) < control.tol)
                if near and (system is None or self._is_maximum(system)):
                    verdict, verdicts = certify(at, self.search, True, control.tol), verdicts + 1
                    if not verdict.failures:
                        return Run(at, error, verdict, None, self._final(system))
                    if self.working and verdict.certificate.least_z < -control.tol:
                        verdicts -= bool(self.working.revise(at, thorough=True))
                    elif not verdict.certificate.all_cells_checked and len(verdict.failures) == 1:
                        return Run(at, error, verdict, None, self._final(system))
                # Either a lower barrier or a lower error is progress.
                low, high = sorted([error, at.eps / at.first_eps])
                level = low * high**0.1
                best, waited = (level, 0) if level < 0.8 * best else (best, waited + 1)
                if control.exhausted:
                    return self._stopped("it reached max_iter")
                if waited > _PATIENCE or verdicts == _MOST_VERDICTS:
                    return self._stopped("it stopped making progress")
                system = self._system(self.curvature)
                self._step(system)
                if self.working and np.isfinite(at.w).all():
                    self.saving = self.working.revise(at, thorough=self.last_length >= _LONG)
                control.step_taken(at)
        except linalg.Breakdown:
            return self._stopped("the Newton system could not be factorised")
        return self._stopped("the iterates overflowed")

    def _stopped(self, why: str) -> Run:
        verdict = certify(self.at, self.search, self.damping < FLAT, self.control.tol)
        error = float(np.nan_to_num(self._error(), nan=np.inf))
        return Run(self.at, max(error, verdict.certificate.constraint_violation), verdict, why)

    def _error(self, violation: float = 1.0) -> float:
        at = self.at
        gap = at.gap * (1 + self.saving) / gap_scale(at.problem, at.rough_deviance)
        return float(np.max([violation * at.violation, at.stationarity, 4 * gap]))

    def _system(self, curvature: Curvature) -> NewtonSystem:
        system = NewtonSystem(self.at, self.factoriser, self.dense, curvature, self.damping)
        self.damping = system.damping
        return system

    def _is_maximum(self, system: NewtonSystem) -> bool:
        """The second-order condition. If it fails, the steps to come use all the curvature."""
        if system.whole and self.damping < FLAT:
            return True
        self.curvature = Curvature.ALL
        return any(self._system(kind).damping < FLAT for kind in (Curvature.CONCAVE, Curvature.ALL))

    def _final(self, system: NewtonSystem | None) -> NewtonSystem | None:
        """Telling a small margin cell from a vanishing one takes the system at the very end."""
        if len(self.at.nu) and (system is None or not self.at.problem.observed.all()):
            return self._system(self.curvature)
        return system

    def _step(self, system: NewtonSystem) -> None:
        at = self.at
        target: Floats | float = at.eps
        ratio = 1.0  # by which the barrier falls in this step
        if len(at.nu) and self._may_lower():
            target = self._lower_barrier(system)
            ratio = at.eps * len(at.nu) / at.gap
        step = system.direction(target, self._residuals())
        if self.damping > FLAT and self._size(step) < 0.1:  # Newton is settling on a saddle
            escape = system.escape(step)
            step = step.plus(0.5 / self._size(escape), escape)

        primal, dual = self._lengths(step, step.dnu)
        if self.curved and ratio < 1 and primal < 0.9:
            plain = system.direction(at.eps, self._residuals()) if np.ndim(target) else step
            if self._bend(plain, min(ratio, 0.5)):
                return
            primal, dual = self._lengths(step, step.dnu)
        # The linear model of a logarithm is trusted only while the violation stays bounded.
        for _ in range(12 if self.curved else 0):
            if self._within_reach(at.mu + primal * step.dmu):
                break
            primal /= 2
            dual = min(dual, primal)
        self._advance(step, primal, dual, at.nu + primal * step.dnu)
        if system.refinement_failed:
            self.curvature = Curvature.ALL

    def _may_lower(self) -> bool:
        at = self.at
        if self.working and (self.saving > 0.5 or self.last_length < _LONG):
            return False
        if not self.curved:
            return True
        if self.damping > FLAT or self.last_length < 0.3 or at.gap < 0.2 * self._allowed_gap():
            return False
        logs = at.h[len(at.constraints.linear) : len(at.constraints)]
        off = max(np.abs(logs).max(), (np.abs(at.r_omega) / (1 + np.abs(at.omega))).max())
        return bool(off < self.pace.settled)

    def _lower_barrier(self, system: NewtonSystem) -> Floats | float:
        """Mehrotra's rule: fall by as much as a step with no barrier would, and correct for it."""
        at = self.at
        bold = system.direction(0.0, at.h, refinements=0)
        primal, dual = 1 / max(fall(at.nu, bold.dnu), 1), 1 / max(fall(at.s, bold.ds), 1)
        left = ((at.nu + primal * bold.dnu) * (at.s + dual * bold.ds)).sum() / at.gap
        # A cell that falls as a high power cuts the bold step short, so do not wait on it.
        ratio = max(min(left**3, 0.2 if self.curved else 1.0), self.pace.least_fall)
        ratio = max(ratio, 0.3) if self.working else ratio
        at.eps = max(ratio * at.gap, (0.05 if self.curved else 0.002) * self._allowed_gap())
        at.eps /= len(at.nu)
        # The corrector is the bold step's second-order term, and misleads if that was cut short.
        if self.pace.least_fall or min(primal, dual) < (0.7 if self.curved else 0.1):
            return at.eps
        return at.eps - bold.dnu * bold.ds

    def _residuals(self) -> Floats:
        """What the step removes. Linear constraints that force a cell to zero would leave the
        barrier no room, so they tighten only as it falls."""
        at = self.at
        if not len(at.nu):
            return at.h
        h, linear = at.h.copy(), slice(len(at.constraints.linear))
        allowed = 1e-3 * min(at.eps / at.first_eps, 1.0) * at.first_h[linear]
        if at.gap < self._allowed_gap():
            most = 0.01 * self.control.tol * at.scales[linear]
            allowed = allowed.clip(-most, most)
        h[linear] -= allowed
        return h

    def _bend(self, step: Direction, ratio: float) -> bool:
        """Step along a curve, if that keeps within reach.

        On the way to the boundary some cells fall as a power of the barrier: the product of two
        vanishing margins falls as its square. A straight step would take them below zero. The step
        shows each one's power, and so each can be put where that power takes it.
        """
        at, drop = self.at, 1 - ratio
        powers = -step.dnu / (at.nu * drop)
        primal, dual = self._lengths(step, np.maximum(step.dnu, -drop * at.nu))
        bent = at.nu * (1 - primal * drop) ** np.clip(powers, 1, 30)
        nu = np.where(powers > 1, bent, at.nu + primal * step.dnu)
        observed = np.where(at.observed_part > 0, step.dmu - at.empty.to_margins @ step.dnu, 0.0)
        if not self._within_reach(at.observed_part + primal * observed + at.empty.to_margins @ nu):
            return False
        self._advance(step, primal, dual, nu)
        return True

    def _lengths(self, step: Direction, dnu: Floats) -> tuple[float, float]:
        """Full steps, or most of the way to the nearest bound: more of it near the end."""
        at = self.at
        distance = max(at.eps / at.first_eps if len(at.nu) else 0.0, at.violation)
        share = 1 - min(max(distance, 1e-5), 0.01)
        primal, dual = at.longest_steps(step, dnu)
        return min(share * primal, 1.0), min(share * dual, 1.0)

    def _within_reach(self, mu: Floats) -> bool:
        at = self.at
        return bool(np.abs(at.residuals(mu) / at.scales).max() < max(self.pace.reach, at.violation))

    def _size(self, step: Direction) -> float:
        at = self.at
        relative = np.concatenate([step.dmu[at.logged] / at.mu[at.logged], step.dnu / at.nu])
        return float(np.abs(relative).max())

    def _allowed_gap(self) -> float:
        return self.control.tol * gap_scale(self.at.problem, self.at.rough_deviance)

    def _advance(self, step: Direction, primal: float, dual: float, nu: Floats) -> None:
        self.last_length = min(primal, dual)
        self.at.advance(step, primal, dual, nu)
