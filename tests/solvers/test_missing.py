import dense
import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import sparsemarg as sm

S = 3, 3, 2


def table_of(counts):
    """The last level of each axis of `counts` is a missing answer."""
    cells = np.argwhere(counts > 0)
    columns = {
        name: [x if x < c - 1 else None for x in own]
        for name, own, c in zip("ABCD", cells.T, counts.shape)
    }
    levels = {name: range(c - 1) for name, c in zip(columns, counts.shape)}
    return sm.Table.from_records(
        columns | {"n": counts[counts > 0]}, count="n", levels=levels, missing="ignorable"
    )


def membership(shape):
    return dense.kron(*(np.vstack([np.eye(c), np.ones(c)]) for c in shape))


def optimum(counts, constraints):
    y, A = counts.ravel() / counts.sum(), membership(S)
    result = minimize(
        lambda p: -y @ np.log(A @ p),
        np.full(18, 1 / 18),
        jac=lambda p: -(y / (A @ p)) @ A,
        method="SLSQP",
        bounds=[(1e-12, 1)] * 18,
        constraints=[
            {"type": "eq", "fun": c.h, "jac": c.jacobian}
            for c in (dense.totals(np.ones(S)), *constraints)
        ],
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    return -result.fun * counts.sum(), result.x


def test_the_saturated_fit_of_a_monotone_pattern_is_in_closed_form(rng):
    n = np.zeros((4, 4, 3))
    n[:3, :3, :2], n[:3, :3, 2], n[:3, 3, 2] = (rng.integers(1, 30, s) for s in (S, (3, 3), 3))
    a, ab, abc = n[:3].sum((1, 2)), n[:3, :3].sum(2), n[:3, :3, :2]
    m = (
        a[:, None, None]
        * (ab / ab.sum(1, keepdims=True))[..., None]
        * abc
        / abc.sum(2, keepdims=True)
    )
    fit = sm.fit(table_of(n), "[A B C]")
    assert_allclose(fit.to_array(), m, rtol=1e-7)
    assert (fit.df, fit.deviance) == (0, 0)
    assert_allclose(fit.standard_errors("A"), np.sqrt(a - a * a / a.sum()), rtol=1e-6)


MODELS = {
    "A = B": [dense.homogeneity(S, [0], [1])],
    "A _||_ C": [dense.independence(S, [0], [2])],
    "[A B][B C]": [dense.independence(S, [0], [2], [1])],
    "[A B][B C]; A = B": [dense.independence(S, [0], [2], [1]), dense.homogeneity(S, [0], [1])],
}


@pytest.mark.parametrize("zeros", [0, 0.4])
@pytest.mark.parametrize("text", MODELS)
def test_the_fit_is_that_of_a_general_optimiser(rng, text, zeros):
    n = problems.counts(rng, (4, 4, 3), zeros)
    fit, (loglik, p) = sm.fit(table_of(n), text), optimum(n, MODELS[text])
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert fit.deviance == pytest.approx(2 * (optimum(n, [])[0] - loglik), abs=1e-4)
    assert fit.df == sum(len(c.C) for c in MODELS[text])
    assert "Every record is used" in fit.summary()
    if not zeros:
        A, y = membership(S), n.ravel()
        J = np.vstack([np.ones(18), *(c.jacobian(p) for c in MODELS[text])])
        lam = np.linalg.lstsq(J.T, (y / (A @ p)) @ A, rcond=None)[0][1:]
        bent = dense.gradient(
            lambda x: lam @ np.vstack([c.jacobian(x) for c in MODELS[text]]), p, 1e-7
        )
        N, G = dense.null_space(J), y.sum() * dense.M(S, [0, 2])
        V = N @ np.linalg.inv(N.T @ (A.T * (y / (A @ p) ** 2) @ A + bent) @ N) @ N.T
        assert_allclose(
            fit.standard_errors("A", "C").ravel(), np.sqrt(np.diag(G @ V @ G.T)), rtol=1e-4
        )


def test_dropout_at_random_biases_the_complete_cases_and_not_this_fit(rng):
    first = rng.integers(3, size=20_000)
    second = np.where(rng.random(20_000) < 0.6, first, rng.integers(3, size=20_000)).astype(float)
    second[rng.random(20_000) < 0.1 + 0.3 * first] = np.nan
    data = {"A": first, "B": second}
    with pytest.warns(sm.SparsemargWarning, match="dropped"):
        complete = sm.fit(sm.Table.from_records(data), "A = B")
    fit = sm.fit(sm.Table.from_records(data, missing="ignorable"), "A = B")
    assert complete.pvalue < 1e-20 < 0.001 < fit.pvalue
    assert np.abs(complete.margin("B") / complete.table.total - 1 / 3).max() > 0.1
    assert (np.abs(fit.margin("B") - 20_000 / 3) < 3.5 * fit.standard_errors("B")).all()


def test_a_split_questionnaire_says_what_it_cannot_identify(rng):
    n = np.zeros((4, 4, 3))
    n[:3, 3, :2], n[3, :3, :2] = rng.integers(5, 30, (2, 3, 2))
    table, fit = table_of(n), sm.fit(table_of(n), "A = B")
    assert fit.df == 2
    assert "none has A with B" in " ".join(fit.summary().split())
    assert np.isfinite(fit.standard_errors("A", "C")).all()
    with pytest.warns(sm.SparsemargWarning, match="do not identify the margin of A and B"):
        assert np.isnan(fit.standard_errors("A", "B")).all()
    assert sm.fit(table, "A = B; (A,C) = (B,C)").df == 4
    untested = sm.fit(table, "A _||_ B")
    assert (untested.nominal_df, untested.df) == (4, 0)
    fused = sm.fit(table, "[A C][B C]")
    assert (fused.df, fused.deviance) == (0, pytest.approx(0, abs=1e-6))
    with pytest.warns(sm.SparsemargWarning, match="not identified"):
        sm.fit(table, "[A B][A C][B C]")


@pytest.mark.parametrize(
    ("file", "model"),
    [
        ("smoking.csv", "smst06 = smst12 = smst18 = smst24"),
        ("marihuana_alcohol.csv", "M1 = M2 = M3 = M4 = M5"),
    ],
)
def test_homogeneity_uses_every_record(data, file, model):
    fit = sm.fit(sm.read_table(data / file, missing="ignorable"), model)
    first, *_, last = model.split(" = ")
    assert fit.converged
    assert fit.margin(first).sum() == pytest.approx(len(pd.read_csv(data / file)))
    assert_allclose(
        fit._solution.fitted.margin(fit._solution.table.axes([first])),
        fit._solution.fitted.margin(fit._solution.table.axes([last])),
    )


def test_a_table_keeps_its_partial_records(tmp_path):
    (path := tmp_path / "a.csv").write_text("A,B\nx,1\ny,\n,2\nx,2\n?,1\n")
    table = sm.read_table(path, missing="ignorable", missing_values=["?"])
    assert (table.total, table.levels) == (5, {"A": ("x", "y"), "B": (1, 2)})
    assert (table.margin("A").tolist(), table.to_array().sum()) == ([2, 1], 2)
    both = sm.Table.from_array([[1], [1]], ["A", "B"], [["w", "x"], [2]]) + table + table
    assert (both.total, both.margin("A").tolist()) == (12, [1, 5, 2])
    table.save(tmp_path / "a.smg")
    assert sm.load(tmp_path / "a.smg").to_frame().equals(table.to_frame())
    with pytest.raises(sm.DataError, match="needs complete records"):
        sm.estimate(table, sm.mean("B"))


def test_with_nothing_missing_the_table_is_the_ordinary_one():
    table = sm.Table.from_records({"A": [1, 2, 2], "B": [1, 1, 2]}, missing="ignorable")
    assert type(table) is sm.Table
    assert table.to_array().tolist() == [[1, 0], [1, 1]]


def test_nested_fits_compare(rng):
    table = table_of(problems.counts(rng, (4, 4, 3), 0))
    larger, smaller = sm.fit(table, "A = B"), sm.fit(table, "A = B | C")
    test = sm.compare(larger, smaller)
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (larger.loglik - smaller.loglik)))


def test_a_misfit_on_no_degrees_of_freedom_has_no_p_value():
    """If A and C each nearly equal B, they cannot be independent."""
    n = np.zeros((3, 3, 3))
    n[:2, :2, 2] = n[2, :2, :2] = [[95, 5], [5, 95]]
    fit = sm.fit(table_of(n), "A _||_ C")
    assert (fit.df, fit.deviance > 50, np.isnan(fit.pvalue)) == (0, True, True)
    assert "does not fit exactly" in fit.summary()
    assert fit.to_dict()["pvalue"] is None


def test_a_relational_model_for_intensities_needs_complete_records(rng):
    model = sm.relational([[1, 0], [0, 1], [1, 1]], margin="A")
    with pytest.raises(sm.ModelError, match="intensities needs complete records"):
        sm.fit(table_of(problems.counts(rng, (4, 4, 3), 0)), model, sampling="poisson")
