"""Simulate the size and power of `fit.test()` and the coverage of intervals, and print the tables.

    python bench/calibrate.py [--samples 500] [--only PATTERN]

The exit status is 1 if any setting misses its target, other than the known `LIMITS`.
"""

import argparse
import math
import re
import sys
import warnings
from collections import Counter

import numpy as np
from joblib import Parallel, delayed
from jobs import DATA
from settings import INTERVALS, LIMITS, TESTS

SIZE, COVERAGE = (0.02, 0.08), (0.93, 0.97)
HEADS = (
    "| Model, variables x levels, records | Default test | Rejected | `pvalue` rejected | Target |",
    "| Coefficient, model, records | Warned | Covered | Covered, if not warned | Target |",
)


def rejections(setting, seeds):
    """Return the kinds of default test, and how often it and `pvalue` reject at 5%."""
    kinds, pvalues = Counter(), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for fit in map(setting.fit, seeds):
            kinds[fit.test().kind] += 1
            is_slow = (
                "completed" in repr(fit.table) and fit.table.n_cells > 10**5
            )  # the saturated fit
            pvalues.append((fit.test().pvalue, math.nan if is_slow else fit.pvalue))
    return kinds, *np.where(
        np.isnan(pvalues).all(axis=0), np.nan, np.less(pvalues, 0.05).mean(axis=0)
    )


def coverage(quantity, seeds):
    """Return whether each sample's 95% interval covers the truth, and whether it warns."""
    truth, found = quantity.truth(), []
    for seed in seeds:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            lower, upper = quantity.estimate(seed).interval()
        found.append((lower <= truth <= upper, any("may be poor" in str(x.message) for x in said)))
    return np.array(found).T


def test_row(name, seeds):
    kinds, default, classical = rejections(setting := TESTS[name], seeds)
    low, high = SIZE if setting.power is None else (setting.power, 1)
    shown = ", ".join(kind for kind, n in kinds.most_common() if n >= len(seeds) / 20)
    return [
        name,
        shown,
        f"{default:.1%}",
        f"{classical:.1%}".replace("nan%", ""),
    ], low <= default <= high


def interval_row(name, seeds):
    covered, warned = coverage(INTERVALS[name], seeds)
    quiet = covered[~warned].mean() if warned.mean() < 0.5 else math.nan
    figures = [f"{warned.mean():.0%}", f"{covered.mean():.1%}", f"{quiet:.1%}".replace("nan%", "")]
    return [name, *figures], math.isnan(quiet) or COVERAGE[0] <= covered.mean() <= COVERAGE[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--only", default="", help="a pattern for the names of the settings")
    parser.add_argument("--workers", type=int, default=-1)
    options, n_missed = parser.parse_args(), 0
    run = Parallel(options.workers, return_as="generator")
    for head, row, settings in zip(HEADS, (test_row, interval_row), (TESTS, INTERVALS)):
        names = [name for name in settings if re.search(options.only, name)]
        names = [name for name in names if "real items" not in name or DATA.is_dir()]
        print(f"\n{head}\n|---|--:|--:|--:|---|")
        for cells, is_met in run(delayed(row)(name, range(options.samples)) for name in names):
            verdict = "met" if is_met else "not reached" if cells[0] in LIMITS else "missed"
            print("|", " | ".join(cells), f"| {verdict} |", flush=True)
            n_missed += verdict == "missed"
    return min(n_missed, 1)


if __name__ == "__main__":
    sys.exit(main())
