"""Coordinate ascent on `g'd - d'H d / 2 - sum(nu ||x + d||)`, the sum being over groups."""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def ascend(H: Floats, g: Floats, x: Floats, ends: Ints, nu: Floats, sweeps: int) -> None:
    """Update `x`, and the gradient `g` with it. Each group is a run of coordinates.

    For a lone coordinate this is the soft threshold, at `nu` over the diagonal entry of `H`. A
    larger group takes a bound on its curvature in that entry's place.
    """
    for _ in range(sweeps):
        for group in range(len(nu)):
            first, last = ends[group], ends[group + 1]
            curvature, length = 0.0, 0.0
            for j in range(first, last):
                row = 0.0
                for k in range(first, last):
                    row += abs(H[j, k])
                curvature = max(curvature, row)
            free = np.empty(last - first)
            for j in range(first, last):
                free[j - first] = x[j] + g[j] / curvature
                length += free[j - first] ** 2
            shrunk = max(1.0 - nu[group] / (curvature * np.sqrt(length) + 1e-300), 0.0)
            for j in range(first, last):
                new = shrunk * free[j - first] if shrunk > 0.0 else 0.0
                change = new - x[j]
                if change != 0.0:
                    x[j] = new
                    for k in range(len(g)):
                        g[k] -= H[j, k] * change
