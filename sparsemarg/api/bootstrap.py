"""`bootstrap`: test a fit against tables drawn from it."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import generator, whole_number
from ..errors import ConvergenceWarning, DataError, SparsemargError, warn
from ..results.comparisons import Bootstrap
from ..results.fit import Fit, solution_of
from ..solutions.base import Solution
from ..solutions.simulation import replicate
from ..solvers.choose import solve_again
from ..tables.crosstab import IncompleteCrosstab
from .workers import in_parallel

_REPLICATES_A_TASK = 25


def bootstrap(
    fit: Fit, replicates: int = 999, *, seed: int | None = 0, n_jobs: int | None = None
) -> Bootstrap:
    """Test the deviance against those of tables drawn from the fit, under its sampling scheme.

    The result depends on `seed`, and not on the workers. `n_jobs` is as in `fit_many`.
    """
    if not isinstance(fit, Fit):
        raise SparsemargError(f"bootstrap takes a fit, not a {type(fit).__name__}")
    if not fit.converged:
        raise SparsemargError(f"The fit of '{fit.model}' has not converged")
    if math.isnan(fit.deviance):
        raise SparsemargError(f"method={fit.method!r} gives no distribution to draw tables from")
    if isinstance(solution_of(fit).problem.data, IncompleteCrosstab):
        raise SparsemargError(
            "A fit does not say how answers go missing, so it cannot draw such data"
        )
    replicates = whole_number("replicates", replicates, 1)
    if fit.table.total < 1.5:
        raise DataError("The counts add up to less than two observations; give frequencies")
    if fit.table.total > 2**53:
        raise DataError(f"The counts add up to {fit.table.total:.3g}, too many to draw one by one")
    streams = generator(seed).spawn(replicates)
    tasks = [
        (solution_of(fit), streams[first : first + _REPLICATES_A_TASK])
        for first in range(0, replicates, _REPLICATES_A_TASK)
    ]
    deviances = np.concatenate(in_parallel(_deviances, tasks, n_jobs))
    done = deviances[~np.isnan(deviances)]
    if n_failed := replicates - len(done):
        warn(
            f"{n_failed:,} of {replicates:,} replicates could not be fitted, and are left out",
            ConvergenceWarning,
        )
    as_large = np.count_nonzero(done >= fit.deviance - 1e-7 * max(fit.deviance, 1.0))
    pvalue = float((as_large + 1) / (len(done) + 1)) if len(done) else math.nan
    error = math.sqrt(pvalue * (1 - pvalue) / (len(done) + 1))
    return Bootstrap(fit.deviance, deviances, n_failed, pvalue, error)


def _deviances(solution: Solution, streams: Sequence[np.random.Generator]) -> Floats:
    deviances = np.full(len(streams), np.nan)
    for i, rng in enumerate(streams):
        with suppress(SparsemargError):
            again = solve_again(solution, replicate(solution, rng))
            deviances[i] = again.deviance if again.convergence.converged else np.nan
    return deviances
