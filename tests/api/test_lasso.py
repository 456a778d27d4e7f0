from itertools import combinations

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm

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
