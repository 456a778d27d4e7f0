"""The model, the terms that make it up, and what terms and functionals lower to."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..margins.cells import Cells
from ..margins.operators import operator
from ..margins.stack import Stack
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels, numbers_in
from .constraints import Rows
from .forms import Lumps, SmoothFunction
from .names import Names


class Model:
    """A hypothesis about named variables. It holds no data, and `a & b` says that both hold.

    Make one with `homogeneous`, `independent`, `loglinear`, and so on, and pass it to `fit`.

    Examples:
        >>> print(sm.homogeneous("A", "B") & sm.independent("A", "C"))
        A = B; A _||_ C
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


def terms_of(model: Model) -> "tuple[Term, ...]":
    """Return the terms that a user's `Model` holds."""
    return model._terms  # noqa: SLF001 - the one way in to what the public class hides


def expanded(model: Model, table: Crosstab) -> Sequence["Term"]:
    return [part for term in terms_of(model) for part in term.expanded(table)]


@dataclass(frozen=True)
class Layout:
    """The positions of named margins in the stack, for a table with these levels and total."""

    levels: Mapping[str, Levels]
    axis: Mapping[str, int]
    stack: Stack
    total: float
    cells: Cells | None = None  # the data, where they are complete
    strata: Names = ()  # the variables whose totals were fixed

    @cached_property
    def lumps(self) -> Lumps:
        """The sums of margin cells that the terms have asked for so far."""
        return Lumps(self.stack.size)

    @cached_property
    def observed(self) -> Floats:
        """The stacked margins of the data, or ones if the data are not known."""
        if self.cells is None:
            return np.ones(self.stack.size)
        return operator(self.cells, self.stack).margins(self.cells.counts)

    def places(self, names: Names, like: Names = ()) -> Ints:
        """Return the stack positions of a margin's cells, with an axis for each name.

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

    rows: Rows | SmoothFunction
    log: bool = False
    independent: bool = False  # known to have full rank, if the block stands alone
    # With strata: a row of this array holds the places of the cells of one stratum, and the
    # constraints run through the strata fastest.
    strata: Ints | None = None
    names: Sequence[str] = ()  # of inequalities
    skipped: Sequence[Ints] = ()  # the places of unobserved strata, in which nothing is imposed

    @property
    def kind(self) -> int:
        """The block's order among the constraints: 0 linear, 1 logarithmic, 2 any other."""
        return 2 if isinstance(self.rows, SmoothFunction) else int(self.log)


@dataclass(frozen=True)
class Lowered:
    """A functional as a smooth function of the stacked margins, with a name for each value."""

    names: list[str]
    form: SmoothFunction  # of the counts
    bounds: Floats | tuple[float, float] = (-np.inf, np.inf)

    @property
    def ranges(self) -> Floats:
        """The least and the greatest that each value can be, a row each."""
        return np.broadcast_to(self.bounds, (len(self.names), 2))


class Functional(ABC):
    """A function of marginal probabilities, with one value or several. It holds no data."""

    is_log_linear = False  # a marginal log-linear parameter

    @abstractmethod
    def margins(self) -> Sequence[Names]:
        """Return the margins that the functional depends on."""

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        """Return the groups of variables that must each have the union of their labels."""
        return ()

    @abstractmethod
    def lower(self, layout: Layout) -> Lowered:
        """Return the functional as a function of the margins in `layout`."""

    @abstractmethod
    def __str__(self) -> str:
        """Return the text form."""


class Term(ABC):
    """One kind of constraint. A new kind needs these methods, and touches no solver."""

    given: Names = ()
    is_inequality = False  # each row is then at least its value

    @abstractmethod
    def margins(self) -> Sequence[Names]:
        """Return the margins that the term constrains."""

    def expanded(self, table: Crosstab) -> "Sequence[Term]":
        """Return equivalent terms that can be lowered, taking "the whole table" from `table`."""
        return [self]

    def shown(self) -> Sequence[Names]:
        """Return the margins to show in a summary."""
        return self.margins()

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        """Return the groups of variables that must each have the union of their labels."""
        return ()

    def alone(self) -> "Term":
        """Return a term with the same maximum, where this is all the model of complete data."""
        return self

    def parameters(self, table: Crosstab) -> Sequence[Functional]:
        """Return the functionals that a fit should report for this term."""
        return ()

    @abstractmethod
    def lower(self, layout: Layout) -> Block:
        """Return the term's constraints on the margins in `layout`."""

    @abstractmethod
    def __str__(self) -> str:
        """Return the text form."""


class Shorthand(Term, ABC):
    """A term that stands for others, which `expanded` gives."""

    def lower(self, layout: Layout) -> Block:
        raise AssertionError("a model is expanded before it is lowered")


@dataclass(frozen=True)
class Unrestricted(Term):
    """The saturated model, which imposes no constraint."""

    names: Names

    def margins(self) -> Sequence[Names]:
        return [self.names]

    def lower(self, layout: Layout) -> Block:
        return Block(Rows.none(layout.stack.size), independent=True)

    def __str__(self) -> str:
        return "saturated"


def by_stratum(places: Ints, given: Names) -> Ints:
    """Reshape a margin whose last axes are `given` to a matrix with a row for each stratum."""
    return places.reshape(prod(places.shape[: places.ndim - len(given)]), -1).T
