"""The one place that factorises."""

from .cholesky import Breakdown, Factoriser, backend, definite_solve, whitener
from .dense import Square, Tangent, inverse, least_squares, orthonormal, spectrum
from .matrices import (
    Matrix,
    Sparse,
    Triplets,
    as_dense,
    congruence,
    dense_if_full,
    product,
    selection,
    stack_rows,
    times,
    without_rounding,
)
from .rank import (
    complement_and_inverse,
    first_dependence,
    independent_rows,
    left_null_space,
    null_space,
    row_space,
)

__all__ = [
    "Breakdown",
    "Factoriser",
    "Matrix",
    "Sparse",
    "Square",
    "Tangent",
    "Triplets",
    "as_dense",
    "backend",
    "complement_and_inverse",
    "congruence",
    "definite_solve",
    "dense_if_full",
    "first_dependence",
    "independent_rows",
    "inverse",
    "least_squares",
    "left_null_space",
    "null_space",
    "orthonormal",
    "product",
    "row_space",
    "selection",
    "spectrum",
    "stack_rows",
    "times",
    "whitener",
    "without_rounding",
]
