"""From the last iterate to a solution: what is zero in the limit, and what is not."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels.jit import Floats, Ints

from ...linalg import left_times
from ...problems.empty import EmptyCells
from ...problems.marginal import MarginalProblem
from ...problems.rank import Rank
from ...solutions.marginal import MarginalSolution
from ..control import Control
from .certify import OptimalityCheck
from .path import Run

_NEGLIGIBLE = 1e-8  # of the total
_TOUCHING = 1e-7  # a relative slack


@dataclass(frozen=True, eq=False)
class FinalIterate:
    problem: MarginalProblem
    m: Floats
    observed_part: Floats  # `M m`
    empty: EmptyCells
    nu: Floats
    falling: NDArray[np.bool_]  # which `nu` tend to zero with the barrier
    active: Ints
    loose: bool  # whether other optima have other margins
    verdict: OptimalityCheck
    failure: str | None


def conclude(
    end: FinalIterate, rank: Rank, control: Control, method: str = "lagrangian"
) -> MarginalSolution:
    problem, size, effects = end.problem, end.problem.stack.size, end.empty.effects
    nu = np.where(end.falling & (end.nu < _NEGLIGIBLE * problem.table.total), 0.0, end.nu)
    vanishing = problem.observed == 0
    if vanishing.any():
        vanishing &= left_times((~end.falling).astype(float), effects)[:size] == 0
    why = [f"{end.failure} after {control.n_iter} iterations"] if end.failure else []
    failure = "; ".join(why + end.verdict.failures) or None
    return MarginalSolution(
        problem,
        control.ended(method, end.verdict.certificate, failure),
        m=end.m,
        empty=end.empty,
        nu=nu,
        mu=end.observed_part[:size] + left_times(nu, effects)[:size],
        vanishing=vanishing,
        margins_unique=not end.loose,
        active_rows=end.active,
        certified_deviance=end.verdict.deviance,
        rank=rank,
    )


def ending(run: Run) -> FinalIterate:
    at, problem = run.at, run.at.problem
    falling, (nu, slacks) = _falling(run)[: len(at.empty)], np.split(at.nu, [len(at.empty)])
    active = problem.constraints.bounded
    if len(active):  # a slack times its price is the barrier, so one of the two is next to nothing
        price = at.s[len(nu) :] * at.slack_units / problem.table.total
        active = active[slacks / at.slack_units < np.maximum(price, _TOUCHING)]
    loose = run.system is not None and not falling.all() and run.system.margins_are_loose()
    return FinalIterate(
        problem,
        at.m,
        at.observed_part,
        at.empty,
        nu,
        falling,
        active,
        loose,
        run.verdict,
        run.failure,
    )


def _falling(run: Run) -> NDArray[np.bool_]:
    """Mark the `nu` that tend to zero with the barrier: mostly those below their slack.

    But a log constraint can give an unobserved margin cell a count that is tiny and real, and only
    its answer to a step with no barrier tells it apart.
    """
    at = run.at
    if run.system is None or at.problem.observed.all():
        return at.nu < at.problem.unit * at.s * (1.0 if run.failure is None else 1e-9)
    return run.system.direction(0.0, at.h, refinements=0).dnu < -0.2 * at.nu
