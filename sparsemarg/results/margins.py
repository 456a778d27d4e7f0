"""The modelled margins of a fit, observed beside fitted, for the summary and for export."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import TooLargeError
from ..models.base import Names, Term
from ..models.graphs import Graph
from ..tables.stack import arrange
from .covariance import standardised

if TYPE_CHECKING:
    from .fit import Fit

_MOST_CELLS = 10**6  # a larger margin is not shown


@dataclass(frozen=True)
class Compared:
    """The first cells of a margin, flat in C order. What could not be had is NaN."""

    names: Names
    shape: tuple[int, ...]
    observed: Floats
    fitted: Floats
    standard_errors: Floats
    residuals: Floats

    @property
    def pearson(self) -> Floats:
        return standardised(self.observed - self.fitted, self.fitted)


def modelled_margins(fit: "Fit") -> list[Names]:
    """Each once, as the model first names it."""
    named: dict[frozenset[str], Names] = {}
    for given in fit.model._terms:
        # A graph is shown by its families, however it is spelt out.
        for names in given.shown() if isinstance(given, Graph) else _shown(given, fit):
            if size(fit, names) <= _MOST_CELLS and fit._shows(names):
                named.setdefault(frozenset(names), names)
    return list(named.values())


def _shown(term: Term, fit: "Fit") -> list[Names]:
    return [names for part in term.spelt_out(fit.table) for names in part.shown()]


def size(fit: "Fit", names: Names) -> int:
    return prod(fit.table.shape[axis] for axis in fit.table._axes(names))


def compared(
    fit: "Fit", most_cells: int | None, with_errors: bool, margins: list[Names] | None = None
) -> Iterator[Compared]:
    for names in modelled_margins(fit) if margins is None else margins:
        axes = fit.table._array_axes([names], copies=4)
        whole = fit.table._cells.margin(axes)
        observed, fitted = whole.ravel()[:most_cells], fit._margin(axes).ravel()[:most_cells]
        of_fitted = of_residuals = np.full(len(observed), np.nan)
        if with_errors and fit._errors_are_cheap():
            shape = [fit.table.shape[axis] for axis in sorted(axes)]
            cells = arrange(np.arange(whole.size).reshape(shape), axes).ravel()[:most_cells]
            with suppress(TooLargeError):
                of_fitted, of_residuals = fit._variances_at(tuple(sorted(axes)), cells)
        residuals = standardised(observed - fitted, of_residuals)
        yield Compared(names, whole.shape, observed, fitted, np.sqrt(of_fitted), residuals)
