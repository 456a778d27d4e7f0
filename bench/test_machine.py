"""How near the machine's limits we come: one margin, threads, growth, and the start of a
command."""

import compileall
import os
import subprocess
import sys
from itertools import combinations
from pathlib import Path
from timeit import repeat

import numpy as np
import pytest
from jobs import JOBS
from workloads import panel

import sparsemarg as sm
import sparsemarg_kernels

SHAPES = {"K1": (10,) * 8, "K2": (50, 100, 100, 100, 2), "K3": (2,) * 27, "K4": (10,) * 8}
AXES = [[0], [-1], [0, -1], [2, -2], [0, 2, -1], [1, 2, -2]]


@pytest.mark.parametrize("job", SHAPES)
def test_one_margin(measure, job):
    """The slowest of several."""
    table = sm.Table.from_array(np.ones(SHAPES[job]))
    margins = [[table.names[axis] for axis in axes] for axes in AXES]
    if job == "K4":  # each is a tenth of the table
        margins = list(combinations(table.names, len(table.names) - 1))
    names = max(margins, key=lambda names: min(repeat(lambda: table.margin(*names), number=1)))
    margin, facts = measure(job, "sparsemarg", lambda: table.margin(*names))
    assert margin.sum() == table.n_cells
    facts.update(cells=table.n_cells)


@pytest.mark.parametrize("job", SHAPES)
def test_the_sum(measure, job):
    counts = np.ones(SHAPES[job])
    assert measure(job, "counts.sum()", counts.sum)[0] == counts.size


@pytest.mark.parametrize(("threads", "who"), [(2, "sparsemarg"), (1, "one thread")])
def test_threads(measure, monkeypatch, threads, who):
    monkeypatch.setenv("SPARSEMARG_THREADS", str(threads))
    records = JOBS["M6"].make()
    fit, facts = measure("P1", who, lambda: JOBS["M6"].run(records))
    assert fit.converged
    facts.update(cells=fit.table.n_cells)


@pytest.mark.parametrize(
    ("people", "who"), [(10**5, "sparsemarg"), (10**6, "ten times the records")]
)
def test_more_records(measure, people, who):
    records = panel(40, 5, people)
    fit, facts = measure("P2", who, lambda: JOBS["M6"].run(records))
    assert fit.converged
    facts.update(cells=fit.table.n_cells)


@pytest.mark.parametrize(("levels", "who"), [(5, "sparsemarg"), (7, "700,000 times the cells")])
def test_more_empty_cells(measure, levels, who):
    """The same records, with levels that nobody chose."""
    names = [f"X{i}" for i in range(40)]
    table = sm.Table.from_records(
        JOBS["M6"].make(), names, levels=dict.fromkeys(names, range(levels))
    )
    fit, facts = measure("P3", who, lambda: sm.fit(table, sm.homogeneous(*names)))
    assert fit.deviance == pytest.approx(JOBS["M6"].deviance, rel=1e-6)
    facts.update(cells=fit.table.n_cells)


@pytest.mark.parametrize("job", ["W1", "W2"], ids=["warm", "first"])
def test_the_command(measure, tmp_path, job):
    for package in (sm, sparsemarg_kernels):  # as an install does
        compileall.compile_dir(Path(package.__file__).parent, quiet=1)
    np.savetxt(
        path := tmp_path / "panel.csv", panel(3, 5, 400), "%d", ",", header="A,B,C", comments=""
    )
    command = [sys.executable, "-m", "sparsemarg", "fit", str(path), "--model", "A = B = C"]
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        return subprocess.run(command, env=env, capture_output=True, text=True, check=True)

    done, facts = measure(job, "sparsemarg", run, once=job == "W2")
    assert ("compiling" in done.stderr) == (job == "W2")
    facts.update(cells=125)


def test_the_imports(measure):
    command = [sys.executable, "-c", "import numba, pandas, scipy.linalg"]
    assert measure(["W1", "W2"], "imports", lambda: subprocess.call(command))[0] == 0
