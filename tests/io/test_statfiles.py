import bz2
import datetime
import gzip
import io
import json
import sys
import warnings
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sparsemarg as sm
from sparsemarg import cli
from sparsemarg.io import statfiles
from sparsemarg.io.counting import Options

pyreadstat = pytest.importorskip("pyreadstat")

AGREE = {3: "Agree", 1: "Disagree", 2: "Neutral"}
WRITERS = {
    "sav": pyreadstat.write_sav,
    "packed.sav": lambda *a, **k: pyreadstat.write_sav(*a, row_compress=True, **k),
    "zsav": lambda *a, **k: pyreadstat.write_sav(*a, compress=True, **k),
    "por": pyreadstat.write_por,
    "dta": pyreadstat.write_dta,
    "old.dta": lambda *a, **k: pyreadstat.write_dta(*a, version=8, **k),
    "xpt": pyreadstat.write_xport,
    "old.xpt": lambda *a, **k: pyreadstat.write_xport(*a, file_format_version=5, **k),
}


@pytest.fixture
def write(tmp_path):
    def write(columns, labels=None, kind="sav", **more):
        more |= {"variable_value_labels": labels} if labels else {}
        WRITERS[kind](pd.DataFrame(columns), str(tmp_path / "survey"), **more)
        return tmp_path / "survey"

    return write


def counts(path, *columns, **options):
    """Return the levels of the first variable, in order, each with its count."""
    table = sm.read_table(path, columns or None, **options)
    array = table.to_array()
    totals = array.reshape(len(array), -1).sum(axis=1)
    return list(zip(table.levels[table.names[0]], totals))


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("chunk", [4, 6, 1000])
def test_every_format_is_told_by_content_and_read_in_chunks(write, monkeypatch, kind, chunk):
    monkeypatch.setattr(statfiles, "_CHUNK_VALUES", 2 * chunk)
    columns = {"A": [3, 1, 2] * 4, "B": list("xxyz") * 3, "UNUSED": range(12)}
    table = sm.read_table(write(columns, kind=kind), ["A", "B"])
    expected = sm.Table.from_records(columns, ["A", "B"])
    assert table.levels == expected.levels
    assert (table.to_array() == expected.to_array()).all()


@pytest.mark.parametrize("kind", ["sav", "por", "dta", "xpt"])
def test_files_may_be_packed_or_streamed(write, monkeypatch, kind):
    data = write({"A": [1, 2, 2]}, kind=kind).read_bytes()
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("survey", data)
    for packed in (data, gzip.compress(data), bz2.compress(data), zipped.getvalue()):
        assert counts(io.BytesIO(packed)) == [(1, 1), (2, 2)]
    (further := io.BytesIO(b"before" + data)).seek(6)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=further))
    assert counts("-") == [(1, 1), (2, 2)]


@pytest.mark.parametrize("name", ["$FL2", "HEADER RECORD", "<stata_dta>", "SPSS PORT FILE"])
def test_text_that_starts_like_such_a_file_is_text(name):
    assert counts(io.BytesIO(f"{name}\n{'1' * 80}\n".encode())) == [(int("1" * 80), 1)]


@pytest.mark.parametrize("kind", ["sav", "zsav", "dta", "old.dta"])
def test_labels_are_levels_in_the_order_of_their_codes_used_or_not(write, kind):
    path = write({"q": [3, 1, 3]}, {"q": AGREE}, kind)
    assert counts(path) == [("Disagree", 1), ("Neutral", 0), ("Agree", 2)]


def test_the_order_of_codes_is_stated_even_where_it_is_alphabetical(write):
    labels = {1: "bad", 2: "fair", 3: "good"}
    path = write({"a": [1, 2, 3] * 3, "b": np.repeat([1, 2, 3], 3)}, {"a": labels, "b": labels})
    assert sm.fit(sm.read_table(path), "gamma(a,b) = 0").converged


@pytest.mark.parametrize("chunk", [1, 2, 100])
@pytest.mark.parametrize("missing", ["drop", "ignorable"])
def test_unlabelled_codes_keep_their_places_in_any_chunks(write, monkeypatch, chunk, missing):
    monkeypatch.setattr(statfiles, "_CHUNK_VALUES", chunk)
    path = write({"q": [3, 5, 7, 2, 6, 4, 8, 0]}, {"q": {1: "Not at all", 7: "Very"}})
    levels = sm.read_table(path, missing=missing).levels["q"]
    assert levels == (0, "Not at all", 2, 3, 4, 5, 6, "Very", 8)


@pytest.mark.parametrize("model", ["linear_by_linear(a,b)", "kappa(a,b,weights=linear) = 0"])
def test_scoring_uneven_codes_by_position_warns(write, tmp_path, model):
    labels = {name: {0: "Never", 1: "Weekly", 4: "Often"} for name in "ab"}
    path = write({"a": [0, 1, 4] * 3, "b": np.repeat([0, 1, 4], 3)}, labels)
    with pytest.warns(sm.SparsemargWarning, match="scored by position"):
        fit = sm.fit(sm.read_table(path, missing="ignorable"), model)
    fit.table.save(tmp_path / "saved")
    assert sm.load(tmp_path / "saved").levels["a"] == ("Never", "Weekly", "Often")
    by_code = sm.read_table(path, levels=dict.fromkeys("ab", (0, 1, 4)))
    assert sm.fit(by_code, "mean(a) = mean(b)").converged


def test_codes_that_share_a_label_are_kept_apart(write):
    path = write({"q": [1, 2, 3, 3]}, {"q": {1: "Yes", 2: "Other", 3: "Other "}})
    with pytest.warns(sm.SparsemargWarning, match="one label for several codes"):
        assert counts(path) == [("Yes", 1), ("Other (2)", 1), ("Other (3)", 2)]
    with pytest.raises(sm.DataError, match=r"holds 'Other \(2\)' and 'Other \(3\)'"):
        counts(path, levels={"q": ["Yes", "Other"]})
    with pytest.warns(sm.SparsemargWarning, match="3 of 4 rows"):
        assert counts(path, missing_values=["Other"]) == [("Yes", 1)]
    with pytest.warns(sm.SparsemargWarning, match="2 of 4 rows"):
        assert counts(path, missing_values=["Other (3)"]) == [("Yes", 1), ("Other (2)", 1)]


def test_a_label_that_is_a_number_is_not_taken_for_a_code(write):
    path = write({"kids": [1, 2, 2, 3, 3, 3]}, {"kids": {1: "0", 2: "1", 3: "2+"}})
    assert counts(path) == [(0, 1), (1, 2), ("2+", 3)]
    assert counts(path, levels={"kids": ["2+", "1", 0]}) == [("2+", 3), ("1", 2), (0, 1)]
    assert counts(path, levels={"kids": [1, 2, 3]}) == [(1, 1), (2, 2), (3, 3)]
    with pytest.warns(sm.SparsemargWarning, match="2 of 6 rows"):
        assert counts(path, missing_values=[1]) == [(0, 1), ("2+", 3)]
    assert counts(write({"q": [1, 2, 2]}, {"q": {1: "2"}})) == [(2, 1), ("2 (no label)", 2)]


def test_missing_codes_and_ranges_of_spss_are_missing(write):
    labels = {"q": {-1: "Not asked", 1: "Yes", 2: "No", 98: "Unsure", 99: "Refused"}}
    ranges = {"q": [-1, {"lo": 90, "hi": float("inf")}]}
    path = write({"q": [1, 2, -1, 95, 99, np.nan]}, labels, missing_ranges=ranges)
    with pytest.warns(sm.SparsemargWarning, match="4 of 6 rows"):
        assert counts(path) == [("Yes", 1), ("No", 1)]


def test_extended_missing_values_of_stata_are_missing(write):
    labels = {"q": {1: "Yes", 2: "No", "a": "Refused"}}
    path = write({"q": [1, 2, "a", "z"]}, labels, "dta", missing_user_values={"q": ["a", "z"]})
    with pytest.warns(sm.SparsemargWarning, match="2 of 4 rows"):
        assert counts(path) == [("Yes", 1), ("No", 1)]


def test_text_has_labels_missing_codes_and_blanks(write):
    labels = {"s": {"m": "Man", "f": "Woman", "x": "Refused", "": "Not asked"}}
    path = write({"s": ["m", "f", "x", "", "  ", "k"]}, labels, missing_ranges={"s": ["x"]})
    with pytest.warns(sm.SparsemargWarning, match="3 of 6 rows"):
        assert counts(path) == [("Woman", 1), ("k", 1), ("Man", 1)]


@pytest.mark.parametrize("order", [["Agree", "Disagree"], [3, 1], ["Agree", 1]])
@pytest.mark.parametrize("absent", ["Neutral", 2, "2"])
def test_levels_and_missing_values_take_labels_or_codes(write, order, absent):
    path = write({"q": [1, 2, 3, 3]}, {"q": AGREE})
    with pytest.warns(sm.SparsemargWarning, match="1 of 4 rows"):
        found = counts(path, levels={"q": order}, missing_values=[absent])
    assert found == list(zip(order, [2, 1]))


@pytest.mark.parametrize("kind", ["sav", "dta", "xpt"])
@pytest.mark.parametrize(
    "times",
    [
        [datetime.date(2021, 5, 1), datetime.date(2020, 1, 2)],
        [datetime.datetime(2021, 5, 1, 9, 30), datetime.datetime(2020, 1, 2, 8)],
        [datetime.time(9, 30), datetime.time(8)],
    ],
)
def test_dates_and_times_are_labels_in_their_own_order(write, kind, times):
    with pytest.warns(sm.SparsemargWarning, match="1 of 3 rows"):
        found = counts(write({"t": [*times, None], "n": 1.0}, kind=kind), "t")
    assert found == [(times[1], 1), (times[0], 1)]


def test_single_precision_keeps_its_decimals(tmp_path):
    pd.DataFrame({"x": np.float32([0.1, 0.7])}).to_stata(tmp_path / "x", write_index=False)
    assert counts(tmp_path / "x") == [(0.1, 1), (0.7, 1)]


def test_an_encoding_overrides_that_of_the_file(write):
    path = write({"s": ["@od#"]}, kind="old.dta")
    path.write_bytes(path.read_bytes().replace(b"@od#", "Łodź".encode("cp1250")))
    assert counts(path, encoding="windows_1250") == [("Łodź", 1)]
    with pytest.raises(sm.DataError, match=r"pass the encoding"):
        counts(path, encoding="utf8")
    with pytest.raises(sm.DataError, match="no encoding 'klingon'"):
        counts(path, encoding="klingon")


def test_needed_columns_that_are_no_variables_have_no_labels(write, monkeypatch):
    columns = {"q": [1, 3], "n": [2, 5], "psu": [1, 9], "area": ["a", ""], "unused": [0, 0]}
    labels = {"q": AGREE, "n": {2: "Pair"}, "psu": {1: "First"}, "area": {"a": "North"}}
    path, seen = write(columns, labels, missing_ranges={"psu": [9]}), {}
    count_columns = statfiles.count_columns
    monkeypatch.setattr(Options, "needed", lambda _, names: [*names, "n", "psu", "area"])
    monkeypatch.setattr(
        statfiles, "count_columns", lambda raw, *rest: seen.update(raw) or count_columns(raw, *rest)
    )
    assert counts(path, "q", count="n") == [("Disagree", 2), ("Neutral", 0), ("Agree", 5)]
    assert list(seen) == ["q", "n", "psu", "area"]
    np.testing.assert_array_equal(seen["psu"], [1, np.nan])
    assert list(seen["area"]) == ["a", None]


def test_a_missing_count_names_its_row_in_any_chunk(write, monkeypatch):
    monkeypatch.setattr(statfiles, "_CHUNK_VALUES", 4)
    path = write({"q": [1, 2, 3, 4], "n": [1, 1, 1, 99]}, missing_ranges={"n": [99]})
    with pytest.raises(sm.DataError, match="row 3 of the column n is missing"):
        counts(path, count="n")


@pytest.mark.parametrize("name", ["survey.sas7bcat", "FORMATS.SAS7BCAT"])
def test_a_sas_catalogue_beside_the_file_gives_the_labels(write, tmp_path, monkeypatch, name):
    # pyreadstat writes neither of these formats, so a transport file stands in for the data.
    stand_in = str(write({"q": [1, 3]}, kind="xpt", variable_format={"q": "AGREE8."}))
    catalogue = SimpleNamespace(value_labels={"AGREE.": AGREE | {"A": "No", np.nan: "Blank"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, catalogue))
    monkeypatch.setattr(
        pyreadstat, "read_sas7bdat", lambda _, **choices: pyreadstat.read_xport(stand_in, **choices)
    )
    path = tmp_path / "survey.sas7bdat.gz"
    path.write_bytes(gzip.compress(bytes(12) + bytes.fromhex("c2ea8160b31411cf")))
    assert counts(path) == [(1, 1), (3, 1)]
    (tmp_path / name).touch()
    assert counts(path) == [("Disagree", 1), ("Neutral", 0), ("Agree", 1)]


@pytest.mark.parametrize("kind", ["sav", "packed.sav", "zsav", "por", "dta", "old.dta"])
@pytest.mark.parametrize("share", [0.2, 0.8])
def test_a_file_that_is_cut_short_is_refused(write, kind, share):
    data = write({"A": np.arange(500.0), "B": 1}, kind=kind).read_bytes()
    with pytest.raises(sm.DataError, match="copy or save it again"):
        sm.read_table(io.BytesIO(data[: int(share * len(data))]))


def test_a_transport_file_that_is_cut_short_is_doubted(write):
    data = write({"A": [1, 2] * 50}, kind="old.xpt").read_bytes()
    with pytest.warns(sm.SparsemargWarning, match="cut short"):
        sm.read_table(io.BytesIO(data[:-96]))


@pytest.mark.parametrize("kind", ["xpt", "old.xpt"])
def test_a_transport_file_of_several_data_sets_is_refused(write, kind):
    data = write({"A": [1, 2]}, kind=kind).read_bytes()
    with pytest.raises(sm.DataError, match="holds 2 data sets"):
        sm.read_table(io.BytesIO(data + data[240:]))


def test_a_portable_file_that_is_cut_between_rows_is_refused(write):
    data = write({"A": [1, 2, 3]}, kind="por").read_bytes()
    with pytest.raises(sm.DataError, match="is cut short"):
        sm.read_table(io.BytesIO(data[: data.rindex(b"3/")]))


def test_errors_name_the_way_out(write, monkeypatch):
    with pytest.raises(sm.DataError, match="no records"):
        sm.read_table(write({"q": np.zeros(0)}))
    path = write({"q": [1, 2]})
    with pytest.raises(sm.DataError, match="did you mean 'q'"):
        sm.read_table(path, ["Q"])
    with pytest.raises(sm.DataError, match="for an SPSS file, give count="):
        sm.read_table(path, grid=True)
    with pytest.raises(sm.DataError, match="PROC CIMPORT"):
        sm.read_table(io.BytesIO(b"**COMPRESSED** " * 5))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(sm.DataError, match="pip install pyreadstat"):
        sm.read_table(path)


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    codes = {"y": [1, 2], "z": [1, 2], "sex": [1, 2], "age": [20, 31, 45, 89, 999]}
    return pd.DataFrame({name: rng.choice(own, 300) for name, own in codes.items()})


@pytest.fixture
def run(write, people, capsys):
    yes_no = {1: "Yes", 2: "No"}
    ages = {89: "89 or older", 999: "Refused"}
    labels = {"y": yes_no, "z": yes_no, "sex": {1: "Woman", 2: "Man"}, "age": ages}
    path = write(people, labels, missing_ranges={"age": [999]})

    def run(command, *arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            return cli.main([command, str(path), "--json", *arguments]), *capsys.readouterr()

    return run


def test_fit_leaves_out_an_unnamed_variable_that_has_missing_codes(run):
    status, _, err = run("fit", "--model", "y = z")
    assert status == 0
    assert "leaves out age" in err
    assert "dropped" not in err


def test_regress_takes_a_covariate_as_numbers_unless_all_its_values_have_labels(run, people):
    status, out, err = run("regress", "--responses", "y", "--formula", "age + sex")
    assert status == 0
    assert "age is read as numbers, including 89, labelled '89 or older'" in err
    known = people[people.age < 999]
    known = known.assign(
        y=pd.Categorical.from_codes(known.y - 1, ["Yes", "No"]),
        sex=pd.Categorical.from_codes(known.sex - 1, ["Woman", "Man"]),
    )
    expected = sm.regress(known, "y", "age + sex").to_dict()
    assert json.loads(out) | {"dropped_rows": 0, "notes": []} == expected


def test_regress_labels_a_factor_and_drops_missing_labels(run):
    assert "age=89 or older" in run("regress", "--responses", "y", "--formula", "C(age)")[1]
    arguments = "--responses", "y", "--formula", "age", "--missing-values", "89 or older"
    status, _, err = run("regress", *arguments)
    assert status == 0
    assert "read as numbers" not in err


def test_rake_writes_the_rows_back_with_their_labels(run, tmp_path):
    (target := tmp_path / "target.csv").write_text("sex,people\nWoman,5\nMan,5\n")
    status, *_ = run("rake", "--targets", str(target), "--output", str(tmp_path / "raked.csv"))
    rows = pd.read_csv(tmp_path / "raked.csv")
    assert status == 0
    assert rows.groupby("sex").raked.sum().to_dict() == pytest.approx({"Woman": 5, "Man": 5})
    assert set(rows.y) == {"Yes", "No"}
