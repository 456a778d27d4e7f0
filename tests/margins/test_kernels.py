import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from workloads import filled, panel

import sparsemarg as sm
import sparsemarg_kernels
from sparsemarg.factors.product import Product
from sparsemarg.margins import operators
from sparsemarg.margins.cells import DenseCells, decode, tabulate
from sparsemarg.margins.operators import ScatterOperator, StridedOperator
from sparsemarg.margins.stack import Stack
from sparsemarg_kernels import descent, small, strided, threads
from sparsemarg_kernels.sorting import sorted_keys


def random_stack(rng):
    shape = tuple(rng.integers(1, 5, rng.integers(1, 7)).tolist())
    margins = [np.flatnonzero(rng.random(len(shape)) < 0.4).tolist() or [0] for _ in range(4)]
    return Stack(shape, margins)


@pytest.mark.parametrize("tail", [1, 6, 1024])
@pytest.mark.parametrize("seed", range(12))
def test_operators_equal_dense_M(rng, seed, tail, monkeypatch):
    monkeypatch.setattr(strided, "_TAIL", tail)
    monkeypatch.setattr(threads, "_GRAIN", 16)
    stack = random_stack(rng)
    M = dense.M(stack.shape, *stack.margins)
    x, w = rng.random(M.shape[1]) * (rng.random(M.shape[1]) < 0.6), rng.normal(size=len(M))
    listed = np.flatnonzero(x)
    for operator, cells in [
        (StridedOperator(stack), slice(None)),
        (ScatterOperator(decode(stack.shape, listed), stack), listed),
    ]:
        out = np.empty(len(x[cells]))
        operator.broadcast(w, out)
        assert_allclose(out, (M.T @ w)[cells], atol=1e-12)
        assert_allclose(operator.margins(x[cells]), M @ x)
        assert_allclose(operator.gram(x[cells], dense=True), M * x @ M.T)
        assert_allclose(operator.gram(x[cells], dense=False).toarray(), M * x @ M.T)


@pytest.mark.parametrize("shape", [(2,) * 17, (7, 5, 9, 3, 8, 6, 4), (3, 40000), (40000, 3)])
def test_shared_partial_sums_equal_numpy(rng, shape):
    x, axes = rng.random(shape), range(len(shape))
    stack = Stack(shape, [*combinations(axes, 1), *combinations(axes, 2)])
    sums = strided.Strided(shape, stack.margins).sums(x.ravel())
    for margin in stack.margins:
        assert_allclose(stack.part(sums, margin), x.sum(axis=tuple(set(axes) - set(margin))))


def test_dense_margin_has_its_axes_in_the_order_asked(rng):
    x = rng.random((3, 4, 5, 2))
    assert_allclose(DenseCells(x.shape, x.ravel()).margin([3, 0, 2]), np.einsum("abcd->dac", x))


def test_descent_ends_where_no_single_change_helps(rng):
    stack = Stack((3, 4, 2, 3), combinations(range(4), 2))
    w = rng.normal(size=stack.size)
    z = (dense.M(stack.shape, *stack.margins).T @ w).reshape(stack.shape)
    codes = decode(stack.shape, np.arange(z.size))
    places = stack.locate(codes)
    descent.descend(codes, places, stack.shape, stack.margins, w)
    assert_array_equal(places, stack.locate(codes))
    for axis in range(4):
        lowest = np.broadcast_to(z.min(axis=axis, keepdims=True), z.shape)
        assert_allclose(z[tuple(codes.T)], lowest[tuple(codes.T)])


def threaded_fits(_=None):
    tables = sm.Table.from_records(panel(20, 4, 30000)), sm.Table.from_array(filled(6, 10))
    return [sm.fit(table, sm.homogeneous(*table.names)).deviance for table in tables]


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    expected = threaded_fits()
    for count in ("1", "3"):
        monkeypatch.setenv("SPARSEMARG_THREADS", count)
        monkeypatch.setattr(threads, "_pool", None)
        assert threaded_fits() == expected


def test_python_threads_may_fit_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(threaded_fits, range(4))) == [threaded_fits()] * 4


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_a_pool_of_its_own(monkeypatch):
    monkeypatch.setenv("SPARSEMARG_THREADS", "2")
    expected = threaded_fits()
    assert threads._pool is not None
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(threaded_fits, range(2)).get(timeout=120) == [expected] * 2


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # Plain files stand where the cache folders would go, which stops even the superuser.
    package = tmp_path / "sparsemarg_kernels"
    source = Path(sparsemarg_kernels.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(package / "jit.py"))
    script = (
        "import numpy, sparsemarg_kernels.cellwise as c;"
        "print(c.pearson(numpy.array([3.0]), numpy.array([1.0])), c.__file__)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | blocked, capture_output=True
    )
    assert result.stdout.decode().strip() == f"4.0 {package / 'cellwise.py'}", result.stderr


@pytest.mark.parametrize("span", [3, 1000, 2**20, 2**62])
def test_the_radix_sort_is_stable(rng, span):
    keys = rng.integers(span, size=30_000) >> rng.integers(3, size=30_000) * 9
    ordered, order = sorted_keys(keys, span, with_order=True)
    assert np.array_equal(order, np.argsort(keys, kind="stable"))
    assert np.array_equal(ordered, sorted_keys(keys, span, with_order=False)[0])


@pytest.mark.parametrize("size", [1, 2, 5, 16, 39])
def test_small_systems_are_solved(rng, size):
    X, b = rng.standard_normal((size, 2 * size)), rng.standard_normal(size)
    S = X @ X.T
    assert np.allclose(
        small.solve(small.cholesky(np.tril(S), S.diagonal().copy()), b), np.linalg.solve(S, b)
    )
    assert np.allclose(small.times(np.tril(S), b), S @ b)
    assert not len(small.cholesky(S, -S.diagonal()))


def test_bundles_give_the_same_margins(rng):
    cells = tabulate(shape := (3,) * 14, rng.integers(3, size=(40_000, 14)).astype(np.uint8))
    stack = Stack(shape, [*([axis] for axis in range(14)), (0, 1), (5, 9)])
    bundled, plain = operators.operator(cells, stack), operators.ScatterOperator(cells.codes, stack)
    x, w, (a, b) = (
        rng.random(cells.n_observed),
        rng.random(stack.size),
        np.empty((2, cells.n_observed)),
    )
    bundled.broadcast(w, a)
    plain.broadcast(w, b)
    assert isinstance(bundled, operators.BundledOperator)
    assert np.allclose(a, b)
    assert np.allclose(bundled.margins(x), plain.margins(x))
    assert np.allclose(bundled.gram(x, True), plain.gram(x, True))


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (1, 3, 4, 5, 6), (2,), (0, 1, 2, 3, 4, 5)])
def test_a_large_margin_of_a_stored_table_and_of_a_product(rng, axes):
    shape, factors = (8, 7, 9, 8, 7, 9, 8), [(0, 1, 2), (2, 3, 4), (4, 5, 6), (0, 6), (1, 5)]
    arrays = [rng.random([shape[axis] for axis in over]) for over in factors]
    whole = np.einsum(*(x for pair in zip(arrays, factors) for x in pair), range(7))
    product = Product(shape, factors, np.concatenate([array.ravel() for array in arrays]))
    assert np.allclose(product.margin(axes), np.einsum(whole, range(7), axes))
    assert np.allclose(DenseCells(shape, whole.ravel()).margin(axes), product.margin(axes))
