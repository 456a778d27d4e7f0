"""A log-linear model as the solvers see it: `log m = M'(Z beta) + offset`.

The design `A = M'Z` is never formed. Each of its columns depends on one margin only, so `Z` has a
row for each margin cell, and `A'DA = Z'VZ` is again made of margins over unions.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import in_figures
from ..factors.factor import Factor
from ..factors.factored import JunctionTable
from ..factors.junction import JunctionTree, maximal
from ..factors.representations import representation_for
from ..linalg import Matrix, Sparse
from ..margins.stack import Axes, Stack, incidence
from ..memory import require
from ..tables.levels import Levels
from .names import Names
from .pieces import Columns, Fixed, Piece


@dataclass(frozen=True)
class PrimeComponent:
    """A part of a model that meets the rest only within generators, and so is fitted alone."""

    axes: Axes
    separator: Axes  # what it shares with the components before it
    family: "Family | None"  # over its own axes; `None` if it is saturated


@dataclass(frozen=True, eq=False)
class Family:
    shape: tuple[int, ...]
    generators: list[Axes]  # the empty one alone stands for a constant
    columns: Sequence[tuple[Axes, Sparse, list[str]]] = ()
    offsets: Sequence[Factor] = ()

    @cached_property
    def stack(self) -> Stack:
        return Stack(self.shape, [*self.generators, *(axes for axes, _, _ in self.columns)])

    @property
    def is_hierarchical(self) -> bool:
        """Whether the design has no columns beyond its generators'. It may have offsets."""
        return not self.columns

    @property
    def has_structural_zeros(self) -> bool:
        return not all(np.isfinite(logs).all() for _, logs in self.offsets)

    @cached_property
    def effects(self) -> dict[Axes, Axes]:
        """Each subset of a generator, lowest order first, with a generator that holds it."""
        entries = sum(prod(2 * n for n in self.stack.shape_of(axes)) for axes in self.generators)
        require(40 * entries, "The design of this model", "use smaller generators")
        homes: dict[Axes, Axes] = {}
        for order in range(1 + max(map(len, self.generators), default=-1)):
            for generator in self.generators:
                for effect in combinations(generator, order):
                    homes.setdefault(effect, generator)
        return dict(sorted(homes.items(), key=lambda item: (len(item[0]), item[0])))

    @cached_property
    def Z(self) -> Sparse:
        """The design on the margin cells: effects in baseline coding, then any further columns."""
        stack, blocks = self.stack, []
        for effect, home in self.effects.items():
            places = stack.places([*effect, *(axis for axis in home if axis not in effect)])
            if (places := places[(slice(1, None),) * len(effect)]).size:
                width = prod(places.shape[: len(effect)])
                blocks.append(incidence(places.reshape(width, -1), stack.size))
        for axes, matrix, _ in self.columns:
            blocks.append(matrix.T @ incidence(stack.places(axes).reshape(-1, 1), stack.size))
        return sparse.vstack(blocks).T.tocsr()

    def parameter_names(self, levels: Sequence[tuple[str, Levels]]) -> list[str]:
        names = [
            ":".join(terms) or "intercept"
            for effect in self.effects
            for terms in product(
                *([f"{levels[a][0]}[{label}]" for label in levels[a][1][1:]] for a in effect)
            )
        ]
        further = [name for _, _, given in self.columns for name in given]
        return names + [name or f"design[{i}]" for i, name in enumerate(further)]

    def rows(self) -> Sparse:
        """Return the design `A = M'Z` with a row for each cell, for a small table."""
        size = prod(self.shape)
        way_out = "let this model cover every variable in play, so that it can serve as the design"
        require(200 * size * len(self.stack.margins), f"Listing {in_figures(size)} cells", way_out)
        return (self.stack.matrix().T @ self.Z).tocsr()

    def offset(self) -> Floats:
        """Return the offset of each cell, for a small table."""
        every = tuple(range(len(self.shape)))
        parts = (offset.broadcast_to(every) for offset in self.offsets)
        return sum(parts, np.zeros(self.shape)).ravel()

    @property
    def base(self) -> list[Factor]:
        """The fixed factors of `m`, which are zero at the structural zeros."""
        return [Factor(axes, np.exp(logs)) for axes, logs in self.offsets]

    def support(self, zero_margins: "np.ndarray | None" = None) -> JunctionTable:
        """Return a table that is positive but for structural zeros and `zero_margins`."""
        allowed = [Factor(axes, np.isfinite(logs) * 1.0) for axes, logs in self.offsets]
        representation = representation_for(self.stack, allowed)
        if zero_margins is not None:
            representation.zero_margins = zero_margins
        return representation.table(representation.level(1.0))

    def n_allowed(self) -> int:
        """Count the cells that are not structural zeros."""
        return self.support().n_positive() if self.has_structural_zeros else prod(self.shape)

    def dimension(self) -> int:
        """Return the rank of the design on the cells that are not structural zeros."""
        if self.is_hierarchical and not self.has_structural_zeros:
            return sum(prod(self.shape[axis] - 1 for axis in effect) for effect in self.effects)
        return self.rank(self.support().gram(self.stack))

    def rank(self, V: Matrix) -> int:
        """Return the rank of the design on the support of the table whose Gram matrix is `V`."""
        return len(linalg.independent_rows(linalg.congruence(self.Z.T.tocsr(), V)))

    def components(self, split: bool = True) -> Iterator[PrimeComponent]:
        """Yield the prime components in running-intersection order. Axes in none are uniform."""
        if self.generators == [()] and not (self.columns or self.offsets):
            return
        if self.columns or self.offsets or not split:
            margins = [*self.stack.margins, *(axes for axes, _ in self.offsets)]
            used = {axis for axes in margins for axis in axes}
            axes = tuple(sorted(used if self.generators else range(len(self.shape))))
            yield PrimeComponent(axes, (), self._within(axes))
            return
        tree = JunctionTree.covering(self.shape, self.generators)
        owner, members = list(range(len(tree.cliques))), dict[int, set[int]]()
        for i, (clique, separator) in enumerate(zip(tree.cliques, tree.separators)):
            if not self._is_fitted(separator):
                owner[i] = owner[tree.parents[i]]
            members.setdefault(owner[i], set()).update(clique)
        for first, held in members.items():
            axes = tuple(sorted(held))
            family = None if self._is_fitted(axes) else self._within(axes)
            yield PrimeComponent(axes, tree.separators[first], family)

    def _is_fitted(self, axes: Axes) -> bool:
        among = self._holding.get(axes[0], []) if axes else self.generators
        return any(set(axes).issubset(generator) for generator in among)

    @cached_property
    def _holding(self) -> dict[int, list[Axes]]:
        """The generators that have each axis."""
        found: dict[int, list[Axes]] = {}
        for generator in self.generators:
            for axis in generator:
                found.setdefault(axis, []).append(generator)
        return found

    def _within(self, axes: Axes) -> "Family":
        def inner(others: Iterable[int]) -> Axes:
            return tuple(axes.index(axis) for axis in others if axis in axes)

        return Family(
            tuple(self.shape[axis] for axis in axes),
            maximal(list(map(inner, self.generators))),
            [(inner(over), matrix, names) for over, matrix, names in self.columns],
            [Factor(inner(over), logs) for over, logs in self.offsets],
        )


def family_of(
    generators: Sequence[Names],
    pieces: Sequence[Piece],
    names: Names,
    levels: Mapping[str, Levels],
    strata: Names,
    constant: bool,
) -> Family:
    """Return the log-linear family of `generators` and `pieces` over the variables `names`.

    Totals that sampling fixed join the model (Fienberg and Rinaldo, section 4). The fit is then
    that of the larger model under Poisson sampling.
    """
    position = {name: i for i, name in enumerate(names)}
    columns, offsets = [], []
    for piece in pieces:
        axes = [position[name] for name in piece.names or ()]
        ordered, order = tuple(sorted(axes)), np.argsort(axes)
        if isinstance(piece, Fixed):
            offsets.append(Factor(ordered, piece.logs(levels).transpose(order)))
        elif isinstance(piece, Columns):
            matrix, labels = piece.columns(levels)
            cells = np.arange(matrix.shape[0]).reshape(piece.shape(levels)).transpose(order)
            columns.append((ordered, matrix[cells.ravel()], labels))
    fitted = [tuple(sorted(map(position.__getitem__, g))) for g in (*generators, strata)]
    shape = tuple(len(levels[name]) for name in names)
    return Family(shape, maximal(fitted) if constant or generators else [], columns, offsets)
