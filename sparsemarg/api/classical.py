"""The classical tests whose statistics are not those of a maximum-likelihood fit."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, counted, warn
from ..inference.chisquare import ChiSquareTest
from ..inference.classical import equal_odds_ratios, general_association, matched_test
from ..margins.cells import SparseCells, distinct
from ..memory import require
from ..models.names import Margin, as_given, as_margin
from ..results.table import Table, crosstab_of
from ..tables.crosstab import Crosstab
from ..tables.levels import shown
from ..tables.weights import refuse_design

_FEW = 5.0  # records a cell, below which Pearson's statistic is far from chi-square


def cochran_q(table: Table, *items: str) -> ChiSquareTest:
    """Test that matched items are equally often answered yes, by Cochran's Q.

    It is the Cochran-Mantel-Haenszel test with a stratum for each subject, and in that form it
    takes items of more than two levels too. Its variance assumes that the items are exchangeable;
    a fit of `homogeneous(*items)` does not. For two binary items it is McNemar's test.

    Args:
        table: The counts of subjects.
        items: Two or more variables, loose or in a list; by default all. Levels match by label.

    Returns:
        The `statistic`, `df` and `pvalue`. A level counts towards `df` only if some subject has
        both it and another.

    Raises:
        ModelError: If there are fewer than two items, an item shares no level with the others,
            or the table has a survey design.
        DataError: If the table keeps missing answers.

    Examples:
        >>> table = sm.Table.from_array([[[6, 16], [2, 4]], [[2, 4], [6, 6]]], ["A", "B", "C"])
        >>> print(sm.cochran_q(table, "A", "B", "C"))
        8.4706 on 2 df, p = 0.01448

    References:
        Cochran (1950), The comparison of percentages in matched samples.
    """
    return _matched(table, items, "Cochran's Q")


def stuart_maxwell(table: Table, a: str, b: str) -> ChiSquareTest:
    """Test that two matched variables have one distribution, by Stuart and Maxwell's statistic.

    The differences between the margins are compared with their variance under symmetry. With `W`
    for Bhapkar's statistic, which is the Wald test of `homogeneous(a, b)`, it is `W / (1 + W / n)`.

    Args:
        table: The counts of pairs.
        a: One variable.
        b: The other. Their levels match by label.

    Returns:
        The `statistic`, `df` and `pvalue`. A level with no count off the diagonal adds no `df`.

    Raises:
        ModelError: If the variables share no level, or the table has a survey design.
        DataError: If the table keeps missing answers.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["before", "after"])
        >>> round(sm.stuart_maxwell(table, "before", "after").statistic, 4)
        6.7401

    References:
        Stuart (1955), A test for homogeneity of the marginal distributions in a two-way
        classification.
    """
    return _matched(table, (a, b), "The Stuart-Maxwell test")


def cochran_mantel_haenszel(table: Table, a: str, b: str, *, given: Margin) -> ChiSquareTest:
    """Test that two variables are independent in every stratum, against a common association.

    It holds however small the strata are. There is no continuity correction. With more than two
    levels it is the test of general association, which uses no order of the levels.

    Args:
        table: The counts.
        a: One variable.
        b: The other.
        given: The variable, or list of variables, whose cells are the strata.

    Returns:
        The `statistic`, `df` and `pvalue`. `df` is the rank of the statistic's variance.

    Raises:
        ModelError: If a variable is unknown or repeated, or the table has a survey design.
        DataError: If the table keeps missing answers.

    Examples:
        >>> counts = [[[11, 25], [10, 27]], [[16, 4], [22, 10]], [[14, 5], [7, 12]]]
        >>> table = sm.Table.from_array(counts, ["centre", "drug", "cured"])
        >>> print(sm.cochran_mantel_haenszel(table, "drug", "cured", given="centre"))
        3.5244 on 1 df, p = 0.06047

    References:
        Mantel and Haenszel (1959), Statistical aspects of the analysis of data from retrospective
        studies of disease.
    """
    return general_association(_strata(table, a, b, given, "The Cochran-Mantel-Haenszel test"))


def breslow_day(
    table: Table, a: str, b: str, *, given: Margin, tarone: bool = False
) -> ChiSquareTest:
    """Test that two binary variables have the same odds ratio in every stratum.

    It is Pearson's statistic for the model of no three-way interaction, at Mantel and Haenszel's
    odds ratio in place of the maximum-likelihood one. It needs large counts in each stratum.

    Args:
        table: The counts.
        a: One variable, with two levels.
        b: The other, with two levels.
        given: The variable, or list of variables, whose cells are the strata.
        tarone: Whether to make Tarone's correction, without which the statistic is a little large.

    Returns:
        The `statistic`, `df` and `pvalue`. A stratum with an empty row or column is left out.

    Raises:
        ModelError: If `a` or `b` has other than two levels, or the table has a survey design.
        DataError: If the common odds ratio is zero or infinite, or the table keeps missing answers.

    Examples:
        >>> counts = [[[11, 25], [10, 27]], [[16, 4], [22, 10]], [[14, 5], [7, 12]]]
        >>> table = sm.Table.from_array(counts, ["centre", "drug", "cured"])
        >>> print(sm.breslow_day(table, "drug", "cured", given="centre"))
        2.5916 on 2 df, p = 0.2737

    References:
        Breslow and Day (1980), Statistical Methods in Cancer Research, volume 1.
        Tarone (1985), On heterogeneity tests based on efficient scores.
    """
    tables = _strata(table, a, b, given, "The Breslow-Day test")
    for name, size in zip((a, b), tables.shape[1:]):
        if size != 2:
            raise ModelError(
                f"The Breslow-Day test needs two levels, and {name} has {counted(size, 'level')};"
                " fit the log-linear model with no three-way interaction"
            )
    test = equal_odds_ratios(tables, bool(tarone))
    if test.df and (typical := np.median(tables.mean(axis=(1, 2)))) < _FEW:
        warn(
            f"The median stratum has {typical:.1f} records a cell, too few for the Breslow-Day"
            " test's p-value; merge strata"
        )
    return test


def _cells(data: Crosstab, names: Sequence[str], test: str) -> SparseCells:
    """Return the observed cells of the margin of `names`, with its columns in that order."""
    axes = data.axes(names)
    refuse_design(data, test, "fit the model and use its test()")
    cells = data.cells.collapse(ordered := sorted(axes)).listed()
    codes = cells.codes.take(np.searchsorted(ordered, axes), axis=1)
    return SparseCells(tuple(data.shape[axis] for axis in axes), codes, cells.counts)


def _matched(table: Table, items: Sequence[str], test: str) -> ChiSquareTest:
    data = crosstab_of(table)
    names = as_margin((items[0] if len(items) == 1 else items) if items else data.names)
    if len(names) < 2:
        raise ModelError(f"{test} needs at least two variables")
    cells = _cells(data, names, test)
    uses = Counter(label for name in names for label in data.levels[name])
    numbers = {label: i for i, label in enumerate(uses)}
    answers = np.empty(cells.codes.shape, np.int32)
    for j, name in enumerate(names):
        if len(labels := data.levels[name]) > 1 and all(uses[x] == 1 for x in labels):
            raise ModelError(
                f"{name} has the levels {shown(labels)}, which no other variable of the test has;"
                " give them the same labels"
            )
        answers[:, j] = np.array([numbers[x] for x in labels])[cells.codes[:, j]]
    return matched_test(answers, cells.counts, len(numbers))


def _strata(table: Table, a: str, b: str, given: Margin, test: str) -> Floats:
    """Return the two-way table of each stratum that has records."""
    cells = _cells(crosstab_of(table), as_margin([a, b, *as_given(given)]), test)
    r, c = cells.shape[:2]
    stratum: Ints = np.zeros(len(cells.counts), np.int64)
    if len(cells.shape) > 2:
        stratum = distinct(cells.shape[2:], np.ascontiguousarray(cells.codes[:, 2:]))[0]
    size = int(stratum.max()) + 1
    require(32 * size * (r + c) ** 2, f"The tables of {size:,} strata", "merge strata or levels")
    tables = np.zeros((size, r, c))
    tables[stratum, cells.codes[:, 0], cells.codes[:, 1]] = cells.counts
    return tables
