"""The one table that says which solver serves which problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arguments import generator, one_of
from ..errors import ModelError, SparsemargError, collected
from ..models.base import Model
from ..problems.base import Problem, Sampling
from ..problems.bidirected import BidirectedProblem
from ..problems.graph import GraphProblem
from ..problems.incomplete import (
    IncompleteProblem,
    LatentProblem,
    MissingProblem,
    NetworkProblem,
    WorkingProblem,
)
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..problems.lowering import lower
from ..problems.marginal import MarginalProblem
from ..problems.relational import RelationalProblem
from ..progress import out_of_time
from ..solutions.base import Solution
from ..tables.crosstab import Crosstab
from . import bidirected, graph, moments, relational
from .control import Control, cut_short
from .cost import forewarn
from .incomplete import solve as incomplete
from .lagrangian import solve as lagrangian
from .loglinear import joint
from .loglinear import solve as loglinear
from .regression import table as regression
from .start import Start


class Solver(NamedTuple):
    """A way to solve one kind of problem, and the values of `method` that ask for it.

    `check` raises `ModelError`, before any step is taken, for a problem that it cannot serve.
    """

    problem: type[Problem]
    methods: tuple[str, ...]
    solve: Callable[[Any, Control], Solution]
    check: Callable[[Any, Control], None] = lambda *_: None


def solve(data: Crosstab, model: Model, sampling: Sampling, control: Control) -> Solution:
    """Lower a model for the solvers that `control.method` asks for, and run the one that serves."""
    method = one_of("method", control.method, METHODS, ModelError)
    asked = {solver.problem: solver for solver in SOLVERS if method in solver.methods}
    problem = lower(data, model, sampling, asked)
    if problem is None or type(problem) not in asked:
        if isinstance(problem, IncompleteProblem):
            fault = "takes no latent variables or missing answers here"
        else:
            fault = f"fits log-linear models, and '{model}' is not one"
        raise ModelError(f"method={method!r} {fault}; use 'auto'")
    solver = asked[type(problem)]
    solver.check(problem, control)
    if control.forewarns:
        forewarn(problem, control.starts)
    best = solver.solve(problem, control.afresh())
    if isinstance(problem, IncompleteProblem) or (control.starts or 1) == 1:
        return best  # the former try their own starts
    others = control.afresh(start=partial(Start.random, rng=generator(control.seed)))
    maxima = [best.deviance if best.convergence.converged else np.nan]
    while len(maxima) < (control.starts or 1) and not out_of_time():
        other = solver.solve(problem, others.afresh())
        maxima.append(other.deviance if other.convergence.converged else np.nan)
        best = min(best, other, key=lambda one: (not one.convergence.converged, one.deviance))
    return replace(best, convergence=replace(cut_short(best.convergence), maxima=tuple(maxima)))


def solve_again(like: Solution, data: Crosstab) -> Solution:
    """Fit the model of a solution to other data, with its settings and with no warnings."""
    method, tol, max_iter = like.convergence.settings
    with collected():
        control = Control(tol, max_iter, None, method, starts=like.starts_at_best[1] or None)
        return solve(data, like.problem.model, like.problem.sampling, control)


def _no_start(_: Problem, control: Control) -> None:
    if control.start is not None:
        raise SparsemargError("Incomplete data take no start; give starts and seed instead")


def _no_inequalities(problem: MarginalProblem, control: Control) -> None:
    if len(problem.constraints.bounded):
        raise ModelError(f"method={control.method!r} takes no inequalities; use method='auto'")


METHODS = ("auto", "lagrangian", "regression", "ipf", "newton", "gsk", "gee")
SOLVERS = (
    Solver(MarginalProblem, ("auto", "lagrangian"), lagrangian.solve),
    Solver(MarginalProblem, ("regression",), regression.solve, _no_inequalities),
    Solver(MarginalProblem, ("gsk", "gee"), moments.solve, _no_inequalities),
    Solver(LoglinearProblem, ("auto", "ipf", "newton"), loglinear.solve, loglinear.check),
    Solver(JointProblem, ("auto", "newton"), joint.solve),
    Solver(RelationalProblem, ("auto", "ipf", "newton"), relational.solve, relational.check),
    Solver(GraphProblem, ("auto",), partial(graph.solve, solve_part=solve)),
    Solver(BidirectedProblem, ("auto",), bidirected.solve),
    Solver(NetworkProblem, ("auto", "newton"), incomplete.solve_network, _no_start),
    Solver(LatentProblem, ("auto", "newton"), incomplete.solve_latent, _no_start),
    Solver(MissingProblem, ("auto", "lagrangian"), incomplete.solve_missing, _no_start),
    Solver(WorkingProblem, ("auto", "gee"), incomplete.solve_working, _no_start),
)
