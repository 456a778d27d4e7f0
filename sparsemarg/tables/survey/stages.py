"""The stages of a sample: which units were drawn within which, and from how many."""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ...errors import DataError, counted, listing
from ...margins.cells import distinct
from ..levels import in_default_order, numbers_in
from .design import Plan
from .entries import ROWS, Entries


@dataclass(frozen=True, eq=False)
class Stage:
    """Units that were drawn within groups: the strata, or the units of the stage before.

    Attributes:
        unit: Each entry's unit. Units are numbered group by group, in the order of their labels.
        group: Each unit's group.
        copies: How many units each stands for, which is more than one where rows are the units.
        sizes: The number of units drawn in each group.
        fractions: The share of each group's population that they are; 0 with replacement.
        chances: The chance that each group was itself drawn.
        columns: The columns that name a group.
    """

    unit: Ints
    group: Ints
    copies: Floats
    sizes: Floats
    fractions: Floats
    chances: Floats
    columns: tuple[str, ...]

    @property
    def group_of_entries(self) -> Ints:
        return self.group[self.unit]

    def name_of(self, group: int, entries: Entries) -> str:
        """Describe a group by its labels."""
        return _described(entries, self.columns, int((self.group_of_entries == group).argmax()))


def stages_of(plan: Plan, entries: Entries) -> list[Stage]:
    """Return the stages. Raises `DataError` for a population that cannot be right."""
    stages, columns = list[Stage](), plan.strata
    group: Ints = np.zeros(len(entries.record), np.int64)
    for name in plan.strata:
        group = _nested(group, entries, name)[0]
    chances = np.ones(int(group.max()) + 1)
    for depth, name in enumerate(plan.clusters or [""]):
        if name:
            unit, firsts = _nested(group, entries, name)
            copies = np.ones(len(firsts))
        else:
            unit = firsts = np.arange(len(group))
            copies = entries.sums[:, ROWS]
        sizes = np.bincount(group[firsts], copies).astype(np.float64)
        fractions = np.zeros(len(sizes))
        if depth < len(plan.population):
            fractions = _fractions(entries, plan.population[depth], columns, group, sizes)
        stages.append(Stage(unit, group[firsts], copies, sizes, fractions, chances, columns))
        group, chances, columns = unit, (chances * fractions)[group[firsts]], (*columns, name)
    return stages


def variance_factors(plan: Plan, entries: Entries, stage: Stage) -> Floats:
    """Return what each group's sum of squares is multiplied by, with `lonely` applied."""
    left, rule = stage.chances * (1 - stage.fractions), plan.design.lonely
    is_lonely = (stage.sizes == 1) & (left > 1e-9)
    factors = left * stage.sizes / np.maximum(stage.sizes - 1, 1)
    if not is_lonely.any():
        return factors
    is_first = stage.columns == plan.strata
    if is_first and is_lonely.all() and plan.strata:
        raise DataError(
            f"Every stratum of {listing(plan.strata)} has one cluster, so no variance can be"
            " estimated; merge strata, or check that strata and clusters are not swapped"
        )
    if is_first and is_lonely.all():
        unit = f"cluster of {plan.clusters[0]}" if plan.clusters else "row"
        raise DataError(
            f"The sample is one {unit}, so no variance can be estimated; give every row of the"
            " sample, and take a part with Table.domain"
        )
    if rule == "error" or (rule == "average" and is_lonely.all()):
        where, others = stage.name_of(int(is_lonely.argmax()), entries), int(is_lonely.sum()) - 1
        raise DataError(
            f"The {'stratum' if is_first else 'cluster'} {where} has only one"
            f" {'cluster' if plan.clusters and is_first else 'unit'}"
            f"{f', as do {others:,} more' * bool(others)}, which gives no variance; merge it with"
            " another, or pass lonely='adjust', 'average' or 'certainty' to Design (--lonely)"
        )
    if rule == "adjust":
        return factors
    return factors * ~is_lonely / (1 - is_lonely.mean() * (rule == "average"))


def _nested(outer: Ints, entries: Entries, name: str) -> tuple[Ints, Ints]:
    """Number the labels of a column within each `outer` group, and return an entry of each."""
    labels = entries.labels[name]
    ranks = numbers_in(in_default_order(labels), labels)[entries.keys[name]]
    codes = np.column_stack([outer, ranks]).astype(np.uint32)
    return distinct([int(outer.max()) + 1, len(labels)], codes)


def _fractions(
    entries: Entries, name: str, columns: tuple[str, ...], group: Ints, sizes: Floats
) -> Floats:
    """Return each group's sampling fraction, from the column `name` of sizes or fractions."""
    labels = entries.labels[name]
    if odd := [x for x in labels if not (isinstance(x, int | float) and x > 0)]:
        raise DataError(
            f"The population column {name} holds {odd[0]!r}; it needs the number of units that were"
            " drawn from, or the fraction drawn"
        )
    values, population = np.array(labels, np.float64)[entries.keys[name]], np.zeros(len(sizes))
    population[group] = values
    if len(differs := np.flatnonzero(~np.isclose(values, population[group], 1e-6, 0))):
        i = differs[0]
        raise DataError(
            f"The population column {name} has both {values[i]:g} and {population[group[i]]:g} in"
            f" {_described(entries, columns, i)}; it needs one value in each stratum, so check"
            " strata="
        )
    if population.max() <= 1:
        return population
    if len(short := np.flatnonzero(population < sizes * (1 - 1e-9))):
        where = _described(entries, columns, int((group == short[0]).argmax()))
        raise DataError(
            f"The population column {name} has {population[short[0]]:g} in {where}, fewer than the"
            f" {counted(int(sizes[short[0]]), 'unit')} drawn there; give the number that they were"
            " drawn from, or leave population out"
        )
    return np.minimum(sizes / population, 1.0)


def _described(entries: Entries, columns: tuple[str, ...], entry: int) -> str:
    named = (f"{name}={entries.labels[name][entries.keys[name][entry]]!r}" for name in columns)
    return ", ".join(named) or "the sample"
