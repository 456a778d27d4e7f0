"""The time and memory that a fit will take, from its sizes alone, to within a factor of ten or so.

Each rule is a usual number of steps times the largest terms of one step. `make survey` prints the
estimates beside the times.
"""

import math
from functools import singledispatch
from typing import NamedTuple

from ..errors import warn
from ..factors.junction import JunctionTree, is_decomposable
from ..memory import available, in_units
from ..problems.base import Problem
from ..problems.bidirected import BidirectedProblem
from ..problems.incomplete import LatentProblem, MissingProblem, NetworkProblem, WorkingProblem
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..problems.marginal import MarginalProblem
from ..progress import announce, seconds_left
from .incomplete.network import STARTS

_ADDITION = 1e-9  # seconds, for one at a place that is looked up
_FLOP = 5e-11  # and for one in a product of dense matrices
_MOST_DENSE = 6000  # rows; a larger system is sparse
_WORTH_SAYING, _WORTH_A_WARNING = 3, 600  # seconds


class Cost(NamedTuple):
    seconds: float = 0.0
    bytes: float = 0.0

    def __str__(self) -> str:
        units = [(3600, "h"), (60, "min"), (1, "s")]
        length, unit = next((x for x in units if self.seconds >= 2 * x[0]), units[-1])
        rounded = float(f"{self.seconds / length:.1g}")
        return f"roughly {rounded:,.0f} {unit} and {in_units(int(self.bytes) + 10**6)}"


def forewarn(problem: Problem, starts: int | None) -> None:
    """Say what a long fit should take before it starts, in its line of progress or a warning."""
    seconds, size = cost_of(problem)
    usual = STARTS if getattr(problem, "latent", ()) else 1
    cost = Cost(seconds * (starts or usual) / usual, size)
    if cost.seconds < _WORTH_SAYING or cost.bytes > available():  # the solver will refuse that
        return
    is_seen = announce(f"expect {cost}")
    if not is_seen and cost.seconds > _WORTH_A_WARNING and seconds_left() == math.inf:
        warn(f"This fit may take {cost}; to bound that, pass time_limit=")


@singledispatch
def cost_of(problem: Problem) -> Cost:
    """Return the cost of a problem. One that is solved in parts or in closed form has none."""
    return Cost()


@cost_of.register
def _marginal(problem: MarginalProblem) -> Cost:
    n, k, size = len(problem.cells.counts), len(problem.stack.margins), problem.stack.size
    rows, is_linear = len(problem.constraints), problem.constraints.is_linear
    rows += 0 if is_linear else min(size, 5 * rows)  # of the curvature
    listed = n + min(size, 10 * rows) * 4 * (k > 2 * len(problem.axes))  # with a working set
    dense = size**2 * (k > 2 and 4 * rows > k)
    step = _ADDITION * (listed * k * (4 + min(k / 4, 2 * rows)) + 4 * dense + 1000 * rows)
    step += _FLOP * rows**3 / 3 * (k > 2 or rows < _MOST_DENSE)
    return Cost((6 if is_linear else 35) * step, 24 * n + 12 * listed * k + 40 * dense)


@cost_of.register
def _loglinear(problem: LoglinearProblem) -> Cost:
    family = problem.family
    if family.is_hierarchical and is_decomposable(family.generators):
        return Cost()
    cells = _in_floats(JunctionTree.covering(family.shape, family.stack.margins).stack.size)
    size = min(family.stack.size / 2, _MOST_DENSE)
    return Cost(300 * _ADDITION * cells + 10 * _FLOP * size**3, 24 * cells + 32 * size**2)


@cost_of.register
def _joint(problem: JointProblem) -> Cost:
    size, plain = problem.stack.size, _loglinear(problem)
    if not plain.seconds and problem.marginal.constraints.is_linear:
        return Cost(3e4 * _ADDITION * size, 2000 * size)
    return Cost(10 * plain.seconds + 100 * _FLOP * size**3, plain.bytes + 80 * size**2)


@cost_of.register
def _bidirected(problem: BidirectedProblem) -> Cost:
    shape = problem.places.shape
    size, entries = problem.subsets.n_parameters(shape), problem.subsets.n_derivatives(shape)
    return Cost(30 * (_FLOP * size**3 / 3 + 30 * _ADDITION * entries), 8 * size**2 + 80 * entries)


@cost_of.register
def _network(problem: NetworkProblem) -> Cost:
    records, network = problem.records, problem.network
    shares = records.unknown[:: len(records.counts) // 1000 + 1].mean(axis=0)
    ways = 1 + shares * [n - 1 for n in records.shape]
    scopes = ([axis for axis in scope.variables if axis < len(ways)] for scope in network.scopes)
    terms = len(records.counts) * sum(float(ways[axes].prod()) for axes in scopes)
    raced = min(10**4 / len(records.counts), 1) * bool(problem.latent)  # the starts use a sample
    return Cost(_ADDITION * terms * (50 + 300 * raced), 3 * terms)


@cost_of.register
def _latent(problem: LatentProblem) -> Cost:
    size, n = problem.joint.stack.size, len(problem.records.counts)
    plain = _loglinear(problem.joint)
    seconds = 20 * plain.seconds + 40 * (_FLOP * size**3 + _ADDITION * n * size**2 / 10)
    return Cost(seconds * (3 if problem.latent else 1), plain.bytes + 80 * size**2 + 16 * n * size)


@cost_of.register
def _missing(problem: MissingProblem) -> Cost:
    records, size = problem.records, problem.marginal.stack.size
    n = len(records.counts)
    if isinstance(problem, WorkingProblem):
        return Cost(300 * _FLOP * n * size**2 + 30 * _FLOP * size**3, 16 * n * size + 80 * size**2)
    entries = float(records.ways.sum()) + _in_floats(math.prod(records.shape)) * len(problem.axes)
    rows = min(n, _MOST_DENSE) + len(problem.marginal.constraints)
    return Cost(40 * (20 * _ADDITION * entries + _FLOP * rows**3 / 3), 40 * entries + 24 * rows**2)


def _in_floats(count: int) -> float:
    return float(min(count, 10**30))
