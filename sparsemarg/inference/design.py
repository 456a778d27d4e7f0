"""The expected information of a log-linear design, with any constraints on its margins."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..factors.distribution import Distribution
from ..factors.factored import JunctionTable
from ..linalg import Matrix, Sparse
from ..margins.stack import Axes, Stack, incidence, project
from ..memory import require
from ..problems.likelihood import REDUNDANT
from ..problems.loglinear import LoglinearProblem
from .covariance import coordinates_of
from .linearisation import DenseInformation, Linearisation
from .parameters import ParameterVector


class DesignInformation:
    """The information of `beta` at a fitted `table`, which is over the axes of the problem.

    `held` has the derivatives by `stack` of any constraints, the sampling totals among them.
    """

    def __init__(
        self, problem: LoglinearProblem, table: Distribution, stack: Stack, held: Sparse | None
    ) -> None:
        self._problem, self._table, self._stack = problem, table, stack
        every = linalg.stack_rows([problem.family.Z.T.tocsr()], stack.size)
        size = every.shape[0]
        require(60 * size**2, "The covariance of the parameters", "use smaller generators")
        self._V = table.gram(stack)
        self._whole = linalg.congruence(every, self._V)
        self._kept = linalg.independent_rows(self._whole)
        self._columns = every[self._kept]
        matrix = self._whole[self._kept][:, self._kept].toarray()
        self._free = self._within = DenseInformation.of(matrix, 1e-15 if held is None else 1e-13)
        if held is not None:
            deviations = np.sqrt((held @ self._V).multiply(held).sum(axis=1))
            rows = held @ self._V @ self._columns.T
            self._within = self._free.holding(rows, REDUNDANT, deviations)
        elif problem.strata is not None:
            self._within = self._free.holding(self._jacobian(problem.strata), 1e-8)
        if held is not None and problem.strata is None:  # the total is among them, and is free
            total = self._free.influence(self._jacobian(())).T / problem.table.total**0.5
            self._within = DenseInformation(np.hstack([self._within.root, total]))

    def linearisation(self, estimate: Distribution) -> Linearisation:
        """Return the linearisation in `beta`, of `estimate` over all the axes of the table."""
        problem = self._problem
        return Linearisation(
            estimate,
            self._jacobian,
            self._within,
            problem.strata,
            holds_total=False,
            statistics=problem.outer(self._stack).margins,
            scores=self._columns,
            scores_of=lambda codes: self._stack.incidence(codes) @ self._columns.T,
            jacobians=self._jacobians,
            score_axes=problem.axes,
        )

    def parameters(self, at: Linearisation, theta: Floats, largest_error: float) -> ParameterVector:
        """Return `beta`, by regressing `log m = M' theta` on the design, in whose span it lies.

        A parameter is not estimable if the others can make up for a change in it, or if its
        standard error is past `largest_error`.
        """
        problem, root = self._problem, self._free.root
        size, kept = self._whole.shape[0], self._kept
        beta = np.full(size, np.nan)
        beta[kept] = root @ ((self._columns @ (self._V @ theta)) @ root)
        levels = list(problem.table.levels_of(problem.axes).items())
        names = problem.family.parameter_names(levels)
        if names[0] == "intercept":
            beta[0] += np.log(problem.data.scale)
        rows = linalg.selection(kept, np.ones(len(kept)), size).T.tocsr()
        found = coordinates_of(at, names, beta, rows)
        estimable = linalg.identifiable(self._whole) & (found.standard_errors < largest_error)
        known = ParameterVector.of(names, np.where(estimable, beta, np.nan), found.covariance)
        return replace(known, design=found.design).as_logarithms()

    def _jacobian(self, axes: Axes) -> Matrix:
        inner, stack = self._problem.inner(axes), self._stack
        for i, home in enumerate(stack.margins):
            if set(inner) <= set(home):
                cells = project(stack.shape, home, inner).reshape(-1, 1)
                sums = incidence(cells, prod(stack.shape_of(inner))).T.tocsr()
                return sums @ self._of_stack[stack.span(i)]
        return self._jacobians([axes])

    def _jacobians(self, margins: Sequence[Axes]) -> Matrix:
        inner, table = list(map(self._problem.inner, margins)), self._table
        cross = table.crossed if isinstance(table, JunctionTable) else table.crosses
        if isinstance(found := cross(inner, self._stack), np.ndarray):
            return linalg.times_transpose(found, self._columns)
        return found @ self._columns.T

    @cached_property
    def _of_stack(self) -> Matrix:
        """The Jacobian of the margins of the stack, which the information already holds."""
        found = self._V @ self._columns.T
        return found.toarray() if 4 * found.nnz > found.shape[0] * found.shape[1] else found
