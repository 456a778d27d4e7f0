"""Records with unknown values, and every cell that each of them may be in."""

from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import in_figures
from ..linalg import Sparse
from ..margins.cells import code_type, sort_keys
from ..memory import require


class Completions:
    """Incomplete records, and the cells that each of them may be in.

    In `records`, a level number equal to the number of levels means unknown. `codes` has the cells
    of the first record, then those of the second, and so on.
    """

    def __init__(self, shape: tuple[int, ...], records: Ints, counts: Floats) -> None:
        self.shape, self.records, self.counts = shape, records, counts
        self.unknown = records == np.array(shape)
        ways = np.ones(len(records))
        for axis in (varying := np.flatnonzero(self.unknown.any(axis=0))):
            ways[self.unknown[:, axis]] *= shape[axis]
        require(
            (size := int(ways.sum())) * (100 + 12 * len(shape)),
            f"Listing the {in_figures(size)} ways to complete the records",
            "leave out variables that are often missing, or the records that lack most",
        )
        sizes = ways.astype(np.int64)
        self.owner: Ints = np.repeat(np.arange(len(records)), sizes)
        self.firsts: Ints = np.cumsum(sizes) - sizes
        codes, rest = records.take(self.owner, axis=0), np.arange(size) - self.firsts[self.owner]
        for axis in varying[::-1]:
            rows = np.flatnonzero(self.unknown[self.owner, axis])
            rest[rows], codes[rows, axis] = np.divmod(rest[rows], shape[axis])
        self.codes: Ints = codes.astype(code_type(shape), copy=False)

    @cached_property
    def patterns(self) -> "tuple[np.ndarray, Ints]":
        """The distinct rows of `unknown`, and which one each record has."""
        varying = self.unknown[:, np.ptp(self.unknown.view(np.uint8), axis=0) > 0]
        if not varying.size:
            return self.unknown[:1], np.zeros(len(self.unknown), np.int64)
        _, first, which = np.unique(varying, axis=0, return_index=True, return_inverse=True)
        return self.unknown[first], which.ravel()

    def membership(self) -> Sparse:
        """Return a matrix of records by cells, with a one where the record may be in the cell."""
        size, ends = prod(self.shape), np.append(self.firsts, len(self.codes))
        require(
            size * (300 + 40 * len(self.shape)),
            f"Fitting missing answers on {in_figures(size)} cells",
            "leave out columns, or use a log-linear model",
        )
        arrays = np.ones(len(self.codes)), sort_keys(self.shape, self.codes), ends
        return sparse.csr_array(arrays, shape=(len(self.counts), size))

    def posterior(self, logs: Floats) -> tuple[Floats, Floats]:
        """Return each cell's share of its record, and the logarithm of each record's sum.

        `logs` holds the logarithm of each cell in `codes`.
        """
        top = np.maximum.reduceat(logs, self.firsts)
        with np.errstate(invalid="ignore"):  # a record that cannot occur has no shares
            shares = np.exp(logs - top[self.owner])
        sums = np.add.reduceat(shares, self.firsts)
        return shares / sums[self.owner], top + np.log(sums)
