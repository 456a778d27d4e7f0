"""Markov chains over waves, observed or hidden."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..arguments import whole_number
from ..errors import ModelError, counted
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels
from .base import Model
from .latent import class_labels
from .names import Margin, Names, as_margin, name_text
from .network import NetworkTerm, Node


def markov(*waves: Margin, order: int = 1, tied: bool = False) -> Model:
    """Return the model in which each wave depends on the past only through the last few.

    The text form is `markov(T1, T2, T3, order=1, tied=false)`. Other variables are left out of the
    fit.

    Args:
        waves: The variables in order of time. A wave may be a list of several.
        order: How many earlier waves each one depends on.
        tied: Whether every step has the same transition probabilities.

    Returns:
        A model for `fit`.

    Raises:
        ModelError: If there are no more waves than `order`.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.markov("A", "B", "C", tied=True))
        >>> round(fit.deviance, 2), fit.df
        (1.52, 4)

    References:
        Anderson and Goodman (1957), Statistical inference about Markov chains.
    """
    named, order = _checked("markov", waves, tied), whole_number("order", order, 1)
    if len(named) <= order:
        raise ModelError(f"A Markov chain of order {order} needs {order + 1} waves or more")
    return Model(Markov(named, order, bool(tied)))


def hidden_markov(states: Any, *waves: Margin, tied: bool = True) -> Model:
    """Return the model in which a latent Markov chain gives rise to the answers at each wave.

    The state at the wave `T1` is the latent variable `state_T1`, and the first has a free
    distribution. The text form is `hidden_markov(2, T1, T2, T3, tied=true)`.

    Args:
        states: The number of states, or their labels.
        waves: The variables in order of time. A wave may be a list of several items, which are
            independent given the state; its state is named for the first.
        tied: Whether every wave has the same transition and response probabilities.

    Returns:
        A model for `fit`, which gives a `LatentFit`.

    Raises:
        ModelError: If there are fewer than two waves.

    Examples:
        >>> table = sm.Table.from_array([[[90, 22], [25, 18]], [[20, 16], [19, 50]]], list("ABC"))
        >>> fit = sm.fit(table, sm.hidden_markov(2, "A", "B", "C"))
        >>> fit.n_parameters, fit.conditional("state_B").shape
        (5, (2, 2))

    References:
        Baum, Petrie, Soules and Weiss (1970), A maximization technique occurring in the statistical
        analysis of probabilistic functions of Markov chains.
    """
    named = _checked("hidden_markov", waves, tied)
    if len(named) < 2:
        raise ModelError("A hidden Markov chain needs two waves or more; for one, use latent_class")
    return Model(HiddenMarkov(named, class_labels("The chain", states), bool(tied)))


@dataclass(frozen=True)
class _Chain(NetworkTerm):
    waves: tuple[Names, ...]

    def margins(self) -> Sequence[Names]:
        return self.waves

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        """Return each item's waves, unless the chain is free and they are different questions."""
        for names in zip(*self.waves):
            if self.stands_alone or set.intersection(*(set(levels[name]) for name in names)):
                yield names

    def _text(self) -> str:
        texts = (", ".join(map(name_text, wave)) for wave in self.waves)
        return ", ".join(f"({x})" if len(wave) > 1 else x for x, wave in zip(texts, self.waves))


@dataclass(frozen=True)
class Markov(_Chain):
    order: int
    tied: bool

    @property
    def stands_alone(self) -> bool:
        return self.tied

    def nodes(self, table: Crosstab) -> list[Node]:
        return [
            Node(
                wave,
                sum(self.waves[max(t - self.order, 0) : t], ()),
                "transition" if self.tied and t >= self.order else None,
            )
            for t, wave in enumerate(self.waves)
        ]

    def __str__(self) -> str:
        options = f", order={self.order}" * (self.order > 1) + ", tied=true" * self.tied
        return f"markov({self._text()}{options})"


@dataclass(frozen=True)
class HiddenMarkov(_Chain):
    states: Levels
    tied: bool

    @property
    def hidden(self) -> dict[str, Levels]:
        return {f"state_{wave[0]}": self.states for wave in self.waves}

    @property
    def stands_alone(self) -> bool:
        return self.tied

    def nodes(self, table: Crosstab) -> list[Node]:
        states, found = tuple(self.hidden), []
        for t, wave in enumerate(self.waves):
            state, before = states[t : t + 1], states[max(t - 1, 0) : t]
            found.append(Node(state, before, "transition" if self.tied and t else None))
            found += [Node((item,), state, i if self.tied else None) for i, item in enumerate(wave)]
        return found

    def __str__(self) -> str:
        return (
            f"hidden_markov({len(self.states)}, {self._text()}{', tied=false' * (not self.tied)})"
        )


def _checked(model: str, waves: Sequence[Any], tied: object) -> tuple[Names, ...]:
    if tied not in (True, False):
        raise ModelError(f"tied must be True or False, not {tied!r}")
    if len(waves) == 1 and not isinstance(waves[0], str) and isinstance(waves[0], Iterable):
        waves = list(waves[0])  # one list of them all
    named = tuple(map(as_margin, waves))
    if named:
        as_margin([name for wave in named for name in wave])  # which refuses a repeated name
    if tied and (odd := [wave for wave in named if len(wave) != len(named[0])]):
        raise ModelError(
            f"The waves of a tied {model} need the same items, but the first has"
            f" {counted(len(named[0]), 'item')} and that of {odd[0][0]} has {len(odd[0])}"
        )
    return named
