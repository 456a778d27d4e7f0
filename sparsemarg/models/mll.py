"""A complete and hierarchical marginal log-linear parameterization (Rudas and Bergsma, 4.1).

Each effect is defined in the first margin that holds it. The parameters run through the margins,
then through a margin's effects from the lowest order, and then through an effect's logits in C
order. Nothing is listed until it is asked for.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError, in_figures, unknown
from ..factors.junction import is_decomposable, maximal
from ..linalg import Sparse
from ..margins.stack import Axes, Stack, along_axes, narrow
from ..memory import require
from ..tables.levels import Levels, shown
from .base import Layout
from .constraints import Constraints, Rows
from .logits import Kind, Logits, interaction, kinds_of, logits_of
from .names import Names, as_margin, margin_text

_BLOCK = 150_000  # lumps


@dataclass(frozen=True, eq=False)
class MLLParameterization:
    levels: dict[str, Levels]
    margins: tuple[Axes, ...]  # the last is the whole table
    kinds: dict[str, Kind]

    @classmethod
    def checked(cls, levels: dict[str, Levels], margins: Any, logits: Any) -> "MLLParameterization":
        names = list(levels)
        bare = cls(levels, (), kinds_of(logits, names))
        listed = bare.several(margins)
        for earlier, later in combinations(map(frozenset, listed), 2):
            if later <= earlier:
                a, b = (margin_text(bare.named(sorted(axes))) for axes in (earlier, later))
                raise ModelError(
                    f"The margins are not in a hierarchical order: {b} comes after {a}, which"
                    f" already defines all its effects. Put {b} first, or leave it out"
                )
        whole = tuple(range(len(names)))
        mll = cls(levels, tuple(dict.fromkeys([*listed, whole])), bare.kinds)
        mll.logits  # noqa: B018 - recursive logits are checked against the levels
        return mll

    @cached_property
    def names(self) -> Names:
        return tuple(self.levels)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    @cached_property
    def logits(self) -> list[Logits]:
        return [logits_of(name, self.levels[name], self.kinds[name]) for name in self.names]

    def axes(self, effect: Any) -> Axes:
        """Return the sorted axes of an effect or margin: a name, a list of names, or "A:B"."""
        joined = isinstance(effect, str) and effect not in self.levels
        names = as_margin(effect.split(":") if joined else effect)
        for name in names:
            if name not in self.levels:
                raise ModelError(unknown(name, self.names, "variable"))
        return tuple(sorted(map(self.names.index, names)))

    def several(self, effects: Any) -> list[Axes]:
        is_list = isinstance(effects, Iterable) and not isinstance(effects, str)
        return list(map(self.axes, effects if is_list else [effects]))

    def named(self, axes: Iterable[int]) -> Names:
        return tuple(self.names[axis] for axis in axes)

    def home(self, effect: Axes) -> Axes:
        return next(margin for margin in self.margins if set(effect).issubset(margin))

    def size(self, effect: Axes) -> int:
        return prod(self.shape[axis] - 1 for axis in effect)

    def overlaps(self, margin: Axes) -> list[Axes]:
        """Return the overlaps of `margin` with earlier margins, which own the effects in them."""
        before = self.margins[: self.margins.index(margin)]
        return maximal([(), *(tuple(axis for axis in m if axis in margin) for m in before)])

    def is_ordered_decomposable(self) -> bool:
        """Return whether the parameters are variation independent (Rudas and Bergsma, Thm 3)."""
        return all(is_decomposable(self.margins[:k]) for k in range(3, len(self.margins)))

    def effects(self) -> Iterator[Axes]:
        """Yield the effects that have parameters, in the order of the parameters."""
        self.require_listable(200)
        seen: set[Axes] = set()
        for margin in self.margins:
            varying = [axis for axis in margin if self.shape[axis] > 1]
            for order in range(1, len(varying) + 1):
                new = [effect for effect in combinations(varying, order) if effect not in seen]
                seen.update(new)
                yield from new

    def parameter_names(self, effects: Iterable[Axes]) -> list[str]:
        tagged = [[name + x for x in one.tags] for name, one in zip(self.names, self.logits)]
        return [":".join(x) for effect in effects for x in product(*[tagged[a] for a in effect])]

    def require_listable(self, bytes_each: int) -> None:
        size = prod(self.shape)
        way_out = "name the effects that you need"
        require(bytes_each * size, f"Listing {in_figures(size - 1)} parameters", way_out)

    def own_entries(self, margin: Axes) -> Ints:
        """Return the flat indices of a margin's own parameters, in order, in its `contrasts`.

        An entry belongs to the effect of the axes along which it is not the first.
        """
        effect = np.zeros((), np.int64)
        order = np.zeros((), np.int8)
        for axis in margin:
            is_in = np.arange(self.shape[axis]) > 0
            effect, order = np.add.outer(2 * effect, is_in), np.add.outer(order, is_in)
        is_own = np.ones(effect.size, bool)
        for overlap in self.overlaps(margin):
            outside = sum(1 << i for i, axis in enumerate(reversed(margin)) if axis not in overlap)
            is_own &= (effect.ravel() & outside) != 0
        own = np.flatnonzero(is_own)
        return own[np.lexsort((-effect.ravel()[own], order.ravel()[own]))]

    def lumped(self, margin: Axes, p: Floats) -> Iterator[Floats]:
        """Yield the sums of the margin `p` over its lumps, in blocks that fit the cache.

        There is a block for each lump of the leading axes. Any axis past those of the margin is
        carried along.
        """
        logits, lead = [self.logits[axis] for axis in margin], len(self._blocks(margin))
        size = prod(len(one.whole.lumps) for one in logits)
        require(24 * size, f"The logits of {margin_text(self.named(margin))}", "use local logits")
        sums = [None if one.whole.are_levels else one.lumping for one in logits]
        for block in along_axes(sums[:lead], p).reshape(-1, *p.shape[lead:]):
            yield along_axes(sums[lead:], block)

    def contrasts(self, margin: Axes, logs: Iterable[Floats], unsigned: bool = False) -> Floats:
        """Return every effect's parameters in `margin`, from the logarithms of `lumped` blocks."""
        matrices, blocks = [self.logits[axis].whole.matrix for axis in margin], self._blocks(margin)
        matrices = list(map(abs, matrices)) if unsigned else matrices
        inner = np.stack([along_axes(matrices[len(blocks) :], block) for block in logs])
        return along_axes(matrices[: len(blocks)], inner.reshape(*blocks, *inner.shape[1:]))

    def parameters_of(self, p: Floats) -> Floats:
        """Return the parameters of a table of counts or probabilities."""
        parts, every = [], range(p.ndim)
        with np.errstate(divide="ignore", invalid="ignore"):
            for margin in self.margins:
                logs = map(np.log, self.lumped(margin, narrow(p, every, margin)))
                parts.append(self.contrasts(margin, logs).ravel()[self.own_entries(margin)])
        return np.concatenate(parts)

    def _blocks(self, margin: Axes) -> list[int]:
        """Return the number of lumps on each leading axis along which `lumped` splits a margin."""
        sizes = [len(self.logits[axis].whole.lumps) for axis in margin]
        return next((sizes[:i] for i in range(len(sizes)) if prod(sizes[i:]) <= _BLOCK), [])

    def rows(self, effects: Sequence[Axes], layout: Layout) -> Sparse:
        """Return the effects' parameters as contrasts of the logarithms of cells and lumps."""
        blocks, places = [], dict[Axes, Ints]()
        for effect in effects:
            if (home := self.home(effect)) not in places:
                self._require_levels(home, layout)
                places[home] = layout.places(self.named(home))
            if self.size(effect):
                axes = [
                    self.logits[a].inside if a in effect else self.logits[a].outside for a in home
                ]
                blocks.append(interaction(places[home], axes, layout.lumps))
        return linalg.Triplets.stacked(blocks, layout.stack.size + len(layout.lumps))

    def link(self) -> tuple[Sparse, Sparse]:
        """Return `C` and `M` in `eta = C log(M pi)`, for a table that can be listed."""
        stack = Stack(self.shape, self.margins)
        self.require_listable(40 * len(self.margins))
        layout = Layout(self.levels, {name: i for i, name in enumerate(self.names)}, stack, 1.0)
        matrix = self.rows(list(self.effects()), layout)
        logs = Rows(matrix, np.zeros(matrix.shape[0]))
        eta = Constraints(Rows.none(stack.size), logs, layout.lumps)
        return eta.contrasts, eta.picks @ stack.matrix()

    def _require_levels(self, axes: Axes, layout: Layout) -> None:
        for name in self.named(axes):
            if layout.levels[name] != self.levels[name]:
                raise ModelError(
                    f"The parameterization has {name} with the levels {shown(self.levels[name])},"
                    f" and here it has {shown(layout.levels[name])}; make both with the same"
                    f" levels="
                )
