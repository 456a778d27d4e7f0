"""A run of penalised estimates: its summary, its frame and its picture."""

import math
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..tables.frames import Frame
from .layout import Report, Section, figure, label_text
from .plots import canvas

_MOST_SHOWN = 40
_MOST_NAMED = 10  # lines in the legend


class Path:
    converged: bool

    def __init__(
        self,
        penalties: Floats,
        names: list[str],
        estimates: Floats,
        deviances: Floats,
        cv: Floats | None,
        residuals: Floats,
        total: float,
    ) -> None:
        self.penalties, self.names, self.estimates = penalties, names, estimates
        self.deviances, self.cv, self.residuals = deviances, cv, residuals
        self.df = np.count_nonzero(estimates == 0, axis=1)
        self.bic = deviances - self.df * math.log(total)
        self.best = int(np.nanargmin(self.bic if cv is None else cv))

    @property
    def selected(self) -> dict[str, float]:
        """The estimates at `best` that are not zero, by name."""
        return {name: float(x) for name, x in zip(self.names, self.estimates[self.best]) if x}

    def summary(self) -> str:
        """The chosen penalty, and the parameters that it keeps."""
        return self._report().text()

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """A row for each `penalty`: `deviance`, `df`, `bic`, any `cv`, and the estimates."""
        figures = {"penalty": self.penalties, "deviance": self.deviances, "df": self.df}
        figures |= {"bic": self.bic} if self.cv is None else {"bic": self.bic, "cv": self.cv}
        for name, column in zip(self.names, self.estimates.T):
            figures[name + "_" * (name in figures)] = column
        return Frame({}, np.empty((len(self.df), 0), int), figures).native(backend)

    def plot(self) -> Any:
        """A matplotlib figure of the estimates, and of the criterion, against the penalty."""
        from matplotlib.ticker import FuncFormatter, NullFormatter

        with canvas(9.0, 6.5) as picture:
            above, below = picture.subplots(2, sharex=True, height_ratios=[3, 1])
            entry = (self.estimates == 0).sum(axis=0)
            moving = [j for j in np.argsort(entry, kind="stable") if entry[j] < len(self.df)]
            named = ([j for j in moving if entry[j]] or moving)[:_MOST_NAMED]
            others = self.estimates[:, [j for j in moving if j not in named]]
            above.plot(self.penalties, others, color="0.75", linewidth=0.6)
            lines = above.plot(self.penalties, self.estimates[:, named])
            labels = [label_text(self.names[j]) for j in named]
            picture.legend(
                lines, labels, loc="outside right upper", title="First in", frameon=False
            )
            below.plot(self.penalties, self.bic if self.cv is None else self.cv, ".-", color="0.2")
            above.set(ylabel="Estimate", title=f"Lasso path: {len(self.selected)} parameters kept")
            below.set(xscale="log", xlabel="Penalty", ylabel=self._criterion)
            below.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            below.xaxis.set_minor_formatter(NullFormatter())
            below.invert_xaxis()
            for axes in (above, below):
                axes.axvline(self.penalties[self.best], color="0.3", linestyle=":")
                axes.spines[["top", "right"]].set_visible(False)
        return picture

    def __repr__(self) -> str:
        return (
            f"<Lasso path of {len(self.df)} penalties: {self._criterion} keeps {len(self.selected)}"
            f" of {len(self.names):,} parameters{'' if self.converged else ', NOT CONVERGED'}>"
        )

    def _repr_html_(self) -> str:
        return self._report().html()

    @property
    def _criterion(self) -> str:
        return "BIC" if self.cv is None else "CV"

    def _report(self) -> Report:
        best, kept = self.best, list(self.selected.items())
        state = "converged" if self.converged else "NOT CONVERGED"
        facts = {
            "Path": f"{len(self.df)} penalties, {state}; worst residual {self.residuals.max():.0e}",
            "Chosen": f"penalty {self.penalties[best]:.4g}, by {self._criterion}",
            "Fit": f"deviance {self.deviances[best]:,.4f}, with {self.df[best]:,} of"
            f" {len(self.names):,} parameters zero",
        }
        rows = [(label_text(name), figure(x, 4)) for name, x in kept[:_MOST_SHOWN]]
        more = f"... and {len(kept) - _MOST_SHOWN:,} more" * (len(kept) > _MOST_SHOWN)
        return Report(facts, [Section([("Parameter", "Estimate"), *rows], below=more)])
