"""Records with unknown values, and every cell that each of them may be in."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import wiring
from sparsemarg_kernels.jit import Floats, Ints

from ..errors import in_figures
from ..linalg import Sparse
from ..margins.cells import code_type
from ..memory import require


@dataclass(frozen=True, eq=False)
class Records:
    """Distinct records with their counts. The code past a variable's last level means unknown."""

    shape: tuple[int, ...]
    codes: Ints
    counts: Floats

    @cached_property
    def unknown(self) -> "np.ndarray":
        return self.codes == np.array(self.shape, self.codes.dtype)

    @cached_property
    def patterns(self) -> "tuple[np.ndarray, Ints]":
        """Each distinct row of `unknown`, and which of them each record has."""
        which, firsts = wiring.distinct(np.packbits(self.unknown, axis=1).T.astype(np.int32, "C"))
        return self.unknown[firsts], which

    @cached_property
    def completions(self) -> "Completions":
        return Completions(self)

    @cached_property
    def ways(self) -> Floats:
        """The number of cells that each record may be in, up to a bound that nothing can hold."""
        ways = np.ones(len(self.counts))
        for axis in np.flatnonzero(self.unknown.any(axis=0)):
            rows = self.unknown[:, axis]
            ways[rows] = np.minimum(ways[rows] * self.shape[axis], 1e200)
        return ways

    @cached_property
    def membership(self) -> Sparse:
        """A matrix of records by cells, with a one where the record may be in the cell."""
        size, n_ways = prod(self.shape), int(self.ways.sum())
        require(
            size * (300 + 40 * len(self.shape)) + 40 * n_ways,
            f"The likelihood of missing answers on {in_figures(size)} cells",
            "leave out columns, or use method='gee' or a log-linear model",
        )
        steps = np.array([prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))])
        cells: Ints = np.empty(n_ways, np.int32 if size < 2**31 else np.int64)
        ways = np.where(self.unknown, self.shape, 1).T.astype(np.int32, "C")
        wiring.fill_offsets(ways, steps[None], np.empty((0, len(steps)), np.int64), cells)
        lengths = self.ways.astype(np.int64)
        cells += np.repeat(((self.codes * ~self.unknown) @ steps).astype(cells.dtype), lengths)
        ends = np.cumsum([0, *lengths], dtype=cells.dtype if n_ways < 2**31 else np.int64)
        return sparse.csr_array((np.ones(n_ways), cells, ends), shape=(len(lengths), size))

    def first(self, n_axes: int) -> "Records":
        """Return the records of the first variables, which must tell them all apart."""
        return Records(
            self.shape[:n_axes], np.ascontiguousarray(self.codes[:, :n_axes]), self.counts
        )


class Completions:
    """Every cell that each record may be in. `codes` has those of the first record, and so on."""

    def __init__(self, records: Records) -> None:
        shape, ways, unknown = records.shape, records.ways, records.unknown
        require(
            (size := int(ways.sum())) * (100 + 12 * len(shape)),
            f"Listing the {in_figures(size)} ways to complete the records",
            "leave out variables that are often missing, or the records that lack most",
        )
        sizes = ways.astype(np.int64)
        self.owner: Ints = np.repeat(np.arange(len(sizes)), sizes)
        self.firsts: Ints = np.cumsum(sizes) - sizes
        codes = records.codes.take(self.owner, axis=0)
        rest = np.arange(size) - self.firsts[self.owner]
        for axis in np.flatnonzero(unknown.any(axis=0))[::-1]:
            rows = np.flatnonzero(unknown[self.owner, axis])
            rest[rows], codes[rows, axis] = np.divmod(rest[rows], shape[axis])
        self.codes: Ints = codes.astype(code_type(shape), copy=False)

    def shares(self, logs: Floats) -> Floats:
        """Return each cell's share of its record, given the logarithm of each cell in `codes`."""
        with np.errstate(invalid="ignore"):  # a record that cannot occur has no shares
            shares = np.exp(logs - np.maximum.reduceat(logs, self.firsts)[self.owner])
        return shares / np.add.reduceat(shares, self.firsts)[self.owner]
