"""Evans and Forcina's section 4 for each stratum: its table from its `eta`, and its information.

Strata go through in blocks, and every array has the stratum as its last axis, so that each step of
a small matrix computation is one vector operation. Givens rotations solve without pivoting, which
would send the strata of a block different ways.

The link is `C log(M p)`, each matrix given by its CSR arrays. Its last row is the log of the total.
"""

from typing import NamedTuple

import numpy as np

from .jit import Floats, Ints, kernel

INVERT, EXPECTED, OBSERVED = 0, 1, 2  # what a sweep works out
LOGLIK, FAILURES, RESIDUAL, HEAD = 0, 1, 2, 3  # its first outputs; score and information follow

_MOST_STEPS = 60
_LONGEST = 2.5  # change in the logarithm of a cell that is not negligible, in one step
_NEGLIGIBLE = -12.0  # logarithm of a share
_FAR = 60.0  # logarithm beyond which sums of cells are taken on the log scale, lest they underflow


class Link(NamedTuple):
    m_ends: Ints
    m_cells: Ints
    c_ends: Ints
    c_lumps: Ints
    c_weights: Floats


@kernel
def sweep(
    link: Link,
    slopes: Floats,
    terms: Ints,
    Z: Floats,
    counts: Floats,
    extra: float,
    start: Floats,
    theta: Floats,
    inverses: Floats,
    tol: float,
    work: int,
    out: Floats,
) -> None:
    """Find `theta = log p` with `eta = slopes z`, from `start`; and add up what `work` asks for.

    `terms` has a row for each entry of `slopes` that is free: its parameter and its covariate. Each
    cell gains the share `extra` of its stratum's mean count. With `tol` zero, the accuracy follows
    the distance from `start`. A stratum that no table suits is NaN, and ends any `work` but
    `INVERT`. `inverses`, unless it is empty, takes each `R`.
    """
    t, lanes = theta.shape[1], min(max(8192 // theta.shape[1] ** 2, 8), 128)
    z, A = np.empty((Z.shape[1], lanes)), np.empty((t, 2 * t + 1, lanes))
    logs, p, y = np.empty((t, lanes)), np.empty((t, lanes)), np.empty((t, lanes))
    wanted, gamma = np.empty((t, lanes)), np.empty((t, lanes))
    over, scratch = np.empty((len(link.m_ends) - 1, lanes)), np.empty((2, lanes))
    for first in range(0, len(Z), lanes):
        n = min(lanes, len(Z) - first)
        for i in range(n):
            for c in range(len(z)):
                z[c, i] = Z[first + i, c]
            for k in range(t):
                logs[k, i] = start[first + i, k]
        wanted.fill(0.0)
        for j, c in terms:
            for i in range(n):
                wanted[j, i] += slopes[j, c] * z[c, i]

        close, done = tol, False
        largest = 0.0
        for k in range(t):
            for i in range(n):
                largest = max(largest, abs(wanted[k, i]), -logs[k, i])
        far = largest > _FAR
        for _ in range(_MOST_STEPS * (4 if far else 1)):
            residual = _linearise(link, logs, wanted, n, far, p, over, gamma, A)
            close = close or min(max(residual * residual, 1e-11), 0.02)
            last = residual <= close
            _solve(A, 2 * t + 1 if last and work != INVERT else t + 1, n, scratch)
            longest = _advance_far(link, logs, over, A, n) if far else _advance(logs, A, n, scratch)
            if done := last and longest <= (1e-2 if residual < 1e-13 else 10 * close):
                break
            if far and work != INVERT and not -logs[:, :n].min() < 2 * t * largest:
                break  # a cell is less than any table with these parameters has
        for i in range(n):
            solved = True
            for k in range(0 if done else t):
                solved &= abs(gamma[k, i]) <= close and abs(A[k, t, i]) <= 1e-2
            out[FAILURES] += not solved
            for k in range(t):
                theta[first + i, k] = logs[k, i] if solved else np.nan
        if work == INVERT:
            continue
        if not done:
            out[FAILURES] += 1
            return

        out[RESIDUAL] += residual * residual
        for i in range(n):
            total = 0.0
            for k in range(t):
                total += counts[first + i, k]
            for k in range(t):
                y[k, i] = counts[first + i, k] + extra * total / t
                p[k, i] *= total * (1 + extra)
        for i in range(n if len(inverses) else 0):
            for k in range(t):
                for j in range(t):
                    inverses[first + i, k, j] = A[k, t + 1 + j, i]
        _add_up(link, terms, z, y, p, logs, A, n, far, work, out)


@kernel
def _linearise(
    link: Link,
    logs: Floats,
    wanted: Floats,
    n: int,
    far: bool,
    p: Floats,
    over: Floats,
    gamma: Floats,
    A: Floats,
) -> float:
    """Fill `A` with the Jacobian, the residual `gamma` and `I`, and return the worst residual.

    `over` takes the lumps, or if `far` their logarithms.
    """
    t, m_ends, cells = len(p), link.m_ends, link.m_cells
    for k in range(t):
        for i in range(n):
            p[k, i] = np.exp(logs[k, i])
    A.fill(0.0)
    over.fill(0.0)
    for u in range(len(over)):
        if far:
            _log_sum(logs, cells[m_ends[u] : m_ends[u + 1]], n, over[u])
            continue
        for k in cells[m_ends[u] : m_ends[u + 1]]:
            for i in range(n):
                over[u, i] += p[k, i]
    worst = 0.0
    for j in range(t):
        for i in range(n):
            gamma[j, i] = wanted[j, i]
        for entry in range(link.c_ends[j], link.c_ends[j + 1]):
            u, weight = link.c_lumps[entry], link.c_weights[entry]
            if m_ends[u + 1] - m_ends[u] == 1:
                k = cells[m_ends[u]]
                for i in range(n):
                    gamma[j, i] -= weight * logs[k, i]
                    A[j, k, i] += weight
                continue
            if far:
                for i in range(n):
                    gamma[j, i] -= weight * over[u, i]
                    for k in cells[m_ends[u] : m_ends[u + 1]]:
                        A[j, k, i] += weight * np.exp(logs[k, i] - over[u, i])
                continue
            for i in range(n):
                gamma[j, i] -= weight * np.log(over[u, i])
            for k in cells[m_ends[u] : m_ends[u + 1]]:
                for i in range(n):
                    A[j, k, i] += weight * p[k, i] / over[u, i]
        for i in range(n):
            A[j, t, i], A[j, t + 1 + j, i] = gamma[j, i], 1.0
        for i in range(n if far else 0):  # rounding grows with the logarithms
            gamma[j, i] /= max(-logs[:, i].min() / _FAR, 1.0)
        for i in range(n):
            if not abs(gamma[j, i]) <= worst:
                worst = abs(gamma[j, i]) if gamma[j, i] == gamma[j, i] else np.inf
    return worst


@kernel
def _log_sum(logs: Floats, cells: Ints, n: int, out: Floats) -> None:
    for i in range(n):
        top, total = -np.inf, 0.0
        for k in cells:
            top = max(top, logs[k, i])
        for k in cells:
            total += np.exp(logs[k, i] - top)
        out[i] = top + np.log(total)


@kernel
def _solve(A: Floats, width: int, n: int, scratch: Floats) -> None:
    """Solve the square part of `A` for its later columns, up to `width`, and overwrite them."""
    t, cos, sin = len(A), scratch[0], scratch[1]
    for k in range(t):
        for row in range(k + 1, t):
            for i in range(n):
                a, b = A[k, k, i] + 1e-150, A[row, k, i]
                scale = 1.0 / np.sqrt(a * a + b * b)
                cos[i], sin[i] = a * scale, b * scale
            for column in range(k, width):
                upper, lower = A[k, column], A[row, column]
                for i in range(n):
                    a, b = upper[i], lower[i]
                    upper[i], lower[i] = cos[i] * a + sin[i] * b, cos[i] * b - sin[i] * a
    for k in range(t - 1, -1, -1):
        for i in range(n):
            cos[i] = 1.0 / A[k, k, i]
        for column in range(t, width):
            x = A[k, column]
            for later in range(k + 1, t):
                factor, known = A[k, later], A[later, column]
                for i in range(n):
                    x[i] -= factor[i] * known[i]
            for i in range(n):
                x[i] *= cos[i]


@kernel
def _advance(logs: Floats, A: Floats, n: int, scratch: Floats) -> float:
    """Take Newton's step in `logs`, cut short where it is long. Return the longest uncut step."""
    t, size = len(logs), scratch[0]
    size.fill(0.0)
    for k in range(t):
        for i in range(n):
            step = A[k, t, i]
            negligible = max(logs[k, i], logs[k, i] + step) < _NEGLIGIBLE
            size[i] = max(size[i], abs(step) * (0.2 if negligible else 1.0))
    for k in range(t):
        for i in range(n):
            logs[k, i] += A[k, t, i] * _LONGEST / max(size[i], _LONGEST)
    longest = 0.0
    for i in range(n):
        longest = max(longest, size[i] if size[i] == size[i] else np.inf)
    return longest


@kernel
def _advance_far(link: Link, logs: Floats, log_lumps: Floats, A: Floats, n: int) -> float:
    """Take Newton's step in `logs`, as far as the link is nearly linear. Return the longest uncut.

    The link bends only where the shares of a lump change. So a cell that is negligible in all its
    lumps may fall without limit, and may rise until it starts to count in one.
    """
    t, longest = len(logs), 0.0
    for i in range(n):
        size = 0.0
        for u in range(len(log_lumps)):
            cells, mean = link.m_cells[link.m_ends[u] : link.m_ends[u + 1]], 0.0
            for k in cells:
                mean += np.exp(logs[k, i] - log_lumps[u, i]) * A[k, t, i]
            for k in cells:
                share, move = logs[k, i] - log_lumps[u, i], A[k, t, i] - mean
                if move > 0.0:
                    size = max(size, move * _LONGEST / max(-share - 1.0, _LONGEST))
                elif share > _NEGLIGIBLE:
                    size = max(size, -move * _LONGEST / max(-4.0 * share, _LONGEST))
        for k in range(t):
            logs[k, i] += A[k, t, i] * _LONGEST / max(size, _LONGEST)
            longest = longest if np.isfinite(logs[k, i]) else np.inf
        longest = max(longest, size * _FAR / max(-logs[:, i].min(), _FAR))
    return longest


@kernel
def _add_up(
    link: Link,
    terms: Ints,
    z: Floats,
    y: Floats,
    m: Floats,
    logs: Floats,
    A: Floats,
    n: int,
    far: bool,
    work: int,
    out: Floats,
) -> None:
    """Add a block of strata's log-likelihood, score and information to `out`.

    The score is `R'(y - m dtheta)`, which allows for the last step. The expected information is
    `R'diag(m) R`.
    """
    t, size, lanes = len(y), len(terms), y.shape[1]
    score, W = np.zeros((t, lanes)), np.zeros((t, t, lanes))
    loglik = 0.0
    for k in range(t):
        for i in range(n):
            loglik += y[k, i] * logs[k, i]
        for j in range(t):
            for i in range(n):
                score[j, i] += A[k, t + 1 + j, i] * (y[k, i] - m[k, i] * A[k, t, i])
    out[LOGLIK] += loglik
    for term, (j, c) in enumerate(terms):
        total = 0.0
        for i in range(n):
            total += score[j, i] * z[c, i]
        out[HEAD + term] += total

    for k in range(t):
        _add_outer(W, m[k], A[k, t + 1 :], n)
    add_information(W, terms, z, n, out[HEAD + size :])
    if work != OBSERVED:
        return

    # The appendix: `R'diag(y) R`, less a term for each lump.
    W.fill(0.0)
    kappa, g = np.zeros((len(link.m_ends) - 1, lanes)), np.empty((t, lanes))
    mass, weight, shares = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    for j in range(t - 1):
        for entry in range(link.c_ends[j], link.c_ends[j + 1]):
            for i in range(n):
                kappa[link.c_lumps[entry], i] += link.c_weights[entry] * score[j, i]
    for u in range(len(kappa) - 1):
        cells = link.m_cells[link.m_ends[u] : link.m_ends[u + 1]]
        if len(cells) == 1:
            for i in range(n):
                y[cells[0], i] -= kappa[u, i]
            continue
        g.fill(0.0)
        mass.fill(1e-150)
        if far:
            _log_sum(logs, cells, n, weight)
        for k in cells:
            for i in range(n if far else 0):
                shares[i] = np.exp(logs[k, i] - weight[i])
            part = shares if far else m[k]
            for i in range(n):
                mass[i] += part[i]
            for j in range(t - 1):
                for i in range(n):
                    g[j, i] += part[i] * A[k, t + 1 + j, i]
        for i in range(n):
            weight[i] = -kappa[u, i] / (mass[i] * mass[i])
        _add_outer(W, weight, g, n)
    for k in range(t):
        _add_outer(W, y[k], A[k, t + 1 :], n)
    add_information(W, terms, z, n, out[HEAD + size + size * size :])


@kernel
def _add_outer(W: Floats, weight: Floats, g: Floats, n: int) -> None:
    for j in range(len(W) - 1):
        for k in range(j + 1):
            for i in range(n):
                W[j, k, i] += weight[i] * g[j, i] * g[k, i]


@kernel
def add_information(W: Floats, terms: Ints, z: Floats, n: int, lower: Floats) -> None:
    """Add `X'W X` to the triangle `lower`. The terms are in the order of their parameters."""
    for a in range(len(terms)):
        for b in range(a + 1):
            w, first, second = W[terms[a, 0], terms[b, 0]], z[terms[a, 1]], z[terms[b, 1]]
            total = 0.0
            for i in range(n):
                total += w[i] * first[i] * second[i]
            lower[a * len(terms) + b] += total
