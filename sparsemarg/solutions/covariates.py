"""The solutions of `regress` and of `gee`: coefficients, their information and their scores."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..inference.linearisation import DenseInformation
from ..inference.parameters import ParameterVector
from ..inference.survey import DesignVariance, totals_of
from ..models.mll import MLLParameterization
from ..models.predictor import Predictor
from ..problems.strata import Point, Strata
from ..tables.survey.survey import Survey
from .certificate import Certificate, Convergence

_BATCH = 1 << 21  # numbers held at once
_KEPT = 4  # batches of scores that are kept, and not worked out for each pass over the rows


class Subjects(NamedTuple):
    """The rows of a regression: each one's stratum, cell, count and perhaps cluster."""

    stratum: Ints
    cell: Ints
    counts: Floats
    cluster: Ints | None
    survey: Survey | None = None  # whose records with weight are these rows


@dataclass(frozen=True)
class DesignSummary:
    """What a loaded regression keeps of its `Survey`: its description."""

    line: str
    figures: dict[str, Any]

    def text(self) -> str:
        return self.line

    def data(self) -> dict[str, Any]:
        return dict(self.figures)


@dataclass(frozen=True, eq=False)
class SavedRegression:
    """What is asked of a `RegressionSolution`, worked out so that the rows are not needed."""

    mll: MLLParameterization
    predictor: Predictor
    pooled: Floats  # the counts of the responses' cells
    typical: Floats
    by_errors: dict[str, ParameterVector]
    design: Survey | DesignSummary | None
    n_iter: int
    certificate: Certificate
    failure: str | None
    boundary: bool
    total: float
    n_strata: int
    n_clusters: int | None
    loglik: float
    deviance: float
    n_effective_parameters: float

    @property
    def beta(self) -> Floats:
        return self.by_errors["expected"].values

    @cached_property
    def strata(self) -> Strata:
        """One stratum of all the counts, which serves to find the tables of others."""
        Z = np.zeros((1, self.predictor.shape[1]))
        return Strata(self.mll, self.predictor, Z, self.pooled[None])

    def parameters(self, errors: str) -> ParameterVector:
        return self.by_errors[errors]

    def saved(self) -> "SavedRegression":
        return self


@dataclass(frozen=True, eq=False)
class RegressionSolution:
    strata: Strata
    subjects: Subjects
    convergence: Convergence
    at: Point
    boundary: bool

    @property
    def beta(self) -> Floats:
        return self.at.beta

    @property
    def design(self) -> Survey | None:
        return self.subjects.survey

    @property
    def n_iter(self) -> int:
        return self.convergence.n_iter

    @property
    def certificate(self) -> Certificate:
        return self.convergence.certificate

    @property
    def failure(self) -> str | None:
        return self.convergence.failure

    @property
    def total(self) -> float:
        return float(self.subjects.counts.sum())

    @property
    def n_strata(self) -> int:
        return len(self.strata.Z)

    @property
    def n_clusters(self) -> int | None:
        cluster = self.subjects.cluster
        return None if cluster is None else int(np.count_nonzero(np.bincount(cluster)))

    @property
    def loglik(self) -> float:
        return float(np.einsum("ij,ij", self.strata.counts, self.at.theta))

    @cached_property
    def deviance(self) -> float:
        return self.strata.deviance(self.at.theta)

    @property
    def typical(self) -> Floats:
        """The logarithm of the mean fitted table, from which a prediction starts."""
        return np.log(np.exp(self.at.theta[:: 1 + self.n_strata // 1000]).mean(axis=0))

    def saved(self) -> SavedRegression:
        """Return all that a result needs, without the rows."""
        strata = self.strata
        own = {
            "mll": strata.mll,
            "predictor": strata.predictor,
            "pooled": strata.counts.sum(axis=0),
            "by_errors": {x: self._or_unknown(x) for x in ("expected", "observed", "robust")},
        }
        shared = {
            x.name: getattr(self, x.name) for x in fields(SavedRegression) if x.name not in own
        }
        return SavedRegression(**(shared | own))

    def _or_unknown(self, errors: str) -> ParameterVector:
        """Return the coefficients, with NaN errors if that information is not definite."""
        try:
            return self.parameters(errors)
        except linalg.Breakdown:
            unknown = np.full(self.at.expected.shape, np.nan)
            return ParameterVector.of(self.strata.predictor.names, self.beta, unknown)

    def parameters(self, errors: str) -> ParameterVector:
        """Return the coefficients, with "expected", "observed" or "robust" errors."""
        errors = "expected" if self.subjects.survey and errors == "robust" else errors
        if errors not in self._by_errors:
            self._by_errors[errors] = self._parameters(errors)
        return self._by_errors[errors]

    @cached_property
    def _by_errors(self) -> dict[str, ParameterVector]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {key: x for key, x in vars(self).items() if key != "_by_errors"}

    def _parameters(self, errors: str) -> ParameterVector:
        matrix = self.at.observed if errors == "observed" else self.at.expected
        covariance = np.full(self.at.expected.shape, np.nan)
        if matrix is not None and (matrix.diagonal() > 0).all():
            if self.subjects.survey:
                return self._sampled(self.subjects.survey, DenseInformation.of(matrix))
            meat = self.meat if errors == "robust" else None
            covariance = DenseInformation.of(matrix).covariance(meat)
        return ParameterVector.of(self.strata.predictor.names, self.at.beta, covariance)

    @cached_property
    def n_effective_parameters(self) -> float:
        """The number of coefficients; under a design, the sum of their design effects."""
        if self.subjects.survey is None:
            return len(self.at.beta)
        return float((self.parameters("expected").covariance * self._expected).sum())

    @property
    def _expected(self) -> Floats:
        return np.tril(self.at.expected) + np.tril(self.at.expected, -1).T

    def _sampled(self, survey: Survey, information: DenseInformation) -> ParameterVector:
        row, of_rows = np.cumsum(survey.counts > 0) - 1, self._scores()

        def scores(which: Ints) -> Floats:
            return of_rows(row[which])

        variance = DesignVariance(survey, totals_of(scores, information.covariance()))
        return ParameterVector.sampled(self.strata.predictor.names, self.at.beta, variance)

    def _scores(self) -> Callable[[Ints], Floats]:
        """Return the function that gives some rows' scores. Like rows share them, if they fit."""
        (stratum, cell, *_), t = self.subjects, self.at.theta.shape[1]
        step = _BATCH // len(self.strata.predictor.terms) + 1

        def found(stratum: Ints, cell: Ints) -> Floats:
            batches = (slice(first, first + step) for first in range(0, len(cell), step))
            return np.vstack([self.strata.scores(self.at, stratum[x], cell[x]) for x in batches])

        is_seen = self.strata.counts.ravel() > 0
        if np.count_nonzero(is_seen) > _KEPT * step:
            return lambda rows: found(stratum[rows], cell[rows])
        kept, place = found(*np.divmod(np.flatnonzero(is_seen), t)), np.cumsum(is_seen) - 1
        return lambda rows: kept.take(place[stratum[rows] * t + cell[rows]], axis=0)

    @cached_property
    def meat(self) -> Floats:
        """The sum of the outer products of the scores: of each observation, or of each cluster."""
        stratum, _, counts, cluster, _ = self.subjects
        size, of_rows = len(self.at.beta), self._scores()
        step = _BATCH // len(self.strata.predictor.terms) + 1
        order = np.argsort(stratum if cluster is None else cluster, kind="stable")
        meat, carried = np.zeros((size, size)), np.zeros(size)
        for first in range(0, len(order), step):
            rows = order[first : first + step]
            scores = of_rows(rows)
            if cluster is None:
                meat += linalg.product(scores.T * counts[rows], scores)
                continue
            # The last cluster may go on in the next batch.
            owner = cluster[rows] - cluster[order[max(first - 1, 0)]]
            sums = sparse.csr_array((counts[rows], (owner, np.arange(len(rows))))) @ scores
            sums[0] += carried
            meat, carried = meat + linalg.product(sums[:-1].T, sums[:-1]), sums[-1]
        return meat + np.outer(carried, carried)


@dataclass(frozen=True, eq=False)
class GeeSolution:
    beta: Floats
    information: DenseInformation  # under the working model
    meat: Floats  # the sum of the outer products of the clusters' scores
    residual: float
    n_iter: int = 0
    failure: str | None = None
    scores: Floats | None = None  # under a design, each row's share of its cluster's, unweighted
    quasi_loglik: float = np.nan  # `sum(w log p)`, as if the rows were independent
    independent: Floats | None = None  # the information of the fit under independence
    robust: ParameterVector | None = None  # from a file, which has no `scores`
