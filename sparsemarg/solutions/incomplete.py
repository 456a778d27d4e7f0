"""What solutions with latent variables and solutions with missing answers share.

Their `table` is the data completed: each record is shared among the cells that it may be in, as the
fit shares it. Their standard errors are from the observed information.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import listing
from ..inference.linearisation import Linearisation
from ..margins.cells import Cells, tabulate
from ..margins.stack import Axes
from ..memory import require
from ..models.names import Names
from ..problems.incomplete import IncompleteProblem
from ..tables.completed import CompletedCrosstab
from ..tables.crosstab import Crosstab
from .base import Solution


@dataclass(frozen=True, eq=False)
class IncompleteSolution(Solution, ABC):
    problem: IncompleteProblem

    @abstractmethod
    def completed(self, axes: Sequence[int]) -> Floats:
        """Return a margin of the data, with each record shared out as the fit shares it."""

    @abstractmethod
    def completed_cells(self) -> Cells:
        """Return every cell that has a share of some record."""

    @cached_property
    def table(self) -> Crosstab:
        table = CompletedCrosstab(self.problem.table, self.completed, self.completed_cells)
        return table.sampled_like(self.problem.data)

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

    def observed_linearisation(self) -> Linearisation:
        return self.linearisation

    def variances(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        """Return the variances of fitted counts. Completed counts have no adjusted residuals."""
        of_fitted = super().variances(axes, cells)[0]
        return of_fitted, np.zeros(len(of_fitted))

    def assumption(self, kind: str) -> str | None:
        return "blanks depend only on given answers" if self.has_blanks else None

    def redrawn(self, rows: Ints, rng: np.random.Generator) -> Ints:
        """Return complete records from the fit, given what sampling fixed of some of its own."""
        if not (strata := self.problem.strata):
            return self.fitted.draw(len(rows), rng)
        records = self.problem.records
        given = np.tile(np.array(records.shape, records.codes.dtype), (len(rows), 1))
        given[:, strata] = records.codes[:, strata][rows]
        evidence, values = self.product_for(given, None)
        return evidence.completed(values, rng)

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
        if left := [name for name in self.problem.data.names if name not in self.table.axis]:
            yield f"The model does not mention {listing(left)}, so the fit is of the others alone."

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


@dataclass(frozen=True, eq=False)
class LikelihoodSolution(IncompleteSolution, ABC):
    """The maximum of the likelihood of incomplete records.

    Attributes:
        saturated: The greatest `sum(n log q)` with no model, or `None` if that is out of reach; or
            a function that works it out, which is called on first use.
    """

    saturated: float | Callable[[], float | None] | None

    @property
    @abstractmethod
    def record_logs(self) -> Floats:
        """Each record's log probability."""

    @abstractmethod
    def logs_at(self, codes: Ints) -> Floats:
        """Return the logarithms of the fitted counts of some cells, up to a constant."""

    def completed_cells(self) -> Cells:
        records = self.problem.records
        listed = records.completions
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            shares = np.nan_to_num(listed.shares(self.logs_at(listed.codes)), nan=1.0)
        return tabulate(records.shape, listed.codes, shares * records.counts[listed.owner])

    @cached_property
    def loglik(self) -> float:
        return float(self.problem.records.counts @ self.record_logs)

    @cached_property
    def saturated_loglik(self) -> float | None:
        return self.saturated() if callable(self.saturated) else self.saturated

    @property
    def deviance(self) -> float:
        best = self.saturated_loglik
        return math.nan if best is None else max(2 * (best - self.loglik), 0.0)

    @cached_property
    def empty_mass(self) -> float:
        if self.has_blanks:
            return math.nan
        return max(1 - float(np.exp(self.record_logs).sum()), 0.0) * self.table.total

    @cached_property
    def pearson(self) -> float:
        if self.has_blanks:
            return math.nan
        m = np.exp(np.maximum(self.record_logs, -600)) * self.table.total
        return float(((self.problem.records.counts - m) ** 2 / m).sum()) + self.empty_mass

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if math.isnan(self.deviance):
            yield "The saturated fit is out of reach, so there is no deviance; compare loglik."
