"""Newton's method on the Poisson likelihood (Fienberg and Rinaldo, 3.1), with `theta = Z beta`."""

from typing import Protocol

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...linalg import Matrix, Sparse
from ...tables.stack import Stack
from .outcome import Outcome, Report

_LONGEST = 8.0  # change in any `theta` in one step
_PATIENCE = 10  # full steps that do not lower the error


class Sums(Protocol):
    """The stacked margins of `m = exp(M' theta)`, and their derivative. A carrier has them."""

    @property
    def stack(self) -> Stack: ...

    def margins(self, theta: Floats) -> Floats: ...

    def gram(self, theta: Floats) -> Matrix: ...


def newton(
    carrier: Sums,
    Z: Sparse,
    target: Floats,
    theta: Floats,
    tol: float,
    steps: int,
    report: Report,
) -> Outcome:
    """The columns of `Z` may be dependent on the cells that `carrier` leaves alive."""
    first, factoriser, free = carrier.stack.span(0), linalg.Factoriser(), None
    mu, best, waited = carrier.margins(theta), np.inf, 0
    for _ in range(steps):
        if not tol < (error := score_error(Z, target, mu)) < np.inf or waited > _PATIENCE:
            break
        V = carrier.gram(theta)
        if free is None:
            free = Z.T.tocsr()
            free = free[linalg.independent_rows(linalg.congruence(free, V))]
        score = free @ (target - mu)
        step = factoriser.factor(linalg.congruence(free, V)).solve(score)
        rise, change = (score * step).sum(), free.T @ step

        length = min(1.0, _LONGEST / np.abs(change).max())
        for _ in range(30):
            trial = carrier.margins(theta + length * change)
            gain = length * (target * change).sum() - (trial[first] - mu[first]).sum()
            if gain >= 1e-4 * length * rise - 1e-13 * mu[first].sum():
                break
            length /= 2
        theta, mu = theta + length * change, trial
        best, waited = (error, 0) if error < best else (best, waited + (error < 0.1))
        report(theta, score_error(Z, target, mu))
    return Outcome("newton", theta, mu, score_error(Z, target, mu))


def score_error(Z: Sparse, target: Floats, mu: Floats) -> float:
    """The worst of `A'(n - m)`, relative to its terms."""
    return float((np.abs(Z.T @ (target - mu)) / (abs(Z).T @ np.maximum(target, mu) + 1e-300)).max())
