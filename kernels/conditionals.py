"""The pseudo-likelihood: a multinomial regression of each variable on features of the others."""

import numpy as np

from .jit import Floats, Ints, kernel

_RUN = 256  # records at a time, so that their features stay in cache


@kernel
def _add(to: Floats, times: float, row: Floats) -> None:
    for i in range(len(to)):
        to[i] += times * row[i]


@kernel
def _softmax(logits: Floats, codes: Ints, counts: Floats) -> float:
    """Turn each column of `logits` into probabilities, and return the log-likelihood."""
    loglik = 0.0
    if len(logits) == 2:  # the same, without branches on the data
        for i in range(len(codes)):
            gap = logits[1, i] - logits[0, i]
            odds = np.exp(-abs(gap))
            logits[0, i] = (odds if gap > 0 else 1.0) / (1.0 + odds)
            logits[1, i] = (1.0 if gap > 0 else odds) / (1.0 + odds)
            loglik += counts[i] * (min(gap * (2 * codes[i] - 1), 0.0) - np.log(1.0 + odds))
        return loglik
    for i in range(len(codes)):
        top, total = logits[0, i], 0.0
        for level in range(1, len(logits)):
            top = max(top, logits[level, i])
        own = logits[codes[i], i] - top
        for level in range(len(logits)):
            gap = logits[level, i] - top
            logits[level, i] = 1.0 if gap == 0.0 else np.exp(gap)
            total += logits[level, i]
        for level in range(len(logits)):
            logits[level, i] /= total
        loglik += counts[i] * (own - np.log(total))
    return loglik


@kernel
def evaluate(
    beta: Floats,
    features: Floats,
    codes: Ints,
    counts: Floats,
    contrasts: Floats,
    rows: Ints,
    places: Ints,
    ends: Ints,
    probabilities: Floats,
    residuals: Floats,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    """Add the score of the records from `start` to `stop` to `out`, and last the objective.

    Records are columns. Variable `v` has the run from `ends[v, k]` to `ends[v + 1, k]` of:

    0. the rows of `residuals`, which is filled in, and of `features`: one for each contrast;
    1. `contrasts`, a matrix of contrasts by levels;
    2. `rows`, the features that it is regressed on;
    3. `places`, a matrix of contrasts by those features, of positions in `beta`.

    `probabilities` is filled in with a row for each level.
    """
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        weights, work = counts[first:last], np.empty(last - first)
        for v in range(len(codes)):
            d, m = ends[v + 1, 0] - ends[v, 0], ends[v + 1, 2] - ends[v, 2]
            logits = np.zeros((d + 1, last - first))
            for a in range(d):
                work[:] = 0.0
                for j in range(m):
                    b = beta[places[ends[v, 3] + a * m + j]]
                    if b != 0.0:
                        _add(work, b, features[rows[ends[v, 2] + j], first:last])
                for level in range(d + 1):
                    _add(logits[level], contrasts[ends[v, 1] + a * (d + 1) + level], work)
            out[-1] += _softmax(logits, codes[v, first:last], weights)
            for level in range(d + 1):
                kept, found = probabilities[ends[v, 0] + v + level, first:last], logits[level]
                for i in range(len(work)):
                    kept[i] = found[i]
            for a in range(d):
                work[:] = 0.0
                for level in range(d + 1):
                    _add(work, contrasts[ends[v, 1] + a * (d + 1) + level], logits[level])
                own, left = (
                    features[ends[v, 0] + a, first:last],
                    residuals[ends[v, 0] + a, first:last],
                )
                for i in range(len(work)):
                    left[i] = weights[i] * (own[i] - work[i])
                for j in range(m):
                    feature, total = features[rows[ends[v, 2] + j], first:last], 0.0
                    for i in range(len(work)):
                        total += left[i] * feature[i]
                    out[places[ends[v, 3] + a * m + j]] += total
