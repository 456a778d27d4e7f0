"""The solution of a marginal model with blanks, by GEE on the margins of a working model.

As in `moments`, any margin is its estimate less its regression on the constraints, with a sandwich
variance. There is no likelihood, but that of the saturated model can be fitted on request.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, listing
from ..factors.distribution import Distribution
from ..inference.chisquare import ChiSquareTest
from ..inference.estimated import EstimatedProblem
from ..inference.linearisation import Linearisation
from ..inference.projection import ConeProjection, Projection, by_multipliers
from ..inference.sparseness import Sparseness
from ..inference.wald import wald_of_constraints
from ..linalg import Sparse
from ..margins.stack import Axes, arrange, widen
from ..problems.incomplete import WorkingProblem
from .base import Solution
from .blanks import ASSUMPTION, BlanksSolution
from .moments import AdjustedSolution, working_gram, working_table
from .notes import on_signs


@dataclass(frozen=True, eq=False)
class WorkingSolution(AdjustedSolution, BlanksSolution):
    problem: WorkingProblem
    mu: Floats
    active_rows: Ints
    likelihood: Callable[[], Solution | None]  # the fit by the saturated likelihood, if in reach

    @cached_property
    def classical(self) -> Solution:
        return self.likelihood() or self

    @cached_property
    def fitted(self) -> "_Adjusted":
        return _Adjusted(self.estimated, self.mu, np.union1d(self.rank.kept, self.active))

    @property
    def stacked(self) -> Floats:
        return self.mu

    def completed(self, axes: Sequence[int]) -> Floats:
        return self.estimated.working.margin(axes)

    def completed_cells(self) -> NoReturn:
        raise ModelError("This fit estimates margins, and no cells; name the variables of a margin")

    @property
    def loglik(self) -> float:
        return math.nan

    @property
    def df(self) -> int:
        return self.fitted.projection.rank - self.problem.marginal.n_fixed

    @property
    def active(self) -> Ints:
        return self.active_rows

    @property
    def crowding(self) -> float:
        return 0.0

    @cached_property
    def score_test(self) -> ChiSquareTest:
        """The test of the estimating equations against their sandwich variance."""
        rows = np.union1d(self.rank.kept, self.active)
        return wald_of_constraints(self.estimated, rows, self.df, self.mu)

    @property
    def leading_test(self) -> tuple[str, ChiSquareTest]:
        return "Score (sandwich)", self.score_test

    @cached_property
    def sparseness(self) -> Sparseness:
        """As for complete records; but where F holds it is used, for it costs nothing."""
        found = super().sparseness
        is_bounded = len(self.problem.marginal.constraints.bounded)
        kept = {"f", "wald", "score"} if "wald" in found.holds or is_bounded else {"f"}
        return replace(found, holds=found.holds & kept)

    @property
    def loses_power_by_f(self) -> bool:
        """F counts only the records of the least answered margin."""
        return True

    def nearest(self, estimated: EstimatedProblem, y: Floats) -> ConeProjection:
        """Return the nearest margins to `y` within the model, by the sandwich of `estimated`."""
        V = estimated.sample.gram(estimated.stack)
        return ConeProjection(estimated.constraints, self.rank.kept, self.mu, y, V)

    @cached_property
    def distance(self) -> float:
        """Wald's statistic for the model, inequalities and all."""
        return self.nearest(self.estimated, self.estimated.observed).distance

    @cached_property
    def linearisation(self) -> Linearisation:
        fitted, problem = self.fitted, self.estimated
        return Linearisation(
            fitted,
            fitted.jacobian,
            fitted.projection,
            problem.strata,
            is_dual=True,
            statistics=problem.outer(problem.stack).margins,
            meat=problem.working,
        )

    def variances(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        return Solution.variances(self, axes, cells)

    @property
    def errors_are_cheap(self) -> bool:
        size = self.problem.marginal.stack.size
        return self.convergence.converged and size**2 * len(self.problem.records.counts) < 10**9

    def notes(self) -> Iterator[str]:
        working = self.estimated.working
        yield (
            "Every record is used. The margins are estimated under a normal working model, with"
            f" sandwich errors, and hold if {ASSUMPTION}."
        )
        yield from on_signs(self.mu)
        if working.left_out:
            yield f"The working model has no room for {listing(working.left_out)}."
        if self.active_names:
            yield f"Active inequalities: {listing(self.active_names)}; chi_bar_square tests them."


def working_covariance(problem: EstimatedProblem, mu: Floats) -> Sparse:
    """Return the metric of the estimating equations at the margins `mu`."""
    V = working_gram(problem.stack, mu, len(problem.constraints))
    return _weighted(problem, V, mu, mu)


def _weighted(problem: EstimatedProblem, cross: Sparse, left: Floats, mu: Floats) -> Sparse:
    """Return products of margins in the working table, with more variance where fewer answered.

    Margins that share a variable must go on agreeing, and so are weighted alike.
    """
    stack, total = problem.stack, problem.table.total
    if sum(map(len, stack.margins)) > len(stack.shape):
        return cross
    sums = np.repeat(np.add.reduceat(mu, stack.starts), stack.sizes)
    shares = mu / sums  # of each margin's own total, as the working table has them
    means = np.outer(shares * sums[0] if left is mu else left, shares)
    weights = np.repeat(total / problem.answering, stack.sizes)
    return sparse.csr_array((cross.toarray() - means) * weights + means)


class _Adjusted(Distribution):
    """The estimated margins, each moved by its regression on the constraints."""

    def __init__(self, problem: EstimatedProblem, mu: Floats, rows: Ints) -> None:
        self.shape, self._problem, self._mu = problem.table.shape, problem, mu
        self._working, V = working_table(problem.stack, mu), working_covariance(problem, mu)
        self.projection = Projection(problem.constraints.take(rows).as_equalities(), mu, mu == 0, V)
        self._lam = self.projection.multipliers(problem.observed - mu)
        self.jacobian = by_multipliers(self.projection, problem.outer(problem.stack), self._cross)

    def _cross(self, axes: Axes) -> Sparse:
        """Return the covariances of a sorted margin with the modelled ones, in the working table.

        Variables outside the model are independent of the others there.
        """
        problem = self._problem
        inside = [axis for axis in axes if axis in problem.axes]
        inner, outside = problem.inner(inside), [axis for axis in axes if axis not in inside]
        own = self._working.margin(inner)
        cross = _weighted(problem, self._working.cross(inner, problem.stack), own.ravel(), self._mu)
        if not outside:
            return cross
        shares = widen(problem.working.margin(outside) / problem.table.total, outside, axes)
        cells = widen(np.arange(own.size).reshape(own.shape), inside, axes)
        cells, shares = (x.ravel() for x in np.broadcast_arrays(cells, shares))
        return sparse.diags_array(shares) @ cross[cells]

    def margin(self, axes: Sequence[int]) -> Floats:
        y = self._problem.working.margin(ordered := tuple(sorted(axes)))
        return arrange(y - (self.jacobian(ordered) @ self._lam).reshape(y.shape), axes)

    def as_factors(self) -> NoReturn:
        self.draw(0, np.random.default_rng())

    def draw(self, n: int, rng: np.random.Generator) -> NoReturn:
        raise ModelError(
            "This fit estimates margins, and no whole distribution; for that, fit a model such as"
            " latent_class or markov"
        )
