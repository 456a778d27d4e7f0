"""What a reader of a fit should be told: lost rows, zeros, and doubts about the p-value."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from sparsemarg_kernels.jit import Floats

from ..errors import TooLargeError, counted, in_figures, listing
from ..inference.chisquare import NEGLIGIBLE
from ..models.loglinear import Loglinear
from ..tables.levels import shown
from ..tables.weights import on_weights
from .base import Solution
from .testing import default_test, df_difference, doubt_of_test, leading_kind


def notes_on(fit: Solution) -> list[str]:
    return [
        *_on_convergence(fit),
        *(f"{doubt}." for doubt in fit.doubts()),
        *_on_the_data(fit),
        *_on_the_strata(fit),
        *fit.notes(),
        *_on_approximation(fit),
        *_on_unused_levels(fit),
    ]


def _on_convergence(fit: Solution) -> Iterator[str]:
    yield from on_failure(fit.convergence.failure)
    best, count = fit.starts_at_best
    if count > 1:
        advice = " Another may be higher still; try more, with starts=." * (best == 1)
        yield f"{best} of {count} starts reached this maximum, and none a higher one.{advice}"


def _on_the_data(fit: Solution) -> Iterator[str]:
    if dropped := fit.table.dropped:
        yield f"{counted(dropped, 'row')} with a missing value {_were(dropped)} dropped."
    if fit.survey:
        yield "The error of a count is that of its share, times the total, which is taken as fixed."
    before = fit.problem.data.levels
    gained = [
        f"{name} ({shown(label for label in levels if label not in known)})"
        for name, levels in fit.table.levels.items()
        if len(levels) > len(known := set(before.get(name, levels)))
    ]
    if gained:
        yield f"To match levels by label, empty ones were added to {listing(gained)}."


def _on_the_strata(fit: Solution) -> Iterator[str]:
    for term in fit.problem.terms:
        if isinstance(term, Loglinear):
            fixed = [
                name
                for name in fit.problem.sampling.strata
                if name in (term.scope or fit.table.names)
            ]
            if fixed and not any(set(fixed) <= set(names) for names in term.generators):
                yield f"The totals of {listing(fixed)} were fixed, so their effects join '{term}'."


def _on_unused_levels(fit: Solution) -> Iterator[str]:
    if not (fit.boundary and 0 < fit.df == fit.nominal_df):
        return
    for axis in fit.problem.axes[:100]:
        name, unseen = fit.table.names[axis], fit.table.counts_in([axis]) == 0
        with suppress(TooLargeError):
            if unseen.any() and (unseen := unseen & (fit.exact_margin([axis]) == 0)).any():
                yield (
                    f"{name}={fit.table.levels[name][unseen.argmax()]!r} is neither observed nor"
                    " fitted, yet df counts it; leave such levels out."
                )
                return


def on_likelihood_zeros(fit: Solution, zeros: int, at_least: bool = False) -> Iterator[str]:
    if zeros:
        yield (
            f"The MLE does not exist: this is the extended MLE, with {counted(zeros, 'cell')}"
            f" fitted as zero{' at least' * at_least}."
        )
    if fit.df < fit.nominal_df:
        yield f"Zeros lower df from {in_figures(fit.nominal_df)} to {in_figures(fit.df)}."


def _were(count: int) -> str:
    return "was" if count == 1 else "were"


def on_failure(failure: str | None) -> Iterator[str]:
    if failure:
        yield f"The fit has NOT CONVERGED: {failure}. Do not rely on its figures."


def on_spread(names: Iterable[str]) -> str:
    """Return the warning that mass on empty cells leaves a margin open."""
    return (
        "The fit puts mass on empty cells, and other fits as good may spread it differently"
        f" over {listing(names)}; this is the spread of greatest entropy"
    )


def on_dropped(rows: int) -> Iterator[str]:
    if rows:
        yield f"Dropped for a missing value: {counted(rows, 'row')}."


def _on_approximation(fit: Solution) -> Iterator[str]:
    """Yield notes on how far the chi-square tests can be trusted."""
    if not fit.df and not any(term.is_inequality for term in fit.problem.terms):
        yield (
            "The model does not fit exactly, though it has no degrees of freedom: it bounds what"
            " the data can show, and chi-square does not apply."
            if fit.convergence.converged and fit.deviance > NEGLIGIBLE
            else "The model has no degrees of freedom, so there is nothing to test."
        )
    elif (doubt := doubt_of_test(fit, leading_kind(fit))) and default_test(fit).kind != "none":
        yield f"{doubt}."
    if (difference := df_difference(fit)) is not None:
        yield f"{difference}."
    if (column := fit.problem.data.weight_column) is not None:
        yield f"{on_weights(column)}."
    elif fit.problem.data.is_fractional and not fit.survey:
        yield "Some counts are fractional. The tests and standard errors take them as frequencies."


def on_signs(mu: Floats) -> Iterator[str]:
    """Yield the note that some margin cells, which estimating equations found, are negative."""
    if n_negative := int((mu < 0).sum()):
        yield (
            f"The margins are adjusted linearly, which takes {counted(n_negative, 'rare cell')}"
            " below zero; the constrained coefficients do not need them to be positive."
        )
