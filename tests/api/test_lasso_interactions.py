"""The lasso among interactions, by pseudo-likelihood."""

import json
from functools import reduce
from itertools import combinations
from math import comb, log, prod

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import logsumexp

import sparsemarg as sm
from sparsemarg.api.lasso_path import _folds
from sparsemarg.problems.pseudolikelihood import Candidates, PseudoLikelihood
from sparsemarg.results.table import crosstab_of
from sparsemarg.solvers.regression import pseudo_path

NAMES = "ABCD"


def counts_of(shape=(3, 2, 4, 2), seed=0):
    """Return uneven counts, with some zeros."""
    rng = np.random.default_rng(seed)
    return rng.poisson(12 * rng.gamma(1.0, size=shape)).astype(float)


def table_of(y):
    return sm.Table.from_array(y, list(NAMES[: y.ndim]))


class Dense:
    """The penalised pseudo-likelihood, with every cell listed and the design written out."""

    def __init__(self, y, order):
        self.y, axes, contrasts = y, range(y.ndim), []
        for axis in axes:
            p = np.moveaxis(y, axis, 0).reshape(y.shape[axis], -1).sum(axis=1) / y.sum()
            basis = null_space(np.ones((1, len(p))))
            contrasts.append((basis - p @ basis) / np.sqrt((1 - p @ p) / (len(p) - 1)))
        self.X = {
            e: reduce(np.kron, [contrasts[a] if a in e else np.ones((y.shape[a], 1)) for a in axes])
            for k in range(1, order + 1)
            for e in combinations(axes, k)
        }

    def parameters(self, path):
        found = {}
        for e, X in self.X.items():
            shape = [size if a in e else 1 for a, size in enumerate(self.y.shape)]
            term = path.effect(*(NAMES[a] for a in e)).reshape(shape)
            found[e] = np.linalg.lstsq(X, (term + 0 * self.y).ravel(), rcond=None)[0]
        return found

    def at(self, beta, y):
        """Return the log pseudo-likelihood, and the score of each effect."""
        theta = sum(self.X[e] @ b for e, b in beta.items()).reshape(y.shape)
        logs = [theta - logsumexp(theta, axis, keepdims=True) for axis in range(y.ndim)]
        residual = sum(y - y.sum(a, keepdims=True) * np.exp(own) for a, own in enumerate(logs))
        return (y * sum(logs)).sum(), {e: residual.ravel() @ X for e, X in self.X.items()}

    def with_ridge(self, effects, y):
        cuts = np.cumsum([self.X[e].shape[1] for e in effects])

        def loss(x):
            loglik, score = self.at(dict(zip(effects, np.split(x, cuts))), y)
            return x @ x / 2 - loglik, x - np.concatenate([score[e] for e in effects])

        return dict(zip(effects, np.split(minimize(loss, np.zeros(cuts[-1]), jac=True).x, cuts)))


@pytest.mark.parametrize(("order", "penalty"), [(2, 30.0), (2, 0.0), (3, 30.0), (4, 60.0)])
def test_the_estimates_meet_the_dense_optimality_conditions(order, penalty):
    y = counts_of()
    path, dense = sm.lasso_path(table_of(y), order=order, penalties=[penalty]), Dense(y, order)
    loglik, scores = dense.at(beta := dense.parameters(path), y)
    assert path.converged
    assert path.pseudo_loglik[0] == pytest.approx(loglik, rel=1e-10)
    assert 0 < len(path.selected) < path.n_candidates or not penalty
    for e, b in beta.items():
        nu, length = penalty * len(e) * np.sqrt(len(b)) * (len(e) > 1), np.linalg.norm(b)
        if length:
            assert_allclose(scores[e], nu * b / length, atol=1e-5)
        else:
            assert np.linalg.norm(scores[e]) <= nu
        if len(e) > 1:
            assert path.selected.get(tuple(NAMES[a] for a in e), 0) == pytest.approx(length)


def test_every_candidate_has_its_dense_score_and_the_information_is_its_derivative():
    y = counts_of()
    candidates = Candidates(crosstab_of(table_of(y)).cells.listed(), 4)
    effects, counts = np.arange(len(candidates.sizes)), candidates.counts
    assert [candidates.number(candidates.variables(e)) for e in effects] == list(effects)
    objective = PseudoLikelihood(candidates, effects)
    beta, step = np.random.default_rng(1).normal(0, 0.2, (2, y.size - 1))
    up, down = (objective.evaluate(beta + h * step, counts)[1] for h in (1e-6, -1e-6))
    parts = np.split(objective.evaluate(beta, counts)[1], objective.ends[1:-1])
    assert_allclose(
        candidates.score_lengths(objective.residuals(counts)), list(map(np.linalg.norm, parts))
    )
    (blocks, diagonal), H = objective.information(counts), np.zeros((len(beta), len(beta)))
    for own in np.split(objective.places, objective.cuts[1:-1]):
        block, blocks = np.split(blocks, [len(own) ** 2])
        H[np.ix_(own, own)] += block.reshape(len(own), -1)
    assert_allclose(H @ step, (down - up) / 2e-6, atol=1e-4)
    assert_allclose(diagonal, H.diagonal())


def test_the_criteria_are_those_of_a_dense_refit():
    y = counts_of()
    path, dense = sm.lasso_path(table_of(y), order=3, penalties=[30.0]), Dense(y, 3)
    kept = [e for e in dense.X if len(e) == 1 or tuple(NAMES[a] for a in e) in path.selected]
    misfit = -2 * dense.at(dense.with_ridge(kept, y), y)[0]
    sizes = [prod(y.shape[a] - 1 for a in e) for e in kept]
    charged = np.dot(sizes, list(map(len, kept)))
    assert path.n_parameters[0] == sum(sizes)
    assert path.aic[0] == pytest.approx(misfit + 2 * charged, abs=1e-2)
    assert path.bic[0] == pytest.approx(misfit + log(y.sum()) * charged, abs=1e-2)
    assert path.ebic - path.bic == pytest.approx(
        sum(2 * len(e) * log(comb(3, len(e) - 1)) for e in kept)
    )


def test_cross_validation_scores_the_held_out_records():
    y = counts_of()
    path, dense = sm.lasso_path(table_of(y), penalties=[0.0], select="cv", folds=3), Dense(y, 2)
    expected, held = 0.0, np.zeros(y.shape)
    for fold in _folds(y[y > 0], 3, 0):
        held[y > 0] = fold
        expected -= 2 * dense.at(dense.with_ridge(list(dense.X), y - held), held)[0]
    assert path.cv[0] == pytest.approx(expected, abs=1e-2)


def simulated(n, seed, size=15):
    """Return a sample from a random decomposable model with cliques of 2 and 3, and its graph."""
    rng, graph = np.random.default_rng(seed), nx.empty_graph(["X0"])
    levels, parents, x = rng.integers(2, 4, size), {0: []}, np.zeros((size, n), int)
    draws = np.random.default_rng([seed, n])
    for v in range(size):
        logits = np.zeros((n, levels[v]))
        if v:
            u = int(rng.integers(v))
            parents[v] = [u, *parents[u][: rng.integers(2)]]
        for u in parents[v]:
            scores = np.outer(np.linspace(-1, 1, levels[u]), np.linspace(-1, 1, levels[v]))
            logits += (rng.choice([-1, 1]) * rng.uniform(0.3, 0.5) * scores)[x[u]]
            graph.add_edge(f"X{u}", f"X{v}")
        x[v] = (logits + draws.gumbel(size=logits.shape)).argmax(axis=1)
    return sm.Table.from_records({f"X{v}": own for v, own in enumerate(x)}), graph


@pytest.mark.parametrize("seed", [0, 1])
def test_the_true_graph_is_recovered_as_the_sample_grows(seed):
    errors = []
    for n in (50, 300, 5000):
        table, truth = simulated(n, seed)
        path = sm.lasso_path(table, penalties=30, select="ebic", tol=1e-6)
        assert path.converged
        assert nx.is_chordal(truth)
        errors.append(nx.symmetric_difference(path.graph, truth).number_of_edges())
    assert errors[0] > errors[1] > errors[2] == 0


def test_an_interaction_of_three_is_found_where_no_pair_shows_it():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(8, 1000))
    x[5] = x[1] ^ x[3] ^ (rng.random(1000) < 0.2)
    path = sm.lasso_path(sm.Table.from_records(dict(zip("ABCDEFGH", x))), order=3, select="ebic")
    assert list(path.selected) == [("B", "D", "F")]
    assert str(path.model) == "[A][B D F][C][E][G][H]"
    assert path.graph.number_of_edges() == 3
    assert path.refit().n_parameters == 12


def test_the_path_starts_where_the_first_interaction_enters():
    table = table_of(counts_of())
    largest = sm.lasso_path(table, penalties=1).penalties[0]
    path = sm.lasso_path(table, penalties=[largest, 0.999 * largest])
    assert path.to_frame()["n_effects"].tolist() == [0, 1]


def test_the_order_of_levels_and_an_unobserved_one_change_nothing():
    y = counts_of()
    other = np.insert(y[[2, 0, 1]], 1, 0.0, axis=2)
    a, b = (sm.lasso_path(table_of(own), penalties=8) for own in (y, other))
    assert_allclose(a.strengths, b.strengths, atol=1e-7)
    assert_allclose(a.bic, b.bic, atol=1e-2)


def test_a_constant_variable_stands_alone():
    y = np.stack([counts_of((3, 3)), np.zeros((3, 3))])
    path = sm.lasso_path(table_of(y))
    assert str(path.model) == "[A][B C]"
    assert "Only one level" in path.summary()


def test_copies_of_a_variable_and_a_level_seen_once_converge():
    x = np.random.default_rng(0).integers(3, size=(3, 200))
    x[1], x[2, 0] = x[0], 3
    path = sm.lasso_path(sm.Table.from_records(dict(zip("ABC", x))), select="cv", penalties=12)
    assert path.converged
    assert next(iter(path.selected)) == ("A", "B")


def test_weights_scale_the_penalty_and_an_unpenalised_effect_is_always_kept():
    table = table_of(counts_of())
    doubled = sm.lasso_path(table, penalties=[15], weights=dict.fromkeys(combinations(NAMES, 2), 2))
    assert doubled.selected == pytest.approx(sm.lasso_path(table, penalties=[30]).selected)
    assert list(sm.lasso_path(table, penalties=1, unpenalised=["D:B"]).selected) == [("B", "D")]


def test_the_result_says_how_it_was_found():
    path = sm.lasso_path(table_of(counts_of()), select="aic")
    assert isinstance(path, sm.InteractionPath)
    assert path.best == path.aic.argmin()
    assert "pseudo-likelihood" in path.summary()
    assert "optimistic" in path.summary()
    assert json.loads(json.dumps(path.to_dict()))["criterion"] == "aic"
    assert_allclose(path.effect("C", "A"), path.effect("A", "C").T)


def test_a_path_that_is_cut_short_says_why(monkeypatch):
    table = table_of(counts_of())
    with pytest.warns(sm.ConvergenceWarning, match="time_limit with 1 of 50"):
        assert not sm.lasso_path(table, time_limit=0).converged
    with pytest.warns(sm.ConvergenceWarning, match="max_iter"):
        assert "NOT CONVERGED" in sm.lasso_path(table, max_iter=1).summary()
    monkeypatch.setattr(pseudo_path, "_PATIENCE", 0)
    assert "had passed its" in sm.lasso_path(table).summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1}, "order must be"),
        ({"adaptive": True}, "needs a parameterization"),
        ({"weights": [1, 2]}, "dict by effect"),
        ({"weights": {"A:B": -1}}, "negative"),
        ({"unpenalised": ["A:B:C"]}, "order=3"),
        ({"unpenalised": ["A:Z"]}, "Z"),
        ({"unpenalised": list(combinations(NAMES, 2))}, "No interaction is penalised"),
    ],
)
def test_an_argument_that_does_not_apply_is_refused(options, message):
    with pytest.raises(sm.SparsemargError, match=message):
        sm.lasso_path(table_of(counts_of()), **options)


def test_blanks_a_design_and_too_many_candidates_are_refused():
    rows = {"A": [0, 1, 0, 1, None], "B": [0, 1, 1, 0, 1]}
    with pytest.raises(sm.DataError, match="complete records"):
        sm.lasso_path(sm.Table.from_records(rows, missing="ignorable"))
    rows = {"A": [0, 1, 0, 1], "B": [0, 1, 1, 0], "w": [1.0, 2.0, 1.5, 1.0]}
    with pytest.raises(sm.ModelError, match="survey design"):
        sm.lasso_path(sm.Table.from_records(rows, design=sm.Design(weights="w")))
    with pytest.raises(sm.TooLargeError, match="lower the order"):
        sm.lasso_path(simulated(20, 0, 50)[0], order=20)
