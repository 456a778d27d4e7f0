"""Margins as users name them, and as the text of a model shows them."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import ModelError

Names = tuple[str, ...]
Margin = str | Sequence[str]
BARE_NAME = re.compile(r"(?:(?!_\|\|_)[\w.])+")


def as_margin(margin: Any, *, may_be_empty: bool = False) -> Names:
    """Return a name or a list of names as a tuple of distinct names."""
    several = isinstance(margin, Iterable) and not isinstance(margin, str | set | frozenset)
    names = tuple(margin) if several else (margin,)
    if not all(isinstance(name, str | int | np.integer) for name in names):
        raise ModelError(f"A margin is a variable's name or a list of names, not {margin!r}")
    if not names and not may_be_empty:
        raise ModelError("A margin needs at least one variable")
    names = tuple(map(str, names))  # a dataframe's columns may be named by integers
    require_distinct(names, f"the margin {margin_text(names)}")
    return names


def as_given(given: Any) -> Names:
    return () if given is None else as_margin(given, may_be_empty=True)


def require_distinct(names: Names, where: str) -> None:
    if len(set(names)) < len(names):
        raise ModelError(f"{Counter(names).most_common(1)[0][0]} appears twice in {where}")


def subsets(names: Names) -> Iterator[Names]:
    """Yield every subset of `names`, from the empty one to the whole."""
    return (subset for k in range(len(names) + 1) for subset in combinations(names, k))


def name_text(name: str) -> str:
    return name if BARE_NAME.fullmatch(name) else "`" + name.replace("`", "``") + "`"


def margin_text(names: Names) -> str:
    inner = ",".join(map(name_text, names))
    return inner if len(names) == 1 else f"({inner})"


def given_text(given: Names) -> str:
    return f" | {margin_text(given)}" if given else ""
