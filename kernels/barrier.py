"""The work that a step of the dual method does on the mass of the empty cells, fused.

`nu` has the slacks `s`, and `B`, given by its CSR arrays, says what each adds to the constraints.
A step aims at `nu s = target`; `proximal` is added to `s` wherever `s` is a divisor.
"""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def right_side(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    nu: Floats,
    s: Floats,
    target: Floats,
    proximal: float,
    h: Floats,
) -> Floats:
    """Return the right-hand side of the Newton system, `h + B' (target - nu s) / s`."""
    out = h.copy()
    for i in range(len(nu)):
        pull = (target[i] - nu[i] * s[i]) / (s[i] + proximal)
        for k in range(indptr[i], indptr[i + 1]):
            out[indices[k]] += data[k] * pull
    return out


@kernel
def moves(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    nu: Floats,
    s: Floats,
    target: Floats,
    proximal: float,
    dlam: Floats,
) -> tuple[Floats, Floats, float, float, float]:
    """Return `dnu` and `ds`, the step length that takes each to its bound, and the gap left.

    The gap is `nu's` after steps of those lengths, or of one where that is shorter.
    """
    dnu, ds, fall, dual_fall = np.empty(len(nu)), np.empty(len(nu)), 1e-300, 1e-300
    for i in range(len(nu)):
        change = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            change += data[k] * dlam[indices[k]]
        ds[i], dnu[i] = change, (target[i] - nu[i] * (s[i] + change)) / (s[i] + proximal)
        fall, dual_fall = max(fall, -dnu[i] / nu[i]), max(dual_fall, -change / s[i])
    primal, dual, left = 1 / max(fall, 1.0), 1 / max(dual_fall, 1.0), 0.0
    for i in range(len(nu)):
        left += (nu[i] + primal * dnu[i]) * (s[i] + dual * ds[i])
    return dnu, ds, 1 / fall, 1 / dual_fall, left


@kernel
def errors(
    h: Floats, lam: Floats, scales: Floats, mass: float, rounding: float
) -> tuple[float, float]:
    """Return the worst of `h` relative to its terms, and `|lam|'|h|` for `h` beyond rounding."""
    worst, worth = 0.0, 0.0
    for i in range(len(h)):
        worst = max(worst, abs(h[i]) / (scales[i] + mass))
        worth += abs(lam[i]) * max(abs(h[i]) - rounding * (scales[i] + mass), 0.0)
    return worst, worth
