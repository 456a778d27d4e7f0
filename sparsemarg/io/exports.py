"""The rows that Qualtrics and SurveyMonkey put between the names of the columns and the answers."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_QUALTRICS = {  # a column's name, and the text below it
    ("StartDate", "Start Date"),
    ("EndDate", "End Date"),
    ("RecordedDate", "Recorded Date"),
    ("ResponseId", "Response ID"),
    ("V1", "ResponseID"),
}
_MONKEY_IDS = {"respondentid", "collectorid"}
_ONE_ANSWER = ("Response", "Open-Ended Response")


@dataclass(frozen=True)
class Export:
    """The header of a survey export."""

    names: list[str]
    extra_rows: int  # below the row of names
    is_certain: bool = True


def export_header(rows: Sequence[list[str]], wanted: Collection[str]) -> Export | None:
    """Return the header of the export whose names are in `rows[0]`, or `None` if it is not one."""
    if len(rows) < 2:
        return None
    for depth, row in enumerate(rows[1:3], 1):
        marked = [bool(_IMPORT_ID.match(text)) for text in row if text]
        if 2 * sum(marked) > len(marked):
            return Export(rows[0], depth)
    pairs = list(zip_longest(rows[0], rows[1], fillvalue=""))
    if _QUALTRICS.intersection(pairs):
        return Export(rows[0], 1)
    unanswered = {re.sub("[ _]", "", name).lower() for name, text in pairs if not text}
    is_certain = unanswered >= _MONKEY_IDS or _ONE_ANSWER[1] in rows[1]
    if is_certain or _is_subheader(pairs, rows[2:]):
        return Export(_joined(pairs, wanted), 1, is_certain)
    return None


def _is_subheader(pairs: list[tuple[str, str]], below: Sequence[list[str]]) -> bool:
    """Guess whether `Response` below a question is SurveyMonkey's, and not a trial's outcome."""
    marked = [i for i, (name, text) in enumerate(pairs) if text == _ONE_ANSWER[0] and name]
    if not below or not any(" " in pairs[i][0] or "?" in pairs[i][0] for i in marked):
        return False
    if any("respon" in row[i].lower() for row in below for i in marked if i < len(row)):
        return False
    return not any(
        text[0].isdigit() or any(text in row[i : i + 1] for row in below)
        for i, (name, text) in enumerate(pairs)
        if name and text and all(after for after, _ in pairs[i + 1 : i + 2])
    )


def _joined(pairs: list[tuple[str, str]], wanted: Collection[str]) -> list[str]:
    """Name each column of a question that has several as `question - item`."""
    names, question = [], ""
    for (name, item), (after, next_item) in zip(pairs, [*pairs[1:], ("", "")]):
        question = name or question
        is_one_of_several = not name or (next_item and not after and name not in wanted)
        is_item = question and item and item not in _ONE_ANSWER and is_one_of_several
        names.append(f"{question} - {item}" if is_item else name)
    return names
