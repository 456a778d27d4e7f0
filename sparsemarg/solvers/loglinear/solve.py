"""Fit a log-linear model as the product of its prime components' fits over their separators'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import ModelError
from ...factors.factor import Factor
from ...factors.factored import Clique, JunctionTable
from ...factors.ipf import LoglinearIterate, proportional_fitting
from ...factors.representations import (
    SupportRepresentation,
    TableRepresentation,
    representation_for,
)
from ...inference.goodness import goodness_of_fit
from ...margins.cells import Cells, DenseCells
from ...margins.stack import Axes
from ...models.family import Family, PrimeComponent
from ...problems.loglinear import LoglinearProblem
from ...solutions.certificate import Certificate
from ...solutions.loglinear import LoglinearSolution
from ..control import Control
from .facial import FacialSet
from .newton import newton

_SWEEPS_BEFORE_NEWTON = 50
_NEWTON_COLUMNS = 4000
_NEWTON_CELLS = 3 * 10**7


@dataclass(frozen=True)
class _Part:
    """The fit of one component, over its own axes."""

    method: str
    cliques: Sequence[Clique]
    dimension: int
    face_dimension: int | None
    terms: Sequence[Factor] = ()
    n_iter: int = 0
    error: float = 0.0
    gap: float = 0.0


def check(problem: LoglinearProblem, control: Control) -> None:
    if control.method == "ipf" and not problem.family.is_hierarchical:
        raise ModelError("IPF fits margins, and this model has further columns; use method='auto'")


def solve(problem: LoglinearProblem, control: Control) -> LoglinearSolution:
    """Return the extended MLE. Only method "auto" splits the model into prime components."""
    family, cells, method = problem.family, problem.cells, control.method
    total, components = float(cells.counts.sum()), list(family.components(split=method == "auto"))
    parts = [
        _fit_component(component, cells.collapse(component.axes), method, control)
        for component in components
    ]

    cliques: list[Clique] = []
    terms: list[Factor] = []
    closed: list[tuple[Axes, int]] = []
    dimension, face_dimension = (0, 0) if components else (1, 1)
    for i, (component, part) in enumerate(zip(components, parts)):
        cliques += [(tuple(component.axes[a] for a in axes), table) for axes, table in part.cliques]
        terms += [Factor(tuple(component.axes[a] for a in axes), logs) for axes, logs in part.terms]
        closed += [(component.axes, 1)] * (component.family is None) + [
            (component.separator, -1)
        ] * (i > 0)
        dimension += part.dimension
        face_dimension += part.face_dimension or 0
        if i:  # the separator's parameters have been counted twice
            dimension -= prod(family.shape[axis] for axis in component.separator)
            face_dimension -= (
                cells.collapse(component.separator).n_observed if component.separator else 1
            )
    for axis in sorted(
        set(range(len(family.shape))).difference(*(component.axes for component in components))
    ):
        size = family.shape[axis]
        cliques.append(((axis,), DenseCells((size,), np.full(size, total / size))))
        terms.append(Factor((), np.array(-np.log(size))))
    closed += [((), 1)] * (not components)

    error = float(np.max([0.0, *(part.error for part in parts)]))
    control.n_iter = max((part.n_iter for part in parts), default=0)
    methods = {part.method for part in parts}
    failure = (
        f"{control.why_stopped} after {control.n_iter} iterations; the stationarity residual is"
        f" {error:.1e}"
    )
    convergence = control.ended(
        next((name for name in ("newton", "ipf") if name in methods), "closed-form"),
        Certificate(0.0, error, 1.0, sum(p.gap for p in parts), True, True, control.tol),
        None if error <= control.tol else failure,
    )
    face = None if any(p.face_dimension is None for p in parts) else face_dimension
    table = JunctionTable(family.shape, cliques)
    return LoglinearSolution(
        problem, convergence, table, terms, closed, family.n_allowed(), dimension, face
    )


def has_no_zeros(family: Family, cells: Cells) -> bool:
    return all(
        cells.collapse(component.axes).n_observed
        == prod(family.shape[axis] for axis in component.axes)
        if component.family is None
        else FacialSet(component.family, cells.collapse(component.axes)).is_everything()
        for component in family.components()
    )


def _fit_component(component: PrimeComponent, cells: Cells, method: str, control: Control) -> _Part:
    if (family := component.family) is None:
        every = tuple(range(len(component.axes)))
        return _Part("closed-form", [(every, cells)], prod(cells.shape), cells.n_observed)

    representation = representation_for(family.stack, family.base)  # first, since it may refuse
    facial = FacialSet(family, cells)
    if (face := facial.find()).support is not None:
        representation = SupportRepresentation(family.stack, face.support)
    elif face.masks:
        representation = representation_for(family.stack, [*family.base, *face.masks])
    representation.zero_margins = facial.zero_margins
    control = replace(control, n_iter=0)
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        outcome = _iterate(family, representation, cells, facial, method, control)
        cliques = representation.cliques(outcome.theta)
    return _Part(
        outcome.method,
        cliques,
        facial.dimension,
        face.dimension,
        [Factor(axes, family.stack.part(outcome.theta, axes)) for axes in family.stack.margins],
        control.n_iter,
        outcome.error,
        2 * abs(float((outcome.theta * (facial.target - outcome.margins)).sum())),
    )


def _iterate(
    family: Family,
    representation: TableRepresentation,
    cells: Cells,
    facial: FacialSet,
    method: str,
    control: Control,
) -> LoglinearIterate:
    """Run IPF, whose sweeps are cheap; then Newton's method, if IPF is slow and it is cheap."""
    target, total = facial.target, float(cells.counts.sum())

    def report(theta: Floats, error: float) -> None:
        def deviance() -> float:
            table = representation.table(theta)
            return goodness_of_fit(table, cells).deviance

        control.step_taken(deviance, 0.0, error)

    theta = representation.level(total) if family.generators else np.zeros(len(target))
    if family.is_hierarchical and method != "newton":
        cheap = facial.dimension <= _NEWTON_COLUMNS and representation.n_held <= _NEWTON_CELLS
        sweeps = _SWEEPS_BEFORE_NEWTON if cheap and method == "auto" else control.max_iter
        sweeps = min(sweeps, control.max_iter)
        outcome = proportional_fitting(representation, target, theta, control.tol, sweeps, report)
        if outcome.error <= control.tol or control.exhausted or not (cheap and method == "auto"):
            return outcome
        theta = outcome.theta if np.isfinite(outcome.error) else theta
    try:
        steps = control.max_iter - control.n_iter
        return newton(representation, family.Z, target, theta, control.tol, steps, report)
    except linalg.Breakdown:
        return LoglinearIterate("newton", theta, representation.margins(theta), np.inf)
