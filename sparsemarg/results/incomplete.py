"""What fits with latent variables and fits with missing answers share.

Their `table` is the data completed: each record is shared among the cells that it may be in, as the
fit shares it. Their standard errors are from the observed information.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, listing
from ..linalg import Sparse
from ..memory import require
from ..models.base import Names
from ..models.incomplete import IncompleteProblem
from ..models.problem import Scoped
from ..solvers.certificate import Solved
from ..solvers.control import Control
from ..tables.cells import SparseCells, tabulate
from ..tables.records import Tabulated
from ..tables.stack import Axes, Stack
from ..tables.table import Table
from .delta import Covariance
from .fit import Fit
from .notes import on_sparseness


class IncompleteFit(Fit, ABC):
    def __init__(
        self,
        problem: IncompleteProblem,
        solution: Solved,
        control: Control,
        posterior: tuple[Floats, Floats],
        saturated: float | None,
    ) -> None:
        """`posterior` has each completion's share, and each record's log probability."""
        records, skeleton, (shares, self._logs) = problem.records, problem.skeleton, posterior
        weights = np.nan_to_num(shares, nan=1.0) * records.counts[records.owner]
        cells = tabulate(skeleton.shape, records.codes, weights)
        table = Table._of(Tabulated(skeleton.levels, cells, problem.data._dropped))
        every = tuple(range(len(table.shape)))
        scope = Scoped(problem.data, table, problem.model, problem.sampling, every, cells)
        super().__init__(scope, solution, control)
        self._problem, self._n_manifest = problem, len(every) - len(problem.latent)
        self._has_gaps = bool(records.unknown[:, : self._n_manifest].any())
        self.loglik = float(records.counts @ self._logs)
        self.deviance = math.nan if saturated is None else max(2 * (saturated - self.loglik), 0.0)
        self.empty_mass = math.nan
        if not self._has_gaps:
            self.empty_mass = max(1 - float(np.exp(self._logs).sum()), 0.0) * table.total

    @cached_property
    def pearson(self) -> float:
        """NaN with missing answers."""
        n = self._problem.records.counts
        m = np.exp(np.maximum(self._logs, -600)) * self.table.total
        return float(((n - m) ** 2 / m).sum()) + self.empty_mass

    @property
    def mle_exists(self) -> bool:
        return not self.boundary

    @property
    def _manifest(self) -> Names:
        return self.table.names[: self._n_manifest]

    @property
    def _reported(self) -> Table:
        return self._data

    @abstractmethod
    def _spread(self, stack: Stack, J: Sparse) -> tuple[Floats, "np.ndarray"]:
        """`L`, with `L L'` the covariance of what has these derivatives; and which are
        identified."""

    def _covariance(self, stack: Stack, J: Sparse) -> Floats:
        L, known = self._spread(stack, J)
        return np.where(np.outer(known, known), L @ L.T, np.nan)

    def _observed(self) -> Covariance:
        return self._covariance

    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        L, known = self._spread(*self._each_cell(axes, cells))
        return np.where(known, np.square(L).sum(axis=1), np.nan), np.zeros(len(L))

    def _each_cell(self, axes: Sequence[int], cells: Ints | slice) -> tuple[Stack, Sparse]:
        stack = Stack(self.table.shape, [axes])
        return stack, sparse.eye_array(stack.size, format="csr")[cells]

    def _observed_part(self) -> SparseCells:
        raise ModelError("A fit of incomplete data cannot serve as a start")

    def _is_unique(self, axes: Sequence[int]) -> bool:
        return True

    def _seen_together(self, axes: Sequence[int]) -> bool:
        return not self._problem.records.patterns[0][:, list(axes)].any(axis=1).all()

    def _shown_effects(self) -> "np.ndarray":
        """For each cell of the observed variables, whether any record shows the effect of those
        that are past their first level in it."""
        shape = self.table.shape[: self._n_manifest]
        require(2 * math.prod(shape), "Counting what the data identify", "leave out columns")
        shown = np.zeros(shape, bool)
        for unknown in self._problem.records.patterns[0]:
            shown[tuple(0 if gap else slice(None) for gap in unknown[: len(shape)])] = True
        return shown

    def _notes(self) -> Iterator[str]:
        if self._has_gaps:
            yield (
                "Every record is used, its missing answers being taken as ignorable. The observed"
                " counts are completed by the fit."
            )
            yield from self._on_pairs_apart()
        if math.isnan(self.deviance):
            yield "The saturated fit is out of reach, so there is no deviance; compare loglik."
        yield from on_sparseness(self, np.empty(0))

    def _on_pairs_apart(self) -> Iterator[str]:
        names, axes = self._manifest, range(self._n_manifest)
        if self._seen_together(axes):
            return
        seen = (~self._problem.records.patterns[0]).astype(np.float64)
        together = seen.T @ seen
        apart = [
            f"{names[a]} with {names[b]}" for a, b in combinations(axes, 2) if not together[a, b]
        ]
        which = f"; none has {listing(apart, 4)}" * bool(apart)
        yield (
            f"No record has all the variables{which}. The data cannot identify the joint"
            " distribution of variables that are never seen together, beyond what the model says."
        )
