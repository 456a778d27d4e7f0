"""An order or scores that nobody stated are never used without a word."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest

import sparsemarg as sm

SCALE = ["never", "seldom", "often", "always"]
USES = {
    "gamma": lambda t: sm.estimate(t, sm.gamma("A", "B")),
    "tau": lambda t: sm.estimate(t, sm.kendall_tau("A", "B")),
    "kappa": lambda t: sm.estimate(t, sm.kappa("A", "B", weights="linear")),
    "local": lambda t: sm.estimate(t, sm.log_odds_ratios("A", "B")),
    "global": lambda t: sm.fit(t, sm.positive_dependence("A", "B")),
    "order": lambda t: sm.fit(t, sm.stochastic_order("A", "B")),
    "scores": lambda t: sm.fit(t, sm.linear_by_linear("A", "B")),
}


def ratings(scale):
    rng = np.random.default_rng(0)
    first = rng.integers(len(scale), size=400)
    second = np.where(rng.random(400) < 0.5, first, rng.integers(len(scale), size=400))
    return {"A": [scale[i] for i in first], "B": [scale[i] for i in second]}


@pytest.mark.parametrize("use", USES)
def test_words_in_alphabetical_order_warn_until_their_order_is_stated(use):
    with pytest.warns(
        sm.SparsemargWarning, match=r"only alphabetical.*levels=\{'[AB]': \['always'"
    ):
        USES[use](sm.Table.from_records(ratings(SCALE)))
    for order in (SCALE, sorted(SCALE)):  # any other warning is an error
        assert USES[use](sm.Table.from_records(ratings(SCALE), levels={"A": order, "B": order}))


def from_file(write, path):
    write(path)
    return sm.read_table(path)


def with_blanks(frame):
    blanks = frame.assign(A=frame["A"].mask(frame.index < 9))
    return sm.Table.from_records(blanks, missing="ignorable")


def on_dask(frame):
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame.sort_values("A"), 3, sort=False)
    return sm.Table.from_records(parts.astype("category"))


def out_and_in(table, backend="pandas"):
    return sm.Table.from_records(
        table.to_frame(backend=backend), count="count", missing="ignorable"
    )


WAYS = {
    "blanks": lambda x, _: with_blanks(x),
    "file": lambda x, path: from_file(lambda to: x.to_csv(to, index=False), path),
    "category": lambda x, _: sm.Table.from_records(x.astype("category")),
    "category with blanks": lambda x, _: with_blanks(x.astype("category")),
    "strata": lambda x, _: sm.Table.from_records(x.assign(C=x.index % 2)),
    "parquet": lambda x, path: from_file(x.astype("category").to_parquet, path),
    "dask": lambda x, _: on_dask(x),
    "crosstab": lambda x, _: sm.Table.from_array(pd.crosstab(x["A"], x["B"])),
    "groups": lambda x, _: sm.Table.from_array(x.groupby(["A", "B"]).size()),
    "sum": lambda x, _: sum(sm.Table.from_records(part) for _, part in x.groupby("A")),
    "sum with blanks": lambda x, _: with_blanks(x) + sm.Table.from_records(x),
    "pandas and back": lambda x, _: out_and_in(with_blanks(x)),
    "arrow and back": lambda x, _: out_and_in(sm.Table.from_records(x), "pyarrow"),
    "raked": lambda x, _: sm.rake(x, {"A": dict.fromkeys(SCALE, 100)}, columns=list(x)).table,
    "pickle": lambda x, _: pickle.loads(pickle.dumps(sm.Table.from_records(x))),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_doubt_survives_each_way_in(way, tmp_path):
    table = WAYS[way](pd.DataFrame(ratings(SCALE)), tmp_path / "x")
    with pytest.warns(sm.SparsemargWarning, match="only alphabetical") as said:
        sm.fit(table, sm.equal(sm.gamma("A", "B"), 0.5))
    assert {str(one.message).split()[3] for one in said} >= {"A", "B"}


@pytest.mark.parametrize(("order", "ordered"), [(SCALE, False), (sorted(SCALE), True)])
def test_a_categorical_that_is_ordered_or_not_sorted_states_its_order(order, ordered, tmp_path):
    frame = pd.DataFrame(ratings(SCALE)).astype(pd.CategoricalDtype(order, ordered))
    frame = frame.sort_values(["A", "B"])
    for table in (
        sm.Table.from_records(frame),
        from_file(frame.to_parquet, tmp_path / "x"),
        sm.Table.from_array(pd.crosstab(frame["A"], frame["B"])),
    ):
        assert table.levels["A"] == tuple(order)
        assert USES["gamma"](table)


def test_numbers_that_a_categorical_sorted_as_text_warn():
    frame = pd.DataFrame(ratings(["1", "2", "10"]), dtype="category")
    with pytest.warns(sm.SparsemargWarning, match="only alphabetical"):
        USES["gamma"](sm.Table.from_records(frame))


@pytest.mark.parametrize("scale", [SCALE, [1, 2, 3, 4]])
def test_an_arrow_dictionary_in_the_order_of_the_rows_warns(scale):
    arrow = pytest.importorskip("pyarrow")
    encoded = {name: arrow.array(x).dictionary_encode() for name, x in ratings(scale).items()}
    with pytest.warns(sm.SparsemargWarning, match="labels first appear"):
        USES["gamma"](sm.Table.from_records(encoded))


@pytest.mark.parametrize(
    "scale",
    [["a", "b", "c"], ["1 poor", "2 fair", "3 good"], ["18-24", "25-34", "35+"], ["no", "yes"]],
)
def test_a_natural_order_needs_no_statement(scale):
    assert USES["gamma"](sm.Table.from_records(ratings(scale))).estimates[0] > 0.4


def test_ranges_that_the_alphabet_misplaces_warn():
    with pytest.warns(sm.SparsemargWarning, match="only alphabetical"):
        USES["gamma"](sm.Table.from_records(ratings(["0-4", "5-9", "10-14"])))


def test_models_that_ignore_order_do_not_warn():
    table = sm.Table.from_records(ratings(SCALE))
    for model in ("A = B", "A _||_ B", "quasi_symmetry(A,B)", "kappa(A,B) = 0.5"):
        assert sm.fit(table, model).converged


def test_durations_are_in_the_order_of_their_lengths():
    days = [dt.timedelta(days=x) for x in (2, 9, 10)]
    assert sm.Table.from_records(ratings(days)).levels["A"] == tuple(days)


@pytest.mark.parametrize("codes", [[-99], [999], [9], [8, 9], [-9, -8], [-1], [-9, 99], [77, 88]])
@pytest.mark.parametrize("coefficient", [sm.mean("A"), sm.gamma("A", "B")], ids=str)
def test_codes_for_no_answer_are_pointed_out(codes, coefficient):
    records = ratings([1, 2, 3, 4, 5, *codes])
    with pytest.warns(sm.SparsemargWarning) as said:
        sm.estimate(sm.Table.from_records(records), coefficient)
    assert f"missing_values={codes}" in str(said[0].message)


@pytest.mark.parametrize(
    "scale",
    [
        range(-3, 4),
        range(11),
        [-2, -1, 1, 2],
        [-1, 1],
        [0, 1, 2, 3, 4, 5, 6, 7, 9],
        [1, 3, 5, 7, 9],
        range(90, 100),
    ],
)
def test_ordinary_scales_are_not(scale):
    records = ratings(scale)
    found = sm.estimate(sm.Table.from_records(records), sm.mean("A"))
    assert found.estimates[0] == pytest.approx(np.mean(records["A"]))


def test_weighted_kappa_takes_scores_and_says_when_it_has_none():
    table = sm.Table.from_records(records := ratings([1, 2, 5]))
    with pytest.warns(sm.SparsemargWarning, match="equally spaced"):
        sm.estimate(table, sm.kappa("A", "B", weights="quadratic"))
    a, b = np.array(records["A"]), np.array(records["B"])
    expected = 1 - np.mean((a - b) ** 2) / np.mean(np.subtract.outer(a, b) ** 2)
    found = sm.estimate(table, sm.kappa("A", "B", weights="quadratic", scores=[1, 2, 5]))
    assert found["kappa[A,B; quadratic; scores]"].estimate == pytest.approx(expected)


def test_weighted_kappa_is_the_same_whichever_rater_comes_first():
    levels = {"A": ["none", "mild", "severe"], "B": ["none", "moderate", "severe"]}
    table = sm.Table.from_array([[20, 15, 1], [2, 10, 12], [1, 2, 25]], list(levels), levels)
    with pytest.warns(sm.SparsemargWarning, match="do not settle one order"):
        found = sm.estimate(table, *(sm.kappa(*x, weights="quadratic") for x in ("AB", "BA")))
    assert found.estimates[0] == pytest.approx(found.estimates[1])


@pytest.mark.parametrize("weights", [None, "linear"])
def test_kappa_is_zero_when_one_rater_never_varies(weights):
    table = sm.Table.from_records({"A": ["yes"] * 10, "B": ["yes"] * 6 + ["no"] * 4})
    for pair in ("AB", "BA"):
        found = sm.estimate(table, sm.kappa(*pair, weights=weights))
        assert found.estimates[0] == pytest.approx(0, abs=1e-12)
