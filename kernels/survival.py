"""The recursion of `solvers.survival`, on a table's survival function `S`.

Cells are differences of `S`, so it is held in two parts: a whole number of `UNIT`, whose sums are
exact, and a small remainder.
"""

import numpy as np

from . import small
from .jit import Floats, Ints, kernel

UNIT = 2.0**-60
_STEPS = 100
_LONGEST = 4.0  # change in a logit in one step
_RUN = 4  # ratios whose product cannot overflow


@kernel
def fill(
    whole: Ints,
    part: Floats,
    logits: Floats,
    known: Floats,
    bases: Ints,
    drops: Ints,
    places: Ints,
    strides: Ints,
    X: Floats,
    columns: Ints,
) -> float:
    """Fill in `S` for each block in turn. Return 0, or how far a block is from having a solution.

    Args:
        whole: One of the two parts of `S`, which is zero where it is yet to be found.
        part: The other part.
        logits: The contrast of each entry over the upper axes, up to a term in the span of `X`.
        known: The values of `X' x`, at the `columns` of each block `x`.
        bases: Where each block starts.
        drops: For each block and upper axis, how far back the lump lies that is being split.
        places: Where a block's entries lie, from its start.
        strides: In a block, those of the axes whose first index is the total.
        X: The design of the effects that earlier margins own, transposed.
        columns: The entries of a block at which `known` holds those values.
    """
    size, corners = len(places), 1 << drops.shape[1]
    back, sides = np.zeros(corners, np.int64), np.zeros(corners, np.int64)
    for corner in range(1, corners):
        sides[corner] = 1 - sides[corner & (corner - 1)]
    even, odd = np.flatnonzero(sides == 0), np.flatnonzero(sides == 1)
    hi, lo = np.empty((size, corners), np.int64), np.empty((size, corners))
    above, below = np.empty((size, len(even))), np.empty((size, len(odd)))
    ends, widths = np.zeros((size, 2), np.int64), np.ones(size)
    z, s, least, wanted = np.empty(size), np.empty(size), np.empty(size), np.empty(len(columns))
    for block, base in enumerate(bases):
        for axis in range(drops.shape[1]):
            for corner in range(1 << axis):
                back[corner + (1 << axis)] = back[corner] + drops[block, axis]
        for u in range(size):
            z[u], s[u] = logits[base + places[u]], 0.0
            for corner in range(corners):
                at = base + places[u] - back[corner]
                hi[u, corner], lo[u, corner] = whole[at], part[at]
        _difference(hi.ravel(), lo.ravel(), corners, strides)

        # The even corners are these lumps plus the unknown, and the odd ones these less it.
        for u in range(size):
            first = ends[u, 0] = _least(hi[u], lo[u], even, above[u])
            least[u] = -hi[u, first] * UNIT - lo[u, first]
            if len(odd):
                last = ends[u, 1] = _least(hi[u], lo[u], odd, below[u])
                widths[u] = (hi[u, first] + hi[u, last]) * UNIT + (lo[u, first] + lo[u, last])
                if not widths[u] > 0.0:
                    return max(-widths[u], UNIT)
        if len(columns):
            for i, column in enumerate(columns):
                wanted[i] = known[base + places[column]]
            miss = _match(X, wanted, least, above, below, widths, z, s)
            if miss > 0.0:
                return miss
        else:
            for u in range(size):
                s[u] = _root(above[u], below[u], widths[u], z[u], 0.0)[0]

        # Each entry is measured from the nearer end of its range, so both lumps there are accurate.
        for u in range(size):
            rise, fall = _shares(widths[u], s[u], len(odd) > 0)
            sign, end = (-1, ends[u, 0]) if rise <= fall else (1, ends[u, 1])
            rest = sign * (lo[u, end] - min(rise, fall))
            if not abs(rest) < 2.0:
                return 1.0
            at, units = base + places[u], np.rint(rest / UNIT)
            whole[at], part[at] = sign * hi[u, end] + np.int64(units), rest - units * UNIT
        for stride in strides:
            for u in range(size):
                if (u // stride) & 1:
                    at, total = base + places[u], base + places[u - stride]
                    whole[total] += whole[at]
                    part[total] += part[at]
    return 0.0


@kernel
def _difference(hi: Ints, lo: Floats, corners: int, strides: Ints) -> None:
    """Take from each lump the part that is split off, along every axis of a block."""
    step = 1
    while step < corners:
        for first in range(0, len(hi), 2 * step):
            for i in range(first, first + step):
                hi[i + step] -= hi[i]
                lo[i + step] -= lo[i]
        step *= 2
    for stride in strides:
        step = stride * corners
        for first in range(0, len(hi), 2 * step):
            for i in range(first, first + step):
                hi[i] -= hi[i + step]
                lo[i] -= lo[i + step]


@kernel
def _least(hi: Ints, lo: Floats, among: Ints, excess: Floats) -> int:
    """Return the least corner `among` these, and set the `excess` of each over it."""
    best = among[0]
    for i in among:
        if (hi[i] - hi[best]) * UNIT + (lo[i] - lo[best]) < 0.0:
            best = i
    for k, i in enumerate(among):
        excess[k] = max((hi[i] - hi[best]) * UNIT + (lo[i] - lo[best]), 0.0)
    return best


@kernel
def _shares(width: float, s: float, is_bounded: bool) -> tuple[float, float]:
    """Return the distances from the ends of a range, at the point whose logit in it is `s`."""
    odds = np.exp(s)
    return (width * odds / (1 + odds), width / (1 + odds)) if is_bounded else (odds, np.inf)


@kernel
def _contrast(above: Floats, below: Floats, width: float, s: float) -> tuple[float, float, float]:
    """Return the contrast of the lumps' logarithms, its slope in `s`, and the entry's in it."""
    rise, fall = _shares(width, s, len(below) > 0)
    if not len(below):
        return s, 1.0, rise
    value, ratio, slope = 0.0, 1.0, 0.0
    for i in range(len(below)):
        a, b = above[i] + rise, below[i] + fall
        over = 1.0 / (a * b)
        ratio *= a * a * over
        slope += (a + b) * over
        if i % _RUN == _RUN - 1 and not 1e-100 < ratio < 1e100:
            value, ratio = value + np.log(ratio), 1.0
    return value + np.log(ratio), slope * rise * fall / width, 1.0 / slope


@kernel
def _root(above: Floats, below: Floats, width: float, z: float, s: float) -> tuple[float, float]:
    """Return the `s` at which the contrast is `z`, and the entry's slope in `z`. Starts at `s`."""
    low, high = -100.0, 100.0
    for _ in range(_STEPS):
        value, slope, weight = _contrast(above, below, width, s)
        step = (z - value) / slope
        if abs(step) < 1e-8:
            return s + step, weight
        low, high = (s, high) if step > 0 else (low, s)
        s = s + step if low < s + step < high else (low + high) / 2
    return s, weight


@kernel
def _match(
    X: Floats,
    wanted: Floats,
    least: Floats,
    above: Floats,
    below: Floats,
    widths: Floats,
    z: Floats,
    s: Floats,
) -> float:
    """Move `z` within the span of `X` until `X' x` is as `wanted`. Return 0, or `UNIT` if it fails.

    This is Newton's method on a convex function. The first step is from the middle of each range.
    """
    size, is_bounded = len(z), below.shape[1] > 0
    x, w, change, miss = np.empty(size), np.empty(size), np.empty(size), np.empty(len(X))
    for u in range(size):
        s[u] = 0.0 if is_bounded else -np.log(size)
        value, _, w[u] = _contrast(above[u], below[u], widths[u], s[u])
        x[u] = least[u] + _shares(widths[u], s[u], is_bounded)[0] + w[u] * (z[u] - value)
    _miss(X, wanted, x, miss)
    for iteration in range(_STEPS):
        step = _newton(X, w, miss, change)
        if len(step) < len(X):
            break
        slope, longest = _dot(step, miss), 0.0
        for u in range(size):
            longest = max(longest, abs(change[u]))
        length, taken = min(1.0, _LONGEST / longest) if iteration else 1.0, 0.0
        for _ in range(20):
            for u in range(size):
                z[u] += (length - taken) * change[u]
                s[u], w[u] = _root(above[u], below[u], widths[u], z[u], s[u])
                x[u] = least[u] + _shares(widths[u], s[u], is_bounded)[0]
            is_met = _miss(X, wanted, x, miss)
            if not iteration or length * longest < 0.1 or _dot(step, miss) > -0.5 * slope:
                break
            length, taken = length / 2, length
        if is_met or (iteration and longest < 1e-8):
            return 0.0
    return UNIT


@kernel
def _newton(X: Floats, w: Floats, miss: Floats, change: Floats) -> Floats:
    """Return Newton's step, or nothing if there is none, and set the `change` that it makes."""
    G, diagonal = np.zeros((len(X), len(X))), np.empty(len(X))
    for i in range(len(X)):
        for u in range(len(w)):
            change[u] = X[i, u] * w[u]
        for j in range(i + 1):
            G[i, j] = G[j, i] = _dot(change, X[j])
        diagonal[i] = G[i, i] * (1 + 1e-14)
    L = small.cholesky(G, diagonal)
    if len(L) < len(G):
        return np.empty(0)
    step = small.solve(L, miss)
    change[:] = 0.0
    for i in range(len(X)):
        for u in range(len(w)):
            change[u] += step[i] * X[i, u]
    return step


@kernel
def _miss(X: Floats, wanted: Floats, x: Floats, out: Floats) -> bool:
    """Set `out` to `wanted - X' x`, and return whether that is within rounding of zero."""
    is_met = True
    for i in range(len(X)):
        out[i] = wanted[i] - _dot(X[i], x)
        is_met &= abs(out[i]) <= 2e-15 * abs(wanted[i])
    return is_met


@kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
