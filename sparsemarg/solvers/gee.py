"""Generalised estimating equations with covariates: Rudas and Bergsma's (26), by Fisher scoring."""

from dataclasses import replace

import numpy as np

from sparsemarg_kernels import clusters as kernels
from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.threads import accumulate

from .. import linalg
from ..inference.linearisation import DenseInformation
from ..memory import require
from ..problems.clusters import Clusters, GeeLink, Pairwise, Pooled
from ..solutions.covariates import GeeSolution
from .control import Control
from .steps import backtrack, halvings

INDEFINITE = "a working covariance is not definite; try association='independence'"
_LONGEST = 4.0  # change in any logit in one step, beyond half the largest of them
_START_TOL = 1e-6  # of the fit under independence, whose information QIC needs
_SEPARATED = 1e-6  # a residual at which the steps are still long only under separation


def solve(
    link: GeeLink, rows: Clusters, working: Pairwise | Pooled, beta: Floats, control: Control
) -> GeeSolution:
    """Solve the equations under independence, and from there under the model `working`."""
    is_last = isinstance(working, Pairwise) and not len(working.tables)
    start = _Equations(link, rows, Pairwise.independent(0))
    found = start.solve(beta, control, control.tol if is_last else _START_TOL)
    if is_last or found.failure:
        return found
    last = _Equations(link, rows, working).solve(found.beta, control, control.tol)
    return replace(last, independent=found.independent)


class _Equations:
    def __init__(self, link: GeeLink, rows: Clusters, working: Pairwise | Pooled) -> None:
        self._link, self._rows, self._working = link, rows, working
        self._is_scaled = isinstance(working, Pairwise) and len(working.tables) > 0
        sizes, levels = np.diff(rows.ends), int(link.terms[:, 0].max()) + 2
        self._pair_starts = np.append(0, np.cumsum(sizes * (sizes - 1) // 2 * self._is_scaled))
        require(
            8 * levels * int(self._pair_starts[-1]), "The pairs of occasions", "use independence"
        )
        self._scalings = np.ones((self._pair_starts[-1], levels))

    def solve(self, beta: Floats, control: Control, tol: float) -> GeeSolution:
        link, X, size = self._link, self._rows.X, len(beta)
        unknown = np.full((size, size), np.nan)
        found = GeeSolution(beta, DenseInformation(unknown), unknown, np.inf)
        p, accuracy = link.probabilities(X, beta), 1e-5
        while True:
            scores = np.zeros((len(X) * self._rows.has_design, size))
            out = self._sums(p, accuracy, scores)
            score, information, meat = np.split(out[kernels.HEAD :], [size, size + size * size])
            if out[kernels.FAILURES] or not np.isfinite(out).all():
                why = INDEFINITE
                break
            try:
                T = linalg.whitener(information.reshape(size, size), 1e-15)
            except linalg.Breakdown:
                why = "its information could not be factorised"
                break
            residual = float(np.linalg.norm(T @ score) / len(X) ** 0.5)
            meat = (lower := meat.reshape(size, -1)) + np.tril(lower, -1).T
            found = GeeSolution(
                beta, DenseInformation(T.T), meat, residual, control.n_iter, None, scores
            )
            step = (T @ score) @ T
            reach = np.abs(link.logits(X, step)).max()
            if residual <= tol and reach < 1e-2 and (accuracy <= tol or not self._is_scaled):
                logs = np.log(p[np.arange(len(p)), self._rows.y])
                lower = information.reshape(size, size)
                return replace(
                    found,
                    quasi_loglik=float((self._rows.weights * logs).sum()),
                    independent=lower + np.tril(lower, -1).T,
                )
            if control.exhausted:
                why = control.why_stopped
                break
            if residual < _SEPARATED and reach > 0.1:
                why = (
                    "there is separation, and some coefficients go to infinity; merge levels, or"
                    " leave out a covariate"
                )
                break
            step *= min(1.0, (_LONGEST + np.abs(link.logits(X, beta)).max() / 2) / reach)

            def attempt(length: float) -> tuple[Floats, bool]:
                trial = link.probabilities(X, beta + length * step)
                return trial, trial.min() > 0

            length, p, _ = backtrack(attempt, halvings(1.0, 60))
            beta = beta + length * step
            accuracy = min(accuracy, max(1e-3 * residual, 0.01 * tol, 1e-14))
            control.step_taken(lambda: np.nan, 0.0, residual)
        return replace(found, n_iter=control.n_iter, failure=why)

    def _sums(self, p: Floats, accuracy: float, scores: Floats) -> Floats:
        link, rows, size = self._link, self._rows, self._link.size
        arguments, working = (rows.y, rows.X, p, link.ordinal, link.terms), self._working
        weighted = rows.weights, scores

        def task(start: int, stop: int, out: Floats) -> None:
            ends, starts = rows.ends[start : stop + 1], self._pair_starts[start:stop]
            if isinstance(working, Pooled):
                kernels.pooled_sweep(ends, *arguments, *working, *weighted, size, out)
            else:
                pairs = working.tables, working.which, self._scalings, accuracy
                kernels.sweep(ends, starts, rows.occasion, *arguments, *pairs, *weighted, size, out)

        n = len(rows.ends) - 1
        return accumulate(task, n, p.size * size**2 // n, kernels.HEAD + size + 2 * size**2)
