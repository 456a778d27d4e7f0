"""The problem of `gee`: a link from covariates to probabilities, and rows in clusters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg

_FAR = 300.0  # logits stop here, so that no probability underflows
_MOST_CORRELATION = 0.999  # at one, the working covariance is singular


@dataclass(frozen=True, eq=False)
class GeeLink:
    """The link of a GEE from covariates to probabilities, by cumulative or baseline logits.

    `terms` has a row for each logit, covariate and coefficient that go together.
    """

    ordinal: bool
    terms: Ints

    @property
    def size(self) -> int:
        return int(self.terms[:, 2].max()) + 1

    def logits(self, X: Floats, beta: Floats) -> Floats:
        j, column, coefficient = self.terms.T
        slopes = np.zeros((X.shape[1], j.max() + 1))
        slopes[column, j] = beta[coefficient]
        return linalg.product(X, slopes)

    def probabilities(self, X: Floats, beta: Floats) -> Floats:
        """Return each row's probabilities; cumulative logits out of order make some negative."""
        logits = self.logits(X, beta)
        if not self.ordinal:
            logits = np.column_stack([logits, np.zeros(len(X))])
            odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -_FAR))
            return odds / odds.sum(axis=1, keepdims=True)
        odds = np.exp(logits.clip(-_FAR, _FAR))
        below, above = odds / (1 + odds), 1 / (1 + odds)
        # The difference of two is taken in a form that keeps its digits.
        between = -np.expm1(-np.diff(logits, axis=1).clip(-1, None)) * below[:, 1:] * above[:, :-1]
        return np.column_stack([below[:, 0], between, above[:, -1]])


@dataclass(frozen=True, eq=False)
class Clusters:
    """The rows of the data, sorted by cluster and then by occasion."""

    ends: Ints
    occasion: Ints
    y: Ints
    X: Floats
    weights: Floats
    has_design: bool


class Pairwise(NamedTuple):
    """A working model in which two occasions have the odds ratios of one of some `tables`."""

    tables: Floats
    which: Ints

    @classmethod
    def independent(cls, levels: int) -> "Pairwise":
        return cls(np.empty((0, levels, levels)), np.zeros((0, 0), np.int64))


class Pooled(NamedTuple):
    """A working model in which any two rows of a cluster have the same canonical correlations.

    The `axes` are orthonormal, and orthogonal to `root`, the square root of the pooled margin.
    """

    root: Floats
    axes: Floats
    correlations: Floats

    @classmethod
    def of(cls, table: Floats) -> "Pooled":
        """Return the model with the correlations of a symmetric table of pairs."""
        joint = (table + table.T) / (2 * table.sum())
        root = np.sqrt(joint.sum(axis=0))
        square = np.outer(root, root)
        # The trivial correlation moves from 1 to -2, below all the others.
        values, vectors = linalg.spectrum(joint / square - 3 * square)
        # In a large cluster, even a slightly negative correlation has no definite covariance.
        return cls(root, vectors.T[1:].copy(), values[1:].clip(0, _MOST_CORRELATION))
