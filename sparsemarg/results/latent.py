"""The fit of a log-linear model to data with latent variables, missing answers, or both."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import DataError, ModelError
from ..linalg import Sparse
from ..memory import in_figures, require
from ..models.base import Names
from ..models.coefficients.base import Coefficient
from ..models.coefficients.named import probability
from ..models.incomplete import IncompleteProblem
from ..solvers.control import Control
from ..solvers.incomplete.em import DesignedSolution, Expectation, programme
from ..solvers.loglinear.constrained import Programme
from ..tables import sampling
from ..tables.cells import code_type, decode, sort_keys
from ..tables.columns import named_columns, read_column, unknown
from ..tables.completions import Completions
from ..tables.levels import numbers_in, shown
from ..tables.markov import MarkovTable
from ..tables.records import require_equal_lengths
from ..tables.stack import Stack
from .incomplete import IncompleteFit

_FLAT = 1e-7  # share of the information that complete data would give
_LISTED = 3000  # records that the test of identification looks at, besides a few a parameter


class LatentFit(IncompleteFit):
    """A fit with latent variables, or of a log-linear model with missing answers.

    Attributes:
        n_parameters: The free parameters.
        n_identified: How many combinations of them the observed variables determine, near the fit.
    """

    def __init__(
        self, problem: IncompleteProblem, solution: DesignedSolution, control: Control
    ) -> None:
        self._solution, solver = solution, programme(problem, control)
        assert isinstance(solver.evidence, Expectation)
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            self._fitted = MarkovTable(solver.stack.shape, solver.carrier.cliques(solution.theta))
            shares, logs = solver.evidence.posterior(solution.theta)
            posterior = shares, logs - np.log(self._fitted.margin([]))
            super().__init__(problem, solution, control, posterior, solution.saturated)
            self.n_parameters, self.n_identified = self._counted(solver)
        mu, self._stack = solver.carrier.margins(solution.theta), solver.stack
        self.boundary = bool(((mu > 0) & (mu < 1e-6 * problem.marginal.unit)).any())
        self.nominal_df = self._n_free_cells - self.n_parameters
        if len(solution.logliks) > 1:
            self.maxima = tuple((self.deviance + 2 * (self.loglik - solution.logliks)).tolist())

    @property
    def identified(self) -> bool:
        """Whether no other parameters nearby give the observed variables the same distribution."""
        return self.n_identified == self.n_parameters

    @property
    def df(self) -> int:
        return self._n_free_cells - self.n_identified

    def class_probabilities(self, data: Any, *names: str) -> Floats:
        """For each record, the probabilities of the latent classes given its answers.

        The records run along the first axis, and then come the latent variables, or those named.
        """
        problem, shape, n = self._problem, self.table.shape, self._n_manifest
        for name in names:
            if name not in problem.latent:
                raise ModelError(unknown(name, problem.latent, "latent variable"))
        if not problem.latent:
            raise ModelError(f"'{self.model}' has no latent variable")
        records = self._records_of(data)
        completions = Completions(shape, records, np.ones(len(records)))
        shares = Expectation(problem, self._stack, completions).posterior(self._solution.theta)[0]
        axes = self.table._axes(names) or list(range(n, len(shape)))
        sizes = [shape[axis] for axis in axes]
        classes = sort_keys(sizes, completions.codes.take(axes, axis=1))
        places = completions.owner * math.prod(sizes) + classes
        sums: Any = np.bincount(places, shares, len(records) * math.prod(sizes))
        return sums.reshape(-1, *sizes)

    def _records_of(self, data: Any) -> Ints:
        raw = named_columns(data, self._manifest if isinstance(data, np.ndarray) else None)
        columns = {}
        for name in self._manifest:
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

    @cached_property
    def _n_free_cells(self) -> int:
        """The dimension of the saturated model, as far as the patterns of answers show it."""
        shape, n_totals = self.table.shape[: self._n_manifest], self._problem.marginal.n_fixed
        if self._seen_together(range(len(shape))) or math.prod(shape) > 10**8:
            return math.prod(shape) - n_totals
        return int(self._shown_effects().sum()) - n_totals

    def _counted(self, solver: Programme) -> tuple[int, int]:
        """The dimension of the model, and the rank of the scores of many possible records."""
        problem, theta, shape = self._problem, self._solution.inside, self.table.shape
        try:
            directions = solver.tangent_at(theta)
        except linalg.Breakdown:
            return (solver.columns.shape[0] - len(solver.constraints),) * 2
        patterns, rng = problem.records.patterns[0], np.random.default_rng(0)
        patterns = (
            patterns[:1] if len(patterns) == 1 else patterns[np.argsort(patterns.sum(axis=1))]
        )
        patterns = patterns[:1] if not patterns[0, : self._n_manifest].any() else patterns
        size, manifest = _LISTED + 3 * directions.shape[1], shape[: self._n_manifest]
        if math.prod(manifest) * len(patterns) <= size:
            cells = decode(manifest, np.repeat(np.arange(math.prod(manifest)), len(patterns)))
        else:
            cells = self._fitted.draw(size // 2, rng)[:, : len(manifest)]
            cells = np.concatenate([cells, sampling.uniform(manifest, size // 2, rng)])
        records = np.tile(np.array(shape, problem.records.records.dtype), (len(cells), 1))
        gaps = patterns[np.arange(len(cells)) % len(patterns), : len(manifest)]
        records[:, : len(manifest)] = np.where(gaps, manifest, cells)
        evidence = Expectation(
            problem, solver.stack, Completions(shape, records, np.ones(len(cells)))
        )
        means = evidence.means(np.nan_to_num(evidence.posterior(theta)[0]), slice(0, len(cells)))
        scores = linalg.product(means, directions)
        scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-3  # a rare record's is long
        values = linalg.spectrum(linalg.product(scores.T, scores))[0]
        return len(values), int(np.count_nonzero(values > 1e-13 * values.max(initial=0.0)))

    @cached_property
    def _variances(self) -> tuple[Floats, Floats]:
        """Directions of `theta` along the model: by their standard errors, and those that are
        flat."""
        directions, values = programme(self._problem, self._control).information_at(
            self._solution.theta
        )
        is_flat = values < _FLAT
        is_flat[: self.n_parameters - self.n_identified] = True
        return directions[:, ~is_flat] / np.sqrt(values[~is_flat]), directions[:, is_flat]

    def _spread(self, stack: Stack, J: Sparse) -> tuple[Floats, "np.ndarray"]:
        half, flat = self._variances
        require(
            24 * J.shape[0] * len(half), f"The variances of {J.shape[0]:,} cells", "ask for fewer"
        )
        crosses = [self._fitted.cross(axes, self._stack) for axes in stack.margins]
        across = J @ linalg.stack_rows(crosses, self._stack.size)
        L, mu = across @ half, np.concatenate([self._margin(a).ravel() for a in stack.margins])
        known = np.square(across @ flat).sum(axis=1) <= 1e-6 * (J.power(2) @ mu)
        if self.sampling == "poisson":
            L = np.column_stack([L, J @ mu / np.sqrt(self.table.total)])
        return L, known

    def _margin(self, axes: Sequence[int]) -> Floats:
        return self._fitted.margin(axes)

    def _draw(self, n: int, rng: np.random.Generator) -> Ints:
        return self._fitted.draw(n, rng)

    def _declared(self) -> list[Coefficient]:
        """The sizes of the classes, and each indicator's distribution within them."""
        latent, joint = self._problem.latent, self._problem.joint
        assert joint is not None
        found = [probability(latent)] if latent else []
        for name in self._manifest:
            beside = {other for names in joint.term.generators if name in names for other in names}
            if causes := [other for other in latent if other in beside]:
                found.append(probability(name, causes))
        others = [one for one in super()._declared() if not (latent and one._is_log_linear)]
        return list(dict.fromkeys([*found, *others]))

    def _shows(self, names: Names) -> bool:
        return set(names).isdisjoint(self._problem.latent)

    def _telling_margins(self) -> list[Names]:
        return [self._manifest[:4]]

    def _doubts(self) -> Iterator[str]:
        yield from super()._doubts()
        if self.identified or not self.converged:
            return
        cause = "use fewer classes, more indicators, or constraints"
        if not self._problem.latent:
            cause = "leave out the terms of variables that are never seen together"
        elif self.n_parameters > self._n_free_cells:
            cause = f"their table has only {in_figures(self._n_free_cells)} free cells, so {cause}"
        yield (
            f"The model is not identified: the observed variables determine {self.n_identified:,}"
            f" combinations of its {self.n_parameters:,} parameters; {cause}. What they leave open"
            " has no standard error"
        )

    def _notes(self) -> Iterator[str]:
        if self.boundary:
            yield "This is a boundary fit: some probability is fitted as zero, with no variance."
        yield from super()._notes()

    def _details(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("identified", "n_parameters", "n_identified")}
