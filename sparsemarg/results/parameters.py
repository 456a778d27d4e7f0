"""The parameters of a log-linear fit, and the variances that follow from theirs."""

from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..memory import require
from ..models.joint import JointProblem
from ..solvers.loglinear.constrained import JointSolution
from ..solvers.loglinear.solve import LoglinearSolution
from ..tables.factored import ratio
from ..tables.stack import Axes, Stack, widen
from .estimates import Estimates

_RIDGE = 1e-15
_CANCELLED = 1e-9  # of the terms of a variance


class Covariance:
    """That of `beta`, as `L L'`: the inverse information, on the null space of the constraints."""

    def __init__(self, joint: JointProblem, solution: LoglinearSolution) -> None:
        self._joint, self._solution = joint, solution
        family, constrained = joint.family, isinstance(solution, JointSolution)
        require(
            60 * solution.dimension**2, "The covariance of the parameters", "use smaller generators"
        )
        self._stack = solution.stack if isinstance(solution, JointSolution) else family.stack
        self._V = solution.table.gram(self._stack)
        every = linalg.stack_rows([family.Z.T.tocsr()], self._stack.size)
        self._information = linalg.congruence(every, self._V)
        self._kept = linalg.independent_rows(self._information)
        self._columns = every[self._kept]
        information = self._information[self._kept][:, self._kept].toarray()
        self._T = linalg.whitener(information, 1e-13 if constrained else _RIDGE)

        # `_within` leaves the totals free, as Poisson sampling does; `_L` is for the actual scheme.
        strata = [joint.axes.index(axis) for axis in joint.table._axes(joint.sampling.strata)]
        by_stratum = solution.table.cross(tuple(sorted(strata)), self._stack)
        totals = self._whitened(by_stratum)
        totals *= ratio(np.ones(1), np.linalg.norm(totals, axis=1, keepdims=True))
        fixed = totals[totals.any(axis=1)] if family.generators else totals[:0]
        held = fixed
        if isinstance(solution, JointSolution):
            held = self._whitened(solution.jacobian @ self._V)
        free = (
            linalg.product(self._T.T, linalg.Tangent(held, 1e-8).null) if len(held) else self._T.T
        )
        self._within = np.hstack([free, linalg.product(self._T.T, fixed.T)])
        self._L = self._within if joint.sampling.scheme == "poisson" else free

    def variances(self, axes: Axes, cells: "np.ndarray | slice") -> tuple[Floats, Floats]:
        """Of the fitted counts and of the residuals, in some cells of a sorted margin."""
        table = self._solution.table
        m = table.margin(axes).ravel()[cells]
        require(
            16 * len(m) * len(self._kept), f"The variances of {len(m):,} cells", "ask for a margin"
        )
        across = table.cross(axes, self._stack)[cells] @ self._columns.T
        of_fitted, explained = (np.square(across @ L).sum(axis=1) for L in (self._L, self._within))
        return tuple(np.where(v > _CANCELLED * m, v, 0.0) for v in (of_fitted, m - explained))  # type: ignore[return-value]

    def of_functions(self, stack: Stack, J: linalg.Sparse) -> Floats:
        """Of what has these derivatives by the stacked margins."""
        crosses = [self._solution.table.cross(axes, self._stack) for axes in stack.margins]
        along = (J @ linalg.stack_rows(crosses, self._stack.size) @ self._columns.T) @ self._L
        return linalg.product(along, along.T)

    @cached_property
    def parameters(self) -> Estimates:
        """`log m` lies in the span of the design, so a regression on it recovers `beta` exactly."""
        joint = self._joint
        beta, errors = np.full((2, self._information.shape[0]), np.nan)
        beta[self._kept] = self._T.T @ (self._T @ (self._columns @ (self._V @ self._theta())))
        errors[self._kept] = np.linalg.norm(self._L, axis=1)
        # A parameter is estimable unless some change in it can be made up for by the others.
        null = linalg.null_space(self._information)
        estimable = (np.abs(null) <= 1e-6 * np.abs(null).max(axis=0)).all(axis=1)
        if isinstance(self._solution, JointSolution):  # its zeros are approached, not set
            estimable &= errors * min(1.0, joint.table.total / joint.cells.n_observed) ** 0.5 < 1e3
        levels = list(joint.table.levels.items())
        names = joint.family.parameter_names([levels[axis] for axis in joint.axes])
        covariance = np.zeros((len(beta), len(beta)))
        covariance[np.ix_(self._kept, self._kept)] = linalg.product(self._L, self._L.T)
        return Estimates(names, np.where(estimable, beta, np.nan), covariance)

    def _theta(self) -> Floats:
        stack, cells = self._stack, self._joint.cells
        terms = list(self._solution.terms)
        for axes, sign in self._solution.closed:
            margin = cells.margin(axes)
            terms.append((axes, sign * np.log(np.where(margin > 0, margin, 1.0))))
        theta = np.zeros(stack.size)
        for axes, logs in terms:
            home = next(margin for margin in stack.margins if set(axes) <= set(margin))
            stack.part(theta, home)[...] += widen(np.asarray(logs), axes, home)
        return theta

    def _whitened(self, cross: linalg.Sparse) -> Floats:
        return (cross @ self._columns.T) @ self._T.T
