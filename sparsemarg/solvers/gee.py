"""Generalised estimating equations with covariates: Rudas and Bergsma's (26), by Fisher scoring."""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels import clusters as kernels
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.threads import accumulate

from .. import linalg
from ..memory import require
from .control import Control

_LONGEST = 4.0  # change in any logit in one step, beyond half the largest of them
_FAR = 300.0  # logits stop here, so that no probability underflows
_SPENT = 1e-6  # a residual at which the steps are still long only under separation


@dataclass(frozen=True, eq=False)
class Link:
    """`terms` has a row for each logit, covariate and coefficient that go together."""

    ordinal: bool
    terms: Ints

    @property
    def size(self) -> int:
        return int(self.terms[:, 2].max()) + 1

    def logits(self, X: Floats, beta: Floats) -> Floats:
        j, column, coefficient = self.terms.T
        slopes = np.zeros((X.shape[1], j.max() + 1))
        slopes[column, j] = beta[coefficient]
        return linalg.product(X, slopes)

    def probabilities(self, X: Floats, beta: Floats) -> Floats:
        """Some are negative if cumulative logits are out of order."""
        logits = self.logits(X, beta)
        if not self.ordinal:
            logits = np.column_stack([logits, np.zeros(len(X))])
            odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -_FAR))
            return odds / odds.sum(axis=1, keepdims=True)
        odds = np.exp(logits.clip(-_FAR, _FAR))
        below, above = odds / (1 + odds), 1 / (1 + odds)
        # The difference of two is taken in a form that keeps its digits.
        between = -np.expm1(-np.diff(logits, axis=1).clip(-1, None)) * below[:, 1:] * above[:, :-1]
        return np.column_stack([below[:, 0], between, above[:, -1]])


@dataclass(frozen=True, eq=False)
class Clusters:
    """Rows in the order of their clusters, and within one in the order of their occasions."""

    ends: Ints
    occasion: Ints
    y: Ints
    X: Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    beta: Floats
    naive: Floats  # the inverse of the information
    meat: Floats
    residual: float
    failure: str | None


def solve(
    link: Link, rows: Clusters, seeds: Floats, which: Ints, beta: Floats, control: Control
) -> Estimate:
    """Under independence first, which gives the start for any `seeds`."""
    found = _Equations(link, rows, seeds[:0], which).solve(
        beta, control, 1e-4 if len(seeds) else control.tol
    )
    if len(seeds) and found.failure is None:
        return _Equations(link, rows, seeds, which).solve(found.beta, control, control.tol)
    return found


class _Equations:
    def __init__(self, link: Link, rows: Clusters, seeds: Floats, which: Ints) -> None:
        self._link, self._rows, self._seeds, self._which = link, rows, seeds, which
        sizes, levels = np.diff(rows.ends), seeds.shape[1]
        self._pair_starts = np.append(0, np.cumsum(sizes * (sizes - 1) // 2 * bool(len(seeds))))
        require(
            8 * levels * int(self._pair_starts[-1]), "The pairs of occasions", "use independence"
        )
        self._scalings = np.ones((self._pair_starts[-1], levels))

    def solve(self, beta: Floats, control: Control, tol: float) -> Estimate:
        link, X, size = self._link, self._rows.X, len(beta)
        unknown = np.full((size, size), np.nan)
        found = Estimate(beta, unknown, unknown, np.inf, None)
        p, accuracy = link.probabilities(X, beta), 1e-5
        while True:
            out = self._sums(p, accuracy)
            score, information, meat = np.split(out[kernels.HEAD :], [size, size + size * size])
            if out[kernels.FAILURES] or not np.isfinite(out).all():
                why = "a working covariance is not definite; try association='independence'"
                break
            try:
                T = linalg.whitener(information.reshape(size, size), 1e-15)
            except linalg.Breakdown:
                why = "its information could not be factorised"
                break
            residual, lower = (
                float(np.linalg.norm(T @ score) / len(X) ** 0.5),
                meat.reshape(size, -1),
            )
            found = Estimate(
                beta, linalg.product(T.T, T), lower + np.tril(lower, -1).T, residual, None
            )
            step = (T @ score) @ T
            reach = np.abs(link.logits(X, step)).max()
            if residual <= tol and reach < 1e-2 and (accuracy <= tol or not len(self._seeds)):
                return found
            if control.exhausted:
                why = "it reached max_iter"
                break
            if residual < _SPENT and reach > 0.1:
                why = (
                    "there is separation, and some coefficients go to infinity; merge levels, or"
                    " leave out a covariate"
                )
                break
            step *= min(1.0, (_LONGEST + np.abs(link.logits(X, beta)).max() / 2) / reach)
            while not (p := link.probabilities(X, beta + step)).min() > 0:
                step /= 2
            beta, accuracy = beta + step, min(accuracy, max(1e-3 * residual, 0.01 * tol, 1e-14))
            control.step_taken(lambda: np.nan, 0.0, residual)
        return Estimate(found.beta, found.naive, found.meat, found.residual, why)

    def _sums(self, p: Floats, accuracy: float) -> Floats:
        link, rows, size = self._link, self._rows, self._link.size
        arguments = (
            rows.occasion,
            rows.y,
            rows.X,
            p,
            link.ordinal,
            link.terms,
            self._seeds,
            self._which,
        )

        def task(start: int, stop: int, out: Floats) -> None:
            ends, starts = rows.ends[start : stop + 1], self._pair_starts[start:stop]
            kernels.sweep(ends, starts, *arguments, self._scalings, accuracy, size, out)

        n = len(rows.ends) - 1
        return accumulate(task, n, p.size * size**2 // n, kernels.HEAD + size + 2 * size**2)
