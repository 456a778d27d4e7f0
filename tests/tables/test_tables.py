from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from workloads import panel

import sparsemarg as sm
from sparsemarg import limits
from sparsemarg.margins.cells import DenseCells, SparseCells
from sparsemarg.results.table import crosstab_of

RECORDS = {"A": ["b", "a", "b", "b"], "B": [10, 9, 9, 10]}


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        (RECORDS, None),
        ({name: np.array(values) for name, values in RECORDS.items()}, None),
        ({name: pd.Series(values) for name, values in RECORDS.items()}, None),
        (pd.DataFrame({"id": range(4), **RECORDS}), ["A", "B"]),
        (pl.DataFrame(RECORDS), None),
        (pl.LazyFrame(RECORDS), None),
        (list(zip(*RECORDS.values())), ["A", "B"]),
        (pd.DataFrame(RECORDS).to_records(index=False), None),
    ],
)
def test_every_form_of_records_gives_the_same_table(data, columns):
    table = sm.Table.from_records(data, columns)
    assert table.levels == {"A": ("a", "b"), "B": (9, 10)}
    assert (table.names, table.shape, table.n_cells, table.total) == (("A", "B"), (2, 2), 4, 4)
    assert_array_equal(table.to_array(), [[1, 0], [1, 2]])


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, np.uint64, np.float64, ">i4"])
@pytest.mark.parametrize("gap", [1, 40])
def test_an_array_of_records_is_counted(rng, dtype, gap):
    codes = rng.integers(4, size=(200, 3))
    table = sm.Table.from_records((codes * gap + 3).astype(dtype))
    expected = np.zeros((4, 4, 4))
    np.add.at(expected, tuple(codes.T), 1)
    assert table.levels["X3"] == tuple(range(3, 4 * gap + 3, gap))
    assert_array_equal(table.to_array(), expected)


def test_frequency_rows_add_up_and_may_be_fractional():
    table = sm.Table.from_records({"A": [1, 2, 1, 3], "w": [0.5, 2, 1.25, 0]}, count="w")
    assert table.levels == {"A": (1, 2, 3)}
    assert_array_equal(table.to_array(), [1.75, 2, 0])


def test_hundreds_of_variables_need_no_flat_index(rng):
    records = panel(300, 3, 400)[rng.integers(400, size=1000)]
    records[:5, -1] = (records[:5, -1] + 1) % 3
    table = sm.Table.from_records(records)
    assert table.n_cells == 3**300
    stored = dict(
        zip(map(tuple, crosstab_of(table).cells.codes.tolist()), crosstab_of(table).cells.counts)
    )
    assert stored == Counter(map(tuple, records.tolist()))
    assert table.margin("X300", "X2")[1, 0] == np.sum((records[:, 299] == 1) & (records[:, 1] == 0))


@pytest.mark.parametrize(("fill", "form"), [(0.1, SparseCells), (0.9, DenseCells)])
def test_both_forms_of_storage_answer_alike(rng, fill, form):
    counts = rng.random((9, 8, 7, 10)) * (rng.random((9, 8, 7, 10)) < fill)
    table = sm.Table.from_array(counts, list("abcd"))
    assert isinstance(crosstab_of(table).cells, form)
    assert_array_equal(table.to_array(), counts)
    assert_allclose(table.margin("d", "a", "c"), np.einsum("abcd->dac", counts))
    assert_allclose(table.margin(["b", "a"]), np.einsum("abcd->ba", counts))
    assert table.margin() == pytest.approx(counts.sum())


def test_a_table_shares_no_memory_with_its_caller():
    counts = np.ones((70, 70))
    table = sm.Table.from_array(counts)
    counts[:] = 5
    table.to_array()[:] = 7
    assert (table.to_array() == 1).all()


def test_numbers_sort_as_numbers_even_as_text():
    table = sm.Table.from_records({"A": ["10", "9", "x", "-1"], "B": [2.0, "b", 10, 2]})
    assert table.levels == {"A": ("-1", "9", "10", "x"), "B": (2, 10, "b")}


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"A": pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"])}),
        pd.DataFrame({"A": pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"], ordered=True)}),
        {"A": pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"])},
        pl.DataFrame({"A": pl.Series(["hi", "lo"], dtype=pl.Enum(["lo", "mid", "hi"]))}),
    ],
)
def test_a_categorical_keeps_its_order_and_unused_levels(data):
    table = sm.Table.from_records(data)
    assert table.levels == {"A": ("lo", "mid", "hi")}
    assert_array_equal(table.to_array(), [1, 0, 1])


def test_given_levels_set_the_order():
    table = sm.Table.from_records(RECORDS, levels={"B": [10, 11, 9]})
    assert_array_equal(table.margin("B"), [2, 0, 2])


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, pd.NaT, "", "refused"])
def test_incomplete_rows_are_dropped_with_a_warning_and_leave_no_level(gap):
    data = {"A": [1, 2, gap, 1], "B": [1, 2, 3, 2]}
    with pytest.warns(sm.SparsemargWarning, match=r"1 of 4 rows .* in A \(1\)") as caught:
        table = sm.Table.from_records(data, missing_values=["refused"])
    assert caught[0].filename == __file__
    assert table.levels == {"A": (1, 2), "B": (1, 2)}
    assert "1 row with a missing value was dropped" in sm.fit(table, "A = B").summary()


def test_a_column_that_looks_like_counts_is_pointed_out():
    with pytest.warns(sm.SparsemargWarning, match="count='Freq'"):
        sm.Table.from_records({"A": [1, 2], "Freq": [10, 20]})


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (RECORDS, {"columns": ["a"]}, r"no column 'a' \(did you mean 'A'\?\)"),
        (RECORDS, {"count": "n"}, "no column 'n'"),
        (RECORDS, {"columns": ["A", "A"]}, "A is there twice"),
        (RECORDS, {"levels": {"C": [1]}}, "no variable 'C'"),
        (RECORDS, {"levels": {"A": ["a"]}}, "A holds 'b', not among its levels"),
        (RECORDS, {"levels": {"A": ["a", "b", "a"]}}, "list 'a' twice"),
        (RECORDS, {"count": "A"}, "'b', which is not a number"),
        (RECORDS, {"missing": "keep"}, "'drop', 'error' or"),
        ({"A": [1, None]}, {"missing": "error"}, "1 of 2 rows have a missing value"),
        ({"A": [None]}, {}, "empty"),
        ({"A": []}, {}, "empty"),
        ({}, {}, "no variables"),
        (np.empty((0, 2), int), {}, "empty"),
        ({"A": [1, 2], "B": [1]}, {}, "A has 2 and B has 1"),
        ({"A": [[1], [2]]}, {}, "no label"),
        ({"A": [1, 2], "n": [1, -2]}, {"count": "n"}, r"row 1 .* negative \(-2\)"),
        ({"A": [1, 2], "n": [np.inf, 1]}, {"count": "n"}, "is inf; counts must be finite"),
        ({"A": [1, 2], "n": [np.nan, 1]}, {"count": "n"}, "NaN"),
        ({"A": [1, 2], "n": [0, 0]}, {"count": "n"}, "every count is zero"),
        (np.ones((3, 2), int), {"columns": ["A"]}, "2 columns, and 1 are named"),
        (np.ones((2, 2, 2)), {}, "from_array"),
        ("panel.csv", {}, "read_table"),
    ],
)
def test_bad_records_name_the_cause(data, options, cause):
    with pytest.raises(sm.DataError, match=cause):
        sm.Table.from_records(data, **options)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, -1]],), r"cell \(0, 1\) is negative"),
        (([[1, np.nan]],), r"is missing \(or NaN\); counts must be finite"),
        (([np.inf],), "is inf"),
        (([[0, 0]],), "every count is zero"),
        (([],), "empty"),
        (([[1, 2], [3]],), "regular array"),
        (([1e308, 1e308],), "rescale"),
        ((np.ma.masked_less([1, 2], 2),), "masked"),
        (([[1]], ["A"]), "2 axes, and 1 are named"),
        (([1, 2], ["A"], {"A": ["x"]}), "2 levels, and 1 labels"),
    ],
)
def test_bad_arrays_name_the_cause(arguments, cause):
    with pytest.raises(sm.DataError, match=cause):
        sm.Table.from_array(*arguments)


def test_an_array_too_large_to_hold_is_refused_with_its_size():
    table = sm.Table.from_records(panel(20, 10, 500))
    fit = sm.fit(table, "X1 = X2")
    for ask in (table.to_array, fit.to_array, fit.residuals, fit.standard_errors):
        with pytest.raises(sm.TooLargeError, match=r"1\.0e\+20 cells .* bytes .*margin"):
            ask()


@pytest.mark.parametrize(
    "tabulate",
    [
        lambda x: sm.Table.from_records({"A": x}),
        lambda x: sm.Table.from_records(x[:, None]),
        lambda x: sm.Table.from_records({"A": pd.Categorical(x)}),
        lambda x: sm.Table.from_records(
            {"A": [*x, None, "", -9]}, missing="ignorable", missing_values=-9
        ),
        lambda x: sm.Table.from_records({"A": [0]}, levels={"A": x}),
        lambda x: sm.Table.from_array(x),
        lambda x: sm.Table.from_array(pd.Series(x)),
        lambda x: sum(
            sm.Table.from_records({"A": [*half, None]}, missing="ignorable")
            for half in np.array_split(x, 2)
        ),
    ],
)
def test_the_limit_on_levels_is_held_at_its_edge(tabulate, monkeypatch):
    monkeypatch.setattr(limits, "LEVELS", replace(limits.LEVELS, most=5000))
    assert tabulate(np.arange(5000)).shape == (5000,)
    with pytest.raises(sm.TooLargeError, match="5,001 levels, and the limit is 5,000"):
        tabulate(np.arange(5001))
