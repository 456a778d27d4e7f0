from itertools import permutations

import dense
import networkx as nx
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from workloads import network

import sparsemarg as sm

FIGURE_1 = {"C": ["A", "B"], "D": ["A", "B"]}
FIGURE_3 = ["AB", "AC", "BC", "BD", "CD", "CE", "DE"]
ARROWS, LINES = [("A", "C"), ("B", "D")], [("A", "B"), ("C", "D"), ("D", "E")]
S = 2, 3, 2, 2, 2
STATED = {  # each graph, and its independences by axis
    "dag": (
        sm.dag(FIGURE_1 | {"E": "D"}),
        [([0], [1], []), ([2], [3], [0, 1]), ([4], [0, 1, 2], [3])],
    ),
    "bidirected": (
        sm.bidirected([("A", "B"), ("B", "C"), ("C", "D")]),
        [([0], [2, 3], []), ([0, 1], [3], [])],
    ),
    "type I": (
        sm.chain_graph(ARROWS, LINES),
        [([2], [1, 4], [0, 3]), ([3], [0], [1, 2, 4]), ([4], [0, 1, 2], [3])],
    ),
    "type IV": (
        sm.chain_graph(ARROWS, LINES, type="IV"),
        [([2], [4], [0, 1]), ([2], [1], [0]), ([3, 4], [0], [1]), ([4], [0, 1], [])],
    ),
}


def stated(triples):
    return sm.Model(
        *(sm.independent(*(["ABCDE"[a] for a in axes] for axes in t))._terms[0] for t in triples)
    )


def test_the_papers_counts(rng):
    table = problems.table(problems.counts(rng, (2,) * 5, 0))
    assert sm.fit(table, sm.dag(FIGURE_1)).df == 5
    path = sm.fit(table, sm.path_model(list(map(tuple, FIGURE_3))))
    assert (path.df, len(path.parameters())) == (19, 12)
    zeros = [
        "A:D",
        "A:E",
        "B:E",
        *(e for e in sm.Parameterization(table, []).effects if len(e) > 2),
    ]
    by_table_5 = sm.fit(table, sm.Parameterization(table, ["A:B:C:D"]).zero(*zeros))
    assert (by_table_5.df, by_table_5.deviance) == (19, pytest.approx(path.deviance))


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_a_dag_is_the_product_of_its_observed_conditionals(rng, zeros):
    n = problems.counts(rng, (2, 3, 3, 2), zeros)
    fit, ab = sm.fit(problems.table(n), sm.dag(FIGURE_1)), n.sum((2, 3), keepdims=True)
    m = (
        np.einsum("a,b,abc,abd->abcd", n.sum((1, 2, 3)), n.sum((0, 2, 3)), n.sum(3), n.sum(2))
        / ab**2
    )
    assert_allclose(fit.to_array(), m / n.sum())
    assert_allclose(fit.conditional("D"), n.sum(2) / ab[..., 0])
    assert (fit.method, fit.deviance) == (
        "closed-form",
        pytest.approx(dense.deviance(n, m / n.sum())),
    )


@pytest.mark.parametrize("options", [{}, {"sampling": "poisson"}, {"strata": "A"}])
@pytest.mark.parametrize("name", STATED)
def test_a_graph_is_its_independences(rng, name, options):
    (model, triples), table = STATED[name], problems.table(problems.counts(rng, S, 0))
    general = sm.fit(table, stated(triples), method="lagrangian", **options)
    for method in ("auto", "lagrangian"):
        fit = sm.fit(table, model, method=method, **options)
        assert (fit.df, fit.deviance) == (general.df, pytest.approx(general.deviance))
        assert_allclose(fit.standard_errors("D", "B"), general.standard_errors("D", "B"), atol=1e-6)
        assert_allclose(fit.residuals("A", "D"), general.residuals("A", "D"), atol=1e-5)
        n_cells = np.prod(S) // (2 if name == "bidirected" else 1)
        assert len(fit.parameters()) == n_cells - 1 - fit.df
        assert "Parameter" in fit.summary()


def test_a_bidirected_graph_is_the_general_optimum(rng):
    n = problems.counts(rng, (2, 3, 2), 0.2)
    best = dense.optimise(n, [dense.independence(n.shape, [0], [2])])
    fit = sm.fit(problems.table(n), "bidirected(A <-> B <-> C)")
    assert fit.deviance == pytest.approx(dense.deviance(n, best), abs=1e-6)


@pytest.mark.parametrize("other", ["A = C", "A = E", "mean(B) >= 1.2"])
def test_a_graph_joins_other_models(rng, other):
    table, (model, triples) = problems.table(problems.counts(rng, S, 0.1)), STATED["dag"]
    fit = sm.fit(table, f"{model}; {other}")
    general = sm.fit(table, f"{stated(triples)}; {other}")
    assert (fit.df, fit.deviance) == (general.df, pytest.approx(general.deviance))


def test_a_graph_may_be_given_in_any_form(rng):
    table, edges = (
        problems.table(problems.counts(rng, S, 0)),
        [*ARROWS, *LINES, *(e[::-1] for e in LINES)],
    )
    forms = [sm.chain_graph(edges), sm.chain_graph(nx.DiGraph(ARROWS), nx.Graph(LINES))]
    forms.append(sm.chain_graph({"C": "A", "D": {"B"}}, {"A": "B", "D": ["C", "E"]}))
    assert_allclose(
        [sm.fit(table, form).deviance for form in forms],
        sm.fit(table, STATED["type I"][0]).deviance,
    )


def test_a_dag_of_100_variables_needs_no_joint_table():
    records, parents = network(100, 3000)
    fit = sm.fit(sm.Table.from_records(records), sm.dag(parents))
    rows = [
        tuple(records[:, int(name[1:]) - 1] for name in [*sorted(p, key=lambda x: int(x[1:])), c])
        for c, p in parents.items()
    ]
    loglik = sum(np.log(fit.conditional(child)[cells]).sum() for child, cells in zip(parents, rows))
    assert fit.loglik == pytest.approx(loglik)
    assert "closed-form" in fit.summary()
    drawn = fit.sample(20_000, seed=1)["X9"].to_numpy(int)
    assert_allclose(np.bincount(drawn) / 20_000, fit.margin("X9") / 3000, atol=0.015)


def test_the_order_of_margins_is_found_whatever_that_of_the_statements(rng):
    table = problems.table(problems.counts(rng, (2, 3, 2, 2), 0))
    statements = [("C", "D", ["A", "B"]), ("A", "B"), sm.independent("A", "C", "B")]
    general = sm.fit(table, "C _||_ D | A,B; A _||_ B,C")
    for order in permutations(statements):
        fit = sm.fit(table, sm.independences(*order))
        assert (fit.df, fit.deviance) == (general.df, pytest.approx(general.deviance))
        assert len(fit.parameters()) == 23 - fit.df


def test_forcinas_independences_are_fitted_with_a_warning(rng):
    n, triples = (
        problems.counts(rng, (2,) * 4, 0),
        [([0], [1], [2]), ([1], [2], [3]), ([1], [3], [0])],
    )
    for model in (stated(triples), sm.independences(stated(triples))):
        with pytest.warns(sm.SparsemargWarning, match="may not be smooth"):
            fit = sm.fit(problems.table(n), model)
        best = dense.optimise(n, [dense.independence(n.shape, *triple) for triple in triples])
        assert fit.deviance <= dense.deviance(n, best) + 1e-5
        assert "p-value may not hold" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.dag({"B": "A", "C": "B", "A": "C"}), "cycle, . -> . -> . -> ."),
        (lambda: sm.dag([("A", "A")]), "cycle"),
        (lambda: sm.chain_graph([("A", "B"), ("B", "C")], [("A", "C")]), "cycle"),
        (lambda: sm.dag({"B": "Q"}), "Q"),
        (lambda: sm.bidirected([("A", "Q"), ("B", "A")]), "Q"),
        (lambda: sm.dag(["AB"]), "pair of names"),
        (lambda: sm.dag(nx.Graph([("A", "B")])), "directed"),
    ],
)
def test_a_bad_graph_is_named(make, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.fit(problems.table(np.ones((2, 2, 2))), make())


def test_a_decomposable_dag_has_the_corrected_df_of_its_log_linear_model(rng):
    table = problems.table(problems.counts(rng, (4, 4, 4), 0.8))
    fit = sm.fit(table, "dag(A -> B -> C)")
    assert fit.df == sm.fit(table, "[A B][B C]").df < fit.nominal_df


def test_an_unused_level_that_df_counts_is_pointed_out(rng):
    table = problems.table(np.insert(problems.counts(rng, (2, 2, 2), 0), 1, 0, axis=0))
    assert (
        "A=1 is neither observed nor fitted" in sm.fit(table, "bidirected(A <-> B <-> C)").summary()
    )
