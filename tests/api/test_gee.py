from itertools import product

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit, softmax
from workloads import visits

import sparsemarg as sm
from sparsemarg_kernels import clusters


def probabilities(beta, X, scale):
    if scale == "ordinal":
        return np.diff(expit(beta[:3] + (X @ beta[3:])[:, None]), prepend=0, append=1)
    return softmax(
        np.c_[np.c_[np.ones(len(X)), X] @ beta.reshape(3, -1).T, np.zeros(len(X))], axis=1
    )


def working(odds, p, q):
    table = np.exp(np.pad(odds.cumsum(0).cumsum(1), (1, 0)))
    for _ in range(200):
        table *= (p / table.sum(1))[:, None]
        table *= q / table.sum(0)
    return (table - np.outer(p, q))[:3, :3]


@pytest.mark.parametrize(
    ("scale", "association"),
    [
        ("ordinal", "uniform-by-pair"),
        ("nominal", "exchangeable"),
        ("ordinal", "independence"),
        ("nominal", "time.exch"),
        ("ordinal", "RC"),
    ],
)
def test_the_estimates_solve_equation_26(scale, association):
    frame = pd.DataFrame(visits(120)).sample(frac=0.85, random_state=1)
    fit = sm.gee(
        frame,
        "y",
        "dose + treated",
        cluster="id",
        time="time",
        scale=scale,
        association=association,
    )
    beta, odds = fit.parameters().estimates, fit.local_log_odds_ratios
    scores, information = [], 0
    for _, rows in frame.sort_values("time").groupby("id"):
        X, times = rows[["dose", "treated"]].to_numpy(), rows["time"].to_numpy()
        p = probabilities(beta, X, scale)
        V = block_diag(*((np.diag(row) - np.outer(row, row))[:3, :3] for row in p))
        for s, t in product(range(len(p)), repeat=2):
            if s < t and len(odds):
                block = working(odds[(times[s] + times[t] - 1) % len(odds)], p[s], p[t])
                V[3 * s : 3 * s + 3, 3 * t : 3 * t + 3], V[3 * t : 3 * t + 3, 3 * s : 3 * s + 3] = (
                    block,
                    block.T,
                )
        D = dense.gradient(lambda b, X=X: probabilities(b, X, scale)[:, :3].ravel(), beta)
        scores.append(D.T @ np.linalg.solve(V, (np.eye(4)[rows["y"]] - p)[:, :3].ravel()))
        information += D.T @ np.linalg.solve(V, D)
    naive, scores = np.linalg.inv(information), np.array(scores)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    assert_allclose(fit.parameters("naive").covariance, naive, atol=1e-8)
    assert_allclose(fit.parameters().covariance, naive @ scores.T @ scores @ naive, atol=1e-8)
    assert_allclose(fit.predict(rows), p)


def test_a_wald_test_takes_every_coefficient_of_a_term():
    fit = sm.gee(visits(200), "y", "C(time) * treated", cluster="id", scale="nominal")
    names = [f"y={j}|time={t}" for j, t in product(range(3), (1, 2))]
    assert fit.wald_test("time") == fit.parameters().wald_test(*names)
    assert fit.to_dict()["wald_tests"]["time:treated"]["df"] == 6
    assert "time:treated" in fit.summary()


@pytest.mark.parametrize("complete", [False, True])
def test_separation_is_named(rng, complete):
    data = visits(50)
    dose = data["y"] + rng.random(len(data["y"])) if complete else data["y"] > 1
    with pytest.warns(sm.ConvergenceWarning, match="separation"):
        sm.gee(data | {"dose": dose}, "y", "dose", cluster="id")


def test_a_repeated_occasion_is_named():
    with pytest.raises(sm.DataError, match="id=0 has two rows with treated="):
        sm.gee(visits(20), "y", "dose", cluster="id", time="treated")


def test_a_new_level_is_not_predicted():
    fit = sm.gee(visits(50), "y", "C(time)", cluster="id")
    assert fit.wald_test("C(time)").df == 2
    with pytest.raises(sm.DataError, match="time holds 7"):
        fit.predict({"time": [7]})


def test_too_few_clusters_and_alphabetical_levels_are_pointed_out():
    data = visits(50)
    with pytest.warns(sm.SparsemargWarning, match="need more clusters"):
        sm.gee(data, "y", "dose", cluster="treated")
    with pytest.warns(sm.SparsemargWarning, match="alphabetical"):
        sm.gee(
            data | {"y": np.array(["poor", "fair", "good", "best"])[data["y"]]},
            "y",
            "1",
            cluster="id",
        )


@pytest.mark.parametrize("association", ["independence", "uniform"])
def test_an_outlying_covariate_is_not_taken_for_separation(rng, association):
    x = np.append(rng.lognormal(0, 1.5, 1199), 2000)
    data = {"x": x, "y": rng.random(1200) > expit(x - 1), "id": np.arange(1200) // 3}
    fit = sm.gee(data, "y", "x", cluster="id", association=association)
    assert fit.converged
    assert_allclose(fit.parameters().estimates, [-1, 1], atol=0.25)
    if association == "independence":
        residuals = ~data["y"] - expit(np.polyval(fit.parameters().estimates[::-1], x))
        assert_allclose([residuals.sum(), residuals @ x], 0, atol=1e-5)


def schools(rng, sizes, cuts=(0,)):
    school = np.repeat(np.arange(len(sizes)), sizes)
    x, shared = rng.standard_normal(len(school)), rng.normal(0, 0.8, len(sizes))[school]
    y = np.digitize(school % 2 + x / 2 + shared + rng.logistic(size=len(school)), cuts)
    return pd.DataFrame({"y": y, "treated": school % 2, "x": x, "school": school})


@pytest.mark.parametrize("size", [60, 61, 2000])
def test_equal_clusters_of_any_size_give_the_observed_shares(rng, size):
    data = schools(rng, [size] * 40)
    fit = sm.gee(data, "y", "treated", cluster="school", association="exchangeable")
    assert_allclose(fit.predict({"treated": [0, 1]})[:, 1], data.groupby("treated")["y"].mean())


def test_large_binary_clusters_have_the_exchangeable_correlation_of_liang_and_zeger(rng):
    data = schools(rng, [1, 2, *rng.integers(3, 90, 20), 61])
    fit = sm.gee(data, "y", "x", cluster="school", association="exchangeable")
    groups = [rows for _, rows in data.groupby("school")]
    paired = [rows["y"].to_numpy() for rows in groups[1:]]
    share = np.concatenate(paired).mean()
    both = sum(y.sum() * (y.sum() - 1) / (len(y) - 1) for y in paired) / (len(data) - 1)
    r, scores, information = (both - share**2) / (share - share**2), [], 0
    for rows in groups:
        X = np.c_[np.ones(len(rows)), rows["x"]]
        p = expit(X @ fit.parameters().estimates)
        v = p * (1 - p)
        V, D = np.sqrt(np.outer(v, v)) * (r + (1 - r) * np.eye(len(p))), X * v[:, None]
        scores.append(D.T @ np.linalg.solve(V, (rows["y"] == 0) - p))
        information += D.T @ np.linalg.solve(V, D)
    naive, scores = np.linalg.inv(information), np.array(scores)
    assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    assert_allclose(fit.parameters("naive").covariance, naive, atol=1e-7)
    assert_allclose(fit.parameters().covariance, naive @ scores.T @ scores @ naive, atol=1e-7)


def test_large_clusters_need_no_pairs_and_no_order_of_rows_or_of_nominal_levels(rng, monkeypatch):
    def sweep(*arguments, plain=clusters.sweep):
        assert not len(arguments[-6])  # the scalings, one for each pair of rows
        plain(*arguments)

    monkeypatch.setattr(clusters, "sweep", sweep)
    data = schools(rng, rng.integers(30, 300, 30), [-1, 0, 2])
    options = {"cluster": "school", "scale": "nominal", "association": "exchangeable"}
    fit = sm.gee(data, "y", "x + treated", **options)
    shuffled, order = data.sample(frac=1, random_state=0), [2, 0, 3, 1]
    other = sm.gee(shuffled, "y", "x + treated", levels={"y": order}, **options)
    assert_allclose(other.predict(data), fit.predict(data)[:, order], atol=1e-6)


def test_odds_ratios_by_pair_stop_at_sixty_occasions(rng):
    data = pd.DataFrame({"id": np.arange(7200) // 2, "y": rng.integers(0, 2, 7200)})
    options = {"cluster": "id", "time": "time", "association": "uniform-by-pair"}
    assert sm.gee(data.assign(time=data.index % 60), "y", "1", **options).converged
    with pytest.raises(sm.ModelError, match="61 occasions; past 60"):
        sm.gee(data.assign(time=data.index % 61), "y", "1", **options)


def test_a_wald_test_finds_a_term_whatever_its_name_and_its_levels():
    data = visits(50)
    expected = sm.gee(data, "y", "C(time)", cluster="id").wald_test("time")
    fit = sm.gee(data | {"a=b": data["time"]}, "y", "C(`a=b`)", cluster="id")
    assert {fit.wald_test(term) for term in ("a=b", "`a=b`", "C(`a=b`)")} == {expected}
    hours = np.array(["(0, 9:00]", "(9:00, 9:30]", "late"])[data["time"]]
    assert sm.gee(data | {"time": hours}, "y", "time", cluster="id").wald_test("time") == expected


@pytest.mark.parametrize("association", ["independence", "exchangeable"])
def test_a_time_limit_leaves_estimates_that_say_so(rng, association):
    data = {"y": rng.integers(0, 3, 300), "x": rng.normal(size=300), "id": np.arange(300) // 3}
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        assert not sm.gee(
            data, "y", "x", cluster="id", association=association, time_limit=0
        ).converged
