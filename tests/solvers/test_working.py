"""Marginal models with blanks on tables of any width, and the description of the blanks."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from workloads import steady, with_dropout

import sparsemarg as sm
from sparsemarg import limits
from sparsemarg.inference.normal import NormalScores
from sparsemarg.solvers.incomplete import support


def table_of(records):
    return sm.Table.from_records(records, missing="ignorable")


def blanked(records, share=0.15, seed=0):
    return np.where(np.random.default_rng(seed).random(records.shape) < share, np.nan, records)


@pytest.mark.parametrize("share", [0.2, 0.65])
def test_the_scores_are_those_of_the_normal_likelihood_of_each_record(rng, share):
    x, known, root = rng.random((60, 5)), rng.random((60, 5)) > share, rng.random((5, 9))
    mean, covariance, counts = rng.random(5), root @ root.T, rng.integers(1, 4, 60) * 1.0
    scores, information = NormalScores(x * known, known, counts).at(mean, covariance)
    inverses = np.array([np.linalg.pinv(covariance * np.outer(k, k)) for k in known])
    assert_allclose(scores, np.einsum("nij,nj->ni", inverses, x - mean), atol=1e-9)
    assert_allclose(information, np.tensordot(counts, inverses, 1), atol=1e-9)


def test_two_binary_waves_with_dropout_give_the_likelihoods_margins_and_errors():
    """The regression of one indicator on another is saturated, so the working model is true."""
    table = table_of(with_dropout(steady(2, 2, 20_000)))
    working, exact = (sm.fit(table, "[X1 X2]", method=method) for method in ("gee", "auto"))
    for names in (["X1"], ["X2"], ["X2", "X1"]):
        assert_allclose(working.margin(*names), exact.margin(*names), rtol=3e-3)
        assert_allclose(working.standard_errors(*names), exact.standard_errors(*names), rtol=0.01)


def test_with_one_blank_the_test_is_nearly_hotellings():
    records = steady(12, 3, 400).astype(float)
    whole = sm.fit(table := table_of(records), model := sm.homogeneous(*table.names), method="gee")
    records[0, 5] = np.nan
    fit = sm.fit(table_of(records), model)
    assert (fit.method, fit.test("f").denominator_df) == ("gee", 377)
    assert fit.test("f").statistic == pytest.approx(whole.test("f").statistic, rel=0.03)
    assert_allclose(fit.margin("X3"), whole.margin("X3"), rtol=1e-3)
    assert_allclose(fit.standard_errors("X3"), whole.standard_errors("X3"), rtol=0.01)
    assert "assumes that blanks" in fit.test().reason


def test_dropout_biases_the_complete_cases_and_not_the_working_model():
    records = with_dropout(steady(12, 4, 20_000))
    fit = sm.fit(table := table_of(records), model := sm.homogeneous(*table.names))
    complete = sm.fit(table_of(records[~np.isnan(records[:, -1])]), model)
    assert complete.test().pvalue < 1e-6 < 0.01 < fit.test().pvalue
    assert (np.abs(fit.margin("X12") - 5000) < 3.5 * fit.standard_errors("X12")).all()
    kappa = sm.estimate(fit, sm.kappa("X11", "X12"))
    assert abs(kappa.estimates[0] - 0.6) < 3.5 * kappa.standard_errors[0] < 0.03
    assert_allclose(fit.margin("X2", "X12").sum(axis=0), fit.margin("X12"), rtol=1e-6)


def test_a_large_table_still_has_its_deviance_on_first_use():
    table = table_of(blanked(steady(11, 3, 150), 0.05))
    fit, listed = (sm.fit(table, "X1 = X2 = X3", method=x) for x in ("auto", "lagrangian"))
    fit.summary()
    assert "classical" not in vars(fit._solution)
    assert (fit.deviance, fit.loglik, fit.aic) == (listed.deviance, listed.loglik, listed.aic)
    assert sm.compare(fit, sm.fit(table, "X1 = X2")).df == 2
    assert np.isnan(sm.fit(table_of(blanked(steady(30, 3, 150))), "X1 = X2").deviance)


@pytest.mark.parametrize(
    ("model", "strata"),
    [("X1 = X2 = X4", ()), ("X2 = X3 | X1", "X1"), ("stochastic_order(X2, X3, X4)", ())],
)
def test_the_working_set_of_cells_finds_the_maximum_over_them_all(monkeypatch, model, strata):
    records = blanked(steady(5, 3, 200))
    records[:, 0] = np.arange(200) % 3
    listed = sm.fit(table_of(records), model, strata=strata)
    monkeypatch.setattr(support, "_FEW_CELLS", 0)
    monkeypatch.setattr("sparsemarg.solvers.incomplete.lifted.solve", None)
    fit = sm.fit(table_of(records), model, strata=strata)
    assert (fit.loglik, fit.deviance) == pytest.approx((listed.loglik, listed.deviance), abs=1e-6)


def test_inequalities_are_the_nearest_margins_in_the_cone():
    table = table_of(blanked(steady(12, 3, 600, seed=3)))
    fit = sm.fit(table, "mean(X1) >= mean(X2) >= mean(X3) >= mean(X4)")
    free = sm.estimate(sm.fit(table, "[X1] in X1", method="gee"), *map(sm.mean, table.names[:4]))
    precision, D = np.linalg.inv(free.covariance), -np.diff(np.eye(4), axis=0)
    nearest = minimize(
        lambda x: (x - free.estimates) @ precision @ (x - free.estimates),
        np.ones(4),
        constraints={"type": "ineq", "fun": lambda x: D @ x},
        tol=1e-12,
    )
    means = sm.estimate(fit, *map(sm.mean, table.names[:4])).estimates
    assert fit.active_constraints
    assert (D @ means > -1e-9).all()
    assert sm.chi_bar_square(fit).test_b.statistic == pytest.approx(nearest.fun, rel=0.02)


def test_chi_bar_square_agrees_between_the_likelihood_and_the_working_model():
    table, model = table_of(blanked(steady(3, 3, 3000))), sm.stochastic_order("X1", "X2", "X3")
    a, b = (sm.chi_bar_square(sm.fit(table, model, method=x), 4000) for x in ("auto", "gee"))
    assert_allclose(a.weights, b.weights, atol=0.03)
    assert a.test_b.statistic == pytest.approx(b.test_b.statistic, rel=0.1, abs=0.1)


@pytest.mark.parametrize("method", ["auto", "gee"])
def test_the_bootstrap_with_blanks_has_about_the_chi_square_mean(method):
    fit = sm.fit(table_of(blanked(steady(3, 2, 1000))), "X1 = X2 = X3", method=method)
    found = sm.bootstrap(fit, 60)
    assert (found.n_failed, found.deviances.mean()) == (0, pytest.approx(2, abs=0.8))


def test_what_a_working_model_cannot_give_is_refused():
    records = blanked(steady(12, 3, 300))
    records[:150, 0] = records[150:, 1] = np.nan
    with pytest.raises(sm.ModelError, match="No record has all of X1 and X2"):
        sm.fit(table_of(records), "X1 _||_ X2")
    with pytest.raises(sm.ModelError, match="no whole distribution"):
        sm.impute(sm.fit(table_of(records), "X1 = X2"), records)


def test_the_limit_on_indicators_is_held_at_its_edge(monkeypatch):
    monkeypatch.setattr(limits, "INDICATORS", replace(limits.INDICATORS, most=24))
    table = table_of(blanked(steady(13, 3, 300)))
    assert sm.fit(table, sm.homogeneous(*table.names[:12])).converged
    with pytest.raises(sm.TooLargeError, match="26 indicators, and the limit is 24"):
        sm.fit(table, sm.homogeneous(*table.names))


def test_the_blanks_are_counted_by_variable_and_by_pattern():
    data = {
        "A": [1, 2, 1, 2],
        "B": [1, 2, None, None],
        "C": [1, None, None, None],
        "n": [4, 3, 2, 1],
    }
    blanks = sm.Table.from_records(data, count="n", missing="ignorable").blanks()
    assert blanks.shares == pytest.approx({"A": 0, "B": 0.3, "C": 0.6})
    assert (blanks.complete, blanks.n_patterns, blanks.monotone) == (0.4, 3, True)
    assert blanks.to_frame().iloc[0].tolist() == ["given", "given", "given", 4, 0.4]
    assert blanks.to_dict()["patterns"][0] == {"blank": [], "count": 4}
    with pytest.warns(sm.SparsemargWarning, match="missing='ignorable' would keep the 4 answers"):
        dropped = sm.Table.from_records(data, count="n")
    with pytest.raises(sm.DataError, match="were dropped"):
        dropped.blanks()


def test_the_test_of_the_blanks_holds_its_size_and_sees_dropout():
    tables = (table_of(blanked(steady(8, 3, 300, seed), seed=1000 + seed)) for seed in range(100))
    assert 1 <= sum(table.blanks().test().pvalue < 0.05 for table in tables) <= 10
    assert table_of(with_dropout(steady(8, 3, 300))).blanks().test().pvalue < 1e-4


def test_alpha_is_fitted_with_blanks_though_rare_cells_go_negative():
    rng = np.random.default_rng(3)
    records = (rng.normal(size=(300, 1)) * 0.5 + rng.normal(size=(300, 9))).clip(-2, 2).round()
    records[rng.random(records.shape) < 0.05] = np.nan
    table = sm.Table.from_records(records, missing="ignorable")
    alpha = sm.cronbach_alpha(*table.names)
    fit = sm.fit(table, sm.equal(alpha, 0.8))
    assert fit.converged
    assert "below zero" in " ".join(fit.summary().split())
    assert sm.estimate(fit, alpha).estimates == pytest.approx([0.8])
    assert fit.test().pvalue < 1e-4
    assert fit.test("rao-scott").pvalue < 1e-4
