"""One formula serves parameters and multipliers, with or without a sandwich."""

from dataclasses import replace

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.factors.distribution import StoredTable
from sparsemarg.inference.covariance import variances_of
from sparsemarg.margins.cells import DenseCells
from sparsemarg.results.fit import solution_of

SAMPLINGS = [{}, {"sampling": "poisson"}, {"strata": "B"}]
EVERY = (0, 1, 2)


def linearisation(n, method, options):
    return solution_of(
        sm.fit(problems.table(n), "[A B][B C]", method=method, **options)
    ).linearisation


@pytest.mark.parametrize("options", SAMPLINGS)
def test_parameters_and_multipliers_give_the_same_variances(rng, options):
    n = problems.counts(rng, (3, 2, 3), zeros=0)
    primal, dual = (linearisation(n, method, options) for method in ("auto", "lagrangian"))
    assert (primal.is_dual, dual.is_dual) == (False, True)
    assert_allclose(*(variances_of(at, EVERY, slice(None)) for at in (primal, dual)), atol=1e-6)


@pytest.mark.parametrize("options", SAMPLINGS)
@pytest.mark.parametrize("method", ["auto", "lagrangian"])
def test_a_sandwich_around_the_fit_itself_is_the_expected_covariance(rng, method, options):
    at = linearisation(problems.counts(rng, (3, 2, 3), zeros=0), method, options)
    m = at.estimate.margin(EVERY)
    sandwich = replace(at, meat=StoredTable(DenseCells(m.shape, m.ravel())))
    assert_allclose(*(variances_of(x, (0, 2), slice(None)) for x in (at, sandwich)), atol=1e-6)


def test_a_sandwich_around_the_data_has_the_variance_of_a_fitted_margin(rng):
    n = problems.counts(rng, (3, 2, 3), zeros=0)
    at = replace(linearisation(n, "auto", {}), meat=StoredTable(DenseCells(n.shape, n.ravel())))
    y = n.sum(axis=2).ravel()
    assert_allclose(variances_of(at, (0, 1), slice(None))[0], y * (1 - y / np.sum(y)))
