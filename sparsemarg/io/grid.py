"""A two-way table typed as a grid: labels across the top and down the side, and counts within."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arguments import as_names
from ..errors import DataError, warn
from ..tables.crosstab import Crosstab
from .arrays import from_grid
from .counting import Options
from .fields import trimmed
from .rows import Rows


def read_grid(file: Rows, names: bool | Sequence[str], options: Options) -> Crosstab:
    corner, *across = file.header
    named = _names(corner) if names is True else as_names(names)
    if len(named) != 2:
        raise DataError(f"A grid has two variables, its rows and its columns, not {len(named)}")
    rows = [(line, row[: len(file.header)]) for line, row in file]
    if not rows or not across:
        raise DataError("A grid needs labels across the top and down the side, and counts within")
    texts = [trimmed(text) for _, row in rows for text in row[1:]]
    if blanks := texts.count(""):
        warn(f"{blanks:,} of the grid's {len(texts):,} cells are blank, and were read as 0")
    lines = [line for line, _ in rows for _ in across]
    counts = file.counts.read([text or "0" for text in texts], lines).reshape(len(rows), -1)

    axes = []
    for name, labels in zip(named, ([row[0] for _, row in rows], across)):
        column = file.column(name, labels, options.levels.get(name, ()))
        if len(set(column.labels)) < len(labels):
            twice = column.labels[int(np.bincount(column.index).argmax())]
            raise DataError(f"{name} has the label {twice!r} twice, so this is no grid")
        axes.append([(name, column)])
    return from_grid(counts, axes, replace(options, count=None))


def _names(corner: str) -> tuple[str, ...]:
    r"""Return the two variables' names from a grid's corner: `rows\columns`, or just `rows`."""
    parts = [part.strip() for part in re.split(r"[\\/]", corner)]
    return as_names(parts if len(parts) == 2 and all(parts) else [corner or "row", "column"])
