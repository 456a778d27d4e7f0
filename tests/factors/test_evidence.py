"""The E step, against sums over every cell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from sparsemarg.factors.circuit import Scope
from sparsemarg.factors.evidence import Evidence


def random_case(seed):
    """Random factors, two of them tied; records; and which cells use which entries."""
    rng = np.random.default_rng(seed)
    shape = [2, 2, *rng.integers(1, 4, 5).tolist()]
    sets = [tuple(rng.permutation(7)[: rng.integers(1, 4)].tolist()) for _ in range(seed % 5)]
    scopes, size = [Scope((0,), 0), Scope((1,), 0)], 2
    for axes in [*sets, *((axis, 0) for axis in range(2, 7))]:
        scopes.append(Scope(axes, size))
        size += np.prod([shape[axis] for axis in axes])
    records = np.where(
        rng.random((300, 7)) < 0.1 * (seed % 4), shape, rng.integers(shape, size=(300, 7))
    )
    records[:, 0] = 2
    cells = np.argwhere(np.ones(shape))
    uses = np.zeros((len(cells), size))
    for axes, start in scopes:
        places = np.ravel_multi_index(cells[:, axes].T, [shape[axis] for axis in axes])
        uses[np.arange(len(cells)), start + places] += 1
    agrees = ((records[:, None] == cells) | (records == shape)[:, None]).all(axis=2)
    evidence = Evidence(shape, scopes, records.astype(np.uint8), rng.integers(1, 4, 300) * 1.0)
    return evidence, rng.uniform(0.05, 1, (size, 11)), cells, uses, agrees


@pytest.mark.parametrize("seed", range(12))
def test_every_pass_is_the_sum_over_all_cells(seed):
    evidence, points, _, uses, agrees = random_case(seed)
    counts, logs = evidence.expected(points)
    for i in (10, 0):
        joint = agrees * np.exp(uses @ np.log(points[:, i]))
        posterior, n = joint / joint.sum(axis=1, keepdims=True), evidence.counts
        assert_allclose(counts[:, i], n @ posterior @ uses, atol=1e-9)
        assert_allclose(logs[i], n @ np.log(joint.sum(axis=1)))
    means, each = evidence.by_record(points[:, 0])
    assert_allclose(means, posterior @ uses, atol=1e-12)
    assert_allclose(each, np.log(joint.sum(axis=1)))
    covariance = uses.T * (n @ posterior) @ uses - means.T * n @ means
    for columns in (points, points[:, :1]):
        found = evidence.covariance_times(points[:, 0], columns)
        assert_allclose(found, covariance @ columns, atol=1e-8)
    best = np.ravel_multi_index(evidence.completed(points[:, 0]).T, evidence.shape)
    assert_allclose(joint[np.arange(300), best], joint.max(axis=1))


def test_unknowns_are_drawn_from_their_posterior():
    evidence, points, _, uses, _ = random_case(3)
    same = Evidence(evidence.shape, evidence.scopes, np.tile(np.uint8(evidence.shape), (20_000, 1)))
    drawn = same.completed(points[:, 0], np.random.default_rng(0))
    joint = np.exp(uses @ np.log(points[:, 0]))
    shares = uses[np.ravel_multi_index(drawn.T, evidence.shape)].mean(axis=0)
    assert_allclose(shares, joint @ uses / joint.sum(), atol=0.015)


def test_two_thousand_items_that_disagree_do_not_underflow():
    """Each class is 10^900 times less likely than the other on one half of the items."""
    p = np.array([[0.9, 0.1], [0.1, 0.9]])
    scopes = [Scope((2000,), 0), *(Scope((2000, item), 2) for item in range(2000))]
    records = np.repeat([[0, 1, 2], [0, 0, 2]], [1001, 999, 1], axis=1).astype(np.uint8)
    means, logs = Evidence([2] * 2001, scopes, records).by_record(np.r_[0.5, 0.5, p.ravel()])
    joint = np.log(0.5) + np.log(p)[:, records[:, :-1]].sum(axis=2).T
    assert_allclose(logs, logsumexp(joint, axis=1))
    assert_allclose(means[:, :2], np.exp(joint - logs[:, None]), atol=1e-9)
