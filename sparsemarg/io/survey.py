"""Read the columns of a survey design, and pool its rows with their records."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError
from ..tables.levels import Levels, plain
from ..tables.survey.design import Plan
from ..tables.survey.entries import Entries, sums_of
from ..tables.survey.survey import Survey
from .columns import Column, read_column, read_numbers
from .doubts import blanks_among


@dataclass(frozen=True)
class DesignColumns:
    """The design's part of some rows: `keys` into the `labels` of its columns, and its weights."""

    labels: dict[str, Levels]
    keys: dict[str, Ints]
    summed: list[Floats]  # any weights, and then any replicate weights

    @classmethod
    def read(cls, plan: Plan, raw: Mapping[str, Any], first_row: int = 0) -> "DesignColumns":
        """Return the design's columns among the `raw` ones of a dataframe."""
        return cls.checked(
            plan,
            {name: read_column(name, raw[name]) for name in plan.keys},
            {name: read_numbers(name, raw[name]) for name in plan.summed},
            lambda row: f"in row {first_row + row}",
        )

    @classmethod
    def checked(
        cls,
        plan: Plan,
        columns: Mapping[str, Column],
        numbers: Mapping[str, tuple[Floats, Column]],
        where: Callable[[int], str],
    ) -> "DesignColumns":
        """Return the columns, unless one has a blank or a bad weight, which `where` locates."""
        for name, (values, column) in numbers.items():
            least = 0.0 if name == plan.design.weights else -np.inf  # as replicates may be
            if len(bad := np.flatnonzero(~np.isfinite(values) | (values < least))):
                label = plain(column.labels[column.index[bad[0]]])
                raise DataError(
                    f"The weight {name} is {'blank' if label is None else repr(label)}"
                    f" {where(int(bad[0]))}; a weight is a finite number that is not negative, so"
                    " correct it, or give 0 to a row that stands for nobody"
                )
        labels, keys = dict[str, Levels](), dict[str, Ints]()
        for name, column in columns.items():
            used = np.flatnonzero(np.bincount(index := column.index % max(len(column.labels), 1)))
            number = dict.fromkeys(map(column.labels.__getitem__, used.tolist()), 0)
            number = {label: i for i, label in enumerate(number)}
            moves = np.array([number.get(label, 0) for label in column.labels], np.uint32)
            labels[name], keys[name] = tuple(number), moves[index]
            if name in plan.named and (blanks := blanks_among(labels[name])):
                raise DataError(
                    f"The design's column {name} is {blanks[0] or 'blank'}"
                    f" {where(int((keys[name] == number[blanks[0]]).argmax()))}; every row needs"
                    " one, so fill it in, or remove the rows that were not sampled"
                )
        return cls(labels, keys, [numbers[name][0] for name in plan.summed])

    def lengths(self, plan: Plan) -> dict[str, int]:
        """Return the number of rows in each column."""
        return {name: len(x) for name, x in [*self.keys.items(), *zip(plan.summed, self.summed)]}

    def of_rows(self, plan: Plan, is_kept: "np.ndarray", rows: Floats | None = None) -> Survey:
        """Return the survey in which each kept row is a record of its own, in their order."""
        codes = np.empty((np.count_nonzero(is_kept), 0), np.uint8)
        return Survey(plan, self.entries({}, codes, is_kept, rows))

    def entries(
        self, levels: dict[str, Levels], codes: Ints, is_kept: "np.ndarray", rows: Floats | None
    ) -> Entries:
        """Return an entry for each row. Those that are kept have these `codes`, in order.

        Each may stand for several identical `rows`.
        """
        rows = np.ones(len(is_kept)) if rows is None else rows
        if (rows % 1).any():
            raise DataError(
                "Under a design, a count is a whole number of identical rows; name a column of"
                " weights in Design(weights=...)"
            )
        weights, *replicates = self.summed or [np.ones(len(rows))]
        record = np.where(is_kept & (weights > 0), np.cumsum(is_kept) - 1, -1)
        sums, gram = sums_of(rows, weights, replicates)
        which = slice(None) if rows.all() else rows > 0
        keys = {name: column[which] for name, column in self.keys.items()}
        return Entries(levels, codes, record[which], self.labels, keys, sums[which], gram)
