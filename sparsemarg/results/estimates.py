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
    """A mapping from names to estimated parameters, which `print` shows as a table.

    Each value has an `estimate`, a `standard_error`, a `pvalue` and an `interval()`.

    Attributes:
        names: The parameters' names, in order.
        estimates: An array in that order; NaN where a parameter is not estimable.
        standard_errors: An array in the same order.
        covariance: The covariance matrix of the estimates.

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> found = sm.estimate(table, sm.mean("A"), sm.mean("B"))
        >>> round(found["mean[A]"].estimate, 3)
        0.392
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
        """Test that some parameters are all zero, by Wald's test.

        Args:
            names: The parameters. The default is all of them.

        Returns:
            The `statistic`, `df` and `pvalue`. Under a design it is an F test.

        Raises:
            ModelError: If a name is not that of a parameter.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> round(sm.estimate(table, sm.log_odds_ratios("A", "B")).wald_test().statistic, 2)
            15.74
        """
        for name in names:
            if name not in self._position:
                raise ModelError(unknown(name, self.names, "parameter"))
        return self._vector.wald_test([self._position[name] for name in names or self])

    def to_frame(self, level: float = 0.95, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each estimated `parameter`.

        Args:
            level: The confidence level of the intervals.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            Its `estimate`, `standard_error`, `lower`, `upper` and `pvalue`; and under a design,
            `design_effect` and `effective_sample_size`.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> found = sm.estimate(table, sm.mean("A"), sm.mean("B"))
            >>> found.to_frame()["lower"].round(2).tolist()
            [0.3, 0.42]
        """
        return ParameterTable(self._vector).frame(level).native(backend)

    def plot(self, level: float = 0.95) -> Any:
        """Draw the first 60 estimates, each with its confidence interval.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> found = sm.estimate(table, sm.mean("A"), sm.mean("B"))
            >>> len(found.plot().axes)
            1
        """
        return plot_estimates("Estimates", {"": self}, level)

    def __repr__(self) -> str:
        names = f": {shortened(listing(self.names, 4), 60)}" if self.names else ""
        return f"<Estimates of {counted(len(self), 'parameter')}{names}>"

    def _describe(self) -> Description:
        return Description({}, [ParameterTable(self._vector, len(self))])
