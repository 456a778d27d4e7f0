"""Tests that condition on the totals of each subject or stratum, and so need no fit."""

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import DataError
from ..memory import require
from .chisquare import ChiSquareTest

_SINGULAR = 1e-10  # an eigenvalue of a correlation matrix that is rounding


def matched_test(answers: Ints, counts: Floats, c: int) -> ChiSquareTest:
    """Test equal margins against the variance from permuting each subject's `answers`.

    `answers` has a row for each pattern and a column for each item, with levels below `c`.
    """
    is_mixed = (answers != answers[:, :1]).any(axis=1)
    answers, counts, k = answers[is_mixed], counts[is_mixed], answers.shape[1]
    require(40 * (c * c + answers.size), f"A test of {c:,} levels", "merge levels")
    margins = np.array([np.bincount(item, counts, c) for item in answers.T], float)
    owner = np.repeat(np.arange(len(answers)), k)
    totals = sparse.csr_array((np.sqrt(counts)[owner], (owner, answers.ravel())), (len(counts), c))
    variance = np.diag(margins.sum(axis=0)) - (totals.T @ totals).toarray() / k
    statistic, rank = _quadratic_form(margins - margins.mean(axis=0), variance)
    return ChiSquareTest((k - 1) * statistic, (k - 1) * rank)


def general_association(tables: Floats) -> ChiSquareTest:
    """Test independence in a stack of two-way tables, by their summed hypergeometric residuals."""
    _, r, c = tables.shape
    require(40 * (r * c) ** 2, f"A test of {r:,} by {c:,} levels", "merge levels")
    tables = tables[tables.sum(axis=(1, 2)) > 1]
    n = tables.sum(axis=(1, 2))[:, None, None]
    rows, columns = tables.sum(axis=2, keepdims=True) / n, tables.sum(axis=1)[..., None] / n
    residuals = (tables - n * rows * columns.swapaxes(1, 2)).sum(axis=0)
    left, right = (p * (np.eye(p.shape[1]) - p.swapaxes(1, 2)) for p in (rows, columns))
    variance = np.einsum("sab,sde->adbe", left * n**2 / (n - 1), right, optimize=True)
    return ChiSquareTest(*_quadratic_form(residuals.reshape(1, -1), variance.reshape(r * c, -1)))


def equal_odds_ratios(tables: Floats, tarone: bool) -> ChiSquareTest:
    """Return Pearson's test of two-by-two tables at Mantel and Haenszel's common odds ratio."""
    tables = tables[(tables.sum(axis=1) > 0).all(axis=1) & (tables.sum(axis=2) > 0).all(axis=1)]
    if len(tables) < 2:
        return ChiSquareTest(0.0, 0)
    (a, b, c, d), n = tables.reshape(-1, 4).T, tables.sum(axis=(1, 2))
    above, below = (a * d / n).sum(), (b * c / n).sum()
    if not above or not below:
        raise DataError(
            f"The common odds ratio is {'infinite' if above else 'zero'}, as is that of each"
            " stratum, so there is nothing to test"
        )
    # The excess `x` of the first cell solves `(a - x)(d - x) below = (b + x)(c + x) above`.
    linear, constant = below * (a + d) + above * (b + c), below * a * d - above * b * c
    x = 2 * constant / (linear + np.sqrt(linear**2 - 4 * (below - above) * constant))
    variance = 1 / (1 / (a - x) + 1 / (b + x) + 1 / (c + x) + 1 / (d - x))
    statistic = (x**2 / variance).sum() - tarone * x.sum() ** 2 / variance.sum()
    return ChiSquareTest(max(float(statistic), 0.0), len(tables) - 1)


def _quadratic_form(residuals: Floats, variance: Floats) -> tuple[float, int]:
    """Return the sum of `r' V^- r` over the rows of `residuals`, and the rank of `V`."""
    scale = np.sqrt(np.where(np.diag(variance) > 0, np.diag(variance), np.inf))
    values, vectors = linalg.spectrum(variance / np.outer(scale, scale))
    kept = values > _SINGULAR
    along = linalg.product(residuals / scale, vectors)[:, kept]
    return float((along**2 / values[kept]).sum()), int(kept.sum())
