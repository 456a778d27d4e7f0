"""Many fits at once, on joblib and so on any of its back ends."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from .errors import ConvergenceWarning, DataError, SparsemargError, collected, warn
from .fitting import fit as fit_to
from .fitting import require_table
from .models.base import Margin, Model, as_given
from .models.text import as_model
from .results.fit import Fit
from .results.simulation import generator, replicate
from .tables.incomplete import IncompleteTable
from .tables.table import Table

_REPLICATES_A_TASK = 25


def fit_many(
    tables: Table | Sequence[Table] | Mapping[Any, Table],
    models: Model | str | Sequence[Model | str] | Mapping[Any, Model | str],
    *,
    by: Margin = (),
    n_jobs: int | None = None,
    **options: Any,
) -> Any:
    """Fit many models to a table, or a model to many tables or groups.

    A list gives a list of fits, and a dict or `by` gives a dict. Many of both give a dict whose
    keys are pairs, the table's first. A warning or an error says which fit it is about.

    Args:
        by: Variables whose levels split the one table into groups. Empty groups are left out.
        n_jobs: The number of workers, as joblib counts them: -1 for every core. The default is one,
            or what `joblib.parallel_config` has set.
        options: Passed to `fit`.
    """
    if names := as_given(by):
        require_table(tables)
        assert isinstance(tables, Table)
        tables = tables._split(names)
    by_table, by_model = _keyed(tables, Table), _keyed(models, Model | str)
    for table in by_table.values():
        require_table(table)
    by_model = {key: as_model(model) for key, model in by_model.items()}
    many = [not isinstance(tables, Table), not isinstance(models, Model | str)]
    jobs = {
        (t, m) if all(many) else t if many[0] else m: (table, model)
        for t, table in by_table.items()
        for m, model in by_model.items()
    }
    fits = {}
    outcomes = _in_parallel(_fit_one, [(key, *job, options) for key, job in jobs.items()], n_jobs)
    for key, (fits[key], said) in zip(jobs, outcomes):
        for message, category in said:
            warn(f"In fit {key!r}: {message}", category)
    is_keyed = all(many) or isinstance(tables, Mapping) or isinstance(models, Mapping)
    return fits if is_keyed else list(fits.values())


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes:
        statistic: The deviance of the fit.
        deviances: That of each replicate; NaN where its fit failed.
        n_failed: How many did. They are left out of the p-value.
        pvalue: The share of deviances at least as large, the fit's own being counted among them.
        standard_error: That of the p-value, from the number of replicates.
    """

    statistic: float
    deviances: Floats
    n_failed: int
    pvalue: float
    standard_error: float

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of the deviance {self.statistic:.4f}: p = {self.pvalue:.4g} (standard"
            f" error {self.standard_error:.2g}), {len(self.deviances) - self.n_failed:,}"
            " replicates>"
        )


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
    if isinstance(fit._data, IncompleteTable):
        raise SparsemargError(
            "A fit does not say how answers go missing, so it cannot draw such data"
        )
    given: object = replicates
    if not isinstance(given, Integral) or replicates < 1:
        raise SparsemargError(f"replicates must be a whole number, 1 or more, not {given!r}")
    if fit.table.total < 1.5:
        raise DataError("The counts add up to less than two observations; give frequencies")
    if fit.table.total > 2**53:
        raise DataError(f"The counts add up to {fit.table.total:.3g}, too many to draw one by one")
    streams = generator(seed).spawn(replicates)
    tasks = [
        (fit, streams[first : first + _REPLICATES_A_TASK])
        for first in range(0, replicates, _REPLICATES_A_TASK)
    ]
    deviances = np.concatenate(_in_parallel(_deviances, tasks, n_jobs))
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


def _in_parallel(task: Callable[..., Any], arguments: list[Any], n_jobs: int | None) -> list[Any]:
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise SparsemargError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
    # Otherwise large arrays arrive read-only, and every kernel is compiled again for them.
    return Parallel(n_jobs, max_nbytes=None)(delayed(task)(*given) for given in arguments)


def _keyed(given: Any, single: Any) -> dict[Hashable, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    is_many = isinstance(given, Iterable) and not isinstance(given, single)
    return dict(enumerate(given if is_many else [given]))


def _fit_one(key: Hashable, table: Table, model: Model, options: Any) -> tuple[Fit, Any]:
    try:
        with collected() as said:
            return fit_to(table, model, **options), said
    except SparsemargError as error:
        raise type(error)(f"In fit {key!r}: {error}") from None


def _deviances(fit: Fit, streams: Sequence[np.random.Generator]) -> Floats:
    control, deviances = fit._control, np.full(len(streams), np.nan)
    for i, rng in enumerate(streams):
        try:
            with collected():
                again = fit_to(
                    replicate(fit, rng),
                    fit.model,
                    method=control.method,
                    sampling=fit.sampling,
                    strata=fit._strata,
                    tol=control.tol,
                    max_iter=control.max_iter,
                )
        except SparsemargError:
            continue
        deviances[i] = again.deviance if again.converged else np.nan
    return deviances
