"""The Lagrangian solver from end to end."""

import numpy as np

from ...models.problem import Problem
from ...tables.junction import JunctionTree
from ..control import Control
from ..rank import Rank, contradiction
from ..solution import Solution
from .conclude import conclude
from .empty import EmptyCells, all_empty_cells
from .feasibility import require_feasible
from .path import maximise
from .search import Search
from .start import Start
from .working_set import WorkingSet


def solve(problem: Problem, control: Control, start: Start | None) -> Solution:
    rank = Rank(problem)
    tree = JunctionTree.covering(problem.stack.shape, problem.stack.margins)
    search = Search(problem.stack, tree)
    empty: EmptyCells | WorkingSet | None = all_empty_cells(problem.cells, problem.stack, tree)
    if empty is None:
        empty = WorkingSet(problem.stack, search, control.tol)

    run = maximise(problem, problem.constraints.take(rank.kept), empty, search, control, start)
    if run.failure is not None:
        require_feasible(problem, tree)
    if run.failure is not None and not control.exhausted:
        # Logarithms that conflict can still be approached, by emptying cells that were observed.
        emptied = (run.at.mu[: problem.stack.size] < 1e-6 * problem.observed).any()
        if len(rank.unmet) and (emptied or run.verdict.certificate.constraint_violation > 1e-6):
            rows = np.union1d(rank.unmet, np.arange(problem.n_fixed))
            raise contradiction(problem, rows, "no table was found to satisfy")
        if len(rank.kept) < len(problem.constraints):
            # Where the model is not smooth, a constraint can be needed and yet add no rank.
            again = maximise(problem, problem.constraints, empty, search, control, start)
            run = again if again.failure is None else run
    return conclude(run, rank, control.n_iter)
