"""A chordal graph that changes an edge at a time."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse

from sparsemarg_kernels.association import separates
from sparsemarg_kernels.jit import Ints

from ...margins.stack import Axes
from ...memory import require


class ChordalGraph:
    """A graph on the vertices 0, 1, ..., with no edges at first."""

    def __init__(self, size: int) -> None:
        require(40 * size**2, f"A search among {size:,} variables", "use fewer")
        self.around = [set[int]() for _ in range(size)]
        self._lists, self._degrees = np.zeros((size, size), np.int32), np.zeros(size, np.int32)

    def edges(self) -> Iterator[tuple[int, int]]:
        return ((a, b) for a, near in enumerate(self.around) for b in sorted(near) if a < b)

    def common(self, a: int, b: int) -> Axes:
        """Return the common neighbours of two vertices, in order."""
        return tuple(sorted(self.around[a] & self.around[b]))

    def may_add(self, a: int, b: int) -> bool:
        """Return whether the graph lacks this edge, and would still be chordal with it."""
        return b not in self.around[a] and separates(self._lists, self._degrees, a, b)

    def may_remove(self, a: int, b: int) -> bool:
        """Return whether this edge is in just one clique, so that the rest is still chordal."""
        common = self.around[a] & self.around[b]
        is_clique = all(len(common & self.around[v]) == len(common) - 1 for v in common)
        return b in self.around[a] and is_clique

    def toggle(self, a: int, b: int) -> None:
        """Add an edge that the graph lacks, or remove one that it has."""
        for u, v in ((a, b), (b, a)):
            self.around[u] ^= {v}
            self._degrees[u] = degree = len(self.around[u])
            self._lists[u, :degree] = list(self.around[u])

    def components(self) -> Ints:
        """Return the number of each vertex's connected component."""
        from scipy.sparse.csgraph import connected_components

        ends = np.append(0, np.cumsum(self._degrees))
        indices = np.fromiter(chain(*self.around), np.int32, ends[-1])
        matrix = sparse.csr_array((np.ones(len(indices)), indices, ends), shape=self._lists.shape)
        return connected_components(matrix, directed=False)[1]

    def cliques(self) -> list[Axes]:
        """Return the maximal cliques, by maximum cardinality search."""
        seen, done, found = np.zeros(len(self.around), np.int64), set[int](), list[Axes]()
        for _ in self.around:
            earlier = self.around[v := int(seen.argmax())] & done
            if found and len(earlier) >= len(found[-1]):  # it extends the last one
                found.pop()
            found.append(tuple(sorted({*earlier, v})))
            done.add(v)
            seen[list(self.around[v])] += 1
            seen[v] = -len(seen)
        return sorted(found)
