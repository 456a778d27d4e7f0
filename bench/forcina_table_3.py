"""Forcina's Table 3: how often three tests reject Aitchison-Silvey independence when it holds.

`python bench/forcina_table_3.py [REPLICATES]` prints our rates beside his, and fails if any two
differ by more than simulation error. He used 40,000 replicates, which take some minutes.
"""

import sys

import numpy as np
from joblib import Parallel, delayed

import sparsemarg as sm

BASKETS = [0, 374, 3684, 233, 991, 41, 607, 46]
LEVELS, TESTS, HIS_REPLICATES = np.array([0.1, 0.05, 0.01]), ("D_M", "L", "G"), 40_000
PUBLISHED = {  # percentages, by level and then by test
    200: [[10.05, 10.05, 9.78], [5.09, 5.00, 4.97], [0.95, 0.96, 1.14]],
    1000: [[9.99, 9.95, 9.93], [4.97, 4.98, 4.92], [1.05, 1.05, 1.04]],
    5000: [[10.01, 9.99, 9.98], [4.94, 4.95, 4.96], [0.99, 0.97, 1.03]],
}


def fit(counts):
    return sm.fit(sm.Table.from_array(np.reshape(counts, (2, 2, 2))), sm.aitchison_silvey())


def pvalues(tables):
    return [[tests[name].pvalue for name in TESTS] for tests in (fit(n).tests for n in tables)]


def main(replicates=HIS_REPLICATES):
    truth, rng, worst = fit(BASKETS).to_array().ravel() / sum(BASKETS), np.random.default_rng(1), 0
    print("     n  level  " + "".join(f"{name:>16}" for name in TESTS))
    for size, published in PUBLISHED.items():
        batches = np.array_split(rng.multinomial(size, truth, replicates), 20)
        found = np.concatenate(Parallel(-1)(delayed(pvalues)(tables) for tables in batches))
        for level, his in zip(LEVELS, published):
            ours = 100 * (found < level).mean(axis=0)
            error = 100 * np.sqrt(level * (1 - level) * (1 / replicates + 1 / HIS_REPLICATES))
            worst = max(worst, np.abs(ours - his).max() / error)
            pairs = "".join(f"{a:8.2f} ({b:5.2f})" for a, b in zip(ours, his))
            print(f"{size:6,}  {level:5.0%}  {pairs}", flush=True)
    print(f"The largest difference is {worst:.1f} standard errors.")
    return worst > 3.3  # which one of 27 passes by chance in about 3 runs of 100


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
