from itertools import combinations, pairwise

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from plain import plain_step
from scipy.linalg import null_space
from workloads import panel

import sparsemarg as sm
from sparsemarg.problems.base import Sampling
from sparsemarg.problems.marginal import lower_marginal
from sparsemarg.problems.rank import Rank
from sparsemarg.results.table import crosstab_of
from sparsemarg.solvers import inversion
from sparsemarg.solvers.regression.table import RegressionAlgorithm

KINDS = ["baseline", "local", "global", "continuation", "reverse-continuation"]
RECURSIVE = {"A": [([1, 2], [0]), (2, 1)], "B": [([0, 1], [2, 3]), (1, 0), (3, 2)]}
ORDERS = {
    "joint": [(0, 1, 2)],
    "chain": [(0,), (0, 1), (1, 2), (0, 1, 2)],
    "all": [m for k in (1, 2, 3) for m in combinations(range(3), k)],
}
SHAPE = (3, 4, 2)


def named(margins):
    return [["ABC"[axis] for axis in margin] for margin in margins]


@pytest.fixture
def n(rng):
    return problems.counts(rng, SHAPE, 0) + 20


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", KINDS)
def test_parameters_are_those_of_the_definition(n, kind, order):
    table = problems.table(n)
    p = sm.Parameterization(table, named(ORDERS[order]), kind)
    expected = dense.marginal_parameters(SHAPE, ORDERS[order], [kind] * 3).h(n.ravel())
    assert_allclose(p.parameters(table), expected, atol=1e-12)
    by_effect = sm.estimate(table, *map(p.effect, p.effects))
    assert by_effect.names == p.names
    assert_allclose(by_effect.estimates, expected, atol=1e-12)


def test_effect_coding_gives_the_classical_parameters(n):
    logs, p = np.log(n.sum(2)), sm.Parameterization(problems.table(n), [["A", "B"]], "effect")
    centred = logs - logs.mean(0) - logs.mean(1, keepdims=True) + logs.mean()
    assert_allclose(p.parameters(n)[:2], (logs.mean(1) - logs.mean())[1:])
    assert_allclose(p.parameters(n)[5:11], centred[1:, 1:].ravel())


@pytest.mark.parametrize("direct", [600, 0])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", [*KINDS, "effect", RECURSIVE, {"A": "global", "B": "effect"}])
def test_probabilities_invert_parameters(rng, monkeypatch, kind, order, direct):
    monkeypatch.setattr(inversion, "_DIRECT", direct)
    pi = rng.dirichlet(np.ones(24)).reshape(SHAPE)
    p = sm.Parameterization(problems.table(pi), named(ORDERS[order]), kind)
    assert_allclose(p.probabilities(p.parameters(pi)), pi, rtol=1e-7)


@pytest.mark.parametrize("kind", ["local", {"A": "global", "B": "continuation"}])
def test_probabilities_of_a_large_table(rng, kind):
    pi = rng.gamma(5, size=(8,) * 5)
    p = sm.Parameterization(problems.table(pi), [*"ABCDE", *pairwise("ABCDE")], kind)
    assert_allclose(p.probabilities(p.parameters(pi)), pi / pi.sum(), rtol=1e-7)


def test_incompatible_parameters_name_the_margin():
    """Rudas and Bergsma's Table 3."""
    p = sm.Parameterization(problems.table(np.ones((2, 2, 2))), ["A:B", "A:C", "B:C"], "effect")
    eta = np.zeros(7)
    eta[[p.names.index(name) for name in ("A:B", "A:C", "B:C")]] = np.log([9, 1 / 9, 9]) / 4
    assert not p.is_ordered_decomposable
    with pytest.raises(sm.ModelError, match=r"no distribution of \(A,B,C\)"):
        p.probabilities(eta)
    p = sm.Parameterization(problems.table(np.ones((3, 2))), ["A"], "global")
    with pytest.raises(sm.ModelError, match="no distribution of A "):
        p.probabilities([0, 1, 0, 0, 0])


def test_the_order_of_the_margins_is_checked(n):
    table = problems.table(n)
    p = sm.Parameterization(table, ["A:B", "A:C"])
    assert p.is_ordered_decomposable
    assert (p.margin_of("C"), p.margin_of("B:C")) == (("A", "C"), ("A", "B", "C"))
    with pytest.raises(sm.ModelError, match=r"B comes after \(A,B\).* Put B first"):
        sm.Parameterization(table, [["A", "B"], "B"])


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda t: sm.Parameterization(t, ["A"], "probit"), "logits must be one of"),
        (lambda t: sm.Parameterization(t, ["A"], {"D": "global"}), "no variable 'D'"),
        (lambda t: sm.Parameterization(t, [], {"A": [(1, 0)]}), "needs 2 logits"),
        (lambda t: sm.Parameterization(t, [], {"A": [(1, 0), (0, 1)]}), "do not determine"),
        (lambda t: sm.Parameterization(t, []).design(np.ones((5, 1))), "X has 5 rows"),
        (lambda t: sm.Parameterization(t, []).design(np.ones((23, 2))), "collinear"),
        (lambda t: sm.Parameterization(t, []).constrain(np.ones(4)), "K has 4 columns"),
        (lambda t: sm.fit(t, "A = B").parameters(), "names no parameters"),
    ],
)
def test_a_bad_parameterization_names_the_cause(n, attempt, cause):
    with pytest.raises(sm.ModelError, match=cause):
        attempt(problems.table(n))


def test_zeroing_effects_of_a_vast_table_is_the_main_job():
    table = sm.Table.from_records(panel(20, 5, 5000))
    p = sm.Parameterization(table, list(pairwise(table.names)), "global")
    fit = sm.fit(table, p.zero("X1:X2", "X7:X8"))
    assert fit.deviance == pytest.approx(sm.fit(table, "X1 _||_ X2; X7 _||_ X8").deviance)
    assert (fit.df, fit.to_dict()["parameters"]) == (32, None)
    assert not sm.estimate(fit, p.effect("X1", "X2")).standard_errors.any()
    with pytest.raises(sm.TooLargeError, match="name the effects"):
        fit.parameters()


@pytest.mark.parametrize("zeros", [0, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_equal_association_takes_any_logits(rng, kind, zeros):
    n = problems.counts(rng, (3, 3, 3), zeros)
    link = dense.marginal_parameters(n.shape, [(0, 1)], [kind] * 3)
    other = dense.marginal_parameters(n.shape, [(1, 2)], [kind] * 3)
    equal = dense.Constraint(
        np.hstack([link.C[4:], -other.C[4:]]), np.vstack([link.M, other.M]), True
    )
    fit = sm.fit(problems.table(n), sm.equal_association(["A", "B"], ["B", "C"], logits=kind))
    assert fit.deviance == pytest.approx(dense.deviance(n, dense.optimise(n, [equal])), abs=1e-5)


def designed(n, rng, kind):
    """A design that comes near the data."""
    p = sm.Parameterization(problems.table(n), named(ORDERS["chain"]), kind)
    X = rng.standard_normal((23, 9))
    X[:, 0] = p.parameters(n + 30)
    return p, X, dense.marginal_parameters(SHAPE, ORDERS["chain"], [kind] * 3)


@pytest.mark.parametrize("by_design", [True, False])
@pytest.mark.parametrize("kind", ["local", "global"])
def test_proposition_1_the_plain_updates_are_equal(n, rng, kind, by_design):
    p, X, link = designed(n, rng, kind)
    problem = lower_marginal(crosstab_of(problems.table(n)), p.design(X), Sampling())
    regression, y = RegressionAlgorithm(problem, Rank(problem)), n.ravel()
    regression._link = regression._link if by_design else None
    constraint = dense.Constraint(null_space(X.T).T @ link.C, link.M, True)
    m = y
    for _ in range(5):
        pi = m / m.sum()
        by_regression = m * np.exp(regression.step(m, y, None).change)
        m = plain_step(problem.operator, problem.constraints, y, m)
        assert_allclose(by_regression / by_regression.sum(), m / m.sum(), rtol=1e-9)
        assert_allclose(dense.equation_2(y, pi, constraint), m / m.sum(), rtol=1e-9)
        assert_allclose(dense.equations_3_and_4(y, pi, link, X), m / m.sum(), rtol=1e-9)


@pytest.mark.parametrize("method", ["lagrangian", "regression"])
@pytest.mark.parametrize("kind", ["local", "global"])
def test_the_informations_are_those_of_finite_differences(n, rng, kind, method):
    p, X, link = designed(n, rng, kind)
    fit = sm.fit(problems.table(n), p.design(X), method=method)
    beta, pi = fit.parameters().estimates, fit.to_array().ravel() / n.sum()
    assert_allclose(X @ beta, p.parameters(fit), atol=1e-8)
    for errors, y in {"observed": n.ravel(), "expected": n.sum() * pi}.items():
        H = dense.hessian(lambda b, y=y: y @ np.log(dense.invert(link, X @ b, pi)), beta, 1e-4)
        found = np.linalg.inv(fit.parameters(errors).covariance)
        assert_allclose(found, -H, atol=2e-5 * np.abs(H).max())


@pytest.mark.parametrize("zeros", [0, 0.4])
@pytest.mark.parametrize("name", problems.CASES)
def test_the_regression_algorithm_takes_general_constraints(rng, name, zeros):
    case = problems.CASES[name]
    table = problems.table(problems.counts(rng, case.shape, zeros))
    fit, other = (sm.fit(table, case.model, method=m) for m in ("regression", "lagrangian"))
    assert (fit.method, fit.df, fit.boundary) == ("regression", other.df, other.boundary)
    assert fit.deviance == pytest.approx(other.deviance, abs=1e-6)


@pytest.mark.parametrize("method", ["lagrangian", "regression"])
def test_several_starts_find_the_better_of_two_maxima(method):
    """With `P(A=0) P(A=1)` small, either level may be the rare one."""
    table = problems.table(np.array([[25.0, 30], [30, 20]]))
    model = sm.constrain([1, 1], "A", value=-3)
    fit = sm.fit(table, model, method=method, starts=12, seed=1)
    assert fit.deviance == min(fit.maxima) < max(fit.maxima) - 1
    assert fit.maxima == sm.fit(table, model, method=method, starts=12, seed=1).maxima


def test_estimates_have_intervals_tests_and_a_frame(vision):
    p = sm.Parameterization(vision, ["right", "left"], "global")
    found = sm.fit(vision, p.zero()).parameters()
    first, share = found["right[0]"], 1976 / 7477
    assert first.standard_error == pytest.approx((7477 * share * (1 - share)) ** -0.5)
    assert first.interval(0.9)[1] == pytest.approx(first.estimate + 1.644854 * first.standard_error)
    assert found.wald_test("right[0]").pvalue == first.pvalue
    assert found.to_frame().set_index("parameter").loc["right[0]", "lower"] == first.interval()[0]


@pytest.mark.parametrize("logits", ["global", "continuation"])
@pytest.mark.parametrize("kind", ["rough", "steep"])
def test_probabilities_invert_large_tables_far_from_independence(rng, logits, kind):
    steps = np.diff(np.indices((6,) * 4), axis=0)
    p = rng.gamma(1, size=(6,) * 4) if kind == "rough" else np.exp(-0.15 * (steps**2).sum(axis=0))
    table = sm.Table.from_array(p / p.sum())
    scheme = sm.Parameterization(table, [table.names], logits=logits)
    assert_allclose(scheme.probabilities(scheme.parameters(table)), p / p.sum(), rtol=1e-6)


def test_a_zero_cell_spoils_only_the_parameters_that_read_it():
    table = sm.Table.from_array([[4, 2, 1], [3, 5, 2], [1, 1, 0]])
    assert np.isfinite(sm.Parameterization(table, [table.names]).parameters(table)).sum() == 7


def test_lumping_in_blocks_changes_nothing(rng, monkeypatch):
    table = sm.Table.from_array(rng.gamma(3, size=(3, 4, 3, 4)))
    scheme = sm.Parameterization(table, [table.names[:2], table.names], logits="global")
    eta = scheme.parameters(table)
    monkeypatch.setattr("sparsemarg.models.mll._BLOCK", 30)
    assert_allclose(scheme.parameters(table), eta, atol=1e-12)
    assert_allclose(scheme.probabilities(eta), table.to_array() / table.total, rtol=1e-7)


@pytest.mark.parametrize("margins", [[], ["A", "B", "A:B", "B:C"], ["A:B:C", "B:C:D"]])
@pytest.mark.parametrize(
    "logits", ["global", "continuation", {"A": "global", "B": "effect", "D": "continuation"}]
)
def test_the_recursion_alone_inverts_tables_whose_cells_differ_vastly(
    rng, monkeypatch, logits, margins
):
    monkeypatch.setattr(inversion, "_STEPS", 0)
    for _ in range(5):
        pi = 10 ** rng.uniform(-6, 0, rng.integers(2, 6, 4))
        p = sm.Parameterization(problems.table(pi), margins, logits)
        assert_allclose(p.probabilities(p.parameters(pi)), pi / pi.sum(), rtol=1e-5)


def test_global_logits_out_of_order_are_certainly_incompatible():
    p = sm.Parameterization(problems.table(np.ones((3, 3))), [], "global")
    with pytest.raises(sm.ModelError, match="not compatible: no distribution"):
        p.probabilities([0, 1, 0, -1, 0, 0, 0, 0])
