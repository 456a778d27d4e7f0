"""What is saved of a table, and of a fit: its data, its model and the fitted table. No solver runs
again when it is loaded, and nothing is kept of how one works."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..errors import DataError
from ..models.base import Model
from ..models.joint import lower_joint, spelt_out
from ..models.problem import Sampling, lower
from ..results.fit import Fit
from ..results.loglinear import LoglinearFit
from ..results.marginal import MarginalFit
from ..solvers.control import Control
from ..solvers.lagrangian import empty
from ..solvers.loglinear.constrained import JointSolution
from ..solvers.loglinear.solve import LoglinearSolution
from ..solvers.rank import Rank
from ..solvers.solution import Solution
from ..tables.cells import DenseCells, parallel_to
from ..tables.markov import MarkovTable
from ..tables.records import Tabulated
from ..tables.stack import Stack
from ..tables.table import Table

Content = dict[str, Any]

_OUTCOME = "method", "n_iter", "certificate", "failure"
_LOGLINEAR = "terms", "closed", "n_allowed", "dimension", "face_dimension"


def taken_apart(thing: Table | Fit) -> Content:
    if isinstance(thing, Table):
        return _content("table", levels=thing.levels, cells=thing._cells, dropped=thing._dropped)
    assert isinstance(thing, MarginalFit | LoglinearFit)
    control = thing._control
    return {
        **(_of_marginal(thing) if isinstance(thing, MarginalFit) else _of_loglinear(thing)),
        "data": taken_apart(thing._data),
        "model": thing.model._terms,
        "sampling": (thing.sampling, thing._strata),
        "outcome": {name: getattr(thing._solution, name) for name in _OUTCOME},
        "settings": (control.method, control.tol, control.max_iter),
        "maxima": thing.maxima,
        "history": np.array(control.history).reshape(-1, 2),
    }


def put_together(content: Content) -> Table | Fit:
    if content["kind"] == "table":
        return _table(content)
    if content["kind"] not in _FITS:
        raise DataError(f"This release lacks the {content['kind']}; upgrade sparsemarg")
    method, tol, max_iter = content["settings"]
    control = Control(tol, max_iter, None, method, history=content["history"].tolist())
    given = _table(content["data"]), Model(*content["model"]), Sampling(*content["sampling"])
    fit = _FITS[content["kind"]](content, *given, control)
    fit.maxima = content["maxima"]
    return fit


def _content(kind: str, **parts: Any) -> Content:
    return {"kind": kind, **parts}


def _table(content: Content) -> Table:
    levels, cells = content["levels"], content["cells"]
    if isinstance(cells, DenseCells):
        fits = cells.counts.shape == (prod(cells.shape),)
    else:
        fits = cells.codes.shape == (len(cells.counts), len(cells.shape))
        fits = fits and cells.codes.dtype.kind == "u" and (cells.codes < cells.shape).all()
    if not (fits and cells.shape == tuple(map(len, levels.values())) and cells.counts.min() >= 0):
        raise DataError("The file is damaged: its cells do not match its levels")
    return Table._of(Tabulated(levels, cells, content["dropped"]))


def _of_marginal(fit: MarginalFit) -> Content:
    problem, solution, stack = fit._problem, fit._solution, fit._problem.stack
    return _content(
        "marginal fit",
        observed_cells=replace(problem.cells, counts=solution.m),
        empty_cells=solution.empty.tree or solution.empty.codes,
        empty_mass=solution.nu,
        margins={axes: solution.mu[stack.span(i)] for i, axes in enumerate(stack.margins)},
        vanishing={a: solution.vanishing[stack.span(i)] for i, a in enumerate(stack.margins)},
        margins_unique=solution.margins_unique,
        active=solution.active,
        deviance=solution.deviance,
    )


def _marginal(
    content: Content, data: Table, model: Model, sampling: Sampling, control: Control
) -> Fit:
    problem = lower(data, spelt_out(model, data), sampling)
    stack, where = problem.stack, content["empty_cells"]
    solution = Solution(
        m=parallel_to(problem.cells, content["observed_cells"]),
        empty=(empty.listed if isinstance(where, np.ndarray) else empty.on_tree)(where, stack),
        nu=content["empty_mass"],
        mu=np.concatenate([content["margins"][axes] for axes in stack.margins]),
        vanishing=np.concatenate([content["vanishing"][axes] for axes in stack.margins]),
        margins_unique=content["margins_unique"],
        active=content["active"],
        deviance=content["deviance"],
        rank=Rank(problem),
        **content["outcome"],
    )
    return MarginalFit(problem, solution, control)


def _of_loglinear(fit: LoglinearFit) -> Content:
    solution = fit._solution
    parts = {name: getattr(solution, name) for name in _LOGLINEAR}
    if isinstance(solution, JointSolution):
        parts["constraints"] = solution.stack.margins, solution.jacobian, solution.n_constraints
    return _content("log-linear fit", cliques=solution.table.cliques, **parts)


def _loglinear(
    content: Content, data: Table, model: Model, sampling: Sampling, control: Control
) -> Fit:
    problem = lower_joint(data, model, sampling, insist=False)
    if problem is None or control.method != "auto":
        problem = lower_joint(data, model, sampling, insist=True)
    assert problem is not None
    shape = problem.cells.shape
    parts = {name: content[name] for name in _LOGLINEAR} | content["outcome"]
    parts["table"] = MarkovTable(shape, content["cliques"])
    if "constraints" not in content:
        return LoglinearFit(problem, LoglinearSolution(**parts), control)
    margins, jacobian, n_constraints = content["constraints"]
    solution = JointSolution(
        **parts, stack=Stack(shape, margins), jacobian=jacobian, n_constraints=n_constraints
    )
    return LoglinearFit(problem, solution, control)


_FITS = {"marginal fit": _marginal, "log-linear fit": _loglinear}
