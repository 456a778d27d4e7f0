"""Marginal models beside IPOPT, and a full table beside one pass over it."""

import subprocess
import sys

import jobs
import pytest
from jobs import JOBS


@pytest.fixture(scope="module", params=JOBS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def data(name):
    try:
        return JOBS[name].make()
    except FileNotFoundError:
        pytest.skip("the reference data are not in ../shared/data")


def test_sparsemarg(measure, name, data):
    job = JOBS[name]
    fit, facts = measure(name, "sparsemarg", lambda: job.run(data))
    assert fit.converged
    assert fit.deviance == pytest.approx(job.deviance, rel=1e-6)
    alone = subprocess.run([sys.executable, jobs.__file__, name], capture_output=True, check=True)
    facts.update(cells=fit.table.n_cells, iterations=fit.n_iter, peak_bytes=int(alone.stdout))


def test_peer(measure, name, data, request):
    job = JOBS[name]
    if job.is_table:
        total = data.sum()
        assert measure(name, "pass", lambda: data.__imul__(1.0))[0].sum() == total
        return
    if job.slow_peer and not request.config.getoption("slow_peer"):
        pytest.skip("IPOPT takes minutes on this; pass --slow-peer")
    from ipopt_peer import solve

    levels = int(data.max()) + 1
    result, _ = measure(name, "IPOPT", lambda: solve(data, levels, job.model), once=job.slow_peer)
    assert result["deviance"] == pytest.approx(job.deviance, rel=1e-6)
