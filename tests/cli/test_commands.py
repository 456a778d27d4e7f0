"""Each command's examples run, and it gives what its function gives."""

import csv
import io
import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg.cli import main

COMMANDS = (
    *("fit", "estimate", "compare", "rank", "bootstrap", "chi-bar-square", "select", "lasso"),
    *("regress", "gee", "impute", "rake", "show"),
)
GEE = "gee visits.csv --response pain --cluster patient"


def write(name, **columns):
    rows = [columns, *zip(*columns.values())]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def read(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def visits():
    rng = np.random.default_rng(1)
    patient, week = np.divmod(np.arange(300), 3)
    score = rng.normal(size=100)[patient] + rng.normal(size=300) - patient % 2
    return {
        "patient": patient,
        "week": week,
        "drug": patient % 2,
        "pain": np.digitize(score, [-1, 0]),
    }


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    rng, n = np.random.default_rng(0), 900
    scores = rng.normal(size=n) + rng.normal(size=(3, n)) + [[0], [0.05], [0.1]]
    waves = dict(zip(["T1", "T2", "T3"], np.digitize(scores, [-0.6, 0.6]) + 1))
    write("panel.csv", **waves)
    blanks = {name: np.where(rng.random(n) < 0.1, "", x.astype(str)) for name, x in waves.items()}
    write("blanks.csv", id=[f"{i:04}" for i in range(n)], **blanks, note=["", "x", "y"] * 300)
    a, b, c = rng.integers(2, size=(3, n))
    sex, weight = np.array(["female", "male"])[a], rng.integers(1, 4, n)
    write("survey.csv", sex=sex, vote=b, weight=weight, town=np.arange(n) % 30)
    write("sex.csv", sex=["female", "male"], people=[5100, 4900])
    write("miners.csv", breathless=a, wheeze=b, pit=c, age=rng.integers(20, 60, n))
    write("visits.csv", **visits())


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        ended, (out, err) = main(shlex.split(line)), capsys.readouterr()
        assert ended == status, err
        return err if status == 2 else json.loads(out) if "--json" in line else out

    return run


@pytest.fixture
def panel():
    return sm.read_table("panel.csv")


def help_of(capsys, *command):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    return capsys.readouterr().out


def test_these_are_all_the_commands(capsys):
    assert tuple(re.findall(r"^    ([a-z-]+)\s", help_of(capsys), re.MULTILINE)) == COMMANDS


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_examples_of_each_help_run(capsys, run, command):
    text = help_of(capsys, *command.split())
    examples = re.findall(r"^  sparsemarg (.*)", text.replace("\\\n", ""), re.MULTILINE)
    assert examples[-1].startswith(command)
    assert not command or ("--json" in text and "--save" in text)
    for example in examples:
        if "--plot" in example:
            pytest.importorskip("matplotlib")
        assert run(example) or "--output" in example
        for name in re.findall(r"--(?:output|plot|save) (\S+)", example):
            assert Path(name).stat().st_size


def test_the_commands_of_the_manual_run(run):
    page = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    lines = re.findall(r"^sparsemarg (.*)", page, re.MULTILINE)
    assert lines
    for line in lines:
        run(line)


def test_estimate_is_of_the_table_or_of_the_fit(run, panel):
    line = "estimate panel.csv --json --coefficients 'kappa(T1,T2; linear); mean(T2) - mean(T1)'"
    wanted = sm.kappa("T1", "T2", weights="linear"), sm.mean("T2") - sm.mean("T1")
    assert run(line) == sm.estimate(panel, *wanted).to_dict()
    under = sm.estimate(sm.fit(panel, "T1 = T3"), *wanted, errors="observed")
    assert run(f"{line} --model T1=T3 --errors observed") == under.to_dict()


def test_estimate_allows_for_a_design(run):
    table = sm.read_table("survey.csv", design=sm.Design(weights="weight", strata="town"))
    found = run(
        "estimate survey.csv --coefficients mean(vote) --weights weight --strata town --json"
    )
    assert found == sm.estimate(table, sm.mean("vote")).to_dict()


def test_tests_and_rankings_are_those_of_the_functions(run, panel):
    small, large = sm.fit(panel, "T1 = T2 = T3"), sm.fit(panel, "T1 = T2")
    both = "panel.csv --json --model T1=T2=T3 --model T1=T2"
    assert run(f"compare {both}") == sm.compare(small, large).to_dict()
    assert run(f"rank {both} --by aic") == sm.rank(small, large, by="aic").to_dict()
    found = run("bootstrap panel.csv --json --model T1=T2=T3 --against T1=T2 --draws 9 --seed 4")
    assert found == sm.bootstrap(small, 9, against=large, seed=4).to_dict()
    found = run("chi-bar-square panel.csv --json --model stochastic_order(T1,T2) --draws 50")
    assert found == sm.chi_bar_square(sm.fit(panel, "stochastic_order(T1,T2)"), 50).to_dict()


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
def test_models_that_are_compared_lose_the_same_rows(run):
    found = run("compare blanks.csv --model T1=T2 --model T1=T2=T3 --json")
    with pytest.warns(sm.SparsemargWarning, match="were dropped"):
        table = sm.read_table("blanks.csv", ["T1", "T2", "T3"])
    assert found["fits"][0]["deviance"] == pytest.approx(sm.fit(table, "T1 = T2").deviance)


def test_lasso_has_a_parameterization_only_with_margins(run, panel):
    assert run("lasso panel.csv --order 3 --json") == sm.lasso_path(panel, order=3).to_dict()
    path = sm.lasso_path(panel, sm.Parameterization(panel, [panel.names], "effect"), penalties=3)
    assert run("lasso panel.csv --margins --logits effect --penalties 3 --json") == path.to_dict()


def test_gee_gives_one_fit_or_ranks_several(run):
    kinds = "independence", "uniform"
    fits = [sm.gee(visits(), "pain", "drug", cluster="patient", association=x) for x in kinds]
    line = f"{GEE} --formula drug --json --association"
    assert run(f"{line} uniform") == fits[1].to_dict()
    assert run(f"{line} independence uniform --by cic") == sm.rank(fits, by="cic").to_dict()


def test_fit_adds_a_named_test_and_the_misfits(run, panel):
    fit, line = sm.fit(panel, "[T1 T2][T3]"), "fit panel.csv --model '[T1 T2][T3]'"
    found = run(f"{line} --test pearson --misfits --json")
    assert found.pop("requested_test")["statistic"] == fit.test("pearson").statistic
    assert (found.pop("misfits"), found) == (fit.misfits().to_dict(), fit.to_dict())
    assert run(f"{line} --test pearson").endswith(f"{fit.test('pearson')}\n")


def test_fitted_margins_are_blank_where_they_sum_over_a_variable(run, panel):
    fit = sm.fit(panel, "T1 = T2")
    run("fit panel.csv --model T1=T2 --output all.csv")
    rows = read("all.csv")
    assert [row["T1"] + "/" + row["T2"] for row in rows] == ["1/", "2/", "3/", "/1", "/2", "/3"]
    assert [float(row["fitted"]) for row in rows[3:]] == fit.margin("T2").tolist()
    run("fit panel.csv --model T1=T2 --output one.csv --margin T3 T1")
    fit.to_csv("wanted.csv", "T3", "T1")
    assert read("one.csv") == read("wanted.csv")


def test_latent_classes_write_the_margin_of_each_item(run):
    run("fit panel.csv --model latent_class(2) --starts 1 --output all.csv")
    assert sum(float(row["fitted"]) for row in read("all.csv")) == pytest.approx(3 * 900)


def test_show_prints_what_was_saved(run, panel):
    assert run("fit panel.csv --model T1=T2 --save a") == run("show a")
    panel.save("b")
    assert "T1" in run("show b")
    assert run("show b --json")["total"] == 900
    assert "are for a fit" in run("show b --misfits", 2)


@pytest.mark.parametrize("source", ["blanks.csv", "-"])
def test_impute_changes_only_the_blanks_of_the_model(run, monkeypatch, source):
    given = read("blanks.csv")
    coded = Path("blanks.csv").read_bytes().replace(b",,", b",9,", 5)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(coded)))
    flags = "--missing-values 9" * (source == "-")
    out = run(f"impute {source} --model markov(T1,T2,T3) --imputations 2 {flags}")
    rows = list(csv.DictReader(out.splitlines()))
    assert [row.pop("imputation") for row in rows] == ["1"] * 900 + ["2"] * 900
    assert rows[:900] != rows[900:]
    for old, new in zip(given * 2, rows):
        assert {new["T1"], new["T2"], new["T3"]} <= set("123")
        assert all(new[key] == x for key, x in old.items() if x or key == "note")


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize(
    ("line", "prints"),
    [
        ("estimate panel.csv --coefficients mean(T1) --model T1=T2", True),
        ("compare panel.csv --model T1=T2 --model T1=T2=T3", False),
        ("rank panel.csv --model T1=T2 --model T1=T3", False),
        ("bootstrap panel.csv --model T1=T2", False),
        ("chi-bar-square panel.csv --model mean(T1)>=mean(T3)", False),
        ("impute blanks.csv --model markov(T1,T2,T3)", False),
        ("lasso panel.csv", True),
        (f"{GEE} --formula drug", True),
        (f"{GEE} --formula drug --formula week", False),
    ],
)
def test_work_that_runs_out_of_time_has_status_3(run, line, prints):
    assert bool(run(f"{line} --time-limit 0", 3)) == prints


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate panel.csv --coefficients kapa(T1,T2)", "a coefficient such as"),
        ("estimate panel.csv --coefficients mean(T1)=2", "Cannot read the coefficients"),
        ("estimate panel.csv --coefficients mean(T9)", "'T9'"),
        ("estimate panel.csv --coefficients mean(T1) --strata T2", "give --model"),
        ("compare panel.csv --model T1=T2", "two or more"),
        ("compare panel.csv --model T1=T2 --model T1=T3", "not nested"),
        ("bootstrap panel.csv --model T1=T2 --draws 0", "--draws"),
        ("chi-bar-square panel.csv --model T1=T2", "no inequality"),
        ("lasso panel.csv --adaptive", "--margins"),
        ("fit panel.csv --model T1=T2 --margin T1", "--output"),
        ("fit panel.csv --model T1=T2 --output absent/x.csv", "absent"),
        ("impute blanks.csv --model markov(T1,T2) --name id", "another --name"),
        ("show absent.fit", "absent.fit"),
        ("show panel.csv", "panel.csv"),
    ],
)
def test_bad_input_is_named(run, line, message):
    assert message in run(line, 2)
