"""Messages on a junction tree: sum-product, and max-product."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..margins.cells import code_type
from ..margins.stack import Axes, arrange
from .factor import Factor, ListedFactor
from .junction import JunctionTree

_Factor = TypeVar("_Factor", Factor, ListedFactor)


class SumProduct(Generic[_Factor]):
    """Hugin's propagation, from a potential on each clique of `tree`.

    After `collect`, the first of `beliefs` is a margin of the product of the potentials, and after
    `distribute` each one is. The variables in `keep` are never summed out.
    """

    def __init__(self, tree: JunctionTree, potentials: Iterable[_Factor], keep: Axes = ()) -> None:
        self.tree, self._keep = tree, keep
        self.beliefs: list[_Factor] = list(potentials)
        self._messages: dict[int, _Factor] = {}  # the last to cross each separator

    def send(self, source: int, sink: int) -> None:
        """Pass a message between two neighbouring cliques."""
        edge: int = max(source, sink)  # a parent comes before its children
        message = self.beliefs[source].margin({*self._keep, *self.tree.separators[edge]})
        last = self._messages.get(edge)
        self._messages[edge] = message
        if isinstance(message, Factor) and isinstance(last, Factor):
            message = message.divided_by(last)
        self.beliefs[sink] = self.beliefs[sink].times(message)

    def collect(self, conditional: bool = False) -> _Factor:
        """Pass messages from the leaves to the root, and return the margin over `keep`.

        If each potential is `conditional` on its separator, a branch with nothing to keep sums to
        one, and is skipped.
        """
        for i in range(len(self.beliefs) - 1, 0, -1):
            kept = set(self.beliefs[i].variables).intersection(self._keep)
            if not (conditional and kept.issubset(self.tree.separators[i])):
                self.send(i, self.tree.parents[i])
        return self.beliefs[0].margin(self._keep)

    def collect_scaled(self: "SumProduct[Factor]") -> Floats:
        """Collect, scaling each belief to add up to one so that a long chain cannot underflow.

        Returns the logarithm of the product's total, for each record if there is a batch.
        """
        log_total: Any = 0.0
        for i in reversed(range(len(self.beliefs))):
            self.beliefs[i], total = self.beliefs[i].normalised()
            log_total = log_total + np.log(total)
            if i:
                self.send(i, self.tree.parents[i])
        return log_total

    def distribute(self: "SumProduct[Factor]") -> list[Factor]:
        """Pass messages from the root to the leaves, after collecting, and return the beliefs."""
        for i in range(1, len(self.beliefs)):
            self.send(self.tree.parents[i], i)
        return self.beliefs


def potentials(tree: JunctionTree, factors: Iterable[Factor], dtype: type = float) -> list[Factor]:
    """Return the product of the factors that belong to each clique."""
    found = [Factor((), np.ones((), dtype))] * len(tree.cliques)
    for factor in factors:
        home = tree.home(factor.variables)
        found[home] = found[home].times(factor)
    return found


def max_product(tree: JunctionTree, logs: Iterable[Factor], most: int = 1) -> Ints:
    """Return a cell at which a product of factors, given by their logarithms, is greatest.

    Up to `most` cells are returned, each the best for another cell of the first clique.
    """
    sizes = tree.stack.shape_of
    beliefs = [Factor(clique, np.zeros(sizes(clique))) for clique in tree.cliques]
    for factor in logs:
        home = tree.home(factor.variables)
        beliefs[home].values[...] += factor.broadcast_to(tree.cliques[home])
    for i in range(len(beliefs) - 1, 0, -1):
        parent = tree.parents[i]
        beliefs[parent] = beliefs[parent].plus(beliefs[i].maximum(tree.separators[i]))

    root = beliefs[0].values.ravel()
    highest = np.argpartition(-root, most)[:most] if most < len(root) else np.arange(len(root))
    cells = np.zeros((len(highest), len(tree.shape)), code_type(tree.shape))
    cells[:, tree.cliques[0]] = np.transpose(np.unravel_index(highest, beliefs[0].values.shape))
    for (clique, values), separator in list(zip(beliefs, tree.separators))[1:]:
        free = [axis for axis in clique if axis not in separator]
        rows = arrange(values, [*separator, *free]).reshape(*sizes(separator), -1)
        best = rows.argmax(axis=-1)[tuple(cells[:, axis] for axis in separator)]
        for axis, level in zip(free, np.unravel_index(best, sizes(free))):
            cells[:, axis] = level
    return cells
