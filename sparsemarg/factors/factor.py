"""The algebra of factors: arrays whose axes go by the names of variables.

A name is anything that sorts. The rest of the package names a variable by its position in the
table, which it keeps in every factor, whatever axis it has there.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..margins.cells import sort_keys
from ..margins.stack import Axes
from ..memory import require

Variables = tuple[Any, ...]  # sorted


class Factor(NamedTuple):
    """A function of some variables, with an axis of `values` for each.

    Any axes in front of those run over a batch of records. They broadcast, and are never summed.
    """

    variables: Variables
    values: Floats

    @classmethod
    def of_evidence(cls, variable: Any, size: int, answers: Ints) -> "Factor":
        """Return the indicator of each record's level. The level `size` is a blank: all ones."""
        return cls((variable,), np.vstack([np.eye(size), np.ones(size)])[answers])

    def broadcast_to(self, variables: Variables) -> Floats:
        """Return a view of the values with an axis for each of `variables`, a superset of ours."""
        own, shape = self.variables, self.values.shape
        if len(own) == len(variables):
            return self.values
        batch = len(shape) - len(own)
        sizes = [shape[batch + own.index(name)] if name in own else 1 for name in variables]
        return self.values.reshape([*shape[:batch], *sizes])

    def times(self, other: "Factor") -> "Factor":
        return self._combined(np.multiply, other)

    def plus(self, other: "Factor") -> "Factor":
        return self._combined(np.add, other)

    def divided_by(self, other: "Factor") -> "Factor":
        """Return the quotient of two factors, which is zero wherever `other` is zero."""
        return self._combined(ratio, other)

    def margin(self, keep: Collection[Any]) -> "Factor":
        """Sum out every variable that is not in `keep`."""
        return self._reduced(np.add, keep)

    def maximum(self, keep: Collection[Any]) -> "Factor":
        """Maximise over every variable that is not in `keep`."""
        return self._reduced(np.maximum, keep)

    def given(self, parents: Collection[Any]) -> "Factor":
        """Return the conditional distribution of the other variables given `parents`."""
        return self.divided_by(self.margin(parents))

    def normalised(self) -> tuple["Factor", Any]:
        """Return the factor over its total, or zeros if it has none; and that total."""
        names, values = self
        if values.ndim > len(names):
            return self.divided_by(totals := self.margin(())), totals.values
        total = values.sum()
        return Factor(names, np.asarray(values / (total or 1.0))), total

    def at(self, levels: Mapping[Any, int]) -> "Factor":
        """Condition on some variables being at these levels, and drop those variables."""
        index: Any = (..., *(levels.get(name, slice(None)) for name in self.variables))
        return Factor(tuple(x for x in self.variables if x not in levels), self.values[index])

    def _combined(self, operation: Callable[[Floats, Floats], Any], other: "Factor") -> "Factor":
        (union, a), (theirs, b) = self, other
        if set(theirs).issubset(union):
            b = other.broadcast_to(union)
        else:
            union = tuple(sorted({*union, *theirs}))
            a, b = self.broadcast_to(union), other.broadcast_to(union)
            size = prod(map(max, a.shape[-len(union) :], b.shape[-len(union) :]))
            require(16 * size, "A product of the model's factors", "ask for a smaller margin")
        return Factor(union, np.asarray(operation(a, b), a.dtype))

    def _reduced(self, operation: np.ufunc, keep: Collection[Any]) -> "Factor":
        (names, values), kept, axes = self, [], []
        for axis, name in enumerate(names, -len(names)):
            if name in keep:
                kept.append(name)
            else:
                axes.append(axis)
        return Factor(tuple(kept), np.asarray(operation.reduce(values, tuple(axes)), values.dtype))


class ListedFactor(NamedTuple):
    """A factor that lists the cells where it is not zero. `sizes` has every variable's levels."""

    variables: Axes
    codes: Ints
    values: Any  # floats, or Python integers for exact counts
    sizes: tuple[int, ...]

    def times(self, other: "ListedFactor") -> "ListedFactor":
        """Return the product: a join of the two lists on the variables that they share."""
        shared = [name for name in other.variables if name in self.variables]
        keys = self._keys(shared, np.concatenate([self.columns(shared), other.columns(shared)]))
        mine, theirs = keys[: len(self.codes)], keys[len(self.codes) :]
        order = np.argsort(theirs)
        first, last = (np.searchsorted(theirs[order], mine, side) for side in ("left", "right"))
        size, new = int((last - first).sum()), [x for x in other.variables if x not in shared]
        names = [*self.variables, *new]
        require(size * (60 + 8 * len(names)), "Joining two cliques", "ask for a smaller margin")
        left = np.repeat(np.arange(len(mine)), last - first)
        right = order[np.arange(size) + (last - np.cumsum(last - first))[left]]
        codes = np.hstack([self.codes[left], other.columns(new)[right]])
        values = self.values[left] * other.values[right]
        return ListedFactor(
            tuple(sorted(names)), codes.take(np.argsort(names), 1), values, self.sizes
        )

    def margin(self, keep: Collection[int]) -> "ListedFactor":
        """Sum out every variable that is not in `keep`."""
        kept = tuple(name for name in self.variables if name in keep)
        keys = self._keys(kept, codes := self.columns(kept))
        order = np.argsort(keys)
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = np.add.reduceat(self.values[order], firsts)
        return ListedFactor(kept, codes[order[firsts]], sums, self.sizes)

    def given(self, parents: Axes) -> "ListedFactor":
        """Return the conditional distribution of the other variables given `parents`."""
        group = np.unique(self._keys(parents, self.columns(parents)), return_inverse=True)[1]
        return self._replace(values=self.values / np.bincount(group, self.values)[group])

    def columns(self, names: Sequence[int]) -> Ints:
        return self.codes.take(np.array(list(map(self.variables.index, names)), int), axis=1)

    def _keys(self, names: Sequence[int], codes: Ints) -> Ints:
        return sort_keys([self.sizes[name] for name in names], codes)


def ratio(a: Floats, b: Floats) -> Floats:
    """Return `a / b`, with zero wherever `b` is zero."""
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b > 0)
