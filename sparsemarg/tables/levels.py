"""Labels: their default order, their level numbers, and their union across variables."""

import math
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from enum import Enum
from itertools import pairwise
from operator import itemgetter
from typing import Any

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
    if isinstance(label, np.float16 | np.float32) and not label.is_integer():
        label = float(str(label))  # so that 0.1 is one label in any precision
    if isinstance(label, np.generic):
        label = (label.astype("M8[us]") if isinstance(label, np.datetime64) else label).item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    try:
        return None if label != label or label == "" else label
    except TypeError:  # pandas' NA has no truth value
        return None


class Alphabetical(tuple[Label, ...]):
    """Labels whose order was not stated and is not natural, but only that of the alphabet."""

    def __add__(self, other: Any) -> Any:
        return Alphabetical((*self, *other))

    def __getitem__(self, which: Any) -> Any:
        found = super().__getitem__(which)
        return Alphabetical(found) if isinstance(which, slice) else found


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
        is_stated = not any(isinstance(x, Alphabetical) or len(x) < 2 for x in everyone)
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
    return merged


def _leave_open(orders: Sequence[Levels], merged: Levels) -> bool:
    """Return whether two neighbours in `merged` are neighbours in none of the `orders`."""
    return not {pair for levels in orders for pair in pairwise(levels)} >= set(pairwise(merged))


def shown(labels: Iterable[Label]) -> str:
    """List labels for a message."""
    return listing(map(repr, labels), most=6)
