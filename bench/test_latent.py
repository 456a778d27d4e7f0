"""Latent classes, hidden chains and a DAG with blanks beside their peers; and how they scale."""

import latent_peers
import pandas as pd
import pytest
from alone import peak_bytes
from jobs import DATA
from workloads import survey

import sparsemarg as sm

PARENTS = {
    "A1": ["gender"],
    "A2": ["gender", "A1"],
    "A3": ["A2"],
    "A4": ["education", "A3"],
    "A5": ["A3", "A4"],
}
JOBS = {  # the file, its columns, our model, and the peer
    "H2": ("bfi", "^[ACENO][1-5]$", lambda _: sm.latent_class(3), "stepmix", 3),
    "H3": ("gss_spending", "^nat", lambda _: sm.latent_class(4), "stepmix", 4),
    "H4": ("wagepan", "^u", lambda names: sm.hidden_markov(2, *names), "hmmlearn", 2),
    "H5": ("wagepan", "^o", lambda names: sm.hidden_markov(3, *names), "hmmlearn", 3),
    "H6": ("bfi", "^(A[1-5]|gender|education)$", lambda _: sm.dag(PARENTS), "pyagrum", PARENTS),
}
SIZES = {"H7": (10**5, 100), "H8": (10**6, 100), "H9": (10**4, 100), "H10": (10**4, 1000)}


def fitted(data, model):
    table = sm.Table.from_records(data, missing="ignorable", missing_values=[-9])
    return sm.fit(table, model(table.names))


def five_classes(data):
    return fitted(data, lambda _: sm.latent_class(5))


def survey_alone(people, items):
    return five_classes(survey(int(items), int(people)))


def frame_of(job):
    if not DATA.is_dir():
        pytest.skip("the survey data are absent")
    file, columns, *_ = JOBS[job]
    return pd.read_csv(DATA / f"{file}.csv").filter(regex=columns).dropna(how="all")


@pytest.mark.parametrize("job", JOBS)
def test_real_data(measure, job):
    frame = frame_of(job)
    fit, facts = measure(job, "sparsemarg", lambda: fitted(frame, JOBS[job][2]))
    facts.update(cells=fit.table.n_cells, iterations=fit.n_iter)
    assert fit.converged


@pytest.mark.parametrize("job", JOBS)
def test_the_peer(measure, slow, job):
    (*_, model, peer, argument), frame = JOBS[job], frame_of(job)
    pytest.importorskip(peer)
    reached, _ = measure(job, peer, lambda: getattr(latent_peers, peer)(frame, argument), once=True)
    if peer == "pyagrum":
        reached = latent_peers.dag_loglik(frame, PARENTS, reached)
    assert fitted(frame, model).loglik > reached - 1e-3


@pytest.mark.parametrize("job", SIZES)
def test_five_classes(measure, job):
    people, items = SIZES[job]
    data = survey(items, people)
    fit, facts = measure(job, "sparsemarg", lambda: five_classes(data), once=True)
    assert fit.converged
    facts.update(cells=fit.table.n_cells, iterations=fit.n_iter)
    if job == "H8":
        facts.update(peak_bytes=peak_bytes(survey_alone, people, items))
