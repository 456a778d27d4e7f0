"""What `make demo` runs: a classic table of 16 cells, and a generated panel of a million."""

import time

from workloads import panel

import sparsemarg as sm

print("Stuart's (1953) vision table: is the right eye as good as the left?")
print("(The first fit compiles the kernels, which are then cached.)\n", flush=True)
grades = ["best", "second", "third", "worst"]
counts = [[1520, 266, 124, 66], [234, 1512, 432, 78], [117, 362, 1772, 205], [36, 82, 179, 492]]
vision = sm.Table.from_array(counts, ["right", "left"], [grades, grades])
print(sm.fit(vision, "right = left").summary())

print("\n\nA panel of 20,000 people, with 6 waves of 10 levels: did the distribution change?\n")
records, waves = panel(6, 10, 20000), [f"T{wave}" for wave in range(1, 7)]
for _ in range(2):  # the first run may compile
    started = time.perf_counter()
    table = sm.Table.from_records(records, waves)
    fit = sm.fit(table, sm.homogeneous(*waves))
    seconds = time.perf_counter() - started
print(table, fit, f"From records to a certified fit in {1000 * seconds:.0f} ms.", sep="\n")
raise SystemExit(not fit.converged)
