"""The solutions of `regress` and of `gee`: coefficients, their information and their scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..inference.linearisation import DenseInformation
from ..inference.parameters import ParameterVector
from ..problems.strata import Point, Strata
from .certificate import Convergence

_BATCH = 1 << 21  # numbers held at once


class Subjects(NamedTuple):
    """The rows of a regression: each one's stratum, cell, count and perhaps cluster."""

    stratum: Ints
    cell: Ints
    counts: Floats
    cluster: Ints | None


@dataclass(frozen=True, eq=False)
class RegressionSolution:
    strata: Strata
    subjects: Subjects
    convergence: Convergence
    at: Point
    boundary: bool

    def parameters(self, errors: str) -> ParameterVector:
        """Return the coefficients, with "expected", "observed" or "robust" errors."""
        matrix = self.at.observed if errors == "observed" else self.at.expected
        covariance = np.full(self.at.expected.shape, np.nan)
        if matrix is not None and (matrix.diagonal() > 0).all():
            meat = self.meat if errors == "robust" else None
            covariance = DenseInformation.of(matrix).covariance(meat)
        return ParameterVector.of(self.strata.predictor.names, self.at.beta, covariance)

    @cached_property
    def meat(self) -> Floats:
        """The sum of the outer products of the scores: of each observation, or of each cluster."""
        stratum, cell, counts, cluster = self.subjects
        size = len(self.at.beta)
        step = max(_BATCH // (self.at.theta.shape[1] ** 2 + len(self.strata.predictor.terms)), 1)
        order = np.argsort(stratum if cluster is None else cluster, kind="stable")
        meat, carried = np.zeros((size, size)), np.zeros(size)
        for first in range(0, len(order), step):
            rows = order[first : first + step]
            scores = self.strata.scores(self.at, stratum[rows], cell[rows])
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
