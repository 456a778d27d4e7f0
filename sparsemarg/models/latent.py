"""Latent variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from .. import limits
from ..errors import DataError, ModelError
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels, checked
from .base import Model, Shorthand, Term
from .loglinear import Loglinear
from .names import Margin, Names, as_given, as_margin, name_text


def latent(variables: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
    """Declare variables that were never observed, which the rest of the model may then name.

    Give each its number of classes, which are labelled 1, 2, ...; or give its labels. For example
    `latent(X=2) & loglinear(["X", "A"], ["X", "B"], ["X", "C"])`. The text form is `latent(X, 2)`.
    """
    if not isinstance(variables, Mapping | None) or not (given := {**(variables or {}), **named}):
        raise ModelError("latent takes each variable's number of classes, as in latent(X=3)")
    return Model(*(Latent(str(name), _classes(name, x)) for name, x in given.items()))


def latent_class(classes: Any, items: Margin = (), *, name: str = "class") -> Model:
    """Return the model in which the items are independent within each of some latent `classes`.

    The items default to all the variables.
    """
    variable = Latent(as_margin(name)[0], _classes(name, classes))
    return Model(variable, LocalIndependence(variable.name, as_given(items)))


@dataclass(frozen=True)
class Latent(Shorthand):
    name: str
    levels: Levels

    def margins(self) -> Sequence[Names]:
        return []

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        return []

    def __str__(self) -> str:
        return f"latent({name_text(self.name)}, {len(self.levels)})"


@dataclass(frozen=True)
class LocalIndependence(Shorthand):
    cause: str
    items: Names

    def margins(self) -> Sequence[Names]:
        return [(self.cause, item) for item in self.items]

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        items = self.items or tuple(name for name in table.names if name != self.cause)
        scope = as_margin([self.cause, *items])
        return [Loglinear(tuple((self.cause, item) for item in items), scope, title=str(self))]

    def __str__(self) -> str:
        items = ", ".join(map(name_text, self.items)) or "all"
        return f"{items} independent given {name_text(self.cause)}"


def _classes(name: str, given: Any) -> Levels:
    if isinstance(given, Integral):
        limits.LEVELS.check(int(given), name)
        given = range(1, int(given) + 1)
    try:
        if levels := checked(name, given):
            return levels
    except DataError:
        pass
    raise ModelError(f"{name} needs a number of classes, 1 or more, or a list of different labels")
