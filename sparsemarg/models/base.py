"""What a model is, and what each kind must say of itself."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError
from ..linalg import Sparse
from ..tables.cells import Cells
from ..tables.levels import Levels, numbers_in
from ..tables.operators import operator
from ..tables.stack import Stack
from ..tables.table import Table
from .constraints import Rows
from .forms import Form, Lumps

if TYPE_CHECKING:
    from .coefficients.base import Coefficient

Names = tuple[str, ...]
Margin = str | Sequence[str]

BARE_NAME = re.compile(r"(?:(?!_\|\|_)[\w.])+")


class Model:
    """A hypothesis about named variables. It holds no data, and `a & b` says that both hold.

    Make one with `homogeneous`, `independent`, `loglinear`, and so on.
    """

    def __init__(self, *terms: "Term") -> None:
        self._terms = terms

    def __and__(self, other: "Model") -> "Model":
        return Model(*self._terms, *other._terms) if isinstance(other, Model) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(self._terms)

    def __str__(self) -> str:
        return "; ".join(map(str, self._terms))

    def __repr__(self) -> str:
        return f"<Model {self}>"


def spelt_out(model: Model, table: Table) -> Sequence["Term"]:
    return [part for term in model._terms for part in term.spelt_out(table)]


@dataclass(frozen=True)
class Layout:
    """Where named margins stand in the stack, for a table with these levels and this total."""

    levels: Mapping[str, Levels]
    axis: Mapping[str, int]
    stack: Stack
    total: float
    cells: Cells | None = None  # the data, where they are complete
    strata: Names = ()  # the variables whose totals were fixed

    @cached_property
    def lumps(self) -> Lumps:
        """Those that the terms have asked for so far."""
        return Lumps(self.stack.size)

    @cached_property
    def observed(self) -> Floats:
        """The stacked margins of the data; or ones, where those are not known."""
        if self.cells is None:
            return np.ones(self.stack.size)
        return operator(self.cells, self.stack).margins(self.cells.counts)

    def places(self, names: Names, like: Names = ()) -> Ints:
        """The places of a margin's cells, as an array with an axis for each name.

        A variable with the same labels as its partner in `like` takes them in that one's order.
        """
        places = self.stack.places([self.axis[name] for name in names])
        for position, (name, partner) in enumerate(zip(names, like)):
            own, wanted = self.levels[name], self.levels[partner]
            if own != wanted and set(own) == set(wanted):
                places = places.take(numbers_in(own, wanted), axis=position)
        return places


@dataclass(frozen=True)
class Block:
    """The constraints of one term."""

    rows: Rows | Form
    log: bool = False
    independent: bool = False  # known to have full rank, if the block stands alone
    # With strata: a row of this array holds the places of the cells of one stratum, and the
    # constraints run through the strata fastest.
    strata: Ints | None = None
    names: Sequence[str] = ()  # of inequalities
    skipped: Sequence[Ints] = ()  # the places of unobserved strata, in which nothing is imposed

    @property
    def kind(self) -> int:
        """Its place among the constraints: linear, logarithmic, or any other."""
        return 2 if isinstance(self.rows, Form) else int(self.log)


class Term(ABC):
    """One kind of constraint. A new kind needs these methods, and touches no solver."""

    given: Names = ()
    is_inequality = False  # each row is then at least its value

    @abstractmethod
    def margins(self) -> Sequence[Names]:
        """The margins that are constrained."""

    def spelt_out(self, table: Table) -> "Sequence[Term]":
        """The same, in terms that can be lowered: "the whole table" is this one's variables."""
        return [self]

    def shown(self) -> Sequence[Names]:
        """The margins for a summary."""
        return self.margins()

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        """Groups of variables that must each have the union of their labels."""
        return ()

    def parameters(self, table: Table) -> "Sequence[Coefficient]":
        """What a fit should report of this term."""
        return ()

    @abstractmethod
    def lower(self, layout: Layout) -> Block:
        """The constraints."""

    @abstractmethod
    def __str__(self) -> str:
        """The text form."""


class Shorthand(Term, ABC):
    """A term that stands for others, which `spelt_out` gives."""

    def lower(self, layout: Layout) -> Block:
        raise AssertionError("a model is spelt out before it is lowered")


@dataclass(frozen=True)
class Unrestricted(Term):
    """No constraint at all."""

    names: Names

    def margins(self) -> Sequence[Names]:
        return [self.names]

    def lower(self, layout: Layout) -> Block:
        return Block(Rows.none(layout.stack.size), independent=True)

    def __str__(self) -> str:
        return "saturated"


def as_margin(margin: Any, *, may_be_empty: bool = False) -> Names:
    """A name or a list of names, as a tuple."""
    several = isinstance(margin, Iterable) and not isinstance(margin, str | set | frozenset)
    names = tuple(margin) if several else (margin,)
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise ModelError(f"A margin is a variable's name or a list of names, not {margin!r}")
    if not names and not may_be_empty:
        raise ModelError("A margin needs at least one variable")
    names = tuple(map(str, names))  # a dataframe's columns may be named by integers
    require_distinct(names, f"the margin {margin_text(names)}")
    return names


def as_given(given: Any) -> Names:
    return () if given is None else as_margin(given, may_be_empty=True)


def checked_matrix(given: Any, name: str) -> Sparse:
    """A private sparse copy of a user's matrix. A flat list is one row."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        if not sparse.issparse(given):
            given = np.asarray(given, np.float64)
        rows = given.reshape(1, -1) if given.ndim == 1 else given
        matrix = sparse.csr_array(rows, dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a matrix of numbers: {error}") from None
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"The matrix {name} holds a value that is not finite")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def checked_value(given: Any, rows: int, name: str = "value") -> Floats:
    """One finite number for each row, from as many or from one."""
    try:
        value = np.array(given, np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a number, or one for each row: {error}") from None
    if len(value) not in (1, rows):
        raise ModelError(f"{name} has {len(value)} entries, and the matrix has {rows} rows")
    if not np.isfinite(value).all():
        raise ModelError(f"{name} must be finite, not {value[~np.isfinite(value)][0]}")
    return np.broadcast_to(value, rows)


def require_distinct(names: Names, where: str) -> None:
    if len(set(names)) < len(names):
        raise ModelError(f"{Counter(names).most_common(1)[0][0]} appears twice in {where}")


def by_stratum(places: Ints, given: Names) -> Ints:
    """A margin whose last axes are `given`, as a matrix with a row for each stratum."""
    return places.reshape(prod(places.shape[: places.ndim - len(given)]), -1).T


def name_text(name: str) -> str:
    return name if BARE_NAME.fullmatch(name) else "`" + name.replace("`", "``") + "`"


def margin_text(names: Names) -> str:
    inner = ",".join(map(name_text, names))
    return inner if len(names) == 1 else f"({inner})"


def given_text(given: Names) -> str:
    return f" | {margin_text(given)}" if given else ""
