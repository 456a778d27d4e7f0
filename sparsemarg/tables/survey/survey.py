"""A sample with its design: the weights of a table's records, and the contrasts among them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...errors import DataError, counted
from ...linalg import Sparse
from .contrasts import Contrasts, Linearised, Replicated
from .design import Plan
from .entries import ROWS, SQUARES, WEIGHTS, Entries
from .replicates import given_replicates, made_replicates
from .stages import Stage, stages_of, variance_factors


@dataclass(frozen=True, eq=False)
class Survey:
    """The pooled rows of a sample. Its weights are scaled to add up to the `n` inside the table.

    What needs every row of the sample is checked when `contrasts` are first asked for, so that the
    tables of its parts can be added up.
    """

    plan: Plan
    entries: Entries

    @cached_property
    def stages(self) -> list[Stage]:
        return stages_of(self.plan, self.entries)

    @cached_property
    def n(self) -> float:
        """The number of records in the table that have weight."""
        return float(self.entries.sums[self._is_inside, ROWS].sum())

    @cached_property
    def scale(self) -> float:
        """The mean weight of those records: how many in the population each count stands for."""
        weights = self.entries.sums[:, WEIGHTS] * self._adjustments
        if not self.n:
            raise DataError("The table is empty: every weight is zero")
        if not 1e-100 < (mean := float(weights[self._is_inside].sum()) / self.n) < 1e100:
            raise DataError(
                f"The weights in {self.plan.design.weights or 'the design'} have a mean of"
                f" {mean:g}; rescale them to one between 1e-100 and 1e100"
            )
        return mean

    @cached_property
    def weights(self) -> Floats:
        """The scaled weight of each entry."""
        return self.entries.sums[:, WEIGHTS] * self._factors

    @cached_property
    def base_weights(self) -> Floats:
        """The weight of each entry before calibration."""
        return self.entries.sums[:, WEIGHTS] * self._implied

    @cached_property
    def counts(self) -> Floats:
        """The scaled weight of each record."""
        size = len(self.entries.codes) + 1
        return np.bincount(self.entries.record + 1, self.weights, size)[1:].astype(np.float64)

    @cached_property
    def records(self) -> Sparse:
        """A row for each entry, with a one for its record unless it is outside the table."""
        record, size = self.entries.record, len(self.entries.codes)
        return linalg.selection(record.clip(0), self._is_inside * 1.0, size)

    @cached_property
    def kish(self) -> float:
        """Kish's design effect: that of the unequal weights alone."""
        return float(self._squares[self._is_inside].sum()) / self.n

    @property
    def n_strata(self) -> int:
        return len(self.stages[0].sizes)

    @property
    def n_clusters(self) -> int:
        return int(self.stages[0].sizes.sum())

    @cached_property
    def df(self) -> float:
        """The design's degrees of freedom."""
        if (stated := self.plan.design.df) is not None:
            return stated
        if not self.plan.given or self.plan.clusters:
            df = self.n_clusters - self.n_strata
            return min(df, self.plan.design.n_replicates - 1) if self._is_bootstrap else df
        values = linalg.spectrum(self.entries.gram)[0]
        return min(int(np.count_nonzero(values > 1e-9 * values[-1])), len(values) - 1)

    @cached_property
    def df_inside(self) -> float:
        """Clusters less strata, of those that have records in the table."""
        if not self.plan.clusters:
            return self.df
        stage = self.stages[0]
        units = np.flatnonzero(np.bincount(stage.unit[self._is_inside]))
        return min(len(units) - len(np.unique(stage.group[units])), self.df)

    @cached_property
    def contrasts(self) -> Contrasts:
        """The design's contrasts. Raises `DataError` if it gives no variance."""
        plan, entries, stages = self.plan, self.entries, self.stages
        rows = entries.sums[:, ROWS].sum()
        if plan.calibration and rows != plan.calibration.n_rows:
            raise DataError(
                f"The design was calibrated on {plan.calibration.n_rows:,.0f} rows, and the table"
                f" has {rows:,.0f}; give it them all, and take a part with Table.domain"
            )
        if plan.given:
            finite = self._finite_share()
            return self._as_shares(given_replicates(plan, entries, self._factors, finite))
        factors = [variance_factors(plan, entries, x) for x in stages[: 1 if plan.made else None]]
        if self.df < 1:
            raise DataError("The design has no more clusters than strata; merge strata")
        if not plan.made:
            return Linearised(stages, factors, self.weights, self._squares)
        return self._as_shares(made_replicates(plan, entries, stages[0], factors[0], self.weights))

    @cached_property
    def auxiliary(self) -> Sparse | None:
        """What each entry's rows add to each target of the calibration, if there was one."""
        return self.plan.calibration and self.plan.calibration.X[self._pattern]

    def text(self) -> str:
        """Describe the design in a line."""
        plan, parts = self.plan, [counted(round(self.n), "record")]
        if plan.clusters:
            parts.append(counted(self.n_clusters, "cluster"))
        if plan.strata:
            parts.append(f"{self.n_strata:,} strata")
        if plan.given or plan.made:
            parts.append(f"{plan.made or len(plan.given)} replicates")
        parts += ["calibrated"] * bool(plan.calibration)
        return f"{', '.join(parts)}; {self.df:,.6g} df; Kish's design effect {self.kish:.3g}"

    def data(self) -> dict[str, Any]:
        """Describe the design for JSON."""
        sizes = {"n_strata": self.n_strata, "n_clusters": self.n_clusters, "df": self.df}
        return {"n_records": round(self.n), **sizes, "kish_design_effect": self.kish}

    def __getstate__(self) -> dict[str, Any]:
        return {"plan": self.plan, "entries": self.entries}

    @property
    def _is_bootstrap(self) -> bool:
        return self.plan.made == "bootstrap"

    @cached_property
    def _is_inside(self) -> "np.ndarray":
        return (self.entries.record >= 0) & (self._adjustments > 0)

    @cached_property
    def _implied(self) -> Floats:
        """The weights that the sampling fractions imply, if the design names none; or else ones."""
        weights = np.ones(len(self.entries.record))
        if self.plan.design.weights is None:
            for stage in self.stages[: len(self.plan.population)]:
                weights /= stage.fractions[stage.group_of_entries]
        return weights

    @cached_property
    def _pattern(self) -> Ints:
        assert self.plan.calibration
        return self.plan.calibration.pattern_of(self.entries.labels, self.entries.keys)

    @cached_property
    def _adjustments(self) -> Floats:
        calibration = self.plan.calibration
        return self._implied * calibration.factors[self._pattern] if calibration else self._implied

    @property
    def _factors(self) -> Floats:
        return self._adjustments / self.scale

    @property
    def _squares(self) -> Floats:
        return self.entries.sums[:, SQUARES] * self._factors**2

    def _finite_share(self) -> float:
        """Return the share of the population that was not drawn, for given replicates."""
        stage, n_replicates = self.stages[0], len(self.plan.given)
        if self.plan.population and not self.plan.clusters and stage.sizes[0] != n_replicates:
            raise DataError(
                "With given replicates, population needs the clusters that it counts; name them,"
                " or put the correction in scale"
            )
        return float(1 - stage.fractions[0])

    def _as_shares(self, found: Replicated) -> Replicated:
        """Rescale each replicate to the table's total, as an estimate of shares does."""
        if self.plan.calibration:
            return found
        totals = self.n + found.mixing @ (found.rows @ (self.entries.record >= 0))
        if (is_empty := totals < 1e-9 * self.n).all():
            raise DataError("No replicate has any weight in this table")
        scales = found.scales * ~is_empty * len(totals) / np.count_nonzero(~is_empty)
        mixing = found.mixing * (self.n / np.where(is_empty, np.inf, totals))[:, None]
        return Replicated(mixing, found.rows, scales, found.mse, found.gram)
