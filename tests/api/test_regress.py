import json
import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from workloads import mobility, pairs

import sparsemarg as sm
from sparsemarg import cli
from sparsemarg.solutions import covariates


@pytest.fixture
def frame(rng):
    x, u = rng.standard_normal((2, 60))
    a = np.digitize(x + u + rng.standard_normal(60), [-0.7, 0.7])
    b = (u + rng.standard_normal(60) > 0).astype(int)
    return pd.DataFrame({"A": a, "B": b, "x": x, "g": rng.choice(list("pq"), 60), "id": u // 0.2})


def logliks(frame, kind):
    """Each subject's, as a function of the coefficients: intercept and slope for each parameter."""
    link = dense.marginal_parameters((3, 2), [(0,), (1,), (0, 1)], [kind] * 2)

    def of(beta):
        etas = np.column_stack([np.ones(len(frame)), frame["x"]]) @ beta.reshape(5, 2).T
        tables = np.array([dense.invert(link, eta, np.full(6, 1 / 6)) for eta in etas])
        return np.log(tables[np.arange(len(frame)), 2 * frame["A"] + frame["B"]])

    return of


def test_the_fit_and_its_errors_are_those_of_finite_differences(frame, monkeypatch):
    monkeypatch.setattr(covariates, "_BATCH", 300)
    fit, each = sm.regress(frame, ["A", "B"], "x"), logliks(frame, "local")
    beta, bread = fit.parameters().estimates, fit.parameters().covariance
    scores = dense.gradient(each, beta)
    assert fit.loglik == pytest.approx(each(beta).sum())
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    assert_allclose(
        fit.parameters("robust").covariance, bread @ scores.T @ scores @ bread, atol=1e-6
    )
    sums = pd.DataFrame(scores).groupby(frame["id"]).sum().to_numpy()
    clustered = sm.regress(frame, ["A", "B"], "x", cluster="id").parameters()
    assert_allclose(clustered.covariance, bread @ sums.T @ sums @ bread, atol=1e-6)
    along, H = (
        np.cos(np.arange(30.0)).reshape(10, 3),
        np.linalg.inv(fit.parameters("observed").covariance),
    )
    found = dense.hessian(lambda step: each(beta + along @ step).sum(), np.zeros(3))
    assert_allclose(along.T @ H @ along, -found, rtol=1e-4)


@pytest.mark.parametrize("kind", ["global", "continuation", "effect"])
def test_one_stratum_is_the_fit_of_the_table(rng, kind):
    table = sm.Table.from_array(rng.integers(3, 30, (3, 3, 2)), list("ABC"))
    margins, zero = ["A", "B", "A:B", "B:C"], ["A:B", "A:B:C"]
    fit = sm.fit(table, sm.Parameterization(table, margins, kind).zero(*zero))
    options = {"margins": margins, "logits": kind, "zero": zero, "count": "count"}
    other = sm.regress(table.to_frame(), list("ABC"), "1", **options)
    assert (other.deviance, other.df) == (pytest.approx(fit.deviance), fit.df)
    for errors in ("expected", "observed"):
        assert_allclose(other.parameters(errors).estimates, fit.parameters().estimates, atol=1e-7)
        assert_allclose(
            other.parameters(errors).covariance, fit.parameters(errors).covariance, atol=1e-7
        )


def test_identical_rows_are_pooled_and_counts_are_frequencies(frame):
    fit = sm.regress(frame, ["A", "B"], {"A": "g"})
    counted = frame.groupby(["A", "B", "g"]).size().reset_index(name="n")
    other = sm.regress(counted, ["A", "B"], {"A": "g"}, count="n")
    assert (fit.n_strata, fit.parameters().names[:2]) == (2, ["A[1]|intercept", "A[1]|g=q"])
    assert_allclose(
        fit.parameters("robust").covariance, other.parameters("robust").covariance, atol=1e-9
    )


def test_planted_coefficients_are_recovered():
    found = sm.regress(pairs(40_000), ["A", "B"], "x1 + x2 + x3").parameters()
    assert abs(found["A|x1"].estimate - 0.8) < 3 * found["A|x1"].standard_error < 0.1
    assert abs(found["B|x2"].estimate + 0.5) < 3 * found["B|x2"].standard_error < 0.1


def test_prediction_keeps_the_transforms_and_the_levels_of_the_fit(frame):
    fit = sm.regress(frame, ["A", "B"], "center(x) + g", logits="global", parallel=True)
    whole, one = fit.predict(frame), pickle.loads(pickle.dumps(fit)).predict(frame[3:4], "B", "A")
    assert np.log(whole[range(60), frame["A"], frame["B"]]).sum() == pytest.approx(fit.loglik)
    assert_allclose(one[0], whole[3].T)
    with pytest.raises(sm.DataError, match="g holds 'r'"):
        fit.predict({"x": [0.0], "g": ["r"]})


def test_a_maximum_where_global_logits_meet_is_a_boundary_fit():
    x = np.repeat([0, 1, 2], 3)
    data = {"A": [0, 1, 2] * 3, "x": x, "n": [5, 30, 5, 20, 4, 20, 20, 0, 20]}
    fit = sm.regress(data, "A", "x", logits="global", count="n")
    assert fit.converged
    assert fit.boundary
    table = sm.Table.from_records(data, count="n")
    link = dense.marginal_parameters((3,), [(0,)], ["global"])
    linear = dense.Constraint(np.kron([1, -2, 1], link.C), dense.kron(np.eye(3), link.M), True)
    n = table.margin("x", "A")
    assert fit.deviance == pytest.approx(
        dense.deviance(n, dense.optimise(n, [linear], [0])), abs=1e-5
    )
    with pytest.warns(sm.SparsemargWarning, match="such as row 1"):
        assert np.isnan(fit.predict({"x": [1, 5]})).any(axis=1).tolist() == [False, True]


def test_the_mobility_study_converges():
    data, formulas = mobility()
    fit = sm.regress(data, ["father", "son"], formulas, logits="global")
    assert (fit.converged, len(fit.parameters())) == (True, 76)


def test_a_far_row_that_agrees_with_the_rest_changes_nothing(rng):
    x = np.append(rng.normal(size=500), 1e5)
    data = pd.DataFrame({"x": x, "A": x > rng.logistic(size=501), "B": x > rng.logistic(size=501)})
    fit, near = (sm.regress(d, ["A", "B"], {"A": "x", "B": "x"}) for d in (data, data[:-1]))
    assert fit.converged
    assert_allclose(fit.parameters().estimates, near.parameters().estimates, atol=1e-6)
    assert_allclose(fit.predict({"x": [-1e4, 1e4]}, "A"), np.eye(2))


@pytest.mark.parametrize("seed", range(4))
def test_independent_responses_on_cauchy_covariates_are_logistic_regressions(seed):
    rng = np.random.default_rng(seed)
    Z = np.column_stack([np.ones(400), rng.standard_cauchy((400, 2))])
    y = rng.logistic(size=(400, 2)) < Z @ [[0, 1], [1, -0.5], [0.5, 2]]
    data = {"x": Z[:, 1], "z": Z[:, 2], "A": y[:, 0], "B": y[:, 1]}
    fit = sm.regress(data, ["A", "B"], "x + z", zero=["A:B"])
    p = expit(Z @ fit.parameters().estimates.reshape(2, 3).T)
    assert fit.converged
    assert_allclose(Z.T @ (y - p), 0, atol=1e-5)
    wanted = np.linalg.inv(Z.T * p[:, 0] * (1 - p[:, 0]) @ Z)
    for errors in ("expected", "observed"):
        assert_allclose(fit.parameters(errors).covariance[:3, :3], wanted, atol=1e-7)


def test_a_time_limit_leaves_a_fit_that_says_so(frame):
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        assert not sm.regress(frame, ["A", "B"], "x", time_limit=0).converged


@pytest.mark.parametrize("quasi", [False, True])
def test_separation_is_named(frame, quasi):
    frame["B"] = np.where(frame["g"] == "q", 1, frame["B"]) if quasi else frame["x"] > 0
    with pytest.warns(sm.ConvergenceWarning, match=r"separation.* B\|" + ("g=q" if quasi else "x")):
        assert not sm.regress(frame, ["A", "B"], {"A": "x", "B": "x + g"}).converged


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("x + g + I(2 * x + 1)", {}, r"I\(2 \* x \+ 1\) is collinear with intercept and x;"),
        ("x + age", {}, "no column 'age'"),
        ("A ~ x", {}, "right-hand side"),
        ("x +", {}, "cannot be used"),
        ("np.log(x)", {}, r"np.log\(x\) is not finite"),
        ("x + B", {}, "B is a response"),
        ({"A:B": "x"}, {"zero": ["A:B"]}, "takes no formula"),
        ("0 + x", {"logits": "global"}, "need an intercept"),
    ],
)
def test_a_bad_regression_names_the_cause(frame, formula, options, cause):
    with pytest.raises(sm.SparsemargError, match=cause):
        sm.regress(frame, ["A", "B"], formula, **options)


def test_rows_with_a_missing_value_are_dropped(frame):
    holed = frame.assign(x=frame["x"].mask(frame.index < 2), g=frame["g"].mask(frame.index == 2))
    with pytest.warns(sm.SparsemargWarning, match=r"3 of 60 rows .* x \(2\) and g \(1\)"):
        fit = sm.regress(holed, "A", "x + g")
    assert fit.loglik == pytest.approx(sm.regress(frame[3:], "A", "x + g").loglik)


def test_the_command_gives_the_same_fit(frame, tmp_path, capsys):
    frame.to_csv(path := tmp_path / "data.csv", sep=";", decimal=",", index=False)
    options = (
        "--responses A B --formula x+g --effect A:B 1 --logits A=global --parallel --cluster id"
    )
    assert cli.main(["regress", str(path), *options.split(), "--json"]) == 0
    formulas, logits = {"A": "x + g", "B": "x + g"}, {"A": "global"}
    fit = sm.regress(frame, ["A", "B"], formulas, logits=logits, parallel=True, cluster="id")
    for name, found in json.loads(capsys.readouterr().out)["parameters"].items():
        assert found["standard_error"] == pytest.approx(fit.parameters()[name].standard_error)
    assert "A|g=q" in fit.summary()


def test_a_column_of_numbers_is_not_quietly_made_a_factor():
    data = {"A": [0, 1, 0, 1], "x": [0.5, "(1.5)", "(0.2)", 2]}
    with pytest.raises(sm.DataError, match="x holds numbers, and also"):
        sm.regress(data, "A", "x")


def test_a_factor_is_tested_whole_and_one_subject_is_predicted(rng, tmp_path):
    rows = {
        "g": rng.choice(list("abc"), 300),
        "x": rng.normal(size=300),
        "y": rng.integers(3, size=300),
    }
    sm.regress(rows, "y", "g + x").save(tmp_path / "fit.smg")
    fit = sm.load(tmp_path / "fit.smg")
    names = [name for name in fit.parameters() if "|g" in name]
    assert fit.wald_test("g") == fit.parameters().wald_test(*names)
    assert (fit.wald_test("g").df, fit.wald_test().df) == (4, 6)
    assert fit.predict({"g": "b", "x": 0.5}) == pytest.approx(fit.predict({"g": ["b"], "x": [0.5]}))
