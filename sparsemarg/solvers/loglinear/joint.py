"""Fit a design under constraints: by `constrained`, and where that fails by `elastic`."""

from contextlib import suppress

import numpy as np

from ... import linalg
from ...models.joint import JointProblem
from ...tables.operators import operator
from ...tables.stack import Stack
from ..control import Control
from .constrained import Complete, Evidence, JointSolution, Programme
from .elastic import pull_in


def solve_constrained(joint: JointProblem, control: Control) -> JointSolution:
    def evidence(stack: Stack) -> Evidence:
        return Complete(operator(joint.cells, stack).margins(joint.cells.counts))

    solver = Programme(joint, control, evidence)
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        if why := maximise(solver, 0.1):
            solver.diagnose()
        return solver.solution(why)


def maximise(solver: Programme, share: float) -> str | None:
    """From its `theta`, with that `share` of extra counts. Says why if the certificate fails."""
    start = solver.theta
    if (why := solver.run(share)) and len(solver.constraints) > solver.problem.n_fixed:
        with suppress(linalg.Breakdown):
            if not solver.control.exhausted:
                solver.theta, solver.n_independent = start, None
                if not (why := pull_in(solver, share)):
                    solver.note_rank()
    return why
