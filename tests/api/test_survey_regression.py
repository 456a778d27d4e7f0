"""`regress` and `gee` with a design. Figures for the real files are from R's svyglm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import sparsemarg as sm

DESIGN = sm.Design(weights="w", strata="region", clusters="town")

pytestmark = pytest.mark.filterwarnings("ignore:.* rows have a missing value")


@pytest.fixture
def rows():
    """Three visits of five people in each of 24 towns, shuffled."""
    rng, person = np.random.default_rng(0), np.arange(360) // 3
    x, town = rng.normal(size=360), person // 5
    y = rng.random(360) < expit(x + rng.normal(size=120)[person] + rng.normal(size=24)[town] / 2)
    columns = dict(person=person, visit=np.arange(360) % 3, x=x, y=y * 1, town=town)
    frame = pd.DataFrame(dict(region=town % 3, w=rng.integers(1, 6, 120)[person] * 1.0, **columns))
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def sandwich(rows, scores, information):
    """Return the design's covariance, from each row's weighted scores."""
    towns = pd.DataFrame(scores).groupby([rows.region, rows.town]).sum()
    meat = sum(len(one) * np.cov(one.to_numpy().T) for _, one in towns.groupby(level=0))
    return np.linalg.solve(information, np.linalg.solve(information, meat).T)


@pytest.mark.parametrize(
    ("name", "response", "formula", "design", "estimates", "errors"),
    [
        (
            *("nhanes", "HI_CHOL", "C(agecat) + C(RIAGENDR)"),
            sm.Design(weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU"),
            [-4.8459061219, 2.2800754578, 3.21203252, 3.0356990287, 0.2056159404],
            [0.2861565646, 0.3299999665, 0.3575704880, 0.3500937622, 0.0863239266],
        ),
        (
            *("apiclus2", "comp.imp", "meals + stype"),
            sm.Design(weights="pw", clusters=["dnum", "snum"], population=["fpc1", "fpc2"]),
            [2.5061191813, -0.016774753009, -2.6155097424, -1.6643875315],
            [0.7916307504, 0.010940964954, 0.7562004310, 0.7397753876],
        ),
        (
            *("apistrat", "comp.imp", "meals"),
            sm.Design(weights="pw", strata="stype", population="fpc"),
            [0.5818095152, 0.0012935555282],
            [0.2895900851, 0.0054475712266],
        ),
    ],
)
def test_a_logit_is_that_of_r(data, name, response, formula, design, estimates, errors):
    rows = pd.read_csv(data / f"{name}.csv")
    found = sm.regress(rows, response, formula, design=design).parameters()
    assert_allclose(found.estimates, estimates, 1e-6)
    assert_allclose(found.standard_errors, errors, 1e-6)


def test_rows_with_a_blank_or_no_weight_still_count_as_their_clusters(rows):
    rows["w"] *= rows.town != 4
    X, w = np.column_stack([np.ones(360), rows.x]), (rows.w * (rows.town != 7)).to_numpy()
    rows["x"] = rows.x.where(rows.town != 7)
    found = sm.regress(rows, "y", "x", design=DESIGN).parameters()
    p = expit(X @ found.estimates)
    scores = X * (w * (rows.y.to_numpy() - p))[:, None]
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    assert_allclose(found.covariance, sandwich(rows, scores, X.T * (w * p * (1 - p)) @ X), 1e-6)
    same = sm.gee(rows, "y", "x", cluster="person", scale="nominal", design=DESIGN).parameters()
    assert_allclose(-same.estimates, found.estimates, 1e-6)
    assert_allclose(same.covariance, found.covariance, 1e-6)


def test_gee_with_an_association_has_the_dense_sandwich(rows):
    rows["w"] *= rows.town != 4
    options = dict(cluster="person", time="visit", scale="nominal", association="uniform")
    fit = sm.gee(rows, "y", "x", design=DESIGN, **options)
    found, odds = fit.parameters(), np.exp(fit.local_log_odds_ratios.item())
    scores, information = np.zeros((360, 2)), np.zeros((2, 2))
    for _, own in rows.groupby("person"):
        X, w = np.column_stack([np.ones(3), own.x]), own.w.iloc[0]
        p = expit(X @ found.estimates)
        a = 1 + (p[:, None] + p) * (odds - 1)
        both = (a - np.sqrt(a**2 - 4 * odds * (odds - 1) * np.outer(p, p))) / (2 * (odds - 1))
        np.fill_diagonal(both, p)
        D = X * (p * (1 - p))[:, None]
        left = w * np.linalg.solve(both - np.outer(p, p), D).T
        scores[own.index[0]] = left @ (1 - own.y.to_numpy() - p)
        information += left @ D
    assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    assert_allclose(found.covariance, sandwich(rows, scores, information), 1e-5)


@pytest.mark.parametrize("association", ["independence", "uniform", "exchangeable"])
def test_whole_weights_give_gee_the_estimates_of_repeated_subjects(rows, association):
    rows["y"] += rows.index % 2
    copies = pd.concat(rows.assign(person=rows.person + 120 * i)[rows.w > i] for i in range(5))
    options = dict(cluster="person", time="visit", association=association)
    found = sm.gee(rows, "y", "x", design=DESIGN, **options).parameters()
    assert_allclose(
        found.estimates, sm.gee(copies, "y", "x", **options).parameters().estimates, 1e-6
    )


def test_equal_weights_give_the_robust_errors_but_for_one_df(rows):
    rows, equal = rows.assign(w=2.5, z=rows.index % 3), sm.Design(weights="w")
    ways = [
        (360, lambda **more: sm.regress(rows, ["y", "z"], "x", **more)),
        (120, lambda **more: sm.regress(rows, "y", "x", cluster="person", **more)),
        (120, lambda **more: sm.gee(rows, "z", "x", cluster="person", **more)),
        (
            120,
            lambda **more: sm.gee(rows, "y", "x", cluster="person", association="uniform", **more),
        ),
    ]
    for n, fit in ways:
        plain, found = fit().parameters("robust"), fit(design=equal).parameters()
        assert_allclose(found.estimates, plain.estimates, 1e-6, 1e-9)
        assert_allclose(found.covariance, plain.covariance * n / (n - 1), 1e-6, 1e-12)


def test_the_summaries_say_that_errors_are_design_based(rows):
    fit = sm.regress(rows, "y", "x", design=DESIGN)
    assert np.isnan(fit.pvalue)
    for one in fit, sm.gee(rows, "y", "x", cluster="person", design=DESIGN):
        assert "Standard errors: design-based" in one.summary()
        assert one.to_dict()["design"]["df"] == 21


def test_what_cannot_be_design_based_is_refused(rows):
    with pytest.raises(sm.ModelError, match="Naive errors cannot allow"):
        sm.gee(rows, "y", "x", cluster="person", design=DESIGN).parameters("naive")
    with pytest.raises(sm.DataError, match="visit=0 has rows in several of the design's clusters"):
        sm.regress(rows, "y", "x", cluster="visit", design=DESIGN)
    rows["w"] += rows.visit
    with pytest.raises(sm.DataError, match="weights differ among the rows of person=0"):
        sm.gee(rows, "y", "x", cluster="person", association="uniform", design=DESIGN)


def test_counts_that_look_like_weights_warn(rows):
    with pytest.warns(sm.SparsemargWarning, match="counts in w look like survey weights"):
        sm.regress(rows.assign(w=rows.w / 3), "y", "x", count="w")
