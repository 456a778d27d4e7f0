"""`fit`: a table and a model in, a result out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from .errors import ConvergenceWarning, DataError, ModelError, SparsemargError, warn
from .models.base import Model
from .models.coefficients.base import Coefficient
from .models.factors import lower_factorised
from .models.incomplete import lower_incomplete
from .models.joint import lower_joint
from .models.problem import Problem, Sampling
from .models.text import as_model
from .results.delta import delta_method, multinomial
from .results.estimates import Estimates
from .results.factorised import fit_apart
from .results.fit import Fit, checked_errors
from .results.kinds import result_of
from .results.simulation import generator
from .solvers.choose import solve
from .solvers.control import MAX_ITER, TOL, Control, Progress
from .solvers.incomplete import solve as incomplete
from .solvers.lagrangian.start import Start
from .solvers.loglinear import solve as loglinear
from .tables.cells import tabulate
from .tables.table import Table


def fit(
    table: Table,
    model: Model | str,
    *,
    method: str = "auto",
    sampling: str = "multinomial",
    strata: str | Sequence[str] = (),
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    start: Fit | Table | ArrayLike | None = None,
    starts: int | None = None,
    seed: int | None = 0,
    callback: Callable[[Progress], object] | None = None,
) -> Fit:
    """Fit a model to a table by maximum likelihood.

    A fit that does not pass its certificate has `converged` false, and a `ConvergenceWarning` says
    which check failed.

    Args:
        table: The data.
        model: A model, or its text form, such as "T1 = T2 = T3".
        method: "auto", "lagrangian" or "regression"; for a log-linear or a relational model, "ipf"
            or "newton". "gsk" and "gee" estimate the margins without a likelihood.
        sampling: "multinomial", "poisson" or "product-multinomial".
        strata: The variables whose totals were fixed by the design. Giving them makes the sampling
            product-multinomial.
        tol: The tolerance of the certificate.
        max_iter: The most iterations.
        start: Counts to start from: another fit, a table, or an array of the table's shape. It
            matters only where a marginal model on logarithms has several local maxima.
        starts: How many starting points to try. All but the first are random, from `seed`, and the
            best fit is returned. The default is one, or 20 with latent variables.
        callback: Called after each step with a record of its `iteration`, `deviance`,
            `constraint_violation` and `stationarity`.
    """
    require_table(table)
    given: object = starts
    if starts is not None and (not isinstance(given, Integral) or starts < 1):
        raise SparsemargError(f"starts must be a whole number, 1 or more, not {starts!r}")
    model, scheme = as_model(model), Sampling.checked(sampling, strata)
    settings = Control(tol, max_iter, callback, method)
    if (problem := lower_incomplete(table, model, scheme)) is not None:
        if start is not None:
            raise SparsemargError("Incomplete data take no start; give starts and seed instead")
        best = result_of(
            problem, incomplete.solve(problem, settings, starts, generator(seed)), settings
        )
    else:
        attempt = partial(fit_once, table, model, scheme, settings)
        best = attempt(lambda problem: None if start is None else _as_start(start, problem))
        if starts and starts > 1:
            best = _best_of(best, attempt, starts, generator(seed))
    if not best.converged:
        warn(f"The fit has not converged: {best._failure}", ConvergenceWarning)
    for doubt in best._doubts():
        warn(doubt)
    return best


def estimate(data: Table | Fit, *coefficients: Coefficient, errors: str = "expected") -> Estimates:
    """Coefficients at the observed table or at a fit, with standard errors.

    Those of a table are for multinomial sampling. `errors` is as in `Fit.parameters`.
    """
    if isinstance(data, Fit):
        return data._estimate(coefficients, errors)
    require_table(data)
    checked_errors(errors)
    return delta_method(data, coefficients, data._cells.margin, multinomial(data))


def mle_exists(
    table: Table,
    model: Model | str,
    *,
    sampling: str = "multinomial",
    strata: str | Sequence[str] = (),
) -> bool:
    """Whether a log-linear model has an MLE with no likelihood zeros, without fitting it."""
    require_table(table)
    joint = lower_joint(table, as_model(model), Sampling.checked(sampling, strata), insist=True)
    if joint is None or joint.marginal is not None:
        raise ModelError(f"'{model}' is not one log-linear model; fit it, and read mle_exists")
    return loglinear.mle_exists(joint.family, joint.cells)


def require_table(table: object) -> None:
    if not isinstance(table, Table):
        raise DataError(
            f"The data must be a Table, not a {type(table).__name__}; make one with"
            " Table.from_records, Table.from_array or read_table"
        )


def fit_once(
    table: Table,
    model: Model,
    sampling: Sampling,
    settings: Control,
    start: Callable[[Problem], Start | None] = lambda _: None,
) -> Fit:
    """Of complete data, from one start, with no warning."""
    control = replace(settings, history=[])
    if control.method == "auto" and (factorised := lower_factorised(table, model, sampling)):
        return fit_apart(factorised, control, fit_once)
    return result_of(*solve(table, model, sampling, control, start), control)


def _best_of(best: Fit, attempt: Callable[..., Fit], starts: int, rng: np.random.Generator) -> Fit:
    maxima = [best.deviance if best.converged else np.nan]
    for _ in range(starts - 1):
        other = attempt(partial(Start.random, rng=rng))
        maxima.append(other.deviance if other.converged else np.nan)
        best = min(best, other, key=lambda one: (not one.converged, one.deviance))
    best.maxima = tuple(maxima)
    return best


def _as_start(start: Fit | Table | ArrayLike, problem: Problem) -> Start:
    table = problem.data
    if not isinstance(start, Fit | Table):
        like = table if np.shape(start) == table.shape else problem.table
        if np.shape(start) != like.shape:
            raise DataError(f"start has shape {np.shape(start)}, and the table {like.shape}")
        start = Table.from_array(start, like.names, like.levels)
    if isinstance(start, Table) and list(start.levels.items()) == list(table.levels.items()):
        start = start._with_levels(problem.table.levels if table is not problem.table else {})
    if list(start.levels.items()) != list(problem.table.levels.items()):
        raise DataError("start must have the variables and the levels of the table, in their order")

    margin = start._margin if isinstance(start, Fit) else start._cells.margin
    listed = start._observed_part() if isinstance(start, Fit) else start._cells.listed()
    scale = table.total / (start.table if isinstance(start, Fit) else start).total
    codes = listed.codes.take(problem.axes, axis=1)
    return Start(
        problem,
        tabulate(problem.cells.shape, codes, scale * listed.counts),
        lambda axes: scale * margin([problem.axes[axis] for axis in axes]),
    )
