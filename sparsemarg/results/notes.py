"""What a reader of a fit should be told: lost rows, zeros, and doubts about the p-value."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import TooLargeError, listing
from ..memory import in_figures
from ..models.loglinear import Loglinear
from ..tables.levels import shown
from .chisquare import NEGLIGIBLE

if TYPE_CHECKING:
    from .fit import Fit


def notes(fit: "Fit") -> list[str]:
    return [
        *_on_convergence(fit),
        *(f"{doubt}." for doubt in fit._doubts()),
        *_on_the_data(fit),
        *_on_the_strata(fit),
        *fit._notes(),
        *_on_unused_levels(fit),
    ]


def _on_convergence(fit: "Fit") -> Iterator[str]:
    if not fit.converged:
        yield f"The fit has NOT CONVERGED: {fit._failure}. Do not rely on its figures."
    if fit.maxima:
        best = np.count_nonzero(np.array(fit.maxima) <= fit.deviance + 1e-6 * (1 + fit.deviance))
        yield f"{best} of {len(fit.maxima)} starts reached this maximum, and none a higher one."


def _on_the_data(fit: "Fit") -> Iterator[str]:
    if dropped := fit.table._dropped:
        yield f"{counted(dropped, 'row')} with a missing value {_were(dropped)} dropped."
    before = fit._data.levels
    gained = [
        f"{name} ({shown(label for label in levels if label not in known)})"
        for name, levels in fit.levels.items()
        if len(levels) > len(known := set(before.get(name, levels)))
    ]
    if gained:
        yield f"To match levels by label, empty ones were added to {listing(gained)}."


def _on_the_strata(fit: "Fit") -> Iterator[str]:
    for term in fit.model._terms:
        if isinstance(term, Loglinear):
            fixed = [name for name in fit._strata if name in (term.scope or fit.table.names)]
            if fixed and not any(set(fixed) <= set(names) for names in term.generators):
                yield f"The totals of {listing(fixed)} were fixed, so their effects join '{term}'."


def _on_unused_levels(fit: "Fit") -> Iterator[str]:
    if not (fit.boundary and 0 < fit.df == fit.nominal_df):
        return
    for axis in fit._scope.axes[:100]:
        name, unseen = fit.table.names[axis], fit.table._cells.margin([axis]) == 0
        with suppress(TooLargeError):
            if unseen.any() and (unseen := unseen & (fit._exact_margin([axis]) == 0)).any():
                yield (
                    f"{name}={fit.levels[name][unseen.argmax()]!r} is neither observed nor fitted,"
                    " yet df counts it; leave such levels out."
                )
                return


def on_approximation(fit: "Fit", mu: Floats) -> Iterator[str]:
    """`mu` are the fitted counts that the test rests on."""
    yield from on_sparseness(fit, mu)
    if (fit.table._cells.counts[:100_000] % 1).any():
        yield "Some counts are fractional. The tests and standard errors take them as frequencies."


def on_sparseness(fit: "Fit", mu: Floats) -> Iterator[str]:
    if not fit.df and not any(term.is_inequality for term in fit.model._terms):
        yield (
            "The model does not fit exactly, though it has no degrees of freedom: it bounds what"
            " the data can show, and chi-square does not apply."
            if fit.converged and fit.deviance > NEGLIGIBLE
            else "The model has no degrees of freedom, so there is nothing to test."
        )
        return
    reasons = []
    if len(mu) and (mu.min() < 1 or np.mean(mu < 5) > 0.2):
        reasons.append(
            f"of {len(mu):,} fitted counts, {np.count_nonzero(mu < 5):,} below 5 and"
            f" {np.count_nonzero(mu < 1):,} below 1"
        )
    if fit.df > fit.table.total / 5:
        reasons.append(
            f"{in_figures(fit.df)} degrees of freedom for {fit.table.total:,.10g} observations"
        )
    if reasons:
        yield f"The chi-square approximation may be poor: {'; '.join(reasons)}."


def on_likelihood_zeros(fit: "Fit", zeros: int, at_least: bool = False) -> Iterator[str]:
    if zeros:
        yield (
            f"The MLE does not exist: this is the extended MLE, with {counted(zeros, 'cell')}"
            f" fitted as zero{' at least' * at_least}."
        )
    if fit.df < fit.nominal_df:
        yield f"Zeros lower df from {in_figures(fit.nominal_df)} to {in_figures(fit.df)}."


def counted(count: int, noun: str) -> str:
    return f"{in_figures(count)} {noun}{'s' * (count != 1)}"


def _were(count: int) -> str:
    return "was" if count == 1 else "were"
