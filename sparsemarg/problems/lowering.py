"""The one function that turns a table and a model into a problem."""

from collections.abc import Collection

from ..errors import ModelError
from ..models.base import Model, terms_of
from ..models.relational import Relational
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from .base import Problem, Sampling
from .bidirected import BidirectedProblem, lower_bidirected
from .graph import GraphProblem, lower_graph
from .incomplete import lower_incomplete
from .loglinear import LoglinearProblem, lower_loglinear
from .marginal import MarginalProblem, lower_marginal
from .relational import RelationalProblem, lower_relational


def lower(
    data: Crosstab, model: Model, sampling: Sampling, kinds: Collection[type[Problem]]
) -> Problem | None:
    """Return the most specific problem, of these `kinds`, that states the model; or `None`.

    Incomplete data have only one form, and a log-linear design keeps any constraints beside it, so
    the result may also be of another kind.
    """
    problem: Problem | None = None
    if sampling.scheme == "poisson" and any(isinstance(t, Relational) for t in terms_of(model)):
        if RelationalProblem in kinds and not isinstance(data, IncompleteCrosstab):
            problem = lower_relational(data, model, sampling)
        if problem is None:
            is_complete = not isinstance(data, IncompleteCrosstab)
            alone = "is fitted alone, with method='auto' and no latent variable"
            why = alone if is_complete else "needs complete records"
            raise ModelError(f"A relational model for intensities {why}")
        return problem
    problem = lower_incomplete(data, model, sampling, kinds)
    if problem is None and GraphProblem in kinds:
        problem = lower_graph(data, model, sampling)
    if problem is None and BidirectedProblem in kinds:
        problem = lower_bidirected(data, model, sampling)
    if problem is None and RelationalProblem in kinds:
        problem = lower_relational(data, model, sampling)
    if problem is None and LoglinearProblem in kinds:
        problem = lower_loglinear(data, model, sampling, insist=MarginalProblem not in kinds)
    if problem is None and MarginalProblem in kinds:
        problem = lower_marginal(data, model, sampling, is_whole=True)
    return problem
