"""Decomposable models under constraints, fitted on their cliques; and variables outside a model."""

import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.solvers.loglinear import cliques, joint


@pytest.mark.parametrize("zeros", [0, 0.8])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("[A B][B C][C D]; A = B = C = D", {}),
        ("[A B][B C][C D]; A = B = C = D", {"sampling": "poisson"}),
        ("[A B][B C][C D]; B = C = D", {"strata": "A"}),
        ("[A B C][B C D]; (A,B) = (C,D)", {}),
        ("[A B][B C][D]; assoc(A,B) = assoc(B,C); A = D", {}),
        ("[A B C D]; A = B", {}),
    ],
)
def test_the_fit_on_cliques_is_that_of_the_design(rng, model, options, zeros, monkeypatch):
    table = problems.table(problems.counts(rng, (3, 3, 3, 3), zeros))
    expected = sm.fit(table, model, **options)
    monkeypatch.setattr(cliques, "_FEW_PARAMETERS", 0)
    monkeypatch.setattr(joint, "SQP", None)
    fit = sm.fit(table, model, **options)
    assert (fit.converged, fit.df, fit.mle_exists) == (True, expected.df, expected.mle_exists)
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-7)
    if not zeros:
        assert_allclose(fit.to_array(), expected.to_array(), rtol=1e-6)
        for name, found in fit.parameters().items():
            other = expected.parameters()[name]
            assert found.estimate == pytest.approx(other.estimate, abs=1e-6, nan_ok=True)
            assert found.standard_error == pytest.approx(other.standard_error, abs=1e-6)


def test_a_fit_on_cliques_that_is_cut_short_says_so(rng):
    table = problems.table(problems.counts(rng, (8, 8, 8), zeros=0.5))
    with pytest.warns(sm.SparsemargWarning, match="max_iter"):
        assert not sm.fit(table, "[A B][B C]; A = B = C", max_iter=2).converged


def test_constraints_that_no_table_meets_are_refused_on_cliques_too(rng):
    table = problems.table(problems.counts(rng, (8, 8, 8), zeros=0.5))
    with pytest.raises(sm.ModelError):
        sm.fit(table, sm.loglinear(("A", "B"), ("B", "C")) & sm.equal(sm.mean("A"), 20))


@pytest.mark.parametrize("options", [{}, {"sampling": "poisson"}, {"strata": "A"}])
@pytest.mark.parametrize("model", ["[A B][B C][A C] in (A,B,C)", "[A B][B C] in (A,B,C); B = C"])
def test_errors_outside_the_margin_are_those_of_the_constraint_form(rng, model, options):
    table = problems.table(problems.counts(rng, (2, 3, 3, 2, 2), zeros=0.1))
    fit, expected = (sm.fit(table, model, method=x, **options) for x in ("auto", "lagrangian"))
    for names in ("D", "DA", "CEB", "ABCDE"):
        found, other = (x.to_frame(*names)[["standard_error", "residual"]] for x in (fit, expected))
        assert_allclose(found, other, atol=1e-5)
    found, other = (sm.estimate(x, sm.correlation("C", "D")) for x in (fit, expected))
    assert_allclose(found.standard_errors, other.standard_errors, rtol=1e-6)


def test_errors_outside_the_margin_allow_for_a_design(rng):
    frame = pd.DataFrame(rng.integers(2, size=(600, 4)), columns=list("ABCD"))
    frame = frame.assign(w=rng.uniform(1, 3, 600), psu=np.arange(600) // 10)
    table = sm.Table.from_records(frame, design=sm.Design(weights="w", clusters="psu"))
    fits = (sm.fit(table, "[A B][B C] in (A,B,C)", method=x) for x in ("auto", "lagrangian"))
    found, other = (fit.to_frame("A", "D")[["standard_error", "residual"]] for fit in fits)
    assert_allclose(found, other, atol=1e-5)


def test_errors_outside_a_relational_margin_are_those_of_the_constraint_form(rng):
    table = problems.table(problems.counts(rng, (2, 2, 3), zeros=0))
    model = sm.relational([[2, 0], [1, 1], [1, 2], [0, 1]], margin=("A", "B"))
    fits = (sm.fit(table, model, method=x) for x in ("auto", "lagrangian"))
    found, other = (fit.to_frame("A", "C")[["standard_error", "residual"]] for fit in fits)
    assert_allclose(found, other, atol=1e-5)
