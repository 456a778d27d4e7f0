"""The result of `gee`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sparsemarg_kernels.jit import Floats

from ..arguments import one_of
from ..errors import ModelError, counted, listing, unknown
from ..inference.chisquare import ChiSquareTest
from ..inference.parameters import ParameterVector
from ..inference.survey import DesignVariance, totals_of
from ..models.covariates import Formulas
from ..models.formula import INTERCEPT
from ..problems.clusters import GeeLink
from ..report.description import Description, attributes
from ..report.parts import ParameterTable, Tests
from ..solutions.covariates import GeeSolution
from ..solutions.notes import on_dropped, on_failure
from ..tables.levels import Levels
from ..tables.survey.survey import Survey
from .base import Result, warning_text
from .estimates import Estimates

_KEYS = "converged n_iter levels association total n_clusters local_log_odds_ratios"


@dataclass(frozen=True, eq=False, repr=False)
class GEE(Result):
    """A marginal regression by estimating equations.

    Attributes:
        levels: The levels of the response.
        total: The rows that were used.
        converged: Whether the equations hold to `tol`, in the information of one row.
        local_log_odds_ratios: The working log odds ratios: a table for each two occasions in order
            under "uniform-by-pair", and otherwise one table, or none.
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
    _dropped: int
    _survey: Survey | None

    def parameters(self, errors: str = "robust") -> Estimates:
        """Return the coefficients, with "robust" (sandwich) errors or the working, "naive" ones.

        Under a design the sandwich is the design's, and there are no naive errors.
        """
        return Estimates(self._parameters(one_of("errors", errors, ("robust", "naive"))))

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """Test that some terms, such as "time:trt", or coefficients are zero; by default all."""
        return self._wald_test(self.parameters(), terms)

    def _wald_test(self, estimates: Estimates, terms: Sequence[str]) -> ChiSquareTest:
        by_term, names = self._by_term(), []
        spellings = {_bare(term): term for term in by_term}
        for given in map(str, terms or by_term):
            term = given if given in (*by_term, *self._names) else _bare(given)
            term = term if term in by_term else spellings.get(term, term)
            if term not in by_term and term not in self._names:
                raise ModelError(unknown(given, [*by_term, *self._names], "term"))
            names += by_term.get(term, [term])
        return estimates.wald_test(*names) if names else ChiSquareTest(0.0, 0)

    def predict(self, data: Any) -> Floats:
        """Return the probability of each level, for each row of covariates."""
        return self._link.probabilities(self._formulas.matrix(data), self._solution.beta)

    def _by_term(self) -> dict[str, list[str]]:
        found: dict[str, dict[str, None]] = {}
        for _, column, coefficient in self._link.terms.tolist():
            if self._formulas.names[column] != INTERCEPT:
                found.setdefault(self._formulas.terms[column], {})[self._names[coefficient]] = None
        return {term: list(names) for term, names in found.items()}

    def __repr__(self) -> str:
        size = counted(len(self._names), "coefficient")
        return f"<GEE of {self._response}: {size}{warning_text(self.converged)}>"

    def _parameters(self, errors: str) -> ParameterVector:
        found = self._solution
        if self._survey and errors == "naive":
            raise ModelError("Naive errors cannot allow for a survey design; use the robust ones")
        if self._survey and (scores := found.scores) is not None:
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
        errors = f"Standard errors: {'design-based' if self._survey else 'robust'}"
        coefficients = ParameterTable(robust := self._parameters("robust"), 200, errors)
        by_term = {term: self._wald_test(Estimates(robust), [term]) for term in self._by_term()}
        tests = Tests(by_term, key="wald_tests")
        notes = [*on_failure(self._solution.failure), *on_dropped(self._dropped)]
        if self.n_clusters < 40 and not self._survey:
            notes.append("With so few clusters, sandwich errors tend to be too small.")
        values = attributes(self, _KEYS) | {"dropped_rows": self._dropped}
        values |= {"design": self._survey.data()} if self._survey else {}
        return Description(facts, [coefficients, tests], values.copy, notes)


def _bare(term: str) -> str:
    """Return a term without the backticks or the `C` round the names of its columns."""
    return re.sub(r"C\((\w+|`[^`]+`)\)", r"\1", term).replace("`", "")
