import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from workloads import panel

import sparsemarg as sm

S = 3, 3, 3
BELOW = np.tril(np.ones((3, 3)))[:2]
ORDER = dense.Constraint(-np.kron(dense.steps(3), BELOW), dense.M(S, [0], [1], [2]), log=False)
GLOBAL = dense.marginal_parameters(S, [(0,), (1,), (0, 1)], ["global"] * 3)
CASES = {
    "stochastic_order(A,B,C)": [ORDER],
    "log_odds_ratios(A,C) >= 0": [dense.independence(S, [0], [2])],
    "positive_dependence(A,B)": [dense.Constraint(GLOBAL.C[4:], GLOBAL.M, log=True)],
    "0.5 <= mean(B) <= 0.8": [
        dense.Constraint(np.outer([1, -1], range(3)), dense.M(S, [1]), False, np.array([0.5, -0.8]))
    ],
}


def optimum(n, inequalities, equalities=()):
    p = n.ravel() / n.sum()
    kinds = [("ineq", c) for c in inequalities] + [
        ("eq", c) for c in (dense.totals(n), *equalities)
    ]
    result = minimize(
        lambda pi: -p @ np.log(pi),
        np.full(len(p), 1 / len(p)),
        jac=lambda pi: -p / pi,
        method="SLSQP",
        bounds=[(1e-12, 1)] * len(p),
        constraints=[{"type": kind, "fun": c.h, "jac": c.jacobian} for kind, c in kinds],
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    return result.x


@pytest.mark.parametrize("repeat", range(3))
@pytest.mark.parametrize("zeros", [0, 0.4])
@pytest.mark.parametrize("text", CASES)
def test_the_fit_is_that_of_a_general_optimiser(rng, text, zeros, repeat):
    n = problems.counts(rng, S, zeros)
    fit, pi = sm.fit(problems.table(n), text), optimum(n, CASES[text])
    assert fit.deviance == pytest.approx(dense.deviance(n, n.sum() * pi), abs=1e-5)
    if not fit.boundary:
        assert fit.df == len(fit.active_constraints) == (CASES[text][0].h(pi) < 1e-6).sum()


def test_equalities_and_inequalities_hold_together(rng):
    n = problems.counts(rng, S, 0.2)
    fit = sm.fit(problems.table(n), "stochastic_order(A,B,C); A _||_ B")
    pi = optimum(n, [ORDER], [dense.independence(S, [0], [1])])
    assert fit.deviance == pytest.approx(dense.deviance(n, n.sum() * pi), abs=1e-5)
    assert (fit.nominal_df, sm.chi_bar_square(fit, 100).null.df) == (4, 8)


def test_a_bound_is_idle_or_else_an_equality(vision):
    kappa = sm.kappa("right", "left")
    idle, held = (sm.fit(vision, bound(kappa, 0.58)) for bound in (sm.at_least, sm.at_most))
    assert (idle.deviance, idle.active_constraints) == (pytest.approx(0, abs=1e-8), [])
    assert held.deviance == pytest.approx(sm.fit(vision, sm.equal(kappa, 0.58)).deviance)
    assert held.active_constraints == ["-kappa[right,left] + 0.58 >= 0"]
    assert held.to_dict()["active_constraints"] == held.active_constraints


def test_marginal_parameters_can_be_bounded(rng):
    table = problems.table(problems.counts(rng, S, 0))
    effect = sm.Parameterization(table, ["A:B"], "global").effect("A", "B")
    fit = sm.fit(table, sm.at_least(effect, 0))
    assert fit.deviance == pytest.approx(
        sm.fit(table, "positive_dependence(A,B)").deviance, abs=1e-7
    )


def test_the_weights_of_two_inequalities_follow_from_their_correlation(rng):
    table = problems.table(problems.counts(rng, (3, 2), 0))
    tests = sm.chi_bar_square(sm.fit(table, "log_odds_ratios(A,B) >= 0"), 20_000)
    a, b, c = 1 / table.margin("A")
    both = 1 / 4 + np.arcsin(-b / np.sqrt((a + b) * (b + c))) / (2 * np.pi)
    assert_allclose(tests.weights, [0.5 - both, 0.5, both], atol=0.012)


def test_the_weights_are_seeded(vision):
    fit = sm.fit(vision, "stochastic_order(left,right)")
    a, b, c = (sm.chi_bar_square(fit, 300, seed=seed).weights for seed in (1, 1, 2))
    assert a.tolist() == b.tolist() != c.tolist()


def test_order_holds_on_a_table_that_cannot_be_listed():
    table = sm.Table.from_records(panel(25, 4, 2000))
    fit = sm.fit(table, sm.stochastic_order(*table.names))
    below = np.cumsum([fit.margin(name) for name in table.names], axis=1)
    assert np.diff(below, axis=0).max() < 1e-5
    assert 0 < fit.deviance < sm.fit(table, sm.homogeneous(*table.names)).deviance


@pytest.mark.parametrize(
    "text",
    [
        "mean(left) >= 2; mean(left) <= 1",
        "mean(left) >= 3.5",
        "stochastic_order(left,right); mean(left) >= mean(right) + 0.5",
        "kappa(left,right) >= 1.2",
        "positive_dependence(left,right); gamma(left,right) <= -0.5",
        "log_odds_ratios(left,right) >= 1; log_odds_ratios(left,right) <= 0",
    ],
)
def test_inequalities_that_no_table_meets_are_an_error(vision, text):
    with pytest.raises(sm.ModelError, match="contradict"):
        sm.fit(vision, text)


def test_compare_points_to_the_right_test(vision):
    with pytest.raises(sm.ModelError, match="chi_bar_square"):
        sm.compare(sm.fit(vision, "stochastic_order(left,right)"), sm.fit(vision, "left = right"))


@pytest.mark.parametrize("logits", ["global", "local", "continuation"])
def test_unused_levels_leave_positive_dependence_as_it_is(logits):
    counts = np.array([[5, 9, 14], [8, 25, 0], [15, 4, 30]])
    wider = np.insert(np.pad(counts, [(1, 2), (0, 1)]), 2, 0, axis=1)
    model = sm.positive_dependence("A", "B", logits)
    plain, fit = (sm.fit(sm.Table.from_array(x, ["A", "B"]), model) for x in (counts, wider))
    assert fit.deviance == pytest.approx(plain.deviance)
    assert fit.df == plain.df > 0
    assert len(fit.active_constraints) == len(plain.active_constraints)
    assert not fit.margin("A")[[0, 4, 5]].round(6).any()
