"""Each cluster's part of the estimating equations for a categorical response.

A row has `c` probabilities, and its equations use the indicators of all levels but one. Any would
do; without the likeliest, their covariance keeps its digits however extreme the row is. Two rows of
a cluster have the working table with their margins and the local odds ratios of a seed; or,
in large clusters, a common correlation.
"""

import numpy as np

from .jit import Floats, Ints, inlined, kernel

FAILURES, HEAD = 0, 1  # the first output; the score, the information and the meat follow
_SWEEPS = 2000


@kernel
def sweep(
    ends: Ints,
    pair_starts: Ints,
    occasion: Ints,
    y: Ints,
    X: Floats,
    p: Floats,
    ordinal: bool,
    terms: Ints,
    seeds: Floats,
    which: Ints,
    scalings: Floats,
    tol: float,
    weights: Floats,
    scores: Floats,
    size: int,
    out: Floats,
) -> None:
    """Add to `out` the score `D'V^-1 r`, the information `D'V^-1 D` and the sandwich's meat.

    The meat sums the outer products of the clusters' scores. Only lower triangles are filled.

    `terms` has a row for each logit, covariate and coefficient that go together. `which` gives the
    seed for two occasions, and there is none under independence. `scalings` keeps each pair's
    column factors from one sweep to the next. Rows that are taken together have the first's
    `weights`, and their unweighted score goes in its row of `scores`, if that has rows.
    """
    c, most = p.shape[1], 0
    for i in range(len(ends) - 1):
        most = max(most, ends[i + 1] - ends[i])
    k = c - 1
    side = most * k if len(seeds) else k
    V, used = np.empty((side, side)), np.empty((most, k), np.int64)
    D, score, factors = np.empty((len(V), size + 1)), np.empty(size), np.empty(c)
    for i in range(len(ends) - 1):
        score.fill(0.0)
        together, pair = ends[i + 1] - ends[i] if len(seeds) else 1, pair_starts[i]
        for first in range(ends[i], ends[i + 1], together):
            for s in range(together):
                row = first + s
                own, likeliest = used[s], 0
                for a in range(1, c):
                    likeliest = a if p[row, a] > p[row, likeliest] else likeliest
                for a in range(k):
                    own[a] = a + (a >= likeliest)
                _derivatives(p[row], X[row], y[row], own, ordinal, terms, D[s * k : s * k + k])
                for t in range(s + 1):
                    other = first + t
                    if t < s:
                        seed, columns = seeds[which[occasion[other], occasion[row]]], scalings[pair]
                        out[FAILURES] += _scale(seed, p[other], p[row], factors, columns, tol)
                        pair += 1
                        for down, b in enumerate(own):
                            for across, a in enumerate(used[t]):
                                joint = factors[a] * seed[a, b] * columns[b]
                                V[s * k + down, t * k + across] = joint - p[other, a] * p[row, b]
                    else:
                        for down, b in enumerate(own):
                            for across, a in enumerate(own):
                                V[s * k + down, s * k + across] = p[row, a] * ((a == b) - p[row, b])
            if not _whiten(V, D, together * k):
                out[FAILURES] += 1
                return
            for r in range(together * k):
                _add_equation(D[r], weights[first], score, out)
                for a in range(size if len(scores) else 0):
                    scores[first, a] += D[r, a] * D[r, size]
        _add_cluster(score, out)


@kernel
def pooled_sweep(
    ends: Ints,
    y: Ints,
    X: Floats,
    p: Floats,
    ordinal: bool,
    terms: Ints,
    root: Floats,
    axes: Floats,
    correlations: Floats,
    weights: Floats,
    scores: Floats,
    size: int,
    out: Floats,
) -> None:
    """Add to `out` what `sweep` does, under exchangeable correlations, in one pass over the rows.

    A row's Pearson residuals are white in the plane orthogonal to `sqrt(p)`. The rotation from
    `sqrt(p)` to `root` brings them into the plane of the `axes`. Along an axis with correlation
    `r`, a cluster of `m` rows has the inverse covariance `(I - 11' r / (1 + (m - 1) r)) / (1 - r)`.
    """
    c = p.shape[1]
    levels, u, score = np.arange(c), np.empty(c), np.empty(size)
    D, white, sums = np.empty((c, size + 1)), np.empty(size + 1), np.empty((c - 1, size + 1))
    for i in range(len(ends) - 1):
        score.fill(0.0)
        sums.fill(0.0)
        own = weights[ends[i]]
        for row in range(ends[i], ends[i + 1]):
            _derivatives(p[row], X[row], y[row], levels, ordinal, terms, D)
            cosine = 0.0
            for a in range(c):
                u[a] = np.sqrt(p[row, a])
                cosine += u[a] * root[a]
            for j, r in enumerate(correlations):
                tilt = 0.0
                for a in range(c):
                    tilt += axes[j, a] * u[a] / (1 + cosine)
                white.fill(0.0)
                for a in range(c):
                    weight = (axes[j, a] - tilt * root[a]) / u[a]
                    for b in range(size + 1):
                        white[b] += weight * D[a, b]
                for b in range(size + 1):
                    sums[j, b] += white[b]
                _add_equation(white, own / (1 - r), score, out)
        others = ends[i + 1] - ends[i] - 1
        for j, r in enumerate(correlations):
            _add_equation(sums[j], -own * r / ((1 + others * r) * (1 - r)), score, out)
        for a in range(size if len(scores) and own > 0 else 0):
            scores[ends[i], a] = score[a] / own
        _add_cluster(score, out)


@inlined
def _add_equation(d: Floats, weight: float, score: Floats, out: Floats) -> None:
    """Add whitened derivatives, which end with their residual, to `score` and the information."""
    size = len(score)
    for a in range(size):
        weighted = weight * d[a]
        score[a] += weighted * d[size]
        for b in range(a + 1):
            out[HEAD + size + a * size + b] += weighted * d[b]


@inlined
def _add_cluster(score: Floats, out: Floats) -> None:
    """Add a cluster's `score` to the whole score and to the meat."""
    size = len(score)
    for a in range(size):
        out[HEAD + a] += score[a]
        for b in range(a + 1):
            out[HEAD + size + (size + a) * size + b] += score[a] * score[b]


@kernel
def _derivatives(
    p: Floats, x: Floats, y: int, levels: Ints, ordinal: bool, terms: Ints, D: Floats
) -> None:
    """Fill `D` with `dp / dbeta` for the `levels`, and its last column with their residuals."""
    D.fill(0.0)
    for i, a in enumerate(levels):
        D[i, -1] = (y == a) - p[a]
    last, below, above = -1, 0.0, 0.0
    for term in range(len(terms)):
        j, column, coefficient = terms[term, 0], terms[term, 1], terms[term, 2]
        if not ordinal:
            for i, a in enumerate(levels):
                D[i, coefficient] += p[a] * ((a == j) - p[j]) * x[column]
            continue
        if j != last:
            last, below, above = j, 0.0, 0.0
            for a in range(len(p)):
                below, above = below + p[a] * (a <= j), above + p[a] * (a > j)
        for i, a in enumerate(levels):
            D[i, coefficient] += ((a == j) - (a == j + 1)) * below * above * x[column]


@kernel
def _scale(seed: Floats, p: Floats, q: Floats, rows: Floats, columns: Floats, tol: float) -> int:
    """Fit `seed` proportionally to the margins `p` and `q`. Return one if that fails."""
    for _ in range(_SWEEPS):
        for a in range(len(p)):
            total = 0.0
            for b in range(len(q)):
                total += seed[a, b] * columns[b]
            rows[a] = p[a] / total
        worst = 0.0
        for b in range(len(q)):
            total = 0.0
            for a in range(len(p)):
                total += seed[a, b] * rows[a]
            worst = max(worst, abs(total * columns[b] - q[b]) - tol * q[b])
            columns[b] = q[b] / total
        if worst <= 0.0:
            return 0
    return 1


@kernel
def _whiten(V: Floats, D: Floats, n: int) -> bool:
    """Overwrite `D` with `L^-1 D`, where `L L' = V`. Return whether `V` is positive definite."""
    for i in range(n):
        for j in range(i + 1):
            left = V[i, j]
            for r in range(j):
                left -= V[i, r] * V[j, r]
            if j == i and not left > 0.0:
                return False
            V[i, j] = left * V[j, j] if j < i else 1.0 / np.sqrt(left)  # the diagonal is inverted
        for j in range(i):
            factor = V[i, j]
            for a in range(D.shape[1]):
                D[i, a] -= factor * D[j, a]
        for a in range(D.shape[1]):
            D[i, a] *= V[i, i]
    return True
