"""Fit a log-linear model atom by atom. The fit is the product of theirs over the separators'."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import ModelError
from ...models.family import Array, Atom, Family
from ...tables.cells import Cells, DenseCells
from ...tables.markov import Clique, MarkovTable
from ...tables.stack import Axes
from ..certificate import Certificate, Solved
from ..control import Control
from ..statistics import statistics
from .carriers import TableCarrier, carrier_for
from .facial import FacialSet, support
from .ipf import proportional_fitting
from .newton import newton
from .outcome import Outcome

_SWEEPS_BEFORE_NEWTON = 50
_NEWTON_COLUMNS = 4000
_NEWTON_CELLS = 3 * 10**7


@dataclass(frozen=True, eq=False)
class LoglinearSolution(Solved):
    table: MarkovTable
    terms: list[Array]  # their sum is `log m` less the offsets, but for the `closed` atoms
    closed: list[tuple[Axes, int]]  # observed margins, whose logarithms add with these signs
    n_allowed: int  # cells that are not structural zeros
    dimension: int
    face_dimension: int | None  # `None` if the face was out of reach


@dataclass(frozen=True)
class _Part:
    """The fit of one atom, over its own axes."""

    method: str
    cliques: Sequence[Clique]
    dimension: int
    face_dimension: int | None
    terms: Sequence[Array] = ()
    n_iter: int = 0
    error: float = 0.0
    gap: float = 0.0


def solve(family: Family, cells: Cells, method: str, control: Control) -> LoglinearSolution:
    """`method` is "auto", "ipf" or "newton". A method that is named runs on the model whole."""
    if method == "ipf" and not family.is_hierarchical:
        raise ModelError("IPF fits margins, and this model has further columns; use method='auto'")
    total, atoms = float(cells.counts.sum()), list(family.atoms(split=method == "auto"))
    parts = [_fit_atom(atom, cells.collapse(atom.axes), method, control) for atom in atoms]

    cliques: list[Clique] = []
    terms: list[Array] = []
    closed: list[tuple[Axes, int]] = []
    dimension, face_dimension = (0, 0) if atoms else (1, 1)
    for i, (atom, part) in enumerate(zip(atoms, parts)):
        cliques += [(tuple(atom.axes[a] for a in axes), table) for axes, table in part.cliques]
        terms += [(tuple(atom.axes[a] for a in axes), logs) for axes, logs in part.terms]
        closed += [(atom.axes, 1)] * (atom.family is None) + [(atom.separator, -1)] * (i > 0)
        dimension += part.dimension
        face_dimension += part.face_dimension or 0
        if i:  # the separator's parameters have been counted twice
            dimension -= prod(family.shape[axis] for axis in atom.separator)
            face_dimension -= cells.collapse(atom.separator).n_observed if atom.separator else 1
    for axis in sorted(set(range(len(family.shape))).difference(*(atom.axes for atom in atoms))):
        size = family.shape[axis]
        cliques.append(((axis,), DenseCells((size,), np.full(size, total / size))))
        terms.append(((), np.array(-np.log(size))))
    closed += [((), 1)] * (not atoms)

    error = float(np.max([0.0, *(part.error for part in parts)]))
    n_iter = max((part.n_iter for part in parts), default=0)
    methods = {part.method for part in parts}
    return LoglinearSolution(
        method=next((name for name in ("newton", "ipf") if name in methods), "closed-form"),
        n_iter=n_iter,
        table=MarkovTable(family.shape, cliques),
        terms=terms,
        closed=closed,
        n_allowed=n_allowed(family),
        dimension=dimension,
        face_dimension=None if any(p.face_dimension is None for p in parts) else face_dimension,
        certificate=Certificate(
            0.0, error, 1.0, sum(p.gap for p in parts), True, True, control.tol
        ),
        failure=None if error <= control.tol else _failure(error, n_iter, control),
    )


def mle_exists(family: Family, cells: Cells) -> bool:
    return all(
        cells.collapse(atom.axes).n_observed == prod(family.shape[axis] for axis in atom.axes)
        if atom.family is None
        else FacialSet(atom.family, cells.collapse(atom.axes)).is_everything()
        for atom in family.atoms()
    )


def n_allowed(family: Family) -> int:
    return support(family).n_positive() if family.has_structural_zeros else prod(family.shape)


def _failure(error: float, n_iter: int, control: Control) -> str:
    why = "it reached max_iter" if n_iter >= control.max_iter else "it stopped making progress"
    return f"{why} after {n_iter} iterations; the stationarity residual is {error:.1e}"


def _fit_atom(atom: Atom, cells: Cells, method: str, control: Control) -> _Part:
    if (family := atom.family) is None:
        every = tuple(range(len(atom.axes)))
        return _Part("closed-form", [(every, cells)], prod(cells.shape), cells.n_observed)

    base = [(axes, np.exp(logs)) for axes, logs in family.offsets]
    carrier = carrier_for(family.stack, base)  # first, since it may refuse
    facial = FacialSet(family, cells)
    if (face := facial.find()).masks:
        carrier = carrier_for(family.stack, [*base, *face.masks])
    carrier.dead = facial.dead
    control = replace(control, n_iter=0)
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        outcome = _iterate(family, carrier, cells, facial, method, control)
        cliques = carrier.cliques(outcome.theta)
    return _Part(
        outcome.method,
        cliques,
        facial.dimension,
        face.dimension,
        [(axes, family.stack.part(outcome.theta, axes)) for axes in family.stack.margins],
        control.n_iter,
        outcome.error,
        2 * abs(float((outcome.theta * (facial.target - outcome.margins)).sum())),
    )


def _iterate(
    family: Family,
    carrier: TableCarrier,
    cells: Cells,
    facial: FacialSet,
    method: str,
    control: Control,
) -> Outcome:
    """IPF first, since its sweeps are cheap; then Newton, if that is slow and Newton is not."""
    target, total = facial.target, float(cells.counts.sum())

    def report(theta: Floats, error: float) -> None:
        def deviance() -> float:
            table = MarkovTable(family.shape, carrier.cliques(theta))
            return statistics(table, cells)[0]

        control.step_taken(deviance, 0.0, error)

    theta = carrier.level(total) if family.generators else np.zeros(len(target))
    if family.is_hierarchical and method != "newton":
        cheap = facial.dimension <= _NEWTON_COLUMNS and carrier.tree.stack.size <= _NEWTON_CELLS
        sweeps = _SWEEPS_BEFORE_NEWTON if cheap and method == "auto" else control.max_iter
        sweeps = min(sweeps, control.max_iter)
        outcome = proportional_fitting(carrier, target, theta, control.tol, sweeps, report)
        if outcome.error <= control.tol or control.exhausted or not (cheap and method == "auto"):
            return outcome
        theta = outcome.theta if np.isfinite(outcome.error) else theta
    try:
        steps = control.max_iter - control.n_iter
        return newton(carrier, family.Z, target, theta, control.tol, steps, report)
    except linalg.Breakdown:
        return Outcome("newton", theta, carrier.margins(theta), np.inf)
