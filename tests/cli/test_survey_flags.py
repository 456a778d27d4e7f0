"""The command's flags for survey designs and for calibration."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg import cli

REPLICATES = [f"r{i}" for i in range(12)]
GIVEN = f"--replicates {','.join(REPLICATES)}"
TARGETS = {"a": {0: 300, 1: 260}, "x": 2900}


@pytest.fixture
def rows(tmp_path, monkeypatch):
    rng, town = np.random.default_rng(0), np.arange(120) // 10
    a, b, x, w = (rng.integers(*ends, 120) for ends in [(0, 2), (0, 3), (1, 10), (10, 30)])
    frame = pd.DataFrame(dict(a=a, b=b, x=x, w=w / 4, town=town, region=town % 3, N=9, M=40))
    frame["house"], frame["area"] = frame.index, np.minimum(town, 2)
    frame = frame.assign(**{f"r{i}": frame.w * (town != i) * 12 / 11 for i in range(12)})
    monkeypatch.chdir(tmp_path)
    frame.to_csv("rows.csv", index=False)
    (tmp_path / "a.csv").write_text("a,people\n0,300\n1,260\n")
    return frame


@pytest.fixture
def run(rows, capsys):
    def run(command, *more):
        return cli.main([*command.split(), *more]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("", {}),
        ("--strata region --clusters town", dict(strata="region", clusters="town")),
        ("--design-strata region area", dict(strata=["region", "area"])),
        (
            "--strata region --clusters town house --population N,M",
            dict(strata="region", clusters=["town", "house"], population=["N", "M"]),
        ),
        (
            "--strata area --clusters town --lonely adjust --design-df 5",
            dict(strata="area", clusters="town", lonely="adjust", df=5),
        ),
        (
            "--clusters town --replicates brr --fay 0.5 --mse",
            dict(clusters="town", replicates="brr", fay=0.5, mse=True),
        ),
        (f"{GIVEN} --replicate-method jackknife", dict(replicates=REPLICATES, method="jackknife")),
        (f"{GIVEN} --replicate-scale 0.5", dict(replicates=REPLICATES, scale=0.5)),
    ],
)
def test_the_flags_state_the_design(rows, run, flags, given):
    design = sm.Design(weights="w", **given)
    command = f"fit rows.csv --columns a b --weights w {flags} --save fit.smg --model"
    expected = sm.fit(sm.Table.from_records(rows, ["a", "b"], design=design), "a _||_ b")
    assert run(command, "a _||_ b")[:2] == (0, expected.summary() + "\n")
    assert sm.load("fit.smg").table.design == design
    command = f"regress rows.csv --responses a --formula x --weights w {flags}"
    assert run(command)[:2] == (0, sm.regress(rows, "a", "x", design=design).summary() + "\n")


def test_a_column_of_the_design_is_a_variable_if_the_model_names_it(run):
    out = run("fit rows.csv --weights w --strata region --json --model", "a _||_ region")[1]
    names = json.loads(out)["table"]["names"]
    assert "region" in names
    assert "w" not in names


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit rows.csv --model a=a2 --weights ww", "no column 'ww'"),
        ("regress rows.csv --responses a --strata area --clusters town", "(--lonely)"),
        ("regress rows.csv --responses a --weights w --fay 0.5", "fay is for balanced"),
        ("rake rows.csv --total x many", "--total takes a column and a number"),
        ("rake rows.csv --total x 5 --total x 6", "total of x conflict"),
        ("rake rows.csv", "give --targets or --total"),
    ],
)
def test_bad_flags_are_explained(run, command, message):
    status, out, err = run(command)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("flags", "given"),
    [
        ("--distance linear", dict(distance="linear")),
        ("--distance logit --bounds 0.5 2", dict(distance="logit", bounds=(0.5, 2))),
        ("--trim 3 6.5", dict(trim=(3, 6.5))),
        ("--missing ignorable", dict(missing="ignorable")),
    ],
)
def test_the_flags_of_rake_reach_the_calibration(rows, run, flags, given):
    if "missing" in given:
        rows["a"] = rows.a.where(rows.index % 9 > 0)
        rows.to_csv("rows.csv", index=False)
    status, out, _ = run(f"rake rows.csv --weights w --targets a.csv --total x 2900 {flags}")
    assert status == 0
    expected = sm.rake(rows, TARGETS, weights="w", **given).weights
    assert_allclose(pd.read_csv(io.StringIO(out)).raked, expected)


def test_a_total_is_target_enough(rows, run):
    weights = json.loads(run("rake rows.csv --weights w --total x 2900 --json")[1])["weights"]
    assert weights @ rows.x.to_numpy() == pytest.approx(2900)


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
def test_targets_out_of_reach_are_listed_and_no_rows_are_written(run):
    status, out, err = run("rake rows.csv --weights w --total x 9000 --bounds 0.9 1.1")
    assert (status, out) == (3, "")
    assert "Target not met" in err


@pytest.mark.parametrize("labels", [("no", "yes"), (0, 1)])
@pytest.mark.parametrize("kind", ["sav", "dta", "xport", "parquet"])
def test_rake_reads_what_the_other_commands_do(rows, run, kind, labels, tmp_path):
    rows = rows[["a", "b", "x", "w"]].assign(b=rows.b.where(rows.index > 0), note="p, q")
    named = rows.assign(a=np.array(labels)[rows.a])
    if kind in ("sav", "dta"):
        write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
        write(rows, "rows", variable_value_labels={"a": {0: "no", 1: "yes"}})
    elif kind == "xport":
        pytest.importorskip("pyreadstat").write_xport(named, "rows")
    else:
        pytest.importorskip("pyarrow")
        named.to_parquet("rows")
    (tmp_path / "a.csv").write_text("a,people\n{},300\n{},260\n".format(*labels))
    status, out, _ = run("rake rows --weights w --targets a.csv --total x 2900")
    assert status == 0
    expected = named.assign(raked=sm.rake(rows, TARGETS, weights="w").weights)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False)
