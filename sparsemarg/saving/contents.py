"""What is saved of a table, and of a fit: its data, its model and the fitted table. No solver runs
again when it is loaded, and nothing is kept of how one works."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..errors import DataError
from ..fitting import fit_once
from ..models.base import Model
from ..models.factors import lower_factorised
from ..models.incomplete import lower_incomplete
from ..models.joint import lower_joint
from ..models.problem import Sampling, lower
from ..models.relational import lower_relational
from ..results.factorised import FactorisedFit, FactorisedSolution
from ..results.fit import Fit
from ..results.latent import LatentFit
from ..results.loglinear import LoglinearFit
from ..results.marginal import MarginalFit
from ..results.missing import MissingFit
from ..results.moments import MomentFit
from ..results.relational import RelationalFit
from ..solvers.control import Control
from ..solvers.incomplete.em import DesignedSolution
from ..solvers.incomplete.lifted import LiftedSolution
from ..solvers.lagrangian import empty
from ..solvers.loglinear.constrained import JointSolution
from ..solvers.loglinear.solve import LoglinearSolution
from ..solvers.moments import MomentSolution
from ..solvers.rank import Rank
from ..solvers.relational.forcina import RelationalSolution
from ..solvers.solution import Solution
from ..tables.cells import DenseCells, parallel_to
from ..tables.incomplete import IncompleteTable
from ..tables.levels import MISSING
from ..tables.markov import MarkovTable
from ..tables.records import Tabulated
from ..tables.stack import Stack
from ..tables.table import Table

Content = dict[str, Any]

_OUTCOME = "method", "n_iter", "certificate", "failure"
_LOGLINEAR = "terms", "closed", "n_allowed", "dimension", "face_dimension"


def taken_apart(thing: Table | Fit) -> Content:
    if isinstance(thing, IncompleteTable):
        return dict(kind="incomplete table", levels=thing.levels, cells=thing._coded._cells)
    if isinstance(thing, Table):
        return dict(kind="table", levels=thing.levels, cells=thing._cells, dropped=thing._dropped)
    control, kind = thing._control, _KINDS[type(thing)]
    return {
        "kind": kind.name,
        **kind.taken_apart(thing),
        "data": taken_apart(thing._data),
        "model": thing.model._terms,
        "sampling": (thing.sampling, thing._strata),
        "outcome": dict(
            zip(_OUTCOME, (thing.method, thing.n_iter, thing.certificate, thing._failure))
        ),
        "settings": (control.method, control.tol, control.max_iter),
        "maxima": thing.maxima,
        "history": np.array(control.history).reshape(-1, 2),
    }


def put_together(content: Content) -> Table | Fit:
    if content["kind"] in ("table", "incomplete table"):
        return _table(content)
    if (kind := next((k for k in _KINDS.values() if k.name == content["kind"]), None)) is None:
        raise DataError(f"This release lacks the {content['kind']}; upgrade sparsemarg")
    method, tol, max_iter = content["settings"]
    control = Control(tol, max_iter, None, method, history=content["history"].tolist())
    given = _table(content["data"]), Model(*content["model"]), Sampling(*content["sampling"])
    fit = kind.put_together(content, *given, control)
    fit.maxima = content["maxima"]
    return fit


def _table(content: Content) -> Table:
    levels, cells = content["levels"], content["cells"]
    if content["kind"] == "incomplete table":
        levels = {name: (*own, MISSING) for name, own in levels.items()}
    if isinstance(cells, DenseCells):
        fits = cells.counts.shape == (prod(cells.shape),)
    else:
        fits = cells.codes.shape == (len(cells.counts), len(cells.shape))
        fits = fits and cells.codes.dtype.kind == "u" and (cells.codes < cells.shape).all()
    if not (fits and cells.shape == tuple(map(len, levels.values())) and cells.counts.min() >= 0):
        raise DataError("The file is damaged: its cells do not match its levels")
    return Table._of(Tabulated(levels, cells, content.get("dropped", 0)))


def _of_marginal(fit: MarginalFit) -> Content:
    problem, solution, stack = fit._problem, fit._solution, fit._problem.stack
    return dict(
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
    problem = lower(data, model, sampling)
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
    return {"cliques": solution.table.cliques, **parts}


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


def _of_moments(fit: MomentFit) -> Content:
    stack, mu = fit._problem.stack, fit._solution.mu
    return {"margins": {axes: mu[stack.span(i)] for i, axes in enumerate(stack.margins)}}


def _moments(
    content: Content, data: Table, model: Model, sampling: Sampling, control: Control
) -> Fit:
    problem = lower(data, model, sampling)
    mu = np.concatenate([content["margins"][axes] for axes in problem.stack.margins])
    return MomentFit(problem, MomentSolution(mu=mu, **content["outcome"]), control)


class _Kind(NamedTuple):
    name: str
    taken_apart: Callable[[Any], Content]
    put_together: Callable[[Content, Table, Model, Sampling, Control], Fit]


def _by_fields(
    name: str, solution: type, result: Callable[..., Fit], lowering: Callable[..., Any]
) -> _Kind:
    """A fit whose solution is plain arrays and numbers. Their names are part of the format."""
    own = [field.name for field in fields(solution) if field.name not in _OUTCOME]

    def put_together(
        content: Content, data: Table, model: Model, sampling: Sampling, control: Control
    ) -> Fit:
        solved = solution(**{key: content[key] for key in own}, **content["outcome"])
        return result(lowering(data, model, sampling), solved, control)

    return _Kind(name, lambda fit: {key: getattr(fit._solution, key) for key in own}, put_together)


_KINDS: dict[type, _Kind] = {
    MarginalFit: _Kind("marginal fit", _of_marginal, _marginal),
    LoglinearFit: _Kind("log-linear fit", _of_loglinear, _loglinear),
    RelationalFit: _by_fields(
        "relational fit", RelationalSolution, RelationalFit, lower_relational
    ),
    FactorisedFit: _by_fields(
        "factorised fit",
        FactorisedSolution,
        partial(FactorisedFit, fitter=fit_once),
        lower_factorised,
    ),
    LatentFit: _by_fields("latent fit", DesignedSolution, LatentFit, lower_incomplete),
    MissingFit: _by_fields(
        "fit with missing answers", LiftedSolution, MissingFit, lower_incomplete
    ),
    MomentFit: _Kind("moment fit", _of_moments, _moments),
}
