"""The fit of incomplete data, with the saturated likelihood that its deviance is measured from."""

from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...errors import ModelError, TooLargeError
from ...models.base import Model, Unrestricted
from ...models.incomplete import IncompleteProblem
from ...models.problem import Sampling, lower
from ...tables.completions import Completions
from ...tables.records import Tabulated
from ...tables.table import Table
from ..control import Control
from . import em, lifted

STARTS = 20  # for a model with latent variables
_MOST_CELLS = 500_000  # for a saturated fit that serves only the deviance
_MOST_RECORDS = 4000


def solve(
    problem: IncompleteProblem, control: Control, starts: int | None, rng: np.random.Generator
) -> em.DesignedSolution | lifted.LiftedSolution:
    if control.method not in ("auto", "newton" if problem.joint else "lagrangian"):
        raise ModelError(
            f"method={control.method!r} takes no latent variables or missing answers here; use"
            f" 'auto'"
        )
    if problem.joint is None:
        found = lifted.solve(problem.marginal, problem.records, control)
        is_free = len(problem.marginal.constraints) == problem.marginal.n_fixed
        best = _loglik(problem.records, found.m) if is_free else _saturated(problem, control)
        if best is None and found.failure is None:
            found = replace(found, failure="the saturated fit, for the deviance, has not converged")
        return replace(found, saturated=best)
    designed = em.solve(problem, control, (starts or STARTS) if problem.latent else 1, rng)
    with suppress(TooLargeError):
        return replace(designed, saturated=_saturated(problem, control))
    return designed


def _saturated(problem: IncompleteProblem, control: Control) -> float | None:
    """The greatest `sum(n log q)` over all distributions of the observed variables."""
    records, kept = problem.records, len(problem.skeleton.shape) - len(problem.latent)
    shape, counts = records.shape[:kept], records.counts
    if not records.unknown[:, :kept].any():
        return float(counts @ np.log(counts / counts.sum()))
    if problem.joint and (prod(shape) > _MOST_CELLS or len(counts) > _MOST_RECORDS):
        return None
    records = Completions(shape, np.ascontiguousarray(records.records[:, :kept]), counts)
    levels = problem.skeleton._levels_of(range(kept))
    table = Table._of(Tabulated(levels, problem.skeleton._cells.collapse(range(kept))))
    free = lower(table, Model(Unrestricted(table.names[:1])), Sampling())
    found = lifted.solve(free, records, Control(control.tol, max(control.max_iter, 200), None))
    return None if found.failure else _loglik(records, found.m)


def _loglik(records: Completions, m: Floats) -> float:
    return float(records.counts @ np.log(lifted.membership(records) @ m / m.sum()))
