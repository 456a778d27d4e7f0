"""Constraints on log odds ratios: independence, and equal association."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Ints

from ..errors import ModelError, listing, warn
from ..linalg import Triplets, without_rounding
from ..tables.levels import Levels
from .base import Block, Layout, Model, Term, by_stratum
from .constraints import Rows
from .logits import Kind, interaction, kinds_of, logits_of
from .names import Margin, Names, as_given, as_margin, given_text, margin_text, require_distinct


def independent(a: Margin, b: Margin, given: Margin = ()) -> Model:
    """Return the model in which `a` is independent of `b`, perhaps given other variables.

    It holds in the margin of just these variables, and the rest of the table is unrestricted.

    Args:
        a: A variable, or a list of them.
        b: Another variable or list.
        given: The variable, or list of variables, to condition on.

    Returns:
        A model for `fit`. The text form is `A _||_ B | C`.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.independent("A", "C", given="B"))
        >>> round(fit.deviance, 2), fit.df
        (0.55, 2)

    References:
        Rudas and Bergsma, Marginal models: an overview, section 7.
    """
    term = Independent(as_margin(a), as_margin(b), as_given(given))
    require_distinct(term.margins()[0], str(term))
    return Model(term)


def equal_association(*pairs: Sequence[str], logits: Any = "local") -> Model:
    """Return the model in which each pair of variables has the same log odds ratios.

    Variables in the same position match by label if they have the same labels, or if their numbers
    of levels differ; otherwise level by level.

    Args:
        pairs: Two or more pairs of variables.
        logits: "local", "global" or another kind that `Parameterization` takes; or a dict of kinds
            by variable.

    Returns:
        A model for `fit`. The text form is `assoc(A,B) = assoc(B,C)`.

    Raises:
        ModelError: If there are fewer than two pairs, or one has other than two variables.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.equal_association(("A", "B"), ("B", "C")))
        >>> round(fit.deviance, 2), fit.df
        (0.21, 1)

    References:
        Bergsma, Croon and Hagenaars (2009), Marginal Models for Dependent, Clustered, and
        Longitudinal Categorical Data.
    """
    named = tuple(map(as_margin, pairs))
    kinds = kinds_of(logits, [name for pair in named for name in pair])
    term = EqualAssociation(named, tuple((n, k) for n, k in kinds.items() if k != "local"))
    if len(pairs) < 2 or any(len(pair) != 2 for pair in term.pairs):
        raise ModelError(
            "equal_association needs at least two pairs of two variables each, as in"
            f" equal_association(('A', 'B'), ('B', 'C')); it was given {term or 'none'}"
        )
    return Model(term)


@dataclass(frozen=True)
class Independent(Term):
    a: Names
    b: Names
    given: Names = ()

    def margins(self) -> Sequence[Names]:
        return [self.a + self.b + self.given]

    def lower(self, layout: Layout) -> Block:
        places = layout.places(self.margins()[0])
        strata = by_stratum(places, self.given)
        two_way = places.reshape(1, prod(places.shape[: len(self.a)]), -1, len(strata))
        return Block(
            Rows.signed_sums(*_local_odds(two_way), layout.stack.size),
            log=True,
            independent=True,
            strata=strata if self.given else None,
        )

    def __str__(self) -> str:
        return f"{margin_text(self.a)} _||_ {margin_text(self.b)}{given_text(self.given)}"


@dataclass(frozen=True)
class EqualAssociation(Term):
    pairs: tuple[Names, ...]
    kinds: tuple[tuple[str, Kind], ...] = ()  # of the variables whose logits are not local

    def margins(self) -> Sequence[Names]:
        return self.pairs

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return [names for names in zip(*self.pairs) if len({len(levels[n]) for n in names}) > 1]

    def lower(self, layout: Layout) -> Block:
        for names in zip(*self.pairs):
            labels = [set(layout.levels[name]) for name in names]
            if any(other != labels[0] and other & labels[0] for other in labels):
                warn(
                    f"{listing(dict.fromkeys(names))} share some labels and not others, and are"
                    " matched level by level; to match by label, give them the same levels"
                )
        places = np.stack([layout.places(pair, like=self.pairs[0]) for pair in self.pairs])
        independent = len(set(map(frozenset, self.pairs))) == len(self.pairs)
        if self.kinds:
            return Block(self._differences(places, layout), log=True, independent=independent)
        plus, minus = _local_odds(places[:-1])
        next_plus, next_minus = _local_odds(places[1:])
        rows = Rows.signed_sums(plus + next_minus, minus + next_plus, layout.stack.size)
        return Block(rows, log=True, independent=independent)

    def _differences(self, places: Ints, layout: Layout) -> Rows:
        kinds, blocks = dict(self.kinds), []
        for pair, own in zip(self.pairs, places):
            axes = []
            for name, first in zip(pair, self.pairs[0]):
                levels = layout.levels[name]
                levels = (
                    layout.levels[first] if set(levels) == set(layout.levels[first]) else levels
                )
                axes.append(logits_of(name, levels, kinds.get(name, "local")).inside)
            blocks.append(interaction(own, axes, layout.lumps))
        odds = Triplets.stacked(blocks, layout.stack.size + len(layout.lumps))
        shape = odds.shape[0] - blocks[0].shape[0], odds.shape[0]
        steps = sparse.eye_array(*shape) - sparse.eye_array(*shape, k=blocks[0].shape[0])
        return Rows(without_rounding(steps.tocsr(), odds), np.zeros(shape[0]))

    def __str__(self) -> str:
        text = " = ".join(f"assoc({margin_text(pair).strip('()')})" for pair in self.pairs)
        kinds = dict.fromkeys(k if isinstance(k, str) else "recursive" for _, k in self.kinds)
        return f"{text} ({listing(kinds)} logits)" if kinds else text


def _local_odds(places: Ints) -> tuple[list[Ints], list[Ints]]:
    """Return the numerator and denominator cells of the local odds ratios of axes 1 and 2."""
    return [places[:, :-1, :-1], places[:, 1:, 1:]], [places[:, :-1, 1:], places[:, 1:, :-1]]
