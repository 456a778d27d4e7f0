"""`collapsibility`: whether an effect is the same in a margin as in a larger table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from ..errors import ModelError, SparsemargError, counted, unknown, warn
from ..inference.chisquare import ChiSquareTest
from ..models.base import Model, terms_of
from ..models.coefficients.base import Coefficient
from ..models.collapsibility import Collapse, CollapsedEffect
from ..models.latent import LocalIndependence
from ..models.loglinear import Loglinear
from ..models.names import as_given, as_margin, margin_text, require_distinct
from ..models.text import as_model
from ..results.collapsibility import Collapsibility
from ..results.estimates import Estimates
from ..results.fit import Fit, solution_of
from ..results.table import Table, crosstab_of
from ..tables.crosstab import Crosstab
from .estimate import estimate

_ROUNDING = 1e-6  # a contrast and an error below this are zeros that the model fixes
_MOST_CONTRASTS = 1000  # in the test of homogeneity, which factorises their covariance
_FEW_RECORDS = 5  # in a cell, whose logarithm is then far from normal


def collapsibility(
    data: Table | Fit | Model | str,
    effect: str | Sequence[str],
    over: str | Sequence[str],
    given: str | Sequence[str] = (),
    *,
    alpha: float = 0.05,
) -> Collapsibility:
    """Say whether a log-linear effect stays the same when some variables are summed out.

    The effect in the margin of `effect` and `given` is compared with that in the larger table that
    also has `over`. In each it is averaged over the levels of the other variables, with equal
    weights. For two variables its values are log odds ratios against the first levels.

    Args:
        data: A table, to test it from the data, under any design. A model or its text, to say
            whether its independences imply it. Or a fit, to say that of its model and, if they do
            not, to test it within the model.
        effect: The variables of the effect, as a list or as "A:B".
        over: The variables to sum out.
        given: Variables that both tables keep.
        alpha: The significance level at which the conclusion is worded.

    Returns:
        A `Collapsibility`, with a `conclusion` in words, the effect in both tables and Wald tests.

    Raises:
        ModelError: If a variable is unknown or named twice, or the fit has not converged.

    Examples:
        >>> counts = [[[81, 192], [6, 71]], [[234, 55], [36, 25]]]
        >>> table = sm.Table.from_array(counts, ["treatment", "failure", "size"])
        >>> found = sm.collapsibility(table, "treatment:failure", over="size")
        >>> found.collapsible
        False
        >>> sm.collapsibility("[A B][B C]", "A:B", over="C").implied
        True

    References:
        Rudas and Bergsma, Marginal models: an overview, section 4.4.
    """
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise SparsemargError(f"alpha must lie between 0 and 1, as 0.05 does, not {alpha!r}")
    if isinstance(data, Model | str):
        model = as_model(data)
        collapse = _checked(effect, over, given, _variables(model))
        return Collapsibility(collapse, alpha, model, collapse.follows_from(terms_of(model)))
    table = solution_of(data).table if isinstance(data, Fit) else crosstab_of(data)
    collapse = _checked(effect, over, given, table.names)
    for name in collapse.effect:
        if table.size_of([name]) < 2:
            raise ModelError(f"{name} has one level, so it has no effects")
    found = Collapsibility(collapse, alpha)
    if isinstance(data, Fit):
        if not data.converged:
            raise ModelError(f"The fit of '{data.model}' has not converged; pass its model instead")
        strata = solution_of(data).problem.sampling.strata
        implied = collapse.follows_from(terms_of(data.model), strata)
        found = replace(found, model=data.model, implied=implied)

    def estimated(kind: str) -> Estimates:
        return estimate(data, Coefficient(CollapsedEffect(collapse, kind)))

    found = replace(found, marginal=estimated("marginal"), conditional=estimated("conditional"))
    if found.implied:
        return found
    test = _wald_test(difference := estimated("difference"))
    n_contrasts = len(difference) * table.size_of(collapse.given)
    n_contrasts *= table.size_of(collapse.over) - 1
    can_vary = 0 < n_contrasts <= _MOST_CONTRASTS and not math.isnan(test.statistic)
    homogeneity = _wald_test(estimated("variation")) if can_vary else None
    doubt = None if isinstance(data, Fit) or math.isnan(test.statistic) else _doubt(table, collapse)
    if doubt:
        warn(doubt)
    return replace(found, difference=difference, test=test, homogeneity=homogeneity, _doubt=doubt)


def _variables(model: Model) -> list[str] | None:
    """Return the variables of a model, or `None` if it covers others that it does not name."""
    terms = terms_of(model)
    if any(isinstance(term, LocalIndependence) and not term.items for term in terms):
        return None
    margins = [names for term in terms for names in (*term.margins(), *term.shown())]
    margins += [x.names or () for t in terms if isinstance(t, Loglinear) for x in t.pieces]
    return list(dict.fromkeys(name for names in margins for name in names))


def _checked(effect: object, over: object, given: object, known: Sequence[str] | None) -> Collapse:
    if isinstance(effect, str) and effect not in (known or ()):
        effect = effect.split(":")
    collapse = Collapse(as_margin(effect), as_margin(over), as_given(given))
    require_distinct(collapse.larger, "effect, over and given")
    for name in collapse.larger:
        if known is not None and name not in known:
            raise ModelError(unknown(name, known, "variable"))
    return collapse


def _wald_test(contrasts: Estimates) -> ChiSquareTest:
    """Test that the contrasts are zero, leaving out those that are so without any error."""
    is_fixed = np.maximum(np.abs(contrasts.estimates), contrasts.standard_errors) < _ROUNDING
    names = [name for name, fixed in zip(contrasts, is_fixed) if not fixed]
    return contrasts.wald_test(*names) if names else ChiSquareTest(0.0, 0)


def _doubt(table: Crosstab, collapse: Collapse) -> str | None:
    counts = table.cells.margin(table.axes(collapse.larger))
    if not (few := int((counts < _FEW_RECORDS).sum())):
        return None
    return (
        f"{margin_text(collapse.larger)} has {counted(few, 'cell')} with a count below"
        f" {_FEW_RECORDS}, so the Wald tests may not hold their size; merge levels, or pass the"
        " fit of a log-linear model"
    )
