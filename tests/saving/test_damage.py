"""A damaged file loads as it was saved, or raises one of our own errors."""

import json
import zipfile

import keep
import numpy as np
import pytest

import sparsemarg as sm


def repacked(source, path, change=lambda name, content: content):
    """The same archive, uncompressed and with true checksums."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


@pytest.fixture
def saved(tmp_path):
    counts = 1 + np.random.default_rng(0).random((40, 40))  # more than `zipfile` reads at once
    sm.Table.from_array(counts).save(path := tmp_path / "saved.smg")
    return path, counts


@pytest.mark.parametrize("is_packed", [True, False])
def test_a_damaged_byte_is_harmless_or_a_data_error(saved, tmp_path, rng, is_packed):
    path, counts = saved
    good = (path if is_packed else repacked(path, tmp_path / "plain.smg")).read_bytes()
    start = good.index(b"0.npy")
    for place in [*range(70), *range(start - 30, start + 170), *range(len(good) - 160, len(good))]:
        damaged = bytearray(good)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert np.array_equal(sm.load(path).to_array(), counts)
        except sm.DataError:
            continue


def test_a_fit_with_bytes_lost_added_or_zeroed_is_the_same_or_a_data_error(vision, tmp_path, rng):
    (fit := sm.fit(vision, "right = left")).save(path := tmp_path / "fit.smg")
    good = path.read_bytes()
    for start, lost, added in rng.integers([len(good), 9, 9], size=(100, 3)):
        path.write_bytes(good[:start] + bytes(int(added)) + good[start + lost :])
        try:
            assert np.array_equal(sm.load(path).to_array(), fit.to_array())
        except sm.DataError:
            continue


@pytest.mark.parametrize("other", [b"'<f4'", b"'<i8'", b"'|O8'", b"'<f8 "])
def test_an_array_of_another_type_is_refused_whatever_its_checksum(saved, tmp_path, other):
    path = repacked(saved[0], tmp_path / "t.smg", lambda _, old: old.replace(b"'<f8'", other))
    with pytest.raises(sm.DataError, match="damaged"):
        sm.load(path)


def places_in(node):
    items = node.items() if isinstance(node, dict) else enumerate(node)
    for key, item in items:
        yield node, key
        if isinstance(item, dict | list):
            yield from places_in(item)


@pytest.mark.parametrize("name", ["coefficients", "dag", "decomposable", "relational"])
def test_an_edited_document_raises_no_foreign_error(name, tmp_path, rng):
    keep.FITS[name]().save(source := tmp_path / "fit.smg")

    def edited(member, content):
        if member != "content.json":
            return content
        places = list(places_in(document := json.loads(content)))
        node, key = places[rng.integers(len(places))]
        node[key] = [None, -1, "x", [], {}, {"array": 99}][rng.integers(6)]
        return json.dumps(document)

    for _ in range(15):
        try:
            sm.load(repacked(source, tmp_path / "edited.smg", edited))
        except sm.SparsemargError:
            continue


def test_a_document_nested_too_deep_is_refused(saved, tmp_path):
    with pytest.raises(sm.DataError, match="damaged"):
        sm.load(repacked(saved[0], tmp_path / "t.smg", lambda *_: "[" * 10**6))
