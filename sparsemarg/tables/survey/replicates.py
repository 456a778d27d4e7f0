"""Replicate weights: those that a file gives, and those that are made from a design."""

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...errors import DataError, listing, warn
from ...memory import require
from .contrasts import Replicated, summing
from .design import Plan
from .entries import REPLICATES, SQUARES, WEIGHTS, Entries
from .stages import Stage

_WAY_OUT = "leave replicates out, for the errors by linearisation"
_ROUNDING = 1e-4  # the correlation that rounded weights may give replicates of different strata


def given_replicates(plan: Plan, entries: Entries, factors: Floats, finite: float) -> Replicated:
    """Return the file's replicates. `factors` multiply each entry, and `finite` the variance."""
    sums, design, n = entries.sums, plan.design, len(plan.given)
    totals = sums[:, REPLICATES:].sum(axis=0) / sums[:, WEIGHTS].sum()
    if not 0.7 < np.median(totals) < 1.4:
        raise DataError(
            f"The replicates {listing(plan.given, 2)} add up to {np.median(totals):.3g} times the"
            f" weights in {design.weights}; if they are only factors, multiply them by the weights"
        )
    # Whatever the method, a row's squared deviations add up to about its squared weight.
    implied = sums[:, SQUARES].sum() / (entries.gram.trace() + 1e-300)
    if implied > 1e6:
        raise DataError(f"The replicates {listing(plan.given, 2)} are all the same as the weights")
    usual = {
        "jackknife": (n - 1) / n,
        "brr": 1 / (n * (1 - design.fay) ** 2),
        "sdr": 4 / n,
        "bootstrap": 1 / (n - 1),
    }
    method, jackknife = design.method or ("brr" if design.fay else None), _jackknife(entries.gram)
    spread = jackknife @ entries.gram.diagonal() / sums[:, SQUARES].sum()
    if design.scale is not None:
        scales = np.broadcast_to(np.array(design.scale, np.float64), n)
    elif method is None and abs(spread - 1) < 1e-3:
        scales = jackknife
    elif method is None:
        scale = min(usual.values(), key=lambda one: abs(np.log(one / implied)))
        if abs(scale / implied - 1) > 1e-3:
            scale = scale if abs(scale / implied - 1) < 0.05 else implied
            warn(
                f"The replicates' spread implies a scale of {scale:.4g}, which is used; pass the"
                " method= or the scale= that the survey's documents give"
            )
        scales = np.full(n, scale)
    else:
        scales = jackknife if method == "jackknife" else np.full(n, usual[method])
        if not 0.7 < (ratio := scales @ entries.gram.diagonal() / sums[:, SQUARES].sum()) < 1.4:
            warn(
                f"method={method!r} has a scale of {ratio * implied:.4g}, but the replicates'"
                f" spread implies {implied:.4g}; check the method and fay=, or pass scale="
            )
    require(40 * sums.size, f"{n:,} replicates of {len(sums):,} records", "use fewer variables")
    rows = sparse.csr_array((sums[:, REPLICATES:].T - sums[:, WEIGHTS]) * factors)
    return Replicated(np.eye(n), rows, finite * scales, design.mse, entries.gram)


def made_replicates(
    plan: Plan, entries: Entries, stage: Stage, factors: Floats, weights: Floats
) -> Replicated:
    """Return replicates of the first `stage`, whose groups have these variance `factors`."""
    design, size = plan.design, int(stage.sizes.sum())
    n = design.n_replicates if plan.made == "bootstrap" else 2 * size
    require(40 * n * max(size, n), f"Replicates of {size:,} units", _WAY_OUT)
    unit = np.repeat(np.arange(len(stage.copies)), stage.copies.astype(np.int64))
    unit = unit[np.argsort(stage.group[unit], kind="stable")]
    rows = sparse.csr_array(summing(stage.unit, weights / stage.copies[stage.unit])[unit])
    group = stage.group[unit]
    sizes, left = stage.sizes[group], factors[group]
    left *= np.maximum(sizes - 1, 1) / sizes  # the finite population's share, and `lonely`
    if plan.made == "jackknife":
        mixing = (group[:, None] == group) / np.maximum(sizes - 1, 1)
        np.fill_diagonal(mixing, -1.0)
        scales = left * np.maximum(sizes - 1, 1) / sizes
    elif plan.made == "bootstrap":
        mixing = _resampled(group, stage.sizes, n, design.seed) * np.sqrt(left)
        scales = np.full(n, 1 / (n - 1))
    else:
        is_brr = plan.made == "brr"
        contrasts = _halves(group, sizes) if is_brr else _differences(group, sizes)
        step = 1 - design.fay if is_brr else 0.5
        mixing = step * (_hadamard(contrasts.shape[0]) @ contrasts) * np.sqrt(left)
        scales = np.full(len(mixing), 1 / (len(mixing) * step**2))
    spread = mixing * rows.sum(axis=1)
    return Replicated(mixing, rows, scales, design.mse, linalg.product(spread, spread.T))


def _jackknife(gram: Floats) -> Floats:
    """Return each replicate's scale in a jackknife: `(n - 1) / n`, if its stratum has `n` of them.

    The replicates of different strata change different rows, so their products in `gram` are zero.
    A stratum with one replicate is a pair of clusters, of which it drops one, and its scale is one.
    """
    from scipy.sparse.csgraph import connected_components

    lengths = np.sqrt(gram.diagonal())
    is_joined = np.abs(gram) > _ROUNDING * np.outer(lengths, lengths)
    stratum = connected_components(sparse.csr_array(is_joined), directed=False)[1]
    n = np.bincount(stratum)[stratum]
    return np.maximum(n - 1, 1) / n


def _resampled(group: Ints, sizes: Floats, n: int, seed: int) -> Floats:
    """Return the deviations of Rao and Wu's bootstrap, which draws all but one of the units."""
    rng, parts = np.random.default_rng(seed), []
    for size in sizes.astype(np.int64).tolist():
        if size == 1:
            parts.append(rng.choice([-1.0, 1.0], (n, 1)))
        else:
            parts.append(rng.multinomial(size - 1, [1 / size] * size, n) * size / (size - 1) - 1)
    return np.hstack(parts)


def _halves(group: Ints, sizes: Floats) -> Floats:
    """Return a contrast of each unit with those before it in its group: with two, their halves."""
    place = np.arange(len(group)) - np.searchsorted(group, group)
    earlier = np.tril(group[:, None] == group, -1) / np.maximum(place, 1)[:, None]
    lengths = np.sqrt(np.where(sizes > 1, place / (place + 1) * sizes / (sizes - 1 + 1e-300), 1.0))
    return ((np.eye(len(group)) - earlier) * lengths[:, None])[(place > 0) | (sizes == 1)]


def _differences(group: Ints, sizes: Floats) -> Floats:
    """Return the difference of each unit from the next in its group, round a circle."""
    first, eye = np.searchsorted(group, group), np.eye(len(group))
    following = first + (np.arange(len(group)) - first + 1) % sizes.astype(np.int64)
    return np.where((sizes > 1)[:, None], (eye - eye[following]) / np.sqrt(2), eye)


def _hadamard(n_columns: int) -> Floats:
    """Return orthogonal columns of signs, each with as many of one as of the other."""
    from scipy.linalg import hadamard

    return hadamard(1 << n_columns.bit_length(), np.float64)[:, 1 : n_columns + 1]
