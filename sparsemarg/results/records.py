"""What a fit says of single records: the distribution of their unknowns, and values for them."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, ModelError, SparsemargError, unknown
from ..factors.evidence import Evidence
from ..factors.factor import Factor
from ..factors.factored import JunctionTable
from ..factors.junction import JunctionTree
from ..io.columns import named_columns, read_column
from ..io.counting import Options
from ..io.frames import Frame
from ..io.records import require_equal_lengths
from ..margins.cells import code_type
from ..models.loglinear import Loglinear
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


def log_probabilities_of(fit: Solution, data: Any, smoothing: float) -> Floats:
    """Return the logarithm of the probability of each record's answers."""
    given: object = smoothing
    if not isinstance(given, Real) or not 0 <= smoothing < np.inf:
        raise SparsemargError(f"smoothing must be a count, 0 or more, not {given!r}")
    records, none = _coded(fit, raw := _columns(fit, data)), np.empty(0, int)
    if smoothing:
        evidence, values = Evidence.of_factors(fit.table.shape, _smoothed(fit, smoothing), records)
    else:
        evidence, values = fit.product_for(records, raw)
    # A record with no answers has the whole of the product, which need not be one.
    blank, axes = (
        evidence.records[: 1 if fit.responses == fit.manifest else None].copy(),
        fit.table.axes(fit.responses),
    )
    blank[:, axes] = np.take(fit.table.shape, axes)
    return evidence.by_record(values, none)[1] - evidence.of(blank).by_record(values, none)[1]


def _smoothed(fit: Solution, count: float) -> list[Factor]:
    """Return a log-linear fit's factors, with `count` spread evenly over each clique's cells."""
    term, *others = fit.problem.terms
    if others or not isinstance(term, Loglinear) or term.scope or term.pieces:
        raise ModelError("smoothing is for hierarchical log-linear models of the whole table")
    margins = [tuple(sorted(fit.table.axes(names))) for names in term.generators]
    tree = JunctionTree.covering(fit.table.shape, [*margins, *zip(range(len(fit.table.shape)))])
    tables = (fit.fitted.margin(clique).ravel() for clique in tree.cliques)
    stacked = np.concatenate([m + count / len(m) for m in tables])
    return JunctionTable.from_stacked(tree, stacked).as_factors()


def _evidence_of(fit: Solution, data: Any) -> tuple[Evidence, Floats]:
    return fit.product_for(_coded(fit, raw := _columns(fit, data)), raw)


def _columns(fit: Solution, data: Any) -> Any:
    is_bare = isinstance(data, np.ndarray) and data.ndim == 2
    is_whole = is_bare and data.shape[1] == len(fit.problem.data.names)
    names = fit.problem.data.names if is_whole else fit.manifest
    return named_columns(data, names if is_bare else None, lambda _: fit.manifest)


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
