"""What a reader of a fit should be told: lost rows, zeros, and doubts about the p-value."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..errors import listing
from ..tables.levels import shown

if TYPE_CHECKING:
    from .fit import Fit


def notes(fit: "Fit") -> list[str]:
    return [*_on_convergence(fit), *_on_the_data(fit), *_on_zeros(fit), *_on_the_test(fit)]


def _on_convergence(fit: "Fit") -> Iterator[str]:
    if not fit.converged:
        yield f"The fit has NOT CONVERGED: {fit._solution.failure}. Do not rely on its figures."


def _on_the_data(fit: "Fit") -> Iterator[str]:
    if dropped := fit.table._dropped:
        yield f"{_counted(dropped, 'row')} with a missing value {_were(dropped)} dropped."
    before = fit._problem.data.levels
    gained = [
        f"{name} ({shown(label for label in levels if label not in known)})"
        for name, levels in fit.levels.items()
        if len(levels) > len(known := set(before[name]))
    ]
    if gained:
        yield f"To match levels by label, empty ones were added to {listing(gained)}."


def _on_zeros(fit: "Fit") -> Iterator[str]:
    problem, solution = fit._problem, fit._solution
    if fit.boundary:
        zeros = np.flatnonzero(solution.vanishing)
        yield (
            f"This is a boundary fit, with {_counted(len(zeros), 'cell')} of the modelled margins"
            f" fitted as zero, such as {problem.cell_text(problem.stack, int(zeros[0]))}."
        )
    if fit.df < fit.nominal_df:
        yield f"Empty strata lower the degrees of freedom from {fit.nominal_df:,} to {fit.df:,}."
    if fit.converged and fit.empty_mass:
        yield f"The fit puts {fit.empty_mass:.4g} of {fit.table.total:,.10g} on empty cells."
        if not solution.margins_unique:
            yield "Fits as good have other margins: the maximum is not unique."
        if not fit._fitted.is_unique(range(len(fit.table.shape))):
            yield (
                "Other fits as good may spread that mass differently. Standard errors, residuals"
                " and margins outside the model use the spread of greatest entropy."
            )


def _on_the_test(fit: "Fit") -> Iterator[str]:
    problem, solution = fit._problem, fit._solution
    if not fit.df:
        yield "The model has no degrees of freedom, so there is nothing to test."
        return
    # Cochran's rule, on the margins that the constraints are about.
    mu = np.delete(solution.mu, problem.empty_strata(solution.vanishing))
    reasons = []
    if mu.min() < 1 or np.mean(mu < 5) > 0.2:
        reasons.append(
            f"of {len(mu):,} fitted margin counts, {np.count_nonzero(mu < 5):,} below 5 and"
            f" {np.count_nonzero(mu < 1):,} below 1"
        )
    if fit.df > problem.table.total / 5:
        reasons.append(
            f"{fit.df:,} degrees of freedom for {problem.table.total:,.10g} observations"
        )
    if reasons:
        yield f"The chi-square approximation may be poor: {'; '.join(reasons)}."
    if (fit.table._cells.counts[:100_000] % 1).any():
        yield "Some counts are fractional. The tests and standard errors take them as frequencies."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _were(count: int) -> str:
    return "was" if count == 1 else "were"
