"""The profile of a latent variable: the sizes of its classes, and how each one answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import ModelError
from ..tables.levels import Levels
from .layout import Section, figure, label_text, shortened
from .parts import more
from .plots import canvas

_MOST_ROWS = 60
_MOST_CLASSES = 12
_MOST_DRAWN = 120  # items


@dataclass(frozen=True)
class Profile:
    """The `classes` of the variable `name`. Each item has its levels, and a row for each class."""

    name: str
    classes: Levels
    sizes: Floats
    items: Mapping[str, tuple[Levels, Floats]]
    entropy: float

    def of(self, names: Sequence[Any]) -> "Profile":
        """Return the profile of these items, or of all."""
        if others := [name for name in map(str, names) if name not in self.items]:
            raise ModelError(f"{others[0]} does not depend on {self.name} alone, so has no profile")
        if not self.items:
            raise ModelError(f"No item depends on {self.name} alone, so there is no profile")
        return replace(self, items={x: self.items[x] for x in map(str, names or self.items)})

    def sections(self) -> list[Section]:
        def row(item: str, level: object, shares: Floats) -> list[str]:
            return [item, label_text(level), *(figure(x, 3) for x in shares[:_MOST_CLASSES])]

        head = [f"{label_text(self.name)} {label_text(x)}" for x in self.classes[:_MOST_CLASSES]]
        answers = [
            row(label_text(name) * (i == 0), level, shares[:, i])
            for name, (levels, shares) in self.items.items()
            for i, level in enumerate(levels)
        ]
        rows = [["Item", "Answer", *head], row("Size", "", self.sizes), *answers[:_MOST_ROWS]]
        above = "Probabilities within each class"
        above += f"; entropy {self.entropy:.3f}" * (not math.isnan(self.entropy))
        return [Section(rows, 2, above, more(len(answers) - _MOST_ROWS))]

    def data(self) -> dict[str, Any]:
        items = {x: {"levels": own, "probabilities": p} for x, (own, p) in self.items.items()}
        keys = "name", "classes", "sizes", "entropy"
        return {"profile": {key: getattr(self, key) for key in keys} | {"items": items}}


def plot_profile(title: str, profile: Profile) -> Any:
    """Return a figure of each class's answers: lines for binary items, and else stacked bars."""
    items = dict(islice(profile.items.items(), _MOST_DRAWN))
    names = [shortened(label_text(name), 24) for name in items]
    classes = [
        f"{label_text(profile.name)} {label_text(label)} ({size:.0%})"
        for label, size in zip(profile.classes[:_MOST_CLASSES], profile.sizes)
    ]
    are_binary = all(len(levels) == 2 for levels, _ in items.values()) and len(items) > 1
    width, n_panels = (
        min(max(7.0, 2.5 + 0.25 * len(items)), 16.0),
        1 if are_binary else len(classes),
    )
    with canvas(width, 4.5 if are_binary else 1.3 + 1.4 * n_panels) as picture:
        panels = picture.subplots(n_panels, sharex=True, squeeze=False).ravel()
        if are_binary:
            shares = np.array([p[: len(classes), 1] for _, p in items.values()])
            picture.legend(panels[0].plot(shares, marker="o"), classes, loc="outside right center")
            names = [f"{x} = {label_text(own[1])}" for x, (own, _) in zip(names, items.values())]
            panels[0].set(ylabel="Probability", ylim=(-0.03, 1.03))
        else:
            _stacked_bars(picture, panels, classes, list(items.values()))
        panels[-1].set_xticks(range(len(items)), names, rotation=45, ha="right")
        for axes in panels:
            axes.spines[["top", "right"]].set_visible(False)
        picture.suptitle(shortened(label_text(title), int(10 * width)))
    return picture


def _stacked_bars(
    picture: Any, panels: Any, classes: list[str], items: list[tuple[Levels, Floats]]
) -> None:
    """Draw a panel for each class, in which an item's levels are stacked in their order."""
    from matplotlib import colormaps

    scales = {levels for levels, _ in items}
    for k, (axes, name) in enumerate(zip(panels, classes)):
        for x, (levels, shares) in enumerate(items):
            colours = colormaps["viridis"](np.linspace(0, 1, len(levels)))
            bars = axes.bar(x, shares[k], bottom=np.cumsum(shares[k]) - shares[k], color=colours)
        axes.set(ylim=(0, 1), xlim=(-0.6, len(items) - 0.4), ylabel="Probability")
        axes.set_title(name, loc="left")
    labels = list(map(label_text, levels))
    if len(scales) > 1 or len(labels) > 15:
        bars, labels = [bars[0], bars[-1]], ["first level", "last level"]
    picture.legend(bars[::-1], labels[::-1], loc="outside right center")
