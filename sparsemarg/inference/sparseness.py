"""Whether a table has enough data for the chi-square approximation of a statistic.

Each rule estimates how far the statistic's mean is from its degrees of freedom, in standard
deviations. `docs/calibration.md` has the simulations behind the constants.
"""

import math
from dataclasses import dataclass
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import counted, in_figures
from ..factors.distribution import Distribution
from ..margins.cells import Cells
from ..margins.stack import Axes
from ..problems.marginal import MarginalProblem
from .projection import NEXT_TO_NOTHING

_SHIFT = 0.12  # standard deviations; it takes a test at 5% to about 6.5%
_LISTED = 10**6  # cells


@dataclass(frozen=True)
class Sparseness:
    """The kinds of test whose usual distribution `holds`, and `why` any others do not."""

    holds: frozenset[str]
    why: str

    @classmethod
    def of(cls, why: str, **holds: object) -> "Sparseness":
        return cls(frozenset(kind for kind, is_so in holds.items() if is_so), why)


def constraint_sparseness(problem: MarginalProblem, rows: Ints, mu: Floats) -> Sparseness:
    """Judge the tests of these constraints, whose fitted margins are `mu`.

    The statistics estimate the covariance of `q` constraints from `n` records, which moves them by
    about `q^2 / n`. A constraint that only `k` records bear on moves them by about `1 / k` more.
    """
    rows, n = rows[rows >= problem.n_fixed], problem.table.total
    live = np.delete(mu, problem.empty_strata(mu == 0))
    rows = np.setdiff1d(rows, problem.vacuous_rows(problem.empty_strata(mu == 0)))
    q, data = max(len(rows), 1), problem.sample
    with np.errstate(all="ignore"):
        J = problem.constraints.jacobian(np.where(mu > 0, mu, NEXT_TO_NOTHING))[rows]
        y, largest = data.stacked(problem.stack.margins), abs(J).max(axis=1).toarray().ravel()
        variances = J.multiply(J @ data.gram_for(problem.stack, q)).sum(axis=1) - (J @ y) ** 2 / n
        bearing = np.fmax(variances / largest**2, np.abs(J @ (y - mu)) / largest)
    share, n = problem.n_effective / n, problem.n_effective
    rare, live = (1 / np.fmax(bearing * share, 1.0)).sum(), live * share
    if 4 * q >= len(live):  # nearly every cell is constrained, even those that no row names
        rare = max(rare, (1 / np.maximum(live, 1.0)).sum() * min(q / len(live), 1.0))
    wide, unit = q * q / n, math.sqrt(2 * q)
    why = f"{counted(q, 'constraint')} on {n:,.10g} observations"
    why += " in the least answered margin" * (share < 1)
    why += f", only about {q / rare:,.0f} of which bear on each" * bool(rare > wide)
    holds = (wide + rare) / unit <= _SHIFT
    return Sparseness.of(
        why,
        deviance=holds,
        pearson=holds,
        score=holds,
        wald=(wide + 2 * rare) / unit <= _SHIFT,
        f=2 * rare / unit <= _SHIFT and 2 * q <= n,
    )


def cell_sparseness(m: Floats, df: int, step: int = 1) -> Sparseness:
    """Judge the tests against the saturated table, given the fitted count of every `step`-th cell.

    A cell adds about `1 / 6m` to the mean of the deviance, and more where it is often empty. It
    leaves the mean of Pearson's statistic alone, and adds `1 / m` to its variance.
    """
    m = m[m > 0]
    size, small, tiny = (step * int(x) for x in (len(m), (m < 5).sum(), (m < 1).sum()))
    why = f"of {size:,} fitted counts, {small:,} are below 5 and {tiny:,} below 1"
    if df <= 0:
        return Sparseness.of(why, deviance=True, pearson=True, score=True, wald=True)
    if (most := -(-df // step)) < len(m):  # the residuals lie mostly in the smallest cells
        m = np.partition(m, most)[:most]
    m, unit = np.maximum(m, 1e-9), math.sqrt(2 * df) / step
    shift = np.minimum(1 / (6 * m) + 1.5 / m**2, 0.5).sum() / unit
    pearson = shift <= _SHIFT or (m.min() >= 1 and (1 / m).mean() <= 0.4)
    wald = (1 / m).sum() / unit <= _SHIFT
    return Sparseness.of(why, deviance=shift <= _SHIFT, pearson=pearson, score=pearson, wald=wald)


def table_sparseness(table: Distribution, axes: Axes, cells: Cells, df: int) -> Sparseness:
    """Judge the tests of a fitted table over `axes`, which may be too large to list."""
    size, n = prod(table.shape[axis] for axis in axes), float(cells.counts.sum())
    if df <= 0:
        return cell_sparseness(np.empty(0), df)
    if size <= _LISTED and len(axes) <= 20:
        return cell_sparseness(table.margin(axes).ravel(), df)
    if cells.n_observed == size:  # then some of the counts will do for their fitted values
        return cell_sparseness(cells.counts[:: (step := size // _LISTED | 1)], df, step)
    return Sparseness.of(f"{in_figures(size)} cells for {n:,.10g} observations")
