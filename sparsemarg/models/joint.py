"""Lower a model that has a log-linear part to a design, and to constraints beside it."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..errors import ModelError
from ..tables.cells import Cells
from ..tables.stack import Stack
from ..tables.table import Table, cell_text
from .association import Independent
from .base import Model, Names, Term, spelt_out
from .family import Family, family_of
from .loglinear import Loglinear
from .matching import wider_levels
from .pieces import Design
from .problem import Problem, Sampling, Scoped, lower

_HUGE_MARGIN = 20_000  # cells; past this, independence is quicker in closed form


@dataclass(frozen=True, eq=False)
class JointProblem(Scoped):
    """`family` holds over the `axes` of the table, and `marginal` constrains its margins."""

    term: Loglinear
    family: Family
    marginal: Problem | None


def lower_joint(
    data: Table, model: Model, sampling: Sampling, insist: bool, check: bool = True
) -> JointProblem | None:
    """`None` unless one log-linear term covers every variable in play, and so can be the design.

    Independence is such a term too, if its margin is huge or if we `insist`. `check` refuses a
    count in a structural zero.
    """
    terms = spelt_out(model, data)
    in_play = {name for term in terms for margin in term.margins() for name in margin}
    in_play.update(sampling.strata)
    huge = prod(data.shape[axis] for axis in data._axes(sorted(in_play))) > _HUGE_MARGIN
    candidates = [
        (i, design)
        for i, term in enumerate(terms)
        if (design := _as_design(term, insist or huge)) and in_play <= set(design.margins()[0])
    ]
    if not candidates or any(term.is_inequality for term in terms):
        return None
    chosen, term = max(candidates, key=lambda candidate: len(candidate[1].pieces))
    others = [other for i, other in enumerate(terms) if i != chosen]
    for i, design in candidates:
        if i != chosen and not design.pieces and not term.pieces:
            term = _both(term, design)
            others.remove(terms[i])
    mentioned = [*term.generators, *(piece.names or () for piece in term.pieces)]
    data._axes(name for names in mentioned for name in names)

    table = data._with_levels(wider_levels(data.levels, terms))
    axes = tuple(sorted(table._axes(in_play)))
    names = tuple(table.names[axis] for axis in axes)
    # Only a user's own design, under Poisson sampling, may lack a constant.
    bare = not others and any(isinstance(piece, Design) for piece in term.pieces)
    constant = sampling.scheme != "poisson" or not bare
    family = family_of(term, names, table.levels, sampling.strata, constant)
    cells = table._cells.collapse(axes)
    if check:
        _require_possible(table, names, cells, family)
    marginal = lower(table, Model(*others), sampling) if others else None
    return JointProblem(data, table, model, sampling, axes, cells, term, family, marginal)


def _require_possible(table: Table, names: Names, cells: Cells, family: Family) -> None:
    for axes, logs in family.offsets:
        if not np.isfinite(logs).all():
            counts = (cells.margin(axes) * ~np.isfinite(logs)).ravel()
            if counts.any():
                levels, place = {name: table.levels[name] for name in names}, int(counts.argmax())
                raise ModelError(
                    f"{cell_text(levels, Stack(cells.shape, [axes]), place)} is a structural zero,"
                    f" yet it has a count of {counts[place]:g}"
                )


def _as_design(term: Term, take_independence: bool) -> Loglinear | None:
    if isinstance(term, Independent) and take_independence:
        return Loglinear((term.a + term.given, term.b + term.given), term.margins()[0])
    return term if isinstance(term, Loglinear) else None


def _both(a: Loglinear, b: Loglinear) -> Loglinear:
    """Two hierarchical models on one margin leave the effects that they share."""
    shared = (tuple(name for name in g if name in h) for g in a.generators for h in b.generators)
    return replace(a, generators=tuple(dict.fromkeys(filter(None, shared))))
