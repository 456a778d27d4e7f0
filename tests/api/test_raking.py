import csv

import dense
import numpy as np
import pandas as pd
import problems
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from workloads import panel

import sparsemarg as sm
from sparsemarg import cli
from sparsemarg.margins import cells
from sparsemarg.results.table import crosstab_of
from sparsemarg.solvers import raking


def margins(counts, *names):
    return [sm.Table.from_array(problems.table(counts).margin(*n), list(n)) for n in names]


def test_spnamur(cases):
    case = cases["spnamur_raking"]
    levels, given = case["levels"], case["input"]
    targets = [
        sm.Table.from_array(m["counts"], m["variables"], [levels[v] for v in m["variables"]])
        for m in given["margins"]
    ]
    result = sm.rake(sm.Table.from_array(given["seed"], case["columns"], levels), targets)
    assert result.converged
    assert_allclose(
        result.table.to_array().ravel(), list(case["expected"]["fitted"].values()), rtol=1e-8
    )


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("zeros", [0, 0.4, 0.7])
@pytest.mark.filterwarnings("ignore:The target for .* has no count")
def test_raking_is_a_log_linear_fit_with_the_seed_as_offset(rng, zeros, whole, monkeypatch):
    monkeypatch.setattr(cells, "_LEAST_DENSE", 0 if whole else 10**9)
    shape = (3, 4, 3, 2)
    seed = problems.counts(rng, shape, zeros / 2)
    truth = rng.random(shape) * (seed > 0) * (rng.random(shape) > zeros)
    result = sm.rake(problems.table(seed), margins(truth, "BA", "BC", "CA"))
    with np.errstate(divide="ignore"):
        expected, _ = dense.poisson(
            dense.design(shape, (0, 1), (1, 2), (0, 2)), truth, np.log(seed)
        )
    assert (result.converged, result.weights) == (True, None)
    assert_allclose(result.table.to_array().ravel(), expected, rtol=1e-6, atol=1e-9)


def test_targets_match_by_label_in_any_order_and_may_be_fractional_or_zero():
    seed = sm.Table.from_array(
        [[1, 2, 3], [4, 5, 6]], ["sex", "age"], [["f", "m"], ["young", "mid", "old"]]
    )
    by_age = sm.Table.from_array([0.25, 0, 0.75], ["age"], [["old", "mid", "young"]])
    result = sm.rake(seed, [by_age, sm.Table.from_array([0.6, 0.4], ["sex"], [["m", "f"]])])
    assert result.table.levels == seed.levels
    assert_allclose(result.table.margin("age"), [0.75, 0, 0.25])
    assert_allclose(result.table.margin("sex"), [0.4, 0.6])
    again = sm.rake(
        seed, {"sex": {"f": 0.4, "m": 0.6}, "age": {"mid": 0, "old": 0.25, "young": 0.75}}
    )
    assert_allclose(again.table.to_array(), result.table.to_array())


def test_records_get_weights_in_their_own_order_and_are_left_alone(rng):
    frame = pd.DataFrame(panel(3, 3, 500), columns=list("ABC")).assign(w=rng.random(500))
    frame.loc[7, "w"] = 0
    before, targets = frame.copy(), margins(problems.counts(rng, (3, 3, 3), 0), "AB", "C")
    result = sm.rake(frame, targets, weights="w")
    raked = frame.assign(new=result.weights, factor=result.weights / frame.w)
    assert_allclose(raked.groupby(["A", "B"]).new.sum(), targets[0].to_array().ravel())
    assert_allclose(raked.groupby("C").new.sum(), targets[1].to_array())
    assert_allclose(raked.groupby(list("ABC")).factor.std().fillna(0), 0, atol=1e-12)
    assert result.weights[7] == 0
    assert_array_equal(sm.rake(frame, targets, weights=frame.w.to_numpy()).weights, result.weights)
    pd.testing.assert_frame_equal(frame, before)


def test_a_sparse_seed_stays_sparse():
    seed = sm.Table.from_records(panel(60, 4, 5000))
    result = sm.rake(seed, {name: dict.fromkeys(range(4), 1000) for name in seed.names})
    assert (result.converged, crosstab_of(result.table).cells.n_observed) == (
        True,
        crosstab_of(seed).cells.n_observed,
    )
    assert_allclose(result.table.margin("X37"), 1000)


def test_it_stops_on_the_worst_error_and_not_on_a_stall():
    # The table hardly moves from one sweep to the next, long before the margins are right.
    seed, targets = (
        problems.table([[1, 1e-9], [1e-9, 1]]),
        {"A": {0: 1, 1: 1}, "B": {0: 1.001, 1: 0.999}},
    )
    result = sm.rake(seed, targets)
    assert_allclose(result.table.margin("A"), [1, 1], rtol=1e-9)
    assert_allclose(result.table.margin("B"), [1.001, 0.999], rtol=1e-9)
    with pytest.warns(sm.ConvergenceWarning, match="target for A is missed by"):
        assert not sm.rake(seed, targets, max_iter=2).converged


def test_targets_that_empty_a_cell_are_met_exactly():
    result = sm.rake(problems.table([[1, 1], [0, 1]]), {"A": {0: 2, 1: 3}, "B": {0: 2, 1: 3}})
    assert_allclose(result.table.to_array(), [[2, 0], [0, 3]])


def pair(counts, names):
    return sm.Table.from_array(counts, list(names))


ALIKE, UNLIKE = [[3, 1], [1, 3]], [[1, 3], [3, 1]]


@pytest.mark.parametrize(
    ("seed", "targets", "cause"),
    [
        (
            np.ones((2, 2)),
            {"A": {0: 1, 1: 2}, "B": {0: 2, 1: 2}},
            "for A and B have different totals, 3 and 4",
        ),
        (
            np.ones((2, 2, 2)),
            [pair(ALIKE, "AB"), pair([[1, 4], [2, 1]], "BC")],
            r"for \(A,B\) and \(B,C\) conflict: at B=0 they have 4 and 5",
        ),
        (
            [[1, 1], [0, 0]],
            {"A": {0: 1, 1: 2}},
            "target for A wants 2 at A=1, where the seed has nothing",
        ),
        (np.ones(2), {"A": {0: 1, 1: 1, 2: 5}}, "target for A wants a count at A=2"),
        (np.ones(2), {"A": {0: 1, "1": 0}}, "target for A lacks A=1"),
        (  # Rudas and Bergsma, Table 3
            np.ones((2, 2, 2, 2)),
            [pair(ALIKE, "AB"), pair([5, 3], "D"), pair(UNLIKE, "AC"), pair(ALIKE, "BC")],
            r"No table .* the margins \(A,B\), \(A,C\) and \(B,C\) together",
        ),
        (np.eye(2), {"A": {0: 1, 1: 2}, "B": {0: 2, 1: 1}}, "the margins A and B together"),
        (np.ones(2), {"Z": {0: 1}}, "no variable 'Z'"),
        (np.ones(2), {"A": {0: -1, 1: 1}}, "negative"),
        (np.ones(2), [np.ones(2)], "targets must be"),
    ],
)
def test_faulty_targets_are_named(seed, targets, cause):
    with pytest.raises(sm.SparsemargError, match=cause):
        sm.rake(problems.table(seed), targets)


@pytest.mark.parametrize(
    ("records", "weights", "cause"),
    [
        ({"A": [0, None, 1]}, None, "A is missing in 1 records, the first being row 1"),
        ({"A": [0, 1]}, [1, -1], "negative"),
        ({"A": [0, 1]}, [1], "differ in length"),
        ({"A": [0, 1]}, "w", "no column 'w'"),
    ],
)
def test_faulty_records_are_named(records, weights, cause):
    with pytest.raises(sm.DataError, match=cause):
        sm.rake(records, {"A": {0: 1, 1: 1}}, weights=weights)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "seed.csv").write_text('id,sex,age,w\n"a,1",f,1,1\nb,m,1,2\nc,f,2.0,1\nd,m,2,2\n')
    (tmp_path / "sex.csv").write_text("sex,people\nm,40\nf,60\n")
    (tmp_path / "age.csv").write_text("age,people\n1,25\n2,75\n")
    return ["rake", "seed.csv", "--targets", "sex.csv", "age.csv", "--weights", "w"]


def test_the_command_adds_a_column_of_weights(files, capsys, tmp_path):
    assert cli.main(files) == 0
    printed = capsys.readouterr().out
    header, *rows = csv.reader(printed.splitlines())
    assert (header, rows[0][:4]) == (["id", "sex", "age", "w", "raked"], ["a,1", "f", "1", "1"])
    assert_allclose([float(row[-1]) for row in rows], [15, 10, 45, 30])
    assert cli.main([*files, "--output", "out.csv"]) == 0
    assert (tmp_path / "out.csv").read_text() == printed


def test_the_command_writes_nothing_when_it_fails(files, capsys, tmp_path):
    (tmp_path / "out.csv").write_text("kept")
    (tmp_path / "age.csv").write_text("age,people\n1,25\n2,76\n")
    assert cli.main([*files, "--output", "out.csv"]) == 2
    assert "different totals" in capsys.readouterr().err
    assert (tmp_path / "out.csv").read_text() == "kept"


def test_a_cell_that_a_joint_target_omits_is_pointed_out():
    sample = {"sex": list("ffmmm"), "age": list("yoyoo")}
    target = {("f", "y"): 1, ("f", "o"): 2, ("m", "y"): 3}
    with pytest.warns(sm.SparsemargWarning, match="no count at sex='m', age='o'"):
        sm.rake(sample, {("sex", "age"): target})
    raked = sm.rake(sample, {("sex", "age"): target | {("m", "o"): 0}})
    assert_allclose(raked.weights, [1, 2, 3, 0, 0])


def test_weights_with_another_index_are_pointed_out():
    frame = pd.DataFrame({"sex": ["f", "f"]})
    with pytest.warns(sm.SparsemargWarning, match="by position"):
        sm.rake(frame, {"sex": {"f": 10}}, weights=pd.Series({1: 9, 0: 1}))


def test_slow_raking_that_empties_no_cell_needs_no_linear_program(monkeypatch):
    monkeypatch.setattr(raking, "_SWEEPS_BEFORE_DOUBT", 1)
    monkeypatch.delattr(raking, "minimise")
    wanted = np.array([[50.0, 0.1], [0.0, 50.0]])
    seed = sm.Table.from_array([[1, 1], [0, 1]], ["A", "B"])
    targets = [sm.Table.from_array(wanted.sum(axis=1 - i), [name]) for i, name in enumerate("AB")]
    assert_allclose(sm.rake(seed, targets).table.margin("A", "B"), wanted, rtol=1e-5)


@pytest.mark.parametrize("distance", ["raking", "linear"])
def test_a_time_limit_leaves_weights_that_say_so(rng, distance):
    a = rng.integers(0, 2, 200)
    records = {"A": a, "B": a ^ (rng.random(200) < 0.2)}
    targets = {"A": {0: 40, 1: 60}, "B": {0: 55, 1: 45}}
    with pytest.warns(sm.ConvergenceWarning, match="time_limit"):
        result = sm.rake(records, targets, distance=distance, time_limit=0)
    assert not result.converged
    assert np.isfinite(result.weights).all()
