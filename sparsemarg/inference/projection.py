"""Linearised constraints against their variance, at margins that may be zero."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.distribution import Distribution
from ..linalg import Matrix, Sparse
from ..margins.stack import Axes, Stack
from ..models.constraints import Constraints
from ..models.forms import SmoothFunction
from ..problems.echelon import isolate
from ..problems.marginal import MarginalProblem
from .chibar import cone_multipliers
from .linearisation import Information, Linearisation

NEXT_TO_NOTHING = 1e-100  # stands for a zero cell where derivatives are taken
_BLOCK = 4_000_000  # numbers held at once
_CANCELLED = 1e-11  # of the terms of a variance


def binding(constraints: Constraints, mu: Floats, zero: NDArray[np.bool_]) -> Constraints:
    """Return the constraints that still bind when the cells marked `zero` vanish.

    The logarithm of a zero cell is free to be anything, so only combinations that cancel it bind.
    """
    logged, vanished = constraints.log_arguments(mu), vanishing(constraints, zero)
    if not (tiny := vanished | (logged < 1e-7 * mu.max())).any():
        return constraints
    cells = constraints.logged[tiny][np.lexsort((logged[tiny], ~vanished[tiny]))]
    reduced = replace(constraints, log=isolate(constraints.log, cells))
    return reduced.take(np.setdiff1d(np.arange(len(reduced)), undefined_rows(reduced, zero)))


def vanishing(constraints: Constraints, zero: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the logged cells and lumps that are `zero` throughout."""
    return constraints.log_arguments((~zero).astype(np.float64)) == 0


def undefined_rows(constraints: Constraints, zero: NDArray[np.bool_]) -> Ints:
    """Return the rows of the constraints that take the logarithm of zero."""
    weights = abs(constraints.contrasts) @ vanishing(constraints, zero).astype(np.float64)
    return len(constraints.linear) + np.flatnonzero(weights)


class Projection(Information):
    """The information `K = J V J'` of the multipliers of some constraints.

    Its coordinates are the multipliers, so a quantity's row is its covariance with the margins,
    times `J'`. Its scores are the margins. `V` may be `Unformed`, and `VJ` is `V J'`.
    """

    rounding = _CANCELLED

    def __init__(self, constraints: Constraints, mu: Floats, zero: NDArray[np.bool_], V: Matrix):
        constraints = binding(constraints, mu, zero)
        safe = np.where(zero, NEXT_TO_NOTHING, mu)
        J = constraints.jacobian(safe)
        K = sparse.csr_array(J @ (VJ := V @ J.T))
        # Where the data cannot vary, what is left of a variance is rounding.
        noise = _CANCELLED * (abs(J) @ np.sqrt(V.diagonal())) ** 2
        live = np.flatnonzero(K.diagonal() > noise)
        kept = live[linalg.independent_rows(K[live][:, live])]
        self.rank, self.rows, self._VJ = len(kept), kept, VJ
        self.J, self.h, K = J[kept], constraints.value(safe)[kept], K[kept][:, kept]
        self.solve = linalg.Factoriser().factorise(K).solve

    @cached_property
    def VJ(self) -> Matrix:
        return self._VJ[:, self.rows]

    def multipliers(self, change: Floats) -> Floats:
        """Return `lam`, such that the margins meet the constraints after `change - V J' lam`."""
        return self.solve(self.h + self.J @ change)

    def pull(self, change: Floats) -> Floats:
        """Return `J' lam` for the `multipliers` of this change."""
        return self.multipliers(change) @ self.J

    def directions(self) -> Sparse:
        return self.J.T

    def influence(self, rows: Matrix) -> Floats:
        return self.solved(rows) @ self.J

    def inverse_form(self, rows: Matrix) -> Floats:
        return linalg.product(self.solved(rows), linalg.as_dense(rows).T)

    def inverse_diagonal(self, rows: Matrix) -> Floats:
        step = max(_BLOCK // self.rank, 1)
        blocks = (linalg.as_dense(rows[i : i + step]) for i in range(0, rows.shape[0], step))
        return np.concatenate([np.empty(0), *((x * self.solved(x)).sum(axis=1) for x in blocks)])

    def solved(self, rows: Matrix) -> Floats:
        """Return `rows K^-1`."""
        rows = linalg.as_dense(rows)
        return np.reshape(list(map(self.solve, rows)), rows.shape)


def constrained(
    problem: MarginalProblem,
    estimate: Distribution,
    rows: Ints,
    mu: Floats,
    zero: NDArray[np.bool_],
) -> Linearisation:
    """Return the linearisation of a fit with margins `mu`, at which these `rows` hold exactly."""
    stack, constraints = problem.outer(problem.stack), problem.constraints.take(rows)
    V = estimate.gram_for(stack, len(rows))
    information = Projection(constraints.as_equalities(), mu, zero, V)
    jacobian = by_multipliers(information, stack, partial(estimate.cross, stack=stack))
    return Linearisation(
        estimate, jacobian, information, problem.strata, is_dual=True, statistics=stack.margins
    )


def by_multipliers(
    projection: Projection, stack: Stack, cross: Callable[[Axes], Sparse]
) -> Callable[[Axes], Matrix]:
    """Return each margin's derivatives by the multipliers, given its `cross` with the `stack`."""
    spans = {axes: stack.span(i) for i, axes in enumerate(stack.margins)}

    def jacobian(axes: Axes) -> Matrix:
        if axes in spans:
            return projection.VJ[spans[axes]]
        rows = cross(axes) @ projection.J.T
        return linalg.as_dense(rows) if isinstance(projection.VJ, np.ndarray) else rows

    return jacobian


class ConeProjection:
    """The nearest margins to `y`, in the metric of `V`, that meet equalities and inequalities.

    The constraints are the independent `rows` and every inequality, taken to be linear about `mu`.

    Attributes:
        covariance: That of the inequalities, where the equalities hold.
        active: The rows of the inequalities that hold as equalities at the nearest margins.
        distance: The squared distance to them.
    """

    def __init__(self, every: Constraints, rows: Ints, mu: Floats, y: Floats, V: Sparse) -> None:
        equal, safe = Projection(every.take(rows), mu, mu == 0, V), np.maximum(mu, NEXT_TO_NOTHING)
        J, h = every.jacobian(safe)[every.bounded], equal.h + equal.J @ (y - mu)
        values = every.value(safe)[every.bounded] + J @ (y - mu - V @ equal.pull(y - mu))
        self.covariance = linalg.as_dense(J @ (V @ J.T)) - equal.inverse_form(J @ equal.VJ)
        lam = cone_multipliers(values, self.covariance)
        self.active: Ints = every.bounded[lam > 0]
        self.distance = max(float(h @ equal.solve(h) - lam @ values), 0.0)


def limit_values(form: SmoothFunction, mu: Floats) -> Floats:
    """Return the values of `form` at `mu`; NaN where one depends on how zeros are approached."""
    zero = mu == 0
    with np.errstate(all="ignore"):
        values = form.value(np.where(zero, NEXT_TO_NOTHING, mu))
        other = form.value(np.where(zero, 1e-50 * (2 + np.cos(np.arange(len(mu)) ** 2.0)), mu))
        return np.where(np.abs(values - other) <= 1e-9 * (1 + np.abs(values)), values, np.nan)
