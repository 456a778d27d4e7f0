"""Labels: their default order, their level numbers, and their union across variables."""

import math
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from enum import Enum
from itertools import pairwise
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..errors import DataError, listing

Label = Hashable
Levels = tuple[Label, ...]

_MOST_JUDGED = 200  # labels; a variable with more is no rating scale


class _Missing(Enum):
    """The label of a missing answer that is kept. It sorts last."""

    MISSING = "missing"

    def __str__(self) -> str:
        return "\U0010ffff"


MISSING = _Missing.MISSING


def plain(label: Any) -> Label:
    """Return a label as a plain Python value, `2.0` as `2`, or `None` if it marks a missing one."""
    if type(label) is int:
        return label
    if isinstance(label, np.float16 | np.float32) and not label.is_integer():
        label = float(str(label))  # so that 0.1 is one label in any precision
    if isinstance(label, np.generic):
        is_time = label.dtype.kind in "Mm"  # which in nanoseconds would become an integer
        label = (label.astype(f"{label.dtype.kind}8[us]") if is_time else label).item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    try:
        return None if label != label or label == "" else label
    except TypeError:  # pandas' NA has no truth value
        return None


class Unstated(tuple[Label, ...]):
    """Labels whose order nobody stated, and is not natural. A slice of them is marked too."""

    origin: ClassVar[str]

    def __getitem__(self, which: Any) -> Any:
        found = super().__getitem__(which)
        return type(self)(found) if isinstance(which, slice) else found


class Alphabetical(Unstated):
    """Labels whose order is only that of the alphabet."""

    origin = "alphabetical"


class AsMet(Unstated):
    """Labels whose order is only that of the rows in which they first appear."""

    origin = "that in which its labels first appear"


def followed_by(levels: Levels, last: Label) -> Levels:
    """Return the levels and one more, still marked if their order is `Unstated`."""
    return type(levels)((*levels, last))


def marked_if_sorted(levels: Levels) -> Levels:
    """Return levels in their order, as `Alphabetical` if it is what sorting them as text gives."""
    first: Any = levels[:_MOST_JUDGED]
    if not all(isinstance(label, str) for label in first):
        return levels
    if list(first) not in (sorted(first), sorted(first, key=str.casefold)):
        return levels
    default = in_default_order(first)
    return Alphabetical(levels) if isinstance(default, Alphabetical) or default != first else levels


def marked_as_met(levels: Levels) -> Levels:
    """Return levels that are in order of first appearance, as `AsMet` unless they are sorted."""
    first = levels[:_MOST_JUDGED]
    return marked_if_sorted(levels) if in_default_order(first) == first else AsMet(levels)


def in_default_order(labels: Iterable[Label]) -> Levels:
    """Sort labels: numbers by value even when written as text, then text, then any others.

    The result is `Alphabetical` if words decided the order.
    """

    def key(label: Label) -> tuple[int, Any, str]:
        if isinstance(label, numbers.Number):
            return 0, label, ""
        if not isinstance(label, str):
            return 2, 0, str(label)
        try:
            number = float(label)
        except ValueError:
            number = math.nan
        return (0, number, label) if math.isfinite(number) else (1, 0, label)

    keyed = sorted(((key(label), label) for label in labels), key=itemgetter(0))
    ordered: list[Any] = [label for _, label in keyed]
    if len(set(map(type, ordered))) == 1 and keyed[0][0][0] == 2:
        with suppress(TypeError):  # durations, intervals and tuples have an order of their own
            ordered = sorted(ordered)
    has_words = any(kind == 1 for (kind, _, _), _ in keyed)
    return Alphabetical(ordered) if has_words and not _is_natural(ordered) else tuple(ordered)


def _is_natural(labels: Sequence[Label]) -> bool:
    """Return whether labels are single letters in a run, or rise by the numbers in them."""
    texts = [str(label) for label in labels[:_MOST_JUDGED] if label is not MISSING]
    if all(len(text) == 1 for text in texts):
        return all(ord(b) - ord(a) == 1 for a, b in pairwise(texts))
    found = [[int(x) for x in re.findall(r"\d{1,18}", text)] for text in texts]
    return all(found) and all(a < b for a, b in pairwise(found))


def checked(name: str, labels: Any) -> Levels:
    """Check the levels that a user gave for a variable, and return them as plain labels."""
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise DataError(f"The levels of {name} must be a list of labels in order, not {labels!r}")
    levels = tuple(map(plain, labels))
    if None in levels:
        raise DataError(f"The levels of {name} include a missing value; give it a label")
    if len(set(levels)) < len(levels):
        twice = next(label for i, label in enumerate(levels) if label in levels[:i])
        raise DataError(f"The levels of {name} list {twice!r} twice")
    return levels


def numbers_in(levels: Levels, labels: Iterable[Label]) -> Ints:
    """Return the level number of each label, or -1 for one that is not a level."""
    number = {label: i for i, label in enumerate(levels)}
    return np.array([number.get(label, -1) for label in labels], np.int64)


def extended(own: Levels, others: Sequence[Levels]) -> Levels:
    """Return the levels `own`, in order, with the labels that only `others` have merged in."""
    everyone = [own, *others]
    union = {label for levels in everyone for label in levels}
    if len(union) == len(own):
        return own
    if all(levels == in_default_order(levels) for levels in everyone):
        is_stated = not any(isinstance(x, Unstated) or len(x) < 2 for x in everyone)
        ordered = in_default_order(union)
        return tuple(ordered) if is_stated and not _leave_open(everyone, ordered) else ordered
    merged = own
    for levels in sorted(others, key=len, reverse=True):
        # A new label goes behind the known label that it follows in its own variable.
        behind: dict[Label, list[Label]] = {label: [] for label in (None, *merged)}
        known: Label = None
        for label in levels:
            if label in behind:
                known = label
            else:
                behind[known].append(label)
        merged = (*behind[None], *(x for label in merged for x in (label, *behind[label])))
    stated = {label for x in everyone if not isinstance(x, Unstated) for label in x}
    if isinstance(own, Unstated) or stated != union:
        return next(type(x) for x in everyone if isinstance(x, Unstated))(merged)
    return merged


def _leave_open(orders: Sequence[Levels], merged: Levels) -> bool:
    """Return whether two neighbours in `merged` are neighbours in none of the `orders`."""
    return not {pair for levels in orders for pair in pairwise(levels)} >= set(pairwise(merged))


def shown(labels: Iterable[Label]) -> str:
    """List labels for a message."""
    return listing(map(repr, labels), most=6)
