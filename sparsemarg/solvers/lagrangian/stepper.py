"""How far to lower the barrier, and how far to step."""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..steps import backtrack, halvings
from .certify import gap_scale
from .iterate import Direction, Iterate, fall
from .system import NO_DAMPING, NewtonSystem


@dataclass(frozen=True)
class Schedule:
    mass: float  # on the empty cells at the start, as a share of the total
    least_fall: float  # of the barrier in one step, as a factor
    settled: float  # the barrier is held until log constraints are met to within this
    reach: float  # a step may not take a constraint's violation past this
    careful: bool = False  # use all the curvature, and no corrector


class Stepper:
    def __init__(self, at: Iterate, schedule: Schedule, tol: float) -> None:
        self.at, self.schedule, self.tol = at, schedule, tol
        self.curved = not at.constraints.is_linear
        self.last_length = 0.0

    def step(self, system: NewtonSystem, hold: bool) -> None:
        """Move the iterate. `hold` keeps the barrier where it is."""
        at = self.at
        target: Floats | float = at.eps
        ratio = 1.0  # by which the barrier falls in this step
        if len(at.nu) and not hold and self._may_lower(system):
            target = self._lower_barrier(system)
            ratio = at.eps * len(at.nu) / at.gap
        step = system.direction(target, self._residuals())
        if system.damping > NO_DAMPING and self._size(step) < 0.1:  # Newton is settling on a saddle
            escape = system.escape(step)
            step = step.plus(0.5 / self._size(escape), escape)

        primal, dual = self._lengths(step, step.dnu)
        if self.curved and ratio < 1 and primal < 0.9:
            plain = system.direction(at.eps, self._residuals()) if np.ndim(target) else step
            if self._step_along_curve(plain, min(ratio, 0.5)):
                return
            primal, dual = self._lengths(step, step.dnu)
        # The linear model of a logarithm is trusted only while the violation stays bounded.
        if self.curved:
            length = backtrack(
                lambda t: (None, self._within_reach(at.mu + t * step.dmu)), halvings(primal, 13)
            )[0]
            primal, dual = length, dual if length == primal else min(dual, length)
        self._advance(step, primal, dual, at.nu + primal * step.dnu)

    def _may_lower(self, system: NewtonSystem) -> bool:
        at = self.at
        if not self.curved:
            return True
        if (
            system.damping > NO_DAMPING
            or self.last_length < 0.3
            or at.gap < 0.2 * self._allowed_gap()
        ):
            return False
        logs = at.h[len(at.constraints.linear) : len(at.constraints)]
        off = max(
            np.abs(logs).max(), (np.abs(at.r_omega) / (1 + np.abs(at.omega))).max(initial=0.0)
        )
        return bool(off < self.schedule.settled)

    def _lower_barrier(self, system: NewtonSystem) -> Floats | float:
        """Lower the barrier by Mehrotra's predictor-corrector, and return the target `nu s`."""
        at = self.at
        predictor = system.direction(0.0, at.h, refinements=0)
        primal, dual = 1 / max(fall(at.nu, predictor.dnu), 1), 1 / max(fall(at.s, predictor.ds), 1)
        left = ((at.nu + primal * predictor.dnu) * (at.s + dual * predictor.ds)).sum() / at.gap
        # A cell that falls as a high power cuts the bold step short, so do not wait on it.
        ratio = max(min(left**3, 0.2 if self.curved else 1.0), self.schedule.least_fall)
        at.eps = max(ratio * at.gap, (0.05 if self.curved else 0.002) * self._allowed_gap())
        at.eps /= len(at.nu)
        # The corrector is the bold step's second-order term, and misleads if that was cut short.
        if self.schedule.careful or min(primal, dual) < (0.7 if self.curved else 0.1):
            return at.eps
        return at.eps - predictor.dnu * predictor.ds

    def _residuals(self) -> Floats:
        """Return the constraint residuals that the step is to remove.

        Linear constraints that force a cell to zero would leave the barrier no room, so they
        tighten only as it falls.
        """
        at = self.at
        if not len(at.nu):
            return at.h
        h, linear = at.h.copy(), slice(len(at.constraints.linear))
        allowed = 1e-3 * min(at.eps / at.first_eps, 1.0) * at.first_h[linear]
        if at.gap < self._allowed_gap():
            most = 0.01 * self.tol * at.scales[linear]
            allowed = allowed.clip(-most, most)
        h[linear] -= allowed
        return h

    def _step_along_curve(self, step: Direction, ratio: float) -> bool:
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
        observed = np.where(at.observed_part > 0, step.dmu - at.of_empty(step.dnu), 0.0)
        if not self._within_reach(at.observed_part + primal * observed + at.of_empty(nu)):
            return False
        self._advance(step, primal, dual, nu)
        return True

    def _lengths(self, step: Direction, dnu: Floats) -> tuple[float, float]:
        """Return the primal and dual lengths: one, or short of a bound, by less near the end."""
        at = self.at
        distance = max(at.eps / at.first_eps if len(at.nu) else 0.0, at.violation)
        share = 1 - min(max(distance, 1e-5), 0.01)
        primal, dual = at.longest_steps(step, dnu)
        return min(share * primal, 1.0), min(share * dual, 1.0)

    def _within_reach(self, mu: Floats) -> bool:
        at = self.at
        return bool(
            np.abs(at.residuals(mu) / at.scales).max() < max(self.schedule.reach, at.violation)
        )

    def _size(self, step: Direction) -> float:
        at = self.at
        logged, others = at.constraints.log_arguments(step.dmu) / at.logged, slice(len(at.psi))
        relative = np.concatenate([logged, step.dmu[others] / at.mu[others], step.dnu / at.nu])
        return float(np.abs(relative).max())

    def _allowed_gap(self) -> float:
        return self.tol * gap_scale(self.at.problem, self.at.rough_deviance)

    def _advance(self, step: Direction, primal: float, dual: float, nu: Floats) -> None:
        self.last_length = min(primal, dual)
        self.at.advance(step, primal, dual, nu)
