import json
import math
import pickle
import re

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from problems import CASES
from scipy import stats
from workloads import panel

import sparsemarg as sm
from sparsemarg.inference.chisquare import ChiSquareTest, pvalue_text

SCHEMES = [({"sampling": "poisson"}, None), ({}, ()), ({"strata": "B"}, (1,))]


@pytest.mark.filterwarnings("ignore:The fit puts")
@pytest.mark.parametrize(("options", "strata"), SCHEMES)
@pytest.mark.parametrize("name", CASES)
def test_standard_errors_and_residuals_equal_the_dense_formula(rng, name, options, strata):
    case = CASES[name]
    n = problems.counts(rng, case.shape, zeros=0.1 if name == "conditional" else 0.3)
    table = problems.table(n)
    fit = sm.fit(table, case.model, **options)
    m = fit.to_array()
    of_fitted, of_residuals = dense.covariances(m + 1e-9, case.constraints, strata)
    for axes in [(0,), (1, 0), (n.ndim - 1, 0), tuple(range(n.ndim))]:
        names, M = [table.names[axis] for axis in axes], dense.M(n.shape, axes)
        assert_allclose(
            fit.standard_errors(*names).ravel() ** 2, np.diag(M @ of_fitted @ M.T), atol=1e-4
        )
        variance = np.diag(M @ of_residuals @ M.T)
        varies = variance > 1e-3
        expected = (M @ (n - m).ravel())[varies] / np.sqrt(variance[varies])
        assert_allclose(fit.residuals(*names).ravel()[varies], expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The fit puts")
def test_standard_errors_count_the_mass_that_lies_on_a_tree():
    table = sm.Table.from_records(panel(5, 3, 60))
    fit = sm.fit(table, problems.adjacent("{} _||_ {}", ";", 4))
    constraints = [dense.independence(table.shape, [i], [i + 1]) for i in range(3)]
    of_fitted, _ = dense.covariances(fit.to_array(), constraints, ())
    assert fit._solution.empty.tree is not None
    assert fit.empty_mass > 5
    for axes in [(1, 2), (3, 0), (4, 1)]:
        M, names = dense.M(table.shape, axes), [table.names[axis] for axis in axes]
        assert_allclose(
            fit.standard_errors(*names).ravel() ** 2, np.diag(M @ of_fitted @ M.T), atol=1e-6
        )


@pytest.mark.parametrize(("options", "strata"), SCHEMES)
@pytest.mark.parametrize("model", ["A = C | B", "assoc(A,B) = assoc(B,C)"])
def test_standard_errors_agree_with_simulation(rng, model, options, strata):
    truth = sm.fit(problems.table(40 * problems.counts(rng, (2, 2, 2), 0) + 100), model).to_array()

    def draw():
        if strata is None:
            return rng.poisson(truth)
        groups = np.moveaxis(truth, 1, 0).reshape(2 if strata else 1, -1)
        drawn = [rng.multinomial(round(group.sum()), group / group.sum()) for group in groups]
        return np.moveaxis(np.reshape(drawn, (2, 2, 2)), 0, 1)

    fits = [sm.fit(problems.table(draw()), model, **options) for _ in range(400)]
    claimed = sm.fit(problems.table(truth), model, **options).standard_errors("C", "A")
    assert_allclose(np.std([fit.margin("C", "A") for fit in fits], axis=0), claimed, rtol=0.12)
    assert np.std([fit.residuals("A", "B")[0, 0] for fit in fits]) == pytest.approx(1, rel=0.12)


def test_standard_errors_on_the_boundary_are_those_of_the_table_without_the_empty_level():
    n = np.array([[5.0, 9, 4], [0, 0, 0], [7, 1, 6]])
    fit, smaller = (sm.fit(problems.table(x), "A _||_ B") for x in (n, n[[0, 2]]))
    assert_allclose(fit.standard_errors(), np.insert(smaller.standard_errors(), 1, 0, axis=0))
    assert_allclose(fit.residuals(), np.insert(smaller.residuals(), 1, np.nan, axis=0))


def test_residuals_under_independence_are_habermans(vision):
    n = vision.to_array()
    fit, m = sm.fit(vision, "right _||_ left"), np.outer(n.sum(1), n.sum(0)) / n.sum()
    shrink = np.outer(1 - n.sum(1) / n.sum(), 1 - n.sum(0) / n.sum())
    assert_allclose(fit.residuals(), (n - m) / np.sqrt(m * shrink))
    assert_allclose(fit.residuals(kind="pearson"), (n - m) / np.sqrt(m))
    assert_allclose(fit.residuals("left", "right", kind="raw"), (n - m).T)
    assert np.isnan(fit.residuals("left")).all()


def test_the_wald_test_of_homogeneity_is_bhapkars(vision):
    n = vision.to_array()
    d = (n.sum(1) - n.sum(0))[:3]
    covariance = (np.diag(n.sum(0) + n.sum(1)) - n - n.T)[:3, :3] - np.outer(d, d) / n.sum()
    test = sm.fit(vision, "right = left").wald_test()
    assert (test.statistic, test.df) == (pytest.approx(d @ np.linalg.solve(covariance, d)), 3)


@pytest.mark.parametrize("name", CASES)
def test_wald_and_score_tests_equal_their_definitions(rng, name):
    case = CASES[name]
    n = problems.counts(rng, case.shape, zeros=0)
    fit, total = sm.fit(problems.table(n), case.model), n.sum()

    p = n.ravel() / total
    h, J = (np.concatenate([getattr(c, f)(p) for c in case.constraints]) for f in ("h", "jacobian"))
    wald = total * h @ np.linalg.solve(J @ (np.diag(p) - np.outer(p, p)) @ J.T, h)
    assert (fit.wald_test().statistic, fit.wald_test().df) == (pytest.approx(wald), case.df)

    pi = fit.to_array().ravel() / total
    score, information = (
        (n.ravel() - total * pi)[1:],
        total * (np.diag(pi) - np.outer(pi, pi))[1:, 1:],
    )
    assert fit.score_test().statistic == pytest.approx(score @ np.linalg.solve(information, score))


@pytest.mark.parametrize(
    ("n", "model"), [([[0, 3], [4, 5]], "A _||_ B"), ([[0, 3], [0, 0]], "A = B")]
)
def test_a_wald_test_that_zeros_leave_undefined_says_so(n, model):
    with pytest.warns(sm.SparsemargWarning, match="Wald test is undefined"):
        assert math.isnan(sm.fit(problems.table(n), model).wald_test().pvalue)


def test_criteria_are_against_the_saturated_table(vision):
    fit = sm.fit(vision, "right = left")
    assert fit.pvalue == pytest.approx(stats.chi2.sf(11.9871962, 3))
    assert (fit.aic, fit.bic) == pytest.approx((11.9871962 - 6, 11.9871962 - 3 * np.log(7477)))


@pytest.mark.parametrize("x", [10.0, 1300.0, 1400.0, 1e4, 1e9])
def test_tiny_p_values_keep_their_digits(x):
    assert ChiSquareTest(x, 4).log_pvalue == pytest.approx(-x / 2 + np.log1p(x / 2), rel=1e-12)
    one = np.log(2) + stats.norm.logsf(np.sqrt(x))
    assert ChiSquareTest(x, 1).log_pvalue == pytest.approx(one, rel=1e-12)


def test_the_tail_is_right_for_many_degrees_of_freedom():
    from scipy.special import gammaln, logsumexp

    k = np.arange(10000)  # an even df gives a Poisson sum
    expected = logsumexp(k * np.log(14500) - 14500 - gammaln(k + 1))
    assert ChiSquareTest(29000.0, 20000).log_pvalue == pytest.approx(expected, rel=1e-10)
    assert pvalue_text(ChiSquareTest(2000 * np.log(10) - 2 * np.log(2.5), 2)) == "2.500e-1000"


def test_the_summary_shows_margins_by_label(vision):
    grades = ["best", "second", "third", "worst"]
    table = sm.Table.from_array(vision.to_array(), vision.names, [grades, grades])
    text = sm.fit(table, "right = left").summary()
    lines = [line.split() for line in text.splitlines()]
    assert ["Deviance", "11.9872", "3", "0.007427"] in lines
    assert [line[:2] for line in lines if line[:1] == ["worst"]] == [
        ["worst", "789"],
        ["worst", "841"],
    ]
    assert "Notes" not in text
    assert re.search(r"\d\.\d{3}e-14\d\d", sm.fit(table, "right _||_ left").summary())


def test_the_summary_warns_where_chi_square_is_poor():
    text = sm.fit(problems.table([[3, 1, 0], [1, 2.5, 0], [0, 0, 0]]), "A _||_ B").summary()
    assert "chi-square approximation may be poor" in text
    assert "boundary fit" in text
    assert "fractional" in text


def test_to_dict_is_strict_json_with_the_keys_of_the_result():
    fit = sm.fit(problems.table([[0, 3, 2], [4, 5, 0]]), "B _||_ A")
    result = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert result == fit.to_dict()
    for key in ["deviance", "pearson", "loglik", "aic", "bic", "pvalue", "df", "nominal_df"]:
        assert result[key] == getattr(fit, key)
    for key in ["converged", "n_iter", "method", "boundary", "mle_exists", "empty_mass"]:
        assert result[key] == getattr(fit, key)
    (margin,) = result["margins"]
    assert (margin["names"], margin["levels"]) == (["B", "A"], [[0, 1, 2], [0, 1]])
    assert_allclose(margin["fitted"], fit.margin("B", "A"))
    assert_allclose(margin["standard_errors"], fit.standard_errors("B", "A"))
    assert_allclose(margin["residuals"], fit.residuals("B", "A"))
    assert result["wald_test"]["statistic"] is None


def test_a_fit_cannot_be_changed_through_its_arrays_and_can_be_pickled(vision):
    fit = sm.fit(vision, "right = left")
    before = fit.to_dict()
    fit.margin("left")[:] = 0
    fit.to_array()[:] = 0
    assert pickle.loads(pickle.dumps(fit)).to_dict() == before


def test_nested_fits_are_compared_in_any_order(vision):
    loose, tight = sm.fit(vision, "right = left"), sm.fit(vision, "(right,left) = (left,right)")
    tightest = sm.fit(vision, "right = left; right _||_ left")
    comparison = sm.compare(tight, tightest, loose)
    assert comparison.fits == (loose, tight, tightest)
    assert [step.df for step in comparison.steps] == [3, 6]
    test = sm.compare(tight, loose)
    assert (test.statistic, test.df) == (tight.deviance - loose.deviance, 3)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 3))
    assert f"{test.statistic:.4f}" in str(comparison)
    assert comparison.to_dict()["steps"][0]["pvalue"] == test.pvalue


def test_boundary_fits_can_be_compared(rng):
    table = problems.table(problems.counts(rng, (3, 3, 3), zeros=0.3) * [[[1]], [[1]], [[0]]])
    # The third level of A is unused, so it has no parameters: (2 - 1) (9 - 3) are left.
    assert sm.compare(sm.fit(table, "A _||_ B"), sm.fit(table, "A _||_ B,C")).df == 6


def test_fits_that_cannot_be_compared_are_refused(vision):
    homogeneous = sm.fit(vision, "right = left")
    with pytest.raises(sm.ModelError, match="not nested"):
        sm.compare(homogeneous, sm.fit(vision, "right _||_ left"))
    other = sm.Table.from_array(vision.to_array() + 1, vision.names)
    with pytest.raises(sm.DataError, match="different tables"):
        sm.compare(homogeneous, sm.fit(other, "(right,left) = (left,right)"))
    with pytest.raises(sm.SparsemargError, match="two or more"):
        sm.compare(homogeneous)


@pytest.mark.parametrize("df", [1, 2, 3, 50, 199, 200, 201])
def test_the_tail_is_scipys(df):
    for x in (1e-9, 0.5, df, 3.0 * df, 999.0, 1001.0):
        assert ChiSquareTest(x, df).pvalue == pytest.approx(stats.chi2.sf(x, df), rel=1e-11, abs=0)


def test_a_corrected_df_is_not_taken_from_a_nominal_one():
    table = problems.table(np.array([[20, 5, 4, 0], [9, 20, 6, 3], [1, 3, 20, 8], [0, 6, 2, 20.0]]))
    larger = sm.fit(table, "quasi_symmetry(A,B)")
    assert sm.compare(larger, sm.fit(table, "symmetry(A,B)")).df == 3
    assert sm.compare(larger, sm.fit(table, "quasi_symmetry(A,B); A = B")).df == 3
