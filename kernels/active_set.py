"""The exact maximum of `g'd - d'H d / 2 - sum(nu |x + d|)`, by an active-set method."""

import numpy as np

from .jit import Floats, Ints, kernel

_PIVOT = 1e-13  # the least, as a share of the diagonal, for a column that repeats the others


@kernel
def maximise(H: Floats, g: Floats, x: Floats, nu: Floats, tol: float, most: int) -> None:
    """Update `x`, and the gradient `g` with it, in at `most` so many steps.

    A step is Newton's on the coordinates that are not zero, with their signs held. If one reaches
    zero the step ends and it leaves; otherwise the zero one that is furthest from optimal enters.
    The Cholesky factor `R'R` of their block of `H` is updated at each change.
    """
    n = len(x)
    R, live, signs, size = np.empty((n, n)), np.empty(n, np.int64), np.sign(x), 0
    for j in range(n):
        if x[j] != 0.0:
            size = _append(H, R, live, size, j)
    for _ in range(most):
        d = np.empty(size)
        for i in range(size):
            d[i] = g[live[i]] - nu[live[i]] * signs[live[i]]
        _forward(R, d)
        _backward(R, d)
        length, leaving = 1.0, -1
        for i in range(size):
            j = live[i]
            if nu[j] > 0.0 and d[i] * signs[j] < 0.0 and -x[j] / d[i] < length:
                length, leaving = -x[j] / d[i], i
        for i in range(size):
            change, row = -x[live[i]] if i == leaving else length * d[i], H[live[i]]
            x[live[i]] += change
            for k in range(n):
                g[k] -= change * row[k]
        if leaving >= 0:
            signs[live[leaving]] = 0.0
            size = _remove(R, live, size, leaving)
            continue
        worst, entering = 0.0, -1
        for j in range(n):
            excess = abs(g[j]) - nu[j]
            if signs[j] == 0.0 and excess > tol and excess**2 > worst * H[j, j]:
                worst, entering = excess**2 / H[j, j], j
        if entering < 0:
            return
        signs[entering] = np.sign(g[entering])
        size = _append(H, R, live, size, entering)


@kernel
def _forward(R: Floats, b: Floats) -> None:
    for i in range(len(b)):
        b[i] /= R[i, i]
        known, row, rest = b[i], R[i, i + 1 :], b[i + 1 :]
        for k in range(len(rest)):
            rest[k] -= known * row[k]


@kernel
def _backward(R: Floats, b: Floats) -> None:
    for i in range(len(b) - 1, -1, -1):
        total, row, rest = 0.0, R[i, i + 1 :], b[i + 1 :]
        for k in range(len(rest)):
            total += row[k] * rest[k]
        b[i] = (b[i] - total) / R[i, i]


@kernel
def _append(H: Floats, R: Floats, live: Ints, size: int, j: int) -> int:
    column, pivot = np.empty(size), H[j, j]
    for i in range(size):
        column[i] = H[j, live[i]]
    _forward(R, column)
    for i in range(size):
        R[i, size] = column[i]
        pivot -= column[i] ** 2
    R[size, size], live[size] = np.sqrt(max(pivot, _PIVOT * H[j, j])), j
    return size + 1


@kernel
def _remove(R: Floats, live: Ints, size: int, place: int) -> int:
    """Drop a column of `R`, and restore its triangle by Givens rotations."""
    for i in range(size):
        row = R[i, max(place, i - 1) : size]
        for k in range(len(row) - 1):
            row[k] = row[k + 1]
    for i in range(place, size - 1):
        live[i] = live[i + 1]
        upper, lower = R[i, i : size - 1], R[i + 1, i : size - 1]
        radius = np.hypot(upper[0], lower[0])
        cos, sin = upper[0] / radius, lower[0] / radius
        for k in range(len(upper)):
            upper[k], lower[k] = cos * upper[k] + sin * lower[k], cos * lower[k] - sin * upper[k]
    return size - 1
