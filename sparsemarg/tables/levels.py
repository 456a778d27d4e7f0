"""Labels: their default order, their level numbers, and their union across variables."""

import math
import numbers
from collections.abc import Hashable, Iterable, Sequence
from enum import Enum
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..errors import DataError, listing

Label = Hashable
Levels = tuple[Label, ...]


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


def in_default_order(labels: Iterable[Label]) -> Levels:
    """Sort labels: numbers first, by value even when written as text, and then the rest as text."""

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

    return tuple(sorted(labels, key=key))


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
        return in_default_order(union)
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


def shown(labels: Iterable[Label]) -> str:
    """List labels for a message."""
    return listing(map(repr, labels), most=6)
