"""Forcina's statistics as functions of the adjustment factor (section 4).

Data whose sums over the subsets are `s / gamma` all have the fit whose sums are `s`. Along that
line the log-linear model with a constant has the parameters `theta(gamma)`, and the constant is
`-g(gamma)`. It is followed outwards from `gamma = 1`, where it is the fit itself.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from .relational import RelationalSolution

_POINTS = 30  # on each side of one
_INSIDE = 0.995  # of the way to an end of the feasible range, where `g` is infinite
_CORRECTIONS = 40


class AdjustmentCurves(NamedTuple):
    """The scaling factor `g`, and the statistics by name, at each of the rising `factors`."""

    factors: Floats
    g: Floats
    statistics: dict[str, Floats]


def adjustment_curves(
    solution: RelationalSolution, accepted: tuple[float, float], feasible: tuple[float, float]
) -> AdjustmentCurves:
    """Return the curves over a range that holds the acceptance region and the observed factor."""
    observed, s = solution.adjustment_factor, solution.design.margins(solution.theta)[1:]
    reach = max(1.6 * (accepted[1] - 1), 1.15 * abs(observed - 1))
    ends = np.clip([1 - reach, 1 + reach], *(1 + _INSIDE * (np.array(feasible) - 1)))
    points = {1.0: solution.theta}
    for end in ends:
        factors = np.linspace(1, end, _POINTS + 1)[1:]
        if 1e-9 < (observed - 1) / (end - 1) < 1:
            factors[np.abs(factors - observed).argmin()] = observed
        points.update(_followed(solution, s, factors))
    gamma = np.array(sorted(points))
    theta = np.array([points[x] for x in gamma]) - solution.theta
    error = solution.multiplier_error
    statistics = {
        "D_M": 2 * solution.table.total * (theta[:, 1:] @ s / gamma + theta[:, 0]),
        "L": ((1 / gamma - 1) / error) ** 2,
        "G": ((gamma - 1) / error) ** 2,
    }
    return AdjustmentCurves(gamma, -theta[:, 0], statistics)


def _followed(
    solution: RelationalSolution, s: Floats, factors: Floats
) -> Iterator[tuple[float, Floats]]:
    """Yield each factor with its parameters, by continuation, for as long as they can be found."""
    design, theta, move = solution.design, solution.theta, 0.0 * solution.theta
    factoriser = linalg.Factoriser()
    with suppress(linalg.Breakdown):
        for gamma in factors:
            target, last, theta = np.append(1.0, s / gamma), theta, theta + move
            for _ in range(_CORRECTIONS):
                off = target - design.margins(theta)
                step = factoriser.factorise(design.gram(theta)).solve(off)
                theta = theta + step / max(1.0, np.abs(step).max())
                if step @ off < 1e-12:  # the error after the step is about its square
                    break
            else:
                return
            move = theta - last
            yield float(gamma), theta
