"""What an edge is worth: the deviance that it removes, less the price of its parameters."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels import association
from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.threads import over_chunks

from ... import linalg
from ...inference.chisquare import as_float
from ...margins.cells import tabulate
from ...margins.stack import Axes
from ...memory import require
from ...solutions.survey_criteria import excess_of_margin
from ...tables.crosstab import Crosstab, IncompleteCrosstab

_MOST_COUNTED = 1 << 20  # cells of a margin; a larger one is listed by sorting
_MOST_INDICATORS = 6000  # levels of all variables, whose two-way margins one product gives
_HELD = 4_000_000  # numbers in one batch of indicators
_LEAST_EFFECT = 0.5  # a design effect from few clusters is not trusted to be any less


class Edge(NamedTuple):
    """Two axes, with their common neighbours."""

    a: int
    b: int
    given: Axes


class EdgeScores:
    """The scores of edges in a table, each worked out once.

    `criterion` is "bic", "aic" or "test". A test is at the level `alpha`, shared among all pairs.
    With blanks, an edge is scored on the records that have all of its margin.
    """

    def __init__(self, table: Crosstab, criterion: str, alpha: float) -> None:
        cells = (table.coded() if isinstance(table, IncompleteCrosstab) else table).cells.listed()
        self.table, self._criterion, self._shape = table, criterion, np.array(table.shape)
        self._codes, self._counts = cells.codes, cells.counts
        self._columns = np.ascontiguousarray(cells.codes.T)
        self._level = alpha / max(math.comb(len(table.shape), 2), 1)
        self._deviances: dict[Edge, float] = {}
        self._pairs = self._of_all_pairs()
        self.price = cache(self._price)
        self._excess = cache(self._excess_of)

    def df(self, edge: Edge) -> int:
        shape = self.table.shape
        return (shape[edge.a] - 1) * (shape[edge.b] - 1) * math.prod([shape[x] for x in edge.given])

    def deviances(self, edges: Sequence[Edge]) -> list[float]:
        """Return the deviance that each edge removes."""
        known = self._deviances
        if new := [edge for edge in edges if edge not in known]:
            known.update(zip(new, self._counted(new)))
        return [known[edge] for edge in edges]

    def gain(self, edge: Edge) -> float:
        """Return by how much an edge betters the criterion; or its statistic, less the critical."""
        return self.deviances([edge])[0] - self.design_effect(edge) * self.price(self.df(edge))

    def bounds(self, edges: Sequence[Edge]) -> list[float]:
        """Return the most that each edge's `gain` can be. That is quick even under a design."""
        effect = _LEAST_EFFECT if self.table.survey else 1.0
        return [x - effect * self.price(self.df(e)) for e, x in zip(edges, self.deviances(edges))]

    def pair_bounds(self) -> Floats:
        """Return the `bounds` of all pairs with no common neighbour, in an upper triangle."""
        dfs, which = np.unique(self._shape - 1, return_inverse=True)
        prices = np.array([[self.price(int(a * b)) for a in dfs] for b in dfs])
        effect = _LEAST_EFFECT if self.table.survey else 1.0
        return self._pairs - effect * prices[np.ix_(which, which)]

    def design_effect(self, edge: Edge) -> float:
        """Return the mean design effect of an edge's parameters, by Rao and Scott's closed form."""
        if self.table.survey is None or not (df := as_float(self.df(edge))):
            return 1.0
        a, b, given = edge
        sets = (*given, a, b), (*given, a), (*given, b), given
        whole, first, second, inner = (self._excess(tuple(sorted(axes))) for axes in sets)
        return max(1 + (whole - first - second + inner) / df, _LEAST_EFFECT)

    def _price(self, df: int) -> float:
        """Return the deviance that `df` parameters must remove, in a simple sample."""
        if not 0 < (size := as_float(df)) < 1e15:
            return 1e300
        if self._criterion != "test":
            return size * (2.0 if self._criterion == "aic" else math.log(max(self.table.total, 2)))
        from scipy.special import chdtri, fdtri

        if survey := self.table.survey:  # the design effect is estimated too
            return size / float(fdtri(size * survey.df, size, self._level))
        return float(chdtri(size, self._level))

    def _excess_of(self, axes: Axes) -> float:
        assert self.table.survey
        names = tuple(self.table.names[axis] for axis in axes)
        return excess_of_margin(self.table.survey, names) if names else 0.0

    def _of_all_pairs(self) -> Floats:
        k, starts = len(self._shape), np.append(0, np.cumsum(self._shape))
        out, size = np.full((k, k), -np.inf), int(starts[-1])
        if size > min(_MOST_INDICATORS, 8 * k):
            pairs = np.triu_indices(k, 1)
            out[pairs] = self._counted([Edge(a, b, ()) for a, b in zip(*np.array(pairs).tolist())])
            return out
        require(24 * size**2, f"The two-way margins of {k:,} variables", "use fewer")
        square, step = np.zeros((size, size)), _HELD // size + 1
        owner = np.repeat(np.arange(k), self._shape)
        levels = (np.arange(size) - starts[owner]).astype(self._codes.dtype)
        for first in range(0, len(self._counts), step):
            rows = self._codes[first : first + step].take(owner, axis=1) == levels
            square += linalg.gram(rows * np.sqrt(self._counts[first : first + step, None]))
        association.pair_deviances(square, starts, out)
        return out

    def _counted(self, edges: Sequence[Edge]) -> list[float]:
        shape, out = self.table.shape, np.empty(len(edges))
        sets = [(*given, a, b) for a, b, given in edges]
        is_small = np.array([math.prod([shape[x] for x in s]) <= _MOST_COUNTED for s in sets], bool)
        small = [axes for axes, is_so in zip(sets, is_small) if is_so]
        axes, found = np.fromiter(chain(*small), np.int64), np.empty(len(small))
        ends, data = np.cumsum([0, *map(len, small)]), (self._columns, self._counts, self._shape)
        over_chunks(
            lambda i, j: association.conditional_deviances(
                *data, axes, ends[i : j + 1], found[i:j]
            ),
            len(small),
            cost=2 * len(self._counts),
        )
        out[is_small] = found
        out[~is_small] = [self._listed(sets[i]) for i in np.flatnonzero(~is_small)]
        return out.tolist()

    def _listed(self, axes: Axes) -> float:
        """Return the deviance of the last two of some axes given the others, from listed cells."""
        codes, shape = self._codes.take(axes, axis=1), self._shape.take(axes)
        cells = tabulate(tuple(shape.tolist()), codes, self._counts * (codes < shape).all(axis=1))

        def entropy(*dropped: int) -> float:
            n = cells.collapse(np.delete(np.arange(len(axes)), dropped).tolist()).counts
            return float(n @ np.log(n))

        if not cells.n_observed:
            return 0.0
        n, total = cells.counts, cells.counts.sum()
        inner = entropy(-1, -2) if len(axes) > 2 else total * math.log(total)
        return max(2 * (float(n @ np.log(n)) - entropy(-1) - entropy(-2) + inner), 0.0)
