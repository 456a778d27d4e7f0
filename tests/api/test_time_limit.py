"""Every verb that iterates stops when its time is up, and says so."""

from itertools import combinations, count, pairwise

import numpy as np
import pytest
from workloads import panel

import sparsemarg as sm
from sparsemarg import progress
from sparsemarg.results.fit import solution_of
from sparsemarg.solvers import cost

NAMES = list("ABCDE")
RECORDS = panel(5, 3, 400)
BLANKS = np.where(panel(5, 8, 400, seed=2) == 0, np.nan, RECORDS)
MODELS = {
    "linear": (RECORDS, "A = B = C", {}),
    "logarithms": (RECORDS, "assoc(A,B) = assoc(B,C)", {"starts": 3}),
    "inequalities": (RECORDS, "mean(A) >= mean(B) + 0.5", {}),
    "coefficient": (RECORDS, sm.equal(sm.cronbach_alpha(*NAMES), 0.3), {}),
    "regression": (RECORDS, "A _||_ B", {"method": "regression"}),
    "gee": (RECORDS, "kappa(A,B) = 0.1", {"method": "gee"}),
    "all pairs": (RECORDS, sm.loglinear(*combinations(NAMES, 2)), {}),
    "newton": (RECORDS, sm.loglinear(*combinations(NAMES, 2)), {"method": "newton"}),
    "joint": (RECORDS, sm.loglinear(*pairwise(NAMES)) & sm.homogeneous(*NAMES), {}),
    "bidirected": (RECORDS, sm.bidirected(list(pairwise(NAMES))), {}),
    "latent": (RECORDS, sm.latent_class(2), {}),
    "latent design": (RECORDS, "latent_class(2); A = B | class", {}),
    "chain, blanks": (BLANKS, sm.loglinear(*pairwise(NAMES)), {}),
    "cycle, blanks": (BLANKS, sm.loglinear(*pairwise([*NAMES, "A"])), {}),
    "linear, blanks": (BLANKS, "A = B = C", {}),
    "logarithms, blanks": (BLANKS[:, :3], "assoc(A,B) = assoc(B,C)", {}),
}


def table_of(records):
    return sm.Table.from_records(records, NAMES[: records.shape[1]], missing="ignorable")


@pytest.fixture
def ticking(monkeypatch):
    """A clock that gains a second whenever it is read."""
    monkeypatch.setattr(progress, "monotonic", count().__next__)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_that_is_out_of_time_returns_its_point_as_not_converged(name):
    records, model, options = MODELS[name]
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        fit = sm.fit(table_of(records), model, time_limit=0, **options)
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()
    assert np.isfinite(solution_of(fit).fitted.margin([0])).all()


def test_a_limit_that_is_not_reached_changes_nothing_and_ends_with_its_call():
    table = table_of(RECORDS)
    with pytest.warns(sm.ConvergenceWarning):
        sm.fit(table, "A = B", time_limit=0)
    assert sm.fit(table, "A = B", time_limit=600).deviance == sm.fit(table, "A = B").deviance
    with pytest.raises(sm.SparsemargError, match="time_limit must be a number of seconds"):
        sm.fit(table, "A = B", time_limit=-1)


def test_a_bootstrap_keeps_the_replicates_that_it_finished(ticking):
    fit = sm.fit(table_of(RECORDS), "A = B")
    with pytest.warns(sm.ConvergenceWarning, match="time_limit after [0-9]+ of 20 replicates"):
        short = sm.bootstrap(fit, 20, time_limit=60)
    assert 0 < len(short.deviances) < 20
    assert not short.n_failed
    assert short.deviances == pytest.approx(sm.bootstrap(fit, 20).deviances[: len(short.deviances)])


def test_chi_bar_square_keeps_the_draws_that_it_made(ticking):
    fit = sm.fit(table_of(RECORDS), "mean(A) >= mean(B)")
    with pytest.warns(sm.ConvergenceWarning, match="time_limit after [0-9]+ of 10,000 draws"):
        assert sm.chi_bar_square(fit, time_limit=500).weights == pytest.approx([0.5, 0.5], abs=0.1)


def test_many_fits_share_one_limit():
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        fits = sm.fit_many(table_of(RECORDS), ["A = B", "B = C"], time_limit=0)
    assert not any(fit.converged for fit in fits)


def test_a_fit_that_should_be_long_says_so_before_it_starts(monkeypatch, capsys):
    table, said = table_of(RECORDS), []
    monkeypatch.setattr(cost, "_ADDITION", 0.1)
    with pytest.warns(sm.SparsemargWarning, match=r"may take roughly \d+ (min|h) and 1 MB"):
        sm.fit(table, "A = B")
    sm.fit(table, "A = B", time_limit=60)
    monkeypatch.setenv("SPARSEMARG_PROGRESS", "1")
    sm.fit(table, "A = B", callback=lambda _: said.append(capsys.readouterr().err))
    assert said[0].startswith("\rFitting, 0 s; expect roughly")
