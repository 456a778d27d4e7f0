"""The one function that picks a solver."""

from ..errors import ModelError
from ..models.problem import Problem
from .control import Control
from .lagrangian import solve as lagrangian
from .lagrangian.start import Start
from .solution import Solution

METHODS = ("auto", "lagrangian")


def solve(problem: Problem, method: str, control: Control, start: Start | None) -> Solution:
    if method not in METHODS:
        raise ModelError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    return lagrangian.solve(problem, control, start)
