"""Large-sample variances, and the Wald statistic.

With `D = diag(m)` and `H = M'J'`, whose first columns are the sampling totals,

    cov(m) = D - D H (H'DH)^-1 H'D        (Rudas and Bergsma, 8.3).

A margin of that needs only margins of `m` over unions. Under Poisson sampling the total is free,
which adds `m m' / N`. The residuals `n - m` have the variance that the model's constraints remove.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Sparse
from ..models.constraints import Constraints
from ..models.problem import Problem
from ..solvers.echelon import isolate
from ..solvers.solution import Solution
from ..tables.factored import ratio
from ..tables.operators import gram
from ..tables.stack import Axes, Stack
from .fitted import FittedTable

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
        self.solve = linalg.Factoriser().factor(linalg.dense_if_full(K)).solve

    def quadratic_forms(self, cross: Sparse) -> Floats:
        """The diagonal of `cross J' (J V J')^- J cross'`."""
        across, out = (cross @ self.J.T).tocsr(), np.empty(cross.shape[0])
        rows = max(_BLOCK // self.rank, 1)
        for first in range(0, len(out), rows):
            for i, row in enumerate(across[first : first + rows].toarray(), first):
                out[i] = (row * self.solve(row)).sum()
        return out


class Variances:
    def __init__(self, fitted: FittedTable, solution: Solution) -> None:
        self._fitted, self._solution, self._problem = fitted, solution, fitted.problem

    def of(self, axes: Axes, cells: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The variances of the fitted counts of a sorted margin, and those of its residuals."""
        problem, m = self._problem, self._fitted.margin(axes).ravel()[cells]
        cross = self._cross(axes)[cells]
        removed = self._projection.quadratic_forms(cross)

        totals = problem.constraints.linear.take(np.arange(problem.n_fixed))
        by_stratum = cross @ totals.matrix.T
        fixed = by_stratum.multiply(by_stratum) @ ratio(np.ones(len(totals)), totals.value)
        of_fitted = m - removed + (fixed if problem.sampling.scheme == "poisson" else 0.0)
        return _cleaned(of_fitted, m), _cleaned(removed - fixed, m)

    def of_functions(self, stack: Stack, J: Sparse) -> tuple[Floats, Floats]:
        """For what has these derivatives by the stacked margins: its covariance were the counts
        free, and what the constraints take from that."""
        problem, projection = self._problem, self._projection
        cross = J @ linalg.stack_rows(list(map(self._cross, stack.margins)), problem.stack.size)
        places = list(map(self._modelled_places, stack.margins))
        if any(own is None for own in places):
            whole = (J @ self._fitted.gram(stack) @ J.T).toarray()
        else:
            whole = (cross[:, np.concatenate(places)] @ J.T).toarray()  # type: ignore[arg-type]
        across = (cross @ projection.J.T).toarray()
        solved = np.reshape(list(map(projection.solve, across)), across.shape)
        removed = linalg.product(across, solved.T)
        if problem.sampling.scheme == "poisson":
            with_total = cross[:, : problem.stack.sizes[0]].sum(axis=1)
            removed -= np.outer(with_total, with_total) / problem.table.total
        return whole, removed

    def _modelled_places(self, axes: Axes) -> Ints | None:
        problem = self._problem
        inner = tuple(problem.axes.index(axis) for axis in axes if axis in problem.axes)
        is_modelled = len(inner) == len(axes) and inner in problem.stack.margins
        return problem.stack.places(inner).ravel() if is_modelled else None

    def _cross(self, axes: Axes) -> Sparse:
        places = self._modelled_places(axes)
        return sparse.csr_array(self._fitted.cross(axes) if places is None else self._V[places])

    @cached_property
    def _V(self) -> Sparse:
        return self._fitted.covariance()

    @cached_property
    def _projection(self) -> Projection:
        solution = self._solution
        constraints = self._problem.constraints.take(
            np.union1d(solution.rank.kept, solution.active)
        )
        constraints = constraints.as_equalities()
        return Projection(
            constraints, solution.mu, solution.vanishing | (solution.mu == 0), self._V
        )


def wald(problem: Problem, kept: Ints) -> tuple[float, int]:
    """`h' (J V J')^- h` at the observed table, and the rank of that matrix.

    NaN if a logarithm that the model needs is that of an observed zero, within a stratum that has
    data; or if the data contradict a constraint in a direction where they show no variance.
    """
    constraints, mu = problem.constraints.take(kept), problem.observed
    zero = mu == 0
    void = problem.void_rows(problem.empty_strata(zero))
    if not np.isin(undefined_rows(problem.constraints, zero), void).all():
        return math.nan, 0
    V = gram(problem.cells, problem.stack)
    projection = Projection(constraints, mu, zero, V)
    lam = projection.solve(projection.h)
    # The step that the statistic measures must meet every linear constraint, not just those kept.
    linear = constraints.linear
    left = linear.matrix @ (mu - V @ (projection.J.T @ lam)) - linear.value
    if (np.abs(left) > 1e-6 * constraints.scales(mu, problem.unit)[: len(linear)]).any():
        return math.nan, 0
    n_totals = np.count_nonzero(linear.value[: problem.n_fixed])
    return max(float((projection.h * lam).sum()), 0.0), projection.rank - int(n_totals)


def standardised(raw: Floats, variance: Floats) -> Floats:
    """NaN where there is no variance."""
    return np.divide(raw, np.sqrt(variance), out=np.full(np.shape(raw), np.nan), where=variance > 0)


def _cleaned(variance: Floats, m: Floats) -> Floats:
    return np.where(variance > _CANCELLED * m, variance, 0.0)
