"""Fit a design under constraints: on its cliques, by SQP, or by the method of multipliers."""

from contextlib import suppress

import numpy as np

from ... import linalg
from ...problems.likelihood import JointLikelihood
from ...problems.loglinear import JointProblem
from ...solutions.loglinear import JointSolution
from ..control import Control
from .cliques import fit_on_cliques
from .multipliers import augmented_lagrangian
from .sqp import SQP


def solve(problem: JointProblem, control: Control) -> JointSolution:
    if (found := fit_on_cliques(problem, control)) is not None:
        return found
    solver = SQP(JointLikelihood(problem), control)
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        if why := maximise(solver, 0.1):
            solver.diagnose()
        return solver.solution(why)


def maximise(solver: SQP, share: float) -> str | None:
    """Maximise from `solver.theta` with that `share` of extra counts. Return any failure."""
    start = solver.theta
    if (why := solver.run(share)) and len(solver.constraints) > solver.problem.n_fixed:
        with suppress(linalg.Breakdown):
            if not solver.control.exhausted:
                solver.theta, solver.n_independent = start, None
                if not (why := augmented_lagrangian(solver, share)):
                    solver.note_rank()
    return why
