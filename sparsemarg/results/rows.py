"""The dataframe of a result whose rows have some words and then some figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..io.frames import Frame
from ..tables.levels import numbers_in


def frame_of(texts: Mapping[str, Sequence[str]], figures: Mapping[str, Any], backend: str) -> Any:
    """Return a dataframe of columns of `texts`, which are categorical, and then of `figures`."""
    levels = {key: tuple(dict.fromkeys(column)) or ("",) for key, column in texts.items()}
    columns = [numbers_in(levels[key], texts[key]) for key in texts]
    codes = np.column_stack(columns) if columns else np.empty((0, 0), int)
    return Frame(levels, codes, {key: np.array(x) for key, x in figures.items()}).native(backend)
