"""Symmetric systems so small that LAPACK would spend longer waking its threads than solving them.

Those threads then spin, and slow the kernels' own. Only lower triangles are read.
"""

import numpy as np

from .jit import Floats, kernel


@kernel
def cholesky(square: Floats, diagonal: Floats) -> Floats:
    """Return the Cholesky factor of `square` with `diagonal` in place of its own.

    The factor's diagonal is inverted. It is empty unless the matrix is positive definite.
    """
    n = len(square)
    L = np.empty((n + 3, n))  # four rows go together
    for first in range(0, n, 4):
        for i in range(first, first + 4):
            for j in range(min(first + 4, n)):
                L[i, j] = square[i, j] if j < i < n else diagonal[j] if j == i else 0.0
        a, b, c, d = L[first], L[first + 1], L[first + 2], L[first + 3]
        for j in range(min(first + 4, n)):
            row, w, x, y, z = L[j], 0.0, 0.0, 0.0, 0.0
            for k in range(j):
                w, x, y, z = (
                    w + a[k] * row[k],
                    x + b[k] * row[k],
                    y + c[k] * row[k],
                    z + d[k] * row[k],
                )
            a[j], b[j], c[j], d[j] = a[j] - w, b[j] - x, c[j] - y, d[j] - z
            if j >= first and not 0.0 < row[j] < np.inf:
                return L[:0]
            scale = 1.0 / np.sqrt(row[j]) if j >= first else row[j]
            a[j], b[j], c[j], d[j] = a[j] * scale, b[j] * scale, c[j] * scale, d[j] * scale
            row[j] = scale
    return L[:n]


@kernel
def solve(L: Floats, b: Floats) -> Floats:
    x = np.empty(len(b))
    for i in range(len(x)):
        row, left = L[i], b[i]
        for k in range(i):
            left -= row[k] * x[k]
        x[i] = left * row[i]
    for i in range(len(x) - 1, -1, -1):
        row, known = L[i], x[i] * L[i, i]
        x[i] = known
        for k in range(i):
            x[k] -= row[k] * known
    return x


@kernel
def times(square: Floats, x: Floats) -> Floats:
    out = np.empty(len(x))
    for i in range(len(x)):
        row, own, total = square[i], x[i], 0.0
        for k in range(i):
            total += row[k] * x[k]
            out[k] += row[k] * own
        out[i] = total + row[i] * own
    return out
