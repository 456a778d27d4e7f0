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
from .formula import Formula, right_hand_side
from .loglinear import Loglinear
from .names import Margin, Names, as_given, as_margin, name_text
from .network import NetworkTerm, Node


def latent(variables: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
    """Declare variables that were never observed, which the rest of the model may then name.

    Args:
        variables: A dict from each name to its number of classes, which are labelled 1, 2, ...; or
            to its labels.
        named: The same, as keywords.

    Returns:
        A model to join to another with `&`. The text form is `latent(X, 2)`.

    Raises:
        ModelError: If no variable is given.

    Examples:
        >>> table = sm.Table.from_array([[[90, 22], [25, 18]], [[20, 16], [19, 50]]], list("ABC"))
        >>> model = sm.latent(X=2) & sm.loglinear(["X", "A"], ["X", "B"], ["X", "C"])
        >>> sorted(sm.fit(table, model).margin("X").round().tolist())
        [104.0, 156.0]

    References:
        Rudas and Bergsma, Marginal models: an overview, section 9.3.
    """
    if not isinstance(variables, Mapping | None) or not (given := {**(variables or {}), **named}):
        raise ModelError("latent takes each variable's number of classes, as in latent(X=3)")
    return Model(*(Latent(str(name), class_labels(name, x)) for name, x in given.items()))


def latent_class(
    classes: Any, items: Margin = (), *, name: str = "class", covariates: str | None = None
) -> Model:
    """Return the model in which the items are independent within each of some latent classes.

    Args:
        classes: The number of classes, or their labels.
        items: The observed variables. The default is all of them, other than covariates.
        name: The name of the latent variable.
        covariates: A formula in the table's other variables, such as "age + C(party)", for the
            logits of the classes against the first. The likelihood is then conditional on them.

    Returns:
        A model for `fit`, which gives a `LatentFit`.

    Raises:
        ModelError: If `classes` is neither a number of classes nor a list of labels.

    Examples:
        >>> table = sm.Table.from_array([[[90, 22], [25, 18]], [[20, 16], [19, 50]]], list("ABC"))
        >>> fit = sm.fit(table, sm.latent_class(2))
        >>> fit.identified, sorted(fit.margin("class").round().tolist())
        (True, [104.0, 156.0])

    References:
        Goodman (1974), Exploratory latent structure analysis using both identifiable and
        unidentifiable models.
    """
    variable = Latent(as_margin(name)[0], class_labels(name, classes))
    if covariates is None:
        return Model(variable, LocalIndependence(variable.name, as_given(items)))
    formula = right_hand_side(covariates)
    return Model(variable, ClassRegression(variable.name, as_given(items), formula))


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


@dataclass(frozen=True)
class ClassRegression(NetworkTerm):
    """Local independence, with logits of the classes that are linear in a formula's terms."""

    cause: str
    items: Names
    formula: str

    @property
    def stands_alone(self) -> bool:
        return True

    def margins(self) -> Sequence[Names]:
        return [(self.cause, item) for item in self.items]

    def parsed(self, table: Crosstab) -> Formula:
        """Return the formula, whose columns are variables of `table`."""
        return Formula.parsed(self.formula, [name for name in table.names if name != self.cause])

    def nodes(self, table: Crosstab) -> list[Node]:
        covariates = tuple(self.parsed(table).columns.values())
        items = self.items or tuple(x for x in table.names if x not in (self.cause, *covariates))
        if both := [name for name in covariates if name in items]:
            raise ModelError(f"{both[0]} is both an item and a covariate; leave it out of one")
        if not items:
            raise ModelError(f"The formula {self.formula!r} leaves no variable to be an item")
        root = Node((self.cause,), tuple(dict.fromkeys(covariates)))
        return [root, *(Node((item,), (self.cause,)) for item in items)]

    def __str__(self) -> str:
        return f"{LocalIndependence(self.cause, self.items)}; {self.cause} ~ {self.formula}"


def class_labels(name: str, given: Any) -> Levels:
    """Return the labels of a latent variable, given as a list or as their number."""
    if isinstance(given, Integral):
        limits.LEVELS.check(int(given), name)
        given = range(1, int(given) + 1)
    try:
        if levels := checked(name, given):
            return levels
    except DataError:
        pass
    raise ModelError(f"{name} needs a number of classes, 1 or more, or a list of different labels")
