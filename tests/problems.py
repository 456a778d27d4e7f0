"""Small models, each stated twice: for the package, and as dense matrices."""

from typing import NamedTuple

import dense
import numpy as np

import sparsemarg as sm


class Case(NamedTuple):
    shape: tuple
    model: object
    constraints: list

    @property
    def df(self):
        return sum(len(constraint.C) for constraint in self.constraints)


def _general(shape, A, names, axes, scale, value):
    A = np.atleast_2d(np.array(A, float))
    model = sm.constrain(A, names, scale=scale, value=value)
    return Case(shape, model, [dense.Constraint(A, dense.M(shape, *axes), scale == "log", value)])


S2, S3, S4 = (4, 4), (3, 3, 3), (2, 2, 2, 2)
CASES = {
    "square": Case(S2, "A = B", [dense.homogeneity(S2, [0], [1])]),
    "three waves": Case(S3, "A = B = C", [dense.homogeneity(S3, [0], [1], [2])]),
    "unmentioned": Case(S3, "C = A", [dense.homogeneity(S3, [2], [0])]),
    "given": Case(S3, "A = C | B", [dense.homogeneity(S3, [0], [2], given=[1])]),
    "pairs": Case(S4, "(A,B) = (D,C)", [dense.homogeneity(S4, [0, 1], [3, 2])]),
    "independence": Case(S3, "C _||_ A", [dense.independence(S3, [2], [0])]),
    "conditional": Case(S4, "A _||_ B,D | C", [dense.independence(S4, [0], [1, 3], [2])]),
    "association": Case(S3, "assoc(A,B) = assoc(B,C)", [dense.equal_odds(S3, [0, 1], [1, 2])]),
    "chain": Case(
        S3,
        "A _||_ B; B _||_ C",
        [dense.independence(S3, [0], [1]), dense.independence(S3, [1], [2])],
    ),
    "cycle": Case(
        S4,
        "assoc(A,B) = assoc(B,C) = assoc(C,D) = assoc(D,A)",
        [dense.equal_odds(S4, [0, 1], [1, 2], [2, 3], [3, 0])],
    ),
    "mixed": Case(
        S3,
        "A = B = C; assoc(A,B) = assoc(B,C)",
        [dense.homogeneity(S3, [0], [1], [2]), dense.equal_odds(S3, [0, 1], [1, 2])],
    ),
    "shifted mean": _general(S3, [0, 1, 2, 0, -1, -2], ["A", "C"], [[0], [2]], "probability", 0.4),
    "odds ratio": _general(S4, [1, -1, -1, 1], [["C", "A"]], [[2, 0]], "log", 1.5),
    "not homogeneous": _general(S3, [1, 0, 0, 0, 2, 0], ["A", "B"], [[0], [1]], "log", -3.0),
}


def counts(rng, shape, zeros):
    """Random counts, with about that share of zeros but with no empty level."""
    while True:
        n = rng.integers(1, 30, shape) * (rng.random(shape) >= zeros)
        if all(np.moveaxis(n, a, 0).reshape(shape[a], -1).any(1).all() for a in range(len(shape))):
            return n.astype(float)


def table(n):
    return sm.Table.from_array(n, list("ABCDEFGHIJKLMNOP"[: np.ndim(n)]))


def adjacent(template, joint, variables):
    return joint.join(template.format(f"X{i}", f"X{i + 1}") for i in range(1, variables))
