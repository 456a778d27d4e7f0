"""What solutions with latent variables and solutions with missing answers share.

Their `table` is the data completed: each record is shared among the cells that it may be in, as the
fit shares it. Their standard errors are from the observed information.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import listing
from ..inference.linearisation import Linearisation
from ..margins.cells import tabulate
from ..margins.stack import Axes
from ..memory import require
from ..models.names import Names
from ..problems.incomplete import IncompleteProblem
from ..tables.crosstab import Crosstab
from .base import Solution


@dataclass(frozen=True, eq=False)
class IncompleteSolution(Solution, ABC):
    problem: IncompleteProblem
    saturated: float | None  # the greatest `sum(n log q)` with no model, if that is in reach

    @property
    @abstractmethod
    def posterior(self) -> tuple[Floats, Floats]:
        """Each completion's share of its record, and each record's log probability."""

    @cached_property
    def table(self) -> Crosstab:
        records, template = self.problem.records, self.problem.table
        weights = np.nan_to_num(self.posterior[0], nan=1.0) * records.counts[records.owner]
        cells = tabulate(template.shape, records.codes, weights)
        return Crosstab(template.levels, cells, template.dropped)

    @property
    def n_manifest(self) -> int:
        return len(self.problem.axes) - len(self.problem.latent)

    @property
    def manifest(self) -> Names:
        return self.problem.table.names[: self.n_manifest]

    @cached_property
    def has_blanks(self) -> bool:
        return bool(self.problem.records.unknown[:, : self.n_manifest].any())

    @property
    def complete_share(self) -> float:
        """The share of the records that have no blank."""
        records = self.problem.records
        is_complete = ~records.unknown[:, : self.n_manifest].any(axis=1)
        return max(float(records.counts[is_complete].sum()), 1e-9) / self.table.total

    @cached_property
    def loglik(self) -> float:
        return float(self.problem.records.counts @ self.posterior[1])

    @property
    def deviance(self) -> float:
        return math.nan if self.saturated is None else max(2 * (self.saturated - self.loglik), 0.0)

    @cached_property
    def empty_mass(self) -> float:
        if self.has_blanks:
            return math.nan
        return max(1 - float(np.exp(self.posterior[1]).sum()), 0.0) * self.table.total

    @cached_property
    def pearson(self) -> float:
        n = self.problem.records.counts
        m = np.exp(np.maximum(self.posterior[1], -600)) * self.table.total
        return float(((n - m) ** 2 / m).sum()) + self.empty_mass

    def observed_linearisation(self) -> Linearisation:
        return self.linearisation

    def variances(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        """Return the variances of fitted counts. Completed counts have no adjusted residuals."""
        of_fitted = super().variances(axes, cells)[0]
        return of_fitted, np.zeros(len(of_fitted))

    def seen_together(self, axes: Sequence[int]) -> bool:
        return not self.problem.records.patterns[0][:, list(axes)].any(axis=1).all()

    def shown_effects(self) -> "np.ndarray":
        """Mark each effect of the observed variables that some record shows.

        A cell stands for the effect of the variables that are past their first level in it.
        """
        shape = self.table.shape[: self.n_manifest]
        require(2 * math.prod(shape), "Counting what the data identify", "leave out columns")
        shown = np.zeros(shape, bool)
        for unknown in self.problem.records.patterns[0]:
            shown[tuple(0 if gap else slice(None) for gap in unknown[: len(shape)])] = True
        return shown

    def notes(self) -> Iterator[str]:
        if self.has_blanks:
            yield (
                "Every record is used, its missing answers being taken as ignorable. The observed"
                " counts are completed by the fit."
            )
            yield from self._on_pairs_apart()
        if math.isnan(self.deviance):
            yield "The saturated fit is out of reach, so there is no deviance; compare loglik."

    def _on_pairs_apart(self) -> Iterator[str]:
        names, axes = self.manifest, range(self.n_manifest)
        if self.seen_together(axes):
            return
        seen = (~self.problem.records.patterns[0]).astype(np.float64)
        together = seen.T @ seen
        apart = [
            f"{names[a]} with {names[b]}" for a, b in combinations(axes, 2) if not together[a, b]
        ]
        which = f"; none has {listing(apart, 4)}" * bool(apart)
        yield (
            f"No record has all the variables{which}. The data cannot identify the joint"
            " distribution of variables that are never seen together, beyond what the model says."
        )
