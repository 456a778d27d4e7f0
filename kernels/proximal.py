"""Accelerated proximal gradient on `g'd - d'H d / 2 - sum(nu ||x + d||)`, over groups.

`H` is never formed. It is `ridge` times the identity, plus dense `blocks` that overlap: block `k`
is on the coordinates `places[cuts[k] : cuts[k + 1]]`.
"""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def _times(blocks: Floats, places: Ints, cuts: Ints, ridge: float, x: Floats, out: Floats) -> None:
    for j in range(len(x)):
        out[j] = ridge * x[j]
    at, own = 0, np.empty(len(x))
    for k in range(len(cuts) - 1):
        among = places[cuts[k] : cuts[k + 1]]
        for j in range(len(among)):
            own[j] = x[among[j]]
        for j in range(len(among)):
            row, total = blocks[at : at + len(among)], 0.0
            for i in range(len(row)):
                total += row[i] * own[i]
            out[among[j]] += total
            at += len(among)


@kernel
def _shrink(b: Floats, curvature: Floats, ends: Ints, nu: Floats, out: Floats) -> None:
    """Maximise `b'x - sum(curvature x^2) / 2 - sum(nu ||x||)`.

    A group's length `t` solves `||b / (curvature t + nu)|| = 1`. Newton's method on the reciprocal
    rises to it from zero, in one step for a lone coordinate.
    """
    for group in range(len(nu)):
        first, last, price = ends[group], ends[group + 1], nu[group]
        t = 0.0 if price > 0 else 1.0
        for _ in range(50 if price > 0 else 0):
            square, slope = 0.0, 0.0
            for j in range(first, last):
                inverse = 1.0 / (curvature[j] * t + price)
                square += (b[j] * inverse) ** 2
                slope += (b[j] * inverse) ** 2 * curvature[j] * inverse
            if not square > 1.0 + 1e-14:
                break
            t += square * (np.sqrt(square) - 1.0) / slope
        for j in range(first, last):
            out[j] = b[j] * t / (curvature[j] * t + price) if t > 0 else 0.0


@kernel
def maximise(
    blocks: Floats,
    places: Ints,
    cuts: Ints,
    ridge: float,
    diagonal: Floats,
    g: Floats,
    x: Floats,
    ends: Ints,
    nu: Floats,
    tol: float,
    steps: int,
) -> Floats:
    """Return the maximum, to within about `tol` in the gradient, or where so many `steps` lead.

    Steps are scaled by the `diagonal` of `H`. The momentum is dropped whenever it points downhill.
    """
    n = len(x)
    now, ahead, new = x.copy(), x.copy(), np.empty(n)
    g_now, g_ahead = g.copy(), g.copy()
    b, curvature, step, pull = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    bound, run = 1.0, 0
    for _ in range(steps):
        for j in range(n):
            curvature[j] = bound * diagonal[j]
            b[j] = g_ahead[j] + curvature[j] * ahead[j]
        _shrink(b, curvature, ends, nu, new)
        for j in range(n):
            step[j] = new[j] - ahead[j]
        _times(blocks, places, cuts, ridge, step, pull)
        actual, allowed, uphill, miss = 0.0, 0.0, 0.0, 0.0
        for j in range(n):
            actual += step[j] * pull[j]
            allowed += curvature[j] * step[j] ** 2
            uphill += curvature[j] * step[j] * (new[j] - now[j])
            miss = max(miss, abs(curvature[j] * step[j] - pull[j]))
        if actual > allowed:
            bound *= 1.2 * actual / allowed
            continue
        run = run + 1 if uphill > 0 else 1
        momentum = (run - 1) / (run + 2)
        for j in range(n):
            g_new = g_ahead[j] - pull[j]
            ahead[j] = new[j] + momentum * (new[j] - now[j])
            g_ahead[j] = g_new + momentum * (g_new - g_now[j])
            now[j], g_now[j] = new[j], g_new
        if miss <= tol:
            break
    return now
