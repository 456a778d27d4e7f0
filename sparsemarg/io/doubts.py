"""Point out what may be a mistake in the data. Nothing is changed."""

import re
from collections.abc import Mapping, Sequence
from math import prod
from unicodedata import normalize

from sparsemarg_kernels.jit import Floats

from ..errors import listing, warn
from ..tables.levels import Label, Levels, shown
from ..tables.tally import Tally

_SHEET_ERRORS = {"#n/a", "#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!"}
_OFTEN_MISSING = {"na", "n/a", "nan", "null", "<na>", ".", "-", "?", *_SHEET_ERRORS}
_COUNT_NAMES = {"count", "counts", "freq", "frequency"}
_WEIGHT_NAMES = re.compile("weight|wgt|wght|^wt|wt$|^pw$")
TOTALS = {"total", "totals", "grand total", "sum"}


def point_out(tally: Tally, has_counts: bool) -> None:
    found = {name: levels for name, levels in tally.levels.items() if name not in tally.declared}
    texts = {n: levels for n, levels in found.items() if any(isinstance(x, str) for x in levels)}
    _special_labels(texts, _OFTEN_MISSING, "means missing")
    _special_labels(texts, TOTALS, "marks a row of totals")
    for name, levels in texts.items():
        _lookalikes(name, levels)
    _padded(texts)
    if not has_counts:
        for name, levels in found.items():
            if _looks_like_counts(name, levels, tally):
                warn(
                    f"The column {name} is read as a variable, and each row as one observation; if"
                    f" it holds counts, pass count={name!r} (--count {name})"
                )


def looks_like_weights(name: str, tally: Tally) -> bool:
    """Guess whether a column of counts holds survey weights, on rows that are single people.

    Rows of frequencies name each cell about once, and a good share of the cells.
    """
    cells, rows = tally.cells, tally.rows - tally.dropped
    are_people = rows >= 20 and (rows > 1.5 * cells.n_observed or prod(cells.shape) > 20 * rows)
    return are_people and is_weight(name, cells.counts)


def is_weight(name: str, counts: Floats) -> bool:
    """Guess whether people's counts are weights, by fractions or by the column's name."""
    is_named = _WEIGHT_NAMES.search(name.lower()) and "freq" not in name.lower()
    return bool(is_named or (counts[:100_000] % 1).any())


def blanks_among(labels: Levels) -> list[Label]:
    """Return the labels that must mean missing: `None`, and words such as NA among numbers."""
    texts = [label for label in labels if isinstance(label, str)]
    are_blank = len(texts) < len(labels) and all(x.strip().lower() in _OFTEN_MISSING for x in texts)
    return [x for x in labels if x is None or (are_blank and isinstance(x, str))]


def _special_labels(variables: dict[str, Levels], words: set[str], meaning: str) -> None:
    suspects: dict[str, list[str]] = {}
    for name, levels in variables.items():
        for label in levels:
            if isinstance(label, str) and label.strip().lower() in words:
                suspects.setdefault(label, []).append(name)
    for label, names in suspects.items():
        warn(
            f"The label {label!r} in {listing(names)} is kept as a level; if it {meaning}, pass"
            f" missing_values=[{label!r}] (--missing-values {label})"
        )


def point_out_strata(names: Sequence[str], labels: Mapping[str, Levels]) -> None:
    """Warn of labels that look alike in the columns `names` of a design's strata."""
    for name in names:
        _lookalikes(name, labels[name], "if they are one stratum")


def _lookalikes(
    name: str, levels: Levels, way_out: str = "or list them in levels if they do differ"
) -> None:
    groups: dict[str, list[Label]] = {}
    for label in levels:
        key = " ".join(normalize("NFKC", str(label)).casefold().split()).rstrip(".\0")
        groups.setdefault(key, []).append(label)
    if alike := next((labels for labels in groups.values() if len(labels) > 1), None):
        warn(
            f"{name} has the labels {shown(alike)}, which look alike and are kept apart; correct"
            f" the data, {way_out}"
        )


def _padded(variables: dict[str, Levels]) -> None:
    """Warn of a label that only the spaces at its ends keep from matching another variable's."""
    padded: dict[Label, tuple[str, str]] = {}
    for name, levels in variables.items():
        bare = {x.strip(): x for x in levels if isinstance(x, str) and x != x.strip()}
        padded |= {x: (name, bare[x]) for x in bare.keys() - levels} if bare else {}
    for other, levels in variables.items() if padded else ():
        if twin := next((label for label in levels if label in padded), None):
            name, label = padded[twin]
            warn(
                f"{name} has the label {label!r} and {other} has {twin!r}, which are kept apart;"
                " correct the data, or list them in levels"
            )
            return


def _looks_like_counts(name: str, levels: Levels, tally: Tally) -> bool:
    """Guess whether a column holds counts: by name, or if the others list each cell about once."""
    if not all(isinstance(label, int | float) and label >= 0 for label in levels):
        return False
    fractional = any(isinstance(label, float) for label in levels)
    if name.lower() in _COUNT_NAMES or name == "n" or (fractional and "weight" in name.lower()):
        return True
    cells, axis = tally.cells, list(tally.levels).index(name)
    if cells.n_observed < 4 or len(levels) < max(cells.shape) or len(cells.shape) < 2:
        return False
    others = [other for other in range(len(cells.shape)) if other != axis]
    return (
        (fractional or levels[-1] - levels[0] >= 2 * len(levels))  # type: ignore[operator]
        and prod(cells.shape[other] for other in others) <= 4 * tally.rows
        and cells.collapse(others).n_observed == tally.rows
    )
