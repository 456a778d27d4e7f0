"""Fit models again, to tables that are drawn from a fit."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ConvergenceWarning, DataError, SparsemargError, warn
from ..inference.chisquare import ModelTest, ResampledTest
from ..inference.estimated import EstimatedProblem
from ..margins.cells import sort_keys
from ..problems.records import Records
from ..progress import out_of_time, watched
from ..solutions.base import Solution
from ..solutions.simulation import replicate
from ..solutions.survey import default_form
from ..solutions.testing import default_test, test_of_kind
from ..solutions.working import WorkingSolution
from .choose import solve_again

_REPLICATES = 199


def require_drawable(fit: Solution) -> None:
    """Raise unless tables like the data can be drawn from this solution."""
    if not fit.convergence.converged:
        raise SparsemargError(f"The fit of '{fit.problem.model}' has not converged")
    if fit.survey:  # its clusters are resampled
        return
    if math.isnan(fit.loglik) and not isinstance(fit, WorkingSolution):
        method = fit.convergence.method
        raise SparsemargError(f"method={method!r} gives no distribution to draw tables from")
    if fit.table.total < 1.5:
        raise DataError("The counts add up to less than two observations; give frequencies")
    if fit.table.total > 2**53:
        raise DataError(f"The counts add up to {fit.table.total:.3g}, too many to draw one by one")


def replicated(
    statistic: Callable[..., float],
    fits: Sequence[Solution],
    streams: Sequence[np.random.Generator],
) -> Floats:
    """Return a statistic of the `fits` to a table that each stream draws from the first of them.

    It is NaN where a fit fails. Those that a time limit leaves undone are left out.
    """
    found = np.full(len(streams) * (not out_of_time()), np.nan)
    for i, rng in enumerate(streams[: len(found)]):
        with suppress(SparsemargError):
            table = replicate(fits[0], rng)
            again = [solve_again(fit, table) for fit in fits]
            found[i] = statistic(*again) if all(x.convergence.converged for x in again) else np.nan
        if out_of_time():  # which may have cut this one short
            return found[:i]
    return found


def resampled_distances(fit: WorkingSolution, streams: Sequence[np.random.Generator]) -> Floats:
    """Return the distance from the model of the margins that each stream's records give.

    The records are resampled within any strata, and their margins moved so that the fit is true.
    """
    records, found = fit.problem.records, np.full(len(streams) * (not out_of_time()), np.nan)
    strata = np.array(fit.problem.strata or (), int)
    stratum = sort_keys(np.take(records.shape, strata).tolist(), records.codes.take(strata, 1))
    groups = np.split(order := np.argsort(stratum), np.flatnonzero(np.diff(stratum[order])) + 1)
    for i, rng in enumerate(streams[: len(found)]):
        counts = np.zeros(len(stratum))
        for rows in groups:
            total = records.counts[rows].sum()
            counts[rows] = rng.multinomial(round(total), records.counts[rows] / total)
        drawn = Records(records.shape, records.codes[counts > 0], counts[counts > 0])
        with suppress(SparsemargError, linalg.Breakdown), np.errstate(all="ignore"):
            again = EstimatedProblem.of(fit.problem, drawn)
            found[i] = fit.nearest(again, again.observed - fit.estimated.observed + fit.mu).distance
        if out_of_time():
            return found[:i]
    return found


def monte_carlo_pvalue(observed: float, replicates: Floats) -> tuple[float, int]:
    """Return the share of statistics at least as large, our own among them, and how many count."""
    done = replicates[~np.isnan(replicates)]
    if n_failed := len(replicates) - len(done):
        warn(
            f"{n_failed:,} of {len(replicates):,} replicates could not be fitted, and are left out",
            ConvergenceWarning,
        )
    as_large = np.count_nonzero(done >= observed - 1e-7 * max(observed, 1.0))
    return float((as_large + 1) / (len(done) + 1)) if len(done) else math.nan, len(done)


def bootstrap_test(fit: Solution) -> ModelTest:
    """Return the default test, with its p-value calibrated on tables drawn from the fit."""
    require_drawable(fit)
    test = default_test(fit)
    if test.kind == "none":
        return test
    streams = np.random.default_rng(0).spawn(_REPLICATES)
    kind = test.kind
    if fit.survey:
        if (form := default_form(fit)) is None:
            return test
        pvalue, n = monte_carlo_pvalue(form.statistic, form.resampled(streams))
        reason = f"It was asked for: the {kind} test, against {n:,} resamples of the clusters."
        return ResampledTest(
            test.statistic, test.df, "bootstrap", reason, test.denominator_df, pvalue
        )
    if isinstance(fit, WorkingSolution):
        distances = resampled_distances(fit, streams)
        pvalue, n = monte_carlo_pvalue(fit.distance, distances)
        reason = f"It was asked for: the Wald test, against {n:,} samples of the records."
        return ResampledTest(fit.distance, fit.df, "bootstrap", reason, None, pvalue)
    with watched("Resampling"):
        surprises = replicated(lambda again: -test_of_kind(again, kind).log_pvalue, [fit], streams)
    pvalue, n = monte_carlo_pvalue(-test.log_pvalue, surprises)
    reason = f"It was asked for: the {kind} test, against {n:,} tables drawn from the fit."
    return ResampledTest(test.statistic, test.df, "bootstrap", reason, test.denominator_df, pvalue)
