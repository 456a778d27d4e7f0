"""The search for the cells of least `z`, and the forms of V, against tables that are listed."""

from itertools import combinations

import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg.margins import operators
from sparsemarg.margins.cells import decode
from sparsemarg.margins.independence import independence_gram
from sparsemarg.margins.stack import Stack
from sparsemarg.problems import empty
from sparsemarg.solvers.lagrangian.pairwise import PairwiseSearch

SHAPE = (3, 2, 4, 3, 2, 3, 2)
MARGINS = {
    "all pairs": list(combinations(range(7), 2)),
    "two groups": [*combinations(range(4), 2), (4, 5), (5, 6), (4, 6), (1,)],
    "in strata": [(2, *pair) for pair in combinations([0, 1, 3, 4, 5, 6], 2)] + [(2,), (0, 1)],
}


@pytest.mark.parametrize("margins", MARGINS)
@pytest.mark.parametrize("seed", range(5))
def test_branch_and_bound_finds_the_lowest_cells(margins, seed):
    stack = Stack(SHAPE, MARGINS[margins])
    w = np.random.default_rng(seed).normal(size=stack.size)
    every = np.sort(w @ stack.matrix())
    codes, is_proved = PairwiseSearch.of(stack).lowest(w, 10, np.inf, 10**7)
    found = np.unique(stack.incidence(codes) @ w)
    assert is_proved
    assert found[0] == pytest.approx(every[0])
    assert margins != "all pairs" or found[:10] == pytest.approx(every[:10])
    assert not PairwiseSearch.of(stack).lowest(w, 10, np.inf, 50)[1]


@pytest.mark.parametrize("weight", [-0.3, 0.3])
def test_the_square_of_a_total_score_needs_no_branching(weight, rng):
    stack, scores = Stack(SHAPE, MARGINS["all pairs"]), [rng.permutation(9)[:n] / 2 for n in SHAPE]
    terms = (
        weight * np.outer(scores[i], scores[j])
        + rng.normal(size=(SHAPE[i], 1))
        - 4 * weight * scores[j]
        for i, j in stack.margins
    )
    w = np.concatenate([x.ravel() for x in terms])
    codes, is_proved = PairwiseSearch.of(stack).lowest(w, 1, np.inf, budget=0)
    assert is_proved
    assert (stack.incidence(codes) @ w)[0] == pytest.approx((w @ stack.matrix()).min())


@pytest.mark.parametrize("is_formed", [False, True])
def test_the_gram_matrix_of_independence_has_its_closed_form(is_formed, rng):
    stack = Stack(SHAPE, MARGINS["in strata"])
    shares = [rng.dirichlet(np.ones(n)) for n in SHAPE]
    shares[0] = np.array([0.0, 0.4, 0.6])
    codes = decode(SHAPE, np.arange(np.prod(SHAPE)))
    m, M = 50 * np.prod([p[x] for p, x in zip(shares, codes.T)], axis=0), stack.matrix().toarray()
    V = independence_gram(stack, [50 * p for p in shares], is_formed)
    assert V @ np.eye(stack.size) == pytest.approx(M * m @ M.T)
    assert V.diagonal() == pytest.approx(M @ m)


@pytest.mark.parametrize("coefficient", ["alpha", "correlations", "alpha in strata"])
def test_a_working_set_and_an_unformed_gram_matrix_change_no_result(coefficient, monkeypatch):
    rng = np.random.default_rng(4)
    records = (rng.normal(size=(90, 1)) + rng.normal(size=(90, 7))).clip(-1, 1).round()
    table = sm.Table.from_records(records.astype(int))
    items = table.names[:6]
    model = {
        "alpha": sm.equal(sm.cronbach_alpha(*table.names), 0.5),
        "correlations": sm.equal(*(sm.correlation(*pair) for pair in combinations(items, 2))),
        "alpha in strata": sm.equal(sm.cronbach_alpha(*items, given="X7"), 0.5),
    }[coefficient]
    plain = sm.fit(table, model)
    errors = sm.estimate(plain, sm.mean("X1")).standard_errors
    monkeypatch.setattr(empty, "_MOST_VARIABLES", 0)
    monkeypatch.setattr(operators, "_FEW_MARGINS", 0)
    fit = sm.fit(table, model)
    assert fit.converged
    assert fit.deviance == pytest.approx(plain.deviance, rel=1e-7)
    assert sm.estimate(fit, sm.mean("X1")).standard_errors == pytest.approx(errors, rel=1e-4)
