"""Exact maximum likelihood for marginal models on very large contingency tables.

The names here are the whole public interface. The submodules are private.
"""

from .errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    SparsemargError,
    SparsemargWarning,
    TooLargeError,
)
from .fitting import fit
from .models.association import equal_association, independent
from .models.base import Model
from .models.general import constrain
from .models.homogeneity import homogeneous
from .results.comparison import compare
from .results.fit import Fit
from .tables.files import read_table
from .tables.table import Table

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "Model",
    "ModelError",
    "SparsemargError",
    "SparsemargWarning",
    "Table",
    "TooLargeError",
    "compare",
    "constrain",
    "equal_association",
    "fit",
    "homogeneous",
    "independent",
    "read_table",
]
