"""Coefficients at a table or at a fit, with their covariance by the delta method."""

from collections import Counter
from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError, in_figures
from ..linalg import Sparse
from ..margins.stack import Axes, Stack, incidence
from ..memory import require
from ..models.base import Functional, Layout
from ..models.constraints import Constraints
from ..models.forms import SmoothFunction
from ..tables.crosstab import Crosstab
from .covariance import covariance_of
from .linearisation import Linearisation
from .parameters import ParameterVector
from .projection import NEXT_TO_NOTHING, limit_values, undefined_rows


def delta_method(
    table: Crosstab,
    functionals: Sequence[Functional],
    margin: Callable[[Axes], Floats],
    at: Linearisation,
) -> ParameterVector:
    """Return the functionals' values and covariance. `margin` is exactly 0 where counts vanish."""
    stack, names, form = lowered(table, functionals)
    require(40 * len(names) ** 2, f"The covariance of {len(names):,} values", "ask for fewer")
    mu = np.concatenate([margin(axes).ravel() for axes in stack.margins])
    scale = table.total / mu[stack.span(0)].sum()  # fitted intensities have a total of their own
    values, J = values_and_jacobian(form, scale * mu, stack)
    J = scale * J
    every = tuple(sorted({axis for axes in stack.margins for axis in axes}))
    if len(stack.margins) > 1 and prod(stack.shape_of(every)) <= stack.size:
        # One margin that holds them all is then less work.
        inner = Stack(stack.shape_of(every), [map(every.index, axes) for axes in stack.margins])
        stack, J = Stack(stack.shape, [every]), J @ inner.matrix()
    return ParameterVector.of(names, values, covariance_of(at, stack, J))


def lowered(
    table: Crosstab, functionals: Sequence[Functional]
) -> tuple[Stack, list[str], SmoothFunction]:
    """Return the margins that the functionals need, their values' names, and their function."""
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
    return stack, names, SmoothFunction.joined([part.form for part in parts])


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
