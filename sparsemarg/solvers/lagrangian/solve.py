"""The Lagrangian solver from end to end."""

import numpy as np

from ...problems.empty import EmptyCells, all_empty_cells
from ...problems.marginal import MarginalProblem
from ...problems.rank import Rank, contradiction
from ...progress import out_of_time
from ...solutions.marginal import MarginalSolution
from ..control import Control
from . import dual
from .conclude import conclude, ending
from .feasibility import require_feasible
from .path import Run, maximise
from .search import Search
from .working_set import WorkingSet


def solve(problem: MarginalProblem, control: Control) -> MarginalSolution:
    start = control.start(problem) if control.start else None
    rank = Rank(problem)
    tree = problem.tree
    search = Search(problem.stack, tree)
    empty: EmptyCells | WorkingSet | None = all_empty_cells(problem.cells, problem.stack, tree)
    if empty is None:
        empty = WorkingSet(problem, search, control.tol)

    needed = problem.constraints.take(rank.needed)
    is_plain = needed.is_linear and not len(needed.bounded) and isinstance(empty, EmptyCells)
    if is_plain and (end := dual.maximise(problem, needed.linear, empty, search, control)):  # type: ignore[arg-type]
        return conclude(end, rank, control)
    run = maximise(problem, needed, empty, search, control, start)
    if run.failure is not None and not out_of_time():
        diagnose(run, rank, control)
        if not control.exhausted and len(rank.needed) < len(problem.constraints):
            # Where the model is not smooth, a constraint can be needed and yet add no rank.
            again = maximise(problem, problem.constraints, empty, search, control, start)
            run = again if again.failure is None else run
    return conclude(ending(run), rank, control)


def diagnose(run: Run, rank: Rank, control: Control) -> None:
    """Raise `ModelError` if the constraints are to blame for a failure."""
    problem = run.at.problem
    require_feasible(problem)
    # Logarithms that conflict can still be approached, by emptying cells that were observed.
    emptied = (run.at.mu[: problem.stack.size] < 1e-6 * problem.observed).any()
    violated = not run.verdict.certificate.constraint_violation <= 1e-6
    if (emptied or violated) and not control.exhausted and len(unmet := rank.unmet()):
        rows = np.union1d(unmet, np.arange(problem.n_fixed))
        raise contradiction(problem, rows, "no table was found to satisfy")
