"""`chi_bar_square`: likelihood-ratio tests for a model with inequalities."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from sparsemarg_kernels.jit import Floats

from . import linalg
from .errors import ModelError, SparsemargError, collected
from .fitting import fit as fit_to
from .models.base import Model
from .models.coefficients.comparisons import Binding
from .results.chisquare import ChiSquareTest
from .results.fit import Fit
from .results.layout import Report, Section, figure
from .results.marginal import MarginalFit
from .results.simulation import generator


@dataclass(frozen=True)
class ChiBarTest:
    """`standard_error` is that of the p-value, from the number of draws."""

    statistic: float
    pvalue: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class ChiBarSquare:
    """The result of `chi_bar_square`.

    Attributes:
        null: The fit in which every inequality holds as an equality.
        test_a: Of `null` against the inequalities.
        test_b: Of the inequalities against the saturated model.
        weights: `weights[k]` goes with `k` df in test A, and with `null.df - k` in test B.
    """

    null: Fit
    test_a: ChiBarTest
    test_b: ChiBarTest
    weights: Floats

    def __repr__(self) -> str:
        tests = {
            "A: equalities against inequalities": self.test_a,
            "B: inequalities against saturated": self.test_b,
        }
        rows = [
            (name, figure(t.statistic, 4), f"{t.pvalue:.4g}", f"{t.standard_error:.2g}")
            for name, t in tests.items()
        ]
        return Report({}, [Section([("Test", "Statistic", "p-value", "Std. error"), *rows])]).text()


def chi_bar_square(fit: Fit, draws: int = 10_000, *, seed: int | None = 0) -> ChiBarSquare:
    """Test a model's inequalities, from both sides.

    The weights of the mixture are from `draws` normal vectors, with the covariance that the
    inequalities have where they all hold as equalities.
    """
    if not isinstance(fit, MarginalFit) or not len(fit._problem.constraints.bounded):
        raise ModelError("chi_bar_square takes the fit of a model with inequalities")
    given: object = draws
    if not isinstance(given, Integral) or draws < 1:
        raise SparsemargError(f"draws must be a whole number, 1 or more, not {given!r}")
    rng, null = generator(seed), _null_fit(fit)
    for one in (fit, null):
        if not one.converged:
            raise SparsemargError(f"The fit of '{one.model}' has not converged: {one._failure}")
    weights = _weights(null._variances.of_inequalities(fit._problem), draws, rng)
    df = np.arange(len(weights))
    return ChiBarSquare(
        null,
        _test(max(null.deviance - fit.deviance, 0.0), df, weights, draws),
        _test(fit.deviance, np.maximum(null.df - df, 0), weights, draws),
        weights,
    )


def _null_fit(fit: Fit) -> MarginalFit:
    model = Model(*(Binding(term) if term.is_inequality else term for term in fit.model._terms))
    options = {"method": "lagrangian", "sampling": fit.sampling, "strata": fit._strata}
    try:
        with collected():
            null = fit_to(fit._data, model, **options)  # type: ignore[arg-type]
    except ModelError as error:
        raise ModelError(
            f"The inequalities cannot all hold as equalities, so use pvalue or bootstrap. {error}"
        ) from None
    assert isinstance(null, MarginalFit)
    return null


def _weights(covariance: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """The projection of a draw on the cone has a positive multiplier for each face that it is on,
    and those multipliers are a non-negative regression."""
    from scipy.optimize import nnls

    varies = np.flatnonzero(covariance.diagonal() > 0)
    spread = np.sqrt(covariance.diagonal()[varies])
    values, vectors = linalg.spectrum(covariance[np.ix_(varies, varies)] / spread / spread[:, None])
    root = np.ascontiguousarray((vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])).T)
    if not (rank := len(root)):
        return np.ones(1)
    faces = [
        np.count_nonzero(nnls(root, rng.standard_normal(rank), maxiter=30 * len(varies))[0])
        for _ in range(draws)
    ]
    return np.bincount(rank - np.array(faces), minlength=rank + 1) / draws


def _test(statistic: float, df: "np.ndarray", weights: Floats, draws: int) -> ChiBarTest:
    tails = np.array(
        [ChiSquareTest(statistic, int(k)).pvalue if k else float(statistic < 1e-7) for k in df]
    )
    pvalue = float(weights @ tails)
    return ChiBarTest(statistic, pvalue, math.sqrt(weights @ (tails - pvalue) ** 2 / draws))
