"""Wire sum-product on a junction tree, for a batch of records, as an arithmetic circuit.

An answer picks a slice of each factor, and a blank is a factor of ones, so only the unknowns are
summed. Records that agree below a message share it. `sparsemarg_kernels.circuit` has the layout.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sparsemarg_kernels import wiring
from sparsemarg_kernels.circuit import Wiring
from sparsemarg_kernels.jit import Floats, Ints

from ..errors import TooLargeError, in_figures
from ..margins.stack import Axes
from ..memory import require
from .junction import JunctionTree

_MOST_INPUTS = 2 * 10**9  # so that a place fits in 32 bits
_BYTES_A_TERM = 200  # its share, its slot and their flows, in every lane
_WAY_OUT = "use smaller generators or fewer parents, or leave out variables that are often blank"


class Scope(NamedTuple):
    """A factor over some `variables`, whose entries lie in their C order from `start` on."""

    variables: Axes
    start: int


@dataclass(eq=False)
class Clique:
    """A product of factors and messages, summed over one variable or none."""

    separator: Axes
    eliminated: Axes
    scopes: list[Scope] = field(default_factory=list)
    children: list["Clique"] = field(default_factory=list)


def elimination(
    shape: Sequence[int], scopes: Sequence[Scope], unknown: set[int], most_shared: int
) -> list[Clique]:
    """Return cliques that sum out the `unknown` variables, children first.

    Sibling leaves are multiplied in groups that have at most `most_shared` patterns of answers.
    """
    hidden = [tuple(axis for axis in scope.variables if axis in unknown) for scope in scopes]
    tree = JunctionTree.by_elimination(shape, hidden, ())
    cliques = [
        Clique(separator, tuple(axis for axis in axes if axis not in separator))
        for axes, separator in zip(tree.cliques, tree.separators)
    ][1:]
    number = {clique.eliminated[0]: i for i, clique in enumerate(cliques)}
    for clique, parent in zip(cliques, tree.parents[1:]):
        if parent:
            cliques[parent - 1].children.append(clique)
    ordered = []
    for scope, axes in zip(scopes, hidden):
        if axes:
            cliques[max(map(number.__getitem__, axes))].scopes.append(scope)
        else:
            ordered.append(Clique((), (), [scope]))
    for clique in reversed(cliques):
        ordered += [*_grouped(clique, shape, most_shared), clique]
    return ordered


def _grouped(parent: Clique, shape: Sequence[int], most: int) -> list[Clique]:
    """Put leaves of `parent` under new cliques that only multiply, and return those."""
    groups: list[Clique] = []
    n_patterns, leaves = most + 1, [x for x in parent.children if not x.children]
    if len(leaves) < 4:
        return groups
    parent.children = [x for x in parent.children if x.children]
    for leaf in sorted(leaves, key=lambda x: x.separator):
        seen = {axis for scope in leaf.scopes for axis in scope.variables} - set(leaf.separator)
        size = prod(shape[axis] + 1 for axis in seen)
        if n_patterns * size > most or leaf.separator != groups[-1].separator:
            groups, n_patterns = [*groups, Clique(leaf.separator, ())], 1
        groups[-1].children.append(leaf)
        n_patterns *= size
    parent.children += groups
    return groups


class Circuit:
    """The circuit of some records, in which the code past a variable's last level is unknown.

    With `counts`, records share nodes. Without, the nodes of each clique are the records in order.

    Attributes:
        weights: How many records each node stands for.
        owners: The record of each node, or zeros if nodes are shared.
    """

    def __init__(
        self,
        shape: Sequence[int],
        cliques: Sequence[Clique],
        size: int,
        records: Ints,
        counts: Floats | None,
    ) -> None:
        self._shape, self._size, self._counts = np.array(shape, np.int32), size, counts
        self._columns = np.ascontiguousarray(records.T)
        self.n_values, self.n_terms, self.n_inputs, self._n_offsets = size + 1, 0, 0, 0
        messages: dict[Clique, Ints] = {}  # for each record, where its message starts
        layers = [self._layer(clique, messages) for clique in cliques]
        offsets, at = np.empty(self._n_offsets, np.int32), 0
        for *_, patterns, length in layers:
            wiring.fill_offsets(*patterns, offsets[at : (at := at + length)])
        nodes, bases, weights = (np.concatenate([x[i] for x in layers]) for i in range(3))
        self.wiring: Wiring = np.ascontiguousarray(nodes), bases, offsets
        self.weights: Floats = weights
        self.owners: Ints = np.zeros(len(nodes), np.int32)
        if counts is None:
            self.owners = np.tile(np.arange(len(records), dtype=np.int32), len(cliques))
        del self._columns

    def _layer(
        self, clique: Clique, messages: dict[Clique, Ints]
    ) -> tuple[Ints, Ints, Floats, tuple[Ints, Ints, Ints], int]:
        """Return a clique's nodes, bases and weights, and its offsets' makings and number."""
        own = [*clique.separator, *clique.eliminated]
        axes = list(dict.fromkeys([*own, *(a for x in clique.scopes for a in x.variables)]))
        keys = np.empty((len(axes) + len(clique.children), self._columns.shape[1]), np.int32)
        keys[: len(axes)] = self._columns[axes]
        for row, child in zip(keys[len(axes) :], clique.children):
            row[:] = messages.pop(child)
        which: Ints | slice = slice(None)
        weights: Any = np.ones(keys.shape[1])
        if self._counts is not None:
            which, firsts = wiring.distinct(keys)
            keys, weights = keys.take(firsts, axis=1), np.bincount(which, self._counts)

        sizes, answers = self._shape[axes, None], keys[: len(axes)]
        is_blank = answers == sizes
        ways = np.where(is_blank, sizes, np.int32(1))
        pattern, firsts = wiring.distinct(ways)
        ways, n_inputs = ways.take(firsts, axis=1), len(clique.scopes) + len(clique.children)
        with np.errstate(over="ignore"):
            n_terms = ways.prod(axis=0, dtype=np.float64)
        self._reserve(float(n_terms @ np.bincount(pattern)), n_inputs, float(n_terms.sum()))
        n_slots, lengths = ways[: len(clique.separator)].prod(axis=0), n_terms * n_inputs
        starts = self._n_offsets + np.cumsum(lengths) - lengths
        by_pattern = np.array(
            [starts, n_slots, n_terms / n_slots, 0 * n_slots + n_inputs], np.int32
        )
        nodes = by_pattern.T.take(pattern, axis=0)

        strides = np.zeros((len(clique.scopes), len(axes)), np.int64)
        bases = np.empty((len(nodes), n_inputs), np.int32)
        bases[:, len(strides) :] = keys[len(axes) :].T
        for k, (variables, start) in enumerate(clique.scopes):
            bases[:, k], step = start, 1
            for i in map(axes.index, reversed(variables)):
                bases[:, k] += step * answers[i] * ~is_blank[i]
                strides[k, i], step = step, step * int(sizes[i, 0])
        holds = np.full((len(clique.children), len(axes)), -1)
        for row, child in zip(holds, clique.children):
            row[: len(child.separator)] = list(map(axes.index, reversed(child.separator)))
        ends = self.n_values + np.cumsum(nodes[:, 1])
        if clique.separator:
            messages[clique] = np.where(nodes[:, 1] > 1, ends - nodes[:, 1], self._size)[which]
        self.n_values, self._n_offsets = int(ends[-1]), self._n_offsets + int(lengths.sum())
        return nodes, bases.ravel(), weights, (ways, strides, holds), int(lengths.sum())

    def _reserve(self, n_terms: float, n_inputs: int, n_listed: float) -> None:
        """Count a clique's terms, and raise `TooLargeError` if the circuit has grown too large."""
        self.n_terms += int(min(n_terms, 1e300))
        self.n_inputs += int(min(n_terms, 1e300)) * n_inputs
        what = f"Summing over the {in_figures(self.n_terms)} or more ways to fill in the unknowns"
        n_offsets = self._n_offsets + int(min(n_listed, 1e300)) * n_inputs
        require(_BYTES_A_TERM * self.n_terms + 4 * n_offsets, what, _WAY_OUT)
        if self.n_inputs > _MOST_INPUTS:
            raise TooLargeError(f"{what} would take hours; {_WAY_OUT}")
