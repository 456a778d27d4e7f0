"""The Möbius parameters of a bidirected graph (Drton and Richardson, 2008).

Let `q[x]` be the probability that the variables which are not at their first level in the cell `x`
have the levels of `x`. The table is linear in `q`, by inclusion and exclusion along each axis. It
follows the graph just if `q[x]` is a product over the connected components of those variables. So
the parameters `theta` are the entries of `q` whose variables are connected.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import mobius
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ..linalg import Sparse
from ..margins.stack import Axes, Stack, along_axes


class Subsets:
    """The subsets of a graph's nodes, each numbered by the bits of its nodes.

    Attributes:
        near: Each subset with its neighbours.
        first: The connected component of each subset's lowest node.
        connected: The subsets that are connected.
    """

    def __init__(self, n_nodes: int, lines: Sequence[Axes]) -> None:
        self.n_nodes, every = n_nodes, np.arange(1 << n_nodes)
        self.near = every.copy()
        for a, b in lines:
            self.near |= (every >> a & 1) << b | (every >> b & 1) << a
        self.first = every & -every
        for _ in range(n_nodes):
            self.first = self.near[self.first] & every
        self.connected = np.flatnonzero(self.first == every)[1:]

    def apart(self, subsets: Ints) -> Ints:
        """Return the nodes that are neither in each subset nor next to it."""
        return len(self.near) - 1 - self.near[subsets]

    def nodes(self, subset: int) -> Axes:
        return tuple(node for node in range(self.n_nodes) if subset >> node & 1)

    def n_parameters(self, shape: Sequence[int]) -> int:
        """Return the number of Möbius parameters, if the nodes have these numbers of levels."""
        return int(self.products([k - 1 for k in shape])[self.connected].sum())

    def n_derivatives(self, shape: Sequence[int]) -> int:
        """Return the number of entries in the Jacobian of the cells by the parameters."""
        own = self.products([2 * (k - 1) for k in shape])[self.connected]
        return int(own @ self.products(shape)[self.apart(self.connected)])

    def n_constrained(self, shape: Sequence[int]) -> int:
        """Return the number of cells in the margins in which the graph states an independence."""
        apart = self.apart(self.connected)
        return int(self.products(shape)[np.unique((self.connected | apart)[apart > 0])].sum())

    def products(self, values: Sequence[float]) -> Floats:
        """Return the product over each subset of its nodes' `values`."""
        found = np.ones(1)
        for value in values:
            found = np.concatenate([found, found * value])
        return found


class Jacobian:
    """The derivatives `A` of the cells by the parameters, held by `rows` and by `columns`."""

    def __init__(self, rows: Sparse, columns: Sparse) -> None:
        self.rows, self.columns = rows, columns

    def gram(self, weights: Floats, out: Floats | None = None) -> Floats:
        """Return a matrix whose upper triangle is that of `A' diag(weights) A`."""
        out = np.zeros((self.rows.shape[1],) * 2) if out is None else out
        columns, rows = ((x.indptr, x.indices, x.data) for x in (self.columns, self.rows))
        mobius.fill_gram(columns, weights, rows, out)
        return out


class Mobius:
    """The map from Möbius parameters to the probabilities of a table, flat in C order.

    Each axis of `shape` is a node of the graph. No product has two of the first `n_linear`
    parameters, so the map is linear in those.
    """

    def __init__(self, shape: Sequence[int], subsets: Subsets) -> None:
        self.shape, self._subsets = tuple(shape), subsets
        sizes, sets = subsets.products([k - 1 for k in shape]), subsets.connected
        sets, order = sets[sizes[sets] > 0], subsets.products([2] * len(shape))
        is_large = order[sets] > order[subsets.apart(sets)]  # two such sets always meet or touch
        self._sets = np.concatenate([sets[is_large], sets[~is_large]])
        self.n_linear, self.size = int(sizes[sets[is_large]].sum()), int(sizes[sets].sum())

    def parameters(self, p: Floats) -> Floats:
        """Return the parameters of a table of probabilities, whether or not it fits the graph."""
        sums = [np.vstack([np.ones(k), np.eye(k)[1:]]) for k in self.shape]
        return along_axes(sums, p.reshape(self.shape)).ravel()[self._own]

    def probabilities(self, theta: Floats) -> Floats:
        q = np.append(theta, 1.0)[self._factors.T].prod(axis=0)
        return along_axes(self._differences, q.reshape(self.shape)).ravel()

    def jacobian(self, m: Floats) -> Jacobian:
        """Return the derivatives of a table `m` of the model, whose total stays as it is."""
        margins = self._apart[1].sums(m)
        signed = np.concatenate([margins, -margins])
        rows, columns = (
            sparse.csr_array((signed[x.data], x.indices, x.indptr), shape=x.shape)
            for x in self._pattern
        )
        return Jacobian(rows, columns)

    def add_curvature(self, theta: Floats, weights: Floats, square: Floats) -> None:
        """Add the Hessian of `weights @ probabilities(theta)` to the upper triangle of `square`."""
        on_q = along_axes([x.T for x in self._differences], weights.reshape(self.shape))
        mobius.add_curvature(self._factors, theta, on_q.ravel(), square)

    @cached_property
    def _differences(self) -> list[Floats]:
        return [np.vstack([2 * np.eye(k)[0] - 1, np.eye(k)[1:]]) for k in self.shape]

    def _cells(self, nodes: Axes, least: int) -> Ints:
        """Return the cells in which only `nodes` leave their first level, to `least` or above."""
        cells = np.zeros(1, np.int32)
        for node in nodes:
            steps = np.arange(least, self.shape[node], dtype=np.int32) * self._strides[node]
            cells = np.add.outer(cells, steps).ravel()
        return cells

    @cached_property
    def _strides(self) -> list[int]:
        return [prod(self.shape[node + 1 :]) for node in range(len(self.shape))]

    @cached_property
    def _own(self) -> Ints:
        """The entry of `q` that each parameter is."""
        return np.concatenate([self._cells(self._subsets.nodes(x), 1) for x in self._sets])

    @cached_property
    def _factors(self) -> Ints:
        """The parameters whose product is each entry of `q`, filled up with `size`."""
        number = np.full(prod(self.shape), self.size, np.int32)
        number[self._own] = np.arange(self.size)
        codes, found = np.indices(self.shape, np.int32).reshape(len(self.shape), -1), []
        left = sum((code > 0) << node for node, code in enumerate(codes))
        while np.any(left):
            first = self._subsets.first[left]
            cells = sum((first >> i & 1) * codes[i] * by for i, by in enumerate(self._strides))
            found.append(number[cells])
            left = left ^ first
        return np.column_stack(found)

    @cached_property
    def _apart(self) -> tuple[Stack, Strided]:
        """The margins of the nodes that lie apart from each connected set, and their sums."""
        apart = np.unique(self._subsets.apart(self._sets))
        stack = Stack(self.shape, map(self._subsets.nodes, apart))
        return stack, Strided(self.shape, stack.margins)

    @cached_property
    def _pattern(self) -> tuple[Sparse, Sparse]:
        """The Jacobian by rows and by columns, with the place of each entry in signed margins.

        A parameter moves the cells that have its set at its levels or the first, and the set's
        neighbours at the first. It moves each by plus or minus the margin of the other nodes.
        """
        stack, cells, places, lengths = self._apart[0], [], [], [[0]]
        for subset, others in zip(self._sets, self._subsets.apart(self._sets)):
            corners, is_odd = np.zeros((1, 1), np.int32), np.zeros(1, np.int32)
            for node in self._subsets.nodes(subset):
                steps = self._cells((node,), 1)[:, None] * np.array([0, 1], np.int32)
                corners = corners[:, None, :, None] + steps[:, None]
                is_odd = np.column_stack([1 - is_odd, is_odd]).ravel()
                corners = corners.reshape(-1, len(is_odd))
            apart = self._subsets.nodes(others)
            signed = np.add.outer(is_odd * stack.size, stack.places(apart).ravel()).ravel()
            cells.append(np.add.outer(corners, self._cells(apart, 0)).ravel())
            places.append(np.tile(signed.astype(np.int32), len(corners)))
            lengths.append([len(signed)] * len(corners))
        ends = np.cumsum(np.concatenate(lengths), dtype=np.int32)
        arrays = np.concatenate(places), np.concatenate(cells), ends
        rows = sparse.csc_array(arrays, shape=(prod(self.shape), self.size)).tocsr()
        return rows, rows.T.tocsr()
