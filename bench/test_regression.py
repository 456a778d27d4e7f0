"""The two algorithms against each other; covariates beside VGAM; the lasso beside plain NumPy."""

import subprocess
from itertools import combinations

import lasso_peer
import numpy as np
import pandas as pd
import pytest
from alone import peak_bytes
from jobs import DATA
from workloads import filled, mobility, pairs, panel

import sparsemarg as sm

VGAM = """
suppressMessages(library(VGAM))
data <- read.csv(commandArgs(TRUE)[1])
took <- system.time(fit <- vglm(cbind(A, B) ~ x1 + x2 + x3, binom2.or(zero = NULL), data))
cat(took[["elapsed"]], sprintf("%.6f", logLik(fit)))
"""
WIDE = {"S2": "dna.csv.gz", "S3": "plants.csv.gz"}
PEOPLE = {"R2": 10**5, "R3": 10**6}


@pytest.mark.parametrize("method", ["lagrangian", "regression"])
@pytest.mark.parametrize("variables", [2, 3, 4, 5, 6])
def test_the_two_algorithms(measure, variables, method):
    """Every pair of adjacent variables is independent, in a full table."""
    table = sm.Table.from_array(filled(variables, 3))
    adjacent = list(zip(table.names, table.names[1:]))
    model = sm.Parameterization(table, adjacent).zero(*adjacent)
    who = "sparsemarg" if method == "lagrangian" else method
    fit, facts = measure(f"A{variables}", who, lambda: sm.fit(table, model, method=method))
    assert fit.deviance == pytest.approx(sm.fit(table, model).deviance, rel=1e-6)
    facts.update(cells=table.n_cells, iterations=fit.n_iter)


def test_mobility(measure):
    data, formulas = mobility()
    fit, facts = measure(
        "R1", "sparsemarg", lambda: sm.regress(data, ["father", "son"], formulas, logits="global")
    )
    assert fit.converged
    facts.update(cells=9 * fit.n_strata, iterations=fit.n_iter)


def bivariate(data):
    return sm.regress(data, ["A", "B"], "x1 + x2 + x3")


def bivariate_alone(people):
    bivariate(pairs(int(people)))


@pytest.mark.parametrize("name", PEOPLE)
def test_bivariate_logistic(measure, name):
    data = pairs(PEOPLE[name])
    fit, facts = measure(name, "sparsemarg", lambda: bivariate(data))
    assert fit.converged
    peak = peak_bytes(bivariate_alone, PEOPLE[name])
    facts.update(cells=4 * fit.n_strata, iterations=fit.n_iter, peak_bytes=peak)


def test_vgam(measure, needs_r, tmp_path):
    needs_r("VGAM")
    pd.DataFrame(data := pairs(PEOPLE["R2"])).to_csv(path := tmp_path / "pairs.csv")
    command = ["Rscript", "-e", ";".join(VGAM.strip().splitlines()), str(path)]
    out, facts = measure("R2", "VGAM", lambda: subprocess.check_output(command), once=True)
    facts["seconds"], loglik = map(float, out.split())  # without R's start, and reading the file
    assert loglik == pytest.approx(bivariate(data).loglik, rel=1e-6)


@pytest.fixture(scope="module")
def lasso():
    """Ten binary variables, in their one-way and two-way margins and then the whole table."""
    table = sm.Table.from_records(panel(10, 2, 20000))
    margins = [m for k in (1, 2, 10) for m in combinations(range(10), k)]
    p = sm.Parameterization(table, [[table.names[axis] for axis in m] for m in margins])
    return table, p, margins


def test_lasso(measure, lasso):
    table, p, _ = lasso
    path, facts = measure("S1", "sparsemarg", lambda: sm.lasso_path(table, p))
    assert path.converged
    facts.update(cells=table.n_cells)


def test_plain_lasso(measure, lasso, slow):
    table, p, margins = lasso
    ours, y = sm.lasso_path(table, p), table.to_array().ravel()
    weights = np.array([":" in name for name in p.names], float)

    def plain():
        return lasso_peer.path(y, *lasso_peer.matrices(10, margins), weights, ours.penalties)

    assert np.abs(measure("S1", "NumPy", plain, once=True)[0] - ours.estimates).max() < 1e-3


@pytest.mark.parametrize("name", WIDE)
def test_lasso_on_a_wide_table(measure, name):
    """Every pair of 180 or of 69 binary variables, by pseudo-likelihood."""
    if not DATA.is_dir():
        pytest.skip("the reference data are not in ../shared/data")
    rows = pd.read_csv(DATA / WIDE[name]).query("split == 'train'").drop(columns="split")
    table = sm.Table.from_records(rows)
    sm.lasso_path(table, penalties=[table.total / 3])  # loads the kernels
    path, facts = measure(name, "sparsemarg", lambda: sm.lasso_path(table), once=True)
    assert path.converged
    facts.update(cells=table.n_cells)
