"""Checks of the arguments that several public functions share."""

from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .errors import DataError, ModelError, SparsemargError, listing
from .linalg import Sparse


def as_names(names: Any) -> tuple[str, ...]:
    """Return one name or several as a tuple of distinct strings."""
    several = isinstance(names, Iterable) and not isinstance(names, str)
    result = tuple(map(str, names if several else [names]))
    if len(set(result)) < len(result):
        twice = [name for name, times in Counter(result).items() if times > 1]
        raise DataError(f"Variable names must differ, and {listing(twice)} is there twice")
    return result


def one_of(
    name: str, value: str, choices: Sequence[str], error: type[Exception] = SparsemargError
) -> str:
    """Return the argument `name`, or raise `error` if it is not among its `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise error(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}")
    return value


def whole_number(name: str, value: object, least: int) -> int:
    """Return the argument `name`, or raise unless it is a whole number, `least` or more."""
    if not isinstance(value, Integral) or int(value) < least:
        raise SparsemargError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SparsemargError(f"seed must be a whole number, 0 or more, not {seed!r}") from None


def checked_matrix(given: Any, name: str) -> Sparse:
    """Return a private sparse copy of a user's matrix. A flat list is one row."""
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        if not sparse.issparse(given):
            given = np.asarray(given, np.float64)
        rows = given.reshape(1, -1) if given.ndim == 1 else given
        matrix = sparse.csr_array(rows, dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a matrix of numbers: {error}") from None
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"The matrix {name} holds a value that is not finite")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def checked_value(given: Any, rows: int, name: str = "value") -> Floats:
    """Return one finite number for each of `rows`, given that many numbers or one for all."""
    try:
        value = np.array(given, np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a number, or one for each row: {error}") from None
    if len(value) not in (1, rows):
        raise ModelError(f"{name} has {len(value)} entries, and the matrix has {rows} rows")
    if not np.isfinite(value).all():
        raise ModelError(f"{name} must be finite, not {value[~np.isfinite(value)][0]}")
    return np.broadcast_to(value, rows)
