"""The two parts of a safeguarded Newton step that every solver shares."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from sparsemarg_kernels.jit import Floats

_Value = TypeVar("_Value")

FLAT = 1e-4  # curvature, as a share of the expected information, that is no sign of a saddle
_AWAY = 0.3  # the least move from a saddle, in the logarithm of some cell


def halvings(first: float, tries: int = 30) -> Iterator[float]:
    """Yield the step length `first`, then half of it, and so on."""
    return (first * 0.5**i for i in range(tries))


def backtrack(
    attempt: Callable[[float], tuple[_Value, Any]], lengths: Iterable[float]
) -> tuple[float, _Value, bool]:
    """Try each step length in turn. `attempt` returns what it reached, and whether that will do.

    Returns:
        The first length that will do, or else the last; what it reached; and whether it will do.
    """
    for length in lengths:
        value, accepted = attempt(length)
        if accepted:
            break
    return length, value, bool(accepted)


def ascent(
    gradient: Floats,
    values: Floats,
    directions: Floats,
    floor: float = FLAT,
    in_logs: Callable[[Floats], Floats] | None = None,
    flat: float = FLAT,
) -> tuple[Floats, bool]:
    """Return Newton's step along each of `directions`, and whether the objective is concave.

    `values` are the eigenvalues of minus the Hessian along them, least first. Where one is negative
    the step goes the other way, and none counts for less than `floor`. Near a saddle the gradient
    vanishes too, so the step must move away: by enough to show in `in_logs(step)`, if given.
    """
    lengths = gradient @ directions / np.maximum(np.abs(values), floor)
    concave = bool(values.min(initial=1.0) > -flat)
    if not concave and in_logs is not None:
        away = _AWAY / np.abs(in_logs(directions[:, 0])).max()
        lengths[0] = np.copysign(max(abs(lengths[0]), away), lengths[0])
    return lengths, concave
