"""Likelihood-ratio tests between nested fits."""

import math
from dataclasses import dataclass
from itertools import pairwise
from textwrap import shorten
from typing import Any

import numpy as np

from .errors import DataError, ModelError, SparsemargError, warn
from .fitting import fit as fit_to
from .memory import in_figures
from .models.base import Model
from .models.latent import Latent
from .results.chisquare import ChiSquareTest, pvalue_text
from .results.export import plain_data, test_dict
from .results.fit import Fit
from .results.incomplete import IncompleteFit
from .results.layout import Report, Section
from .results.loglinear import LoglinearFit
from .results.marginal import MarginalFit
from .solvers.projection import binding
from .tables.incomplete import coded
from .tables.table import Table


@dataclass(frozen=True, repr=False)
class Comparison(ChiSquareTest):
    """The test of the most restricted fit against the least.

    Attributes:
        fits: From the least restricted to the most.
        steps: The test of each fit but the first against the one before it.
    """

    fits: tuple[Fit, ...]
    steps: tuple[ChiSquareTest, ...]

    def summary(self) -> str:
        """The analysis of deviance."""
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        rows = [("Model", "Deviance", "df", "Change", "df", "p-value")]
        changes = [(f"{s.statistic:,.4f}", in_figures(s.df), pvalue_text(s)) for s in self.steps]
        for fit, change in zip(self.fits, [("", "", ""), *changes]):
            name = shorten(str(fit.model), 60, placeholder=" ...")
            rows.append((name, f"{fit.deviance:,.4f}", in_figures(fit.df), *change))
        return Report({}, [Section(rows)])

    def to_dict(self) -> dict[str, Any]:
        """The same as plain data."""
        fits = [{"model": str(f.model), "deviance": f.deviance, "df": f.df} for f in self.fits]
        steps = [test_dict(step) for step in self.steps]
        return plain_data({**test_dict(self), "fits": fits, "steps": steps})

    __str__ = __repr__ = summary


def compare(*fits: Fit) -> Comparison:
    """Test nested fits of one table against each other, in any order.

    Raises `ModelError` unless each fit satisfies the constraints of every less restricted one.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise SparsemargError(
            "compare takes two or more fits from `fit`, as in compare(fit1, fit2); regressions"
            " have Wald tests"
        )
    for fit in fits:
        if not fit.converged:
            raise SparsemargError(f"The fit of '{fit.model}' has not converged")
        if math.isnan(fit.loglik):
            raise ModelError(f"method={fit.method!r} gives no likelihood; use its Wald tests")
        if any(term.is_inequality for term in fit.model._terms):
            raise ModelError(f"'{fit.model}' has inequalities; test it with chi_bar_square")
        if not _same_data(fit._data, fits[0]._data):
            raise DataError(
                f"The fits of '{fits[0].model}' and '{fit.model}' are of different tables; fit both"
                " to the same one"
            )
        if set(fit._strata) != set(fits[0]._strata):
            raise ModelError("The fits have different strata; fit both under the same sampling")
    ordered = sorted(fits, key=lambda fit: fit.nominal_df)
    for larger, smaller in pairwise(ordered):
        _require_nested(larger, smaller)
    dfs = _like_dfs(ordered)

    def test(larger: int, smaller: int) -> ChiSquareTest:
        gap = _gap(ordered[larger], ordered[smaller])
        return ChiSquareTest(max(gap, 0.0), max(dfs[smaller] - dfs[larger], 0))

    whole, steps = test(0, -1), tuple(test(i, i + 1) for i in range(len(fits) - 1))
    return Comparison(whole.statistic, whole.df, tuple(ordered), steps)


def _like_dfs(fits: list[Fit]) -> list[int]:
    """One that is corrected for likelihood zeros cannot be taken from one that is not."""
    corrected = [fit for fit in fits if fit._df_allows_for_zeros]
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


def _same_data(a: Table, b: Table) -> bool:
    if a is b or list(a.levels.items()) != list(b.levels.items()):
        return a is b
    x, y = coded(a)._cells.listed(), coded(b)._cells.listed()
    return np.array_equal(x.codes, y.codes) and np.allclose(x.counts, y.counts, 1e-12, 0)


def _require_nested(larger: Fit, smaller: Fit) -> None:
    if isinstance(larger, IncompleteFit) and larger.levels != smaller.levels:
        raise ModelError(
            f"'{larger.model}' and '{smaller.model}' differ in their variables or classes, so their"
            " likelihood ratio is not chi-square; compare their aic or bic, or use bootstrap"
        )
    for name in (larger.table.names[axis] for axis in larger._scope.axes):
        if larger.levels[name] != smaller.levels[name]:
            raise ModelError(
                f"'{larger.model}' and '{smaller.model}' give {name} different levels; give the"
                " table all its levels with levels=..., and fit both again"
            )
    if not (
        _meets(larger, smaller) if isinstance(larger, MarginalFit) else _lies_in(larger, smaller)
    ):
        raise ModelError(
            f"The models are not nested: the fit of '{smaller.model}' does not satisfy"
            f" '{larger.model}'. Compare their aic or bic instead"
        )
    if smaller.deviance < larger.deviance - 1e-6 * (larger.deviance + _unit(larger)):
        warn(
            f"The fit of '{larger.model}' is only a local maximum, since '{smaller.model}' fits"
            " better; fit it again with start= that fit"
        )


def _meets(larger: MarginalFit, smaller: Fit) -> bool:
    problem = larger._problem
    margins = [[problem.axes[i] for i in axes] for axes in problem.stack.margins]
    mu = np.concatenate([smaller._margin(axes).ravel() for axes in margins])
    zero = mu < 1e-4 * problem.unit
    rows, safe = binding(problem.constraints, mu, zero), np.where(zero, 1e-300, mu)
    return bool(np.abs(rows.violations(safe) / rows.scales(mu, problem.unit)).max() <= 1e-4)


def _lies_in(larger: Fit, smaller: Fit) -> bool:
    """By their generators, where those tell; otherwise the larger must fit the smaller exactly."""
    scope = larger._scope.axes
    if (
        isinstance(larger, LoglinearFit)
        and isinstance(smaller, LoglinearFit)
        and smaller._scope.axes == scope
    ):
        outer, inner = larger._problem, smaller._problem
        plain = outer.marginal is None and not (inner.term.pieces or outer.family.offsets)
        generators = [set(axes) for axes in outer.family.generators]
        if plain and all(
            any(set(axes) <= g for g in generators) for axes in inner.family.generators
        ):
            return True
        if plain and not outer.term.pieces and inner.marginal is None:
            return False
    axes = larger.table._array_axes([larger.table.names[axis] for axis in scope], copies=6)
    names = [larger.table.names[axis] for axis in axes]
    counts = Table.from_array(smaller._margin(axes), names, [larger.levels[name] for name in names])
    model = Model(*(term for term in larger.model._terms if not isinstance(term, Latent)))
    again = fit_to(counts, model, sampling=larger.sampling, strata=larger._strata)
    return again.deviance < 1e-6 * _unit(larger) + 1e-12 * counts.total


def _unit(fit: Fit) -> float:
    return min(1.0, fit.table.total / fit.table._cells.n_observed)
