"""Bidirected graphs in their Möbius parameters, against their independences as constraints."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.problems.mobius import Mobius, Subsets

CHAIN = sm.bidirected(list(pairwise("ABCDE")))
SHAPE = 3, 2, 3, 3, 2
GRAPHS = {
    "chain": CHAIN,
    "triangle": sm.bidirected([*pairwise("ACEBD"), ("A", "E")]),
    "tree": sm.bidirected([("A", "B"), ("B", "C"), ("B", "D"), ("D", "E")]),
}


def drawn(total, shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    p = rng.gamma(4, size=shape)
    counts = rng.multinomial(total, (p / p.sum()).ravel()).reshape(shape)
    return sm.Table.from_array(counts, list("ABCDEFG"[: len(shape)]))


def both(table, model=CHAIN, **options):
    fit = sm.fit(table, model, **options)
    assert fit.converged
    assert "(mobius)" in fit.summary()
    return fit, sm.fit(table, model, method="lagrangian", **options)


def test_derivatives_are_those_of_finite_differences(rng):
    shape = 3, 2, 4, 2, 2
    mobius = Mobius(shape, subsets := Subsets(5, [(0, 1), (1, 2), (1, 3), (3, 4)]))
    theta, weights = rng.random(mobius.size), rng.random(np.prod(shape))
    steps = 1e-3 * np.eye(mobius.size)

    def slopes(function):  # exact, since the map is linear in each parameter
        return np.array([function(theta + x) - function(theta) for x in steps]) / 1e-3

    def jacobian(at):
        return mobius.jacobian(mobius.probabilities(at))

    A, hessian = jacobian(theta), np.zeros((mobius.size,) * 2)
    mobius.add_curvature(theta, weights, hessian)
    dense = slopes(mobius.probabilities)
    assert_allclose(A.columns.toarray(), dense, atol=1e-9)
    assert_allclose(np.triu(A.gram(weights)), np.triu(dense * weights @ dense.T), atol=1e-7)
    assert_allclose(hessian, np.triu(slopes(lambda x: jacobian(x).columns @ weights)), atol=1e-8)
    assert not hessian[: mobius.n_linear, : mobius.n_linear].any()
    assert_allclose(mobius.parameters(mobius.probabilities(theta)), theta)
    assert (subsets.n_parameters(shape), subsets.n_derivatives(shape)) == (len(dense), A.rows.nnz)


@pytest.mark.filterwarnings("ignore:The fit puts mass on empty cells")
@pytest.mark.parametrize("total", [60, 5000])
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_maximum_is_that_of_the_constraints(graph, total):
    fit, other = both(table := drawn(total), GRAPHS[graph])
    assert fit.deviance == pytest.approx(other.deviance, rel=1e-7)
    assert (fit.df, fit.aic) == (other.df, pytest.approx(other.aic))
    seen = table.margin(*"ABCDE") > 0  # the mass on the other cells need not be unique
    assert_allclose(fit.margin(*"ABCDE")[seen], other.margin(*"ABCDE")[seen], atol=1e-4)


@pytest.mark.parametrize("sampling", ["multinomial", "poisson"])
def test_errors_and_tests_are_those_of_the_constraints(sampling):
    fit, other = both(drawn(5000), sampling=sampling)
    ours, theirs = fit.parameters(), other.parameters()
    assert_allclose(ours.estimates, theirs.estimates, atol=1e-6)
    assert_allclose(ours.covariance, theirs.covariance, atol=1e-7)
    assert fit.wald_test().statistic == pytest.approx(other.wald_test().statistic)
    assert_allclose(fit.residuals("A", "C"), other.residuals("A", "C"), atol=1e-5)


def test_errors_keep_fitted_zeros_at_zero():
    fit, other = both(drawn(60))
    ours, theirs = (sm.estimate(x, sm.probability("A", "B")) for x in (fit, other))
    assert "boundary fit" in fit.summary()
    assert_allclose(ours.standard_errors, theirs.standard_errors, rtol=1e-4)


def test_a_variable_off_the_graph_has_errors():
    fits = both(drawn(5000, (*SHAPE, 2)))
    ours, theirs = (sm.estimate(x, sm.probability("A", "F")) for x in fits)
    assert_allclose(ours.covariance, theirs.covariance, atol=1e-10)


def test_a_connected_part_is_fitted_as_if_it_stood_alone():
    table = drawn(5000, (*SHAPE, 2, 2))
    apart, alone = (sm.fit(table, x) for x in (f"{str(CHAIN)[:-1]}, F <-> G)", CHAIN))
    ours, theirs = (sm.estimate(x, sm.probability("A", "B")) for x in (apart, alone))
    assert "(mobius)" in apart.summary()
    assert apart.test("margins").df > 0
    assert_allclose(ours.estimates, theirs.estimates)
    assert_allclose(ours.covariance, theirs.covariance, atol=1e-12)
    distinct = [name for name in apart.parameters() if not name.endswith(")")]
    assert len(distinct) == len(alone.parameters()) + 3


def test_a_sparse_fit_has_every_independence():
    names = "ABCDEFG"
    fit = sm.fit(drawn(150, (3, 2, 3, 2, 3, 2, 3)), sm.bidirected(list(pairwise(names))))
    assert fit.converged
    assert fit.test().kind == "margins"
    for cut in range(1, 6):
        left, right = fit.margin(*names[:cut]), fit.margin(*names[cut + 1 :])
        joint = fit.margin(*names[:cut], *names[cut + 1 :])
        assert_allclose(joint, np.multiply.outer(left, right) / 150, atol=1e-5)


def test_the_test_on_pairs_holds_its_size_and_finds_a_missing_edge():
    model, pvalues = sm.bidirected(list(pairwise("ABCDEF"))), []
    for seed in range(30):
        shared = np.random.default_rng(seed).standard_normal((150, 7))
        records = (shared[:, 1:] + shared[:, :-1] > 0.7).astype(int)
        pvalues.append(sm.fit(sm.Table.from_records(records, list("ABCDEF")), model).test().pvalue)
    assert 0.35 < np.mean(pvalues) < 0.65
    assert sm.fit(sm.Table.from_records(records, list("ABDCEF")), model).test().pvalue < 0.05


def test_unused_levels_are_fitted_as_empty():
    counts = drawn(500).margin(*"ABCDE")
    wider = sm.Table.from_array(np.pad(counts, [(1, 0), *[(0, 0)] * 3, (0, 1)]), list("ABCDE"))
    assert sm.fit(wider, CHAIN).deviance == pytest.approx(sm.fit(drawn(500), CHAIN).deviance)


@pytest.mark.parametrize("cells", [[0], [0, -1], [3, 17, 40]])
def test_records_in_a_few_cells_are_fitted(cells):
    counts = np.zeros(SHAPE)
    counts.flat[cells] = 20
    fit = sm.fit(sm.Table.from_array(counts, list("ABCDE")), CHAIN)
    assert fit.converged
    assert fit.margin("A").sum() == pytest.approx(counts.sum())


def test_other_starts_reach_the_same_maximum():
    fit = sm.fit(table := drawn(500), CHAIN, starts=3)
    assert "3 of 3 starts" in fit.summary()
    assert sm.fit(table, CHAIN, start=fit).deviance == pytest.approx(fit.deviance)


def test_nested_graphs_are_compared():
    table, more = drawn(5000), sm.bidirected([*pairwise("ABCDE"), ("A", "C")])
    larger, smaller = sm.fit(table, more), sm.fit(table, CHAIN)
    assert sm.compare(smaller, larger).df == smaller.df - larger.df


@pytest.mark.parametrize("limit", [{"max_iter": 2}, {"time_limit": 0}])
def test_a_fit_that_is_cut_short_says_so(limit):
    with pytest.warns(sm.ConvergenceWarning, match=f"reached {next(iter(limit))}"):
        assert "NOT CONVERGED" in sm.fit(drawn(60), CHAIN, **limit).summary()


def test_a_graph_too_large_for_memory_is_refused(rng):
    table = sm.Table.from_records(rng.integers(6, size=(200, 10)), list("ABCDEFGHIJ"))
    with pytest.raises(sm.TooLargeError, match="parameters"):
        sm.fit(table, sm.bidirected(list(pairwise(table.names))))
