"""Files round-trip, and those of every released version still open."""

import dataclasses
import datetime
import json
import math
import zipfile
from decimal import Decimal
from pathlib import Path

import keep
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsemarg as sm
from sparsemarg import errors
from sparsemarg.results.table import crosstab_of
from sparsemarg.saving import archive, contents, schema, values
from sparsemarg.tables.levels import Alphabetical

KEPT = Path(__file__).parents[1] / "saved"
EVERY = keep.FITS | keep.TABLES | keep.RESULTS
# Their records have AIC and BIC from a df that zeros lowered and not from the parameters.
CELLS_COUNTED = {"baskets", "dag", "decomposable", "designed", "ipf", "pairs"}
# Their models are fitted as networks, and so are saved as another kind than their files have.
NOW_NETWORKS = {"latent", "loglinear_missing"}


def assert_close(a, b):
    """Everything in `b`, which is plain data, is in `a`."""
    if isinstance(b, dict):
        for key in b:
            assert_close(a[key], b[key])
    elif isinstance(b, list):
        assert len(a) == len(b)
        for x, y in zip(a, b):
            assert_close(x, y)
    else:
        assert a == (pytest.approx(b, rel=1e-6, abs=1e-7) if isinstance(b, float) else b)


@pytest.mark.parametrize("name", keep.FITS)
def test_a_fit_comes_back_whole(name, tmp_path):
    fit = keep.FITS[name]()
    fit.save(path := tmp_path / "fit.smg")
    again = sm.load(path)
    assert type(again) is type(fit)
    assert_close(again.to_dict(), fit.to_dict())
    assert again.summary() == fit.summary()


@pytest.mark.parametrize("path", sorted(KEPT.glob("*/*.smg")), ids=lambda path: path.stem)
def test_the_files_of_every_version_open(path):
    opened, kept = sm.load(path), json.loads(path.with_suffix(".json").read_text())
    if path.stem in CELLS_COUNTED:
        extra = opened.table.n_cells - 1 - opened.n_parameters - opened.df
        kept["aic"] -= 2 * extra
        kept["bic"] -= math.log(opened.table.total) * extra
    if path.stem == "missing":  # which had no Wald test
        del kept["wald_test"]
    assert_close(keep.facts(opened), kept)


def test_the_kept_files_hold_every_kind_of_record():
    text = "".join(zipfile.ZipFile(p).read("content.json").decode() for p in KEPT.glob("*/*.smg"))
    assert [kind for kind in schema.RECORDS if f'{{"{kind}": ' not in text] == []


def test_a_loaded_fit_serves_as_any_other(vision, tmp_path):
    fit = sm.fit(vision, "right = left")
    fit.save(path := tmp_path / "fit.smg")
    again = sm.load(path)
    assert again.sample(50, seed=1).equals(fit.sample(50, seed=1))
    assert sm.compare(again, sm.fit(vision, "symmetry(right, left)")).df == 3
    assert_allclose(sm.fit(again.table, again.model, start=again).to_array(), fit.to_array())


def test_labels_keep_their_types(tmp_path):
    labels = [
        *(1, "1", 2.5, 10**30, np.inf, ("a", 1), b"x", Decimal("0.10"), "\ud800"),
        *(datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 2, 3), datetime.timedelta(1)),
        *(pd.Interval(0, 1), pd.Period("2020Q1")),
    ]
    table = sm.Table.from_array(np.arange(len(labels)) + 0.5, ["A"], [labels])
    table.save(path := tmp_path / "table.smg")
    again = sm.load(path)
    assert [(type(x), x) for x in again.levels["A"]] == [(type(x), x) for x in labels]
    assert_array_equal(again.to_array(), table.to_array())


def test_a_file_cut_short_anywhere_is_refused(vision, tmp_path):
    sm.fit(vision, "right = left").save(path := tmp_path / "fit.smg")
    whole = path.read_bytes()
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(sm.DataError, match="truncated or damaged"):
            sm.load(path)


def test_a_newer_version_and_a_foreign_file_are_refused(vision, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        vision.save(path := tmp_path / "table.smg")
    with pytest.raises(sm.DataError, match=r"has format version .* upgrade sparsemarg"):
        sm.load(path)
    path.write_text("A,B\n1,2\n")
    with pytest.raises(sm.DataError, match="use read_table"):
        sm.load(path)


def test_a_save_that_fails_leaves_the_older_file(vision, tmp_path, monkeypatch):
    vision.save(path := tmp_path / "table.smg")

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(sm.SparsemargError, match="No space left"):
        (vision + vision).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert sm.load(path).total == vision.total


def test_labels_that_a_file_would_round_are_refused(tmp_path):
    table = sm.Table.from_array([1, 2], ["a"], [[pd.Timedelta(1), pd.Timedelta(2)]])
    with pytest.raises(sm.DataError, match="cannot be saved"):
        table.save(tmp_path / "a.smg")


def test_the_schema_has_a_key_for_every_field_of_its_classes():
    for kind, (cls, attributes) in schema.RECORDS.items():
        assert set(attributes.values()) == {f.name for f in dataclasses.fields(cls)}, kind


def keys_in(node, kind=None):
    """Each key of a saved document, with the kind of record that has it."""
    if isinstance(node, list):
        return {pair for item in node for pair in keys_in(item)}
    if not isinstance(node, dict):
        return set()
    own = {(kind, key) for key in node}
    own |= {("dict", key) for key, _ in node.get("dict", ()) if isinstance(key, str)}
    return own.union(*(keys_in(item, key) for key, item in node.items()))


@pytest.mark.parametrize("name", [x for x in EVERY if x not in NOW_NETWORKS])
def test_a_file_is_written_with_the_keys_of_its_version(name, tmp_path):
    EVERY[name]().save(path := tmp_path / "new.smg")
    paths = path, KEPT / str(archive.VERSION) / f"{name}.smg"
    new, kept = (keys_in(json.loads(zipfile.ZipFile(p).read("content.json"))) for p in paths)
    assert new == kept


def test_intervals_of_durations_and_across_summer_time_come_back(tmp_path):
    days = pd.date_range("2020-03-28", periods=3, tz="Europe/Paris")
    levels = [pd.IntervalIndex.from_breaks(ends) for ends in (days, days - days[0])]
    (table := sm.Table.from_array(np.ones((2, 2)), ["A", "B"], levels)).save(tmp_path / "t.smg")
    assert sm.load(tmp_path / "t.smg").levels == table.levels


def test_any_table_that_is_saved_comes_back(tmp_path, rng):
    pool = [*keep.LABELS, True, -0.5, "", "é\n\0", "words", ("a", ("b", None)), pd.Timestamp(0)]
    for _ in range(40):
        size = rng.integers(2, 30)
        columns = {
            name: [pool[i] for i in rng.choice(rng.permutation(len(pool))[:4], size)]
            for name in ["A", 0, "a b"][: rng.integers(1, 4)]
        }
        data = {name: pd.Series(labels, dtype=object) for name, labels in columns.items()}
        with errors.collected():
            table = sm.Table.from_records(data, missing=rng.choice(["drop", "ignorable"]))
        table.save(path := tmp_path / "t.smg")
        first, again = path.read_bytes(), sm.load(path)
        assert (again.levels, again.total) == (table.levels, table.total)
        again.save(path)
        assert path.read_bytes() == first


@pytest.mark.parametrize("blank", [[], [None]], ids=["complete", "incomplete"])
def test_a_file_keeps_whether_an_order_was_stated(tmp_path, blank):
    words = ["bad", "fair", "good"]
    data = {"A": [*words, *blank], "B": [*words, *words[: len(blank)]]}
    for stated in (["B"], ["A", "B"], []):
        table = sm.Table.from_records(
            data, levels=dict.fromkeys(stated, words), missing="ignorable"
        )
        table.save(tmp_path / "t.smg")
        levels = crosstab_of(sm.load(tmp_path / "t.smg")).levels
        assert [name for name in levels if not isinstance(levels[name], Alphabetical)] == stated


def test_words_in_the_order_of_the_alphabet_are_doubted_if_a_file_does_not_say(tmp_path):
    levels = {"A": ["bad", "fair", "good"], "B": ["low", "medium", "high"]}
    table = sm.Table.from_array(np.ones((3, 3)), list(levels), levels)
    content, arrays = contents.serialised(table), []
    del content["alphabetical"]
    archive.write(tmp_path / "t.smg", values.encoded(content, arrays), arrays)
    with pytest.warns(sm.SparsemargWarning, match="order of A") as caught:
        sm.estimate(sm.load(tmp_path / "t.smg"), sm.gamma("A", "B"))
    assert len(caught) == 1


@pytest.mark.parametrize("scores", ["[1, 2, 5, 9]", "{3: 9, 0: 1, 1: 2, 2: 5}"])
def test_the_scores_of_kappa_come_back(vision, tmp_path, scores):
    fit = sm.fit(vision, f"kappa(right, left, weights=linear, scores={scores}) = 0.6")
    fit.save(path := tmp_path / "fit.smg")
    again, kappa = sm.load(path), sm.kappa("right", "left", weights="linear", scores=[1, 2, 5, 9])
    assert again.summary() == fit.summary()
    assert sm.estimate(again, kappa).estimates == pytest.approx([0.6])
