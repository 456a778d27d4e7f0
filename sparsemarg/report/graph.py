"""The picture of a graph that a search has chosen."""

from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from .layout import label_text, shortened
from .plots import BLUE, canvas

_MOST_NAMED = 80  # variables


def plot_graph(graph: Any, measure: str, gains: Floats) -> Any:
    """Return a figure of a graph, its edges as wide as their `gain`, beside the search's path."""
    import networkx as nx

    places = nx.spring_layout(
        graph,
        seed=0,
        k=2 / np.sqrt(len(graph)),
        iterations=300 if len(graph) <= _MOST_NAMED else 30,
    )
    worth = np.sqrt([max(gain, 0.0) for *_, gain in graph.edges(data="gain", default=1.0)])
    with canvas(11.0, 6.5) as picture:
        from matplotlib.collections import LineCollection

        left, right = picture.subplots(1, 2, width_ratios=[3, 1])
        lines = [(places[a], places[b]) for a, b in graph.edges]
        widths = 0.4 + 3 * worth / (worth.max(initial=0.0) or 1.0)
        left.add_collection(LineCollection(lines, linewidths=widths, color=BLUE, alpha=0.5))
        left.plot(*np.transpose(list(places.values())), ".", color=BLUE, markersize=4)
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": BLUE, "linewidth": 0.5}
        for name, (x, y) in places.items() if len(graph) <= _MOST_NAMED else ():
            text = shortened(label_text(name), 18)
            left.text(x, y, text, ha="center", va="center", fontsize=8, bbox=box)
        left.set_axis_off()
        right.plot(gains, color=BLUE)
        right.set(xlabel="Step", ylabel=measure)
        right.locator_params(axis="x", integer=True)
        right.spines[["top", "right"]].set_visible(False)
    return picture
