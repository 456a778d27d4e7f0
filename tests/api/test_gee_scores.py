import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from workloads import visits

import sparsemarg as sm
from sparsemarg.solvers.scores import fit_scores

# The diagonals of the local log odds ratios by gnm 1.1-2, which multgee calls to estimate them.
GNM = {
    "time.exch": [[0.0837818, 0.8121678, 0.9598906, 1.1558721]],
    "RC": [
        [0.0171355, 0.3705565, 1.0722895, 1.2315875],
        [0.1823780, 0.8988216, 1.1306809, 0.9159176],
        [0.1248567, 1.2224031, 0.7868160, 1.2451909],
    ],
}


def paired(counts):
    """Return two rows for each record of a square table."""
    y = np.repeat(np.argwhere(np.ones_like(counts)), np.ravel(counts), axis=0).ravel()
    return {"id": np.arange(len(y)) // 2, "y": y}


@pytest.mark.parametrize("association", GNM)
def test_the_scores_of_the_arthritis_trial_are_gnms(data, association):
    frame = pd.read_csv(data / "arthritis.csv").dropna()
    fit = sm.gee(frame, "y", "trt", cluster="id", time="time", association=association)
    odds, steps = fit.local_log_odds_ratios, np.diff(fit.scores)
    assert_allclose(np.diagonal(odds, 0, 1, 2), GNM[association], atol=1e-7)
    assert_allclose(np.einsum("n,na,nb->nab", fit.intrinsic_parameters, steps, steps), odds)


@pytest.mark.parametrize("seed", range(3))
def test_the_scores_reach_the_highest_maximum(seed):
    rng = np.random.default_rng(seed)
    n = rng.poisson(8 + 25 * (seed - 1) ** 2 * np.eye(4), (4, 4)) + 1.0

    def loss(x, sign):
        logs = x[:4, None] + x[4:8] + sign * np.outer(x[8:], x[8:])
        return (np.exp(logs) - n * logs).sum()

    best = min(minimize(loss, rng.normal(size=12) / 2, (s,)).fun for s in (1, -1) * 3)
    m = fit_scores(n[None, None]).fitted[0, 0]
    assert (m - n * np.log(m)).sum() <= best + 1e-6


@pytest.mark.parametrize("counts", [[[30, 8], [11, 25]], [[8, 30], [25, 11]], [[9, 9], [9, 9]]])
def test_two_levels_have_their_own_odds_ratio(counts):
    fit = sm.gee(paired(counts), "y", "1", cluster="id", association="RC")
    assert_allclose(fit.local_log_odds_ratios[0], np.diff(np.diff(np.log(counts)).T), atol=1e-6)


def test_the_scores_need_no_order_of_the_levels():
    fits = [
        sm.gee(
            visits(200),
            "y",
            "dose",
            cluster="id",
            scale="nominal",
            association="time.exch",
            levels={"y": order},
        )
        for order in ([0, 1, 2, 3], [2, 0, 1, 3])
    ]
    assert_allclose(fits[0].scores[:, [2, 0, 1, 3]], fits[1].scores, atol=1e-7)
    assert fits[0].qic == pytest.approx(fits[1].qic)


def test_infinite_scores_are_those_with_a_half_added():
    with pytest.warns(sm.SparsemargWarning, match="0.5 was added"):
        fit = sm.gee(paired([[20, 0], [7, 15]]), "y", "1", cluster="id", association="time.exch")
    assert fit.converged
    assert_allclose(fit.local_log_odds_ratios, np.log(20.5 * 15.5 / (0.5 * 7.5)))


def test_scores_that_fit_no_one_distribution_are_weakened(data):
    frame = pd.read_csv(data / "wagepan.csv").filter(regex="^o").reset_index().melt("index")
    with pytest.warns(sm.SparsemargWarning, match="multiplied by"):
        fit = sm.gee(frame, "value", "1", cluster="index", scale="nominal", association="RC")
    assert fit.converged


def test_large_clusters_share_one_table_of_scores():
    rows = visits(200)
    rows["id"] = np.arange(600) // 75
    assert sm.gee(rows, "y", "dose", cluster="id", association="time.exch").scores.shape == (1, 4)
    with pytest.raises(sm.ModelError, match="75 occasions"):
        sm.gee(rows, "y", "dose", cluster="id", association="RC")


def test_qic_is_pans_criterion():
    rows = visits(200)
    free, fit = (
        sm.gee(rows, "y", "dose", cluster="id", association=a) for a in ("independence", "RC")
    )
    q = np.log(fit.predict(rows)[np.arange(600), rows["y"]]).sum()
    cic = np.trace(
        np.linalg.solve(free.parameters("naive").covariance, fit.parameters().covariance)
    )
    assert_allclose([fit.cic, fit.qic, fit.qicu], [cic, 2 * cic - 2 * q, 8 - 2 * q], rtol=1e-5)
    weighted = sm.gee(
        rows | {"w": np.full(600, 7.0)}, "y", "dose", cluster="id", design=sm.Design(weights="w")
    )
    assert weighted.cic == pytest.approx(free.cic * 200 / 199)
    assert np.isnan(weighted.qicu)


def test_rank_orders_gee_fits_of_the_same_rows():
    rows = pd.DataFrame(visits(200))
    fits = [sm.gee(rows, "y", formula, cluster="id") for formula in ("1", "dose + treated")]
    ranking = sm.rank(fits)
    assert (ranking.best, ranking.by) == (fits[1], "qic")
    assert list(ranking.to_frame()["qic"]) == [fits[1].qic, fits[0].qic]
    assert "y ~ dose + treated (independence)" in ranking.summary()
    with pytest.raises(sm.ModelError, match="one formula"):
        sm.rank(fits, by="cic")
    with pytest.raises(sm.DataError, match="differ in their rows"):
        sm.rank(fits[0], sm.gee(rows[1:], "y", "1", cluster="id"))
    with pytest.warns(sm.ConvergenceWarning):
        stopped = sm.gee(rows, "y", "dose", cluster="id", max_iter=1)
    with pytest.raises(sm.ModelError, match="not converged"):
        sm.rank(fits[0], stopped)
