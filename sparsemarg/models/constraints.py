"""Constraints `h(mu) = 0` on stacked margins, as the solvers see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Sparse, stack_rows


@dataclass(frozen=True, eq=False)
class Rows:
    """The equations `matrix x = value`."""

    matrix: Sparse
    value: Floats

    @classmethod
    def signed_sums(cls, plus: Sequence[Ints], minus: Sequence[Ints], width: int) -> "Rows":
        """`sum(x[plus]) = sum(x[minus])`: a row for each element of these like-shaped arrays.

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

    def __len__(self) -> int:
        return len(self.value)

    @cached_property
    def transposed(self) -> Sparse:
        return self.matrix.T

    def take(self, which: Ints) -> "Rows":
        return self if len(which) == len(self) else Rows(self.matrix[which], self.value[which])


@dataclass(frozen=True, eq=False)
class Constraints:
    """`A mu = b`, and after those `C log(mu) = v`."""

    linear: Rows
    log: Rows

    def __len__(self) -> int:
        return len(self.linear) + len(self.log)

    @cached_property
    def logged(self) -> Ints:
        """The margin cells whose logarithm is taken."""
        return np.flatnonzero(np.bincount(self.log.matrix.indices))

    def take(self, which: Ints) -> "Constraints":
        """The rows with these sorted numbers."""
        split = len(self.linear)
        linear, log = which[which < split], which[which >= split] - split
        return Constraints(self.linear.take(linear), self.log.take(log))

    def value(self, mu: Floats) -> Floats:
        """`h(mu)`."""
        linear = self.linear.matrix @ mu - self.linear.value
        if not len(self.log):
            return linear
        logs = np.zeros(len(mu))
        logs[self.logged] = np.log(mu[self.logged])
        return np.concatenate([linear, self.log.matrix @ logs - self.log.value])

    def jacobian(self, mu: Floats) -> Sparse:
        """`J = dh / dmu`."""
        if not len(self.log):
            return self.linear.matrix
        jacobian = stack_rows([self.linear.matrix, self.log.matrix], len(mu))
        jacobian.data[len(self.linear.matrix.data) :] /= mu[self.log.matrix.indices]
        return jacobian

    def scales(self, mu: Floats, slack: float) -> Floats:
        """What each row's violation is relative to: the size of its terms, or 1 for logarithms."""
        scales = np.ones(len(self))
        scales[: len(self.linear)] = self._magnitudes @ (np.abs(mu) + slack) + 1e-300
        return scales

    @cached_property
    def _magnitudes(self) -> Sparse:
        return abs(self.linear.matrix)
