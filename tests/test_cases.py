"""Fits by R's packages, as `cases.json` states them."""

import re
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest

import sparsemarg as sm

METHODS = pytest.mark.parametrize("method", ["auto", "lagrangian", "regression"])


def table_of(case, data):
    frame = pd.read_csv(data / case["data"])
    count = "count" if "count" in frame else None
    return sm.Table.from_records(frame, case["columns"], count=count, levels=case["levels"])


def check_statistics(fit, expected):
    assert fit.converged
    assert fit.deviance == pytest.approx(expected["deviance"], rel=1e-6)
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-8)


def check_coefficients(found, expected):
    for name, value in expected.get("coefficients", {}).items():
        assert found[name].estimate == pytest.approx(value["estimate"], abs=2e-6), name
        if "se" in value:
            assert found[name].standard_error == pytest.approx(value["se"], abs=2e-6), name


def check(fit, case, found=None):
    expected = case["expected"]
    check_statistics(fit, expected)
    assert fit.nominal_df == expected["df"]
    keys = (",".join(map(str, cell)) for cell in product(*fit.levels.values()))
    fitted = dict(zip(keys, fit.to_array().ravel()))
    for key, value in expected.get("fitted", {}).items():
        assert fitted[key] == pytest.approx(value, abs=1e-5)
    if "coefficients" in expected:
        check_coefficients(fit.parameters() if found is None else found, expected)


@METHODS
@pytest.mark.parametrize("name", ["accident_marginal_independence", "accident_marginal_and_joint"])
def test_accident(cases, data, name, method):
    table = table_of(cases[name], data)
    p = sm.Parameterization(table, ["Age:Hour", "Type:Age:Hour", "Time:Age:Hour"], "baseline")
    model = p.zero("Type:Hour", "Type:Age:Hour")
    if name.endswith("joint"):
        model &= sm.loglinear(["Type", "Age", "Hour"], ["Time", "Age", "Hour"], ["Type", "Time"])
    check(sm.fit(table, model, method=method), cases[name])


@METHODS
@pytest.mark.parametrize("name", ["madsen_global_additive", "madsen_global_no_contact_effect"])
def test_madsen(cases, data, name, method):
    table = table_of(cases[name], data)
    margins = ["Contact:Housing", "Influence:Contact:Housing", "Satisfaction:Contact:Housing"]
    p = sm.Parameterization(table, margins, {"Influence": "global", "Satisfaction": "global"})
    model = p.zero(*margins[1:], *["Satisfaction:Contact"] * name.endswith("effect"))
    check(sm.fit(table, model, method=method), cases[name])


@METHODS
@pytest.mark.parametrize(
    "name", ["depression_common_treatment_effect", "depression_treatment_by_time_markov"]
)
def test_depression(cases, data, name, method):
    table, given, waves = (
        table_of(cases[name], data),
        ["Treatment", "Diagnosis"],
        ["R1", "R2", "R3"],
    )
    p = sm.Parameterization(table, [given, *([wave, *given] for wave in waves)], "baseline")
    effects = [[w, *rest] for w in waves for rest in ([], given[:1], given[1:], given)]
    time, (alone, drug, severe, _) = np.repeat([0, 1, 2], 4), np.tile(np.eye(4), 3)
    X = pd.DataFrame({"intercept": alone, "severe": severe, "drug": drug, "time": alone * time})
    model = p.design(X, effects=effects)
    if name.endswith("markov"):
        model = p.design(X.assign(**{"drug:time": drug * time}), effects=effects)
        model &= sm.loglinear(["R1", "R2", *given], ["R2", "R3", *given])
    check(sm.fit(table, model, method=method), cases[name])


@METHODS
def test_recursive_logits(cases, data, method):
    table = table_of(case := cases["relpol_recursive"], data)
    logits = {
        "Religion": [("No religion", ["Protestant", "Catholic"]), ("Catholic", "Protestant")],
        "Politics": [([5, 6, 7], [1, 2, 3]), (4, [1, 2, 3]), (1, 2), (3, 2), (5, 6), (7, 6)],
    }
    p = sm.Parameterization(table, ["Religion", "Politics"], logits)
    K = np.eye(20)[[4, 5]] - np.eye(20)[[7, 6]]
    check(sm.fit(table, p.constrain(K), method=method), case)


@METHODS
def test_uniform_continuation_odds(cases, data, method):
    table = table_of(case := cases["polbirth_continuation_uniform"], data)
    p = sm.Parameterization(table, table.names, "continuation")
    X = np.eye(10)[np.minimum(np.arange(27), 9)]
    check(sm.fit(table, p.design(X, names=[*p.names[:9], "association"]), method=method), case)


@METHODS
def test_a_path_model_by_its_zeros(cases, data, method):
    table = table_of(case := cases["evs_path_model"], data)
    p = sm.Parameterization(table, ["S:A", "S:A:E:R"])
    zeros = ["S:A", "E:R", *(e for e in p.effects if len(e) > 2 and e != ("S", "A", "E"))]
    check(sm.fit(table, p.zero(*zeros), method=method), case)


@pytest.mark.parametrize(
    "name",
    ["accident_covariates_full", "accident_covariates_parallel", "coalminers_bivariate_logistic"],
)
def test_covariates(cases, data, name):
    case, frame = cases[name], pd.read_csv(data / cases[name]["data"])
    if name.startswith("coal"):
        frame["z"] = (frame["age"] - 42) / 5
        fit = sm.regress(frame, ["breathless", "wheeze"], "z", count="count")
    else:
        options = {
            "levels": case["levels"],
            "count": "count",
            "parallel": name.endswith("parallel"),
        }
        logits = {"Type": "baseline", "Time": "global"}
        fit = sm.regress(frame, ["Type", "Time"], "Age + Hour", logits=logits, **options)
    check_statistics(fit, case["expected"])
    check_coefficients(fit.parameters(), case["expected"])
    assert fit.df == case["expected"]["df"]
    covariates = [column for column in case["columns"] if column not in fit.levels]
    totals, predicted = frame.groupby(covariates)["count"].transform("sum"), fit.predict(frame)
    for i, row in enumerate(frame.to_dict("records")):
        key = ",".join(str(row[column]) for column in case["columns"])
        cell = [levels.index(row[response]) for response, levels in fit.levels.items()]
        if key in case["expected"]["fitted"]:
            assert totals[i] * predicted[(i, *cell)] == pytest.approx(
                case["expected"]["fitted"][key]
            )


def check_values(found, expected, key="estimate"):
    """In order, since the cases have their own names."""
    assert len(found) == len(expected)
    for ours, theirs in zip(found.values(), expected.values()):
        theirs = theirs if isinstance(theirs, dict) else {key: theirs}
        for name, value in {"estimate": ours.estimate, "se": ours.standard_error}.items():
            assert theirs.get(name, value) == pytest.approx(value, abs=1e-6)


def check_coefficient_case(case, table, coefficients, model, method="auto"):
    expected, fit = case["expected"], sm.fit(table, model, method=method)
    check_values(sm.estimate(table, *coefficients), expected["sample_coefficients"])
    if "coefficients" in expected:
        check_values(sm.estimate(fit, *coefficients), expected["coefficients"])
    if method == "gsk":
        assert (fit.wald_test().statistic, fit.df) == pytest.approx(
            (expected["wald"], expected["df"])
        )
        check_values(sm.estimate(table, *coefficients), expected["sample_standard_errors"], "se")
    else:
        check(fit, {"expected": {k: v for k, v in expected.items() if k != "coefficients"}})
        assert (fit.to_array() < 1e-7).sum() == expected["cells_fitted_as_zero"]


@pytest.mark.parametrize("name", ["linear_kappas", "gsk_first_last_kappa", "gsk_equal_kappas"])
def test_kappas(cases, data, name):
    table = table_of(case := cases[f"labor_{name}"], data)
    k = [sm.kappa(*pair) for pair in pairwise(table.names)]
    model = {
        "linear_kappas": sm.equal(k[1] - k[0], k[2] - k[1], k[3] - k[2]),
        "gsk_first_last_kappa": sm.equal(k[0], k[3]),
    }.get(name, sm.equal(*k))
    check_coefficient_case(case, table, k, model, "gsk" if "gsk" in name else "auto")


@METHODS
def test_equal_means(cases, data, method):
    table = table_of(case := cases["body_equal_means"], data)
    means = list(map(sm.mean, table.names))
    check_coefficient_case(case, table, means, sm.equal(*means), method)


@METHODS
def test_a_fixed_alpha(cases, data, method):
    case = cases["cronbach_alpha_fixed"]
    table = sm.Table.from_records(
        pd.read_csv(data / case["data"]).query(case["rows"]), case["columns"]
    )
    alpha = sm.cronbach_alpha(table.names)
    check_coefficient_case(case, table, [alpha], sm.equal(alpha, 0.75), method)


def test_monotone_dependence(cases, data):
    table = table_of(case := cases["polbirth_monotone_global_local"], data)
    fit = sm.fit(table, sm.positive_dependence(*table.names, {"Politics": "global"}))
    expected, tests = case["expected"], sm.chi_bar_square(fit)
    check(fit, {"expected": expected | {"df": 0}})
    assert fit.active_constraints == [
        f"Politics[{i}]:Birthcontrol[{j + 1}] >= 0" for i, j in expected["active_constraints"]
    ]
    assert (tests.null.deviance, tests.null.df) == pytest.approx((expected["null_deviance"], 18))
    assert tests.weights == pytest.approx(expected["simulated"]["weights"], abs=0.015)
    for test, side in ((tests.test_a, "a"), (tests.test_b, "b")):
        assert test.statistic == pytest.approx(expected[f"statistic_{side}"])
        assert abs(test.pvalue - expected["simulated"][f"p_value_{side}"]) < 4 * test.standard_error


@pytest.mark.parametrize("kind", ["probabilities", "intensities"])
@pytest.mark.parametrize("name", ["aitchison_silvey", "crab_charybdis"])
def test_relational(cases, name, kind):
    given, expected = (cases[f"{name}_{kind}"][key] for key in ("input", "expected"))
    table = sm.Table.from_array(given["counts"], levels=[given["cells"]])
    model = sm.relational(np.transpose(given["subsets"]), names=given["subset_names"])
    fit = sm.fit(table, model, sampling="poisson" if kind == "intensities" else "multinomial")
    check(fit, {"expected": expected})
    assert fit.adjustment_factor == pytest.approx(expected.get("adjustment_factor", 1))


@pytest.mark.parametrize("name", ["erie_latent_class", "erie_latent_homogeneity"])
def test_latent(cases, data, name):
    table, expected = table_of(cases[name], data), cases[name]["expected"]
    fit = sm.fit(
        table, "latent(Y, 2); latent(Z, 2); [Y Z][A Y][C Y][B Z][D Z]" + "; Y = Z" * ("hom" in name)
    )
    check_statistics(fit, expected)
    assert fit.df == expected["df"]
    keys = (",".join(cell) for cell in product(*table.levels.values()))
    fitted = dict(zip(keys, fit.to_array().ravel()))
    assert {key: fitted[key] for key in expected["fitted"]} == pytest.approx(
        expected["fitted"], abs=1e-5
    )
    found = {name: parameter.estimate for name, parameter in fit.parameters().items()}
    swapped = {"Y": found["P(A=Democrat|Y=1)"] < 0.5, "Z": found["P(B=For Wilkie|Z=1)"] < 0.5}
    for key, value in expected["probabilities"].items():
        ours = re.sub(
            r"([YZ])=(\d)", lambda m: f"{m[1]}={3 - int(m[2]) if swapped[m[1]] else m[2]}", key
        )
        assert found[ours] == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["ordinal_independence", "ordinal_uniform", "nominal_independence"]
)
def test_gee(cases, data, name):
    expected, (scale, association) = cases[f"arthritis_{name}"]["expected"], name.split("_")
    formula = "C(time) + C(trt) + " + ("C(baseline)" if scale == "ordinal" else "baseline")
    options = {"cluster": "id", "time": "time", "scale": scale, "association": association}
    with pytest.warns(sm.SparsemargWarning, match="18 of 906 rows"):
        fit = sm.gee(pd.read_csv(data / "arthritis.csv"), "y", formula, **options)
    assert (fit.total, fit.n_clusters) == (expected["rows_used"], expected["clusters"])
    check_coefficients(fit.parameters(), expected)
    naive = [value["naive_se"] for value in expected["coefficients"].values()]
    assert fit.parameters("naive").standard_errors == pytest.approx(naive)
    if association == "uniform":
        assert fit.local_log_odds_ratios == pytest.approx(expected["local_log_odds_ratio"])
