"""The result of `gee`."""

import re
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import ModelError, listing
from ..models.covariates import INTERCEPT, Formulas
from ..solvers.gee import Estimate, Link
from ..tables.columns import unknown
from ..tables.levels import Levels
from .chisquare import ChiSquareTest
from .estimates import Estimates
from .export import plain_data, test_dict
from .fit import checked_errors
from .layout import Report, Section
from .notes import counted
from .summary import test_rows

_KEYS = "converged", "n_iter", "levels", "association", "total", "n_clusters"


class GEE:
    """A marginal regression by estimating equations.

    Attributes:
        levels: Those of the response.
        total: The rows that were used.
        converged: Whether the equations hold to `tol`, in the information of one row.
        local_log_odds_ratios: The working ones: a table for each two occasions in order under
            "uniform-by-pair", and otherwise one table, or none.
    """

    def __init__(
        self,
        link: Link,
        formulas: Formulas,
        names: list[str],
        found: Estimate,
        n_iter: int,
        seeds: Floats,
        response: str,
        levels: Levels,
        association: str,
        total: int,
        n_clusters: int,
        dropped: int,
    ) -> None:
        self._link, self._formulas, self._names, self._found = link, formulas, names, found
        self._response, self._dropped = response, dropped
        self.levels, self.association, self.n_iter = levels, association, n_iter
        self.total, self.n_clusters, self.converged = total, n_clusters, found.failure is None
        self.local_log_odds_ratios: Floats = np.diff(np.diff(np.log(seeds), axis=1), axis=2)

    def parameters(self, errors: str = "robust") -> Estimates:
        """The coefficients, with "robust" (sandwich) errors, or "naive" ones from the working
        model."""
        covariance = self._found.naive
        if checked_errors(errors, ("robust", "naive")) == "robust":
            covariance = covariance @ self._found.meat @ covariance
        return Estimates(self._names, self._found.beta, covariance)

    def wald_test(self, *terms: str) -> ChiSquareTest:
        """That some terms, such as "time" or "time:trt", or some coefficients are zero. The default
        is every term."""
        by_term, names = self._by_term(), []
        for term in [re.sub(r"C\((\w+)\)", r"\1", term) for term in terms] or by_term:
            if term not in by_term and term not in self._names:
                raise ModelError(unknown(term, [*by_term, *self._names], "term"))
            names += by_term.get(term, [term])
        return self.parameters().wald_test(*names) if names else ChiSquareTest(0.0, 0)

    def predict(self, data: Any) -> Floats:
        """The probability of each level, for each row of covariates."""
        return self._link.probabilities(self._formulas.matrix(data), self._found.beta)

    def summary(self) -> str:
        """The coefficients, and a Wald test of each term."""
        return self._report().text()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data."""
        return plain_data(
            {
                **{key: getattr(self, key) for key in _KEYS},
                "dropped_rows": self._dropped,
                "local_log_odds_ratios": self.local_log_odds_ratios.tolist(),
                "parameters": self.parameters()._to_dict(),
                "wald_tests": {term: test_dict(self.wald_test(term)) for term in self._by_term()},
                "notes": self._notes(),
            }
        )

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<GEE of {self._response}: {counted(len(self._names), 'coefficient')}{state}>"

    def _repr_html_(self) -> str:
        return self._report().html()

    def _by_term(self) -> dict[str, list[str]]:
        found: dict[str, dict[str, None]] = {}
        for _, column, coefficient in self._link.terms.tolist():
            if (name := self._formulas.names[column]) != INTERCEPT:
                found.setdefault(re.sub(r"=[^:()]*(?=:|$)", "", name), {})[
                    self._names[coefficient]
                ] = None
        return {term: list(names) for term, names in found.items()}

    def _notes(self) -> list[str]:
        failure = self._found.failure
        notes = {
            f"The fit has NOT CONVERGED: {failure}. Do not rely on its figures.": failure,
            f"Dropped for a missing value: {counted(self._dropped, 'row')}.": self._dropped,
            "With so few clusters, sandwich errors tend to be too small.": self.n_clusters < 40,
        }
        return [note for note, applies in notes.items() if applies]

    def _report(self) -> Report:
        scale = "ordinal" if self._link.ordinal else "nominal"
        state = "solved" if self.converged else "NOT CONVERGED"
        facts = {
            "Response": f"{self._response} ({listing(self.levels, 6)}; {scale})",
            "Data": f"{self.total:,} rows, {self.n_clusters:,} clusters",
            "Association": self.association,
            "Fit": f"{state} in {self.n_iter} iterations, residual {self._found.residual:.0e}",
        }
        tests = {term: self.wald_test(term) for term in self._by_term()}
        sections = [self.parameters()._section(200, "Standard errors: robust")]
        return Report(facts, sections + [Section(test_rows(tests))] * bool(tests), self._notes())
