"""The optimality conditions of `iterate`, checked afresh from the multipliers, over all cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats

from ...linalg.programs import Unsolved, minimise
from ...models.constraints import Constraints
from ...problems.marginal import MarginalProblem
from ...solutions.certificate import Certificate
from .iterate import Iterate, optimality
from .search import CellSearch

ROUNDING = 1e-14  # the error allowed in a sum, relative to the size of its terms


@dataclass(frozen=True)
class OptimalityCheck:
    deviance: float
    certificate: Certificate
    failures: list[str]  # the checks that fail, in words


def certify(at: Iterate, search: CellSearch, concave: bool, tol: float) -> OptimalityCheck:
    problem, size = at.problem, at.problem.stack.size
    w, deviance = at.multipliers()[:size], at.deviance()
    scale = gap_scale(problem, deviance)

    z = at.work
    problem.operator.broadcast(w, z)
    least, checked = min(cellwise.each(cellwise.add_one, (z,))), True
    stationarity, gap, _ = optimality(problem, at.m, z)
    if len(at.empty):
        least = np.nan
        if np.isfinite(w).all():
            least, checked = search.least_value(w + ROUNDING * np.abs(w))
        idle = complementarity(at.mass, w * at.of_empty(at.nu)[:size])
        stationarity = max(stationarity, idle / scale)
        gap += idle + max(-least, 0.0) * at.mass
    worth = _gap_from_violation(at) + _gap_from_slacks(at)
    gap += worth
    stationarity = max(stationarity, worth / scale)

    links = np.abs(at.h / at.scales)[len(at.constraints) :].max(initial=0.0)
    violation = max(violation_of_all(problem, at.mu[:size], tol), links)
    unpriced = 0.0 if at.lam.any() else at.violation
    return check_optimality(
        problem, deviance, violation, unpriced, stationarity, (least, checked), gap, concave, tol
    )


def check_optimality(
    problem: MarginalProblem,
    deviance: float,
    violation: float,
    unpriced: float,
    stationarity: float,
    least_z: tuple[float, bool],
    gap: float,
    concave: bool,
    tol: float,
) -> OptimalityCheck:
    """Return the certificate for these residuals, with the checks that fail.

    `least_z` comes with whether it is proved. `gap` is in the log-likelihood.

    `unpriced` is any violation that has no multiplier yet. However small, it may be worth much: in
    a vast total, it can be the whole of a rare cell.
    """
    (least, checked), convex = least_z, problem.constraints.is_linear
    scale = gap_scale(problem, deviance)
    checks = {
        f"the constraints are violated by {violation:.1e}": violation <= tol,
        f"no step has tested a violation of {unpriced:.1e}": not ROUNDING < unpriced <= tol,
        f"the stationarity residual is {stationarity:.1e}": stationarity <= tol,
        f"the least z is {least:.1e}, so some cell should gain mass": least >= -tol,
        f"the duality gap is {2 * gap:.1e}": not convex or 2 * gap <= tol * scale,
        "the point is not known to be a local maximum": convex or concave,
        "the table is too large to check every empty cell, so the fit is not certified": checked,
    }
    certificate = Certificate(
        constraint_violation=float(violation),
        stationarity=float(stationarity),
        least_z=float(least),
        duality_gap=2 * float(gap) if convex else None,
        all_cells_checked=checked,
        local_maximum=convex or concave,
        tol=tol,
    )
    return OptimalityCheck(
        deviance, certificate, [words for words, passed in checks.items() if not passed]
    )


def gap_scale(problem: MarginalProblem, deviance: float) -> float:
    """Return the scale for a duality gap: the deviance, clipped to one observation and all."""
    return min(max(deviance, problem.slack), problem.table.total)


def complementarity(mass: float, terms: Floats) -> float:
    """Return `|sum(m z)|` on the empty cells, beyond rounding. `terms` is `w` times `P nu`."""
    return float(max(abs(mass + terms.sum()) - ROUNDING * np.abs(terms).sum(), 0.0))


def _gap_from_violation(at: Iterate) -> float:
    """Return the log-likelihood gained by violating the linear constraints, beyond rounding.

    However small the violation, this is large where they would force an observed cell to zero.
    """
    size, split = at.problem.stack.size, len(at.constraints.linear)
    terms = np.full(len(at.h), at.mass)
    terms[: len(at.constraints)] = at.constraints.scales(at.mu[:size], 0.0)
    worth = np.abs(at.lam) * np.maximum(np.abs(at.h) - ROUNDING * terms, 0.0)
    return float(worth[:split].sum() + worth[len(at.constraints) :].sum())


def _gap_from_slacks(at: Iterate) -> float:
    """Return the gap due to inequalities whose multiplier is negative, or nonzero with slack."""
    if not at.n_slacks:
        return 0.0
    price, t = at.w[at.slacks], at.nu[len(at.empty) :]
    return float((np.abs(price) * t + np.maximum(-price, 0.0) * at.slack_units).sum())


def violation_of_all(problem: MarginalProblem, mu: Floats, tol: float) -> float:
    """Return the largest scaled violation at `mu`, among redundant constraints too."""
    constraints, span = problem.constraints, problem.constraints.log_rows
    errors = np.abs(constraints.violations(mu)) / constraints.scales(mu, problem.slack)
    if constraints.is_linear:
        return float(errors.max())
    others, log = np.delete(errors, span).max(), errors[span].max(initial=0.0)
    if others <= tol < log < np.inf:
        log = min(log, _violation_nearby(constraints, mu, tol * problem.slack))
    return float(np.max([others, log]))


def _violation_nearby(constraints: Constraints, mu: Floats, within: float) -> float:
    """Return the least log-constraint error when each logged count may move by `within`.

    The logarithm of a cell that is all but zero swings with a change far below the tolerance. What
    counts on the boundary is that margins which do meet the constraints lie that close.
    """
    span, share = constraints.log_rows, within / constraints.log_arguments(mu)
    with np.errstate(divide="ignore"):
        bounds = np.column_stack([np.log1p(-np.minimum(share, 1.0)), np.log1p(share)])
    C, h = constraints.contrasts, constraints.value(mu)[span]
    equal = np.setdiff1d(np.arange(len(h)), constraints.bounded - span.start)
    rows = sparse.hstack([sparse.vstack([-C, C[equal]]), -np.ones((len(h) + len(equal), 1))])
    try:
        result = minimise(
            np.append(np.zeros(len(share)), 1.0),
            A_ub=rows,
            b_ub=np.concatenate([h, -h[equal]]),
            bounds=np.vstack([bounds, [0.0, np.inf]]),
            seconds=10,
        )
    except Unsolved:
        return np.inf
    return float(result.fun)
