"""Linearised constraints against their variance, at margins that may be zero."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Sparse
from ..models.constraints import Constraints
from ..models.forms import Form
from ..models.problem import Problem
from ..tables.operators import gram
from .echelon import isolate

NEXT_TO_NOTHING = 1e-100  # stands for a zero cell where derivatives are taken
_BLOCK = 4_000_000  # numbers held at once
_CANCELLED = 1e-11  # of the terms of a variance


def binding(constraints: Constraints, mu: Floats, zero: NDArray[np.bool_]) -> Constraints:
    """The constraints that are left on the boundary.

    The logarithm of a zero cell is free to be anything, so only combinations that cancel it bind.
    """
    logged, vanished = constraints.under_log(mu), vanishing(constraints, zero)
    if not (tiny := vanished | (logged < 1e-7 * mu.max())).any():
        return constraints
    cells = constraints.logged[tiny][np.lexsort((logged[tiny], ~vanished[tiny]))]
    reduced = replace(constraints, log=isolate(constraints.log, cells))
    return reduced.take(np.setdiff1d(np.arange(len(reduced)), undefined_rows(reduced, zero)))


def vanishing(constraints: Constraints, zero: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the cells and lumps that are logged are `zero` throughout."""
    return constraints.under_log((~zero).astype(np.float64)) == 0


def undefined_rows(constraints: Constraints, zero: NDArray[np.bool_]) -> Ints:
    """Those that take the logarithm of zero."""
    weights = abs(constraints.contrasts) @ vanishing(constraints, zero).astype(np.float64)
    return len(constraints.linear) + np.flatnonzero(weights)


class Projection:
    """`J' (J V J')^- J`, at margins `mu` that may be zero."""

    def __init__(self, constraints: Constraints, mu: Floats, zero: NDArray[np.bool_], V: Sparse):
        constraints = binding(constraints, mu, zero)
        safe = np.where(zero, NEXT_TO_NOTHING, mu)
        J = constraints.jacobian(safe)
        K = J @ V @ J.T
        # Where the data cannot vary, what is left of a variance is rounding.
        noise = _CANCELLED * (abs(J) @ np.sqrt(V.diagonal())) ** 2
        live = np.flatnonzero(K.diagonal() > noise)
        kept = live[linalg.independent_rows(K[live][:, live])]
        self.rank = len(kept)
        self.J, self.h, K = J[kept], constraints.value(safe)[kept], K[kept][:, kept]
        self.solve = linalg.Factoriser().factor(K).solve

    def pull(self, change: Floats) -> Floats:
        """`J' lam`, such that the margins meet the constraints after `change - V J' lam`."""
        return self.solve(self.h + self.J @ change) @ self.J

    def weights(self, cross: Sparse) -> Floats:
        """`cross J' (J V J')^-`."""
        across = (cross @ self.J.T).toarray()
        return np.reshape(list(map(self.solve, across)), across.shape)

    def between(self, cross: Sparse) -> Floats:
        """`cross J' (J V J')^- J cross'`."""
        return linalg.product(self.weights(cross), (self.J @ cross.T).toarray())

    def quadratic_forms(self, cross: Sparse) -> Floats:
        """The diagonal of `cross J' (J V J')^- J cross'`."""
        across, out = (cross @ self.J.T).tocsr(), np.empty(cross.shape[0])
        rows = max(_BLOCK // self.rank, 1)
        for first in range(0, len(out), rows):
            for i, row in enumerate(across[first : first + rows].toarray(), first):
                out[i] = (row * self.solve(row)).sum()
        return out


def wald(problem: Problem, kept: Ints, at: Floats | None = None) -> tuple[float, int]:
    """`h' (J V J')^- h` at the observed table, and the rank of that matrix.

    With `at`, the constraints are taken to be linear about those margins.

    NaN if a logarithm that the model needs is that of an observed zero, within a stratum that has
    data; or if the data contradict a constraint in a direction where they show no variance.
    """
    constraints, mu = problem.constraints.take(kept).as_equalities(), problem.observed
    y, mu = mu, mu if at is None else at
    zero = mu == 0
    void = problem.void_rows(problem.empty_strata(zero))
    if not np.isin(undefined_rows(problem.constraints, zero), void).all():
        return math.nan, 0
    if constraints.smooth and not np.isfinite(evaluate(constraints.smooth, mu)).all():
        return math.nan, 0
    V = gram(problem.cells, problem.stack)
    projection = Projection(constraints, mu, zero, V)
    lam = projection.solve(h := projection.h + projection.J @ (y - mu))
    # The step that the statistic measures must meet every linear constraint, not just those kept.
    linear = constraints.linear
    left = linear.matrix @ (y - V @ (projection.J.T @ lam)) - linear.value
    if (np.abs(left) > 1e-6 * constraints.scales(mu, problem.unit)[: len(linear)]).any():
        return math.nan, 0
    n_totals = np.count_nonzero(linear.value[: problem.n_fixed])
    return max(float((h * lam).sum()), 0.0), projection.rank - int(n_totals)


def evaluate(form: Form, mu: Floats) -> Floats:
    """NaN where a value depends on how the zeros of `mu` are approached."""
    zero = mu == 0
    with np.errstate(all="ignore"):
        values = form.value(np.where(zero, NEXT_TO_NOTHING, mu))
        other = form.value(np.where(zero, 1e-50 * (2 + np.cos(np.arange(len(mu)) ** 2.0)), mu))
        return np.where(np.abs(values - other) <= 1e-9 * (1 + np.abs(values)), values, np.nan)
