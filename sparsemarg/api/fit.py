"""`fit`: a table and a model in, a result out."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import whole_number
from ..errors import ConvergenceWarning, DataError, ModelError, warn
from ..margins.cells import tabulate
from ..models.base import Model
from ..models.text import as_model
from ..problems.base import Problem, Sampling
from ..progress import watched
from ..results.fit import Fit, solution_of
from ..results.kinds import fit_of
from ..results.table import Table, crosstab_of
from ..solvers.choose import solve
from ..solvers.control import MAX_ITER, TOL, Control, Progress
from ..solvers.resampling import bootstrap_test
from ..solvers.start import Start
from ..tables.completed import CompletedCrosstab
from ..tables.crosstab import Crosstab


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
    time_limit: float | None = None,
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
        starts: How many starting points to try. All but the first are random, and the best fit is
            returned. The default is one, or 20 with latent variables.
        seed: The seed of the random starts.
        callback: Called with a `Progress` after each step.
        time_limit: The most seconds. The best point so far is then returned, as not converged.

    Returns:
        A `Fit`, with `test()`, fitted margins and `summary()`. By the model, it may be a
        `LoglinearFit`, `LatentFit`, `GraphFit` or `RelationalFit`, which have more. A type checker
        learns which from `isinstance`.

    Raises:
        ModelError: If the model is malformed, names an unknown variable, or has constraints that
            contradict each other or the data.
        TooLargeError: If the fit would not fit in memory.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> print(sm.fit(table, "A = B"))
        <Fit of A = B: deviance 6.9755 on 2 df, p = 0.03057>

    References:
        Aitchison and Silvey (1958), Maximum-likelihood estimation of parameters subject to
        restraints.
        Evans and Forcina (2013), Two algorithms for fitting constrained marginal models.
    """
    data, begin = crosstab_of(table), None if start is None else partial(_as_start, start)
    starts = None if starts is None else whole_number("starts", starts, 1)
    model, scheme = as_model(model), Sampling.checked(sampling, strata)
    if data.survey:
        _check_design(data, scheme)
    control = Control(tol, max_iter, callback, method, begin, starts, seed, forewarns=True)
    with watched("Fitting", time_limit):
        solution = solve(data, model, scheme, control)
    if failure := solution.convergence.failure:
        warn(f"The fit has not converged: {failure}", ConvergenceWarning)
    for doubt in solution.doubts():
        warn(doubt)
    return fit_of(solution, table, bootstrap_test)


def _check_design(data: Crosstab, scheme: Sampling) -> None:
    if scheme != Sampling():
        raise ModelError(
            "The table's design says how it was sampled, so leave out sampling and strata; strata"
            " of the sample go in Design(strata=...)"
        )
    if isinstance(data, CompletedCrosstab):
        raise DataError("This table was completed by a fit, and has lost its design's records")
    assert data.survey is not None
    data.survey.contrasts  # noqa: B018 - it refuses a design that gives no variance


def _as_start(start: Fit | Table | ArrayLike, problem: Problem) -> Start:
    table = problem.data
    if not isinstance(start, Fit | Table):
        like = table if np.shape(start) == table.shape else problem.table
        if np.shape(start) != like.shape:
            raise DataError(f"start has shape {np.shape(start)}, and the table {like.shape}")
        start = Table.from_array(start, like.names, like.levels)
    given = solution_of(start).table if isinstance(start, Fit) else crosstab_of(start)
    if isinstance(start, Table) and list(given.levels.items()) == list(table.levels.items()):
        given = given.with_levels(problem.table.levels if table is not problem.table else {})
    if list(given.levels.items()) != list(problem.table.levels.items()):
        raise DataError("start must have the variables and the levels of the table, in their order")
    if isinstance(start, Fit):
        margin, listed = solution_of(start).fitted.margin, solution_of(start).on_observed()
    else:
        margin, listed = given.cells.margin, given.cells.listed()
    scale = table.total / given.total
    codes = listed.codes.take(problem.axes, axis=1)
    return Start(
        problem,
        tabulate(problem.cells.shape, codes, scale * listed.counts),
        lambda axes: scale * margin([problem.axes[axis] for axis in axes]),
    )
