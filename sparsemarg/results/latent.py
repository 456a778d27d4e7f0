"""The fit of a log-linear model to data with latent variables, missing answers, or both."""

import math
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, ModelError, unknown
from ..io.columns import named_columns, read_column
from ..io.records import require_equal_lengths
from ..margins.cells import code_type, sort_keys
from ..problems.completions import Completions
from ..report.description import attributes
from ..solutions.latent import LatentSolution
from ..tables.levels import numbers_in, shown
from .fit import Calibrate, Fit
from .table import Table


class LatentFit(Fit):
    """A fit with latent variables, or of a log-linear model with missing answers.

    Attributes:
        n_identified: How many combinations of the parameters the data determine, near the fit.
    """

    n_identified: int
    _solution: LatentSolution

    def __init__(self, solution: LatentSolution, table: Table, calibrate: Calibrate) -> None:
        super().__init__(solution, table, calibrate)
        self._hold(n_identified=solution.n_identified)

    @property
    def identified(self) -> bool:
        """Whether no other parameters nearby give the observed variables the same distribution."""
        return self.n_identified == self.n_parameters

    def class_probabilities(self, data: Any, *names: str) -> Floats:
        """Return, for each record, the probabilities of the latent classes given its answers.

        The records run along the first axis, and then come the latent variables, or those named.
        """
        problem, shape, n = self._solution.problem, self.table.shape, self._solution.n_manifest
        for name in names:
            if name not in problem.latent:
                raise ModelError(unknown(name, problem.latent, "latent variable"))
        if not problem.latent:
            raise ModelError(f"'{self.model}' has no latent variable")
        records = self._records_of(data)
        completions = Completions(shape, records, np.ones(len(records)))
        shares = self._solution.expectation(completions).posterior(self._solution.theta)[0]
        axes = problem.table.axes(names) or list(range(n, len(shape)))
        sizes = [shape[axis] for axis in axes]
        classes = sort_keys(sizes, completions.codes.take(axes, axis=1))
        places = completions.owner * math.prod(sizes) + classes
        sums: Any = np.bincount(places, shares, len(records) * math.prod(sizes))
        return sums.reshape(-1, *sizes)

    def _records_of(self, data: Any) -> Ints:
        raw = named_columns(data, self._solution.manifest if isinstance(data, np.ndarray) else None)
        columns = {}
        for name in self._solution.manifest:
            if name not in raw:
                raise DataError(unknown(name, list(raw), "column"))
            column, levels = read_column(name, raw[name]), self.levels[name]
            columns[name] = numbers_in((*levels, None), column.labels)[column.index]
            if (columns[name] < 0).any():
                stray = column.labels[column.index[columns[name].argmin()]]
                raise DataError(f"{name} holds {stray!r}, not among its levels {shown(levels)}")
        require_equal_lengths({name: len(codes) for name, codes in columns.items()})
        shape = self.table.shape
        records = np.tile(
            np.array(shape, code_type([c + 1 for c in shape])), (len(columns[name]), 1)
        )
        records[:, : len(columns)] = np.transpose(list(columns.values()))
        return records

    def _values(self) -> dict[str, Any]:
        return super()._values() | attributes(self, "identified n_identified")
