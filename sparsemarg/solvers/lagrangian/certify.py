"""The conditions of `iterate`, checked afresh from the multipliers, over all cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats

from ...models.constraints import Rows
from ...models.problem import Problem
from ..certificate import Certificate
from .iterate import Iterate, optimality
from .search import Search

ROUNDING = 1e-14  # the error allowed in a sum, relative to the size of its terms


@dataclass(frozen=True)
class Verdict:
    deviance: float
    certificate: Certificate
    failures: list[str]  # the checks that fail, in words


def certify(at: Iterate, search: Search, concave: bool, tol: float) -> Verdict:
    problem, size = at.problem, at.problem.stack.size
    w, deviance = at.multipliers()[:size], at.deviance()
    scale = gap_scale(problem, deviance)

    z = at.work
    problem.operator.broadcast(w, z)
    least, checked = min(cellwise.each(cellwise.add_one, (z,))), True
    stationarity, gap, _ = optimality(problem, at.m, z)
    if len(at.nu):
        least = np.nan
        if np.isfinite(w).all():
            least, _, checked = search.least(w + ROUNDING * np.abs(w))
        terms = w * (at.empty.to_margins @ at.nu)[:size]
        idle = max(abs(at.mass + terms.sum()) - ROUNDING * np.abs(terms).sum(), 0.0)  # sum(m z)
        stationarity = max(stationarity, idle / scale)
        gap += idle + max(-least, 0.0) * at.mass
    convex = not len(problem.constraints.log)
    worth = _worth_of_violation(at)
    gap += worth
    stationarity = max(stationarity, worth / scale)

    links = np.abs(at.h / at.scales)[len(at.constraints) :].max(initial=0.0)
    violation = max(violation_of_all(problem, at.mu[:size], tol), links)
    checks = {
        f"the constraints are violated by {violation:.1e}": violation <= tol,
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
    return Verdict(deviance, certificate, [words for words, passed in checks.items() if not passed])


def gap_scale(problem: Problem, deviance: float) -> float:
    """What a gap is measured against: the deviance, between one observation and all of them."""
    return min(max(deviance, problem.slack), problem.table.total)


def _worth_of_violation(at: Iterate) -> float:
    """What the log-likelihood owes to linear constraints not being met, beyond rounding.

    However small the violation, this is large where they would force an observed cell to zero.
    """
    size, split = at.problem.stack.size, len(at.constraints.linear)
    terms = np.full(len(at.h), at.mass)
    terms[: len(at.constraints)] = at.constraints.scales(at.mu[:size], 0.0)
    worth = np.abs(at.lam) * np.maximum(np.abs(at.h) - ROUNDING * terms, 0.0)
    return float(worth[:split].sum() + worth[len(at.constraints) :].sum())


def violation_of_all(problem: Problem, mu: Floats, tol: float) -> float:
    """Including the constraints that were set aside as redundant."""
    constraints, split = problem.constraints, len(problem.constraints.linear)
    h = constraints.value(mu)
    errors = np.abs(h) / constraints.scales(mu, problem.slack)
    linear, log = errors[:split].max(), errors[split:].max(initial=0.0)
    if linear <= tol < log < np.inf:
        log = min(
            log,
            _violation_nearby(Rows(constraints.log.matrix, -h[split:]), mu, tol * problem.slack),
        )
    return float(np.max([linear, log]))


def _violation_nearby(change: Rows, mu: Floats, within: float) -> float:
    """The least error in `change`, equations for the change in `log(mu)`, as `mu` moves a little.

    The logarithm of a cell that is all but zero swings with a change far below the tolerance. What
    counts on the boundary is that margins which do meet the constraints lie that close.
    """
    from scipy.optimize import linprog

    with np.errstate(divide="ignore"):
        bounds = np.column_stack([np.log1p(-np.minimum(within / mu, 1.0)), np.log1p(within / mu)])
    error = np.full((len(change), 1), -1.0)
    result = linprog(
        np.append(np.zeros(len(mu)), 1.0),
        A_ub=sparse.block_array([[change.matrix, error], [-change.matrix, error]]),
        b_ub=np.concatenate([change.value, -change.value]),
        bounds=np.vstack([bounds, [0.0, np.inf]]),
        options={"primal_feasibility_tolerance": 1e-10, "time_limit": 10},
    )
    return float(result.fun) if result.success else np.inf
