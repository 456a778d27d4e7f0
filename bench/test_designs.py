"""Survey designs: beside R's survey, and beside the plain fit of the same records."""

import subprocess
from functools import partial

import numpy as np
import pandas as pd
import pytest
from alone import peak_bytes
from jobs import homogeneity
from workloads import steady

import sparsemarg as sm

DESIGN = sm.Design(weights="w", strata="stratum", clusters="psu")
IN_R = """
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
for (name in c("X1", "X2", "X3")) rows[[name]] <- factor(rows[[name]])
started <- proc.time()[["elapsed"]]
drawn <- svydesign(ids = ~psu, strata = ~stratum, weights = ~w, data = rows)
found <- {}
cat(proc.time()[["elapsed"]] - started, format(found, digits = 12))
"""
JOBS = {  # the variables, our model, what both find, and R's call for it
    "V1": (
        ["X1", "X3"],
        "X1 _||_ X3",
        lambda fit: fit.test("pearson").statistic,
        "svychisq(~X1 + X3, drawn)$statistic",
    ),
    "V2": (
        ["X1", "X2", "X3"],
        "[X1 X2][X2 X3]",
        lambda fit: fit.deviance,
        "deviance(svyloglin(~X1 * X2 + X2 * X3, drawn))",
    ),
}


def sample(items, levels, people):
    """Records in 100 strata of 4 clusters, with unequal weights."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(steady(items, levels, people, 0)).rename(columns=lambda j: f"X{j + 1}")
    psu = rng.integers(400, size=people)
    return frame.assign(w=rng.uniform(1, 5, people), stratum=psu // 4, psu=psu)


def analyse(frame, names, model, **options):
    """From the records to the fit, its test and its standard errors."""
    fit = sm.fit(sm.Table.from_records(frame, names, **options), model)
    fit.test()
    sm.estimate(fit, sm.probability(names[0]))
    return fit


def wide(items, **options):
    frame = sample(int(items), 5, 20_000)
    names = list(frame)[:-3]
    return partial(analyse, frame, names, homogeneity(names), **options)


def run_wide(items):
    wide(items, design=DESIGN)()


@pytest.mark.parametrize("job", JOBS)
def test_beside_r(job, measure, timed_elsewhere, needs_r, tmp_path):
    needs_r("survey")
    (names, model, figure, call), frame = JOBS[job], sample(3, 3, 10**6)
    fit, facts = measure(job, "sparsemarg", partial(analyse, frame, names, model, design=DESIGN))
    frame.to_csv(rows := tmp_path / "rows.csv", index=False)
    (script := tmp_path / "peer.R").write_text(IN_R.replace("{}", call))
    done = subprocess.run(["Rscript", script, rows], capture_output=True, check=True, text=True)
    seconds, theirs = map(float, done.stdout.split())
    assert figure(fit) == pytest.approx(theirs, rel=1e-5)
    facts["cells"] = fit.table.n_cells
    timed_elsewhere(job, "R's survey", seconds)


@pytest.mark.parametrize(("job", "items"), [("V3", 30), ("V4", 60)])
def test_wide(job, items, measure):
    fit, facts = measure(job, "sparsemarg", wide(items, design=DESIGN))
    assert fit.converged
    assert fit.test().pvalue > 0.001
    facts.update(cells=fit.table.n_cells, peak_bytes=peak_bytes(run_wide, items))


@pytest.mark.parametrize(("job", "items"), [("V3", 30), ("V4", 60)])
def test_wide_without_a_design(job, items, measure):
    assert measure(job, "no design", wide(items))[0].converged
