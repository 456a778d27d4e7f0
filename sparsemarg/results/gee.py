"""The result of `gee`, and a ranking of such results."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..arguments import one_of
from ..errors import DataError, ModelError, counted, listing
from ..inference.chisquare import ChiSquareTest
from ..inference.parameters import ParameterVector
from ..inference.survey import DesignVariance, totals_of
from ..models.covariates import Formulas
from ..models.formula import INTERCEPT
from ..problems.clusters import GeeLink
from ..report.description import Description, attributes
from ..report.figures import plot_estimates
from ..report.layout import Section, figure
from ..report.parts import ParameterTable, Tests
from ..solutions.covariates import DesignSummary, GeeSolution
from ..solutions.notes import on_dropped, on_failure
from ..tables.levels import Levels
from ..tables.survey.survey import Survey
from .base import Result, warning_text
from .comparisons import Ranking
from .estimates import Estimates
from .terms import test_of_terms

_KEYS = "converged n_iter levels association total n_clusters local_log_odds_ratios"
_CRITERIA = {"qic": "QIC", "qicu": "QICu", "cic": "CIC"}


class _Specification(NamedTuple):
    """What a fit is of. Fits can be ranked if they have the same `data` and `counts`."""

    text: str
    coefficients: set[str]
    data: tuple[object, ...]
    counts: Floats


@dataclass(frozen=True, eq=False, repr=False)
class GEE(Result):
    """The result of `gee`: a marginal regression, fitted by generalized estimating equations.

    Attributes:
        levels: The levels of the response.
        total: The rows that were used.
        converged: Whether the equations hold to `tol`, in the information of one row.
        local_log_odds_ratios: The working log odds ratios: a table for each two occasions in order
            under "uniform-by-pair" and "RC", and otherwise one table, or none.
        association: The name of the working association within a cluster.
        n_clusters: The number of clusters among the rows.
        n_iter: The iterations that were made.

    Examples:
        >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
        >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
        >>> fit = sm.gee(rows, "y", "x", cluster="id")
        >>> fit
        <GEE of y: 2 coefficients>
    """

    levels: Levels
    association: str
    total: int
    n_clusters: int
    local_log_odds_ratios: Floats
    converged: bool
    n_iter: int
    _solution: GeeSolution
    _link: GeeLink
    _formulas: Formulas
    _names: list[str]
    _response: str
    _formula: str
    _counts: Floats  # of the levels of the response
    _dropped: int
    _survey: Survey | DesignSummary | None

    @property
    def qic(self) -> float:
        """Pan's (2001) criterion, `-2 Q + 2 cic`; less is better. NaN unless converged.

        `Q` is the log-likelihood that the rows would have if they were independent.
        """
        return 2 * (self.cic - self._solution.quasi_loglik)

    @property
    def qicu(self) -> float:
        """QIC with the number of coefficients as its penalty, for choosing covariates only.

        It is NaN unless converged, and under a survey design.
        """
        if self._survey or not self.converged:
            return math.nan
        return 2 * (len(self._names) - self._solution.quasi_loglik)

    @property
    def cic(self) -> float:
        """Hin and Wang's (2009) criterion, for choosing the association only; less is better.

        It is the trace of the robust covariance times the information of the fit under
        independence. It is NaN unless converged.
        """
        if not self.converged or (information := self._solution.independent) is None:
            return math.nan
        return float((information * self.parameters().covariance).sum())

    @property
    def scores(self) -> Floats:
        """The levels' scores under "time.exch" or "RC": a row for each table of odds ratios.

        A row adds up to zero, its squares add up to one, and it ends no lower than it starts.
        Under any other association there are no rows.
        """
        return self._scored()[1]

    @property
    def intrinsic_parameters(self) -> Floats:
        """The strength `phi` of the association, for each row of `scores`.

        The local log odds ratios are `phi * outer(diff(scores), diff(scores))`.
        """
        return self._scored()[0]

    def _scored(self) -> tuple[Floats, Floats]:
        c, odds = len(self.levels), self.local_log_odds_ratios
        if self.association not in ("time.exch", "RC") or not len(odds):
            return np.empty(0), np.empty((0, c))
        steps = np.tril(np.ones((c, c - 1)), -1)
        steps -= steps.mean(axis=0)
        values, vectors = linalg.spectra(steps @ odds @ steps.T)
        each, largest = np.arange(len(odds)), np.abs(values).argmax(axis=1)
        scores = vectors[each, :, largest]
        return values[each, largest], np.where(scores[:, -1:] < scores[:, :1], -scores, scores)

    def parameters(self, errors: str = "robust") -> Estimates:
        """Return the regression coefficients, with their standard errors.

        Args:
            errors: "robust", from the sandwich, or "naive", from the working model. Under a design
                the sandwich is the design's.

        Returns:
            The coefficients by name, with their covariance.

        Raises:
            ModelError: If naive errors are asked for under a design.

        Examples:
            >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
            >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
            >>> fit = sm.gee(rows, "y", "x", cluster="id")
            >>> fit.parameters().estimates.round(2).tolist()
            [0.69, -1.79]
        """
        return Estimates(self._parameters(one_of("errors", errors, ("robust", "naive"))))

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """Test that some terms of the formula have no effect, with the robust covariance.

        Args:
            terms: Terms, such as "time:trt", or single coefficients. The default is every term but
                the intercepts.

        Returns:
            The `statistic`, `df` and `pvalue`.

        Raises:
            ModelError: If a name is neither a term nor a coefficient.

        Examples:
            >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
            >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
            >>> fit = sm.gee(rows, "y", "x", cluster="id")
            >>> round(fit.wald_test("x").statistic, 2)
            8.82
        """
        return test_of_terms(self.parameters(), self._by_term(), terms)

    def predict(self, data: Any) -> Floats:
        """Return the probability of each level of the response, for new covariates.

        Args:
            data: A dataframe, or a dict of columns, with the covariates of the fit.

        Returns:
            An array with a row for each row of `data`, and a column for each of `levels`.

        Raises:
            DataError: If a covariate has a missing value, or a level that the fit did not see.
            ModelError: If a covariate is absent.

        Examples:
            >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
            >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
            >>> fit = sm.gee(rows, "y", "x", cluster="id")
            >>> fit.predict({"x": [0, 1]}).round(2).tolist()
            [[0.67, 0.33], [0.25, 0.75]]
        """
        return self._link.probabilities(self._formulas.matrix(data), self._solution.beta)

    def to_frame(self, level: float = 0.95, *, backend: str = "pandas") -> Any:
        """Return a dataframe of the coefficients, with the default errors of `parameters`.

        Args:
            level: The confidence level of the intervals.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            For each `parameter`, its `estimate`, `standard_error`, `lower`, `upper` and `pvalue`;
            and under a design, `design_effect` and `effective_sample_size`.

        Examples:
            >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
            >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
            >>> fit = sm.gee(rows, "y", "x", cluster="id")
            >>> fit.to_frame()["standard_error"].round(2).tolist()
            [0.35, 0.6]
        """
        return self.parameters().to_frame(level, backend=backend)

    def plot(self, level: float = 0.95) -> Any:
        """Draw the first 60 coefficients, each with its confidence interval.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
            >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
            >>> fit = sm.gee(rows, "y", "x", cluster="id")
            >>> len(fit.plot().axes)
            1
        """
        title = f"GEE of {self._response}{warning_text(self.converged)}"
        return plot_estimates(title, {"": self.parameters()}, level)

    def _specification(self) -> _Specification:
        scale = "" if self._link.ordinal else "nominal, "
        text = f"{self._response} ~ {self._formula} ({scale}{self.association})"
        design = self._survey.text() if self._survey else None
        data = self._response, self.total, self.n_clusters, set(self.levels), design
        return _Specification(text, set(self._names), data, np.sort(self._counts))

    def _by_term(self) -> dict[str, list[str]]:
        found: dict[str, dict[str, None]] = {}
        for _, column, coefficient in self._link.terms.tolist():
            if self._formulas.names[column] != INTERCEPT:
                found.setdefault(self._formulas.terms[column], {})[self._names[coefficient]] = None
        return {term: list(names) for term, names in found.items()}

    def __repr__(self) -> str:
        size = counted(len(self._names), "coefficient")
        return f"<GEE of {self._response}: {size}{warning_text(self.converged)}>"

    @property
    def _robust(self) -> ParameterVector:
        return self._parameters("robust")

    def _parameters(self, errors: str) -> ParameterVector:
        found = self._solution
        if self._survey and errors == "naive":
            raise ModelError("Naive errors cannot allow for a survey design; use the robust ones")
        if errors == "robust" and found.robust:
            return found.robust
        if isinstance(self._survey, Survey) and (scores := found.scores) is not None:
            influence = totals_of(scores.__getitem__, found.information.covariance())
            variance = DesignVariance(self._survey, influence)
            return ParameterVector.sampled(self._names, found.beta, variance)
        covariance = found.information.covariance(found.meat if errors == "robust" else None)
        return ParameterVector.of(self._names, found.beta, covariance)

    def _describe(self) -> Description:
        scale = "ordinal" if self._link.ordinal else "nominal"
        state = "solved" if self.converged else "NOT CONVERGED"
        facts = {
            "Response": f"{self._response} ({listing(self.levels, 6)}; {scale})",
            "Data": f"{self.total:,} rows, {self.n_clusters:,} clusters",
            **({"Design": self._survey.text()} if self._survey else {}),
            "Association": self.association,
            "Fit": f"{state} in {self.n_iter} iterations, residual {self._solution.residual:.0e}",
        }
        if len(scores := self.scores) == 1:
            each = (f"{level}: {score:.3f}" for level, score in zip(self.levels, scores[0]))
            facts["Scores"] = f"{listing(each, 10)}; phi {self.intrinsic_parameters[0]:.3f}"
        criteria = attributes(self, " ".join(_CRITERIA))
        if known := [f"{_CRITERIA[k]} {x:,.2f}" for k, x in criteria.items() if not math.isnan(x)]:
            facts["Criteria"] = ", ".join(known)
        errors = f"Standard errors: {'design-based' if self._survey else 'robust'}"
        coefficients = ParameterTable(robust := self._robust, 200, errors)
        named, estimates = self._by_term(), Estimates(robust)
        by_term = {term: test_of_terms(estimates, named, [term]) for term in named}
        tests = Tests(by_term, key="wald_tests")
        notes = [*on_failure(self._solution.failure), *on_dropped(self._dropped)]
        if self.n_clusters < 40 and not self._survey:
            notes.append("With so few clusters, sandwich errors tend to be too small.")
        values = attributes(self, _KEYS) | {"dropped_rows": self._dropped}
        values |= criteria | attributes(self, "scores intrinsic_parameters")
        values |= {"design": self._survey.data()} if self._survey else {}
        return Description(facts, [coefficients, tests], values.copy, notes)


@dataclass(frozen=True, eq=False, repr=False)
class GeeRanking(Ranking):
    """The result of `rank` for fits from `gee`.

    Attributes:
        fits: The fits in order, from the best.
        by: The criterion that orders them: "qic", "qicu" or "cic".

    Examples:
        >>> rows = {"id": sorted([*range(15)] * 2), "x": [0, 1] * 15, "y": [0, 1, 1, 1, 0] * 6}
        >>> sm.rank(sm.gee(rows, "y", f, cluster="id") for f in ("x", "1")).best
        <GEE of y: 1 coefficient>

    References:
        Pan (2001), Akaike's information criterion in generalized estimating equations.
    """

    fits: tuple[GEE, ...]  # type: ignore[assignment]

    def __post_init__(self) -> None:
        first = _specification_of(self.fits[0])
        for fit in self.fits:
            other = _specification_of(fit)
            if not fit.converged:
                raise ModelError(f"{other.text} has not converged, so it cannot be ranked")
            if other.data != first.data or not np.allclose(other.counts, first.counts, 1e-9, 0):
                raise DataError(
                    f"{first.text} and {other.text} differ in their rows, response, clusters or"
                    f" design ({self.fits[0].total:,} and {fit.total:,} rows); fit both to the rows"
                    " that are complete for both"
                )
            if self.by == "cic" and other.coefficients != first.coefficients:
                raise ModelError("CIC compares associations under one formula; use by='qic'")
            if self.by == "qicu" and math.isnan(fit.qicu):
                raise ModelError("QICu cannot allow for a survey design; use by='qic'")
        self._hold(fits=tuple(sorted(self.fits, key=lambda fit: getattr(fit, self.by))))

    @property
    def best(self) -> GEE:  # type: ignore[override]
        """The fit with the least criterion."""
        return self.fits[0]

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each `model`, from the best.

        Args:
            backend: "pandas", "polars" or "pyarrow".

        Returns:
            The columns `model`, `n_parameters`, `qic`, `qicu` and `cic`.

        Examples:
            >>> rows = {"id": np.arange(70) // 2, "x": [0, 0, 0, 1, 1, 1, 1] * 10}
            >>> rows["y"] = [0, 0, 1, 0, 1, 1, 1] * 10
            >>> fit = sm.gee(rows, "y", "x", cluster="id")
            >>> sm.rank(fit).to_frame()["n_parameters"].tolist()
            [2]
        """
        return super().to_frame(backend=backend)

    @property
    def _criterion(self) -> str:
        return _CRITERIA[self.by]

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"model": own.text, "n_parameters": len(own.coefficients)}
            | attributes(fit, " ".join(_CRITERIA))
            for fit, own in zip(self.fits, map(_specification_of, self.fits))
        ]

    def _describe(self) -> Description:
        rows, shown = self._rows(), [["Model", "Parameters", *_CRITERIA.values()]]
        for name, size, *criteria in (row.values() for row in rows):
            shown.append([name, str(size), *(figure(x, 2) for x in criteria)])
        above = f"Best first, by {_CRITERIA[self.by]}"
        return Description({}, [Section(shown, above=above)], {"by": self.by, "fits": rows}.copy)


def _specification_of(fit: GEE) -> _Specification:
    return fit._specification()  # noqa: SLF001 - the one way in to what the public class hides
