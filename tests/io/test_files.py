import bz2
import gzip
import io
import lzma
import sys
import zipfile

import pytest
from numpy.testing import assert_array_equal

import sparsemarg as sm

CLEAN = "A,B\n1,é\n10,x\n2,x\n1,é\n"


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sm.read_table(path, *columns, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        "\n" + CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("10", "1e+01").replace("é", "e\u0301", 1),
        CLEAN.replace("1,é", '1.0,"é"', 1).rstrip(),
        CLEAN.encode("utf-16-le"),
        "".join(f",,{line}\n" for line in CLEAN.splitlines()),
        "Wave 2 of the survey\n\n" + CLEAN,
        "Wave 2 of the survey,\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace("1;", "1,0;", 1),
        CLEAN.replace("x", "x\u00a0", 1),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode("utf-16")),
        lzma.compress(CLEAN.encode()),
        zipped(CLEAN),
    ],
    ids=lambda _: "",
)
def test_the_same_rows_saved_differently_give_the_same_table(read, content):
    table = read(content)
    assert table.levels == {"A": (1, 2, 10), "B": ("x", "é")}
    assert_array_equal(table.to_array(), [[0, 2], [1, 0], [1, 0]])


def test_columns_are_chosen_and_counts_added(read):
    table = read("id,A,n,B\n1,x,1.5,u\n2,x,2,u\n3,y,0,v\n", ["B", "A"], count="n")
    assert table.names == ("B", "A")
    assert_array_equal(table.to_array(), [[3.5, 0], [0, 0]])


def test_an_empty_field_is_missing(read):
    with pytest.warns(sm.SparsemargWarning, match=r"3 of 4 rows .* A \(1\) and B \(2\)"):
        assert read("A,B\n1,\n1,\n,3\n2,2\n").total == 1


def test_words_that_may_mean_missing_are_kept_and_pointed_out(read):
    with pytest.warns(sm.SparsemargWarning, match="'NA' in A is kept"):
        assert read("A\nNA\nNone\n007\n").levels == {"A": ("007", "NA", "None")}
    with pytest.warns(sm.SparsemargWarning, match="2 of 3 rows"):
        assert read("A\nNA\n-9\n1\n", missing_values=["NA", "-9"]).total == 1


def test_labels_that_look_alike_are_pointed_out(read):
    with pytest.warns(sm.SparsemargWarning, match=r"'North' and 'north\.', which look alike"):
        assert read("A\nNorth\nnorth.\n").shape == (2,)
    assert read("A\nAa\naa\n", levels={"A": ["Aa", "aa"]}).shape == (2,)


def test_levels_match_the_file_as_numbers_or_as_text(read):
    for levels in ([10, 2, 1], ["10", "2", "1"]):
        assert_array_equal(read(CLEAN, levels={"A": levels}).margin("A"), [1, 1, 2])


@pytest.mark.parametrize(
    ("content", "count", "cause"),
    [
        ("", None, "nothing in it"),
        ("A,B\n", None, "no rows"),
        ("A,B\n1,2\n3\n", None, "Line 3 has 1 fields, and the header on line 1 has 2"),
        ("A,A\n1,2\n", None, "A is there twice"),
        (",A\n0,1\n", None, "Column 1 has no name"),
        ("A,B\n1,2\nA,B\n1,2\n", None, "header is repeated"),
        ('A,B\n1,"2\n3,4\n', None, "not valid CSV"),
        (b"A\n\x81\x40\n", None, "neither UTF-8 nor Windows-1252"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], None, "Cannot read"),
        (b"\xd0\xcf\x11\xe0\0\0", None, "old or password-protected Excel"),
        ("A,n\n1,2\n1,-1\n", "n", "line 3 is negative"),
        ("A,n\n1,nan\n", "n", "line 2 is nan"),
        ("A,n\n1,\n", "n", "line 2 is missing"),
        ("A;n\n1;two\n", "n", "'two', which is not a number"),
        ("A;n\n1;1.234\n2;7\n", "n", "line 2 is 1.234, which may be 1.234 or 1234"),
    ],
)
def test_a_bad_file_names_the_cause(read, content, count, cause):
    with pytest.raises(sm.DataError, match=cause):
        read(content, count=count)


def test_an_absent_file_is_a_data_error(tmp_path):
    with pytest.raises(sm.DataError, match=r"Cannot read .*absent\.csv"):
        sm.read_table(tmp_path / "absent.csv")


def test_a_legacy_code_page_is_read_with_a_warning_or_by_name(read):
    with pytest.warns(sm.SparsemargWarning, match="read as Windows-1252"):
        assert read(CLEAN.encode("cp1252")).levels["B"] == ("x", "é")
    assert read("A\nŁódź\n".encode("cp1250"), encoding="cp1250").levels == {"A": ("Łódź",)}


@pytest.mark.parametrize(
    ("content", "decimal"),
    [
        ("A;n\nx;1234\ny;2,5\n", None),
        ("A;n\nx;1.234\ny;2,5\n", None),
        ('A,n\nx,"1,234"\ny,2.5\n', None),
        ("A;n\nx;1 234\ny;2,500\n", ","),
    ],
)
def test_counts_are_read_in_either_convention(read, content, decimal):
    assert_array_equal(read(content, count="n", decimal=decimal).to_array(), [1234, 2.5])


def test_a_column_of_counts_that_is_not_named_is_pointed_out(read):
    with pytest.warns(sm.SparsemargWarning, match="pass count='women'"):
        assert read("A,B,women\n1,1,40\n1,2,7\n2,1,12\n2,2,31\n").total == 4


def test_a_file_with_no_header_is_pointed_out(read):
    with pytest.warns(sm.SparsemargWarning, match="Line 1 reads like data"):
        read("1,2\n1,1\n2,1\n2,2\n")


def test_standard_input_and_open_streams_are_read(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    for source in ("-", io.StringIO(CLEAN), io.BytesIO(zipped(CLEAN))):
        assert_array_equal(sm.read_table(source).margin("A"), [2, 1, 1])


def test_a_workbook_gives_the_table_of_its_csv(read):
    rows = [["Survey"], [], ["A", "B"], [1, "é"], [10, "x "], ["2", "x"], [1.0, "é"]]
    table = read(workbook(data=rows, blank=[]))
    assert table.levels == read(CLEAN).levels
    assert_array_equal(table.to_array(), read(CLEAN).to_array())


def test_a_second_sheet_is_pointed_out_and_can_be_chosen(read):
    book = workbook(first=[["A"], ["x"]], second=[["B"], ["y"]])
    with pytest.warns(sm.SparsemargWarning, match="the first was read"):
        assert read(book).names == ("A",)
    assert read(book, sheet="second").names == ("B",)
    with pytest.raises(sm.DataError, match="no sheet 'third'"):
        read(book, sheet="third")


def test_a_grid_keeps_its_order_and_leaves_out_its_totals(read):
    grid = "right\\left,low,high,Total\nlow,5,2,7\nhigh,1,8,9\n"
    with pytest.warns(sm.SparsemargWarning, match="'Total' of left holds the totals"):
        table = read(grid, grid=True)
    assert table.levels == {"right": ("low", "high"), "left": ("low", "high")}
    assert_array_equal(table.to_array(), [[5, 2], [1, 8]])
    assert read(",1,2\n1,5,2\n2,1,8\n", grid=["A", "B"]).names == ("A", "B")
    with pytest.raises(sm.DataError, match="pass grid=True"):
        read(",a,b\nx,5,2\ny,1,8\n")


def test_batches_that_see_different_labels_add_up(read, monkeypatch, rng):
    monkeypatch.setattr(sm.io.rows, "_BATCH", 14)
    monkeypatch.setattr(sm.tables.tally, "_LEAST_MERGE", 5)
    records = rng.integers(1, 13, (300, 2))
    table = read("A,B\n" + "".join(f"{a},{b}\n" for a, b in records))
    whole = sm.Table.from_records(records, ["A", "B"])
    assert table.levels == whole.levels
    assert_array_equal(table.to_array(), whole.to_array())


def test_exported_labels_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    labels = ["=1+1", "+x", "-", "@me", "'=quoted", "a,b", -1]
    table = sm.Table.from_array(range(1, 8), ["=A"], [labels])
    table.to_csv(path := tmp_path / "out.csv")
    starts = [line[0] for line in path.read_text().splitlines()]
    assert starts == ["'"] * 6 + ['"', "-"]
    back = sm.read_table(path, count="count", levels={"=A": labels})
    assert_array_equal(back.to_array(), table.to_array())


@pytest.mark.parametrize("prefix", ["", "r"])
def test_a_header_without_a_name_for_row_names_is_not_taken_for_a_title(read, prefix):
    rows = [f"{prefix}{i},{pair}" for i, pair in enumerate(["no,yes", "no,no", "yes,yes"])]
    with pytest.raises(sm.DataError, match="row names"):
        read("\n".join(["T1,T2", *rows]))
