"""The solution by weighted least squares or by GEE. It has margins, but no likelihood.

Any margin is estimated by `y - C J' tau`, where `C` is its covariance with the modelled margins:
as observed, or in the working table. That is linear in the counts, and so has a sandwich variance.
"""

import math
from abc import ABC
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NoReturn

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..arguments import one_of
from ..errors import ModelError, listing
from ..factors.distribution import Distribution, StoredTable
from ..factors.factored import JunctionTable
from ..factors.junction import JunctionTree, is_decomposable
from ..inference.chisquare import ChiSquareTest
from ..inference.covariance import estimates_of
from ..inference.delta import lowered, values_and_jacobian, with_intervals
from ..inference.linearisation import Linearisation
from ..inference.parameters import ParameterVector
from ..inference.projection import Projection, by_multipliers
from ..inference.quadratic import Residuals
from ..inference.residuals import constraint_residuals
from ..inference.sparseness import Sparseness, constraint_sparseness
from ..inference.wald import wald_of_constraints
from ..linalg import Matrix, Sparse
from ..margins.independence import independence_gram
from ..margins.stack import Axes, Stack, arrange, narrow
from ..memory import require
from ..models.base import Functional
from ..problems.incomplete import WorkingProblem
from ..problems.marginal import MarginalProblem
from ..problems.rank import Rank
from .base import VANISHING, Solution
from .notes import on_signs

_SMALL_MARGIN = 400  # cells, whose square the closed form of independence holds
_is_decomposable = lru_cache(maxsize=2)(is_decomposable)  # each step of GEE asks


def working_table(stack: Stack, mu: Floats) -> JunctionTable:
    """Return the table of greatest entropy with these margins.

    If the margins form a cycle, it has only their one-way margins, and is one of independence.
    """
    singles = [(axis,) for axis in range(len(stack.shape))]
    cliques = stack.margins if _is_decomposable(tuple(stack.margins)) else singles
    tree = JunctionTree.covering(stack.shape, cliques)
    homes = [next(m for m in stack.margins if set(c) <= set(m)) for c in tree.cliques]
    tables = [narrow(stack.part(mu, m), m, c).ravel() for m, c in zip(homes, tree.cliques)]
    return JunctionTable.from_stacked(tree, np.concatenate(tables))


def working_counts(stack: Stack, mu: Floats) -> Floats:
    """Return the counts that the working table is made from, which must stay positive."""
    return mu if _is_decomposable(tuple(stack.margins)) else np.concatenate(_one_way(stack, mu))


def _one_way(stack: Stack, mu: Floats) -> list[Floats]:
    homes = {axis: axes for axes in reversed(stack.margins) for axis in axes}
    return [narrow(stack.part(mu, homes[axis]), homes[axis], (axis,)) for axis in sorted(homes)]


def working_gram(stack: Stack, mu: Floats, n_products: int) -> Matrix:
    """Return `M diag(m) M'` for the working table that has these margins, for so many products."""
    if sum(map(len, stack.margins)) > len(stack.shape) or len(stack.margins) < 3:
        if max(stack.sizes) <= _SMALL_MARGIN and not _is_decomposable(tuple(stack.margins)):
            return independence_gram(
                stack, _one_way(stack, mu), is_formed=2 * n_products > stack.size
            )
        table = working_table(stack, mu)
        return table.crosses(stack.margins, stack) if len(stack.margins) > 9 else table.gram(stack)
    require(30 * stack.size**2, f"GEE on {stack.size:,} margin cells", "use smaller margins")
    margin = np.repeat(np.arange(len(stack.sizes)), stack.sizes)  # these are independent
    totals = np.bincount(margin, mu)
    mu = mu * (totals[0] / totals)[margin]  # or rounding in the totals would grow at each step
    across = np.outer(mu, mu / totals[0]) * (margin[:, None] != margin)
    return sparse.csr_array((across + across.T) / 2 + np.diag(mu))


class AdjustedSolution(Solution, ABC):
    """A solution whose margins are estimates adjusted to the constraints, with no likelihood."""

    problem: MarginalProblem | WorkingProblem
    mu: Floats

    def exact_margin(self, axes: Sequence[int]) -> Floats:
        m = self.fitted.margin(axes)
        return np.where(m < -VANISHING * self.table.unit, m, super().exact_margin(axes))

    @property
    def deviance(self) -> float:
        return math.nan

    pearson = empty_mass = deviance

    @property
    def boundary(self) -> bool:
        return bool((self.mu < VANISHING * self.problem.unit).any())

    @property
    def mle_exists(self) -> None:
        return None

    def tests(self) -> dict[str, ChiSquareTest]:
        return dict([self.leading_test, ("Wald", self.wald_test)])


@dataclass(frozen=True, eq=False)
class MomentSolution(AdjustedSolution):
    problem: MarginalProblem
    mu: Floats  # where the derivatives are taken

    @cached_property
    def fitted(self) -> "_Adjusted":
        return _Adjusted(self.problem, self.convergence.method, self.mu, self._rank.kept)

    @property
    def nominal_df(self) -> int:
        return self._rank.nominal_df

    @property
    def df(self) -> int:
        return self.score_test.df

    @cached_property
    def score_test(self) -> ChiSquareTest:
        """The test of the estimating equations against their sandwich variance."""
        return wald_of_constraints(self.problem, self._rank.kept, self.nominal_df, self.mu)

    @cached_property
    def wald_test(self) -> ChiSquareTest:
        return wald_of_constraints(self.problem, self._rank.kept, self.nominal_df)

    @property
    def leading_test(self) -> tuple[str, ChiSquareTest]:
        return "Score (sandwich)" if self._is_gee else "Wald", self.score_test

    @cached_property
    def sparseness(self) -> Sparseness:
        return constraint_sparseness(self.problem, self._rank.kept, self.mu)

    def residuals(self) -> Iterator[Residuals]:
        problem = self.problem
        mu = np.maximum(self.fitted.stacked(problem.outer(problem.stack).margins), self.mu / 2)
        yield constraint_residuals(problem, self._rank.kept, mu)

    @cached_property
    def linearisation(self) -> Linearisation:
        fitted, problem = self.fitted, self.problem
        return Linearisation(
            fitted,
            fitted.jacobian,
            fitted.projection,
            problem.strata,
            is_dual=True,
            statistics=problem.outer(problem.stack).margins,
            meat=StoredTable(self.table.cells),
        )

    def estimate(self, functionals: Sequence[Functional], errors: str) -> ParameterVector:
        """Return functionals of the fit. Least squares adjusts the observed ones linearly."""
        one_of("errors", errors, ["expected"])
        if self._is_gee:
            return super().estimate(functionals, errors)
        stack, whole = lowered(self.table, functionals)
        y = StoredTable(self.table.cells).stacked(stack.margins)
        values, G = values_and_jacobian(whole.form, y, stack)
        values = values + G @ (self.fitted.stacked(stack.margins) - y)
        vector = estimates_of(self.sampled, whole.names, values, stack, G)
        return with_intervals(vector, whole, stack, y, G, self.crowding)

    @property
    def crowding(self) -> float:
        """Least squares overfits twice as much as the likelihood, and fixed weights not at all."""
        return 0.0 if self._is_gee else 1 - max(1 - super().crowding, 0.0) ** 2

    @property
    def has_few_parameters(self) -> bool:
        if not super().has_few_parameters:
            return False
        named = {name for one in self.declared() for names in one.margins() for name in names}
        return not self._is_gee or named <= set(self.problem.layout.axis)

    def notes(self) -> Iterator[str]:
        how = "estimating equations" if self._is_gee else "weighted least squares"
        yield f"The fit is by {how}, so it has no likelihood."
        yield from on_signs(self.mu)

    @property
    def _is_gee(self) -> bool:
        return self.convergence.method == "gee"

    @property
    def _rank(self) -> Rank:
        if "rank" not in self.cache:
            self.cache["rank"] = Rank(self.problem)
        return self.cache["rank"]


class _Adjusted(Distribution):
    """The observed margins, each moved by its regression on the constraints."""

    def __init__(self, problem: MarginalProblem, method: str, mu: Floats, rows: Ints) -> None:
        self.shape, self._problem, self._method = problem.table.shape, problem, method
        self._working: Distribution = StoredTable(problem.cells)
        if method == "gee":
            self._working = working_table(problem.stack, mu)
        V = (
            working_gram(problem.stack, mu, len(rows))
            if method == "gee"
            else self._working.gram_for(problem.stack, len(rows))
        )
        self.projection = Projection(problem.constraints.take(rows), mu, mu == 0, V)
        self._lam = self.projection.multipliers(problem.observed - mu)
        self.jacobian = by_multipliers(self.projection, problem.outer(problem.stack), self._cross)

    def _cross(self, axes: Axes) -> Sparse:
        """Return the covariances of a sorted margin with the modelled ones."""
        problem = self._problem
        if self._method == "gsk":
            return StoredTable(problem.table.cells).cross(axes, problem.outer(problem.stack))
        if outside := problem.table.levels_of(sorted(set(axes) - set(problem.axes))):
            names = listing(outside)
            raise ModelError(f"GEE estimates only the variables of the model, and not {names}")
        return self._working.cross(problem.inner(axes), problem.stack)

    def margin(self, axes: Sequence[int]) -> Floats:
        y = self._problem.table.cells.margin(ordered := tuple(sorted(axes)))
        return arrange(y - (self.jacobian(ordered) @ self._lam).reshape(y.shape), axes)

    def draw(self, n: int, rng: np.random.Generator) -> NoReturn:
        raise ModelError(f"method={self._method!r} estimates margins, and no whole distribution")
