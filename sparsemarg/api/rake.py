"""`rake`: scale a seed table, or the weights of records, to target margins."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, repeat
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..arguments import as_names
from ..errors import ConvergenceWarning, DataError, in_figures, listing, warn
from ..io import records
from ..io.columns import choose, doubt_indexes, named_columns, read_column, read_counts
from ..io.counting import Options, count_rows
from ..margins.cells import Cells, SparseCells, code_type, tabulate
from ..margins.operators import operator
from ..margins.stack import Stack, narrow, widen
from ..memory import require
from ..models.names import Names, as_margin, margin_text
from ..results.raking import Raking
from ..results.table import Table, as_table, crosstab_of
from ..solvers.control import MAX_ITER, TOL, Control
from ..solvers.raking import Unreachable, scale
from ..tables.crosstab import Crosstab, cell_text
from ..tables.levels import Levels, numbers_in, plain, shown


def rake(
    seed: Any,
    targets: Table | Iterable[Table] | Mapping[Any, Mapping[Any, float]],
    *,
    columns: Sequence[str] | None = None,
    weights: Any = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> Raking:
    """Scale `seed` to have the `targets` as margins, by iterative proportional fitting.

    Args:
        seed: A table; or records, as `Table.from_records` takes them.
        targets: Tables over some of the seed's variables, matched to it by name and by label. Or a
            dict such as `{"sex": {"f": 510, "m": 490}}`, with tuples for several variables.
        columns: The records' columns to keep in the table. The default is those of the targets.
        weights: The records' design weights: a column's name, or an array. The default is one each.
        tol: The relative error allowed in each cell of each target.
        max_iter: The most sweeps to make.
    """
    control, wanted = Control(tol, max_iter, None), _as_tables(targets)
    codes = design = None
    if isinstance(seed, Table):
        if weights is not None or columns is not None:
            raise DataError("columns and weights are for records; a table's counts are its weights")
        table = crosstab_of(seed)
    else:
        table, codes, design = _from_records(seed, columns, weights, wanted)

    axes = tuple(sorted({axis for target in wanted for axis in table.axes(target.names)}))
    cells, names = table.cells.collapse(axes), [table.names[axis] for axis in axes]
    stack = Stack(cells.shape, [map(names.index, target.names) for target in wanted])
    require(200 * stack.size, f"Targets of {in_figures(stack.size)} cells", "use smaller ones")
    levels = {name: table.levels[name] for name in names}
    target = _stacked(wanted, table, names, stack, control.tol)
    titles = [margin_text(tuple(names[axis] for axis in margin)) for margin in stack.margins]
    held = operator(cells, stack).margins(cells.counts)
    if len(bare := np.flatnonzero((target > 0) & (held == 0))):
        raise DataError(
            f"The target for {titles[stack.margin_of(bare[0])]} wants {target[bare[0]]:g} at"
            f" {cell_text(levels, stack, bare[0])}, where the seed has nothing; merge that level"
            " with another, or put a small count in the seed"
        )
    for one, stated in zip(
        wanted, targets.values() if isinstance(targets, Mapping) else repeat({})
    ):
        _point_out_omission(one.names, stated, levels, stack, target, held)
    try:
        scaled = scale(cells, stack, target, control)
    except Unreachable as conflict:
        margins = listing(titles[i] for i in conflict.margins)
        raise DataError(
            f"No table on the seed's cells has the margins"
            f" {margins} together: they conflict with each other, or with the seed's empty cells"
        ) from None

    worst = int(scaled.errors.argmax())
    if not (converged := bool(scaled.errors[worst] <= control.tol)):
        warn(
            f"Raking has not converged after {control.n_iter} sweeps: the target for"
            f" {titles[stack.margin_of(worst)]} is missed by a relative {scaled.errors[worst]:.1e},"
            f" at {cell_text(levels, stack, worst)}",
            ConvergenceWarning,
        )
    raked, new = table.cells.rescale(axes, scaled.factors), None
    if isinstance(raked, SparseCells):
        raked = tabulate(raked.shape, raked.codes, raked.counts)
    if codes is not None and design is not None:
        assert isinstance(cells, SparseCells)
        new = design * replace(cells, counts=scaled.factors).at(codes.take(axes, axis=1))
    result = as_table(Crosstab(table.levels, raked.packed(), table.dropped))
    return Raking(result, new, converged, float(scaled.errors[worst]), control.n_iter)


def _point_out_omission(
    names: Names,
    stated: Any,
    levels: Mapping[str, Levels],
    stack: Stack,
    target: Floats,
    held: Floats,
) -> None:
    """Warn if a joint target omits a cell that the seed has, unless a dict `stated` its zero."""
    places = stack.places([list(levels).index(name) for name in names])
    wanted, every = target[places], range(len(names))
    lost = (wanted == 0) & (held[places] > 0)
    for axis in every:
        lost &= widen(narrow(wanted, every, [axis]), [axis], every) > 0
    meant = {tuple(map(plain, cell)) for cell, _ in stated.items()} if lost.any() else set()
    for at in zip(*np.nonzero(lost)):
        if tuple(levels[name][i] for name, i in zip(names, at)) not in meant:
            warn(
                f"The target for {margin_text(names)} has no count at"
                f" {cell_text(levels, stack, places[at])}, so what the seed has there gets no"
                " weight"
            )
            return


def _as_tables(targets: Any) -> list[Table]:
    if isinstance(targets, Mapping):
        targets = [_from_dict(as_margin(names), counts) for names, counts in targets.items()]
    tables = list(targets) if isinstance(targets, Iterable) else [targets]
    if not tables or not all(isinstance(table, Table) for table in tables):
        raise DataError(
            "targets must be one or more Tables, or a dict such as {'sex': {'f': 510, 'm': 490}}"
        )
    return tables


def _from_dict(names: tuple[str, ...], counts: Any) -> Table:
    try:
        rows = [(*(cell if len(names) > 1 else [cell]), count) for cell, count in counts.items()]
        options = Options(count="")
        tally = records.count_columns(named_columns(rows, [*names, ""]), names, options)
        return as_table(records.finished(tally, options, point_out=False))
    except (AttributeError, TypeError, DataError) as error:
        raise DataError(
            f"The target for {margin_text(names)} must be a dict from labels to counts: {error}"
        ) from None


def _from_records(
    data: Any, columns: Any, weights: Any, targets: list[Table]
) -> tuple[Crosstab, Ints, Floats]:
    """Return the table of the records, and each one's cell and design weight."""
    count = str(weights) if isinstance(weights, str | int | np.integer) else None
    targeted = dict.fromkeys(name for target in targets for name in target.names)
    wanted = as_names(targeted if columns is None else columns)
    raw = named_columns(data, columns, lambda _: Options(count).needed(wanted))
    names = choose(list(raw), wanted, count)
    read = {name: read_column(name, raw[name]) for name in names}
    design = np.ones(len(read[names[0]].index))
    if weights is not None:
        given = weights if count is None else raw[count]
        design = read_counts("of weights", given)
        doubt_indexes({names[0]: raw[names[0]], "the weights": given})
    records.require_equal_lengths(
        {"the weights": len(design), **{n: len(c.index) for n, c in read.items()}}
    )
    for name, column in read.items():
        if len(
            gaps := np.flatnonzero(
                np.array([label is None for label in column.labels])[column.index]
            )
        ):
            raise DataError(
                f"{name} is missing in {len(gaps):,} records, the first being row {gaps[0]}; every"
                " record needs a weight, so drop them or give them a label"
            )
    parts = records.finished(count_rows(read, design, Options()), Options(), point_out=False)
    codes = np.stack(
        [numbers_in(parts.levels[n], c.labels)[c.index] for n, c in read.items()], axis=1
    )
    listed: Cells = parts.cells.listed()
    return Crosstab(parts.levels, listed), codes.astype(code_type(listed.shape)), design


def _stacked(
    targets: list[Table], seed: Crosstab, names: list[str], stack: Stack, tol: float
) -> Floats:
    """Stack the targets in the seed's order of levels. They must agree where they overlap."""
    arrays = []
    for target in targets:
        order = sorted(target.names, key=names.index)
        arrays.append((tuple(map(names.index, order)), _matched(target, order, seed), target))
    for (a, x, first), (b, y, second) in combinations(arrays, 2):
        pair = f"The targets for {margin_text(first.names)} and {margin_text(second.names)}"
        if abs(first.total - second.total) > 0.5 * tol * first.total:
            raise DataError(
                f"{pair} have different totals, {first.total:.12g} and {second.total:.12g}; rescale"
                " them to one total"
            )
        shared = tuple(axis for axis in a if axis in b)
        left, right = narrow(x, a, shared).ravel(), narrow(y, b, shared).ravel()
        if len(off := np.flatnonzero(np.abs(left - right) > 0.5 * tol * np.maximum(left, right))):
            cell = cell_text(
                {n: seed.levels[n] for n in names}, Stack(stack.shape, [shared]), off[0]
            )
            raise DataError(
                f"{pair} conflict: at {cell} they have {left[off[0]]:.12g} and {right[off[0]]:.12g}"
            )
    stacked = np.empty(stack.size)
    for axes, array, _ in arrays:
        stack.part(stacked, axes)[...] = array
    return stacked


def _matched(target: Table, order: list[str], seed: Crosstab) -> Floats:
    """Return a target as an array over the seed's levels."""
    title, positions = margin_text(target.names), []
    for name in order:
        own, theirs = target.levels[name], seed.levels[name]
        position = numbers_in(own, theirs)
        if len(unknown := np.flatnonzero((position < 0) & (seed.margin(name) > 0))):
            raise DataError(
                f"The target for {title} lacks {name}={shown(theirs[i] for i in unknown)}, which"
                f" the seed has; its labels are {shown(own)}. To empty a level, give it 0"
            )
        if len(extra := np.flatnonzero((numbers_in(theirs, own) < 0) & (target.margin(name) > 0))):
            raise DataError(
                f"The target for {title} wants a count at {name}={shown(own[i] for i in extra)},"
                " where the seed has nothing; merge that level with another"
            )
        positions.append(position)
    return np.pad(target.margin(*order), (0, 1))[np.ix_(*positions)]  # position -1 is the padding
