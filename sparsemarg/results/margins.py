"""The modelled margins of a fit, observed beside fitted, for the summary and for export."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import TooLargeError
from ..models.base import Names
from ..tables.stack import arrange
from .covariance import standardised

if TYPE_CHECKING:
    from .fit import Fit


@dataclass(frozen=True)
class Compared:
    """The first cells of a margin, flat in C order. What could not be had is NaN."""

    names: Names
    shape: tuple[int, ...]
    observed: Floats
    fitted: Floats
    standard_errors: Floats
    residuals: Floats


def modelled_margins(fit: "Fit") -> list[Names]:
    """Each once, as the model first names it."""
    named: dict[frozenset[str], Names] = {}
    for term in fit.model._terms:
        for names in term.margins():
            named.setdefault(frozenset(names), names)
    return list(named.values())


def compared(fit: "Fit", most_cells: int | None, with_errors: bool) -> Iterator[Compared]:
    problem = fit._problem
    for names in modelled_margins(fit):
        whole = problem.layout.places(names)
        places = whole.ravel()[:most_cells]
        observed, fitted = problem.observed[places], fit._solution.mu[places]
        of_fitted = of_residuals = np.full(len(places), np.nan)
        if with_errors and fit.converged:
            axes = fit.table._axes(names)
            shape = [fit.table.shape[axis] for axis in sorted(axes)]
            cells = arrange(np.arange(prod(shape)).reshape(shape), axes).ravel()[:most_cells]
            with suppress(TooLargeError):
                of_fitted, of_residuals = fit._variances.of(tuple(sorted(axes)), cells)
        residuals = standardised(observed - fitted, of_residuals)
        yield Compared(names, whole.shape, observed, fitted, np.sqrt(of_fitted), residuals)
