"""How far a fitted distribution, which need not be stored, is from the data."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Protocol

import numpy as np

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from ..tables.cells import Cells


class Distribution(Protocol):
    """Of fitted counts."""

    def margin(self, axes: Sequence[int]) -> Floats: ...

    def logs_at(self, cells: Cells) -> Iterator[tuple[Floats, Floats]]:
        """The counts of `cells` that are not zero, with our logarithms there, in batches."""

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        """The level numbers of `n` independent records."""


def statistics(table: Distribution, cells: Cells) -> tuple[float, float, float]:
    """The deviance, Pearson's statistic, and the fitted count on empty cells."""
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
    return float(deviance + 2 * empty), pearson + empty, empty
