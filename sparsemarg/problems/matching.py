"""Give variables that a model compares the union of their labels."""

from collections.abc import Mapping, Sequence

from ..errors import ModelError
from ..models.base import Term
from ..models.names import Names
from ..tables.levels import Levels, extended, shown


def wider_levels(levels: Mapping[str, Levels], terms: Sequence[Term]) -> dict[str, Levels]:
    """Return the new levels of each variable that gains some from matching by label."""
    current = dict(levels)
    changed = True
    while changed:  # one term's union may leave another's variables unequal
        changed = False
        for term in terms:
            for names in term.matched(current):
                distinct = list(dict.fromkeys(current[name] for name in names))
                if len(distinct) > 1:
                    _require_overlap(term, names, current)
                    for name in names:
                        own, current[name] = current[name], extended(current[name], distinct)
                        changed |= len(current[name]) > len(own)
    return {name: new for name, new in current.items() if len(new) > len(levels[name])}


def _require_overlap(term: Term, names: Names, levels: Mapping[str, Levels]) -> None:
    """Raise `ModelError` unless shared labels connect all the variables `names`."""
    reached, apart = set(levels[names[0]]), list(names[1:])
    while joining := [name for name in apart if not reached.isdisjoint(levels[name])]:
        reached.update(*(levels[name] for name in joining))
        apart = [name for name in apart if name not in joining]
    if apart:
        a, b = names[0], apart[0]
        raise ModelError(
            f"{a} and {b} have no label in common, so {term} cannot match their levels: {a} has"
            f" {shown(levels[a])}; {b} has {shown(levels[b])}. Recode one, or pass levels=..."
        )
