"""The fit of incomplete data, with the saturated likelihood that its deviance is measured from."""

from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...errors import TooLargeError
from ...models.base import Model, Unrestricted
from ...problems.base import Sampling
from ...problems.completions import Completions
from ...problems.incomplete import IncompleteProblem, LatentProblem, MissingProblem
from ...problems.marginal import lower_marginal
from ...solutions.latent import LatentSolution
from ...solutions.missing import MissingSolution
from ...tables.crosstab import Crosstab
from ..control import Control
from . import em, lifted

STARTS = 20  # for a model with latent variables
_MOST_CELLS = 500_000  # for a saturated fit that serves only the deviance
_MOST_RECORDS = 4000


def solve_missing(problem: MissingProblem, control: Control) -> MissingSolution:
    m, ended = lifted.solve(problem.marginal, problem.records, control)
    is_free = len(problem.marginal.constraints) == problem.marginal.n_fixed
    best = _loglik(problem.records, m) if is_free else _saturated(problem, control)
    if best is None and ended.converged:
        ended = replace(ended, failure="the saturated fit, for the deviance, has not converged")
    return MissingSolution(problem, ended, best, m)


def solve_latent(problem: LatentProblem, control: Control) -> LatentSolution:
    found = em.solve(problem, control, (control.starts or STARTS) if problem.latent else 1)
    with suppress(TooLargeError):
        return replace(found, saturated=_saturated(problem, control))
    return found


def _saturated(problem: IncompleteProblem, control: Control) -> float | None:
    """Return the greatest `sum(n log q)` over all distributions of the observed variables."""
    records, kept = problem.records, len(problem.table.shape) - len(problem.latent)
    shape, counts = records.shape[:kept], records.counts
    if not records.unknown[:, :kept].any():
        return float(counts @ np.log(counts / counts.sum()))
    is_large = prod(shape) > _MOST_CELLS or len(counts) > _MOST_RECORDS
    if isinstance(problem, LatentProblem) and is_large:
        return None
    records = Completions(shape, np.ascontiguousarray(records.records[:, :kept]), counts)
    levels = problem.table.levels_of(range(kept))
    table = Crosstab.of(levels, problem.table.cells.collapse(range(kept)))
    free = lower_marginal(table, Model(Unrestricted(table.names[:1])), Sampling())
    m, ended = lifted.solve(free, records, Control(control.tol, max(control.max_iter, 200), None))
    return _loglik(records, m) if ended.converged else None


def _loglik(records: Completions, m: Floats) -> float:
    return float(records.counts @ np.log(records.membership() @ m / m.sum()))
