"""What the fields of a file stand for: labels, and counts in either convention for decimals."""

import re
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import DataError
from ..tables.levels import Label, plain
from .columns import bad_count
from .frames import FORMULA

# A leading zero marks a code, such as a postcode, and so stays text.
_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]{0,99})(\.[0-9]+)?([eE][+-][0-9]{1,2})?")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_SPACES = " \u00a0\u202f\u2009'\u2019"  # between thousands, in either convention
_GROUPED = {
    mark: re.compile(
        rf"[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{2,3}})*[{other}{_SPACES}][0-9]{{3}}"
        rf"([{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}


class Padded(str):
    """A field with white space at an end, which quotation marks made part of it."""

    __slots__ = ()


class Uncomputed(str):
    """The formula of a cell for which a workbook stores no value."""

    __slots__ = ()


def trimmed(text: str) -> str:
    """Strip a field of what a spreadsheet hides: spaces, and the marks that keep it text."""
    text = normalize("NFC", text.strip().strip(_INVISIBLE).strip())
    if text.startswith('="') and text.endswith('"') and text.count('"') == 2:
        return text[2:-1]
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def parse_label(text: Label, decimal_comma: bool = False) -> Label:
    """Parse a field as a number or as trimmed text, or return `None` if it is empty."""
    if not isinstance(text, str):
        return text
    field, text = text, trimmed(text)
    spelt = text.replace("\u2212", "-")
    if not (number := _NUMBER.fullmatch(spelt.replace(",", ".") if decimal_comma else spelt)):
        if text and isinstance(field, Padded):
            is_guarded = field.startswith("'") and FORMULA.match(field)
            return normalize("NFC", field[1:] if is_guarded else str(field))
        return text or None
    return plain(float(number[0])) if number[2] or number[3] else int(number[0])


class CountParser:
    """A parser of one file's counts. The first count that shows the decimal mark settles it."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self.decimal, self._delimiter = decimal, delimiter

    def numbers(self, texts: Sequence[str], lines: Sequence[int]) -> Floats:
        """Return the number in each field, or NaN if there is none."""
        distinct = {text: trimmed(text) for text in texts}
        if self.decimal is None:
            self.decimal = self._mark(distinct, texts, lines)
        values = {text: _value(bare, self.decimal or ".") for text, bare in distinct.items()}
        return np.array([values[text] for text in texts], np.float64)

    def read(self, texts: Sequence[str], lines: Sequence[int]) -> Floats:
        """Return the count in each field, or raise `DataError` at the first that has none."""
        counts = self.numbers(texts, lines)
        if len(bad := np.flatnonzero(~np.isfinite(counts) | (counts < 0))):
            value = _value(bare := trimmed(texts[bad[0]]), self.decimal or ".")
            fault = bad_count(bare or None if value is None else value, f"on line {lines[bad[0]]}")
            other = "." if self.decimal == "," else ","
            if value is None and _value(bare, other) is not None:
                fault += f". If {other!r} is the decimal mark, pass decimal= (--decimal)"
            raise DataError(fault)
        return counts

    def _mark(
        self, distinct: dict[str, str], texts: Sequence[str], lines: Sequence[int]
    ) -> str | None:
        doubtful, some_whole = None, False
        for text, bare in distinct.items():
            by_point, by_comma = _value(bare, "."), _value(bare, ",")
            if (by_point is None) != (by_comma is None):
                return "," if by_point is None else "."
            if by_point != by_comma and "," in bare.replace(".", ","):
                doubtful = doubtful or text
            some_whole |= bare.isdecimal()
        if doubtful is None:
            return None
        # Only the likes of 1.234 and 1,234 are left. Where commas part the fields, points are
        # decimal. Elsewhere, whole numbers beside them would suggest thousands.
        if "." in doubtful:
            settled = self._delimiter == "," or (self._delimiter != ";" and not some_whole)
        else:
            settled = self._delimiter == "," and some_whole
        if settled:
            return "."
        bare = distinct[doubtful]
        raise DataError(
            f"The count on line {lines[texts.index(doubtful)]} is {bare}, which may be"
            f" {_value(bare, '.'):g} or {_value(bare, ','):g}; pass decimal='.' for the first or"
            " decimal=',' for the second (--decimal)"
        )


def _value(text: str, mark: str) -> float | None:
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(f"[{other}{_SPACES}]", "", text)
    try:
        return None if other in text or "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None
