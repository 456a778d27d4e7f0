"""Constraints `h(mu) = 0` or `h(mu) >= 0` on stacked margins, as the solvers see them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels import products
from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Sparse, right_times, selection, stack_rows
from ..margins.stack import Stack
from .forms import Curvature, Lumps, SmoothFunction


@dataclass(frozen=True, eq=False)
class Rows:
    """The equations `matrix x = value`."""

    matrix: Sparse
    value: Floats

    @classmethod
    def signed_sums(cls, plus: Sequence[Ints], minus: Sequence[Ints], width: int) -> "Rows":
        """Return `sum(x[plus]) = sum(x[minus])`, a row for each element of like-shaped arrays.

        Slices of a margin's places give its contrasts this way, one axis at a time, so that their
        Kronecker product is never formed.
        """
        columns = np.stack([places.ravel() for places in (*plus, *minus)], axis=1)
        signs = np.empty(columns.shape)
        signs[:, : len(plus)], signs[:, len(plus) :] = 1.0, -1.0
        ends = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
        arrays = signs.ravel(), columns.ravel().astype(np.int32), ends
        matrix = sparse.csr_array(arrays, shape=(len(columns), width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return cls(matrix, np.zeros(len(columns)))

    @classmethod
    def joined(cls, parts: Sequence["Rows"], width: int) -> "Rows":
        values = np.concatenate([np.empty(0), *(part.value for part in parts)])
        return cls(stack_rows([part.matrix for part in parts], width), values)

    @classmethod
    def none(cls, width: int) -> "Rows":
        return cls.joined([], width)

    def __len__(self) -> int:
        return len(self.value)

    def centred(self, stack: Stack, total: float) -> "Rows":
        """Move any large offset that a row has throughout a margin to the right-hand side.

        The rows are linear, and each margin sums to `total`. Scores such as dates would otherwise
        leave a row all but parallel to that of the total.
        """
        A = self.matrix.sorted_indices()
        owner = np.repeat(np.arange(len(self)), np.diff(A.indptr))
        margin = np.searchsorted(stack.starts, A.indices, side="right") - 1
        first = np.flatnonzero(np.diff(owner * len(stack.starts) + margin, prepend=-1))
        lengths, offset = np.diff(first, append=A.nnz), A.data[first]
        spread = np.maximum.reduceat(A.data, first) - np.minimum.reduceat(A.data, first)
        offset *= lengths == np.take(stack.sizes, margin[first])
        offset *= (1e-13 * np.abs(offset) < spread) & (spread < 0.1 * np.abs(offset))
        A.data -= np.repeat(offset, lengths)
        A.eliminate_zeros()
        value = self.value - total * np.bincount(owner[first], offset, len(self))
        return Rows(A, value * (np.abs(value) > 1e-15 * np.abs(self.value)))

    def normalised(self) -> "Rows":
        """Scale each row to a largest entry of one, so that violations are comparable."""
        largest = np.zeros(len(self))
        owner = np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))
        np.maximum.at(largest, owner, np.abs(self.matrix.data))
        largest[largest == 0] = 1.0
        matrix = self.matrix.copy()
        matrix.data /= largest[owner]
        return Rows(matrix, self.value / largest)

    def take(self, which: Ints) -> "Rows":
        return self if len(which) == len(self) else Rows(self.matrix[which], self.value[which])


@dataclass(frozen=True, eq=False)
class Constraints:
    """The rows `A mu = b`, then `C log(mu) = v`, and last any other `smooth` functions.

    Past the margin cells, the columns of `C` stand for `lumps`. `bounded` rows are inequalities.
    """

    linear: Rows
    log: Rows
    lumps: Lumps | None = None
    smooth: SmoothFunction | None = None
    bounded: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return self.log_rows.stop + (len(self.smooth) if self.smooth else 0)

    @property
    def width(self) -> int:
        return int(self.linear.matrix.shape[1])

    @property
    def log_rows(self) -> slice:
        return slice(len(self.linear), len(self.linear) + len(self.log))

    @property
    def is_linear(self) -> bool:
        return len(self) == len(self.linear)

    @cached_property
    def logged(self) -> Ints:
        """The margin cells, and the lumps, whose logarithm is taken."""
        return np.flatnonzero(np.bincount(self.log.matrix.indices))

    @cached_property
    def has_lumps(self) -> bool:
        return bool(len(self.logged) and self.logged[-1] >= self.width)

    @cached_property
    def contrasts(self) -> Sparse:
        """The matrix `C`, with a column for each entry of `logged`."""
        C = self.log.matrix
        columns = np.searchsorted(self.logged, C.indices).astype(np.int32)
        return sparse.csr_array(
            (C.data.copy(), columns, C.indptr), shape=(len(self.log), len(self.logged))
        )

    @cached_property
    def picks(self) -> Sparse:
        """The matrix that maps the stacked margins to the cells and lumps in `logged`."""
        cells = self.logged[self.logged < self.width]
        picks = selection(cells, np.ones(len(cells)), self.width)
        if self.lumps is None or not self.has_lumps:
            return picks
        return stack_rows([picks, self.lumps.sums(self.logged[len(cells) :])], self.width)

    def log_arguments(self, mu: Floats) -> Floats:
        """Return `picks mu`, the arguments of the logarithms. Entries past `width` are ignored."""
        return self.picks @ mu[: self.width] if self.has_lumps else mu[self.logged]

    def add_to_margins(self, values: Floats, out: Floats) -> None:
        """Add `picks' values` to `out` in place."""
        if self.has_lumps:
            out[: self.width] += values @ self.picks
        else:
            out[self.logged] += values

    def take(self, which: Ints) -> "Constraints":
        """Return the constraints at the sorted row indices `which`."""
        if len(which) == len(self):
            return self
        first, last = self.log_rows.start, self.log_rows.stop
        linear, log, smooth = np.split(which, np.searchsorted(which, [first, last]))
        return Constraints(
            self.linear.take(linear),
            self.log.take(log - first),
            self.lumps,
            self.smooth.take(smooth - last) if self.smooth and len(smooth) else None,
            np.flatnonzero(np.isin(which, self.bounded)),
        )

    def as_equalities(self) -> "Constraints":
        return replace(self, bounded=self.bounded[:0])

    def value(self, mu: Floats) -> Floats:
        """Return `h(mu)`."""
        parts = [right_times(self.linear.matrix, mu) - self.linear.value]
        if len(self.log):
            parts.append(
                right_times(self.contrasts, np.log(self.log_arguments(mu))) - self.log.value
            )
        if self.smooth:
            parts.append(self.smooth.value(mu))
        return np.concatenate(parts)

    def violations(self, mu: Floats) -> Floats:
        """Return `h(mu)`, with zero for each inequality that holds."""
        h = self.value(mu)
        h[self.bounded] = np.minimum(h[self.bounded], 0.0)
        return h

    def jacobian(self, mu: Floats) -> Sparse:
        """Return the Jacobian `J = dh / dmu`."""
        return self.linear.matrix if self.is_linear else stack_rows(self.jacobians(mu), self.width)

    def jacobians(self, mu: Floats) -> list[Sparse]:
        """Return the Jacobians of the linear rows, the log rows, and any smooth rows."""
        C = self.contrasts
        data = C.data / self.log_arguments(mu)[C.indices]
        if self.has_lumps:
            log = sparse.csr_array((data, C.indices, C.indptr), shape=C.shape) @ self.picks
        else:
            arrays = data, self.logged[C.indices].astype(np.int32), C.indptr
            log = sparse.csr_array(arrays, shape=(len(self.log), self.width))
        return [self.linear.matrix, log, *([self.smooth.jacobian(mu)] if self.smooth else [])]

    def curvature(self, mu: Floats, lam: Floats) -> Curvature:
        """Return the Hessian of `lam' h`."""
        of_logs = Curvature(
            self.picks, -(lam[self.log_rows] @ self.contrasts) / self.log_arguments(mu) ** 2
        )
        if not self.smooth:
            return of_logs
        return Curvature.joined([of_logs, self.smooth.curvature(mu, lam[self.log_rows.stop :])])

    def scales(self, mu: Floats, slack: float) -> Floats:
        """Return the scale of each row's violation: the size of its terms if linear, or else 1."""
        scales, A = np.ones(len(self)), self.linear.matrix
        scales[: len(self.linear)] = (
            products.times(A.indptr, A.indices, np.abs(A.data), np.abs(mu) + slack) + 1e-300
        )
        return scales
