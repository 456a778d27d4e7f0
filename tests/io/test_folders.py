"""Folders of Parquet files, Delta tables, and what Parquet does not keep."""

import sys

import pandas as pd
import pytest

import sparsemarg as sm

pl, pa, pq = map(pytest.importorskip, ["polars", "pyarrow", "pyarrow.parquet"])


def partitioned(path, *folders):
    for folder in folders:
        (path / folder).mkdir(parents=True)
        pq.write_table(pa.table({"A": ["x", "y"]}), path / folder / "part.parquet")
    return path


@pytest.mark.parametrize("sites", [["n", "s/w"], [2, 10], [0.5, 2], ["007", "7"], [False, True]])
def test_a_folder_partitioned_by_polars_is_read(sites, tmp_path):
    site = pl.Series([sites[0], *sites], strict=False)
    frame = pl.DataFrame({"site": site, "A": ["x", "y", "x"]})
    frame.write_parquet(tmp_path / "t", partition_by="site")
    table = sm.read_table(tmp_path / "t")
    assert table.levels["site"] == tuple(sites)
    assert table.margin("site", "A").tolist() == [[1, 1], [1, 0]]


@pytest.mark.parametrize(
    ("values", "options", "levels"),
    [
        (["007", "7"], {}, ("007", "7")),
        (["1.1", "1.10"], {}, ("1.1", "1.10")),
        (["10", "-2", "0.5", "4000000000"], {}, (-2, 0.5, 10, 4000000000)),
        (["a%2Fb", "1"], {}, ("1", "a/b")),
        (["01", "10"], {}, ("01", "10")),
        (["01", "10"], {"levels": {"key": [10, 1]}}, (10, 1)),
        (["1", "2"], {"levels": {"key": ["2", "1"]}}, ("2", "1")),
    ],
)
def test_partition_values_are_numbers_only_where_nothing_is_lost(values, options, levels, tmp_path):
    partitioned(tmp_path, *(f"key={value}" for value in values))
    table = sm.read_table(tmp_path, ["key"], **options)
    assert table.levels == {"key": levels}
    assert table.margin("key").tolist() == [2] * len(levels)


def test_a_partition_value_may_be_missing(tmp_path):
    partitioned(tmp_path, "k=1", "k=NA", "k=-9", "k=", "k=__HIVE_DEFAULT_PARTITION__")
    with pytest.warns(sm.SparsemargWarning, match="8 of 10 rows"):
        assert sm.read_table(tmp_path, missing_values=["NA", -9]).levels["k"] == (1,)


def test_a_writers_own_files_are_skipped_but_no_partition_is(tmp_path):
    partitioned(tmp_path, "_k=1", "_k=2", "_temporary", ".staging")
    (tmp_path / "_SUCCESS").touch()
    assert sm.read_table(tmp_path).margin("_k").tolist() == [2, 2]


@pytest.mark.parametrize("name", ["a.txt", "z.txt"])
def test_a_file_that_is_not_parquet_is_named(name, tmp_path):
    (partitioned(tmp_path, "k=1") / "k=1" / name).write_text("some notes")
    with pytest.raises(sm.DataError, match=name):
        sm.read_table(tmp_path)


@pytest.mark.parametrize("how", ["pandas", "arrow", "partitions"])
def test_an_order_that_parquet_loses_is_pointed_out(how, tmp_path):
    frame = pd.DataFrame({"grade": pd.Categorical([1, 2, 3, 1], [4, 3, 2, 1], True), "A": "x"})
    path = tmp_path / "t"
    if how == "arrow":
        pq.write_table(pa.table(frame).replace_schema_metadata(), path)
    else:
        frame.to_parquet(path, partition_cols=["grade"] if how == "partitions" else None)
    with pytest.warns(sm.SparsemargWarning, match="not kept the order.*levels={'grade'"):
        sm.read_table(path)
    assert sm.read_table(path, levels={"grade": [4, 3, 2, 1]}).margin("grade").tolist() == [
        0,
        1,
        1,
        2,
    ]
    assert sm.read_table(path, ["A"]).total == 4


def test_only_the_current_rows_of_a_delta_table_are_counted(tmp_path, monkeypatch):
    lake = pytest.importorskip("deltalake")
    monkeypatch.setattr("sparsemarg.io.delta._BATCH", 2)
    rows = pa.table(
        {"Site": ["7", "007", "7", "a/b"], "a.b": ["x", "y", "y", "z"], "n": [1, 2, 3, 4]}
    )
    for mode in ("error", "overwrite"):
        lake.write_deltalake(tmp_path, rows, mode=mode, partition_by=["Site"])
    lake.DeltaTable(tmp_path).delete("n = 4")
    table = sm.read_table(tmp_path, count="n")
    assert table.levels == {"Site": ("007", "7"), "a.b": ("x", "y")}
    assert table.to_array().tolist() == [[0, 2], [1, 3]]
    lake.DeltaTable(tmp_path).delete()
    with pytest.raises(sm.DataError, match="no records"):
        sm.read_table(tmp_path)
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text("{damaged")
    with pytest.raises(sm.DataError, match="Delta table cannot be read"):
        sm.read_table(tmp_path)


def test_a_delta_table_is_never_read_without_its_log(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    (partitioned(tmp_path / "t", "k=1") / "_delta_log").mkdir()
    with pytest.raises(sm.SparsemargError, match="pip install deltalake"):
        sm.read_table(tmp_path / "t")
    for around_or_within in (tmp_path, tmp_path / "t" / "k=1"):
        with pytest.raises(sm.DataError, match=r"Delta.*pass that folder itself"):
            sm.read_table(around_or_within)


@pytest.mark.parametrize(
    ("kind", "log"),
    [("Hudi", ".hoodie/hoodie.properties"), ("Iceberg", "metadata/v1.metadata.json")],
)
def test_other_tables_with_a_log_are_refused(kind, log, tmp_path):
    (partitioned(tmp_path, "data") / log).parent.mkdir()
    (tmp_path / log).touch()
    for path in (tmp_path, tmp_path / "data"):
        with pytest.raises(sm.DataError, match=kind):
            sm.read_table(path)
