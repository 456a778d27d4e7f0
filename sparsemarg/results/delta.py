"""Coefficients at a table or at a fit, with their covariance by the delta method."""

from collections import Counter
from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..memory import in_figures, require
from ..models.base import Layout
from ..models.coefficients.base import Coefficient
from ..models.constraints import Constraints
from ..models.forms import Form
from ..solvers.projection import NEXT_TO_NOTHING, evaluate, undefined_rows
from ..tables.operators import gram
from ..tables.stack import Axes, Stack, incidence
from ..tables.table import Table
from .covariance import less
from .estimates import Estimates

# From derivatives by stacked margins, to the covariance of what they are the derivatives of.
Covariance = Callable[[Stack, Sparse], Floats]


def delta_method(
    table: Table,
    coefficients: Sequence[Coefficient],
    margin: Callable[[Axes], Floats],
    covariance: Covariance,
) -> Estimates:
    """`margin` gives counts, which are exactly zero where they vanish."""
    stack, names, form = lowered(table, coefficients)
    require(40 * len(names) ** 2, f"The covariance of {len(names):,} values", "ask for fewer")
    mu = stacked(margin, stack)
    scale = table.total / mu[stack.span(0)].sum()  # fitted intensities have a total of their own
    values, J = evaluated(form, scale * mu, stack)
    J = scale * J
    every = tuple(sorted({axis for axes in stack.margins for axis in axes}))
    if len(stack.margins) > 1 and prod(stack.shape_of(every)) <= stack.size:
        # One margin that holds them all is then less work.
        inner = Stack(stack.shape_of(every), [map(every.index, axes) for axes in stack.margins])
        stack, J = Stack(stack.shape, [every]), J @ inner.matrix()
    return Estimates(names, values, covariance(stack, J))


def stacked(margin: Callable[[Axes], Floats], stack: Stack) -> Floats:
    return np.concatenate([margin(axes).ravel() for axes in stack.margins])


def lowered(table: Table, coefficients: Sequence[Coefficient]) -> tuple[Stack, list[str], Form]:
    if not coefficients:
        raise ModelError("Name a coefficient to estimate, such as kappa('A', 'B')")
    for given in coefficients:
        if not isinstance(given, Coefficient):
            raise ModelError(f"Expected a coefficient, such as kappa('A', 'B'), not {given!r}")
    stack = Stack(table.shape, [table._axes(m) for one in coefficients for m in one._margins()])
    require(400 * stack.size, f"Margins of {in_figures(stack.size)} cells", "use smaller ones")
    layout = Layout(table.levels, table._axis, stack, table.total)
    parts = [one._lower(layout) for one in coefficients]
    names, seen = [], Counter[str]()
    for name in (name for part in parts for name in part.names):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return stack, names, Form.joined([part.form for part in parts])


def evaluated(form: Form, mu: Floats, stack: Stack) -> tuple[Floats, Sparse]:
    """The values and their Jacobian. A value that zeros leave undefined is NaN."""
    zero, values = mu == 0, evaluate(form, mu)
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


def multinomial(table: Table) -> Covariance:
    """That of the observed table."""

    def covariance(stack: Stack, J: Sparse) -> Floats:
        V, first = gram(table._cells, stack), np.arange(stack.size) < stack.sizes[0]
        with_total = J @ (V @ first.astype(np.float64))
        return less((J @ V @ J.T).toarray(), np.outer(with_total, with_total) / table.total)

    return covariance
