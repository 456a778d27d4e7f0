"""The one form in which a solver hands over its estimate, its Jacobian and its information.

Near a fit, the counts vary as those of the saturated model do, and that variation splits into two
uncorrelated parts: of the fitted counts, and of the residuals. A solver describes whichever has
fewer dimensions. Parameters span the first part, and the multipliers of constraints the second.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.distribution import Distribution, StoredTable
from ..linalg import Matrix, Sparse
from ..margins.cells import Cells
from ..margins.stack import Axes, Stack
from ..memory import require
from ..tables.crosstab import Crosstab
from ..tables.survey.survey import Survey


class Information(ABC):
    """The information `I` of some coordinates, as far as its generalised inverse is needed."""

    rounding: ClassVar[float] = 1e-9  # a variance below this share of its terms is zero

    @abstractmethod
    def inverse_form(self, rows: Matrix) -> Floats:
        """Return `rows I^- rows'`."""

    def inverse_diagonal(self, rows: Matrix) -> Floats:
        """Return the diagonal of `rows I^- rows'`."""
        return self.inverse_form(rows).diagonal()

    @abstractmethod
    def influence(self, rows: Matrix) -> Floats:
        """Return `rows I^-`: what a unit of each coordinate's score adds to each row."""

    @abstractmethod
    def directions(self) -> Matrix:
        """Return columns that span the coordinates, within any constraints."""


@dataclass(frozen=True, eq=False)
class DenseInformation(Information):
    """Information whose inverse, within the model, is `root root'`.

    Attributes:
        flat: In columns, the directions within the model on which the data have no information.
        span: An orthonormal basis of all that the data can see, if the coordinates do not span
            every change in the table.
    """

    root: Floats
    flat: Floats | None = None
    span: Floats | None = None

    @classmethod
    def of(cls, matrix: Floats, ridge: float = 1e-15) -> "DenseInformation":
        """Return the information that is a positive definite `matrix`."""
        return cls(linalg.whitener(matrix, ridge).T)

    @classmethod
    def within(cls, matrix: Floats, held: Floats) -> "DenseInformation":
        """Return the information `matrix` on the null space of the Gram matrix `held`.

        Only their lower triangles are read.
        """
        if not len(kept := linalg.independent_rows(held)):
            return cls.of(matrix)
        matrix, held = (np.tril(x) + np.tril(x, -1).T for x in (matrix, held))
        free = np.setdiff1d(np.arange(len(held)), kept)
        basis = np.zeros((len(held), len(free)))
        if not len(free):
            return cls(basis)
        T = linalg.whitener(held[np.ix_(kept, kept)], 1e-15)
        basis[kept] = -linalg.product(T.T, linalg.product(T, held[np.ix_(kept, free)]))
        basis[free] = np.eye(len(free))
        inner = cls.of(linalg.product(basis.T, linalg.product(matrix, basis)))
        return cls(linalg.product(basis, inner.root))

    @classmethod
    def along(cls, directions: Floats, values: Floats, is_flat: Any) -> "DenseInformation":
        """Return the information that has these eigenvalues along `directions`."""
        return cls(directions[:, ~is_flat] / np.sqrt(values[~is_flat]), directions[:, is_flat])

    def holding(
        self, rows: Matrix, tol: float, lengths: Floats | None = None
    ) -> "DenseInformation":
        """Return the information with `rows` held at zero. `tol` tells which are redundant."""
        null = linalg.Tangent(rows @ self.root, tol, lengths).null
        return DenseInformation(linalg.product(self.root, null))

    def covariance(self, meat: Floats | None = None) -> Floats:
        """Return the covariance of the coordinates; a sandwich, given that of their scores."""
        bread = linalg.product(self.root, self.root.T)
        return bread if meat is None else sandwich(bread, meat)

    def directions(self) -> Floats:
        return self.root

    def inverse_form(self, rows: Matrix) -> Floats:
        along = rows @ self.root
        return linalg.product(along, along.T)

    def inverse_diagonal(self, rows: Matrix) -> Floats:
        size = rows.shape[0]
        require(16 * size * len(self.root), f"The variances of {size:,} cells", "ask for a margin")
        return np.square(rows @ self.root).sum(axis=1)

    def influence(self, rows: Matrix) -> Floats:
        rows = linalg.as_dense(rows) if rows.shape[0] * rows.shape[1] < 10 * rows.size else rows
        if not isinstance(rows, np.ndarray):
            return linalg.product(rows @ self.root, self.root.T)
        if len(rows) > 2 * len(self.root):
            return linalg.product(rows, self.covariance())
        return linalg.product(linalg.product(rows, self.root), self.root.T)


class Sample(NamedTuple):
    """A survey, with the `codes` of its records over all the axes of a fit's table."""

    survey: Survey
    codes: Ints


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A fit to first order, in some coordinates. All axes are those of the whole table.

    Attributes:
        estimate: The fitted counts.
        jacobian: From a margin's sorted axes, to the derivatives of its cells by the coordinates.
        information: The coordinates' information, with any constraints and sampling totals held.
        strata: The axes whose totals were fixed; `None` under Poisson sampling.
        is_dual: Whether the coordinates are multipliers, and so span the residuals.
        holds_total: Whether `information` holds the total even under Poisson sampling.
        statistics: The margins of the data that the fit depends on, where a sandwich can be had.
        scores: From those margins to the coordinates' scores. `None` if they are the scores.
        scores_of: From records, over the axes of the problem, to their terms in those scores.
        score_axes: The axes of the problem, if they are not all those of the table.
        given: From margins and records, to the margins' probabilities given each record's
            covariates, if the likelihood is conditional on any.
        jacobians: `jacobian` for many margins at once, where that is quicker.
        meat: If given, covariances are sandwiches around the covariance of this table's counts.
        sample: If given, covariances are sandwiches around that of this survey's design.
    """

    estimate: Distribution
    jacobian: Callable[[Axes], Matrix]
    information: Information
    strata: Axes | None
    is_dual: bool = False
    holds_total: bool = True
    statistics: Sequence[Axes] = ()
    scores: Sparse | None = None
    scores_of: Callable[[Ints], Matrix] | None = None
    jacobians: Callable[[Sequence[Axes]], Matrix] | None = None
    meat: Distribution | None = None
    score_axes: Axes | None = None
    given: Callable[[Stack, Ints], Matrix] | None = None
    sample: Sample | None = None

    def of_table(self, table: Crosstab, data: Crosstab) -> "Linearisation":
        """Return the linearisation under any design of the `data`, whose fit has this `table`."""
        if (survey := data.survey) is None:
            return self
        return replace(self, sample=Sample(survey, survey.entries.coded_as(table.levels)))

    def jacobian_of(self, margins: Sequence[Axes]) -> Matrix:
        """Return the Jacobians of several margins, one below another."""
        if self.jacobians is not None:
            return self.jacobians(margins)
        blocks = list(map(self.jacobian, margins))
        is_dense = isinstance(blocks[0], np.ndarray)
        return np.vstack(blocks) if is_dense else linalg.stack_rows(blocks, blocks[0].shape[1])

    @classmethod
    def saturated(cls, cells: Cells) -> "Linearisation":
        """Return the linearisation of saturated multinomial counts: only the total is held."""
        information = DenseInformation.of(cells.margin(()).reshape(1, 1), ridge=0.0)
        table = StoredTable(cells)
        return cls(table, lambda axes: table.margin(axes).reshape(-1, 1), information, (), True)


def sandwich(influence: Floats, meat: Matrix) -> Floats:
    """Return the covariance of `influence @ scores`, given `meat`, that of the scores."""
    return linalg.product(influence @ meat, influence.T)
