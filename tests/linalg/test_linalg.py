import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparsemarg as sm
from sparsemarg import linalg, memory
from sparsemarg.models.constraints import Rows
from sparsemarg.problems.echelon import isolate
from sparsemarg_kernels import fill


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("scale", [0.01, 3.0])
def test_damping_is_used_just_when_the_inertia_is_wrong(rng, make_sparse, form, scale):
    make_sparse()
    root = scale * rng.normal(size=(12, 20))
    gram, b = root @ root.T, rng.normal(size=12)

    def system(damping):
        return gram + np.diag([0.0] * 5 + [1.0] * 3 + [-1.0 - damping] * 4)

    dampings = [0.0, *4.0 ** np.arange(20)]
    factor = linalg.Factoriser().factorise(form(gram), convex=3, concave=4, dampings=dampings)
    assert (factor.damping > 0) == (np.sum(np.linalg.eigvalsh(system(0.0)) < 0) < 4)
    assert np.sum(np.linalg.eigvalsh(system(factor.damping)) < 0) == 4
    assert_allclose(system(factor.damping) @ factor.solve(b), b, atol=1e-9)


def test_a_pattern_is_analysed_once(backend):
    factoriser, b = linalg.Factoriser(), np.arange(50.0)
    band = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50), format="csr")
    first = factoriser.factorise(band.copy())
    analysis = factoriser._analysis
    second = factoriser.factorise(2 * band)
    assert factoriser._analysis is analysis
    assert_allclose(band @ first.solve(b), b, atol=1e-10)
    assert_allclose(2 * band @ second.solve(b), b, atol=1e-10)


@pytest.mark.parametrize("dense_up_to", [0, 2000])
def test_independent_rows_span_the_rest(rng, backend, monkeypatch, dense_up_to):
    monkeypatch.setattr(linalg.rank, "_DENSE_RANK", dense_up_to)
    rows = np.zeros((300, 200))  # the edges of a random graph, some of them loops
    np.add.at(rows, (np.arange(300), rng.integers(200, size=300)), 1.0)
    np.add.at(rows, (np.arange(300), rng.integers(200, size=300)), -1.0)
    kept = linalg.independent_rows(sparse.csr_array(rows @ rows.T))
    assert len(kept) == np.linalg.matrix_rank(rows[kept]) == np.linalg.matrix_rank(rows)


def test_rows_of_higher_priority_are_kept():
    rows = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
    kept = linalg.independent_rows(sparse.csr_array(rows @ rows.T), np.array([1, 0, 0]))
    assert kept.tolist() == [1, 2]


def test_isolating_cells_keeps_the_equations_and_frees_all_the_rows_it_can(rng):
    matrix, x = rng.integers(-1, 2, (6, 10)).astype(float), rng.normal(size=10)
    rows = isolate(Rows(sparse.csr_array(matrix), matrix @ x), np.array([7, 2]))
    reduced = rows.matrix.toarray()
    assert_allclose(reduced @ x, rows.value)
    assert np.linalg.matrix_rank(np.vstack([reduced, matrix])) == np.linalg.matrix_rank(reduced)
    assert reduced[:, [7, 2]].any(axis=1).sum() == np.linalg.matrix_rank(matrix[:, [7, 2]])


def test_an_unknown_back_end_is_refused(monkeypatch):
    monkeypatch.setenv("SPARSEMARG_BACKEND", "mumps")
    with pytest.raises(sm.SparsemargError, match="cholmod or scipy"):
        linalg.backend()


def test_fill_is_counted_without_factorising(rng):
    links = np.tril(rng.random((60, 60)) * (rng.random((60, 60)) < 0.05))
    matrix = links + links.T + 60 * np.eye(60)
    pattern = sparse.csr_array(matrix)
    expected = np.count_nonzero(np.linalg.cholesky(matrix))
    assert fill.count(pattern.indptr, pattern.indices, 10**9) == expected


def test_a_factor_that_would_not_fit_is_refused(rng, backend, monkeypatch):
    table = sm.Table.from_records(rng.integers(8000, size=(100000, 2)))
    for module in (linalg.cholesky, memory):
        monkeypatch.setattr(module, "available", lambda: 100 << 20)
    with pytest.raises(sm.TooLargeError, match=r"Cholesky factor for 8,0\d\d constraints"):
        sm.fit(table, "X1 = X2")


@pytest.mark.parametrize("rows", [1, 15, 16, 37])
def test_a_congruence_is_the_dense_product(rng, rows):
    A, root = (
        rng.normal(size=(rows, 30)) * (rng.random((rows, 30)) < 0.1),
        rng.normal(size=(30, 30)),
    )
    found = linalg.congruence(sparse.csr_array(A), root @ root.T)
    assert np.allclose(found, np.tril(A @ root @ root.T @ A.T))


def test_a_sparse_sum_is_the_dense_one_for_any_weights(rng):
    A, B = rng.normal(size=(2, 25, 40)) * (rng.random((2, 25, 40)) < 0.06)
    whole = linalg.SparseSum(sparse.csr_array(A.T @ A), sparse.csr_array(B))
    for weights in (np.zeros(25), *rng.random((2, 25))):
        assert np.allclose(whole(weights).toarray(), A.T @ A + B.T * weights @ B)
