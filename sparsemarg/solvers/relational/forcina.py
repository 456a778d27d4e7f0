"""Forcina's algorithm (3.2).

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

from ... import linalg
from ...errors import ModelError
from ...memory import require
from ...models.relational import RelationalProblem
from ...tables.cells import SparseCells
from ...tables.stack import Stack
from ..certificate import Certificate, Solved
from ..control import Control
from ..loglinear.carriers import ListedCarrier
from ..loglinear.ipf import proportional_fitting
from ..loglinear.newton import newton, score_error
from ..loglinear.outcome import Outcome
from .designs import Design, Listed, design_of, zeros_of

_INNER_STEPS = 60
_OUTER_STEPS = 100
_EDGE = 1e-7  # of the feasible range, relative


@dataclass(frozen=True, eq=False)
class RelationalSolution(Solved):
    zeros: Ints  # as `zeros_of` gives them
    theta: Floats  # of the probabilities, or of the intensities
    adjustment_factor: float
    loglik_with_constant: float  # `sum(n log pi)`, were the overall effect added


def solve(problem: RelationalProblem, control: Control) -> RelationalSolution:
    zeros = zeros_of(problem)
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
    why = "it reached max_iter" if control.exhausted else "it stopped making progress"
    failure = (
        f"{why} after {control.n_iter} iterations; the constraint is violated by {violation:.1e},"
        f" and the stationarity residual is {at.error:.1e}"
    )
    return RelationalSolution(
        method=at.method,
        n_iter=control.n_iter,
        certificate=Certificate(
            violation, at.error, 1 / gamma, float(gap), True, True, control.tol
        ),
        failure=None if violation <= control.tol and at.error <= control.tol else failure,
        zeros=zeros,
        theta=at.theta,
        adjustment_factor=gamma,
        loglik_with_constant=inner.loglik(free),
    )


def slope(design: Design, theta: Floats, t: Floats) -> Floats:
    """`d theta / d gamma`. Past its first entry it is `F^-1 t`."""
    return linalg.Factoriser().factor(design.gram(theta)).solve(np.append(0.0, t))


def _adjusted(
    inner: "_Inner", at: Outcome, start: Floats, extent: Callable[[Floats], tuple[float, float]]
) -> tuple[float, Outcome]:
    """Newton's steps stay within a bracket, which begins as the feasible range."""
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
            along = slope(design, at.theta, t)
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
    design: Design
    observed: Floats  # the total, and the sums over the subsets
    saturated: float
    total: float
    control: Control
    may_scale: bool = True

    def target(self, gamma: float) -> Floats:
        return np.append(self.observed[0], gamma * self.observed[1:])

    def fit(self, gamma: float, theta: Floats, with_constant: bool = True) -> Outcome:
        """By Newton's method; and where that fails, as it may near the boundary, by IPF."""
        design, control, target = self.design, self.control, self.target(gamma)
        Z = sparse.eye_array(len(target), format="csr")[:, 0 if with_constant else 1 :]
        can_scale = isinstance(design, Listed) and bool((design.X.data == 1).all())
        can_scale &= with_constant or design.constant is not None
        if control.method == "ipf" and not can_scale:
            raise ModelError(
                "IPF needs a listed X of zeros and ones, and a fixed total; use 'auto'"
            )
        outcome, tol = Outcome("newton", theta, design.margins(theta), np.inf), 0.01 * control.tol
        if control.method != "ipf":
            with suppress(linalg.Breakdown):
                steps = min(_INNER_STEPS, control.max_iter - control.n_iter)
                outcome = newton(design, Z, target, theta, max(tol, 1e-14), steps, self._report)
        is_wanted = control.method == "ipf" or (control.method == "auto" and self.may_scale)
        if outcome.error <= control.tol or not (can_scale and is_wanted):
            return outcome
        assert isinstance(design, Listed)
        theta = self._scaled(design, target, theta, max(tol, 1e-14))
        if not with_constant:
            theta = np.append(0.0, theta[1:] + theta[0] * design.constant)
        margins = design.margins(theta)
        return Outcome("ipf", theta, margins, score_error(Z, target, margins))

    def loglik(self, at: Outcome) -> float:
        return self.total * float(
            at.theta @ self.observed / self.observed[0] - np.log(at.margins[0])
        )

    def _scaled(self, design: Listed, target: Floats, theta: Floats, tol: float) -> Floats:
        """Each subset, with its complement, is a margin of two cells."""
        size = len(design.columns)
        require(10 * design.n_cells * size, "Proportional fitting", "use method='newton'")
        cells = SparseCells(
            (2,) * size, design.X.astype(np.uint8).toarray(), np.ones(design.n_cells)
        )
        carrier = ListedCarrier(cells, Stack(cells.shape, [[j] for j in range(size)]))
        sums = np.column_stack([np.maximum(target[0] - target[1:], 0.0), target[1:]]).ravel()
        logs = np.column_stack([np.zeros(size), theta[1:]]) + theta[0] / size

        def as_theta(logs: Floats) -> Floats:
            return np.append(logs[::2].sum(), logs[1::2] - logs[::2])

        def report(logs: Floats, error: float) -> None:
            self._report(as_theta(logs), error)

        sweeps = self.control.max_iter - self.control.n_iter
        return as_theta(
            proportional_fitting(carrier, sums, logs.ravel(), tol, sweeps, report).theta
        )

    def _report(self, theta: Floats, error: float) -> None:
        def deviance() -> float:
            at = Outcome("", theta, self.design.margins(theta), error)
            return 2 * (self.saturated - self.loglik(at))

        self.control.step_taken(deviance, abs(theta[0]), error)
