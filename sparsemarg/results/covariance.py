"""Large-sample variances.

With `D = diag(m)` and `H = M'J'`, whose first columns are the sampling totals,

    cov(m) = D - D H (H'DH)^-1 H'D        (Rudas and Bergsma, 8.3).

A margin of that needs only margins of `m` over unions. Under Poisson sampling the total is free,
which adds `m m' / N`. The residuals `n - m` have the variance that the model's constraints remove.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..models.problem import Problem
from ..solvers.projection import NEXT_TO_NOTHING, Projection, undefined_rows
from ..solvers.solution import Solution
from ..tables.factored import ratio
from ..tables.stack import Axes, Stack
from .fitted import FittedTable

_CANCELLED = 1e-11  # of the terms of a variance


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
        removed = projection.between(cross)
        if problem.sampling.scheme == "poisson":
            with_total = cross[:, : problem.stack.sizes[0]].sum(axis=1)
            removed -= np.outer(with_total, with_total) / problem.table.total
        return whole, removed

    def of_inequalities(self, problem: Problem) -> Floats:
        """The covariance, under its equalities, of those of another problem on these margins."""
        constraints, mu = problem.constraints, self._solution.mu
        zero = self._solution.vanishing | (mu == 0)
        if np.isin(undefined_rows(constraints, zero), constraints.bounded).any():
            raise ModelError("Empty margins leave some inequalities undefined; merge levels")
        J = constraints.jacobian(np.where(zero, NEXT_TO_NOTHING, mu))[constraints.bounded]
        projection, cross = (
            Projection(problem.equalities().constraints, mu, zero, self._V),
            J @ self._V,
        )
        return less((cross @ J.T).toarray(), projection.between(cross))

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

    def rank(self, active: Ints) -> int:
        """That of the equalities and these inequalities, at the fit."""
        return self._projected(active).rank

    @cached_property
    def _projection(self) -> Projection:
        return self._projected(self._solution.active)

    def _projected(self, active: Ints) -> Projection:
        solution = self._solution
        constraints = self._problem.constraints.take(np.union1d(solution.rank.kept, active))
        zero = solution.vanishing | (solution.mu == 0)
        return Projection(constraints.as_equalities(), solution.mu, zero, self._V)


def less(whole: Floats, removed: Floats) -> Floats:
    """A difference of covariances, in which a variance that cancels is exactly zero."""
    left = whole - removed
    varies = left.diagonal() > 1e-10 * whole.diagonal()
    return np.where(np.outer(varies, varies), left, 0.0)


def standardised(raw: Floats, variance: Floats) -> Floats:
    """NaN where there is no variance."""
    return np.divide(raw, np.sqrt(variance), out=np.full(np.shape(raw), np.nan), where=variance > 0)


def _cleaned(variance: Floats, m: Floats) -> Floats:
    return np.where(variance > _CANCELLED * m, variance, 0.0)
