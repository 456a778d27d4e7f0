"""Redundant constraints, contradictory ones, and the certificate."""

import dense
import numpy as np
import problems
import pytest

import sparsemarg as sm


def probability(row, margin, value):
    return sm.constrain(row, margin, scale="probability", value=value)


@pytest.fixture
def table(rng):
    return problems.table(problems.counts(rng, (3, 3, 3), zeros=0.15))


@pytest.mark.parametrize(
    ("redundant", "plain", "df"),
    [
        ("A = B; B = C; C = A", "A = B = C", 4),
        ("A = A = B", "A = B", 2),
        ("A = B | C; A = B", "A = B | C", 6),
        ("(A,B) = (B,C); A = C", "(A,B) = (B,C)", 8),
        ("A _||_ B; B _||_ A", "A _||_ B", 4),
        ("A _||_ B; A _||_ B,C", "A _||_ B,C", 16),
        ("A _||_ B | C; A _||_ C; A _||_ B", "A _||_ B,C", 16),
        ("(A,B) = (B,C); assoc(A,B) = assoc(B,C)", "(A,B) = (B,C)", 8),
        ("A _||_ B; B _||_ C; assoc(A,B) = assoc(B,C)", "A _||_ B; B _||_ C", 8),
        (
            sm.constrain([1, -1, 0], "A", value=np.log(2)) & probability([1, -2, 0], "A", 0),
            probability([1, -2, 0], "A", 0),
            1,
        ),
        (
            probability(np.eye(3), "A", [0.2, 0.3, 0.5]),
            probability(np.eye(3)[:2], "A", [0.2, 0.3]),
            2,
        ),
        (sm.constrain(np.eye(3), "A", value=-np.log(3)), probability(np.eye(3), "A", 1 / 3), 2),
    ],
)
@pytest.mark.filterwarnings("ignore:No order of margins")
def test_redundant_constraints_change_neither_the_fit_nor_df(table, redundant, plain, df):
    fit, expected = sm.fit(table, redundant), sm.fit(table, plain)
    assert (fit.nominal_df, expected.nominal_df) == (df, df)
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-7)


def test_symmetry_is_homogeneity_of_a_margin_with_its_transpose(vision):
    fit, n = sm.fit(vision, "(right,left) = (left,right)"), vision.to_array()
    assert (fit.deviance, fit.df) == (pytest.approx(dense.deviance(n, (n + n.T) / 2)), 6)


def test_the_rank_is_that_of_a_general_point_of_a_model_that_is_not_smooth(rng):
    # At the uniform table the marginal odds ratio is the mean of the conditional ones.
    n = problems.counts(rng, (2, 2, 2), zeros=0)
    with pytest.warns(sm.SparsemargWarning, match="may not be smooth"):
        fit = sm.fit(problems.table(n), "A _||_ B; A _||_ B | C")
    branches = [sm.fit(problems.table(n), text).deviance for text in ("A _||_ B,C", "B _||_ A,C")]
    assert fit.df == 3
    assert any(fit.deviance == pytest.approx(branch) for branch in branches)


def test_a_large_sparse_system_has_its_rank_found(rng, backend):
    ring = rng.integers(1500, size=30000)
    table = sm.Table.from_records(
        np.column_stack([ring, (ring + rng.integers(-2, 3, 30000)) % 1500])
    )
    fit = sm.fit(table, "X1 = X2; X2 = X1")
    assert (fit.deviance, fit.df) == (pytest.approx(sm.fit(table, "X1 = X2").deviance), 1499)


ODDS = [1, -1, 0, -1, 1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (probability([[1, 0, 0]] * 2, "A", [0.3, 0.4]), r"2 probability rows on A\)'$"),
        (probability(np.eye(3), "A", 0.3), "adding up to one"),
        (probability([0, 0, 0], "A", 1), "1 probability row on A"),
        (probability(np.eye(3)[:2], "A", [0.7, 0.6]), "2 probability rows on A"),
        (probability([1, 0, 0], "A", -0.1), "1 probability row on A"),
        (
            sm.homogeneous("A", "B")
            & sm.independent("A", "C")
            & probability([1, 0, 0], "A", 0.2)
            & probability([1, 0, 0], "B", 0.3),
            r"'A = B', 'constrain\(1 probability row on A\)' and '.* on B\)'$",
        ),
        (sm.independent("A", "B") & sm.constrain(ODDS, [["A", "B"]], value=1), r"'A _\|\|_ B' and"),
        (sm.constrain([1, 0, 0], "A", value=0.5), "1 log row on A"),
        (sm.constrain(np.eye(3), "A", value=np.log(0.2)), "3 log rows on A"),
        (
            sm.homogeneous("A", "B")
            & sm.constrain([1, -1, 0], "A", value=1)
            & sm.constrain([1, -1, 0], "B", value=2),
            "1 log row on B",
        ),
        (  # each pair agrees with the others, but no table has all three
            probability(
                np.kron(np.eye(3), np.eye(3).ravel()),
                [["A", "B"], ["B", "C"], ["A", "C"]],
                [0.9, 0.9, 0.1],
            ),
            "3 probability rows",
        ),
    ],
)
def test_contradictory_constraints_are_named(table, model, named):
    with pytest.raises(sm.ModelError, match=f"contradict each other.*{named}"):
        sm.fit(table, model)


def test_a_constraint_may_contradict_the_design(table):
    with pytest.raises(sm.ModelError, match="the fixed totals of A"):
        sm.fit(table, probability([1, 0, 0], "A", 0.01), strata="A")


def test_a_probability_of_zero_is_an_error_only_where_something_was_observed():
    model = probability([0, 0, 1], "A", 0) & sm.independent("A", "B")
    with pytest.raises(sm.ModelError, match="A=2, B=1 has probability zero, yet it was observed"):
        sm.fit(problems.table([[4, 2], [3, 6], [0, 1]]), model)
    fit = sm.fit(problems.table([[4, 2], [3, 6], [0, 0]]), model)
    assert fit.deviance == pytest.approx(
        sm.fit(problems.table([[4, 2], [3, 6]]), "A _||_ B").deviance
    )


@pytest.mark.parametrize("max_iter", [0, 2])
@pytest.mark.parametrize("model", ["A = B = C", "assoc(A,B) = assoc(B,C)"])
def test_a_fit_that_stops_short_says_so_everywhere(table, model, max_iter):
    with pytest.warns(sm.ConvergenceWarning, match=f"max_iter after {max_iter} iterations; the"):
        fit = sm.fit(table, model, max_iter=max_iter)
    assert (fit.converged, fit.n_iter, fit.to_dict()["converged"]) == (False, max_iter, False)
    assert "NOT CONVERGED" in fit.summary()
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-11])
def test_the_duality_gap_bounds_the_error_in_the_deviance(rng, tol):
    table = problems.table(problems.counts(rng, (4, 4, 4), zeros=0.8))
    fit, exact = sm.fit(table, "A = B = C", tol=tol), sm.fit(table, "A = B = C", tol=1e-12)
    certificate = fit.certificate
    assert fit.deviance - exact.deviance <= certificate.duality_gap + 1e-11
    assert certificate.duality_gap <= tol * fit.deviance
    assert (
        max(certificate.constraint_violation, certificate.stationarity, -certificate.least_z) <= tol
    )


def test_only_a_convex_model_has_a_duality_gap(table):
    certificate = sm.fit(table, "A _||_ B").certificate
    assert (certificate.duality_gap, certificate.local_maximum) == (None, True)


def test_a_tolerance_below_rounding_is_not_claimed(rng):
    table = problems.table(problems.counts(rng, (9, 9, 9), zeros=0.15))  # no luck meets 24 rows
    with pytest.warns(sm.ConvergenceWarning, match="stopped making progress"):
        fit = sm.fit(table, "A = B = C", tol=1e-18)
    assert fit.deviance == pytest.approx(sm.fit(table, "A = B = C").deviance)
