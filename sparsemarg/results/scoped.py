"""A fit that is a distribution in its own right, over the whole table or one margin of it."""

from abc import ABC
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, listing
from ..models.problem import Scoped
from ..solvers.certificate import Solved
from ..solvers.control import Control
from ..solvers.statistics import Distribution, statistics
from ..tables import sampling
from ..tables.cells import SparseCells, code_type
from ..tables.stack import Axes, arrange, widen
from .fit import Fit
from .notes import on_approximation

_FEW_CELLS = 10**6


class ScopedFit(Fit, ABC):
    """Outside the model's margin, an observed cell shares out its fitted count as the data do, and
    an empty one shares it evenly."""

    def __init__(
        self, problem: Scoped, solution: Solved, control: Control, fitted: Distribution
    ) -> None:
        super().__init__(problem, solution, control)
        self._distribution = fitted
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            self.deviance, self._pearson, self.empty_mass = statistics(fitted, problem.cells)

    @property
    def pearson(self) -> float:
        return self._pearson

    def _margin(self, axes: Sequence[int]) -> Floats:
        scope, ordered = self._scope.axes, sorted(axes)
        modelled = [axis for axis in ordered if axis in scope]
        inner = self._distribution.margin([scope.index(axis) for axis in modelled])
        if len(modelled) == len(axes):
            return arrange(inner, axes)
        observed = self._observed_part()
        rest = np.maximum(inner - observed.margin(modelled), 0.0) * bool(self.empty_mass)
        share = 1 / prod(self.table.shape[axis] for axis in axes if axis not in modelled)
        return arrange(observed.margin(ordered) + share * widen(rest, modelled, ordered), axes)

    def _observed_part(self) -> SparseCells:
        cells = self._scope.cells.listed()
        n, logs = map(np.concatenate, zip(*self._distribution.logs_at(cells)))
        if len(self._scope.axes) == len(self.table.shape):
            return replace(cells, counts=np.exp(logs))
        return self.table._cells.listed().rescale(self._scope.axes, np.exp(logs) / n)

    def _draw(self, n: int, rng: np.random.Generator) -> Ints:
        table, axes = self.table, self._scope.axes
        records: Ints = np.zeros((n, len(table.shape)), code_type(table.shape))
        records[:, axes] = self._distribution.draw(n, rng)
        if len(axes) < len(table.shape):
            sampling.fill(records, tuple(range(len(table.shape))), table._cells, axes, rng)
        return records

    def _is_unique(self, axes: Sequence[int]) -> bool:
        return not self.empty_mass or set(axes) <= set(self._scope.axes)

    def _inner(self, axes: Axes) -> Axes:
        modelled = self._scope.axes
        if outside := [self.table.names[axis] for axis in axes if axis not in modelled]:
            raise ModelError(
                f"{listing(outside)} lies outside the margin of this model; for its standard errors"
                " and adjusted residuals, fit with method='lagrangian'"
            )
        return tuple(map(modelled.index, axes))

    def _on_approximation(self) -> Iterator[str]:
        shape = self._scope.cells.shape
        few = prod(shape) <= _FEW_CELLS and len(shape) <= 20
        m = self._distribution.margin(range(len(shape))).ravel() if few else np.empty(0)
        return on_approximation(self, m[m > 0])
