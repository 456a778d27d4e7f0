"""The result of `rake`."""

from dataclasses import dataclass
from functools import partial

from sparsemarg_kernels.jit import Floats

from ..report.description import Description, attributes
from .base import Result
from .table import Table


@dataclass(frozen=True, eq=False)
class Raking(Result):
    """The result of `rake`.

    Attributes:
        table: The raked table, with the seed's variables and levels.
        weights: The new weight of each record, in their order; `None` if the seed was a table.
        converged: Whether every cell of every target is met to a relative `tol`.
        error: The worst relative error in any of them.
        n_iter: The sweeps that were made.
    """

    table: Table
    weights: Floats | None
    converged: bool
    error: float
    n_iter: int

    def _describe(self) -> Description:
        state = "converged" if self.converged else "NOT CONVERGED"
        facts = {
            "Raking": f"{state} in {self.n_iter} sweeps; worst relative error {self.error:.0e}"
        }
        return Description(facts, [], partial(attributes, self, "converged error n_iter weights"))
