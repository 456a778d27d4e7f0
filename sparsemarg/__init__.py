"""Exact maximum likelihood for marginal models on very large contingency tables.

The names here are the whole public interface. The submodules are private.
"""

from .comparing import compare
from .errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    SparsemargError,
    SparsemargWarning,
    TooLargeError,
)
from .fitting import estimate, fit, mle_exists
from .lasso import lasso_path
from .models.association import equal_association, independent
from .models.base import Model
from .models.general import constrain
from .models.homogeneity import homogeneous
from .models.loglinear import loglinear
from .models.square import linear_by_linear, quasi_independence, quasi_symmetry, symmetry
from .parallel import bootstrap, fit_many
from .parameterization import Parameterization
from .raking import Raking, rake
from .regressing import regress
from .results.fit import Fit
from .results.loglinear import LoglinearFit
from .saving import load
from .tables.read.files import read_table
from .tables.table import Table

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "LoglinearFit",
    "Model",
    "ModelError",
    "Parameterization",
    "Raking",
    "SparsemargError",
    "SparsemargWarning",
    "Table",
    "TooLargeError",
    "bootstrap",
    "compare",
    "constrain",
    "equal_association",
    "estimate",
    "fit",
    "fit_many",
    "homogeneous",
    "independent",
    "lasso_path",
    "linear_by_linear",
    "load",
    "loglinear",
    "mle_exists",
    "quasi_independence",
    "quasi_symmetry",
    "rake",
    "read_table",
    "regress",
    "symmetry",
]
