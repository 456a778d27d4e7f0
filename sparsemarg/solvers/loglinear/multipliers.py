"""The method of multipliers, for constraints that are nearly dependent within the design.

There a step that must meet them all at once is wild, and its multipliers grow without bound. Here
they are only pulled towards: each step climbs `loglik - lam'h - sum(rho h^2) / 2`, which any line
search can judge. `rho` is a stiffness over each constraint's variance.
"""

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ..steps import FLAT, ascent, backtrack, halvings
from .sqp import SQP

_LONGEST = 2.0  # change in any `theta` in one step
_INNER_STEPS = 25
_OUTER_STEPS = 40
_STIFFEST = 1e11  # past this, rounding in `h` shows in the multipliers


def augmented_lagrangian(solver: SQP, share: float) -> str | None:
    """Run the method of multipliers from `solver.theta`. Return why it failed, or `None`."""
    likelihood = solver.likelihood
    control, constraints, total = solver.control, solver.constraints, solver.problem.table.total
    extra, least = share * total, 0.02 * control.tol * solver.problem.slack
    held, penalty, last = np.zeros(len(constraints)), 1.0, np.inf
    mu = likelihood.margins(solver.theta)
    lam, variances = (
        held,
        likelihood.expansion(solver.theta, mu, mu, held, False).deviations ** 2 + 1e-300,
    )
    for _ in range(_OUTER_STEPS):
        for _ in range(_INNER_STEPS):
            seen = likelihood.evidence.expected(solver.theta)[0]
            local = likelihood.expansion(
                solver.theta, mu, seen + extra * likelihood.uniform, lam, True
            )
            rho, h = penalty / variances, likelihood.violations(mu)
            values, vectors = linalg.spectrum(
                local.H + linalg.product(local.rows.T * rho, local.rows)
            )
            floor = FLAT + 1e-15 * values.max()
            gradient, in_theta = (
                local.score - (held + rho * h) @ local.rows,
                local.T @ likelihood.columns,
            )
            lengths, concave = ascent(gradient, values, vectors, floor, in_theta.T.dot, flat=floor)
            d = vectors @ lengths
            lam = held + rho * (h + local.rows @ d)
            if solver.passes(mu, seen, local.V, lam, concave) and extra == least:
                return None
            if control.exhausted:
                return control.why_stopped
            inverse = linalg.product(vectors / np.maximum(np.abs(values), floor), vectors.T)
            back = linalg.product(local.T.T, linalg.product(inverse, local.rows.T * rho))
            mu, length = _line_search(
                solver, mu, d @ local.T, local.rows @ d, back, extra, held, rho
            )
            solver.report()
            if concave and length == 1 and lengths**2 @ np.abs(values) < 0.01 * max(extra, 1e-9):
                break
        off = float(np.abs(likelihood.violations(mu) / variances**0.5).max())
        if penalty < 100 or (off > 0.1 * last and solver.violation > control.tol):
            penalty = min(10 * penalty, _STIFFEST)
        held, last, extra = lam, off, max(0.1 * extra, least)
    return "it stopped making progress"


def _line_search(
    solver: SQP,
    mu: Floats,
    step: Floats,
    dh: Floats,
    back: Floats,
    extra: float,
    held: Floats,
    rho: Floats,
) -> tuple[Floats, float]:
    """Search along `step` in `beta`, and return the new margins and the step length.

    `back` gives a second-order correction, for what the constraints' curvature adds to `dh`.
    """
    likelihood = solver.likelihood
    theta, columns, first = solver.theta, likelihood.columns, likelihood.stack.span(0)

    def at(change: Floats) -> tuple[float, Floats, Floats]:
        margins = likelihood.margins(theta + change)
        h = likelihood.violations(margins)
        loglik = (
            likelihood.evidence.expected(theta + change)[1] + extra * likelihood.uniform @ change
        )
        return float(loglik - margins[first].sum() - (held + rho * h / 2) @ h), margins, h

    start, _, before = at(np.zeros(len(theta)))
    start -= 1e-13 * solver.problem.table.total * (1 + np.abs(theta).max())

    def attempt(length: float) -> tuple[tuple[Floats, Floats], bool]:
        change = length * step @ columns
        for _ in range(3):
            value, margins, h = at(change)
            if value > start:
                break
            change = change - (back @ (h - before - length * dh)) @ columns
            if not np.abs(change).max() < 2 * _LONGEST:
                break
        return (change, margins), value > start

    longest = min(1.0, _LONGEST / np.abs(step @ columns).max())
    length, (change, margins), accepted = backtrack(attempt, halvings(longest))
    if not accepted:
        return mu, 0.0
    solver.theta = theta + change
    return margins, length
