"""The rows of a delimited text file, and the labels that its fields stand for."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TextIO
from unicodedata import normalize

from ..errors import DataError
from .levels import Label, plain

_DELIMITERS = ",;\t|"
# A leading zero marks a code, such as a postcode, and so stays text.
_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][+-][0-9]{1,2})?")


class Rows:
    """Iterates over the rows below the header, each with a field for every column at least."""

    def __init__(self, file: TextIO) -> None:
        head = []
        for line in file:
            head.append(line)
            if line.strip(_DELIMITERS + " \r\n"):
                break
        else:
            raise DataError("The table is empty: the file has nothing in it")
        if "\0" in head[-1]:
            raise DataError("This is not UTF-8 text; save it as CSV in UTF-8")
        self.delimiter = max(_DELIMITERS, key=re.sub(r'"[^"]*"', "", head[-1]).count)
        lines = chain(head, file)
        self._reader = csv.reader(
            lines, delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        self.header = [name.strip() for name in next(self._filled(), [])]
        while self.header and not self.header[-1]:
            self.header.pop()

    @property
    def line(self) -> int:
        """The number of the line last read."""
        return self._reader.line_num

    def __iter__(self) -> Iterator[list[str]]:
        width = len(self.header)
        for row in self._filled():
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise DataError(
                    f"Line {self.line} has {len(row)} fields, and the header has {width}; the first"
                    " line must name every column"
                )
            yield row

    def _filled(self) -> Iterator[list[str]]:
        try:
            yield from (row for row in self._reader if "".join(row).strip())
        except csv.Error as error:
            raise DataError(f"Line {self.line} is not valid CSV: {error}") from None


@contextmanager
def open_rows(path: str | os.PathLike[str]) -> Iterator[Rows]:
    """Whatever goes wrong in reading becomes a `DataError` that names the file."""
    try:
        with open(os.fspath(path), "rb") as raw:
            wide = raw.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            with io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", newline="") as file:
                yield Rows(file)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}") from None
    except UnicodeError:
        raise DataError(f"{path} is not UTF-8 text; save it as CSV in UTF-8") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def parse_label(text: Label) -> Label:
    """What a field stands for: a number, trimmed text, or `None` if it is empty."""
    if not isinstance(text, str):
        return text
    text = normalize("NFC", text.strip())
    if not (number := _NUMBER.fullmatch(text)):
        return text or None
    return plain(float(text)) if number[2] or number[3] else int(text)
