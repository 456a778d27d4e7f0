"""Log-linear models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels
from .base import Block, Layout, Model, Term
from .constraints import Rows
from .family import family_of
from .names import Margin, Names, as_margin, margin_text, name_text
from .pieces import DesignColumns, Offset, Piece, structural_zeros_from


def loglinear(
    *generators: Margin,
    margin: Margin | None = None,
    design: Any = None,
    offset: Any = None,
    structural_zeros: Any = None,
) -> Model:
    """Return a hierarchical log-linear model for the whole table, or for one margin of it.

    The text form is `[A B][B C]`. Variables of the table, or of `margin`, that nothing mentions are
    uniform. Where zeros leave no maximum, the fit is the extended MLE.

    Each of the last three arguments is over all the cells, with the axes in the order of `margin`
    or else of the table; or it is a dict from a margin to the same over that margin's cells.

    Args:
        generators: The margins that are fitted exactly.
        margin: The margin that follows the model. Other variables are then unrestricted.
        design: Further columns of the design: a dense or sparse matrix, a row for each cell.
        offset: An array that is added to `log m`.
        structural_zeros: A boolean array, true for the cells that cannot occur. Or a list of such
            cells, each a dict from variables to labels.

    Returns:
        A model for `fit`.

    Raises:
        ModelError: If a variable of the model is not in `margin`.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.loglinear(["A", "B"], ["B", "C"], ["A", "C"]))
        >>> round(fit.deviance, 2), fit.df
        (0.01, 1)

    References:
        Fienberg and Rinaldo (2012), Maximum likelihood estimation in log-linear models.
    """
    named = tuple(map(as_margin, generators))
    listed = structural_zeros_from(structural_zeros)
    pieces: list[Piece] = [
        *_pieces(design, DesignColumns.checked),
        *_pieces(offset, Offset.from_offset),
        *(_pieces(structural_zeros, Offset.from_zeros) if listed is None else listed),
    ]
    scope = None if margin is None else as_margin(margin)
    for names in (*named, *(piece.names or () for piece in pieces)):
        if scope is not None and (outside := [name for name in names if name not in scope]):
            raise ModelError(
                f"{outside[0]} is in the model but not in its margin {margin_text(scope)}"
            )
    return Model(Loglinear(named, scope, tuple(pieces)))


@dataclass(frozen=True)
class Loglinear(Term):
    generators: tuple[Names, ...]
    scope: Names | None  # `None` for the whole table
    pieces: tuple[Piece, ...] = ()
    title: str = ""  # of a ready-made model

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        scope = self.scope or table.names
        pieces = tuple(p if p.names is not None else replace(p, names=scope) for p in self.pieces)
        return [replace(self, scope=scope, pieces=pieces, title=str(self))]

    def margins(self) -> Sequence[Names]:
        return [self.scope] if self.scope else []

    def shown(self) -> Sequence[Names]:
        return self.generators or self.margins()

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return [piece.names for piece in self.pieces if piece.matches_labels and piece.names]

    def lower(self, layout: Layout) -> Block:
        """Return the constraints that `log mu - offset` lies in the column space of the design."""
        names = tuple(sorted(self.margins()[0], key=layout.axis.__getitem__))
        fixed = tuple(name for name in layout.strata if name in names)
        family = family_of(self.generators, self.pieces, names, layout.levels, fixed, constant=True)
        offset = family.offset()
        if not np.isfinite(offset).all():
            raise ModelError(
                f"'{self}' has structural zeros, so it must be the one log-linear model that covers"
                " every variable in play"
            )
        contrasts: Sparse = linalg.left_null_space(family.rows())
        places = layout.places(names).ravel()
        matrix = contrasts @ linalg.selection(places, np.ones(len(places)), layout.stack.size)
        return Block(Rows(matrix, contrasts @ offset), log=True, independent=True)

    def __str__(self) -> str:
        if self.title:
            return self.title
        text = "".join(f"[{' '.join(map(name_text, names))}]" for names in self.generators) or "[]"
        text += "".join(f" + {kind}" for kind in dict.fromkeys(p.kind for p in self.pieces))
        return text + (f" in {margin_text(self.scope)}" if self.scope else "")


def _pieces(given: Any, make: Callable[[Names | None, Any], Piece]) -> list[Piece]:
    if isinstance(given, Mapping):
        return [make(as_margin(names), value) for names, value in given.items()]
    return [] if given is None else [make(None, given)]
