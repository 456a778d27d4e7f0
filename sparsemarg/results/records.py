"""What a fit says of single records: the distribution of their unknowns, and values for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, unknown
from ..factors.evidence import Evidence
from ..io.columns import named_columns, read_column
from ..io.counting import Options
from ..io.frames import Frame
from ..io.records import require_equal_lengths
from ..margins.cells import code_type
from ..solutions.base import Solution
from ..tables.levels import numbers_in, shown


def posterior_of(fit: Solution, data: Any, names: Sequence[Any]) -> Floats:
    """Return each record's distribution over some variables, with an axis for each."""
    axes, (evidence, values) = fit.table.array_axes(names), _evidence_of(fit, data)
    found = evidence.posteriors([axes], values)
    _require_possible(found.sum(axis=1) > 0)
    return found.reshape(len(found), *(fit.table.shape[axis] for axis in axes))


def completed_frame(
    fit: Solution, data: Any, rng: np.random.Generator | None, with_latent: bool = True
) -> Frame:
    """Return the records with their unknowns drawn by `rng`, or else at their most likely."""
    evidence, values = _evidence_of(fit, data)
    _require_possible(evidence.by_record(values, np.empty(0, int))[1] > -np.inf)
    names = [*fit.responses, *fit.table.names[len(fit.manifest) :] * with_latent]
    codes = evidence.completed(values, rng).take(fit.table.axes(names), axis=1)
    return Frame({name: fit.table.levels[name] for name in names}, codes, {})


def _evidence_of(fit: Solution, data: Any) -> tuple[Evidence, Floats]:
    is_bare = isinstance(data, np.ndarray) and data.ndim == 2
    is_whole = is_bare and data.shape[1] == len(fit.problem.data.names)
    names = fit.problem.data.names if is_whole else fit.manifest
    raw = named_columns(data, names if is_bare else None, lambda _: fit.manifest)
    return fit.product_for(_coded(fit, raw), raw)


def _coded(fit: Solution, raw: Any) -> Ints:
    """Return the level numbers of records. The number past a variable's last means unknown."""
    columns, shape, blanks = {}, fit.table.shape, Options().absent
    for name in fit.responses:
        if name not in raw:
            raise DataError(unknown(name, list(raw), "column"))
        column, levels = read_column(name, raw[name]), fit.table.levels[name]
        labels = [None if x in blanks else x for x in column.labels]
        columns[name] = numbers_in((*levels, None), labels)[column.index]
        if (columns[name] < 0).any():
            stray = column.labels[column.index[columns[name].argmin()]]
            raise DataError(f"{name} holds {stray!r}, not among its levels {shown(levels)}")
    require_equal_lengths({name: len(codes) for name, codes in columns.items()})
    records = np.tile(np.array(shape, code_type([c + 1 for c in shape])), (len(columns[name]), 1))
    for name, codes in columns.items():
        records[:, fit.table.axis[name]] = codes
    return records


def _require_possible(is_possible: "np.ndarray") -> None:
    if not is_possible.all():
        raise DataError(
            f"The fit gives the answers in row {int(is_possible.argmin())} no probability, so it"
            " says nothing of that record; leave it out, or fit a simpler model"
        )
