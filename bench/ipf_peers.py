"""Other ways to fit margins of a full table by IPF, each until they are met to `TOLERANCE`."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

TOLERANCE = 1e-6


def margin(table, axes):
    return table.sum(axis=tuple(set(range(table.ndim)) - set(axes)), keepdims=True)


def with_numpy(counts, generators):
    targets = [margin(counts, axes) for axes in generators]
    fitted, worst = np.ones(counts.shape), np.inf
    while worst > TOLERANCE:
        worst = 0.0
        for axes, target in zip(generators, targets):
            current = margin(fitted, axes)
            worst = max(worst, np.abs(current - target).max())
            fitted *= target / current
    return fitted


def with_ipfn(counts, generators):
    from ipfn.ipfn import ipfn

    targets = [margin(counts, axes).squeeze() for axes in generators]
    relative = TOLERANCE / max(target.max() for target in targets)
    axes = [list(generator) for generator in generators]
    start = np.ones(counts.shape)
    return ipfn(start, targets, axes, convergence_rate=relative, rate_tolerance=0).iteration()


def with_loglin(counts, generators):
    """The time includes starting R and passing the table, which take a few tenths of a second."""
    margins = ", ".join(f"c{tuple(axis + 1 for axis in axes)}" for axes in generators)
    script = (
        f"n <- array(readBin('n', 'double', {counts.size}), c{counts.shape});"
        f"f <- loglin(n, list({margins}), eps={TOLERANCE}, iter=1000, fit=TRUE, print=FALSE);"
        "writeBin(as.vector(f$fit), 'm')"
    )
    with tempfile.TemporaryDirectory() as folder:
        counts.ravel(order="F").tofile(Path(folder, "n"))
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True)
        return np.fromfile(Path(folder, "m")).reshape(counts.shape, order="F")


PEERS = {"NumPy": with_numpy, "ipfn": with_ipfn, "loglin": with_loglin}
