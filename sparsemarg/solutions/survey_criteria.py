"""AIC and BIC under a survey design, after Lumley and Scott (2015).

The log-likelihood is that of the weights, scaled to add up to the number of records. A model's
parameters count for the sum of their design effects.
"""

import math

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..inference.criteria import Criterion
from ..inference.rao_scott import between
from ..inference.survey import DesignVariance, totals_of
from ..models.names import Names
from ..tables.crosstab import IncompleteCrosstab
from ..tables.survey.survey import Survey
from .base import Solution
from .survey import MOST_SPANNED, cell_numbers, n_spanned, names_in, on_cells, survey_of

_MOST_CELLS = 200  # whose design effects stand for those of a larger table


def aic_of(fit: Solution) -> float:
    """Return a fit's AIC, which is design-based if its table has a design."""
    return _penalised(fit, 2.0) if fit.survey else fit.criterion(2.0)


def bic_of(fit: Solution) -> float:
    """Return a fit's BIC, which is design-based if its table has a design.

    Lumley and Scott's is Wald's test against the saturated table, at its effective sample size. A
    table with too many cells for that has the penalty of `aic_of`, as in Gao and Song (2010).
    """
    price, survey = math.log(fit.table.total), fit.survey
    if survey is None or math.isnan(fit.loglik):
        return fit.criterion(price)
    size = fit.table.size_of(fit.manifest)
    is_complete = (
        not isinstance(fit.problem.data, IncompleteCrosstab) and fit.responses == fit.manifest
    )
    if not is_complete or size - 1 > min(survey.df / 2, survey.n / 5, _MOST_CELLS):
        return _penalised(fit, price)
    if (form := on_cells(fit)) is None:
        return fit.criterion(price)
    effects, directions = linalg.spectrum(form.delta)
    if effects[0] < 1e-9:
        return math.nan
    squares = np.square(_residual(fit, form.variance) @ directions) + 1e-300
    wald = fit.deviance * (squares @ (1 / effects)) / squares.sum()
    shift = float(wald - fit.deviance + fit.df * np.log(effects).mean())
    return fit.criterion(price).shifted(shift, shift)


def _penalised(fit: Solution, price: float) -> float:
    """Return the criterion that charges `price` for each parameter, times its design effect."""
    if math.isnan(fit.loglik) or n_spanned(fit) > MOST_SPANNED:
        return math.nan
    if "excess" not in fit.cache:
        survey, span = survey_of(fit), fit.span()
        variance = between(survey, span.totals, None, MOST_SPANNED)
        excess, names = float(variance.variances().sum()) - variance.size, names_in(fit)
        is_whole = len(names) == len(fit.manifest) and not span.is_dual
        whole = (
            0.0
            if is_whole and fit.criteria_are_absolute
            else excess_of_margin(survey, fit.manifest)
        )
        if span.is_dual:
            excess = whole - excess
        elif not is_whole:  # the other variables are free
            excess += whole - excess_of_margin(survey, names)
        fit.cache["excess"] = excess, whole * (not fit.criteria_are_absolute)
    excess, offset = fit.cache["excess"]
    criterion: Criterion = fit.criterion(price)
    return criterion.shifted(price * (excess - offset), price * excess)


def excess_of_margin(survey: Survey, names: Names) -> float:
    """Return by how much the design effects of a saturated margin add up to more than its df."""
    numbers, size = cell_numbers(survey, names)
    counts = np.bincount(numbers, survey.counts)
    live = np.flatnonzero(counts)
    chosen = np.random.default_rng(0).permutation(live)[:_MOST_CELLS]
    column = np.full(size, -1)
    column[chosen] = np.arange(len(chosen))
    roots = np.append(counts[chosen] ** -0.5, 0.0)

    def features(which: "np.ndarray") -> linalg.Sparse:
        own = column[numbers[which]]
        return linalg.selection(own.clip(0), roots[own], len(chosen))

    trace = DesignVariance(survey, totals_of(features, width=len(chosen))).variances().sum()
    effect = trace / max((1 - counts[chosen] / survey.n).sum(), 1e-300)
    n_cells = math.prod(len(own) for name, own in survey.entries.levels.items() if name in names)
    return float(effect - 1) * (min(len(live), n_cells) - 1)


def _residual(fit: Solution, variance: DesignVariance) -> Floats:
    """Return the whitened residual of a fit to a small table."""
    survey, levels = survey_of(fit), {name: fit.table.levels[name] for name in fit.manifest}
    axes = fit.table.axes(fit.manifest)
    n, m, codes = (
        fit.table.counts_in(axes),
        fit.fitted.margin(axes),
        survey.entries.coded_as(levels),
    )
    cells = tuple(np.minimum(codes, np.array(n.shape) - 1).T)
    weights = survey.counts * (1 - m[cells] / np.maximum(n[cells], 1e-300))
    return variance.of_records(sparse.csr_array(weights[None]))[0]
