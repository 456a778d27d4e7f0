"""The rows of a sheet of an xlsx workbook, as the text that it would save as CSV."""

import datetime
import re
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import IO, Any

from ..errors import DataError, listing, unknown, warn
from ..extras import optional
from .fields import Uncomputed, trimmed
from .merged import Merged
from .sources import WORKBOOK
from .text import Numbered

_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_NEVER_COMPUTED = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_NOT_FINITE = {"nan": "", "inf": "inf", "infinity": "inf", "-inf": "-inf", "-infinity": "-inf"}
_CHUNK = 1 << 20  # bytes
_SAMPLE = 100  # rows


def sheet_rows(
    stream: IO[bytes],
    sheet: str | None,
    wanted: Collection[str],
    skip: int,
    decimal: str,
    stack: ExitStack,
) -> tuple[Numbered, list[Merged]]:
    """Return a sheet's rows after the first `skip`, and its merged cells. `stack` closes it.

    The default sheet is the first that has the `wanted` columns. Numbers are written with the
    `decimal` mark, so that they are parsed like those that were typed as text.
    """
    openpyxl = optional("openpyxl", "Reading xlsx")
    with _reading("The workbook"):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        index = archive.read(next(filter(WORKBOOK.fullmatch, archive.namelist())))
        if _STRICT.search(index):
            stream = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            _copy_as_transitional(archive, stream)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            book = openpyxl.load_workbook(stream, read_only=True, keep_links=False)
        stack.callback(book.close)
        chosen = _chosen(book, sheet, wanted)
        with chosen._get_source() as source:  # noqa: SLF001 - read-only sheets hide their merges
            found = [ref.decode() for chunk in _chunks(source) for ref in _MERGED.findall(chunk)]
        merged = [Merged(*openpyxl.utils.range_boundaries(ref)) for ref in found]
    rows = _rows(chosen, skip, decimal, zero_is_stand_in=bool(_NEVER_COMPUTED.search(index)))
    return stack.enter_context(closing(rows)), merged  # type: ignore[type-var]


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """Turn what openpyxl raises for malformed content, which is of many types, into our error."""
    try:
        yield
    except DataError:
        raise
    except (LookupError, SyntaxError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise DataError(f"{what} is damaged ({error}); save it again, or as CSV") from None


def _chunks(source: IO[bytes]) -> Iterator[bytes]:
    """Yield XML in pieces that do not split a tag."""
    rest = b""
    while more := source.read(_CHUNK):
        whole, mark, after = more.rpartition(b"<")
        yield rest + (whole if mark else after)
        rest = mark + after if mark else b""
    yield rest


def _copy_as_transitional(archive: zipfile.ZipFile, out: IO[bytes]) -> None:
    """Copy a Strict Open XML workbook with the usual namespaces, which alone openpyxl knows."""
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as copy:
        for name in dict.fromkeys(archive.namelist()):
            with archive.open(name) as old, copy.open(name, "w", force_zip64=True) as new:
                for chunk in _chunks(old):
                    new.write(_STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", chunk))


def _chosen(book: Any, name: str | None, wanted: Collection[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if not sheets:
        raise DataError("The workbook has no sheet of cells")
    if name is not None:
        if name not in sheets:
            raise DataError(unknown(str(name), list(sheets), "sheet"))
        return sheets[name]
    filled = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible" and any(any(row) for _, row in _rows(sheet))
    ]
    if len(filled) > 1:
        first = next((title for title in filled if _has_header(sheets[title], wanted)), filled[0])
        warn(
            f"The workbook has the sheets {listing(map(repr, filled))}, and"
            f" {'the first' if first == filled[0] else repr(first)} was read; for another pass"
            " sheet= (--sheet)"
        )
        return sheets[first]
    return sheets[(filled or list(sheets))[0]]


def _has_header(sheet: Any, wanted: Collection[str]) -> bool:
    return any(set(wanted) <= set(map(trimmed, row)) for _, row in islice(_rows(sheet), _SAMPLE))


def _rows(
    sheet: Any, skip: int = 0, decimal: str = ".", zero_is_stand_in: bool = False
) -> Numbered:
    """Yield the rows of a read-only sheet.

    This drives the parser behind openpyxl's `iter_rows`, which itself stops at a NaN and cannot
    tell a formula with no stored value from a blank. With `zero_is_stand_in`, the program that
    wrote the workbook computed nothing, and stored 0 for each formula.
    """
    from openpyxl.worksheet._reader import WorkSheetParser  # noqa: PLC2701
    from openpyxl.xml.functions import iterparse

    book = sheet.parent
    with _reading(f"The sheet {sheet.title!r}"), sheet._get_source() as source:  # noqa: SLF001
        parser = WorkSheetParser(
            source,
            sheet._shared_strings,  # noqa: SLF001
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,  # noqa: SLF001
            timedelta_formats=book._timedelta_formats,  # noqa: SLF001
        )
        for _, element in iterparse(source):
            if element.tag != _MAIN + "row":
                continue
            special = [_special(cell, zero_is_stand_in) for cell in element]
            line, cells = parser.parse_row(element)
            element.clear()
            parser.row_dimensions.clear()
            row = [""] * max((cell["column"] for cell in cells), default=0)
            for cell, text in zip(cells, special):
                row[cell["column"] - 1] = _text(cell["value"], decimal) if text is None else text
            if line > skip:
                yield line, row


def _special(cell: Any, zero_is_stand_in: bool) -> str | None:
    """Return the text of an uncomputed or non-finite cell, and empty it; or else `None`."""
    stored, kind = cell.findtext(_MAIN + "v"), cell.get("t", "n")
    formula = cell.find(_MAIN + "f")
    if formula is not None and (
        (not stored and kind not in ("str", "inlineStr")) or (stored == "0" and zero_is_stand_in)
    ):
        return Uncomputed(f"={formula.text or ''}")
    text = _NOT_FINITE.get(stored.lower()) if stored and kind == "n" else None
    if text is not None:
        del cell[:]
    return text


def _text(value: object, decimal: str) -> str:
    if isinstance(value, str):
        return value.replace("_x000D_", "\r")  # an escape that openpyxl leaves in
    if isinstance(value, float):
        return str(value).replace(".", decimal)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)
