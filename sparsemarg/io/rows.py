"""Find the header among a file's rows, and count the rows below it a batch at a time."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from ..errors import DataError, listing, warn
from ..tables.levels import Label, Levels, plain
from ..tables.survey.design import Plan
from ..tables.tally import Tally, streamed
from .columns import Column
from .counting import Options, count_rows
from .exports import export_header
from .fields import CountParser, Padded, Uncomputed, parse_label, trimmed
from .merged import Merged, unmerged
from .survey import DesignColumns
from .text import Numbered

_SAMPLE = 100  # rows
_BATCH = 1 << 20  # fields


class Rows:
    """The rows below the header, each with a field for every column at least.

    A `delimiter` of "" marks a sheet, whose rows end at their last cell.
    """

    def __init__(self, numbered: Numbered, delimiter: str, decimal: str | None) -> None:
        self.delimiter = delimiter
        self.counts = CountParser(decimal if delimiter else decimal or ".", delimiter)
        self._decimal_comma = decimal == "," or (decimal is None and delimiter in (";", "\t"))
        self._rest: Numbered = (
            item for item in numbered if "".join(item[1]).strip(" \t\xa0\ufeff\x1a")
        )
        self._head = list(islice(self._rest, _SAMPLE))
        if not self._head:
            raise DataError("The table is empty: the file has nothing in it")
        self.header: list[str] = []
        self._spellings: dict[str, dict[float, str] | None] = {}  # `None` once warned of
        self._uncomputed: set[str] = set()  # the columns warned of
        # The labels that mean missing. Where they are `None`, labels are matched only later, with
        # ones that are trimmed, and so quoted spaces are trimmed too.
        self.absent: Collection[Label] | None = None

    def find_header(self, wanted: Collection[str] = (), is_first: bool = False) -> None:
        """Find the header: the first row with all the `wanted` names, or the first non-title."""
        rows = [list(map(trimmed, row)) for _, row in self._head]
        width = _usual_extent(rows)
        first = next((i for i, row in enumerate(rows) if not _is_title(row, width)), 0)
        if wanted and not set(wanted) <= set(rows[first]):
            first = next((i for i, row in enumerate(rows) if set(wanted) <= set(row)), first)
        first = 0 if is_first else first
        names, extra = rows[first], 0
        # An export's first row may be short, like a title, where the last question has many items.
        for start in (first, first - 1) if first else (first,):
            export = export_header(rows[start:], wanted)
            if export and (start == first or set(wanted) <= set(export.names)):
                first, names, extra = start, export.names, export.extra_rows
                if not export.is_certain:
                    warn(
                        f"Line {self._head[first + 1][0]} reads like SurveyMonkey's second header,"
                        " and was not counted; if it is a record, move it down"
                    )
                break
        self.line, self.header = self._head[first][0], names[: _extent(names)]
        self._head, self._below = self._head[first + 1 + extra :], rows[first + 1 + extra :]
        self._above = _extent(rows[first - 1]) if first else 0  # the fields of the title

    def unmerge(self, ranges: Sequence[Merged], names: Collection[str]) -> None:
        """Fill in the merged cells below the header, in the columns `names`."""
        if ranges:
            columns = {i for i, name in enumerate(self.header) if name in names}
            self._head, self._rest = [], unmerged(chain(self._head, self._rest), ranges, columns)

    def named(self) -> list[str]:
        """Return the header, without any blank columns to the left of the table."""
        filled = (i for row in (self.header, *self._below) for i, text in enumerate(row) if text)
        return self.header[min(filled) :]

    def doubt_header(self) -> None:
        """Warn or raise if the header reads like data."""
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

    def doubt_second_header(self) -> None:
        """Warn if the first row is all new text, and asks questions or stands above numbers."""
        if len(self._below) <= 3:
            return
        top, *below = self._below
        cells = [
            (text, {row[i] for row in below if i < len(row)} - {""})
            for i, text in enumerate(top[: len(self.header)])
            if text
        ]
        if any(self._is_number(text) or text in rest for text, rest in cells):
            return
        above_numbers = any(rest and all(map(self._is_number, rest)) for _, rest in cells)
        asks = any(
            text.endswith("?") and " " in text and rest and not any("?" in x for x in rest)
            for text, rest in cells
        )
        if asks or (above_numbers and len(cells) > 1):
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
        exact = {label for label in levels if isinstance(label, str)}
        for i, text in enumerate(seen):
            if isinstance(text, Uncomputed):
                labels[i] = None
                self._doubt_formulas(name)
            elif isinstance(text, Padded):
                bare = self.label(str(text))
                if self.absent is None:
                    if isinstance(bare, str) and bare in labels:
                        warn(f"{name} has {labels[i]!r} and {bare!r}, which are read as one level")
                    labels[i] = bare
                elif labels[i] not in exact and (bare in given or bare in self.absent):
                    labels[i] = bare
        return Column([x if x in exact else given.get(x, x) for x in labels], index)

    def design(
        self, plan: Plan, fields: Mapping[str, Sequence[str]], lines: Sequence[int]
    ) -> DesignColumns:
        """Parse the fields of a survey design's columns."""
        rows = np.arange(len(lines))
        numbers = {
            name: (self.counts.numbers(fields[name], lines), Column(fields[name], rows))
            for name in plan.summed
        }
        columns = {
            name: self.sizes(fields[name], lines)
            if name in plan.population
            else self.column(name, fields[name])
            for name in plan.keys
        }
        return DesignColumns.checked(plan, columns, numbers, lambda row: f"on line {lines[row]}")

    def sizes(self, texts: Sequence[str], lines: Sequence[int]) -> Column:
        """Parse the sizes of populations as counts are parsed, so that 2,500 may be a number."""
        seen: dict[str, int] = {}
        index = np.array([seen.setdefault(text, len(seen)) for text in texts], np.int64)
        numbers = np.empty(len(seen))
        numbers[index] = self.counts.numbers(texts, lines)
        pairs = zip(seen, numbers.tolist())
        return Column([plain(x) if x == x else self.label(text) for text, x in pairs], index)

    def _doubt_formulas(self, name: str) -> None:
        if name not in self._uncomputed:
            self._uncomputed.add(name)
            warn(
                f"{name} has formulas with no stored value, which are read as missing; to compute"
                " them, open the workbook in a spreadsheet and save it"
            )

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


def count_file(
    file: Rows, columns: Any, options: Options, needed: Collection[str] | None = None
) -> Tally:
    """Tally the rows. Given the `needed` variables, leave out any other that has missing values."""
    header, is_default = file.header, columns is None
    if is_default and "" in (columns := file.named()):
        place = header.index("", len(header) - len(columns))
        raise DataError(
            f"Column {place + 1} has no name; name it, or choose the columns to use. For"
            " a two-way table of counts, pass grid=True (--grid)"
        )
    names = options.variables(columns if is_default else header, None if is_default else columns)
    places = {name: i for i, name in enumerate(header)}
    pick, rows = itemgetter(*(places[name] for name in options.needed(names))), iter(file)
    spare, left_out = spare_among(names, needed), set[str]()
    size = max(_BATCH // len(header), 1)

    def batches() -> Iterator[Tally]:
        batch = list(islice(rows, size))
        if not batch:
            raise DataError("The table is empty: there are no rows below the header")
        while batch:
            yield _count_batch(file, batch, pick, names, options, spare, left_out)
            batch = list(islice(rows, size))

    tally = streamed(batches())
    if not left_out:
        return tally
    warn_left_out([name for name in names if name in left_out])
    kept = [axis for axis, name in enumerate(names) if name not in left_out]
    levels = {names[axis]: tally.levels[names[axis]] for axis in kept}
    return replace(tally, levels=levels, cells=tally.cells.collapse(kept).listed())


def spare_among(names: Collection[str], needed: Collection[str] | None) -> set[str]:
    """Return the `names` that are not `needed`: none, if that is `None` or would leave none."""
    return set() if needed is None or set(names).isdisjoint(needed) else set(names) - set(needed)


def warn_left_out(names: Sequence[str]) -> None:
    warn(
        f"The table leaves out {listing(names)}, which the model does not name, so that missing"
        " values there cost no rows; to choose the variables, pass --columns"
    )


def _count_batch(
    file: Rows,
    batch: list[tuple[int, list[str]]],
    pick: Any,
    names: Sequence[str],
    options: Options,
    spare: set[str],
    left_out: set[str],
) -> Tally:
    """Tally a batch of rows, pooling identical ones so that each distinct field is parsed once.

    A `spare` variable that has a missing value is added to `left_out`, and counted as a constant.
    """
    picked = list(map(pick, map(itemgetter(1), batch)))
    pooled, needed = Counter(picked), options.needed(names)
    fields = list(zip(*pooled)) if len(needed) > 1 else [tuple(pooled)]
    if all(name in map(trimmed, set(texts)) for name, texts in zip(needed, fields)):
        for key, *texts in zip(pooled, *fields):
            if list(map(trimmed, texts)) == needed:
                line = batch[picked.index(key)][0]
                raise DataError(f"The header is repeated on line {line}; keep only the first")
    read = {n: file.column(n, x, options.levels.get(n, ())) for n, x in zip(names, fields)}
    left_out.update(name for name in spare if not options.absent.isdisjoint(read[name].labels))
    for name in left_out:
        labels = [x for x in options.levels.get(name, ["left out"]) if x not in options.absent]
        read[name] = Column(labels[:1], np.zeros(len(pooled), np.int64))
    times = np.fromiter(pooled.values(), np.int64)
    counts = times.astype(np.float64)
    if options.count is None and not options.plan:
        return count_rows(read, counts, options, times)
    first_line = dict(zip(reversed(picked), map(itemgetter(0), reversed(batch))))
    by_name, lines = dict(zip(needed, fields)), [first_line[key] for key in pooled]
    if options.count is not None:
        counts *= file.counts.read(by_name[options.count], lines)
    design = file.design(options.plan, by_name, lines) if options.plan else None
    return count_rows(read, counts, options, times, design)


def _extent(row: list[str]) -> int:
    """Return the number of fields up to the last that is filled."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _usual_extent(rows: list[list[str]]) -> int:
    extents = Counter(map(_extent, rows[1:] or rows))
    return max(extents, key=lambda extent: (extents[extent] * extent, extent))


def _is_title(row: list[str], width: int) -> bool:
    extent = _extent(row)
    return extent < width or (row[0].startswith("# ") and extent != width)
