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
    [("ordinal", "uniform-by-pair"), ("nominal", "exchangeable"), ("ordinal", "independence")],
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
