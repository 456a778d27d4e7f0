"""Smooth functions of the stacked margins, with their first two derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Sparse, product, selection, stack_rows


class Lumps:
    """Sums of margin cells, such as global logits compare, numbered after the margin cells."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._numbers: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, cells: Ints) -> int:
        if cells.size == 1:
            return int(cells.item())
        key = np.sort(cells, axis=None).astype(np.int32).tobytes()
        return self._numbers.setdefault(key, self._width + len(self))

    def sums(self, numbers: Ints) -> Sparse:
        """Return a matrix with a row for each of these lumps, and a one for each of its cells."""
        every = list(self._numbers)
        keys = [every[number] for number in (numbers - self._width).tolist()]
        cells = np.frombuffer(b"".join(keys), np.int32).copy()
        ends = np.cumsum([0, *(len(key) // 4 for key in keys)], dtype=np.int32)
        return sparse.csr_array((np.ones(len(cells)), cells, ends), shape=(len(keys), self._width))


@dataclass(frozen=True)
class Curvature:
    """A Hessian, as `rows' diag(weights) rows`."""

    rows: Sparse
    weights: Floats

    @classmethod
    def joined(cls, parts: Sequence["Curvature"]) -> "Curvature":
        rows = stack_rows([part.rows for part in parts], parts[0].rows.shape[1])
        return cls(rows, np.concatenate([part.weights for part in parts]))

    def between(self, directions: Floats) -> Floats:
        """Return `directions' H directions`, with a direction in each column."""
        along = self.rows @ directions
        return product(along.T * np.nan_to_num(self.weights), along)


class Function(Protocol):
    def __len__(self) -> int: ...

    def value(self, mu: Floats) -> Floats: ...

    def jacobian(self, mu: Floats) -> Sparse: ...

    def curvature(self, mu: Floats, lam: Floats) -> Curvature: ...


@dataclass(frozen=True, eq=False)
class SmoothFunction:
    """The vector function `constant + sum(mix @ function(mu))`, over at least one part."""

    constant: Floats
    parts: Sequence[tuple[Sparse, Function]]

    @classmethod
    def of(cls, function: Function) -> "SmoothFunction":
        size = len(function)
        return cls(np.zeros(size), [(selection(np.arange(size), np.ones(size), size), function)])

    @classmethod
    def joined(cls, forms: Sequence["SmoothFunction"]) -> "SmoothFunction":
        """Concatenate the values of `forms` into one form."""
        if len(forms) == 1:
            return forms[0]
        size, parts, first = sum(map(len, forms)), [], 0
        for form in forms:
            place = selection(first + np.arange(len(form)), np.ones(len(form)), size).T.tocsr()
            parts += [(place @ mix, function) for mix, function in form.parts]
            first += len(form)
        return cls(np.concatenate([form.constant for form in forms]), parts)

    def __len__(self) -> int:
        return len(self.constant)

    def mixed(self, matrix: Sparse, shift: Floats | float = 0.0) -> "SmoothFunction":
        """Return the form `matrix @ self + shift`."""
        parts = [(matrix @ mix, function) for mix, function in self.parts]
        return SmoothFunction(matrix @ self.constant + shift, parts)

    def take(self, which: Ints) -> "SmoothFunction":
        return self.mixed(selection(which, np.ones(len(which)), len(self)))

    def value(self, mu: Floats) -> Floats:
        return sum((mix @ function.value(mu) for mix, function in self.parts), self.constant)

    def jacobian(self, mu: Floats) -> Sparse:
        first, *others = (mix @ function.jacobian(mu) for mix, function in self.parts)
        return sum(others, first)

    def curvature(self, mu: Floats, lam: Floats) -> Curvature:
        return Curvature.joined([function.curvature(mu, lam @ mix) for mix, function in self.parts])
