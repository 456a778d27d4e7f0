"""Fit random problems with the defaults: `python bench/sweep.py [COUNT [FIRST_SEED]]`.

A fit of a small table that claims to have converged is checked against the independent statement of
its constraints, and SLSQP then tries to better it from close by. It fails if fewer than 99.9%
converge, or if any claim is false.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
from joblib import Parallel, delayed
from random_problems import problem
from scipy.linalg import qr
from scipy.optimize import approx_fprime, minimize

import sparsemarg as sm
from sparsemarg.results.fit import solution_of

SMALL = 64  # cells


def outcome(seed):
    """What became of one problem, why, and the seconds that its fit took."""
    posed, started = problem(seed), time.perf_counter()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            fit = sm.fit(posed.table, posed.model)
        except sm.SparsemargError as error:
            return "refused", str(error), time.perf_counter() - started
        seconds = time.perf_counter() - started
        if not fit.converged:
            return "not converged", solution_of(fit).convergence.failure, seconds
        if posed.table.n_cells > SMALL:
            return "converged", "", seconds
        fault = fault_of(posed, fit)
        return "false" if fault else "checked", fault, seconds


def fault_of(posed, fit):
    n, ours = posed.table.to_array().ravel(), fit.to_array().ravel() / fit.margin()

    def deviance(p):
        return 2 * n[n > 0] @ np.log(n[n > 0] / (n.sum() * p[n > 0]))

    if abs(deviance(ours) - fit.deviance) > 1e-6 * (1 + fit.deviance):
        return "the deviance is not that of the fitted table"
    if not fit.boundary and np.nanmax(np.abs(posed.violations(ours)), initial=0) > 1e-6:
        return "the constraints do not hold"
    start = 0.999 * ours + 0.001 / len(ours)

    def h(p):
        return np.append(p.sum() - 1, posed.violations(np.maximum(p, 1e-12)))

    # SLSQP needs independent constraints.
    _, R, order = qr(np.atleast_2d(approx_fprime(start, h, 1e-9)).T, pivoting=True, mode="economic")
    kept = order[: np.count_nonzero(np.abs(R.diagonal()) > 1e-4)]
    theirs = minimize(
        lambda p: deviance(p) / n.sum(),
        start,
        jac=lambda p: -2 * n / p / n.sum(),
        method="SLSQP",
        bounds=[(1e-10, 1)] * len(n),
        constraints={"type": "eq", "fun": lambda p: h(p)[kept]},
        options={"ftol": 1e-13, "maxiter": 60},
    ).x
    # A maximum that is only local is not bettered by one far away.
    counts = fit.certificate.duality_gap is not None or np.abs(theirs - ours).sum() < 0.05
    if (
        counts
        and np.abs(h(theirs)).max() < 1e-9
        and deviance(theirs) < fit.deviance * (1 - 1e-6) - 1e-4
    ):
        return f"SLSQP has {deviance(theirs):.6f} against {fit.deviance:.6f}"
    return ""


def main(count=3000, first=0):
    seeds = range(first, first + count)
    results = Parallel(-1)(delayed(outcome)(seed) for seed in seeds)
    for seed, (what, why, _) in zip(seeds, results):
        if why:
            posed = problem(seed)
            size = (
                f"{posed.table.shape[0]}^{len(posed.table.shape)}, {posed.table.total:.0f} records"
            )
            print(f"seed {seed} ({size}; {', '.join(posed.kinds)}): {what}: {why[:110]}")
    tally, seconds = Counter(what for what, *_ in results), [s for *_, s in results]
    share = (tally["converged"] + tally["checked"]) / count
    print(
        f"{share:.2%} converged; {tally['checked']} of those were checked; {tally['false']} false."
    )
    print(f"The median fit took {np.median(seconds):.3f} s, and the slowest {max(seconds):.0f} s.")
    return share < 0.999 or tally["false"] > 0


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
