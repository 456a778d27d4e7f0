"""Dataframes, labelled arrays and Parquet, in and out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sparsemarg as sm
from sparsemarg.results.table import crosstab_of

pl, pa, pq = map(pytest.importorskip, ["polars", "pyarrow", "pyarrow.parquet"])

ORDER = ("low", "mid", "high")
COUNTS = [[0, 1], [0, 0], [2, 1]]


@pytest.fixture
def frame():
    grade = pd.Categorical(["high", "low", "high", "high"], ORDER, ordered=True)
    return pd.DataFrame({"grade": grade, "year": [10, 20, 10, 20]}, index=[7, 3, 5, 1])


def as_polars(frame):
    grade = pl.Series(list(frame["grade"]), dtype=pl.Enum(ORDER))
    return pl.DataFrame({"grade": grade, "year": list(frame["year"])})


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def assert_is_the_table(table):
    assert table.levels == {"grade": ORDER, "year": (10, 20)}
    assert_array_equal(table.to_array(), COUNTS)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame.copy, as_polars, as_arrow, lambda frame: as_polars(frame).lazy()]
)
def test_a_categorical_keeps_its_order_and_its_unused_levels(frame, convert):
    assert_is_the_table(sm.Table.from_records(convert(frame)))


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_parquet(path),
        lambda frame, path: frame.to_parquet(path, row_group_size=1),
        lambda frame, path: as_polars(frame).write_parquet(path),
    ],
)
def test_parquet_keeps_them_too(frame, write, tmp_path):
    write(frame, path := tmp_path / "data.parquet")
    assert_is_the_table(sm.read_table(path))


def test_a_polars_categorical_has_no_order_of_its_own(tmp_path):
    frame = pl.DataFrame({"A": pl.Series(["b", "c", "a"], dtype=pl.Categorical)})
    frame.write_parquet(path := tmp_path / "data.parquet")
    assert sm.Table.from_records(frame).levels == sm.read_table(path).levels == {"A": tuple("abc")}


def test_the_names_of_partition_folders_are_a_column(frame, tmp_path):
    frame.to_parquet(tmp_path / "data", partition_cols=["year"])
    assert_is_the_table(sm.read_table(tmp_path / "data"))


def test_damaged_parquet_is_a_data_error(frame, tmp_path):
    frame.to_parquet(path := tmp_path / "data.parquet")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(sm.DataError, match="Parquet file cannot be read"):
        sm.read_table(path)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_nulls_are_missing_in_every_library(make):
    with pytest.warns(sm.SparsemargWarning, match="2 of 4 rows"):
        table = sm.Table.from_records(make({"A": [1, None, 2, 2], "B": ["x", "y", None, "y"]}))
    assert table.levels == {"A": (1, 2), "B": ("x", "y")}


def test_crosstabs_series_and_xarray_bring_their_labels(frame):
    crosstab = pd.crosstab(frame["grade"], frame["year"], dropna=False)
    series = frame.groupby(["grade", "year"], observed=True).size()
    array = pytest.importorskip("xarray").DataArray(
        COUNTS, {"grade": list(ORDER), "year": [10, 20]}
    )
    for counts in (crosstab, series, array):
        assert_is_the_table(sm.Table.from_array(counts))


def test_the_totals_of_a_crosstab_are_left_out():
    crosstab = pd.crosstab(pd.Series([1, 1, 2], name="A"), [[0, 1, 1]], margins=True)
    with pytest.warns(sm.SparsemargWarning, match="holds the totals"):
        assert sm.Table.from_array(crosstab).total == 3


def test_integer_labels_are_never_positions():
    counts = pd.DataFrame([[9, 1], [2, 5]], index=[1, 0], columns=[0, 1])
    fit = sm.fit(sm.Table.from_array(counts, ["A", "B"]), "A = B")
    assert fit.deviance == pytest.approx(2 * (9 * np.log(9 / 7) + 5 * np.log(5 / 7)))
    table = sm.Table.from_records(pd.DataFrame({1: ["x", "y", "y"], 0: ["u", "u", "u"]}))
    assert_array_equal(table.margin(1), [1, 2])


def test_a_sparse_array_stays_sparse():
    table = sm.Table.from_array(sparse.coo_array(([2, 3, 1], ([0, 5, 5], [1, 7, 7])), (10**5,) * 2))
    assert (table.n_cells, table.margin("X1")[5], crosstab_of(table).cells.n_observed) == (
        10**10,
        4,
        2,
    )


@pytest.mark.parametrize("backend", ["pandas", "polars", "pyarrow"])
def test_a_table_comes_back_from_its_frame(frame, backend):
    out = sm.Table.from_records(frame).to_frame(backend=backend)
    assert_is_the_table(sm.Table.from_records(out, count="count"))


def test_a_fit_gives_a_labelled_frame(vision):
    fit = sm.fit(vision, "right = left")
    out = fit.to_frame("left", "right").set_index(["left", "right"])
    assert out.loc[(1, 0), "observed"] == 266
    assert_allclose(out["fitted"], fit.margin("left", "right").ravel())
    assert_allclose(out["standard_error"], fit.standard_errors("left", "right").ravel())
    assert_allclose(out["residual"], fit.residuals("left", "right").ravel())


def test_tables_add_by_name_and_by_label(rng):
    records = rng.integers(0, 9, (60, 3))
    parts = [sm.Table.from_records(part, list("ABC")) for part in np.split(records[:30], 5)]
    total = sum(parts) + sm.Table.from_records(records[30:, ::-1], list("CBA"))
    whole = sm.Table.from_records(records, list("ABC"))
    assert total.levels == whole.levels
    assert_array_equal(total.to_array(), whole.to_array())
    with pytest.raises(sm.DataError, match="one lacks C"):
        whole + sm.Table.from_records(records[:, :2], list("AB"))


@pytest.mark.parametrize(
    "make",
    [
        np.array,
        pd.Series,
        pd.Categorical,
        pl.Series,
        pa.array,
        lambda x: pd.Series(x, dtype="Float32"),
    ],
)
def test_a_label_is_the_same_in_single_precision(make):
    table = sm.Table.from_records({"a": make(np.array([0.1, 2.0, 0.1], np.float32))})
    assert table.levels["a"] == (0.1, 2)


def test_series_with_different_indexes_are_pointed_out():
    with pytest.warns(sm.SparsemargWarning, match="a and b have different indexes"):
        sm.Table.from_records({"a": pd.Series(["x", "y"]), "b": pd.Series(["p", "q"], [1, 0])})
