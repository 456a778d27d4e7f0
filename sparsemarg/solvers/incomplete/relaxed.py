"""Starts for a decomposable design with constraints, from a network that relaxes it.

Equal margins have equal conditional distributions, so those of them that are nodes are tied. Any
other constraint is left out. The network's EM is quick, and its classes already match across ties.
"""

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...factors.evidence import Evidence
from ...factors.factor import Factor
from ...models.base import Term
from ...models.homogeneity import Homogeneous
from ...models.network import Node
from ...problems.incomplete import LatentProblem
from ...problems.network import Network, nodes_of
from ...tables.crosstab import Crosstab
from .starts import race, random_points

_CYCLES = 60
_SMOOTHING = 1e-4  # the share of each row that is spread evenly, to keep off the boundary


def relaxed_starts(
    problem: LatentProblem, count: int, rng: np.random.Generator, max_iter: int
) -> tuple[list[tuple[float, Floats, int]], bool] | None:
    """Return each start's log-likelihood, `theta` and cycles; or `None` if there is no network.

    With them comes whether every constraint gave ties, so that their order can be trusted.
    """
    joint, table, records = problem.joint, problem.table, problem.records
    if (nodes := nodes_of(joint.term, table, problem.sampling.strata)) is None:
        return None
    are_tied = [_tie(nodes, term, table) for term, x in joint.marginal.blocks if len(x.rows)]
    network = Network(nodes, table, False, None)
    evidence = Evidence(network.shape, network.scopes, records.codes, records.counts)
    points = random_points(network, len(problem.latent), count, rng)
    points, logliks, cycles = race(
        network, evidence, points, problem.unit, min(_CYCLES, max_iter // 2)
    )
    logs = np.log(points + _SMOOTHING / network.totals(np.ones(network.size))[:, None])
    thetas = np.zeros((count, joint.stack.size))
    thetas[:, joint.stack.span(0)] = np.log(table.total)
    for scope in network.scopes:
        home = next(
            axes for axes in joint.family.stack.margins if set(scope.variables) <= set(axes)
        )
        own = network.table_of(logs, scope).transpose(-1, *np.argsort(scope.variables))
        spread = Factor(tuple(sorted(scope.variables)), own).broadcast_to(home)
        thetas[:, joint.stack.places(home)] += spread
    return [(float(x), theta, cycles) for x, theta in zip(logliks, thetas)], all(are_tied)


def _tie(nodes: list[Node], term: Term, table: Crosstab) -> bool:
    """Tie the nodes whose families a term makes homogeneous, and return whether all were nodes."""
    if not isinstance(term, Homogeneous):
        return False
    families = {frozenset(x.parents + x.children): i for i, x in enumerate(nodes) if x.tie is None}
    margins = [names + term.given for names in term.compared]
    for names in margins:
        if (i := families.pop(frozenset(names), None)) is not None:
            is_child = tuple(name in nodes[i].children for name in names)
            children = tuple(name for name in names if name in nodes[i].children)
            parents = tuple(name for name in names if name not in children)
            nodes[i] = Node(children, parents, (term, is_child, *map(table.levels.get, names)))
    return sum(isinstance(x.tie, tuple) and x.tie[0] is term for x in nodes) == len(margins)
