"""Errors for the variables outside the margin that a parametric model is stated for.

The model leaves those variables free, so every residual is a function of that margin. A multiplier
for each of its cells then spans the residuals, as those of constraints would.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import in_figures
from ..factors.factor import ratio
from ..linalg import Matrix
from ..margins.stack import Axes, Stack
from ..memory import require
from .covariance import less
from .linearisation import Information, Linearisation


@dataclass(frozen=True, eq=False)
class ResidualInformation(Information):
    """The information of a multiplier for each cell of a model's margin.

    Its inverse is `diag(1 / m) - A C A'`, for the design `A` and the parameters' covariance `C`.
    """

    inverse_counts: Floats
    design: Matrix
    parameters: Information

    def inverse_form(self, rows: Matrix) -> Floats:
        whole = rows @ sparse.diags_array(self.inverse_counts) @ rows.T
        return less(linalg.as_dense(whole), self.parameters.inverse_form(rows @ self.design))

    def inverse_diagonal(self, rows: Matrix) -> Floats:
        whole = (rows * rows) @ self.inverse_counts
        return whole - self.parameters.inverse_diagonal(rows @ self.design)

    def influence(self, rows: Matrix) -> Floats:
        require(24 * rows.shape[0] * rows.shape[1], "These variances", "ask for a smaller margin")
        fitted = self.parameters.influence(rows @ self.design) @ self.design.T
        return linalg.as_dense(rows) * self.inverse_counts - fitted

    def directions(self) -> Matrix:
        return sparse.eye_array(len(self.inverse_counts), format="csr")


def linearisation_outside(at: Linearisation, axes: Axes) -> Linearisation:
    """Return a linearisation for every variable, from that of a parametric model for `axes`."""
    estimate, margin = at.estimate, Stack(at.estimate.shape, [axes])
    what = f"Listing the {in_figures(margin.size)} cells of the model's margin"
    needed = margin.size * (100 + 60 * len(at.statistics) + 60 * len(axes))
    require(needed, what, "ask for errors only of the variables in it")
    inverse_counts = ratio(np.ones(1), estimate.margin(axes).ravel())
    design = sparse.diags_array(inverse_counts) @ at.jacobian(axes)
    return Linearisation(
        estimate,
        lambda asked: estimate.cross(asked, margin),
        ResidualInformation(inverse_counts, design, at.information),
        at.strata,
        is_dual=True,
        holds_total=False,
        statistics=[axes],
    )
