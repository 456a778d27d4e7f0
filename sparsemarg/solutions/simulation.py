"""New data from a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError
from ..margins.cells import DenseCells, SparseCells, tabulate
from ..memory import require
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from ..tables.levels import MISSING, Levels, followed_by
from ..tables.tally import Tally, streamed
from .base import Solution
from .incomplete import IncompleteSolution

_BATCH = 1 << 23  # answers that are drawn at once
_LISTED = 1 << 22  # cells


def replicate(fit: Solution, rng: np.random.Generator) -> Crosstab:
    """Draw a table from the fit, with the totals that the sampling fixed, rounded."""
    if isinstance(fit.problem.data, IncompleteCrosstab) or fit.responses != fit.manifest:
        assert isinstance(fit, IncompleteSolution)
        return _like_the_records(fit, rng)
    if fit.table.n_cells <= _LISTED and fit.table.total > 4 * fit.table.n_cells:
        return _by_cells(fit, rng)
    kept = len(fit.manifest)
    table, strata = fit.table, fit.problem.strata or ()
    totals = fit.problem.table.cells.collapse(strata).listed()
    poisson = fit.problem.strata is None  # a relational fit need not have the observed total
    wanted = rng.poisson(fit.fitted.margin([]).reshape(1)) if poisson else np.rint(totals.counts)
    wanted, size = wanted.astype(np.float64), max(_BATCH // len(table.shape), 1)

    def batches() -> Any:
        """Yield batches of records from the whole table, kept while their strata have room."""
        yield Tally(table.levels, tabulate(table.shape, fit.fitted.draw(0, rng)))
        while wanted.any():
            share = (wanted / totals.counts).max()
            codes = fit.fitted.draw(min(int(np.ceil(share * table.total)), size), rng)
            codes = codes[_with_room(codes.take(np.array(strata, int), 1), totals, wanted)]
            yield Tally(table.levels, tabulate(table.shape, codes))

    cells = streamed(batches()).cells.collapse(range(kept))
    return Crosstab(table.levels_of(range(kept)), cells.packed())


def _like_the_records(fit: IncompleteSolution, rng: np.random.Generator) -> Crosstab:
    """Draw new answers for each record, which keeps its blanks, its stratum and its covariates."""
    records, kept = fit.problem.records, len(fit.manifest)
    times = np.floor(records.counts + rng.random(len(records.counts))).astype(np.int64)
    require(int(times.sum()) * (60 + 4 * kept), "Drawing these records", "use test() instead")
    rows = np.repeat(np.arange(len(times)), times)
    codes = fit.redrawn(rows, rng)[:, :kept].astype(records.codes.dtype)
    codes = np.where(records.unknown[rows, :kept], records.codes[rows, :kept], codes)
    return with_blanks(fit.table.levels_of(range(kept)), codes, None)


def with_blanks(levels: dict[str, Levels], codes: Ints, counts: Floats | None) -> Crosstab:
    """Return the table of records in which the code past the last level is a blank."""
    coded = {name: followed_by(own, MISSING) for name, own in levels.items()}
    return Crosstab.of(coded, tabulate(tuple(map(len, coded.values())), codes, counts))


def _by_cells(fit: Solution, rng: np.random.Generator) -> Crosstab:
    """Draw a replicate cell by cell, in a time that does not grow with the total."""
    names, strata = fit.manifest, fit.problem.strata or ()
    order = [*strata, *(axis for axis in range(len(names)) if axis not in strata)]
    m = np.maximum(fit.fitted.margin(order), 0.0)
    if fit.problem.strata is None:
        counts = rng.poisson(m)
    else:
        totals = np.rint(fit.table.counts_in(strata)).astype(np.int64).ravel()
        rows = m.reshape(len(totals), -1)
        counts = rng.multinomial(totals, rows / np.maximum(rows.sum(1, keepdims=True), 1e-300))
    counts = counts.reshape(m.shape).transpose(np.argsort(order))
    if not counts.any():
        raise DataError("The table is empty: every count is zero")
    cells = DenseCells(counts.shape, counts.astype(np.float64).ravel()).packed()
    return Crosstab(fit.table.levels_of(range(len(names))), cells)


def _with_room(codes: Ints, strata: SparseCells, wanted: "np.ndarray") -> Ints:
    """Return the first records of each stratum, up to `wanted`, and subtract them from it."""
    numbers = replace(strata, counts=np.arange(1.0, len(wanted) + 1))
    stratum = numbers.at(codes).astype(np.int64) - 1  # -1 for one that was not sampled
    order = np.argsort(stratum, kind="stable")
    stratum = stratum[order]
    rank = np.arange(len(order)) - np.searchsorted(stratum, stratum)
    kept = (stratum >= 0) & (rank < wanted[stratum])
    wanted -= np.bincount(stratum[kept], minlength=len(wanted))
    return order[kept]
