"""The result of `regress`."""

import math
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import one_of
from ..errors import counted, listing, warn
from ..inference.chisquare import ChiSquareTest, pvalue_text
from ..inference.criteria import aic, bic
from ..margins.stack import arrange, narrow
from ..memory import require
from ..models.covariates import Formulas
from ..models.formula import INTERCEPT
from ..report.description import Description, attributes
from ..report.figures import plot_estimates
from ..report.layout import Section
from ..report.parts import ParameterTable, certificate_text, criteria_text
from ..solutions.base import ERRORS
from ..solutions.certificate import Certificate
from ..solutions.covariates import RegressionSolution, SavedRegression
from ..solutions.notes import on_dropped, on_failure
from ..tables.levels import Levels
from .base import Result, warning_text
from .estimates import Estimates
from .terms import test_of_terms

_KEYS = (
    "converged n_iter boundary deviance df pvalue loglik aic bic total n_strata n_clusters levels"
    " certificate"
)


class Regression(Result):
    """The result of `regress`: marginal log-linear parameters that depend on covariates.

    Attributes:
        levels: The levels of each response.
        total: The number of observations.
        n_strata: The distinct rows of covariates among them.
        n_clusters: `None` unless clusters were given.
        converged: True only if every check of `certificate` passes.
        boundary: Whether some stratum has a cell fitted as zero.
        loglik: `sum(n log p)`, with `p` within the stratum.
        df: The strata's free cells, less the coefficients.
        n_iter: The iterations that were made.
        certificate: The evidence that this is a maximum.

    Examples:
        >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [40, 22, 9, 31]}
        >>> fit = sm.regress(rows, "y", "x", count="n")
        >>> fit
        <Regression of y: 2 coefficients, loglik -61.6508>
    """

    levels: dict[str, Levels]
    total: float
    n_strata: int
    n_clusters: int | None
    n_iter: int
    converged: bool
    certificate: Certificate
    boundary: bool
    loglik: float
    df: int
    _solution: RegressionSolution | SavedRegression
    _formulas: Formulas
    _dropped: int

    def __init__(
        self, solution: RegressionSolution | SavedRegression, formulas: Formulas, dropped: int
    ) -> None:
        mll = solution.strata.mll
        self._hold(_solution=solution, _formulas=formulas, _dropped=dropped)
        self._hold(
            **attributes(solution, "n_iter certificate total n_strata n_clusters boundary loglik"),
            converged=solution.failure is None,
            levels=dict(mll.levels),
            df=solution.n_strata * (math.prod(mll.shape) - 1) - len(solution.beta),
        )

    @property
    def deviance(self) -> float:
        """The deviance against a saturated table in each stratum."""
        return self._solution.deviance

    @property
    def pvalue(self) -> float:
        """The deviance's p-value; NaN with clusters, a design, or under one observation a cell."""
        n_cells = self.n_strata * math.prod(self._solution.strata.mll.shape)
        usable = self.total >= n_cells and self._errors == "expected"
        return ChiSquareTest(self.deviance, self.df).pvalue if usable else math.nan

    @property
    def aic(self) -> float:
        """Akaike's criterion: `-2 loglik + 2 k`, for `k` coefficients.

        Under a design, `k` is the sum of their design effects, here and in `bic`.
        """
        return aic(-2 * self.loglik, self._solution.n_effective_parameters)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: `-2 loglik + k log(total)`, for `k` coefficients."""
        return bic(-2 * self.loglik, self._solution.n_effective_parameters, self.total)

    def parameters(self, errors: str | None = None) -> Estimates:
        """Return the coefficients, each named `parameter|covariate`.

        Args:
            errors: From the "expected" or the "observed" information, or "robust": the sandwich, by
                cluster if there are clusters. The default is then "robust", and else "expected".
                Under a design all are its sandwich, around that information or the expected.

        Returns:
            The coefficients by name, with their covariance.

        Raises:
            SparsemargError: If `errors` is none of these.

        Examples:
            >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [40, 22, 9, 31]}
            >>> fit = sm.regress(rows, "y", "x", count="n")
            >>> fit.parameters().estimates.round(2).tolist()
            [-0.6, 1.83]
        """
        errors = one_of("errors", errors or self._errors, (*ERRORS, "robust"))
        return Estimates(self._solution.parameters(errors))

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """Test that some terms of the formulas have no effect on any parameter.

        Args:
            terms: Terms, such as "region" or "age:sex", or single coefficients. The default is
                every term but the intercepts.

        Returns:
            The `statistic`, `df` and `pvalue`, with the default errors. Under a design it is an F.

        Raises:
            ModelError: If a name is neither a term nor a coefficient.

        Examples:
            >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [40, 22, 9, 31]}
            >>> round(sm.regress(rows, "y", "x", count="n").wald_test("x").statistic, 1)
            15.7
        """
        predictor, formulas = self._solution.strata.predictor, self._formulas
        by_term: dict[str, dict[str, None]] = {}
        for column, coefficient in zip(predictor.terms[:, 1], predictor.shares.indices):
            if formulas.names[column] != INTERCEPT:
                by_term.setdefault(formulas.terms[column], {})[predictor.names[coefficient]] = None
        return test_of_terms(self.parameters(), {x: list(by_term[x]) for x in by_term}, terms)

    def predict(self, data: Any, *names: str) -> Floats:
        """Return the probabilities of the responses, for new covariates.

        Args:
            data: A dataframe, or a dict of columns, with the covariates of the fit.
            names: The responses whose joint distribution is wanted. The default is all of them.

        Returns:
            An array with an axis for the rows, and then one for each response. A row whose
            parameters no table has is NaN, with a warning.

        Raises:
            DataError: If a covariate has a missing value, or a level that the fit did not see.
            ModelError: If a covariate is absent, or a name is not that of a response.

        Examples:
            >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [40, 22, 9, 31]}
            >>> fit = sm.regress(rows, "y", "x", count="n")
            >>> fit.predict({"x": [0, 1]}).round(2).tolist()
            [[0.65, 0.35], [0.23, 0.77]]
        """
        solution, Z = self._solution, self._formulas.matrix(data)
        mll = solution.strata.mll
        axes = [mll.axes(name)[0] + 1 for name in names or mll.names]
        require(24 * len(Z) * math.prod(mll.shape), "These tables", "predict fewer rows at once")
        p = np.exp(solution.strata.tables(solution.beta, Z, solution.typical))
        if len(lost := np.flatnonzero(np.isnan(p[:, 0]))):
            warn(
                f"No table has the parameters that the model gives to {counted(len(lost), 'row')},"
                f" such as row {lost[0]}; the probabilities there are NaN"
            )
        every = range(len(mll.shape) + 1)
        return arrange(narrow(p.reshape(-1, *mll.shape), every, [0, *axes]), [0, *axes])

    def to_frame(self, level: float = 0.95, *, backend: str = "pandas") -> Any:
        """Return a dataframe of the coefficients, with the default errors of `parameters`.

        Args:
            level: The confidence level of the intervals.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            For each `parameter`, its `estimate`, `standard_error`, `lower`, `upper` and `pvalue`;
            and under a design, `design_effect` and `effective_sample_size`.

        Examples:
            >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [40, 22, 9, 31]}
            >>> fit = sm.regress(rows, "y", "x", count="n")
            >>> fit.to_frame()["standard_error"].round(2).tolist()
            [0.27, 0.46]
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
            >>> rows = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [40, 22, 9, 31]}
            >>> fit = sm.regress(rows, "y", "x", count="n")
            >>> len(fit.plot().axes)
            1
        """
        title = f"Regression of {listing(self.levels)}{warning_text(self.converged)}"
        return plot_estimates(title, {"": self.parameters()}, level)

    def __repr__(self) -> str:
        size, state = (
            counted(len(self._solution.beta), "coefficient"),
            warning_text(self.converged),
        )
        return f"<Regression of {listing(self.levels)}: {size}, loglik {self.loglik:.4f}{state}>"

    @property
    def _errors(self) -> str:
        is_simple = self.n_clusters is None and not self._solution.design
        return "expected" if is_simple else "robust"

    def _describe(self) -> Description:
        solution, errors = self._solution, self._errors
        survey = solution.design
        state = "converged to a local maximum" if self.converged else "NOT CONVERGED"
        kinds = (
            k if isinstance(k, str) else "recursive" for k in solution.strata.mll.kinds.values()
        )
        responses = zip(self.levels.items(), kinds)
        patterns = counted(self.n_strata, "covariate pattern")
        clusters = "" if self.n_clusters is None else f", {self.n_clusters:,} clusters"
        facts = {
            "Responses": ", ".join(f"{n} ({listing(x, 6)}; {k} logits)" for (n, x), k in responses),
            "Data": f"{self.total:,.10g} observations, {patterns}{clusters}",
            **({"Design": survey.text()} if survey else {}),
            "Fit": f"{state} in {self.n_iter} iterations",
            "Certificate": certificate_text(self.certificate),
        }
        test = ChiSquareTest(self.deviance, self.df)
        pvalue = "" if math.isnan(self.pvalue) else f", p = {pvalue_text(test)}"
        measures = Section(
            above=f"Deviance {self.deviance:,.4f} on {self.df:,} df{pvalue}",
            below=criteria_text(self.loglik, self.aic, self.bic),
        )
        coefficients = ParameterTable(
            solution.parameters(errors),
            200,
            f"Standard errors: {'design-based' if survey else errors}",
        )
        notes = [*on_failure(solution.failure), *on_dropped(self._dropped)]
        if self.boundary and self.converged:
            notes.append(
                "This is a boundary fit: some stratum has a cell fitted as zero, so the standard"
                " errors are too small in that direction."
            )
        if not pvalue:
            notes.append(
                "The deviance is no test of fit here; compare the"
                f" {'aic of' if survey else 'loglik of nested'} models, or use wald_test()."
            )
        values = attributes(self, _KEYS) | {"dropped_rows": self._dropped, "errors": errors}
        values |= {"design": survey.data()} if survey else {}
        return Description(facts, [measures, coefficients], values.copy, notes)
