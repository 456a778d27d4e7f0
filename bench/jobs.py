"""The jobs that fit a model to a table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
from workloads import filled, flows, panel

import sparsemarg as sm

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def homogeneity(names):
    return sm.homogeneous(*names)


def equal_odds(names):
    return sm.equal_association(*pairwise(names))


def all_pairs(names):
    return sm.loglinear(*combinations(names, 2))


def cycle(names):
    return sm.loglinear(*pairwise((*names, names[0])))


def steady_chain(names):
    return sm.loglinear(*pairwise(names)) & sm.homogeneous(*names)


def fixed_alpha(names):
    return sm.equal(sm.cronbach_alpha(names), 0.8)


def equal_means(names):
    return sm.equal(*map(sm.mean, names))


@dataclass(frozen=True)
class Job:
    make: Callable[[], np.ndarray]  # records with levels 0, 1, ..., or a full table of counts
    model: Callable[[tuple[str, ...]], sm.Model]
    deviance: float | None  # as another program found it; else the certificate is the check
    is_table: bool = False
    tol: float = 1e-9

    def run(self, data: np.ndarray) -> sm.Fit:
        table = sm.Table.from_array(data) if self.is_table else sm.Table.from_records(data)
        return sm.fit(table, self.model(table.names), tol=self.tol)


def survey(file: str, columns: range, least: int = 1) -> np.ndarray:
    return np.loadtxt(DATA / file, int, delimiter=",", skiprows=1, usecols=columns) - least


JOBS = {
    "M1": Job(partial(survey, "body_satisfaction.csv", range(1, 8)), homogeneity, 55.7637871),
    "M2": Job(partial(survey, "acl.csv", range(30)), homogeneity, 572.6875775),
    "M3": Job(partial(panel, 6, 10, 20000), homogeneity, 36.3056632),
    "M4": Job(partial(panel, 6, 10, 20000), equal_odds, 352.1829633),
    "M5": Job(partial(panel, 20, 5, 5000), equal_odds, 216.2600715),
    "M6": Job(partial(panel, 40, 5, 100000), homogeneity, 211.5046777),
    "M7": Job(partial(flows, 20000, 2000000), homogeneity, 20012.44566),
    "D1": Job(partial(filled, 7, 10), homogeneity, 891.5112136, is_table=True),
    "D2": Job(partial(filled, 8, 10), homogeneity, None, is_table=True),
    # Its margins are below 20,000, so this tolerance meets them to the peers' 1e-6.
    "L1": Job(partial(panel, 6, 10, 200000), all_pairs, 178724.78421, tol=5e-11),
    "L2": Job(partial(panel, 30, 4, 20000), cycle, 769259.62780),
    "L3": Job(partial(survey, "body_satisfaction.csv", range(1, 8)), all_pairs, 988.8517587),
    "L4": Job(partial(filled, 8, 10), all_pairs, None, is_table=True),
    "L5": Job(partial(panel, 8, 10, 2000000), all_pairs, None),
    "J1": Job(partial(panel, 6, 10, 20000), steady_chain, None),
    "C1": Job(partial(survey, "cronbach.csv", range(1, 21), least=0), fixed_alpha, None),
    "C2": Job(partial(survey, "acl.csv", range(30)), equal_means, None),
}


def run(name: str) -> sm.Fit:
    return JOBS[name].run(JOBS[name].make())


def run_small(name: str) -> sm.Fit:
    """The same model on a small full table, for the memory that Python and its libraries take."""
    return JOBS[name].run(filled(5, 8))
