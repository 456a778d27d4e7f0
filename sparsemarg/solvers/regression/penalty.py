"""The lasso's penalty, and the maximum of a quadratic less that penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels import active_set, lookup
from sparsemarg_kernels.coordinates import ascend
from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...progress import out_of_time
from ..steps import backtrack, halvings

_ROUNDS = 200
_FEW = 60  # coordinates, among which it does not pay to eliminate any
_RIDGES = (1e-13, 1e-10, 1e-7)  # shares of the diagonal, for a block that rounding leaves singular
_SWEEPS = 4  # of coordinate ascent in each round


@dataclass(frozen=True)
class Groups:
    """Groups of consecutive parameters, each penalised by its Euclidean norm."""

    ends: Ints

    @cached_property
    def are_single(self) -> bool:
        return bool(self.ends[-1] == len(self.ends) - 1)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.ends)

    def lengths(self, x: Floats) -> Floats:
        return np.abs(x) if self.are_single else np.sqrt(np.add.reduceat(x * x, self.ends[:-1]))

    def repeated(self, by_group: "np.ndarray") -> "np.ndarray":
        return by_group if self.are_single else np.repeat(by_group, self.sizes)

    def only(self, chosen: "np.ndarray") -> "Groups":
        return Groups(np.append(0, self.sizes[chosen].cumsum()))

    def pull(self, x: Floats, nu: Floats) -> Floats:
        """Return the gradient of the penalty at `x`, and zero for a group that is zero."""
        lengths = self.lengths(x)
        return x * self.repeated(np.divide(nu, lengths, out=np.zeros(len(nu)), where=lengths > 0))

    def excess(self, score: Floats, x: Floats, nu: Floats) -> Floats:
        """Return how far each group's `score` is beyond the subgradients of the penalty at `x`."""
        excess, live = self.lengths(score) - nu, self.lengths(x) > 0
        among, own = self.only(live), self.repeated(live)
        excess[live] = among.lengths(score[own] - among.pull(x[own], nu[live]))
        return excess

    def residual(self, score: Floats, x: Floats, nu: Floats) -> float:
        """Return how far `score` is from a subgradient of the penalty at `x`."""
        return float(self.excess(score, x, nu).max(initial=0.0))


def maximise(H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats, tol: float) -> Floats:
    """Maximise the quadratic with gradient `g` at `x` and Hessian `-H`, less the penalty."""
    H = np.ascontiguousarray(H)
    if groups.are_single:
        return _by_active_set(H, g, x, nu, tol)
    return _by_groups(H, g, x, groups, nu, tol)


def _by_active_set(H: Floats, g: Floats, x: Floats, nu: Floats, tol: float) -> Floats:
    """Maximise under a penalty on each coordinate.

    Most that are not zero keep their signs, so their penalty is linear and they are eliminated.
    The active-set method solves for the rest. Any that do change sign join those, for another round.
    """
    signs = np.sign(x)
    is_held = ((x != 0) | (nu == 0)) & (len(x) > _FEW)
    while True:
        held, rest = np.flatnonzero(is_held), np.flatnonzero(~is_held)
        block = linalg.Elimination(H, held, rest, _RIDGES)
        pull, new = g[held] - nu[held] * signs[held], x[rest]
        left = g[rest] - block.carried(pull)
        active_set.maximise(block.complement, left, new, nu[rest], tol / 2, 20 * len(rest) + 20)
        found = x.copy()
        found[rest], found[held] = new, x[held] + block.solve(pull, new - x[rest])
        if not (crossed := is_held & (found * signs < 0) & (nu > 0)).any():
            return found
        if out_of_time():
            return x
        # One that has come most of the way is likely to cross in the next round.
        is_held &= ~crossed & ((nu == 0) | (np.abs(found) > 0.5 * np.abs(x)))


def _by_groups(H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats, tol: float) -> Floats:
    """Maximise by coordinate ascent, which finds the zeros, and Newton's method on the rest."""
    g, x = g.copy(), x.copy()
    for _ in range(_ROUNDS):
        ascend(H, g, x, groups.ends, nu, _SWEEPS)
        if groups.residual(g, x, nu) <= tol or out_of_time():
            break
        lengths = groups.lengths(x)
        live = np.flatnonzero(groups.repeated((lengths > 0) | (nu == 0)))
        stiffness = groups.repeated(nu / np.maximum(lengths, 1e-300))[live]
        direction = x[live] / np.maximum(groups.repeated(lengths)[live], 1e-300)
        K, owner = lookup.block(H, live, live), groups.repeated(np.arange(len(nu)))[live]
        K -= np.outer(stiffness * direction, direction) * (owner[:, None] == owner)
        K.flat[:: len(live) + 1] += stiffness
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
