"""Pictures of estimates, of a bootstrap, of a ranking, of weights and of blanks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import collected, counted, warn
from ..inference.parameters import Parameter
from .layout import label_text, shortened
from .plots import BLUE, RED, canvas

_MOST_ROWS = 60
_MOST_PATTERNS = 20
_WIDTH = 7.5  # inches


def plot_estimates(title: str, series: Mapping[str, Mapping[str, Parameter]], level: float) -> Any:
    """Return a figure of one or two named `series` of the same parameters, with their intervals."""
    every = list(next(iter(series.values())))
    names, gap = every[:_MOST_ROWS], 0.25 * (len(series) - 1)
    with canvas(_WIDTH, _height(len(names) * len(series))) as picture, collected() as doubts:
        axes = picture.subplots()
        for (label, found), colour, shift in zip(series.items(), (BLUE, RED), (-gap / 2, gap / 2)):
            y, shown = np.arange(len(names)) + shift, [found[name] for name in names]
            limits = np.reshape([one.interval(level) for one in shown], (-1, 2))
            axes.hlines(y, *limits.T, color=colour)
            axes.plot([one.estimate for one in shown], y, "o", color=colour, label=label)
        # Zero is marked only if it is near, or it would squeeze estimates such as means together.
        low, high = axes.get_xlim()
        if 2 * low - high < 0 < 2 * high - low:
            axes.axvline(0, color="0.4", linestyle=":")
        _label_rows(axes, names)
        axes.set(xlabel=f"Estimate, with its {100 * level:g}% interval")
        picture.suptitle(shortened(label_text(title), 70) + _first(len(names), len(every)))
        if len(series) > 1:
            picture.legend(loc="outside lower center", ncols=2, frameon=False)
    if doubts:
        warn(f"{doubts[0][0]} (the summary marks which)")
    return picture


def plot_bootstrap(name: str, statistic: float, replicates: Floats, pvalue: float) -> Any:
    """Return a histogram of the replicates' statistics, with the observed one marked."""
    with canvas(_WIDTH, 4.0) as picture:
        axes = _histogram(picture, replicates := replicates[np.isfinite(replicates)])
        axes.axvline(statistic, color=RED, label=f"Observed: {statistic:.4g}")
        axes.set(xlabel=f"Value of {name}", ylabel="Replicates")
        axes.legend(frameon=False)
        picture.suptitle(f"Bootstrap of {counted(len(replicates), 'replicate')}: p = {pvalue:.3g}")
    return picture


def plot_ranking(criterion: str, names: Sequence[str], values: Floats) -> Any:
    """Return a figure of how far each model's criterion is above that of the first."""
    above = values[:_MOST_ROWS] - values[0]
    with canvas(_WIDTH, _height(len(above))) as picture:
        axes = picture.subplots()
        bars = axes.barh(np.arange(len(above)), above, 0.6, color=BLUE)
        axes.bar_label(bars, ["best", *(f"{x:,.2f}" for x in above[1:])], padding=3)
        _label_rows(axes, names[:_MOST_ROWS])
        axes.margins(x=0.15)
        axes.set(xlabel=f"{criterion} above the least", xlim=(0, None))
        picture.suptitle(f"Models by {criterion}{_first(len(above), len(values))}")
    return picture


def plot_weights(weights: Floats, design_effect: float) -> Any:
    """Return a histogram of some weights, with their mean marked."""
    with canvas(_WIDTH, 4.0) as picture:
        axes = _histogram(picture, weights)
        axes.axvline(weights.mean(), color=RED, label=f"Mean: {weights.mean():,.4g}")
        axes.set(xlabel="New weight", ylabel="Records")
        axes.legend(frameon=False)
        picture.suptitle(f"Raked weights: Kish's design effect {design_effect:.3g}")
    return picture


def plot_blanks(shares: Mapping[str, float], patterns: "np.ndarray", counts: Floats) -> Any:
    """Return a figure of each variable's share of blanks, beside the commonest patterns."""
    names, values = list(shares), np.array(list(shares.values()))
    rows = np.sort(np.argsort(-values, kind="stable")[:_MOST_ROWS])
    common = counts[:_MOST_PATTERNS] / counts.sum()
    with canvas(_WIDTH + 1.5, _height(len(rows)) + 0.6) as picture:
        left, right = picture.subplots(1, 2, sharey=True, width_ratios=[1, 2])
        left.barh(np.arange(len(rows)), 100 * values[rows], 0.6, color=RED)
        left.set(xlabel="Blank, % of records", xlim=(0, None))
        edges = np.arange(len(common) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
        from matplotlib.colors import ListedColormap

        grid, colours = patterns[:_MOST_PATTERNS, rows].T, ListedColormap(["0.88", RED])
        right.pcolormesh(*edges, grid, cmap=colours, vmin=0, vmax=1, edgecolors="white")
        right.set_xticks(np.arange(len(common)), [f"{x:.1%}" for x in common], rotation=90)
        right.set(xlabel=f"Patterns (red is blank){_first(len(common), len(counts))}")
        _label_rows(left, [names[i] for i in rows])
        cut = f": the {len(rows)} variables with most" * (len(rows) < len(names))
        picture.suptitle(f"Missing answers{cut}")
    return picture


def _height(n_rows: int) -> float:
    return 1.4 + 0.25 * n_rows


def _first(shown: int, total: int) -> str:
    return f": the first {shown} of {total:,}" * (shown < total)


def _label_rows(axes: Any, names: Sequence[str]) -> None:
    axes.set_yticks(np.arange(len(names)), [shortened(label_text(x), 60) for x in names])
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)


def _histogram(picture: Any, values: Floats) -> Any:
    axes = picture.subplots()
    # Values that differ only by rounding cannot be cut into bins.
    is_flat = len(values) and np.ptp(values) <= 1e-9 * np.abs(values).max()
    bins = 1 if is_flat else int(np.clip(np.sqrt(len(values)), 10, 50))
    span = (values[0] - 0.5, values[0] + 0.5) if is_flat else None
    axes.hist(values, bins, range=span, color=BLUE, edgecolor="white")
    axes.spines[["top", "right"]].set_visible(False)
    return axes
