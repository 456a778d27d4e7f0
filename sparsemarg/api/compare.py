"""`compare`: likelihood-ratio tests between nested fits."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ..errors import DataError, ModelError, SparsemargError, warn
from ..inference.chisquare import ChiSquareTest
from ..inference.projection import binding
from ..models.base import Model
from ..models.latent import Latent
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..results.comparisons import Comparison
from ..results.fit import Fit, solution_of
from ..results.table import Table
from ..solutions.base import Solution
from ..solutions.incomplete import IncompleteSolution
from ..solutions.marginal import MarginalSolution
from ..tables.crosstab import Crosstab
from .fit import fit as fit_to


def compare(*fits: Fit) -> Comparison:
    """Test nested fits of one table against each other, in any order.

    Raises `ModelError` unless each fit satisfies the constraints of every less restricted one.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise SparsemargError(
            "compare takes two or more fits from `fit`, as in compare(fit1, fit2); regressions"
            " have Wald tests"
        )
    first = solution_of(fits[0]).problem
    for fit in fits:
        problem = solution_of(fit).problem
        if not fit.converged:
            raise SparsemargError(f"The fit of '{fit.model}' has not converged")
        if math.isnan(fit.loglik):
            raise ModelError(f"method={fit.method!r} gives no likelihood; use its Wald tests")
        if any(term.is_inequality for term in problem.terms):
            raise ModelError(f"'{fit.model}' has inequalities; test it with chi_bar_square")
        if not _same_data(problem.data, first.data):
            raise DataError(
                f"The fits of '{fits[0].model}' and '{fit.model}' are of different tables; fit both"
                " to the same one"
            )
        if set(problem.sampling.strata) != set(first.sampling.strata):
            raise ModelError("The fits have different strata; fit both under the same sampling")
    ordered = sorted(fits, key=lambda fit: fit.nominal_df)
    for larger, smaller in pairwise(ordered):
        _require_nested(solution_of(larger), solution_of(smaller))
    dfs = _like_dfs(ordered)

    def test(larger: int, smaller: int) -> ChiSquareTest:
        gap = _gap(ordered[larger], ordered[smaller])
        return ChiSquareTest(max(gap, 0.0), max(dfs[smaller] - dfs[larger], 0))

    whole, steps = test(0, -1), tuple(test(i, i + 1) for i in range(len(fits) - 1))
    return Comparison(whole.statistic, whole.df, tuple(ordered), steps)


def _like_dfs(fits: list[Fit]) -> list[int]:
    """Return df that can be subtracted: nominal, if only some fits allow for likelihood zeros."""
    corrected = [fit for fit in fits if solution_of(fit).df_allows_for_zeros]
    lowered = [fit for fit in corrected if fit.df < fit.nominal_df]
    if not lowered or len(corrected) == len(fits):
        return [fit.df for fit in fits]
    warn(
        f"Zeros lower the df of '{lowered[0].model}', and not every fit can allow for them, so the"
        " tests are on nominal df, which may be too many; leave out any unused levels"
    )
    return [fit.nominal_df for fit in fits]


def _gap(larger: Fit, smaller: Fit) -> float:
    if math.isnan(gap := smaller.deviance - larger.deviance):
        return 2 * (larger.loglik - smaller.loglik)
    return gap


def _same_data(a: Crosstab, b: Crosstab) -> bool:
    if a is b or list(a.levels.items()) != list(b.levels.items()):
        return a is b
    x, y = a.coded().cells.listed(), b.coded().cells.listed()
    return np.array_equal(x.codes, y.codes) and np.allclose(x.counts, y.counts, 1e-12, 0)


def _require_nested(larger: Solution, smaller: Solution) -> None:
    (outer, ours), (inner, theirs) = ((x.problem.model, x.table.levels) for x in (larger, smaller))
    if isinstance(larger, IncompleteSolution) and ours != theirs:
        raise ModelError(
            f"'{outer}' and '{inner}' differ in their variables or classes, so their likelihood"
            " ratio is not chi-square; compare their aic or bic, or use bootstrap"
        )
    for name, levels in larger.table.levels_of(larger.problem.axes).items():
        if levels != theirs[name]:
            raise ModelError(
                f"'{outer}' and '{inner}' give {name} different levels; give the table all its"
                " levels with levels=..., and fit both again"
            )
    is_marginal = isinstance(larger, MarginalSolution)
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
    problem = larger.problem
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
    model = Model(*(term for term in outer.terms if not isinstance(term, Latent)))
    again = fit_to(table, model, sampling=outer.sampling.scheme, strata=outer.sampling.strata)
    return again.deviance < 1e-6 * larger.table.unit + 1e-12 * table.total
