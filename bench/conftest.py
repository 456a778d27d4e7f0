"""Time each job, and print the table of ratios."""

import time
from collections import defaultdict
from statistics import geometric_mean

import pytest

from sparsemarg.linalg import backend
from sparsemarg.memory import in_figures
from sparsemarg.results.summary import aligned
from sparsemarg_kernels.threads import thread_count

SECONDS = 3  # of timing for each job

measured = defaultdict(dict)  # by job, then by who ran it


def pytest_addoption(parser):
    parser.addoption("--slow-peer", action="store_true", help="also run IPOPT on M6 and M7")


@pytest.fixture
def measure(benchmark):
    """Time a call after one run to warm up. Returns its result, and a dict for further facts."""

    def measure(job, who, call, once=False):
        rounds = 1
        if not once:
            call()
            started = time.perf_counter()
            call()
            rounds = min(max(int(SECONDS / (time.perf_counter() - started)), 5), 500)
        benchmark.group = job
        result = benchmark.pedantic(call, rounds=rounds)
        if benchmark.stats:
            benchmark.extra_info["seconds"] = benchmark.stats["median"]
            measured[job][who] = benchmark.extra_info
        return result, benchmark.extra_info

    return measure


def pytest_terminal_summary(terminalreporter):
    rows, ratios = [("Job", "Cells", "Iterations", "Time", "Peak memory", "Peer", "Ratio")], {}
    for job, runs in measured.items():
        ours = runs.get("sparsemarg", {})
        if "peak_bytes" not in ours:
            continue
        peer = ratio = "-"
        if "IPOPT" in runs:
            ratios[job] = runs["IPOPT"]["seconds"] / ours["seconds"]
            peer, ratio = f"IPOPT {_time(runs['IPOPT'])}", f"{ratios[job]:.1f} times faster"
        elif "pass" in runs:
            passes = ours["seconds"] / runs["pass"]["seconds"]
            peer, ratio = f"one pass {_time(runs['pass'])}", f"{passes:.0f} passes"
        sizes = in_figures(ours["cells"]), str(ours["iterations"])
        rows.append((job, *sizes, _time(ours), f"{ours['peak_bytes'] / 1e6:.0f} MB", peer, ratio))
    terminalreporter.section(f"medians, with {thread_count()} threads and back end {backend()}")
    terminalreporter.line(aligned(rows))
    if ratios:
        mean = geometric_mean(ratios.values())
        terminalreporter.line(f"Geometric mean over {', '.join(ratios)}: {mean:.1f} times faster")


def _time(run):
    return f"{run['seconds']:.1f} s" if run["seconds"] >= 10 else f"{1000 * run['seconds']:,.1f} ms"
