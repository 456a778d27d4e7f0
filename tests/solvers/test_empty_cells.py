from itertools import combinations

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from problems import adjacent
from workloads import panel

import sparsemarg as sm
from sparsemarg.factors.factored import JunctionTable
from sparsemarg.factors.junction import JunctionTree
from sparsemarg.margins.stack import Stack
from sparsemarg.problems import empty
from sparsemarg.solvers.lagrangian import search


def random_tree(rng):
    shape = tuple(rng.integers(2, 4, 6).tolist())
    margins = [rng.choice(6, rng.integers(1, 4), replace=False).tolist() for _ in range(5)]
    stack = Stack(shape, [*margins, *([axis] for axis in range(6))])
    return stack, JunctionTree.covering(shape, stack.margins)


def all_pairs(variables):
    return sm.equal_association(*combinations([f"X{i + 1}" for i in range(variables)], 2))


def test_empty_cell_gets_mass_when_the_constraint_needs_it():
    fit = sm.fit(problems.table([[10, 8], [0, 5]]), "A = B")
    assert_allclose(fit.to_array(), [[10, 4], [4, 5]])
    assert (fit.empty_mass, fit.mle_exists, fit.boundary) == (pytest.approx(4), True, False)


def test_empty_cell_stays_at_exactly_zero_when_it_does_not():
    fit = sm.fit(problems.table([[0, 8], [4, 5]]), "A = B")
    assert (fit.to_array()[0, 0], fit.empty_mass, fit.mle_exists) == (0, 0, False)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("route", ["min-sum", "scan"])
def test_the_least_z_is_the_least_over_all_cells(rng, seed, route, monkeypatch):
    if route == "scan":
        monkeypatch.setattr(search, "_MOST_TREE_CELLS", 0)
    stack, tree = random_tree(rng)
    w = rng.normal(size=stack.size)
    z = 1 + (dense.M(stack.shape, *stack.margins).T @ w).reshape(stack.shape)
    least, cells, exact = search.Search(stack, tree).least(w)
    assert exact
    assert [least, z[tuple(cells[0])]] == pytest.approx([z.min()] * 2)


@pytest.mark.parametrize("seed", range(10))
def test_a_factored_table_answers_as_its_product_does(rng, seed):
    stack, tree = random_tree(rng)
    on_cliques = dense.M(stack.shape, *tree.cliques)
    potentials = rng.random(len(on_cliques)) * (rng.random(len(on_cliques)) < 0.85)
    whole = np.prod(np.where(on_cliques.T > 0, potentials, 1), axis=1)
    factored = JunctionTable.from_stacked(tree, on_cliques @ whole)
    axes = tuple(sorted(rng.choice(6, 3, replace=False).tolist()))
    asked, modelled = dense.M(stack.shape, axes), dense.M(stack.shape, *stack.margins)
    assert_allclose(factored.margin(axes[::-1]).ravel(), dense.M(stack.shape, axes[::-1]) @ whole)
    assert_allclose(factored.cross(axes, stack).toarray(), asked * whole @ modelled.T)
    assert_allclose(factored.listed(1000).margin(range(6)).ravel(), whole)


@pytest.mark.parametrize(
    "model", ["X1 = X2 = X3 = X4 = X5", adjacent("{} _||_ {}", ";", 5), all_pairs(5)]
)
def test_a_working_set_gives_the_fit_of_the_tree(model, monkeypatch):
    table = sm.Table.from_records(panel(5, 4, 80))
    expected = sm.fit(table, model)
    monkeypatch.setattr("sparsemarg.solvers.lagrangian.solve.all_empty_cells", lambda *_: None)
    fit = sm.fit(table, model)
    assert expected.empty_mass > 0
    assert (fit.deviance, fit.empty_mass) == pytest.approx((expected.deviance, expected.empty_mass))
    assert fit.certificate.all_cells_checked


def test_a_model_too_wide_for_a_tree_is_certified_by_a_scan():
    fit = sm.fit(sm.Table.from_records(panel(18, 2, 300)), all_pairs(18))
    assert fit._solution.empty.codes is not None
    assert len(fit._solution.empty) < empty._MOST_VARIABLES < fit.table.n_cells
    assert fit.converged
    assert fit.empty_mass > 0


def test_a_fit_that_only_local_search_has_checked_is_not_certified(monkeypatch):
    table = sm.Table.from_records(panel(5, 4, 80))
    expected = sm.fit(table, all_pairs(5))
    monkeypatch.setattr("sparsemarg.solvers.lagrangian.solve.all_empty_cells", lambda *_: None)
    monkeypatch.setattr(search, "_MOST_TREE_CELLS", 0)
    monkeypatch.setattr(search, "_MOST_SCANNED", 0)
    monkeypatch.setattr(search.Search, "_pairwise", None)
    with pytest.warns(sm.ConvergenceWarning, match="not certified"):
        fit = sm.fit(table, all_pairs(5))
    assert not fit.converged
    assert not fit.certificate.all_cells_checked
    assert fit.deviance == pytest.approx(expected.deviance)


def test_two_hundred_items_fit_on_the_tree(rng):
    table = sm.Table.from_records(panel(200, 3, 300))
    fit = sm.fit(table, sm.homogeneous(*table.names))
    assert (fit.converged, fit.df) == (True, 398)
    assert fit.empty_mass > 1
    assert_allclose(fit.margin("X1"), fit.margin("X200"), rtol=1e-7)


@pytest.mark.parametrize("levels", [3, 6])
def test_the_spread_has_the_greatest_entropy_and_says_that_it_is_a_choice(levels):
    # Everyone answers 0 to the last two, so the other answers to those must go on empty cells.
    n = np.zeros((levels,) * 4)
    n[:, :, 0, 0] = np.arange(1, levels**2 + 1).reshape(levels, levels)
    target = np.r_[0.5, np.arange(1, levels) / (levels * (levels - 1))]
    shares = np.eye(levels)[1:]
    model = sm.constrain(
        np.kron(np.eye(2), shares), ["C", "D"], scale="probability", value=[*target[1:]] * 2
    )
    fit = sm.fit(problems.table(n), model)
    assert fit.empty_mass == pytest.approx(n.sum() / 2)
    assert_allclose(fit.margin("C"), n.sum() * target)
    with pytest.warns(sm.SparsemargWarning, match="greatest entropy"):
        both = fit.margin("C", "D")
    assert_allclose(both[1:, 1:], 2 * n.sum() * np.outer(target[1:], target[1:]), rtol=1e-6)
    with pytest.warns(sm.SparsemargWarning, match="greatest entropy"):
        assert_allclose(fit.margin("A"), n.sum(axis=(1, 2, 3)) / 2 + n.sum() / (2 * levels))


@pytest.mark.filterwarnings("ignore:The fit puts")
def test_the_spread_round_a_cycle_is_log_linear_on_its_cells():
    table = sm.Table.from_records(panel(5, 3, 300))
    fit = sm.fit(table, adjacent("{} _||_ {}", ";", 5) + "; X5 _||_ X1")
    m, n = fit.to_array().ravel(), table.to_array().ravel()
    M = dense.M(table.shape, *[(i, (i + 1) % 5) for i in range(5)])
    support = (n == 0) & (m > 1e-6)
    design, logs = M[:, support].T, np.log(m[support])
    assert fit._solution.empty.tree is not None
    assert np.linalg.matrix_rank(design) < support.sum()
    assert_allclose(design @ np.linalg.lstsq(design, logs, rcond=None)[0], logs, atol=1e-5)
    assert_allclose(M[:9] @ m, fit.margin("X1", "X2").ravel(), atol=1e-5)


def test_margins_that_are_not_unique_are_pointed_out():
    # Half the mass must go to the two empty levels, and nothing says how much to each.
    fit = sm.fit(
        problems.table([8, 0, 0]), sm.constrain([1, 0, 0], "A", scale="probability", value=0.5)
    )
    assert_allclose(fit.margin("A"), [4, 2, 2])
    assert "the maximum is not unique" in fit.summary()


@pytest.mark.parametrize("total", [1, 10**6])
@pytest.mark.parametrize("strata", [(), "C"])
def test_conditional_independence_has_its_closed_form_on_the_boundary(rng, total, strata):
    n = total * problems.counts(rng, (4, 4, 5), zeros=0.7)
    n[3, 3] = total
    n[:, :, 2], n[0, :, 0], n[:, 1, 0] = 0, 0, 0
    fit = sm.fit(problems.table(n), "A _||_ B | C", strata=strata)
    expected = n.sum(1, keepdims=True) * n.sum(0) / np.maximum(n.sum((0, 1)), 1)
    assert_allclose(fit.to_array(), expected, rtol=1e-7)
    assert (fit.boundary, fit.mle_exists, fit.nominal_df, fit.df) == (True, False, 45, 36)


def test_a_tiny_fitted_margin_is_not_the_boundary():
    fit = sm.fit(problems.table([[0, 1], [1, 10**6]]), "A _||_ B")
    assert (fit.boundary, fit.mle_exists) == (False, True)
    assert fit.to_array()[0, 0] == pytest.approx(1e-6, rel=1e-3)


def test_an_empty_stratum_lowers_df_unless_the_model_fills_it(rng):
    n = problems.counts(rng, (3, 3, 3, 3), zeros=0)
    n[:, :, 2] = 0
    table = problems.table(n)
    alone, twice = sm.fit(table, "A = B | C"), sm.fit(table, "A = B | C; A = B")
    assert (alone.nominal_df, alone.df, twice.nominal_df, twice.df) == (6, 4, 6, 4)
    assert alone.deviance == pytest.approx(
        sm.fit(problems.table(n[:, :, :2]), "A = B | C").deviance
    )
    filled = sm.fit(table, "A = B | C; C = D")
    assert filled.df == filled.nominal_df == 8
