"""What each record adds to a fit, from its linearisation: the middle of a design's sandwich."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Matrix, Sparse, selection
from ..margins.stack import Stack
from .linearisation import Linearisation
from .survey import Totals, totals_of


class Influence(NamedTuple):
    """What records add to some `fitted` quantities, and to those of the `observed` table."""

    fitted: Totals
    observed: Totals


def influence_of(
    at: Linearisation, codes: Ints, stack: Stack, G: Sparse, rows: Matrix
) -> Influence:
    """Return the influence of records on the quantities whose derivatives by `stack` are `G`.

    `rows` are their derivatives by the coordinates, and `codes` are over all axes of the table.
    """
    own, used = _of_margins(at, codes, stack, G.T), influence_along(at, codes, rows)
    if at.is_dual:
        return Influence(lambda weights: own(weights) - used(weights), own)
    if (given := at.given) is None:
        return Influence(used, own)
    direct = totals_of(lambda which: given(stack, codes[which]), G.T)
    return Influence(lambda weights: used(weights) + direct(weights), own)


def influence_along(at: Linearisation, codes: Ints, rows: Matrix) -> Totals:
    """Return the influence of records on the quantities with these derivatives by coordinates."""
    return scores_along(at, codes, at.information.influence(rows).T)


def scores_along(at: Linearisation, codes: Ints, directions: Matrix) -> Totals:
    """Return the totals of the records' scores, in the directions that are the columns."""
    if (scores_of := at.scores_of) is not None:
        inner = codes if at.score_axes is None else codes.take(np.array(at.score_axes), axis=1)
        return totals_of(lambda which: scores_of(inner[which]), directions)
    return _of_margins(at, codes, Stack(at.estimate.shape, at.statistics or [()]), directions)


def _of_margins(at: Linearisation, codes: Ints, stack: Stack, mix: Matrix) -> Totals:
    indicators: list[Callable[[Ints], Matrix]] = []  # made on first use

    def features(which: Ints) -> Matrix:
        if not indicators:
            indicators.append(stack.incidence if at.meat is None else at.meat.indicators(stack))
        return indicators[0](codes[which])

    return totals_of(features, mix)


def listed(totals: Totals, n_records: int) -> Floats:
    """Return a row for each record's own influence."""
    return totals(selection(np.arange(n_records), np.ones(n_records), n_records))
