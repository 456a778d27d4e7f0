"""Estimates from the first two moments of the margins: weighted least squares, and GEE.

Both solve `y - mu = V J' tau` with `h(mu) = 0`, Rudas and Bergsma's (29). Grizzle, Starmer and Koch
take `V`, `J` and `h` at the observed margins `y`, and so need no iteration. GEE takes them at `mu`,
with `V` that of a working table.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError
from ..inference.estimated import EstimatedProblem
from ..inference.projection import ConeProjection, Projection
from ..inference.wald import wald_of_constraints
from ..linalg import Sparse
from ..models.coefficients.curves import MomentFunction
from ..problems.incomplete import WorkingProblem
from ..problems.marginal import MarginalProblem
from ..problems.rank import Rank
from ..solutions.base import Solution
from ..solutions.certificate import Certificate, Convergence
from ..solutions.moments import MomentSolution, working_counts, working_gram
from ..solutions.working import WorkingSolution, working_covariance
from .control import Control


def solve(problem: MarginalProblem, control: Control) -> MomentSolution:
    kept = (rank := Rank(problem)).kept
    if control.method == "gee":
        metric = partial(working_gram, problem.stack, n_products=len(kept))
        ended, mu, _ = estimating_equations(problem, kept, metric, control)
        (solution := MomentSolution(problem, ended, mu)).cache["rank"] = rank
        return solution
    if np.isnan(wald_of_constraints(problem, kept, 0).statistic):
        raise ModelError(
            "Zeros in the data leave weighted least squares undefined; use maximum likelihood,"
            " with method='auto'"
        )
    certificate = Certificate(0.0, 0.0, None, None, True, False, control.tol)
    return MomentSolution(problem, control.ended("gsk", certificate, None), problem.observed)


def solve_working(
    problem: WorkingProblem, control: Control, likelihood: Callable[[], Solution | None]
) -> WorkingSolution:
    """Solve the GEE on margins that a working model estimates from records with blanks."""
    estimated = EstimatedProblem.of(problem)
    metric = partial(working_covariance, estimated)
    ended, mu, active = estimating_equations(estimated, Rank(estimated).kept, metric, control)
    solution = WorkingSolution(problem, ended, mu, active, likelihood)
    solution.cache["estimated"] = estimated
    return solution


def estimating_equations(
    problem: MarginalProblem, kept: Ints, metric: Callable[[Floats], Sparse], control: Control
) -> tuple[Convergence, Floats, Ints]:
    """Solve the GEE by Fisher scoring, shortening steps that grow or would empty a cell.

    `metric` gives `V` at some margins. Returns how it ended, the margins, and the active rows.
    """
    y, stack, every, active = problem.observed, problem.stack, problem.constraints, kept[:0]
    uniform = np.repeat(problem.table.total / np.array(stack.sizes), stack.sizes)
    mu, length, change, violation = 0.99 * y + 0.01 * uniform, 1.0, np.inf, np.inf
    sums = _sums_of_counts(problem)

    def positive(x: Floats) -> Floats:
        """Return the part of some margins that is not to fall below zero."""
        return np.concatenate([working_counts(stack, x), sums @ x]) if sums is not None else x

    while True:
        V = metric(mu)
        try:
            with np.errstate(all="ignore"):
                if len(every.bounded):
                    active = ConeProjection(every, kept, mu, y, V).active
                constraints = every.take(np.union1d(kept, active)).as_equalities()
                step = y - mu - V @ Projection(constraints, mu, mu == 0, V).pull(y - mu)
        except linalg.Breakdown:
            why = "its system could not be factorised"
            break
        violation = float(np.abs(every.violations(mu) / every.scales(mu, problem.slack)).max())
        before, change = change, float((np.abs(step) / (np.abs(mu) + problem.slack)).max())
        if max(violation, change) <= control.tol or control.exhausted:
            why = control.why_stopped
            break
        length = min(1.0, 1.2 * length) if change < before else max(length / 2, 0.05)
        mu = mu + min(length, 0.9 / max((-positive(step) / positive(mu)).max(), 0.9)) * step
        control.step_taken(lambda: np.nan, violation, change)
        if positive(mu).min() < 1e-60 * problem.table.total:
            why = "the equations have no solution with positive margins"
            break
    failure = (
        f"{why} after {control.n_iter} iterations; the residual is {max(violation, change):.1e}"
    )
    certificate = Certificate(violation, change, None, None, True, False, control.tol)
    converged = max(violation, change) <= control.tol
    return control.ended("gee", certificate, None if converged else failure), mu, active


def _sums_of_counts(problem: MarginalProblem) -> Sparse | None:
    """Return the sums of margin cells that coefficients need positive; `None` for every cell.

    Alpha or a correlation has no use for the single cells, some of which a linear adjustment may
    well take below zero. A statistic with weights of both signs is a moment, and may be negative.
    """
    constraints = problem.constraints
    parts = [part for _, part in constraints.smooth.parts] if constraints.smooth else []
    rows = [part.A for part in parts if isinstance(part, MomentFunction)]
    if not parts or len(rows) < len(parts):
        return None
    A = linalg.stack_rows([*rows, constraints.picks], problem.stack.size)
    is_sum = (A.minimum(0).sum(axis=1) == 0) & (A.sum(axis=1) > 0)
    return A[np.flatnonzero(is_sum)]
