"""Find the header among a file's rows, and count the rows below it a batch at a time."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import DataError, warn
from ..tables.levels import Label, Levels
from ..tables.tally import Tally, streamed
from .columns import Column, choose
from .counting import Options, count_rows
from .fields import CountParser, parse_label, trimmed
from .text import Numbered

_SAMPLE = 100  # rows
_BATCH = 1 << 20  # fields


class Rows:
    """The rows below the header, each with a field for every column at least.

    A `delimiter` of "" marks a sheet, whose rows end at their last cell.
    """

    def __init__(self, numbered: Numbered, delimiter: str, decimal: str | None) -> None:
        self.delimiter, self.counts = (
            delimiter,
            CountParser(decimal if delimiter else ".", delimiter),
        )
        self._decimal_comma = decimal == "," or (decimal is None and delimiter in (";", "\t"))
        self._rest = (item for item in numbered if "".join(item[1]).strip(" \t\xa0\ufeff\x1a"))
        self._head = list(islice(self._rest, _SAMPLE))
        if not self._head:
            raise DataError("The table is empty: the file has nothing in it")
        self.header: list[str] = []
        self._spellings: dict[str, dict[float, str] | None] = {}  # `None` once warned of

    def find_header(self, wanted: Collection[str] = (), is_first: bool = False) -> None:
        """Find the header: the first row with all the `wanted` names, or the first non-title."""
        rows = [list(map(trimmed, row)) for _, row in self._head]
        width = _usual_extent(rows)
        first = next((i for i, row in enumerate(rows) if not _is_title(row, width)), 0)
        if wanted and not set(wanted) <= set(rows[first]):
            first = next((i for i, row in enumerate(rows) if set(wanted) <= set(row)), first)
        first = 0 if is_first else first
        self.line, self.header = self._head[first][0], rows[first][: _extent(rows[first])]
        self._head, self._below = self._head[first + 1 :], rows[first + 1 :]
        self._above = _extent(rows[first - 1]) if first else 0  # the fields of the title

    def named(self) -> list[str]:
        """Return the header, without any blank columns to the left of the table."""
        filled = (i for row in (self.header, *self._below) for i, text in enumerate(row) if text)
        return self.header[min(filled) :]

    def doubt_header(self) -> None:
        """Warn or raise if the header reads like data, or the row below it like a header."""
        below = self._below
        columns = [{row[i] for row in below[1:] if i < len(row)} for i in range(len(self.header))]
        numeric = [all(self._is_number(text) for text in column if text) for column in columns]
        recurs = [name in column for name, column in zip(self.header, columns)]
        numbers = [self._is_number(name) and alike for name, alike in zip(self.header, numeric)]
        if self._above == len(self.header) - 1 > 0 and all(
            numbers[i] or any(self.header[i] in row[i : i + 1] for row in below)
            for i in range(1, len(self.header))
        ):
            raise DataError(
                f"Line {self.line} reads like data, and the line above it has one field fewer; if"
                " the first column holds row names, name it in the header, or else pass skip="
            )
        if self.header not in [row[: len(self.header)] for row in below] and all(
            again or number for again, number in zip(recurs, numbers)
        ):
            doubt = f"Line {self.line} reads like data, and not like the names of the columns"
            if self._above:
                raise DataError(f"{doubt}, yet no line above it has as many fields; pass skip=")
            warn(f"{doubt}; if the file has no header, add one")
        elif len(below) > 3:
            cells = [cell for cell in zip(below[0], columns, numeric) if cell[0]]
            all_new = not any(self._is_number(text) or text in rest for text, rest, _ in cells)
            if all_new and any(cell[2] for cell in cells) and len(cells) > 1:
                warn(
                    f"Line {self._head[0][0]} reads like a second header, and is counted as data;"
                    " delete one, or pass skip= (--skip) to start there"
                )

    def __iter__(self) -> Numbered:
        width = len(self.header)
        for line, row in chain(self._head, self._rest):
            if len(row) != width:
                if "".join(row[width:]).strip() or (len(row) < width and self.delimiter):
                    raise DataError(
                        f"Line {line} has {len(row)} fields, and the header on line {self.line} has"
                        f" {width}; every row needs a field for each column"
                    )
                row += [""] * (width - len(row))
            yield line, row

    def label(self, text: Label) -> Label:
        return parse_label(text, self._decimal_comma)

    def column(self, name: str, texts: Sequence[str], levels: Levels = ()) -> Column:
        """Parse a column's fields. A file cannot tell 1 from "1", so `levels` decides the form."""
        seen: dict[str, int] = {}
        index = np.array([seen.setdefault(text, len(seen)) for text in texts], np.int64)
        labels = list(map(self.label, seen))
        self._doubt_spellings(name, list(seen), labels)
        given = {self.label(label): label for label in levels}
        return Column([given.get(label, label) for label in labels], index)

    def _doubt_spellings(self, name: str, texts: list[str], labels: list[Label]) -> None:
        """Warn of fields such as 1.1 and 1.10, which are one number but may be two codes."""
        known = self._spellings.setdefault(name, {})
        for text, label in zip(texts, labels):
            if known is None or not isinstance(label, float):
                continue
            if (first := known.setdefault(label, trimmed(text))) != trimmed(text):
                warn(f"{name} has {first} and {trimmed(text)}, which are read as one level")
                known = self._spellings[name] = None

    def _is_number(self, text: str) -> bool:
        return isinstance(parse_label(text, decimal_comma=True), int | float)


def count_file(file: Rows, columns: Any, options: Options) -> Tally:
    header = file.header
    if columns is None and "" in (columns := file.named()):
        place = header.index("", len(header) - len(columns))
        raise DataError(
            f"Column {place + 1} has no name; name it, or choose the columns to use. For"
            " a two-way table of counts, pass grid=True (--grid)"
        )
    names = choose(header, columns, options.count)
    pick, rows = itemgetter(*map(header.index, options.needed(names))), iter(file)
    size = max(_BATCH // len(header), 1)

    def batches() -> Iterator[Tally]:
        batch = list(islice(rows, size))
        if not batch:
            raise DataError("The table is empty: there are no rows below the header")
        while batch:
            yield _count_batch(file, batch, pick, names, options)
            batch = list(islice(rows, size))

    return streamed(batches())


def _count_batch(
    file: Rows,
    batch: list[tuple[int, list[str]]],
    pick: Any,
    names: Sequence[str],
    options: Options,
) -> Tally:
    """Tally a batch of rows, pooling identical ones so that each distinct field is parsed once."""
    picked = list(map(pick, map(itemgetter(1), batch)))
    pooled, needed = Counter(picked), options.needed(names)
    fields = list(zip(*pooled)) if len(needed) > 1 else [tuple(pooled)]
    if all(name in map(trimmed, set(texts)) for name, texts in zip(needed, fields)):
        for key, *texts in zip(pooled, *fields):
            if list(map(trimmed, texts)) == needed:
                line = batch[picked.index(key)][0]
                raise DataError(f"The header is repeated on line {line}; keep only the first")
    read = {n: file.column(n, x, options.levels.get(n, ())) for n, x in zip(names, fields)}
    times = np.fromiter(pooled.values(), np.int64)
    counts = times.astype(np.float64)
    if options.count is not None:
        first_line = dict(zip(reversed(picked), map(itemgetter(0), reversed(batch))))
        counts *= file.counts.read(fields[-1], [first_line[key] for key in pooled])
    return count_rows(read, counts, options, times)


def _extent(row: list[str]) -> int:
    """Return the number of fields up to the last that is filled."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _usual_extent(rows: list[list[str]]) -> int:
    extents = Counter(map(_extent, rows[1:] or rows))
    return max(extents, key=lambda extent: (extents[extent] * extent, extent))


def _is_title(row: list[str], width: int) -> bool:
    extent = _extent(row)
    return extent < width or (row[0].startswith("# ") and extent != width)
