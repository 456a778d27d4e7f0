"""What the solutions of marginal models with blanks share: tests that rest on a working model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError, TooLargeError
from ..inference.chisquare import ChiSquareTest
from ..inference.estimated import EstimatedProblem
from ..inference.quadratic import Residuals
from ..inference.residuals import constraint_residuals
from ..inference.sparseness import Sparseness, constraint_sparseness
from ..inference.wald import wald_of_constraints
from ..problems.incomplete import MissingProblem
from ..problems.rank import Rank
from .incomplete import IncompleteSolution

ASSUMPTION = (
    "blanks are completely at random, or depend on given answers in which the others are linear, as"
    " under dropout from a Markov chain"
)


@dataclass(frozen=True, eq=False)
class BlanksSolution(IncompleteSolution, ABC):
    problem: MissingProblem

    @property
    @abstractmethod
    def stacked(self) -> Floats:
        """The fitted margins that the model constrains, with zero for those that vanish."""

    @property
    def estimated(self) -> EstimatedProblem:
        """The constraints, on the margins that a working model estimates."""
        if "estimated" not in self.cache:
            self.cache["estimated"] = EstimatedProblem.of(self.problem)
        return self.cache["estimated"]

    @cached_property
    def rank(self) -> Rank:
        return Rank(self.problem.marginal)

    @property
    def nominal_df(self) -> int:
        return self.rank.nominal_df

    @property
    def active_names(self) -> list[str]:
        return list(map(self.problem.marginal.name_of, self.active))

    @property
    def n_effective(self) -> float:
        return self.estimated.n_effective if self._is_estimable else self.table.total

    @cached_property
    def wald_test(self) -> ChiSquareTest:
        if not self._is_estimable:
            return ChiSquareTest(math.nan, self.df)
        return wald_of_constraints(self.estimated, np.union1d(self.rank.kept, self.active), self.df)

    @cached_property
    def sparseness(self) -> Sparseness:
        if not self._is_estimable:
            return Sparseness.of("the records do not show every margin")
        return constraint_sparseness(self.estimated, self.rank.needed, self.stacked)

    def residuals(self) -> Iterator[Residuals]:
        if self._is_estimable and not len(self.problem.marginal.constraints.bounded):
            mu = np.maximum(self.stacked, self.estimated.observed / 4)
            yield constraint_residuals(self.estimated, self.rank.kept, mu)

    def assumption(self, kind: str) -> str | None:
        return super().assumption(kind) if kind == "deviance" else ASSUMPTION

    @cached_property
    def _is_estimable(self) -> bool:
        with suppress(ModelError, TooLargeError, linalg.Breakdown):
            return bool(np.isfinite(self.estimated.sample.rows).all())
        return False
