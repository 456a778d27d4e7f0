"""What sparsemarg raises and warns."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from difflib import get_close_matches

_PACKAGE = os.path.dirname(__file__) + os.sep
_RELAYS = ("contextlib", "functools")  # through which the package calls itself
_collector: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("said", default=None)


class SparsemargError(ValueError):
    """Bad data or a bad model."""


class DataError(SparsemargError):
    """The data cannot be made into a table."""


class ModelError(SparsemargError):
    """The model is malformed, or does not suit the table."""


class TooLargeError(SparsemargError):
    """The work would not fit in memory. Nothing has been allocated for it."""


class SparsemargWarning(UserWarning):
    """Something about the data or a result that the user should know."""


class ConvergenceWarning(SparsemargWarning):
    """A fit did not pass its certificate."""


def warn(message: str, category: type[Warning] = SparsemargWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (said := _collector.get()) is not None:
        said.append((message, category))
        return
    frame, level = sys._getframe(), 1  # noqa: SLF001 - documented, despite its name
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") in _RELAYS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings in a list. `warnings.catch_warnings` takes every thread's."""
    said: list[tuple[str, type[Warning]]] = []
    token = _collector.set(said)
    try:
        yield said
    finally:
        _collector.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items as `a, b and c` for a message, cut short after `most` of them."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most:,} more"]
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def unknown(name: str, known: Sequence[str], kind: str) -> str:
    """Return the error message for a name that is not among `known`."""
    close = [other for other in known if other.lower() == name.lower()]
    close = close or get_close_matches(name, known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"There is no {kind} {name!r}{hint}; the {kind}s are {listing(known, most=12)}"


def in_figures(count: int) -> str:
    """Format a count as `78,125`, or as `9.3e+20` if it is long. It may be beyond any float."""
    return f"{count:,}" if count < 10**12 else f"{Decimal(count):.1e}"


def counted(count: int, noun: str) -> str:
    return f"{in_figures(count)} {noun}{'s' * bool(count != 1)}"
