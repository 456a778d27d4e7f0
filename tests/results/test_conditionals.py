"""Every fit of a graph gives the distribution of a variable given its parents."""

import pickle

import numpy as np
import pandas as pd
import pytest

import sparsemarg as sm

CHAIN = sm.dag({1: [0], 2: [1]})


@pytest.fixture
def data():
    return pd.DataFrame(np.random.default_rng(0).integers(0, [2, 3, 2], (300, 3)))


def shares(data):
    return pd.crosstab(data[1], data[2], normalize="index").to_numpy()


@pytest.mark.parametrize("method", ["auto", "lagrangian", "ipf", "newton", "regression"])
def test_every_method_gives_the_observed_conditional(data, method, tmp_path):
    fit = sm.fit(sm.Table.from_records(data), CHAIN, method=method)
    fit.save(tmp_path / "fit.smg")
    for one in (fit, sm.load(tmp_path / "fit.smg"), pickle.loads(pickle.dumps(fit))):
        assert one.conditional(2) == pytest.approx(shares(data), abs=1e-6)
        assert one.conditional("0") == pytest.approx([1 - data[0].mean(), data[0].mean()])


@pytest.mark.parametrize("model", [CHAIN, sm.dag({2: [1], 1: [], 0: []})], ids=str)
def test_missing_answers_are_left_out_of_their_own_conditional(data, model):
    data[2] = data[2].where(data.index >= 40)
    fit = sm.fit(sm.Table.from_records(data, missing="ignorable"), model)
    assert fit.conditional(2) == pytest.approx(shares(data), abs=1e-6)


def test_a_graph_with_an_inequality_has_conditionals(data):
    fit = sm.fit(sm.Table.from_records(data), CHAIN & sm.at_least(sm.mean(0), 0.7))
    assert fit.conditional(0) == pytest.approx([0.3, 0.7], abs=1e-6)
    assert fit.conditional(2) == pytest.approx(shares(data), abs=1e-6)


@pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")
def test_a_latent_variable_may_be_a_parent(data):
    fit = sm.fit(sm.Table.from_records(data), "latent(X, 2); dag(X -> 0, X -> 1, X -> 2)", starts=1)
    assert fit.conditional("X") @ fit.conditional(1) * 300 == pytest.approx(fit.margin(1))


@pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize("method", ["auto", "lagrangian", "ipf"])
def test_a_conditional_is_uniform_where_the_parents_have_no_mass(data, method):
    table = sm.Table.from_records(data, levels={1: range(4)})
    assert sm.fit(table, CHAIN, method=method).conditional(2)[3].tolist() == [0.5, 0.5]


@pytest.mark.parametrize("name", ["absent", [0, 1]])
def test_a_conditional_is_of_one_known_variable(data, name):
    with pytest.raises(sm.ModelError, match="variable"):
        sm.fit(sm.Table.from_records(data), CHAIN).conditional(name)
