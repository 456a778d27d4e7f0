"""The algebra of factors, against `einsum` on the whole table."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsemarg.factors.factor import Factor, ListedFactor
from sparsemarg.factors.factored import Conditional, FactoredTable
from sparsemarg.factors.junction import JunctionTree
from sparsemarg.factors.propagation import SumProduct, max_product, potentials
from sparsemarg.margins.cells import DenseCells
from sparsemarg.margins.stack import Stack

SHAPE = (2, 3, 2, 4, 3, 2)
EVERY = tuple(range(len(SHAPE)))


def random_factors(rng, zeros=0.0):
    scopes = [tuple(sorted(rng.choice(6, 2, replace=False).tolist())) for _ in range(5)]
    scopes += [(axis,) for axis in EVERY]
    arrays = [rng.random([SHAPE[a] for a in axes]) for axes in scopes]
    factors = [Factor(axes, x * (x > zeros * x.max())) for axes, x in zip(scopes, arrays)]
    whole = np.einsum(*(x for axes, values in factors for x in (values, axes)), EVERY)
    return factors, JunctionTree.covering(SHAPE, scopes), whole


def test_variables_go_by_name_whatever_their_axes(rng):
    a, b = Factor(("age", "vote"), rng.random((3, 2))), Factor(("sex", "vote"), rng.random((4, 2)))
    joint = a.times(b)
    assert joint.variables == ("age", "sex", "vote")
    assert_allclose(joint.margin({"sex", "age"}).values, a.values @ b.values.T)
    assert_allclose(joint.at({"sex": 1}).values, a.values * b.values[1])
    assert_allclose(joint.given({"vote"}).margin({"vote"}).values, 1)
    assert_allclose(joint.maximum({"vote"}).values, a.values.max(0) * b.values.max(0))


@pytest.mark.parametrize("seed", range(8))
def test_sum_product_gives_every_clique_its_margin(rng, seed):
    factors, tree, whole = random_factors(rng)
    propagation = SumProduct(tree, potentials(tree, factors))
    assert propagation.collect_scaled() == pytest.approx(np.log(whole.sum()))
    for axes, values in propagation.distribute():
        assert_allclose(values, np.einsum(whole, EVERY, axes) / whole.sum())


@pytest.mark.parametrize("seed", range(8))
def test_listed_factors_multiply_as_arrays_do(rng, seed):
    factors, _, whole = random_factors(rng, zeros=0.2)
    first, *others = (ListedFactor(x, np.argwhere(f), f[f > 0], SHAPE) for x, f in factors)
    for other in others:
        first = first.times(other)
    found, margin = first.margin({4, 1}), np.zeros((3, 3))
    margin[tuple(found.codes.T)] = found.values
    assert_allclose(margin, np.einsum(whole, EVERY, (1, 4)))


@pytest.mark.parametrize("seed", range(8))
def test_max_product_finds_the_likeliest_cell(rng, seed):
    factors, tree, whole = random_factors(rng)
    (cell,) = max_product(tree, [Factor(axes, np.log(values)) for axes, values in factors])
    assert tuple(cell) == np.unravel_index(whole.argmax(), SHAPE)


def test_a_batch_of_records_with_blanks_is_evidence(rng):
    factors, tree, whole = random_factors(rng)
    records = rng.integers(np.add(SHAPE, 1), size=(20, 6))
    evidence = [Factor.of_evidence(a, SHAPE[a], records[:, a]) for a in EVERY]
    propagation = SumProduct(tree, potentials(tree, [*factors, *evidence]))
    logs, beliefs = propagation.collect_scaled(), propagation.distribute()
    for i, record in enumerate(records):
        allowed = np.zeros(SHAPE)
        allowed[tuple(slice(None) if x == c else x for x, c in zip(record, SHAPE))] = 1
        assert logs[i] == pytest.approx(np.log((whole * allowed).sum()))
        for axes, values in beliefs:
            assert_allclose(values[i], np.einsum(whole * allowed, EVERY, axes) / np.exp(logs[i]))


def test_a_chain_of_a_thousand_variables_does_not_underflow():
    pairs = list(pairwise(range(1001)))
    tree = JunctionTree.by_elimination((2,) * 1001, pairs, ())
    factors = [Factor(pair, np.full((2, 2), 1e-3)) for pair in pairs]
    log_total = SumProduct(tree, potentials(tree, factors)).collect_scaled()
    assert log_total == pytest.approx(1001 * np.log(2) + 1000 * np.log(1e-3))


def test_a_network_answers_as_its_product_does(rng):
    conditionals, whole = [], np.full(SHAPE, 50.0)
    for child, parents in enumerate([(), (), (0, 1), (2,), (1, 3), (0, 4)]):
        axes = (*parents, child)
        p = rng.dirichlet(np.ones(SHAPE[child]), [SHAPE[a] for a in parents])
        if child == 3:
            p[0] = [0, 0.5, 0.5, 0]
        whole = np.einsum(whole, EVERY, p, axes, EVERY)
        cells = DenseCells(p.shape, p.ravel() * (1 if child else 50))
        conditionals.append(Conditional(axes, parents, cells))
    network = FactoredTable(SHAPE, conditionals)
    assert_allclose(network.margin([5, 3]), np.einsum(whole, EVERY, (5, 3)))
    assert_allclose(
        network.cross((5,), Stack(SHAPE, [[1]])).toarray(), np.einsum(whole, EVERY, (5, 1))
    )
    assert network.count_positive(1000) == np.count_nonzero(whole)
    ((_, logs),) = network.logs_at(cells := DenseCells(SHAPE, whole.ravel()).listed())
    assert_allclose(np.exp(logs), cells.counts)
    drawn = np.bincount(network.draw(20_000, rng)[:, 4]) / 20_000
    assert_allclose(drawn, np.einsum(whole, EVERY, (4,)) / 50, atol=0.015)
