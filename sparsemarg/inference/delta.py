"""Coefficients at a table or at a fit, with their covariance by the delta method."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError, in_figures
from ..linalg import Sparse
from ..margins.stack import Axes, Stack, incidence
from ..memory import require
from ..models.base import Functional, Layout, Lowered
from ..models.coefficients.curves import joined
from ..models.constraints import Constraints
from ..models.forms import SmoothFunction
from ..tables.crosstab import Crosstab
from ..tables.survey.contrasts import Replicated
from .covariance import estimates_of
from .influence import influence_of
from .intervals import (
    BIASED,
    FEW_RECORDS,
    IntervalRule,
    are_biased,
    at_edge,
    inflation_of,
    rest_on_few,
    steps_of,
)
from .linearisation import Linearisation
from .parameters import ParameterVector
from .projection import NEXT_TO_NOTHING, limit_values, undefined_rows
from .survey import DesignVariance

_MOST_REPLICATED = 3000  # margin cells; past this, replicates are taken to first order


def delta_method(
    table: Crosstab,
    functionals: Sequence[Functional],
    margin: Callable[[Axes], Floats],
    at: Linearisation,
    crowding: float | None = 0.0,
) -> ParameterVector:
    """Return the functionals' values and covariance. `margin` is exactly 0 where counts vanish.

    `crowding` is the number of constraints for each record, or `None` if there is no model.
    """
    stack, whole = lowered(table, functionals)
    names = whole.names
    require(40 * len(names) ** 2, f"The covariance of {len(names):,} values", "ask for fewer")
    mu = np.concatenate([margin(axes).ravel() for axes in stack.margins])
    scale = table.total / mu[stack.span(0)].sum()  # fitted intensities have a total of their own
    values, J = values_and_jacobian(whole.form, scale * mu, stack)
    merged, G = stack, scale * J
    every = tuple(sorted({axis for axes in stack.margins for axis in axes}))
    if len(stack.margins) > 1 and prod(stack.shape_of(every)) <= stack.size:
        # One margin that holds them all is then less work.
        inner = Stack(stack.shape_of(every), [map(every.index, axes) for axes in stack.margins])
        merged, G = Stack(stack.shape, [every]), G @ inner.matrix()
    vector = estimates_of(at, names, values, merged, G)
    if at.sample is not None and stack.size <= _MOST_REPLICATED:
        vector = _replicated(vector, at, whole.form, stack, scale * mu, J)
    return with_intervals(vector, whole, stack, scale * mu, J, crowding)


def _replicated(
    vector: ParameterVector,
    at: Linearisation,
    form: SmoothFunction,
    stack: Stack,
    mu: Floats,
    J: Sparse,
) -> ParameterVector:
    """Return the estimates with the covariance of their values in any replicates of the design.

    The margins of a replicate are one step from the fit. A value stays linear in them if some
    replicate leaves it undefined.
    """
    assert at.sample is not None
    survey, codes = at.sample
    if not isinstance(contrasts := survey.contrasts, Replicated):
        return vector
    G = sparse.eye_array(stack.size, format="csr")
    influence = influence_of(at, codes, stack, G, at.jacobian_of(stack.margins))
    changes = DesignVariance(survey, influence.fitted).deviations(contrasts)
    margins = np.where(np.abs(mu + changes) < 1e-9 * mu, 0.0, mu + changes) * (mu > 0)
    exact = np.array([limit_values(form, one.clip(0)) for one in margins]) - vector.values
    is_defined = np.isfinite(exact).all(axis=0) & (abs(J) @ (margins < 0).any(axis=0) == 0)
    covariance = linalg.gram(contrasts.combined(np.where(is_defined, exact, changes @ J.T)))
    varies = vector.standard_errors > 0
    return replace(
        vector, covariance=np.where(np.outer(varies, varies), covariance, vector.covariance)
    )


def with_intervals(
    vector: ParameterVector,
    whole: Lowered,
    stack: Stack,
    mu: Floats,
    J: Sparse,
    crowding: float | None,
) -> ParameterVector:
    """Return the estimates with the rule for each one's interval. `J` is their Jacobian at `mu`."""
    values, errors, ranges = vector.values, vector.standard_errors, whole.ranges
    # Under a model, an estimate inside its range that has no error is one that the model fixes.
    is_stuck = at_edge(values, errors, ranges) | ((errors == 0) & (crowding is None))
    steps, is_stuck = np.zeros(len(values)), is_stuck & np.isfinite(values)
    total = mu[stack.span(0)].sum()
    if is_stuck.any():
        sizes = np.repeat(stack.sizes, stack.sizes)
        smoothed = (mu + min(total, 1.0) / sizes) * total / (total + min(total, 1.0))
        near = values_and_jacobian(whole.form.take(np.flatnonzero(is_stuck)), smoothed, stack)[1]
        steps[is_stuck] = steps_of(near, stack)
    inflation, doubt = inflation_of(crowding or 0.0)
    doubts = np.where(are_biased(J, stack, crowding or 0.0, total), BIASED, doubt or "")
    are_few = rest_on_few(values, errors, ranges, J, mu) | (steps > 0)
    rules = [
        IntervalRule(low, high, step, inflation, doubt or None)
        for (low, high), step, doubt in zip(
            ranges.tolist(), steps.tolist(), np.where(are_few, FEW_RECORDS, doubts).tolist()
        )
    ]
    varies = ~(errors < 1e-9 * steps)  # at an edge, what is left of an error is rounding
    return replace(vector, covariance=vector.covariance * np.outer(varies, varies), rules=rules)


def lowered(table: Crosstab, functionals: Sequence[Functional]) -> tuple[Stack, Lowered]:
    """Return the margins that the functionals need, and all of them as one function of those."""
    if not functionals:
        raise ModelError("Name a coefficient to estimate, such as kappa('A', 'B')")
    stack = Stack(table.shape, [table.axes(m) for one in functionals for m in one.margins()])
    require(400 * stack.size, f"Margins of {in_figures(stack.size)} cells", "use smaller ones")
    layout = Layout(table.levels, table.axis, stack, table.total)
    parts = [one.lower(layout) for one in functionals]
    names, seen = [], Counter[str]()
    for name in (name for part in parts for name in part.names):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    form = joined([part.form for part in parts])
    return stack, Lowered(names, form, np.concatenate([part.ranges for part in parts]))


def values_and_jacobian(form: SmoothFunction, mu: Floats, stack: Stack) -> tuple[Floats, Sparse]:
    """Return the values of `form` at `mu`, NaN if zeros leave one undefined, and the Jacobian."""
    zero, values = mu == 0, limit_values(form, mu)
    with np.errstate(all="ignore"):
        J, known = form.jacobian(np.where(zero, NEXT_TO_NOTHING, mu)), np.isfinite(values)
    for mix, part in form.parts:
        if isinstance(part, Constraints):
            known &= abs(mix[:, undefined_rows(part, zero)]).sum(axis=1) == 0
    J = linalg.selection(np.arange(len(known)), known.astype(np.float64), len(known)) @ J
    J.data[~np.isfinite(J.data) | zero[J.indices]] = 0.0
    # Coefficients are of probabilities, so a change in the total does nothing to them.
    if (with_total := J @ mu * (np.abs(J @ mu) > 1e-12 * (abs(J) @ mu))).any():
        first = stack.span(stack.sizes.index(min(stack.sizes)))
        total = incidence(np.arange(first.start, first.stop)[None], stack.size) / mu[first].sum()
        J = J - sparse.csr_array(with_total[:, None]) @ total
    return np.where(known, values, np.nan), J
