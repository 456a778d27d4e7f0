"""The fit of a relational model, with Forcina's tests (section 4)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Sparse
from ..memory import require
from ..models.relational import RelationalProblem
from ..solvers.control import Control
from ..solvers.relational.designs import Design, design_of
from ..solvers.relational.forcina import RelationalSolution, slope
from ..tables.cells import Cells
from ..tables.stack import Axes, Stack
from .chisquare import ChiSquareTest
from .estimates import Estimates
from .export import test_dict
from .fit import checked_errors
from .layout import Section
from .notes import on_likelihood_zeros
from .scoped import ScopedFit
from .summary import test_rows

_NORMAL = 1.959963984540054  # its upper 2.5% point


@dataclass(frozen=True, eq=False)
class _Fitted:
    design: Design
    theta: Floats  # of the counts

    def margin(self, axes: Sequence[int]) -> Floats:
        return self.design.margin(self.theta, list(axes))

    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        listed = cells.listed()
        yield listed.counts, self.theta[0] + self.design.rows(listed.codes) @ self.theta[1:]

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        return self.design.draw(self.theta, n, rng)


class RelationalFit(ScopedFit):
    """The fit of `relational` or of `aitchison_silvey`.

    Attributes:
        has_overall_effect: Whether the columns of `X` can make a constant.
        adjustment_factor: The fitted sums over the subsets, over the observed. It is one with an
            overall effect, and for intensities.
        n_likelihood_zeros: Cells that the data send to zero.
    """

    def __init__(
        self, problem: RelationalProblem, solution: RelationalSolution, control: Control
    ) -> None:
        self._problem, self._solution = problem, solution
        self._design = design = design_of(problem, solution.zeros)
        self._poisson, self._theta = problem.sampling.scheme == "poisson", solution.theta.copy()
        self._theta[0] += 0.0 if self._poisson else math.log(problem.table.total)
        super().__init__(problem, solution, control, _Fitted(design, self._theta))
        self.has_overall_effect: bool = design.has_overall_effect
        self.adjustment_factor: float = solution.adjustment_factor
        self.n_likelihood_zeros: int = design.n_allowed - design.n_cells
        self.nominal_df = design.n_allowed - design.dimension
        self.boundary = self.n_likelihood_zeros > 0
        self._is_curved = not self._poisson and design.constant is None

    @property
    def df(self) -> int:
        return self._design.n_cells - len(self._design.columns)

    @property
    def _df_allows_for_zeros(self) -> bool:
        return True

    @property
    def mle_exists(self) -> bool:
        return not self.boundary

    @cached_property
    def loglik(self) -> float:
        """`sum(n log pi)`; for intensities, `sum(n log m - m)`."""
        total = self.table.total
        return super().loglik + (total * (math.log(total) - 1) if self._poisson else 0.0)

    @property
    def acceptance_region(self) -> tuple[float, float]:
        """Where the adjustment factor falls 95 times in 100, if the model holds."""
        return 1 - _NORMAL * self._spread, 1 + _NORMAL * self._spread

    @cached_property
    def feasible_range(self) -> tuple[float, float]:
        """The adjustment factors that any data with this fit could have."""
        if not self._is_curved:
            return 1.0, 1.0
        low, high = self._design.extent(self._design.margins(self._solution.theta)[1:])
        return 1 / high, 1 / low

    @cached_property
    def tests(self) -> dict[str, ChiSquareTest]:
        """`D_L`, of the model with an overall effect added; and three of its absence: the
        likelihood ratio `D_M`, the multiplier's `L` and the adjustment factor's `G`.

        Empty with an overall effect, and for intensities.
        """
        if not self._is_curved:
            return {}
        cells, gamma = self._problem.cells.listed(), self.adjustment_factor
        saturated = float(cells.counts @ np.log(cells.counts / self.table.total))
        with_constant = max(2 * (saturated - self._solution.loglik_with_constant), 0.0)
        return {
            "D_L": ChiSquareTest(with_constant, self.df - 1),
            "D_M": ChiSquareTest(max(self.deviance - with_constant, 0.0), 1),
            "L": ChiSquareTest(((1 / gamma - 1) / self._spread) ** 2, 1),
            "G": ChiSquareTest(((gamma - 1) / self._spread) ** 2, 1),
        }

    def parameters(self, errors: str = "expected") -> Estimates:
        """`theta`, by subset."""
        design, size = self._design, len(self._problem.labels)
        theta, covariance = np.full(size, np.nan), np.zeros((size, size))
        theta[design.columns] = np.where(design.estimable(), self._solution.theta[1:], np.nan)
        covariance[np.ix_(design.columns, design.columns)] = self._variances @ self._variances.T
        factor = self.adjustment_factor if checked_errors(errors) == "observed" else 1.0
        return Estimates(self._problem.labels, theta, factor * covariance)

    @cached_property
    def _spread(self) -> float:
        """The standard deviation of the multiplier: his (6)."""
        if not self._is_curved:
            return 0.0
        s = self._design.margins(theta := self._solution.theta)[1:]
        return float((self.table.total * s @ slope(self._design, theta, s)[1:]) ** -0.5)

    @cached_property
    def _variances(self) -> Floats:
        """`L`, where `L L'` is the covariance of `theta`."""
        size = len(self._design.columns)
        require(40 * size**2, f"The covariance of {size:,} parameters", "use fewer subsets")
        gram = linalg.as_dense(self._design.gram(self._theta))
        T = linalg.whitener(gram[1:, 1:], 1e-15)
        if self._poisson:
            return T.T
        return linalg.product(T.T, linalg.Tangent((T @ gram[0, 1:])[None], 1e-8).null)

    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        m = self._distribution.margin(inner := self._inner(axes)).ravel()[cells]
        require(16 * len(m) * len(self._theta), f"The variances of {len(m):,} cells", "use fewer")
        along = self._design.cross(self._theta, inner)[cells] @ self._variances
        of_fitted = np.square(along).sum(axis=1)
        left = m - of_fitted - (0.0 if self._poisson else m * m / self.table.total)
        return np.where(of_fitted > 1e-9 * m, of_fitted, 0.0), np.where(left > 1e-9 * m, left, 0.0)

    def _covariance(self, stack: Stack, J: Sparse) -> Floats:
        crosses = (self._design.cross(self._theta, self._inner(axes)) for axes in stack.margins)
        along = J @ np.vstack([cross @ self._variances for cross in crosses])
        return linalg.product(along, along.T)

    def _errors_are_cheap(self) -> bool:
        return self.converged and len(self._theta) <= 2000

    def _has_parameters(self) -> bool:
        return True

    def _notes(self) -> Iterator[str]:
        yield from on_likelihood_zeros(self, self.n_likelihood_zeros)
        yield from self._on_approximation()

    def _details(self) -> dict[str, Any]:
        keys = (
            *("has_overall_effect", "adjustment_factor", "acceptance_region", "feasible_range"),
            "n_likelihood_zeros",
        )
        tests = {name: test_dict(test) for name, test in self.tests.items()}
        return {key: getattr(self, key) for key in keys} | {"tests": tests}

    def _sections(self) -> list[Section]:
        if not self._is_curved:
            return [Section(above=f"{'An' if self.has_overall_effect else 'No'} overall effect")]
        accepted, feasible = (
            "{:.4f} to {:.4f}".format(*ends)
            for ends in (self.acceptance_region, self.feasible_range)
        )
        factor = f"Adjustment factor {self.adjustment_factor:.6f}"
        below = f"{factor}; 95% acceptance {accepted}; feasible {feasible}"
        return [Section(test_rows(self.tests), above="No overall effect", below=below)]
