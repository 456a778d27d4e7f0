"""The search among decomposable models, against one that fits every neighbouring graph."""

import json
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from samples import Sample
from settings import with_blanks
from workloads import steady

import sparsemarg as sm
from sparsemarg.cli import main
from sparsemarg.solvers.selection import scores


def decomposable(size, people, seed):
    """Records from a random decomposable model, each variable hanging on a clique before it."""
    rng, graph, cliques = np.random.default_rng(seed), nx.empty_graph([0]), [[0]]
    levels = rng.integers(2, 4, size)
    effects, records = rng.choice([-1.0, 1.0], (size, size)), np.zeros((people, size), int)
    for j in range(size):
        clique = cliques[rng.integers(len(cliques))]
        parents = rng.permutation(clique)[: rng.integers(1, 3) * bool(j)].tolist()
        lean = (records[:, parents] > 0) @ effects[j, parents] - effects[j, parents].sum() / 2
        draws = np.random.default_rng([seed, j]).gumbel(size=(people, levels[j]))
        records[:, j] = (np.outer(lean, np.arange(levels[j]) > 0) + draws).argmax(axis=1)
        graph.add_edges_from((parent, j) for parent in parents)
        cliques.append([*parents, j])
    return records, nx.relabel_nodes(graph, lambda j: f"X{j + 1}")


def edges(graph):
    return set(map(frozenset, graph.edges))


def criterion_of(table, graph, criterion):
    return getattr(sm.fit(table, sm.loglinear(*nx.find_cliques(graph))), criterion)


def neighbours(graph, adding):
    for pair in combinations(graph, 2):
        if graph.has_edge(*pair) != adding:
            other = graph.copy()
            (other.add_edge if adding else other.remove_edge)(*pair)
            if nx.is_chordal(other):
                yield other


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize(("criterion", "seed"), [("bic", 0), ("bic", 1), ("aic", 2), ("aic", 3)])
def test_each_step_is_the_best_of_those_that_keep_the_graph_chordal(direction, criterion, seed):
    table = sm.Table.from_records(decomposable(6, 500, seed)[0])
    graph = (nx.empty_graph if direction == "forward" else nx.complete_graph)(table.names)
    gains, value = [], criterion_of(table, graph, criterion)
    while others := list(neighbours(graph, direction == "forward")):
        values = [criterion_of(table, other, criterion) for other in others]
        if min(values) >= value:
            break
        gains.append(value - min(values))
        graph, value = others[np.argmin(values)], min(values)
    found = sm.select_model(table, criterion=criterion, direction=direction)
    assert edges(found.graph) == edges(graph)
    assert [step.gain for step in found.steps] == pytest.approx(gains)


@pytest.mark.parametrize("seed", range(4))
def test_both_ways_ends_where_no_one_edge_helps_and_no_worse_than_forward(seed):
    records = steady(7, 2, 300, seed, echo=0.3)
    table = sm.Table.from_records(records)
    found, forward = (
        sm.select_model(table, criterion="aic", direction=x) for x in ("both", "forward")
    )
    assert nx.is_chordal(found.graph)
    assert found.fit.aic <= forward.fit.aic + 1e-9
    others = [*neighbours(found.graph, True), *neighbours(found.graph, False)]
    assert min(criterion_of(table, other, "aic") for other in others) > found.fit.aic - 1e-6
    assert set(map(frozenset, found.cliques)) == set(map(frozenset, nx.find_cliques(found.graph)))
    apart = criterion_of(table, nx.empty_graph(table.names), "aic")
    assert found.to_frame()["gain"].sum() == pytest.approx(apart - found.fit.aic)


@pytest.mark.parametrize("criterion", ["bic", "test"])
def test_the_true_graph_is_found_as_the_sample_grows(criterion):
    def n_wrong(people, seed):
        records, truth = decomposable(15, people, seed)
        found = sm.select_model(sm.Table.from_records(records), criterion=criterion)
        return len(edges(found.graph) ^ edges(truth))

    few, some, many = (sum(n_wrong(n, seed) for seed in range(5)) for n in (200, 2000, 40_000))
    assert few > some >= many
    assert many <= 1


def test_tests_seldom_join_independent_variables(rng):
    tables = (sm.Table.from_records(rng.integers(3, size=(300, 12))) for _ in range(150))
    assert sum(bool(sm.select_model(x, criterion="test").steps) for x in tables) <= 15


def test_cliques_of_two_give_the_tree_of_chow_and_liu():
    table = sm.Table.from_records(steady(8, 3, 2000, echo=0.3))
    whole = nx.Graph()
    for a, b in combinations(table.names, 2):
        whole.add_edge(a, b, weight=sm.fit(table, sm.independent(a, b)).deviance)
    found = sm.select_model(table, max_clique=2)
    assert edges(found.graph) == edges(nx.maximum_spanning_tree(whole))


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
def test_the_rules_are_kept(direction):
    table = sm.Table.from_records(steady(7, 2, 1000, echo=0.3))
    cycle = [("X1", "X4"), ("X4", "X7"), ("X7", "X3"), ("X3", "X1")]
    rules = {"required": cycle, "forbidden": [("X2", "X1")], "max_clique": 3}
    graph = sm.select_model(table, direction=direction, **rules).graph
    assert all(graph.has_edge(*pair) for pair in cycle)
    assert not graph.has_edge("X1", "X2")
    assert nx.is_chordal(graph)
    assert max(map(len, nx.find_cliques(graph))) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [("X1", "X2")], "forbidden": [("X2", "X1")]}, "forbidden, and also required"),
        ({"required": [("X1", "X2")], "max_clique": 1}, "need a clique of 2"),
        ({"required": ["X1", "X2"]}, "takes pairs of variables"),
        ({"forbidden": [("X1", "X9")]}, "no variable 'X9'"),
        ({"alpha": 5}, "alpha must be"),
        ({"criterion": "cv"}, "criterion must be one of"),
    ],
)
def test_bad_rules_are_named(options, message):
    with pytest.raises(sm.SparsemargError, match=message):
        sm.select_model(sm.Table.from_records(steady(3, 2, 50)), **options)


@pytest.mark.parametrize("most", [1 << 20, 0])
def test_an_edge_is_scored_on_the_records_that_have_its_clique(most, monkeypatch):
    monkeypatch.setattr(scores, "_MOST_COUNTED", most)
    frame = pd.DataFrame(
        with_blanks(lambda _: steady(5, 3, 3000, echo=0.3), 1), columns=list("ABCDE")
    )
    found = sm.select_model(sm.Table.from_records(frame, missing="ignorable"))
    assert found.converged
    assert "have its clique" in " ".join(found.to_dict()["notes"])
    assert any(step.given for step in found.steps)
    for _, edge, given, deviance, *_ in found.steps:
        own = sm.Table.from_records(frame[[*edge, *given]].dropna())
        assert deviance == pytest.approx(sm.fit(own, sm.independent(*edge, given)).deviance)


def test_a_design_keeps_out_the_edges_that_only_its_clusters_make():
    def n_edges(seed):
        rng = np.random.default_rng(seed)
        cluster = rng.integers(40, size=4000)
        leans = rng.normal(size=(40, 6))[cluster]
        frame = pd.DataFrame((leans + rng.normal(size=leans.shape) > 0) * 1, columns=list("ABCDEF"))
        table = sm.Table.from_records(frame.assign(psu=cluster), design=sm.Design(clusters="psu"))
        return [sm.select_model(x).graph.size() for x in (sm.Table.from_records(frame), table)]

    plain, designed = np.sum([n_edges(seed) for seed in range(4)], axis=0)
    assert plain >= 10
    assert designed <= 2
    chain = sm.select_model(Sample(5, 6).table(steady(5, 3, 10_000), 0), criterion="test")
    assert edges(chain.graph) == edges(nx.path_graph(chain.fit.table.names))


def test_new_records_have_the_probabilities_of_the_fitted_table():
    records = steady(5, 3, 120, echo=0.2)
    fit, new = (
        sm.select_model(sm.Table.from_records(records), criterion="aic").fit,
        steady(5, 3, 300, 2),
    )
    p = fit.to_array() / 120
    assert np.exp(fit.log_probabilities(new)) == pytest.approx(p[tuple(new.T)])
    assert fit.log_probabilities(records).sum() == pytest.approx(fit.loglik)
    partial = np.where(np.arange(5) == 2, np.nan, new)
    assert np.exp(fit.log_probabilities(partial)) == pytest.approx(
        p.sum(2)[tuple(new.T[[0, 1, 3, 4]])]
    )
    every = np.indices(p.shape).reshape(5, -1).T
    smoothed = np.exp(fit.log_probabilities(every, smoothing=6)).reshape(p.shape)
    assert smoothed.min() > 0
    assert smoothed.sum() == pytest.approx(1)
    assert smoothed.sum((1, 2, 3, 4)) == pytest.approx((fit.margin("X1") + 2) / 126)


@pytest.mark.parametrize(
    "model",
    [
        "latent_class(2)",
        "latent_class(2, covariates='X4')",
        "dag(X1 -> X3, X2 -> X3, X3 -> X4)",
        "X1 = X2",
    ],
)
def test_the_records_of_any_fit_add_up_to_its_log_likelihood(model):
    frame = pd.DataFrame(steady(4, 3, 400), columns=["X1", "X2", "X3", "X4"])
    fit = sm.fit(sm.Table.from_records(frame), model, starts=2)
    assert fit.log_probabilities(frame).sum() == pytest.approx(fit.loglik)
    with pytest.raises(sm.ModelError, match="smoothing is for"):
        fit.log_probabilities(frame, smoothing=1)


def test_a_search_out_of_time_and_one_of_one_variable_still_give_a_model():
    table = sm.Table.from_records(steady(4, 3, 400))
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        found = sm.select_model(table, time_limit=0)
    assert not found.converged
    assert found.fit.converged
    assert "NOT CONVERGED" in found.summary()
    alone = sm.select_model(sm.Table.from_array([3, 4]))
    assert alone.cliques == [("X1",)]
    assert len(alone.to_frame()) == 0
    assert alone.plot().axes


def test_the_command_prints_and_draws_the_selection(tmp_path, capsys):
    pd.DataFrame(steady(4, 3, 400), columns=list("ABCD")).to_csv(
        file := tmp_path / "x.csv", index=False
    )
    flags = ["--forbid", "B", "C", "--json", "--plot", str(picture := tmp_path / "graph.png")]
    assert main(["select", str(file), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert ["A", "B"] in found["edges"]
    assert ["B", "C"] not in found["edges"]
    assert "optimistic" in found["notes"][0]
    assert picture.stat().st_size


@pytest.mark.parametrize(("file", "bic"), [("plants", 493504.24), ("dna", 260557.55)])
def test_bic_is_no_worse_than_that_of_chordalysis(data, file, bic):
    frame = pd.read_csv(data / f"{file}.csv.gz").query("split == 'train'").drop(columns="split")
    assert sm.select_model(sm.Table.from_records(frame)).fit.bic <= bic
