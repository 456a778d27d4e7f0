"""Values as JSON. A tuple is a JSON array; what JSON lacks is an object with one key, its kind."""

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import DataError
from ..models.formula import Untrusted
from .schema import RECORDS, kind_of

_BY_TEXT: dict[str, Callable[[str], Any]] = {
    "int": lambda text: int(text, 16),
    "float": float,
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def encoded(value: Any, arrays: list["np.ndarray"]) -> Any:
    """Return `value` as JSON data, appending its arrays to `arrays` and giving their numbers."""

    def inner(*items: Any) -> list[Any]:
        return [encoded(item, arrays) for item in items]

    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int) and abs(value) > 2**53:
        return {"int": hex(value)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, tuple):
        return inner(*value)
    if isinstance(value, list | range):
        return {"list": inner(*value)}
    if isinstance(value, dict):
        return {"dict": inner(*value.items())}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if sparse.issparse(value):
        rows = value.tocsr()
        return {"sparse": inner(rows.data, rows.indices, rows.indptr, rows.shape)}
    if kind := kind_of(value):
        keys = RECORDS[kind].attributes
        return {kind: {key: encoded(getattr(value, name), arrays) for key, name in keys.items()}}
    return _encoded_label(value, inner)


def decoded(node: Any, array: Callable[[int], "np.ndarray"]) -> Any:
    if isinstance(node, list):
        return tuple(decoded(item, array) for item in node)
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    if kind in _BY_TEXT:
        return _BY_TEXT[kind](body)
    if kind == "array":
        return array(body)
    if kind in RECORDS:
        cls, keys = RECORDS[kind]
        fields = {name: decoded(body[key], array) for key, name in keys.items()}
        if "formula" in keys:
            fields[keys["formula"]] = Untrusted(fields[keys["formula"]])
        return cls(**fields)
    if kind not in _BY_PARTS:
        raise DataError(f"The file holds a {kind!r}, which this release lacks; upgrade sparsemarg")
    return _BY_PARTS[kind](*decoded(body, array))


def _encoded_label(value: Any, inner: Callable[..., list[Any]]) -> Any:
    name = type(value).__name__
    if callable(value):
        raise DataError("A model with your own function cannot be saved, as a file holds no code")
    if type(value).__module__.startswith("pandas") and name in ("Interval", "Period"):
        if name == "Period":
            return {"period": inner(value.ordinal, value.freqstr)}
        return {"interval": inner(value.left, value.right, value.closed)}
    if isinstance(value, datetime.timedelta) and not getattr(value, "nanoseconds", 0):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    for kind in ("datetime", "date", "time"):
        if isinstance(value, getattr(datetime, kind)) and not getattr(value, "nanosecond", 0):
            return {kind: value.isoformat()}
    raise DataError(
        f"A {name}, such as {value!r}, cannot be saved; labels may be text, numbers, dates and"
        " times, intervals, or tuples of those"
    )


def _sparse(data: Any, indices: Any, ends: Any, shape: Any) -> Any:
    matrix = sparse.csr_array((data, indices, ends), shape=shape)
    matrix.check_format()
    return matrix


def _interval(left: Any, right: Any, closed: Any) -> Any:
    import pandas

    if isinstance(left, datetime.timedelta):
        left, right = pandas.Timedelta(left), pandas.Timedelta(right)
    elif isinstance(left, datetime.datetime):
        # The ends must share a zone, and summer time may have given them two offsets.
        right = right.astimezone(left.tzinfo) if left.tzinfo else right
        left, right = pandas.Timestamp(left), pandas.Timestamp(right)
    return pandas.Interval(left, right, closed)


def _period(ordinal: int, frequency: str) -> Any:
    import pandas

    return pandas.Period(ordinal=ordinal, freq=frequency)


_BY_PARTS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: list(items),
    "dict": lambda *pairs: dict(pairs),
    "sparse": _sparse,
    "timedelta": datetime.timedelta,
    "interval": _interval,
    "period": _period,
}
