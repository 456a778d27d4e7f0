"""Every writer keeps what it must not replace, and says why it cannot write."""

import io
import os
import sys
import zipfile

import pytest

import sparsemarg as sm
from sparsemarg.atomic import require_writable
from sparsemarg.cli import main
from sparsemarg.report.plots import save_figure

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def table():
    return sm.Table.from_array([[1, 2], [3, 4]])


def picture(path):
    pytest.importorskip("matplotlib").use("agg")
    save_figure(pytest.importorskip("matplotlib.pyplot").figure(figsize=(1, 1)), path)


WRITERS = {
    "table.smg": lambda path: table().save(path),
    "table.csv": lambda path: table().to_csv(path),
    "fit.smg": lambda path: sm.fit(table(), "X1 = X2").save(path),
    "fit.csv": lambda path: sm.fit(table(), "X1 = X2").to_csv(path),
    "plot.png": picture,
    "plot.pdf": picture,
    "check.txt": require_writable,
}


@pytest.fixture
def rake(tmp_path):
    (tmp_path / "t.csv").write_text("sex\nf\nm\nm\n")
    (tmp_path / "sex.csv").write_text("sex,people\nf,5\nm,5\n")
    return ["rake", str(tmp_path / "t.csv"), "--targets", str(tmp_path / "sex.csv")]


@pytest.mark.parametrize("name", WRITERS)
def test_a_read_only_file_is_kept(name, tmp_path):
    (path := tmp_path / name).write_bytes(b"precious")
    path.chmod(0o444)
    with pytest.raises(sm.SparsemargError, match=f"{name}: it is read-only"):
        WRITERS[name](path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"precious")


@pytest.mark.parametrize("name", WRITERS)
def test_an_impossible_path_is_named(name, tmp_path):
    (tmp_path / name).mkdir()
    (loop := tmp_path / f"loop{name}").symlink_to(loop)
    for path in (tmp_path / name, tmp_path / "absent" / name, loop, f"\0{name}"):
        with pytest.raises(sm.SparsemargError, match=name):
            WRITERS[name](path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_stream_that_is_named_by_a_path_is_appended_to(name, tmp_path):
    with (log := tmp_path / "log").open("ab", buffering=0) as out:
        out.write(b"earlier\n")
        (tmp_path / name).symlink_to(f"/dev/fd/{out.fileno()}")
        WRITERS[name](tmp_path / name)
        out.write(b"later\n")
    written = log.read_bytes()
    assert (written[:8], written[-6:]) == (b"earlier\n", b"later\n")
    if name.endswith(".smg"):
        assert zipfile.ZipFile(io.BytesIO(written[8:-6])).testzip() is None


def test_a_saved_file_passes_through_a_pipe():
    read, write = os.pipe()
    table().save(f"/dev/fd/{write}")
    os.close(write)
    assert sm.load(f"/dev/fd/{read}").to_array().tolist() == [[1, 2], [3, 4]]
    os.close(read)


def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (path := tmp_path / "private").touch(0o600)
    (tmp_path / "link").symlink_to(path)
    table().save("~/link")
    assert (path.stat().st_mode & 0o777, sm.load("~/private").total) == (0o600, 10)


def test_raking_to_standard_output_by_name_keeps_the_log(rake, capfd):
    print("earlier")
    assert main([*rake, "--output", "/dev/stdout"]) == 0
    print("later")
    lines = capfd.readouterr().out.splitlines()
    assert [line.split(",")[0] for line in lines] == ["earlier", "sex", "f", "m", "m", "later"]


def test_an_impossible_output_is_refused_before_raking(rake, tmp_path, capsys):
    assert main([*rake, "--json", "--output", str(tmp_path / "absent" / "out.csv")]) == 2
    printed = capsys.readouterr()
    assert (printed.out, "there is no folder" in printed.err) == ("", True)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_behind_standard_output_is_reported(rake, capsys, monkeypatch):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(rake) == 2
    assert "No space left" in capsys.readouterr().err
