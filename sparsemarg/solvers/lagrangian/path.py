"""Follow the barrier down until the certificate passes, or give up and start again more slowly."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ... import linalg
from ...margins.operators import gram_is_dense
from ...models.constraints import Constraints
from ...problems.empty import EmptyCells
from ...problems.marginal import MarginalProblem
from ..control import Control
from ..start import Start, first_mass
from .certify import OptimalityCheck, certify, gap_scale
from .iterate import Iterate
from .search import CellSearch
from .stepper import Schedule, Stepper
from .system import NO_DAMPING, CurvatureUsed, NewtonSystem, RefinementFailed
from .working_set import WorkingSet

# Each is tried in turn, from the start, until one converges.
_SCHEDULES = (
    Schedule(mass=0.1, least_fall=0.0, settled=0.7, reach=1.5),
    Schedule(mass=1.0, least_fall=0.1, settled=0.3, reach=1.0, careful=True),
    Schedule(mass=0.3, least_fall=0.3, settled=0.05, reach=0.2, careful=True),
)
_WARM = Schedule(mass=0.003, least_fall=0.0, settled=0.7, reach=1.0)  # from the user's start
_PATIENCE = 40  # iterations without progress
_MOST_VERDICTS = 6
_LONG = 0.7  # a step of this length leaves the iterate well centred


@dataclass(frozen=True)
class Run:
    """Where the iteration stopped."""

    at: Iterate
    error: float  # the worst residual, comparable with `tol`
    verdict: OptimalityCheck
    failure: str | None  # why it stopped short
    system: NewtonSystem | None = None  # at or next to the last iterate


def maximise(
    problem: MarginalProblem,
    constraints: Constraints,
    empty: EmptyCells | WorkingSet,
    search: CellSearch,
    control: Control,
    start: Start | None = None,
) -> Run:
    """Maximise the likelihood under independent `constraints`, with mass allowed on `empty`."""
    schedules = [
        replace(_SCHEDULES[0], mass=min(_SCHEDULES[0].mass, first_mass(problem))),
        *_SCHEDULES[1:],
    ]
    attempts = [(_WARM, start)] * (start is not None) + [(schedule, None) for schedule in schedules]
    working, first = (empty, empty.first) if isinstance(empty, WorkingSet) else (None, empty)
    best = None
    for schedule, origin in attempts:
        at = Iterate(problem, constraints, first, schedule.mass * problem.table.total, origin)
        if working:
            schedule = replace(schedule, least_fall=max(working.least_fall, 0.3 * schedule.careful))
        with np.errstate(all="ignore"):  # overflow is caught as an iterate that is not finite
            run = _Path(at, schedule, search, working, control).follow()
        if best is None or run.failure is None or run.error < best.error:
            best = run
        if run.failure is None or control.exhausted:
            break
    assert best is not None
    return best


def examine(at: Iterate, search: CellSearch, concave: bool, tol: float, failure: str | None) -> Run:
    """Certify a point that another method has found, and return it as a `Run`."""
    verdict, system = certify(at, search, concave, tol), None
    if len(at.nu) and not verdict.failures:  # `conclude` asks it which cells vanish
        dense = partial(gram_is_dense, at.problem.stack, len(at.m) + len(at.nu))
        system = NewtonSystem(at, linalg.Factoriser(), dense, CurvatureUsed.ALL)
    return Run(at, max(at.violation, at.stationarity), verdict, failure, system)


class _Path:
    """One attempt to follow the central path, under one schedule."""

    def __init__(
        self,
        at: Iterate,
        schedule: Schedule,
        search: CellSearch,
        working: WorkingSet | None,
        control: Control,
    ) -> None:
        self.at, self.search, self.working, self.control = at, search, working, control
        self.stepper = Stepper(at, schedule, control.tol)
        n_listed = at.problem.cells.n_observed + (0 if at.empty.tree else len(at.empty))
        extra = at.empty.n_links + at.n_slacks
        self.is_dense = cache(partial(gram_is_dense, at.problem.stack, n_listed, extra))
        self.factoriser = linalg.Factoriser()
        self.curvature = CurvatureUsed.ALL if schedule.careful else CurvatureUsed.NONE
        self.system: NewtonSystem | None = None
        self.saving = 0.0  # what cells outside the working set could gain, as a share of the gap
        self.best, self.waited, self.verdicts = np.inf, 0, 0

    def follow(self) -> Run:
        at, control = self.at, self.control
        try:
            while np.isfinite(error := np.maximum(self._suboptimality(), at.violation)):
                if verdict := self._accepted():
                    if len(at.nu) and not at.problem.observed.all():
                        self._factorise(self.curvature)  # `conclude` asks it which cells vanish
                    return Run(at, error, verdict, None, self.system)
                if control.exhausted:
                    return self._stopped(control.why_stopped)
                if self._has_stalled(error):
                    return self._stopped("it stopped making progress")
                self._step()
                control.step_taken(at.deviance, at.violation, at.stationarity)
        except linalg.Breakdown:
            return self._stopped("the Newton system could not be factorised")
        return self._stopped("the iterates overflowed")

    def _step(self) -> None:
        at, stepper, eps = self.at, self.stepper, self.at.eps
        hold = self.working is not None and (self.saving > 0.5 or stepper.last_length < _LONG)
        try:
            stepper.step(self._factorise(self.curvature), hold)
        except RefinementFailed:
            at.eps, self.curvature = eps, CurvatureUsed.ALL
            stepper.step(self._factorise(self.curvature), hold)
        if self.working and np.isfinite(at.w).all():
            self.saving = self.working.revise(at, thorough=stepper.last_length >= _LONG)

    def _accepted(self) -> OptimalityCheck | None:
        """Return the verdict on this iterate if further steps could not better it, else `None`."""
        tol = self.control.tol
        # A violation that will not fall may lie on the boundary, where the certificate allows it.
        feasible = self.at.violation < tol or self.waited > 3
        if not (feasible and self._suboptimality() < tol and self._is_maximum()):
            return None
        verdict = certify(self.at, self.search, True, tol)
        if len(verdict.failures) == (not verdict.certificate.all_cells_checked):
            return verdict
        cells_wanted = (verdict.certificate.least_z or 0.0) < -tol
        if not (cells_wanted and self.working and self.working.revise(self.at, thorough=True)):
            self.verdicts += 1
        return None

    def _has_stalled(self, error: float) -> bool:
        """Return whether progress has stopped. A lower barrier counts, as does a lower error."""
        low, high = sorted([error, self.at.eps / self.at.first_eps])
        self.waited += 1
        if (level := low * high**0.1) < 0.8 * self.best:
            self.best, self.waited = level, 0
        return self.waited > _PATIENCE or self.verdicts == _MOST_VERDICTS

    def _stopped(self, why: str) -> Run:
        system = self.system
        concave = system is not None and system.whole and system.damping < NO_DAMPING
        verdict = certify(self.at, self.search, concave, self.control.tol)
        errors = [self._suboptimality(), verdict.certificate.constraint_violation]
        error = float(np.nan_to_num(np.max(errors), nan=np.inf))
        if not verdict.failures:  # the certificate is the judge, however the steps went
            return Run(self.at, error, verdict, None, system)
        return Run(self.at, error, verdict, why)

    def _suboptimality(self) -> float:
        at = self.at
        gap = at.gap * (1 + self.saving) / gap_scale(at.problem, at.rough_deviance)
        return float(np.maximum(at.stationarity, 4 * gap))

    def _factorise(self, curvature: CurvatureUsed) -> NewtonSystem:
        damping = self.system.damping if self.system else 0.0
        self.system = None  # let go of one factor before making the next
        self.system = NewtonSystem(self.at, self.factoriser, self.is_dense, curvature, damping)
        return self.system

    def _is_maximum(self) -> bool:
        """Test the second-order condition. If it fails, later steps use all the curvature."""
        if self.system is None or (self.system.whole and self.system.damping < NO_DAMPING):
            return True
        self.curvature = CurvatureUsed.ALL
        return any(
            self._factorise(kind).damping < NO_DAMPING
            for kind in (CurvatureUsed.CONCAVE, CurvatureUsed.ALL)
        )
