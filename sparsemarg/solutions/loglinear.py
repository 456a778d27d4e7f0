"""The solution of a log-linear model, alone or with marginal constraints."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import one_of
from ..errors import ModelError
from ..factors.factor import Factor, ratio
from ..factors.factored import JunctionTable
from ..factors.junction import JunctionTree, is_decomposable
from ..inference.chisquare import ChiSquareTest
from ..inference.design import DesignInformation
from ..inference.linearisation import Linearisation
from ..inference.parameters import ParameterVector
from ..inference.quadratic import Residuals
from ..inference.residuals import design_residuals, free_margins, independence_residuals
from ..inference.wald import wald_of_design
from ..linalg import Sparse
from ..margins.stack import Axes, Stack
from ..models.names import Names
from ..problems.loglinear import JointProblem, LoglinearProblem
from .base import ERRORS, are_few_to_test
from .notes import on_likelihood_zeros
from .parametric import FEW_CELLS, FEW_PARAMETERS, MarginModelSolution

_VANISHING = 1e-6  # of one observation


@dataclass(frozen=True, eq=False)
class LoglinearSolution(MarginModelSolution):
    """The extended MLE, whose zeros are exact."""

    problem: LoglinearProblem
    product: JunctionTable
    logs: list[Factor]  # their sum is `log m` less the offsets, but for the `closed` margins
    closed: list[tuple[Axes, int]]  # observed margins, whose logarithms add with these signs
    n_allowed: int  # cells that are not structural zeros
    dimension: int
    face_dimension: int | None  # `None` if the face was out of reach

    @property
    def density(self) -> JunctionTable:
        return self.product

    @property
    def nominal_df(self) -> int:
        return self.n_allowed - self.dimension

    @cached_property
    def n_likelihood_zeros(self) -> int | None:
        return self.n_allowed - self.product.n_positive()

    @cached_property
    def df(self) -> int:
        n_positive = self.n_allowed - (self.n_likelihood_zeros or 0)
        if self.face_dimension is not None:
            return n_positive - self.face_dimension
        # A cell that leaves the face takes at most one parameter with it, and the observed cells of
        # any generator have one each.
        cells, generators = self.problem.cells, self.problem.family.generators
        least = max((cells.collapse(axes).n_observed for axes in generators if axes), default=1)
        return min(self.nominal_df, n_positive - least)

    @property
    def df_is_bound(self) -> bool:
        return self.face_dimension is None

    @property
    def df_allows_for_zeros(self) -> bool:
        return True

    @property
    def mle_exists(self) -> bool | None:
        if self.n_likelihood_zeros or self.boundary:
            return False
        return None if self.df_is_bound or self.n_likelihood_zeros is None else True

    @cached_property
    def boundary(self) -> bool:
        family, cells = self.problem.family, self.problem.cells
        if not self.n_likelihood_zeros:
            return False
        if not family.is_hierarchical or family.has_structural_zeros:
            return self._has_zero_among(family.stack.margins)
        margins = (cells.collapse(axes) for axes in family.generators if axes)
        return any(margin.n_observed < prod(margin.shape) for margin in margins)

    def zeros(self) -> "np.ndarray":
        """Return whether each cell of the problem is a likelihood zero."""
        zero = self._is_zero(tuple(range(len(self.problem.axes))))
        return zero & np.isfinite(self.problem.family.offset()).reshape(zero.shape)

    @cached_property
    def wald_test(self) -> ChiSquareTest:
        cells = self.problem.cells
        if cells.n_observed == prod(cells.shape) <= FEW_CELLS and self.dimension <= FEW_PARAMETERS:
            return wald_of_design(self.problem.family, cells, self.df)
        return ChiSquareTest(math.nan, self.df)

    def residuals(self) -> Iterator[Residuals]:
        family = self.problem.family
        is_covered = len({axis for axes in family.generators for axis in axes}) == len(family.shape)
        is_plain = is_covered and family.is_hierarchical and not family.offsets
        if is_plain and is_decomposable(family.generators):
            tree = JunctionTree.covering(family.shape, family.generators)
            return independence_residuals(self.problem, list(zip(tree.cliques, tree.separators)))
        return design_residuals(self.problem, self.linearisation, self.product)

    @cached_property
    def n_parameters(self) -> int:
        n_cells = prod(self.problem.cells.shape)
        return super().n_parameters - (n_cells - self.n_allowed) * (self.table.n_cells // n_cells)

    @cached_property
    def linearisation(self) -> Linearisation:
        return self._information.linearisation(self.fitted)

    def parameters(self, errors: str) -> ParameterVector:
        if self.declared():
            return super().parameters(errors)
        one_of("errors", errors, ERRORS)
        return self._information.parameters(
            self.sampled, self._theta(self.problem.family.stack), np.inf
        )

    @property
    def errors_are_cheap(self) -> bool:
        is_small = (
            self.dimension <= FEW_PARAMETERS and self.product.tree.stack.size <= 10 * FEW_CELLS
        )
        return self.convergence.converged and is_small

    @property
    def misfits_are_cheap(self) -> bool:
        family = self.problem.family
        margins = free_margins(len(family.shape), family.generators)
        cells = sum(prod(family.shape[axis] for axis in axes) for axes in margins)
        return are_few_to_test(len(margins), cells)

    @property
    def has_few_parameters(self) -> bool:
        return not self.declared() or super().has_few_parameters

    def residual_margins(self) -> list[Names]:
        """Return the table if it is small, or else the early pair or triple that fits worst.

        The generators themselves have no residuals.
        """
        axes, shape = self.problem.axes, self.table.shape

        def misfit(some: Axes) -> float:
            m = self.fitted.margin(some)
            return float(ratio((self.table.cells.margin(some) - m) ** 2, m).mean())

        if prod(shape[axis] for axis in axes) > 400:
            few = [some for order in (2, 3) for some in combinations(axes[:8], order)]
            few = [some for some in few if prod(shape[axis] for axis in some) <= 2500]
            axes = max(few, key=misfit, default=axes[:1])
        return [tuple(self.table.levels_of(axes))]

    def notes(self) -> Iterator[str]:
        yield from on_likelihood_zeros(self, self.n_likelihood_zeros or 0, self.df_is_bound)
        if self.df_is_bound:
            yield (
                "The exact facial set is out of reach, so df is an upper bound, and so is the"
                " p-value."
            )

    @cached_property
    def _information(self) -> DesignInformation:
        return DesignInformation(self.problem, self.product, self.problem.family.stack, None)

    def _theta(self, stack: Stack) -> Floats:
        """Return stacked terms whose sum in each cell is `log m`, less the offsets."""
        logs, theta = list(self.logs), np.zeros(stack.size)
        for axes, sign in self.closed:
            margin = self.problem.cells.margin(axes)
            logs.append(Factor(axes, np.asarray(sign * np.log(np.where(margin > 0, margin, 1.0)))))
        for factor in logs:
            home = next(margin for margin in stack.margins if set(factor.variables) <= set(margin))
            stack.part(theta, home)[...] += factor.broadcast_to(home)
        return theta

    def _is_zero(self, axes: Axes) -> "np.ndarray":
        return self.product.margin(axes) == 0

    def _has_zero_among(self, margins: Sequence[Axes]) -> bool:
        """Return whether a cell of these margins is fitted as zero, though it could occur."""
        family = self.problem.family
        allowed = family.support() if family.has_structural_zeros else None
        return any(
            (self._is_zero(axes) & (allowed is None or allowed.margin(axes) > 0)).any()
            for axes in margins
        )


@dataclass(frozen=True, eq=False)
class JointSolution(LoglinearSolution):
    """The maximum under constraints, whose zeros are approached and so are told by their size."""

    problem: JointProblem
    jacobian: Sparse  # of the independent constraints, sampling totals included, on the stack
    n_constraints: int  # without the totals

    @property
    def nominal_df(self) -> int:
        return super().nominal_df + self.n_constraints

    @cached_property
    def n_likelihood_zeros(self) -> int | None:
        return int(self.zeros().sum()) if prod(self.problem.cells.shape) <= FEW_CELLS else None

    @cached_property
    def df(self) -> int:
        return self.nominal_df

    @property
    def df_is_bound(self) -> bool:
        return False

    @property
    def df_allows_for_zeros(self) -> bool:
        return False

    @cached_property
    def boundary(self) -> bool:
        return self._has_zero_among(self.problem.stack.margins)

    @cached_property
    def wald_test(self) -> ChiSquareTest:
        return ChiSquareTest(math.nan, self.df)

    def residuals(self) -> Iterator[Residuals]:
        return design_residuals(self.problem, self.linearisation, self.product)

    def parameters(self, errors: str) -> ParameterVector:
        if self.declared():
            return super().parameters(errors)
        if one_of("errors", errors, ERRORS) == "observed":
            raise ModelError("Under constraints, log-linear parameters have only errors='expected'")
        theta = self._theta(self.problem.stack)
        return self._information.parameters(self.sampled, theta, 1e3 / self.problem.unit**0.5)

    @cached_property
    def _information(self) -> DesignInformation:
        return DesignInformation(self.problem, self.product, self.problem.stack, self.jacobian)

    def _is_zero(self, axes: Axes) -> "np.ndarray":
        cells, fitted = self.problem.cells, self.product.margin(axes)
        tiny = _VANISHING * min(1.0, self.table.total / prod(cells.shape)) * self.n_allowed
        return (cells.margin(axes) == 0) & (fitted < tiny / fitted.size)
