"""Deviances that other programs found: IPOPT, and R's cmm and hmmm."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from problems import adjacent
from scipy.linalg import null_space
from workloads import filled, flows, panel

import sparsemarg as sm

ASSOCIATION = partial(adjacent, "assoc({},{})", " = ")
INDEPENDENCE = partial(adjacent, "{} _||_ {}", "; ")
HOMOGENEITY = partial(adjacent, "{} = {}", "; ")


def check(table, model, deviance, df, empty_mass):
    fit = sm.fit(table, model(len(table.names)) if model else sm.homogeneous(*table.names))
    assert fit.converged
    assert fit.n_iter <= 60
    assert (fit.deviance, fit.df) == (pytest.approx(deviance, rel=1e-8), df)
    assert fit.empty_mass == pytest.approx(empty_mass, rel=1e-5, abs=1e-4 * bool(empty_mass))
    return fit


def test_stuarts_vision_table(vision):
    assert check(vision, None, 11.9871962, 3, 0).mle_exists


@pytest.mark.parametrize(
    ("file", "columns", "model", "deviance", "df", "empty_mass"),
    [
        ("nes", slice(None), None, 27.6641532, 12, 0.5413),
        ("body_satisfaction", slice(1, None), None, 55.7637871, 24, 10.3042),
        ("body_satisfaction", slice(1, None), ASSOCIATION, 59.1784810, 80, 16.9573),
        ("body_satisfaction", slice(1, None), INDEPENDENCE, 376.1056384, 96, 79.2563),
        ("acl", slice(10), None, 234.7557743, 36, 43.0787),
        ("acl", slice(None), None, 572.6875775, 116, 187.2546),
        ("acl", slice(None), HOMOGENEITY, 572.6875775, 116, 187.2546),
    ],
)
def test_survey_data(data, file, columns, model, deviance, df, empty_mass):
    records = pd.read_csv(data / f"{file}.csv").iloc[:, columns].to_numpy()
    fit = check(sm.Table.from_records(records), model, deviance, df, empty_mass)
    assert fit.boundary == (model is ASSOCIATION)
    assert not fit.mle_exists


@pytest.mark.parametrize(
    ("size", "model", "deviance", "df", "empty_mass"),
    [
        ((6, 10, 20000), None, 36.3056632, 45, 0),
        ((6, 10, 20000), ASSOCIATION, 352.1829633, 324, 0),
        ((8, 5, 5000), INDEPENDENCE, 11595.753226, 112, 3190.35),
        ((20, 5, 5000), ASSOCIATION, 216.2600715, 288, 41.4525),
        ((40, 5, 100000), None, 211.5046777, 156, 0),
    ],
)
def test_generated_panels(size, model, deviance, df, empty_mass):
    check(sm.Table.from_records(panel(*size)), model, deviance, df, empty_mass)


def test_flows_between_20000_places(backend):
    fit = check(sm.Table.from_records(flows(20000, 2000000)), None, 20012.44566, 19999, 12.9073)
    assert "19,950 more cells" in fit.summary()


@pytest.mark.parametrize(("variables", "deviance"), [(6, 234.2626014), (7, 891.5112136)])
def test_full_tables(variables, deviance):
    check(sm.Table.from_array(filled(variables, 10)), None, deviance, 9 * (variables - 1), 0)


def logit_regression():
    """Three marginal logits in four groups, additive in time and in the two factors."""
    design = [[1, time, drug, severe] for time in range(3) for drug in (0, 1) for severe in (0, 1)]
    margins = [["Treatment", "Diagnosis", response] for response in ("R1", "R2", "R3")]
    return sm.constrain(np.kron(null_space(np.transpose(design)).T, [1, -1]), margins)


def equal_means():
    A = np.kron([[1, -1, 0], [0, 1, -1]], np.arange(1, 6))
    return sm.constrain(A, ["Thighs", "BodyBuild", "Buttocks"], scale="probability")


@pytest.mark.parametrize(
    ("name", "count", "model"),
    [
        ("accident_marginal_independence", "count", "Type _||_ Hour | Age"),
        ("depression_common_treatment_effect", "count", logit_regression()),
        ("body_equal_means", None, equal_means()),
    ],
)
def test_published_cases(data, cases, name, count, model):
    case = cases[name]
    table = sm.read_table(data / case["data"], case["columns"], count=count, levels=case["levels"])
    fit, expected = sm.fit(table, model), case["expected"]
    assert (fit.deviance, fit.df) == (pytest.approx(expected["deviance"], rel=1e-7), expected["df"])
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-8)


def test_the_standard_error_of_a_cell_agrees_with_hmmm(data, cases):
    case = cases["accident_marginal_independence"]
    table = sm.read_table(data / case["data"], count="count", levels=case["levels"])
    fit = sm.fit(table, "Type _||_ Hour | Age", strata="Age")
    m, se = fit.margin("Type", "Age")[:, 0], fit.standard_errors("Type", "Age")[:, 0]
    # Three variances of counts with a fixed sum give their covariance, and so that of the logit.
    covariance = (se[2] ** 2 - se[0] ** 2 - se[1] ** 2) / 2
    variance = (se[0] / m[0]) ** 2 + (se[1] / m[1]) ** 2 - 2 * covariance / (m[0] * m[1])
    expected = case["expected"]["coefficients"]["Type[avoidable]"]
    assert np.log(m[1] / m[0]) == pytest.approx(expected["estimate"], abs=1e-6)
    assert np.sqrt(variance) == pytest.approx(expected["se"], abs=1e-6)
