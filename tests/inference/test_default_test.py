"""`Fit.test` and `Fit.misfits`, against textbook formulas and by a short simulation."""

import json

import numpy as np
import pytest
from calibrate import rejections
from scipy import stats
from settings import TESTS, apart, chain, coins
from workloads import flows, steady

import sparsemarg as sm

DOUBT = r"approximation may be poor.*test\(\)"


def fitted(records, model):
    table = sm.Table.from_records(records)
    return sm.fit(table, model(table.names))


def homogeneous(names):
    return sm.homogeneous(*names)


@pytest.mark.filterwarnings("error")
def test_a_classical_table_gets_the_deviance_and_no_warning(vision):
    fit = sm.fit(vision, homogeneous(vision.names))
    test = fit.test()
    assert (test.kind, test.statistic, test.df) == ("deviance", fit.deviance, 3)
    assert test.pvalue == fit.pvalue == fit.to_dict()["test"]["pvalue"]
    assert fit.test("wald").statistic == fit.wald_test().statistic
    assert fit.test("pearson").statistic == fit.pearson


def test_f_is_hotellings():
    records = steady(6, 3, 120, 0)
    shown = np.eye(3)[records][:, :, :2]
    gaps = (shown[:, 1:] - shown[:, :1]).reshape(120, 10)
    t2 = 120 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    test = fitted(records, homogeneous).test("f")
    assert (test.df, test.denominator_df) == (10, 110)
    assert test.statistic == pytest.approx(t2 * 110 / (119 * 10))
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 10, 110))


def test_on_a_full_two_way_table_the_margins_test_is_pearsons():
    fit = fitted(np.random.default_rng(3).integers(4, size=(20_000, 2)), apart)
    assert fit.test("margins").df == pytest.approx(9, rel=0.25)
    assert fit.test("margins").pvalue == pytest.approx(fit.test("pearson").pvalue, abs=0.04)


@pytest.mark.parametrize(
    "name",
    [
        "homogeneous, 6 x 4, 60",
        "homogeneous, 12 x 5, 200",
        "independence, 2 x 4 skewed, 100",
        "chain, 5 x 3, 100",
    ],
)
def test_a_true_model_is_seldom_rejected(name):
    kinds, default, _ = rejections(TESTS[name], range(100))
    assert "none" not in kinds
    assert 0.01 <= default <= 0.11


@pytest.mark.parametrize("name", [name for name, one in TESTS.items() if one.power])
def test_a_false_model_is_rejected(name):
    assert rejections(TESTS[name], range(3))[1] > 0.6


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.pvalue,
        lambda fit: fit.log_pvalue,
        lambda fit: fit.wald_test(),
        lambda fit: fit.score_test(),
        lambda fit: fit.test("pearson"),
        lambda fit: fit.to_dict(),
    ],
)
def test_chi_square_on_a_wide_table_warns(use):
    with pytest.warns(sm.SparsemargWarning, match=DOUBT):
        use(fitted(steady(12, 5, 200, 0), homogeneous))


def test_the_default_test_leads_every_report():
    fit = fitted(coins(14, 2000, 0), apart)
    test = fit.test()
    assert test.kind == "margins"
    assert "91 margins" in test.reason
    shown = f"p = {test.pvalue:.4g}"
    assert shown in repr(fit)
    assert shown in fit.summary().splitlines()[1]
    assert shown in fit._repr_html_()
    assert json.loads(json.dumps(fit.to_dict()))["test"]["pvalue"] == test.pvalue


def test_where_no_test_holds_there_is_no_number():
    fit = fitted(steady(10, 4, 60, 0), lambda names: sm.stochastic_order(*names))
    assert fit.test().kind == "none"
    assert np.isnan(fit.test().pvalue)
    assert "inequalities" in fit.test().reason
    with pytest.raises(sm.ModelError, match="no margins to test"):
        fit.misfits()


@pytest.mark.parametrize("model", [homogeneous, lambda names: sm.equal(*map(sm.mean, names))])
def test_thousands_of_levels_need_no_square_matrix(model):
    test = fitted(flows(3000, 30_000), model).test("rao-scott")
    assert 1e-4 < test.pvalue < 1


def test_the_bootstrap_agrees_with_the_matched_chi_square():
    fit = fitted(steady(4, 3, 60, 1), chain)
    assert fit.test("bootstrap").pvalue == pytest.approx(fit.test().pvalue, abs=0.12)


@pytest.mark.parametrize("model", [apart, chain])
def test_misfits_find_the_pair_that_was_planted(model):
    records = np.random.default_rng(0).integers(3, size=(600, 9))
    records[:200, 6] = records[:200, 1]
    fit = fitted(records, model)
    frame = fit.misfits().to_frame()
    assert frame["margin"][0] == "X2, X7"
    assert frame["adjusted_pvalue"][0] == pytest.approx(frame["pvalue"][0] * len(frame))
    assert frame["adjusted_pvalue"][0] < 1e-6 < 0.05 < frame["adjusted_pvalue"][1]
    assert frame["residual"][0] > 4
    assert "X2, X7" in fit.summary()
    assert fit.misfits().plot().axes
