import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from plain import plain_step
from problems import CASES, adjacent
from workloads import panel

import sparsemarg as sm
from sparsemarg.margins import cells
from sparsemarg.models.text import as_model
from sparsemarg.problems.base import Sampling
from sparsemarg.problems.marginal import lower_marginal
from sparsemarg.results.table import crosstab_of
from sparsemarg.solvers.lagrangian import path, system

pytestmark = pytest.mark.filterwarnings("ignore:The fit puts")


@pytest.mark.parametrize("zeros", [0, 0.2, 0.45])
@pytest.mark.parametrize("name", CASES)
def test_the_fit_equals_a_general_optimiser_over_all_cells(rng, name, zeros):
    case = CASES[name]
    n = problems.counts(rng, case.shape, zeros)
    fit, expected = sm.fit(problems.table(n), case.model), dense.optimise(n, case.constraints)
    m = fit.to_array()
    assert fit.converged
    assert fit.nominal_df == case.df
    short = 1e-4 if fit.boundary else 1e-6  # the optimiser stops short of the boundary
    assert -1e-6 < dense.deviance(n, expected) - fit.deviance < short * (1 + fit.deviance)
    assert_allclose(m[n > 0], expected[n > 0], rtol=short**0.5)
    assert m.sum() == pytest.approx(n.sum(), rel=1e-8)
    assert fit.deviance == pytest.approx(dense.deviance(n, m), abs=1e-6)
    assert fit.pearson == pytest.approx(np.sum((n - m)[m > 0] ** 2 / m[m > 0]))
    assert fit.loglik == pytest.approx(np.sum(n[n > 0] * np.log(m[n > 0] / n.sum())))
    assert fit.mle_exists == (m > 1e-5).all()
    for constraint in case.constraints:
        if not fit.boundary:
            assert_allclose(constraint.h(m.ravel() / n.sum()), 0, atol=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if len(CASES[name].constraints) == 1])
def test_the_plain_step_equals_equation_2(rng, name):
    case = CASES[name]
    n = problems.counts(rng, case.shape, zeros=0) + 20
    # Rows of zeros mention every variable, so that none is summed out.
    everything = sm.constrain(np.zeros((0, n.size)), [problems.table(n).names])
    problem = lower_marginal(
        crosstab_of(problems.table(n)), as_model(case.model) & everything, Sampling()
    )
    pi = rng.dirichlet(n.ravel())
    for _ in range(3):
        m = plain_step(problem.operator, problem.constraints, n.ravel(), n.sum() * pi)
        pi = dense.equation_2(n.ravel(), pi, case.constraints[0])
        assert_allclose(m / n.sum(), pi, rtol=1e-9)


@pytest.mark.parametrize("name", ["three waves", "given", "conditional", "cycle", "mixed"])
def test_reordering_variables_levels_and_rows_changes_nothing(rng, name):
    case = CASES[name]
    n = problems.counts(rng, case.shape, zeros=0.4)
    table = problems.table(n)
    records = rng.permutation(np.repeat(np.argwhere(n), n[n > 0].astype(int), axis=0))
    levels = {v: rng.permutation(size).tolist() for v, size in zip(table.names, n.shape)}
    columns = {table.names[axis]: records[:, axis] for axis in rng.permutation(n.ndim)}
    fit, other = (
        sm.fit(t, case.model) for t in (table, sm.Table.from_records(columns, levels=levels))
    )
    order = np.ix_(*levels.values())
    assert (other.deviance, other.df) == (pytest.approx(fit.deviance, rel=1e-8), fit.df)
    assert_allclose(other.margin(*table.names), fit.to_array()[order], atol=1e-5)
    assert_allclose(other.standard_errors(*table.names), fit.standard_errors()[order], atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_sparse_factorisation_gives_the_dense_fit(rng, name, make_sparse):
    table = problems.table(problems.counts(rng, CASES[name].shape, zeros=0.3))
    expected = sm.fit(table, CASES[name].model)
    make_sparse()
    fit = sm.fit(table, CASES[name].model)
    assert (fit.deviance, fit.df) == (pytest.approx(expected.deviance, abs=1e-7), expected.df)


@pytest.mark.parametrize("name", CASES)
def test_a_table_stored_whole_gives_the_listed_fit(rng, name, monkeypatch):
    n = problems.counts(rng, CASES[name].shape, zeros=0.2)
    expected = sm.fit(problems.table(n), CASES[name].model)
    monkeypatch.setattr(cells, "_LEAST_DENSE", 0)
    fit = sm.fit(problems.table(n), CASES[name].model)
    assert isinstance(fit._solution.problem.cells, cells.DenseCells)
    assert (fit.deviance, fit.pearson) == pytest.approx((expected.deviance, expected.pearson))
    assert_allclose(fit.to_array(), expected.to_array(), atol=1e-5)
    assert_allclose(fit.standard_errors(), expected.standard_errors(), atol=1e-3)


@pytest.mark.parametrize(("people", "is_weak"), [(3000, True), (60, False)])
def test_curvature_is_left_to_refinement_only_while_it_is_weak(monkeypatch, people, is_weak):
    table, model = sm.Table.from_records(panel(7, 5, people)), adjacent("assoc({},{})", "=", 7)
    kinds, factorise = [], path._Path._factorise
    monkeypatch.setattr(path._Path, "_factorise", lambda s, k: kinds.append(k) or factorise(s, k))
    fit = sm.fit(table, model)
    assert (system.CurvatureUsed.ALL not in kinds[: fit.n_iter]) == is_weak
    monkeypatch.setattr(system, "_WORTH_LEAVING_OUT", np.inf)
    assert fit.deviance == pytest.approx(sm.fit(table, model).deviance, rel=1e-8)


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e9])
@pytest.mark.parametrize("name", ["three waves", "association", "not homogeneous"])
def test_the_fit_scales_with_the_counts(rng, name, factor):
    n = problems.counts(rng, CASES[name].shape, zeros=0.5)
    fit, scaled = (sm.fit(problems.table(n * c), CASES[name].model) for c in (1, factor))
    assert scaled.deviance == pytest.approx(factor * fit.deviance, rel=1e-7)
    assert scaled.boundary == fit.boundary


@pytest.mark.parametrize("tiny", [1e-8, 1e-30, 1e-300])
def test_a_tiny_count_acts_as_an_empty_cell(tiny):
    n = np.array([[5.0, 9, 4], [0, 7, 8], [0, 1, 6]])
    expected = sm.fit(problems.table(n), "A = B")
    fit = sm.fit(problems.table(np.maximum(n, tiny)), "A = B")
    assert expected.empty_mass > 1
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-6)


def test_mcnemars_table_has_its_closed_form():
    fit = sm.fit(problems.table([[10, 7], [21, 5]]), "A = B")
    assert_allclose(fit.to_array(), [[10, 14], [14, 5]])
    assert fit.score_test().statistic == pytest.approx((21 - 7) ** 2 / 28)


def test_a_table_that_fits_has_no_deviance():
    fit = sm.fit(problems.table([[1, 2], [2, 4]]), "A = B; A _||_ B")
    assert (fit.deviance, fit.pvalue, fit.df) == (pytest.approx(0, abs=1e-12), pytest.approx(1), 2)


def test_a_variable_with_one_level_constrains_nothing():
    fit = sm.fit(problems.table([[3, 4]]), "A _||_ B")
    assert (fit.df, fit.pvalue, fit.converged) == (0, 1.0, True)
    assert "nothing to test" in fit.summary()


TWINS = problems.table([[[8, 0], [0, 0]], [[0, 0], [0, 8]]])
PAIRWISE = "A _||_ B; B _||_ C; A _||_ C"


def test_a_saddle_point_is_left_for_a_maximum():
    # Symmetry leads Newton's method to margins of one half. The maxima lie on either side, where
    # the two observed cells have probabilities p^2 and (1 - p)(1 - 2p).
    p = (9 - np.sqrt(17)) / 16
    fit = sm.fit(TWINS, PAIRWISE)
    assert fit.loglik == pytest.approx(8 * np.log(p**2 * (1 - p) * (1 - 2 * p)))


@pytest.mark.parametrize("side", [0, 1])
def test_start_chooses_among_local_maxima(side):
    start = np.ones((2, 2, 2))
    start[side, side, side] = 10
    assert sm.fit(TWINS, PAIRWISE, start=start).margin("A").argmax() == side


@pytest.mark.parametrize("name", ["three waves", "given", "association", "not homogeneous"])
def test_product_multinomial_sampling_keeps_the_totals(rng, name):
    case = CASES[name]
    n = problems.counts(rng, case.shape, zeros=0.2)
    fit = sm.fit(problems.table(n), case.model, strata="B")
    assert (fit.sampling, fit.df) == ("product-multinomial", case.df)
    assert_allclose(fit.margin("B"), n.sum(axis=(0, 2)))
    expected = dense.optimise(n, case.constraints, strata=[1])
    assert fit.deviance == pytest.approx(dense.deviance(n, expected), rel=1e-6)


def test_a_constraint_that_the_design_fixed_has_no_degree_of_freedom():
    table = problems.table([[3, 7], [6, 4]])
    half = sm.constrain([1, 0], "A", scale="probability", value=0.5)
    assert sm.fit(table, half).df == 1
    assert sm.fit(table, half, sampling="product-multinomial", strata=["A"]).df == 0


def test_a_start_may_be_a_fit_a_table_or_an_array(rng):
    table = problems.table(problems.counts(rng, (4, 4, 4), zeros=0.6))
    model = "assoc(A,B) = assoc(B,C)"
    fit = sm.fit(table, model)
    for start in (fit, table, fit.to_array(), np.ones((4, 4, 4))):
        assert sm.fit(table, model, start=start).deviance == pytest.approx(fit.deviance)
    with pytest.raises(sm.DataError, match=r"start has shape \(2,\)"):
        sm.fit(table, model, start=[1, 2])


def test_the_callback_sees_every_iteration(vision):
    seen = []
    fit = sm.fit(vision, "right = left", callback=seen.append)
    assert [progress.iteration for progress in seen] == list(range(1, fit.n_iter + 1))
    assert seen[-1].deviance == fit.deviance


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "simplex"}, "method must be"),
        ({"sampling": "binomial"}, "sampling must be"),
        ({"sampling": "product-multinomial"}, "needs strata"),
        ({"sampling": "poisson", "strata": "left"}, "fixes no totals"),
        ({"strata": "sex"}, "no variable 'sex'"),
        ({"tol": 0}, "tol must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
    ],
)
def test_a_bad_option_names_the_cause(vision, options, cause):
    with pytest.raises(sm.SparsemargError, match=cause):
        sm.fit(vision, "right = left", **options)


@pytest.mark.parametrize("zeros", [0, 0.5])
@pytest.mark.parametrize("text", ["A = B = C", "A = C | B", "(A,B) = (B,C)"])
def test_the_dual_and_the_primal_dual_methods_agree(rng, monkeypatch, text, zeros):
    table = problems.table(problems.counts(rng, (4, 4, 4), zeros))
    quick = sm.fit(table, text)
    monkeypatch.setattr("sparsemarg.solvers.lagrangian.dual._MOST_STEPS", 0)
    general = sm.fit(table, text)
    assert quick.n_iter < 20
    assert (quick.deviance, quick.df) == (pytest.approx(general.deviance, rel=1e-8), general.df)
    assert quick.empty_mass == pytest.approx(general.empty_mass, abs=1e-4)


@pytest.mark.parametrize("beside", ["", "; A _||_ C"])
@pytest.mark.parametrize("rare", [(22, 9), (2, 1), (15, 0)])
def test_rare_cells_count_in_a_vast_total(rare, beside):
    n = np.array([[1e10, rare[0]], [rare[1], 1e10]])
    fit = sm.fit(problems.table(np.stack([n / 2, n / 2], axis=-1)), "A = B" + beside)
    assert fit.converged
    assert fit.deviance == pytest.approx(dense.deviance(n.ravel(), (n + n.T).ravel() / 2), abs=1e-3)


def test_the_observed_table_is_not_certified_for_a_small_relative_violation():
    with pytest.warns(sm.ConvergenceWarning, match="no step has tested"):
        fit = sm.fit(problems.table(np.array([[1e10, 22], [9, 1e10]])), "A = B", max_iter=0)
    assert not fit.converged
