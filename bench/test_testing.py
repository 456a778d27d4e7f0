"""The default test beside the fit that it is of."""

import time
from functools import partial
from statistics import median

import pytest
from jobs import JOBS
from settings import TESTS
from test_jobs import input_of

ROUNDS = 5


@pytest.mark.parametrize("name", [*(name for name in JOBS if name.startswith("M")), "chain"])
def test_default_test(name, beside_fit):
    if name == "chain":
        fit = partial(TESTS["chain, 20 x 4, 1,000"].fit, 0)
    else:
        fit = partial(JOBS[name].run, input_of(name))
    times = []
    for _ in range(ROUNDS + 1):  # a fit keeps its test, so each round fits again
        started, fitted, between = time.perf_counter(), fit(), time.perf_counter()
        assert fitted.test().kind != "none"
        times.append((between - started, time.perf_counter() - between))
    beside_fit(name, fitted.test().kind, *map(median, zip(*times[1:])))
