"""Weighted least squares, and GEE on the margins of a table."""

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root

import sparsemarg as sm


def test_least_squares_is_bhapkars_test(vision):
    n, C = vision.to_array().ravel(), dense.homogeneity((4, 4), [0], [1])
    A, V = C.C @ C.M, np.diag(n) - np.outer(n, n) / n.sum()
    gain = V @ A.T @ np.linalg.inv(A @ V @ A.T)
    fit = sm.fit(vision, "right = left", method="gsk")
    assert fit.wald_test().statistic == pytest.approx(A @ n @ np.linalg.solve(A @ V @ A.T, A @ n))
    assert (fit.pvalue, fit.df) == (fit.wald_test().pvalue, 3)
    assert_allclose(fit.to_array().ravel(), n - gain @ A @ n)
    assert_allclose(fit.standard_errors().ravel() ** 2, np.diag(V - gain @ A @ V))
    assert_allclose(fit.residuals().ravel()[1], (gain @ A @ n)[1] / np.sqrt((gain @ A @ V)[1, 1]))
    assert fit.to_dict()["deviance"] is None


def test_working_independence_averages_the_margins(rng):
    n = problems.counts(rng, (3, 3, 3), 0.4)
    fit = sm.fit(problems.table(n), "A = B = C", method="gee")
    mean = dense.M(n.shape, [0], [1], [2]).reshape(3, 3, -1).mean(axis=0)
    y = n.ravel()
    assert_allclose(fit.margin("B"), mean @ y)
    assert_allclose(fit.standard_errors("B") ** 2, mean**2 @ y - (mean @ y) ** 2 / y.sum())
    assert fit.score_test().statistic == pytest.approx(fit.wald_test().statistic)


@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2)], [(0, 1), (2, 3)]])
def test_gee_solves_equation_29(rng, pairs):
    n = problems.counts(rng, (3, 3, 3, 3), 0.3)
    odds, names = dense.equal_odds(n.shape, *pairs), [["ABCD"[a] for a in pair] for pair in pairs]
    y = odds.M @ n.ravel()

    def equations(x):
        first, second = (mu := x[:18]).reshape(2, 3, 3)
        across = np.outer(first, second) / n.sum()
        if pairs[1][0] == 1:
            across = np.einsum("ab,bc,bd->abcd", first, np.diag(1 / first.sum(0)), second)
            across = across.reshape(9, 9)
        V = np.block([[np.diag(mu[:9]), across], [across.T, np.diag(mu[9:])]])
        return np.append(y - mu + V @ (odds.C / mu).T @ x[18:], odds.C @ np.log(mu))

    mu = root(equations, np.append(y, np.zeros(4)), tol=1e-13).x[:18]
    fit = sm.fit(problems.table(n), sm.equal_association(*names), method="gee")
    assert_allclose(np.ravel([fit.margin(*pair) for pair in names]), mu, rtol=1e-7)


def test_sandwich_errors_agree_with_simulation(rng):
    pi = np.einsum("ab,bc->abc", *[np.array([[4.0, 1], [2, 5]])] * 2) * (1 + np.eye(2))[:, None]
    model = "assoc(A,B) = assoc(B,C); assoc(A,B) = assoc(A,C)"
    pi = sm.fit(problems.table(pi), model).to_array() / pi.sum()
    tables = rng.multinomial(2000, pi.ravel(), 150).reshape(-1, 2, 2, 2)
    fits = [sm.fit(problems.table(n), model, method="gee") for n in tables]
    spread = np.std([fit.margin("A", "B") for fit in fits], axis=0)
    assert_allclose(fits[0].standard_errors("A", "B"), spread, rtol=0.2)
    assert np.mean([fit.score_test().statistic for fit in fits]) == pytest.approx(2, abs=0.5)


def test_what_needs_a_likelihood_is_refused(vision):
    fit = sm.fit(vision, "right = left", method="gee")
    assert "Score (sandwich)" in fit.summary()
    for call in (fit.sample, lambda _: sm.bootstrap(fit), lambda _: sm.compare(fit, fit)):
        with pytest.raises(sm.SparsemargError, match="method='gee'"):
            call(5)
    with pytest.raises(sm.ModelError, match="Zeros in the data"):
        sm.fit(problems.table(np.eye(2)), "A _||_ B", method="gsk")


def test_gee_for_alpha_solves_the_equations_of_its_moments_though_rare_cells_go_negative():
    rng = np.random.default_rng(3)
    records = (rng.normal(size=(200, 1)) * 0.5 + rng.normal(size=(200, 9))).clip(-2, 2).round()
    table = sm.Table.from_records(records.astype(int))
    alpha = sm.cronbach_alpha(*table.names)
    fit = sm.fit(table, sm.equal(alpha, 0.8), method="gee")
    assert fit.converged
    assert "below zero" in fit.summary()
    assert sm.estimate(fit, alpha).estimates == pytest.approx([0.8])

    # Under independence, every covariance moves by one multiple of the two items' variances.
    def moments(a, b, of):
        p, x = of.margin(a, b) / 200, np.arange(-2, 3)
        first, second = x - p.sum(1) @ x, x - p.sum(0) @ x
        return first, second, p.sum(1) @ first**2 * (p.sum(0) @ second**2)

    def moved(a, b):
        first, second, variances = moments(a, b, fit)
        return first @ (fit.margin(a, b) - table.margin(a, b)) @ second / variances

    assert moved("X1", "X2") == pytest.approx(moved("X4", "X9"), rel=1e-6)


@pytest.mark.parametrize("missing", ["drop", "ignorable"])
@pytest.mark.filterwarnings("ignore:.*were dropped")
def test_gee_keeps_its_totals_and_converges_far_from_the_model(data, missing):
    items = [f"{scale}{i}" for scale in "ACENO" for i in range(1, 6)]
    table = sm.read_table(data / "bfi.csv", items, missing=missing)
    fit = sm.fit(table, sm.equal(*map(sm.mean, items)), method="gee")
    assert fit.converged
    assert [fit.margin(item).sum() for item in items] == pytest.approx([table.total] * 25)
