"""Errors, tests and criteria under a survey design, against refits and dense formulas."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from samples import Sample
from scipy import stats
from settings import classes, with_blanks
from workloads import steady

import sparsemarg as sm

pytestmark = pytest.mark.filterwarnings("ignore:.*may be poor")

DESIGN = sm.Design(weights="w", strata="stratum", clusters="psu")
SHARE = sm.probability({"X1": 0, "X2": 1})
CLUSTERED = {
    "apistrat": sm.Design(weights="pw", strata="stype", population="fpc"),
    "apiclus1": sm.Design(weights="pw", clusters="dnum", population="fpc"),
    "apiclus2": sm.Design(weights="pw", clusters=["dnum", "snum"], population=["fpc1", "fpc2"]),
    "nhanes": sm.Design(weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU"),
    "ces11": sm.Design(weights="weight", strata="province", population="population"),
}


def sampled(records, strata=2, clusters=4, seed=0):
    return pd.DataFrame(Sample(strata, clusters).columns(records, seed))


def tabulated(frame, design=DESIGN):
    names = list(frame.filter(regex="^X"))
    missing = "ignorable" if frame.isna().any(axis=None) else "error"
    how = {"design": design} if design else {"count": "w"}
    return sm.Table.from_records(frame, names, missing=missing, **how)


def stratified_variance(totals, frame):
    """The with-replacement variance, from a row for each cluster in the order of their labels."""
    strata = frame.groupby("psu")["stratum"].first().to_numpy()
    groups = [np.atleast_2d(totals[strata == h].T) for h in np.unique(strata)]
    return sum(rows.shape[1] * np.cov(rows) for rows in groups)


def unrelated(size):
    return np.random.default_rng(1).integers(2, size=(size, 4))


def collider(size):
    records = unrelated(size)
    records[:, 2] = np.where(records[:, 3], records[:, 0] | records[:, 1], records[:, 2])
    return records[:, :3]


def baskets(size):
    """Cells with the probabilities of Aitchison and Silvey's independence, less the empty one."""
    root = np.sqrt(2) - 1
    cells = np.random.default_rng(1).choice([1, 2, 3], size, p=[root, root, root**2])
    return np.c_[cells // 2, cells % 2]


def waves(size):
    return steady(4, 3, size, 1)


def blanks(size):
    return with_blanks(lambda _: steady(3, 3, size, 1), 1)


FAMILIES = {
    "homogeneous": (waves, "X1 = X2 = X3 = X4", {}),
    "homogeneous by GEE": (waves, "X1 = X2 = X3", {"method": "gee"}),
    "equal means by GSK": (waves, "mean(X1) = mean(X2)", {"method": "gsk"}),
    "equal association": (waves, "assoc(X1,X2) = assoc(X2,X3)", {}),
    "by the regression algorithm": (waves, "X1 = X2", {"method": "regression"}),
    "chain": (waves, "[X1 X2][X2 X3][X3 X4]", {}),
    "cycle": (waves, "[X1 X2][X2 X3][X3 X4][X1 X4]", {}),
    "joint": (waves, "[X1 X2][X2 X3][X3 X4]; X1 = X2", {}),
    "tied chain": (waves, "markov(X1, X2, X3, X4, tied=true)", {}),
    "DAG": (collider, "dag(X1 -> X3, X2 -> X3)", {}),
    "bidirected": (collider, sm.bidirected([("X1", "X3"), ("X2", "X3")]), {}),
    "bidirected chain": (
        lambda size: np.random.default_rng(1).integers(2, size=(size, 6)),
        "bidirected(X1 <-> X2 <-> X3 <-> X4 <-> X5 <-> X6)",
        {},
    ),
    "relational": (baskets, sm.aitchison_silvey(), {}),
    "latent": (lambda size: classes(5, size, 1), sm.latent_class(2), {"starts": 2}),
    "homogeneous, blanks": (blanks, "X1 = X2 = X3", {}),
    "homogeneous, blanks, working model": (blanks, "X1 = X2 = X3", {"method": "gee"}),
    "chain, blanks": (blanks, "[X1 X2][X2 X3]", {}),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_errors_are_those_of_refits_with_each_cluster_weighed_more(family):
    make, model, options = FAMILIES[family]
    frame, rng = (
        pd.DataFrame(make(20_000)).rename(columns=lambda j: f"X{j + 1}"),
        np.random.default_rng(0),
    )
    frame["psu"], frame["w"] = rng.integers(6, size=len(frame)), rng.uniform(1, 5, len(frame))
    frame["stratum"] = frame["psu"] % 2

    def share(table):
        fitted = sm.fit(table, model, **options)
        return fitted, fitted.margin("X1", "X2")[0, 1] / fitted.margin("X1").sum()

    def moved(psu, step):
        return share(
            tabulated(frame.assign(w=frame["w"] * (1 + step * (frame["psu"] == psu))), None)
        )[1]

    fitted, value = share(tabulated(frame))
    slopes = np.array([moved(psu, 0.01) - moved(psu, 0) for psu in range(6)]) / 0.01
    (found,) = sm.estimate(fitted, SHARE).values()
    assert value == pytest.approx(moved(0, 0), rel=1e-5)
    assert found.standard_error == pytest.approx(
        stratified_variance(slopes, frame) ** 0.5, rel=0.06
    )
    assert 1e-4 < fitted.test().pvalue <= 1
    assert "4 df" in fitted.summary()
    assert fitted.to_dict()["design"]["df"] == 4


@pytest.mark.parametrize(
    ("file", "names", "statistic", "df", "pvalue"),
    [
        ("apistrat", ["sch.wide", "yr.rnd"], 1.30902859, (1, 197), 0.25395889),
        ("apiclus1", ["sch.wide", "stype"], 5.19336954, (1.49463978, 20.9249569), 0.02174746),
        ("apiclus2", ["comp.imp", "stype"], 6.62306523, (1.33471930, 52.0540526), 0.00751373),
        ("nhanes", ["HI_CHOL", "race"], 3.15133862, (1.92297668, 30.7676269), 0.05867474),
        ("ces11", ["abortion", "education"], 6.68766458, (4.84694867, 10765.073), 4.252214e-06),
    ],
)
@pytest.mark.parametrize("model", [sm.independent, sm.loglinear])
@pytest.mark.filterwarnings("ignore:.*[Dd]ropped")
def test_independence_has_the_f_of_r_survey(data, file, names, statistic, df, pvalue, model):
    table = sm.read_table(data / f"{file}.csv", names, design=CLUSTERED[file], missing="drop")
    test = sm.fit(table, model(*names)).test()
    found = test.statistic, test.df, test.denominator_df, test.pvalue
    assert found == pytest.approx((statistic, *df, pvalue), rel=1e-6)


def test_a_comparison_has_the_design_effects_of_rao_and_scott():
    frame = sampled(steady(3, 2, 5000, 2), 5, 6)
    table = tabulated(frame)
    smaller, larger = (sm.fit(table, m) for m in ("[X1 X2][X3]", "[X1 X2][X2 X3][X1 X3]"))

    # Their equation for nested log-linear models, at the observed shares.
    x = 2.0 * frame[["X1", "X2", "X3"]].to_numpy() - 1
    w, n = (frame["w"] / frame["w"].sum()).to_numpy(), len(frame)
    kept = np.c_[np.ones(n), x, x[:, 0] * x[:, 1]]
    added = x[:, :2] * x[:, 2:]
    added -= kept @ np.linalg.solve(kept.T * w @ kept, kept.T * w @ added)
    totals = pd.DataFrame(added * w[:, None]).groupby(frame["psu"]).sum().to_numpy()
    delta = n * np.linalg.solve(added.T * w @ added, stratified_variance(totals, frame))
    d = delta.trace() ** 2 / (delta @ delta).trace()
    statistic = (smaller.deviance - larger.deviance) / delta.trace()

    found = sm.compare(smaller, larger)
    assert (found.statistic, found.df) == pytest.approx((statistic, d), rel=1e-6)
    assert found.pvalue == pytest.approx(stats.f.sf(statistic, d, 25 * d), rel=1e-5)


def test_aic_charges_each_parameter_its_design_effect():
    frame = sampled(steady(3, 2, 5000, 2), 5, 6)
    x = 2.0 * frame[["X1", "X2", "X3"]].to_numpy() - 1
    w, n = (frame["w"] / frame["w"].sum()).to_numpy(), len(frame)

    def aic(fitted, columns):
        columns = columns - w @ columns
        totals = pd.DataFrame(columns * w[:, None]).groupby(frame["psu"]).sum().to_numpy()
        delta = n * np.linalg.solve(columns.T * w @ columns, stratified_variance(totals, frame))
        return fitted.deviance + 2 * delta.trace()

    apart, chain = (sm.fit(tabulated(frame), m) for m in ("[X1][X2][X3]", "[X1 X2][X2 X3]"))
    expected = aic(apart, x) - aic(chain, np.c_[x, x[:, :2] * x[:, 1:]])
    assert apart.aic - chain.aic == pytest.approx(expected, rel=1e-6)
    assert sm.rank(apart, chain).best is chain


@pytest.mark.parametrize("model", ["X1 = X2 = X3", "[X1 X2][X2 X3]", "X1 _||_ X3 | X2"])
def test_equal_weights_give_the_plain_results_but_for_one_record(model):
    frame = pd.DataFrame(steady(3, 2, 500, 3), columns=["X1", "X2", "X3"])
    plain, factor = sm.Table.from_records(frame), 500 / 499
    table = sm.Table.from_records(frame.assign(w=7.5), design=sm.Design(weights="w"))
    for coefficient in (SHARE, sm.kappa("X1", "X3")):
        ours, theirs = (sm.estimate(x, coefficient) for x in (table, plain))
        assert ours.estimates == pytest.approx(theirs.estimates)
        assert ours.covariance == pytest.approx(factor * theirs.covariance)
    ours, theirs = sm.fit(table, model), sm.fit(plain, model)
    assert ours.deviance == pytest.approx(theirs.deviance)
    assert ours.margin("X1") == pytest.approx(7.5 * theirs.margin("X1"))
    test = ours.test()
    assert (test.df, test.design_effect) == pytest.approx((theirs.df, factor))
    assert test.statistic * test.df * factor == pytest.approx(theirs.pearson)
    assert ours.bic == pytest.approx(theirs.bic, abs=0.05)


def test_intervals_are_on_the_df_of_the_design():
    frame = sampled(steady(2, 3, 5000, 4))
    (found,) = sm.estimate(tabulated(frame), sm.mean("X1")).values()
    lower, upper = found.interval()
    assert upper - lower == pytest.approx(2 * stats.t.ppf(0.975, 6) * found.standard_error, 0.01)
    spread = np.cov(frame["X1"], aweights=frame["w"], ddof=0)
    assert found.design_effect == pytest.approx(found.standard_error**2 * len(frame) / spread, 0.01)
    assert found.effective_sample_size == pytest.approx(len(frame) / found.design_effect)


def test_more_constraints_than_df_are_tested_and_a_drift_is_found():
    def tested(drift, seed):
        table = tabulated(sampled(steady(12, 4, 5000, seed, drift=drift), 4, 3, seed))
        return sm.fit(table, sm.homogeneous(*table.names))

    pvalues = [tested(0.0, seed).test().pvalue for seed in range(30)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    fitted = tested(0.6, 0)
    assert fitted.test().pvalue < 0.01
    with pytest.warns(sm.SparsemargWarning, match="8 df cannot give the covariance of 33"):
        assert np.isnan(fitted.test("wald").pvalue)


def test_the_worst_margins_are_found_with_design_based_residuals():
    records = steady(6, 3, 10_000, 5)
    records[::2, 5] = records[::2, 0]
    table = tabulated(sampled(records, 5, 6))
    fitted = sm.fit(table, sm.loglinear(*pairwise(table.names)))
    found = fitted.misfits().to_frame()
    assert re.findall("X.", found["margin"][found["statistic"].idxmax()]) == ["X1", "X6"]
    assert "X6" in found["margin"][0]
    assert found["adjusted_pvalue"][0] < 1e-6


def test_the_bootstrap_of_clusters_agrees_with_the_f():
    table = tabulated(sampled(steady(3, 3, 5000, 6), 10, 4))
    fitted = sm.fit(table, "X1 = X2 = X3")
    assert sm.bootstrap(fitted, 2000).pvalue == pytest.approx(fitted.test().pvalue, abs=0.06)


@pytest.mark.parametrize(
    "call",
    [
        lambda table: sm.lasso_path(table, sm.Parameterization(table, [table.names])),
        lambda table: sm.chi_bar_square(sm.fit(table, "mean(X1) >= mean(X2)")),
        lambda table: sm.estimate(table, SHARE, intervals="profile")[0].interval(),
        lambda table: sm.fit(table, "X1 = X2", sampling="poisson"),
    ],
)
def test_what_cannot_allow_for_a_design_is_refused(call):
    with pytest.raises(sm.SparsemargError, match="design"):
        call(tabulated(sampled(steady(2, 3, 2000, 7))))


def test_long_models_are_told_apart_in_a_ranking():
    table = tabulated(sampled(steady(9, 2, 3000, 8)))
    chain = list(pairwise(table.names))
    fits = [sm.fit(table, sm.loglinear(*chain, *more)) for more in ([], [("X7", "X9")])]
    assert "[X7 X9]" in sm.rank(*fits).summary()
    assert "[X7 X9]" in sm.compare(*fits).summary()
