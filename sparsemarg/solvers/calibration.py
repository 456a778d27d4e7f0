"""Calibrate weights to targets, by Newton's method on the dual (Deville and Särndal, 1992).

A record's weight is multiplied by `F(x'lam)`, within bounds. The method of multipliers keeps each
step finite where the bounds put some targets out of reach, and then ends as near as they allow.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..linalg import Sparse
from ..memory import require
from .control import Control
from .steps import backtrack, halvings

DISTANCES = "raking", "linear", "logit"

_RIDGES = 1e-3, 1e-5, 1e-7, *[1e-9] * 6  # of a target's own sum of squares
_STEPS = 40  # for each ridge


@dataclass(frozen=True, eq=False)
class Distance:
    """The function `F`, whose values are held between `lower` and `upper`, for each record.

    The logit's own `bounds` are approached smoothly.
    """

    kind: str
    bounds: tuple[float, float]
    lower: Floats
    upper: Floats

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """Return `F` and its derivative."""
        if self.kind == "linear":
            value, slope = 1 + u, np.ones(len(u))
        elif self.kind == "raking":
            value = slope = np.exp(np.minimum(u, 300))
        else:
            low, high = self.bounds
            steepness = (high - low) / ((1 - low) * (high - 1))
            share = (1 + np.tanh((steepness * u + np.log((1 - low) / (high - 1))) / 2)) / 2
            value, slope = (
                low + (high - low) * share,
                (high - low) * steepness * share * (1 - share),
            )
        is_free = (self.lower <= value) & (value <= self.upper) & (self.lower < self.upper)
        return value.clip(self.lower, self.upper), slope * is_free


def relative_errors(X: Sparse, weights: Floats, targets: Floats) -> Floats:
    """Return how far each target is missed: as a share of itself, or of any terms that cancel."""
    sums = X.T @ weights
    sizes = np.maximum(np.abs(targets), abs(X).T @ weights - np.abs(sums))
    return np.abs(sums - targets) / np.where(sizes > 0, sizes, np.abs(sums) + 1e-300)


def calibrate(
    X: Sparse, base: Floats, targets: Floats, distance: Distance, control: Control
) -> Floats:
    """Return the factors for the `base` weights, with which the columns of `X` have the targets."""
    require(40 * X.shape[1] ** 2, f"Calibration to {X.shape[1]:,} targets", "use plain raking")
    squares = X.power(2).T @ base
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))
    Z, wanted = sparse.csr_array(X @ sparse.diags_array(1 / lengths)), targets / lengths
    lam = np.zeros(len(targets))
    factors, slopes = distance.at(Z @ lam)
    for ridge in _RIDGES:
        centre = lam

        def gradient(at: Floats, factors: Floats) -> Floats:
            return Z.T @ (base * factors) - wanted + ridge * (at - centre)

        for _ in range(_STEPS):
            error = float(relative_errors(X, base * factors, targets).max())
            if error <= control.tol or control.exhausted:
                return factors
            if (
                np.abs(g := gradient(lam, factors)).max()
                < 1e-3 * ridge * np.abs(lam - centre).max()
            ):
                break
            H = (Z.T @ sparse.diags_array(base * slopes) @ Z).toarray()
            step = -linalg.LU(H + (ridge + 1e-14 * H.max()) * np.eye(len(H))).solve(g)

            def attempt(length: float) -> tuple[tuple[Floats, Floats], object]:
                trial = distance.at(Z @ (at := lam + length * step))
                return trial, gradient(at, trial[0]) @ step <= -0.1 * (g @ step)

            with np.errstate(over="ignore", invalid="ignore"):
                length, (factors, slopes), _ = backtrack(attempt, halvings(1.0, 80))
            lam = lam + length * step
            control.step_taken(lambda: np.nan, error, 0.0)
    return factors
