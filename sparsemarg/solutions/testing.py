"""Which test of a model to trust, and where a rejected model fails."""

import math
from collections.abc import Iterator
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from .. import linalg
from ..errors import TooLargeError, counted, in_figures
from ..inference.chisquare import ChiSquareTest, ModelTest, no_test
from ..inference.quadratic import QuadraticForm, combined
from ..models.names import Names
from ..problems.incomplete import MissingProblem
from ..problems.marginal import MarginalProblem
from ..tables.levels import Label
from . import survey
from .base import Solution

KINDS = "auto", "deviance", "pearson", "score", "wald", "f", "margins", "rao-scott", "bootstrap"

_FEW_DF = 100  # with more, a test on every cell has less power than one on margins
_MOST_RECORDS = 5 * 10**6  # distinct ones, for a test on margins


class Misfit(NamedTuple):
    """How one margin departs from the model, and its cell with the largest residual."""

    margin: Names
    test: ChiSquareTest
    adjusted_pvalue: float
    cell: tuple[Label, ...]
    observed: float
    expected: float
    residual: float


def default_test(fit: Solution) -> ModelTest:
    """Return a test that holds its size for this table and model, or says that there is none."""
    if "test" not in fit.cache:
        test = survey.default_test(fit) if fit.survey else _chosen(fit)
        if test.kind != "none" and test.df and (assumption := fit.assumption(test.kind)):
            test = replace(test, reason=f"{test.reason} It assumes that {assumption}.")
        fit.cache["test"] = test
    return fit.cache["test"]


def test_of_kind(fit: Solution, kind: str) -> ModelTest:
    """Return a test that the user named, with a reason that says whether it can be trusted."""
    if fit.survey:
        return default_test(fit) if kind == "rao-scott" else survey.test_of_kind(fit, kind)
    if kind in ("margins", "rao-scott"):
        return _on_margins(fit, kind, "It was asked for")
    test = _classical(fit, kind, "")
    if math.isnan(test.statistic):
        return replace(test, reason=f"This fit has no {kind} test, or zeros leave it undefined.")
    doubt = doubt_of_test(fit, kind) or "It was asked for, and its approximation holds here"
    difference = df_difference(fit) if kind in ("wald", "f") else None
    return replace(test, reason=f"{doubt}." + f" {difference}." * bool(difference))


def leading_kind(fit: Solution) -> str:
    """Return the kind of the test that `pvalue` is of."""
    return fit.leading_test[0].split()[0].lower()


def doubt_of_test(fit: Solution, kind: str) -> str | None:
    """Return the warning that a classical test's usual distribution does not hold, if so."""
    if fit.survey or not fit.convergence.converged or not fit.df or kind in fit.sparseness.holds:
        return None
    return (
        f"The {'F' if kind == 'f' else 'chi-square'} approximation may be poor for the {kind} test:"
        f" {fit.sparseness.why}. Use test() instead"
    )


def doubt_of_resampling(fit: Solution) -> str | None:
    """Return the warning that a table is too wide for a bootstrap of its deviance, if it is."""
    if fit.df <= max(fit.table.total / 10, _FEW_DF / 5) or "pearson" in fit.sparseness.holds:
        return None
    return (
        f"With {in_figures(fit.df)} df for {fit.table.total:,.10g} observations, the deviance says"
        " little about the fit, even when resampled. Use test() instead"
    )


def df_difference(fit: Solution) -> str | None:
    """Return why the Wald test has other degrees of freedom than the deviance, if it has."""
    if fit.survey or math.isnan((wald := fit.wald_test).statistic) or wald.df == fit.df:
        return None
    return (
        f"The Wald test has {wald.df:,} df, not {fit.df:,}: the observed table does not vary in the"
        " other directions, as happens with unused levels or few records"
    )


def misfits(fit: Solution) -> list[Misfit]:
    """Return each tested margin, worst first, with Holm's adjustment for their number."""
    found = []
    for own, z, test_of in survey.by_margin(fit) if fit.survey else _by_margin(fit):
        for names, stop, size in zip(own.margins, np.cumsum(own.sizes), own.sizes):
            test = test_of(cells := slice(stop - size, stop))
            worst = int(np.nan_to_num(np.abs(z[cells])).argmax())
            levels = [fit.table.levels[name] for name in names]
            index = np.unravel_index(worst, list(map(len, levels)))
            cell = tuple(labels[i] for labels, i in zip(levels, index))
            counts = (
                x[cells][worst] * fit.problem.data.scale for x in (own.observed, own.expected)
            )
            figures = map(float, (*counts, z[cells][worst]))
            found += [Misfit(names, test, math.nan, cell, *figures)] * bool(test.df)
    found.sort(key=lambda one: one.test.log_pvalue)
    steps = [one.test.pvalue * (len(found) - i) for i, one in enumerate(found)]
    adjusted = np.minimum(np.maximum.accumulate(steps), 1.0).tolist()
    return [one._replace(adjusted_pvalue=p) for one, p in zip(found, adjusted)]


def _by_margin(fit: Solution) -> Iterator[survey.MarginTests]:
    def tests(form: QuadraticForm) -> survey.MarginTests:
        return form.residuals, form.standardised(), lambda cells: form.moments(cells).matched()

    return map(tests, map(QuadraticForm, fit.residuals()))


def _chosen(fit: Solution) -> ModelTest:
    if not fit.convergence.converged:
        return no_test("The fit has not converged.")
    kind, is_bounded = leading_kind(fit), any(term.is_inequality for term in fit.problem.terms)
    if not (fit.df or is_bounded):
        return _classical(
            fit, kind, "The model has no degrees of freedom, so there is nothing to test."
        )
    holds, why = fit.sparseness.holds, f"Chi-square fails for the {kind} ({fit.sparseness.why})"
    if kind in holds and not math.isnan(fit.leading_test[1].statistic):
        given = ", given which inequalities are active" * is_bounded
        return _classical(fit, kind, f"The counts are large enough for chi-square{given}.")
    if is_bounded:
        return no_test(f"{why}, and no other test serves inequalities; use fewer or merge levels.")
    if "f" in holds and ("wald" in holds or not fit.loses_power_by_f):
        test = _classical(
            fit, "f", f"{why}, so this is Hotelling's F, which allows for their number."
        )
        if not math.isnan(test.statistic):
            return test
    on_cells = _classical(fit, "pearson", f"{why}, but holds for Pearson's statistic.")
    has_pearson = "pearson" in holds and not math.isnan(on_cells.statistic)
    if has_pearson and (fit.df <= _FEW_DF or fit.table.n_observed > _MOST_RECORDS):
        return on_cells
    is_marginal = isinstance(fit.problem, MarginalProblem | MissingProblem)
    on_margins = _on_margins(fit, "rao-scott" if is_marginal else "margins", why)
    return on_cells if has_pearson and on_margins.kind == "none" else on_margins


def _classical(fit: Solution, kind: str, reason: str) -> ModelTest:
    if kind == "f":
        (statistic, q), n = astuple(fit.wald_test), fit.n_effective
        left = n - q - (fit.problem.table.cells.collapse(fit.problem.strata or ()).n_observed - 1)
        hotelling = statistic * left / (n * q) if q and left > 0 else math.nan
        return ModelTest(hotelling, q, kind, reason, left if left > 0 else None)
    if kind in ("wald", "score"):
        test = fit.wald_test if kind == "wald" else fit.score_test
        return ModelTest(test.statistic, test.df, kind, reason)
    return ModelTest(fit.deviance if kind == "deviance" else fit.pearson, fit.df, kind, reason)


def _on_margins(fit: Solution, kind: str, why: str) -> ModelTest:
    moments, n_margins, n_cells, n_left_out = [], 0, 0, 0
    try:
        for residuals in fit.residuals():
            moments.append(QuadraticForm(residuals).moments())
            n_margins += len(residuals.margins)
            n_cells += len(residuals.scale)
            n_left_out += residuals.n_left_out
    except (TooLargeError, linalg.Breakdown) as error:
        return no_test(f"{why}, and a test on margins is out of reach. {error}".strip())
    test, fit.cache["tested"] = combined(moments).matched(), (n_margins, n_cells)
    if not test.df:
        return no_test(f"{why}, and no test on margins serves this fit; {fit.way_to_test}.")
    which = (
        f"{n_margins:,} of {n_margins + n_left_out:,} margins"
        if n_left_out
        else counted(n_margins, "margin")
    )
    what = "constrains" if isinstance(fit.problem, MarginalProblem | MissingProblem) else "predicts"
    reason = (
        f"{why}, so this is Pearson's statistic on the {which} that the model {what}, matched to a"
        " chi-square."
    )
    return ModelTest(test.statistic, test.df, kind, reason)
