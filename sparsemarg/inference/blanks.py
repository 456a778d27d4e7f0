"""The test that blanks are completely at random: that they say nothing of the given answers.

It asks what Little's (1988) test does, but by variable and not by pattern. Most patterns of a wide
table have a single record, and Little's statistic is then far from chi-square.
"""

import math

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import counted
from ..margins.stack import Stack
from ..models.names import Names
from ..problems.records import Records
from .chisquare import ModelTest
from .quadratic import QuadraticForm, Residuals

_MOST_CELLS = 8000  # blanks times answers
_MOST_LEVELS = 50
_BATCH = 1 << 15  # records


def test_of_blanks(records: Records, names: Names) -> ModelTest:
    """Test that the blanks of some records are completely at random."""
    residuals = _residuals(records, names)
    if residuals is None or not (test := QuadraticForm(residuals).moments().matched()).df:
        reason = "No variable has blanks that the answers to another could bear on."
        return ModelTest(math.nan, 0, "none", reason)
    n_pairs = len(residuals.margins)
    among = f" among {n_pairs + residuals.n_left_out:,}" * bool(residuals.n_left_out)
    reason = (
        f"It is Pearson's statistic for blanks against answers, in {counted(n_pairs, 'pair')} of"
        f" variables{among}. A small p-value says that the blanks are not completely at random."
    )
    return ModelTest(test.statistic, test.df, "margins", reason)


def _residuals(records: Records, names: Names) -> Residuals | None:
    """Return, for each variable's blanks, their residuals at each level of each other variable.

    Each pair is taken on the records that answered the second. Past a size, the variables with most
    blanks and most answers go first. It is `None` if there is no such pair.
    """
    unknown, counts, shape = records.unknown, records.counts, records.shape
    n_blank = np.array([counts @ column for column in unknown.T])
    lacking = [axis for axis in np.argsort(-n_blank, kind="stable").tolist() if n_blank[axis]]
    given = [a for a in np.argsort(n_blank, kind="stable").tolist() if 1 < shape[a] <= _MOST_LEVELS]
    n_pairs = sum(a != b for a in lacking for b in given)
    lacking = lacking[: max(_MOST_CELLS // max(sum(shape[a] for a in given), 1), 20)]
    given = given[
        : np.searchsorted(
            np.cumsum([shape[a] for a in given]), _MOST_CELLS / max(len(lacking), 1), "right"
        )
    ]
    if not (pairs := [(a, b) for a in lacking for b in given if a != b]):
        return None
    stack = Stack(shape, ([axis] for axis in given))
    axes = np.repeat(given, stack.sizes)
    levels = np.concatenate([np.arange(size) for size in stack.sizes])
    observed, totals = np.zeros((len(lacking), stack.size)), np.zeros(stack.size)
    for first in range(0, len(counts), _BATCH):
        rows = slice(first, first + _BATCH)
        x = (records.codes[rows][:, axes] == levels) * counts[rows, None]
        observed += linalg.product(unknown[rows][:, lacking].T.astype(np.float64), x)
        totals += x.sum(axis=0)
    answered = np.repeat(np.add.reduceat(totals, stack.starts), stack.sizes)
    rates = (
        np.repeat(np.add.reduceat(observed, stack.starts, axis=1), stack.sizes, axis=1) / answered
    )
    left, right = np.nonzero(np.array(lacking)[:, None] != axes)
    rate, shares = rates[left, right], totals / answered

    def contributions(which: Ints) -> Floats:
        codes, blanks = records.codes[which][:, axes], unknown[which]
        answers = ((codes == levels) - shares) * ~blanks[:, axes]
        return (blanks[:, lacking][:, left] - rate) * answers[:, right]

    expected = rate * totals[right]
    return Residuals(
        [(names[a], names[b]) for a, b in pairs],
        [shape[b] for _, b in pairs],
        observed[left, right],
        expected,
        1 / np.sqrt(expected * (1 - rate) + 1.0),
        counts,
        contributions,
        n_left_out=n_pairs - len(pairs),
    )
