"""Counts with their variables and labels: what a `Table` holds, and what the package works on."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from math import prod
from typing import Any, NoReturn

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..arguments import as_names
from ..errors import DataError, ModelError, TooLargeError, in_figures, listing, unknown
from ..margins.cells import Cells, SparseCells, code_type, tabulate
from ..margins.stack import Stack
from ..memory import require
from .levels import MISSING, Levels, followed_by, numbers_in
from .survey.entries import Entries, joined
from .survey.survey import Survey
from .tally import Tally, merged

_MOST_ARRAY_AXES = 32


class Crosstab:
    """Stored cells, with the labels along each axis.

    Attributes:
        dropped: The rows that were left out for a missing value.
        has_counts: False if it only gives a model its levels and its sampling totals.
        survey: The sample, if it has a design. The counts then add up to its number of records.
        weight_column: A column that was read as counts, but looks like survey weights.
    """

    survey: Survey | None = None
    weight_column: str | None = None

    def __init__(
        self, levels: dict[str, Levels], cells: Cells, dropped: int = 0, has_counts: bool = True
    ) -> None:
        self.levels, self._cells, self.dropped, self.has_counts = levels, cells, dropped, has_counts
        self.names, self.shape = tuple(levels), tuple(map(len, levels.values()))
        self.axis = {name: axis for axis, name in enumerate(levels)}
        with np.errstate(over="ignore"):
            self.total = float(cells.counts.sum())
        if not 1e-100 < self.total < 1e100:
            raise DataError(
                f"The counts add up to {self.total:g}; rescale them to a total between 1e-100"
                " and 1e100"
            )

    @staticmethod
    def of(levels: dict[str, Levels], cells: Cells, dropped: int = 0) -> "Crosstab":
        """Return a crosstab, which is incomplete if any cell has the last level `MISSING`."""
        if next(iter(levels.values()))[-1] is not MISSING:
            return Crosstab(levels, cells, dropped)
        levels, cells = {name: own[:-1] for name, own in levels.items()}, cells.listed()
        if unasked := [name for name, own in levels.items() if not own]:
            raise DataError(f"{unasked[0]} is missing in every record; leave it out")
        shape = tuple(map(len, levels.values()))
        if (cells.codes == shape).any():
            return IncompleteCrosstab(levels, cells, dropped)
        codes = cells.codes.astype(code_type(shape))
        return Crosstab(levels, SparseCells(shape, codes, cells.counts).packed(), dropped)

    @staticmethod
    def of_survey(survey: Survey, dropped: int = 0) -> "Crosstab":
        """Return the crosstab of a sample's scaled weights."""
        entries, counts = survey.entries, survey.counts
        levels = {name: followed_by(own, MISSING) for name, own in entries.levels.items()}
        shape = tuple(map(len, levels.values()))
        cells = SparseCells(shape, entries.codes[counts > 0], counts[counts > 0])
        table = Crosstab.of(levels, cells, dropped)
        table.survey = survey
        return table

    def sampled_like(self, other: "Crosstab") -> "Crosstab":
        """Give this new crosstab what is known of how another was sampled, and return it."""
        self.survey, self.weight_column = other.survey, other.weight_column
        return self

    @property
    def scale(self) -> float:
        """How many in the population a count of one stands for. Users see counts times this."""
        return 1.0 if self.survey is None else self.survey.scale

    @property
    def cells(self) -> Cells:
        return self._cells

    @property
    def n_cells(self) -> int:
        return prod(self.shape)

    @property
    def n_observed(self) -> int:
        return self._cells.n_observed

    @property
    def unit(self) -> float:
        """The scale of a small count: one observation, or the mean count where that is less."""
        return min(1.0, self.total / self.n_observed)

    @property
    def is_fractional(self) -> bool:
        """Whether any of the first counts is not a whole number."""
        return bool((self._cells.counts[:100_000] % 1).any())

    def margin(self, *names: Any) -> Floats:
        return self._cells.margin(self.array_axes(names))

    def counts_in(self, axes: Sequence[int]) -> Floats:
        """Return the counts summed over all other axes."""
        return self.cells.margin(axes)

    def coded(self) -> "Crosstab":
        """Return the same counts with `MISSING` as a last level of every variable."""
        levels = {name: followed_by(own, MISSING) for name, own in self.levels.items()}
        cells = self._cells.listed().relevel(tuple(map(len, levels.values())), {})
        return Crosstab(levels, cells, self.dropped).sampled_like(self)

    def size_text(self) -> str:
        return f"{self.n_observed:,} observed, total {self.total * self.scale:,.10g}"

    def plus(self, other: "Crosstab") -> "Crosstab":
        """Return the sum of two crosstabs, matched by name and by label."""
        a, b = self, other
        if isinstance(a, IncompleteCrosstab) or isinstance(b, IncompleteCrosstab):
            a, b = a.coded(), b.coded()
        if odd := [n for n in (*a.names, *b.names) if (n in a.axis) != (n in b.axis)]:
            raise DataError(f"Tables add only if they have the same variables; one lacks {odd[0]}")
        total = merged(a.tally(a.names), b.tally(a.names))
        table = Crosstab.of(total.levels, total.cells.packed(), total.dropped)
        if not (a.survey or b.survey):
            return table.sampled_like(a if a.weight_column else b)
        if not (a.survey and b.survey and a.survey.plan == b.survey.plan):
            raise DataError("Tables add only if they have the same design, or none")
        entries = joined([a.survey.entries, b.survey.entries], table.levels)
        return Crosstab.of_survey(Survey(a.survey.plan, entries), total.dropped)

    def domain(self, chosen: Mapping[str, Levels], leave_out: Sequence[str] = ()) -> "Crosstab":
        """Return the records that have these labels, without the variables in `leave_out`.

        Under a design, the other records still count as their clusters.
        """
        levels = {n: chosen.get(n, own) for n, own in self.levels.items() if n not in leave_out}
        if not levels:
            raise DataError(f"Fixing {listing(leave_out)} leaves no variable")
        cells = self.coded().cells.listed()
        entries = self.survey.entries if self.survey else Entries.of(self.levels, cells)
        codes = entries.coded_as(chosen)
        is_kept = np.asarray((codes < [len(own) for own in chosen.values()]).all(axis=1))
        entries = entries.within(is_kept).over(levels).pooled()
        if not len(entries.codes):
            raise DataError(f"No record has those labels of {listing(chosen)}")
        if self.survey:
            return Crosstab.of_survey(Survey(self.survey.plan, entries))
        levels = {name: followed_by(own, MISSING) for name, own in levels.items()}
        counts = entries.sums[entries.record >= 0, 0]
        cells = SparseCells(tuple(map(len, levels.values())), entries.codes, counts)
        return Crosstab.of(levels, cells).sampled_like(self)

    def tally(self, names: Sequence[str]) -> Tally:
        cells, axes = self._cells.listed(), self.axes(names)
        if axes != sorted(axes):
            shape = tuple(self.shape[axis] for axis in axes)
            cells = tabulate(shape, cells.codes.take(axes, axis=1), cells.counts)
        return Tally({name: self.levels[name] for name in names}, cells, dropped=self.dropped)

    def split(self, names: Sequence[str]) -> dict[Any, "Crosstab"]:
        """Return the crosstab of the other variables in each observed group, keyed by labels."""
        others = [name for name in self.names if name not in names]
        if not others:
            raise DataError(f"Splitting by {listing(names)} leaves no variable to model")
        tally, k = self.tally([*names, *others]), len(names)
        cells, levels = tally.cells, {name: self.levels[name] for name in others}
        cuts = np.flatnonzero((cells.codes[1:, :k] != cells.codes[:-1, :k]).any(axis=1)) + 1
        groups, whole = {}, Crosstab.of_survey(self.survey) if self.survey else self
        for codes, counts in zip(np.split(cells.codes, cuts), np.split(cells.counts, cuts)):
            key = tuple(self.levels[name][i] for name, i in zip(names, codes[0].tolist()))
            shape = cells.shape[k:]
            part = SparseCells(shape, codes[:, k:].astype(code_type(shape), "C"), counts)
            group = Crosstab.of(levels, part.packed()).sampled_like(self)
            if self.survey and MISSING not in key:
                group = whole.domain({name: (x,) for name, x in zip(names, key)}, names)
            groups[key if k > 1 else key[0]] = group
        return groups

    def levels_of(self, axes: Iterable[int]) -> dict[str, Levels]:
        return {self.names[axis]: self.levels[self.names[axis]] for axis in axes}

    def axes(self, names: Iterable[str]) -> list[int]:
        try:
            return [self.axis[str(name)] for name in names]
        except KeyError as error:
            message = unknown(name := str(error.args[0]), self.names, "variable")
            if self.survey and name in self.survey.plan.strata + self.survey.plan.clusters:
                message += "; it is in the design, and is a variable too only if columns names it"
            raise ModelError(message) from None

    def size_of(self, names: Iterable[str]) -> int:
        """Return the number of cells in a margin."""
        return prod(self.shape[axis] for axis in self.axes(names))

    def array_axes(self, names: Sequence[Any], copies: int = 1) -> list[int]:
        """Return the axes of `names`, loose or in one list; raise if their array is too large."""
        names = as_names(names[0] if len(names) == 1 else names)
        axes, size = self.axes(names), self.size_of(names)
        way_out = "ask for a margin of a few variables instead, with .margin(...)"
        require(8 * copies * size, f"An array of {in_figures(size)} cells", way_out)
        limits.DENSE_CELLS.check(size, "The array")
        if len(axes) > _MOST_ARRAY_AXES:
            raise TooLargeError(f"An array cannot have {len(axes)} axes; {way_out}")
        return axes

    def with_levels(self, wider: Mapping[str, Levels]) -> "Crosstab":
        """Return the same counts, with empty levels added to the variables in `wider`."""
        if not wider:
            return self
        levels = {**self.levels, **wider}
        moves = {self.axis[n]: numbers_in(wider[n], self.levels[n]) for n in wider}
        cells = self._cells.relevel(tuple(map(len, levels.values())), moves)
        return Crosstab.of(levels, cells, self.dropped).sampled_like(self)

    def without_levels(self, unused: Mapping[str, Ints]) -> "Crosstab":
        """Return the same counts without some empty levels, given by their numbers."""
        own = self.coded() if isinstance(self, IncompleteCrosstab) else self
        levels, moves = dict(own.levels), dict[int, Ints]()
        for name, numbers in unused.items():
            kept = np.isin(np.arange(len(levels[name])), numbers, invert=True)
            levels[name] = type(levels[name])(compress(levels[name], kept))
            moves[self.axis[name]] = np.cumsum(kept) - 1
        cells = own.cells.listed().relevel(own.shape, moves)
        shape = tuple(map(len, levels.values()))
        cells = SparseCells(shape, cells.codes.astype(code_type(shape)), cells.counts)
        return Crosstab.of(levels, cells.packed(), self.dropped).sampled_like(self)


class IncompleteCrosstab(Crosstab):
    """A crosstab that keeps partly answered records. The code past the last level is a blank."""

    @property
    def cells(self) -> NoReturn:
        raise DataError(
            "This needs complete records, and the table was made with missing='ignorable'; fit a"
            " model to it and use the fit, or make it with missing='drop'"
        )

    def margin(self, *names: Any) -> Floats:
        """Return a margin of the records that answered all of its variables."""
        counts = super().margin(*names)
        return counts[(slice(-1),) * counts.ndim].copy()

    def size_text(self) -> str:
        cells = self._cells.listed()
        partial = cells.counts[(cells.codes == self.shape).any(axis=1)].sum()
        total, partial = self.total * self.scale, partial * self.scale
        return f"total {total:,.10g}, of which {partial:,.10g} partly answered"

    def split(self, names: Sequence[str]) -> dict[Any, Crosstab]:
        groups = self.coded().split(names)
        if any(MISSING in (key if len(names) > 1 else [key]) for key in groups):
            raise DataError("Some records lack the variable that they are to be grouped by")
        return groups

    def with_levels(self, wider: Mapping[str, Levels]) -> Crosstab:
        if not wider:
            return self
        return self.coded().with_levels({n: followed_by(own, MISSING) for n, own in wider.items()})


def cell_text(levels: Mapping[str, Levels], stack: Stack, place: int) -> str:
    """Describe by its labels the cell at `place` of a stack over the variables of `levels`."""
    which, names = stack.margin_of(place), list(levels)
    axes = stack.margins[which]
    cell = np.unravel_index(place - stack.starts[which], stack.shape_of(axes))
    return ", ".join(f"{names[a]}={levels[names[a]][level]!r}" for a, level in zip(axes, cell))
