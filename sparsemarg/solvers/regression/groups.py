"""The lasso's penalty, `sum(nu ||x||)` over groups of parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints


@dataclass(frozen=True)
class Groups:
    """Groups of consecutive parameters, each penalised by its Euclidean norm."""

    ends: Ints

    @cached_property
    def are_single(self) -> bool:
        return bool(self.ends[-1] == len(self.ends) - 1)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.ends)

    def lengths(self, x: Floats) -> Floats:
        return np.abs(x) if self.are_single else np.sqrt(np.add.reduceat(x * x, self.ends[:-1]))

    def repeated(self, by_group: "np.ndarray") -> "np.ndarray":
        return by_group if self.are_single else np.repeat(by_group, self.sizes)

    def only(self, chosen: "np.ndarray") -> "Groups":
        return Groups(np.append(0, self.sizes[chosen].cumsum()))

    def pull(self, x: Floats, nu: Floats) -> Floats:
        """Return the gradient of the penalty at `x`, and zero for a group that is zero."""
        lengths = self.lengths(x)
        return x * self.repeated(np.divide(nu, lengths, out=np.zeros(len(nu)), where=lengths > 0))

    def excess(self, score: Floats, x: Floats, nu: Floats) -> Floats:
        """Return how far each group's `score` is beyond the subgradients of the penalty at `x`."""
        excess, live = self.lengths(score) - nu, self.lengths(x) > 0
        among, own = self.only(live), self.repeated(live)
        excess[live] = among.lengths(score[own] - among.pull(x[own], nu[live]))
        return excess

    def residual(self, score: Floats, x: Floats, nu: Floats) -> float:
        """Return how far `score` is from a subgradient of the penalty at `x`."""
        return float(self.excess(score, x, nu).max(initial=0.0))
