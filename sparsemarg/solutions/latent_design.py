"""The solution of a log-linear design with latent variables, missing answers, or both."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.evidence import Evidence
from ..factors.factored import JunctionTable
from ..factors.representations import representation_for
from ..inference.linearisation import DenseInformation, Linearisation
from ..margins.stack import Axes
from ..models.names import Names
from ..problems.incomplete import LatentProblem
from ..problems.likelihood import EStep, JointLikelihood
from .latent import FLAT, LatentSolution, rank_of_scores


@dataclass(frozen=True, eq=False)
class LatentDesignSolution(LatentSolution):
    problem: LatentProblem
    theta: Floats
    inside: Floats  # a point of the model nearby, off the boundary

    @cached_property
    def fitted(self) -> JunctionTable:
        joint = self.problem.joint
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            return representation_for(joint.stack, joint.family.base).table(self.theta)

    @property
    def evidence(self) -> Evidence:
        return self._step.evidence

    @cached_property
    def values(self) -> Floats:
        with np.errstate(all="ignore"):
            return self._step.scaled(self.theta)[0]

    @cached_property
    def log_total(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(self.fitted.margin([]))) - self._step.scaled(self.theta)[1]

    @property
    def families(self) -> Sequence[Axes]:
        joint = self.problem.joint
        is_plain = len(joint.marginal.constraints) == joint.marginal.n_fixed
        return joint.family.generators if is_plain else []

    @cached_property
    def boundary(self) -> bool:
        mu = self.fitted.stacked(self.problem.joint.stack.margins)
        return bool(((mu > 0) & (mu < 1e-6 * self.problem.unit)).any())

    @cached_property
    def linearisation(self) -> Linearisation:
        problem = self.problem
        likelihood = JointLikelihood(problem.joint, problem.records)
        directions, values = likelihood.along_model(self.theta, observed=True)
        is_flat = values < FLAT
        is_flat[: self.n_parameters - self.n_identified] = True
        return Linearisation(
            self.fitted,
            partial(self.fitted.cross, stack=problem.joint.stack),
            DenseInformation.along(directions, values, is_flat),
            problem.strata,
            scores_of=lambda codes: self._means(self.unobserved(codes), self.theta),
            jacobians=partial(self.fitted.crosses, stack=problem.joint.stack),
        )

    @property
    def generators(self) -> Sequence[Names]:
        return self.problem.joint.term.generators

    @cached_property
    def dimensions(self) -> tuple[int, int]:
        likelihood = JointLikelihood(self.problem.joint, self.problem.records)
        try:
            with np.errstate(all="ignore"):
                directions = likelihood.along_model(self.inside, observed=False)[0]
        except linalg.Breakdown:
            return (likelihood.columns.shape[0] - len(likelihood.constraints),) * 2
        means = self._means(self.possible_records(directions.shape[1]), self.inside)
        return directions.shape[1], rank_of_scores(means, directions)

    @cached_property
    def _step(self) -> EStep:
        return EStep(self.problem.joint, self.problem.records, self.problem.joint.stack)

    def _means(self, records: Ints, theta: Floats) -> Floats:
        """Return the expected margins of the design, given each of some records."""
        values = self._step.scaled(theta)[0]
        return self.evidence.of(records).by_record(values, np.arange(len(theta)))[0]
