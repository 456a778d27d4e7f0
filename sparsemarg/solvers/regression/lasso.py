"""The lasso on marginal log-linear parameters (Evans and Forcina, section 5).

It maximises `loglik - sum(nu ||eta||)` over groups of parameters, which may each be one. A step
takes the likelihood to be quadratic in those that are not zero or should not be, and maximises that
by coordinate ascent, which finds the zeros, and by Newton's method on the rest.

With lumped logits a cell can reach zero while every parameter is finite. Empty cells then get an
extra count, which falls to next to nothing: over the cell's probability, it is the multiplier of
that bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemarg_kernels.coordinates import ascend
from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...problems.link import DenseLink
from ..steps import backtrack, halvings

_ROUNDS = 200
_SWEEPS = 4  # of coordinate ascent in each round
_EDGE = -7.0  # logarithm of a fitted count
_LONGEST = 3.0  # change in any `theta` in one step
_FALL = 0.2  # of the extra count at a time, and the most that a cell falls by in a step
_LEAST_EXTRA = 1e-8  # of the total; the information grows as its inverse


@dataclass(frozen=True)
class Groups:
    """Groups of consecutive parameters, each penalised by its Euclidean norm."""

    ends: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.ends)

    def lengths(self, x: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(x * x, self.ends[:-1]))

    def repeated(self, by_group: "np.ndarray") -> "np.ndarray":
        return np.repeat(by_group, self.sizes)

    def only(self, chosen: "np.ndarray") -> "Groups":
        return Groups(np.cumsum([0, *self.sizes[chosen]]))

    def pull(self, x: Floats, nu: Floats) -> Floats:
        """Return the gradient of the penalty at `x`, and zero for a group that is zero."""
        lengths = self.lengths(x)
        return x * self.repeated(np.divide(nu, lengths, out=np.zeros(len(nu)), where=lengths > 0))

    def residual(self, score: Floats, x: Floats, nu: Floats) -> float:
        """Return how far `score` is from a subgradient of the penalty at `x`."""
        slack = np.where(self.lengths(x) > 0, 0.0, nu)
        return float((self.lengths(score - self.pull(x, nu)) - slack).max(initial=0.0))


class Lasso:
    """The lasso estimate for one table, from which each `solve` starts. `eta` has exact zeros."""

    theta: Floats
    eta: Floats

    def __init__(self, link: DenseLink, counts: Floats, groups: Groups) -> None:
        self._link, self._given, self._counts, self._groups = link, counts, counts, groups
        self._may_vanish, self._extra = link.has_lumps and not counts.all(), 0.0
        self._centre: tuple[Floats, Floats] | None = None
        uniform = np.full(link.size, -np.log(link.size))
        self._move(uniform, np.round(link.eta(uniform)[:-1], 12))

    @property
    def score(self) -> Floats:
        return self._score[:-1]

    def solve(self, nu: Floats, tol: float, max_iter: int) -> float:
        """Solve for the penalties `nu`, and return the residual per observation.

        An infinite `nu` holds a group at zero.
        """
        if not self._extra:
            before = self.theta, self.eta
            residual = self._iterate(nu, tol, max_iter, self._may_vanish)
            if residual <= tol or not self._may_vanish:
                return residual
            self._centre = before
        assert self._centre is not None
        self.theta, self.eta = self._centre
        total, is_empty = self._given.sum(), self._given == 0
        first = max(0.01 / len(is_empty), _LEAST_EXTRA)
        extras = np.geomspace(first, _LEAST_EXTRA, 2 + int(np.log(_LEAST_EXTRA / first) / -1.6))
        for self._extra in extras:
            self._counts = self._given + self._extra * total * is_empty
            self._move(self.theta, self.eta)
            enough = tol if self._extra == extras[-1] else max(tol, 0.1 * self._extra)
            residual = self._iterate(nu, enough, max_iter, False)
            self._centre = (self.theta, self.eta) if self._extra == first else self._centre
        return residual

    def _iterate(self, nu: Floats, tol: float, max_iter: int, keep_inside: bool) -> float:
        total = self._counts.sum()
        for left in range(max_iter, -1, -1):
            residual = max(self._groups.residual(self.score, self.eta, nu) / total, self._off)
            if self._extra and tol < residual < 1e-5:
                residual = min(residual, max(self._balanced(nu) / total, self._off))
            if not residual > tol or not left:
                break
            try:
                if not self._step(nu, max(0.1 * tol, min(residual, 1e-2) * residual) * total):
                    break
            except linalg.Breakdown:
                return np.inf
            if keep_inside and self.theta.min() < _EDGE - np.log(total):
                return np.inf
        return residual

    def _balanced(self, nu: Floats) -> float:
        """Return the residual when each extra count may change by a hundredth.

        They are multipliers, and rounding in `eta` moves a tiny cell too much for them to be equal.
        """
        groups, empty = self._groups, np.flatnonzero(self._given == 0)
        extras = linalg.selection(empty, self._counts[empty], self._link.size).T.toarray()
        pushes = self._derivative.solve(extras, transposed=True)[:-1]
        live = groups.repeated((groups.lengths(self.eta) > 0) | (nu == 0))
        strong = np.abs(pushes).max(axis=0) > 1e3 * self._counts[empty]
        if not (live.any() and strong.any()):
            return np.inf
        wanted = (groups.pull(self.eta, nu) - self.score)[live]
        shares = linalg.least_squares(pushes[live][:, strong], wanted).clip(-0.01, 0.01)
        return groups.residual(self.score + pushes[:, strong] @ shares, self.eta, nu)

    def _move(self, theta: Floats, eta: Floats) -> None:
        self._derivative, self.theta, self.eta = self._link.derivative(theta), theta, eta
        self._score = self._derivative.solve(self._counts, transposed=True)
        self._off = float(np.abs(self._gamma(self.theta, self.eta)).max())

    def _gamma(self, theta: Floats, eta: Floats) -> Floats:
        return np.append(eta, 0.0) - self._link.eta(theta)

    def _step(self, nu: Floats, tol: float) -> bool:
        groups, link = self._groups, self._link
        chosen = (groups.lengths(self.eta) > 0) | (groups.lengths(self.score) >= nu)
        free = np.flatnonzero(groups.repeated(chosen))
        unit = np.zeros((link.size, len(free) + 1))
        unit[free, np.arange(len(free))], unit[:, -1] = 1.0, self._gamma(self.theta, self.eta)
        B, m = self._derivative.solve(unit), self._counts.sum() * np.exp(self.theta)
        H = link.observed_information(self.theta, self._counts, self._score, B)
        B, H, score = B[:, :-1], H[:-1, :-1], self.score[free] - H[:-1, -1]
        if len(free) and linalg.definite_solve(H, score) is None:
            expected = linalg.product(B.T * m, B)
            blends = (H + share * (expected - H) for share in (0.1, 0.5))
            H = next((b for b in blends if linalg.definite_solve(b, score) is not None), expected)

        goal = self.eta.copy()
        if len(free):
            goal[free] = _maximise(H, score, goal[free], groups.only(chosen), nu[chosen], tol)
        change = np.einsum("ij,j", B, (goal - self.eta)[free])
        longest, before = np.abs(change).max(), self._objective(self.theta, nu)
        reach = max(longest / _LONGEST, -change.min() / (1 - _FALL) * bool(self._extra), 1.0)

        def attempt(length: float) -> tuple[tuple[Floats, Floats], Any]:
            eta = goal if length == 1 else self.eta + length * (goal - self.eta)
            theta = self._inverse(eta) if link.has_lumps else self._towards(eta)
            reached = np.abs(self._gamma(theta, eta)).max() < max(0.01 * length * longest, 1e-8)
            reached &= np.abs(theta - self.theta).max() < 2.5 * length * longest + 0.1
            is_short = length * longest < 1e-3
            return (theta, eta), reached and (is_short or self._objective(theta, nu) > before)

        _, point, accepted = backtrack(attempt, halvings(1 / reach))
        if accepted:
            self._move(*point)
        return accepted

    def _inverse(self, eta: Floats) -> Floats:
        """Return the `theta` of `eta`, or NaN on failure, by Newton's method.

        The steps are in the probabilities, in which lumps are linear.
        """
        theta, derivative = self.theta, self._derivative
        for _ in range(10):
            step = derivative.solve(self._gamma(theta, eta))
            theta = theta + np.log1p(step)
            if not np.abs(step).max() > 1e-5:
                return theta
            derivative = self._link.derivative(theta) if step.min() > -1 else derivative
        return theta * np.nan

    def _towards(self, eta: Floats) -> Floats:
        """Return `theta` for `eta` by the paper's update, repeated with one `R` while it helps."""
        theta = self.theta + self._derivative.solve(self._gamma(self.theta, eta))
        gamma = self._gamma(theta, eta)
        for _ in range(12):
            left = self._gamma(trial := theta + self._derivative.solve(gamma), eta)
            if not np.abs(left).max() < 0.9 * np.abs(gamma).max():
                break
            theta, gamma = trial, left
        return theta

    def _objective(self, theta: Floats, nu: Floats) -> float:
        """Return the penalised likelihood. A zero group pays twice its multiplier for straying."""
        eta = self._link.eta(theta)
        price = np.minimum(nu, 2 * self._groups.lengths(self.score) + 1e-3 * self._counts.sum())
        price = np.where(self._groups.lengths(self.eta) > 0, nu, price)
        return float(self._counts @ (theta - eta[-1]) - price @ self._groups.lengths(eta[:-1]))


def _maximise(H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats, tol: float) -> Floats:
    """Maximise the quadratic with gradient `g` at `x` and Hessian `-H`, less the penalty."""
    H, g, x = np.ascontiguousarray(H), g.copy(), x.copy()
    for _ in range(_ROUNDS):
        ascend(H, g, x, groups.ends, nu, _SWEEPS)
        if groups.residual(g, x, nu) <= tol:
            break
        lengths = groups.lengths(x)
        live = np.flatnonzero(groups.repeated((lengths > 0) | (nu == 0)))
        stiffness = groups.repeated(nu / np.maximum(lengths, 1e-300))[live]
        direction = x[live] / np.maximum(groups.repeated(lengths)[live], 1e-300)
        K, owner = H[np.ix_(live, live)], groups.repeated(np.arange(len(nu)))[live]
        if groups.sizes.max() > 1:
            across = np.eye(len(live)) - np.outer(direction, direction) * (owner[:, None] == owner)
            K += stiffness[:, None] * across
        if not len(live) or (d := linalg.definite_solve(K, g[live] - stiffness * x[live])) is None:
            continue

        # The step stops any group at zero; failing that, it ends where the first gets there.
        step = np.zeros(len(x))
        step[live] = d
        inward = -np.add.reduceat(x * step, groups.ends[:-1])
        until = np.where((inward > 0) & (nu > 0), lengths**2 / inward, np.inf)
        first = min(until.min(), 1.0)

        def attempt(length: float) -> tuple[tuple[Floats, Floats], Any]:
            trial = np.where(groups.repeated(until <= length), 0.0, x + length * step)
            pull = linalg.times(H, trial - x)
            gain = (g - pull / 2) @ (trial - x)
            return (trial, g - pull), gain >= nu @ (groups.lengths(trial) - lengths)

        longer = (t for t in (1.0, 0.5, 0.25, 0.1) if t > first)
        _, point, accepted = backtrack(attempt, [*longer, first, *halvings(0.999 * first, 8)])
        x, g = point if accepted else (x, g)
    return x
