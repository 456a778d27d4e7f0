"""Approach the maximum of a regression whose information costs far more than its score.

The score is exact. The curvature comes from a few groups of like strata, and is then corrected by
the BFGS update. Newton's method takes over from the last point, and certifies it.
"""

from contextlib import suppress

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...problems.margin_sweep import SCORE
from ...problems.strata import Point, Strata
from ..control import Control
from ..steps import backtrack, halvings

_MOST_STEPS = 30
_NEAR = 0.05  # stationarity at which the groups' observed information is worth having
_TRIES = 4  # step lengths; a maximum at an edge needs more, and is left to Newton's method


def approach(strata: Strata, at: Point, control: Control) -> Point:
    """Return the last point of the ascent from `at`. It has a score, and no information."""
    total, inverse, is_near = float(strata.counts.sum()), None, False
    for _ in range(_MOST_STEPS):
        if control.exhausted:
            break
        if inverse is None or (not is_near and at.score @ inverse @ at.score < _NEAR**2 * total):
            is_near = inverse is not None
            if (inverse := _rough_inverse(strata, at, is_near)) is None:
                break
        step = inverse @ at.score
        if (rise := float(at.score @ step)) <= (0.7 * control.tol) ** 2 * total:
            break

        def attempt(length: float) -> tuple[Point | None, bool]:
            if not (trial := strata.at(at.beta + length * step, at.theta, SCORE)):
                return None, False
            # Near the maximum, the rise is lost in the rounding of the tables.
            assert inverse is not None
            is_flatter = rise < 1e-6 * total and trial.score @ inverse @ trial.score < rise
            return trial, bool(trial.loglik >= at.loglik or is_flatter)

        longest = min(1.0, (20 + strata.reach(at.beta)) / strata.reach(step))
        _, trial, accepted = backtrack(attempt, halvings(longest, _TRIES))
        if not trial or not accepted:
            break
        moved, fall, at = trial.beta - at.beta, at.score - trial.score, trial
        if (curvature := moved @ fall) > 0:
            left = inverse - np.outer(moved, fall @ inverse) / curvature
            inverse = left + np.outer(moved - left @ fall, moved) / curvature
        control.step_taken(lambda: strata.deviance(at.theta), at.residual, (rise / total) ** 0.5)
    return at


def _rough_inverse(strata: Strata, at: Point, observed: bool) -> Floats | None:
    """Return the inverse of the groups' information: the observed, if asked for and definite."""
    for information in strata.rough_information(at, observed):
        with suppress(linalg.Breakdown):
            return linalg.gram(linalg.whitener(information, 1e-15))
    return None
