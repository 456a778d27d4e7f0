"""Tell whether a fit failed because no table can satisfy the linear constraints."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from ...errors import ModelError
from ...linalg import selection
from ...linalg.programs import Unsolved, minimise
from ...margins.operators import operator
from ...problems.marginal import MarginalProblem
from ...problems.rank import contradiction

_MOST_VARIABLES = 200_000
_ZERO = 1e-9  # as a probability


def require_feasible(problem: MarginalProblem, with_data: bool = True) -> None:
    """Raise `ModelError` unless a table with a positive likelihood meets the linear constraints.

    Tables on the cliques stand for the whole table, so two small linear programs decide it.
    """
    if problem.tree.stack.size <= _MOST_VARIABLES:
        with suppress(Unsolved):  # which proves nothing
            _check(problem, with_data)


def _check(problem: MarginalProblem, with_data: bool) -> None:
    tree, linear, size = problem.tree, problem.constraints.linear, problem.stack.size
    effects = tree.effects(problem.stack).T.tocsr()
    rows = sparse.vstack([linear.matrix @ effects[:size], effects[size:]], format="csr")
    value = np.concatenate([linear.value / problem.table.total, np.zeros(effects.shape[0] - size)])
    n_cells, bounded = rows.shape[1], problem.constraints.bounded
    bounded = bounded[bounded < len(linear)]
    rows = sparse.hstack([rows, selection(bounded, -np.ones(len(bounded)), len(value)).T]).tocsr()

    # The least total violation. The constraints that it depends on are the ones in conflict.
    give = sparse.eye_array(len(value), len(linear))
    costs = np.repeat([0.0, 1.0], [rows.shape[1], 2 * len(linear)])
    least = minimise(costs, A_eq=sparse.hstack([rows, give, -give]), b_eq=value, seconds=60)
    if least.fun > _ZERO:
        raise contradiction(problem, _binding(least.eqlin.marginals[: len(linear)]))

    if not with_data:
        return

    # The most that every observed cell of every clique can have at once.
    seen = operator(problem.cells, tree.stack).margins(problem.cells.counts) > 0
    share = sparse.csr_array((rows[:, :n_cells] @ seen.astype(float))[:, None])
    costs = np.repeat([0.0, -1.0], [rows.shape[1], 1])
    most = minimise(costs, A_eq=sparse.hstack([rows, share]), b_eq=value, seconds=60)
    if -most.fun * np.count_nonzero(seen) < _ZERO:
        place = int(np.argmax(np.where(seen, most.lower.marginals[:n_cells], -1.0)))
        culprits = problem.describe(_binding(most.eqlin.marginals[: len(linear)]))
        raise ModelError(
            f"The constraints contradict the data: under {culprits},"
            f" {problem.cell_text(tree.stack, place)} has probability zero, yet it was observed"
        )


def _binding(marginals: "np.ndarray") -> "np.ndarray":
    return np.flatnonzero(np.abs(marginals) > 1e-9)
