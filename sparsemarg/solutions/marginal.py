"""The solution of a marginal model: rescaled observed cells, and mass on the empty ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, counted, listing
from ..inference.chisquare import ChiSquareTest
from ..inference.covariance import covariance_of
from ..inference.influence import scores_along
from ..inference.linearisation import Linearisation
from ..inference.projection import NEXT_TO_NOTHING, Projection, constrained, undefined_rows
from ..inference.quadratic import Residuals
from ..inference.rao_scott import Span
from ..inference.residuals import constraint_residuals
from ..inference.sparseness import Sparseness, constraint_sparseness
from ..inference.wald import wald_of_constraints
from ..margins.cells import SparseCells
from ..problems.empty import EmptyCells
from ..problems.marginal import MarginalProblem
from ..problems.rank import Rank
from .base import Solution
from .empty_mass import EmptyMass
from .marginal_table import MarginalTable
from .notes import on_spread


@dataclass(frozen=True, eq=False)
class MarginalSolution(Solution):
    problem: MarginalProblem
    m: Floats  # parallel to the problem's counts
    empty: EmptyCells
    nu: Floats  # without what the barrier alone held up
    mu: Floats
    vanishing: NDArray[np.bool_]  # margin cells that are zero in the limit
    margins_unique: bool
    active_rows: Ints
    certified_deviance: float
    rank: Rank

    @cached_property
    def fitted(self) -> MarginalTable:
        # Rounding can leave a trace of mass on some cliques and none on others.
        tree = self.empty.tree
        somewhere = np.add.reduceat(self.nu, tree.stack.starts).all() if tree else self.empty_mass
        empty = EmptyMass(self.problem.stack, self.empty, self.nu) if somewhere else None
        return MarginalTable(self.problem, self.m, self.mu, empty)

    def on_observed(self) -> SparseCells:
        return self.fitted.cells.listed()

    def doubt_of_margin(self, axes: Sequence[int]) -> str | None:
        return None if self.fitted.is_unique(axes) else on_spread(self.table.levels_of(axes))

    @property
    def deviance(self) -> float:
        return self.certified_deviance

    @cached_property
    def pearson(self) -> float:
        arrays = self.problem.cells.counts, self.m
        return sum(cellwise.each(cellwise.pearson, arrays)) + self.empty_mass

    @cached_property
    def empty_mass(self) -> float:
        return float((self.empty.cost * self.nu).sum())

    @property
    def nominal_df(self) -> int:
        return self.rank.nominal_df

    @cached_property
    def df(self) -> int:
        empty = self.problem.empty_strata(self.vanishing)
        df = self.rank.df_within(empty) if len(empty) else self.nominal_df
        return df + self._n_active

    @property
    def boundary(self) -> bool:
        return bool(self.vanishing.any())

    @cached_property
    def mle_exists(self) -> bool:
        return not self.boundary and self.fitted.is_positive()

    @property
    def active(self) -> Ints:
        return self.active_rows

    @property
    def active_names(self) -> list[str]:
        return list(map(self.problem.name_of, self.active))

    @cached_property
    def wald_test(self) -> ChiSquareTest:
        return wald_of_constraints(self.problem, self._binding, self.df)

    @cached_property
    def sparseness(self) -> Sparseness:
        rows = np.union1d(self.rank.kept, self.problem.constraints.bounded)
        return constraint_sparseness(self.problem, rows, self.mu * ~self._zero)

    def residuals(self) -> Iterator[Residuals]:
        if not len(self.problem.constraints.bounded):
            yield constraint_residuals(self.problem, self.rank.kept, self.mu * ~self._zero)

    @cached_property
    def n_parameters(self) -> int:
        return super().n_parameters - self._n_active

    @cached_property
    def linearisation(self) -> Linearisation:
        return constrained(self.problem, self.fitted, self._binding, self.mu, self._zero)

    def span(self) -> Span:
        """Return the constraints, linearised at the observed margins unless one is empty."""
        problem, at = self.problem, self.sampled
        if problem.constraints.is_linear or not problem.observed.all() or at.sample is None:
            return super().span()
        J = problem.constraints.jacobian(problem.observed)[self._binding]
        return Span(scores_along(at, at.sample.codes, J.T), is_dual=True)

    def inequality_covariance(self, other: MarginalProblem) -> Floats:
        """Return the covariance here of another problem's inequalities, under its equalities."""
        constraints, mu, zero = other.constraints, self.mu, self._zero
        if np.isin(undefined_rows(constraints, zero), constraints.bounded).any():
            raise ModelError("Empty margins leave some inequalities undefined; merge levels")
        J = constraints.jacobian(np.where(zero, NEXT_TO_NOTHING, mu))[constraints.bounded]
        rows = np.delete(np.arange(len(constraints)), constraints.bounded)
        at = constrained(other, self.fitted, rows, mu, zero)
        return covariance_of(replace(at, holds_total=False), other.outer(other.stack), J)

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if any(self.mu[cells].sum() > 1e-6 * self.problem.unit for cells in self._skipped()):
            yield "A stratum with no data gets mass, and its coefficients were not constrained"

    def notes(self) -> Iterator[str]:
        problem = self.problem
        if self.boundary:
            zeros = np.flatnonzero(self.vanishing)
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
            active = self.active_names
            yield (
                f"{len(active):,} of {bounded:,} inequalities are active{': ' * bool(active)}"
                f"{listing(active)}. The tests are conditional on that; chi_bar_square has those"
                " that are not."
            )
        if self.convergence.converged and self.empty_mass:
            mass, total = (x * self.table.scale for x in (self.empty_mass, self.table.total))
            yield f"The fit puts {mass:.4g} of {total:,.10g} on empty cells."
            if not self.margins_unique:
                yield "Fits as good have other margins: the maximum is not unique."
            if not self.fitted.is_unique(range(len(self.table.shape))):
                yield (
                    "Other fits as good may spread that mass differently. Standard errors,"
                    " residuals and margins outside the model use that of greatest entropy."
                )

    def _skipped(self) -> list[Ints]:
        return [cells for _, block in self.problem.blocks for cells in block.skipped]

    @property
    def _zero(self) -> NDArray[np.bool_]:
        return self.vanishing | (self.mu == 0)

    @property
    def _binding(self) -> Ints:
        return np.union1d(self.rank.kept, self.active)

    @cached_property
    def _n_active(self) -> int:
        """The rank that the active inequalities add."""
        if not len(self.active):
            return 0
        V = self.fitted.gram(self.problem.outer(self.problem.stack))
        sets = (self.problem.constraints.take(rows) for rows in (self._binding, self.rank.kept))
        more, fewer = (Projection(x.as_equalities(), self.mu, self._zero, V).rank for x in sets)
        return more - fewer
