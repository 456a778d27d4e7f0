"""A fit by weighted least squares or by GEE. It has margins, but no likelihood.

Any margin is estimated by `y - C J' tau`, where `C` is its covariance with the modelled margins:
as observed, or in the working table. That is linear in the counts, and so has a sandwich variance.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError, listing
from ..linalg import Sparse
from ..memory import require
from ..models.coefficients.base import Coefficient
from ..models.problem import Problem
from ..solvers.control import Control
from ..solvers.moments import MomentSolution, Working
from ..solvers.projection import Projection, wald
from ..solvers.rank import Rank
from ..tables.factored import ratio
from ..tables.operators import gram
from ..tables.stack import Axes, Stack, arrange
from .chisquare import ChiSquareTest
from .delta import evaluated, lowered, stacked
from .estimates import Estimates
from .fit import Fit, checked_errors
from .notes import on_approximation


class MomentFit(Fit):
    def __init__(self, problem: Problem, solution: MomentSolution, control: Control) -> None:
        super().__init__(problem, solution, control)
        self._problem, self._solution, self._rank = problem, solution, Rank(problem)
        self._modelled = [tuple(problem.axes[i] for i in m) for m in problem.stack.margins]
        self.deviance = self.empty_mass = math.nan
        self.nominal_df = self._rank.nominal_df
        self.boundary = bool((solution.mu < 1e-7 * problem.unit).any())

    @property
    def df(self) -> int:
        return self._test.df

    @property
    def pearson(self) -> float:
        return math.nan

    @property
    def mle_exists(self) -> None:
        return None

    def score_test(self) -> ChiSquareTest:
        """The estimating equations against their sandwich variance. `pvalue` is of this."""
        return self._test

    @cached_property
    def _test(self) -> ChiSquareTest:
        return self._wald_at(self._solution.mu)

    @cached_property
    def _wald(self) -> ChiSquareTest:
        return self._wald_at(self._problem.observed)

    def _wald_at(self, mu: Floats) -> ChiSquareTest:
        statistic, rank = wald(self._problem, self._rank.kept, mu)
        return ChiSquareTest(statistic, self.nominal_df if math.isnan(statistic) else rank)

    def _tests(self) -> dict[str, ChiSquareTest]:
        return ({"Score (sandwich)": self._test} if self.method == "gee" else {}) | {
            "Wald": self._wald
        }

    @cached_property
    def _variances(self) -> Projection:
        mu, constraints = self._solution.mu, self._problem.constraints.take(self._rank.kept)
        return Projection(constraints, mu, mu == 0, self._cross(self._modelled))

    def _cross(self, margins: Sequence[Axes]) -> Sparse:
        problem = self._problem
        if self.method == "gsk":
            both = Stack(self.table.shape, [*self._modelled, *margins])
            rows = np.concatenate([both.places(axes).ravel() for axes in margins])
            return gram(self.table._cells, both)[rows][:, : problem.stack.size]
        if outside := sorted({axis for axes in margins for axis in axes} - set(problem.axes)):
            names = listing(self.table.names[axis] for axis in outside)
            raise ModelError(f"GEE estimates only the variables of the model, and not {names}")
        inner = [tuple(map(problem.axes.index, axes)) for axes in margins]
        return Working(problem.stack, self._solution.mu).cross(inner)

    def _margin(self, axes: Sequence[int]) -> Floats:
        ordered = tuple(sorted(axes))
        y = self.table._cells.margin(ordered)
        pull = self._variances.pull(self._problem.observed - self._solution.mu)
        return arrange(y - (self._cross([ordered]) @ pull).reshape(y.shape), axes)

    def _sandwiches(self, stack: Stack, J: Sparse) -> tuple[Floats, Floats]:
        """Of what has these derivatives by the stacked margins, and of its residuals."""
        problem, table, projection = self._problem, self.table, self._variances
        both = Stack(table.shape, [*self._modelled, *stack.margins])
        require(50 * J.shape[0] * (both.size + J.shape[0]), "These variances", "ask for fewer")
        places = np.concatenate([both.places(axes).ravel() for axes in stack.margins])
        own = (J @ linalg.selection(places, np.ones(len(places)), both.size)).toarray()
        taken = np.zeros(own.shape)
        taken[:, : problem.stack.size] = (
            projection.weights(J @ self._cross(stack.margins)) @ projection.J
        )
        totals = problem.constraints.linear.take(np.arange(problem.n_fixed))
        V = gram(table._cells, both)
        with_totals = V[:, : problem.stack.size] @ totals.matrix.T

        def variance(rows: Floats) -> tuple[Floats, Floats]:
            """With the sampling totals held, and what they would add."""
            across = rows @ with_totals
            of_totals = ratio(across, totals.value) @ across.T
            held = linalg.product(rows @ V, rows.T) - of_totals
            varies = held.diagonal() > 1e-10 * (own * own) @ V.diagonal()
            return held * np.outer(varies, varies), of_totals

        free = variance(own)[1] if self.sampling == "poisson" else 0.0
        return variance(own - taken)[0] + free, variance(taken)[0]

    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        stack = Stack(self.table.shape, [axes])
        of_fitted, of_residuals = self._sandwiches(
            stack, sparse.eye_array(stack.size, format="csr")[cells]
        )
        return of_fitted.diagonal().copy(), of_residuals.diagonal().copy()

    def _covariance(self, stack: Stack, J: Sparse) -> Floats:
        return self._sandwiches(stack, J)[0]

    def _estimate(self, coefficients: Sequence[Coefficient], errors: str) -> Estimates:
        """Least squares adjusts the observed coefficients, as it does the margins."""
        checked_errors(errors, ["expected"])
        if self.method == "gee":
            return super()._estimate(coefficients, errors)
        stack, names, form = lowered(self.table, coefficients)
        values, J = evaluated(form, y := stacked(self.table._cells.margin, stack), stack)
        shift = J @ (stacked(self._margin, stack) - y)
        return Estimates(names, values + shift, self._covariance(stack, J))

    def _has_parameters(self) -> bool:
        if not super()._has_parameters():
            return False
        named = {name for one in self._declared() for names in one._margins() for name in names}
        return self.method == "gsk" or named <= set(self._problem.layout.axis)

    def _observed_part(self) -> NoReturn:
        raise ModelError(f"method={self.method!r} estimates margins, and no whole distribution")

    def _draw(self, n: int, rng: np.random.Generator) -> NoReturn:
        self._observed_part()

    def _is_unique(self, axes: Sequence[int]) -> bool:
        return True

    def _notes(self) -> Iterator[str]:
        how = "weighted least squares" if self.method == "gsk" else "estimating equations"
        yield f"The fit is by {how}, so it has no likelihood."
        yield from on_approximation(self, self._solution.mu)
