"""The keys that a saved table and each kind of saved fit have, in format version 1.

A fit is its data, its model and the numbers that its solver found. Loading lowers the model again,
and runs no solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..errors import DataError
from ..factors.factor import Factor
from ..factors.factored import JunctionTable
from ..margins.cells import DenseCells, aligned_with
from ..margins.stack import Axes, Stack
from ..models.base import Model, expanded
from ..models.latent import ClassRegression
from ..problems import empty
from ..problems.base import Problem, Sampling
from ..problems.bidirected import BidirectedProblem
from ..problems.graph import GraphProblem
from ..problems.incomplete import LatentProblem, MissingProblem, NetworkProblem, WorkingProblem
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..problems.lowering import lower
from ..problems.marginal import MarginalProblem
from ..problems.rank import Rank
from ..problems.relational import RelationalProblem
from ..results.fit import Fit, solution_of
from ..results.kinds import fit_of
from ..results.table import Table, as_table, crosstab_of
from ..solutions.base import Solution
from ..solutions.bidirected import BidirectedSolution
from ..solutions.certificate import Convergence, Settings
from ..solutions.graph import GraphSolution
from ..solutions.incomplete import LikelihoodSolution
from ..solutions.latent_design import LatentDesignSolution
from ..solutions.loglinear import JointSolution, LoglinearSolution
from ..solutions.marginal import MarginalSolution
from ..solutions.missing import MissingSolution
from ..solutions.moments import MomentSolution
from ..solutions.network import NetworkSolution
from ..solutions.relational import RelationalSolution
from ..solutions.working import WorkingSolution
from ..solvers.incomplete.solve import saturated_fit
from ..solvers.resampling import bootstrap_test
from ..tables.completed import CompletedCrosstab
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from ..tables.levels import MISSING, Alphabetical, Levels, Unstated, in_default_order
from .schema import keyed
from .survey import of_survey, survey_from

Content = dict[str, Any]


def serialised(thing: Table | Fit) -> Content:
    if isinstance(thing, Table):
        return _of_table(crosstab_of(thing))
    solution = solution_of(thing)
    problem, ended = solution.problem, solution.convergence
    for term in problem.terms:
        if isinstance(term, ClassRegression):
            term.parsed(problem.data).require_storable()
    name, kind = next(item for item in _KINDS.items() if isinstance(solution, item[1].solution))
    return {
        "kind": name,
        **{key: getattr(solution, field) for key, field in kind.plain.items()},
        **kind.serialised(solution),
        "data": _of_table(problem.data),
        "model": problem.terms,
        "sampling": (problem.sampling.scheme, problem.sampling.strata),
        "outcome": {key: getattr(ended, field) for key, field in _CONVERGENCE.items()},
        "settings": (ended.settings.method, ended.settings.tol, ended.settings.max_iter),
        "maxima": solution.maxima,
        "history": np.array(ended.history).reshape(-1, 2),
    }


def deserialised(content: Content) -> Table | Fit:
    if content["kind"] in ("table", "incomplete table", "survey table"):
        return as_table(_table(content))
    if (kind := _KINDS.get(content["kind"])) is None:
        raise DataError(f"This release lacks the {content['kind']}; upgrade sparsemarg")
    ended = Convergence(
        **{field: content["outcome"][key] for key, field in _CONVERGENCE.items()},
        settings=Settings(*content["settings"]),
        history=content["history"].tolist(),
        maxima=content["maxima"],
    )
    data, kinds = _table(content["data"]), [kind.problem]
    kinds += [MarginalProblem] if ended.settings.method == "auto" else []
    problem = lower(data, Model(*content["model"]), Sampling(*content["sampling"]), kinds)
    if not isinstance(problem, kind.problem):
        raise DataError(f"The file is damaged: its model is not that of a {content['kind']}")
    found = {field: content[key] for key, field in kind.plain.items()}
    solution = JointSolution if isinstance(problem, JointProblem) else kind.solution
    return fit_of(
        solution(problem, ended, **found, **kind.deserialised(content, problem)),
        as_table(data),
        bootstrap_test,
    )


def _of_table(table: Crosstab) -> Content:
    content: Content
    if table.survey and not isinstance(table, CompletedCrosstab):
        content = dict(kind="survey table", levels=table.levels, dropped=table.dropped)
        content |= of_survey(table.survey, table.levels)
    elif table.survey:
        raise DataError("This table was completed by a fit under a design; save the fit instead")
    elif isinstance(table, IncompleteCrosstab):
        content = dict(kind="incomplete table", levels=table.levels, cells=table.coded().cells)
    else:
        content = dict(kind="table", levels=table.levels, cells=table.cells, dropped=table.dropped)
    if table.weight_column is not None:
        content["weight_column"] = table.weight_column
    marked = tuple(name for name, own in table.levels.items() if isinstance(own, Unstated))
    if marked or _seemingly_alphabetical(table.levels):
        content["alphabetical"] = marked
    return content


def _seemingly_alphabetical(levels: dict[str, Levels]) -> list[str]:
    """Return the variables that are taken to have no stated order, where a file does not say."""
    worded = (name for name, own in levels.items() if any(isinstance(x, str) for x in own))
    ordered = ((name, in_default_order(levels[name])) for name in worded)
    return [name for name, own in ordered if isinstance(own, Alphabetical) and own == levels[name]]


def _table(content: Content) -> Crosstab:
    levels = content["levels"]
    marked = content.get("alphabetical")
    marked = _seemingly_alphabetical(levels) if marked is None else marked
    if content["kind"] == "incomplete table":
        levels = {name: (*own, MISSING) for name, own in levels.items()}
    levels |= {name: Alphabetical(levels[name]) for name in marked}
    if content["kind"] == "survey table":
        return Crosstab.of_survey(survey_from(content, levels), content["dropped"])
    if isinstance(cells := content["cells"], DenseCells):
        fits = cells.counts.shape == (prod(cells.shape),)
    else:
        fits = cells.codes.shape == (len(cells.counts), len(cells.shape))
        fits = fits and cells.codes.dtype.kind == "u" and (cells.codes < cells.shape).all()
    fits = fits and cells.counts.dtype == np.float64
    if not (fits and cells.shape == tuple(map(len, levels.values())) and cells.counts.min() >= 0):
        raise DataError("The file is damaged: its cells do not match its levels")
    table = Crosstab.of(levels, cells, content.get("dropped", 0))
    table.weight_column = content.get("weight_column")
    return table


def _by_margin(stack: Stack, stacked: "np.ndarray") -> dict[Axes, "np.ndarray"]:
    return {axes: stacked[stack.span(i)] for i, axes in enumerate(stack.margins)}


def _stacked(stack: Stack, by_margin: dict[Axes, "np.ndarray"]) -> "np.ndarray":
    return np.concatenate([by_margin[axes] for axes in stack.margins])


def _of_marginal(solution: MarginalSolution) -> Content:
    problem = solution.problem
    return dict(
        observed_cells=replace(problem.cells, counts=solution.m),
        empty_cells=solution.empty.tree or solution.empty.codes,
        margins=_by_margin(problem.stack, solution.mu),
        vanishing=_by_margin(problem.stack, solution.vanishing),
        active=solution.active_rows,
        **({"used_levels": True} if _skips_unused_levels(problem) else {}),
    )


def _marginal(content: Content, problem: MarginalProblem) -> dict[str, Any]:
    stack, where = problem.stack, content["empty_cells"]
    return dict(
        m=aligned_with(problem.cells, content["observed_cells"]),
        empty=(empty.listed if isinstance(where, np.ndarray) else empty.on_tree)(where, stack),
        mu=_stacked(stack, content["margins"]),
        vanishing=_stacked(stack, content["vanishing"]),
        active_rows=_active_rows(content, problem),
        rank=Rank(problem),
    )


def _stated_inequalities(problem: MarginalProblem) -> Sequence[str]:
    """Return the names of a problem's one term's inequalities, those of unused levels included."""
    return expanded(problem.model, problem.data)[0].lower(replace(problem.layout)).names


def _skips_unused_levels(problem: MarginalProblem) -> bool:
    bounded = len(problem.constraints.bounded)
    return len(problem.blocks) == 1 and 0 < bounded < len(_stated_inequalities(problem))


def _active_rows(content: Content, problem: MarginalProblem) -> Any:
    """Return the active inequalities. A file without `used_levels` numbers all that were stated."""
    if "used_levels" in content or not _skips_unused_levels(problem):
        return content["active"]
    stated = _stated_inequalities(problem)
    names = {stated[row - problem.n_fixed] for row in content["active"]}
    return np.array([x for x in problem.constraints.bounded if problem.name_of(x) in names], int)


def _of_loglinear(solution: LoglinearSolution) -> Content:
    content: Content = {"cliques": solution.product.cliques, "terms": solution.logs}
    if isinstance(solution, JointSolution):
        margins = solution.problem.stack.margins
        content["constraints"] = margins, solution.jacobian, solution.n_constraints
    return content


def _loglinear(content: Content, problem: LoglinearProblem) -> dict[str, Any]:
    product = JunctionTable(problem.cells.shape, content["cliques"])
    found = {"product": product, "logs": [Factor(*term) for term in content["terms"]]}
    if isinstance(problem, JointProblem):
        _, found["jacobian"], found["n_constraints"] = content["constraints"]
    return found


def _of_saturated(solution: LikelihoodSolution) -> Content:
    return {"saturated": solution.saturated_loglik}


def _saturated(content: Content, _: Problem) -> dict[str, Any]:
    return {"saturated": content["saturated"]}


class _Kind(NamedTuple):
    """How one kind of fit is saved.

    `plain` maps keys to the solution's fields. The two functions convert any other keys.
    """

    problem: type[Problem]
    solution: type[Solution]
    plain: dict[str, str]
    serialised: Callable[[Any], Content] = lambda _: {}
    deserialised: Callable[[Content, Any], dict[str, Any]] = lambda *_: {}


_CONVERGENCE = keyed("method n_iter certificate failure")
_KINDS = {
    "marginal fit": _Kind(
        MarginalProblem,
        MarginalSolution,
        keyed("margins_unique", empty_mass="nu", deviance="certified_deviance"),
        _of_marginal,
        _marginal,
    ),
    "moment fit": _Kind(
        MarginalProblem,
        MomentSolution,
        {},
        lambda solution: {"margins": _by_margin(solution.problem.stack, solution.mu)},
        lambda content, problem: {"mu": _stacked(problem.stack, content["margins"])},
    ),
    "log-linear fit": _Kind(
        LoglinearProblem,
        LoglinearSolution,
        keyed("closed n_allowed dimension face_dimension"),
        _of_loglinear,
        _loglinear,
    ),
    "relational fit": _Kind(
        RelationalProblem,
        RelationalSolution,
        keyed("zeros theta adjustment_factor loglik_with_constant"),
    ),
    "factorised fit": _Kind(GraphProblem, GraphSolution, keyed("n_constraints", fitted="counts")),
    "bidirected fit": _Kind(BidirectedProblem, BidirectedSolution, {"fitted": "counts"}),
    "latent fit": _Kind(
        LatentProblem,
        LatentDesignSolution,
        keyed("theta inside logliks"),
        _of_saturated,
        _saturated,
    ),
    "network fit": _Kind(
        NetworkProblem,
        NetworkSolution,
        keyed("point logliks least_information"),
        _of_saturated,
        _saturated,
    ),
    "working fit": _Kind(
        WorkingProblem,
        WorkingSolution,
        keyed("mu", active="active_rows"),
        deserialised=lambda content, problem: {
            "likelihood": partial(saturated_fit, problem, Settings(*content["settings"]))
        },
    ),
    "fit with missing answers": _Kind(MissingProblem, MissingSolution, keyed("m saturated")),
}
