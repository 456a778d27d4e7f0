"""The table of solvers, and the steps that they share."""

import keep
import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg.solvers.choose import METHODS, SOLVERS
from sparsemarg.solvers.steps import ascent, backtrack, halvings


def test_a_problem_and_a_method_have_at_most_one_solver():
    served = [(solver.problem, method) for solver in SOLVERS for method in solver.methods]
    assert len(served) == len(set(served))
    assert {method for _, method in served} == set(METHODS)
    assert {problem for problem, _ in served} == {p for p, method in served if method == "auto"}


@pytest.mark.parametrize(
    ("table", "model", "method"),
    [
        (keep.sparse, "A = B", "ipf"),
        (keep.sparse, "[A B][B C]; A = C", "ipf"),
        (keep.sparse, "symmetry(A,B)", "ipf"),
        (keep.sparse, "mean(A) >= mean(B)", "regression"),
        (keep.sparse, "mean(A) >= mean(B)", "gee"),
        (keep.sparse, sm.relational([[2, 1], [1, 0], [0, 1]], margin="A"), "ipf"),
        (keep.incomplete, "A = B", "gsk"),
        (keep.incomplete, "[A B][B C]", "lagrangian"),
    ],
)
def test_a_solver_that_cannot_serve_says_so_before_any_step(table, model, method):
    steps = []
    with pytest.raises(sm.ModelError, match="'auto'"):
        sm.fit(table(), model, method=method, callback=steps.append)
    assert steps == []


def test_backtracking_takes_the_longest_step_that_will_do():
    assert backtrack(lambda t: (3 * t, t < 0.3), halvings(1.0)) == (0.25, 0.75, True)
    assert backtrack(lambda t: (3 * t, False), halvings(1.0, 3)) == (0.25, 0.75, False)


def test_the_step_is_newtons_at_a_maximum_and_leaves_a_saddle():
    lengths, concave = ascent(np.array([2.0, 3.0]), np.array([1.0, 6.0]), np.eye(2))
    assert (lengths.tolist(), concave) == ([2.0, 0.5], True)
    lengths, concave = ascent(np.zeros(2), np.array([-1.0, 6.0]), np.eye(2), in_logs=lambda x: x)
    assert (abs(lengths[0]) > 0.1, lengths[1], concave) == (True, 0.0, False)
