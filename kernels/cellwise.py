"""The work that a Newton step does on each observed cell, fused into single passes.

`n` are the counts, `m` the fitted counts and `z` their multipliers, with `m z = n` at the optimum.
While the barrier is up, counts below `floor` are raised to it. A stored table may hold cells with
`n = 0`; those keep `m = 0` and `z = 1`, and take no part.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .jit import Floats, kernel
from .threads import over_chunks

_NEAR = 0.02  # the square of `(m - n) / (m + n)`, below which nine terms of a series are exact


def each(function: Callable[..., Any], arrays: tuple[Floats, ...], *scalars: float) -> list[Any]:
    """Run a kernel of this module on each chunk of `arrays`, and return its results."""
    return over_chunks(
        lambda start, stop: function(*[array[start:stop] for array in arrays], *scalars),
        len(arrays[0]),
        cost=2,
    )


@kernel
def copy_counts(given: Floats, n: Floats) -> tuple[int, int]:
    """Copy counts to `n`. Return how many are negative or not finite, and how many positive."""
    n_bad, n_positive = 0, 0
    for i in range(len(n)):
        n[i] = count = np.float64(given[i])
        n_bad += not ((count >= 0) & (count < np.inf))
        n_positive += 1 if count > 0 else 0
    return n_bad, n_positive


@kernel
def begin(n: Floats, m: Floats, z: Floats, floor: float) -> None:
    for i in range(len(n)):
        m[i] = max(n[i], floor) if n[i] > 0 else 0.0
        z[i] = 1.0


@kernel
def fitted(n: Floats, w: Floats) -> float:
    """Overwrite `M'w` with `n / z`, infinite unless `z > 0`, and return a rough deviance."""
    rough = 0.0
    for i in range(len(n)):
        z = 1.0 + w[i]
        ratio = 1.0 / z if z > 0 else np.inf
        ratio = ratio if n[i] > 0 else 1.0
        w[i], off = n[i] * ratio, abs(ratio - 1.0)
        rough += n[i] * off * (off if off < 1.0 else 1.0)
    return rough


@kernel
def squared_over(n: Floats, m: Floats, out: Floats) -> None:
    """Set `out` to `m^2 / n`, which is `m / z` where `m = n / z`."""
    for i in range(len(n)):
        out[i] = m[i] * (m[i] / n[i]) if n[i] > 0 else 0.0


@kernel
def n_positive(n: Floats) -> int:
    count = 0
    for i in range(len(n)):
        count += n[i] > 0
    return count


@kernel
def weights(m: Floats, z: Floats, out: Floats) -> None:
    """Set `out` to the Newton weights `D = m / z`."""
    for i in range(len(m)):
        out[i] = m[i] / z[i]


@kernel
def shortfall(n: Floats, m: Floats, z: Floats, out: Floats, floor: float) -> None:
    """Set `out` to the residual `n / z - m`."""
    for i in range(len(n)):
        out[i] = (max(n[i], floor) if n[i] > 0 else 0.0) / z[i] - m[i]


@kernel
def optimality(n: Floats, m: Floats, z: Floats, slack: float) -> tuple[float, float, float]:
    """Return the worst relative error in `m z = n`, a duality gap bound, and a rough deviance."""
    worst, gap, rough = 0.0, 0.0, 0.0
    for i in range(len(n)):
        error = m[i] * z[i] - n[i]
        scale = 1.0 / (m[i] + n[i] + slack)
        worst = max(worst, abs(error) * scale)
        gap += error * error / max(m[i] * z[i], 1e-300)  # x - 1 - log x <= (x - 1)^2 / x
        rough += 2.0 * (m[i] - n[i]) ** 2 * scale
    return worst, gap, rough


@kernel
def add_one(z: Floats) -> float:
    """Overwrite `M'w` with `z = 1 + M'w`, and return the least `z`."""
    least = np.inf
    for i in range(len(z)):
        z[i] += 1.0
        least = min(least, z[i])
    return least


@kernel
def fastest_falls(n: Floats, m: Floats, z: Floats, dz: Floats, floor: float) -> tuple[float, float]:
    """Return the greatest of `-dm / m` and of `-dz / z`, which limit the step lengths."""
    primal, dual = 0.0, 0.0
    for i in range(len(n)):
        scale = 1.0 / (m[i] * z[i]) if n[i] > 0 else 0.0
        fall = -dz[i] * m[i] * scale
        primal = max(primal, (m[i] * z[i] - max(n[i], floor)) * scale - fall)
        dual = max(dual, fall)
    return primal, dual


@kernel
def advance(
    n: Floats, m: Floats, z: Floats, dz: Floats, floor: float, primal: float, dual: float
) -> None:
    """Step `m` by `primal` times `dm = n/z - m - (m/z) dz`, and `z` by `dual` times `dz`."""
    for i in range(len(n)):
        if n[i] > 0:
            m[i] += primal * ((max(n[i], floor) - m[i] * dz[i]) / z[i] - m[i])
            z[i] += dual * dz[i]


@kernel
def deviance(n: Floats, m: Floats) -> float:
    """Return the deviance `2 sum(n log(n/m) - n + m)`, a sum of terms that are not negative."""
    total = 0.0
    for first in range(0, len(n), 128):
        a, b, terms, n_far = n[first : first + 128], m[first : first + 128], 0.0, 0
        for i in range(len(a)):  # the series of log(m/n) = 2 artanh(u) vectorises, and log does not
            u = (b[i] - a[i]) / (b[i] + a[i] + 1e-300)
            v, series = u * u, 0.0
            for power in range(19, 1, -2):
                series = series * v + 1 / power
            terms += (b[i] - a[i]) * u - 2 * a[i] * u * v * series if v < _NEAR else 0.0
            n_far += not v < _NEAR
        for i in range(len(a) if n_far else 0):
            if not ((b[i] - a[i]) / (b[i] + a[i] + 1e-300)) ** 2 < _NEAR:
                is_seen = a[i] > 1e-300 * b[i]
                terms += b[i] - a[i] - a[i] * np.log(b[i] / a[i]) if is_seen else b[i]
        total += terms
    return 2.0 * total


@kernel
def saturated(n: Floats, total: float) -> float:
    """Return the saturated log-likelihood, `sum(n log(n / total))`."""
    loglik = 0.0
    for i in range(len(n)):
        if n[i] > 0:
            loglik += n[i] * np.log(max(n[i] / total, 1e-308))
    return loglik


@kernel
def pearson(n: Floats, m: Floats) -> float:
    total = 0.0
    for i in range(len(n)):
        total += (n[i] - m[i]) * ((n[i] - m[i]) / m[i]) if m[i] > 0 else 0.0
    return total
