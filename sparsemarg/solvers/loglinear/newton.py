"""Newton's method on the Poisson likelihood (Fienberg and Rinaldo, 3.1), with `theta = Z beta`."""

from functools import partial
from typing import Protocol

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...factors.ipf import LoglinearIterate, OnStep
from ...linalg import Matrix, Sparse
from ...margins.stack import Stack
from ...progress import out_of_time
from ..steps import backtrack, halvings

_LONGEST = 8.0  # change in any `theta` in one step
_PATIENCE = 10  # full steps that do not lower the error


class Sums(Protocol):
    """The stacked margins of `m = exp(M' theta)` and their derivative, as in a representation."""

    @property
    def stack(self) -> Stack: ...

    def margins(self, theta: Floats) -> Floats: ...

    def gram(self, theta: Floats) -> Matrix: ...


def newton(
    representation: Sums,
    Z: Sparse,
    target: Floats,
    theta: Floats,
    tol: float,
    steps: int,
    report: OnStep,
) -> LoglinearIterate:
    """Fit `theta` to the `target` margins by Newton's method, moving within the span of `Z`.

    The columns of `Z` may be dependent on the cells that `representation` leaves positive.
    """
    factoriser, free = linalg.Factoriser(), None
    mu, best, waited = representation.margins(theta), np.inf, 0
    for _ in range(steps):
        if (
            not tol < (error := score_error(Z, target, mu)) < np.inf
            or waited > _PATIENCE
            or out_of_time()
        ):
            break
        V = representation.gram(theta)
        if free is None:
            free = Z.T.tocsr()
            free = free[linalg.independent_rows(linalg.congruence(free, V))]
        score = free @ (target - mu)
        step = factoriser.factorise(linalg.congruence(free, V)).solve(score)
        change, rise = free.T @ step, (score * step).sum()
        attempt = partial(_sufficient_rise, representation, target, theta, mu, change, rise)
        length, mu, _ = backtrack(attempt, halvings(min(1.0, _LONGEST / np.abs(change).max())))
        theta = theta + length * change
        best, waited = (error, 0) if error < best else (best, waited + (error < 0.1))
        report(theta, score_error(Z, target, mu))
    return LoglinearIterate("newton", theta, mu, score_error(Z, target, mu))


def score_error(Z: Sparse, target: Floats, mu: Floats) -> float:
    """Return the largest entry of the score `A'(n - m)`, relative to its terms."""
    return float((np.abs(Z.T @ (target - mu)) / (abs(Z).T @ np.maximum(target, mu) + 1e-300)).max())


def _sufficient_rise(
    sums: Sums, target: Floats, theta: Floats, mu: Floats, change: Floats, rise: float, t: float
) -> tuple[Floats, bool]:
    """Return the margins after a step of length `t`, and whether it meets Armijo's condition."""
    first, trial = sums.stack.span(0), sums.margins(theta + t * change)
    gain = t * (target * change).sum() - (trial[first] - mu[first]).sum()
    return trial, gain >= 1e-4 * t * rise - 1e-13 * mu[first].sum()
