"""Marginal homogeneity."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ModelError
from ..tables.levels import Levels
from .base import Block, Layout, Model, Term, by_stratum
from .constraints import Rows
from .names import Margin, Names, as_given, as_margin, given_text, margin_text, require_distinct


def homogeneous(*margins: Margin, given: Margin = ()) -> Model:
    """Return the model in which several margins have one distribution.

    Levels match by label, over the union of the labels: one that nobody chose for a variable is an
    empty level of it.

    Args:
        margins: Two or more, each a variable or a list of them.
        given: The variable, or list of variables, in each of whose strata it holds.

    Returns:
        A model for `fit`. The text form is `A = B = C`, or `(A,B) = (C,D) | G`.

    Raises:
        ModelError: If there are fewer than two margins, or they differ in their number of
            variables.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.homogeneous("A", "B"))
        >>> fit.margin("A").round(1).tolist(), fit.margin("B").round(1).tolist()
        ([33.2, 40.2, 24.6], [33.2, 40.2, 24.6])

    References:
        Rudas and Bergsma, Marginal models: an overview, section 2.1.
    """
    term = Homogeneous(tuple(map(as_margin, margins)), as_given(given))
    if len(margins) < 2:
        raise ModelError("homogeneous needs at least two margins, as in homogeneous('A', 'B')")
    first = term.compared[0]
    for margin in term.compared:
        require_distinct(margin + term.given, f"{margin_text(margin)}{given_text(term.given)}")
        if len(margin) != len(first):
            raise ModelError(
                f"{margin_text(first)} and {margin_text(margin)} cannot have one distribution:"
                " they differ in their number of variables"
            )
    return Model(term)


@dataclass(frozen=True)
class Homogeneous(Term):
    compared: tuple[Names, ...]
    given: Names = ()

    def margins(self) -> Sequence[Names]:
        return [margin + self.given for margin in self.compared]

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return zip(*self.compared)

    def lower(self, layout: Layout) -> Block:
        """Return constraints that are linear in the counts, which keeps the fit convex."""
        places = [layout.places(margin, like=self.compared[0]) for margin in self.margins()]
        strata = [by_stratum(margin, self.given) for margin in places]
        # Within a stratum the totals agree, and so the last cell follows from the others.
        cells = np.stack([margin.T[:-1] for margin in strata])
        names = [name for margin in self.compared for name in margin]
        return Block(
            Rows.signed_sums([cells[:-1]], [cells[1:]], layout.stack.size),
            log=False,
            independent=len(set(names)) == len(names),
            strata=np.hstack(strata) if self.given else None,
        )

    def __str__(self) -> str:
        return " = ".join(map(margin_text, self.compared)) + given_text(self.given)
