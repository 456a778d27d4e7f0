"""The result of a fit."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from ..atomic import FilePath
from ..errors import ModelError, SparsemargError, TooLargeError, collected, listing, warn
from ..linalg import Breakdown, Sparse
from ..models.base import Model, Names
from ..models.coefficients.base import Coefficient
from ..models.effects import Effects
from ..models.independences import doubt_of_smoothness
from ..models.problem import Sampling, Scoped, lower
from ..solvers.certificate import Certificate, Solved
from ..solvers.control import Control
from ..tables.cells import DenseCells, SparseCells
from ..tables.frames import Frame
from ..tables.levels import Levels
from ..tables.stack import Axes, Stack, arrange
from ..tables.table import Table
from . import plots, simulation
from .chisquare import ChiSquareTest, as_float
from .covariance import standardised
from .delta import Covariance, delta_method
from .estimates import Estimates
from .export import to_dict
from .layout import Section
from .margins import modelled_margins
from .observed import observed_covariance
from .summary import report

_RESIDUALS = ("adjusted", "pearson", "raw")
_MOST_UNASKED = 1000  # parameters that `summary` and `to_dict` work out
_VANISHING = 1e-7  # of the mean count of an observed cell, or of one observation


def checked_errors(errors: str, choices: Sequence[str] = ("expected", "observed")) -> str:
    if errors not in choices:
        raise SparsemargError(
            f"errors must be one of {listing(map(repr, choices))}, not {errors!r}"
        )
    return errors


class Fit(ABC):
    """A maximum-likelihood fit, as `fit` returns it. Statistics are against the saturated table.

    Attributes:
        table: The data, with any empty levels that matching by label added.
        model: The model.
        sampling: "multinomial", "poisson" or "product-multinomial".
        method: The solver that ran.
        n_iter: Its iterations.
        converged: True only if every check of `certificate` passes.
        certificate: The evidence that this is the maximum.
        deviance: `2 sum(n log(n/m))`.
        nominal_df: The number of independent constraints.
        boundary: Whether a modelled margin has a cell fitted as zero.
        empty_mass: The fitted count on cells where nothing was observed.
        maxima: The deviance that each of several `starts` reached, or NaN where it did not
            converge.
    """

    table: Table
    model: Model
    sampling: str
    method: str
    n_iter: int
    converged: bool
    certificate: Certificate
    deviance: float
    nominal_df: int
    boundary: bool
    empty_mass: float
    maxima: tuple[float, ...] = ()

    def __init__(self, problem: Scoped, solution: Solved, control: Control) -> None:
        self._scope = problem
        self._data, self.table, self.model = problem.data, problem.table, problem.model
        self.sampling, self._strata = problem.sampling.scheme, problem.sampling.strata
        self.method, self.n_iter, self._failure = solution.method, solution.n_iter, solution.failure
        self.converged, self.certificate = solution.failure is None, solution.certificate
        self._control = replace(control, callback=None)

    @property
    def levels(self) -> dict[str, Levels]:
        """The labels along each axis of `margin` and the other arrays."""
        return self.table.levels

    @property
    @abstractmethod
    def df(self) -> int:
        """`nominal_df`, corrected for likelihood zeros or for empty strata."""

    @property
    def _df_allows_for_zeros(self) -> bool:
        return False

    @property
    def pvalue(self) -> float:
        """Of the deviance, on `df`."""
        return self._test.pvalue

    @property
    def log_pvalue(self) -> float:
        """Its natural logarithm, which does not underflow."""
        return self._test.log_pvalue

    @property
    @abstractmethod
    def pearson(self) -> float:
        """`sum((n - m)^2 / m)`, over the empty cells too."""

    @cached_property
    def loglik(self) -> float:
        """`sum(n log pi)`, with `pi` the fitted counts over the total."""
        parts = cellwise.each(cellwise.saturated, (self.table._cells.counts,), self.table.total)
        return sum(parts) - self.deviance / 2

    @property
    def aic(self) -> float:
        """`deviance - 2 df`."""
        return self.deviance - 2 * as_float(self.df)

    @property
    def bic(self) -> float:
        """`deviance - df log(total)`."""
        return self.deviance - as_float(self.df) * math.log(self.table.total)

    @property
    @abstractmethod
    def mle_exists(self) -> bool | None:
        """Whether the maximum is interior. `None` if that is not known."""

    @property
    def active_constraints(self) -> list[str]:
        """The inequalities that hold as equalities. `df` counts them."""
        return []

    def margin(self, *names: str) -> Floats:
        """The fitted counts summed over all other variables, with axes in the order asked."""
        return self._margin(self._axes(names, copies=3)).copy()

    def to_array(self) -> Floats:
        """All the fitted counts. Refused if too large to hold."""
        return self.margin(*self._manifest)

    def standard_errors(self, *names: str) -> Floats:
        """Those of `margin(*names)`, or of every cell, from the expected information."""
        return np.sqrt(self._variances_of(self._axes(names or self._manifest, copies=40))[0])

    def residuals(self, *names: str, kind: str = "adjusted") -> Floats:
        """Observed minus fitted counts in a margin. With no names, in every cell.

        Args:
            kind: "adjusted" divides by the standard error of the difference, "pearson" by the root
                of the fitted count, and "raw" by nothing. The result is NaN where that is zero.
        """
        if kind not in _RESIDUALS:
            raise SparsemargError(
                f"kind must be one of {listing(map(repr, _RESIDUALS))}, not {kind!r}"
            )
        axes = self._axes(names or self._manifest, copies=40 if kind == "adjusted" else 5)
        fitted = self._margin(axes)
        raw = self.table._cells.margin(axes) - fitted
        if kind == "raw":
            return raw
        return standardised(raw, fitted if kind == "pearson" else self._variances_of(axes)[1])

    def parameters(self, errors: str = "expected") -> Estimates:
        """What the model leaves free or is about: `beta` of a design, or parameters by name.

        `errors` says which information the standard errors are from: "expected" or "observed".
        """
        if not (declared := self._declared()):
            raise ModelError(f"'{self.model}' names no parameters; use estimate(fit, coefficient)")
        return self._estimate(declared, errors)

    def wald_test(self) -> ChiSquareTest:
        """The constraints at the observed table, against their variance there.

        The statistic is NaN, with a warning, where zeros in the data leave it undefined, and for
        the kinds of model that have no such test.
        """
        if math.isnan(self._wald.statistic):
            warn(
                "The Wald test is undefined, for this kind of model or with these zeros; use the"
                " deviance"
            )
        return self._wald

    def score_test(self) -> ChiSquareTest:
        """The multipliers against their variance. At the maximum that is Pearson's statistic."""
        return ChiSquareTest(self.pearson, self.df)

    def summary(self) -> str:
        """The tests, the observed and fitted margins by label, and any cautions."""
        return report(self).text()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data: what `sparsemarg fit --json` prints."""
        return to_dict(self)

    def to_frame(self, *names: str, backend: str = "pandas") -> Any:
        """A dataframe with a row for each cell of a margin, or of the table.

        After its labels come `observed`, `fitted`, `standard_error` and the adjusted `residual`.
        `backend` is "pandas", "polars" or "pyarrow".
        """
        return self._frame(names).native(backend)

    def to_csv(self, path: FilePath, *names: str) -> None:
        """Write the rows of `to_frame`."""
        self._frame(names).to_csv(path)

    def sample(self, n: int, seed: Any = None, *, backend: str = "pandas") -> Any:
        """A dataframe of `n` records, drawn independently from the fitted distribution."""
        return Frame(self.levels, simulation.records(self, n, seed), {}).native(backend)

    def plot(self, kind: str = "all", *names: str) -> Any:
        """A matplotlib figure.

        Args:
            kind: "margins", observed against fitted with intervals; "residuals", as a heat map;
                "convergence"; or "all".
            names: The margin to show, in place of those of the model.
        """
        return plots.plot(self, kind, tuple(self.table._levels_of(self._axes(names, copies=4))))

    def save(self, path: FilePath) -> None:
        """Write a file that `load` opens, in this release and in every later one."""
        from ..saving import save

        save(self, path)

    def _repr_html_(self) -> str:
        return report(self).html()

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        name = next(iter(self._tests())) if math.isnan(self.deviance) else "deviance"
        return f"<Fit of {self.model}: {name} {self._test}{state}>"

    @property
    def _test(self) -> ChiSquareTest:
        """The one that `pvalue` is of."""
        return ChiSquareTest(self.deviance, self.df)

    def _tests(self) -> dict[str, ChiSquareTest]:
        """For `summary`, that one first."""
        return {"Deviance": self._test, "Score (Pearson)": self.score_test(), "Wald": self._wald}

    @property
    def _wald(self) -> ChiSquareTest:
        """NaN where it is undefined."""
        return ChiSquareTest(math.nan, self.df)

    @abstractmethod
    def _margin(self, axes: Sequence[int]) -> Floats:
        """By the table's axes."""

    @abstractmethod
    def _observed_part(self) -> SparseCells:
        """The fitted counts of the observed cells."""

    @abstractmethod
    def _draw(self, n: int, rng: np.random.Generator) -> Ints:
        """The level numbers of `n` independent records."""

    @abstractmethod
    def _is_unique(self, axes: Sequence[int]) -> bool:
        """Whether every maximum has this margin."""

    @abstractmethod
    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        """Of the fitted counts and of the residuals, in some cells of a sorted margin."""

    @abstractmethod
    def _covariance(self, stack: Stack, J: Sparse) -> Floats:
        """From the expected information, of what has these derivatives by the stacked margins."""

    @abstractmethod
    def _notes(self) -> Iterator[str]:
        """On zeros, and on how far the chi-square approximation can be trusted."""

    @property
    def _manifest(self) -> Names:
        """The variables that are not latent."""
        return self.table.names

    @property
    def _reported(self) -> Table:
        """The table that a summary describes."""
        return self.table

    def _doubts(self) -> Iterator[str]:
        """What `fit` warns of, besides not converging."""
        if doubt := doubt_of_smoothness(self.model):
            yield doubt

    def _shows(self, names: Names) -> bool:
        """Whether a summary should have this margin of the model."""
        return True

    def _errors_are_cheap(self) -> bool:
        """Whether `summary` and `to_dict` should work out standard errors unasked."""
        return self.converged

    def _declared(self) -> list[Coefficient]:
        return list(
            dict.fromkeys(one for term in self.model._terms for one in term.parameters(self.table))
        )

    def _has_parameters(self) -> bool:
        """Whether there are some, and few enough to show unasked."""
        sizes = [one._size() if isinstance(one, Effects) else 1 for one in self._declared()]
        return 0 < sum(sizes) <= _MOST_UNASKED

    def _shown_parameters(self) -> Estimates | None:
        with suppress(TooLargeError, Breakdown), collected():
            return (
                self.parameters() if self._errors_are_cheap() and self._has_parameters() else None
            )
        return None

    def _estimate(self, coefficients: Sequence[Coefficient], errors: str) -> Estimates:
        covariance = self._covariance if checked_errors(errors) == "expected" else self._observed()

        def margin(axes: Axes) -> Floats:
            return self._exact_margin(self._axes([self.table.names[axis] for axis in axes], 4))

        with collected() as said:
            estimates = delta_method(self.table, coefficients, margin, covariance)
        for message, category in said[:1]:  # one margin that is not unique is enough to hear of
            warn(message, category)
        return estimates

    def _exact_margin(self, axes: Sequence[int]) -> Floats:
        """With zero for an empty cell that tends to it."""
        m, cells = self._margin(axes), self.table._cells
        tiny = _VANISHING * min(1.0, self.table.total / cells.n_observed)
        return np.where((m < tiny) & (cells.margin(axes) == 0), 0.0, m)

    def _observed(self) -> Covariance:
        problem = lower(self._data, self.model, Sampling(self.sampling, self._strata))
        m = self._exact_margin(self.table._array_axes(self.table.names, copies=8))
        slack = np.setdiff1d(problem.constraints.bounded, self._active_rows())
        rows = np.delete(np.arange(len(problem.constraints)), slack)
        return observed_covariance(problem, DenseCells(m.shape, m.ravel()).listed(), rows)

    def _active_rows(self) -> Ints:
        """The inequalities that hold as equalities."""
        return np.empty(0, np.int64)

    def _details(self) -> dict[str, Any]:
        """Further keys for `to_dict`."""
        return {}

    def _sections(self) -> list[Section]:
        """Further paragraphs for `summary`."""
        return []

    def _telling_margins(self) -> list[Names]:
        """Where a picture should show the residuals."""
        return modelled_margins(self) or [self.table.names[:1]]

    def _frame(self, names: Sequence[str]) -> Frame:
        axes = self._axes(names or self._manifest, copies=40)
        observed, fitted = self.table._cells.margin(axes), self._margin(axes)
        of_fitted, of_residuals = self._variances_of(axes)
        return Frame.of_arrays(
            self.table._levels_of(axes),
            observed=observed,
            fitted=fitted.copy(),
            standard_error=np.sqrt(of_fitted),
            residual=standardised(observed - fitted, of_residuals),
        )

    def _variances_of(self, axes: Sequence[int]) -> list[Floats]:
        ordered = tuple(sorted(axes))
        shape = [self.table.shape[axis] for axis in ordered]
        return [
            arrange(flat.reshape(shape), axes) for flat in self._variances_at(ordered, slice(None))
        ]

    def _axes(self, names: Sequence[str], copies: int) -> list[int]:
        axes = self.table._array_axes(names, copies)
        if not self._is_unique(axes):
            warn(self._doubt_of([self.table.names[axis] for axis in axes]))
        return axes

    def _doubt_of(self, names: Sequence[str]) -> str:
        """Why a margin is not unique."""
        return (
            "The fit puts mass on empty cells, and other fits as good may spread it differently"
            f" over {listing(names)}; this is the spread of greatest entropy"
        )

    def __getstate__(self) -> dict[str, Any]:
        # A factorisation cannot be pickled, and is quickly made again.
        return {key: value for key, value in vars(self).items() if key != "_variances"}
