"""A large DAG; latent classes; and GEE beside statsmodels."""

import numpy as np
import pandas as pd
import pytest
from alone import peak_bytes
from workloads import classes, network, visits

import sparsemarg as sm

FORMULA = "dose + treated + time"
CLUSTERS = {"E1": 2000, "E2": 100_000}


def fit_dag(records, parents):
    return sm.fit(sm.Table.from_records(records), sm.dag(parents))


def dag_alone():
    fit_dag(*network(100, 10**6))


def test_dag(measure):
    given = network(100, 10**6)
    fit, facts = measure("G1", "sparsemarg", lambda: fit_dag(*given))
    assert fit.converged
    facts.update(cells=fit.table.n_cells, peak_bytes=peak_bytes(dag_alone))


def fit_classes(records=None):
    records = classes(30, 10_000) if records is None else records
    return sm.fit(sm.Table.from_records(records), sm.latent_class(3))


def test_latent_classes(measure):
    records = classes(30, 10_000)
    fit, facts = measure("H1", "sparsemarg", lambda: fit_classes(records))
    assert np.sort(fit.margin("class")) / 10_000 == pytest.approx([0.2, 0.3, 0.5], abs=0.02)
    facts.update(cells=2**30, iterations=fit.n_iter, peak_bytes=peak_bytes(fit_classes))


def ours(data, association):
    return sm.gee(data, "y", FORMULA, cluster="id", time="time", association=association)


@pytest.mark.parametrize("job", CLUSTERS)
def test_gee(measure, job):
    data = visits(CLUSTERS[job])
    fit, facts = measure(job, "sparsemarg", lambda: ours(data, "uniform"))
    assert fit.converged
    facts.update(cells=4 * fit.total, iterations=fit.n_iter)


def test_statsmodels(measure):
    """Its working association is a global odds ratio, so the estimates agree only closely."""
    from statsmodels.genmod.cov_struct import GlobalOddsRatio
    from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE

    frame = pd.DataFrame(data := visits(CLUSTERS["E1"]))

    def peer():
        structure = GlobalOddsRatio("ordinal")
        return OrdinalGEE.from_formula(
            f"y ~ 0 + {FORMULA}", "id", frame, cov_struct=structure
        ).fit()

    theirs, mine = (
        measure("E1", "statsmodels", peer, once=True)[0],
        ours(data, "uniform").parameters(),
    )
    assert (np.abs(theirs.params.to_numpy() + mine.estimates) < 0.3 * mine.standard_errors).all()
