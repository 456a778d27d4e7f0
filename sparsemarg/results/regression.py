"""The result of `regress`."""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import listing, warn
from ..memory import require
from ..models.covariates import Formulas
from ..solvers.regression.strata import Outcome, Strata
from ..tables.stack import arrange, narrow
from .chisquare import ChiSquareTest, pvalue_text
from .estimates import Estimates
from .export import plain_data
from .fit import checked_errors
from .layout import Report, Section, figure
from .notes import counted

_BATCH = 1 << 21  # numbers held at once
_KEYS = (
    *("converged", "n_iter", "boundary", "deviance", "df", "pvalue", "loglik", "aic", "bic"),
    *("total", "n_strata", "n_clusters", "levels"),
)


class Regression:
    """A fit of marginal log-linear parameters to covariates.

    Attributes:
        levels: Those of each response.
        total: The number of observations.
        n_strata: The distinct rows of covariates among them.
        n_clusters: `None` unless clusters were given.
        converged: True only if every check of `certificate` passes.
        boundary: Whether some stratum has a cell fitted as zero.
        loglik: `sum(n log p)`, with `p` within the stratum.
        df: The strata's free cells, less the coefficients.
    """

    def __init__(
        self,
        strata: Strata,
        formulas: Formulas,
        outcome: Outcome,
        n_iter: int,
        records: tuple[Ints, Ints, Floats, Ints | None],
        dropped: int,
    ) -> None:
        """Each of the `records` has a stratum, a cell, a count and perhaps a cluster."""
        self._strata, self._formulas, self._at = strata, formulas, outcome.at
        self._records, self._dropped, self._failure = records, dropped, outcome.failure
        self.levels, self.n_iter = dict(strata.scheme.levels), n_iter
        self.converged, self.certificate = outcome.failure is None, outcome.certificate
        self.boundary, self.total = outcome.boundary, float(records[2].sum())
        self.n_strata = len(strata.Z)
        self.n_clusters = (
            None if records[3] is None else int(np.count_nonzero(np.bincount(records[3])))
        )
        self.loglik = float(np.einsum("ij,ij", strata.counts, outcome.at.theta))
        self.df = self.n_strata * (strata.counts.shape[1] - 1) - len(outcome.at.beta)

    @cached_property
    def deviance(self) -> float:
        """Against a saturated table in each stratum."""
        return self._strata.deviance(self._at.theta)

    @property
    def pvalue(self) -> float:
        """Of the deviance. NaN where it is not chi-square: with clusters, or with strata so small
        that they average less than one observation a cell."""
        usable = self.total >= self._strata.counts.size and self.n_clusters is None
        return ChiSquareTest(self.deviance, self.df).pvalue if usable else math.nan

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 k`, for `k` coefficients."""
        return -2 * self.loglik + 2 * len(self._at.beta)

    @property
    def bic(self) -> float:
        """`-2 loglik + k log(total)`."""
        return -2 * self.loglik + math.log(self.total) * len(self._at.beta)

    def parameters(self, errors: str | None = None) -> Estimates:
        """The coefficients, each named `parameter|covariate`.

        Args:
            errors: From the "expected" or the "observed" information, or "robust": the sandwich,
                by cluster if there are clusters. The default is then "robust", and else "expected".
        """
        errors = checked_errors(errors or self._errors, ("expected", "observed", "robust"))
        at = self._at
        information = at.observed if errors == "observed" else at.expected
        covariance = np.full(at.expected.shape, np.nan)
        if information is not None and (information.diagonal() > 0).all():
            T = linalg.whitener(information, 1e-15)
            covariance = linalg.product(T.T, T)
        if errors == "robust":
            covariance = covariance @ self._meat @ covariance
        return Estimates(self._strata.predictor.names, at.beta, covariance)

    def predict(self, data: Any, *names: str) -> Floats:
        """The probabilities of the responses, or of those named, for each row of covariates.

        The rows run along the first axis. One whose parameters are not compatible is NaN.
        """
        strata, scheme, Z = self._strata, self._strata.scheme, self._formulas.matrix(data)
        axes = [scheme.axes(name)[0] + 1 for name in names or scheme.names]
        require(24 * len(Z) * math.prod(scheme.shape), "These tables", "predict fewer rows at once")
        middle = np.log(np.exp(self._at.theta[:: 1 + self.n_strata // 1000]).mean(axis=0))
        p = np.exp(strata.tables(self._at.beta, Z, middle))
        if len(lost := np.flatnonzero(np.isnan(p[:, 0]))):
            warn(
                f"No table has the parameters that the model gives to {counted(len(lost), 'row')},"
                f" such as row {lost[0]}; the probabilities there are NaN"
            )
        every = range(len(scheme.shape) + 1)
        return arrange(narrow(p.reshape(-1, *scheme.shape), every, [0, *axes]), [0, *axes])

    def summary(self) -> str:
        """The fit, its coefficients and any cautions."""
        return self._report().text()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data: what `sparsemarg regress --json` prints."""
        return plain_data(
            {
                **{key: getattr(self, key) for key in _KEYS},
                "dropped_rows": self._dropped,
                "certificate": asdict(self.certificate),
                "errors": self._errors,
                "parameters": self.parameters()._to_dict(),
                "notes": self._notes(),
            }
        )

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        size = counted(len(self._at.beta), "coefficient")
        return f"<Regression of {listing(self.levels)}: {size}, loglik {self.loglik:.4f}{state}>"

    def _repr_html_(self) -> str:
        return self._report().html()

    @property
    def _errors(self) -> str:
        return "expected" if self.n_clusters is None else "robust"

    @cached_property
    def _meat(self) -> Floats:
        """The sum of the outer products of the scores: of each observation, or of each cluster."""
        stratum, cell, counts, cluster = self._records
        size = len(self._at.beta)
        step = max(_BATCH // (self._at.theta.shape[1] ** 2 + len(self._strata.predictor.terms)), 1)
        order = np.argsort(stratum if cluster is None else cluster, kind="stable")
        meat, carried = np.zeros((size, size)), np.zeros(size)
        for first in range(0, len(order), step):
            rows = order[first : first + step]
            scores = self._strata.scores(self._at, stratum[rows], cell[rows])
            if cluster is None:
                meat += linalg.product(scores.T * counts[rows], scores)
                continue
            # The last cluster may go on in the next batch.
            owner = cluster[rows] - cluster[order[max(first - 1, 0)]]
            sums = sparse.csr_array((counts[rows], (owner, np.arange(len(rows))))) @ scores
            sums[0] += carried
            meat, carried = meat + linalg.product(sums[:-1].T, sums[:-1]), sums[-1]
        return meat + np.outer(carried, carried)

    def _notes(self) -> list[str]:
        failed = f"The fit has NOT CONVERGED: {self._failure}. Do not rely on its figures."
        notes = {
            failed: self._failure,
            f"Dropped for a missing value: {counted(self._dropped, 'row')}.": self._dropped,
            "This is a boundary fit: some stratum has a cell fitted as zero, so the standard errors"
            " are too small in that direction.": self.boundary and self.converged,
            "The deviance is no test of fit here; compare the loglik of nested models, or use"
            " Wald tests.": math.isnan(self.pvalue),
        }
        return [note for note, applies in notes.items() if applies]

    def _report(self) -> Report:
        c, scheme = self.certificate, self._strata.scheme
        state = "converged to a local maximum" if self.converged else "NOT CONVERGED"
        responses = (
            f"{name} ({listing(labels, 6)}; {kind if isinstance(kind, str) else 'recursive'}"
            f" logits)"
            for (name, labels), kind in zip(self.levels.items(), scheme.kinds.values())
        )
        clusters = "" if self.n_clusters is None else f", {self.n_clusters:,} clusters"
        facts = {
            "Responses": ", ".join(responses),
            "Data": f"{self.total:,.10g} observations, {self.n_strata:,} strata{clusters}",
            "Fit": f"{state} in {self.n_iter} iterations",
            "Certificate": f"violation {c.constraint_violation:.0e}, stationarity"
            f" {c.stationarity:.0e}",
        }
        test = ChiSquareTest(self.deviance, self.df)
        pvalue = "" if math.isnan(self.pvalue) else f", p = {pvalue_text(test)}"
        loglik, aic, bic = (figure(value, 2) for value in (self.loglik, self.aic, self.bic))
        measures = Section(
            above=f"Deviance {self.deviance:,.4f} on {self.df:,} df{pvalue}",
            below=f"Log-likelihood {loglik}, AIC {aic}, BIC {bic}",
        )
        coefficients = self.parameters()._section(200, f"Standard errors: {self._errors}")
        return Report(facts, [measures, coefficients], self._notes())
