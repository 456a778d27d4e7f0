"""Fit a bidirected graph by a primal-dual interior-point method in its Möbius parameters.

The counts `m` are variables of their own, tied to the model's counts `f(theta)` by multipliers `z`.
With `A` the Jacobian of `f`, a maximum has `m = f`, `A'z = 0` and `m z = n`, where `m` and `z` are
not negative. Newton's method is applied to these with `max(n, barrier)` for `n`, and the barrier
falls by Mehrotra's rule. Eliminating `m` and `z` leaves a system in the parameters alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..problems.bidirected import BidirectedProblem
from ..problems.mobius import Jacobian
from ..solutions.bidirected import BidirectedSolution
from ..solutions.certificate import Certificate
from .control import Control
from .steps import ascent, backtrack, halvings

_PROXIMAL = 1e-13  # of an observation; it bounds the weight `z / m` of a cell that vanishes
_RIDGES = (1e-15, 1e-13, 1e-11, 1e-8, 1e-5)  # shares of the diagonal, against rounding
_FLAT = 1e-5  # curvature, as a share of the information at the start, that is no sign of a saddle
_FLOOR = 1e-7  # the least curvature that a step assumes, on the same scale
_ACCURATE = 1e-9  # of the total; a count above it has not lost its digits to cancellation
_CENTRED = 1e-3  # the imbalance at which a cautious run lowers the barrier
_CORRECTORS = 6
_MIXED = 0.01  # of independence in a given start, so that no cell starts at zero
_NEGLIGIBLE = 1e-8  # of the total
_PRESSED = 1e-3  # a negligible empty cell with a larger `z` has only what the barrier holds up
_PATIENCE = {"bold": 15, "cautious": 100}  # steps that do not halve the error times the barrier


class _Step(NamedTuple):
    theta: Floats
    m: Floats
    z: Floats


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A point of the iteration, over the cells of the problem's reduced table."""

    problem: BidirectedProblem
    n: Floats
    theta: Floats
    f: Floats
    m: Floats
    z: Floats
    barrier: float  # of the step that led here
    is_concave: bool = False  # where that step began

    @cached_property
    def A(self) -> Jacobian:
        return self.problem.mobius.jacobian(self.f)

    @cached_property
    def deviance(self) -> float:
        n, m = self.n[self.n > 0], self.m[self.n > 0]
        return 2 * float(n @ np.log(n / m) + self.m.sum() - n.sum())

    @property
    def gap_scale(self) -> float:
        """What `sum(m z)` on the empty cells is measured against."""
        return min(max(self.deviance, self.problem.slack), self.problem.table.total)

    @cached_property
    def violation(self) -> float:
        return float((np.abs(self.f - self.m) / (self.m + self.problem.slack)).max())

    @cached_property
    def imbalance(self) -> float:
        """The largest entry of `A'z`, relative to its terms."""
        columns = self.A.columns
        return float((np.abs(columns @ self.z) / (abs(columns) @ (self.z + 1))).max())

    @cached_property
    def stationarity(self) -> float:
        seen, products = self.n > 0, self.m * self.z
        on_observed = np.abs(products[seen] / self.n[seen] - 1).max()
        return float(max(self.imbalance, on_observed, products[~seen].sum() / self.gap_scale))

    @property
    def error(self) -> float:
        return max(self.violation, self.stationarity)

    def failure(self, tol: float) -> str | None:
        """Return the first check of the certificate that fails, in words."""
        if not self.violation <= tol:
            return f"the constraints are violated by {self.violation:.1e}"
        if not self.stationarity <= tol:
            return f"the stationarity residual is {self.stationarity:.1e}"
        return None if self.is_concave else "the point is not known to be a local maximum"

    def least_barrier(self, tol: float) -> float:
        """Return a barrier that the certificate will not notice."""
        on_empty = 0.2 * tol * self.gap_scale / max(int((self.n == 0).sum()), 1)
        return float(min(on_empty, self.n[self.n > 0].min()))

    def bend(self, step: _Step, length: float) -> Floats:
        """Return the change in `f` along a step, beyond its linear part."""
        change = length * step.theta
        return self.counts_at(self.theta + change) - self.f - self.A.rows @ change

    def counts_at(self, theta: Floats) -> Floats:
        return self.problem.table.total * self.problem.mobius.probabilities(theta)

    def excess(self, m: Floats, z: Floats) -> float:
        """Return the mean of `m z` over the empty cells."""
        return float((m * z)[self.n == 0].sum() / max(np.count_nonzero(self.n == 0), 1))

    def reach(self, step: _Step) -> float:
        """Return the longest length, up to one, that stops short of any `m` or `z` being zero."""
        share = 1 - min(max(self.stationarity, 1e-6), 0.01)
        falls = np.maximum(-step.m / self.m, -step.z / self.z)
        return share / float(falls.max(initial=share))


class _Newton:
    """Newton's system at an iterate, made concave in the parameters that enter products."""

    def __init__(self, at: _Iterate, scale: Floats, work: Floats) -> None:
        self._at, mobius = at, at.problem.mobius
        self._proximal = _PROXIMAL * at.problem.slack
        self._damped = at.m + self._proximal * at.z
        for ridge in _RIDGES:
            at.A.gram(at.z / self._damped, work)
            mobius.add_curvature(at.theta, -at.problem.table.total * at.z, work)
            try:
                self._factor = linalg.Elimination(work, mobius.n_linear, ridge)
                break
            except linalg.Breakdown:
                if ridge == _RIDGES[-1]:
                    raise
        self._values, vectors = linalg.spectrum(self._factor.schur * scale * scale[:, None])
        self._directions = vectors * scale[:, None]
        self.is_concave = bool(self._values.min(initial=1.0) > -_FLAT)

    def step(self, change: Floats, residual: Floats) -> _Step:
        """Return the step that adds `change` to `m z`, and removes `residual` from `f - m`."""
        at = self._at
        gradient = at.A.columns @ (at.z + (change - at.z * residual) / self._damped)
        theta = self._factor.solve(gradient, self._of_schur)
        moved = at.A.rows @ theta + residual
        z = (change - at.z * moved) / self._damped
        return _Step(theta, moved + self._proximal * z, z)

    def _of_schur(self, gradient: Floats) -> Floats:
        lengths = ascent(gradient, self._values, self._directions, _FLOOR, self._in_logs, _FLAT)[0]
        return self._directions @ lengths

    def _in_logs(self, direction: Floats) -> Floats:
        at = self._at
        theta = self._factor.solve(np.zeros(len(at.theta)), lambda _: direction)
        return at.A.rows @ theta / self._damped


def solve(problem: BidirectedProblem, control: Control) -> BidirectedSolution:
    at = _run(start := _start(problem, control), control, "bold")
    if at.failure(control.tol) and not control.exhausted:
        # Where a product and both its factors vanish, a barrier that falls fast jams the steps.
        again = _run(start, control, "cautious")
        at = min(at, again, key=lambda one: (bool(one.failure(control.tol)), one.error))
    certificate = Certificate(
        at.violation, at.stationarity, float(at.z.min()), None, True, at.is_concave, control.tol
    )
    if failure := at.failure(control.tol):
        failure = f"{control.why_stopped}, and {failure}"
    is_zero = (at.n == 0) & (at.m < _NEGLIGIBLE * problem.table.total) & (at.z > _PRESSED)
    counts = problem.restored(np.where(is_zero, 0.0, at.m))
    return BidirectedSolution(problem, control.ended("mobius", certificate, failure), counts)


def _start(problem: BidirectedProblem, control: Control) -> _Iterate:
    """Return independence with flattened margins, or a given start with a little of that."""
    total, every, mobius = problem.table.total, range(len(problem.axes)), problem.mobius
    n = problem.reduced(problem.cells.margin(every))
    cells = n.reshape(mobius.shape) / total
    margins = (cells.sum(axis=tuple(b for b in every if b != a)) for a in every)
    p = reduce(np.multiply.outer, [(x + 1 / len(x)) / 2 for x in margins]).ravel()
    barrier = total / len(n)
    if control.start is not None:
        given = problem.reduced(control.start(problem).margin(tuple(every))) / total
        p, barrier = (given + _MIXED * p) / (given.sum() + _MIXED), _MIXED * barrier
    theta, m = mobius.parameters(p), total * p
    f = total * mobius.probabilities(theta)
    return _Iterate(problem, n, theta, f, m, np.maximum(n, barrier) / m, barrier)


def _run(at: _Iterate, control: Control, manner: str) -> _Iterate:
    """Iterate until the certificate passes, or the steps or the progress run out."""
    mobius, best, since = at.problem.mobius, np.inf, 0
    scale = (at.A.columns[mobius.n_linear :].power(2) @ (1 / at.m)) ** -0.5
    work, advance = np.zeros((mobius.size,) * 2), _bold if manner == "bold" else _cautious
    while at.failure(control.tol) and not control.exhausted and since < _PATIENCE[manner]:
        try:
            newton = _Newton(at, scale, work)
        except linalg.Breakdown:
            break
        at = replace(advance(at, newton, control.tol), is_concave=newton.is_concave)
        level = at.error * at.barrier
        best, since = (level, 0) if level < best / 2 else (best, since + 1)
        control.step_taken(partial(getattr, at, "deviance"), at.violation, at.stationarity)
    return at


def _bold(at: _Iterate, newton: _Newton, tol: float) -> _Iterate:
    """Take Mehrotra's step, whose barrier is set by how far a step without one would get."""
    residual, products = at.f - at.m, at.m * at.z
    affine = newton.step(at.n - products, residual)
    length = at.reach(affine)
    left = at.excess(at.m + length * affine.m, at.z + length * affine.z)
    wanted = left * (left / max(at.excess(at.m, at.z), 1e-300)) ** 2
    barrier = min(at.barrier, max(wanted, at.least_barrier(tol)))
    if newton.is_concave:
        targets = np.maximum(at.n, barrier)
        change = targets - products - length * affine.m * affine.z
        step = _centred(at, newton, targets, change, residual + at.bend(affine, length))
        found, is_better = _tried(at, step, barrier, length := at.reach(step))
        if is_better and length > 0.1:
            return found
    return _searched(at, newton, barrier)


def _cautious(at: _Iterate, newton: _Newton, tol: float) -> _Iterate:
    """Take Newton's step, with a barrier that falls only once its own maximum is near."""
    lower = min(at.barrier, max(at.barrier / 5, at.least_barrier(tol)))
    return _searched(at, newton, lower if at.imbalance < _CENTRED else at.barrier)


def _searched(at: _Iterate, newton: _Newton, barrier: float) -> _Iterate:
    """Search along Newton's step, with a second-order correction for each length that fails."""
    change, residual = np.maximum(at.n, barrier) - at.m * at.z, at.f - at.m
    plain = newton.step(change, residual)

    def attempt(length: float) -> tuple[_Iterate, bool]:
        if (found := _tried(at, plain, barrier, length))[1]:
            return found
        step = newton.step(change, residual + at.bend(plain, length) / length)
        return _tried(at, step, barrier, min(length, at.reach(step)))

    return backtrack(attempt, halvings(at.reach(plain), 12))[1]


def _centred(
    at: _Iterate, newton: _Newton, targets: Floats, change: Floats, residual: Floats
) -> _Step:
    """Return a step with Gondzio's correctors, which ease the cells that would cut it short."""
    step = newton.step(change, residual)
    for _ in range(_CORRECTORS):
        if (length := at.reach(step)) > 0.98:
            break
        longer = min(1.5 * length + 0.1, 1.0)
        reached = (at.m + longer * step.m) * (at.z + longer * step.z)
        aim = targets + (1 - longer) * np.maximum(at.m * at.z - targets, 0.0)
        change = change + np.maximum(np.clip(reached, aim / 10, aim * 10) - reached, -10 * aim)
        if at.reach(other := newton.step(change, residual)) < 1.01 * length:
            break
        step = other
    return step


def _tried(at: _Iterate, step: _Step, barrier: float, length: float) -> tuple[_Iterate, bool]:
    """Return the iterate along a step, and whether its penalised likelihood is no lower."""
    theta, m, z = (x + length * dx for x, dx in zip((at.theta, at.m, at.z), step))
    f, total = at.counts_at(theta), at.problem.table.total
    m = np.where((np.abs(f - m) < m / 2) & (m > _ACCURATE * total), f, m)
    prices = 2 * np.maximum(at.z, np.abs(at.z + step.z))
    gain = np.maximum(at.n, barrier) @ np.log(m / at.m)
    gain += prices @ (np.abs(at.f - at.m) - np.abs(f - m))
    rounding = 1e-14 * total + 1e-13 * prices @ (m + at.problem.slack)
    return _Iterate(at.problem, at.n, theta, f, m, z, barrier), bool(gain > -rounding)
