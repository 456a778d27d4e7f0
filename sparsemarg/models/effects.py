"""Linear models for marginal log-linear parameters: zeros, constraints and designs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import listing
from ..linalg import Sparse
from ..margins.stack import Axes
from ..tables.crosstab import Crosstab
from .base import Block, Functional, Layout, Lowered, Term
from .coefficients.base import of_logarithms
from .constraints import Rows
from .mll import MLLParameterization
from .names import Names


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Functional):
    """The parameters of some effects, or of all but some; or the combinations `mix` of those."""

    mll: MLLParameterization
    effects: tuple[Axes, ...]
    all_but: bool = False
    mix: Sparse | None = None
    labels: tuple[str, ...] = ()  # of the combinations
    is_log_linear = True

    @cached_property
    def listed(self) -> list[Axes]:
        if not self.all_but:
            return list(self.effects)
        left_out = set(self.effects)
        return [effect for effect in self.mll.effects() if effect not in left_out]

    @cached_property
    def _used(self) -> tuple[list[Axes], Sparse | None]:
        """The effects that `mix` does not ignore, and the columns of `mix` for them."""
        if self.mix is None:
            return self.listed, None
        owner = np.repeat(np.arange(len(self.listed)), list(map(self.mll.size, self.listed)))
        used = np.unique(owner[self.mix.indices])
        return [self.listed[i] for i in used], self.mix[:, np.flatnonzero(np.isin(owner, used))]

    def size(self) -> int:
        if self.mix is not None:
            return int(self.mix.shape[0])
        named = sum(map(self.mll.size, self.effects))
        return prod(self.mll.shape) - 1 - named if self.all_but else named

    def margins(self) -> Sequence[Names]:
        homes = dict.fromkeys(map(self.mll.home, self._used[0])) or [(0,)]
        return list(map(self.mll.named, homes))

    def rows(self, layout: Layout) -> Sparse:
        effects, mix = self._used
        rows = self.mll.rows(effects, layout)
        return rows if mix is None else linalg.without_rounding(mix, rows)

    def lower(self, layout: Layout) -> Lowered:
        names = self.mll.parameter_names(self.listed) if self.mix is None else self.labels
        return Lowered(list(names), of_logarithms(self.rows(layout), layout))

    def __str__(self) -> str:
        named = listing((":".join(self.mll.named(effect)) for effect in self.effects), most=12)
        return "every effect" if self.all_but and not named else "all but " * self.all_but + named


@dataclass(frozen=True, eq=False)
class Restricted(Term):
    """The constraint `held = value`. The parameters that it leaves free are `reported`."""

    held: Effects
    value: Floats
    reported: Effects
    title: str
    full_rank: bool = True

    def margins(self) -> Sequence[Names]:
        return self.held.margins()

    def parameters(self, table: Crosstab) -> Sequence[Functional]:
        return [self.reported]

    def lower(self, layout: Layout) -> Block:
        rows = self.held.rows(layout)
        value = np.broadcast_to(self.value, rows.shape[0])
        return Block(Rows(rows, value).normalised(), log=True, independent=self.full_rank)

    def design(self) -> Sparse:
        """Return a design `X` whose columns are a basis of the parameters that make `held` zero."""
        mll, first = self.held.mll, 0
        where = {e: range(first, first := first + mll.size(e)) for e in mll.effects()}
        columns = np.array([i for effect in self.held.listed for i in where.get(effect, ())], int)
        K = linalg.selection(columns, np.ones(len(columns)), first)
        K = K if self.held.mix is None else self.held.mix @ K
        return linalg.left_null_space(sparse.csr_array(K.T)).T

    def __str__(self) -> str:
        return self.title
