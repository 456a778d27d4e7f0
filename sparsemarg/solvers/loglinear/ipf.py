"""Iterative proportional fitting, by groups of margins, with Anderson's acceleration."""

import numpy as np

from sparsemarg_kernels.jit import Floats
from sparsemarg_kernels.scaling import scale_to

from ... import linalg
from .carriers import Carrier
from .outcome import Outcome, Report

_MEMORY = 12  # sweeps that an extrapolation draws on
_ROUNDS = 5  # through a group's margins, for each visit to it


def proportional_fitting(
    carrier: Carrier, target: Floats, theta: Floats, tol: float, sweeps: int, report: Report
) -> Outcome:
    """Fit the stacked margins `target`, until the worst of their cells has relative error `tol`."""
    stack, weights = carrier.stack, np.sqrt(target)
    spans = [
        np.array([(stack.starts[i], stack.starts[i] + stack.sizes[i]) for i in members])
        for members in carrier.members
    ]
    total = target[stack.span(0)].sum()
    results: list[Floats] = []
    changes: list[Floats] = []
    trial = theta
    for _ in range(sweeps):
        carrier.load(trial)
        values = carrier.group(0)
        # A sweep cannot lower the likelihood, but an extrapolation can. Then it is dropped.
        gain = (target * (trial - theta)).sum() - values.sum() + total
        if len(results) > 1 and not gain > -1e-13 * total:
            trial, results, changes = theta, [], []
            carrier.load(trial)
            values = carrier.group(0)

        theta, worst = trial.copy(), 0.0
        for i, (places, span) in enumerate(zip(carrier.places, spans)):
            if len(places):
                values = carrier.group(i) if i else values
                rounds = _ROUNDS if len(places) > 1 else 1
                worst = max(worst, scale_to(places, span, values, target, theta, rounds))
                carrier.update(i, values)
        report(theta, worst)
        if worst < 10 * tol and (outcome := _measured(carrier, target, theta)).error <= tol:
            return outcome
        if not np.isfinite(theta).all():
            break

        results = [*results[-_MEMORY:], theta]
        changes = [*changes[-_MEMORY:], weights * (theta - trial)]
        trial = theta
        if len(results) > 1:
            mix = linalg.least_squares(np.diff(changes, axis=0).T, changes[-1])
            trial = theta - np.einsum("i,ij", mix, np.diff(results, axis=0))
    return _measured(carrier, target, theta)


def errors(fitted: Floats, target: Floats) -> Floats:
    """Relative to the target, in each margin cell."""
    return np.abs(fitted - target) / np.where(target > 0, target, 1.0)


def _measured(carrier: Carrier, target: Floats, theta: Floats) -> Outcome:
    fitted = carrier.margins(theta)
    return Outcome("ipf", theta, fitted, float(errors(fitted, target).max()))
