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
from ..tables.stack import Axes
from ..tables.table import Table
from .base import Block, Layout, Names, Term
from .coefficients.base import Coefficient, Lowered, of_logarithms
from .constraints import Rows
from .scheme import Scheme


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Coefficient):
    """The parameters of some effects, or of all but some; or the combinations `mix` of those."""

    scheme: Scheme
    effects: tuple[Axes, ...]
    all_but: bool = False
    mix: Sparse | None = None
    labels: tuple[str, ...] = ()  # of the combinations
    _is_log_linear = True

    @cached_property
    def _listed(self) -> list[Axes]:
        if not self.all_but:
            return list(self.effects)
        left_out = set(self.effects)
        return [effect for effect in self.scheme.effects() if effect not in left_out]

    @cached_property
    def _used(self) -> tuple[list[Axes], Sparse | None]:
        """The effects that `mix` does not ignore, and its columns for those."""
        if self.mix is None:
            return self._listed, None
        owner = np.repeat(np.arange(len(self._listed)), list(map(self.scheme.size, self._listed)))
        used = np.unique(owner[self.mix.indices])
        return [self._listed[i] for i in used], self.mix[:, np.flatnonzero(np.isin(owner, used))]

    def _size(self) -> int:
        if self.mix is not None:
            return int(self.mix.shape[0])
        named = sum(map(self.scheme.size, self.effects))
        return prod(self.scheme.shape) - 1 - named if self.all_but else named

    def _margins(self) -> Sequence[Names]:
        homes = dict.fromkeys(map(self.scheme.home, self._used[0])) or [(0,)]
        return list(map(self.scheme.named, homes))

    def _rows(self, layout: Layout) -> Sparse:
        effects, mix = self._used
        rows = self.scheme.rows(effects, layout)
        return rows if mix is None else linalg.without_rounding(mix, rows)

    def _lower(self, layout: Layout) -> Lowered:
        names = self.scheme.parameter_names(self._listed) if self.mix is None else self.labels
        return Lowered(list(names), of_logarithms(self._rows(layout), layout))

    def __str__(self) -> str:
        named = listing((":".join(self.scheme.named(effect)) for effect in self.effects), most=12)
        return "every effect" if self.all_but and not named else "all but " * self.all_but + named


@dataclass(frozen=True, eq=False)
class Restricted(Term):
    """`held = value`. The parameters that this leaves free are `reported`."""

    held: Effects
    value: Floats
    reported: Effects
    title: str
    full_rank: bool = True

    def margins(self) -> Sequence[Names]:
        return self.held._margins()

    def parameters(self, table: Table) -> Sequence[Coefficient]:
        return [self.reported]

    def lower(self, layout: Layout) -> Block:
        rows = self.held._rows(layout)
        value = np.broadcast_to(self.value, rows.shape[0])
        return Block(Rows(rows, value).normalised(), log=True, independent=self.full_rank)

    def design(self) -> Sparse:
        """An `X` for all the parameters: a basis of those that make `held` zero."""
        scheme, first = self.held.scheme, 0
        where = {e: range(first, first := first + scheme.size(e)) for e in scheme.effects()}
        columns = np.array([i for effect in self.held._listed for i in where.get(effect, ())], int)
        K = linalg.selection(columns, np.ones(len(columns)), first)
        K = K if self.held.mix is None else self.held.mix @ K
        return linalg.left_null_space(sparse.csr_array(K.T)).T

    def __str__(self) -> str:
        return self.title
