"""The rows of delimited text, in whatever encoding and with whatever delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from typing import IO

from ..errors import DataError, warn
from ..limits import Limit
from .fields import Padded

Numbered = Iterator[tuple[int, list[str]]]  # each row's line, and its fields

_LINE = Limit(
    50_000_000, "characters or more", "check that this is a table, with a line for each row"
)
_DELIMITERS = "\t;|,"  # the likeliest to be part of a field comes last
_SAMPLE = 200  # lines
_CHUNK = 1 << 16  # characters
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]")


def lines_of(text: IO[str]) -> Iterator[str]:
    """Yield the lines of a stream, refusing one that is too long before it is all in memory."""
    return chain.from_iterable(_blocks(text))


def decoded(stream: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    """Yield the decoded lines of a stream. A byte order mark overrides `encoding`."""
    return chain.from_iterable(_decoded_blocks(stream, encoding))


def _blocks(text: IO[str]) -> Iterator[list[str]]:
    """Yield the lines in lists, so that a check which most lines pass is made once for many."""
    most = _LINE.most
    while block := text.read(min(_CHUNK, most)):
        while more := text.readline(most + 2):
            block += more
            if len(block) > most:
                _LINE.check(max(map(len, block.replace("\r", "\n").split("\n"))), "A line")
            if more[-1] in "\r\n":
                break
        yield io.StringIO(block, newline="").readlines()


def _decoded_blocks(stream: io.BufferedReader, encoding: str | None) -> Iterator[list[str]]:
    start = stream.peek(4)[:1024]
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), encoding)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    errors = "surrogateescape" if encoding is None else "strict"
    try:
        text = _blocks(io.TextIOWrapper(stream, encoding or "utf-8", errors, newline=""))
        yield from _with_code_page(text) if encoding is None else text
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}") from None
    except UnicodeError as error:
        raise DataError(f"This is not {encoding} text ({error}); pass its encoding=") from None


def delimited(lines: Iterator[str], delimiter: str | None, skip: int) -> tuple[Numbered, str]:
    """Return the rows after the first `skip` lines, and their delimiter."""
    head = list(islice(lines, skip, skip + _SAMPLE))
    if any("\0" in line for line in head):
        raise DataError("This is not text; save it as CSV, xlsx or Parquet")
    head[:1] = [line.removeprefix("\ufeff") for line in head[:1]]
    if head and (declared := re.match(r'"?sep=(.)"?[,;\s]*$', head[0], re.IGNORECASE)):
        delimiter, head[0] = delimiter or declared[1], ""
    delimiter = delimiter or max(_DELIMITERS, key=lambda d: (*_regularity(head, d), d == ","))
    return _rows(chain(head, lines), delimiter, skip), delimiter


def _rows(lines: Iterator[str], delimiter: str, skip: int) -> Numbered:
    """Yield the rows of CSV, with `Padded` for a quoted field that has white space at an end."""
    mark = re.escape(delimiter)
    # A quoted field, and any spaces after it, which `csv` would refuse.
    quoted = re.compile(rf'((?:^|(?<={mark})) *"[^"]*(?:""[^"]*)*"?)(?: +(?={mark}|[\r\n]|$))?')
    may_be_padded = re.compile(rf'"(?:(?<=[^\S{mark}]")|[^\S\r\n{mark}])').search
    held: list[str] = []  # the lines of the current row, if it has a quotation mark

    def tidied(block: list[str]) -> Iterator[str]:
        for line in block:
            if held or '"' in line:
                if '" ' in line:
                    reopened = '"' if held else ""
                    line = quoted.sub(r"\1", reopened + line)[len(reopened) :]
                held.append(line)
            yield line

    def is_plain(block: list[str]) -> bool:
        joined = delimiter.join(block)
        return '"' not in joined or not (
            may_be_padded(joined) or any(n % 2 for n in set(map(str.count, block, repeat('"'))))
        )

    blocks = iter(lambda: list(islice(lines, _SAMPLE)), [])
    source = chain.from_iterable(x if not held and is_plain(x) else tidied(x) for x in blocks)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skip
    try:
        for row in reader:
            if held:
                if len(held) > 1 or may_be_padded(held[0]):
                    row = _with_padding(row, "".join(held))
                held.clear()
            yield line + 1, row
            line = skip + reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise DataError(
                f"Line {line + 1} has a field of more than {csv.field_size_limit():,} characters;"
                " close any open quotation mark, or raise csv.field_size_limit"
            ) from None
        raise DataError(
            f"Line {line + 1} is not valid CSV ({error}); is a quotation mark left open?"
        ) from None


def _with_padding(row: list[str], source: str) -> list[str]:
    """Mark the fields that have white space at an end, and are quoted in the row's `source`."""
    return [
        Padded(text)
        if text != text.strip() and '"' + text.replace('"', '""') + '"' in source
        else text
        for text in row
    ]


def _regularity(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Return how many rows `delimiter` splits alike, and into how many fields."""
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0, 0
    widths = Counter(len(row) for row in rows if "".join(row).strip())
    split = [(times, width) for width, times in widths.items() if width > 1]
    enough = delimiter == "," or 2 * sum(times for times, _ in split) >= widths.total()
    return max(split, default=(0, 0)) if enough else (0, 0)


def _with_code_page(blocks: Iterable[list[str]]) -> Iterator[list[str]]:
    """Yield lists of lines, reading any line that is not UTF-8 as Windows-1252, with a warning."""
    warned, first = False, 1
    for block in blocks:
        for i, line in () if "".join(block).isascii() else enumerate(block):
            if line.isascii() or not (found := _NOT_UTF8.search(line)):
                continue
            try:
                block[i] = line = line.encode("utf-8", "surrogateescape").decode("cp1252")
            except UnicodeError:
                raise DataError(
                    f"Line {first + i} is neither UTF-8 nor Windows-1252; name the file's code"
                    " page, as in encoding='cp932' (--encoding)"
                ) from None
            if not warned and "\0" not in line:
                sample = line[max(found.start() - 15, 0) : found.start() + 15].strip()
                warn(
                    "The file is not UTF-8, and was read as Windows-1252, in which line"
                    f" {first + i} has {sample!r}; for another code page pass encoding="
                    " (--encoding)"
                )
            warned = True
        first += len(block)
        yield block
