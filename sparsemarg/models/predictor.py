"""The linear predictor `eta_i = X_i beta`, which joins covariates to parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Sparse, selection
from ..margins.stack import Axes
from .covariates import Formulas
from .formula import INTERCEPT
from .mll import MLLParameterization


@dataclass(frozen=True, eq=False)
class Predictor:
    """The map from regression coefficients to the slope of each parameter on each covariate.

    `terms` has a row for each pair of a parameter and a covariate, in the parameters' order.
    """

    names: list[str]
    terms: Ints
    shares: Sparse  # from the coefficients to the terms
    shape: tuple[int, int]

    @classmethod
    def of(
        cls,
        mll: MLLParameterization,
        by_effect: Mapping[Axes, str],
        made: Formulas,
        parallel: Collection[Axes],
    ) -> "Predictor":
        """Build the predictor from each effect's formula. An effect that has none is zero."""
        names: dict[str, int] = {}
        terms, owners, j = [], [], 0
        for effect in mll.effects():
            for parameter in mll.parameter_names([effect]):
                for c in made.columns[by_effect[effect]] if effect in by_effect else ():
                    is_shared = effect in parallel and made.names[c] != INTERCEPT
                    owner = ":".join(mll.named(effect)) if is_shared else parameter
                    terms.append((j, c))
                    owners.append((effect, is_shared, f"{owner}|{made.names[c]}"))
                j += 1
        order = {effect: i for i, effect in enumerate(by_effect)}
        for *_, name in sorted(owners, key=lambda owner: (order[owner[0]], owner[1])):
            names.setdefault(name, len(names))
        columns = np.array([names[name] for *_, name in owners], np.int64)
        shares = selection(columns, np.ones(len(columns)), len(names))
        listed = np.array(terms, np.int64).reshape(-1, 2)
        return cls(list(names), listed, shares, (j + 1, len(made.names)))

    def slopes(self, beta: Floats) -> Floats:
        """Return the slopes as a matrix of parameters by covariates, with a last row of zeros."""
        slopes = np.zeros(self.shape)
        slopes[tuple(self.terms.T)] = self.shares @ beta
        return slopes

    def information(self, lower: Floats) -> Floats:
        """Return the coefficients' information, from the flat lower triangle of the terms'."""
        square = lower.reshape(len(self.terms), -1)
        return self.shares.T @ (self.shares.T @ (square + np.tril(square, -1).T)).T
