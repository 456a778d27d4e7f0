"""What a log-linear model may have besides its generators: design columns, and fixed factors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, ClassVar

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import checked_matrix
from ..errors import ModelError
from ..linalg import Sparse
from ..tables.levels import Label, Levels, plain, shown
from .names import Names, as_margin, margin_text

AllLevels = Mapping[str, Levels]

_LEAST_SPREAD = 1e-4  # of a column, as a share of its size


@dataclass(frozen=True, eq=False)
class Piece:
    """Design columns or an offset, on the cells of the margin `names` in C order.

    If `names` is `None`, the margin is the model's own.
    """

    names: Names | None
    matches_labels: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        return "design"

    def shape(self, levels: AllLevels) -> tuple[int, ...]:
        return tuple(len(levels[name]) for name in self.names or ())


class Columns(Piece, ABC):
    @abstractmethod
    def columns(self, levels: AllLevels) -> tuple[Sparse, list[str]]:
        """Return the columns of the design, and the names of their parameters."""


class Fixed(Piece, ABC):
    @abstractmethod
    def logs(self, levels: AllLevels) -> Floats:
        """Return the offset to `log m`, which is minus infinity at a structural zero."""


@dataclass(frozen=True, eq=False)
class DesignColumns(Columns):
    matrix: Sparse

    @classmethod
    def checked(cls, names: Names | None, given: Any) -> "DesignColumns":
        matrix = checked_matrix(given, "design")
        matrix = matrix.T.tocsr() if np.ndim(given) == 1 else matrix
        low, high = (extreme(axis=0).toarray().ravel() for extreme in (matrix.min, matrix.max))
        size, spread = np.abs(high), high - low
        if (is_flat := (1e-13 * size < spread) & (spread < _LEAST_SPREAD * size)).any():
            j = is_flat.argmax()
            raise ModelError(
                f"Column {j} of the design runs only from {low[j]:.12g} to {high[j]:.12g}, so it"
                " cannot be told from a constant; subtract its mean"
            )
        return cls(names, matrix)

    def columns(self, levels: AllLevels) -> tuple[Sparse, list[str]]:
        if self.matrix.shape[0] != (size := prod(self.shape(levels))):
            raise ModelError(
                f"The design has {self.matrix.shape[0]:,} rows, but {margin_text(self.names or ())}"
                f" has {size:,} cells"
            )
        return self.matrix, [""] * self.matrix.shape[1]


@dataclass(frozen=True, eq=False)
class Offset(Fixed):
    values: Floats
    what: str

    @property
    def kind(self) -> str:
        return self.what

    @classmethod
    def from_offset(cls, names: Names | None, given: Any) -> "Offset":
        try:
            values = np.array(given, np.float64)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The offset must be an array of numbers: {error}") from None
        if not ((np.abs(values) < 300) | (values == -np.inf)).all():
            raise ModelError(
                "The offset is a logarithm, so it must lie between -300 and 300, or be -inf for a"
                " cell that cannot occur"
            )
        return cls(names, values, "offset")

    @classmethod
    def from_zeros(cls, names: Names | None, given: Any) -> "Offset":
        if np.asarray(given).dtype != bool:
            raise ModelError(
                "structural_zeros must be a boolean array, or a list of cells such as"
                " [{'sex': 'male', 'pregnant': 'yes'}]"
            )
        return cls(names, np.where(given, -np.inf, 0.0), "structural zeros")

    def logs(self, levels: AllLevels) -> Floats:
        shape = self.shape(levels)
        if self.values.shape not in (shape, (prod(shape),)):
            raise ModelError(
                f"The array of the {self.what} has shape {self.values.shape}, but"
                f" {margin_text(self.names or ())} has shape {shape}"
            )
        return self.values.reshape(shape)


@dataclass(frozen=True, eq=False)
class ZeroCells(Fixed):
    cells: list[tuple[Label, ...]]

    @property
    def kind(self) -> str:
        return "structural zeros"

    def logs(self, levels: AllLevels) -> Floats:
        logs = np.zeros(self.shape(levels))
        for cell in self.cells:
            index = []
            for name, label in zip(self.names or (), cell):
                if label not in levels[name]:
                    raise ModelError(
                        f"A structural zero has {name}={label!r}, which is not among its levels"
                        f" {shown(levels[name])}"
                    )
                index.append(levels[name].index(label))
            logs[tuple(index)] = -np.inf
        return logs


def structural_zeros_from(given: Any) -> list[Piece] | None:
    """Return the pieces for a list of cells given by label, or `None` for any other input."""
    if not isinstance(given, list | tuple) or not all(isinstance(c, Mapping) for c in given):
        return None
    by_margin: dict[Names, list[tuple[Label, ...]]] = {}
    for cell in given:
        by_margin.setdefault(as_margin(list(cell)), []).append(tuple(map(plain, cell.values())))
    return [ZeroCells(names, cells) for names, cells in by_margin.items()]
