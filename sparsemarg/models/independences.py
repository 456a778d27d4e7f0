"""Several conditional independences as one marginal log-linear model (Rudas and Bergsma, 7)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import ModelError
from ..tables.crosstab import Crosstab
from .association import Independent, independent
from .base import Functional, Model, Shorthand, Term, terms_of
from .effects import Effects, Restricted
from .mll import MLLParameterization
from .names import Names

_MOST_EFFECTS = 200_000
_Set = frozenset[str]
_Bounds = dict[_Set, tuple[_Set, _Set]]  # the least and the greatest margin for each effect
_Blocked = dict[tuple[_Set, bool], set[_Set]]  # the effects that rule out a candidate margin


def independences(*statements: Any) -> Model:
    """Return conditional independences as zeros of marginal log-linear parameters.

    The order of the margins is found for you. If no order meets the condition of Rudas and
    Bergsma's Theorem 9, the statements are fitted as they stand, with a warning.

    Args:
        statements: Each is `independent(a, b, given)`, or a tuple of those arguments.

    Returns:
        A model for `fit`. The fit's `parameters()` are those that are left.

    Raises:
        ModelError: If there is no statement, or one is not an independence.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.independences(("A", "C", "B")))
        >>> fit.df, fit.parameters().names
        (2, ['A', 'B', 'C', 'A:B', 'B:C'])

    References:
        Rudas and Bergsma, Marginal models: an overview, section 7.
    """
    found: list[Term] = []
    is_list = len(statements) == 1 and isinstance(statements[0], list)
    for given in statements[0] if is_list else statements:
        if isinstance(given, tuple | list) and len(given) in (2, 3):
            given = independent(*given)
        if not isinstance(given, Model) or not all(
            isinstance(t, Independent) for t in terms_of(given)
        ):
            raise ModelError(
                f"A statement is independent(a, b, given) or such a tuple, not {given!r}"
            )
        found += terms_of(given)
    if not found:
        raise ModelError("independences needs at least one statement")
    return Model(Independences(tuple(found)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Independences(Shorthand):
    statements: tuple[Independent, ...]

    def margins(self) -> Sequence[Names]:
        return [statement.margins()[0] for statement in self.statements]

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        table.axes(name for names in self.margins() for name in names)
        if (found := self.order) is None:
            return self.statements
        mll = MLLParameterization.checked(table.levels, [sorted(m) for m in found[0]], "baseline")
        held = Effects(mll, tuple(sorted(mll.axes(sorted(effect)) for effect in found[1])))
        return [Restricted(held, np.zeros(1), replace(held, all_but=True), str(self))]

    def parameters(self, table: Crosstab) -> Sequence[Functional]:
        return [one for term in self.expanded(table) for one in term.parameters(table)]

    @cached_property
    def order(self) -> tuple[list[_Set], list[_Set]] | None:
        """An order of margins and the effects that are zero in them, or `None` if none is found.

        The order meets condition (14) of Rudas and Bergsma. Placing a margin that suits every
        effect that it defines never does harm, so the search need not backtrack.
        """
        if not self.is_listable:
            return None
        waiting = dict(sorted(self._bounds().items(), key=lambda x: (len(x[0]), sorted(x[0]))))
        margins, blocked = [], _Blocked()
        zeros, stated = list(waiting), sorted(map(frozenset, self.margins()), key=len)
        while waiting:
            if (margin := _next_margin(stated, waiting, blocked)) is None:
                return None
            margins.append(margin)
            for effect in list(filter(margin.issuperset, waiting)):
                del waiting[effect]
            stated = [other for other in stated if not other <= margin]
        return margins, zeros

    @property
    def is_listable(self) -> bool:
        return sum(2 ** len(names) for names in self.margins()) <= _MOST_EFFECTS

    def _bounds(self) -> _Bounds:
        bounds: _Bounds = {}
        for statement in self.statements:
            whole = frozenset(names := statement.margins()[0])
            for effect in (
                frozenset(e) for k in range(len(names)) for e in combinations(names, k + 1)
            ):
                if not (effect.isdisjoint(statement.a) or effect.isdisjoint(statement.b)):
                    least, most = bounds.get(effect, (effect, whole))
                    bounds[effect] = least.union(statement.given), most & whole
        return bounds

    def __str__(self) -> str:
        return "; ".join(map(str, self.statements))


def doubt_of_smoothness(model: Model) -> str | None:
    """Return a warning if the model's independences, taken together, may not be smooth."""
    lists = (t.statements if isinstance(t, Independences) else [t] for t in terms_of(model))
    together = Independences(
        tuple(t for terms in lists for t in terms if isinstance(t, Independent))
    )
    if len(together.statements) < 2 or not together.is_listable or together.order:
        return None
    return (
        "No order of margins makes these independences a marginal log-linear model (condition (14)"
        " of Rudas and Bergsma), so the model may not be smooth, and the p-value may not hold"
    )


def _next_margin(stated: Sequence[_Set], waiting: _Bounds, blocked: _Blocked) -> _Set | None:
    """Return a margin that can come next: a `stated` one, or else the least around an effect.

    A candidate that fails goes in `blocked`, and is not tried again while its reasons are waiting.
    """
    for candidates, may_widen in ((stated, False), (waiting, True)):
        for start in candidates:
            reasons = blocked.get((start, may_widen))
            if reasons is None or not waiting.keys() >= reasons:
                margin, blocked[start, may_widen] = _suited(start, waiting, may_widen)
                if margin is not None:
                    return margin
    return None


def _suited(margin: _Set, waiting: _Bounds, may_widen: bool) -> tuple[_Set | None, set[_Set]]:
    """Return the margin, widened to suit the effects in it; or `None` and those that forbid it."""
    reasons: set[_Set] = set()
    while True:
        is_needed = False
        for effect in filter(margin.issuperset, waiting):
            is_needed, (least, most) = True, waiting[effect]
            if not least <= margin <= most:
                break
        else:
            return margin if is_needed else None, reasons
        reasons.add(effect)
        if not (may_widen and margin <= most):
            return None, reasons
        margin |= least
