"""From the last iterate to a solution: what is zero in the limit, and what is not."""

import numpy as np
from numpy.typing import NDArray

from ..rank import Rank
from ..solution import Solution
from .path import Run

_NEGLIGIBLE = 1e-8  # of the total
_TOUCHING = 1e-7  # a relative slack


def conclude(run: Run, rank: Rank, n_iter: int, method: str = "lagrangian") -> Solution:
    at, problem = run.at, run.at.problem
    size, effects = problem.stack.size, at.empty.effects
    falling, (nu, slacks) = _falling(run)[: len(at.empty)], np.split(at.nu, [len(at.empty)])
    nu = np.where(falling & (nu < _NEGLIGIBLE * problem.table.total), 0.0, nu)
    held = ((~falling).astype(float) @ effects)[:size]
    active = problem.constraints.bounded
    if len(active):  # a slack times its price is the barrier, so one of the two is next to nothing
        price = at.s[len(nu) :] * at.slack_units / problem.table.total
        active = active[slacks / at.slack_units < np.maximum(price, _TOUCHING)]
    loose = run.system is not None and not falling.all() and run.system.margins_are_loose()

    why = [f"{run.failure} after {n_iter} iterations"] if run.failure else []
    return Solution(
        method=method,
        n_iter=n_iter,
        m=at.m,
        empty=at.empty,
        nu=nu,
        mu=at.observed_part[:size] + (nu @ effects)[:size],
        vanishing=(problem.observed == 0) & (held == 0),
        margins_unique=not loose,
        active=active,
        deviance=run.verdict.deviance,
        rank=rank,
        certificate=run.verdict.certificate,
        failure="; ".join(why + run.verdict.failures) or None,
    )


def _falling(run: Run) -> NDArray[np.bool_]:
    """Which `nu` tend to zero with the barrier.

    Mostly they are those below their slack. But a log constraint can give an unobserved margin cell
    a count that is tiny and real, and only its answer to a step with no barrier tells it apart.
    """
    at = run.at
    if run.system is None or at.problem.observed.all():
        return at.nu < at.problem.unit * at.s * (1.0 if run.failure is None else 1e-9)
    return run.system.direction(0.0, at.h, refinements=0).dnu < -0.2 * at.nu
