import json
import subprocess
import sys

import numba
import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg import cli, progress
from sparsemarg.solvers import control
from sparsemarg_kernels.jit import on_compiling


@pytest.fixture
def file(tmp_path, vision):
    rows = [f"{i},{j},{n:g}" for (i, j), n in np.ndenumerate(vision.to_array())]
    (tmp_path / "vision.csv").write_text("\n".join(["right,left,women", *rows]))
    return str(tmp_path / "vision.csv")


@pytest.fixture
def run(file, capsys):
    def run(*arguments, model="right = left"):
        status = cli.main(["fit", file, "--count", "women", "--model", model, *arguments])
        return status, *capsys.readouterr()

    return run


def test_the_command_prints_the_summary_or_the_dict(run, vision):
    fit = sm.fit(vision, "right = left")
    run()  # which may say that it is compiling
    assert run() == (0, fit.summary() + "\n", "")
    assert json.loads(run("--json")[1]) == fit.to_dict()


@pytest.mark.parametrize("columns", [["left", "right"], ["left,right"]])
def test_options_reach_the_fit(run, columns):
    options = ["--levels", "right=3,2,1,0", "--strata", "left", "--tol", "1e-6", "--json"]
    result = json.loads(run("--columns", *columns, *options)[1])
    assert result["table"]["names"] == ["left", "right"]
    assert result["margins"][0]["observed"] == [789, 2456, 2256, 1976]
    assert (result["strata"], result["certificate"]["tol"]) == (["left"], 1e-6)


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
def test_no_convergence_has_its_own_status_and_still_prints(run):
    status, out, err = run("--max-iter", "1", "--json")
    assert (status, json.loads(out)["converged"]) == (3, False)
    assert "sparsemarg: warning: The fit has not converged" in err


def test_bad_input_has_its_own_status_and_no_traceback(file):
    command = [sys.executable, "-m", "sparsemarg", "fit", file, "--model", "right = lft"]
    command += ["--count", "women"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.splitlines()[-1].startswith(
        "sparsemarg: error: There is no variable 'lft'"
    )


def test_a_long_fit_shows_progress_only_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr(progress, "_PERIOD", 0)
    monkeypatch.setattr(progress.StatusLine, "_run", lambda _: None)
    monkeypatch.setattr(control, "report", lambda x: (progress.report(x), progress.announce("")))
    assert run()[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_is_worker", lambda: False)
    err = run()[2]
    assert "\rFitting, 0 s; iteration 2: deviance 11.98" in err
    assert err.endswith(" \r")


def test_the_first_fit_says_that_it_is_compiling():
    said = []
    with on_compiling(lambda: said.append(True)):
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert said == [True]


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("arguments", "total"),
    [
        (["--model", "A = B"], 39),
        (["--model", "A = B", "--levels", "note=b,a"], 39),
        (["--model", "A = B", "--columns", "A,B,note"], 19),
        (["--model", "A = B", "--strata", "note"], 19),
        (["--model", "A = B | note"], 19),
        (["--model", "[A][B]"], 39),
        (["--model", "kappa(A, B) = 0"], 39),
        (["--model", "latent_class(1, A, B)", "--starts", "1"], 39),
        (["--model", "latent_class(1)", "--starts", "1"], 19),
    ],
)
def test_only_variables_that_the_fit_needs_cost_it_rows(tmp_path, capsys, kind, arguments, total):
    pytest.importorskip("pyarrow")
    columns = {"note": ["a", None, "b", None] * 10, "A": [None, *"xyy" * 13], "B": [*"xxyyx" * 8]}
    frame = pytest.importorskip("pandas").DataFrame(columns)
    getattr(frame, f"to_{kind}")(path := tmp_path / "t", index=False)
    assert cli.main(["fit", str(path), "--json", *arguments]) == 0
    out, err = capsys.readouterr()
    table = json.loads(out)["table"]
    assert (table["total"], table["dropped_rows"]) == (total, 40 - total)
    assert ("leaves out note" in err) == (total == 39)


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
@pytest.mark.parametrize("model", ["Q1 = Q2", "`Cycle now?` = `Cycle then?`"])
def test_a_survey_export_is_fitted_by_its_codes_or_its_questions(tmp_path, capsys, model):
    header = ["Q1,Q2,Q3", "Cycle now?,Cycle then?,Why?", ",".join(["{'ImportId': 'Q'}"] * 3)]
    rows = [*["y,n,", "n,y,", "y,y,", "n,n,"] * 3, "y,n,rain", ",n,"]
    (path := tmp_path / "t.csv").write_text("\n".join(header + rows))
    assert cli.main(["fit", str(path), "--model", model]) == 0
    assert "1 row with a missing value was dropped" in capsys.readouterr().out


@pytest.mark.parametrize("flag", ["--save", "--plot"])
def test_an_impossible_place_to_write_is_refused_before_the_fit(run, tmp_path, flag):
    status, out, err = run(flag, str(tmp_path / "absent" / "fit.png"))
    assert (status, out, "absent" in err) == (2, "", True)
