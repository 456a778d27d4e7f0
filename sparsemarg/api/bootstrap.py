"""`bootstrap`: test a fit against tables drawn from it."""

import math
from collections.abc import Callable

import numpy as np

from ..arguments import generator, whole_number
from ..errors import ModelError, SparsemargError, warn
from ..results.comparisons import Bootstrap
from ..results.fit import Fit, solution_of
from ..solutions.base import Solution
from ..solutions.comparable import require_comparable
from ..solutions.testing import doubt_of_resampling
from ..solvers.resampling import monte_carlo_pvalue, replicated, require_drawable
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
    require_comparable(fits)
    statistic: Callable[..., float] = _deviance if against is None else _likelihood_ratio
    if against is not None and against.loglik < fit.loglik - 1e-6 * (1 + abs(fit.deviance)):
        raise ModelError(
            f"'{against.model}' fits worse than '{fit.model}', so it is not the larger model, or"
            " its fit is only a local maximum; swap them, or fit it with more starts"
        )
    if against is None and (doubt := doubt_of_resampling(fits[0])):
        warn(doubt)
    streams = generator(seed).spawn(replicates := whole_number("replicates", replicates, 1))
    tasks = [
        (statistic, fits, streams[first : first + _REPLICATES_A_TASK])
        for first in range(0, replicates, _REPLICATES_A_TASK)
    ]
    found = np.concatenate(in_parallel(replicated, tasks, n_jobs))
    pvalue, n = monte_carlo_pvalue(observed := statistic(*fits), found)
    return Bootstrap(
        observed, found, replicates - n, pvalue, math.sqrt(pvalue * (1 - pvalue) / (n + 1))
    )


def _deviance(fit: Solution) -> float:
    return fit.deviance


def _likelihood_ratio(smaller: Solution, larger: Solution) -> float:
    return max(2 * (larger.loglik - smaller.loglik), 0.0)
