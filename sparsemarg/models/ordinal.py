"""Warn where a model or a coefficient leans on an order or on scores that nobody stated."""

import re
from itertools import pairwise
from numbers import Real
from typing import Any

from ..errors import warn
from ..io.codebook import UnevenlyCoded
from ..tables.levels import Levels, Unstated, shown

_HIGH_CODE = re.compile(r"[789]|([5-8])\1+|9+[4-9]")
_LOW_CODE = re.compile(r"-(\d|(\d)\2+|9+\d)")
_RISING = ("no", "yes"), ("false", "true"), ("absent", "present")


def check_order(name: str, levels: Levels, least: int = 3) -> None:
    """Warn if the order of a variable with at least `least` levels may not be what is meant."""
    is_known = tuple(str(label).lower() for label in levels[:3]) in _RISING
    if isinstance(levels, Unstated) and len(levels) >= least and not is_known:
        labels = ", ".join([*map(repr, levels[:8]), *["..."] * (len(levels) > 8)])
        warn(
            f"The order of {name} matters here, and is only {levels.origin}. State it, from lowest"
            f" to highest, by rearranging levels={{{name!r}: [{labels}]}} (--levels)"
        )
    check_codes(name, levels)


def check_codes(name: str, levels: Levels) -> None:
    """Warn if labels that are used as numbers or ranks look like codes for no answer."""
    if codes := _codes(levels):
        warn(
            f"{name} has {shown(codes)}, far from its other labels, as part of its scale. If that"
            f" means no answer, pass missing_values={codes} (--missing-values)"
        )


def check_spacing(name: str, levels: Levels) -> None:
    """Warn if value labels are scored by position, though their codes are not equally spaced."""
    if isinstance(levels, UnevenlyCoded):
        warn(
            f"The labels {shown(levels)} of {name} are scored by position, though their codes in"
            " the file are not equally spaced; give scores=, or list any that means no answer in"
            " missing_values"
        )


def is_uneven(levels: Levels) -> bool:
    """Return whether the labels are numbers that are not equally spaced."""
    labels: tuple[Any, ...] = levels
    numbers = [float(label) for label in labels if isinstance(label, Real)]
    gaps = [b - a for a, b in pairwise(numbers)]
    return len(numbers) == len(levels) > 2 and max(gaps) - min(gaps) > 1e-9 * abs(gaps[0])


def _codes(levels: Levels) -> list[int]:
    """Return the labels at either end that are written as codes are, and lie beyond a gap."""
    scale = sorted(label for label in levels if isinstance(label, int | float))
    if len(scale) < len(levels):
        return []
    low = [x for x in scale if _LOW_CODE.fullmatch(str(x))]
    rest = scale[len(low) :]
    if len(rest) < 2 or rest[0] < 0 or low == [-x for x in rest[::-1]]:
        low, rest = [], scale
    high: list[float] = []
    for end in range(len(rest) - 1, 1, -1):
        if not _HIGH_CODE.fullmatch(str(rest[end])):
            break
        # A count may skip one value, but a scale that starts at 1 does not.
        if rest[end] - rest[end - 1] > max(_widest(rest[:end]), 1 if rest[0] == 1 else 2):
            high = rest[end:]
    rest = rest[: len(rest) - len(high)]
    is_apart = low and (rest[0] - low[-1] > _widest(rest) or low[0] <= -9 < -len(low))
    return [int(x) for x in (*(low if is_apart else ()), *high)]


def _widest(scale: list[int | float]) -> float:
    return max(b - a for a, b in pairwise(scale))
