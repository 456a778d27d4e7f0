"""Facial sets that are found without forming the whole cone, and the tables that list them."""

from itertools import combinations

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.factors import crossing, representations
from sparsemarg.factors.factor import Factor
from sparsemarg.factors.support import support_of
from sparsemarg.margins.cells import DenseCells
from sparsemarg.margins.stack import Stack
from sparsemarg.models.family import Family
from sparsemarg.solvers.loglinear import cone
from sparsemarg.solvers.loglinear.elimination import shows_full_rank
from sparsemarg_kernels import scaling


def few_records(rng, shape, n):
    return rng.multinomial(n, np.full(np.prod(shape), 1 / np.prod(shape))).reshape(shape)


@pytest.mark.parametrize("n", [9, 12, 15])
def test_generated_cells_give_the_face_of_the_whole_cone(rng, n, monkeypatch):
    monkeypatch.setattr(representations, "_SMALL_TABLE", 0)
    monkeypatch.setattr(cone, "_LEAST_ROWS", 3)
    monkeypatch.setattr(cone, "_ROWS_EACH", 0)
    monkeypatch.setattr(cone, "_by_lp", None)
    shape = (2,) * 7
    counts, A = few_records(rng, shape, n), dense.design(shape, *combinations(range(7), 2))
    table = sm.Table.from_array(counts)
    fit = sm.fit(table, sm.loglinear(*combinations(table.names, 2)))
    face, m = dense.face(A, counts.ravel()), fit.to_array().ravel()
    assert (fit.converged, fit.face_dimension) == (True, np.linalg.matrix_rank(A[face]))
    assert ((m > 0) == face).all()
    assert_allclose(A.T @ m, A.T @ counts.ravel(), atol=1e-7)


def test_a_listed_face_is_saved_and_has_the_errors_of_a_whole_table(rng, monkeypatch, tmp_path):
    table = sm.Table.from_array(few_records(rng, (3,) * 5, 25))
    model = sm.loglinear(*combinations(table.names, 2))
    expected = sm.fit(table, model).to_frame(*table.names[:3])
    monkeypatch.setattr(representations, "_SMALL_TABLE", 0)
    sm.fit(table, model).save(tmp_path / "fit")
    found = sm.load(tmp_path / "fit").to_frame(*table.names[:3])
    for column in ("fitted", "standard_error"):
        assert_allclose(found[column], expected[column], atol=1e-6)


def test_the_support_lists_the_cells_where_no_factor_is_zero(rng):
    a, b = rng.random((3, 4)) > 0.3, rng.random((2, 4)) * (rng.random((2, 4)) > 0.3)
    factors, whole = [Factor((0, 2), a), Factor((1, 2), b)], a[:, None] * b
    found = support_of(whole.shape, factors, whole.size)
    assert found.codes.tolist() == np.argwhere(whole).tolist()
    assert_allclose(found.counts, whole[whole > 0])
    assert support_of(whole.shape, factors, found.n_observed - 1) is None


@pytest.mark.parametrize(
    "generators", [list(combinations(range(4), 2)), [(0, 1, 3), (1, 2), (0, 2), (2, 3)]]
)
def test_elimination_claims_full_rank_only_where_there_is(rng, generators):
    shape, claims = (3, 4, 2, 3), []
    A = dense.design(shape, *generators)
    for share in np.linspace(0.35, 0.95, 40):
        seen = rng.random(len(A)) < share
        claims.append(shows_full_rank(Family(shape, generators), DenseCells(shape, seen * 1.0)))
        assert not claims[-1] or np.linalg.matrix_rank(A[seen]) == np.linalg.matrix_rank(A)
    assert 0 < sum(claims) < len(claims)


@pytest.mark.parametrize("passes", [None, 1e-9, 1e9])
def test_crossed_margins_equal_the_product_of_their_matrices(rng, passes, monkeypatch):
    shape = (3, 1, 2, 4, 2)
    cells = DenseCells(shape, problems.counts(rng, shape, zeros=0.3).ravel() * 1.0)
    left = Stack(shape, [(), *combinations(range(5), 3), range(5)])
    right = Stack(shape, [*combinations(range(5), 2), ()])
    expected = (left.matrix() * cells.counts) @ right.matrix().T
    monkeypatch.setattr(crossing, "_PASSES", passes)
    found = crossing.crossed(cells.listed() if passes else cells, left.margins, right)
    assert_allclose(found, expected.toarray())


def test_scaling_by_rows_is_scaling_by_cells(rng):
    stack = Stack((4, 3, 1, 5, 4), [*combinations(range(5), 2), (0, 1, 4)])
    places = stack.locate(np.argwhere(np.ones(stack.shape))).T.copy()
    spans = np.column_stack([stack.starts, np.add(stack.starts, stack.sizes)])
    target = stack.matrix() @ few_records(rng, stack.shape, 60).ravel()
    values, logs = np.tile(rng.random(240), (2, 1)), np.zeros((2, stack.size))
    worst = scaling.scale_to(places, spans, values[0], target, logs[0], 2)
    found = scaling.scale_rows_to(places, spans, values[1].reshape(-1, 20), target, logs[1], 2)
    assert found == pytest.approx(worst)
    assert_allclose(values[1], values[0])
    assert_allclose(logs[1], logs[0], atol=1e-12)
