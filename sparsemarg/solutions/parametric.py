"""Solutions that are a distribution in their own right, over the whole table or a margin of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..factors import sampling
from ..factors.distribution import Density, Distribution
from ..factors.factor import Factor
from ..inference.goodness import Goodness, goodness_of_fit
from ..inference.linearisation import Linearisation
from ..inference.outside import linearisation_outside
from ..inference.sparseness import Sparseness, table_sparseness
from ..margins.cells import SparseCells, code_type
from ..margins.stack import arrange, widen
from ..problems.base import Problem
from .base import Solution
from .notes import on_spread

FEW_CELLS = 10**6  # a table that may be listed unasked
FEW_PARAMETERS = 2000  # with more, a summary leaves out what needs their covariance


@dataclass(frozen=True, eq=False)
class ParametricSolution(Solution, ABC):
    """A solution whose `density`, over the axes of the problem, has a formula."""

    @property
    @abstractmethod
    def density(self) -> Density: ...

    @cached_property
    def fitted(self) -> "_Extended":
        return _Extended(self.problem, self.density, bool(self.empty_mass))

    def on_observed(self) -> SparseCells:
        return self.fitted.on_observed()

    def doubt_of_margin(self, axes: Sequence[int]) -> str | None:
        is_unique = not self.empty_mass or set(axes) <= set(self.problem.axes)
        return None if is_unique else on_spread(self.table.levels_of(axes))

    @property
    def deviance(self) -> float:
        return self._goodness.deviance

    @property
    def pearson(self) -> float:
        return self._goodness.pearson

    @property
    def empty_mass(self) -> float:
        return self._goodness.empty_mass

    @cached_property
    def sparseness(self) -> Sparseness:
        cells = self.problem.cells
        return table_sparseness(self.density, tuple(range(len(cells.shape))), cells, self.df)

    @cached_property
    def _goodness(self) -> Goodness:
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            return goodness_of_fit(self.density, self.problem.cells)


@dataclass(frozen=True, eq=False)
class MarginModelSolution(ParametricSolution, ABC):
    """A parametric solution of complete data, which leaves variables outside its margin free."""

    def sampled_for(self, axes: Iterable[int]) -> Linearisation:
        return self.sampled if set(axes) <= set(self.problem.axes) else self._sampled_outside

    @cached_property
    def _sampled_outside(self) -> Linearisation:
        at = linearisation_outside(self.linearisation, self.problem.axes)
        return at.of_table(self.table, self.problem.data)


class _Extended(Distribution):
    """A fitted margin, extended to the whole table.

    An observed cell of it shares out its count as the data do, and an empty one shares it evenly.
    """

    def __init__(self, problem: Problem, density: Density, has_empty_mass: bool) -> None:
        self.shape, self._problem = problem.table.shape, problem
        self._density, self._has_empty_mass = density, has_empty_mass

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered = sorted(axes)
        modelled = [axis for axis in ordered if axis in self._problem.axes]
        inner = self._density.margin(self._problem.inner(modelled))
        if len(modelled) == len(axes):
            return arrange(inner, axes)
        observed = self.on_observed()
        rest = np.maximum(inner - observed.margin(modelled), 0.0) * self._has_empty_mass
        share = 1 / prod(self.shape[axis] for axis in axes if axis not in modelled)
        return arrange(observed.margin(ordered) + share * widen(rest, modelled, ordered), axes)

    def as_factors(self) -> list[Factor]:
        is_whole = len(self._problem.axes) == len(self.shape)
        return self._density.as_factors() if is_whole else super().as_factors()

    def on_observed(self) -> SparseCells:
        problem, cells = self._problem, self._problem.cells.listed()
        n, logs = map(np.concatenate, zip(*self._density.logs_at(cells)))
        if len(problem.axes) == len(self.shape):
            return replace(cells, counts=np.exp(logs))
        return problem.table.cells.listed().rescale(problem.axes, np.exp(logs) / n)

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        table, axes = self._problem.table, self._problem.axes
        records: Ints = np.zeros((n, len(self.shape)), code_type(self.shape))
        records[:, axes] = self._density.draw(n, rng)
        if len(axes) < len(self.shape):
            sampling.fill(records, tuple(range(len(self.shape))), table.cells, axes, rng)
        return records
