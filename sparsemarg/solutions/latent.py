"""What the solutions of parametric models for incomplete records share: a product of factors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import in_figures
from ..factors import sampling
from ..factors.evidence import Evidence
from ..inference.blanks import test_of_blanks
from ..inference.quadratic import Residuals
from ..inference.residuals import free_margins, parametric_residuals
from ..inference.sparseness import Sparseness, cell_sparseness, table_sparseness
from ..linalg import Matrix
from ..margins.cells import SparseCells, code_type, decode
from ..margins.stack import Axes, arrange, narrow
from ..models.base import Functional
from ..models.coefficients.base import functional_of
from ..models.coefficients.named import probability
from ..models.names import Names
from .incomplete import LikelihoodSolution

FLAT = 1e-7  # share of the information that complete data would give
_NOT_AT_RANDOM = 0.01  # a p-value of the blanks, below which margins cannot test the model
_LISTED = 3000  # possible records that the test of identification takes whole
_DRAWN = 300  # or else those that it draws, besides a few for each parameter


@dataclass(frozen=True, eq=False)
class LatentSolution(LikelihoodSolution, ABC):
    logliks: Floats  # that each start reached

    @property
    @abstractmethod
    def evidence(self) -> Evidence:
        """The E step of the records."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """The entries of the factors that `evidence` has, whose product is the fit up to scale."""

    @property
    @abstractmethod
    def families(self) -> Sequence[Axes]:
        """The margins on which the model places no restriction of its own."""

    @property
    @abstractmethod
    def dimensions(self) -> tuple[int, int]:
        """The model's number of parameters, and how many combinations of them are identified."""

    @property
    def log_total(self) -> float:
        """The logarithm of the sum of the product of the factors."""
        return 0.0

    @cached_property
    def record_logs(self) -> Floats:
        return self.evidence.by_record(self.values, np.empty(0, int))[1] - self.log_total

    @cached_property
    def loglik(self) -> float:
        return float(self._expected[1]) - self.problem.table.total * self.log_total

    def logs_at(self, codes: Ints) -> Floats:
        return self.evidence.of(codes).by_record(self.values, np.empty(0, int))[1]

    def completed(self, axes: Sequence[int]) -> Floats:
        evidence = self.evidence
        starts = [scope.start for scope in evidence.scopes]
        for variables, start in evidence.scopes:
            if set(axes) <= set(variables) and starts.count(start) == 1:
                shape = [evidence.shape[axis] for axis in variables]
                counts = self._expected[0][start : start + math.prod(shape)].reshape(shape)
                ordered = counts.transpose(np.argsort(variables))
                return arrange(narrow(ordered, sorted(variables), axes), axes)
        wider, values = evidence.beside([axes], self.values)
        counts = wider.expected(values, with_logs=False)[0][evidence.size :]
        return counts.reshape([evidence.shape[axis] for axis in axes])

    def product_for(self, records: Ints, columns: object) -> tuple[Evidence, Floats]:
        return self.evidence.of(records), self.values

    @cached_property
    def entropy(self) -> float:
        """The mean entropy of each latent variable given a record, as a share of its greatest."""
        axes, shape = self.table.axes(self.problem.latent), self.table.shape
        posteriors = self.evidence.posteriors([(axis,) for axis in axes], self.values)
        nats = -self.evidence.counts @ (posteriors * np.log(posteriors + 1e-300)).sum(axis=1)
        most = self.table.total * sum(math.log(shape[axis]) for axis in axes)
        return float(nats / most) if most else math.nan

    @property
    def n_parameters(self) -> int:
        return self.dimensions[0]

    @property
    def n_identified(self) -> int:
        return self.dimensions[1]

    @property
    def nominal_df(self) -> int:
        return self.n_free_cells - self.n_parameters

    @property
    def df(self) -> int:
        return self.n_free_cells - self.n_identified

    @property
    def maxima(self) -> tuple[float, ...]:
        best = -2 * self.loglik if math.isnan(self.deviance) else self.deviance
        deviances = best + 2 * np.maximum(self.loglik - self.logliks, 0.0)
        return tuple(deviances.tolist()) if len(deviances) > 1 else ()

    @property
    def starts_at_best(self) -> tuple[int, int]:
        is_best = self.logliks >= self.loglik - 1e-4 * self.problem.unit + 1e-12 * self.loglik
        return int(is_best.sum()), len(self.logliks)

    @property
    def crowding(self) -> float:
        return 0.0

    @cached_property
    def sparseness(self) -> Sparseness:
        manifest, n = tuple(range(self.n_manifest)), self.table.total
        if not self.has_blanks:
            return table_sparseness(self.fitted, manifest, self.observed_cells, self.df)
        if (size := self.table.size_of(self.manifest)) > n:
            return Sparseness.of(f"{in_figures(size)} cells for {n:,.10g} observations")
        return cell_sparseness(self.fitted.margin(manifest).ravel() * self.complete_share, self.df)

    def residuals(self) -> Iterator[Residuals]:
        records, manifest = self.problem.records, set(range(self.n_manifest))
        cells, unknown = self.observed_cells, None
        if self.has_blanks:
            if self.problem.strata or self._blanks_depend_on_answers:
                return
            unknown, codes = records.unknown, records.codes * ~records.unknown
            cells = SparseCells(
                records.shape, codes.astype(code_type(records.shape)), records.counts
            )
        seen = [tuple(axis for axis in axes if axis in manifest) for axes in self.families]
        margins, at = free_margins(self.n_manifest, seen), self.linearisation
        yield from parametric_residuals(self.problem, at, self.fitted, cells, margins, unknown)

    def assumption(self, kind: str) -> str | None:
        is_pairwise = self.has_blanks and kind != "deviance"
        return "blanks are completely at random" if is_pairwise else super().assumption(kind)

    @property
    def way_to_test(self) -> str:
        advice = "compare it with other models, by rank or by bootstrap(fit, against=larger)"
        is_barred = self.has_blanks and self._blanks_depend_on_answers
        return "its blanks are not completely at random, so " * is_barred + advice

    @cached_property
    def _blanks_depend_on_answers(self) -> bool:
        records = self.problem.records.first(self.n_manifest)
        return test_of_blanks(records, self.manifest).pvalue < _NOT_AT_RANDOM

    def parents_of(self, name: str) -> Names:
        """Return the variables that a variable's distribution is reported given."""
        return self.latent_beside.get(name, ())

    @property
    def indicators(self) -> list[str]:
        """The observed variables that depend on a latent one."""
        latent = set(self.problem.latent)
        return [name for name in self.responses if not latent.isdisjoint(self.parents_of(name))]

    def declared(self) -> list[Functional]:
        """Return the sizes of the classes, and each indicator's distribution within them."""
        latent = self.problem.latent
        found = [functional_of(probability(latent))] if latent else []
        for name in self.manifest:
            if causes := self.latent_beside.get(name):
                found.append(functional_of(probability(name, causes)))
        others = [one for one in super().declared() if not (latent and one.is_log_linear)]
        return list(dict.fromkeys([*found, *others]))

    @property
    @abstractmethod
    def generators(self) -> Sequence[Names]:
        """The variables of each of the model's factors."""

    @cached_property
    def latent_beside(self) -> dict[str, Names]:
        """The latent variables that share a factor with each observed one."""
        beside: dict[str, set[str]] = {}
        for names in self.generators:
            for name in names:
                beside.setdefault(name, set()).update(names)
        latent = self.problem.latent
        return {x: tuple(y for y in latent if y in beside.get(x, ())) for x in self.manifest}

    def shows(self, names: Names) -> bool:
        return set(names).isdisjoint(self.problem.latent)

    def residual_margins(self) -> list[Names]:
        return [self.manifest[:4]]

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if not self.convergence.converged or self.n_identified == self.n_parameters:
            return
        cause = "use fewer classes, more indicators, or constraints"
        if not self.problem.latent:
            cause = "leave out the terms of variables that are never seen together"
        elif self.n_parameters > self.n_free_cells:
            cause = f"their table has only {in_figures(self.n_free_cells)} free cells, so {cause}"
        yield (
            f"The model is not identified: the observed variables determine {self.n_identified:,}"
            f" combinations of its {self.n_parameters:,} parameters; {cause}. What they leave open"
            " has no standard error"
        )

    def notes(self) -> Iterator[str]:
        if self.boundary:
            yield "This is a boundary fit: some probability is fitted as zero, with no variance."
        yield from super().notes()

    @cached_property
    def n_free_cells(self) -> int:
        """The dimension of the saturated model, as far as the patterns of answers show it."""
        size = self.table.size_of(self.manifest)
        if size <= 10**8 and not self.seen_together(range(self.n_manifest)):
            size = int(self.shown_effects().sum())
        return size - self.table.size_of(self.problem.sampling.strata)

    @property
    def observed_cells(self) -> SparseCells:
        """The observed records, with the first level of each latent variable."""
        return self.problem.cells.listed()

    def unobserved(self, codes: Ints) -> Ints:
        """Return records of all the variables, with the latent ones made unknown."""
        records = codes.astype(self.problem.records.codes.dtype)
        records[:, self.n_manifest :] = self.table.shape[self.n_manifest :]
        return records

    def possible_records(self, n_parameters: int) -> Ints:
        """Return enough records, with the blanks that the data have, to show what is identified."""
        shape, rng = self.table.shape, np.random.default_rng(0)
        patterns, manifest = self.problem.records.patterns[0], shape[: self.n_manifest]
        patterns = patterns[np.argsort(patterns.sum(axis=1), kind="stable")]
        patterns = patterns if patterns[0, : self.n_manifest].any() else patterns[:1]
        size = _DRAWN + 3 * n_parameters
        if math.prod(manifest) * len(patterns) <= max(size, _LISTED):
            cells = decode(manifest, np.repeat(np.arange(math.prod(manifest)), len(patterns)))
        else:
            size = max(size, min(_LISTED, 20 * len(patterns)))
            cells = self.fitted.draw(size // 2, rng)[:, : len(manifest)]
            cells = np.concatenate([cells, sampling.uniform(manifest, size // 2, rng)])
        records = np.tile(np.array(shape, self.problem.records.codes.dtype), (len(cells), 1))
        gaps = patterns[np.arange(len(cells)) % len(patterns), : len(manifest)]
        records[:, : len(manifest)] = np.where(gaps, manifest, cells)
        return records

    @cached_property
    def _expected(self) -> tuple[Floats, Floats]:
        return self.evidence.expected(self.values)


def rank_of_scores(means: Floats, directions: Matrix) -> int:
    """Return the rank of some records' scores along `directions`, from their expected counts."""
    is_dense = isinstance(directions, np.ndarray)
    scores = linalg.product(means, directions) if is_dense else means @ directions
    scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-3  # a rare record's is long
    gram = linalg.product(scores.T, scores)
    shifted = gram - 1e-9 * len(scores) * np.eye(len(gram))
    if len(gram) and linalg.definite_solve(shifted, gram[0]) is not None:
        return len(gram)
    values = linalg.spectrum(gram)[0]
    return int(np.count_nonzero(values > 1e-13 * values.max(initial=0.0)))
