"""The one function that picks a solver."""

from collections.abc import Callable

from ..errors import ModelError
from ..models.base import Model
from ..models.joint import lower_joint
from ..models.problem import Problem, Sampling, Scoped, lower
from ..models.relational import Relational, lower_relational
from ..tables.table import Table
from . import moments
from .certificate import Solved
from .control import Control
from .lagrangian import solve as lagrangian
from .lagrangian.start import Start
from .loglinear import solve as loglinear
from .loglinear.joint import solve_constrained
from .regression import table as regression
from .relational import forcina

METHODS = ("auto", "lagrangian", "regression", "ipf", "newton", "gsk", "gee")


def solve(
    table: Table,
    model: Model,
    sampling: Sampling,
    control: Control,
    start: Callable[[Problem], Start | None],
) -> tuple[Scoped, Solved]:
    """Work with the free parameters where a log-linear design covers every variable in play, and
    otherwise with the constraints."""
    if (method := control.method) not in METHODS:
        raise ModelError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    by_constraints = method in ("lagrangian", "regression", "gsk", "gee")
    if not by_constraints and (related := lower_relational(table, model, sampling)):
        return related, forcina.solve(related, control)
    if sampling.scheme == "poisson" and any(isinstance(t, Relational) for t in model._terms):
        raise ModelError("A relational model for intensities is fitted alone, with method='auto'")
    joint = None if by_constraints else lower_joint(table, model, sampling, method != "auto")
    if joint is None and (by_constraints or method == "auto"):
        problem = lower(table, model, sampling)
        if method in ("gsk", "gee"):
            return problem, moments.solve(problem, control)
        solver = regression if method == "regression" else lagrangian
        return problem, solver.solve(problem, control, start(problem))
    if joint is None or (joint.marginal is not None and method == "ipf"):
        raise ModelError(
            f"method={method!r} fits log-linear models, and '{model}' is not one; use 'auto'"
        )
    if joint.marginal is not None:
        return joint, solve_constrained(joint, control)
    return joint, loglinear.solve(joint.family, joint.cells, method, control)
