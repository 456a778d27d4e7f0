"""The logits of one variable, and their products across variables (Rudas and Bergsma, 6).

A logit compares two *lumps* of levels. An interaction is the Kronecker product of its variables'
contrasts, applied to the logarithms of the table lumped along each of its axes.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError, listing, unknown
from ..linalg import Sparse
from ..memory import require
from ..tables.levels import Label, Levels, numbers_in, plain, shown
from .forms import Lumps
from .ordinal import check_order

Lump = Sequence[int]
Kind = str | tuple[tuple[Levels, Levels], ...]  # recursive logits: the labels above and below

# The levels above and below the line in logit j of a variable with c levels.
_KINDS: dict[str, Callable[[int, int], tuple[Lump, Lump]]] = {
    "baseline": lambda j, c: (range(j + 1, j + 2), range(1)),
    "local": lambda j, c: (range(j + 1, j + 2), range(j, j + 1)),
    "global": lambda j, c: (range(j + 1, c), range(j + 1)),
    "continuation": lambda j, c: (range(j + 1, c), range(j, j + 1)),
    "reverse-continuation": lambda j, c: (range(j + 1, j + 2), range(j + 1)),
}
_NAMED = (*_KINDS, "effect")


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Contrasts of the logarithms of `lumps` of levels. `matrix` has a column for each lump."""

    lumps: list[Lump]
    matrix: Sparse

    @cached_property
    def triplets(self) -> linalg.Triplets:
        listed = self.matrix.tocoo()
        return linalg.Triplets(listed.shape, listed.row, listed.col, listed.data)

    @cached_property
    def are_levels(self) -> bool:
        return all(len(lump) == 1 for lump in self.lumps)

    def rows(self, which: slice) -> "Contrasts":
        used = np.unique(self.matrix[which].indices)
        return Contrasts([self.lumps[i] for i in used], self.matrix[which][:, used])


@dataclass(frozen=True, eq=False)
class Logits:
    """The logits of one variable, which are the rows of `whole` after the first.

    The first row is what the variable adds to an effect that it is not in: its first level, or
    under effect coding the mean over its levels.
    """

    whole: Contrasts
    tags: list[str]  # what tells the logits apart in a parameter's name

    @cached_property
    def inside(self) -> Contrasts:
        return self.whole.rows(slice(1, None))

    @cached_property
    def outside(self) -> Contrasts:
        return self.whole.rows(slice(1))

    @cached_property
    def lumping(self) -> Sparse:
        """The matrix that sums the levels into the lumps."""
        lumps = self.whole.lumps
        ends, levels = np.cumsum([0, *map(len, lumps)]), np.concatenate(lumps)
        shape = len(lumps), self.whole.matrix.shape[0]
        return sparse.csr_array((np.ones(len(levels)), levels, ends), shape=shape)

    def derivative(self, p: Floats) -> Floats:
        """Return the Jacobian of the contrasts `whole` with respect to `log p`."""
        return (self.whole.matrix.multiply(1 / (self.lumping @ p)) @ self.lumping).toarray() * p


def kinds_of(given: Any, names: Sequence[str]) -> dict[str, Kind]:
    """Return each variable's kind of logits, from one kind or a dict. The default is "local"."""
    by_name = {str(n): x for n, x in given.items()} if isinstance(given, Mapping) else None
    for name in by_name or ():
        if name not in names:
            raise ModelError(f"In logits: {unknown(name, names, 'variable')}")
    return {n: _kind(given if by_name is None else by_name.get(n, "local")) for n in names}


def logits_of(name: str, levels: Levels, kind: Kind) -> Logits:
    if isinstance(kind, str):
        if kind not in (
            "local",
            "baseline",
            "effect",
        ):  # those span the same contrasts in any order
            check_order(name, levels)
        require(30 * len(levels) ** 2 * (kind not in _NAMED[:2]), f"The logits of {name}", "merge")
        whole = _named(kind, len(levels))
        labels: Iterable[Label] = levels[:-1] if kind in ("global", "continuation") else levels[1:]
    else:
        whole, labels = _recursive(name, levels, kind), range(1, len(levels))
    return Logits(whole, [f"[{label}]" if len(levels) > 2 else "" for label in labels])


def interaction(places: Ints, axes: Sequence[Contrasts], lumps: Lumps) -> linalg.Triplets:
    """Return the Kronecker product of the contrasts on each axis of the margin at `places`.

    Its rows are in C order, and its columns are margin cells and `lumps`.
    """
    entries = prod(sum(map(len, axis.lumps)) for axis in axes) + prod(a.matrix.nnz for a in axes)
    require(50 * entries, "The contrasts of an effect", "use a smaller margin, or local logits")
    if all(axis.are_levels for axis in axes):
        columns = places[np.ix_(*([lump[0] for lump in axis.lumps] for axis in axes))].ravel()
    else:
        boxes = product(*(axis.lumps for axis in axes))
        columns = np.array([lumps.number(places[np.ix_(*box)]) for box in boxes], np.int64)
    whole = reduce(linalg.Triplets.kronecker, (axis.triplets for axis in axes))
    return linalg.Triplets(whole.shape, whole.rows, columns[whole.columns], whole.entries)


def _kind(given: Any) -> Kind:
    if isinstance(given, str) and (name := given.lower().replace("_", "-")) in _NAMED:
        return name
    try:
        if not isinstance(given, str):
            return tuple((_labels(above), _labels(below)) for above, below in given)
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"logits must be one of {listing(map(repr, _NAMED))}, not {given!r}; for recursive logits,"
        " give a pair for each: the labels above the line, and those below"
    )


def _labels(given: Any) -> Levels:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(plain, given if several else [given]))


@lru_cache(64)
def _named(kind: str, c: int) -> Contrasts:
    if kind == "effect":
        matrix = np.eye(c) - 1 / c
        matrix[0] = 1 / c
        return Contrasts([[level] for level in range(c)], sparse.csr_array(matrix))
    return _of_pairs([_KINDS[kind](j, c) for j in range(c - 1)], c)


def _recursive(name: str, levels: Levels, pairs: Sequence[tuple[Levels, Levels]]) -> Contrasts:
    for above, below in pairs:
        if strays := [label for label in (*above, *below) if label not in levels]:
            raise ModelError(
                f"A logit of {name} has {shown(strays)}; its levels are {shown(levels)}"
            )
        if not (above and below) or len({*above, *below}) < len(above + below):
            raise ModelError(f"A logit of {name} must compare two sets of labels that do not meet")
    if len(pairs) != (c := len(levels)) - 1:
        raise ModelError(f"{name} has {c} levels, so it needs {c - 1} logits, not {len(pairs)}")
    numbered: Any = [
        [tuple(sorted(numbers_in(levels, x).tolist())) for x in pair] for pair in pairs
    ]
    whole = _of_pairs(numbered, c)
    derivative = Logits(whole, []).derivative(np.ones(c))
    if len(linalg.independent_rows(derivative @ derivative.T)) < c:
        raise ModelError(f"The logits of {name} do not determine its distribution; some repeat")
    return whole


def _of_pairs(pairs: Sequence[tuple[Lump, Lump]], c: int) -> Contrasts:
    """Return the contrasts for pairs of lumps above and below the line, single levels first."""
    wider: dict[Lump, int] = {}
    columns = [
        lump[0] if len(lump) == 1 else wider.setdefault(lump, c + len(wider))
        for pair in pairs
        for lump in pair
    ]
    arrays = [1.0, *[1.0, -1.0] * len(pairs)], [0, *columns], [0, *range(1, 2 * c, 2)]
    matrix = sparse.csr_array(tuple(map(np.array, arrays)), shape=(c, c + len(wider)))
    return Contrasts([*([level] for level in range(c)), *wider], matrix).rows(slice(None))
