"""The flags that say how to read a file."""

import argparse
from dataclasses import fields

from ..errors import ModelError
from ..io.fields import parse_label
from ..io.files import Format
from ..tables.levels import Label

FORMATS = "CSV, TSV, xlsx, Parquet, SPSS, Stata or SAS"


def add_format(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for a file that is ambiguous").add_argument
    add("--encoding", metavar="NAME", help="its code page, such as cp1250")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="the character between fields, or tab")
    add("--decimal", choices=[".", ","], metavar="CHAR", help="the decimal mark: . or ,")
    add("--skip", type=int, metavar="N", help="the lines above the header")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")


def format_of(arguments: argparse.Namespace) -> Format:
    return Format(**{field.name: getattr(arguments, field.name) for field in fields(Format)})


def add_labels(command: argparse.ArgumentParser, with_count: bool = True) -> None:
    add = command.add_argument
    if with_count:
        add("--count", metavar="COLUMN", help="the column of counts, in a file of frequencies")
    else:
        command.set_defaults(count=None)
    add(
        "--levels",
        action="append",
        default=[],
        type=_levels,
        metavar="NAME=A,B,C",
        help="a variable's labels, or its codes, in order; repeat for each variable",
    )
    add(
        "--missing-values",
        nargs="+",
        default=[],
        metavar="LABEL",
        help="labels or codes that mean missing",
    )


def split(names: list[str]) -> list[str]:
    """Return the names given as separate arguments, or as one list with commas."""
    return [name.strip() for name in names[0].split(",")] if len(names) == 1 else names


def logits_of(words: list[str]) -> str | dict[str, str]:
    """Return what `--logits` says: one kind, or a kind by variable."""
    pairs = [word.split("=") for word in words]
    if all(len(pair) == 2 for pair in pairs):
        return dict(pairs)
    if len(words) > 1:
        raise ModelError("--logits takes one kind, or NAME=KIND for each response")
    return words[0]


def _levels(text: str) -> tuple[str, list[Label]]:
    name, equals, labels = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=A,B,C, not {text!r}")
    return name.strip(), [parse_label(label) for label in labels.split(",")]


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text
