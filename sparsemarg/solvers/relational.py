"""Fit a relational model by Forcina's algorithm (3.2).

With `t = X'p`, the maximum has `X'pi = gamma t`. For a given `gamma` that is a log-linear fit with
a constant, `theta[0] = -f(gamma)`, by Newton's method. Outside it, Newton's method finds the root
of `f`, which rises, and whose derivative is his Lemma 1.

With an overall effect, or for intensities, `gamma` is one and the inner fit needs no constant.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError
from ..factors.ipf import LoglinearIterate, proportional_fitting
from ..factors.representations import ListedRepresentation
from ..margins.cells import SparseCells, sort_keys
from ..margins.stack import Stack
from ..memory import require
from ..problems.relational import RelationalProblem
from ..problems.relational_designs import ListedDesign, RelationalDesign, design_of
from ..solutions.certificate import Certificate
from ..solutions.relational import RelationalSolution
from .control import Control
from .loglinear.cone import Cone
from .loglinear.newton import newton, score_error

_INNER_STEPS = 60
_OUTER_STEPS = 100
_EDGE = 1e-7  # of the feasible range, relative


def solve(problem: RelationalProblem, control: Control) -> RelationalSolution:
    zeros = _zeros_of(problem)
    design, cells = design_of(problem, zeros), problem.cells.listed()
    total, poisson = problem.table.total, problem.sampling.scheme == "poisson"
    observed = np.append(total, cells.counts @ design.rows(cells.codes))
    saturated = float(cells.counts @ np.log(cells.counts / total))
    inner = _Inner(design, observed if poisson else observed / total, saturated, total, control)
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        start = design.start(inner.observed)
        if poisson or design.constant is not None:
            gamma, at = 1.0, inner.fit(1.0, start, with_constant=False)
            free = at
        else:
            start[0] -= np.log(design.margins(start)[0])
            free = inner.fit(1.0, start)
            # The exact range takes a linear program, which few fits need.
            for extent, may_scale in ((design.bounds, False), (design.extent, True)):
                gamma, at = _adjusted(replace(inner, may_scale=may_scale), free, start, extent)
                if max(at.error, abs(at.theta[0])) <= control.tol:
                    break
        violation = abs(float(at.theta[0]))
        off = inner.target(gamma) - at.margins
        gap = (
            2
            * (abs(at.theta @ off) + violation * abs(1 - gamma))
            / gamma
            * total
            / inner.observed[0]
        )
    failure = (
        f"{control.why_stopped} after {control.n_iter} iterations; the constraint is violated by"
        f" {violation:.1e}, and the stationarity residual is {at.error:.1e}"
    )
    certificate = Certificate(violation, at.error, 1 / gamma, float(gap), True, True, control.tol)
    converged = violation <= control.tol and at.error <= control.tol
    ended = control.ended(at.method, certificate, None if converged else failure)
    return RelationalSolution(problem, ended, zeros, at.theta, gamma, inner.loglik(free))


def check(problem: RelationalProblem, control: Control) -> None:
    if control.method == "ipf":
        design = design_of(problem, _zeros_of(problem))
        if not _can_scale(design, with_constant=problem.strata is not None):
            raise ModelError(
                "IPF needs a listed X of zeros and ones, and a fixed total; use 'auto'"
            )


def _can_scale(design: RelationalDesign, with_constant: bool) -> bool:
    """Return whether IPF applies: each subset, with its complement, must be a margin."""
    is_binary = isinstance(design, ListedDesign) and bool((design.X.data == 1).all())
    return is_binary and (with_constant or design.constant is not None)


def _adjusted(
    inner: "_Inner",
    at: LoglinearIterate,
    start: Floats,
    extent: Callable[[Floats], tuple[float, float]],
) -> tuple[float, LoglinearIterate]:
    """Return the adjustment factor and its fit, by Newton's method within the feasible range."""
    design, t, gamma, tol = inner.design, inner.observed[1:], 1.0, inner.control.tol
    with suppress(linalg.Breakdown):
        low, high = extent(t)
        if min(1 - low, high - 1) < _EDGE:  # the log-linear model has no MLE, but this one has
            gamma = (low + high) / 2
            at = inner.fit(gamma, start)
        for _ in range(_OUTER_STEPS):
            f = -at.theta[0]
            if not abs(f) > 0.01 * tol or inner.control.exhausted or not at.error <= tol:
                break
            low, high = (gamma, high) if f < 0 else (low, gamma)
            along = design.slope(at.theta, t)
            # `f` is steep at both ends, so a step goes at most most of the way to one.
            step = float(np.clip(f / along[0], 0.8 * (low - gamma), 0.8 * (high - gamma)))
            if gamma + step == gamma:
                break
            theta = at.theta + along * step / max(1.0, np.abs(along * step).max() / 2)
            theta[0] -= np.log(design.margins(theta)[0])
            gamma, at = gamma + step, inner.fit(gamma + step, theta)
    return gamma, at


@dataclass(frozen=True)
class _Inner:
    design: RelationalDesign
    observed: Floats  # the total, and the sums over the subsets
    saturated: float
    total: float
    control: Control
    may_scale: bool = True

    def target(self, gamma: float) -> Floats:
        return np.append(self.observed[0], gamma * self.observed[1:])

    def fit(self, gamma: float, theta: Floats, with_constant: bool = True) -> LoglinearIterate:
        """Fit at this `gamma` by Newton's method; or by IPF if that fails, as near the boundary."""
        design, control, target = self.design, self.control, self.target(gamma)
        Z = sparse.eye_array(len(target), format="csr")[:, 0 if with_constant else 1 :]
        outcome, tol = (
            LoglinearIterate("newton", theta, design.margins(theta), np.inf),
            0.01 * control.tol,
        )
        if control.method != "ipf":
            with suppress(linalg.Breakdown):
                steps = min(_INNER_STEPS, control.max_iter - control.n_iter)
                outcome = newton(design, Z, target, theta, max(tol, 1e-14), steps, self._report)
        is_wanted = control.method == "ipf" or (control.method == "auto" and self.may_scale)
        if outcome.error <= control.tol or not (is_wanted and _can_scale(design, with_constant)):
            return outcome
        assert isinstance(design, ListedDesign)
        theta = self._scaled(design, target, theta, max(tol, 1e-14))
        if not with_constant:
            theta = np.append(0.0, theta[1:] + theta[0] * design.constant)
        margins = design.margins(theta)
        return LoglinearIterate("ipf", theta, margins, score_error(Z, target, margins))

    def loglik(self, at: LoglinearIterate) -> float:
        return self.total * float(
            at.theta @ self.observed / self.observed[0] - np.log(at.margins[0])
        )

    def _scaled(self, design: ListedDesign, target: Floats, theta: Floats, tol: float) -> Floats:
        """Return `theta` by IPF, taking each subset with its complement as a two-cell margin."""
        size = len(design.columns)
        require(10 * design.n_cells * size, "Proportional fitting", "use method='newton'")
        cells = SparseCells(
            (2,) * size, design.X.astype(np.uint8).toarray(), np.ones(design.n_cells)
        )
        representation = ListedRepresentation(cells, Stack(cells.shape, [[j] for j in range(size)]))
        sums = np.column_stack([np.maximum(target[0] - target[1:], 0.0), target[1:]]).ravel()
        logs = np.column_stack([np.zeros(size), theta[1:]]) + theta[0] / size

        def as_theta(logs: Floats) -> Floats:
            return np.append(logs[::2].sum(), logs[1::2] - logs[::2])

        def report(logs: Floats, error: float) -> None:
            self._report(as_theta(logs), error)

        sweeps = self.control.max_iter - self.control.n_iter
        return as_theta(
            proportional_fitting(representation, sums, logs.ravel(), tol, sweeps, report).theta
        )

    def _report(self, theta: Floats, error: float) -> None:
        def deviance() -> float:
            at = LoglinearIterate("", theta, self.design.margins(theta), error)
            return 2 * (self.saturated - self.loglik(at))

        self.control.step_taken(deviance, abs(theta[0]), error)


def _zeros_of(problem: RelationalProblem) -> Ints:
    """Return the rows of a listed design that are likelihood zeros, or the items nobody bought."""
    cells = problem.cells.listed()
    if problem.X is None or problem.flat is None:
        return np.flatnonzero(~cells.codes.any(axis=0))
    seen = np.zeros(len(problem.flat), bool)
    seen[np.searchsorted(problem.flat, sort_keys(cells.shape, cells.codes))] = True
    size, rows = problem.X.shape[1], problem.X[np.flatnonzero(seen)]
    if seen.all() or len(linalg.independent_rows(rows.T @ rows)) == size:
        return np.empty(0, np.int64)
    return np.flatnonzero(Cone(problem.X, sparse.eye_array(size, format="csr"), seen).zeros()[0])
