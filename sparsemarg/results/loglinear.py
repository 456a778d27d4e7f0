"""The fit of a log-linear model, alone or with marginal constraints."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError
from ..memory import in_figures, require
from ..models.base import Names
from ..models.joint import JointProblem
from ..solvers.control import Control
from ..solvers.loglinear.constrained import JointSolution
from ..solvers.loglinear.facial import support
from ..solvers.loglinear.solve import LoglinearSolution
from ..tables.factored import ratio
from ..tables.levels import Label
from ..tables.stack import Axes, Stack
from .chisquare import ChiSquareTest
from .estimates import Estimates
from .fit import checked_errors
from .layout import Section
from .notes import counted, on_likelihood_zeros
from .parameters import Covariance
from .scoped import ScopedFit

_FEW_PARAMETERS = 2000  # with more, `summary` and `to_dict` leave out what needs their covariance
_FEW_CELLS = 10**6
_VANISHING = 1e-6  # of one observation


class LoglinearFit(ScopedFit):
    """A fit with a log-linear part. Its cells are those of the table, or of the model's `margin`.

    Attributes:
        dimension: The number of free parameters of the log-linear part, the constant included.
        face_dimension: How many of them the data can estimate. `None` if that is not known.
        df_is_bound: Whether the facial set was out of reach, so that `df` is only an upper bound.
    """

    def __init__(
        self, problem: JointProblem, solution: LoglinearSolution, control: Control
    ) -> None:
        super().__init__(problem, solution, control, solution.table)
        self._problem, self._solution = problem, solution
        self._constrained = isinstance(solution, JointSolution)
        self.dimension: int = solution.dimension
        self.face_dimension: int | None = solution.face_dimension
        self.df_is_bound: bool = solution.face_dimension is None and not self._constrained
        self.nominal_df = solution.n_allowed - solution.dimension
        if isinstance(solution, JointSolution):
            self.nominal_df += solution.n_constraints

    @cached_property
    def n_likelihood_zeros(self) -> int | None:
        """Cells that the extended MLE fits as zero, other than structural zeros.

        With `df_is_bound`, those that were found. `None` if the table is too large to tell.
        """
        if not self._constrained:
            return self._solution.n_allowed - self._solution.table.n_positive()
        return int(self._zeros().sum()) if prod(self._problem.cells.shape) <= _FEW_CELLS else None

    @cached_property
    def df(self) -> int:
        if self._constrained:
            return self.nominal_df
        n_positive = self._solution.n_allowed - (self.n_likelihood_zeros or 0)
        if self.face_dimension is not None:
            return n_positive - self.face_dimension
        # A cell that leaves the face takes at most one parameter with it, and the observed cells of
        # any generator have one each.
        cells, generators = self._problem.cells, self._problem.family.generators
        least = max((cells.collapse(axes).n_observed for axes in generators if axes), default=1)
        return min(self.nominal_df, n_positive - least)

    @property
    def _df_allows_for_zeros(self) -> bool:
        return not self._constrained

    @property
    def mle_exists(self) -> bool | None:
        if self.n_likelihood_zeros or self.boundary:
            return False
        return None if self.df_is_bound or self.n_likelihood_zeros is None else True

    @cached_property
    def boundary(self) -> bool:  # type: ignore[override]
        problem, solution = self._problem, self._solution
        if isinstance(solution, JointSolution):
            allowed = support(problem.family) if problem.family.has_structural_zeros else None
            return any(
                (self._is_zero(solution.table.margin(axes), problem.cells.margin(axes))
                & (allowed is None or allowed.margin(axes) > 0)).any()
                for axes in solution.stack.margins
            )  # fmt: skip
        if not self.n_likelihood_zeros:
            return False
        if not problem.family.is_hierarchical or problem.family.has_structural_zeros:
            allowed = support(problem.family)
            return any(
                ((solution.table.margin(axes) == 0) & (allowed.margin(axes) > 0)).any()
                for axes in problem.family.stack.margins
            )
        margins = (problem.cells.collapse(axes) for axes in problem.family.generators if axes)
        return any(margin.n_observed < prod(margin.shape) for margin in margins)

    def likelihood_zeros(self) -> list[tuple[Label, ...]]:
        """Those cells, each by its labels, with the variables in the order of the table."""
        if self.n_likelihood_zeros == 0:
            return []
        shape = self._problem.cells.shape
        way_out = "n_likelihood_zeros counts them, and margin(...) shows where some are"
        needed = 32 * prod(shape) + (self.n_likelihood_zeros or 0) * (100 + 16 * len(shape))
        require(needed, f"Listing the zeros among {in_figures(prod(shape))} cells", way_out)
        levels = [self.levels[self.table.names[axis]] for axis in self._problem.axes]
        cells = np.argwhere(self._zeros()).tolist()
        return [tuple(labels[i] for labels, i in zip(levels, cell)) for cell in cells]

    def parameters(self, errors: str = "expected") -> Estimates:
        """Those of any `Parameterization` in the model; or else the log-linear parameters, each
        effect coded against the first levels."""
        if self._declared():
            return super().parameters(errors)
        if checked_errors(errors) == "observed" and self._constrained:
            raise ModelError("Under constraints, log-linear parameters have only errors='expected'")
        return self._variances.parameters

    @cached_property
    def _variances(self) -> Covariance:
        return Covariance(self._problem, self._solution)

    @cached_property
    def _wald(self) -> ChiSquareTest:
        """The weighted regression of `log n` on the design. It needs every cell to be observed."""
        family, cells = self._problem.family, self._problem.cells
        full = cells.n_observed == prod(cells.shape) <= _FEW_CELLS
        if self._constrained or not full or self.dimension > _FEW_PARAMETERS:
            return ChiSquareTest(math.nan, self.df)
        n = cells.margin(range(len(cells.shape))).ravel()
        columns, y = family.rows().T.tocsr(), np.log(n) - family.offset()
        information = columns.multiply(n) @ columns.T
        kept = linalg.independent_rows(information)
        solve = linalg.Factoriser().factor(information[kept][:, kept].toarray()).solve
        residuals = y - columns[kept].T @ solve(columns[kept] @ (n * y))
        return ChiSquareTest(float((n * residuals**2).sum()), self.df)

    def _telling_margins(self) -> list[Names]:
        """The generators have no residuals. So the table if it is small, or else the pair or the
        triple of its first variables that fits worst."""
        axes, shape = self._problem.axes, self.table.shape

        def misfit(some: Axes) -> float:
            m = self._margin(some)
            return float(ratio((self.table._cells.margin(some) - m) ** 2, m).mean())

        if prod(shape[axis] for axis in axes) > 400:
            few = [some for order in (2, 3) for some in combinations(axes[:8], order)]
            few = [some for some in few if prod(shape[axis] for axis in some) <= 2500]
            axes = max(few, key=misfit, default=axes[:1])
        return [tuple(self.table._levels_of(axes))]

    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        return self._variances.variances(self._inner(axes), cells)

    def _covariance(self, stack: Stack, J: linalg.Sparse) -> Floats:
        inner = Stack(self._problem.cells.shape, map(self._inner, stack.margins))
        return self._variances.of_functions(inner, J)

    def _errors_are_cheap(self) -> bool:
        cells = self._solution.table.tree.stack.size
        return self.converged and self.dimension <= _FEW_PARAMETERS and cells <= 10 * _FEW_CELLS

    def _zeros(self) -> "np.ndarray":
        problem, every = self._problem, range(len(self._problem.cells.shape))
        m = self._solution.table.margin(every)
        zero = self._is_zero(m, problem.cells.margin(every)) if self._constrained else m == 0
        return zero & np.isfinite(problem.family.offset()).reshape(m.shape)

    def _is_zero(self, fitted: Floats, observed: Floats) -> "np.ndarray":
        """Under constraints zeros are approached, and so are told by their size."""
        mean = self.table.total / prod(self._problem.cells.shape)
        return (observed == 0) & (
            fitted < _VANISHING * min(1.0, mean) * self._solution.n_allowed / fitted.size
        )

    def _notes(self) -> Iterator[str]:
        yield from on_likelihood_zeros(self, self.n_likelihood_zeros or 0, self.df_is_bound)
        if self.df_is_bound:
            yield (
                "The exact facial set is out of reach, so df is an upper bound, and so is the"
                " p-value."
            )
        yield from self._on_approximation()

    def _has_parameters(self) -> bool:
        return not self._declared() or super()._has_parameters()

    def _details(self) -> dict[str, Any]:
        keys = "dimension", "face_dimension", "n_likelihood_zeros", "df_is_bound"
        return {key: getattr(self, key) for key in keys}

    def _sections(self) -> list[Section]:
        text = counted(self.dimension, "log-linear parameter")
        if self.face_dimension not in (None, self.dimension):
            text += f", of which the data can estimate {self.face_dimension:,} combinations"
        return [Section(above=text)]
