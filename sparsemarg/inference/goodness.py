"""How far a fitted table, which need not be stored, is from the data."""

from math import prod
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels import cellwise

from ..factors.distribution import Density
from ..margins.cells import Cells


class Goodness(NamedTuple):
    deviance: float
    pearson: float
    empty_mass: float  # the fitted count on cells where nothing was observed


def goodness_of_fit(table: Density, cells: Cells) -> Goodness:
    """Return the distances of the fitted `table` from the observed `cells`."""
    deviance = pearson = on_observed = 0.0
    for n, logs in table.logs_at(cells):
        floored = np.maximum(logs, np.log(n) - 600)  # so that a vast table does not underflow
        m = np.exp(floored)
        deviance += sum(cellwise.each(cellwise.deviance, (n, m))) + 2 * (n * (floored - logs)).sum()
        pearson += sum(cellwise.each(cellwise.pearson, (n, m)))
        on_observed += m.sum()
    empty = 0.0
    if cells.n_observed < prod(cells.shape):
        total = float(table.margin([]))
        empty = float(total - on_observed) if total - on_observed > 1e-13 * total else 0.0
    return Goodness(float(deviance + 2 * empty), pearson + empty, empty)
