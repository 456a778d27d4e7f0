"""The regression algorithm with covariates (Evans and Forcina, section 4).

Each stratum's table is solved for anew as `beta` moves, so that the likelihood is known and steps
can be checked. They are Fisher scoring at first, and Newton's near the maximum.

If that does not end soon, the maximum is at the edge of the compatible parameters, or at infinity.
Every cell then gets an extra count that falls to zero, and `beta` either settles or does not.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsemarg_kernels import cellwise
from sparsemarg_kernels import strata as kernels
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.threads import accumulate

from ... import linalg
from ...errors import ModelError, listing
from ...memory import require
from ...models.predictor import Predictor
from ...models.scheme import Scheme
from ...tables.stack import narrow
from ..certificate import Certificate
from ..control import Control
from ..inversion import parameters_of
from .link import Link

_PLAIN_STEPS = 25
_PATIENCE = 50  # steps at one level of the extra counts
_FLAT = 1e-4  # curvature, relative to the expected information
_EXACT = 1e-11  # in any `eta`
_UNDERFLOW = -350.0  # logarithm of a probability whose square is about to vanish
_FEW = 0.05  # of the strata
_DRIFT = 0.2  # in any `eta`, as the extra counts fall by the last tenth


@dataclass(frozen=True, eq=False)
class Point:
    beta: Floats
    theta: Floats
    loglik: float
    residual: float  # in `eta`
    score: Floats
    expected: Floats
    observed: Floats | None


@dataclass(frozen=True, eq=False)
class Outcome:
    at: Point
    certificate: Certificate
    failure: str | None
    boundary: bool


class Strata:
    """`Z` has a row of covariates for each stratum, and `counts` a row of cells."""

    def __init__(self, scheme: Scheme, predictor: Predictor, Z: Floats, counts: Floats) -> None:
        self.scheme, self.predictor, self.Z, self.counts = scheme, predictor, Z, counts
        link, size = Link(scheme, bytes_each=1000), len(predictor.terms)
        require(300 * size**2, f"The information of {size:,} terms", "zero some effects")
        indices = link.M.indptr, link.M.indices, link.C.indptr, link.C.indices
        self._link = kernels.Link._make([*(x.astype(np.int64) for x in indices), link.C.data])

    def at(
        self, beta: Floats, start: Floats, work: int, extra: float = 0.0, tol: float = 0.0
    ) -> Point | None:
        """`None` if the parameters of some stratum are not compatible."""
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
        """The log probabilities at other covariates, all from one `start`. NaN if there are
        none."""
        start = np.tile(start, (len(Z), 1))
        return self._sweep(beta, Z, start, start, kernels.INVERT, 0.0, _EXACT)[1]

    def scores(self, at: Point, stratum: Ints, cell: Ints) -> Floats:
        """That of one observation in each of these cells."""
        used, position = np.unique(stratum, return_inverse=True)
        Z, counts, theta = self.Z[used], self.counts[used], at.theta[used]
        R = np.empty((*theta.shape, theta.shape[1]))
        self._sweep(at.beta, Z, counts, theta, kernels.EXPECTED, 0.0, _EXACT, R)
        j, c = self.predictor.terms.T
        return (R[position, cell][:, j] * self.Z[stratum][:, c]) @ self.predictor.shares

    def first_point(self, extra: float) -> Point:
        """Every stratum near the pooled table; or near independence; or near the uniform table."""
        shape, pooled = self.scheme.shape, self.counts.sum(axis=0)
        pooled = (pooled / pooled.sum() + 0.02 / len(pooled)).reshape(shape) / 1.02
        apart = np.ones(())
        for axis in range(len(shape)):
            apart = np.multiply.outer(apart, narrow(pooled, range(len(shape)), [axis]))
        (j, c), shares = self.predictor.terms.T, self.predictor.shares
        some = self.Z[:: 1 + len(self.Z) // 2000]
        gram = (some.T @ some)[np.ix_(c, c)] * (j[:, None] == j)
        for table in (pooled, apart, np.full(shape, 1 / pooled.size)):
            wanted = (parameters_of(self.scheme, table)[j] * some.sum(axis=0)[c]) @ shares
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
        """A bound on what a change in `beta` does to any `eta`."""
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


def solve(strata: Strata, control: Control) -> Outcome:
    total = float(strata.counts.sum())
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        climb = _Climb(strata, control, total, 0.0)
        if not climb.run(control.tol, _PLAIN_STEPS) and not control.exhausted:
            return _with_extra_counts(strata, control, total, climb.at.theta.min() < _UNDERFLOW)
    return climb.outcome(False)


def _with_extra_counts(
    strata: Strata, control: Control, total: float, underflowed: bool
) -> Outcome:
    climb, drift = _Climb(strata, control, total, 0.1), np.zeros(len(strata.predictor.names))
    before = None
    while True:
        last = climb.extra <= control.tol
        if not climb.run(control.tol if last else 0.1 * climb.extra**0.5, _PATIENCE, settle=True):
            break
        drift, before = drift if before is None else climb.at.beta - before, climb.at.beta
        if last:
            break
        climb.lower(0.0999 * climb.extra)
    slopes = strata.predictor.slopes(drift)
    drifting = (np.abs(strata.Z @ slopes.T).max(axis=1) > _DRIFT) & (climb.extra < 1e-3)
    if underflowed and (climb.failure or drifting.any()) and drifting.mean() < _FEW:
        climb.failure = (
            "an outlying covariate takes a probability below what a float can hold; transform it,"
            " or leave out those rows"
        )
    elif drifting.any():
        j, c = strata.predictor.terms.T
        moves = abs(strata.predictor.shares).T @ (np.abs(slopes[j, c]) * strata.extent[c])
        names = [strata.predictor.names[i] for i in np.flatnonzero(moves > 0.1 * moves.max())]
        climb.failure = (
            f"there is separation, and the likelihood rises as {listing(names)} go to infinity;"
            " merge levels, or leave out a covariate"
        )
    return climb.outcome(bool(climb.at.theta.min() < np.log(1e3 * climb.extra)))


class _Climb:
    def __init__(self, strata: Strata, control: Control, total: float, extra: float) -> None:
        self.strata, self.control, self.total, self.extra = strata, control, total, extra
        self.at = strata.first_point(extra)
        self.failure: str | None = None
        self.stationarity, self.concave, self._steps = np.inf, False, 0
        self._tol = _EXACT if extra else 0.0

    def lower(self, extra: float) -> None:
        """Keep the curvature, which is then that of a primal-dual step."""
        self.extra = extra
        if lowered := self.strata.at(self.at.beta, self.at.theta, kernels.EXPECTED, extra, _EXACT):
            self.at = replace(lowered, observed=self.at.observed)

    def run(self, tol: float, most: int, settle: bool = False) -> bool:
        """Until the step is shorter than `tol`, in the information of one observation."""
        self.failure = "it stopped making progress"
        for taken in range(most):
            try:
                step = self._step()
            except linalg.Breakdown:
                return False
            reach = self.strata.reach(step)
            close = self.stationarity <= tol and self.at.residual <= self.control.tol
            if close and self.concave and reach < 1e-2 and (taken or not settle):
                self.failure = None
                return True
            if self.control.exhausted:
                self.failure = "it reached max_iter"
                return False
            if not self._move(step, reach):
                return False
            self.control.step_taken(
                lambda: self.strata.deviance(self.at.theta), self.at.residual, self.stationarity
            )
        return False

    def outcome(self, boundary: bool) -> Outcome:
        control, at = self.control, self.at
        certificate = Certificate(
            at.residual, self.stationarity, None, None, True, self.concave, control.tol
        )
        failure = self.failure and f"{self.failure} ({control.n_iter} iterations)"
        return Outcome(at, certificate, failure, boundary)

    def _step(self) -> Floats:
        at = self.at
        T = linalg.whitener(at.expected, 1e-15)
        score, self.concave = T @ at.score, False
        step = score
        if at.observed is not None:
            values, vectors = linalg.spectrum(linalg.product(linalg.product(T, at.observed), T.T))
            floor = _FLAT if values.min() < 0 else 1e-12
            self.concave = bool(values.min() > -_FLAT)
            step = vectors @ (score @ vectors / np.maximum(np.abs(values), floor))
        self.stationarity = float(np.sqrt(abs(score @ step) / self.total))
        return step @ T

    def _move(self, step: Floats, reach: float) -> bool:
        strata, at = self.strata, self.at
        self._steps += 1
        near = self.stationarity < 1e-2 or self._steps > 6 or self.extra
        work = kernels.OBSERVED if near else kernels.EXPECTED
        for length in min(1.0, (20 + strata.reach(at.beta)) / reach) * 0.5 ** np.arange(25):
            trial = strata.at(at.beta + length * step, at.theta, work, self.extra, self._tol)
            if trial and trial.loglik >= at.loglik - 1e-12 * abs(at.loglik):
                self.at = trial
                return True
            if not self._tol:  # the tables may have been too rough to tell
                self._tol = _EXACT
                at = strata.at(at.beta, at.theta, work, self.extra, _EXACT) or at
                if trial and trial.loglik >= at.loglik:
                    self.at = trial
                    return True
        return False
