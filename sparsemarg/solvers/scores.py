"""Goodman's RC association model with homogeneous scores, for the working tables of `gee`.

A square table has `log m[a, b] = row[a] + column[b] + sign u[a] u[b]`. Tables in one group share
`sign` and `u`, and each has its own rows and columns. The groups are many and small, so Newton's
method steps them all together. The likelihood has local maxima, so it starts several times.
"""

from typing import NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..memory import require
from ..progress import out_of_time
from .steps import halvings

_STARTS = 6  # with a positive association; one more has a negative one
_STEPS = 100
_LONGEST = 3.0  # change in the logarithm of a cell in one step
_GAIN = 1e-15  # in the log-likelihood of one record, below which a step is the last
_FLAT = 1e-4  # information on a score at which it is infinite, or not identified
_RIDGE = 1e-11  # a constant can pass from the rows to the columns


class ScoreFit(NamedTuple):
    """The fit of each group: its `sign u u'`, fitted counts, and whether `u` has an estimate."""

    logs: Floats
    fitted: Floats
    is_finite: "np.ndarray"


def fit_scores(counts: Floats) -> ScoreFit:
    """Fit `counts`, whose axes are the group, the table, the row and the column.

    Raises:
        TimeoutError: If the time limit passes first.
    """
    require(200 * counts.size, "The scores of the working association", "use 'uniform'")
    c, totals = counts.shape[-1], counts.sum(axis=(2, 3), keepdims=True)
    expected = counts.sum(axis=3, keepdims=True) * counts.sum(axis=2, keepdims=True) / totals
    # The starts are the axes of a correspondence analysis of the symmetrised tables.
    excess, both = _symmetrised(counts - expected), _symmetrised(expected)
    total = both.sum(axis=(1, 2))[:, None]
    root = np.sqrt(np.maximum(both.sum(axis=2), 1e-3))
    values, axes = linalg.spectra(excess / root[:, :, None] / root[:, None])
    found = []
    with np.errstate(all="ignore"):  # a step that overflows is rejected
        for j in (*range(c - 1, max(c - 1 - _STARTS, 0), -1), 0):
            u = axes[:, :, j] / root * np.sqrt(total * np.abs(values[:, j, None]))
            u = (u - u.mean(axis=1, keepdims=True)).clip(-2, 2)
            found.append(_climb(counts, expected, u, 1.0 if j else -1.0))
    logliks, logs, fitted, is_finite = map(np.array, zip(*found))
    best = np.argmax(logliks + 1e-7 * is_finite, axis=0), np.arange(len(counts))
    return ScoreFit(logs[best], fitted[best], is_finite[best])


def _symmetrised(tables: Floats) -> Floats:
    """Return the sum of each group's tables and of their transposes."""
    summed = tables.sum(axis=1)
    return summed + summed.swapaxes(1, 2)


def _climb(
    counts: Floats, expected: Floats, u: Floats, sign: float
) -> tuple[Floats, Floats, Floats, "np.ndarray"]:
    """Climb from the scores `u`. Return the log-likelihoods, and the fields of a `ScoreFit`."""
    c, totals = u.shape[1], counts.sum(axis=(1, 2, 3))
    logs = sign * u[:, :, None] * u[:, None]
    m = expected * np.exp(logs[:, None])
    for axis in (2, 3) * 3:
        m *= counts.sum(axis, keepdims=True) / m.sum(axis, keepdims=True).clip(1e-300)
    is_finite, active = np.zeros(len(u), bool), np.arange(len(u))
    for _ in range(_STEPS):
        if out_of_time():
            raise TimeoutError
        n, old, at = counts[active], m[active], u[active]
        effects, step, gain, least = _newton(n, old, at, sign)
        linear = effects[..., :c, None] + effects[..., None, c:]
        cross = sign * at[:, :, None] * step[:, None]
        linear = (linear + (cross + cross.swapaxes(1, 2))[:, None]) * (old > 0)
        square = sign * (step[:, :, None] * step[:, None])[:, None]
        reach = np.abs(linear).max(axis=(1, 2, 3)) + np.abs(square).max(axis=(1, 2, 3))
        first, taken = _LONGEST / np.maximum(reach, _LONGEST), np.zeros(len(active))
        is_last = gain < _GAIN * totals[active]
        for share in halvings(1.0):
            length = np.where(taken > 0, taken, share * first)
            change = length[:, None, None, None] * (linear + length[:, None, None, None] * square)
            rises = (n * change - old * np.expm1(change)).sum(axis=(1, 2, 3)) > 0
            if (taken := length * (rises | is_last)).all():
                break
        moved = taken > 0
        m[active[moved]] = (old * np.exp(change))[moved]
        u[active[moved]] += (taken[:, None] * step)[moved]
        is_zero = np.abs(at).max(axis=1) < 1e-3  # no association, so nothing to identify
        is_finite[active] = is_last & ((least > _FLAT) | is_zero)
        if not len(active := active[moved & ~is_last]):
            break
    loglik = (counts * np.log(np.where(counts > 0, m / counts, 1)) - m).sum(axis=(1, 2, 3))
    return loglik, sign * u[:, :, None] * u[:, None], m, is_finite


def _newton(n: Floats, m: Floats, u: Floats, sign: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the steps in the effects and in `u`, twice their gain, and the least curvature.

    The effects of the rows and columns are eliminated table by table. The step in `u` adds up to
    zero, and goes uphill where the likelihood is not concave.
    """
    c, residuals, eye = u.shape[1], n - m, np.eye(u.shape[1])
    sides, down, across = (m, m.swapaxes(2, 3)), u[:, None, :, None], u[:, None, None, :]
    sums = [x.sum(axis=3, keepdims=True) for x in sides]
    rows, columns = (eye * (x * (1 + _RIDGE) + (x == 0)) for x in sums)
    inverse = linalg.inverses(np.block([[rows, sides[0]], [sides[1], columns]]))
    cross = sign * np.concatenate(
        [eye * (x * across).sum(axis=3, keepdims=True) + x * down for x in sides], axis=2
    )
    score = np.concatenate([residuals.sum(axis=3), residuals.sum(axis=2)], axis=2)[..., None]
    free, tied = inverse @ score, inverse @ cross
    both, excess = _symmetrised(m), sign * _symmetrised(residuals)
    curvature = eye * (both @ u[..., None] ** 2) + both * u[:, :, None] * u[:, None] - excess
    curvature -= (cross.swapaxes(2, 3) @ tied).sum(axis=1)
    gradient = excess @ u[..., None] - (cross.swapaxes(2, 3) @ free).sum(axis=1)
    contrasts = linalg.spectrum(eye - 1 / c)[1][:, 1:]
    values, vectors = linalg.spectra(contrasts.T @ curvature @ contrasts)
    directions = contrasts @ vectors
    along = directions.swapaxes(1, 2) @ gradient
    step = directions @ (along / np.maximum(np.abs(values), 1e-3 * _FLAT)[..., None])
    gain = (step * gradient).sum(axis=(1, 2)) + (free * score).sum(axis=(1, 2, 3))
    return (free - tied @ step[:, None])[..., 0], step[..., 0], gain, values[:, 0]
