"""Pictures of a fit. Labels are drawn as they are written, never as mathematics."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, product
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..atomic import FilePath, replacing
from ..errors import SparsemargError, listing
from ..extras import optional
from ..models.base import Names
from .layout import label_text
from .margins import compared, modelled_margins, size

if TYPE_CHECKING:
    from .fit import Fit

_KINDS = "margins", "residuals", "convergence"
_MOST_PANELS = 12
_MOST_CELLS = 40  # along an axis
_MOST_MAPPED = 10_000
_WIDTH = 10.0  # inches
_BLUE, _RED = "#1f5fa8", "#c23b22"


def plot(fit: "Fit", kind: str, names: Names) -> Any:
    if kind != "all" and kind not in _KINDS:
        raise SparsemargError(f"kind must be 'all', {', '.join(map(repr, _KINDS))}, not {kind!r}")
    margins = [names] if names else modelled_margins(fit)[:_MOST_PANELS]
    kinds = [k for k in _KINDS if k == kind or (kind == "all" and _has(fit, k, margins))]
    rows = math.ceil(len(margins) / _columns(fit, margins))
    heights = [
        {"margins": 0.4 + 2.7 * rows, "residuals": 4.5, "convergence": 2.6}[k] for k in kinds
    ]
    with canvas(_WIDTH, sum(heights) + 0.4) as figure:
        state = "" if fit.converged else " (NOT CONVERGED)"
        figure.suptitle(shorten(label_text(fit.model), 90, placeholder=" ...") + state)
        parts = figure.subfigures(len(kinds), squeeze=False, height_ratios=heights).ravel()
        for name, part in zip(kinds, parts):
            if name == "margins":
                _margins(part, fit, margins)
            elif name == "residuals":
                _residuals(part, fit, [names] if names else fit._telling_margins())
            else:
                _convergence(part.subplots(), fit)
    return figure


@contextmanager
def canvas(width: float, height: float) -> Iterator[Any]:
    """A figure of pyplot's, so that notebooks and `show()` find it."""
    pyplot = optional("matplotlib.pyplot", "Plotting")
    with pyplot.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 9}):
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
        try:
            yield figure
        except BaseException:
            pyplot.close(figure)
            raise


def file_format(path: FilePath) -> str:
    """Refuses a picture that could not be written, before any work is done for it."""
    known = optional("matplotlib.backend_bases", "Plotting").FigureCanvasBase.filetypes
    if (suffix := Path(path).suffix[1:].lower()) not in known:
        raise SparsemargError(f"A picture's name must end in .png, .svg or .pdf, unlike {path}")
    return suffix


def save_figure(figure: Any, path: FilePath) -> None:
    with replacing(path) as out:
        figure.savefig(out, format=file_format(path), dpi=120)
    optional("matplotlib.pyplot", "Plotting").close(figure)


def _has(fit: "Fit", kind: str, margins: list[Names]) -> bool:
    return bool({"margins": margins, "convergence": fit._control.history}.get(kind, True))


def _columns(fit: "Fit", margins: list[Names]) -> int:
    widest = max((size(fit, names) for names in margins), default=1)
    return max(min(len(margins), 1 if widest > 20 else 2 if widest > 8 else 3), 1)


def _margins(figure: Any, fit: "Fit", margins: list[Names]) -> None:
    columns = _columns(fit, margins)
    panels = figure.subplots(max(math.ceil(len(margins) / columns), 1), columns, squeeze=False)
    for axes in panels.ravel()[len(margins) :]:
        axes.remove()
    for axes, margin in zip(panels.ravel(), compared(fit, _MOST_CELLS, True, margins)):
        x, cut = np.arange(len(margin.observed)), math.prod(margin.shape) > _MOST_CELLS
        reach = 1.96 * np.nan_to_num(margin.standard_errors)
        errors = np.minimum(reach, margin.fitted), reach
        axes.errorbar(x - 0.1, margin.fitted, errors, fmt="o", ms=4, color=_BLUE, capsize=2)
        axes.plot(x + 0.1, margin.observed, "x", color=_RED)
        axes.set_title(_title(margin.names) + f" (first {_MOST_CELLS} cells)" * cut)
        axes.set_xlim(-0.6, len(x) - 0.4)
        _label(axes.xaxis, _cells(fit, margin.names, len(x)), room=_WIDTH / columns - 0.8)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_ylabel("Count" * axes.get_subplotspec().is_first_col())
    if margins:
        first = panels[0, 0]
        handles = [first.containers[0], first.lines[-1]]
        names = ["Fitted, with 95% interval", "Observed"]
        figure.legend(handles, names, loc="outside upper center", ncols=2, frameon=False)


def _residuals(figure: Any, fit: "Fit", margins: list[Names]) -> None:
    """One margin as a two-way map; or several, a row for each."""
    axes, names = figure.subplots(), margins[0]
    whole = len(margins) == 1 and size(fit, names) <= _MOST_MAPPED
    found = list(compared(fit, None if whole else _MOST_CELLS, True, margins[:_MOST_CELLS]))
    kind, values = "Adjusted", [margin.residuals for margin in found]
    if all(np.isnan(margin.standard_errors).all() for margin in found):
        kind, values = "Pearson", [margin.pearson for margin in found]
    if whole:
        down, across = names[: len(names) // 2], names[len(names) // 2 :]
        grid = values[0].reshape(size(fit, down), -1)
        rows, columns = _cells(fit, down, len(grid)), _cells(fit, across, grid.shape[1])
        axes.set(ylabel=_title(down), xlabel=_title(across))
    else:
        grid = np.full((len(values), max(map(len, values))), np.nan)
        for row, flat in zip(grid, values):
            row[: len(flat)] = flat
        rows = [_title(margin.names) for margin in found]
        columns, *others = (_cells(fit, margin.names, grid.shape[1]) for margin in found)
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


def _convergence(axes: Any, fit: "Fit") -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

    history = np.maximum(np.reshape(fit._control.history, (-1, 2)), 1e-17)
    for column, name, colour in zip(history.T, ["violation", "stationarity"], [_RED, _BLUE]):
        if (column > 1e-17).any():
            axes.plot(np.arange(len(column)) + 1, column, ".-", color=colour, label=name)
    axes.axhline(fit.certificate.tol, color="0.4", linestyle=":", label="tolerance")
    title = f"Convergence ({fit.method})" if len(history) else "The fit took no iteration"
    axes.set(yscale="log", xlabel="Iteration", ylabel="Residual", title=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)


def _label(axis: Any, labels: Sequence[str], room: float = math.inf, most: int = 40) -> None:
    """Labels turn when `room`, in inches, would not hold them side by side."""
    ticks = range(0, len(labels), math.ceil(len(labels) / most))
    texts = [labels[i] for i in ticks]
    turned = 0.075 * (max(map(len, texts)) + 1) * len(texts) > room
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turned else {}
    axis.set_ticks(ticks, texts, parse_math=False, **style)


def _cells(fit: "Fit", names: Names, most: int) -> list[str]:
    cells = islice(product(*(fit.levels[name][:most] for name in names)), most)
    return [_cut(", ".join(map(label_text, cell)), 28) for cell in cells]


def _title(names: Names) -> str:
    return _cut(listing(map(label_text, names)), 40)


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"
