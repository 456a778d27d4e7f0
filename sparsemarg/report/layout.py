"""Facts, tables and notes, laid out as text or as HTML."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import takewhile
from typing import Any

WIDTH = 88


@dataclass(frozen=True)
class Section:
    """A table, its first row the header, with lines above and below. Any may be empty."""

    rows: Sequence[Sequence[str]] = ()
    n_labels: int = 1  # columns that are flush left; the figures after them are flush right
    above: str = ""
    below: str = ""

    def sections(self) -> "list[Section]":
        return [self]

    def data(self) -> dict[str, Any]:
        return {}


def aligned(rows: Sequence[Sequence[str]], n_labels: int = 1) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < n_labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in rows
    )


def label_text(label: object) -> str:
    """Return a label as text, with any line breaks and terminal codes escaped."""
    text = str(label)
    return text if text.isprintable() else repr(text)


def shortened(text: object, width: int) -> str:
    """Return text on one line of at most `width`, cut short anywhere, as a model has few spaces."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else line[: width - 4] + " ..."


def figure(value: float, digits: int) -> str:
    if not abs(value) < 1e12:
        return "-" if math.isnan(value) else f"{value:.4e}"
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def wrapped(lead: str, text: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def html_element(tag: str, text: str) -> str:
    lines = "<br>".join(map(escape, text.splitlines()))
    return f"<{tag}>{lines}</{tag}>" if text else ""


def html_row(cells: Sequence[str], n_labels: int, tag: str) -> str:
    """Return the cells of one row. Labels may wrap and figures may not; a header is underlined."""
    label, number = "text-align:left", "text-align:right;white-space:nowrap"
    shared = "padding:2px 10px;vertical-align:top"
    if tag == "th" and len(cells) > 1:
        shared += ";border-bottom:1px solid #888"
    return "".join(
        f'<{tag} style="{label if i < n_labels else number};{shared}">{escape(cell)}</{tag}>'
        for i, cell in enumerate(cells)
    )


def html_table(rows: Sequence[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<table style="margin:0 0 1em 0;border-collapse:collapse">{body}</table>' if rows else ""
    )


def told_apart(things: Sequence[object], most: int) -> list[str]:
    """Return shortened names that begin near where they first differ, if they would be alike."""
    texts = list(map(str, things))
    short = [shortened(text, most) for text in texts]
    if len(set(short)) == len(set(texts)):
        return short
    shared = "".join(x[0] for x in takewhile(lambda x: len(set(x)) == 1, zip(*texts)))
    first = max(shared.rfind("["), shared.rfind(";") + 1, len(shared) - most // 2)
    return [shortened("..." * bool(first) + text[first:].lstrip(), most + 20) for text in texts]
