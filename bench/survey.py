"""Fit every family of models to every real file that suits it, at growing widths.

    python bench/survey.py [--only PATTERN] [--seconds 10] [--memory 4000] [--all]

Each fit and its summary run in a process of their own, on one thread, with time and memory capped.
A family is widened until it is refused, stopped or not converged. That is printed, with whatever
is slow; `--all` prints every fit.
"""

import argparse
import math
import multiprocessing
import os
import re
import resource
import signal
import time
import warnings
from functools import reduce
from itertools import combinations, pairwise
from operator import and_
from pathlib import Path

import pandas as pd
from jobs import DATA, all_pairs, cycle, equal_means, equal_odds, homogeneity, steady_chain

import sparsemarg as sm
from sparsemarg.results.fit import solution_of
from sparsemarg.solvers.cost import cost_of

WIDTHS = 4, 8, 16, 32, 64, 180
_WARMING = ("labor", 4), ("smoking", 3), ("cronbach", 10)  # so that the children have the kernels
SLOW = 2.0  # seconds
# The columns of each file that are alike enough to be modelled together.
ITEMS = {
    "acl": ("acl.csv", "."),
    "bfi": ("bfi.csv", "^[ACENO][1-5]$"),
    "body": ("body_satisfaction.csv", "^(?!Gender)"),
    "cronbach": ("cronbach.csv", "^V"),
    "dna": ("dna.csv.gz", "^X"),
    "election": ("election.csv", "^(MORAL|CARES|KNOW|LEAD|DISHON|INTEL)"),
    "jester": ("jester.csv.gz", "^X"),
    "labor": ("labor_participation.csv", "."),
    "marihuana": ("marihuana_alcohol.csv", "^[MA][1-5]"),
    "married": ("nlswork.csv", "^m"),
    "nkps": ("nkps.csv", "[SM]$"),
    "nltcs": ("nltcs.csv.gz", "^X"),
    "occupation": ("wagepan.csv", "^o"),
    "plants": ("plants.csv.gz", "^X[1-9]"),
    "smoking": ("smoking.csv", "^smst"),
    "spending": ("gss_spending.csv", "^nat"),
    "union": ("wagepan.csv", "^u"),
    "verbagg": ("verbagg.csv", "^S"),
}
# Those whose variables differ, which suit only the families that do not compare them.
MIXED = {
    "adult": ("adult.csv.gz", "."),
    "evs": ("evs.csv", "."),
    "namur": ("spnamur.csv", "."),
    "rochdale": ("rochdale.csv", "."),
    "votes": ("votes.csv", "."),
}


def _pairs(coefficient, pairs):
    return lambda names: sm.equal(*(coefficient(*pair) for pair in pairs(names)))


def _every(names):
    return combinations(names, 2)


def _two_parents(names):
    return sm.dag({name: list(names[max(i - 2, 0) : i]) for i, name in enumerate(names)})


FOR_ANY = {
    "chain": lambda names: sm.loglinear(*pairwise(names)),
    "cycle": cycle,
    "all pairs": all_pairs,
    "DAG": _two_parents,
    "adjacent independent": lambda x: reduce(and_, (sm.independent(*two) for two in pairwise(x))),
    "bidirected chain": lambda names: sm.bidirected(list(pairwise(names))),
    "3 classes": lambda names: sm.latent_class(3, names),
}
FOR_ITEMS = {
    "homogeneous": homogeneity,
    "equal means": equal_means,
    "stochastic order": lambda names: sm.stochastic_order(*names),
    "adjacent association": equal_odds,
    "adjacent kappas": _pairs(sm.kappa, pairwise),
    "all correlations": _pairs(sm.correlation, _every),
    "alpha": lambda names: sm.equal(sm.cronbach_alpha(names), 0.7),
    "homogeneous chain": steady_chain,
    "hidden chain": lambda names: sm.hidden_markov(2, *names),
}


def attempt(frame, model, seconds):
    """Return what became of a fit; and its seconds, those estimated, and those of its summary."""
    options = {"count": "count"} if "count" in frame else {}
    table = sm.Table.from_records(frame, missing="ignorable", **options)
    started = time.process_time()
    try:
        fit = sm.fit(table, model(table.names), time_limit=seconds)
    except (sm.SparsemargError, MemoryError) as error:
        return f"refused: {error}", time.process_time() - started, 0.0, 0.0
    fitted, _, solution = time.process_time(), fit.summary(), solution_of(fit)
    output, failure = time.process_time() - fitted, solution.convergence.failure
    outcome = f"not converged: {failure}" if failure else "converged"
    return outcome, fitted - started, cost_of(solution.problem).seconds, output


def capped(frame, model, options):
    """Return the `attempt` of a child process, which is killed if it far outruns its time."""

    def child():
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + options.memory * 2**20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(2 * options.seconds) + 4,) * 2)
        sender.send(attempt(frame, model, options.seconds))

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    (process := context.Process(target=child)).start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        return "killed" if process.exitcode == -signal.SIGKILL else "crashed", 0, 0, 0
    finally:
        process.kill()
        process.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="a pattern for 'family, data'")
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--memory", type=int, default=4000, help="MB")
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    os.environ["SPARSEMARG_THREADS"] = "1"
    warnings.simplefilter("ignore")
    frames = {key: pd.read_csv(DATA / f).filter(regex=x) for key, (f, x) in (ITEMS | MIXED).items()}
    n_fits = n_good = 0
    for family, model in (FOR_ANY | FOR_ITEMS).items():
        suited = [key for key in frames if family in FOR_ANY or key in ITEMS]
        suited = [key for key in suited if re.search(options.only, f"{family}, {key}")]
        for key, width in _WARMING * bool(suited):
            attempt(frames[key].iloc[:, :width], model, 20)
        for key in suited:
            names = [name for name in frames[key] if name != "count"]
            for width in sorted({min(width, len(names)) for width in WIDTHS}):
                frame = frames[key].drop(columns=names[width:])
                outcome, fitting, guess, output = capped(frame, model, options)
                is_good = outcome == "converged" and max(fitting, output) <= SLOW
                n_fits, n_good = n_fits + 1, n_good + is_good
                if options.all or not is_good:
                    times = f"fit {fitting:5.2f} s (estimated {guess:.2f}), summary {output:5.2f} s"
                    print(f"{family:21} {key:10} {width:3}  {times}  {outcome[:110]}", flush=True)
                if outcome != "converged":
                    break
    print(f"{n_good} of {n_fits} fits converged, with neither fit nor summary over {SLOW:g} s.")


if __name__ == "__main__":
    main()
