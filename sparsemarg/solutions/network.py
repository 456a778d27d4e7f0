"""The solution of a product of conditional distributions, with any latent variables or blanks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import TooLargeError, counted, listing, warn
from ..factors.circuit import Scope
from ..factors.evidence import Evidence
from ..factors.factored import Conditional, FactoredTable
from ..inference.covariance import coordinates_of
from ..inference.delta import lowered, values_and_jacobian
from ..inference.intervals import IntervalRule
from ..inference.linearisation import DenseInformation, Linearisation
from ..inference.parameters import ParameterVector
from ..inference.quadratic import Residuals
from ..inference.residuals import independence_residuals
from ..margins.cells import DenseCells, SparseCells, code_type, decode, positions, sort_keys
from ..margins.stack import Axes, Stack
from ..memory import require
from ..models.base import Functional
from ..models.coefficients.base import functional_of
from ..models.coefficients.named import probability
from ..models.latent import ClassRegression
from ..models.names import Names
from ..models.network import NetworkTerm, Node
from ..problems.incomplete import NetworkProblem
from ..problems.information import NetworkExpansion
from .base import Solution
from .latent import FLAT, LatentSolution, rank_of_scores

VANISHED = 1e-7  # a fitted count, as a share of one observation
_MOST_RANKED = 2500  # parameters; with more, the information at the fit must show identification
# Multiplications in the information: for a summary, for a test, and before records are sampled.
_CHEAP, _TESTED, _EXACT = 10**9, 10**10, 3 * 10**10
_FEWEST = 20_000  # records in that sample


@dataclass(frozen=True, eq=False)
class NetworkSolution(LatentSolution):
    problem: NetworkProblem
    point: Floats
    least_information: float  # a lower bound on the share of it that is not missing

    @property
    def evidence(self) -> Evidence:
        if "evidence" not in self.cache:
            self.cache["evidence"] = self.problem.evidence()
        return self.cache["evidence"]

    @cached_property
    def values(self) -> Floats:
        return self.problem.network.values(self.point)

    @property
    def families(self) -> Sequence[Axes]:
        nodes = self.problem.network.nodes
        return [tuple(self.table.axes(x.parents + x.children)) for x in nodes if x.tie is None]

    @cached_property
    def fitted(self) -> FactoredTable:
        network, conditionals = self.problem.network, list[Conditional]()
        for node, scope in list(zip(network.nodes, network.scopes))[bool(network.covariates) :]:
            table = network.table_of(self.values, scope).transpose(np.argsort(scope.variables))
            is_first = not (conditionals or network.covariates)
            cells = DenseCells(table.shape, table.ravel() * (self.table.total if is_first else 1))
            parents = tuple(sorted(self.table.axes(node.parents)))
            conditionals.append(Conditional(tuple(sorted(scope.variables)), parents, cells))
        if network.covariates:
            return _Mixture(self.table.shape, [self._classes_by_covariates, *conditionals])
        return FactoredTable(self.table.shape, conditionals)

    @cached_property
    def boundary(self) -> bool:
        counts = self._expected[0][: self.problem.network.n_free]
        return bool((counts < 10 * VANISHED * self.problem.unit).any())

    @cached_property
    def dimensions(self) -> tuple[int, int]:
        network, size = self.problem.network, self.problem.network.n_parameters
        is_informed = self.least_information > 0
        is_seen = not self.problem.latent and all(
            self.seen_together(scope.variables) for scope in network.scopes
        )
        is_clear = is_informed and (not self.boundary or self.n_free_cells > 1000 * size)
        if is_seen or is_clear or not self.convergence.converged:
            return size, size
        if size > _MOST_RANKED:
            return size, min(size - (not is_informed), self.n_free_cells)
        # A point nearby, in general position.
        rng, free = np.random.default_rng(0), self.point[: network.n_free]
        free = free + 0.3 * rng.uniform(0.2, 1, len(free)) / network.totals(np.ones(len(free)))
        point = np.concatenate([free / network.totals(free), self.point[network.n_free :]])
        values, records = network.values(point), self.possible_records(size)
        if network.covariates:  # the same answers, under a few patterns of the covariates
            records = np.tile(records, (1 + 20 * size // len(records), 1))
            patterns = rng.integers(network.shape[-1], size=len(records), dtype=np.uint32)
            records = np.column_stack([records, patterns])
        basis = NetworkExpansion(network, self.evidence, point, values, 0.0).basis
        return size, rank_of_scores(self.evidence.of(records).by_record(values)[0], basis)

    @cached_property
    def linearisation(self) -> Linearisation:
        values, directions = linalg.spectrum(self._local.information)
        is_flat = values < FLAT
        if not self.boundary:
            is_flat[: self.n_parameters - self.n_identified] = True

        def scores_of(codes: Ints) -> Floats:
            records = self.unobserved(codes)
            if not self.problem.network.covariates:
                return self.evidence.of(records).by_record(self.values)[0] @ self._local.basis
            patterns = self._patterns_of(codes)
            records = np.column_stack([records, patterns.clip(0).astype(np.uint32)])
            means = self.evidence.of(records).by_record(self.values)[0]
            return (means @ self._local.basis) * (patterns >= 0)[:, None]

        return Linearisation(
            self.fitted,
            lambda axes: self._jacobians([axes]),
            DenseInformation.along(directions, values, is_flat),
            self.problem.strata,
            scores_of=scores_of,
            jacobians=self._jacobians,
            given=self._given_covariates if self.problem.network.covariates else None,
        )

    @property
    def generators(self) -> Sequence[Names]:
        return [node.parents + node.children for node in self.problem.network.nodes]

    def parents_of(self, name: str) -> Names:
        if not self._lists_nodes or name not in self.table.axis:
            return super().parents_of(name)
        return next((node.parents for node in self._nodes if name in node.children), ())

    def declared(self) -> list[Functional]:
        """Return each table of a chain once; or else the classes, and the indicators in them."""
        if not self._lists_nodes:
            return super().declared()
        first = {node.tie: node for node in reversed(self._nodes)}
        shown = [node for node in self._nodes if node.tie is None or first[node.tie] is node]
        return [functional_of(probability(node.children, node.parents)) for node in shown]

    def parameters(self, errors: str) -> ParameterVector:
        """Return the declared probabilities, after any coefficients of the classes' logits."""
        found, network = super().parameters(errors), self.problem.network
        if not (network.covariates and network.n_coefficients):
            return found
        cause, information = self.problem.latent[0], self.linearisation.information
        names = [
            f"{cause}[{label}]|{column}"
            for label in self.table.levels[cause][1:]
            for column in network.covariates.formulas.names
        ]
        local, n_later = self._local, len(self.table.levels[cause]) - 1
        T = np.einsum("ij,kl->kjil", network.covariates.whitener, np.eye(n_later))
        T = T.reshape(len(names), -1)
        rows = np.pad(T @ local.to_coefficients, [(0, 0), (len(local) - len(names), 0)])
        stack, whole = lowered(self.table, self.declared())
        G = values_and_jacobian(whole.form, self.fitted.stacked(stack.margins), stack)[1]
        values = np.concatenate([T @ self.point[network.n_free :], found.values])
        every = np.vstack([rows, G @ self._jacobians(stack.margins)])
        joined = coordinates_of(self.sampled, [*names, *found.names], values, every)
        covariance = joined.covariance
        covariance[len(names) :, len(names) :] = found.covariance
        assert isinstance(information, DenseInformation)
        is_open = np.flatnonzero(np.abs(rows @ information.flat).max(axis=1, initial=0) > 1e-6)
        covariance[is_open], covariance[:, is_open] = np.nan, np.nan
        if joined.design and found.design:
            joined.design.simple_variances[len(names) :] = found.design.simple_variances
        return replace(joined, rules=[IntervalRule()] * len(names) + list(found.rules))

    def residuals(self) -> Iterator[Residuals]:
        network = self.problem.network
        if self._is_free:
            families = [(one.variables, one.parents) for one in self.fitted.conditionals]
            yield from independence_residuals(self.problem, families, self.problem.records.unknown)
        elif not network.covariates:
            if self._work > _TESTED:
                raise TooLargeError(
                    "Its information is slow to form; test a sample of the records."
                )
            yield from super().residuals()

    def assumption(self, kind: str) -> str | None:
        is_ordered = self.has_blanks and self._is_free and kind != "deviance"
        return "blanks depend only on earlier answers" if is_ordered else super().assumption(kind)

    def counts_under(self, other: Solution) -> Floats:
        """Return the counts that another fit of the same variables gives this one's free tables."""
        network, counts = self.problem.network, np.zeros(self.problem.network.n_free)
        for node, scope in list(zip(network.nodes, network.scopes))[bool(network.covariates) :]:
            axes = other.table.axes(node.parents + node.children)
            network.table_of(counts, scope)[...] += other.exact_margin(axes)
        return counts

    def shows(self, names: Names) -> bool:
        return super().shows(names) and self.table.size_of(names) <= 10**4

    @property
    def errors_are_cheap(self) -> bool:
        return self.convergence.converged and self._work <= _CHEAP

    # With covariates, the likelihood is conditional on them.

    @property
    def responses(self) -> Names:
        given = self.problem.network.nodes[0].parents
        return tuple(name for name in self.manifest if name not in given)

    @cached_property
    def n_free_cells(self) -> int:
        if not (covariates := self.problem.network.covariates):
            return super().n_free_cells
        return len(covariates.X) * (self.table.size_of(self.responses) - 1)

    @cached_property
    def record_logs(self) -> Floats:
        logs = super().record_logs
        if not (covariates := self.problem.network.covariates):
            return logs
        return logs + np.log(covariates.patterns.counts / self.table.total)[covariates.of_records]

    @property
    def deviance(self) -> float:
        if not (covariates := self.problem.network.covariates) or self.saturated_loglik is None:
            return super().deviance
        n = covariates.patterns.counts
        return max(2 * (self.saturated_loglik - n @ np.log(n / n.sum()) - self.loglik), 0.0)

    @property
    def criteria_are_absolute(self) -> bool:
        return bool(self.problem.network.covariates) or super().criteria_are_absolute

    def logs_at(self, codes: Ints) -> Floats:
        if self.problem.network.covariates:
            codes = np.column_stack([codes, self._patterns_of(codes).clip(0).astype(np.uint32)])
        return super().logs_at(codes)

    def product_for(self, records: Ints, columns: Any) -> tuple[Evidence, Floats]:
        network = self.problem.network
        if not network.covariates:
            return super().product_for(records, columns)
        X = network.covariates.formulas.matrix(columns)
        prior = network.prior(linalg.product(X, network.covariates.whitener.T), self.point)
        records = np.column_stack([records, np.arange(len(records), dtype=np.uint32)])
        evidence = Evidence((*self.table.shape, len(records)), network.scopes, records)
        return evidence, np.concatenate([self.point[: network.n_free], prior.ravel()])

    def redrawn(self, rows: Ints, rng: np.random.Generator) -> Ints:
        if not self.problem.network.covariates:
            return super().redrawn(rows, rng)
        given, answers = self.evidence.records[rows], self.table.axes(self.responses)
        given[:, answers] = np.take(self.table.shape, answers)
        return self.evidence.of(given).completed(self.values, rng)

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        if (lost := self.problem.data.total - self.table.total) > 1e-9 * self.table.total:
            names = listing(self.problem.network.nodes[0].parents)
            yield f"{counted(round(lost), 'record')} with a blank in {names} had to be left out"

    def notes(self) -> Iterator[str]:
        if any(isinstance(term, ClassRegression) for term in self.problem.terms):
            yield "The likelihood is conditional on the covariates."
        if self.least_information < 0 and self.n_identified == self.n_parameters:
            yield (
                "The likelihood is nearly flat along some parameters at this fit, which these data"
                " hardly determine."
            )
        yield from super().notes()

    @property
    def _work(self) -> int:
        """About the multiplications that forming and decomposing the information takes."""
        return self.n_parameters * self.evidence.work + self.n_parameters**3

    @property
    def _is_free(self) -> bool:
        """Whether the model is nothing but independences among observed variables."""
        nodes = self.problem.network.nodes
        return not self.problem.latent and all(node.tie is None for node in nodes)

    @property
    def _lists_nodes(self) -> bool:
        """Whether the user's model is stated by its conditional distributions."""
        return any(isinstance(term, NetworkTerm) for term in self.problem.terms)

    @property
    def _nodes(self) -> list[Node]:
        """The nodes, with the classes taken over all the covariates."""
        first, *others = self.problem.network.nodes
        return [first._replace(parents=()), *others]

    @cached_property
    def _local(self) -> NetworkExpansion:
        least = VANISHED * self.problem.unit
        network, counts = self.problem.network, self._expected[0]
        evidence, n = self.evidence, len(self.evidence.counts)
        if (size := max(n * _EXACT // (self.n_parameters * evidence.work + 1), _FEWEST)) < n / 2:
            warn(f"The standard errors take the missing information from {size:,} of the records")
            times = np.random.default_rng(0).multinomial(size, evidence.counts / self.table.total)
            weights = times[times > 0].astype(float) * self.table.total / size
            evidence = self.problem.evidence(np.flatnonzero(times), weights)
        return NetworkExpansion(network, evidence, self.point, counts, least)

    @cached_property
    def _classes_by_covariates(self) -> Conditional:
        """The fitted counts of each pattern of the covariates in each class."""
        network = self.problem.network
        assert network.covariates is not None
        patterns, prior = (
            network.covariates.patterns,
            network.table_of(self.values, network.scopes[0]),
        )
        (n, k), shape = prior.shape, (*patterns.shape, prior.shape[1])
        codes = np.column_stack([np.repeat(patterns.codes, k, axis=0), np.tile(np.arange(k), n)])
        counts = (prior * patterns.counts[:, None]).ravel()
        cells = SparseCells(shape, codes.astype(code_type(shape)), counts)
        return Conditional((*network.covariates.axes, network.scopes[0].variables[1]), (), cells)

    def _patterns_of(self, codes: Ints) -> Ints:
        """Return the number of each record's pattern of covariates, or -1 if the fit has none."""
        covariates = self.problem.network.covariates
        assert covariates is not None
        shape, axes = (
            [size + 1 for size in covariates.patterns.shape],
            np.array(covariates.axes, int),
        )
        return positions(shape, covariates.patterns.codes, codes.take(axes, axis=1))

    def _given_covariates(self, stack: Stack, codes: Ints) -> Floats:
        """Return the probability of each cell of some margins, given each record's covariates."""
        network, patterns, blocks = self.problem.network, self._patterns_of(codes), []
        assert network.covariates is not None
        prior = (
            network.table_of(self.values, network.scopes[0])[patterns] * (patterns >= 0)[:, None]
        )
        cause, known = network.scopes[0].variables[1], network.covariates.axes
        for axes in stack.margins:
            cells = decode(stack.shape_of(axes), np.arange(math.prod(stack.shape_of(axes))))
            free = [axis for axis in axes if axis not in known and axis != cause]
            joint = self.fitted.margin([cause, *free]).reshape(prior.shape[1], -1)
            index = sort_keys(stack.shape_of(free), cells[:, [*map(axes.index, free)]].copy())
            within = (joint / joint.sum(axis=1, keepdims=True))[:, index]
            if cause in axes:
                within = within * (cells[:, axes.index(cause)] == np.arange(len(within))[:, None])
            blocks.append(linalg.product(prior, within))
            for axis in set(axes) & set(known):
                blocks[-1] *= codes[:, [axis]] == cells[:, axes.index(axis)]
        return np.hstack(blocks)

    def _jacobians(self, margins: Sequence[Axes]) -> Floats:
        """Return the derivatives of margins by the coordinates, each cell taken as a record."""
        network, shape, asked = (
            self.problem.network,
            self.table.shape,
            Stack(self.table.shape, margins),
        )
        require(24 * asked.size * network.n_free, "These standard errors", "ask for fewer")
        records = np.tile(np.array(shape, self.problem.records.codes.dtype), (asked.size, 1))
        for i, axes in enumerate(asked.margins):
            records[asked.span(i), list(axes)] = decode(
                asked.shape_of(axes), np.arange(asked.sizes[i])
            )
        scopes, values, basis = list(network.scopes), self.values, self._local.basis
        if network.covariates:  # their patterns are summed into the margin that is asked for
            root, used = self._classes_by_covariates, {axis for axes in margins for axis in axes}
            assert isinstance(root.table, SparseCells)
            kept = [i for i, a in enumerate(root.variables) if a in used or a == root.variables[-1]]
            sizes, shares = (
                [root.table.shape[i] for i in kept],
                root.table.counts / self.table.total,
            )
            cell = sort_keys(sizes, root.table.codes.take(kept, axis=1))
            sums = np.bincount(cell, shares, math.prod(sizes))
            pooling = linalg.selection(cell, shares / sums[cell], len(sums)).T
            scopes[0] = Scope(tuple(root.variables[i] for i in kept), network.n_free)
            values = np.concatenate([values[: network.n_free], sums])
            basis = sparse.vstack([basis[: network.n_free], pooling @ basis[network.n_free :]])
        means, logs = Evidence(shape, scopes, records).by_record(values)
        rows = (means @ basis) * (self.table.total * np.exp(logs))[:, None]
        return rows[np.concatenate([asked.places(axes).ravel() for axes in margins])]


class _Mixture(FactoredTable):
    """A factored table whose first conditional lists covariates, with the class last."""

    def margin(self, axes: Sequence[int]) -> Floats:
        root, *others = self.conditionals
        assert isinstance(root.table, SparseCells)
        kept = [i for i, a in enumerate(root.variables) if a in axes or a == root.variables[-1]]
        pooled = Conditional(tuple(root.variables[i] for i in kept), (), root.table.collapse(kept))
        return FactoredTable(self.shape, [pooled, *others]).margin(axes)
