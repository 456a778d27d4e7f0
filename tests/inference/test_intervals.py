"""Intervals, against closed forms and by a short simulation."""

import pickle

import numpy as np
import pytest
from calibrate import coverage
from scipy import stats
from settings import INTERVALS
from workloads import steady

import sparsemarg as sm

CHI = stats.chi2.ppf(0.95, 1)


def only(data, coefficient, **options):
    (found,) = sm.estimate(data, coefficient, **options).values()
    return found


def square(counts):
    return sm.Table.from_array(counts, ["A", "B"])


@pytest.mark.parametrize("count", [0, 2, 9, 39, 40])
def test_a_probability_has_wilsons_interval(count):
    found = only(sm.Table.from_array([40 - count, count], ["A"]), sm.probability({"A": 1}))
    wilson = stats.binomtest(count, 40).proportion_ci(method="wilson")
    assert found.interval() == pytest.approx(tuple(wilson), abs=3e-3 * (count % 40 == 0) + 1e-9)


@pytest.mark.parametrize("intervals", ["normal", "profile"])
def test_perfect_agreement_has_a_width_and_no_p_value(intervals):
    found = only(square([[20, 0], [0, 10]]), sm.kappa("A", "B"), intervals=intervals)
    with pytest.warns(sm.SparsemargWarning, match="few records"):
        lower, upper = found.interval()
    assert 0.7 < lower < 0.9 < upper == 1
    assert np.isnan(found.pvalue)


@pytest.mark.parametrize("seed", range(20))
def test_intervals_stay_in_range_and_hold_the_estimate(seed):
    rng = np.random.default_rng(seed)
    table = square(rng.poisson(0.4, (3, 3)) + np.diag(rng.integers(1, 9, 3)))
    ranges = {
        sm.kappa("A", "B"): (-1, 1),
        sm.gamma("A", "B"): (-1, 1),
        sm.correlation("A", "B"): (-1, 1),
        sm.cronbach_alpha("A", "B"): (-np.inf, 1),
        sm.variance("A"): (0, 1),
        1 - 2 * sm.probability({"A": 0, "B": 2}): (-1, 1),
    }
    for coefficient, (low, high) in ranges.items():
        lower, upper = (found := only(table, coefficient)).interval()
        assert low <= lower < upper <= high
        assert lower - 1e-12 <= found.estimate <= upper + 1e-12


def test_a_value_that_the_model_fixes_has_no_width(vision):
    share = sm.probability({vision.names[0]: vision.levels[vision.names[0]][0]})
    assert only(sm.fit(vision, sm.equal(share, 0.26)), share).interval() == pytest.approx(
        (0.26,) * 2
    )


def test_a_profile_interval_is_where_the_binomial_deviance_is_chi_square():
    found = only(square([[30, 4], [9, 17]]), sm.probability({"A": 1}), intervals="profile")
    for p in pickle.loads(pickle.dumps(found)).interval():
        lost = stats.binom.logpmf(26, 60, 26 / 60) - stats.binom.logpmf(26, 60, p)
        assert 2 * lost == pytest.approx(CHI, rel=1e-4)


def test_a_profile_interval_under_a_model_keeps_the_model():
    fit = sm.fit(table := square([[30, 4], [9, 17]]), "A = B")
    for p in only(fit, share := sm.probability({"A": 1}), intervals="profile").interval():
        held = sm.fit(table, fit.model & sm.equal(share, p))
        assert held.deviance - fit.deviance == pytest.approx(CHI, rel=1e-4)


def test_a_wide_fit_warns_of_its_errors_and_its_associations():
    table = sm.Table.from_records(steady(12, 5, 200, 0))
    fit = sm.fit(table, sm.homogeneous(*table.names))
    with pytest.warns(sm.SparsemargWarning, match="too small"):
        fit.standard_errors("X1")
    with pytest.warns(sm.SparsemargWarning) as said:
        only(fit, sm.kappa("X1", "X2")).interval()
    assert "biases associations" in str(said[-1].message)


@pytest.mark.parametrize("name", ["probability, homogeneous, 12 x 5, 200", "kappa, 200"])
def test_intervals_cover(name):
    covered, warned = coverage(INTERVALS[name], range(100))
    assert 0.89 <= covered.mean() <= 0.99
    assert warned.mean() < 0.2
