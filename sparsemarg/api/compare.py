"""`compare`: likelihood-ratio tests between nested fits."""

from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import ModelError, SparsemargError, listing, warn
from ..inference.chisquare import ChiSquareTest
from ..inference.projection import binding
from ..inference.sparseness import cell_sparseness
from ..models.base import Model, terms_of
from ..models.latent import Latent
from ..models.network import NetworkTerm
from ..problems.graph import GraphProblem
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..report.layout import shortened
from ..results.comparisons import Comparison
from ..results.fit import Fit, solution_of
from ..results.latent import LatentFit
from ..results.table import Table
from ..solutions import survey
from ..solutions.base import Solution
from ..solutions.comparable import require_comparable
from ..solutions.incomplete import IncompleteSolution
from ..solutions.latent import LatentSolution
from ..solutions.marginal import MarginalSolution
from ..solutions.missing import MissingSolution
from ..solutions.network import NetworkSolution
from ..solutions.parametric import FEW_CELLS
from ..solvers.choose import solve_again
from ..tables.levels import numbers_in
from .fit import fit as fit_to


def compare(*fits: Fit) -> Comparison:
    """Test nested fits of one table against each other, by their likelihood ratio.

    Under a survey design the test is Rao and Scott's second-order F.

    Args:
        fits: Two or more fits from `fit`, in any order.

    Returns:
        A `Comparison`: the `statistic`, `df` and `pvalue` of the most restricted fit against the
        least, and in `steps` the test of each against the next.

    Raises:
        ModelError: If a model has inequalities, or the models are not nested.
        DataError: If the fits are of different tables.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> found = sm.compare(sm.fit(table, "[A B][C]"), sm.fit(table, "[A B][B C]"))
        >>> round(found.statistic, 2), found.df
        (12.62, 1)

    References:
        Rudas and Bergsma, Marginal models: an overview, section 8.3.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise SparsemargError(
            "compare takes two or more fits from `fit`, as in compare(fit1, fit2); regressions"
            " have Wald tests"
        )
    require_comparable([solution_of(fit).classical for fit in fits])
    for fit in fits:
        if any(term.is_inequality for term in terms_of(fit.model)):
            raise ModelError(f"'{fit.model}' has inequalities; test it with chi_bar_square")
    are_latent = all(isinstance(fit, LatentFit) for fit in fits)
    ordered = sorted(fits, key=lambda fit: -fit.n_parameters if are_latent else fit.nominal_df)
    solutions = [solution_of(fit).classical for fit in ordered]
    for larger, smaller in pairwise(solutions):
        _require_nested(larger, smaller)
    counts = _restrictions(solutions)

    def test(larger: int, smaller: int) -> ChiSquareTest:
        a, b = solutions[larger], solutions[smaller]
        plain = _likelihood_ratio(a, b, counts[smaller] - counts[larger])
        return survey.comparison(a, b, plain) if a.survey else plain

    steps = tuple(test(i, i + 1) for i in range(len(fits) - 1))
    whole = steps[0] if len(steps) == 1 else test(0, -1)
    if doubt := _doubt(solutions[0], solutions[-1], max(counts[-1] - counts[0], 0)):
        warn(doubt)
    return Comparison(whole.statistic, whole.df, tuple(ordered), steps, doubt, whole)


def nested_statistic(smaller: Fit, larger: Fit) -> ChiSquareTest:
    """Return the likelihood ratio of two fits and its df. Raises unless they are nested."""
    require_comparable(fits := [solution_of(fit).classical for fit in (larger, smaller)])
    _require_nested(*fits)
    fewer, more = _restrictions(fits)
    return _likelihood_ratio(fits[0], fits[1], more - fewer)


def _likelihood_ratio(a: Solution, b: Solution, df: int) -> ChiSquareTest:
    is_incomplete = isinstance(a, IncompleteSolution) or isinstance(b, IncompleteSolution)
    gap = 2 * (a.loglik - b.loglik) if is_incomplete else b.deviance - a.deviance
    return ChiSquareTest(max(gap, 0.0), max(df, 0))


def _restrictions(fits: list[Solution]) -> list[int]:
    """Return numbers whose differences are those of the fits' parameters.

    A level that nobody has and no fit fills has no parameters, so they are counted without it.
    """
    data = fits[0].problem.data
    unused = {}
    for name, levels in data.levels.items():
        is_unused = data.margin(name) == 0
        for fit in fits if is_unused.any() and name in fits[0].manifest else ():
            m = fit.exact_margin(fit.table.axes([name]))
            is_unused &= m[numbers_in(fit.table.levels[name], levels)] == 0
        if is_unused.any():
            unused[name] = np.flatnonzero(is_unused)
    if unused:
        with suppress(ModelError):  # a model that is tied to the levels, as a matrix is
            fits = [solve_again(fit, data.without_levels(unused)) for fit in fits]
            unused = {}
    if unused:
        warn(f"{listing(unused)} has unused levels, whose parameters are counted; leave them out")
    if all(isinstance(fit, LatentSolution) for fit in fits):
        return [-fit.n_identified for fit in fits if isinstance(fit, LatentSolution)]
    if all(isinstance(fit, MarginalSolution | IncompleteSolution) for fit in fits):
        return [fit.df for fit in fits]  # which allows for empty strata, and for what is identified
    return [fit.n_restrictions for fit in fits]


def _doubt(larger: Solution, smaller: Solution, df: int) -> str | None:
    """Return the warning that the likelihood ratio of two nested fits is not chi-square, if so."""
    if not df or "deviance" in smaller.sparseness.holds:
        return None
    why, problem = smaller.sparseness.why, larger.problem
    is_parametric = type(problem) in (LoglinearProblem, GraphProblem)
    margins = larger.modelled_margins() if is_parametric else []
    if isinstance(larger, NetworkSolution) and larger.responses == smaller.responses:
        counts = larger.counts_under(smaller)
        if "deviance" in (judged := cell_sparseness(counts, df)).holds:
            return None
        why = f"in the tables of '{shortened(problem.model, 40)}', {judged.why}"
    if margins and all(larger.table.size_of(names) <= FEW_CELLS for names in margins):
        judged = cell_sparseness(
            smaller.fitted.stacked(map(tuple, map(larger.table.axes, margins))), df
        )
        if "deviance" in judged.holds:
            return None
        model = shortened(problem.model, 40)
        why = f"in the margins of '{model}', {judged.why}"
    return (
        f"The chi-square approximation may be poor for this comparison: {why}. Use each fit's"
        " test(), or bootstrap(smaller, against=larger)"
    )


def _require_nested(larger: Solution, smaller: Solution) -> None:
    (outer, ours), (inner, theirs) = ((x.problem.model, x.table.levels) for x in (larger, smaller))
    if isinstance(larger, NetworkSolution) and isinstance(smaller, NetworkSolution):
        ours = {
            name: own for name, own in ours.items() if name in theirs or name not in larger.manifest
        }
        if ours == theirs and larger.problem.network.contains(smaller.problem.network):
            return
        if ours == theirs and (
            larger.problem.network.covariates or smaller.problem.network.covariates
        ):
            raise ModelError(f"'{inner}' is not nested in '{outer}'; compare their aic or bic")
    if isinstance(larger, IncompleteSolution) and ours != theirs:
        raise ModelError(
            f"'{outer}' and '{inner}' differ in their variables or classes, so their likelihood"
            " ratio is not chi-square; compare their aic or bic"
            + ", or use bootstrap"
            * (not larger.survey)
        )
    for name, levels in larger.table.levels_of(larger.problem.axes).items():
        if levels != theirs.get(name):
            raise ModelError(
                f"'{outer}' and '{inner}' give {name} different levels; give the table all its"
                " levels with levels=..., and fit both again"
            )
    is_marginal = isinstance(larger, MarginalSolution | MissingSolution)
    if not (_meets if is_marginal else _lies_in)(larger, smaller):
        raise ModelError(
            f"The models are not nested: the fit of '{inner}' does not satisfy '{outer}'. Compare"
            " their aic or bic instead"
        )
    if smaller.deviance < larger.deviance - 1e-6 * (larger.deviance + larger.table.unit):
        warn(
            f"The fit of '{outer}' is only a local maximum, since '{inner}' fits better; fit it"
            " again with start= that fit"
        )


def _meets(larger: Any, smaller: Solution) -> bool:
    """Return whether the smaller model's fit meets the larger, marginal model's constraints."""
    problem = getattr(larger.problem, "marginal", larger.problem)
    mu = smaller.fitted.stacked(problem.outer(problem.stack).margins)
    zero = mu < 1e-4 * problem.unit
    rows, safe = binding(problem.constraints, mu, zero), np.where(zero, 1e-300, mu)
    return bool(np.abs(rows.violations(safe) / rows.scales(mu, problem.unit)).max() <= 1e-4)


def _lies_in(larger: Solution, smaller: Solution) -> bool:
    """Return whether generators show the nesting, or the larger model fits the smaller's table."""
    outer, inner = larger.problem, smaller.problem
    if type(outer) is LoglinearProblem and isinstance(inner, LoglinearProblem):
        is_plain = outer.axes == inner.axes and not (inner.term.pieces or outer.family.offsets)
        generators = list(map(set, outer.family.generators))
        if is_plain and all(any(set(x) <= g for g in generators) for x in inner.family.generators):
            return True
        if is_plain and not outer.term.pieces and not isinstance(inner, JointProblem):
            return False
    levels = larger.table.levels_of(outer.axes)
    counts = smaller.fitted.margin(larger.table.array_axes(list(levels), copies=6))
    table = Table.from_array(counts, list(levels), levels)
    if any(isinstance(term, NetworkTerm) and term.stands_alone for term in outer.terms):
        return False
    stated = (term for term in outer.terms if not isinstance(term, Latent))
    parts = (x.expanded(larger.table) if isinstance(x, NetworkTerm) else [x] for x in stated)
    model = Model(*(term for part in parts for term in part))
    again = fit_to(table, model, sampling=outer.sampling.scheme, strata=outer.sampling.strata)
    return again.deviance < 1e-6 * larger.table.unit + 1e-12 * table.total
