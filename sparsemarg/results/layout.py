"""A report, laid out as text or as HTML."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

WIDTH = 88


@dataclass(frozen=True)
class Section:
    """A table, its first row the header, with lines above and below. Any may be empty."""

    rows: Sequence[Sequence[str]] = ()
    n_labels: int = 1  # columns that are flush left; the figures after them are flush right
    above: str = ""
    below: str = ""


@dataclass(frozen=True)
class Report:
    facts: Mapping[str, str]
    sections: Sequence[Section]
    notes: Sequence[str] = ()

    def text(self) -> str:
        parts = ["\n".join(_wrapped(f"{name:<13}", fact) for name, fact in self.facts.items())]
        for s in self.sections:
            parts.append("\n".join(filter(None, [s.above, aligned(s.rows, s.n_labels), s.below])))
        if self.notes:
            parts.append("\n".join(["Notes", *(_wrapped("- ", note) for note in self.notes)]))
        return "\n\n".join(filter(None, parts))

    def html(self) -> str:
        """Every string is escaped, and notebooks are told not to look for mathematics in it."""
        facts = (_row([name], 1, "th") + _row([x], 1, "td") for name, x in self.facts.items())
        parts = [_table(list(facts))]
        for s in self.sections:
            rows = [_row(row, s.n_labels, "td" if i else "th") for i, row in enumerate(s.rows)]
            parts += [_element("p", s.above), _table(rows), _element("p", s.below)]
        if self.notes:
            parts.append(f"<ul>{''.join(_element('li', note) for note in self.notes)}</ul>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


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
    """Line breaks and terminal codes in a label are shown, not obeyed."""
    text = str(label)
    return text if text.isprintable() else repr(text)


def figure(value: float, digits: int) -> str:
    if not abs(value) < 1e12:
        return "-" if math.isnan(value) else f"{value:.4e}"
    return f"{round(value, digits) + 0.0:,.{digits}f}"


def _wrapped(lead: str, text: str) -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>" if text else ""


def _row(cells: Sequence[str], n_labels: int, tag: str) -> str:
    return "".join(
        f'<{tag} style="text-align:{"left" if i < n_labels else "right"};padding:2px 10px">'
        f"{escape(cell)}</{tag}>"
        for i, cell in enumerate(cells)
    )


def _table(rows: Sequence[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table style="margin:0 0 1em 0">{body}</table>' if rows else ""
