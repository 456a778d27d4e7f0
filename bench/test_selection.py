"""The search among decomposable models, beside the hill climbing of pgmpy and of pyAgrum."""

import multiprocessing
import time
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from alone import peak_bytes
from jobs import DATA

import sparsemarg as sm

FILES = {"N1": "plants", "N2": "dna", "N3": "bbc"}
CHORDALYSIS = {"N1": 493504.24, "N2": 260557.55, "N3": 842076.98}  # its BIC
PATIENCE = 300  # seconds for a peer; the ratio is then a lower bound
SMOOTHING = 1.0

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the data are not in ../shared/data")


def split(job):
    """The rows to learn from, and those held out."""
    frame = pd.read_csv(DATA / f"{FILES[job]}.csv.gz")
    is_held = frame.pop("split") != "train"
    return frame[~is_held], frame[is_held]


def select(frame):
    return sm.select_model(sm.Table.from_records(frame, levels=dict.fromkeys(frame, (0, 1))))


def run(job):
    select(split(job)[0])


def by_pgmpy(frame):
    from pgmpy.causal_discovery import HillClimbSearch

    search = HillClimbSearch("bic-d", return_type="dag", show_progress=False)
    return list(search.fit(frame.astype("category")).causal_graph_.edges)


def by_pyagrum(frame):
    import pyagrum

    learner = pyagrum.BNLearner(frame.loc[:, frame.nunique() > 1].astype(str))
    learner.useGreedyHillClimbing().useScoreBIC().useNoPrior()
    return [tuple(map(learner.nameFromId, arc)) for arc in learner.learnDAG().arcs()]


def timed(learn, frame):
    warnings.simplefilter("ignore")
    learn(frame.iloc[:, 1:4])  # its imports
    started = time.perf_counter()
    return learn(frame), time.perf_counter() - started


def scores_of(arrows, train, held):
    """A DAG's BIC, and its mean log-likelihood of the held-out rows under our smoothing."""
    (graph := nx.empty_graph(train, nx.DiGraph)).add_edges_from(arrows)
    bic = mean = 0.0
    for name in graph:
        family = [*graph.predecessors(name), name]
        cells = [x[family].to_numpy() @ 2 ** np.arange(len(family))[::-1] for x in (train, held)]
        n = np.bincount(cells[0], minlength=2 ** len(family)).reshape(-1, 2)
        exact, smooth = (
            (x / x.sum(axis=1, keepdims=True)).ravel() for x in (n + 1e-300, n + SMOOTHING / n.size)
        )
        bic += len(n) * np.log(len(train)) - 2 * np.log(exact[cells[0]]).sum()
        mean += np.log(smooth[cells[1]]).mean()
    return bic, mean


@pytest.mark.parametrize("job", FILES)
def test_ours(job, measure, scored):
    train, held = split(job)
    found, facts = measure(job, "sparsemarg", lambda: select(train))
    facts.update(cells=found.fit.table.n_cells, peak_bytes=peak_bytes(run, job))
    assert sm.select_model(sm.Table.from_records(train)).fit.bic <= CHORDALYSIS[job]
    mean = found.fit.log_probabilities(held, smoothing=SMOOTHING).mean()
    scored(job, "sparsemarg", found.fit.bic, mean)


@pytest.mark.parametrize("job", ["N1", "N2"])
@pytest.mark.parametrize(("who", "learn"), [("pyAgrum", by_pyagrum), ("pgmpy", by_pgmpy)])
def test_peer(job, who, learn, slow, timed_elsewhere, scored):
    train, held = split(job)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            arrows, seconds = pool.apply_async(timed, (learn, train)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            timed_elsewhere(job, who := f"{who}, unfinished", PATIENCE)
            scored(job, who, np.nan, np.nan)
            return
    timed_elsewhere(job, who, seconds)
    assert arrows
    scored(job, who, *scores_of(arrows, train, held))
