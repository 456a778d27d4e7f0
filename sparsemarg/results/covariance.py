"""Large-sample variances, and the Wald statistic.

With `D = diag(m)` and `H = M'J'`, whose first columns are the sampling totals,

    cov(m) = D - D H (H'DH)^-1 H'D        (Rudas and Bergsma, 8.3).

A margin of that needs only margins of `m` over unions. Under Poisson sampling the total is free,
which adds `m m' / N`. The residuals `n - m` have the variance that the model's constraints remove.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Sparse
from ..models.constraints import Constraints
from ..models.problem import Problem
from ..solvers.echelon import isolate
from ..solvers.solution import Solution
from ..tables.factored import ratio
from ..tables.operators import gram
from ..tables.stack import Axes
from .fitted import FittedTable

_BLOCK = 4_000_000  # numbers held at once
_CANCELLED = 1e-11  # of the terms of a variance


def binding(constraints: Constraints, mu: Floats, zero: NDArray[np.bool_]) -> Constraints:
    """The constraints that are left on the boundary.

    The logarithm of a zero cell is free to be anything, so only combinations that cancel it bind.
    """
    tiny = constraints.logged[(zero | (mu < 1e-7 * mu.max()))[constraints.logged]]
    if not len(tiny):
        return constraints
    rows = isolate(constraints.log, tiny[np.lexsort((mu[tiny], ~zero[tiny]))])
    free = np.flatnonzero(abs(rows.matrix) @ zero.astype(float) == 0)
    return Constraints(constraints.linear, rows.take(free))


class Projection:
    """`J' (J V J')^- J`, at margins `mu` that may be zero."""

    def __init__(self, constraints: Constraints, mu: Floats, zero: NDArray[np.bool_], V: Sparse):
        constraints = binding(constraints, mu, zero)
        safe = np.where(zero, 1.0, mu)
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
        modelled = tuple(problem.axes.index(axis) for axis in axes if axis in problem.axes)
        if len(modelled) == len(axes) and modelled in problem.stack.margins:
            cross = self._V[problem.stack.places(modelled).ravel()[cells]]
        else:
            cross = self._fitted.cross(axes)[cells]
        removed = self._projection.quadratic_forms(cross)

        totals = problem.constraints.linear.take(np.arange(problem.n_fixed))
        by_stratum = cross @ totals.transposed
        fixed = by_stratum.multiply(by_stratum) @ ratio(np.ones(len(totals)), totals.value)
        of_fitted = m - removed + (fixed if problem.sampling.scheme == "poisson" else 0.0)
        return _cleaned(of_fitted, m), _cleaned(removed - fixed, m)

    @cached_property
    def _V(self) -> Sparse:
        return self._fitted.covariance()

    @cached_property
    def _projection(self) -> Projection:
        solution = self._solution
        constraints = self._problem.constraints.take(solution.rank.kept)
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
    undefined = np.flatnonzero(abs(problem.constraints.log.matrix) @ zero.astype(float))
    void = problem.void_rows(problem.empty_strata(zero)) - len(problem.constraints.linear)
    if not np.isin(undefined, void).all():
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
