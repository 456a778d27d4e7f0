"""The seed of `rake`: a table or records, as weighted patterns of the calibrated columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..arguments import as_names
from ..errors import DataError
from ..io import records
from ..io.columns import Column, choose, doubt_indexes, named_columns, read_column, read_counts
from ..io.counting import Options, count_rows, levels_of
from ..io.survey import DesignColumns
from ..margins.cells import distinct
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels, numbers_in
from ..tables.survey.design import Plan


@dataclass(frozen=True, eq=False)
class Rows:
    """Records to be raked.

    Attributes:
        raw: Their columns, not yet read.
        columns: Those that are read: the table's variables, and any with a target total.
        names: The table's variables.
        base: Each record's design weight.
        plan: Their design: the user's, or one of the weights alone. `None` if those have no name.
        has_design: Whether it is the user's.
    """

    raw: Mapping[str, Any]
    columns: dict[str, Column]
    names: tuple[str, ...]
    base: Floats
    plan: Plan | None
    has_design: bool

    @classmethod
    def read(
        cls, data: Any, names: Any, weights: Any, plan: Plan | None, targeted: Sequence[str]
    ) -> "Rows":
        """Read the variables `names`, and the `targeted` columns."""
        count = str(weights) if isinstance(weights, str | int | np.integer) else None
        if count in targeted:
            raise DataError(f"{count} holds the weights, so it cannot have a target")
        wanted = list(dict.fromkeys([*(variables := as_names(names)), *targeted]))
        raw = named_columns(data, names, lambda _: Options(count, plan=plan).needed(wanted))
        choose(list(raw), Options(count, plan=plan).needed(wanted), None)
        columns = {name: read_column(name, raw[name]) for name in wanted if name != count}
        lengths = {name: len(column) for name, column in columns.items()}
        if not columns:
            raise DataError("The table has no variables: there is no column of labels")
        base = np.ones(next(iter(lengths.values())))
        if weights is not None:
            base = read_counts("of weights", given := weights if count is None else raw[count])
            doubt_indexes({wanted[0]: raw[wanted[0]], "the weights": given})
        records.require_equal_lengths({"the weights": len(base), **lengths})
        if not len(base):
            raise DataError("The table is empty: there are no records")
        if plan is not None:
            design = DesignColumns.read(plan, raw)
            records.require_equal_lengths(lengths | design.lengths(plan))
            base = design.of_rows(plan, np.ones(len(base), bool)).base_weights
        named = plan or (Plan.of_weights(count) if count or weights is None else None)
        kept = tuple(name for name in variables if name != count)
        return cls(raw, columns, kept, base, named, has_design=plan is not None)

    def require_answers(self, names: Sequence[str]) -> None:
        """Raise if one of these columns has a blank."""
        for name in names:
            is_blank = np.array([label is None for label in self.columns[name].labels])
            if len(gaps := np.flatnonzero(is_blank[self.columns[name].index])):
                raise DataError(
                    f"{name} is missing in {len(gaps):,} records, the first being row {gaps[0]};"
                    " every record needs a weight, so drop them or give them a label, or pass"
                    " missing='ignorable' to hold only the others to the target's shares"
                )

    def table(self, names: Sequence[str], weights: Floats, keeps_blanks: bool) -> Crosstab:
        """Return the table of some columns, with these weights as its counts."""
        options = Options(missing="ignorable" if keeps_blanks else "drop")
        tally = count_rows({name: self.columns[name] for name in names}, weights, options)
        return records.finished(tally, options, point_out=False)

    def patterns(
        self, variables: Sequence[str], numeric: Iterable[str], by_weight: bool
    ) -> "Patterns":
        """Return the patterns of some columns, told apart `by_weight` too if that is asked.

        The `variables` come first, with their levels in a table's order.
        """
        columns = {name: self.columns[name] for name in (*variables, *numeric)}
        if by_weight and self.plan:  # the design then needs the columns that its weights are from
            for name in self.plan.weighing:
                columns.setdefault(name, read_column(name, self.raw[name]))
        elif by_weight:
            columns[""] = read_column("of weights", self.base)
        levels, codes = {}, np.empty((len(self.base), len(columns)), np.uint32)
        for i, (name, column) in enumerate(columns.items()):
            if name in variables:
                own = levels_of(name, column, column.index, Options())
            else:
                own = tuple(x for x in dict.fromkeys(column.labels) if x is not None)
            levels[name] = (*own, None)
            codes[:, i] = numbers_in(levels[name], column.labels)[column.index]
        return Patterns.of(levels, codes, self.base)


@dataclass(frozen=True, eq=False)
class Patterns:
    """The distinct rows of some columns, whose last level, `None`, is a blank.

    Attributes:
        which: The pattern of each of the seed's rows.
        weights: The weight of each of those.
    """

    levels: dict[str, Levels]
    codes: Ints
    which: Ints
    weights: Floats

    @classmethod
    def of(cls, levels: dict[str, Levels], codes: Ints, weights: Floats) -> "Patterns":
        """Return the distinct patterns of rows that have these codes and weights."""
        which, firsts = distinct(list(map(len, levels.values())), codes)
        return cls(levels, codes[firsts], which, weights)

    @cached_property
    def base(self) -> Floats:
        """The weight of each pattern."""
        return np.bincount(self.which, self.weights).astype(np.float64)

    def column(self, name: str) -> Ints:
        """Return each pattern's code for a variable."""
        return self.codes[:, list(self.levels).index(name)]

    def scaled(self, factor: float) -> "Patterns":
        """Return the same patterns with every weight multiplied by `factor`."""
        return replace(self, weights=self.weights * factor)
