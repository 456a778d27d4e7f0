"""The targets of `rake`, matched to a seed by name and by label."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ..errors import DataError, in_figures, listing, warn
from ..io import records
from ..io.columns import named_columns
from ..io.counting import Options
from ..linalg import Sparse, selection
from ..margins.cells import Cells, sort_keys
from ..margins.stack import Stack, narrow, widen
from ..memory import require
from ..models.names import Names, as_margin, margin_text
from ..results.table import Table, as_table
from ..solvers.control import Control
from ..solvers.raking import Unreachable, scale
from ..tables.crosstab import Crosstab, cell_text
from ..tables.levels import Levels, numbers_in, plain, shown
from .seeds import Patterns


@dataclass(frozen=True, eq=False)
class Targets:
    """Target margins, laid out by `stack` over the variables of `levels`, and then `totals`."""

    levels: dict[str, Levels]
    stack: Stack
    totals: dict[str, float]
    values: Floats

    @classmethod
    def of(
        cls,
        seed: Crosstab | None,
        margins: list[Table],
        stated: list[Any],
        totals: dict[str, float],
        tol: float,
    ) -> "Targets":
        """Return the targets in the seed's order of levels. Raises if it has nothing for one."""
        if seed is None or not margins:
            return cls({}, Stack((), []), totals, np.array(list(totals.values())))
        levels = seed.levels_of(sorted({axis for x in margins for axis in seed.axes(x.names)}))
        names = list(levels)
        stack = Stack(list(map(len, levels.values())), [map(names.index, x.names) for x in margins])
        require(200 * stack.size, f"Targets of {in_figures(stack.size)} cells", "use smaller ones")
        target = _stacked(margins, seed, names, stack, tol)
        found = cls(levels, stack, totals, np.append(target, list(totals.values())))
        held = np.concatenate([seed.margin([names[a] for a in x]).ravel() for x in stack.margins])
        if len(bare := np.flatnonzero((target > 0) & (held == 0))):
            raise DataError(
                f"The target for {found.title_of(bare[0])} wants {target[bare[0]]:g} at"
                f" {found.name_of(bare[0])}, where the seed has nothing; merge that level with"
                " another, or put a small count in the seed"
            )
        for one, given in zip(margins, stated):
            _point_out_omission(one.names, given, levels, stack, target, held)
        return found

    @property
    def total(self) -> float:
        """The size of the population, or 0 if no margin gives it."""
        return float(self.values[self.stack.span(0)].sum()) if self.stack.size else 0.0

    def title_of(self, place: int) -> str:
        """Name the margin or the column that a target is of."""
        if place >= self.stack.size:
            return list(self.totals)[place - self.stack.size]
        axes = self.stack.margins[self.stack.margin_of(place)]
        return margin_text(tuple(list(self.levels)[axis] for axis in axes))

    def name_of(self, place: int) -> str:
        """Name one target."""
        is_cell = place < self.stack.size
        return (
            cell_text(self.levels, self.stack, place) if is_cell else f"sum({self.title_of(place)})"
        )

    def raked(self, cells: Cells, control: Control) -> Floats:
        """Return the factors of iterative proportional fitting, for cells over `levels`."""
        try:
            return scale(cells, self.stack, self.values, control).factors
        except Unreachable as conflict:
            margins = listing(self.title_of(self.stack.starts[i]) for i in conflict.margins)
            raise DataError(
                f"No table on the seed's cells has the margins {margins} together: they conflict"
                " with each other, or with the seed's empty cells"
            ) from None

    def matrix(self, patterns: Patterns) -> Sparse:
        """Return what a record of each pattern adds to each target. A blank adds the mean."""
        blocks, names = [], list(self.levels)
        for i, axes in enumerate(self.stack.margins):
            shape, size = self.stack.shape_of(axes), self.stack.sizes[i]
            codes = np.column_stack([patterns.column(names[axis]) for axis in axes])
            is_blank = np.asarray((codes == shape).any(axis=1))
            cells = sort_keys(shape, codes * ~is_blank[:, None])
            blocks.append(selection(cells, 1.0 - is_blank, size))
            if n := int(is_blank.sum()):
                require(30 * n * size, "The blanks in these targets", "use smaller margins")
                shares = sparse.csr_array(self.values[None, self.stack.span(i)] / self.total)
                blocks[-1] += sparse.csr_array(is_blank[:, None] * 1.0) @ shares
        for name, total in self.totals.items():
            *labels, _ = patterns.levels[name]
            if odd := [
                x for x in labels if not (isinstance(x, (float, int, Real)) and isfinite(x))
            ]:
                raise DataError(
                    f"The target for {name} is a total, and {name} holds {odd[0]!r}; give a dict"
                    " from its labels to counts"
                )
            if not self.total and (patterns.column(name) == len(labels)).any():
                raise DataError(f"Blanks in {name} need the population's size; add a target margin")
            numbers = np.array([*labels, total / (self.total or 1)], np.float64)
            blocks.append(sparse.csr_array(numbers[patterns.column(name), None]))
        return sparse.csr_array(sparse.hstack(blocks))


def parted(targets: Any) -> tuple[list[Table], list[Any], dict[str, float]]:
    """Return the target margins, the dict that each was stated by, and the columns' totals."""
    is_list = isinstance(targets, Iterable) and not isinstance(targets, Mapping)
    margins, stated, totals = list[Table](), list[Any](), dict[str, float]()
    for given in list(targets) if is_list else [targets]:
        if not isinstance(given, Table | Mapping):
            break
        for names, one in given.items() if isinstance(given, Mapping) else [(None, given)]:
            if isinstance(one, Real):
                first = totals.setdefault(str(names), total := float(one))
                if first is not total and first != total:
                    raise DataError(
                        f"The targets for the total of {names} conflict: {first:.12g} and"
                        f" {total:.12g}; keep one"
                    )
            else:
                margins.append(one if names is None else _from_dict(as_margin(names), one))
                stated.append({} if names is None else one)
    else:
        if odd := [name for name, total in totals.items() if not isfinite(total)]:
            raise DataError(f"The target for the total of {odd[0]} is {totals[odd[0]]}")
        if margins or totals:
            return margins, stated, totals
    raise DataError(
        "targets must be one or more Tables, or a dict such as {'sex': {'f': 510, 'm': 490}}"
    )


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
