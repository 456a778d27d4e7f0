"""Iterative proportional fitting, by groups of margins, with Anderson's acceleration."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.scaling import scale_rows_to, scale_to

from .. import linalg
from ..progress import out_of_time
from .representations import Representation

_MEMORY = 12  # sweeps that an extrapolation draws on
_ROUNDS = 5  # through a group's margins, for each visit to it

OnStep = Callable[[Floats, float], None]  # `theta`, and the error in the likelihood equations


@dataclass(frozen=True)
class LoglinearIterate:
    """Where proportional fitting, or Newton's method, stopped."""

    method: str
    theta: Floats
    margins: Floats
    error: float  # the worst in the likelihood equations, relative to their terms


def proportional_fitting(
    representation: Representation,
    target: Floats,
    theta: Floats,
    tol: float,
    sweeps: int,
    report: OnStep = lambda *_: None,
) -> LoglinearIterate:
    """Fit the stacked margins `target`, until the worst of their cells has relative error `tol`."""
    stack, weights = representation.stack, np.sqrt(target)
    spans = [
        np.array([(stack.starts[i], stack.starts[i] + stack.sizes[i]) for i in members])
        for members in representation.members
    ]
    total = target[stack.span(0)].sum()
    results: list[Floats] = []
    changes: list[Floats] = []
    trial = theta
    for _ in range(sweeps):
        representation.load(trial)
        values = representation.group(0)
        # A sweep cannot lower the likelihood, but an extrapolation can. Then it is dropped.
        gain = (target * (trial - theta)).sum() - values.sum() + total
        if len(results) > 1 and not gain > -1e-13 * total:
            trial, results, changes = theta, [], []
            representation.load(trial)
            values = representation.group(0)

        theta, worst = trial.copy(), 0.0
        for i, (places, span) in enumerate(zip(representation.places, spans)):
            if len(places):
                values = representation.group(i) if i else values
                rounds = _ROUNDS if len(places) > 1 else 1
                if length := representation.row_lengths.get(i):
                    rows = values.reshape(-1, length)
                    worst = max(worst, scale_rows_to(places, span, rows, target, theta, rounds))
                else:
                    worst = max(worst, scale_to(places, span, values, target, theta, rounds))
                representation.update(i, values)
        report(theta, worst)
        if worst < 10 * tol and (outcome := _measured(representation, target, theta)).error <= tol:
            return outcome
        if not np.isfinite(theta).all() or out_of_time():
            break

        results = [*results[-_MEMORY:], theta]
        changes = [*changes[-_MEMORY:], weights * (theta - trial)]
        trial = theta
        if len(results) > 1:
            mix = linalg.least_squares(np.diff(changes, axis=0).T, changes[-1])
            trial = theta - np.einsum("i,ij", mix, np.diff(results, axis=0))
    return _measured(representation, target, theta)


def margin_errors(fitted: Floats, target: Floats) -> Floats:
    """Return the error in each fitted margin cell, relative to its target."""
    return np.abs(fitted - target) / np.where(target > 0, target, 1.0)


def _measured(representation: Representation, target: Floats, theta: Floats) -> LoglinearIterate:
    fitted = representation.margins(theta)
    return LoglinearIterate("ipf", theta, fitted, float(margin_errors(fitted, target).max()))
