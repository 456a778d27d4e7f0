"""Choosing among fits: parameters, AIC and BIC, `compare`, `rank` and `bootstrap(against=)`."""

import math

import numpy as np
import pandas as pd
import pytest
from settings import apart, chain, classes, with_blanks
from workloads import steady

import sparsemarg as sm


def both(table):
    return sm.fit(table, apart(table.names)), sm.fit(table, chain(table.names))


def test_nested_fits_of_real_items_differ_by_their_parameters(data):
    small, large = both(
        sm.Table.from_records(pd.read_csv(data / "body_satisfaction.csv").iloc[:, 1:])
    )
    test = sm.compare(small, large)
    assert (test.statistic, test.df) == (pytest.approx(1152.2554), 96)
    assert small.aic - large.aic == pytest.approx(1152.2554 - 2 * 96)
    assert sm.rank(small, large, by="aic").best is large


@pytest.mark.parametrize("waves", [3, 12, 40])
def test_differences_keep_their_digits_at_any_size(waves):
    small, large = both(sm.Table.from_records(steady(waves, 5, 400, 0)))
    assert (small.n_parameters, large.n_parameters) == (4 * waves, 4 + 20 * (waves - 1))
    gain, extra = 2 * (large.loglik - small.loglik), 16 * (waves - 1)
    assert small.aic - large.aic == pytest.approx(gain - 2 * extra, abs=1e-8)
    assert small.bic - large.bic == pytest.approx(gain - math.log(400) * extra, abs=1e-8)


def test_marginal_models_of_a_vast_table_have_exact_counts():
    table = sm.Table.from_records(steady(40, 5, 400, 0))
    few, many = (sm.fit(table, sm.homogeneous(*table.names[:k])) for k in (2, 3))
    assert few.n_parameters == 5**40 - 1 - 4
    assert many.aic - few.aic == pytest.approx(many.deviance - few.deviance - 8)


def test_a_blank_leaves_the_criteria_finite():
    records = with_blanks(lambda seed: classes(14, 300, seed), 0)
    table = sm.Table.from_records(records, missing="ignorable")
    one, two = (sm.fit(table, sm.latent_class(k), starts=2) for k in (2, 3))
    assert two.bic - one.bic == pytest.approx(2 * (one.loglik - two.loglik) + 15 * math.log(300))
    frame = sm.rank(two, one).to_frame()
    assert list(frame["n_parameters"]) == [29, 44]
    assert list(frame["delta_bic"]) == pytest.approx([0, two.bic - one.bic])


def test_rank_refuses_fits_of_different_tables():
    fits = [both(sm.Table.from_records(steady(3, 3, 100, seed)))[0] for seed in (0, 1)]
    with pytest.raises(sm.DataError):
        sm.rank(*fits)


def test_a_bootstrap_of_two_fits_agrees_with_chi_square_where_that_holds():
    small, large = both(sm.Table.from_records(np.random.default_rng(1).integers(2, size=(900, 4))))
    found, test = sm.bootstrap(small, 150, against=large), sm.compare(small, large)
    assert found.statistic == pytest.approx(test.statistic)
    assert found.pvalue == pytest.approx(test.pvalue, abs=3 * found.standard_error)
    again = sm.bootstrap(small, 30, against=large, n_jobs=2)
    assert np.allclose(again.deviances, found.deviances[:30])
    with pytest.raises(sm.ModelError, match="not the larger model"):
        sm.bootstrap(large, against=small)


def test_a_bootstrap_finds_a_third_class():
    table = sm.Table.from_records(classes(8, 600, 0, sizes=(0.4, 0.3, 0.3)))
    two, three = (sm.fit(table, sm.latent_class(k), starts=2) for k in (2, 3))
    found = sm.bootstrap(two, 2, against=three)
    assert found.statistic > 3 * np.nanmax(found.deviances)
