"""`rake` as calibration. Figures for the real files are from R's survey 4.1-1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm

SCHOOLS = {"stype": {"E": 4421, "H": 755, "M": 1018}}
SCORES = SCHOOLS | {"api99": 3914069}
DISTRICTS = sm.Design(weights="pw", clusters="dnum", population="fpc")
DESIGN = sm.Design(weights="w", clusters="town")
SEXES = {"sex": {"f": 280, "m": 320}}
TARGETS = SEXES | {"age": 600 * 43}


@pytest.fixture
def rows():
    rng, n = np.random.default_rng(0), 120
    age = rng.integers(18, 65, n)
    columns = dict(sex=rng.choice(["f", "m"], n), age=age, y=(rng.random(n) < age / 80) * 1)
    return pd.DataFrame(dict(town=np.arange(n) // 6, w=rng.uniform(2, 8, n), **columns))


def share(table, name="y"):
    found = sm.estimate(table, sm.probability(name))
    return found.estimates[-1], found.standard_errors[-1]


def auxiliary(rows):
    return np.column_stack([rows.sex == "f", rows.sex == "m", rows.age]).astype(float)


@pytest.mark.parametrize(
    ("targets", "options", "value", "error"),
    [
        (SCHOOLS | {"sch.wide": {"No": 1072, "Yes": 5122}}, {}, 0.6801575413, 0.01616),
        (SCORES, {}, 0.6983149654, 0.03594),
        (SCORES, {"distance": "logit", "bounds": (0.7, 1.7)}, 0.6981381593, 0.03652),
        (SCORES, {"distance": "linear"}, 0.6983411408, 0.03552),
    ],
)
def test_calibrated_estimates_are_those_of_r(data, targets, options, value, error):
    schools = pd.read_csv(data / "apiclus1.csv")
    raked = sm.rake(schools, targets, columns=["comp.imp"], design=DISTRICTS, **options)
    found = share(raked.table, "comp.imp")
    assert found == (pytest.approx(value, 1e-7), pytest.approx(error, abs=1e-5))


def test_a_calibrated_design_serves_domains_and_regressions_as_in_r(data):
    schools = pd.read_csv(data / "apiclus1.csv")
    design = sm.rake(schools, SCORES, design=DISTRICTS, distance="linear").design
    table = sm.read_table(data / "apiclus1.csv", ["comp.imp", "sch.wide"], design=design)
    found = share(table.domain({"sch.wide": "Yes"}), "comp.imp")
    assert_allclose(found, (0.81184939361, 0.023792354279), 1e-7)
    found = sm.regress(schools, "comp.imp", "meals", design=design).parameters()
    assert_allclose(found.standard_errors, [0.32446753103, 0.0054997247579], 1e-6)


@pytest.mark.parametrize(
    ("distance", "bounds", "link"),
    [
        ("raking", None, np.log),
        ("linear", None, lambda g: g),
        ("logit", (0.5, 2), lambda g: np.log((g - 0.5) / (2 - g))),
        ("raking", np.array([0.8, 1.2]), np.log),
        ("linear", (0.8, 1.2), lambda g: g),
    ],
)
def test_free_ratios_are_linear_in_the_targets_on_the_distances_scale(rows, distance, bounds, link):
    raked = sm.rake(rows, TARGETS, weights="w", distance=distance, bounds=bounds)
    X, ratios = auxiliary(rows), raked.weights / rows.w.to_numpy()
    assert raked.converged
    assert not raked.missed
    assert_allclose(raked.weights @ X, [280, 320, 600 * 43])
    low, high = (0, np.inf) if bounds is None else bounds
    is_free = (low + 1e-9 < ratios) & (ratios < high - 1e-9)
    assert is_free.all() == (low != 0.8)
    line = X @ np.linalg.lstsq(X[is_free], link(ratios[is_free]), rcond=None)[0]
    assert_allclose(line if is_free.all() else line.clip(link(low), link(high)), link(ratios), 1e-7)


def test_trimmed_weights_meet_the_targets_and_go_with_the_design(rows):
    raked = sm.rake(rows, TARGETS, columns=["y"], design=DESIGN, trim=(3, 7))
    assert_allclose(raked.weight_range, (3, 7))
    assert_allclose(raked.weights @ auxiliary(rows), [280, 320, 600 * 43])
    table = sm.Table.from_records(rows, ["y"], design=raked.design)
    assert_allclose(table.margin("y"), np.bincount(rows.y, raked.weights))
    same = sm.rake(rows, TARGETS, weights=rows.w.to_numpy(), trim=(3, 7))
    assert_allclose(same.weights, raked.weights)


def test_errors_are_those_of_the_residuals_on_the_targets(rows):
    raked = sm.rake(rows, TARGETS, columns=["y", "sex"], design=DESIGN)
    X, w, y = auxiliary(rows), rows.w.to_numpy(), rows.y.to_numpy()
    residuals = y - X @ np.linalg.solve(X.T * w @ X, X.T * w @ y)
    towns = np.bincount(rows.town, raked.weights * residuals) / 600
    assert_allclose(share(raked.table), (raked.weights @ y / 600, np.sqrt(20 * towns.var(ddof=1))))
    assert share(raked.table, "sex")[1] == pytest.approx(0, abs=1e-9)


def test_a_calibrated_design_needs_the_rows_that_were_calibrated(rows):
    raked = sm.rake(rows, TARGETS, columns=["y"], design=DESIGN)
    a, b = (sm.Table.from_records(rows[i::2], ["y"], design=raked.design) for i in range(2))
    assert_allclose(share(a + b), share(raked.table))
    with pytest.raises(sm.DataError, match=r"calibrated on 120 rows.*Table.domain"):
        share(a)
    with pytest.raises(sm.DataError, match="that the calibrated rows did not"):
        sm.Table.from_records(rows.assign(age=99), ["y"], design=raked.design)


def test_zero_weights_stay_zero(rows):
    rows["w"] *= rows.index % 10 > 0
    for options in {}, {"trim": (3, 9)}, {"distance": "logit", "bounds": (0.3, 3)}:
        raked = sm.rake(rows, TARGETS, design=DESIGN, **options)
        assert raked.converged
        assert ((raked.weights == 0) == (rows.w == 0)).all()


def test_those_who_answered_get_the_shares_and_the_mean(rows):
    rows["sex"], rows["age"] = (
        rows.sex.where(rows.index % 9 > 0),
        rows.age.where(rows.index % 7 > 0),
    )
    with pytest.raises(sm.DataError, match=r"sex is missing in 14 records.*missing='ignorable'"):
        sm.rake(rows, TARGETS, design=DESIGN)
    w = pd.Series(sm.rake(rows, TARGETS, design=DESIGN, missing="ignorable").weights)
    assert w.sum() == pytest.approx(600)
    assert w[rows.sex == "f"].sum() / w[rows.sex.notna()].sum() == pytest.approx(280 / 600)
    assert (w * rows.age).sum() / w[rows.age.notna()].sum() == pytest.approx(43)


@pytest.mark.parametrize("distance", ["raking", "linear", "logit"])
def test_targets_out_of_reach_are_reported(rows, distance):
    targets = {"sex": {"f": 500, "m": 300}}
    with pytest.warns(sm.ConvergenceWarning, match="at sex='f'; widen any bounds"):
        raked = sm.rake(rows, targets, weights="w", distance=distance, bounds=(0.8, 1.25))
    assert not raked.converged
    assert list(raked.missed) == ["sex='f'"]
    assert_allclose(raked.missed["sex='f'"], (500, 1.25 * rows.w[rows.sex == "f"].sum()))
    assert "Target not met" in raked.summary()


def test_the_report_has_the_range_and_kishs_design_effect(rows):
    raked = sm.rake(rows, TARGETS, weights="w")
    w, found = raked.weights, raked.to_dict()
    assert_allclose(found["weight_range"], (w.min(), w.max()))
    assert_allclose(found["ratio_range"], ((w / rows.w).min(), (w / rows.w).max()))
    assert found["design_effect"] == pytest.approx(1 + w.var() / w.mean() ** 2)
    assert f"Kish's design effect {raked.design_effect:.3g}" in raked.summary()


def test_a_table_is_calibrated_as_its_records_are(rows):
    table = sm.Table.from_records(rows, ["sex", "age", "y"], count="w")
    options = {"distance": "linear", "bounds": (0.8, 1.2)}
    weights = sm.rake(rows, TARGETS, weights="w", **options).weights
    found = sm.rake(table, TARGETS, **options).table.margin("y")
    assert_allclose(found, np.bincount(rows.y, weights))


@pytest.mark.parametrize(
    ("targets", "options", "message"),
    [
        ([TARGETS, {"age": 9}], {}, "total of age conflict: 25800 and 9"),
        ({"age": np.nan}, {}, "total of age is nan"),
        ({"sex": 600}, {}, "is a total, and sex holds '[fm]'"),
        ({"w": 600}, {"weights": "w"}, "w holds the weights, so it cannot have a target"),
        (SEXES, {"distance": "logit"}, "needs finite bounds"),
        (SEXES, {"bounds": (2, 1)}, "bounds must be a least and a greatest"),
        (SEXES, {"weights": "w", "bounds": (0.9, 1.1), "trim": (4, 5)}, "within both trim"),
        (SEXES, {"weights": "w", "design": DESIGN}, "weights or a design, not both"),
    ],
)
def test_what_cannot_be_right_is_refused(rows, targets, options, message):
    with pytest.raises(sm.DataError, match=message):
        sm.rake(rows, targets, **options)
