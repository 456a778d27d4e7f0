"""Forcina's Figure 3: his statistics against the adjustment factor of a relational model."""

from typing import Any

import numpy as np

from ..solutions.adjustment import AdjustmentCurves
from .layout import label_text, shortened
from .plots import canvas

_CRITICAL = 3.841458820694124  # the upper 5% point of chi-square on one degree of freedom
_LINES = {
    "D_M": ("likelihood ratio", "-", "#1f5fa8"),
    "L": ("multiplier", "--", "#2a8a57"),
    "G": ("adjustment factor", "-.", "#b07d12"),
}


def plot_adjustment(
    title: str,
    curves: AdjustmentCurves,
    observed: float,
    accepted: tuple[float, float],
    feasible: tuple[float, float],
) -> Any:
    """Return a figure of the scaling factor and of the statistics, with the acceptance region."""
    gamma, ratio = curves.factors, curves.statistics["D_M"]
    with canvas(10.0, 4.6) as figure:
        left, right = figure.subplots(1, 2, sharex=True)
        left.axhline(0, color="0.6", linewidth=0.6)
        left.plot(gamma, curves.g, color=_LINES["D_M"][2])
        left.set(ylabel="g", title="Scaling factor of the model with an overall effect")
        for name, (meaning, style, colour) in _LINES.items():
            label = f"{name}, of the {meaning}"
            right.plot(gamma, curves.statistics[name], style, color=colour, label=label)
        right.axhline(_CRITICAL, color="0.3", linestyle=":", label="5% point of chi-square")
        # The signed root is nearly linear. An end that the curve does not reach is not drawn.
        roots, z = np.sign(gamma - 1) * np.sqrt(ratio.clip(0)), _CRITICAL**0.5
        ends = np.interp([-z, z], roots, gamma, left=np.nan, right=np.nan)
        label = "Ends of the 95% region by D_M"
        right.plot(ends, [_CRITICAL] * 2, "o", ms=4, color=_LINES["D_M"][2], label=label)
        right.set(ylabel="Statistic", title="Tests that there is no overall effect", ylim=(0, None))
        region = max(accepted[0], feasible[0]), min(accepted[1], feasible[1])
        for axes in (left, right):
            label = "95% acceptance, {:.4f} to {:.4f}".format(*accepted)
            axes.axvspan(*region, color="0.9", zorder=0, label=label)
            axes.axvline(observed, color="#c23b22", label=f"Observed, {observed:.4f}")
            axes.set_xlabel("Adjustment factor (feasible from {:.4f} to {:.4f})".format(*feasible))
            axes.ticklabel_format(useOffset=False)
            axes.locator_params(axis="x", nbins=6)
            axes.spines[["top", "right"]].set_visible(False)
        handles, labels = right.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
        figure.suptitle(shortened(label_text(title), 90))
    return figure
