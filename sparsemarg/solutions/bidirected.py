"""The solution of a bidirected graph: every cell of the table over its nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import counted
from ..factors.distribution import Distribution
from ..factors.factor import ratio
from ..factors.factored import Conditional, FactoredTable
from ..inference.chisquare import ChiSquareTest
from ..inference.linearisation import DenseInformation, Linearisation
from ..inference.parameters import ParameterVector
from ..inference.projection import constrained
from ..inference.quadratic import Residuals
from ..inference.residuals import pair_residuals
from ..inference.wald import wald_of_constraints
from ..linalg import Sparse
from ..margins.cells import DenseCells
from ..margins.stack import Axes, project
from ..memory import require
from ..models.base import Functional
from ..problems.bidirected import BidirectedProblem
from ..problems.marginal import lower_marginal
from ..problems.rank import Rank
from .parametric import ParametricSolution

_FEW_PARAMETERS = 300  # with more, a summary leaves out what needs their covariance
_FEW_CONSTRAINED = 1000  # margin cells; with more, there is no Wald test


@dataclass(frozen=True, eq=False)
class BidirectedSolution(ParametricSolution):
    problem: BidirectedProblem
    counts: Floats  # fitted, with the shape of the problem's cells

    @cached_property
    def density(self) -> FactoredTable:
        shape = self.counts.shape
        cells = DenseCells(shape, self.counts.ravel())
        return FactoredTable(shape, [Conditional(tuple(range(len(shape))), (), cells)])

    @property
    def nominal_df(self) -> int:
        return self.problem.nominal_df

    @property
    def df(self) -> int:
        return self.nominal_df

    @property
    def boundary(self) -> bool:
        return not self.counts.all()

    @cached_property
    def wald_test(self) -> ChiSquareTest:
        """The Wald test of the graph's independences, if they are few."""
        given = self.problem
        if given.subsets.n_constrained(self.counts.shape) > _FEW_CONSTRAINED:
            return super().wald_test
        problem = lower_marginal(given.data, given.model, given.sampling)
        if not problem.observed.all():
            return super().wald_test
        return wald_of_constraints(problem, Rank(problem).kept, self.df)

    @cached_property
    def linearisation(self) -> Linearisation:
        return linearised(self.problem, self.counts, self.fitted)

    def variances(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        return ParametricSolution.variances(self._serving(axes), axes, cells)

    def estimate(self, functionals: Sequence[Functional], errors: str) -> ParameterVector:
        names = {name for one in functionals for margin in one.margins() for name in margin}
        serving = self._serving(self.table.axes(names))
        return ParametricSolution.estimate(serving, functionals, errors)

    def residuals(self) -> Iterator[Residuals]:
        return residuals_of(self.problem)

    @property
    def errors_are_cheap(self) -> bool:
        return self.convergence.converged and self.problem.mobius.size <= _FEW_PARAMETERS

    def notes(self) -> Iterator[str]:
        if zeros := int((self.counts == 0).sum()):
            yield f"This is a boundary fit, with {counted(zeros, 'cell')} fitted as zero."
        if self.convergence.converged and self.empty_mass:
            mass, total = (x * self.table.scale for x in (self.empty_mass, self.table.total))
            yield (
                f"The fit puts {mass:.4g} of {total:,.10g} on empty cells. Other fits as good may"
                " spread that mass differently."
            )

    def _serving(self, axes: Sequence[int]) -> "BidirectedSolution":
        """Return the solution whose linearisation reaches these axes of the table."""
        if set(axes) <= set(self.problem.axes):
            return self
        if "constrained" not in self.cache:
            self.cache["constrained"] = _Constrained(self.problem, self.convergence, self.counts)
        return self.cache["constrained"]


class _Constrained(BidirectedSolution):
    """The same fit, linearised in its constraints, which also serves variables off the graph."""

    @cached_property
    def linearisation(self) -> Linearisation:
        problem = lower_marginal(self.problem.data, self.problem.model, self.problem.sampling)
        mu = self.density.stacked(problem.stack.margins)
        return constrained(problem, self.fitted, Rank(problem).kept, mu, mu == 0)


def residuals_of(problem: BidirectedProblem) -> Iterator[Residuals]:
    """Yield the residuals from independence of the pairs that no line joins."""
    joined = set(map(frozenset, problem.lines))
    pairs = combinations(range(len(problem.axes)), 2)
    return pair_residuals(problem, [pair for pair in pairs if frozenset(pair) not in joined])


def linearised(problem: BidirectedProblem, counts: Floats, fitted: Distribution) -> Linearisation:
    """Return a fit in its Möbius parameters, along which the cells fitted as zero stay so.

    `counts` are over the axes of the problem, and `fitted` is the same over those of the table.
    """
    m, size, shape = problem.reduced(counts), problem.mobius.size, counts.shape
    require(48 * size**2, f"The covariance of {size:,} parameters", "merge levels")
    A, weights = problem.mobius.jacobian(m), ratio(np.ones(1), m)
    information = DenseInformation.within(A.gram(weights).T, A.gram(1.0 * (m == 0)).T)
    places = problem.places.ravel()

    def by_cell(factors: Floats) -> Sparse:
        return sparse.csr_array(linalg.selection(places, factors, counts.size).T) @ A.rows

    of_counts, of_logs = by_cell(np.sign(m)), by_cell(weights)

    def jacobian(axes: Axes) -> Sparse:
        index = project(shape, range(len(shape)), problem.inner(axes))
        sums = linalg.selection(index, np.ones(len(index)), int(index.max()) + 1)
        return sparse.csr_array(sums.T) @ of_counts

    def scores_of(codes: Ints) -> Sparse:
        return of_logs[np.ravel_multi_index(tuple(codes.T), shape)]

    return Linearisation(
        fitted, jacobian, information, problem.strata, scores_of=scores_of, score_axes=problem.axes
    )
