"""The work that a step of the dual method does on the mass of the empty cells, fused.

`nu` has the slacks `s`, and `B`, given by its CSR arrays, says what each adds to the constraints.
A step aims at `nu s = target`; `proximal` is added to `s` where that is divided by.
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
    """`h + B' (target - nu s) / s`."""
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
    """`dnu` and `ds`; the lengths that take each to a bound; and `nu's` after those, or full,
    steps."""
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
    """The worst of `h` relative to its terms, and what `h` beyond rounding is worth at prices
    `lam`."""
    worst, worth = 0.0, 0.0
    for i in range(len(h)):
        worst = max(worst, abs(h[i]) / (scales[i] + mass))
        worth += abs(lam[i]) * max(abs(h[i]) - rounding * (scales[i] + mass), 0.0)
    return worst, worth
