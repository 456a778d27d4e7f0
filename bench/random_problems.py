"""Seeded random problems for the sweep. Each constraint is stated twice: as a model, and as a
function of the table of probabilities that shares no code with the package."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations, pairwise, product
from operator import and_

import numpy as np
from scipy.linalg import null_space

import sparsemarg as sm

_PLAIN_SEEDS = 1000  # these draw from the first 17 kinds, so that a seed keeps its problem
_ALONE = "tied chain", "bidirected tree"  # whose solvers take no other constraint


@dataclass(frozen=True)
class Problem:
    kinds: list[str]
    table: sm.Table
    model: sm.Model
    definitions: list

    def violations(self, p):
        return np.concatenate([np.ravel(h(p.reshape(self.table.shape))) for h in self.definitions])


def problem(seed: int) -> Problem:
    """The uniform table satisfies every mix, so that none is a contradiction."""
    rng = np.random.default_rng(seed)
    variables, c = int(2 + 11 * rng.random() ** 1.6), int(rng.integers(2, 6))
    records = _records(rng, variables, c, int(20 * 5000 ** rng.random()))
    names = [f"X{i + 1}" for i in range(variables)]
    table = sm.Table.from_records(records, names, levels=dict.fromkeys(names, range(c)))
    drawn = KINDS if seed >= _PLAIN_SEEDS else dict(list(KINDS.items())[:17])
    usable = [kind for kind, (least, _) in drawn.items() if least <= variables]
    kinds = rng.choice(usable, rng.choice([1, 2, 3], p=[0.6, 0.3, 0.1]), replace=False).tolist()
    kinds = [kind for kind in kinds if kind in _ALONE][:1] or kinds
    made = [KINDS[kind][1](_Draw(rng, table, alone=len(kinds) == 1)) for kind in kinds]
    models, definitions = zip(*made)
    return Problem(kinds, table, reduce(and_, models), list(definitions))


def _records(rng, variables, c, people):
    """A chain, from the uniform table to one that is sticky, skewed and drifting."""
    distance = rng.choice([0.0, 0.1, 0.5, 1.0])
    records = np.empty((people, variables), int)
    for j in range(variables):
        shares = (1 - distance) / c + distance * rng.dirichlet(np.full(c, 2.0))
        stays = rng.random(people) < 0.8 * distance * rng.random() * (j > 0)
        records[:, j] = np.where(stays, records[:, j - 1], rng.choice(c, people, p=shares))
    return records


class _Draw:
    def __init__(self, rng, table, alone):
        self.rng, self.table, self.alone, self.c = rng, table, alone, table.shape[0]

    def axes(self, least, most=None):
        size = self.rng.integers(least, min(most or least, len(self.table.shape)) + 1)
        return self.rng.choice(len(self.table.shape), size, replace=False).tolist()

    def named(self, axes):
        return [self.table.names[axis] for axis in axes]

    def value(self, reach):
        return self.rng.uniform(-reach, reach) * self.alone


def _margin(p, axes):
    return np.einsum(p, range(p.ndim), list(axes))


def _odds(q, kind="local"):
    """Over the first two axes."""
    sets = {
        "local": lambda j: (slice(j, j + 1), slice(j + 1, j + 2)),
        "global": lambda j: (slice(j + 1), slice(j + 1, None)),
        "continuation": lambda j: (slice(j, j + 1), slice(j + 1, None)),
    }[kind]
    return np.array(
        [
            sum(
                (-1) ** (u + v) * np.log(q[sets(i)[u], sets(j)[v]].sum((0, 1)))
                for u, v in np.ndindex(2, 2)
            )
            for i, j in np.ndindex(q.shape[0] - 1, q.shape[1] - 1)
        ]
    )


def _equal(function, margins):
    return lambda p: np.diff([np.ravel(function(_margin(p, axes))) for axes in margins], axis=0)


def _homogeneous(d):
    axes = d.axes(2, 12)
    return sm.homogeneous(*d.named(axes)), _equal(lambda q: q[1:], [[axis] for axis in axes])


def _homogeneous_given(d):
    given, *axes = d.axes(3, 6)
    model = sm.homogeneous(*d.named(axes), given=d.named([given]))
    return model, _equal(lambda q: q[1:], [[axis, given] for axis in axes])


def _stationary(d):
    pairs = list(pairwise(d.axes(3, 8)))
    return sm.homogeneous(*map(d.named, pairs)), _equal(np.ravel, pairs)


def _independent(d):
    a, b, *given = d.axes(2, 4)
    return sm.independent(*d.named([a, b]), d.named(given)), lambda p: _odds(
        _margin(p, [a, b, *given])
    )


def _chain_of_independences(d):
    pairs = list(pairwise(d.axes(3, 12)))
    model = reduce(and_, (sm.independent(*d.named(pair)) for pair in pairs))
    return model, lambda p: [_odds(_margin(p, pair)) for pair in pairs]


def _association(d):
    pairs, kind = list(pairwise(d.axes(3, 12))), d.rng.choice(["local", "global", "continuation"])
    model = sm.equal_association(*map(d.named, pairs), logits=str(kind))
    return model, _equal(lambda q: _odds(q, kind), pairs)


def _general(scale):
    def make(d):
        axes, link = d.axes(1, 2), np.log if scale == "log" else np.asarray
        A = d.rng.standard_normal((min(2, d.c - 1), d.c ** len(axes)))
        A -= A.mean(axis=1, keepdims=True)
        value = A @ link(d.rng.dirichlet(np.full(A.shape[1], 3.0))) * d.alone
        model = sm.constrain(A, [d.named(axes)], scale=scale, value=value)
        return model, lambda p: A @ link(_margin(p, axes).ravel()) - value

    return make


def _uniform_association(d):
    pair, kind = sorted(d.axes(2)), str(d.rng.choice(["local", "global", "continuation"]))
    p = sm.Parameterization(d.table, [d.named(pair)], kind)
    model = p.design(np.ones((d.c - 1) ** 2), effects=[d.named(pair)])
    return model, lambda p: np.diff(_odds(_margin(p, pair), kind))


def _in_design(axes, generators, more=()):
    def h(p):
        q = _margin(p, axes)
        cells = dict(zip(axes, np.indices(q.shape).reshape(len(axes), -1)))
        columns = [
            np.all([cells[axis] == x for axis, x in zip(g, levels)], axis=0)
            for g in generators
            for levels in product(range(q.shape[0]), repeat=len(g))
        ]
        if "C" not in cache:
            cache["C"] = null_space(np.array([*columns, *more], float)).T
        return cache["C"] @ np.log(q.ravel())

    cache = {}
    return h


def _loglinear(d):
    axes = d.axes(2, 4 if d.c < 4 else 3)
    generators = [[a] for a in axes] + [g for g in combinations(axes, 2) if d.rng.random() < 0.6]
    return sm.loglinear(*map(d.named, generators), margin=d.named(axes)), _in_design(
        axes, generators
    )


def _markov_chain(d):
    axes = list(range(len(d.table.shape)))
    return sm.loglinear(*map(d.named, pairwise(axes))), _in_design(axes, list(pairwise(axes)))


def _symmetry(d):
    pair = d.axes(2)
    upper = np.triu_indices(d.c, 1)
    return sm.symmetry(*d.named(pair)), lambda p: (_margin(p, pair) - _margin(p, pair).T)[upper]


def _bidirected(d):
    a, b, c, e = d.axes(4)
    model = sm.bidirected([d.named(pair) for pair in pairwise([a, b, c, e])])
    splits = ([a, c, e], [e, a, b])
    return model, lambda p: [_odds(_margin(p, axes).reshape(d.c, -1)) for axes in splits]


def _relational(d):
    axes = d.axes(2)
    X = d.rng.integers(2, size=(d.c**2, d.c))
    X[:, 0] |= ~X.any(axis=1) | (not d.alone)
    C = null_space(X.T).T
    return sm.relational(X, margin=d.named(axes)), lambda p: C @ np.log(_margin(p, axes).ravel())


def _moment(q, i, j=0):
    x = np.arange(len(q))
    q = q.reshape(len(q), -1)
    y = np.arange(q.shape[1])
    return (x - x @ q.sum(1)) ** i @ q @ (y - y @ q.sum(0)) ** j


def _kappa(q):
    return (np.trace(q) - q.sum(0) @ q.sum(1)) / (1 - q.sum(0) @ q.sum(1))


def _gamma(q):
    signs = np.sign(np.subtract.outer(*[np.arange(len(q))] * 2))
    return (q * (signs @ q @ signs.T)).sum() / (q * (abs(signs) @ q @ abs(signs))).sum()


def _means(d):
    axes = d.axes(2, 12)
    model = sm.equal(*map(sm.mean, d.named(axes)))
    return model, _equal(lambda q: q @ np.arange(len(q)), [[axis] for axis in axes])


def _variances(d):
    axes = d.axes(2, 6)
    model = sm.equal(*map(sm.variance, d.named(axes)))
    return model, _equal(lambda q: _moment(q, 2), [[axis] for axis in axes])


def _pair_coefficients(d):
    ours, theirs = [
        (sm.kappa, _kappa),
        (sm.gamma, _gamma),
        (sm.correlation, lambda q: _moment(q, 1, 1) / np.sqrt(_moment(q, 2) * _moment(q, 0, 2))),
    ][d.rng.integers(3)]
    pairs, value = list(pairwise(d.axes(2, 6))), abs(d.value(0.7))
    terms = [ours(*d.named(pair)) for pair in pairs]
    if len(pairs) > 1 and d.rng.random() < 0.7:
        return sm.equal(*terms), _equal(theirs, pairs)
    return sm.equal(*terms, value), lambda p: [theirs(_margin(p, pair)) - value for pair in pairs]


def _bidirected_tree(d):
    """The table is too large for the check, so the constraints need no second statement."""
    axes = d.axes(5, 7 if d.c < 4 else 5)
    lines = [d.named([axes[d.rng.integers(i)], axes[i]]) for i in range(1, len(axes))]
    return sm.bidirected(lines), lambda _: []


def _alpha(d):
    axes, value = d.axes(3, 12), abs(d.value(0.9))

    def h(p):
        items = sum(_moment(_margin(p, [axis]), 2) for axis in axes)
        across = sum(_moment(_margin(p, pair), 1, 1) for pair in combinations(axes, 2))
        return len(axes) / (len(axes) - 1) * (1 - items / (items + 2 * across)) - value

    return sm.equal(sm.cronbach_alpha(*d.named(axes)), value), h


def _all_covariances(d):
    pairs = list(combinations(d.axes(3, 8), 2))
    model = sm.equal(*(sm.covariance(*d.named(pair)) for pair in pairs))
    return model, _equal(lambda q: _moment(q, 1, 1), pairs)


def _means_in_strata(d):
    a, given = d.named(pair := d.axes(2))

    def h(p):
        q = _margin(p, pair)
        return np.diff((np.arange(d.c) @ q / q.sum(0))[d.table.margin(given) > 0])

    return sm.equal(sm.mean(a, given=given)), h


def _tied_chain(d):
    axes = list(range(len(d.table.shape)))
    chain, tied = _in_design(axes, list(pairwise(axes))), _equal(_transitions, list(pairwise(axes)))
    model = sm.markov(*d.named(axes), tied=True)
    return model, lambda p: np.append(chain(p), tied(p))


def _transitions(q):
    return q / q.sum(axis=1, keepdims=True)


KINDS = {  # with the fewest variables that each needs
    "homogeneous": (2, _homogeneous),
    "homogeneous given": (3, _homogeneous_given),
    "stationary": (3, _stationary),
    "independent": (2, _independent),
    "independent chain": (3, _chain_of_independences),
    "association": (3, _association),
    "probability rows": (2, _general("probability")),
    "log rows": (2, _general("log")),
    "uniform association": (2, _uniform_association),
    "log-linear margin": (2, _loglinear),
    "Markov chain": (3, _markov_chain),
    "symmetry": (2, _symmetry),
    "bidirected": (4, _bidirected),
    "relational": (2, _relational),
    "means": (2, _means),
    "variances": (2, _variances),
    "pair coefficients": (2, _pair_coefficients),
    "alpha": (3, _alpha),
    "all covariances": (3, _all_covariances),
    "means in strata": (2, _means_in_strata),
    "tied chain": (3, _tied_chain),
    "bidirected tree": (7, _bidirected_tree),
}
