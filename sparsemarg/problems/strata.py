"""The likelihood of `regress`: a table of the responses for each value of the covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels import cellwise
from sparsemarg_kernels import strata as kernels
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.threads import accumulate

from .. import linalg
from ..errors import ModelError
from ..margins.stack import narrow
from ..memory import require
from ..models.mll import MLLParameterization
from ..models.predictor import Predictor
from .link import DenseLink

EXACT = 1e-11  # in any `eta`


@dataclass(frozen=True, eq=False)
class Point:
    beta: Floats
    theta: Floats
    loglik: float
    residual: float  # in `eta`
    score: Floats
    expected: Floats
    observed: Floats | None


class Strata:
    """The likelihood of a regression, over strata of equal covariates.

    `Z` has a row of covariates for each stratum, and `counts` a row of cells.
    """

    def __init__(
        self, mll: MLLParameterization, predictor: Predictor, Z: Floats, counts: Floats
    ) -> None:
        self.mll, self.predictor, self.Z, self.counts = mll, predictor, Z, counts
        link, size = DenseLink(mll, bytes_each=1000), len(predictor.terms)
        require(300 * size**2, f"The information of {size:,} terms", "zero some effects")
        indices = link.M.indptr, link.M.indices, link.C.indptr, link.C.indices
        self._link = kernels.Link._make([*(x.astype(np.int64) for x in indices), link.C.data])

    def at(
        self, beta: Floats, start: Floats, work: int, extra: float = 0.0, tol: float = 0.0
    ) -> Point | None:
        """Evaluate the likelihood at `beta`; `None` if a stratum's parameters are incompatible."""
        out, theta = self._sweep(beta, self.Z, self.counts, start, work, extra, tol)
        if out[kernels.FAILURES] or not np.isfinite(out).all():
            return None
        predictor, size = self.predictor, len(self.predictor.terms)
        score, expected, observed = np.split(out[kernels.HEAD :], [size, size + size * size])
        return Point(
            beta,
            theta,
            float(out[kernels.LOGLIK]),
            float(np.sqrt(out[kernels.RESIDUAL])),
            score @ predictor.shares,
            predictor.information(expected),
            predictor.information(observed) if work == kernels.OBSERVED else None,
        )

    def tables(self, beta: Floats, Z: Floats, start: Floats) -> Floats:
        """Return log probabilities at the covariates `Z`, from one `start`; NaN if none exist."""
        start = np.tile(start, (len(Z), 1))
        return self._sweep(beta, Z, start, start, kernels.INVERT, 0.0, EXACT)[1]

    def scores(self, at: Point, stratum: Ints, cell: Ints) -> Floats:
        """Return the score vector of one observation in each given `stratum` and `cell`."""
        used, position = np.unique(stratum, return_inverse=True)
        Z, counts, theta = self.Z[used], self.counts[used], at.theta[used]
        R = np.empty((*theta.shape, theta.shape[1]))
        self._sweep(at.beta, Z, counts, theta, kernels.EXPECTED, 0.0, EXACT, R)
        j, c = self.predictor.terms.T
        return (R[position, cell][:, j] * self.Z[stratum][:, c]) @ self.predictor.shares

    def first_point(self, extra: float) -> Point:
        """Return a start near the pooled table; failing that, independence; or else uniformity."""
        shape, pooled = self.mll.shape, self.counts.sum(axis=0)
        pooled = (pooled / pooled.sum() + 0.02 / len(pooled)).reshape(shape) / 1.02
        apart = np.ones(())
        for axis in range(len(shape)):
            apart = np.multiply.outer(apart, narrow(pooled, range(len(shape)), [axis]))
        (j, c), shares = self.predictor.terms.T, self.predictor.shares
        some = self.Z[:: 1 + len(self.Z) // 2000]
        gram = (some.T @ some)[np.ix_(c, c)] * (j[:, None] == j)
        for table in (pooled, apart, np.full(shape, 1 / pooled.size)):
            wanted = (self.mll.parameters_of(table)[j] * some.sum(axis=0)[c]) @ shares
            beta = linalg.least_squares(shares.T @ (shares.T @ gram).T, wanted)
            start = self.tables(beta, some.mean(axis=0)[None], np.log(table).ravel())
            start = np.repeat(np.nan_to_num(start), len(self.Z), axis=0)
            if point := self.at(beta, start, kernels.EXPECTED, extra, 1e-8):
                return point
        raise ModelError(
            "No coefficients were found that give every stratum a table; global logits need an"
            " intercept in their formula"
        )

    def reach(self, change: Floats) -> float:
        """Return a bound on how far a `change` in `beta` moves any `eta`."""
        return float((np.abs(self.predictor.slopes(change)) @ self.extent).max())

    @cached_property
    def extent(self) -> Floats:
        return np.array([max(column.max(), -column.min()) for column in self.Z.T])

    def deviance(self, theta: Floats) -> float:
        m = np.exp(theta) * self.counts.sum(axis=1, keepdims=True)
        return float(sum(cellwise.each(cellwise.deviance, (self.counts.ravel(), m.ravel()))))

    def _sweep(
        self,
        beta: Floats,
        Z: Floats,
        counts: Floats,
        start: Floats,
        work: int,
        extra: float,
        tol: float,
        inverses: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        slopes, terms, theta = (
            self.predictor.slopes(beta),
            self.predictor.terms,
            np.empty_like(start),
        )
        R = np.empty((0, 0, 0)) if inverses is None else inverses

        def task(first: int, last: int, out: Floats) -> None:
            z, y, old, new, inverse = (x[first:last] for x in (Z, counts, start, theta, R))
            kernels.sweep(self._link, slopes, terms, z, y, extra, old, new, inverse, tol, work, out)

        cost, length = 10 * start.shape[1] ** 3 + len(terms) ** 2, len(terms) * (1 + 2 * len(terms))
        return accumulate(task, len(Z), cost, kernels.HEAD + length), theta
