"""`fit_many`: many models, tables or groups at once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, overload

from ..errors import SparsemargError, collected, warn
from ..models.base import Model
from ..models.names import Margin, as_given
from ..models.text import as_model
from ..progress import watched
from ..results.fit import Fit
from ..results.table import Table, as_table, crosstab_of
from .fit import fit as fit_to
from .workers import in_parallel


@overload
def fit_many(
    tables: Table,
    models: Model | str | Sequence[Model | str] | Mapping[Any, Model | str],
    *,
    by: Margin,
    n_jobs: int | None = ...,
    time_limit: float | None = ...,
    **options: Any,
) -> dict[Any, Fit]: ...
@overload
def fit_many(
    tables: Table,
    models: Model | str | Sequence[Model | str],
    *,
    n_jobs: int | None = ...,
    time_limit: float | None = ...,
    **options: Any,
) -> list[Fit]: ...
@overload
def fit_many(
    tables: Sequence[Table],
    models: Model | str,
    *,
    n_jobs: int | None = ...,
    time_limit: float | None = ...,
    **options: Any,
) -> list[Fit]: ...
@overload
def fit_many(
    tables: Table | Sequence[Table] | Mapping[Any, Table],
    models: Model | str | Sequence[Model | str] | Mapping[Any, Model | str],
    *,
    n_jobs: int | None = ...,
    time_limit: float | None = ...,
    **options: Any,
) -> dict[Any, Fit]: ...
def fit_many(
    tables: Table | Sequence[Table] | Mapping[Any, Table],
    models: Model | str | Sequence[Model | str] | Mapping[Any, Model | str],
    *,
    by: Margin = (),
    n_jobs: int | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> list[Fit] | dict[Any, Fit]:
    """Fit many models to a table, or a model to many tables or groups.

    A warning or an error says which fit it is about.

    Args:
        tables: A table, or a list or a dict of them.
        models: A model or its text, or a list or a dict of them.
        by: Variables whose levels split the one table into groups. Empty groups are left out.
        n_jobs: The number of workers, as joblib counts them: -1 for every core. The default is one,
            or what `joblib.parallel_config` has set.
        time_limit: The most seconds for them all. Those that it stops have not converged.
        options: Passed to `fit`.

    Returns:
        The fits. A list gives a list, and a dict or `by` gives a dict. Many tables and many models
        give a dict whose keys are pairs, the table's first.

    Raises:
        SparsemargError: If any one fit raises it.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fits = sm.fit_many(table, "A = B", by="C")
        >>> {group: round(fit.deviance, 2) for group, fit in fits.items()}
        {0: 0.48, 1: 2.38}
    """
    if names := as_given(by):
        tables = {key: as_table(group) for key, group in crosstab_of(tables).split(names).items()}
    by_table, by_model = _keyed(tables, Table), _keyed(models, Model | str)
    for table in by_table.values():
        crosstab_of(table)  # refuses anything else before any fit is made
    by_model = {key: as_model(model) for key, model in by_model.items()}
    many = [not isinstance(tables, Table), not isinstance(models, Model | str)]
    jobs = {
        (t, m) if all(many) else t if many[0] else m: (table, model)
        for t, table in by_table.items()
        for m, model in by_model.items()
    }
    fits = {}
    with watched(f"Fitting {len(jobs):,} models", time_limit):
        tasks = [(key, *job, options) for key, job in jobs.items()]
        outcomes = in_parallel(_fit_one, tasks, n_jobs)
    for key, (fits[key], said) in zip(jobs, outcomes):
        for message, category in said:
            warn(f"In fit {key!r}: {message}", category)
    is_keyed = all(many) or isinstance(tables, Mapping) or isinstance(models, Mapping)
    return fits if is_keyed else list(fits.values())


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
