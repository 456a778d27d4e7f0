"""Pictures of results. Labels are drawn as they are written, never as mathematics."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import one_of
from ..atomic import FilePath, replacing
from ..errors import SparsemargError, counted, listing
from ..extras import optional
from ..inference.covariance import standardised
from ..models.names import Names
from ..solutions.certificate import Convergence
from ..solutions.testing import Misfit
from .layout import label_text, shortened
from .parts import Margins, MarginTable, misfit_labels

_KINDS = "margins", "residuals", "convergence"
_MOST_PANELS = 12
_MOST_CELLS = 40  # along an axis
_MOST_MAPPED = 10_000

_MOST_NAMED = 10  # lines in the legend
_WIDTH = 10.0  # inches
BLUE, RED = "#1f5fa8", "#c23b22"


def plot_fit(
    kind: str, title: str, margins: Margins, misfits: Callable[[], Margins], ended: Convergence
) -> Any:
    """Return a figure of the `margins`, the residuals of the `misfits`, the convergence, or all."""
    one_of("kind", kind, ("all", *_KINDS))
    margins = replace(margins, names=margins.names[:_MOST_PANELS])
    has = {"margins": margins.names, "residuals": True, "convergence": ended.history}
    kinds = [k for k in _KINDS if k == kind or (kind == "all" and has[k])]
    rows = math.ceil(len(margins.names) / _columns(margins))
    heights = [
        {"margins": 0.4 + 2.7 * rows, "residuals": 4.5, "convergence": 2.6}[k] for k in kinds
    ]
    with canvas(_WIDTH, sum(heights) + 0.4) as figure:
        state = "" if ended.converged else " (NOT CONVERGED)"
        figure.suptitle(shortened(label_text(title), 90) + state)
        parts = figure.subfigures(len(kinds), squeeze=False, height_ratios=heights).ravel()
        for name, part in zip(kinds, parts):
            if name == "margins":
                _margins(part, margins)
            elif name == "residuals":
                _residuals(part, misfits())
            else:
                _convergence(part.subplots(), ended)
    return figure


def plot_path(
    penalties: Floats,
    estimates: Floats,
    names: Sequence[str],
    criterion: tuple[str, Floats],
    best: int,
    words: tuple[str, str] = ("Estimate", "parameters"),
) -> Any:
    """Return a figure of a lasso path's estimates, and of a named criterion, by the penalty.

    `words` say what an estimate is, and what they are estimates of.
    """
    with canvas(9.0, 6.5) as picture:
        from matplotlib.ticker import FuncFormatter, NullFormatter

        above, below = picture.subplots(2, sharex=True, height_ratios=[3, 1])
        entry = (estimates == 0).sum(axis=0)
        moving = [j for j in np.argsort(entry, kind="stable") if entry[j] < len(penalties)]
        named = ([j for j in moving if entry[j]] or moving)[:_MOST_NAMED]
        others = estimates[:, [j for j in moving if j not in named]]
        above.plot(penalties, others, color="0.75", linewidth=0.6)
        lines = above.plot(penalties, estimates[:, named])
        labels = [label_text(names[j]) for j in named]
        picture.legend(lines, labels, loc="outside right upper", title="First in", frameon=False)
        below.plot(penalties, criterion[1], ".-", color="0.2")
        above.set(
            ylabel=words[0],
            title=f"Lasso path: {np.count_nonzero(estimates[best])} {words[1]} kept",
        )
        below.set(xscale="log", xlabel="Penalty", ylabel=criterion[0])
        below.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        below.xaxis.set_minor_formatter(NullFormatter())
        below.invert_xaxis()
        for axes in (above, below):
            axes.axvline(penalties[best], color="0.3", linestyle=":")
            axes.spines[["top", "right"]].set_visible(False)
    return picture


def plot_misfits(worst: Sequence[Misfit], n_margins: int) -> Any:
    """Return a figure of each margin's adjusted p-value, beside its largest residual."""
    with canvas(_WIDTH, 1.4 + 0.27 * len(worst)) as picture:
        left, right = picture.subplots(1, 2, sharey=True)
        y, labels = np.arange(len(worst)), list(map(misfit_labels, worst))
        colours = [RED if one.adjusted_pvalue < 0.05 else "0.6" for one in worst]
        left.barh(
            y, [-math.log10(max(one.adjusted_pvalue, 1e-300)) for one in worst], color=colours
        )
        left.axvline(-math.log10(0.05), color="0.3", linestyle=":")
        left.set_yticks(y, [_cut(margin, 40) for margin, _ in labels])
        left.set(xlabel="-log10 of the adjusted p-value (dotted: 0.05)", ylim=(len(y) - 0.4, -0.6))
        bars = right.barh(y, np.nan_to_num([one.residual for one in worst]), color=colours)
        right.bar_label(bars, [f"at {_cut(cell, 20)}" for _, cell in labels], padding=3, size=8)
        right.axvline(0, color="0.3", linewidth=0.8)
        right.set(xlabel="Standardised residual of the worst cell")
        right.margins(x=0.25)
        picture.suptitle(f"Where the model fits worst: {len(y)} of {counted(n_margins, 'margin')}")
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
    return picture


@contextmanager
def canvas(width: float, height: float) -> Iterator[Any]:
    """Yield a new figure, made by pyplot so that notebooks and `show()` find it."""
    pyplot = optional("matplotlib.pyplot", "Plotting")
    with pyplot.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
        try:
            yield figure
        except BaseException:
            pyplot.close(figure)
            raise


def file_format(path: FilePath) -> str:
    """Return the picture format that `path` names. Raises if it could not be written."""
    known = optional("matplotlib.backend_bases", "Plotting").FigureCanvasBase.filetypes
    if (suffix := Path(path).suffix[1:].lower()) not in known:
        raise SparsemargError(f"A picture's name must end in .png, .svg or .pdf, unlike {path}")
    return suffix


def save_figure(figure: Any, path: FilePath) -> None:
    """Write a figure in the format that `path` names, and close it."""
    try:
        with replacing(path) as out:
            figure.savefig(out, format=file_format(path), dpi=120)
    except RuntimeError as error:  # the format needs a program, as PGF needs TeX
        raise SparsemargError(f"Cannot write {path}: {error}; use .png, .svg or .pdf") from None
    finally:
        optional("matplotlib.pyplot", "Plotting").close(figure)


def _columns(margins: Margins) -> int:
    widest = max(map(margins.table.size_of, margins.names), default=1)
    most = 1 if widest > 20 else 2 if widest > 8 or len(margins.names) == 4 else 3
    return max(min(len(margins.names), most), 1)


def _margins(figure: Any, shown: Margins) -> None:
    columns, margins = _columns(shown), [shown.load(x, _MOST_CELLS, True) for x in shown.names]
    panels = figure.subplots(max(math.ceil(len(margins) / columns), 1), columns, squeeze=False)
    for axes in panels.ravel()[len(margins) :]:
        axes.remove()
    for axes, margin in zip(panels.ravel(), margins):
        x, cut = np.arange(len(margin.observed)), math.prod(margin.shape) > _MOST_CELLS
        reach = 1.96 * np.nan_to_num(margin.standard_errors)
        errors = np.minimum(reach, margin.fitted), reach
        axes.errorbar(x - 0.1, margin.fitted, errors, fmt="o", ms=4, color=BLUE, capsize=2)
        axes.plot(x + 0.1, margin.observed, "x", color=RED)
        axes.set_title(_title(margin.names) + f" (first {_MOST_CELLS} cells)" * cut)
        axes.set_xlim(-0.6, len(x) - 0.4)
        axes.yaxis.set_major_formatter(lambda count, _: f"{count:,.10g}")
        _label(axes.xaxis, _cells(margin, margin.names, len(x)), room=_WIDTH / columns - 0.8)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylabel("Count" * axes.get_subplotspec().is_first_col())
    if margins:
        first = panels[0, 0]
        handles = [first.containers[0], first.lines[-1]]
        names = ["Fitted, with 95% interval", "Observed"]
        figure.legend(handles, names, loc="outside upper center", ncols=2, frameon=False)


def _residuals(figure: Any, margins: Margins) -> None:
    """Draw one margin as a two-way map; or several, a row for each."""
    axes, names = figure.subplots(), margins.names[0]
    whole = len(margins.names) == 1 and margins.table.size_of(names) <= _MOST_MAPPED
    found = [
        margins.load(x, None if whole else _MOST_CELLS, True) for x in margins.names[:_MOST_CELLS]
    ]
    kind, values = "Adjusted", [margin.residuals for margin in found]
    if all(np.isnan(margin.standard_errors).all() for margin in found):
        kind, values = "Pearson", [standardised(x.observed - x.fitted, x.fitted) for x in found]
    if whole:
        down, across = names[: len(names) // 2], names[len(names) // 2 :]
        grid = values[0].reshape(margins.table.size_of(down), -1)
        rows, columns = _cells(found[0], down, len(grid)), _cells(found[0], across, grid.shape[1])
        axes.set(ylabel=_title(down), xlabel=_title(across))
    else:
        grid = np.full((len(values), max(map(len, values))), np.nan)
        for row, flat in zip(grid, values):
            row[: len(flat)] = flat
        rows = [_title(margin.names) for margin in found]
        columns, *others = (_cells(margin, margin.names, grid.shape[1]) for margin in found)
        if any(other != columns for other in others):
            columns = [str(i + 1) for i in range(grid.shape[1])]
            axes.set_xlabel("Cell of the margin, in order")
    _heat_map(figure, axes, grid, f"{kind} residuals")
    _label(axes.xaxis, columns, room=_WIDTH - 2)
    _label(axes.yaxis, rows, most=20)


def _heat_map(figure: Any, axes: Any, grid: Floats, title: str) -> None:
    reach = max(float(np.nanmax(np.abs(grid), initial=0.0)), 3.0)
    image = axes.imshow(grid, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    figure.colorbar(image, ax=axes, label="observed below or above fitted")
    axes.set(title=title, facecolor="0.8")  # grey where a residual is undefined
    if len(grid) <= 20 and grid.shape[1] <= 20:
        for (i, j), value in np.ndenumerate(grid):
            if np.isfinite(value):
                colour = "white" if abs(value) > 0.6 * reach else "black"
                text = f"{round(value, 1) + 0.0:.1f}"
                axes.text(j, i, text, ha="center", va="center", color=colour, size=8)


def _convergence(axes: Any, ended: Convergence) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

    history = np.maximum(np.reshape(ended.history, (-1, 2)), 1e-17)
    for column, name, colour in zip(history.T, ["violation", "stationarity"], [RED, BLUE]):
        if (column > 1e-17).any():
            axes.plot(np.arange(len(column)) + 1, column, ".-", color=colour, label=name)
    axes.axhline(ended.certificate.tol, color="0.4", linestyle=":", label="tolerance")
    title = f"Convergence ({ended.method})" if len(history) else "The fit took no iteration"
    axes.set(yscale="log", xlabel="Iteration", ylabel="Residual", title=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def _label(axis: Any, labels: Sequence[str], room: float = math.inf, most: int = 40) -> None:
    """Set the tick labels, rotated if `room`, in inches, would not hold them side by side."""
    ticks = range(0, len(labels), math.ceil(len(labels) / most))
    texts = [labels[i] for i in ticks]
    turned = 0.075 * (max(map(len, texts)) + 1) * len(texts) > room
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    axis.set_ticks(ticks, texts, parse_math=False, **style)


def _cells(margin: MarginTable, names: Names, most: int) -> list[str]:
    cells = islice(product(*(margin.levels[name][:most] for name in names)), most)
    return [_cut(", ".join(map(label_text, cell)), 28) for cell in cells]


def _title(names: Names) -> str:
    return _cut(listing(map(label_text, names)), 40)


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"
