"""The solution of a log-linear design with latent variables, missing answers, or both."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import in_figures
from ..factors import sampling
from ..factors.factored import JunctionTable
from ..factors.representations import representation_for
from ..inference.linearisation import DenseInformation, Linearisation
from ..inference.quadratic import Residuals
from ..inference.residuals import free_margins, parametric_residuals
from ..inference.sparseness import Sparseness, cell_sparseness, table_sparseness
from ..margins.cells import SparseCells, decode
from ..models.base import Functional
from ..models.coefficients.base import functional_of
from ..models.coefficients.named import probability
from ..models.names import Names
from ..problems.completions import Completions
from ..problems.incomplete import LatentProblem
from ..problems.likelihood import EStep, JointLikelihood
from .incomplete import IncompleteSolution

_FLAT = 1e-7  # share of the information that complete data would give
_LISTED = 3000  # records that the test of identification looks at, besides a few a parameter


@dataclass(frozen=True, eq=False)
class LatentSolution(IncompleteSolution):
    problem: LatentProblem
    theta: Floats
    inside: Floats  # a point of the model nearby, off the boundary
    logliks: Floats  # that each start reached

    @cached_property
    def fitted(self) -> JunctionTable:
        joint = self.problem.joint
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            return representation_for(joint.stack, joint.family.base).table(self.theta)

    @cached_property
    def posterior(self) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            shares, logs = self.expectation(self.problem.records).posterior(self.theta)
            return shares, logs - np.log(self.fitted.margin([]))

    def expectation(self, records: Completions) -> EStep:
        """Return the E step for any records of this table's variables."""
        return EStep(self.problem.joint, records, self.problem.joint.stack)

    @cached_property
    def n_parameters(self) -> int:
        return self._dimensions[0]

    @property
    def n_identified(self) -> int:
        return self._dimensions[1]

    @property
    def nominal_df(self) -> int:
        return self._n_free_cells - self.n_parameters

    @property
    def df(self) -> int:
        return self._n_free_cells - self.n_identified

    @cached_property
    def boundary(self) -> bool:
        mu = self.fitted.stacked(self.problem.joint.stack.margins)
        return bool(((mu > 0) & (mu < 1e-6 * self.problem.marginal.unit)).any())

    @property
    def maxima(self) -> tuple[float, ...]:
        deviances = self.deviance + 2 * (self.loglik - self.logliks)
        return tuple(deviances.tolist()) if len(deviances) > 1 else ()

    @cached_property
    def linearisation(self) -> Linearisation:
        problem = self.problem
        likelihood = JointLikelihood(problem.joint, problem.records)
        directions, values = likelihood.along_model(self.theta, observed=True)
        is_flat = values < _FLAT
        is_flat[: self.n_parameters - self.n_identified] = True
        information = DenseInformation.along(directions, values, is_flat)
        return Linearisation(
            self.fitted,
            partial(self.fitted.cross, stack=problem.joint.stack),
            information,
            problem.strata,
            scores_of=self._expected_margins,
            jacobians=partial(self.fitted.crosses, stack=problem.joint.stack),
        )

    @cached_property
    def sparseness(self) -> Sparseness:
        manifest, n = tuple(range(self.n_manifest)), self.table.total
        if not self.has_blanks:
            return table_sparseness(self.fitted, manifest, self._records, self.df)
        if prod(self.table.shape[: self.n_manifest]) > n:
            return Sparseness.of(
                f"{in_figures(self.problem.data.n_cells)} cells for {n:,.10g} observations"
            )
        return cell_sparseness(self.fitted.margin(manifest).ravel() * self.complete_share, self.df)

    def residuals(self) -> Iterator[Residuals]:
        if self.has_blanks:
            return
        joint, manifest = self.problem.joint, set(range(self.n_manifest))
        seen = [tuple(a for a in axes if a in manifest) for axes in joint.family.generators]
        is_plain = len(joint.marginal.constraints) == joint.marginal.n_fixed
        margins = free_margins(self.n_manifest, seen if is_plain else [])
        at = self.linearisation
        yield from parametric_residuals(self.problem, at, self.fitted, self._records, margins)

    def declared(self) -> list[Functional]:
        """Return the sizes of the classes, and each indicator's distribution within them."""
        latent, joint = self.problem.latent, self.problem.joint
        found = [functional_of(probability(latent))] if latent else []
        for name in self.manifest:
            beside = {other for names in joint.term.generators if name in names for other in names}
            if causes := [other for other in latent if other in beside]:
                found.append(functional_of(probability(name, causes)))
        others = [one for one in super().declared() if not (latent and one.is_log_linear)]
        return list(dict.fromkeys([*found, *others]))

    def shows(self, names: Names) -> bool:
        return set(names).isdisjoint(self.problem.latent)

    def residual_margins(self) -> list[Names]:
        return [self.manifest[:4]]

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if self.n_identified == self.n_parameters or not self.convergence.converged:
            return
        cause = "use fewer classes, more indicators, or constraints"
        if not self.problem.latent:
            cause = "leave out the terms of variables that are never seen together"
        elif self.n_parameters > self._n_free_cells:
            cause = f"their table has only {in_figures(self._n_free_cells)} free cells, so {cause}"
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
    def _n_free_cells(self) -> int:
        """The dimension of the saturated model, as far as the patterns of answers show it."""
        shape, n_totals = self.table.shape[: self.n_manifest], self.problem.marginal.n_fixed
        if self.seen_together(range(len(shape))) or math.prod(shape) > 10**8:
            return math.prod(shape) - n_totals
        return int(self.shown_effects().sum()) - n_totals

    @cached_property
    def _dimensions(self) -> tuple[int, int]:
        """The dimension of the model, and the rank of the scores of many possible records."""
        problem, theta, shape = self.problem, self.inside, self.table.shape
        likelihood = JointLikelihood(problem.joint, problem.records)
        try:
            with np.errstate(all="ignore"):
                directions = likelihood.along_model(theta, observed=False)[0]
        except linalg.Breakdown:
            return (likelihood.columns.shape[0] - len(likelihood.constraints),) * 2
        patterns, rng = problem.records.patterns[0], np.random.default_rng(0)
        patterns = (
            patterns[:1] if len(patterns) == 1 else patterns[np.argsort(patterns.sum(axis=1))]
        )
        patterns = patterns[:1] if not patterns[0, : self.n_manifest].any() else patterns
        size, manifest = _LISTED + 3 * directions.shape[1], shape[: self.n_manifest]
        if math.prod(manifest) * len(patterns) <= size:
            cells = decode(manifest, np.repeat(np.arange(math.prod(manifest)), len(patterns)))
        else:
            cells = self.fitted.draw(size // 2, rng)[:, : len(manifest)]
            cells = np.concatenate([cells, sampling.uniform(manifest, size // 2, rng)])
        records = np.tile(np.array(shape, problem.records.records.dtype), (len(cells), 1))
        gaps = patterns[np.arange(len(cells)) % len(patterns), : len(manifest)]
        records[:, : len(manifest)] = np.where(gaps, manifest, cells)
        evidence = self.expectation(Completions(shape, records, np.ones(len(cells))))
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(evidence.posterior(theta)[0])
        means = evidence.means(shares, slice(0, len(cells)))
        scores = linalg.product(means, directions)
        scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-3  # a rare record's is long
        values = linalg.spectrum(linalg.product(scores.T, scores))[0]
        return len(values), int(np.count_nonzero(values > 1e-13 * values.max(initial=0.0)))

    @property
    def _records(self) -> SparseCells:
        """The observed records, with the first level of each latent variable."""
        return self.problem.cells.listed()

    def _expected_margins(self, codes: Ints) -> Floats:
        """Return the expected margins of the design, given each record's observed variables."""
        records = codes.astype(self.problem.records.records.dtype)
        records[:, self.n_manifest :] = self.table.shape[self.n_manifest :]
        step = self.expectation(Completions(self.table.shape, records, np.ones(len(records))))
        return step.means(np.nan_to_num(step.posterior(self.theta)[0]), slice(0, len(records)))
