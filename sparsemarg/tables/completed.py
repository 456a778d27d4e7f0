"""Incomplete records as a table of counts, once a fit has shared them out."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from sparsemarg_kernels.jit import Floats

from ..margins.cells import Cells
from .crosstab import Crosstab


class CompletedCrosstab(Crosstab):
    """Counts in which each record is shared among the cells that it may be in.

    Margins come from `margin_of`. The cells may be far too many, so `cells_of` lists them only when
    they are asked for. `template` has the levels, and a cell for each record.
    """

    def __init__(
        self,
        template: Crosstab,
        margin_of: Callable[[Sequence[int]], Floats],
        cells_of: Callable[[], Cells],
    ) -> None:
        vars(self).update({key: x for key, x in vars(template).items() if key != "_cells"})
        self.has_counts, self._n_records = True, template.n_observed
        self._margin_of, self._cells_of = margin_of, cells_of

    @cached_property
    def _cells(self) -> Cells:  # type: ignore[override]
        return self._cells_of()

    @property
    def n_observed(self) -> int:
        return self._n_records

    def margin(self, *names: Any) -> Floats:
        return self.counts_in(self.array_axes(names))

    def counts_in(self, axes: Sequence[int]) -> Floats:
        return self._margin_of(axes)

    def size_text(self) -> str:
        return f"total {self.total * self.scale:,.10g}, completed by the fit"
