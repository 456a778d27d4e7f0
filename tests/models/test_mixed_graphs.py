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
    """Those that the statements make zero, for each table along the first axis of `p`."""
    found = []
    for a, b, given in statements:
        axes = [1 + names.index(x) for x in (a, b, *given)]
        margin = np.einsum(p, range(p.ndim), [0, *axes])
        found.append(np.diff(np.diff(np.log(margin), axis=1), axis=2).reshape(len(p), -1))
    return np.hstack(found)


def fitted_separately(table, statements):
    """The deviance under a growing penalty on all the statements, and their rank at its maximum."""
    n, names = table.to_array(), list(table.names)
    x, root = np.log(n).ravel(), np.sqrt(n).ravel()

    def h(x):
        return log_odds_ratios(np.exp(x).reshape(-1, *n.shape), names, statements)

    def jacobian(x):
        return h(x + 1e-20j * np.eye(len(x))).imag.T * 1e20

    def residuals(x, weight):
        m = np.exp(x)
        deviances = np.maximum(2 * (root**2 * (2 * np.log(root) - x) - root**2 + m), 0)
        return np.concatenate([np.sign(m - root**2) * np.sqrt(deviances), weight * h(x)[0]])

    def derivative(x, weight):
        r, gap = residuals(x, weight)[: len(x)], np.exp(x) - root**2
        own = np.divide(gap, r, out=root.copy(), where=np.abs(r) > 1e-4)
        return np.vstack([np.diag(own), weight * jacobian(x)])

    for weight in (1e2, 1e5):
        x = least_squares(residuals, x, derivative, method="lm", args=(weight,), ftol=1e-7).x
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
    assert np.abs(log_odds_ratios(fit.to_array()[None], list(table.names), statements)).max() < 1e-6
    deviance, df = fitted_separately(table, statements)
    assert (fit.deviance, fit.df) == (pytest.approx(deviance, rel=1e-4), df)
    assert said or len(fit.parameters()) == fit.n_parameters


@pytest.mark.parametrize(
    ("kind", "arrows", "lines", "is_smooth"),
    [
        ("II", "AC", "BC CD", False),
        ("II", "AC", "BC CD DE EB", False),
        ("II", "AC BE", "CD DE", True),
        ("II", "AE", "BC CD DE", True),
        ("II", "AB AC BD", "CD DE", False),
        ("admg", "AB BC CD", "BD", True),  # Verma's graph, whose one independence is A _||_ C | B
        ("admg", "AB CD", "AD BC", True),  # two districts with an arrow each way
        ("admg", "AB BC", "BC CD", True),
    ],
)
def test_hard_graph_matches_its_separations_apart_and_whole(kind, arrows, lines, is_smooth):
    arrows, lines = ([tuple(edge) for edge in edges.split()] for edges in (arrows, lines))
    nodes = sorted({name for edge in arrows + lines for name in edge})
    table = counts((2,) * 5 if len(nodes) == 5 else (2, 3, 2, 2))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = model_of(kind, nodes, arrows, lines)
        fits = [sm.fit(table, model, method=method) for method in ("auto", "lagrangian")]
    deviance, df = fitted_separately(table, separations(kind, nodes, arrows, lines))
    for fit in fits:
        assert (fit.converged, fit.deviance, fit.df) == (True, pytest.approx(deviance, 1e-4), df)
    assert len(said) == 2 * (not is_smooth)


def test_graph_not_known_to_be_smooth_says_why_in_a_warning_and_its_summary(tmp_path):
    with pytest.warns(sm.SparsemargWarning, match=r"not known to be smooth.*A line B - D"):
        fit = sm.fit(counts((2, 2, 2, 2)), ROUGH)
    fit.save(tmp_path / "fit.smg")
    assert "smooth" in sm.load(tmp_path / "fit.smg").summary()


@pytest.mark.parametrize(
    ("text", "other"),
    [
        ("admg(A -> C, B -> C -> D, E)", "dag(A -> C, B -> C -> D, E)"),
        ("admg(A <-> B <-> C <-> D <-> E)", "bidirected(A <-> B <-> C <-> D <-> E)"),
        ("admg(A -> B, B <-> C <-> D -> E)", "chain_graph(A -> B, B <-> C <-> D -> E)"),
        ("chain_graph(A - B - C - D - A, D -> E; type II)", "[A B][B C][C D][A D][D E]"),
    ],
)
def test_special_case_has_the_fit_and_errors_of_the_simpler_model(text, other):
    a, b = (sm.fit(counts((2, 3, 2, 2, 2)), model) for model in (text, other))
    assert (a.deviance, a.df) == (pytest.approx(b.deviance), b.df)
    assert a.standard_errors("B", "E") == pytest.approx(b.standard_errors("B", "E"))
    if not other.startswith("["):
        assert a.parameters().names == b.parameters().names
        assert a.parameters().estimates == pytest.approx(b.parameters().estimates, abs=1e-6)


def test_parameter_of_a_head_is_in_the_margin_of_the_head_and_its_tail():
    fit = sm.fit(counts((2, 2, 2, 2)), "admg(A -> B -> C -> D, B <-> D)")
    m = fit.margin("B", "C")
    assert fit.parameters()["B:C"].estimate == pytest.approx(np.diff(np.diff(np.log(m)).T).item())


def test_long_mixed_graph_is_fitted_block_by_block():
    names = [f"V{i}" for i in range(60)]
    table = sm.Table.from_records(np.random.default_rng(0).integers(0, 2, (3000, 60)), names)
    fit = sm.fit(table, sm.admg(list(pairwise(names)), list(zip(names[1::20], names[3::20]))))
    assert fit.converged
    assert fit.n_parameters == len(fit.parameters())


@pytest.mark.parametrize("kind", ["admg", "I", "II", "IV"])
def test_text_of_a_graph_reads_back_as_the_same_graph(kind):
    for seed in range(5):
        model = model_of(kind, *random_graph(kind, seed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            a, b = (sm.fit(counts((2,) * 5), x) for x in (model, str(model)))
        assert (a.deviance, a.df) == (pytest.approx(b.deviance, abs=1e-6), b.df)


def test_lists_dicts_networkx_and_text_give_one_mixed_graph():
    models = [
        sm.admg([("A", "B")], [("B", "C")]),
        sm.admg({"B": "A"}, {"C": ["B"]}),
        sm.admg(nx.DiGraph([("A", "B")]), nx.Graph([("B", "C")])),
        sm.fit(counts((2, 2, 2)), "admg(A -> B <-> C)").model,
    ]
    assert set(map(str, models)) == {"admg(A -> B, B <-> C)"}


@pytest.mark.parametrize("option", ["; type II", ", type=2", "; type='ii'"])
def test_type_may_be_written_as_other_options_are(option):
    fit = sm.fit(counts((2, 2, 2)), f"chain_graph(A -> B - C{option}); B = C")
    assert str(fit.model) == "chain_graph(A -> B, B - C; type II); B = C"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("admg(A -> B -> C -> A, A <-> B)", "has a cycle"),
        ("admg(A - B)", "expected '->', '<->'"),
        ("chain_graph(A -> B - C - A; type II)", "cycle"),
        ("chain_graph(A <-> B; type II)", "line of type IV"),
        ("chain_graph(A - B; type III)", "'I', 'II' or 'IV'"),
        ("chain_graph(A - B; II)", "expected the type"),
    ],
)
def test_bad_graph_is_refused(text, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.fit(counts((2, 2, 2)), text)


def test_part_of_a_bidirected_graph_keeps_the_names_of_the_first_release():
    fit = sm.fit(counts((2,) * 7), "bidirected(A <-> B <-> C <-> D <-> E <-> F, G)")
    names = fit.parameters().names
    assert (fit.method, len(names), names[21:24]) == ("mobius", 43, ["A (2)", "C (2)", "D (2)"])
    assert list(fit.to_dict()["parameters"]) == names
