"""A step of the lasso: the maximum of a quadratic, less the penalty.

The quadratic has the gradient `g` at `x`, and the Hessian `-H`.
"""

from typing import Any

import numpy as np

from sparsemarg_kernels import active_set, lookup
from sparsemarg_kernels.coordinates import ascend
from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...progress import out_of_time
from ..steps import backtrack, halvings
from .groups import Groups

_ROUNDS = 200
_SWEEPS = 4  # of coordinate ascent in each round
_FEW = 60  # coordinates, among which it does not pay to eliminate any
_RIDGES = (1e-13, 1e-10, 1e-7)  # shares of the diagonal, for a block that rounding leaves singular


def maximise(H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats, tol: float) -> Floats:
    """Return the maximum, to within `tol` in the gradient."""
    H = np.ascontiguousarray(H)
    if groups.are_single:
        return _by_active_set(H, g, x, nu, tol)
    return _by_groups(H, g, x, groups, nu, tol)


def smooth_step(H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats) -> Floats | None:
    """Return where Newton's step leads with the same zeros, or `None` if it would change them.

    `H` need not be definite, if the penalty's curvature makes up for it.
    """
    found = _newton(np.ascontiguousarray(H), g, x, groups, nu)
    return None if found is None or found[1].min() <= 1 else x + found[0]


def _by_active_set(H: Floats, g: Floats, x: Floats, nu: Floats, tol: float) -> Floats:
    """Maximise under a penalty on each coordinate.

    Most that are not zero keep their signs, so their penalty is linear and they are eliminated.
    The active-set method solves for the rest. Any that change sign join those for another round.
    """
    signs = np.sign(x)
    is_held = ((x != 0) | (nu == 0)) & (len(x) > _FEW)
    while True:
        held, rest = np.flatnonzero(is_held), np.flatnonzero(~is_held)
        block = linalg.Elimination.of(H, held, rest, _RIDGES)
        pull, new = g[held] - nu[held] * signs[held], x[rest]
        left = g[rest] - block.carried(pull)
        active_set.maximise(block.schur, left, new, nu[rest], tol / 2, 20 * len(rest) + 20)
        found = x.copy()
        found[rest], found[held] = new, x[held] + block.given(pull, new - x[rest])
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
        if (found := _newton(H, g, x, groups, nu)) is None:
            continue

        # The step stops any group at zero; failing that, it ends where the first gets there.
        (step, until), lengths = found, groups.lengths(x)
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


def _newton(
    H: Floats, g: Floats, x: Floats, groups: Groups, nu: Floats
) -> tuple[Floats, Floats] | None:
    """Return Newton's step on the groups that are not zero, or `None` if they are not concave.

    Also return the share of the step at which each group comes abreast of zero.
    """
    lengths = groups.lengths(x)
    live = np.flatnonzero(groups.repeated(is_live := (lengths > 0) | (nu == 0)))
    stiffness = groups.repeated(nu / np.maximum(lengths, 1e-300))[live]
    direction = x[live] / np.maximum(groups.repeated(lengths)[live], 1e-300)
    K, ends = lookup.block(H, live, live), groups.only(is_live).ends
    if not groups.are_single:
        for own in map(slice, ends[:-1], ends[1:]):
            K[own, own] -= np.outer(stiffness[own] * direction[own], direction[own])
        K.flat[:: len(K) + 1] += stiffness
    if not len(live) or (d := linalg.definite_solve(K, g[live] - stiffness * x[live])) is None:
        return None
    step = np.zeros(len(x))
    step[live] = d
    inward = -np.add.reduceat(x * step, groups.ends[:-1])
    return step, np.where((inward > 0) & (nu > 0), lengths**2 / inward, np.inf)
