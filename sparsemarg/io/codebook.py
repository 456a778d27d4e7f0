"""Turn the codes of one SPSS, Stata or SAS variable into levels, by its value labels."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..errors import warn
from ..tables.levels import Label, Levels, in_default_order, plain, shown
from .columns import Column, read_column
from .counting import Options
from .fields import parse_label


class UnevenlyCoded(tuple[Label, ...]):
    """Value labels whose codes are not equally spaced. A slice of them is marked too."""

    def __getitem__(self, which: Any) -> Any:
        found = super().__getitem__(which)
        return UnevenlyCoded(found) if isinstance(which, slice) else found


class Codebook:
    """The value labels of one variable, applied to its chunks in turn.

    `labels` has the text of each labelled code that the file does not declare missing. With
    `keep_unused`, a label is a level even if no row has its code.
    """

    def __init__(
        self, name: str, labels: Mapping[Any, str], options: Options, keep_unused: bool = True
    ) -> None:
        self._name, self._absent = name, options.absent
        parsed = {plain(code): parse_label(text) for code, text in labels.items()}
        self._texts = {code: text for code, text in parsed.items() if text is not None}
        self._taken = set(self._texts.values())
        # Even the label of a code that is missing here stays taken, since it would mean missing.
        kept = {code: text for code, text in self._texts.items() if not self._is_missing(code)}
        times = Counter(kept.values())
        self._labels = {c: f"{text} ({c})" if times[text] > 1 else text for c, text in kept.items()}
        self._codes = set(self._labels if keep_unused else ())  # grows with each chunk
        self._given = _by_meaning(options.levels.get(name, ()))
        self._prefers_codes = _matches(self._labels, self._given) > _matches(
            self._labels.values(), self._given
        )

    def column(self, values: Any) -> Column:
        """Return a chunk with labels for codes.

        It declares every level of the chunks before it too, so that the last has the whole order.
        """
        read = read_column(self._name, values)
        codes = [None if self._is_missing(code) else code for code in read.labels]
        if self._given or not self._labels or not all(map(_is_code, codes)):
            return Column(list(map(self._level, codes)), read.index)
        self._codes.update(code for code in codes if code is not None)
        ordered = in_default_order(self._codes)
        place = {code: i for i, code in enumerate(ordered)}
        index = np.array([place.get(code, -1) for code in codes], np.int64)[read.index]
        return Column([*map(self._level, ordered), None], index, declared=True)

    def covariate(self, values: Any) -> Column:
        """Return a whole column with labels, or as numbers if some that occur have no label."""
        read = read_column(self._name, values)
        codes = [None if self._is_missing(code) else code for code in read.labels]
        used = set(codes) - {None}
        is_numeric = all(isinstance(code, int | float) for code in used)
        if self._given or not is_numeric or (used and used <= self._labels.keys()):
            return self.column(values)
        if labelled := in_default_order(used & self._labels.keys()):
            warn(
                f"{self._name} is read as numbers, including {shown(labelled)}, labelled"
                f" {shown(map(self._texts.get, labelled))}. List any that means no answer in"
                f" --missing-values; for a factor, write C({self._name})"
            )
        return Column(codes, read.index)

    def marked(self, levels: Levels) -> Levels:
        """Return the levels that all the chunks gave, as `UnevenlyCoded` if their codes are."""
        gaps = np.diff(sorted(code for code in self._codes if isinstance(code, int | float)))
        is_even = self._given or np.allclose(gaps, gaps[:1])
        return levels if is_even else UnevenlyCoded(levels)

    def doubt_shared_labels(self) -> None:
        """Warn of a label that several codes have, unless the levels were given."""
        kept = [code for code, label in self._labels.items() if label not in self._absent]
        times = Counter(map(self._texts.get, kept))
        codes = [code for code in kept if times[self._texts[code]] > 1]
        if codes and not self._given:
            warn(
                f"{self._name} has one label for several codes, which are kept apart as"
                f" {shown(map(self._level, in_default_order(codes)))}; to join them, recode them"
            )

    def _is_missing(self, code: Label) -> bool:
        """Return whether `missing_values` has a code's label, or the code if that is no label."""
        if code is None or (code in self._texts and self._texts[code] in self._absent):
            return True
        return code not in self._taken and (
            code in self._absent or parse_label(code) in self._absent
        )

    def _level(self, code: Label) -> Label:
        """Return the level of a code: as `levels` has it, or else its label, or else itself."""
        if code is None:
            return None
        label = self._labels.get(code, f"{code} (no label)" if code in self._taken else code)
        if not self._given:
            return label
        # A code never takes the level that is another code's label, nor the reverse.
        if self._prefers_codes:
            keys = [code, *[label] * (label not in self._labels)]
        else:
            keys = [label, *[code] * (code not in self._taken)]
        for key in (*keys, *map(parse_label, keys)):
            if key in self._given:
                return self._given[key]
        return f"{label} ({code})" if label in self._given else label


def _by_meaning(levels: Levels) -> dict[Label, Label]:
    """Return each level by itself and by what it parses to: the command cannot tell 1 from "1"."""
    return {parse_label(level): level for level in levels} | {level: level for level in levels}


def _matches(keys: Collection[Label], given: Mapping[Label, Label]) -> int:
    return sum(parse_label(key) in given for key in keys)


def _is_code(value: Label) -> bool:
    """Return whether a value is one that labels refer to. A date is not."""
    return value is None or isinstance(value, int | float | str)
