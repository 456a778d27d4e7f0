"""What every solver hands over: the fitted table, its linearisation, and what follows from them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from ..arguments import one_of
from ..errors import ModelError, collected, warn
from ..factors.distribution import Distribution
from ..factors.evidence import Evidence
from ..inference.chisquare import ChiSquareTest, as_float
from ..inference.covariance import variances_of
from ..inference.criteria import Criterion
from ..inference.delta import delta_method
from ..inference.influence import scores_along
from ..inference.linearisation import Linearisation
from ..inference.observed import observed_information
from ..inference.parameters import ParameterVector
from ..inference.quadratic import Residuals
from ..inference.rao_scott import Span
from ..inference.sparseness import Sparseness
from ..margins.cells import DenseCells, SparseCells
from ..margins.stack import Axes
from ..models.base import Functional
from ..models.effects import Effects
from ..models.graphs import Graph
from ..models.independences import doubt_of_smoothness
from ..models.names import Names
from ..problems.base import Problem
from ..problems.marginal import MarginalProblem, lower_marginal
from ..tables.crosstab import Crosstab
from ..tables.survey.survey import Survey
from .certificate import Convergence

VANISHING = 1e-7  # a fitted count, as a share of one observation
_MOST_UNASKED = 1000  # parameters that a summary works out
_MOST_SHOWN = 10**6  # cells of a margin

_VAST = 10**9  # cells; past this, a multiple of their number has lost the digits that matter
ERRORS = "expected", "observed"


def are_few_to_test(n_margins: int, n_cells: int) -> bool:
    """Return whether a summary has time to test each of so many margins alone."""
    return n_margins <= 40 and n_cells <= 1000


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """The maximum of a problem. A subclass adds the numbers that its solver found.

    Everything else is worked out from those when it is first asked for. Axes are those of `table`.
    """

    problem: Problem
    convergence: Convergence

    # The estimate

    @property
    def table(self) -> Crosstab:
        """The observed counts, with the levels that the fit has."""
        return self.problem.table

    @property
    def manifest(self) -> Names:
        """The variables that are not latent."""
        return self.table.names

    @property
    def responses(self) -> Names:
        """The variables that the likelihood is of."""
        return self.manifest

    @property
    def classical(self) -> "Solution":
        """The solution that the deviance and the likelihood are of, which may be another."""
        return self

    @property
    @abstractmethod
    def fitted(self) -> Distribution:
        """The fitted counts."""

    def on_observed(self) -> SparseCells:
        """Return the fitted counts of the observed cells, for another fit to start from."""
        raise ModelError("Only a maximum-likelihood fit of complete data can serve as a start")

    def product_for(self, records: Ints, columns: Any) -> tuple[Evidence, Floats]:
        """Return the E step of some records under the fit, and the entries of its factors.

        `columns` are the data that the records were coded from.
        """
        shape = self.table.shape
        return Evidence.of_factors(shape, self.fitted.as_factors(), records)

    def exact_margin(self, axes: Sequence[int]) -> Floats:
        """Return a fitted margin with zero for each empty cell that tends to it."""
        m, observed = self.fitted.margin(axes), self.table.counts_in(axes)
        return np.where((m < VANISHING * self.table.unit) & (observed == 0), 0.0, m)

    def doubt_of_margin(self, axes: Sequence[int]) -> str | None:
        """Return why another maximum may have another margin over `axes`, if one may."""
        return None

    def checked_axes(self, names: Sequence[str], copies: int) -> list[int]:
        """Return the axes of a margin that a user asks for, and warn if it is not unique."""
        axes = self.table.array_axes(names, copies)
        if doubt := self.doubt_of_margin(axes):
            warn(doubt)
        return axes

    # Statistics

    @property
    @abstractmethod
    def deviance(self) -> float: ...

    @property
    @abstractmethod
    def pearson(self) -> float: ...

    @property
    @abstractmethod
    def empty_mass(self) -> float: ...

    @property
    @abstractmethod
    def nominal_df(self) -> int: ...

    @property
    @abstractmethod
    def df(self) -> int: ...

    @property
    @abstractmethod
    def boundary(self) -> bool: ...

    @property
    def df_allows_for_zeros(self) -> bool:
        return False

    @property
    def mle_exists(self) -> bool | None:
        return not self.boundary

    @property
    def maxima(self) -> tuple[float, ...]:
        return self.convergence.maxima

    @property
    def starts_at_best(self) -> tuple[int, int]:
        """How many starts reached this maximum, and how many there were."""
        most = self.deviance + 1e-6 * (1 + self.deviance)
        return sum(deviance <= most for deviance in self.maxima), len(self.maxima)

    @property
    def active(self) -> Ints:
        """The rows of the inequalities that hold as equalities."""
        return np.empty(0, np.int64)

    @property
    def active_names(self) -> list[str]:
        return []

    @cached_property
    def loglik(self) -> float:
        parts = cellwise.each(cellwise.saturated, (self.table.cells.counts,), self.table.total)
        return sum(parts) - self.deviance / 2

    @property
    def wald_test(self) -> ChiSquareTest:
        """The Wald test of the model, whose statistic is NaN where it is undefined."""
        return ChiSquareTest(math.nan, self.df)

    @property
    def n_effective(self) -> float:
        """The number of records that the variance of the constraints is estimated from."""
        return self.table.total

    @property
    def score_test(self) -> ChiSquareTest:
        return ChiSquareTest(self.pearson, self.df)

    @property
    def leading_test(self) -> tuple[str, ChiSquareTest]:
        """The test that `pvalue` is of, with its name."""
        return "Deviance", ChiSquareTest(self.deviance, self.df)

    def tests(self) -> dict[str, ChiSquareTest]:
        """Return the tests for a summary, by name."""
        return dict(
            [self.leading_test, ("Score (Pearson)", self.score_test), ("Wald", self.wald_test)]
        )

    @property
    @abstractmethod
    def sparseness(self) -> Sparseness:
        """Which of the classical tests hold on this table."""

    @property
    def way_to_test(self) -> str:
        """What to do if no test serves this fit."""
        return "use fewer variables or levels"

    def assumption(self, kind: str) -> str | None:
        """Return what a test of this kind assumes of any blanks."""
        return None

    def residuals(self) -> Iterator[Residuals]:
        """Yield uncorrelated sets of residuals, on which the model can be tested at any size."""
        return iter(())

    @cached_property
    def n_parameters(self) -> int:
        """The dimension of the model for the whole table, with the sampling totals held."""
        n_totals = self.table.size_of(self.problem.sampling.strata)
        return self.table.n_cells - n_totals - self.nominal_df

    @property
    def criteria_are_absolute(self) -> bool:
        """Whether AIC and BIC start from `-2 loglik`, as the deviance would cost their digits."""
        is_vast = self.table.size_of(self.manifest) > _VAST and self.n_parameters < self.nominal_df
        return is_vast or math.isnan(self.deviance)

    def criterion(self, price: float) -> Criterion:
        """Return the information criterion that charges `price` for each parameter."""
        levels, given = self.table.levels, self.problem.data.levels
        # The cells of empty levels that matching by label added are not the data's.
        added = prod(len(levels[x]) for x in self.manifest) - prod(
            len(given[x]) for x in self.manifest
        )
        loglik, n_parameters = self.given_total
        if self.criteria_are_absolute:
            value, added = -2 * loglik + price * as_float(n_parameters), 0
        else:
            value = self.deviance - price * as_float(self.n_restrictions)
        return Criterion(value, -2 * loglik, n_parameters - added, price)

    @property
    def given_total(self) -> tuple[float, int]:
        """The log-likelihood and the number of parameters, with the total taken as fixed."""
        return self.loglik, self.n_parameters

    @property
    def n_restrictions(self) -> int:
        """The parameters of the saturated table that the model lacks, structural zeros included."""
        n_totals = self.table.size_of(self.problem.sampling.strata)
        return self.table.size_of(self.manifest) - n_totals - self.given_total[1]

    @cached_property
    def cache(self) -> dict[str, Any]:
        """Where the functions of a solution keep what is slow to work out."""
        return {}

    # Errors

    @property
    @abstractmethod
    def linearisation(self) -> Linearisation:
        """The fit to first order, with the expected information."""

    @property
    def survey(self) -> Survey | None:
        """The sample, if the data have a design."""
        return self.problem.data.survey

    @cached_property
    def sampled(self) -> Linearisation:
        """The linearisation that errors are from, which has any design."""
        return self.linearisation.of_table(self.table, self.problem.data)

    def sampled_for(self, axes: Iterable[int]) -> Linearisation:
        """Return the linearisation that the errors of margins within `axes` are from."""
        return self.sampled

    def span(self) -> Span:
        """Return the scores, or else the constraints, of a survey's records."""
        at = self.sampled
        assert at.sample is not None
        return Span(scores_along(at, at.sample.codes, at.information.directions()), at.is_dual)

    def observed_linearisation(self) -> Linearisation:
        """Return the fit to first order with the observed information, which lists the cells."""
        given = self.problem
        is_whole = isinstance(given, MarginalProblem)
        problem = lower_marginal(given.data, given.model, given.sampling, is_whole)
        m = self.exact_margin(self.table.array_axes(self.table.names, copies=8))
        fitted = DenseCells(m.shape, m.ravel()).listed()
        slack = np.setdiff1d(problem.constraints.bounded, self.active)
        rows = np.delete(np.arange(len(problem.constraints)), slack)
        n = self.table.cells.listed().at(fitted.codes)
        return observed_information(
            problem, rows, fitted, sparse.eye_array(len(n), format="csr"), n
        )

    @property
    def crowding(self) -> float:
        """The number of marginal constraints for each record. Many make the errors too small."""
        is_marginal = isinstance(getattr(self.problem, "marginal", self.problem), MarginalProblem)
        each = self.survey.kish if self.survey else self.table.unit
        return self.df / self.table.total * each if is_marginal else 0.0

    def variances(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        """Return the variances of the fitted counts and the residuals, in a sorted margin."""
        return variances_of(self.sampled_for(axes), axes, cells)

    def estimate(self, functionals: Sequence[Functional], errors: str) -> ParameterVector:
        """Return functionals of the fitted table, with their covariance."""
        is_expected = one_of("errors", errors, ERRORS) == "expected"
        used = (axis for one in functionals for x in one.margins() for axis in self.table.axes(x))
        at = self.sampled_for(used) if is_expected or self.survey else self.observed_linearisation()

        def margin(axes: Axes) -> Floats:
            return self.exact_margin(self.checked_axes(list(self.table.levels_of(axes)), 4))

        with collected() as said:
            estimates = delta_method(self.table, functionals, margin, at, self.crowding)
        for message, category in said[:1]:  # one margin that is not unique is enough to hear of
            warn(message, category)
        return estimates

    def declared(self) -> list[Functional]:
        """Return the parameters that the model's terms name."""
        terms = self.problem.terms
        return list(dict.fromkeys(one for term in terms for one in term.parameters(self.table)))

    def parameters(self, errors: str) -> ParameterVector:
        if not (declared := self.declared()):
            model = self.problem.model
            raise ModelError(f"'{model}' names no parameters; use estimate(fit, coefficient)")
        return self.estimate(declared, errors)

    # What a summary should show

    @property
    def errors_are_cheap(self) -> bool:
        """Whether a summary should work out standard errors unasked."""
        return self.convergence.converged

    @property
    def misfits_are_cheap(self) -> bool:
        """Whether a summary should look for the margins that fit worst unasked."""
        return are_few_to_test(*self.cache.get("tested", (0, 0)))

    @property
    def has_few_parameters(self) -> bool:
        """Whether there are parameters, and few enough to show unasked."""
        sizes = [one.size() if isinstance(one, Effects) else 1 for one in self.declared()]
        return 0 < sum(sizes) <= _MOST_UNASKED

    def shows(self, names: Names) -> bool:
        """Return whether a summary should have this margin of the model."""
        return True

    def modelled_margins(self) -> list[Names]:
        """Return each margin to show once, as the model first names it."""
        named: dict[frozenset[str], Names] = {}
        for term in self.problem.terms:
            # A graph is shown by its families, whatever it expands to.
            for part in [term] if isinstance(term, Graph) else term.expanded(self.table):
                for names in part.shown():
                    if self.table.size_of(names) <= _MOST_SHOWN and self.shows(names):
                        named.setdefault(frozenset(names), names)
        return list(named.values())

    def residual_margins(self) -> list[Names]:
        """Return the margins whose residuals a picture should show."""
        return self.modelled_margins() or [self.table.names[:1]]

    def doubts(self) -> Iterator[str]:
        """Yield what `fit` warns of, besides not converging."""
        if doubt := doubt_of_smoothness(self.problem.model):
            yield doubt
        graphs = (term for term in self.problem.terms if isinstance(term, Graph))
        yield from filter(None, (graph.doubt_of_smoothness for graph in graphs))

    @abstractmethod
    def notes(self) -> Iterator[str]:
        """Yield notes on zeros, and on how far the chi-square approximation can be trusted."""

    def __getstate__(self) -> dict[str, Any]:
        # Cached factorisations cannot be pickled, and are quickly made again.
        return {field.name: getattr(self, field.name) for field in fields(self)}
