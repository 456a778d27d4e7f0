import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsemarg as sm
from sparsemarg.problems import relational_sums
from sparsemarg.solvers import relational

BASKETS = np.array([374, 3684, 233, 991, 41, 607, 46.0])  # Forcina's Table 2


def items(k):
    return np.indices((2,) * k).reshape(k, -1).T[1:]


def baskets(counts):
    k = len(counts).bit_length()
    return sm.Table.from_array(np.append(0, counts).reshape((2,) * k))


def subsets(rng, cells=12, k=4):
    while not (X := rng.integers(2, size=(cells, k))).any(axis=1).all():
        pass
    return X


@pytest.mark.parametrize("how", ["listed", "ipf", "baskets", "structural"])
def test_forcinas_baskets(how):
    empty = np.arange(8) == 0
    table, model = {
        "baskets": (baskets(BASKETS), sm.aitchison_silvey()),
        "structural": (baskets(BASKETS), sm.relational(items(3), structural_zeros=empty)),
    }.get(how, (sm.Table.from_array(BASKETS), sm.relational(sparse.csr_array(items(3)))))
    fit = sm.fit(table, model, method="ipf" if how == "ipf" else "auto")
    assert (fit.has_overall_effect, fit.df, fit.tests["D_L"].df) == (False, 4, 3)
    assert fit.adjustment_factor == pytest.approx(0.99941963, abs=1e-8)
    found = [fit.tests[name].statistic for name in ("D_L", "D_M", "L")]
    assert_allclose(found, [9.2401704, 0.0218031, 0.0218231], atol=1e-7)
    assert_allclose(fit.acceptance_region, [0.9923, 1.0077], atol=5e-5)
    assert_allclose(fit.feasible_range, [0.765, 1.162], atol=1e-3)
    assert "Adjustment factor 0.999420" in fit.summary()
    assert fit.to_dict()["tests"]["G"]["statistic"] == pytest.approx(0.0218, abs=1e-4)


@pytest.mark.parametrize("repeat", range(12))
def test_forcinas_algorithm_and_the_lagrangian_agree(rng, repeat):
    X = np.column_stack([subsets(rng), np.ones((12, int(repeat % 4 == 0)))])
    n = rng.integers(1, 60, 12) * (rng.random(12) > 0.25 * (repeat % 3))
    ours, general = (
        sm.fit(sm.Table.from_array(n), sm.relational(X), method=m) for m in ("auto", "lagrangian")
    )
    assert ours.has_overall_effect == (
        np.linalg.matrix_rank(np.c_[X, np.ones(12)]) == np.linalg.matrix_rank(X)
    )
    assert ours.nominal_df == general.nominal_df
    assert_allclose(ours.to_array(), general.to_array(), atol=1e-5)
    assert_allclose(ours.to_array() @ X, ours.adjustment_factor * n @ X)
    if ours.mle_exists:
        assert_allclose(ours.standard_errors(), general.standard_errors(), atol=1e-5)
        assert_allclose(ours.residuals(), general.residuals(), atol=1e-4)


@pytest.mark.parametrize("zeros", [0, 0.7])
def test_intensities_are_a_poisson_regression(rng, zeros):
    X, n = (
        subsets(rng) * rng.integers(1, 3, (12, 4)),
        rng.integers(1, 60, 12) * (rng.random(12) > zeros),
    )
    fit = sm.fit(sm.Table.from_array(n), sm.relational(X), sampling="poisson")
    m, alive = dense.poisson(X.astype(float), n)
    assert_allclose(fit.to_array(), m, atol=1e-6)
    assert fit.n_likelihood_zeros == (~alive).sum()
    if alive.all():
        assert_allclose(fit.parameters().covariance, np.linalg.inv(X.T * m @ X))


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
@pytest.mark.parametrize("kind", ["full", "never", "always", "single", "one"])
def test_baskets_in_closed_form_are_the_listed_model(rng, kind, sampling):
    X = items(4)
    seen = {"never": X[:, 1] == 0, "always": X[:, 2] == 1, "single": X.sum(1) == 1}
    table = baskets(rng.integers(1, 50, 15) * seen.get(kind, kind == "full" or np.arange(15) == 1))
    listed = sm.relational(X, structural_zeros=np.arange(16) == 0)
    a, b = (sm.fit(table, model, sampling=sampling) for model in (sm.aitchison_silvey(), listed))
    assert (a.df, a.mle_exists) == (b.df, kind not in ("never", "one"))
    assert ("MLE does not exist" in a.summary()) != a.mle_exists
    assert_allclose(a.margin("X3", "X1"), b.margin("X3", "X1"), atol=1e-7)
    assert_allclose(a.standard_errors("X1", "X4"), b.standard_errors("X1", "X4"), atol=1e-6)
    assert_allclose(a.parameters().estimates, b.parameters().estimates, atol=1e-7)
    assert_allclose(a.feasible_range, b.feasible_range, atol=1e-6)
    if kind == "single" and sampling == "multinomial":
        assert a.tests["D_L"].statistic == pytest.approx(0, abs=1e-6)


def test_baskets_of_many_items_are_drawn_and_fitted(rng):
    odds = rng.dirichlet(np.ones(80) * 5) * np.log(2)
    records = (rng.random((40_000, 80)) < odds / (1 + odds)).astype(int)
    fit = sm.fit(sm.Table.from_records(records[records.any(axis=1)]), sm.aitchison_silvey())
    assert abs(fit.adjustment_factor - 1) < 0.015
    drawn = fit.sample(50_000, seed=1).to_numpy(int)
    assert drawn.any(axis=1).all()
    assert drawn.sum(axis=1).mean() == pytest.approx(
        np.exp(fit.parameters().estimates).sum() * 2, rel=0.02
    )


def test_ipf_takes_over_where_newton_fails(monkeypatch):
    def broken(*_):
        raise sm.linalg.Breakdown

    monkeypatch.setattr(relational, "newton", broken)
    fit = sm.fit(sm.Table.from_array(BASKETS), sm.relational(items(3)))
    assert (fit.method, fit.adjustment_factor) == ("ipf", pytest.approx(0.99941963))


def test_the_rows_follow_the_order_of_the_margin(rng):
    n, X = rng.integers(1, 30, (3, 4, 2)), subsets(rng)
    fit = sm.fit(sm.Table.from_array(n), sm.relational(X, margin=["X2", "X1"]))
    flat = sm.fit(sm.Table.from_array(n.sum(2).T.ravel()), sm.relational(X))
    assert_allclose(fit.margin("X2", "X1").ravel(), flat.to_array())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.relational(np.vstack([[0, 0, 0], items(3)])), "Row 0 of X is all zeros"),
        (lambda: sm.relational(items(3)), "7 rows, but .* 8 cells"),
        (lambda: sm.relational(-items(3)), "negative"),
        (lambda: sm.relational(items(3), structural_zeros=np.arange(8) == 1), "structural zero"),
        (lambda: sm.aitchison_silvey("X1", "X2"), "no basket is empty"),
    ],
)
def test_a_bad_design_is_named(make, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.fit(baskets(BASKETS), make())


def test_the_rows_of_a_dataframe_are_matched_by_label():
    X, table = (
        pd.DataFrame(items(3), list("abcdefg")),
        sm.Table.from_array(BASKETS, ["basket"], [list("abcdefg")]),
    )
    assert sm.fit(table, sm.relational(X[::-1])).adjustment_factor == pytest.approx(0.99941963)
    with pytest.raises(sm.ModelError, match="rows of X are labelled"):
        sm.fit(table, sm.relational(X.rename({"a": "z"})))


def test_the_probabilities_of_fitted_intensities_add_up_to_one():
    fit = sm.fit(sm.Table.from_array(BASKETS / 100), sm.relational(items(3)), sampling="poisson")
    found, m, X = sm.estimate(fit, sm.probability("X1")), fit.to_array(), items(3)
    G = (np.diag(m) - np.outer(m, m) / m.sum()) @ X / m.sum()
    assert_allclose(found.estimates, m / m.sum())
    assert_allclose(found.covariance, G @ fit.parameters().covariance @ G.T)


@pytest.mark.parametrize(("width", "most"), [(3, 1), (20, 1), (7, 5)])
@pytest.mark.parametrize("scale", [0.1, 40.0])
def test_packed_rows_have_the_moments_of_the_matrix(rng, monkeypatch, width, most, scale):
    monkeypatch.setattr(relational_sums, "_MANY_ROWS", 0)
    X = rng.integers(0, most + 1, (500, width)).astype(float)
    theta, whole = -scale * rng.random(width + 1), np.column_stack([np.ones(500), X])
    sums, m = relational_sums.RowSums(sparse.csr_array(X)), np.exp(whole @ theta)
    assert_allclose(sums.margins(theta), m @ whole)
    assert_allclose(sums.gram(theta), whole.T * m @ whole)
