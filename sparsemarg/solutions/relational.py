"""The solution of a relational model, with the statistics of Forcina's section 4."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..arguments import one_of
from ..factors.distribution import Density
from ..inference.covariance import coordinates_of
from ..inference.linearisation import DenseInformation, Linearisation
from ..inference.parameters import ParameterVector
from ..inference.quadratic import Residuals
from ..inference.residuals import free_margins, parametric_residuals
from ..linalg import Matrix
from ..margins.cells import Cells
from ..margins.stack import Axes
from ..memory import require
from ..problems.relational import RelationalProblem
from ..problems.relational_designs import ListedDesign, RelationalDesign, design_of
from .base import ERRORS
from .notes import on_likelihood_zeros
from .parametric import FEW_PARAMETERS, MarginModelSolution


@dataclass(frozen=True, eq=False)
class RelationalSolution(MarginModelSolution):
    problem: RelationalProblem
    zeros: Ints  # the rows of `X` that are likelihood zeros, or the items that nobody bought
    theta: Floats  # of the probabilities, or of the intensities
    adjustment_factor: float
    loglik_with_constant: float  # `sum(n log pi)`, were the overall effect added

    @cached_property
    def design(self) -> RelationalDesign:
        return design_of(self.problem, self.zeros)

    @cached_property
    def density(self) -> "_Multiplicative":
        theta = self.theta.copy()
        theta[0] += 0.0 if self.problem.strata is None else math.log(self.table.total)
        return _Multiplicative(self.problem.cells.shape, self.design, theta)

    @property
    def is_curved(self) -> bool:
        """Whether the model is a curved exponential family: for probabilities, with no constant."""
        return self.problem.strata is not None and self.design.constant is None

    @property
    def n_likelihood_zeros(self) -> int:
        return self.design.n_allowed - self.design.n_cells

    @property
    def nominal_df(self) -> int:
        return self.design.n_allowed - self.design.dimension

    @property
    def df(self) -> int:
        return self.design.n_cells - len(self.design.columns)

    @property
    def df_allows_for_zeros(self) -> bool:
        return True

    @property
    def boundary(self) -> bool:
        return self.n_likelihood_zeros > 0

    @cached_property
    def loglik(self) -> float:
        total, is_poisson = self.table.total, self.problem.strata is None
        return super().loglik + (total * (math.log(total) - 1) if is_poisson else 0.0)

    @property
    def given_total(self) -> tuple[float, int]:
        return super().loglik, self.n_parameters - (self.problem.strata is None)

    @cached_property
    def multiplier_error(self) -> float:
        """The standard error of the multiplier: Forcina's (6)."""
        if not self.is_curved:
            return 0.0
        s = self.design.margins(self.theta)[1:]
        return float((self.table.total * s @ self.design.slope(self.theta, s)[1:]) ** -0.5)

    @cached_property
    def linearisation(self) -> Linearisation:
        def jacobian(axes: Axes) -> Matrix:
            return self.design.cross(self.density.theta, self.problem.inner(axes))

        def scores_of(codes: Ints) -> Matrix:
            is_listed = isinstance(self.design, ListedDesign)
            return self.design.rows(codes) if is_listed else codes[:, self.design.columns] * 1.0

        at = Linearisation(self.fitted, jacobian, self._information, self.problem.strata)
        return replace(at, holds_total=False, scores_of=scores_of, score_axes=self.problem.axes)

    def residuals(self) -> Iterator[Residuals]:
        problem, records = self.problem, self.problem.cells.listed()
        margins = free_margins(len(problem.axes), [])
        return parametric_residuals(problem, self.linearisation, self.density, records, margins)

    @cached_property
    def n_parameters(self) -> int:
        others = self.table.n_cells // prod(self.problem.cells.shape) - 1
        free = self.design.dimension - (self.problem.strata is not None)
        return free + others * self.design.n_allowed

    def parameters(self, errors: str) -> ParameterVector:
        design, size = self.design, len(self.problem.labels)
        theta, columns = np.full(size, np.nan), np.asarray(design.columns)
        theta[design.columns] = np.where(design.estimable(), self.theta[1:], np.nan)
        is_observed = one_of("errors", errors, ERRORS) == "observed"
        scale = self.adjustment_factor**0.5 if is_observed and not self.survey else 1.0
        rows = linalg.selection(columns, np.full(len(columns), scale), size).T.tocsr()
        return coordinates_of(self.sampled, self.problem.labels, theta, rows).as_logarithms()

    @property
    def errors_are_cheap(self) -> bool:
        return self.convergence.converged and len(self.theta) <= FEW_PARAMETERS

    @property
    def has_few_parameters(self) -> bool:
        return True

    def notes(self) -> Iterator[str]:
        yield from on_likelihood_zeros(self, self.n_likelihood_zeros)

    @cached_property
    def _information(self) -> DenseInformation:
        size = len(self.design.columns)
        require(40 * size**2, f"The covariance of {size:,} parameters", "use fewer subsets")
        gram = linalg.as_dense(self.design.gram(self.density.theta))
        free = DenseInformation.of(gram[1:, 1:])
        return free if self.problem.strata is None else free.holding(gram[:1, 1:], 1e-8)


@dataclass(eq=False)
class _Multiplicative(Density):
    shape: tuple[int, ...]
    design: RelationalDesign
    theta: Floats  # of the counts

    def margin(self, axes: Sequence[int]) -> Floats:
        return self.design.margin(self.theta, list(axes))

    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        listed = cells.listed()
        yield listed.counts, self.theta[0] + self.design.rows(listed.codes) @ self.theta[1:]

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        return self.design.draw(self.theta, n, rng)
