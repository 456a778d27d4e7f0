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
    if len(logits) == 2:  # the same, with one exponential
        for i in range(len(codes)):
            gap = logits[1, i] - logits[0, i]
            odds = np.exp(-abs(gap))
            logits[0, i] = (odds if gap > 0 else 1.0) / (1.0 + odds)
            logits[1, i] = (1.0 if gap > 0 else odds) / (1.0 + odds)
            loglik += counts[i] * (min(gap * (2 * codes[i] - 1), 0.0) - np.log(1.0 + odds))
        return loglik
    top, totals = logits[0].copy(), np.zeros(len(codes))
    for level in range(1, len(logits)):
        for i in range(len(codes)):
            top[i] = max(top[i], logits[level, i])
    for i in range(len(codes)):
        loglik += counts[i] * (logits[codes[i], i] - top[i])
    for level in range(len(logits)):
        for i in range(len(codes)):
            logits[level, i] = np.exp(logits[level, i] - top[i])
            totals[i] += logits[level, i]
    for i in range(len(codes)):
        loglik -= counts[i] * np.log(totals[i])
        totals[i] = 1.0 / totals[i]
    for level in range(len(logits)):
        for i in range(len(codes)):
            logits[level, i] *= totals[i]
    return loglik


@kernel
def evaluate(
    slopes: Floats,
    features: Floats,
    codes: Ints,
    counts: Floats,
    rows: Ints,
    ends: Ints,
    probabilities: Floats,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    """Add the score of the records from `start` to `stop` to `out`, and last the objective.

    Records are columns. Variable `v` has a logit for each level against its first, and the run from
    `ends[v, k]` to `ends[v + 1, k]` of:

    0. the rows of `probabilities`, which is filled in for every level but the first;
    1. `rows`, the features that it is regressed on;
    2. `slopes`, a matrix of logits by those features.
    """
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        weights, left = counts[first:last], np.empty(last - first)
        for v in range(len(codes)):
            d, m = ends[v + 1, 0] - ends[v, 0], ends[v + 1, 1] - ends[v, 1]
            logits, own = np.zeros((d + 1, last - first)), codes[v, first:last]
            for a in range(d):
                for j in range(m):
                    slope = slopes[ends[v, 2] + a * m + j]
                    if slope != 0.0:
                        _add(logits[a + 1], slope, features[rows[ends[v, 1] + j], first:last])
            out[-1] += _softmax(logits, own, weights)
            for a in range(d):
                kept, found = probabilities[ends[v, 0] + a, first:last], logits[a + 1]
                for i in range(len(left)):
                    kept[i] = found[i]
                    left[i] = weights[i] * ((own[i] == a + 1) - found[i])
                for j in range(m):
                    feature, total = features[rows[ends[v, 1] + j], first:last], 0.0
                    for i in range(len(left)):
                        total += left[i] * feature[i]
                    out[ends[v, 2] + a * m + j] += total
