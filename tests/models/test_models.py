import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from workloads import panel

import sparsemarg as sm
from sparsemarg.models.text import as_model


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("A = B=C", sm.homogeneous("A", "B", "C")),
        ("(A,B) = (C,D) | G", sm.homogeneous(["A", "B"], ("C", "D"), given="G")),
        ("A_||_B", sm.independent("A", "B")),
        ("A,B _||_ C | D, E", sm.independent(["A", "B"], "C", given=["D", "E"])),
        ("assoc(A,B) = assoc(B, C)", sm.equal_association(("A", "B"), ("B", "C"))),
        ("assoc = 1967 = é.1", sm.homogeneous("assoc", "1967", "é.1")),
        ("`wave 1` = `a``;b`", sm.homogeneous("wave 1", "a`;b")),
        ("assoc(`(A)`,B) = assoc(B,`C)`)", sm.equal_association(("(A)", "B"), ("B", "C)"))),
        ("A = B; A _||_ C;", sm.homogeneous("A", "B") & sm.independent("A", "C")),
    ],
)
def test_text_and_calls_state_the_same_model(text, model):
    assert as_model(text) == model == as_model(str(model))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" ; ", "empty"),
        ("A =", "a variable's name after 'A =', found the end"),
        ("A", "'=' or '_||_'"),
        ("wave 1 = wave 2", "backticks"),
        ("A = B & C = D", "join statements with ';'"),
        ("(A,B = C", r"',' or '\)'"),
        ("assoc(A,B) = C", r"expected assoc\(\.\.\.\)"),
        ("assoc(A,B)", "at least two pairs"),
        ("assoc(A,B,C) = assoc(A,B)", "two variables each"),
        ("A _||_ A", "A appears twice"),
        ("A = B | B", "B appears twice"),
        ("(A,B) = C", "differ in their number of variables"),
    ],
)
def test_bad_text_names_the_cause(text, cause):
    with pytest.raises(sm.ModelError, match=cause):
        as_model(text)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sm.homogeneous("A"), "at least two"),
        (lambda: sm.homogeneous(0.5, 1.5), "name or a list of names"),
        (lambda: sm.independent([], "A"), "at least one variable"),
        (lambda: sm.equal_association("AB", "CD"), "two variables each"),
        (lambda: sm.equal_association("AB", "CD", logits="probit"), "logits"),
        (lambda: sm.constrain([1, np.nan], "A"), "not finite"),
        (lambda: sm.constrain([1, 1], "A", scale="logit"), "scale"),
        (lambda: sm.constrain([[1, 1]], "A", value=[1, 2]), "2 entries, and the matrix has 1"),
        (lambda: sm.constrain("x", "A"), "matrix of numbers"),
    ],
)
def test_a_bad_model_names_the_cause(make, cause):
    with pytest.raises(sm.ModelError, match=cause):
        make()


def test_an_unknown_variable_is_named(vision):
    with pytest.raises(sm.ModelError, match=r"no variable 'lft' \(did you mean 'left'\?\)"):
        sm.fit(vision, "right = lft")
    assert issubclass(sm.ModelError, sm.SparsemargError)
    assert issubclass(sm.SparsemargError, ValueError)


def test_a_matrix_of_the_wrong_width_is_refused(vision):
    with pytest.raises(sm.ModelError, match=r"has 7 columns, but its margins have 20 cells.*4 x 4"):
        sm.fit(vision, sm.constrain(np.ones((1, 7)), ["left", ["left", "right"]]))


def test_margins_with_no_label_in_common_are_refused():
    table = sm.Table.from_records({"A": ["no", "yes"], "B": [0, 1]})
    with pytest.raises(sm.ModelError, match=r"A and B have no label in common.*'no' and 'yes'"):
        sm.fit(table, "A = B")


def test_a_margin_too_large_to_constrain_is_refused():
    table = sm.Table.from_records(panel(30, 5, 200))
    with pytest.raises(sm.TooLargeError, match="margin cells would need"):
        sm.fit(table, sm.homogeneous("X1", "X2", given=table.names[2:]))


def test_a_label_that_nobody_chose_is_an_empty_level(rng):
    n = problems.counts(rng, (4, 4, 4), zeros=0)
    n[1], n[:, 3] = 0, 0
    records = np.repeat(np.argwhere(n), n[n > 0].astype(int), axis=0)
    table = sm.Table.from_records(records, ["A", "B", "C"])
    fit, expected = sm.fit(table, "A = B; B = C"), sm.fit(problems.table(n), "A = B = C")
    assert (table.shape, fit.table.shape, fit.df) == ((3, 3, 4), (4, 4, 4), 6)
    assert fit.deviance == pytest.approx(expected.deviance)
    assert_allclose(fit.margin("A"), expected.margin("A"))
    assert "added to A (1) and B (3)" in fit.summary()


def test_a_gained_label_takes_its_place_in_a_declared_order():
    levels = {"A": ["lo", "hi"], "B": ["lo", "mid", "hi"]}
    table = sm.Table.from_array([[3, 1, 1], [1, 2, 4]], ["A", "B"], levels)
    assert sm.fit(table, "A = B").levels["A"] == ("lo", "mid", "hi")


def test_associations_with_different_labels_match_level_by_level(rng):
    n, model = problems.counts(rng, (2, 3, 2, 3), zeros=0), "assoc(A,B) = assoc(C,D)"
    expected = sm.fit(problems.table(n), model).deviance
    table = sm.Table.from_array(n, list("ABCD"), {"C": ["x", "y"], "D": list("rqp")})
    assert sm.fit(table, model).deviance == pytest.approx(expected)
    with pytest.warns(sm.SparsemargWarning, match="A and C share some labels"):
        fit = sm.fit(sm.Table.from_array(n, list("ABCD"), {"C": [1, 2]}), model)
    assert fit.deviance == pytest.approx(expected)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix, np.ndarray.tolist])
@pytest.mark.parametrize("scale", ["log", "probability"])
def test_constrain_restates_homogeneity(vision, form, scale):
    A = form(1e-6 * np.hstack([np.eye(4), -np.eye(4)]))
    fit = sm.fit(vision, sm.constrain(A, ["right", "left"], scale=scale))
    assert (fit.deviance, fit.df) == (pytest.approx(11.9871962), 3)
