"""Two-way conversions between objects and the dicts, tuples and arrays that a file can hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import DataError
from .schema import keyed


class Codec(NamedTuple):
    """How to `write` a value as plain data, and how to `read` it back."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


PLAIN = Codec(lambda value: value, lambda value: value)


def optional(codec: Codec) -> Codec:
    """Return the codec of a value that may be `None`."""
    return Codec(
        lambda value: None if value is None else codec.write(value),
        lambda saved: None if saved is None else codec.read(saved),
    )


def each(codec: Codec) -> Codec:
    """Return the codec of a tuple of values."""
    return Codec(lambda x: tuple(map(codec.write, x)), lambda x: tuple(map(codec.read, x)))


def record(make: Callable[..., Any], same: str, **others: str | tuple[str, Codec]) -> Codec:
    """Return the codec of an object, as a dict. `make` is called with its attributes by name.

    `same` lists the keys whose attributes have their names. `others` gives, by key, the attribute,
    and its codec if it needs one.
    """
    named = {**keyed(same), **others}
    keys = {key: (x, PLAIN) if isinstance(x, str) else x for key, x in named.items()}
    return Codec(
        lambda value: {key: c.write(getattr(value, name)) for key, (name, c) in keys.items()},
        lambda saved: make(**{name: c.read(saved[key]) for key, (name, c) in keys.items()}),
    )


def tagged(kinds: dict[str, tuple[type, Codec]]) -> Codec:
    """Return the codec of an object of one of several classes, whose dict has its `kind`."""
    names = {cls: name for name, (cls, _) in kinds.items()}

    def write(value: Any) -> Any:
        return {"kind": (name := names[type(value)]), **kinds[name][1].write(value)}

    def read(saved: Any) -> Any:
        if saved["kind"] not in kinds:
            raise DataError(f"This release lacks the {saved['kind']}; upgrade sparsemarg")
        return kinds[saved["kind"]][1].read(saved)

    return Codec(write, read)
