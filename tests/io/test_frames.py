"""Dataframes, labelled arrays and Parquet, in and out."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sparsemarg as sm
from sparsemarg.io.fields import Padded
from sparsemarg.io.frames import write_csv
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


def test_only_the_columns_in_use_of_a_lazy_frame_are_computed():
    frame = pl.LazyFrame({"A": ["x", "y", "y"], "w": [1, 1, 3], "unused": ["1", "2", "three"]})
    frame = frame.with_columns(pl.col("unused").cast(pl.Int64))
    assert_array_equal(sm.Table.from_records(frame, ["A"], count="w").margin("A"), [1, 4])
    assert_allclose(sm.rake(frame, {"A": {"x": 2, "y": 8}}, weights="w").weights, [2, 2, 6])
    with pytest.raises(sm.DataError, match="lazy frame cannot be computed"):
        sm.Table.from_records(frame)
    with pytest.raises(sm.DataError, match=r"no column 'B'.*A, w and unused"):
        sm.Table.from_records(frame, ["B"])


def test_an_arrow_dictionary_keeps_its_order_in_a_batch_and_in_pandas(frame):
    table = as_arrow(frame)
    assert_is_the_table(sm.Table.from_records(table.to_batches()[0]))
    assert_is_the_table(sm.Table.from_records(table.to_pandas(types_mapper=pd.ArrowDtype)))


def test_chunks_with_different_dictionaries_keep_one_order():
    chunks = [
        pa.DictionaryArray.from_arrays(codes, labels, ordered=True)
        for codes, labels in [([0, 1, 2], ["low", "high", None]), ([2, 2], ORDER)]
    ]
    with pytest.warns(sm.SparsemargWarning, match="1 of 5 rows"):
        table = sm.Table.from_records({"A": pa.chunked_array(chunks)})
    assert (table.levels["A"], table.margin("A").tolist()) == (ORDER, [1, 0, 3])


def test_a_lazy_polars_column_may_have_any_name_and_width():
    columns = {"A": [1, 2], "*": [3, 4], "^A$": [5, 6]}
    frame = pl.LazyFrame(columns, dict.fromkeys(columns, pl.Int128))
    table = sm.Table.from_records(frame, ["^A$"], count="*")
    assert (table.levels, table.total) == ({"^A$": (5, 6)}, 7)


@pytest.mark.filterwarnings("error")
def test_a_dask_frame_with_integer_names_is_raked():
    frame = pytest.importorskip("dask.dataframe").from_pandas(
        pd.DataFrame([[0, 1], [1, 1], [1, 3]]), 2
    )
    assert_allclose(sm.rake(frame, {0: {0: 2, 1: 8}}, weights=1).weights, [2, 2, 6])


@pytest.mark.parametrize("make", [np.array, pd.Series, pl.Series, pa.array])
def test_durations_are_the_same_labels_in_any_library(make):
    table = sm.Table.from_records({"A": make(np.array([2, 10], "m8[D]").astype("m8[ns]"))})
    assert table.levels["A"] == (pd.Timedelta(days=2), pd.Timedelta(days=10))


@pytest.mark.parametrize(
    "compute",
    [
        lambda data, a, b, w: sm.rake(data, {a: {0: 40, 1: 60}}, weights=w).weights,
        lambda data, a, b, w: sm.rake(data, {a: {0: 4, 1: 6}}, columns=[b, a]).table.margin(b),
        lambda data, a, b, w: (
            sm.fit(sm.Table.from_records(data), sm.stochastic_order(a, b)).deviance
        ),
        lambda data, a, b, w: sm.Table.from_records(data, count=w, levels={a: [1, 0]}).margin(a),
        lambda data, a, b, w: sm.fit(sm.Table.from_records(data), sm.dag({w: {a, b}})).deviance,
        lambda data, a, b, w: (
            sm.fit_many(sm.Table.from_records(data), sm.independent(b, w), by=a)[1].deviance
        ),
    ],
)
def test_integer_column_names_work_like_text(compute, rng):
    numbered = pd.DataFrame(rng.integers([0, 0, 1], [2, 2, 5], (100, 3)))
    expected = compute(numbered.set_axis(["a", "b", "w"], axis=1), "a", "b", "w")
    assert_allclose(compute(numbered, 0, 1, 2), expected)


@pytest.mark.parametrize(
    "label", ["one\rtwo", "\rone", "one\r", "a\r\nb", " a", "a ", "a\t", ' "a" ', "=a ", "a;b;c"]
)
@pytest.mark.filterwarnings("ignore:.*look alike")
def test_a_label_comes_back_from_csv(label, tmp_path):
    table = sm.Table.from_array([[1, 2], [3, 4.5]], ["A;B;C", "D\rE"], [[label, "a"]] * 2)
    table.to_csv(path := tmp_path / "table.csv")
    back = sm.read_table(path, count="count")
    assert back.names == table.names
    assert set(back.levels["D\rE"]) == {label, "a"}
    assert_array_equal((table + back).to_array(), 2 * table.to_array())


def test_rows_are_written_with_the_spaces_that_were_quoted():
    write_csv(out := io.BytesIO(), [["a ", Padded("a "), "b\rc", "1,5"]], ";")
    assert out.getvalue() == b'a ;"a ";"b\rc";1,5\n'


def in_form(form, columns, rng, path):
    """Return a table of integer columns, shuffled, of random dtypes, in one of 11 containers."""
    dtypes = ["int8", "uint8", "uint64", "float32", "float64", "object", "Int16", "Float64"]
    dtypes += ["category", "int32[pyarrow]"]
    frame = pd.DataFrame(columns).astype({name: rng.choice(dtypes) for name in columns})
    frame = frame.sample(frac=1, random_state=rng)[rng.permutation(np.array(list(columns), object))]
    named = frame.rename(columns=str)
    arrow = as_arrow(named)
    if form == 0:
        named.to_csv(path, index=False)
    elif form == 1:
        pq.write_table(arrow, path, row_group_size=70)
    elif form == 2:
        pq.write_to_dataset(arrow, path, partition_cols=arrow.column_names[:1])
    if form < 3:
        return sm.read_table(path, list(frame))
    if form == 3:
        return sm.Table.from_records(frame.to_numpy(), list(frame))
    if form == 4:
        return sm.Table.from_array(frame.astype(int).value_counts().sort_index())
    polars = pl.DataFrame({name: named[name].tolist() for name in named})
    lists = {name: list(frame[name]) for name in frame}
    chunks = pa.concat_tables([arrow[:9], arrow[9:]])
    return sm.Table.from_records([frame, lists, arrow, chunks, polars, polars.lazy()][form - 5])


def test_a_fit_does_not_change_with_dtype_container_row_order_or_names(rng, tmp_path):
    def fitted(table, a, b, c):
        model = sm.homogeneous(a, b) & sm.equal(sm.gamma(a, c), sm.correlation(b, c))
        fit = sm.fit(table, model)
        return [fit.deviance, fit.df, *fit.margin(a, b, c).ravel()]

    values = rng.choice([2, 10, 100], (3, 400))
    expected = fitted(sm.Table.from_records(values.T, list("ABC")), *"ABC")
    pool = np.array([0, 1, 2, "a", "a.b", "two words", "größe", "x:y", "`", "mean"], object)
    for i in range(22):
        names = rng.choice(pool, 3, replace=False)
        table = in_form(i % 11, dict(zip(names, values)), rng, tmp_path / str(i))
        assert_allclose(fitted(table, *names), expected, rtol=1e-6)
