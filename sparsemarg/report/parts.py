"""The parts that descriptions are made of: tests, parameters and margins."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import collected, counted, warn
from ..inference.chisquare import ChiSquareTest, dfs_text, pvalue_text
from ..inference.parameters import ParameterVector, z_test
from ..io.frames import Frame
from ..solutions.certificate import Certificate
from ..solutions.testing import Misfit
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels
from .layout import Section, figure, label_text

_MOST_MARGINS = 12
_MOST_CELLS = 50
_MOST_WITH_ERRORS = 5000  # margin cells; each takes a solve


@dataclass(frozen=True)
class Tests:
    """Tests by name. They stand in JSON under `key`, if there is one."""

    tests: Mapping[str, ChiSquareTest]
    above: str = ""
    below: str = ""
    key: str = ""
    doubtful: Collection[str] = ()  # tests whose p-values do not hold, and are not shown

    def sections(self) -> list[Section]:
        rows = [("Test", "Statistic", "df", "p-value")] * bool(self.tests)
        for name, test in self.tests.items():
            pvalue = "-" if name in self.doubtful else _pvalue(test)
            rows.append((name, figure(test.statistic, 4), dfs_text(test), pvalue))
        return [Section(rows, above=self.above, below=self.below)]

    def data(self) -> dict[str, Any]:
        return {self.key: dict(self.tests)} if self.key else {}


@dataclass(frozen=True)
class ParameterTable:
    """Estimates, of which a reader is shown the first `most`. JSON has null if there are none."""

    vector: ParameterVector | None
    most: int = 40
    above: str = ""

    def sections(self) -> list[Section]:
        if self.vector is None or not self.vector.names:
            return []
        rows = [["Parameter", "Estimate", "Std. error", "2.5%", "97.5%", "p-value"]]
        rows[0] += ["Deff"] * (has_design := self.vector.design is not None)
        doubts, rules = set(), self.vector.rules
        for i, (name, p) in enumerate(islice(self.vector.items(), self.most)):
            estimate = figure(p.estimate, 4) if p.estimable else "not estimable"
            with collected() as said:
                others = [figure(x, 4) for x in (p.standard_error, *p.interval())]
            doubts |= {f"? {message}." for message, _ in said}
            # Zero is no hypothesis for a share, a variance or a mean rating, which lie above it.
            pvalue = "-" if rules and rules[i].low >= 0 else _pvalue(z_test(p))
            rows.append(
                [label_text(name) + " ?" * bool(said), estimate, *others, pvalue]
                + [figure(p.design_effect, 2)] * has_design
            )
        below = "\n".join([more(len(self.vector.names) - self.most), *sorted(doubts)]).strip()
        if all(row[5] == "-" for row in rows[1:]) and rules and all(x.low >= 0 for x in rules):
            rows = [row[:5] + row[6:] for row in rows]
        return [Section(rows, above=self.above, below=below)]

    def data(self) -> dict[str, Any]:
        found = dict(self.vector.items()) if self.vector else {}
        effects = {"design_effects": {name: p.design_effect for name, p in found.items()}}
        return {"parameters": found or None} | (
            effects if self.vector and self.vector.design else {}
        )

    def frame(self, level: float) -> Frame:
        found = dict(self.vector.items()) if self.vector else {}
        with collected() as said:
            rows = [
                (p.estimate, p.standard_error, *p.interval(level), p.pvalue) for p in found.values()
            ]
        if said:
            warn(f"{said[0][0]} ({len(said):,} of {len(rows):,} rows; the summary marks them)")
        keys = "estimate", "standard_error", "lower", "upper", "pvalue"
        figures = dict(zip(keys, np.reshape(rows, (-1, 5)).T))
        for key in ("design_effect", "effective_sample_size") * bool(
            self.vector and self.vector.design
        ):
            figures[key] = np.array([getattr(p, key) for p in found.values()])
        return Frame.of_arrays({"parameter": tuple(found)}, **figures)


@dataclass(frozen=True)
class MarginTable:
    """The first cells of a margin, flat in C order, observed beside fitted. NaN is unknown."""

    levels: Mapping[str, Levels]
    observed: Floats
    fitted: Floats
    standard_errors: Floats
    residuals: Floats

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    def section(self, are_shares: bool) -> Section:
        """Return the table for a reader. Counts that `are_shares` of one get more digits."""
        digits = min(max(2, 3 - math.floor(math.log10(self.observed.max() or 1))), 12)
        digits = digits if are_shares else 2
        places = digits if (self.observed % 1).any() else 0, digits, digits, 2
        rows = [
            (*map(label_text, self.levels), "Observed", "Fitted", "Std. error", "Adj. residual")
        ]
        for labels, *figures in zip(product(*self.levels.values()), *self._columns):
            rows.append((*map(label_text, labels), *map(figure, figures, places)))
        below = more(prod(self.shape) - len(self.observed), " cells")
        return Section(rows, len(self.levels), below=below)

    def data(self) -> dict[str, Any]:
        keys = "observed", "fitted", "standard_errors", "residuals"
        arrays = {key: column.reshape(self.shape) for key, column in zip(keys, self._columns)}
        return {"names": self.names, "levels": list(self.levels.values()), **arrays}

    def frame(self) -> Frame:
        keys = "observed", "fitted", "standard_error", "residual"
        return Frame.of_arrays(self.levels, **dict(zip(keys, map(np.copy, self._columns))))

    @property
    def _columns(self) -> tuple[Floats, ...]:
        return self.observed, self.fitted, self.standard_errors, self.residuals


@dataclass(frozen=True)
class Margins:
    """Margins of `table`. `load(names, most, with_errors)` works out the first cells of one."""

    table: Crosstab
    names: Sequence[tuple[str, ...]]
    load: Callable[[tuple[str, ...], int | None, bool], MarginTable]

    def sections(self) -> list[Section]:
        shown = (self.load(names, _MOST_CELLS, True) for names in self.names[:_MOST_MARGINS])
        others = Section(below=more(len(self.names) - _MOST_MARGINS, " margins"))
        return [*(margin.section(self.table.unit < 1) for margin in shown), others]

    def data(self) -> dict[str, Any]:
        are_few = sum(map(self.table.size_of, self.names)) <= _MOST_WITH_ERRORS
        return {"margins": [self.load(names, None, are_few).data() for names in self.names]}


@dataclass(frozen=True)
class WorstMargins:
    """The first `most` of the margins that fit worst. `load` works them out, worst first."""

    load: Callable[[], Sequence[Misfit]]
    most: int = 5

    def sections(self) -> list[Section]:
        if not (found := self.load()):
            return []
        rows = [["Margin", "Worst cell", "Observed", "Expected", "Residual", "Adjusted p"]]
        for one in found[: self.most]:
            figures = (figure(x, 2) for x in (one.observed, one.expected, one.residual))
            rows.append([*misfit_labels(one), *figures, f"{one.adjusted_pvalue:.2g}"])
        above = f"Where the model fits worst, of {counted(len(found), 'margin')}"
        return [Section(rows, 2, above, more(len(found) - self.most) * (self.most > 5))]

    def data(self) -> dict[str, Any]:
        return {}


def misfit_labels(misfit: Misfit) -> tuple[str, str]:
    """Return a margin's variables and its worst cell, as text."""
    return ", ".join(map(label_text, misfit.margin)), ", ".join(map(label_text, misfit.cell))


def more(count: int, what: str = "") -> str:
    """Return the line that says how many rows were left out, if any were."""
    return f"... and {count:,} more{what}" if count > 0 else ""


def criteria_text(loglik: float, aic: float, bic: float) -> str:
    text = f"Log-likelihood {figure(loglik, 2)}, AIC {figure(aic, 2)}, BIC {figure(bic, 2)}"
    return "" if math.isnan(loglik) else text


def certificate_text(c: Certificate) -> str:
    checks = [
        f"violation {c.constraint_violation:.0e}",
        f"stationarity {c.stationarity:.0e}",
        *([] if c.least_z is None else [f"least z {c.least_z:.2g}"]),
        *([] if c.duality_gap is None else [f"duality gap {c.duality_gap:.0e}"]),
    ]
    return ", ".join(checks)


def _pvalue(test: ChiSquareTest) -> str:
    return "-" if math.isnan(test.pvalue) else pvalue_text(test)
