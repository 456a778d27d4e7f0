"""`bootstrap`: test a fit against tables drawn from it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..arguments import generator, whole_number
from ..errors import ModelError, SparsemargError, warn
from ..results.comparisons import Bootstrap
from ..results.fit import Fit, solution_of
from ..solutions.base import Solution
from ..solutions.comparable import require_comparable
from ..solutions.testing import doubt_of_resampling
from ..solutions.working import WorkingSolution
from ..solvers.resampling import (
    monte_carlo_pvalue,
    replicated,
    require_drawable,
    resampled_distances,
)
from .workers import in_parallel

_REPLICATES_A_TASK = 25


def bootstrap(
    fit: Fit,
    replicates: int = 999,
    *,
    against: Fit | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Test a fit by drawing tables from it, under its sampling scheme, and fitting them again.

    Each record keeps its blanks. A marginal model with blanks on a large table has no distribution
    to draw from, so its records are resampled, and the statistic is Wald's.

    Args:
        against: A fit of a larger model to the same table. The statistic is then their likelihood
            ratio, which need not be chi-square, as with 2 latent classes against 3. The default is
            the deviance, against the saturated table.
        seed: The result depends on it, and not on the workers.
        n_jobs: The number of workers, as in `fit_many`.
    """
    given = [fit] if against is None else [fit, against]
    if odd := [one for one in given if not isinstance(one, Fit)]:
        raise SparsemargError(f"bootstrap takes a fit, not a {type(odd[0]).__name__}")
    fits = list(map(solution_of, given))
    for one in fits:
        require_drawable(one)
    streams = generator(seed).spawn(replicates := whole_number("replicates", replicates, 1))
    if against is None and isinstance(fits[0], WorkingSolution):
        observed, task = fits[0].distance, partial(resampled_distances, fits[0])
    else:
        statistic = _statistic(fits)
        observed, task = statistic(*fits), partial(replicated, statistic, fits)
    firsts = range(0, replicates, _REPLICATES_A_TASK)
    tasks = [(streams[first : first + _REPLICATES_A_TASK],) for first in firsts]
    found = np.concatenate(in_parallel(task, tasks, n_jobs))
    pvalue, n = monte_carlo_pvalue(observed, found)
    return Bootstrap(
        observed, found, replicates - n, pvalue, math.sqrt(pvalue * (1 - pvalue) / (n + 1))
    )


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
