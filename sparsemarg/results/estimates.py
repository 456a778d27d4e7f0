"""Named estimates with their covariance."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError, SparsemargError
from ..tables.columns import unknown
from ..tables.frames import Frame
from .chisquare import ChiSquareTest, pvalue_text
from .layout import Report, Section, figure, label_text


@dataclass(frozen=True)
class Parameter:
    """The standard error is NaN if the parameter is not estimable, and mostly the estimate too."""

    estimate: float
    standard_error: float
    estimable: bool

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Wald's confidence interval."""
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise SparsemargError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
        reach = float(ndtri((1 + level) / 2)) * self.standard_error
        return self.estimate - reach, self.estimate + reach

    @property
    def pvalue(self) -> float:
        """Two-sided, against zero. NaN if the model fixes the parameter."""
        return self._test().pvalue

    def _test(self) -> ChiSquareTest:
        z = self.estimate / self.standard_error if self.standard_error else math.nan
        return ChiSquareTest(z * z, 1)


class Estimates(Mapping[str, Parameter]):
    """A dict from names to parameters, which prints as a table.

    Attributes:
        names: In order.
        estimates: An array in that order; NaN where a parameter is not estimable.
        standard_errors: Likewise.
        covariance: The matrix.
    """

    def __init__(self, names: Sequence[str], estimates: Floats, covariance: Floats) -> None:
        self.names, self.estimates = list(names), np.array(estimates)
        known = np.isfinite(estimates)
        self.covariance: Floats = np.where(np.outer(known, known), covariance, np.nan)
        self.standard_errors: Floats = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        self._position = {name: i for i, name in enumerate(names)}

    def __getitem__(self, name: str) -> Parameter:
        if (i := self._position.get(name)) is None:
            raise KeyError(unknown(str(name), self.names, "parameter"))
        value = float(self.estimates[i])
        error = float(self.standard_errors[i])
        return Parameter(value, error, math.isfinite(value) and not math.isnan(error))

    def __iter__(self) -> Iterator[str]:
        return iter(self._position)

    def __len__(self) -> int:
        return len(self._position)

    def wald_test(self, *names: str) -> ChiSquareTest:
        """That the named parameters, or all, are zero."""
        for name in names:
            if name not in self._position:
                raise ModelError(unknown(name, self.names, "parameter"))
        which = [self._position[name] for name in names or self]
        values, covariance = self.estimates[which], self.covariance[np.ix_(which, which)]
        if not np.isfinite(covariance).all():
            return ChiSquareTest(math.nan, len(which))
        if not len(kept := linalg.independent_rows(covariance)):
            return ChiSquareTest(math.nan, 0)
        whitened = linalg.whitener(covariance[np.ix_(kept, kept)], 0.0) @ values[kept]
        return ChiSquareTest(float(whitened @ whitened), len(kept))

    def to_frame(self, level: float = 0.95, *, backend: str = "pandas") -> Any:
        """`parameter`, `estimate`, `standard_error`, an interval from `lower` to `upper`, and
        `pvalue`."""
        rows = [(p.estimate, p.standard_error, *p.interval(level), p.pvalue) for p in self.values()]
        keys = "estimate", "standard_error", "lower", "upper", "pvalue"
        figures = dict(zip(keys, np.reshape(rows, (-1, 5)).T))
        return Frame.of_arrays({"parameter": tuple(self)}, **figures).native(backend)

    def __repr__(self) -> str:
        return Report({}, [self._section(len(self))]).text()

    def _repr_html_(self) -> str:
        return Report({}, [self._section(len(self))]).html()

    def _to_dict(self) -> dict[str, Any]:
        return {name: asdict(parameter) for name, parameter in self.items()}

    def _section(self, most: int = 40, above: str = "") -> Section:
        rows = [("Parameter", "Estimate", "Std. error", "2.5%", "97.5%", "p-value")]
        for name, p in islice(self.items(), most):
            estimate, *others = (
                figure(x, 4) for x in (p.estimate, p.standard_error, *p.interval())
            )
            pvalue = "-" if math.isnan(p.pvalue) else pvalue_text(p._test())
            estimate = estimate if p.estimable else "not estimable"
            rows.append((label_text(name), estimate, *others, pvalue))  # type: ignore[arg-type]
        more = f"... and {len(self) - most:,} more" * (len(self) > most)
        return Section(rows, above=above, below=more)
