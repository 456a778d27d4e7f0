from itertools import combinations

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.api import lasso_path
from sparsemarg.api.parameterization import mll_of
from sparsemarg.problems.link import DenseLink
from sparsemarg.problems.loglinear_link import LoglinearLink
from sparsemarg.solvers.regression import lasso
from sparsemarg.solvers.regression.groups import Groups
from sparsemarg.solvers.regression.quadratic import maximise

MARGINS = [(0,), (1,), (0, 1), (1, 2), (0, 1, 2)]


def setting(rng, kind, zeros=0.0):
    table = problems.table(problems.counts(rng, (3, 3, 2), zeros))
    return table, sm.Parameterization(table, [["ABC"[a] for a in m] for m in MARGINS], kind)


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.parametrize("zeros", [0, 0.3])
@pytest.mark.parametrize("kind", ["local", "global", "continuation"])
def test_every_solution_meets_its_optimality_conditions(rng, kind, zeros, groups):
    table, p = setting(rng, kind, zeros)
    path = sm.lasso_path(table, p, penalties=12, groups=groups, weights={"A:B": 2})
    link, y = dense.marginal_parameters(table.shape, MARGINS, [kind] * 3), table.to_array().ravel()
    effects = np.array(["".join(filter(str.isalpha, name)) for name in p.names])
    for penalty, eta, deviance in zip(path.penalties, path.estimates, path.deviances):
        pi = dense.invert(link, eta, p.probabilities(eta).ravel())
        # A cell at zero pushes back, as the docs say.
        held = y + 1e-8 * y.sum() * (y == 0) * (kind != "local")
        score = np.linalg.lstsq((link.jacobian(pi) * pi).T, held - held.sum() * pi, rcond=None)[0]
        assert deviance == pytest.approx(dense.deviance(y, y.sum() * pi), abs=1e-5)
        slack = 1e-4 if pi.min() > 1e-6 else 1e-3  # rounding in `eta` moves a tiny cell
        for j, effect in enumerate(effects):
            own = np.flatnonzero(effects == effect) if groups else [j]
            nu = penalty * (len(effect) > 1) * (1 + (effect == "AB")) * len(own) ** 0.5
            if eta[own].any():
                assert_allclose(score[own], nu * eta[own] / np.linalg.norm(eta[own]), atol=slack)
            else:
                assert np.linalg.norm(score[own]) <= nu + slack
    assert path.df[0] == 12 > path.df[1]


@pytest.mark.parametrize("seed", range(10))
def test_global_logits_follow_a_table_with_nearly_empty_cells(seed):
    rng = np.random.default_rng(seed)
    n = rng.multinomial(5000, rng.dirichlet(np.full(27, 0.5))).reshape(3, 3, 3) + 1
    table = problems.table(n)
    assert sm.lasso_path(table, sm.Parameterization(table, [], "global"), penalties=15).converged


def test_no_penalty_is_the_saturated_fit(rng):
    table, p = setting(rng, "global")
    assert_allclose(
        sm.lasso_path(table, p, penalties=[0]).estimates[0], p.parameters(table), atol=1e-7
    )


@pytest.mark.parametrize("select", ["bic", "cv"])
def test_the_adaptive_lasso_recovers_a_planted_model(rng, select):
    shape, planted = (2,) * 5, {"A:B": 1.0, "B:C": -0.8, "D:E": 0.7, "A:B:C": 0.9}
    margins = [m for k in range(1, 6) for m in combinations("ABCDE", k)]
    p = sm.Parameterization(problems.table(np.ones(shape)), margins)
    pi = p.probabilities([planted.get(name, 0.0) for name in p.names])
    table = problems.table(rng.multinomial(100_000, pi.ravel()).reshape(shape))
    path = sm.lasso_path(table, p, adaptive=True, select=select)
    chosen = {name for name in path.selected if ":" in name}
    assert chosen == set(planted) if select == "bic" else chosen >= set(planted)
    refit = path.refit()
    assert refit.deviance <= path.deviances[path.best]
    assert (refit.df, refit.parameters().names) == (path.df[path.best], list(path.selected))
    assert refit.parameters()["A:B"].estimate == pytest.approx(1.0, abs=0.05)


def test_the_path_has_a_summary_a_frame_and_a_picture(rng):
    pytest.importorskip("matplotlib").use("agg")
    path = sm.lasso_path(*setting(rng, "local"), penalties=8)
    assert "by BIC" in path.summary()
    assert_allclose(path.to_frame()[path.names], path.estimates)
    assert_allclose(path.plot().axes[1].lines[0].get_ydata(), path.bic)


def test_a_path_that_is_cut_short_says_so(rng):
    with pytest.warns(sm.ConvergenceWarning, match="has not converged at"):
        assert not sm.lasso_path(*setting(rng, "local"), max_iter=1).converged


def test_an_empty_level_is_named():
    table = problems.table(np.array([[3.0, 4], [0, 0], [5, 1]]))
    with pytest.raises(sm.DataError, match="A=1 is never observed"):
        sm.lasso_path(table, sm.Parameterization(table, []))


@pytest.mark.parametrize("margins", [[], ["A", "B:C", "A:B:D"]])
@pytest.mark.parametrize("kind", ["local", "baseline", "effect"])
def test_the_fast_transform_gives_the_derivatives_of_the_dense_link(rng, kind, margins):
    y = rng.poisson(3, (3, 4, 2, 3)).astype(float)
    mll = mll_of(sm.Parameterization(problems.table(y), margins, kind))
    theta, y = np.log(rng.dirichlet(np.full(y.size, 3))), y.ravel()
    free, b, found = np.flatnonzero(rng.random(71) < 0.5), rng.normal(size=72), []
    for link in (LoglinearLink(mll), DenseLink(mll)):
        R = link.derivative(theta)
        score = R.solve(y, transposed=True)
        observed = R.observed_information(y, score, free, 0 * b)[0]
        found.append(
            [link.eta(theta), R.solve(b), score, observed, R.expected_information(9, free)]
        )
    for ours, theirs in zip(*found):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("size", [20, 150])
def test_the_active_set_finds_the_maximum_of_a_collinear_quadratic(rng, size):
    X = rng.normal(size=(2 * size, size)).cumsum(axis=1)
    H, g, nu = X.T @ X, 20 * rng.normal(size=size), 20.0 * (np.arange(size) > 2)
    start = rng.normal(size=size) * (rng.random(size) < 0.5)
    x = maximise(H, g + H @ -start, start, Groups(np.arange(size + 1)), nu, 1e-9)
    left = g - H @ x
    assert 3 < np.count_nonzero(x) < size
    assert_allclose(left[x != 0], (nu * np.sign(x))[x != 0], atol=1e-6)
    assert (np.abs(left) <= nu + 1e-6).all()


def test_a_table_of_many_cells_meets_the_optimality_conditions(rng):
    answers = rng.random((500, 14)) < rng.beta(2, 2, (500, 1))
    y = np.bincount(answers @ 2 ** np.arange(14), minlength=2**14).reshape((2,) * 14)
    table = sm.Table.from_array(y)
    p = sm.Parameterization(table, [])
    path = sm.lasso_path(table, p, penalties=[10, 3])
    left = y - 500 * p.probabilities(path.estimates[-1])
    for axis in range(14):
        left = np.flip(np.flip(left, axis).cumsum(axis), axis)
    score = np.array([left[tuple(int(x in own) for x in table.names)] for own in p.effects])
    eta, nu = path.estimates[-1], 3.0 * (np.arange(p.n_parameters) >= 14)
    assert path.converged
    assert_allclose(score[eta != 0], (nu * np.sign(eta))[eta != 0], atol=1e-5)
    assert (np.abs(score) <= nu + 1e-5).all()


@pytest.mark.parametrize("kind", ["continuation", "global"])
def test_a_path_along_empty_cells_takes_few_steps(monkeypatch, kind):
    rng, steps, step = np.random.default_rng(0), [], lasso.Lasso._step
    table = problems.table(rng.multinomial(60, rng.dirichlet(np.full(36, 0.7))).reshape(3, 4, 3))
    monkeypatch.setattr(lasso.Lasso, "_step", lambda *given: steps.append(1) or step(*given))
    assert sm.lasso_path(table, sm.Parameterization(table, [], kind)).converged
    assert len(steps) < 500


@pytest.mark.parametrize("kind", ["local", "continuation"])
def test_a_path_with_no_time_is_its_first_point(rng, kind):
    with pytest.warns(sm.ConvergenceWarning, match="time_limit with 1 of 50 penalties"):
        path = sm.lasso_path(*setting(rng, kind, 0.3), time_limit=0)
    assert "NOT CONVERGED" in path.summary()
    assert len(path.to_frame()) == len(path.to_dict()["estimates"]) == 1


@pytest.mark.parametrize(("solved", "kept"), [(4, 3), (12, 8)])
def test_a_time_limit_keeps_the_penalties_that_were_reached(rng, monkeypatch, solved, kept):
    given, solves, solve = setting(rng, "local"), [], lasso.Lasso.solve
    whole = sm.lasso_path(*given, penalties=8)
    monkeypatch.setattr(lasso.Lasso, "solve", lambda *given: solves.append(1) or solve(*given))
    monkeypatch.setattr(lasso_path, "out_of_time", lambda: len(solves) >= solved)
    with pytest.warns(sm.ConvergenceWarning, match=f"{kept} of 8 penalties on the path, so BIC"):
        path = sm.lasso_path(*given, penalties=8, select="cv")
    assert (path.converged, path.cv) == (False, None)
    assert_allclose(path.estimates, whole.estimates[:kept])
