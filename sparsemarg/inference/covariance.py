"""Large-sample covariances of a fit's margins, and of functions of them.

With the Jacobian `A` and the information `I` of a `Linearisation`, parameters give the fitted
counts the covariance `A I^- A'`. Multipliers give that to the residuals, and leave the fitted
counts `D - A I^- A'`, with `D = diag(m)` (Rudas and Bergsma, 8.3). Under Poisson sampling the total
is free, which adds `m m' / N`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.distribution import Distribution
from ..factors.factor import ratio
from ..linalg import Matrix, Sparse
from ..margins.stack import Axes, Stack
from ..memory import require
from .influence import influence_along, influence_of
from .linearisation import DenseInformation, Linearisation, Sample, sandwich
from .parameters import ParameterVector
from .survey import DesignVariance

_CANCELLED = 1e-10  # share of a variance below which a difference is rounding
_SQUARED_ROUNDING = 1e-16  # the same, where the difference is taken before it is squared
_UNSEEN = 1e-6  # share of a quantity that the data may fail to see, with it still identified


def estimates_of(
    at: Linearisation, names: Sequence[str], values: Floats, stack: Stack, G: Sparse
) -> ParameterVector:
    """Return quantities whose derivatives by the stacked margins are `G`, under any design."""
    if at.sample is None:
        return ParameterVector.of(names, values, covariance_of(at, stack, G))
    rows = G @ at.jacobian_of(stack.margins)
    influence = influence_of(at, at.sample.codes, stack, G, rows)
    found = ParameterVector.sampled(
        names, values, DesignVariance(at.sample.survey, influence.fitted)
    )
    # What the model fixes has an influence that is only rounding.
    terms = G.power(2) @ np.abs(at.estimate.stacked(stack.margins))
    varies = found.covariance.diagonal() > _SQUARED_ROUNDING * terms
    known, covariance = _identified(at, stack, G, rows), found.covariance * np.outer(varies, varies)
    return replace(found, covariance=np.where(np.outer(known, known), covariance, np.nan))


def coordinates_of(
    at: Linearisation, names: Sequence[str], values: Floats, rows: Matrix
) -> ParameterVector:
    """Return quantities whose derivatives by the coordinates are `rows`, under any design."""
    if at.sample is None:
        return ParameterVector.of(names, values, at.information.inverse_form(rows))
    variance = DesignVariance(at.sample.survey, influence_along(at, at.sample.codes, rows))
    return ParameterVector.sampled(names, values, variance)


def covariance_of(at: Linearisation, stack: Stack, G: Sparse) -> Floats:
    """Return the covariance of the quantities whose derivatives by the stacked margins are `G`.

    It is NaN for a quantity that the data do not identify.
    """
    require(24 * G.shape[0] ** 2, f"The covariance of {G.shape[0]:,} values", "ask for fewer")
    rows = G @ at.jacobian_of(stack.margins)
    if at.meat is not None:
        return _sandwiches(at, at.meat, stack, G, rows)[0]
    result = at.information.inverse_form(rows)
    if at.is_dual:
        result = less(linalg.as_dense(G @ (at.estimate.gram_for(stack, G.shape[0]) @ G.T)), result)
    if at.strata is None and at.holds_total:
        mu = at.estimate.stacked(stack.margins)
        result += np.outer(G @ mu, G @ mu) / mu[stack.span(0)].sum()
    known = _identified(at, stack, G, rows)
    return result if known.all() else np.where(np.outer(known, known), result, np.nan)


def variances_of(at: Linearisation, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
    """Return the variances of the fitted counts and of the residuals, in cells of a margin."""
    stack, rows = Stack(at.estimate.shape, [axes]), at.jacobian(axes)[cells]
    G = sparse.eye_array(stack.size, format="csr")[cells]
    if at.sample is not None:
        return _design_variances(at, at.sample, stack, G, rows)
    if at.meat is not None:
        of_fitted, of_residuals = _sandwiches(at, at.meat, stack, G, rows)
        return of_fitted.diagonal().copy(), of_residuals.diagonal().copy()
    whole = at.estimate.margin(axes).ravel()
    m, explained = whole[cells], at.information.inverse_diagonal(rows)
    of_totals = m * m / whole.sum()  # the part that fixing the totals takes away
    if at.strata:
        across = at.estimate.cross(axes, Stack(stack.shape, [at.strata]))
        of_totals = across[cells].power(2) @ ratio(np.ones(1), across.sum(axis=0))
    of_fitted = m - explained if at.is_dual else explained
    left = explained if at.is_dual else m - explained
    if at.strata is not None or at.holds_total:
        left = left - of_totals
        of_fitted = of_fitted + of_totals * (at.strata is None)
    of_fitted, left = (np.where(v > at.information.rounding * m, v, 0.0) for v in (of_fitted, left))
    return np.where(_identified(at, stack, G, rows), of_fitted, np.nan), left


def less(whole: Floats, removed: Floats, terms: Floats | None = None) -> Floats:
    """Return a difference of covariances, in which a variance that cancels is exactly zero."""
    left = whole - removed
    varies = left.diagonal() > _CANCELLED * (whole.diagonal() if terms is None else terms)
    return np.where(np.outer(varies, varies), left, 0.0)


def standardised(raw: Floats, variance: Floats) -> Floats:
    """Return `raw` over the root of its variance, or NaN where it has none."""
    return np.divide(raw, np.sqrt(variance), out=np.full(np.shape(raw), np.nan), where=variance > 0)


def _design_variances(
    at: Linearisation, sample: Sample, stack: Stack, G: Sparse, rows: Matrix
) -> tuple[Floats, Floats]:
    """Return the design-based variances of some fitted cells, and of their residuals."""
    require(50 * G.shape[0] * rows.shape[1], "These variances", "ask for a smaller margin")
    fitted, observed = influence_of(at, sample.codes, stack, G, rows)
    axes = list(stack.margins[0])
    is_seen = at.meat is not None or (sample.codes[:, axes] < stack.shape_of(axes)).all()

    def totals(weights: Sparse) -> Floats:
        found = fitted(weights)
        return np.hstack([found, observed(weights) - found if is_seen else 0 * found])

    found = DesignVariance(sample.survey, totals).variances().reshape(2, -1)
    found *= found > _SQUARED_ROUNDING * (found.sum(axis=0) + 1)
    return np.where(_identified(at, stack, G, rows), found[0], np.nan), found[1]


def _sandwiches(
    at: Linearisation, data: Distribution, stack: Stack, G: Sparse, rows: Matrix
) -> tuple[Floats, Floats]:
    """Return the covariances of some fitted quantities and of their residuals, from `data`.

    Both are linear in margins of the counts: the quantities' own, and those that the fit uses.
    """
    fixed = at.strata or ()
    both = Stack(stack.shape, [*at.statistics, *stack.margins, fixed])
    require(50 * G.shape[0] * (both.size + G.shape[0]), "These variances", "ask for fewer")
    places = np.concatenate([both.places(axes).ravel() for axes in stack.margins])
    own = (G @ linalg.selection(places, np.ones(len(places)), both.size)).toarray()
    used = at.information.influence(rows)
    used = used if at.scores is None else used @ at.scores
    used = np.pad(used, [(0, 0), (0, both.size - used.shape[1])])
    V = data.gram(both)
    with_totals, totals = V[:, both.places(fixed).ravel()], data.margin(fixed).ravel()

    def of_totals(influence: Floats) -> Floats:
        across = influence @ with_totals
        return ratio(across, totals) @ across.T

    def within_totals(influence: Floats) -> Floats:
        return less(sandwich(influence, V), of_totals(influence), (own * own) @ V.diagonal())

    fitted, residual = (own - used, used) if at.is_dual else (used, own - used)
    free = of_totals(own if at.holds_total else fitted) if at.strata is None else 0.0
    return within_totals(fitted) + free, within_totals(residual)


def _identified(at: Linearisation, stack: Stack, G: Sparse, rows: Matrix) -> "np.ndarray":
    """Return whether each quantity stays put along every direction that the data cannot see."""
    information = at.information
    if not isinstance(information, DenseInformation) or information.flat is None:
        return np.ones(G.shape[0], bool)
    unseen = np.square(rows @ information.flat).sum(axis=1)
    if information.span is None:
        return unseen <= _UNSEEN * (G.power(2) @ at.estimate.stacked(stack.margins))
    whole = (G @ at.estimate.gram(stack)).multiply(G).sum(axis=1)
    return unseen + whole - np.square(rows @ information.span).sum(axis=1) <= _UNSEEN * whole
