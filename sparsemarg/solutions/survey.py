"""Tests of a fit under a survey design. `docs/surveys.md` says which is used where."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError, TooLargeError, counted, in_figures, warn
from ..factors.factor import ratio
from ..inference.chisquare import ChiSquareTest, ModelTest, no_test
from ..inference.covariance import standardised
from ..inference.influence import influence_of
from ..inference.quadratic import Residuals
from ..inference.rao_scott import QuadraticTest, are_few, between, corrected_test, wald_test
from ..inference.survey import DesignVariance, Totals, renumbered, side_by_side, totals_of
from ..margins.cells import distinct, positions
from ..margins.stack import Stack
from ..models.names import Names
from ..tables.survey.survey import Survey
from .base import Solution
from .incomplete import IncompleteSolution

# Residuals, standardised; and the function that tests some of their cells.
MarginTests = tuple[Residuals, Floats, Callable[[slice], ChiSquareTest]]

MOST_SPANNED = 2500  # cells, parameters or constraints, whose design effects are worked out
_FEW_DF = 100  # with more, a test on every cell has less power than one on margins
_FEW_CLUSTERS = 15  # design df, with which a kind of cluster may well be unseen
_LEAST_FITTED = 0.5  # records in a cell
_NAME = "Rao and Scott's second-order F"
_OUT_OF_REACH = TooLargeError, linalg.Breakdown


def survey_of(fit: Solution) -> Survey:
    assert fit.survey is not None
    return fit.survey


def default_test(fit: Solution) -> ModelTest:
    """Return Rao and Scott's test: on the cells if they are well filled, and else on margins."""
    if not fit.convergence.converged:
        return no_test("The fit has not converged.")
    if any(term.is_inequality for term in fit.problem.terms):
        return no_test("No test of inequalities allows for a design; test them as equalities.")
    if not fit.df:
        return ModelTest(0.0, 0, "rao-scott", "The model has no degrees of freedom to test.")
    try:
        form = default_form(fit)
        return _unserved(fit) if form is None else _described(fit, form)
    except _OUT_OF_REACH as error:
        return no_test(f"A design-based test is out of reach. {error}".strip())


def default_form(fit: Solution) -> QuadraticTest | None:
    """Return the statistic of the default test with its variance, or `None` if there is none."""
    if _is_well_filled(fit):
        if are_few(fit.df, survey_of(fit).df) and (form := on_cells(fit)):
            return form
        if fit.table.size_of(names_in(fit)) <= MOST_SPANNED and fit.responses == fit.manifest:
            return _on_fitted_cells(fit)
    return _on_margins(fit)


def test_of_kind(fit: Solution, kind: str) -> ModelTest:
    """Return the design-based form of a test that the user named."""
    if not fit.df or default_test(fit).kind == "none":
        return default_test(fit)
    if kind in ("wald", "f"):
        return replace(_wald(fit), kind=kind)
    if kind == "margins":
        form = _on_margins(fit)
        return _unserved(fit) if form is None else replace(_described(fit, form), kind=kind)
    if (form := on_cells(fit)) is None:
        return ModelTest(math.nan, 0, kind, f"Under a design this fit has no {kind} test.")
    if kind == "deviance":
        form = QuadraticTest(fit.deviance, form.variance, form.df)
    doubt = ""
    if not (form.is_classical and _is_well_filled(fit)):
        why = "the table is sparse" if form.is_classical else "the design has too few df"
        doubt = f"The F approximation may be poor for the {kind} test: {why}. Use test() instead"
        warn(doubt)
    return form.test(kind, f"{doubt or f'It was asked for, as {_NAME}'}.", classical=True)


def on_cells(fit: Solution) -> QuadraticTest | None:
    """Return Pearson's statistic with its design effects, or `None` if they are out of reach."""
    if "on cells" not in fit.cache:
        fit.cache["on cells"], variance = None, None
        if not math.isnan(fit.pearson) and fit.responses == fit.manifest and fit.df:
            variance = _between(None, fit, fit.df)
        if variance is not None and variance.size:
            fit.cache["on cells"] = QuadraticTest(fit.pearson, variance, fit.df)
    return fit.cache["on cells"]


def likelihood_ratio(larger: Solution, smaller: Solution, plain: ChiSquareTest) -> QuadraticTest:
    """Return the `plain` statistic of two nested fits, with its design effects."""
    if (variance := _between(larger, smaller, plain.df)) is None:
        raise TooLargeError(
            f"The design effects of more than {MOST_SPANNED:,} cells or parameters are out of"
            " reach; use each fit's test()"
        )
    return QuadraticTest(plain.statistic, variance, plain.df)


def comparison(larger: Solution, smaller: Solution, plain: ChiSquareTest) -> ModelTest:
    """Return Rao and Scott's test of the likelihood ratio of two nested fits."""
    if not plain.df:
        return ModelTest(plain.statistic, 0, "rao-scott", "The models are the same.")
    reason = f"This is {_NAME}, for the likelihood ratio on {in_figures(plain.df)} df."
    return likelihood_ratio(larger, smaller, plain).test("rao-scott", reason)


def by_margin(fit: Solution) -> Iterator[MarginTests]:
    """Yield each set of residuals with its design-based tests."""
    if (form := _on_margins(fit)) is None:
        return
    (rows, share), first, nu = form.contrasts, 0, survey_of(fit).df

    def test(scaled: Floats, own: Floats, cells: slice) -> ChiSquareTest:
        return corrected_test(scaled[cells], own[:, cells], share, nu, "rao-scott", "")

    for residuals in _residuals(fit):
        scaled, own = _scaled(residuals), rows[:, first : (first := first + len(residuals.scale))]
        variances = np.square(own).sum(axis=0)
        z = standardised(scaled, variances * (variances > 1e-12))
        yield residuals, z, partial(test, scaled, own)


def cell_numbers(survey: Survey, names: Names) -> tuple[Ints, int]:
    """Return the number of each record's cell among those observed in a margin, and how many."""
    levels = {name: own for name, own in survey.entries.levels.items() if name in names}
    shape = [len(own) + 1 for own in levels.values()]
    numbers, firsts = distinct(shape, survey.entries.coded_as(levels))
    return numbers, len(firsts)


def names_in(fit: Solution) -> Names:
    """Return the observed variables that a fit's model is of."""
    return tuple(x for x in fit.table.levels_of(fit.problem.axes) if x in fit.manifest)


def n_spanned(fit: Solution) -> int:
    """Return about how many quantities the `span` of a fit has."""
    if hasattr(fit, "rank") or math.isnan(fit.loglik):  # it is marginal
        return fit.nominal_df
    if isinstance(fit, IncompleteSolution):
        return fit.n_parameters
    return fit.table.size_of(names_in(fit)) - fit.nominal_df


def _between(larger: Solution | None, smaller: Solution, df: int) -> DesignVariance | None:
    """Return the whitened directions that one model has and another lacks. `None` is saturated."""
    survey, fits = survey_of(smaller), [smaller, *([] if larger is None else [larger])]
    if max(map(n_spanned, fits)) > MOST_SPANNED:
        return None
    inner, outer = smaller.span(), larger and larger.span()
    if inner.is_dual:  # a larger model that is not marginal holds some part of these constraints
        return between(survey, inner.totals, outer.totals if outer and outer.is_dual else None, df)
    names = {name for fit in fits for name in names_in(fit)}
    if (
        outer
        and not outer.is_dual
        and len(names) == len(names_in(smaller)) == len(names_in(fits[1]))
    ):
        return between(survey, outer.totals, inner.totals, df)
    numbers, size = cell_numbers(survey, tuple(names))
    if size > MOST_SPANNED:
        return None
    cells = totals_of(
        lambda which: linalg.selection(numbers[which], np.ones(len(which)), size), width=size
    )
    if outer and not outer.is_dual:
        raise ModelError("Under a design, compare needs log-linear models of the same margin")
    return between(survey, cells, side_by_side([x.totals for x in (inner, outer) if x]), df)


def _is_well_filled(fit: Solution) -> bool:
    """Return whether the cells have enough records for a test on them all."""
    if fit.df > _FEW_DF or math.isnan(fit.pearson):
        return False
    if 5 * fit.table.size_of(names := names_in(fit)) <= fit.table.total:
        m = fit.exact_margin(fit.table.axes(names))
        if m[m > 0].min() >= _LEAST_FITTED:
            return True
    return "pearson" in fit.sparseness.holds


def _residuals(fit: Solution) -> Sequence[Residuals]:
    if "residuals" not in fit.cache:
        fit.cache["residuals"] = list(fit.residuals())
    return fit.cache["residuals"]


def _scaled(residuals: Residuals) -> Floats:
    return residuals.scale * (residuals.observed - residuals.expected)


def _on_margins(fit: Solution) -> QuadraticTest | None:
    """Return Pearson's statistic on the margins that test the model. A design correlates them."""
    if "on margins" not in fit.cache:
        survey, sets, form = survey_of(fit), _residuals(fit), None
        if sets:
            variance = DesignVariance(survey, side_by_side([_totals(survey, x) for x in sets]))
            form = QuadraticTest.of(np.concatenate(list(map(_scaled, sets))), variance)
        fit.cache["on margins"] = form
    return fit.cache["on margins"]


def _on_fitted_cells(fit: Solution) -> QuadraticTest:
    """Return Pearson's statistic, with the variance of the residuals that it is the sum of.

    `on_cells` takes that at the observed table. It is too small there for a cell that one cluster
    has swollen, which matters once the cells are many.
    """
    at, axes = fit.sampled, tuple(fit.table.axes(names_in(fit)))
    assert at.sample is not None
    stack, m = Stack(fit.table.shape, [axes]), fit.exact_margin(axes).ravel()
    G = sparse.diags_array(scale := ratio(np.ones(1), np.sqrt(m)), format="csr")
    fitted, observed = influence_of(at, at.sample.codes, stack, G, G @ at.jacobian(axes))
    variance = DesignVariance(at.sample.survey, lambda x: observed(x) - fitted(x))
    return QuadraticTest.of(scale * (fit.table.counts_in(axes).ravel() - m), variance)


def _totals(survey: Survey, residuals: Residuals) -> Totals:
    """Return what a survey's records add to some scaled residuals."""
    assert residuals.records is not None
    levels, codes = residuals.records()
    shape = [len(own) + 1 for own in levels.values()]
    numbers = positions(shape, codes, survey.entries.coded_as(levels))
    own = residuals.totals or totals_of(residuals.contributions, width=len(residuals.scale))
    return renumbered(lambda weights: own(weights) * residuals.scale, numbers, len(codes))


def _described(fit: Solution, form: QuadraticTest) -> ModelTest:
    nu = survey_of(fit).df
    if form is fit.cache.get("on margins"):
        n_margins = sum(len(x.margins) for x in _residuals(fit))
        n_left_out = sum(x.n_left_out for x in _residuals(fit))
        which = f"{n_margins:,} of " * bool(n_left_out) + counted(n_margins + n_left_out, "margin")
        what = f"Pearson's statistic on {which}"
    else:
        what = f"Pearson's statistic on {in_figures(fit.df)} df"
    how = "" if form.is_classical else f", with its df corrected for the design's {nu:,.6g}"
    reason = f"The table has a design, so this is {_NAME} for {what}{how}."
    if nu < _FEW_CLUSTERS:
        reason += " With so few clusters, it rejects too often if a rare kind of cluster matters."
    test = form.test("rao-scott", reason)
    if form.residuals is not None and form is not fit.cache.get("on margins") and test.statistic:
        return replace(test, design_effect=form.statistic / test.statistic / fit.df)
    return test


def _unserved(fit: Solution) -> ModelTest:
    return no_test(f"No design-based test serves this fit; {fit.way_to_test}.")


def _wald(fit: Solution) -> ModelTest:
    form, nu = _on_margins(fit), survey_of(fit).df
    if form is None or form.variance.size > MOST_SPANNED:
        return ModelTest(math.nan, 0, "wald", "Under a design this fit has no Wald test.")
    kept = linalg.independent_rows(form.variance.simple_covariance())
    values = np.concatenate(list(map(_scaled, _residuals(fit))))[kept]
    test = wald_test(values, form.delta[np.ix_(kept, kept)], len(kept), nu)
    if 2 * len(kept) > nu and not math.isnan(test.statistic):
        doubt = "The F approximation may be poor for the Wald test: the design has too few df"
        warn(doubt := f"{doubt}. Use test() instead")
        return replace(test, reason=f"{doubt}.")
    return test
