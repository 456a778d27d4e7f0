"""The regression algorithm with covariates (Evans and Forcina, section 4).

Each stratum's table is solved for anew as `beta` moves, so that the likelihood is known and steps
can be checked. They are Fisher scoring at first, and Newton's near the maximum.

If that does not end soon, the maximum is at the edge of the compatible parameters, or at infinity.
Every cell then gets an extra count that falls to zero, and `beta` either settles or does not.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsemarg_kernels import strata as kernels
from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import listing
from ...problems.margin_sweep import SCORE
from ...problems.strata import EXACT, Point, Strata
from ...progress import out_of_time
from ...solutions.certificate import Certificate
from ...solutions.covariates import RegressionSolution, Subjects
from ..control import Control
from ..steps import FLAT, ascent, backtrack, halvings
from .quasi_newton import approach

_PLAIN_STEPS = 25
_PATIENCE = 50  # steps at one level of the extra counts
_UNDERFLOW = -350.0  # logarithm of a probability whose square is about to vanish
_FEW = 0.05  # of the strata
_DRIFT = 0.2  # in any `eta`, as the extra counts fall by the last tenth


def solve(strata: Strata, subjects: Subjects, control: Control) -> RegressionSolution:
    total, boundary = float(strata.counts.sum()), False
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        search = _Ascent(strata, control, total, 0.0, _start(strata, control))
        if not search.run(control.tol, _PLAIN_STEPS) and not control.exhausted:
            plain = search
            search = _with_extra_counts(strata, control, total, search.at.theta.min() < _UNDERFLOW)
            if search.failure and out_of_time():
                plain.failure = search.failure
                search = min(search, plain, key=lambda one: strata.deviance(one.at.theta))
            boundary = bool(search.at.theta.min() < np.log(1e3 * search.extra))
    errors = search.at.residual, search.stationarity
    certificate = Certificate(*errors, None, None, True, search.concave, control.tol)
    failure = search.failure and f"{search.failure} ({control.n_iter} iterations)"
    ended = control.ended("regression", certificate, failure)
    return RegressionSolution(strata, subjects, ended, search.at, boundary)


def _start(strata: Strata, control: Control) -> Point:
    if not strata.has_costly_information:
        return strata.first_point(0.0)
    near = approach(strata, strata.first_point(0.0, SCORE), control)
    exact = strata.at(near.beta, near.theta, kernels.OBSERVED, 0.0, EXACT)
    return exact or (near if out_of_time() else strata.first_point(0.0))


def _with_extra_counts(
    strata: Strata, control: Control, total: float, underflowed: bool
) -> "_Ascent":
    search = _Ascent(strata, control, total, 0.1, strata.first_point(0.1))
    drift, before = np.zeros(len(strata.predictor.names)), None
    while True:
        last = search.extra <= control.tol
        if not search.run(control.tol if last else 0.1 * search.extra**0.5, _PATIENCE, settle=True):
            break
        drift, before = drift if before is None else search.at.beta - before, search.at.beta
        if last:
            break
        search.lower(0.0999 * search.extra)
    if search.failure and out_of_time():
        return search
    slopes = strata.predictor.slopes(drift)
    drifting = (np.abs(strata.Z @ slopes.T).max(axis=1) > _DRIFT) & (search.extra < 1e-3)
    if underflowed and (search.failure or drifting.any()) and drifting.mean() < _FEW:
        search.failure = (
            "an outlying covariate takes some rows' logits too far to follow; transform it, or"
            " leave out those rows"
        )
    elif drifting.any():
        j, c = strata.predictor.terms.T
        moves = abs(strata.predictor.shares).T @ (np.abs(slopes[j, c]) * strata.extent[c])
        names = [strata.predictor.names[i] for i in np.flatnonzero(moves > 0.1 * moves.max())]
        search.failure = (
            f"there is separation, and the likelihood rises as {listing(names)} go to infinity;"
            " merge levels, or leave out a covariate"
        )
    return search


class _Ascent:
    def __init__(
        self, strata: Strata, control: Control, total: float, extra: float, at: Point
    ) -> None:
        self.strata, self.control, self.total, self.extra = strata, control, total, extra
        self.at = at
        self.failure: str | None = None
        self.stationarity, self.concave, self._steps = np.inf, False, 0
        self._tol = EXACT if extra else 0.0

    def lower(self, extra: float) -> None:
        """Lower the extra count. The curvature is kept, which makes the next step primal-dual."""
        self.extra = extra
        if lowered := self.strata.at(self.at.beta, self.at.theta, kernels.EXPECTED, extra, EXACT):
            self.at = replace(lowered, observed=self.at.observed)

    def run(self, tol: float, most: int, settle: bool = False) -> bool:
        """Take up to `most` steps, and return whether they converged.

        The last must be shorter than `tol`, in the information of one observation.
        """
        self.failure = "it stopped making progress"
        for taken in range(most):
            try:
                step = self._step()
            except linalg.Breakdown:
                self.failure = self.control.why_stopped
                return False
            reach = self.strata.reach(step)
            close = self.stationarity <= tol and self.at.residual <= self.control.tol
            if close and self.concave and reach < 1e-2 and (taken or not settle):
                self.failure = None
                return True
            if self.control.exhausted:
                self.failure = self.control.why_stopped
                return False
            if not self._move(step, reach):
                self.failure = self.control.why_stopped
                return False
            self.control.step_taken(
                lambda: self.strata.deviance(self.at.theta), self.at.residual, self.stationarity
            )
        return False

    def _step(self) -> Floats:
        at = self.at
        T = linalg.whitener(at.expected, 1e-15)
        score, self.concave = T @ at.score, False
        step = score
        if at.observed is not None:
            values, vectors = linalg.spectrum(linalg.product(linalg.product(T, at.observed), T.T))
            floor = FLAT if values.min() < 0 else 1e-12
            lengths, self.concave = ascent(score, values, vectors, floor)
            step = vectors @ lengths
        self.stationarity = float(np.sqrt(abs(score @ step) / self.total))
        return step @ T

    def _move(self, step: Floats, reach: float) -> bool:
        strata, at = self.strata, self.at
        self._steps += 1
        near = self.stationarity < 1e-2 or self._steps > 6 or self.extra
        work = kernels.OBSERVED if near else kernels.EXPECTED

        def attempt(length: float) -> tuple[Point | None, Any]:
            nonlocal at
            trial = strata.at(at.beta + length * step, at.theta, work, self.extra, self._tol)
            if trial and trial.loglik >= at.loglik - 1e-12 * abs(at.loglik):
                return trial, True
            if self._tol:
                return trial, False
            self._tol = EXACT  # the tables may have been too rough to tell
            at = strata.at(at.beta, at.theta, work, self.extra, EXACT) or at
            return trial, trial and trial.loglik >= at.loglik

        longest = min(1.0, (20 + strata.reach(at.beta)) / reach)
        _, trial, accepted = backtrack(attempt, halvings(longest, 25))
        self.at = trial if trial and accepted else self.at
        return accepted
