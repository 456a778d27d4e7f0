"""What every lowered problem has: a table, a model, and the totals that sampling fixed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..arguments import one_of
from ..errors import ModelError, listing
from ..margins.cells import Cells, code_type
from ..margins.stack import Axes, Stack
from ..models.base import Model, Term, terms_of
from ..models.names import Margin, Names, as_given
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels

_SCHEMES = ("multinomial", "poisson", "product-multinomial")


@dataclass(frozen=True)
class Sampling:
    """Which totals the design fixed: none, the grand total, or those of the strata."""

    scheme: str = "multinomial"
    strata: Names = ()

    @classmethod
    def checked(cls, scheme: str, strata: Margin) -> "Sampling":
        names = as_given(strata)
        scheme = scheme.lower() if isinstance(scheme, str) else scheme
        one_of("sampling", scheme, _SCHEMES, ModelError)
        if scheme == "poisson" and names:
            raise ModelError(f"Poisson sampling fixes no totals, so {listing(names)} is no stratum")
        if scheme == "product-multinomial" and not names:
            raise ModelError(
                "Product-multinomial sampling needs strata: the variables whose totals were fixed"
            )
        return cls("product-multinomial" if names else scheme, names)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and a table, lowered. Each subclass adds what one family of solvers works on.

    Variables that nothing mentions are summed out of `cells`. Their distribution given the others
    is free, so it is fitted exactly.
    """

    data: Crosstab
    table: Crosstab  # `data` with the levels that matching by label adds
    model: Model
    sampling: Sampling
    axes: Axes  # those of the table that `cells` keeps
    cells: Cells

    @property
    def terms(self) -> tuple[Term, ...]:
        return terms_of(self.model)

    @property
    def strata(self) -> Axes | None:
        """The axes of the table whose totals were fixed. `None` under Poisson sampling."""
        if self.sampling.scheme == "poisson":
            return None
        return tuple(sorted(self.table.axes(self.sampling.strata)))

    @cached_property
    def unit(self) -> float:
        """The scale for "small" counts: one observation, or the mean count if that is less."""
        return min(1.0, self.table.total / self.cells.n_observed)

    @property
    def slack(self) -> float:
        """The allowance for rounding: a margin cell's error is relative to the cell plus this."""
        return max(self.unit, 1e-6 * self.table.total)

    def inner(self, axes: Sequence[int]) -> Axes:
        """Return where some axes of the table stand among those of `cells`."""
        if outside := [self.table.names[axis] for axis in axes if axis not in self.axes]:
            raise ModelError(
                f"{listing(outside)} lies outside the margin of this model; for its standard errors"
                " and adjusted residuals, fit with method='lagrangian'"
            )
        return tuple(map(self.axes.index, axes))

    def labelled(
        self, codes: Ints, unknown: "np.ndarray | None" = None
    ) -> tuple[dict[str, Levels], Ints]:
        """Return the observed variables of `cells`, and some records over them with any blanks."""
        levels = self.table.levels_of(self.axes)
        if unknown is not None:
            shape = self.cells.shape
            codes = np.where(unknown, shape, codes).astype(code_type([x + 1 for x in shape]))
        levels = {name: own for name, own in levels.items() if name in self.data.axis}
        return levels, np.ascontiguousarray(codes[:, : len(levels)])

    def outer(self, stack: Stack) -> Stack:
        """Return a stack over the axes of `cells` as one over those of the table."""
        return Stack(self.table.shape, [[self.axes[i] for i in axes] for axes in stack.margins])
