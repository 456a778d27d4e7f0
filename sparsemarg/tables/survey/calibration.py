"""What `rake` did to a design's weights, in a form that any reader of the same rows can apply."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ...errors import DataError, listing
from ...linalg import Sparse
from ...margins.cells import positions
from ..levels import Levels, numbers_in


@dataclass(frozen=True, eq=False)
class Calibration:
    """A factor for the weights of each distinct pattern of the calibrated columns.

    Attributes:
        levels: The labels of those columns, where `None` is a blank.
        patterns: A row of level numbers for each pattern.
        X: What a record of each pattern adds to each target.
        n_rows: The records that were calibrated.
    """

    levels: dict[str, Levels]
    patterns: Ints
    factors: Floats
    X: Sparse
    n_rows: float

    def pattern_of(self, labels: Mapping[str, Levels], keys: Mapping[str, Ints]) -> Ints:
        """Return the pattern of each record, whose columns are `keys` into `labels`."""
        columns = [numbers_in(own, labels[name])[keys[name]] for name, own in self.levels.items()]
        codes, shape = np.column_stack(columns), list(map(len, self.levels.values()))
        found = positions(shape, self.patterns, codes.clip(0).astype(self.patterns.dtype))
        if (codes < 0).any() or (found < 0).any():
            raise DataError(
                f"Some rows have values of {listing(self.levels)} that the calibrated rows did not;"
                " give this design the data that rake was given"
            )
        return found

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Calibration)
            and self.levels == other.levels
            and np.array_equal(self.patterns, other.patterns)
            and np.array_equal(self.factors, other.factors)
        )
