"""Each job beside its peers: IPOPT, other programs' IPF, or one pass over the table."""

import shutil
from itertools import combinations

import ipf_peers
import jobs
import numpy as np
import pytest
from alone import peak_bytes
from jobs import JOBS

import sparsemarg as sm


def input_of(name):
    try:
        return JOBS[name].make()
    except FileNotFoundError:
        pytest.skip("the reference data are not in ../shared/data")


@pytest.mark.parametrize("name", JOBS)
def test_sparsemarg(measure, name):
    job, data = JOBS[name], input_of(name)
    fit, facts = measure(name, "sparsemarg", lambda: job.run(data))
    assert fit.converged
    assert job.deviance is None or fit.deviance == pytest.approx(job.deviance, rel=1e-6)
    if name == "L1":
        for pair in combinations(fit.table.names, 2):
            assert np.abs(fit.margin(*pair) - fit.table.margin(*pair)).max() <= ipf_peers.TOLERANCE
    facts.update(
        cells=fit.table.n_cells, iterations=fit.n_iter, peak_bytes=peak_bytes(jobs.run, name)
    )
    if job.is_table:
        facts["idle_bytes"] = peak_bytes(jobs.run_small, name)


@pytest.mark.parametrize("name", [name for name in JOBS if name.startswith("M")])
def test_ipopt(measure, name, request):
    from ipopt_peer import solve

    if once := name in ("M6", "M7"):
        request.getfixturevalue("slow")
    job, data = JOBS[name], input_of(name)
    levels = int(data.max()) + 1
    result, _ = measure(name, "IPOPT", lambda: solve(data, levels, job.model.__name__), once=once)
    assert result["deviance"] == pytest.approx(job.deviance, rel=1e-6)


@pytest.mark.parametrize("name", [name for name, job in JOBS.items() if job.is_table])
def test_one_pass(measure, name):
    counts = input_of(name)
    total = counts.sum()
    assert measure(name, "pass", lambda: counts.__imul__(1.0))[0].sum() == total


@pytest.mark.parametrize("who", ipf_peers.PEERS)
def test_ipf(measure, who, request):
    if who != "NumPy":
        request.getfixturevalue("slow")
    if who == "loglin" and not shutil.which("Rscript"):
        pytest.skip("R is not installed; Debian has it as r-base-core")
    n = sm.Table.from_records(input_of("L1")).to_array()
    pairs = list(combinations(range(n.ndim), 2))
    m, _ = measure("L1", who, lambda: ipf_peers.PEERS[who](n, pairs), once=True)
    deviance = 2 * np.sum(n[n > 0] * np.log(n[n > 0] / m[n > 0]))
    assert deviance == pytest.approx(JOBS["L1"].deviance, rel=1e-6)
