"""The fit of a marginal model by the Lagrangian solver."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from ..errors import listing
from ..linalg import Sparse
from ..models.problem import Problem
from ..solvers.control import Control
from ..solvers.projection import wald
from ..solvers.solution import Solution
from ..tables.cells import SparseCells
from ..tables.stack import Axes, Stack
from .chisquare import ChiSquareTest
from .covariance import Variances, less
from .fit import Fit
from .fitted import FittedTable
from .notes import counted, on_approximation


class MarginalFit(Fit):
    def __init__(self, problem: Problem, solution: Solution, control: Control) -> None:
        super().__init__(problem, solution, control)
        self._problem, self._solution = problem, solution
        self._fitted = FittedTable(problem, solution)
        self.deviance, self.nominal_df = solution.deviance, solution.rank.nominal_df
        self.boundary, self.empty_mass = bool(solution.vanishing.any()), self._fitted.empty_mass

    @cached_property
    def df(self) -> int:
        empty = self._problem.empty_strata(self._solution.vanishing)
        df = self._solution.rank.df_within(empty) if len(empty) else self.nominal_df
        return df + self._n_active

    @cached_property
    def _n_active(self) -> int:
        """The rank that the active inequalities add."""
        solution = self._solution
        if not len(solution.active):
            return 0
        return self._variances.rank(solution.active) - self._variances.rank(solution.active[:0])

    @property
    def active_constraints(self) -> list[str]:
        return [self._problem.name_of(row) for row in self._solution.active]

    @cached_property
    def pearson(self) -> float:
        arrays = self._problem.cells.counts, self._solution.m
        return sum(cellwise.each(cellwise.pearson, arrays)) + self.empty_mass

    @cached_property
    def mle_exists(self) -> bool:
        return self._fitted.is_positive()

    @cached_property
    def _wald(self) -> ChiSquareTest:
        statistic, rank = wald(
            self._problem, np.union1d(self._solution.rank.kept, self._active_rows())
        )
        return ChiSquareTest(statistic, self.df if math.isnan(statistic) else rank)

    @cached_property
    def _variances(self) -> Variances:
        return Variances(self._fitted, self._solution)

    def _margin(self, axes: Sequence[int]) -> Floats:
        return self._fitted.margin(axes)

    def _observed_part(self) -> SparseCells:
        return self._fitted.cells.listed()

    def _draw(self, n: int, rng: np.random.Generator) -> Ints:
        return self._fitted.draw(n, rng)

    def _is_unique(self, axes: Sequence[int]) -> bool:
        return self._fitted.is_unique(axes)

    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        return self._variances.of(axes, cells)

    def _covariance(self, stack: Stack, J: Sparse) -> Floats:
        return less(*self._variances.of_functions(stack, J))

    def _active_rows(self) -> Ints:
        return self._solution.active

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        if any(
            self._solution.mu[cells].sum() > 1e-6 * self._problem.unit for cells in self._skipped()
        ):
            yield "A stratum with no data gets mass, and its coefficients were not constrained"

    def _skipped(self) -> list[Ints]:
        return [cells for _, block in self._problem.blocks for cells in block.skipped]

    def _notes(self) -> Iterator[str]:
        problem, solution = self._problem, self._solution
        if self.boundary:
            zeros = np.flatnonzero(solution.vanishing)
            example = problem.cell_text(problem.stack, int(zeros[0]))
            yield (
                f"This is a boundary fit, with {counted(len(zeros), 'cell')} of the modelled"
                f" margins fitted as zero, such as {example}."
            )
        if (df := self.df - self._n_active) < self.nominal_df:
            yield f"Empty strata lower df from {self.nominal_df:,} to {df:,}."
        if self._skipped():
            yield "Coefficients are not constrained in strata that have no data, nor counted in df."
        if bounded := len(problem.constraints.bounded):
            active = self.active_constraints
            yield (
                f"{len(active):,} of {bounded:,} inequalities are active{': ' * bool(active)}"
                f"{listing(active)}. The tests are conditional on that; chi_bar_square has those"
                " that are not."
            )
        if self.converged and self.empty_mass:
            yield f"The fit puts {self.empty_mass:.4g} of {self.table.total:,.10g} on empty cells."
            if not solution.margins_unique:
                yield "Fits as good have other margins: the maximum is not unique."
            if not self._fitted.is_unique(range(len(self.table.shape))):
                yield (
                    "Other fits as good may spread that mass differently. Standard errors,"
                    " residuals and margins outside the model use that of greatest entropy."
                )
        # Cochran's rule, on the margins that the constraints are about.
        mu = np.delete(solution.mu, problem.empty_strata(solution.vanishing))
        yield from on_approximation(self, mu)
