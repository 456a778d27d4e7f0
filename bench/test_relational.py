"""Aitchison-Silvey independence on 20 items, beside bisection and IPF."""

import numpy as np
import pytest
from relational_peer import bisection
from scipy import sparse
from workloads import baskets

import sparsemarg as sm

ITEMS = 20
RECORDS = baskets(ITEMS, 50_000)


def listed():
    X = sparse.csr_array(np.indices((2,) * ITEMS, np.uint8).reshape(ITEMS, -1).T)
    return sm.relational(X, structural_zeros=np.arange(2**ITEMS) == 0)


@pytest.mark.parametrize(("job", "make"), [("B1", sm.aitchison_silvey), ("B2", listed)])
def test_baskets(measure, job, make):
    model = make()
    fit, facts = measure(job, "sparsemarg", lambda: sm.fit(sm.Table.from_records(RECORDS), model))
    assert fit.converged
    facts.update(cells=2**ITEMS - 1, iterations=fit.n_iter)


def test_bisection(measure):
    (gamma, _), _ = measure(
        ["B1", "B2"], "NumPy", lambda: bisection(RECORDS.mean(axis=0)), once=True
    )
    ours = sm.fit(sm.Table.from_records(RECORDS), sm.aitchison_silvey())
    assert gamma == pytest.approx(ours.adjustment_factor, rel=1e-6)
