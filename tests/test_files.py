import pytest
from numpy.testing import assert_array_equal

import sparsemarg as sm

CLEAN = "A,B\n1,é\n10,x\n2,x\n1,é\n"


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
    ],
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
        ("A,B\n1,2\n3\n", None, "Line 3 has 1 fields, and the header has 2"),
        ("A title\nA,B\n1,2\n", None, "Line 2 has 2 fields"),
        ("A,A\n1,2\n", None, "A is there twice"),
        (",A\n0,1\n", None, "Column 1 has no name"),
        ("A,B\n1,2\nA,B\n1,2\n", None, "header is repeated"),
        ('A,B\n1,"2\n3,4\n', None, "not valid CSV"),
        (CLEAN.encode("cp1252"), None, "not UTF-8"),
        ("A,n\n1,2\n1,-1\n", "n", "line 3 is negative"),
        ("A,n\n1,nan\n", "n", "line 2 is nan"),
        ("A,n\n1,\n", "n", "line 2 is missing"),
        ("A;n\n1;2,5\n", "n", "'2,5', which is not a number"),
    ],
)
def test_a_bad_file_names_the_cause(read, content, count, cause):
    with pytest.raises(sm.DataError, match=cause):
        read(content, count=count)


def test_an_absent_file_is_a_data_error(tmp_path):
    with pytest.raises(sm.DataError, match=r"Cannot read .*absent\.csv"):
        sm.read_table(tmp_path / "absent.csv")
