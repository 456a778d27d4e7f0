"""Fit a network: race the starts, finish the best, and put the classes in order."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ...arguments import generator
from ...factors.evidence import Evidence
from ...problems.incomplete import NetworkProblem
from ...progress import out_of_time
from ...solutions.network import NetworkSolution
from ..control import Control, cut_short
from .finish import Finish
from .starts import race, random_points, reseeded

STARTS = 20  # for a model with latent variables
_RACED = 5000  # distinct records; with over twice as many, the starts race on a sample
_CYCLES = 100  # of the race
_CONVINCING = 0.4  # share of the starts; if fewer reach the best, its classes are moved about
_MOVES, _MOST_ROUNDS = 8, 5
_SAME = 0.05  # log-likelihoods within this are taken for one maximum
_NEAR = 0.5  # and within this of the best, for one that could overtake it
_MOST_FINISHED = 3


def solve(
    problem: NetworkProblem, control: Control, saturated: Callable[[], float | None]
) -> NetworkSolution:
    """Return the best maximum of several starts."""
    network, evidence = problem.network, problem.evidence()
    points, reached, logliks, cycles = _starts(problem, evidence, control)
    ends: list[NetworkSolution] = []
    is_left, is_sampled = np.ones(len(reached), bool), len(evidence.counts) > 2 * _RACED
    near = reached.max() - _NEAR * (20 if is_sampled else 1)
    while is_left.any() and len(ends) < (1 if out_of_time() else _MOST_FINISHED):
        best = int(np.where(is_left, reached, -np.inf).argmax())
        if reached[best] < near and any(x.convergence.converged for x in ends):
            break
        finish = Finish(problem, evidence, points[:, best])
        ended = finish.run(control.afresh(n_iter=cycles))
        is_same = is_left & (reached >= reached[best] - _SAME)
        if is_sampled and not ends:  # a sample shows only their differences
            logliks += finish.loglik - logliks[best]
        logliks[is_same], is_left[is_same] = finish.loglik if ended.converged else np.nan, False
        least = finish.least_information
        ends.append(NetworkSolution(problem, ended, saturated, logliks, finish.point, least))
        ends[-1].cache["evidence"] = evidence
    found = max(ends, key=lambda end: (end.convergence.converged, end.loglik))
    found = replace(found, convergence=cut_short(found.convergence)) if len(reached) > 1 else found
    ordered = replace(found, point=network.relabelled(found.point, _orders(found)))
    ordered.cache["evidence"] = evidence
    return ordered


def _starts(
    problem: NetworkProblem, evidence: Evidence, control: Control
) -> tuple[Floats, Floats, Floats, int]:
    """Race the starts, on a sample if the records are many.

    Returns:
        The points; their log-likelihoods in the race, in units of one observation, and scaled to
        all the records; and the number of cycles.
    """
    network, rng, n_latent = problem.network, generator(control.seed), len(problem.latent)
    count, sample, unit = control.starts or (STARTS if n_latent else 1), evidence, problem.unit
    points = random_points(network, n_latent, count, rng)
    if len(evidence.counts) > 2 * _RACED and count > 1:
        times = rng.multinomial(_RACED, evidence.counts / problem.table.total)
        sample, unit = problem.evidence(np.flatnonzero(times), times[times > 0].astype(float)), 1.0
    most = min(_CYCLES * (count > 1), control.max_iter // 2)
    points, reached, cycles = race(network, sample, points, unit, most)
    can_split = min(problem.table.shape[-n_latent:]) > 1 and n_latent and count >= STARTS
    for _ in range(_MOST_ROUNDS * bool(can_split)):
        best = int(reached.argmax())
        if (reached >= reached[best] - _SAME * unit).sum() >= _CONVINCING * count or out_of_time():
            break
        moved = reseeded(network, n_latent, points[:, best], _MOVES, rng)
        moved, values, _ = race(network, sample, moved, unit, most, reached[best])
        if values.max() < reached[best] + _SAME * unit:
            break
        points[:, best], reached[best] = moved[:, values.argmax()], values.max()
    return points, reached / unit, reached * problem.table.total / sample.counts.sum(), cycles


def _orders(solution: NetworkSolution) -> dict[int, Ints]:
    """Return each latent axis's classes from the largest down. Tied axes are taken together."""
    table, nodes = solution.problem.table, solution.problem.network.nodes
    sizes = {axis: solution.fitted.margin([axis]) for axis in table.axes(solution.problem.latent)}
    if sizes and any(node.tie is not None for node in nodes):
        sizes = dict.fromkeys(sizes, np.sum(list(sizes.values()), axis=0))
    return {axis: np.argsort(-x.round(4), kind="stable") for axis, x in sizes.items()}
