"""A smooth function of a few linear statistics of the margins, as the solvers need it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...linalg import Sparse
from ..forms import Curvature, Function, SmoothFunction
from .jets import Trace

Statistic = tuple[Ints, Any]  # places in the stack, and weights that broadcast against them
Formula = Callable[[Any], Any]  # of the expectations, whether they are floats or jets


def rows_of(statistics: Sequence[Statistic], width: int) -> Sparse:
    weights = [np.broadcast_to(w, np.shape(places)).ravel() for places, w in statistics]
    places = np.concatenate([np.ravel(places) for places, _ in statistics]).astype(np.int32)
    ends = np.cumsum([0, *map(len, weights)], dtype=np.int32)
    arrays = np.concatenate(weights).astype(np.float64), places, ends
    matrix = sparse.csr_array(arrays, shape=(len(statistics), width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class MomentFunction:
    """One `formula` of expectations, in each of a batch of strata or margins, its members.

    Attributes:
        A: For each member, the rows that give its statistics from the margins, and last its total.
        size: The number of values that the formula has.
        key: What it shares with the functions that can join its batch; `None` if none can.
    """

    A: Sparse
    formula: Formula
    size: int
    n_members: int = 1
    key: Hashable = None

    @classmethod
    def of(
        cls,
        statistics: Sequence[Statistic],
        total: Ints,
        formula: Formula,
        size: int,
        width: int,
        key: Hashable = None,
    ) -> "MomentFunction":
        """Build `formula` of `statistics` in the stratum whose cells in a margin are `total`."""
        A = rows_of([*statistics, (total, 1.0)], width)
        return cls(A, partial(_within, formula), size, 1, key)

    def in_strata(self, places: Ints) -> "MomentFunction":
        """Return a member for each row of `places`, the first of which has this one's cells."""
        A, n = self.A, len(places)
        order = np.argsort(places[0])
        columns = places[:, order[np.searchsorted(places[0], A.indices, sorter=order)]]
        ends = np.append(0, np.cumsum(np.tile(np.diff(A.indptr), n)))
        arrays = np.tile(A.data, n), columns.ravel().astype(np.int32), ends.astype(np.int32)
        rows = sparse.csr_array(arrays, shape=(n * A.shape[0], A.shape[1]))
        return replace(self, A=rows, n_members=n)

    def members(self, which: Ints) -> "MomentFunction":
        rows = np.arange(self.A.shape[0]).reshape(self.n_members, -1)[which]
        return replace(self, A=self.A[rows.ravel()], n_members=len(which))

    def sums(self, mu: Floats) -> Floats:
        """Return a row for each member: the sums of its statistics, and its total."""
        return linalg.right_times(self.A, mu).reshape(self.n_members, -1)

    def __len__(self) -> int:
        return self.size * self.n_members

    def value(self, mu: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if self.n_members > 1:
                return Trace(self.formula, self.sums(mu)).values.ravel()
            return np.ravel(self.formula(self.sums(mu)[0])).astype(np.float64)

    def jacobian(self, mu: Floats) -> Sparse:
        with np.errstate(all="ignore"):
            slopes = Trace(self.formula, self.sums(mu)).jacobian()
        return self._in_margins(slopes, np.ones(slopes.shape[:2], bool))

    def curvature(self, mu: Floats, lam: Floats) -> Curvature:
        """Return the Hessian of `lam' value` in spectral form, with the statistics standardised."""
        spread = (np.sqrt(self._squares @ mu) + 1e-100).reshape(self.n_members, 1, -1)
        with np.errstate(all="ignore"):
            H = Trace(self.formula, self.sums(mu)).hessian(lam.reshape(self.n_members, -1))
        values, vectors = linalg.spectra(H * spread * spread.transpose(0, 2, 1))
        kept = np.abs(values) > np.maximum(1e-13 * np.abs(values).max(axis=1)[:, None], 1e-14)
        return Curvature(self._in_margins(vectors.transpose(0, 2, 1) / spread, kept), values[kept])

    @cached_property
    def _squares(self) -> Sparse:
        return self.A.power(2)

    def _in_margins(self, by_statistic: Floats, kept: NDArray[np.bool_]) -> Sparse:
        """Return those of each member's rows over its statistics that are `kept`, over margins."""
        rows, n_statistics = by_statistic[kept], by_statistic.shape[2]
        columns = np.nonzero(kept)[0][:, None] * n_statistics + np.arange(n_statistics)
        ends = np.arange(len(rows) + 1, dtype=np.int32) * n_statistics
        arrays = rows.ravel(), columns.ravel().astype(np.int32), ends
        return sparse.csr_array(arrays, shape=(len(rows), self.A.shape[0])) @ self.A


def joined(forms: Sequence[SmoothFunction]) -> SmoothFunction:
    """Return the values of `forms` end to end, with the parts that share a formula as one batch."""
    firsts, groups = np.cumsum([0, *map(len, forms)]), dict[Hashable, list[Any]]()
    for first, form in zip(firsts, forms):
        for mix, part in form.parts:
            key = part.key if isinstance(part, MomentFunction) else None
            groups.setdefault(id(part) if key is None else key, []).append((first, mix, part))
    constant = np.concatenate([form.constant for form in forms])
    return SmoothFunction(constant, [_as_batch(group, len(constant)) for group in groups.values()])


def _as_batch(parts: Sequence[tuple[int, Sparse, Any]], height: int) -> tuple[Sparse, Function]:
    """Join like functions, each with its first row and its mix. One that recurs is kept once."""
    offsets: dict[Hashable, int] = {}
    distinct, width, entries = [], 0, []
    for first, mix, part in parts:
        A = part.A if isinstance(part, MomentFunction) else None
        name = A is None or b"".join(x.tobytes() for x in (A.indptr, A.indices, A.data))
        if name not in offsets:
            offsets[name], width = width, width + len(part)
            distinct.append(A)
        rows = first + np.repeat(np.arange(mix.shape[0]), np.diff(mix.indptr))
        entries.append((mix.data, rows.astype(np.int32), mix.indices + np.int32(offsets[name])))
    data, *places = map(np.concatenate, zip(*entries))
    if len(distinct) > 1:
        A = linalg.stack_rows(distinct, part.A.shape[1])
        part = replace(part, A=A, n_members=width // part.size)
    return sparse.csr_array((data, tuple(places)), shape=(height, width)), part


def _within(formula: Formula, sums: Any) -> Any:
    return formula(sums[:-1] * (1 / sums[-1]))
