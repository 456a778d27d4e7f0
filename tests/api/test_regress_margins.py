"""`regress` margin by margin, beside the dense Jacobian that finite differences hold."""

import pickle
from functools import reduce
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.linalg import batches
from sparsemarg.problems import margin_sweep, strata, triangular


def answers(rng, shape, n=400):
    x, u = rng.integers(0, 40, n) / 20 - 1, rng.normal(size=n)
    data = {"x": x, "id": rng.integers(0, 80, n), "w": rng.uniform(1, 2, n)}
    for name, c in zip("ABCDEFG", shape):
        latent = 0.5 * (x + u) + rng.logistic(size=n)
        data[name] = np.digitize(latent, np.quantile(latent, np.arange(1, c) / c))
    return data


def fit_pairs(data, names, **options):
    zero = [list(e) for k in range(3, len(names) + 1) for e in combinations(names, k)]
    return sm.regress(data, list(names), dict.fromkeys(names, "x"), zero=zero, **options)


@pytest.mark.parametrize("small", [3, 32])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"logits": "effect", "cluster": "id"},
        {"logits": "global", "parallel": True},
        {"logits": {"A": "continuation", "B": "baseline"}, "design": sm.Design(weights="w")},
        {"margins": ["A", "B", "C"], "logits": "baseline"},
        {"margins": ["A:B", "B:C"], "logits": {"C": "reverse-continuation"}},
    ],
)
def test_the_fit_and_its_errors_are_those_of_the_dense_jacobian(rng, monkeypatch, options, small):
    data = answers(rng, (3, 4, 2))
    whole = fit_pairs(data, "ABC", **options)
    monkeypatch.setattr(strata, "_FEW_CELLS", 0)
    monkeypatch.setattr(strata, "_COSTLY", 0 if small == 3 else 99)
    monkeypatch.setattr(triangular, "_SMALL", small)
    monkeypatch.setattr(triangular, "_LARGE", small)
    monkeypatch.setattr(margin_sweep, "_BATCH", 20_000)
    monkeypatch.setattr(margin_sweep, "_LOOPED", 0 if small == 3 else 10**9)
    parts = fit_pairs(data, "ABC", **options)
    assert parts.converged
    assert parts.loglik == pytest.approx(whole.loglik, abs=1e-8)
    for errors in ("expected", "observed", "robust"):
        found, wanted = parts.parameters(errors), whole.parameters(errors)
        assert_allclose(found.estimates, wanted.estimates, atol=1e-6)
        assert_allclose(found.covariance, wanted.covariance, atol=1e-6)
    new = {"x": [-2.0, 0.3]}
    assert_allclose(pickle.loads(pickle.dumps(parts)).predict(new), whole.predict(new), atol=1e-6)


def test_the_tables_of_many_responses_have_the_parameters_of_the_model(rng):
    fit = fit_pairs(answers(rng, (2,) * 7), "ABCDEFG")
    beta, p = fit.parameters(), fit.predict({"x": [0.7]})[0]
    assert fit.converged
    logit = np.diff(np.log(p.sum(axis=(1, 2, 3, 4, 5, 6))))[0]
    assert logit == pytest.approx(beta["A|intercept"].estimate + 0.7 * beta["A|x"].estimate)
    highest = reduce(lambda logs, _: np.diff(logs, axis=0)[0], range(7), np.log(p))
    assert highest == pytest.approx(0, abs=1e-8)


def test_separation_is_named_among_many_cells(rng):
    data = answers(rng, (2, 4, 5), 300)
    data["x"] = np.round(data["x"])
    data["A"] = np.where(data["x"] > 0, 1, data["A"])
    with pytest.warns(sm.ConvergenceWarning, match=r"separation.* A\|"):
        sm.regress(data, list("ABC"), {"A": "C(x)"}, zero=["A:B:C", "A:B", "A:C"])


def test_a_fit_that_time_cuts_short_of_its_information_has_no_errors(rng):
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        fit = fit_pairs(answers(rng, (2,) * 7), "ABCDEFG", time_limit=0)
    assert np.isfinite(fit.loglik)
    assert np.isnan(fit.parameters().covariance).all()
    assert "NOT CONVERGED" in fit.summary()


@pytest.mark.parametrize("shape", [(5,), (2, 2, 2), (3, 5, 4), (4, 4, 4, 4, 4)])
@pytest.mark.parametrize("most", [1, 40])
def test_the_inverse_on_a_grid_is_that_of_the_matrix(rng, monkeypatch, shape, most):
    monkeypatch.setattr(batches, "_MOST_ITERATIONS", most)
    p, D = rng.lognormal(size=(3, *shape)), reduce(np.kron, [np.diff(np.eye(c)).T for c in shape])
    b = rng.normal(size=(3, len(D), 2))
    wanted = np.array([np.linalg.solve(D / x.ravel() @ D.T, y) for x, y in zip(p, b)])
    assert_allclose(batches.GridInverse(p).times(b), wanted, atol=1e-8)
    p[1], wanted[1] = np.nan, np.nan
    found = batches.GridIteration(np.moveaxis(p, 0, -1)).times(b[..., 0].T, 1e-12)
    assert_allclose(found.T, wanted[..., 0], atol=1e-7)
