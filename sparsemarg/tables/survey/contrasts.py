"""Contrasts among a sample's units, whose squares add up to the design's variance of any total."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...linalg import Matrix, Sparse
from .stages import Stage

_BLOCK = 64  # units that are contrasted with each other, within a larger group
_MOST_LISTED = 2 * 10**6  # units, of which identical ones are each given a place


class Uncorrelated(NamedTuple):
    """Uncorrelated contrasts `mixing @ rows`, whose squares stand for a `share` of them all."""

    mixing: Matrix
    rows: Sparse
    share: float = 1.0


class Contrasts(ABC):
    """Weighted sums of entries. Applied to what each adds to a total, they give its variance."""

    @abstractmethod
    def uncorrelated(self, most: int) -> Uncorrelated:
        """Return about `most` contrasts at the most, whose squares add up to about the variance."""


class Linearised(Contrasts):
    """Taylor linearisation: the squares of the units' `totals`, less those of the groups' `means`.

    `weights` and `squares` are each entry's sums, and `factors` multiply each stage's groups.
    """

    def __init__(
        self, stages: Sequence[Stage], factors: Sequence[Floats], weights: Floats, squares: Floats
    ) -> None:
        totals, means, groups, copies, first = [], [], [], [], 0
        for stage, factor in zip(stages, factors):
            of_entries = stage.group_of_entries
            own = np.sqrt(squares) if (stage.copies > 1).any() else weights
            totals.append(summing(stage.unit, own * np.sqrt(factor)[of_entries]))
            centred = np.sqrt(factor * (stage.sizes > 1) / stage.sizes)
            means.append(summing(of_entries, weights * centred[of_entries]))
            groups.append(first + stage.group)
            copies.append(stage.copies * (factor > 0)[stage.group])
            first += len(factor)
        self.totals, self.means = (linalg.stack_rows(x, len(weights)) for x in (totals, means))
        self._group, self._copies = np.concatenate(groups), np.concatenate(copies)
        self._is_alone = np.concatenate([stage.sizes == 1 for stage in stages])

    def uncorrelated(self, most: int) -> Uncorrelated:
        """Return Helmert's contrasts within blocks of each group's units. The sample is seeded."""
        rng, units, block = np.random.default_rng(0), *self._blocks
        lengths, weights = np.bincount(block), self._sizes[units] ** 2
        is_taken = np.zeros(len(lengths), bool)
        order = rng.permutation(len(lengths))
        is_taken[order[: np.searchsorted(np.cumsum(lengths[order]), most) + 1]] = True
        share = weights[is_taken[block]].sum() / (self._copies @ self._sizes**2 + 1e-300)

        # A group in several blocks has fewer contrasts than it has degrees of freedom.
        group = self._group[units]
        n = np.bincount(group)[group]
        makeup = np.sqrt(np.maximum(n - 1, 1) / np.maximum(n - np.ceil(n / _BLOCK), 1))
        units, block, makeup = (x[is_taken[block]] for x in (units, block, makeup))
        place = np.arange(len(units)) - np.searchsorted(block, block)
        last = np.flatnonzero((place > 0) | self._is_alone[self._group[units]])
        k, ends = place[last], np.cumsum(np.append(0, place[last] + 1))
        columns = np.arange(ends[-1]) - np.repeat(ends[1:] - 1 - last, k + 1)
        values = np.repeat(-1 / np.sqrt(np.maximum(k * (k + 1), 1)), k + 1)
        values[ends[1:] - 1] = np.where(k > 0, np.sqrt(k / (k + 1)), 1.0)
        values *= (makeup / np.sqrt(self._copies[units] * (share or 1.0)))[columns]
        mixing = sparse.csr_array((values, columns, ends), shape=(len(last), len(units)))
        return Uncorrelated(mixing, self.totals[units], min(share, 1.0))

    @cached_property
    def _sizes(self) -> Floats:
        """The weight of one copy of each unit."""
        return self.totals.sum(axis=1) / np.sqrt(np.maximum(self._copies, 1))

    @cached_property
    def _blocks(self) -> tuple[Ints, Ints]:
        """Every copy of each unit, block by block, and the number of its block.

        The lighter units of a block come first, which keeps its contrasts nearest uncorrelated.
        """
        rng, copies = np.random.default_rng(0), self._copies.astype(np.int64)
        if copies.sum() > _MOST_LISTED:
            copies = rng.binomial(copies, _MOST_LISTED / copies.sum())
        units = rng.permutation(np.repeat(np.arange(len(copies)), copies))
        units = units[np.argsort(self._group[units], kind="stable")]
        group = self._group[units]
        place = np.arange(len(units)) - np.searchsorted(group, group)
        block = np.cumsum(place % _BLOCK == 0) - 1
        return units[np.argsort(block + self._sizes[units] / (2 * self._sizes.max() + 1))], block


class Replicated(Contrasts):
    """Replicate weights, whose deviations from the weights are `mixing @ rows`.

    Attributes:
        scales: What each replicate's squared deviation is multiplied by.
        mse: Whether deviations are from the full sample, and not from the replicates' mean.
        gram: The products of the replicates' deviations, summed over independent units.
    """

    def __init__(self, mixing: Floats, rows: Sparse, scales: Floats, mse: bool, gram: Floats):
        self.mixing, self.rows, self.scales, self.mse, self.gram = mixing, rows, scales, mse, gram

    def combined(self, deviations: Floats) -> Floats:
        """Return rows whose squares add up to the variance, from each replicate's deviations."""
        centre = 0.0 if self.mse else deviations[self.scales > 0].mean(axis=0)
        return (deviations - centre) * np.sqrt(self.scales)[:, None]

    def uncorrelated(self, most: int) -> Uncorrelated:
        """Return the replicates' principal components, which are uncorrelated if units are."""
        values, vectors = linalg.spectrum(self.combined(self.combined(self.gram).T))
        kept = vectors[:, values > 1e-9 * values[-1]]
        return Uncorrelated(linalg.product(kept.T, self.combined(self.mixing)), self.rows)


def summing(owner: Ints, weights: Floats) -> Sparse:
    """Return the matrix that adds up the entries of each `owner`, with these weights."""
    return sparse.csr_array(linalg.selection(owner, weights, int(owner.max()) + 1).T)
