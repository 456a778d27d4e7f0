"""The problem of `gee`: a link from covariates to probabilities, and rows in clusters."""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg

_FAR = 300.0  # logits stop here, so that no probability underflows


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
