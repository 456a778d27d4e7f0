"""A product of conditional probability tables, as one vector.

The tables lie end to end, each with a row for every cell of its parents. Tied nodes share a table.
With covariates the last table has a row for each of their patterns, which is not free but follows
a multinomial logit. A *point* is the free probabilities, and then the coefficients of that logit.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError, in_figures, listing
from ..factors.circuit import Scope
from ..io.counting import Options
from ..margins.cells import SparseCells, sort_keys, tabulate
from ..margins.stack import Axes
from ..memory import require
from ..models.base import Term
from ..models.covariates import Formulas, covariate_frame
from ..models.formula import Formula
from ..models.graphs import Graph
from ..models.loglinear import Loglinear
from ..models.names import Names, margin_text
from ..models.network import NetworkTerm, Node
from ..tables.crosstab import Crosstab
from .records import Records

_MOST_REPEATED = 10**6  # records, from which a formula takes any mean or quantile


@dataclass(frozen=True, eq=False)
class ClassCovariates:
    """The distinct `patterns` of the covariates on `axes`, and a row of the design `X` for each."""

    axes: Axes
    patterns: SparseCells
    formulas: Formulas
    X: Floats
    of_records: Ints  # the pattern of each record

    @classmethod
    def of(cls, formula: Formula, table: Crosstab, records: Records) -> "ClassCovariates":
        axes = tuple(sorted(set(table.axes(formula.columns.values()))))
        shape, codes = (
            tuple(table.shape[a] for a in axes),
            records.codes.take(np.array(axes, int), 1),
        )
        patterns = tabulate(shape, codes, records.counts)
        which = np.unique(sort_keys(shape, codes), return_inverse=True)[1]
        times = np.ceil(patterns.counts * min(1.0, _MOST_REPEATED / table.total)).astype(np.int64)
        raw, levels = {"": np.zeros(times.sum())}, {}
        for (name, own), column in zip(table.levels_of(axes).items(), patterns.codes.T):
            are_numbers = all(type(label) in (int, float) for label in own)
            labels = np.array(own) if are_numbers else np.fromiter(own, object)
            raw[name] = labels[np.repeat(column, times)]
            if not are_numbers:
                levels[name] = tuple(own[i] for i in np.unique(column))
        frame = covariate_frame(raw, list(raw)[1:], Options(levels=levels))[0]
        formulas, X = Formulas.fitted([formula], frame)
        formulas.require_independent(X := X[np.cumsum(times) - 1], patterns.counts)
        return cls(axes, patterns, formulas, X, which)

    @cached_property
    def whitener(self) -> Floats:
        """The matrix `T` for which the columns of `X T'` are orthonormal over the records."""
        shares = self.patterns.counts / self.patterns.counts.sum()
        return linalg.whitener(linalg.product(self.X.T * shares, self.X), 0.0)

    @cached_property
    def standardised(self) -> Floats:
        """The design in which a point has its coefficients."""
        return linalg.product(self.X, self.whitener.T)


class Network:
    """The layout of the tables of some `nodes`, over the variables of `table`.

    Attributes:
        shape: That of the table, and with covariates the number of their patterns.
        scopes: Each node's variables, parents first, and where its table starts.
        n_free: The entries that come before those that covariates give.
        n_fixed: The first entries, which are the shares of strata that sampling fixed.
        starts: Where each row starts.
        row: The row of each entry.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        table: Crosstab,
        has_strata: bool,
        covariates: ClassCovariates | None,
    ) -> None:
        self.nodes, self.covariates, self.shape = nodes, covariates, table.shape
        self.scopes: list[Scope] = []
        self.size, lengths, tied = 0, [], dict[Hashable, tuple[Node, int]]()
        for node in nodes[bool(covariates) :]:
            names = node.parents + node.children
            first, start = tied.get(node.tie, (node, self.size))
            _require_same_levels(first.parents + first.children, names, table)
            self.scopes.append(Scope(tuple(table.axes(names)), start))
            if first is node:
                self.size += table.size_of(names)
                what = f"The {in_figures(table.size_of(names))} cells of {margin_text(names)}"
                require(2000 * self.size, what, "give those variables fewer parents or levels")
                lengths.append(np.full(table.size_of(node.parents), table.size_of(node.children)))
            if node.tie is not None:
                tied[node.tie] = first, start
        self.n_free, self.n_fixed = self.size, table.size_of(nodes[0].children) * has_strata
        self.n_free_rows, self.n_coefficients = sum(map(len, lengths)), 0
        if covariates:
            (axis,), n_patterns = table.axes(nodes[0].children), len(covariates.X)
            self.scopes.insert(0, Scope((len(self.shape), axis), self.size))
            lengths.append(np.full(n_patterns, n_classes := self.shape[axis]))
            self.shape, self.size = (*self.shape, n_patterns), self.size + n_patterns * n_classes
            self.n_coefficients = covariates.X.shape[1] * (n_classes - 1)
        sizes = np.concatenate(lengths)
        self.starts: Ints = np.cumsum(sizes) - sizes
        self.row: Ints = np.repeat(np.arange(len(sizes)), sizes)

    @property
    def n_parameters(self) -> int:
        return self.n_free - self.n_free_rows - max(self.n_fixed - 1, 0) + self.n_coefficients

    def table_of(self, values: Floats, scope: Scope) -> Floats:
        """Return a view of one node's entries, with an axis for each of its variables."""
        shape = [self.shape[axis] for axis in scope.variables]
        return values[scope.start : scope.start + prod(shape)].reshape(*shape, *values.shape[1:])

    def totals(self, entries: Floats) -> Floats:
        """Return the total of each entry's row. There may be a column for each point."""
        n_rows = self.row[len(entries) - 1] + 1
        return np.add.reduceat(entries, self.starts[:n_rows])[self.row[: len(entries)]]

    def values(self, point: Floats) -> Floats:
        """Return every probability at a point, or at one in each column."""
        if not self.covariates:
            return point
        prior = self.prior(self.covariates.standardised, point)
        return np.concatenate([point[: self.n_free], prior.reshape(-1, *point.shape[1:])])

    def prior(self, standardised: Floats, point: Floats) -> Floats:
        """Return the probabilities of the classes, for each row of a standardised design."""
        logits = np.tensordot(standardised, self.coefficients(point), 1)
        logits = np.concatenate([np.zeros((len(logits), 1, *point.shape[1:])), logits], axis=1)
        odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -100.0))
        return odds / odds.sum(axis=1, keepdims=True)

    def coefficients(self, point: Floats) -> Floats:
        """Return a view of a point's coefficients, by column of the design and by later class."""
        assert self.covariates is not None
        n_columns = self.covariates.X.shape[1]
        shape = n_columns, self.n_coefficients // n_columns, *point.shape[1:]
        return point[self.n_free :].reshape(shape)

    def contains(self, other: "Network") -> bool:
        """Return whether the tables of this network can be any that those of `other` can."""
        theirs, ties = {node.children: node for node in other.nodes}, dict[Hashable, object]()
        for node in self.nodes:
            inner = theirs.get(node.children)
            if inner is None or not set(inner.parents) <= set(node.parents):
                return False
            shape = inner.tie, [node.parents.index(name) for name in inner.parents]
            if node.tie is not None and (
                inner.tie is None or ties.setdefault(node.tie, shape) != shape
            ):
                return False
        if not self.covariates or not other.covariates:
            return not (other.covariates and len(other.covariates.X) > 1)
        ours, inner_X = (x.standardised[x.of_records] for x in (self.covariates, other.covariates))
        if len(ours) != len(inner_X) or self.covariates.axes != other.covariates.axes:
            return set(other.covariates.formulas.names) <= set(self.covariates.formulas.names)
        return np.allclose(ours @ linalg.least_squares(ours, inner_X), inner_X, atol=1e-6)

    def relabelled(self, point: Floats, orders: Mapping[int, Ints]) -> Floats:
        """Return the same point with the levels of some latent axes taken in these orders."""
        moved = point.copy()
        for scope in {x.start: x for x in self.scopes if x.start < self.n_free}.values():
            index = [orders.get(axis, range(self.shape[axis])) for axis in scope.variables]
            self.table_of(moved, scope)[...] = self.table_of(point, scope)[np.ix_(*index)]
        if self.covariates:
            beta = np.pad(self.coefficients(point), [(0, 0), (1, 0)])
            beta = beta[:, orders[self.scopes[0].variables[1]]]
            self.coefficients(moved)[...] = beta[:, 1:] - beta[:, :1]
        return moved


def nodes_of(term: Term, table: Crosstab, strata: Names) -> list[Node] | None:
    """Return a term as conditional distributions, strata first, or `None` if it has none."""
    if isinstance(term, NetworkTerm) and not strata:
        return term.nodes(table)
    if isinstance(term, Graph) and term.kind == "dag" and not strata:
        return [Node(one.nodes, one.parents) for one in term.components]
    (design, *others) = term.expanded(table)
    if others or not isinstance(design, Loglinear) or design.pieces:
        return None
    nodes = _by_cardinality(design.generators, strata)
    covered = {name for node in nodes or () for name in node.children}
    return nodes if covered == set(design.scope or ()) else None


def _by_cardinality(generators: Sequence[Names], first: Names) -> list[Node] | None:
    """Order generators by maximum cardinality search; `None` unless they are decomposable."""
    holders: dict[str, list[int]] = {}
    for i, names in enumerate(sets := [first, *generators]):
        for name in names:
            holders.setdefault(name, []).append(i)
    n_seen, sizes = np.zeros(len(sets)), np.array(list(map(len, sets)))
    nodes, home = list[Node](), dict[str, int]()
    n_seen[0] = len(holders)
    for _ in sets:
        i = int((n_seen + sizes / (sizes.max() + 1)).argmax())
        n_seen[i], parents = -np.inf, tuple(name for name in sets[i] if name in home)
        last = nodes[max(map(home.__getitem__, parents))] if parents else Node((), ())
        if not set(parents) <= {*last.parents, *last.children}:
            return None
        if children := tuple(name for name in sets[i] if name not in home):
            for name in children:
                home[name] = len(nodes)
                n_seen[holders[name]] += 1
            nodes.append(Node(children, parents))
    if nodes and not first and len(root := nodes[0].children) > 1:  # like the others in a chain
        nodes[:1] = Node(root[:-1], ()), Node(root[-1:], root[:-1])
    return nodes


def _require_same_levels(first: Names, names: Names, table: Crosstab) -> None:
    for a, b in zip(first, names):
        if table.levels[a] != table.levels[b]:
            raise ModelError(
                f"{listing([a, b])} are tied, yet have their labels in different orders; give them"
                " the same levels=..."
            )
