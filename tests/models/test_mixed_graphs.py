"""Mixed graphs and type II chain graphs, against separations that are found by brute force."""

import warnings
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import least_squares

import sparsemarg as sm

ROUGH = "chain_graph(A -> C, B - C - D; type II)"  # it has (B,D) _||_ A and B _||_ D | (A,C)


def counts(shape, seed=0):
    """A table with every interaction, but near enough to uniform to have one maximum."""
    rng = np.random.default_rng(seed)
    return sm.Table.from_array(rng.integers(60, 140, shape), list("ABCDEFGH"[: len(shape)]))


def random_graph(kind, seed):
    rng = np.random.default_rng(seed)
    nodes = [str(x) for x in rng.permutation(list("ABCDE"[: 4 + seed % 2]))]
    pairs = list(combinations(nodes, 2))
    if kind == "admg":
        return nodes, *([pair for pair in pairs if rng.random() < 0.35] for _ in range(2))
    block = dict(zip(nodes, np.cumsum(rng.random(len(nodes)) < 0.3) + (np.arange(len(nodes)) > 0)))
    arrows = [(a, b) for a, b in pairs if block[a] != block[b] and rng.random() < 0.4]
    return nodes, arrows, [(a, b) for a, b in pairs if block[a] == block[b] and rng.random() < 0.7]


def model_of(kind, nodes, arrows, lines):
    parents = {b: [a for a, child in arrows if child == b] for b in nodes}
    return sm.admg(parents, lines) if kind == "admg" else sm.chain_graph(parents, lines, type=kind)


def connected(kind, arrows, lines, start, given):
    """The nodes that an open walk reaches. It passes a collider or triplex only if it is given."""
    end = "head" if kind == "admg" else "line"
    steps = [(a, "tail", "head", b) for a, b in arrows] + [(a, end, end, b) for a, b in lines]
    steps += [step[::-1] for step in steps]
    seen, waiting = set(), [(b, mark) for a, _, mark, b in steps if a == start]
    while waiting:
        if (state := waiting.pop()) not in seen:
            seen.add(state)
            for a, leaving, mark, b in steps:
                collides = {state[1], leaving} in ({"head"}, {"head", "line"})
                if a == state[0] and collides == (a in given):
                    waiting.append((b, mark))
    return {node for node, _ in seen}


def separations(kind, nodes, arrows, lines):
    """Every `a _||_ b | given` for single `a` and `b`, which together imply those of sets."""
    return [
        (a, b, given)
        for a, b in combinations(sorted(nodes), 2)
        for k in range(len(nodes) - 1)
        for given in combinations(sorted(set(nodes) - {a, b}), k)
        if b not in connected(kind, arrows, lines, a, given)
    ]


def log_odds_ratios(p, names, statements):
    found = []
    for a, b, given in statements:
        axes = [names.index(x) for x in (a, b, *given)]
        margin = np.einsum(p, range(p.ndim), axes)
        found.append(np.diff(np.diff(np.log(margin), axis=0), axis=1).ravel())
    return np.concatenate(found)


def fitted_separately(table, statements):
    """The deviance under a growing penalty on all the statements, and their rank at its maximum."""
    n, names = table.to_array(), list(table.names)
    x, root = np.log(n).ravel(), np.sqrt(n).ravel()

    def h(x):
        return log_odds_ratios(np.exp(x).reshape(n.shape), names, statements)

    def jacobian(x):
        return np.array([h(x + 1e-20j * e).imag * 1e20 for e in np.eye(len(x))]).T

    def residuals(x, weight):
        m = np.exp(x)
        deviances = np.maximum(2 * (root**2 * (2 * np.log(root) - x) - root**2 + m), 0)
        return np.concatenate([np.sign(m - root**2) * np.sqrt(deviances), weight * h(x)])

    def derivative(x, weight):
        r, gap = residuals(x, weight)[: len(x)], np.exp(x) - root**2
        own = np.divide(gap, r, out=root.copy(), where=np.abs(r) > 1e-4)
        return np.vstack([np.diag(own), weight * jacobian(x)])

    for weight in (1e1, 1e3, 1e5):
        x = least_squares(residuals, x, derivative, method="lm", args=(weight,), xtol=1e-12).x
    return (residuals(x, 0) ** 2).sum(), np.linalg.matrix_rank(jacobian(x), 1e-6)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kind", ["admg", "II"])
def test_graph_has_the_deviance_and_df_of_its_separations(kind, seed):
    graph = random_graph(kind, seed)
    table = counts((2,) * 5 if seed % 2 else (2, 3, 2, 2), seed)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = sm.fit(table, model_of(kind, *graph))
    assert fit.converged
    if not (statements := separations(kind, *graph)):
        assert fit.df == 0
        return
    assert np.abs(log_odds_ratios(fit.to_array(), list(table.names), statements)).max() < 1e-6
    deviance, df = fitted_separately(table, statements)
    assert (fit.deviance, fit.df) == (pytest.approx(deviance, rel=1e-4), df)
    assert said or len(fit.parameters()) == fit.n_parameters
