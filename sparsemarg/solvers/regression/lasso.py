"""The lasso on marginal log-linear parameters (Evans and Forcina, section 5).

It maximises `loglik - sum(nu ||eta||)` over groups of parameters, which may each be one. A step
takes the likelihood to be quadratic in those that are not zero or should not be, and maximises that
by coordinate ascent, which finds the zeros, and by Newton's method on the rest.
"""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.coordinates import ascend
from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from .link import Link

_ROUNDS = 200
_SWEEPS = 4  # of coordinate ascent in each round
_EDGE = -7.0  # logarithm of a fitted count
_LONGEST = 3.0  # change in any `theta` in one step


@dataclass(frozen=True)
class Groups:
    """Runs of parameters, each penalised by its length."""

    ends: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.ends)

    def lengths(self, x: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(x * x, self.ends[:-1]))

    def spread(self, by_group: "np.ndarray") -> "np.ndarray":
        return np.repeat(by_group, self.sizes)

    def only(self, chosen: "np.ndarray") -> "Groups":
        return Groups(np.cumsum([0, *self.sizes[chosen]]))

    def residual(self, score: Floats, x: Floats, nu: Floats) -> float:
        """How far `score` is from a subgradient of the penalty."""
        lengths = self.lengths(x)
        pull = x * self.spread(np.divide(nu, lengths, out=np.zeros(len(nu)), where=lengths > 0))
        return float((self.lengths(score - pull) - np.where(lengths > 0, 0.0, nu)).max(initial=0.0))


class Lasso:
    """One table's solution, which each call of `solve` starts from. `eta` has exact zeros."""

    def __init__(self, link: Link, counts: Floats, groups: Groups) -> None:
        self._link, self._given, self._counts, self._groups = link, counts, counts, groups
        # With lumped logits, a cell can reach zero while every parameter is finite.
        self._may_vanish, self._extra = link.has_lumps and not counts.all(), 0.0
        self._centre: tuple[Floats, Floats] | None = None
        self.theta = np.full(link.size, -np.log(link.size))
        self.eta = np.round(link.eta(self.theta)[:-1], 12)
        self._linearise()

    @property
    def score(self) -> Floats:
        return self._score[:-1]

    def solve(self, nu: Floats, tol: float, max_iter: int) -> float:
        """An infinite `nu` holds a group at zero. Returns the residual, per observation."""
        if not self._extra:
            before = self.theta, self.eta
            residual = self._iterate(nu, tol, max_iter, self._may_vanish)
            if residual <= tol or not self._may_vanish:
                return residual
            self.theta, self.eta = before
        # The maximum is at the edge. Empty cells get an extra count, which falls to next to
        # nothing.
        if self._centre is not None:
            self.theta, self.eta = self._centre
        total, is_empty = self._given.sum(), self._given == 0
        for i, extra in enumerate(np.geomspace(0.01 / len(is_empty), 10 * tol, 12)):
            self._extra, self._counts = extra, self._given + extra * total * is_empty
            self._linearise()
            residual = self._iterate(nu, max(tol, 0.1 * extra) if i < 11 else tol, max_iter, False)
            self._centre = (self.theta, self.eta) if i == 0 else self._centre
        return residual

    def _iterate(self, nu: Floats, tol: float, max_iter: int, keep_inside: bool) -> float:
        total = self._counts.sum()
        for left in range(max_iter, -1, -1):
            residual = max(self._groups.residual(self.score, self.eta, nu) / total, self._off)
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

    def _linearise(self) -> None:
        self._derivative = self._link.derivative(self.theta)
        self._score = self._derivative.solve(self._counts, transposed=True)
        self._off = float(np.abs(self._gamma(self.theta, self.eta)).max())

    def _gamma(self, theta: Floats, eta: Floats) -> Floats:
        return np.append(eta, 0.0) - self._link.eta(theta)

    def _step(self, nu: Floats, tol: float) -> bool:
        groups, link = self._groups, self._link
        chosen = (groups.lengths(self.eta) > 0) | (groups.lengths(self.score) >= nu)
        free = np.flatnonzero(groups.spread(chosen))
        unit = np.zeros((link.size, len(free)), order="F")
        unit[free, np.arange(len(free))] = 1.0
        B, m = self._derivative.solve(unit), self._counts.sum() * np.exp(self.theta)
        Q = link.observed_information(self.theta, self._counts, self._score)
        H = linalg.product(B.T, linalg.product(Q, B))
        score = (
            self.score[free] - (Q @ self._derivative.solve(self._gamma(self.theta, self.eta))) @ B
        )
        if len(free) and linalg.definite_solve(H, score) is None:
            expected = linalg.product(B.T * m, B)
            blends = (H + share * (expected - H) for share in (0.1, 0.5))
            H = next((b for b in blends if linalg.definite_solve(b, score) is not None), expected)

        goal = self.eta.copy()
        if len(free):
            goal[free] = _maximise(H, score, goal[free], groups.only(chosen), nu[chosen], tol)
        longest = np.abs(B @ (goal - self.eta)[free]).max()
        before = self._objective(self.theta, nu)
        for length in min(1.0, _LONGEST / max(longest, 1e-300)) * 0.5 ** np.arange(30):
            eta = goal if length == 1 else self.eta + length * (goal - self.eta)
            theta = self._towards(eta)
            reached = np.abs(self._gamma(theta, eta)).max() < max(0.01 * length * longest, 1e-8)
            if length * longest < 1e-3 or (reached and self._objective(theta, nu) > before):
                self.theta, self.eta = theta, eta
                self._linearise()
                return True
        return False

    def _towards(self, eta: Floats) -> Floats:
        """Their update of `theta`, repeated with the same `R` while that brings it nearer."""
        theta = self.theta + self._derivative.solve(self._gamma(self.theta, eta))
        gamma = self._gamma(theta, eta)
        for _ in range(12):
            left = self._gamma(trial := theta + self._derivative.solve(gamma), eta)
            if not np.abs(left).max() < 0.9 * np.abs(gamma).max():
                break
            theta, gamma = trial, left
        return theta

    def _objective(self, theta: Floats, nu: Floats) -> float:
        """A group that is held at zero pays twice its multiplier for straying."""
        eta = self._link.eta(theta)
        price = np.minimum(nu, 2 * self._groups.lengths(self.score) + 1e-3 * self._counts.sum())
        price = np.where(self._groups.lengths(self.eta) > 0, nu, price)
        return float(self._counts @ (theta - eta[-1]) - price @ self._groups.lengths(eta[:-1]))


def _maximise(H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats, tol: float) -> Floats:
    """The quadratic with the gradient `g` at `x`, less the penalty."""
    H, g, x = np.ascontiguousarray(H), g.copy(), x.copy()
    is_lone = groups.spread((groups.sizes == 1) & (nu > 0))
    for _ in range(_ROUNDS):
        ascend(H, g, x, groups.ends, nu, _SWEEPS)
        if groups.residual(g, x, nu) <= tol:
            break
        lengths = groups.lengths(x)
        live = np.flatnonzero(groups.spread((lengths > 0) | (nu == 0)))
        stiffness = groups.spread(nu / np.maximum(lengths, 1e-300))[live]
        direction = x[live] / np.maximum(groups.spread(lengths)[live], 1e-300)
        K, owner = H[np.ix_(live, live)], groups.spread(np.arange(len(nu)))[live]
        if groups.sizes.max() > 1:
            across = np.eye(len(live)) - np.outer(direction, direction) * (owner[:, None] == owner)
            K += stiffness[:, None] * across
        if not len(live) or (d := linalg.definite_solve(K, g[live] - stiffness * x[live])) is None:
            continue

        # The step stops any parameter at zero; failing that, it ends where the first gets there.
        crossing = is_lone[live] & (x[live] * (x[live] + d) < 0)
        first = (-x[live][crossing] / d[crossing]).min(initial=1.0)
        for length in (*(length for length in (1.0, 0.5, 0.25, 0.1) if length >= first), first):
            trial = x.copy()
            trial[live] += length * d
            trial[is_lone & (trial * x <= 1e-14 * x * x)] = 0.0
            pull = linalg.times(H, trial - x)
            if (g - pull / 2) @ (trial - x) >= nu @ (groups.lengths(trial) - lengths):
                x, g = trial, g - pull
                break
    return x
