"""`bootstrap`: test a fit against tables drawn from it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import generator, whole_number
from ..errors import ConvergenceWarning, ModelError, SparsemargError, warn
from ..inference.rao_scott import QuadraticTest
from ..progress import watched
from ..results.comparisons import Bootstrap
from ..results.fit import Fit, solution_of
from ..solutions.base import Solution
from ..solutions.comparable import require_comparable
from ..solutions.incomplete import IncompleteSolution
from ..solutions.survey import default_form, likelihood_ratio
from ..solutions.testing import default_test, doubt_of_resampling
from ..solutions.working import WorkingSolution
from ..solvers.resampling import (
    monte_carlo_pvalue,
    replicated,
    require_drawable,
    resampled_distances,
)
from ..tables.weights import doubt_weights
from .compare import nested_statistic
from .workers import in_parallel

_REPLICATES_A_TASK = 25


def bootstrap(
    fit: Fit,
    replicates: int = 999,
    *,
    against: Fit | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    time_limit: float | None = None,
) -> Bootstrap:
    """Test a fit by drawing tables from it, under its sampling scheme, and fitting them again.

    Each record keeps its blanks. A marginal model with blanks on a large table has no distribution
    to draw from, so its records are resampled, and the statistic is Wald's. Under a survey design
    the clusters are resampled, by the wild bootstrap, for the statistic of `test()` or `compare`.

    Args:
        fit: The fit of the model to test.
        replicates: How many tables to draw.
        against: A fit of a larger model to the same table. The statistic is then their likelihood
            ratio, which need not be chi-square, as with 2 latent classes against 3. The default is
            the deviance, against the saturated table.
        seed: The seed of the draws. The result depends on it, and not on the workers.
        n_jobs: The number of workers, as in `fit_many`.
        time_limit: The most seconds. The test is then from the replicates so far, with a warning.

    Returns:
        A `Bootstrap`, with the observed `statistic`, its `pvalue` and that p-value's Monte Carlo
        `standard_error`.

    Raises:
        SparsemargError: If `fit` or `against` is not a fit, or `replicates` is not a whole number.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> found = sm.bootstrap(sm.fit(table, "A = B"), 99)
        >>> round(found.statistic, 2), found.pvalue < 0.2
        (6.98, True)

    References:
        Davison and Hinkley (1997), Bootstrap Methods and their Application, chapter 4.
    """
    given = [fit] if against is None else [fit, against]
    if odd := [one for one in given if not isinstance(one, Fit)]:
        raise SparsemargError(f"bootstrap takes a fit, not a {type(odd[0]).__name__}")
    fits = list(map(solution_of, given))
    for one in fits:
        require_drawable(one)
    streams = generator(seed).spawn(replicates := whole_number("replicates", replicates, 1))
    with watched("Resampling", time_limit):
        if fits[0].survey:
            form = _under_design(given)
            observed, found = form.statistic, form.resampled(streams)
        else:
            observed, found = _refitted(fits, streams, n_jobs)
    if len(found) < replicates:
        message = (
            f"The bootstrap reached time_limit after {len(found):,} of {replicates:,} replicates"
        )
        warn(message, ConvergenceWarning)
    pvalue, n = monte_carlo_pvalue(observed, found)
    error, name = math.sqrt(pvalue * (1 - pvalue) / (n + 1)), "the deviance"
    if against is None and fits[0].survey:
        name = "Pearson's statistic"
    elif against is None and isinstance(fits[0], WorkingSolution):
        name = "Wald's statistic"
    return Bootstrap(observed, found, len(found) - n, pvalue, error, name)


def _refitted(
    fits: list[Solution], streams: list[np.random.Generator], n_jobs: int | None
) -> tuple[float, Floats]:
    """Return the statistic of the fits, and that of the table which each stream draws."""
    doubt_weights(fits[0].problem.data)
    if len(fits) == 1 and isinstance(fits[0], WorkingSolution):
        observed, task = fits[0].distance, partial(resampled_distances, fits[0])
    else:
        statistic = _statistic(fits)
        observed, task = statistic(*fits), partial(replicated, statistic, fits)
    firsts = range(0, len(streams), _REPLICATES_A_TASK)
    tasks = [(streams[first : first + _REPLICATES_A_TASK],) for first in firsts]
    return observed, np.concatenate(in_parallel(task, tasks, n_jobs))


def _under_design(fits: list[Fit]) -> QuadraticTest:
    """Return the statistic whose clusters are resampled: that of `test()`, or of `compare`."""
    smaller, larger = solution_of(fits[0]), solution_of(fits[-1])
    if len(fits) == 1:
        test = default_test(smaller)
        if test.kind == "none" or not test.df or (form := default_form(smaller)) is None:
            raise ModelError(f"There is nothing to resample. {test.reason.rstrip('.')}")
        return form
    if smaller.table.levels != larger.table.levels and isinstance(larger, IncompleteSolution):
        raise ModelError(
            "Under a design, the likelihood ratio for the number of classes has no distribution to"
            " resample; use rank, or each fit's test()"
        )
    plain = nested_statistic(*fits)
    return likelihood_ratio(larger.classical, smaller.classical, plain)


def _statistic(fits: list[Solution]) -> Callable[..., float]:
    """Return the deviance of one fit or the likelihood ratio of two, if these can have it."""
    require_comparable(fits)
    smaller, larger = fits[0], fits[-1]
    if len(fits) == 1:
        if math.isnan(smaller.deviance):
            raise ModelError(
                "The saturated fit is out of reach, so there is no deviance to resample; give a"
                " larger model, as in bootstrap(fit, against=larger)"
            )
        if doubt := doubt_of_resampling(smaller):
            warn(doubt)
        return _deviance
    if larger.loglik < smaller.loglik - 1e-6 + 1e-9 * smaller.loglik:
        raise ModelError(
            f"'{larger.problem.model}' fits worse than '{smaller.problem.model}', so it is not the"
            " larger model, or its fit is only a local maximum; swap them, or fit it with more"
            " starts"
        )
    return _likelihood_ratio


def _deviance(fit: Solution) -> float:
    return fit.deviance


def _likelihood_ratio(smaller: Solution, larger: Solution) -> float:
    return max(2 * (larger.loglik - smaller.loglik), 0.0)
