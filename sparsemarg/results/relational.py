"""The fit of a relational model, with Forcina's tests (section 4)."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import one_of
from ..errors import ModelError
from ..inference.chisquare import ChiSquareTest
from ..report.adjustment import plot_adjustment
from ..report.description import Part, attributes
from ..report.parts import Tests
from ..solutions.adjustment import adjustment_curves
from ..solutions.relational import RelationalSolution
from ..tables.weights import refuse_design
from .fit import Calibrate, Fit
from .table import Table

_NORMAL = 1.959963984540054  # the upper 2.5% point of the normal distribution
_PLOTS = "all", "margins", "residuals", "convergence", "adjustment"


class RelationalFit(Fit):
    """The fit of `relational` or of `aitchison_silvey`.

    Attributes:
        has_overall_effect: Whether the columns of `X` can make a constant.
        adjustment_factor: The fitted sums over the subsets, over the observed. It is one with an
            overall effect, and for intensities.
        n_likelihood_zeros: Cells that the data send to zero.

    Examples:
        >>> table = sm.Table.from_array([30, 50, 20], ["basket"])
        >>> sm.fit(table, sm.relational([[1, 0], [0, 1], [1, 1]])).has_overall_effect
        False
    """

    has_overall_effect: bool
    adjustment_factor: float
    n_likelihood_zeros: int
    _solution: RelationalSolution

    def __init__(self, solution: RelationalSolution, table: Table, calibrate: Calibrate) -> None:
        super().__init__(solution, table, calibrate)
        self._hold(**attributes(solution, "adjustment_factor n_likelihood_zeros"))
        self._hold(has_overall_effect=solution.design.has_overall_effect)

    @property
    def acceptance_region(self) -> tuple[float, float]:
        """The interval in which the adjustment factor falls 95 times in 100, if the model holds.

        It is NaN under a survey design.
        """
        reach = _NORMAL * self._solution.multiplier_error
        reach = np.nan if reach and self._solution.survey else reach
        return 1 - reach, 1 + reach

    @cached_property
    def feasible_range(self) -> tuple[float, float]:
        """The adjustment factors that any data with this fit could have."""
        if not self._solution.is_curved:
            return 1.0, 1.0
        low, high = self._solution.design.extent(
            self._solution.design.margins(self._solution.theta)[1:]
        )
        return 1 / high, 1 / low

    @property
    def tests(self) -> dict[str, ChiSquareTest]:
        """Forcina's tests of the overall effect, by name.

        `D_L` tests the model with an overall effect added. Three test its absence: the likelihood
        ratio `D_M`, the multiplier's `L` and the adjustment factor's `G`.

        Empty with an overall effect, for intensities, and under a survey design.
        """
        if not self._solution.is_curved or self._solution.survey:
            return {}
        cells, gamma = self._solution.problem.cells.listed(), self.adjustment_factor
        saturated = float(cells.counts @ np.log(cells.counts / self._solution.table.total))
        with_constant = max(2 * (saturated - self._solution.loglik_with_constant), 0.0)
        return {
            "D_L": ChiSquareTest(with_constant, self.df - 1),
            "D_M": ChiSquareTest(max(self.deviance - with_constant, 0.0), 1),
            "L": ChiSquareTest(((1 / gamma - 1) / self._solution.multiplier_error) ** 2, 1),
            "G": ChiSquareTest(((gamma - 1) / self._solution.multiplier_error) ** 2, 1),
        }

    def plot(self, kind: str = "all", *names: str) -> Any:
        """Return a matplotlib figure of the fit, or of Forcina's statistics.

        Args:
            kind: "adjustment" draws the scaling factor `g`, and the statistics `D_M`, `L` and `G`,
                against the adjustment factor, over data that would have this same fit. It marks
                the acceptance region and the observed factor. "margins", "residuals",
                "convergence" and "all" are as in `Fit.plot`.
            names: The margin to show, in place of those of the model.

        Returns:
            The figure.

        Raises:
            ModelError: If "adjustment" is asked of a fit that has no `tests`, or has not converged.

        Examples:
            >>> table = sm.Table.from_array([30, 50, 20], ["basket"])
            >>> fit = sm.fit(table, sm.relational([[1, 0], [0, 1], [1, 1]]))
            >>> len(fit.plot("adjustment").axes)
            2

        References:
            Forcina, Multiplicative models for frequency data, section 4 and Figure 3.
        """
        if one_of("kind", kind, _PLOTS) != "adjustment":
            return super().plot(kind, *names)
        if names:
            raise ModelError("The plot of the adjustment factor is of no margin; give no names")
        if not self._solution.is_curved:
            raise ModelError(
                "The adjustment factor is always one with an overall effect, and for intensities,"
                " so it has no plot"
            )
        refuse_design(self._solution.problem.data, "The adjustment factor's plot", "use test()")
        if not self.converged:
            raise ModelError("The plot of the adjustment factor needs a fit that has converged")
        accepted, feasible = self.acceptance_region, self.feasible_range
        curves = adjustment_curves(self._solution, accepted, feasible)
        return plot_adjustment(str(self.model), curves, self.adjustment_factor, accepted, feasible)

    def _parts(self) -> list[Part]:
        above, below = f"{'An' if self.has_overall_effect else 'No'} overall effect", ""
        if self._solution.is_curved:
            ranges = self.acceptance_region, self.feasible_range
            accepted, feasible = ("{:.4f} to {:.4f}".format(*ends) for ends in ranges)
            factor = f"Adjustment factor {self.adjustment_factor:.6f}"
            below = f"{factor}; 95% acceptance {accepted}; feasible {feasible}"
        return [Tests(self.tests, above, below, key="tests")]

    def _values(self) -> dict[str, Any]:
        keys = "has_overall_effect adjustment_factor acceptance_region feasible_range"
        return super()._values() | attributes(self, f"{keys} n_likelihood_zeros")
