"""Coefficients at a table or at a fit, with their covariance by the delta method."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..memory import in_figures, require
from ..models.base import Layout
from ..models.coefficient import Coefficient
from ..models.constraints import Constraints
from ..models.forms import Form
from ..tables.operators import gram
from ..tables.stack import Axes, Stack
from ..tables.table import Table
from .covariance import NEXT_TO_NOTHING, undefined_rows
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
    values, J = evaluated(form, np.concatenate([margin(axes).ravel() for axes in stack.margins]))
    every = tuple(sorted({axis for axes in stack.margins for axis in axes}))
    if len(stack.margins) > 1 and prod(stack.shape_of(every)) <= stack.size:
        # One margin that holds them all is then less work.
        inner = Stack(stack.shape_of(every), [map(every.index, axes) for axes in stack.margins])
        stack, J = Stack(stack.shape, [every]), J @ inner.matrix()
    return Estimates(names, values, covariance(stack, J))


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
    names = [name for part in parts for name in part.names]
    return stack, names, Form.joined([part.form for part in parts])


def evaluated(form: Form, mu: Floats) -> tuple[Floats, Sparse]:
    """The values and their Jacobian. A value that zeros leave undefined is NaN."""
    zero = mu == 0
    with np.errstate(all="ignore"):
        safe = np.where(zero, NEXT_TO_NOTHING, mu)
        values, J = form.value(safe), form.jacobian(safe)
        # What is defined at zero does not depend on how zero is approached.
        other = form.value(np.where(zero, 1e-50 * (2 + np.cos(np.arange(len(mu)) ** 2.0)), mu))
    known = np.abs(values - other) <= 1e-9 * (1 + np.abs(values))
    for mix, part in form.parts:
        if isinstance(part, Constraints):
            known &= abs(mix[:, undefined_rows(part, zero)]).sum(axis=1) == 0
    J = linalg.selection(np.arange(len(known)), known.astype(np.float64), len(known)) @ J
    J.data[~np.isfinite(J.data) | zero[J.indices]] = 0.0
    return np.where(known, values, np.nan), J


def multinomial(table: Table) -> Covariance:
    """That of the observed table."""

    def covariance(stack: Stack, J: Sparse) -> Floats:
        V, first = gram(table._cells, stack), np.arange(stack.size) < stack.sizes[0]
        with_total = J @ (V @ first.astype(np.float64))
        return less((J @ V @ J.T).toarray(), np.outer(with_total, with_total) / table.total)

    return covariance


def less(whole: Floats, removed: Floats) -> Floats:
    """A difference of covariances, in which a variance that cancels is exactly zero."""
    left = whole - removed
    varies = left.diagonal() > 1e-10 * whole.diagonal()
    return np.where(np.outer(varies, varies), left, 0.0)
