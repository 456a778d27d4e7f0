"""Time each job, and print the table of ratios."""

import math
import shutil
import subprocess
import time
from collections import defaultdict
from statistics import geometric_mean

import chart
import pytest

from sparsemarg.errors import in_figures
from sparsemarg.linalg import backend
from sparsemarg.report.layout import aligned
from sparsemarg_kernels.threads import thread_count

SECONDS = 3  # of timing for each job

measured = defaultdict(dict)  # by job, then by who ran it
tested = [("Job", "Default test", "Fit", "Test", "Ratio")]
searched = [("Job", "Who", "Time", "Times ours", "BIC", "Held-out log-likelihood a row")]


def pytest_addoption(parser):
    parser.addoption(
        "--slow-peer", action="store_true", help="also run the peers that take minutes"
    )
    parser.addoption("--chart", metavar="FILE", help="draw the ratios")


@pytest.fixture
def slow(request):
    """Skips the test unless slow peers were asked for."""
    if not request.config.getoption("slow_peer"):
        pytest.skip("this peer takes minutes; pass --slow-peer")


@pytest.fixture
def needs_r():
    """A function that skips the test unless R has this package."""

    def check(package):
        command = ["Rscript", "-e", f"library({package})"]
        if not shutil.which("Rscript") or subprocess.run(command, capture_output=True).returncode:
            pytest.skip(f"R's {package} is absent; Debian has it as r-cran-{package.lower()}")

    return check


@pytest.fixture
def measure(benchmark):
    """Time a call after one run to warm up. Returns its result, and a dict for further facts."""

    def measure(job, who, call, once=False):
        rounds = 1
        if not once:
            call()
            started = time.perf_counter()
            call()
            rounds = min(max(int(SECONDS / (time.perf_counter() - started)), 3), 500)
        jobs = [job] if isinstance(job, str) else job  # a peer may serve several
        benchmark.group = jobs[0]
        result = benchmark.pedantic(call, rounds=rounds)
        if benchmark.stats:
            benchmark.extra_info["seconds"] = benchmark.stats["median"]
            for name in jobs:
                measured[name][who] = benchmark.extra_info
        return result, benchmark.extra_info

    return measure


@pytest.fixture
def timed_elsewhere():
    """Record the seconds that a peer took by its own clock, without its start and its reading."""
    return lambda job, who, seconds: measured[job].update({who: {"seconds": seconds}})


@pytest.fixture
def scored():
    """Record the BIC of a model that a search found, and how well it predicts held-out rows."""

    def record(job, who, bic, held_out):
        run, ours = (measured[job].get(x, {"seconds": math.nan}) for x in (who, "sparsemarg"))
        ratio = f"{run['seconds'] / ours['seconds']:.0f}"
        searched.append((job, who, _time(run), ratio, f"{bic:,.1f}", f"{held_out:.3f}"))

    return record


@pytest.fixture
def beside_fit():
    """Record the seconds that a job's fit and its default test took."""

    def record(job, kind, fit, test):
        times = (_time({"seconds": x}) for x in (fit, test))
        tested.append((job, kind, *times, f"{test / fit:.1f}"))

    return record


def pytest_terminal_summary(terminalreporter):
    rows, ratios = [("Job", "Cells", "Iterations", "Time", "Peak memory", "Peer", "Ratio")], {}
    ipf = {who: run for who, run in measured.get("L1", {}).items() if who != "sparsemarg"}
    for job, runs in measured.items():
        ours = runs.get("sparsemarg", {})
        if "cells" not in ours:
            continue
        peer = ratio = "-"
        if "IPOPT" in runs:
            ratios[job] = runs["IPOPT"]["seconds"] / ours["seconds"]
            peer, ratio = f"IPOPT {_time(runs['IPOPT'])}", f"{ratios[job]:.1f} times faster"
        elif "pass" in runs:
            peer = f"one pass {_time(runs['pass'])}"
            ratio = f"{ours['seconds'] / runs['pass']['seconds']:.0f} passes,"
            ratio += (
                f" {(ours['peak_bytes'] - ours['idle_bytes']) / (8 * ours['cells']):.1f} tables"
            )
        elif job in ("L1", "L2", "L3") and ipf:
            who = min(ipf, key=lambda who: ipf[who]["seconds"])
            peer = f"{who} on L1 {_time(ipf[who])}"
            ratio = f"{ipf[who]['seconds'] / ours['seconds']:.1f} times faster"
        elif others := [who for who in runs if who != "sparsemarg"]:
            peer = f"{others[0]} {_time(runs[others[0]])}"
            times = runs[others[0]]["seconds"] / ours["seconds"]
            ratio = f"{times:.1f} times faster" if times >= 1 else f"{1 / times:.2f} times as long"
        sizes = in_figures(ours["cells"]), str(ours.get("iterations", "-"))
        memory = f"{ours['peak_bytes'] / 1e6:.0f} MB" if "peak_bytes" in ours else "-"
        rows.append((job, *sizes, _time(ours), memory, peer, ratio))
    terminalreporter.section(f"medians, with {thread_count()} threads and back end {backend()}")
    terminalreporter.line(aligned(rows))
    if ratios:
        mean = geometric_mean(ratios.values())
        terminalreporter.line(f"Geometric mean over {', '.join(ratios)}: {mean:.1f} times faster")
    for table in (tested, searched):
        if table[1:]:
            terminalreporter.line(aligned(table))
    if path := terminalreporter.config.getoption("chart"):
        chart.draw(measured, path)
    if ipf:
        terminalreporter.line("On L1: " + ", ".join(f"{who} {_time(ipf[who])}" for who in ipf))


def _time(run):
    return f"{run['seconds']:.1f} s" if run["seconds"] >= 10 else f"{1000 * run['seconds']:,.1f} ms"
