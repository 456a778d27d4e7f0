import io
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

import sparsemarg as sm
from sparsemarg import limits, memory
from sparsemarg.models.base import terms_of
from sparsemarg.models.text import as_model
from sparsemarg.results.table import crosstab_of


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda _: sm.Table.from_records(np.zeros((1, 10_001), int)), "10,001 variables"),
        (lambda _: sm.Table.from_array(sparse.eye_array(1, 10**7)), "10,000,000 levels"),
        (lambda _: sm.Table.from_array(np.broadcast_to(1.0, (10**5,) * 2)), "000 cells"),
        (lambda _: sm.constrain(sparse.coo_array((10**8, 4)), "A"), "000 constraints"),
        (lambda table: sm.fit(table, "right = left;" * 10**5), "characters"),
        (lambda table: sm.fit(table, sm.homogeneous(*range(5001))), "5,001 margins"),
    ],
)
def test_what_is_past_a_limit_is_refused_with_the_way_out(vision, attempt, cause):
    with pytest.raises(sm.TooLargeError, match=f"{cause}, and the limit is .*; "):
        attempt(vision)


def names(n):
    return [f"V{i}" for i in range(n)]


def csv_with_counts(n):
    text = ",".join([*names(n), "n"]) + "\n" + "a," * n + "2\n"
    return sm.read_table(io.StringIO(text), count="n")


def block(n):
    (graph,) = terms_of(sm.bidirected(list(pairwise(names(n)))))
    return graph.conditional(graph.components[0])


@pytest.mark.parametrize(
    ("most", "attempt"),
    [
        (10_000, lambda n: sm.Table.from_records(np.zeros((1, n), int))),
        (10_000, csv_with_counts),
        (5_000, lambda n: as_model(sm.homogeneous(*names(n)))),
        (5_000, lambda n: as_model(f"dag({','.join(names(n))})")),
        (1_000_000, lambda n: as_model("A = B".ljust(n))),
        (10_000_000, lambda n: sm.constrain(sparse.coo_array((n, 4)), "A")),
        (14, block),
    ],
    ids=["array", "file", "margins", "graph", "text", "constraints", "block"],
)
def test_a_limit_is_taken_and_one_more_is_refused(most, attempt):
    attempt(most)
    with pytest.raises(sm.TooLargeError, match=f"{most + 1:,} .*, and the limit is {most:,}; "):
        attempt(most + 1)


def test_pairs_of_items_count_as_margins():
    as_model(f"cronbach_alpha({','.join(names(100))}) = 0.5")
    with pytest.raises(sm.TooLargeError, match="5,050 margins"):
        as_model(f"cronbach_alpha({','.join(names(101))}) = 0.5")


def of_shape(*shape):
    levels = {name: range(size) for name, size in zip("ABCD", shape)}
    return sm.Table.from_records({name: [0] for name in levels}, levels=levels)


def test_an_array_may_have_two_billion_cells_and_no_more(monkeypatch):
    most, more = (1000, 2000, 1000), (3, 666_666_667)
    monkeypatch.setattr(memory, "available", lambda: 0)
    for shape, cause in ((most, "memory"), (more, "2,000,000,001 cells, and the limit")):
        with pytest.raises(sm.TooLargeError, match=cause):
            sm.Table.from_array(np.broadcast_to(1.0, shape))
    monkeypatch.setattr(memory, "available", lambda: 1 << 60)
    assert crosstab_of(of_shape(*most)).array_axes(list("ABC")) == [0, 1, 2]
    with pytest.raises(sm.TooLargeError, match="2,000,000,002 cells, and the limit"):
        of_shape(2, 7 * 11 * 13, 19, 52_579).to_array()


def test_constrained_margins_may_have_ten_million_cells_and_no_more(monkeypatch):
    def lowered(*_):
        raise NotImplementedError

    monkeypatch.setattr(memory, "available", lambda: 1 << 60)
    model = sm.independent("A", "B")
    monkeypatch.setattr(type(terms_of(model)[0]), "lower", lowered)
    with pytest.raises(NotImplementedError):
        sm.fit(of_shape(2000, 5000), model, method="lagrangian")
    with pytest.raises(sm.TooLargeError, match="10,000,001 constrained margin cells"):
        sm.fit(of_shape(11, 909_091), model, method="lagrangian")


def test_the_constraints_of_all_terms_count_together(vision, monkeypatch):
    monkeypatch.setattr(limits, "CONSTRAINTS", limits.Limit(3, "constraints", "use fewer"))
    sm.fit(vision, "right = left")
    with pytest.raises(sm.TooLargeError, match="4 constraints"):
        sm.fit(vision, "right = left; mean(right) = 1")


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_work_past_a_limit_on_the_process_is_too_large(kind, used, monkeypatch):
    import resource

    table, unlimited = of_shape(600, 600, 600), (resource.RLIM_INFINITY,) * 2
    limit = memory._sizes(memory._PROC / "self/status")[used] + (500 << 20)
    own = {getattr(resource, kind): (limit, limit)}
    monkeypatch.setattr(resource, "getrlimit", lambda which: own.get(which, unlimited))
    with pytest.raises(sm.TooLargeError, match=r"1.7 GB of memory, and \d+ MB is available"):
        table.to_array()


@pytest.mark.parametrize(
    "files",
    [
        {
            "self/cgroup": "0::/job/step",
            "job/step/memory.max": "max",
            "job/memory.max": "5120",
            "job/memory.stat": "anon 1024\nfile 2000",
        },
        {
            "self/cgroup": "5:cpu:/\n4:memory:/job",
            "memory/job/memory.limit_in_bytes": "5120",
            "memory/job/memory.stat": "total_cache 2000\ntotal_rss 1024",
        },
        {"self/cgroup": "0::/seen/from/outside", "memory.max": "4096"},
        {"sys/vm/overcommit_memory": "2", "meminfo": "CommitLimit: 9 kB\nCommitted_AS:  5 kB"},
    ],
    ids=["job", "job, version 1", "container", "no overcommit"],
)
def test_available_memory_is_what_a_limit_leaves(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available() == 4096
