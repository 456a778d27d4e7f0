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
    """The error for any bad input, and the base of the library's other errors.

    It is a `ValueError`. Its message names the cause and the way out.

    Examples:
        >>> try:
        ...     sm.fit("panel.csv", "A = B")
        ... except sm.SparsemargError:
        ...     print("fit takes a table")
        fit takes a table
    """


class DataError(SparsemargError):
    """The error for data that cannot be made into a table, or do not suit what is asked.

    Examples:
        >>> try:
        ...     sm.Table.from_array([[3, -1], [2, 5]])
        ... except sm.DataError:
        ...     print("a count is negative")
        a count is negative
    """


class ModelError(SparsemargError):
    """The error for a model that is malformed, or does not suit the table.

    Examples:
        >>> try:
        ...     sm.homogeneous("A")
        ... except sm.ModelError as error:
        ...     print(error)
        homogeneous needs at least two margins, as in homogeneous('A', 'B')
    """


class TooLargeError(SparsemargError):
    """The error for work that would not fit in memory, or input past a limit on size.

    It is raised before the memory is allocated.

    Examples:
        >>> table = sm.Table.from_records({f"Q{i}": [0, 1] for i in range(60)})
        >>> try:
        ...     table.to_array()
        ... except sm.TooLargeError:
        ...     print("ask for a margin instead")
        ask for a margin instead
    """


class SparsemargWarning(UserWarning):
    """A warning of something to know about the data or a result, and the base of the others.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", sm.SparsemargWarning)  # a row is dropped
        ...     print(sm.Table.from_records({"A": ["no", "yes", None]}).total)
        2.0
    """


class ConvergenceWarning(SparsemargWarning):
    """The warning that a fit did not pass its certificate, or that work reached its time limit.

    Examples:
        >>> import warnings
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", sm.ConvergenceWarning)
        ...     print(sm.fit(table, "A = B", max_iter=0).converged)
        False
    """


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
