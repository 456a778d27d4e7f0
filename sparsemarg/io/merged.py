"""Give each of a sheet's merged cells the value that is shown across them."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..errors import warn
from .text import Numbered


class Merged(NamedTuple):
    """A range of merged cells, with its ends included. Rows and columns count from 1."""

    left: int
    top: int
    right: int
    bottom: int


def unmerged(rows: Numbered, ranges: Iterable[Merged], columns: Collection[int]) -> Numbered:
    """Yield the non-blank `rows`, with merged cells filled in `columns`, which count from 0."""
    starting: dict[int, list[Merged]] = {}
    for one in ranges:
        starting.setdefault(one.top, []).append(one)
    active: list[tuple[Merged, str]] = []
    previous, blank = 0, 0
    for line, row in rows:
        if active and line > previous + 1:
            blank = blank or previous + 1
        for one in starting.get(line, ()):
            text = "".join(row[one.left - 1 : one.left])
            is_note = one.right > one.left and text == "".join(row)  # across the table
            if not is_note and any(i in columns for i in range(one.left - 1, one.right)):
                active.append((one, text))
        for one, text in active:
            for i in range(one.left - 1, one.right) if line <= one.bottom else ():
                if i in columns:
                    row += [""] * (i + 1 - len(row))
                    row[i] = text
        previous, active = line, [(one, text) for one, text in active if one.bottom > line]
        yield line, row
    if blank := blank or (previous + 1 if active else 0):
        warn(
            f"Rows such as {blank} hold only cells merged with those above, and were not counted;"
            " if they are records, unmerge the cells and fill them in"
        )
