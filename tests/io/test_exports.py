"""What survey tools, spreadsheets and archivers write is read as they meant it."""

import codecs
import csv
import io
import tempfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest

import sparsemarg as sm

ANSWERS = [["Yes", "No"], ["No", "No"], ["Yes", "Yes"], ["No", "Yes"], ["No", "Yes"]]
QUESTIONS = ["Do you cycle?", "Do you swim?"]
IMPORT_IDS = ['{"ImportId":"QID1"}', '{"ImportId":"QID2"}']


def as_text(rows):
    csv.writer(text := io.StringIO()).writerows(rows)
    return io.StringIO(text.getvalue())


def as_workbook(rows, merged=(), changes=()):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for before, after in changes:
                content = content.replace(before, after)
                name = name.replace(before.decode(), after.decode())
            new.writestr(name, content)
    return io.BytesIO(changed.getvalue())


either = pytest.mark.parametrize("saved", [as_text, as_workbook])


@either
@pytest.mark.parametrize(
    ("columns", "skip"), [(None, None), (["Q1", "Q2"], None), (QUESTIONS, None), (None, 1)]
)
def test_qualtrics_header_rows_are_not_people(saved, columns, skip):
    table = sm.read_table(
        saved([["Q1", "Q2"], QUESTIONS, IMPORT_IDS, *ANSWERS]), columns, skip=skip
    )
    assert table.to_array().tolist() == [[1, 2], [1, 1]]


@either
def test_qualtrics_without_import_ids_is_known_by_its_own_columns(saved):
    rows = [["ResponseId", "Q1", "Q2"], ["Response ID", *QUESTIONS]]
    rows += [[f"R_{i}", *row] for i, row in enumerate(ANSWERS)]
    assert sm.read_table(saved(rows), ["Q1", "Q2"]).total == 5


@either
def test_surveymonkey_items_are_named_after_their_question(saved):
    rows = [["Respondent ID", "Collector ID", "Age", "Do you", ""], ["", "", "Response", "a", "b"]]
    rows += [[i, 7, "young", *row] for i, row in enumerate(ANSWERS)]
    table = sm.read_table(saved(rows))
    assert (table.names[2:], table.total) == (("Age", "Do you - a", "Do you - b"), 5)
    assert sm.read_table(saved(rows), ["Do you"]).total == 5


@either
def test_a_bare_row_of_response_is_left_out_with_a_warning(saved):
    with pytest.warns(sm.SparsemargWarning, match="Line 2 reads like SurveyMonkey"):
        assert sm.read_table(saved([QUESTIONS, ["Response"] * 2, *ANSWERS]), QUESTIONS).total == 5


def test_response_as_an_outcome_is_counted():
    rows = [["arm", "best outcome"], ["a", "Response"], ["a", "Stable"], ["b", "Stable"]]
    assert sm.read_table(as_text(rows)).total == 3


def test_an_unmarked_row_of_questions_is_pointed_out():
    with pytest.warns(sm.SparsemargWarning, match="Line 2 reads like a second header"):
        sm.read_table(as_text([["Q1", "Q2"], QUESTIONS, *ANSWERS]), ["Q1"])


def test_quoted_spaces_are_kept_and_pointed_out():
    text = 'A,B\n"acme",1\n"acme " ,"2 "\n"a"" ,b",1\n'
    with pytest.warns(sm.SparsemargWarning, match="look alike"):
        levels = sm.read_table(io.StringIO(text)).levels
    assert (set(levels["A"]), levels["B"]) == ({"acme", "acme ", 'a" ,b'}, (1, 2))
    for labels, counts in [(["acme"], [2, 1]), (["acme", "acme "], [1, 1, 1])]:
        table = sm.read_table(io.StringIO(text), levels={"A": [*labels, 'a" ,b']})
        assert table.margin("A").tolist() == counts
    with pytest.warns(sm.SparsemargWarning, match="A has the label 'yes ' and B has 'yes'"):
        sm.read_table(io.StringIO('A,B\n"yes ",yes\n'))


@pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize("seed", range(2))
def test_what_is_written_as_csv_is_read_back(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "t.csv"
    pieces = [*" \t\r\n,;|\"'=+-@#\\é1\xa0", "\r\n", '" ', "sep=", ""]

    def label():
        before, after = ("".join(rng.choice(pieces, rng.integers(4))) for _ in range(2))
        return f"{before}x{after}"

    for _ in range(50):
        levels = {name: list(dict.fromkeys(label() for _ in range(3))) for name in "AB"}
        counts = rng.random(tuple(map(len, levels.values()))) * 10.0 ** rng.integers(-9, 9)
        sm.Table.from_array(counts, list(levels), levels).to_csv(path)
        found = sm.read_table(path, count="count").levels
        assert {n: set(x) for n, x in found.items()} == {n: set(x) for n, x in levels.items()}
        assert (sm.read_table(path, count="count", levels=levels).to_array() == counts).all()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_fields_and_line_numbers_do_not_depend_on_where_blocks_end(monkeypatch, rng, end):
    fields = {"x": "x", '"y"': "y", '"z " ': "z ", f'"a{end}"" ,b{end}"': f'a{end}" ,b{end}'}
    spelt = rng.choice(list(fields), (60, 2), p=[0.45, 0.35, 0.1, 0.1]).tolist()
    records = [",".join(row) + end for row in spelt]
    starts = np.cumsum([1, *(record.count(end) for record in records)])
    for size in range(1, 9):
        monkeypatch.setattr(sm.io.text, "_CHUNK", size)
        monkeypatch.setattr(sm.io.text, "_SAMPLE", size)
        lines = sm.io.text.lines_of(io.StringIO("".join(records), newline=""))
        rows = sm.io.text.delimited(lines, ",", 0)[0]
        found = [(line, list(map(sm.io.fields.parse_label, row))) for line, row in rows]
        assert found == [(line, [fields[x] for x in row]) for line, row in zip(starts, spelt)]


@pytest.mark.parametrize("stream", [io.StringIO, lambda text: io.BytesIO(text.encode())])
def test_the_limit_on_a_line_is_held_at_its_edge(monkeypatch, stream):
    monkeypatch.setattr(sm.io.text, "_LINE", replace(sm.io.text._LINE, most=50))
    assert sm.read_table(stream(f"A\r\n{'x' * 50}\r\ny\r\n")).total == 2
    with pytest.raises(sm.TooLargeError, match="limit is 50"):
        sm.read_table(stream(f"A\r\n{'x' * 51}\r\ny\r\n"))


def test_the_limit_on_a_line_is_fifty_million_characters():
    def lines(length):
        return list(sm.io.text.decoded(io.BufferedReader(io.BytesIO(b"x" * length)), None))

    assert len(lines(50_000_000)) == 1
    with pytest.raises(sm.TooLargeError):
        lines(50_000_001)


def test_an_endless_line_is_refused(monkeypatch):
    class Endless:
        def read(self, size):
            return b"x" * size

    monkeypatch.setattr(sm.io.text, "_LINE", replace(sm.io.text._LINE, most=5000))
    with pytest.raises(sm.TooLargeError):
        sm.read_table(Endless())


def test_the_limit_on_a_field_is_held_at_its_edge():
    most = csv.field_size_limit()
    assert sm.read_table(as_text([["A", "B"], ["x" * most, "y"]])).total == 1
    with pytest.raises(sm.DataError, match="Line 2 has a field of more than"):
        sm.read_table(as_text([["A", "B"], ["x" * (most + 1), "y"]]))


def test_the_limit_on_variables_is_held_at_its_edge():
    names = [f"v{i}" for i in range(10_001)]
    rows = [names, ["x"] * len(names)]
    assert len(sm.read_table(as_text(rows), names[1:]).names) == 10_000
    with pytest.raises(sm.TooLargeError):
        sm.read_table(as_text(rows))


def test_any_stream_of_text_is_read(tmp_path):
    for make in (tempfile.NamedTemporaryFile, tempfile.SpooledTemporaryFile):
        with make(mode="w+", encoding="utf-8", dir=tmp_path) as file:
            file.write('\ufeff"A"\nx\ny\ny\n')
            file.seek(0)
            assert sm.read_table(file).margin("A").tolist() == [1, 2]
    assert sm.read_table(codecs.getreader("utf-8")(io.BytesIO(b"A\nx\ny\n"))).total == 2
    with pytest.raises(sm.DataError, match="binary mode"):
        sm.read_table(io.TextIOWrapper(io.BytesIO(b"A\n\xff\n"), "utf-8"))


def test_deflate64_is_refused_by_name():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", "A\nx\ny\ny\n")
    content = bytearray(buffer.getvalue())
    content[8] = content[content.rindex(b"PK\x01\x02") + 10] = 9  # the method, in both headers
    with pytest.raises(sm.DataError, match="Deflate64"):
        sm.read_table(io.BytesIO(content))


def test_a_strict_workbook_is_read():
    changes = [
        (b"schemas.openxmlformats.org/%s/2006/%s" % pair, b"purl.oclc.org/ooxml/%s/%s" % pair)
        for pair in [(b"spreadsheetml", b"main"), (b"officeDocument", b"relationships")]
    ]
    assert sm.read_table(as_workbook([["A", "B"], *ANSWERS], changes=changes)).total == 5


def test_a_workbook_with_a_numbered_main_part_is_read():
    changes = [(b"workbook.xml", b"workbook2.xml")]
    assert sm.read_table(as_workbook([["A", "B"], *ANSWERS], changes=changes)).total == 5


def test_a_cover_sheet_is_passed_over_for_the_one_with_the_columns(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Exported on Monday"])
    sheet = book.create_sheet("answers")
    for row in [["A", "B"], *ANSWERS]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(sm.SparsemargWarning, match="'answers' was read") as caught:
        assert sm.read_table(tmp_path / "t.xlsx", ["A", "B"]).total == 5
    assert {one.filename for one in caught} == {__file__}


def test_a_decimal_comma_applies_to_the_text_of_a_workbook_and_spares_its_numbers():
    rows = [["A", "n"], [0.5, "1,250"], ["1,5", 2.125], [2, "12,5"]]
    table = sm.read_table(as_workbook(rows), count="n", decimal=",")
    assert (table.levels["A"], table.margin("A").tolist()) == ((0.5, 1.5, 2), [1.25, 2.125, 12.5])
    with pytest.raises(sm.DataError, match=r"line 4 .* pass decimal="):
        sm.read_table(as_workbook(rows), count="n")


def test_a_nan_cell_is_missing():
    book = as_workbook([["A", "B"], [1, 1], [77, 2]], changes=[(b">77<", b">NaN<")])
    with pytest.warns(sm.SparsemargWarning, match="1 of 2 rows"):
        assert sm.read_table(book).total == 1


def test_merged_labels_are_filled_in_but_not_titles_or_counts():
    rows = [["Wave 1"], ["site", "A", "n"], ["n", "x", 1], [None, "y", 2], ["s", "x", 4]]
    table = sm.read_table(as_workbook(rows, ["A1:C1", "A3:A4"]), count="n")
    assert table.margin("site").tolist() == [3, 4]
    with pytest.raises(sm.DataError, match="line 4 is missing"):
        sm.read_table(as_workbook(rows, ["A3:A4", "C3:C4"]), count="n")
    with pytest.warns(sm.SparsemargWarning, match="Rows such as 3 hold only cells merged"):
        sm.read_table(as_workbook([["A"], ["x"], [None], ["y"]], ["A2:A3"]))


@pytest.mark.parametrize("changes", [[], [(b"<v />", b"<v>0</v>"), (b"<v/>", b"<v>0</v>")]])
def test_uncomputed_formulas_are_pointed_out_where_they_are_used(changes):
    rows = [["A", "B"], ["x", "u"], ["y", "=B2"]]
    with pytest.warns(sm.SparsemargWarning) as caught:
        assert sm.read_table(as_workbook(rows, changes=changes)).total == 1
    assert "B has formulas with no stored value" in str(caught[0].message)
    assert {one.filename for one in caught} == {__file__}
    assert sm.read_table(as_workbook(rows, changes=changes), ["A"]).total == 2


@pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")
def test_any_damage_to_a_workbook_is_harmless_or_our_error(rng):
    good = as_workbook([["A", "B"], *ANSWERS]).getvalue()
    for place in [*rng.integers(len(good), size=30), *range(len(good) - 120, len(good))]:
        damaged = bytearray(good)
        damaged[place] ^= 0x41
        try:
            assert sm.read_table(io.BytesIO(damaged)).total == 5
        except sm.SparsemargError:
            continue


def test_a_grid_trims_quoted_labels_down_the_side_as_across_the_top():
    table = sm.read_table(io.StringIO('A\\B," a"," b"\n" a",1,2\n" b",3,4\n'), grid=True)
    assert table.levels == {"A": ("a", "b"), "B": ("a", "b")}
