"""The fit of incomplete data, with the saturated likelihood that its deviance is measured from."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...errors import TooLargeError, warn
from ...models.base import Model, Unrestricted
from ...problems.base import Sampling
from ...problems.incomplete import (
    IncompleteProblem,
    LatentProblem,
    MissingProblem,
    NetworkProblem,
    WorkingProblem,
)
from ...problems.marginal import MarginalProblem, lower_marginal
from ...problems.records import Records
from ...progress import out_of_time
from ...solutions.certificate import Convergence, Settings
from ...solutions.latent import LatentSolution
from ...solutions.missing import MissingSolution
from ...solutions.working import WorkingSolution
from ...tables.crosstab import Crosstab
from .. import moments
from ..control import Control
from . import em, lifted, network, support

_MOST_CELLS = 500_000  # for a saturated fit that serves only the deviance
_MOST_RECORDS = 4000
_MOST_LISTED = 3 * 10**7  # cells or completions, for the deviance of a marginal model


def solve_missing(problem: MissingProblem, control: Control) -> MissingSolution:
    m, ended = _maximise(problem.marginal, problem.records, control)
    is_free = len(problem.marginal.constraints) == problem.marginal.n_fixed
    best = _loglik(problem.records, m) if is_free else _saturated(problem, control)
    if best is None and ended.converged:
        ended = replace(ended, failure="the saturated fit, for the deviance, has not converged")
    return MissingSolution(problem, ended, best, m)


def solve_working(problem: WorkingProblem, control: Control) -> WorkingSolution:
    settings = Settings(control.method, control.tol, control.max_iter)
    return moments.solve_working(problem, control, partial(saturated_fit, problem, settings))


def saturated_fit(problem: WorkingProblem, settings: Settings) -> MissingSolution | None:
    """Return the fit by the saturated likelihood, if that was not declined and is within reach."""
    records = problem.records
    if settings.method == "gee" or max(prod(records.shape), records.ways.sum()) > _MOST_LISTED:
        return None
    listed = MissingProblem(**{x.name: getattr(problem, x.name) for x in fields(problem)})
    with suppress(TooLargeError):
        found = solve_missing(listed, Control(settings.tol, settings.max_iter))
        if found.convergence.converged:
            return found
        warn(f"The deviance is unknown, for its fit has not converged: {found.convergence.failure}")
    return None


def solve_latent(problem: LatentProblem, control: Control) -> LatentSolution:
    found = em.solve(problem, control, (control.starts or network.STARTS) if problem.latent else 1)
    return replace(found, saturated=_on_first_use(problem, control))


def solve_network(problem: NetworkProblem, control: Control) -> LatentSolution:
    return network.solve(problem, control, _on_first_use(problem, control))


def _on_first_use(problem: IncompleteProblem, control: Control) -> Callable[[], float | None]:
    return partial(_saturated_if_small, problem, Control(control.tol, control.max_iter))


def _saturated_if_small(problem: IncompleteProblem, control: Control) -> float | None:
    records, kept = problem.records, len(problem.table.shape) - len(problem.latent)
    is_large = prod(records.shape[:kept]) > _MOST_CELLS or len(records.counts) > _MOST_RECORDS
    with suppress(TooLargeError):
        if not (is_large and records.unknown[:, :kept].any()):
            return _saturated(problem, control)
    return None


def _saturated(problem: IncompleteProblem, control: Control) -> float | None:
    """Return the greatest `sum(n log q)` over all distributions of the observed variables."""
    kept = len(problem.table.shape) - len(problem.latent)
    records = problem.records.first(kept) if problem.latent else problem.records
    if not records.unknown.any():
        return float(records.counts @ np.log(records.counts / records.counts.sum()))
    levels = problem.table.levels_of(range(kept))
    table = Crosstab.of(levels, problem.table.cells.collapse(range(kept)))
    free = lower_marginal(table, Model(Unrestricted(table.names[:1])), Sampling())
    m, ended = _maximise(free, records, Control(control.tol, max(control.max_iter, 200), None))
    return _loglik(records, m) if ended.converged else None


def _maximise(
    marginal: MarginalProblem, records: Records, control: Control
) -> tuple[Floats, Convergence]:
    """Return the fitted count of every cell, and how the solver ended."""
    if support.serves(marginal, records):
        m, ended = support.solve(marginal, records, control.afresh())
        if ended.converged or ended.n_iter >= control.max_iter or out_of_time():
            return m, ended
    return lifted.solve(marginal, records, control)


def _loglik(records: Records, m: Floats) -> float:
    return float(records.counts @ np.log(records.membership @ m / m.sum()))
