"""The chi-bar-square distribution: a mixture of chi-squares, for tests with inequalities."""

import math
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..progress import out_of_time
from .chisquare import ChiSquareTest

_FEWEST = 100  # draws, however short the time


@dataclass(frozen=True)
class ChiBarTest:
    """A test whose statistic is referred to a mixture of chi-squares, from `chi_bar_square`.

    Attributes:
        statistic: The value of the statistic.
        pvalue: Its upper-tail probability, under the simulated weights.
        standard_error: The Monte Carlo error of the p-value.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> test = sm.chi_bar_square(sm.fit(table, "mean(A) >= mean(B)"), 1000).test_a
        >>> round(test.statistic, 2), test.pvalue < 0.05
        (6.15, True)
    """

    statistic: float
    pvalue: float
    standard_error: float


def mixture_weights(covariance: Floats, draws: int, rng: np.random.Generator) -> tuple[Floats, int]:
    """Return the chi-bar-square weights, by projecting normal draws on the cone.

    A projection has a positive multiplier for each face that it is on, and those multipliers are a
    non-negative regression. The number of draws comes second: a time limit may make it fewer.
    """
    from scipy.optimize import nnls

    varies = np.flatnonzero(covariance.diagonal() > 0)
    scale = np.sqrt(covariance.diagonal()[varies])
    values, vectors = linalg.spectrum(covariance[np.ix_(varies, varies)] / scale / scale[:, None])
    root = np.ascontiguousarray((vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])).T)
    if not (rank := len(root)):
        return np.ones(1), draws
    faces = [
        np.count_nonzero(nnls(root, rng.standard_normal(rank), maxiter=30 * len(varies))[0])
        for _ in takewhile(lambda i: i < _FEWEST or not out_of_time(), range(draws))
    ]
    return np.bincount(rank - np.array(faces), minlength=rank + 1) / len(faces), len(faces)


def cone_multipliers(values: Floats, covariance: Floats) -> Floats:
    """Return `lam >= 0` such that `values + covariance lam` is the nearest point with none below 0.

    The squared distance to it, in the metric of the covariance, is `-lam @ values`.
    """
    from scipy.optimize import nnls

    lam, varies = np.zeros(len(values)), np.flatnonzero(covariance.diagonal() > 0)
    if len(varies):
        T = linalg.whitener(covariance[np.ix_(varies, varies)], 1e-11)
        lam[varies] = nnls(linalg.inverse(T).T, -T @ values[varies], maxiter=30 * len(varies))[0]
    return lam


def mixture_test(statistic: float, df: "np.ndarray", weights: Floats, draws: int) -> ChiBarTest:
    tails = np.array(
        [ChiSquareTest(statistic, int(k)).pvalue if k else float(statistic < 1e-7) for k in df]
    )
    pvalue = float(weights @ tails)
    return ChiBarTest(statistic, pvalue, math.sqrt(weights @ (tails - pvalue) ** 2 / draws))
