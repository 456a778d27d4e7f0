import json
import pickle
from itertools import combinations, pairwise

import dense
import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from workloads import panel

import sparsemarg as sm
from sparsemarg.factors import factored, representations
from sparsemarg.margins import cells
from sparsemarg.models.text import as_model
from sparsemarg.problems.base import Sampling
from sparsemarg.problems.loglinear import lower_loglinear
from sparsemarg.results.table import crosstab_of
from sparsemarg.solvers.loglinear import cone, facial

SHAPE = (3, 2, 3, 2, 2)
MODELS = {
    "uniform": ("[]", "closed-form"),
    "partly uniform": ("[A C]", "closed-form"),
    "independence": ("[A][B][C][D][E]", "closed-form"),
    "chain": ("[A B][B C][C D E]", "closed-form"),
    "saturated": ("[A B C D E]", "closed-form"),
    "cycle": ("[A B][B C][C D][D E][E A]", "ipf"),
    "triangle and tail": ("[A B][B C][A C][C D]", "ipf"),
    "two atoms": ("[A B][B C][A C][C D][A D][E]", "ipf"),
    "all pairs": ("".join(f"[{a} {b}]" for a, b in combinations("ABCDE", 2)), "ipf"),
    "triples": ("[A B C][A C D][B D E][C E]", "ipf"),
}


def design_of(text, shape=SHAPE):
    generators = as_model(text)._terms[0].generators
    return dense.design(shape, *[["ABCDE".index(name) for name in g] for g in generators])


def check_against_dense(fit, A, n, offset=0.0):
    m, alive = dense.poisson(A, n, offset)
    allowed = np.isfinite(np.broadcast_to(np.ravel(offset), m.shape))
    dimension, on_face = np.linalg.matrix_rank(A[allowed]), np.linalg.matrix_rank(A[alive])
    assert fit.converged
    assert_allclose(fit.to_array().ravel(), m, rtol=1e-6)
    assert fit.deviance == pytest.approx(dense.deviance(n, m) + 2 * (m.sum() - n.sum()), abs=1e-7)
    assert fit.pearson == pytest.approx(
        np.sum((n.ravel() - m)[alive] ** 2 / m[alive]), abs=1e-6, rel=1e-8
    )
    assert (fit.dimension, fit.face_dimension) == (dimension, on_face)
    assert (fit.nominal_df, fit.df) == (allowed.sum() - dimension, alive.sum() - on_face)
    assert fit.n_likelihood_zeros == np.sum(allowed & ~alive)
    assert fit.mle_exists == (alive == allowed).all()
    assert fit.likelihood_zeros() == list(
        map(tuple, np.argwhere((allowed & ~alive).reshape(n.shape)))
    )


@pytest.fixture(params=["small", "groups", "tree"])
def route(request, monkeypatch):
    """Send a small table the ways that large ones go."""
    if request.param != "small":
        monkeypatch.setattr(representations, "_SMALL_TABLE", 0)
        monkeypatch.setattr(factored, "_SMALL", 0)
    if request.param == "groups":
        monkeypatch.setattr(cells, "_LEAST_DENSE", 0)
        monkeypatch.setattr("sparsemarg_kernels.product._TAIL", 4)
    if request.param == "tree":
        monkeypatch.setattr(representations, "_LARGEST_PRODUCT", 0)
        monkeypatch.setattr(factored, "_MOST_DENSE", 0)


@pytest.mark.parametrize("zeros", [0, 0.45, 0.85])
@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_the_extended_mle(rng, name, zeros, route):
    (text, method), n = MODELS[name], problems.counts(rng, SHAPE, zeros)
    fit = sm.fit(problems.table(n), text)
    check_against_dense(fit, design_of(text), n)
    assert (fit.method == "closed-form") == (method == "closed-form")
    assert sm.mle_exists(problems.table(n), text) == fit.mle_exists
    assert_allclose(fit.margin("E", "A"), np.einsum("abcde->ea", fit.to_array()))


@pytest.mark.parametrize("method", ["ipf", "newton", "lagrangian"])
@pytest.mark.parametrize("name", ["partly uniform", "chain", "cycle", "triples"])
def test_every_method_gives_the_same_fit(rng, name, method, route):
    table = problems.table(problems.counts(rng, SHAPE, zeros=0.5))
    fit, expected = (sm.fit(table, MODELS[name][0], method=m) for m in (method, "auto"))
    assert (fit.method, fit.nominal_df) == (method, expected.nominal_df)
    assert_allclose(fit.to_array(), expected.to_array(), atol=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_the_two_ways_to_the_facial_set_agree(rng, seed, route, monkeypatch):
    shape = (3, 3, 3, 3)
    text = ["[A B][A C][A D][B C][B D][C D]", "[A B][B C][C D][D A]", "[A B C][A D][B D]"][seed % 3]
    n = problems.counts(rng, shape, zeros=0.75)
    joint = lower_loglinear(
        crosstab_of(problems.table(n)), as_model(text), Sampling(), insist=False
    )
    by_lp = facial.FacialSet(joint.family, joint.cells).find("lp")
    monkeypatch.setattr(cone, "_by_lp", None)  # Newton's method must do without its fallback
    by_newton = facial.FacialSet(joint.family, joint.cells).find("newton")
    alive = dense.face(A := design_of(text, shape), n.ravel())
    assert by_lp.dimension == by_newton.dimension == np.linalg.matrix_rank(A[alive])
    assert [mask.tolist() for _, mask in by_lp.masks] == [m.tolist() for _, m in by_newton.masks]


def all_of(size, names):
    return sm.loglinear(*combinations(names, size))


def facts(fit):
    return fit.n_likelihood_zeros, fit.dimension, fit.face_dimension, fit.df


def test_zeros_in_opposite_corners_leave_no_mle_though_every_margin_is_positive():
    fit = sm.fit(problems.table(np.reshape([0, 1, 2, 1, 4, 1, 3, 0], (2, 2, 2))), all_of(2, "ABC"))
    assert (facts(fit), fit.mle_exists, fit.boundary) == ((2, 7, 6, 0), False, False)
    assert fit.deviance == pytest.approx(0, abs=1e-9)
    assert fit.likelihood_zeros() == [(0, 0, 0), (1, 1, 1)]


def test_fienberg_and_rinaldos_example_2_4():
    rows = ["0000041000030205", "2002101000003001", "5100000035350000", "0100024000000400"]
    n = np.array([list(map(int, row)) for row in rows]).reshape(4, 4, 4)
    fit = sm.fit(problems.table(n), all_of(2, "ABC"))
    assert (facts(fit), fit.deviance) == ((43, 37, 21, 0), pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize(
    ("model", "deviance", "expected"),
    [
        (
            sm.loglinear(*map(list, ["ad", "ae", "be", "ce", "ef", "acg", "dg", "fg", "bdh"])),
            158.6140241,
            (60, 24, 22, 174),
        ),
        (all_of(3, "abcdefgh"), 62.7093672, (90, 93, 89, 77)),
    ],
)
def test_rochdale(data, model, deviance, expected):
    fit = sm.fit(sm.read_table(data / "rochdale.csv", count="count"), model)
    assert (fit.deviance, facts(fit)) == (pytest.approx(deviance, rel=1e-8), expected)
    assert (fit.aic, fit.bic) == pytest.approx(
        (deviance - 2 * fit.nominal_df, deviance - fit.nominal_df * np.log(665))
    )


def test_body_satisfaction(data):
    table = sm.Table.from_records(pd.read_csv(data / "body_satisfaction.csv").iloc[:, 1:])
    fit = sm.fit(table, all_of(2, table.names))
    assert (fit.deviance, facts(fit)) == (pytest.approx(988.8517587), (68281, 365, 278, 9566))
    assert "extended MLE, with 68,281 cells" in fit.summary()


def test_all_pairs_on_a_million_cells():
    table = sm.Table.from_records(panel(6, 10, 200000))
    fit = sm.fit(table, all_of(2, table.names))
    assert (fit.deviance, facts(fit)) == (pytest.approx(178724.78421), (0, 1270, 1270, 998730))
    assert fit.method == "ipf"


def test_a_cycle_on_10_to_the_18_cells():
    table = sm.Table.from_records(panel(30, 4, 20000))
    fit = sm.fit(table, sm.loglinear(*pairwise((*table.names, "X1"))))
    assert (fit.deviance, facts(fit)) == (pytest.approx(769259.6278), (0, 361, 361, 4**30 - 361))
    assert json.dumps(fit.to_dict(), allow_nan=False)


def test_zeros_are_counted_exactly_in_a_table_that_cannot_be_listed():
    # Two records that differ everywhere are all that a cycle can fit: any mixture has a zero pair.
    table = sm.Table.from_records(np.array([[0] * 80, [1] * 80, [1] * 80]))
    for generators in (pairwise(table.names), pairwise((*table.names, "X1"))):
        fit = sm.fit(table, sm.loglinear(*generators))
        assert (fit.n_likelihood_zeros, fit.face_dimension, fit.df) == (2**80 - 2, 2, 0)


def test_a_long_cycle_has_zeros_that_no_margin_shows():
    # Every record changes at most once along the chain, and so does every cell of the face.
    steps = np.triu(np.ones((41, 40), int))
    table = sm.Table.from_records(np.vstack([steps, 1 - steps]))
    fit = sm.fit(table, sm.loglinear(*pairwise((*table.names, "X1"))))
    assert (fit.boundary, fit.n_likelihood_zeros) == (False, 2**40 - 80)
    assert fit.deviance == pytest.approx(0, abs=1e-8)


def test_more_cells_than_a_float_can_count():
    table = sm.Table.from_records(panel(500, 5, 300))
    fit = sm.fit(table, sm.loglinear(*table.names))
    entropy = sum(-(n * np.log(n / 300)).sum() for n in map(table.margin, table.names))
    assert (fit.df, fit.pvalue, fit.loglik) == (5**500 - 2001, 1, pytest.approx(-entropy))


def test_df_is_a_bound_where_the_face_is_out_of_reach(rng, monkeypatch):
    table = problems.table(problems.counts(rng, (4, 4, 4, 4), zeros=0.7))
    exact = sm.fit(table, all_of(2, "ABCD"))
    monkeypatch.setattr(facial, "_MOST_DENSE_COLUMNS", 0)
    fit = sm.fit(table, all_of(2, "ABCD"))
    assert (fit.df_is_bound, fit.face_dimension, exact.df_is_bound) == (True, None, False)
    assert fit.mle_exists in (None, False)
    assert exact.df <= fit.df <= fit.nominal_df
    assert "upper bound" in fit.summary()


def corner_design(shape, effects):
    cells = np.indices(shape).reshape(len(shape), -1)
    columns = {"intercept": np.ones(cells.shape[1])}
    for effect in effects:
        for levels in np.ndindex(*[shape[axis] - 1 for axis in effect]):
            name = ":".join(f"{'ABCDE'[a]}[{i + 1}]" for a, i in zip(effect, levels))
            columns[name] = np.all([cells[a] == i + 1 for a, i in zip(effect, levels)], axis=0)
    return list(columns), np.array(list(columns.values()), float).T


@pytest.mark.parametrize("zeros", [0, 0.7])
@pytest.mark.parametrize(
    ("options", "strata"), [({"sampling": "poisson"}, None), ({}, ()), ({"strata": "B"}, (1,))]
)
@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2)], [(0, 1), (0, 2), (1, 2)]])
def test_parameters_and_standard_errors_equal_the_dense_formula(
    rng, pairs, options, strata, zeros, route
):
    shape = (3, 3, 3, 2)
    n = problems.counts(rng, shape, zeros) * (rng.random((3, 3, 3, 1)) > zeros / 2)
    names, A = corner_design(shape, [(0,), (1,), (2,), *pairs])
    fit = sm.fit(
        problems.table(n), sm.loglinear(*[["ABC"[a] for a in p] for p in pairs]), **options
    )
    m, alive = dense.poisson(A, n)
    inverse = np.linalg.pinv(A.T * m @ A, rcond=1e-10)
    covariance = inverse
    if strata is not None:
        S = dense.M(shape, strata) * m @ A
        covariance = inverse - inverse @ S.T @ np.linalg.pinv(S @ inverse @ S.T) @ S @ inverse
    beta = np.linalg.lstsq(A[alive], np.log(m[alive]), rcond=None)[0]
    estimable = np.isclose(np.diag(np.linalg.pinv(A[alive]) @ A[alive]), 1)

    found = fit.parameters()
    assert list(found) == names
    assert [p.estimable for p in found.values()] == estimable.tolist()
    assert_allclose(
        [p.estimate for p in found.values()], np.where(estimable, beta, np.nan), atol=1e-6
    )
    variances = [p.standard_error**2 for p in found.values()]
    assert_allclose(variances, np.where(estimable, np.diag(covariance), np.nan), atol=1e-6)
    M = dense.M(shape, (3, 0, 2))
    across = M * m @ A
    assert_allclose(
        fit.standard_errors("D", "A", "C").ravel() ** 2,
        np.diag(across @ covariance @ across.T),
        atol=1e-6,
    )
    left = M @ m - np.diag(across @ inverse @ across.T)
    expected = (M @ (n.ravel() - m))[left > 1e-6] / np.sqrt(left[left > 1e-6])
    assert_allclose(fit.residuals("D", "A", "C").ravel()[left > 1e-6], expected, atol=1e-6)


def test_the_wald_test_is_that_of_the_constraints(rng):
    table, text = problems.table(problems.counts(rng, (3, 2, 3), zeros=0)), "[A B][B C][A C]"
    expected = sm.fit(table, text, method="lagrangian").wald_test()
    assert sm.fit(table, text).wald_test().statistic == pytest.approx(expected.statistic)


@pytest.mark.parametrize("zeros", [0, 0.6])
def test_offsets_structural_zeros_and_further_columns(rng, zeros, route):
    shape = (3, 4, 3)
    impossible = np.zeros(shape, bool)
    impossible[0, :, 1] = impossible[2, 3, 2] = True
    n, offset = problems.counts(rng, shape, zeros) * ~impossible, rng.normal(size=(3, 4))
    X = rng.integers(-1, 2, (9, 2)).astype(float)
    A = np.hstack([dense.design(shape, (0, 1), (2,)), dense.M(shape, (2, 0)).T @ X])
    for listed in (impossible, [{"C": 1, "A": 0}, {"A": 2, "B": 3, "C": 2}]):
        model = sm.loglinear(
            ["A", "B"],
            "C",
            design={("C", "A"): X},
            offset={("C", "B"): offset},
            structural_zeros=listed,
        )
        fit = sm.fit(problems.table(n), model)
        check_against_dense(fit, A, n, np.where(impossible, -np.inf, offset.T))
    model = sm.loglinear(["A", "B"], ["B", "C"], structural_zeros=impossible)
    fit = sm.fit(problems.table(n), model, method="ipf")
    check_against_dense(
        fit, dense.design(shape, (0, 1), (1, 2)), n, np.where(impossible, -np.inf, 0)
    )


@pytest.mark.parametrize("sampling", ["poisson", "multinomial"])
def test_a_design_with_no_constant_gains_one_only_when_the_total_is_fixed(rng, sampling):
    n, X = (
        problems.counts(rng, (4, 3), zeros=0.2),
        rng.random((12, 3)) * (rng.random((12, 3)) < 0.7),
    )
    fit = sm.fit(problems.table(n), sm.loglinear(design=sparse.csr_array(X)), sampling=sampling)
    check_against_dense(fit, X if sampling == "poisson" else np.c_[np.ones(12), X], n)
    assert (fit.margin() == pytest.approx(n.sum())) == (sampling == "multinomial")


@pytest.mark.parametrize("unbeaten", [False, True])
def test_bradley_terry_has_totals_that_the_model_does_not_contain(rng, unbeaten):
    pairs = list(combinations(range(5), 2))
    wins = rng.integers(1, 9, (len(pairs), 2)).astype(float)
    wins[:4, 1] *= not unbeaten  # the first four pairs are those of player 0
    X = np.eye(5)[np.ravel(pairs)]
    table = sm.Table.from_array(wins, ["pair", "winner"])
    fit = sm.fit(table, sm.loglinear(design=X[:, :-1]), strata="pair")
    check_against_dense(fit, np.c_[dense.design(wins.shape, (0,)), X], wins)
    assert_allclose(X.T @ fit.to_array().ravel(), X.T @ wins.ravel())
    assert (fit.parameters()["design[0]"].estimable, fit.df) == (
        (False, 3) if unbeaten else (True, 6)
    )


def test_rasch_has_no_estimate_for_a_perfect_score(rng):
    right = rng.random((12, 5)) < 0.5
    right[0] = True
    n = np.stack([~right, right], axis=-1).astype(float)
    table = sm.Table.from_array(n, ["person", "item", "right"])
    fit = sm.fit(table, "[person right][item right]", strata=["person", "item"])
    check_against_dense(fit, dense.design(n.shape, (0, 1), (0, 2), (1, 2)), n)
    assert (0, 3, 0) in fit.likelihood_zeros()


@pytest.mark.parametrize(
    ("kind", "columns"),
    [
        ("quasi_independence", lambda i, j: [(i == k) & (j == k) for k in range(4)]),
        (
            "quasi_symmetry",
            lambda i, j: [(i + j == a + b) & (i * j == a * b) for a, b in np.ndindex(4, 4)],
        ),
        ("linear_by_linear", lambda i, j: [i * j]),
    ],
)
@pytest.mark.parametrize("zeros", [0, 0.5])
def test_ready_made_models(rng, kind, columns, zeros):
    n = problems.counts(rng, (4, 4), zeros)
    A = np.c_[
        dense.design((4, 4), (0,), (1,)), np.transpose(columns(*np.indices((4, 4)).reshape(2, -1)))
    ]
    fit = sm.fit(problems.table(n), f"{kind}(B, A)")
    check_against_dense(fit, A, n)
    order = [2, 0, 3, 1]
    shuffled = sm.Table.from_array(n[:, order], ["A", "B"], {"B": order})
    assert sm.fit(shuffled, getattr(sm, kind)("A", "B")).deviance == pytest.approx(
        fit.deviance, abs=1e-8
    )


def test_symmetry_is_quasi_symmetry_with_homogeneity(vision):
    n, fit = vision.to_array(), sm.fit(vision, sm.symmetry("right", "left"))
    both = sm.fit(vision, "quasi_symmetry(right, left); right = left")
    for symmetric in (fit, both):
        assert_allclose(symmetric.to_array(), (n + n.T) / 2)
        assert symmetric.df == 6
    assert sm.compare(fit, sm.fit(vision, "quasi_symmetry(right, left)")).df == 3
    assert sm.compare(fit, sm.fit(vision, "right = left")).df == 3


def test_scores_scale_the_linear_by_linear_parameter(vision):
    plain = sm.fit(vision, sm.linear_by_linear("right", "left")).parameters()["right:left"]
    model = sm.linear_by_linear("right", "left", scores={"left": [10, 12, 14, 16]})
    assert sm.fit(vision, model).parameters()["right:left"].estimate == pytest.approx(
        plain.estimate / 2
    )


@pytest.mark.filterwarnings("ignore:The fit puts")
def test_a_model_for_one_margin_leaves_the_other_variables_free(rng):
    table = problems.table(problems.counts(rng, (3, 3, 3, 2), zeros=0.75))
    fit, expected = sm.fit(table, "[A B][B D] in (A,B,D)"), sm.fit(table, "A _||_ D | B")
    assert fit.model == sm.loglinear(["A", "B"], ["B", "D"], margin=["A", "B", "D"])
    assert (fit.deviance, fit.nominal_df) == (pytest.approx(expected.deviance), expected.nominal_df)
    assert fit.loglik == pytest.approx(expected.loglik)
    assert_allclose(fit.to_array(), expected.to_array(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The fit puts")
def test_independence_in_a_huge_margin_is_fitted_in_closed_form():
    frame = pd.DataFrame(panel(42, 3, 3000)).rename(columns=str)
    given = list(frame.columns[2:41])
    fit = sm.fit(sm.Table.from_records(frame), sm.independent("0", "1", given))

    def size(*names):
        return frame.groupby([*names, *given]).transform("size")

    expected = 2 * np.log(size("0", "1") * size() / (size("0") * size("1"))).sum()
    levels = frame.groupby(given)[["0", "1"]].nunique()
    assert (fit.method, fit.deviance) == ("closed-form", pytest.approx(expected))
    assert (fit.nominal_df, fit.df) == (4 * 3**39, (levels - 1).prod(axis=1).sum())
    assert_allclose(fit.margin("1", "0").sum(axis=1), fit.table.margin("1"))
    assert fit.margin("0", "41").sum() == pytest.approx(3000)
    assert json.dumps(fit.to_dict(), allow_nan=False)
    assert "closed-form" in fit.summary()


def test_two_models_for_the_table_leave_the_effects_that_they_share(rng):
    table = problems.table(problems.counts(rng, (3, 3, 3), zeros=0))
    fit, expected = sm.fit(table, "[A B][B C]; [A C][B C]"), sm.fit(table, "[A][B C]")
    assert (fit.deviance, fit.df) == (pytest.approx(expected.deviance), expected.df)
    assert sm.compare(expected, sm.fit(table, "[A B][B C]")).df == 4
    with pytest.raises(sm.ModelError, match="not nested"):
        sm.compare(expected, sm.fit(table, "[A B][A C]"))


def test_a_fit_that_stops_short_says_so_and_a_fit_can_be_pickled(rng):
    table, seen = problems.table(problems.counts(rng, (3, 3, 3), zeros=0)), []
    with pytest.warns(sm.ConvergenceWarning, match="max_iter after 1 iterations"):
        assert "NOT CONVERGED" in sm.fit(table, all_of(2, "ABC"), max_iter=1).summary()
    fit = sm.fit(table, all_of(2, "ABC"), callback=seen.append)
    assert (len(seen), seen[-1].deviance) == (fit.n_iter, pytest.approx(fit.deviance))
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (lambda: "[right lft]", {}, "no variable 'lft'"),
        (lambda: "[right left", {}, r"expected a variable's name or '\]'"),
        (lambda: "[right left] in right", {}, "left is in the model but not in its margin"),
        (lambda: "symmetry(right)", {}, "does not take 1 variable"),
        (lambda: sm.loglinear(design=np.ones((15, 2))), {}, "15 rows, but .* has 16 cells"),
        (lambda: sm.loglinear(offset=np.ones((3, 3))), {}, r"offset has shape \(3, 3\)"),
        (lambda: sm.loglinear(offset=[np.nan] * 16), {}, "is a logarithm"),
        (lambda: sm.loglinear(structural_zeros=np.eye(4)), {}, "boolean array"),
        (lambda: sm.loglinear(structural_zeros=[{"left": 9}]), {}, "left=9, which is not among"),
        (
            lambda: sm.loglinear(structural_zeros=np.eye(4) > 0),
            {},
            "right=2, left=2 is a structural zero",
        ),
        (
            lambda: sm.linear_by_linear("right", "left", {"left": [1]}),
            {},
            "left needs 4 finite scores",
        ),
        (lambda: "quasi_symmetry(right, left)", {"method": "ipf"}, "further columns"),
        (lambda: "right = left", {"method": "ipf"}, "is not one"),
    ],
)
def test_a_bad_log_linear_model_names_the_cause(vision, make, options, cause):
    with pytest.raises(sm.ModelError, match=cause):
        sm.fit(vision, make(), **options)


def test_a_model_whose_tree_is_too_wide_is_refused():
    table = sm.Table.from_records(panel(30, 5, 2000))
    with pytest.raises(sm.TooLargeError, match="tie too many variables together"):
        sm.fit(table, all_of(2, table.names))


@pytest.mark.parametrize("method", ["auto", "lagrangian"])
def test_fixed_totals_join_the_model_by_any_method(vision, method):
    fit = sm.fit(vision, "symmetry(right,left)", strata="right", method=method)
    wider = sm.fit(vision, "quasi_symmetry(right,left)")
    assert (fit.df, fit.deviance) == (wider.df, pytest.approx(wider.deviance))
    assert "The totals of right were fixed" in fit.summary()


def test_a_design_column_that_is_all_but_constant_is_refused(vision):
    with pytest.raises(sm.ModelError, match=r"Column 0 of the design .* subtract"):
        sm.fit(vision, sm.loglinear("right", "left", design=1e9 + np.eye(4).ravel()))
