"""Fit a graphical model one conditional distribution at a time, each by its own solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..models.base import Model
from ..problems.base import Sampling
from ..problems.graph import GraphProblem
from ..solutions.base import Solution
from ..solutions.certificate import Certificate
from ..solutions.graph import GraphSolution
from ..tables.crosstab import Crosstab
from .control import Control


def solve(
    problem: GraphProblem,
    control: Control,
    solve_part: Callable[[Crosstab, Model, Sampling, Control], Solution],
) -> GraphSolution:
    solved, fitted = [], []
    for part in problem.parts:
        counts = problem.table.cells.margin(part.axes(problem.table))
        if part.model is not None:
            table, alone = part.table(problem.table, counts), control.afresh(start=None, starts=1)
            solved.append(solve_part(table, part.model, part.sampling, alone))
            counts = solved[-1].exact_margin(range(counts.ndim))
        fitted.append(counts)
    certificate = _together([one.convergence.certificate for one in solved], control.tol)
    convergence = control.ended("closed-form", certificate, None)
    if solved:
        worst = min(solved, key=lambda one: (one.convergence.converged, -one.convergence.n_iter))
        failure = worst.convergence.failure
        failure = failure and f"in '{worst.problem.model}', {failure}"
        convergence = replace(worst.convergence, certificate=certificate, failure=failure)
    return GraphSolution(problem, convergence, fitted, sum(one.nominal_df for one in solved))


def _together(certificates: Sequence[Certificate], tol: float) -> Certificate:
    every = [Certificate(0.0, 0.0, 1.0, 0.0, True, True, tol), *certificates]
    least, gaps = [c.least_z for c in every], [c.duality_gap for c in every]
    return Certificate(
        max(c.constraint_violation for c in every),
        max(c.stationarity for c in every),
        None if None in least else min(z for z in least if z is not None),
        None if None in gaps else sum(gap for gap in gaps if gap is not None),
        all(c.all_cells_checked for c in every),
        all(c.local_maximum for c in every),
        tol,
    )
