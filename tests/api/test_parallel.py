"""Threads, pools and clusters give the serial result."""

import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from workloads import panel

import sparsemarg as sm
import sparsemarg_kernels
from sparsemarg.results.table import as_table
from sparsemarg.solutions import simulation

MODELS = ["X1 = X2 = X3 = X4", "assoc(X1,X2) = assoc(X3,X4)", "[X1 X2][X2 X3][X1 X3][X4]"]


@pytest.fixture(scope="module")
def large():
    """Large enough for the kernels to use their threads."""
    return sm.Table.from_array(np.random.default_rng(0).integers(1, 9, (6, 6, 6, 6, 400)))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def deviances(fits):
    return [fit.deviance for fit in fits]


def test_eight_threads_give_the_serial_result(large):
    models = [*MODELS, "X1 = X2 | X3,X4,X5"] * 2
    with ThreadPoolExecutor(8) as pool:
        assert deviances(pool.map(partial(sm.fit, large), models)) == deviances(
            sm.fit(large, model) for model in models
        )


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("how", ["fork", "spawn"])
def test_pools_give_the_serial_result(large, how):
    if how not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {how}")
    serial = [sm.fit(large, model) for model in MODELS]
    with multiprocessing.get_context(how).Pool(2) as pool:
        fits = pool.map_async(partial(sm.fit, large), MODELS).get(300)
    assert deviances(fits) == deviances(serial)


def test_an_install_with_nowhere_to_write_still_fits(tmp_path):
    for package in (sm, sparsemarg_kernels):
        copy = tmp_path / package.__name__
        source = Path(package.__file__).parent
        shutil.copytree(source, copy, ignore=shutil.ignore_patterns("__pycache__"))
        (copy / "__pycache__").touch()  # which stops even root from making the folder
    nowhere = str(copy / "__pycache__" / "below")
    script = (
        "import sparsemarg as sm, sparsemarg_kernels as k; print(k.__file__);"
        "print(sm.fit(sm.Table.from_array([[10, 8], [0, 5]]), 'X1 = X2').deviance)"
    )
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | places, capture_output=True
    )
    where, deviance = done.stdout.decode().splitlines()
    assert Path(where).parent == copy
    assert float(deviance) == pytest.approx(16 * np.log(2))


@pytest.mark.parametrize("model", [*MODELS, "[X1 X2][X2 X3][X3 X4]; X1 = X4"])
def test_a_used_fit_pickles(model):
    fit = sm.fit(sm.Table.from_records(panel(4, 3, 200)), model, callback=lambda _: None)
    summary = fit.summary()
    again = pickle.loads(pickle.dumps(fit))
    assert (again.summary(), again.model) == (summary, fit.model)


def test_fit_many_fits_models_tables_and_groups():
    records = panel(4, 3, 500)
    table = sm.Table.from_records(records)
    serial = deviances(sm.fit(table, model) for model in MODELS)
    with joblib.parallel_config("threading"):
        assert deviances(sm.fit_many(table, MODELS, n_jobs=2)) == serial
    assert list(sm.fit_many([table], {"same": MODELS[0]})) == [(0, "same")]
    groups = sm.fit_many(table, "X1 = X2", by="X4")
    assert list(groups) == [0, 1, 2]
    assert groups[1].table.total == np.count_nonzero(records[:, 3] == 1)
    assert sum(deviances(groups.values())) == pytest.approx(sm.fit(table, "X1 = X2 | X4").deviance)


def test_fit_many_says_which_fit_is_at_fault(vision):
    with pytest.raises(sm.ModelError, match="In fit 1: There is no variable 'up'"):
        sm.fit_many(vision, ["right = left", "right = up"])
    with pytest.warns(sm.ConvergenceWarning, match="In fit 'a'"):
        sm.fit_many({"a": vision}, "right = left", max_iter=1)


@pytest.mark.parametrize("options", [{}, {"sampling": "poisson"}, {"strata": "right"}])
def test_the_bootstrap_of_a_large_sample_is_chi_square(vision, options):
    fit = sm.fit(vision, "right = left", **options)
    result = sm.bootstrap(fit, 150)
    assert stats.kstest(result.deviances, stats.chi2(3).cdf).pvalue > 0.01
    assert result.pvalue == (1 + np.count_nonzero(result.deviances >= fit.deviance)) / 151


def test_the_bootstrap_depends_on_its_seed_and_not_on_its_workers(vision, client):
    fit = sm.fit(vision, "right = left")
    serial = sm.bootstrap(fit, 30, seed=5).deviances
    assert_array_equal(sm.bootstrap(fit, 30, seed=5, n_jobs=2).deviances, serial)
    with joblib.parallel_config("dask"):
        assert_array_equal(sm.bootstrap(fit, 30, seed=5, n_jobs=-1).deviances, serial)
        assert deviances(sm.fit_many([vision] * 2, fit.model, n_jobs=-1)) == [fit.deviance] * 2
    assert not np.isin(sm.bootstrap(fit, 3, seed=6).deviances, serial).any()


def die_once(part, mark):
    """The first worker to get here is killed."""
    try:
        os.close(os.open(mark, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return part
    os.kill(os.getpid(), signal.SIGKILL)


def test_partitions_with_different_levels_add_up_though_a_worker_dies(client, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame(panel(3, 12, 400), columns=list("ABC")).sort_values("A")
    whole = sm.Table.from_records(frame)
    parts = dd.from_pandas(frame.reset_index(drop=True), npartitions=9)
    parts.to_parquet(tmp_path / "folder")
    client.upload_file(__file__, load=False)
    risky = parts.map_partitions(die_once, str(tmp_path / "died"), meta=frame.head(0))
    for table in (sm.Table.from_records(risky), sm.read_table(tmp_path / "folder")):
        assert table.levels == whole.levels
        assert_array_equal(table.to_array(), whole.to_array())
    assert (tmp_path / "died").exists()


def test_ctrl_c_stops_a_fit_within_the_iteration(large, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    seen = []

    def interrupt(progress):
        seen.append(progress.iteration)
        signal.raise_signal(signal.SIGINT)

    for model in MODELS:
        with pytest.raises(KeyboardInterrupt):
            sm.fit(large, model, callback=interrupt)
    assert seen == [1, 1, 1]


@pytest.mark.parametrize("listed", [0, 100])
@pytest.mark.parametrize("options", [{}, {"strata": ["C", "A"]}, {"sampling": "poisson"}])
def test_replicates_have_the_fitted_means_and_the_fixed_totals(rng, monkeypatch, listed, options):
    monkeypatch.setattr(simulation, "_LISTED", listed)
    n = problems.counts(rng, (2, 3, 4), 0) * 10
    fit = sm.fit(problems.table(n), "A _||_ B | C", **options)
    drawn = np.array(
        [as_table(simulation.replicate(fit._solution, rng)).to_array() for _ in range(100)]
    )
    assert (np.abs(drawn.mean(axis=0) - fit.to_array()) < 0.45 * np.sqrt(fit.to_array())).all()
    assert (drawn.sum(axis=2) == n.sum(axis=1)).all() == ("strata" in options)
    assert (drawn.sum(axis=(1, 2, 3)) == n.sum()).all() == ("sampling" not in options)


def test_the_bootstrap_takes_a_total_that_cannot_be_drawn_as_records():
    fit = sm.fit(problems.table(np.array([[4e11, 22], [9, 3e11]])), "A = B")
    assert sm.bootstrap(fit, 199).deviances.mean() == pytest.approx(1, abs=0.35)


def test_the_bootstrap_refuses_a_total_that_a_float_cannot_count():
    with pytest.raises(sm.DataError, match="too many to draw"):
        sm.bootstrap(sm.fit(problems.table(np.array([[4, 2], [1, 3]]) * 1e20), "A = B"))
