"""Named estimates with their covariance."""

from collections.abc import Iterator, Mapping
from typing import Any

from sparsemarg_kernels.jit import Floats

from ..errors import ModelError, counted, listing, unknown
from ..inference.chisquare import ChiSquareTest
from ..inference.parameters import Parameter, ParameterVector
from ..report.description import Description
from ..report.figures import plot_estimates
from ..report.layout import shortened
from ..report.parts import ParameterTable
from .base import Printed


class Estimates(Printed, Mapping[str, Parameter]):
    """A dict from names to parameters, which prints as a table.

    Attributes:
        names: The parameters' names, in order.
        estimates: An array in that order; NaN where a parameter is not estimable.
        standard_errors: An array in the same order.
        covariance: The covariance matrix of the estimates.
    """

    names: list[str]
    estimates: Floats
    standard_errors: Floats
    covariance: Floats
    _vector: ParameterVector
    _position: dict[str, int]

    def __init__(self, vector: ParameterVector) -> None:
        self._hold(names=list(vector.names), estimates=vector.values, covariance=vector.covariance)
        position = {name: i for i, name in enumerate(vector.names)}
        self._hold(standard_errors=vector.standard_errors, _vector=vector, _position=position)

    def __getitem__(self, name: str) -> Parameter:
        if (i := self._position.get(name)) is None:
            raise KeyError(unknown(str(name), self.names, "parameter"))
        return self._vector.parameter(i)

    def __iter__(self) -> Iterator[str]:
        return iter(self._position)

    def __len__(self) -> int:
        return len(self._position)

    def wald_test(self, *names: str) -> ChiSquareTest:
        """Test that the named parameters, or all of them, are zero. Under a design it is an F."""
        for name in names:
            if name not in self._position:
                raise ModelError(unknown(name, self.names, "parameter"))
        return self._vector.wald_test([self._position[name] for name in names or self])

    def to_frame(self, level: float = 0.95, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each `parameter`.

        Its other columns are `estimate`, `standard_error`, `lower`, `upper` and `pvalue`; and under
        a design, `design_effect` and `effective_sample_size`.
        """
        return ParameterTable(self._vector).frame(level).native(backend)

    def plot(self, level: float = 0.95) -> Any:
        """Draw the first 60 estimates, each with its confidence interval."""
        return plot_estimates("Estimates", {"": self}, level)

    def __repr__(self) -> str:
        names = f": {shortened(listing(self.names, 4), 60)}" if self.names else ""
        return f"<Estimates of {counted(len(self), 'parameter')}{names}>"

    def _describe(self) -> Description:
        return Description({}, [ParameterTable(self._vector, len(self))])
