"""Log-linear models and marginal constraints together."""

from itertools import pairwise

import dense
import numpy as np
import problems
import pytest
import sweep
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from workloads import panel

import sparsemarg as sm
from sparsemarg.factors import representations
from sparsemarg.solvers.loglinear.sqp import SQP

MODELS = [
    "[A B][B C]; A = B = C",
    "[A B][B C][A C]; A = C",
    "[A B][B C][A C]; A _||_ C",
    "[A B][B C][A C]; assoc(A,B) = assoc(B,C)",
    "[A B][C]; A _||_ C; A = B",
    "[A B][B C]; (A,B) = (B,C); assoc(A,B) = assoc(B,C)",
]


@pytest.mark.parametrize("on_tree", [False, True])
@pytest.mark.parametrize("zeros", [0, 0.6])
@pytest.mark.parametrize("model", MODELS)
def test_the_design_form_gives_the_fit_of_the_constraint_form(
    rng, model, zeros, on_tree, monkeypatch
):
    if on_tree:
        monkeypatch.setattr(representations, "_SMALL_TABLE", 0)
        monkeypatch.setattr(representations, "_LARGEST_PRODUCT", 0)
    table = problems.table(problems.counts(rng, (3, 3, 3), zeros))
    fit, expected = sm.fit(table, model), sm.fit(table, model, method="lagrangian")
    assert (fit.method, fit.converged, fit.df) == ("newton", True, expected.df)
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-7)
    assert fit.mle_exists == expected.mle_exists
    assert_allclose(fit.to_array(), expected.to_array(), atol=1e-4)


@pytest.mark.parametrize(("options", "strata"), [({"sampling": "poisson"}, None), ({}, ())])
def test_the_fit_and_its_errors_equal_the_dense_ones(rng, options, strata):
    shape = (3, 3, 3)
    n = problems.counts(rng, shape, zeros=0.1)
    constraints = [
        dense.in_design(shape, dense.design(shape, (0, 1), (1, 2))),
        dense.homogeneity(shape, [0], [2]),
    ]
    fit = sm.fit(problems.table(n), "[A B][B C]; A = C", **options)
    assert_allclose(fit.to_array(), dense.optimise(n, constraints), rtol=1e-4)
    of_fitted, of_residuals = dense.covariances(fit.to_array(), constraints, strata)
    assert_allclose(fit.standard_errors().ravel() ** 2, np.diag(of_fitted), rtol=1e-6)
    assert_allclose(
        fit.residuals().ravel(), (n - fit.to_array()).ravel() / np.diag(of_residuals) ** 0.5
    )


def markov_depression():
    rows = [
        [1, t, drug, severe, drug * t] for t in range(3) for drug in (0, 1) for severe in (0, 1)
    ]
    margins = [["Treatment", "Diagnosis", response] for response in ("R1", "R2", "R3")]
    logits = sm.constrain(np.kron(null_space(np.transpose(rows)).T, [1, -1]), margins)
    return logits & sm.loglinear(["R1", "R2", *margins[0][:2]], ["R2", "R3", *margins[0][:2]])


@pytest.mark.parametrize(
    ("name", "count", "model"),
    [
        ("accident_marginal_independence", "count", "[Type Age][Age Hour] in (Type,Age,Hour)"),
        (
            "accident_marginal_and_joint",
            "count",
            "Type _||_ Hour | Age; [Type Age Hour][Time Age Hour][Type Time]",
        ),
        (
            "evs_path_model",
            None,
            "S _||_ A; [S A E][S R][A R] in (S,A,E,R); [S A E R][S W][A W][E W][R W]",
        ),
        ("depression_treatment_by_time_markov", "count", markov_depression()),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit puts")
def test_published_cases(data, cases, name, count, model):
    case = cases[name]
    table = sm.read_table(data / case["data"], case["columns"], count=count, levels=case["levels"])
    fit, expected = sm.fit(table, model), case["expected"]
    assert (fit.deviance, fit.df) == (pytest.approx(expected["deviance"], rel=1e-7), expected["df"])
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-8)
    m, labels = fit.to_array(), [list(map(str, levels)) for levels in table.levels.values()]
    for cell, count in expected["fitted"].items():
        index = tuple(known.index(label) for known, label in zip(labels, cell.split(",")))
        assert m[index] == pytest.approx(count, abs=1e-5)
    if name.startswith("depression"):
        assert fit.n_likelihood_zeros == expected["cells_fitted_as_zero"]


def test_a_chain_with_homogeneity_on_a_million_cells():
    table = sm.Table.from_records(panel(6, 10, 20000))
    chain = sm.loglinear(*pairwise(table.names))
    fit, alone = sm.fit(table, chain & sm.homogeneous(*table.names)), sm.fit(table, chain)
    assert (fit.converged, fit.df) == (True, 10**6 - 460 + 45)
    assert_allclose(fit.margin("X1"), fit.margin("X6"), rtol=1e-8)
    assert fit.deviance > alone.deviance
    assert fit.certificate.local_maximum
    assert "newton" in fit.summary()


def test_stationarity_gives_mass_to_a_transition_that_nobody_made():
    n = np.zeros((2, 2, 2))
    n[0, 0, 0], n[0, 0, 1], n[0, 1, 1], n[1, 1, 1] = 9, 4, 5, 7
    fit = sm.fit(problems.table(n), "[A B][B C]; A = B = C")
    assert_allclose(fit.margin("A", "B")[1, 0], fit.margin("A", "B")[0, 1])
    assert fit.margin("A", "B")[1, 0] > 1


def test_constraints_that_the_design_cannot_meet_do_not_converge(vision):
    odds = sm.constrain(np.kron([1, -1, 0, 0], [1, -1, 0, 0]), [["right", "left"]], value=1)
    with pytest.warns(sm.ConvergenceWarning, match="violated by 1.0e"):
        assert not sm.fit(vision, sm.loglinear("right", "left") & odds).converged
    with pytest.raises(sm.ModelError, match="contradict"):
        sm.fit(
            vision,
            sm.loglinear("right", "left")
            & sm.constrain([1, 0, 0, 0], "left", scale="probability", value=0),
        )


@pytest.mark.parametrize("text", MODELS[:4])
def test_the_method_of_multipliers_reaches_the_same_fit(rng, monkeypatch, text):
    table = problems.table(problems.counts(rng, (3, 3, 3), zeros=0.2))
    expected = sm.fit(table, text)
    monkeypatch.setattr(SQP, "run", lambda *_: "it was not run")
    fit = sm.fit(table, text)
    assert (fit.df, fit.deviance) == (expected.df, pytest.approx(expected.deviance, rel=1e-7))


@pytest.mark.parametrize("seed", [4691, 6025, 6507])
def test_constraints_that_lose_rank_within_the_design_converge(seed):
    assert sweep.outcome(seed)[:2] == ("checked", "")
