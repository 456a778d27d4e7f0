"""The lasso on marginal log-linear parameters (Evans and Forcina, section 5).

It maximises `loglik - sum(nu ||eta||)` over groups of parameters, which may each be one. A step
takes the likelihood to be quadratic in those that are not zero or should not be, and `quadratic`
maximises that. With logits of single levels, no matrix is larger than that working set or the
parameters of the earlier margins.

With lumped logits a cell can reach zero while every parameter is finite. Empty cells then get an
extra count, which falls to next to nothing: over the cell's probability, it is the multiplier of
that bound.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...memory import require
from ...problems.link import DenseLink
from ...problems.loglinear_link import LoglinearLink
from ...progress import out_of_time
from ..steps import backtrack, halvings
from .groups import Groups
from .quadratic import maximise, smooth_step

Link = DenseLink | LoglinearLink

_ENTERING = 100  # parameters that may leave zero in one step; or half of those that have
_NEGLIGIBLE = -3.0  # logarithm of a fitted count, below which a change does not shorten a step
_EDGE = -7.0  # logarithm of a fitted count
_LONGEST = 3.0  # change in any `theta` in one step
_WARM = 40  # steps from the last solution, before the extra count is raised again
_FALL = 0.2  # of the extra count at a time, and the most that a cell falls by in a step
_LEAST_EXTRA = 1e-8  # of the total; the information grows as its inverse


class Lasso:
    """The lasso estimate for one table, from which each `solve` starts. `eta` has exact zeros."""

    theta: Floats
    eta: Floats

    def __init__(self, link: Link, counts: Floats, groups: Groups) -> None:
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
        elif (residual := self._iterate(nu, tol, min(max_iter, _WARM), False)) <= tol:
            return residual
        if out_of_time():
            return self._residual(nu, tol)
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

    def _residual(self, nu: Floats, tol: float) -> float:
        total = self._counts.sum()
        residual = max(self._groups.residual(self.score, self.eta, nu) / total, self._off)
        if self._extra and tol < residual < 1e-5:
            return min(residual, max(self._balanced(nu) / total, self._off))
        return residual

    def _iterate(self, nu: Floats, tol: float, max_iter: int, keep_inside: bool) -> float:
        total = self._counts.sum()
        for left in range(max_iter, -1, -1):
            residual = self._residual(nu, tol)
            if not residual > tol or not left or out_of_time():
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
        self._reached = self._link.eta(theta)
        self._miss = np.append(eta, 0.0) - self._reached
        self._off = float(np.abs(self._miss).max())

    def _gamma(self, theta: Floats, eta: Floats) -> Floats:
        return np.append(eta, 0.0) - self._link.eta(theta)

    def _working_set(self, excess: Floats, nu: Floats) -> "np.ndarray":
        """Return a mask of the groups that are not zero, and the zeros furthest from optimal."""
        groups = self._groups
        chosen = (groups.lengths(self.eta) > 0) | (nu == 0)
        entering = np.flatnonzero(~chosen & (excess >= 0))
        entering = entering[np.argsort(-excess[entering] / nu[entering], kind="stable")]
        sizes, most = groups.sizes[entering], max(_ENTERING, groups.sizes[chosen].sum() // 2)
        chosen[entering[sizes.cumsum() - sizes < most]] = True
        return chosen

    def _goal(self, nu: Floats, tol: float) -> Floats:
        """Return the `eta` that maximises the quadratic model, less the penalty."""
        excess = self._groups.excess(self.score, self.eta, nu)
        chosen, goal = self._working_set(excess, nu), self.eta.copy()
        if not len(free := np.flatnonzero(self._groups.repeated(chosen))):
            return goal
        what = f"The information on the {len(free):,} parameters that are not zero"
        require(48 * len(free) ** 2, what, "pass penalties that stop higher")
        groups, x, nu, excess = self._groups.only(chosen), goal[free], nu[chosen], excess[chosen]
        derivative = self._derivative
        H, shift = derivative.observed_information(self._counts, self._score, free, self._miss)
        score = self.score[free] - shift
        if not self._link.is_linear and linalg.definite_solve(H, score) is None:
            is_settled = x[groups.repeated(excess == excess.max())].any()
            if is_settled and (found := smooth_step(H, score, x, groups, nu)) is not None:
                goal[free] = found
                return goal
            expected = derivative.expected_information(self._counts.sum(), free)
            blends = (H + share * (expected - H) for share in (0.01, 0.1, 0.5))
            H = next((b for b in blends if linalg.definite_solve(b, score) is not None), expected)
        if not self._link.has_lumps:  # a parameter of all but empty cells would leap
            np.fill_diagonal(H, np.maximum(H.diagonal(), groups.repeated(excess)))
        goal[free] = maximise(H, score, x, groups, nu, tol)
        return goal

    def _step(self, nu: Floats, tol: float) -> bool:
        link, goal = self._link, self._goal(nu, tol)
        change = self._derivative.solve(np.append(goal - self.eta, 0.0))
        longest, before = np.abs(change).max(), self._objective(self.theta, self._reached, nu)
        if link.is_linear:
            headroom = (_NEGLIGIBLE - np.log(self._counts.sum()) - self.theta).clip(0.0)
            reach = max((change / (_LONGEST + headroom)).max(), 1.0)
        else:
            reach = max(longest / _LONGEST, -change.min() / (1 - _FALL) * bool(self._extra), 1.0)

        def attempt(length: float) -> tuple[tuple[Floats, Floats], Any]:
            between = goal if length == 1 else self.eta + length * (goal - self.eta)
            moved = length * longest
            for theta, eta, found in self._trials(between, length * change):
                reached = np.abs(np.append(eta, 0.0) - found).max() < max(0.01 * moved, 1e-8)
                reached &= np.abs(theta - self.theta).max() < 2.5 * moved + 0.1 or link.is_linear
                if reached and (moved < 1e-3 or self._objective(theta, found, nu) > before):
                    return (theta, eta), True
            return (self.theta, self.eta), False

        _, point, accepted = backtrack(attempt, halvings(1 / reach))
        if accepted:
            self._move(*point)
        return accepted

    def _trials(self, eta: Floats, change: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield ways to end a step to `eta`, which adds `change` to `theta` to first order.

        Each is a `theta`, the parameters with their exact zeros, and the link at `theta`.
        """
        link = self._link
        if isinstance(link, LoglinearLink) and link.is_linear:
            yield link.table(eta), eta, np.append(eta, 0.0)
            return
        if self._extra:
            found = link.eta(theta := self._projected(self.theta + np.log1p(change), eta == 0))
            yield theta, np.where(eta == 0, 0.0, found[:-1]), found
        theta = self._inverse(eta) if link.has_lumps else self._towards(eta)
        yield theta, eta, link.eta(theta)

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

    def _projected(self, theta: Floats, is_zero: "np.ndarray") -> Floats:
        """Return the nearest `theta` whose parameters are zero where `is_zero`, or NaN on failure.

        The other parameters give way. Were they held too, the curvature of the link would carry a
        cell that is next to zero past it in any but the shortest step.
        """
        link, rows = self._link, np.flatnonzero(np.append(is_zero, True))
        assert isinstance(link, DenseLink)
        for _ in range(10):
            if not np.isfinite(miss := link.eta(theta)[rows]).all():
                break
            if np.abs(miss).max() < 1e-13:
                return theta
            step = linalg.least_squares(link.jacobian(theta)[rows], -miss)
            theta = theta + np.log1p(step)
            if not np.abs(step).max() > 1e-7:
                return theta
        return theta * np.nan

    def _towards(self, eta: Floats) -> Floats:
        """Return `theta` for `eta` by the paper's update, repeated with one `R` while it helps."""
        theta = self.theta + self._derivative.solve(self._gamma(self.theta, eta))
        gamma = self._gamma(theta, eta)
        for _ in range(12):
            if not np.abs(gamma).max() > 1e-12:
                break
            left = self._gamma(trial := theta + self._derivative.solve(gamma), eta)
            if not np.abs(left).max() < 0.9 * np.abs(gamma).max():
                break
            theta, gamma = trial, left
        return theta

    def _objective(self, theta: Floats, eta: Floats, nu: Floats) -> float:
        """Return the penalised likelihood at `theta`, whose link is `eta`.

        A zero group pays twice its multiplier for straying.
        """
        price = np.minimum(nu, 2 * self._groups.lengths(self.score) + 1e-3 * self._counts.sum())
        price = np.where(self._groups.lengths(self.eta) > 0, nu, price)
        return float(self._counts @ (theta - eta[-1]) - price @ self._groups.lengths(eta[:-1]))
