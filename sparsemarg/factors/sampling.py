"""Draw records from a table that is never formed: one clique at a time, each given those before."""

from collections.abc import Sequence
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..margins.cells import Cells, DenseCells, SparseCells, code_type, decode, sort_keys
from ..margins.stack import Axes
from .product import Product

_MOST_HELD = 1 << 20  # cells of a product


def fill(records: Ints, axes: Axes, cells: Cells, given: Axes, rng: np.random.Generator) -> None:
    """Draw the columns `axes`, which `cells` is over, given those of them that are in `given`.

    Where `cells` has nothing to go with a record, the draw is uniform.
    """
    n, new = len(records), [i for i, axis in enumerate(axes) if axis not in given]
    columns = [axes[i] for i in new]
    if not given:
        ends = np.cumsum(cells.counts)
        chosen = np.searchsorted(ends, rng.random(n) * ends[-1], side="right")
        records[:, columns] = (
            cells.codes[chosen] if isinstance(cells, SparseCells) else decode(cells.shape, chosen)
        )
        return
    listed, inner = cells.listed(), list(map(axes.index, given))
    both = np.concatenate([listed.codes.take(inner, axis=1), records.take(given, axis=1)])
    keys = sort_keys([cells.shape[i] for i in inner], both)
    order = np.argsort(keys[: listed.n_observed], kind="stable")
    own, asked = keys[order], keys[listed.n_observed :]
    first, last = (np.searchsorted(own, asked, side) for side in ("left", "right"))
    ends = np.concatenate([[0.0], np.cumsum(listed.counts[order])])
    point = ends[first] + rng.random(n) * (ends[last] - ends[first])
    chosen = np.clip(np.searchsorted(ends, point, side="right") - 1, first, last - 1)
    drawn = listed.codes[order[chosen]].take(np.array(new, int), axis=1)
    unmatched = np.flatnonzero(first == last)
    drawn[unmatched] = uniform([cells.shape[i] for i in new], len(unmatched), rng)
    records[:, columns] = drawn


def uniform(shape: Sequence[int], n: int, rng: np.random.Generator) -> Ints:
    if not shape:
        return np.zeros((n, 0), np.uint8)
    return rng.integers(shape, size=(n, len(shape))).astype(code_type(shape))


def fill_from_product(
    records: Ints, axes: Axes, table: Product, given: Axes, rng: np.random.Generator
) -> None:
    """Draw the columns `axes` from a product: the leading ones first, then the rest by slices."""
    if prod(table.shape) <= _MOST_HELD:
        fill(records, axes, table.whole(), given, rng)
        return
    tail = [i for i, axis in enumerate(axes) if axis not in given]
    while len(tail) > 1 and prod(table.shape[i] for i in tail) > _MOST_HELD:
        tail.pop(0)
    head = [i for i in range(len(axes)) if i not in tail]
    margin, head_axes = table.margin(head), tuple(axes[i] for i in head)
    fill(records, head_axes, DenseCells(margin.shape, margin.ravel()), given, rng)
    keys = sort_keys(margin.shape, records.take(np.array(head_axes, int), axis=1))
    order = np.argsort(keys, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else ():
        part = records[rows]
        sliced = table.at(dict(zip(head, part[0, list(head_axes)].tolist())))
        fill(part, tuple(axes[i] for i in tail), sliced.whole(), (), rng)
        records[rows] = part
