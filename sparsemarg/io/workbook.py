"""The rows of a sheet of an xlsx workbook, as the text that it would save as CSV."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from ..errors import DataError, listing, unknown, warn
from ..extras import optional
from .text import Numbered


@contextmanager
def sheet_rows(stream: IO[bytes], sheet: str | None, skip: int) -> Iterator[Numbered]:
    openpyxl = optional("openpyxl", "Reading xlsx")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    except (KeyError, SyntaxError, ValueError) as error:
        raise DataError(f"The workbook is damaged: {error}") from None
    try:
        yield _rows(_chosen(book, sheet), skip)
    finally:
        book.close()


def _chosen(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state them wrongly
    if name is not None:
        if name not in sheets:
            raise DataError(unknown(str(name), list(sheets), "sheet"))
        return sheets[name]
    filled = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible" and any(any(row) for _, row in _rows(sheet, 0))
    ]
    if len(filled) > 1:
        warn(
            f"The workbook has the sheets {listing(map(repr, filled))}, and the first was read; for"
            " another pass sheet= (--sheet)"
        )
    return sheets[(filled or list(sheets))[0]]


def _rows(sheet: Any, skip: int) -> Numbered:
    try:
        for line, values in enumerate(
            sheet.iter_rows(min_row=skip + 1, values_only=True), skip + 1
        ):
            yield line, list(map(_text, values))
    except SyntaxError as error:
        raise DataError(f"The sheet {sheet.title!r} is damaged: {error}") from None


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)
