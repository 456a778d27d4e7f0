"""New data from a fit."""

from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..errors import SparsemargError
from ..memory import require
from ..tables.cells import SparseCells, tabulate
from ..tables.records import Tabulated
from ..tables.table import Table
from ..tables.tally import Tally, streamed

if TYPE_CHECKING:
    from .fit import Fit

_BATCH = 1 << 23  # answers that are drawn at once
_LISTED = 1 << 22  # cells


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SparsemargError(f"seed must be a whole number, 0 or more, not {seed!r}") from None


def records(fit: "Fit", n: object, seed: Any) -> Ints:
    if not isinstance(n, Integral) or int(n) < 0:
        raise SparsemargError(f"n must be a whole number of records, not {n!r}")
    needed = int(n) * (64 + 12 * len(fit.table.shape))
    require(needed, f"Drawing {int(n):,} records", "draw them in several calls")
    return fit._draw(int(n), generator(seed))


def replicate(fit: "Fit", rng: np.random.Generator) -> Table:
    """A table like the data, with the totals that their sampling fixed, rounded."""
    if fit.table.n_cells <= _LISTED and fit.table.total > 4 * fit.table.n_cells:
        return _by_cells(fit, rng)
    kept = len(fit._manifest)
    table, strata = fit.table, fit.table._axes(fit._strata)
    totals = table._cells.collapse(sorted(strata)).listed()
    poisson = fit.sampling == "poisson"  # a relational fit need not have the observed total
    wanted = rng.poisson(fit._margin([]).reshape(1)) if poisson else np.rint(totals.counts)
    wanted, size = wanted.astype(np.float64), max(_BATCH // len(table.shape), 1)

    def batches() -> Any:
        """Records are drawn from the whole table, and kept while their stratum has room."""
        yield Tally(table.levels, tabulate(table.shape, fit._draw(0, rng)))
        while wanted.any():
            share = (wanted / totals.counts).max()
            codes = fit._draw(min(int(np.ceil(share * table.total)), size), rng)
            codes = codes[_with_room(codes.take(np.array(sorted(strata), int), 1), totals, wanted)]
            yield Tally(table.levels, tabulate(table.shape, codes))

    cells = streamed(batches()).cells.collapse(range(kept))
    return Table._of(Tabulated(table._levels_of(range(kept)), cells.packed()))


def _by_cells(fit: "Fit", rng: np.random.Generator) -> Table:
    """In a time that does not grow with the total."""
    names, strata = fit._manifest, sorted(fit.table._axes(fit._strata))
    order = [*strata, *(axis for axis in range(len(names)) if axis not in strata)]
    m = np.maximum(fit._margin(order), 0.0)
    if fit.sampling == "poisson":
        counts = rng.poisson(m)
    else:
        totals = np.rint(fit.table._cells.margin(strata)).astype(np.int64).ravel()
        rows = m.reshape(len(totals), -1)
        counts = rng.multinomial(totals, rows / np.maximum(rows.sum(1, keepdims=True), 1e-300))
    counts = counts.reshape(m.shape).transpose(np.argsort(order))
    return Table.from_array(counts, names, [fit.levels[name] for name in names])


def _with_room(codes: Ints, strata: SparseCells, wanted: "np.ndarray") -> Ints:
    """The first records of each stratum, up to the number `wanted`, which is lowered by them."""
    numbers = replace(strata, counts=np.arange(1.0, len(wanted) + 1))
    stratum = numbers.at(codes).astype(np.int64) - 1  # -1 for one that was not sampled
    order = np.argsort(stratum, kind="stable")
    stratum = stratum[order]
    rank = np.arange(len(order)) - np.searchsorted(stratum, stratum)
    kept = (stratum >= 0) & (rank < wanted[stratum])
    wanted -= np.bincount(stratum[kept], minlength=len(wanted))
    return order[kept]
