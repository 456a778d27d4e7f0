"""Lower a model that has a log-linear part to a design, and to constraints beside it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Ints

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..margins.cells import Cells
from ..margins.stack import Axes, Stack
from ..models.association import Independent
from ..models.base import Model, Term, expanded
from ..models.family import Family, family_of
from ..models.loglinear import Loglinear
from ..models.names import Names
from ..models.pieces import DesignColumns
from ..tables.crosstab import Crosstab, cell_text
from .base import Problem, Sampling
from .marginal import MarginalProblem, lower_marginal
from .matching import wider_levels

_HUGE_MARGIN = 20_000  # cells; past this, independence is quicker in closed form


@dataclass(frozen=True, eq=False)
class LoglinearProblem(Problem):
    """Maximise the likelihood over a log-linear `family`, on the `axes` of the table."""

    term: Loglinear
    family: Family

    def under(self, marginal: MarginalProblem) -> "JointProblem":
        """Return the same problem with the constraints of `marginal`."""
        own = {field.name: getattr(self, field.name) for field in fields(LoglinearProblem)}
        return JointProblem(**own, marginal=marginal)


@dataclass(frozen=True, eq=False)
class JointProblem(LoglinearProblem):
    """A log-linear family whose margins must also meet the constraints of `marginal`."""

    marginal: MarginalProblem

    @cached_property
    def stack(self) -> Stack:
        """The margins of the design, and then those of the constraints."""
        return Stack(self.family.shape, [*self.family.stack.margins, *self.constrained])

    @cached_property
    def places(self) -> Ints:
        """The positions in `stack` of the stacked margins of `marginal`."""
        return np.concatenate([self.stack.places(axes).ravel() for axes in self.constrained])

    @cached_property
    def select(self) -> Sparse:
        """The matrix that takes `places` from a vector over `stack`."""
        return linalg.selection(self.places, np.ones(len(self.places)), self.stack.size)

    @property
    def constrained(self) -> list[Axes]:
        """The margins of `marginal`, by the axes of this problem."""
        return list(map(self.inner, self.marginal.outer(self.marginal.stack).margins))


def lower_loglinear(
    data: Crosstab, model: Model, sampling: Sampling, insist: bool, check: bool = True
) -> LoglinearProblem | None:
    """Return the problem whose design is a log-linear term over every variable in play, or `None`.

    Independence counts as such a term if its margin is huge or if we `insist`. `check` refuses a
    count in a structural zero.
    """
    terms = expanded(model, data)
    in_play = {name for term in terms for margin in term.margins() for name in margin}
    in_play.update(sampling.strata)
    huge = data.size_of(sorted(in_play)) > _HUGE_MARGIN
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
    data.axes(name for names in mentioned for name in names)

    table = data.with_levels(wider_levels(data.levels, terms))
    axes = tuple(sorted(table.axes(in_play)))
    names = tuple(table.names[axis] for axis in axes)
    # Only a user's own design, under Poisson sampling, may lack a constant.
    bare = not others and any(isinstance(piece, DesignColumns) for piece in term.pieces)
    constant = sampling.scheme != "poisson" or not bare
    family = family_of(term.generators, term.pieces, names, table.levels, sampling.strata, constant)
    cells = table.cells.collapse(axes)
    if check:
        _require_possible(table, names, cells, family)
    problem = LoglinearProblem(data, table, model, sampling, axes, cells, term, family)
    return problem.under(lower_marginal(table, Model(*others), sampling)) if others else problem


def _require_possible(table: Crosstab, names: Names, cells: Cells, family: Family) -> None:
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
    """Return the intersection of two hierarchical models on one margin: their shared effects."""
    shared = (tuple(name for name in g if name in h) for g in a.generators for h in b.generators)
    return replace(a, generators=tuple(dict.fromkeys(filter(None, shared))))
