"""A saved formula keeps its state, and a file can hold no code."""

import json
import zipfile
from pathlib import Path

import keep
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm

pytestmark = pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")


@pytest.mark.parametrize(
    "formula",
    [
        "1",
        "center(age) * arm",
        "0 + arm + scale(np.log(age)):C(visit)",
        "poly(age, 2) + C(arm, contr.sum)",
        "bs(age, df=4) + C(arm, Treatment('none'))",
        "cr(age, df=3, constraints='center') + C(visit, levels=[2, 1, 0])",
        "I((age / 10) ** 2) + C(age > 40) + {(arm == 'drug') & (visit >= 1)}",
        "standardize(age) + {arm.isin(['drug']).astype(int)} + np.where(visit > 0, 2**-1, 0)",
        "I(age - age.mean())",
    ],
)
def test_a_loaded_regression_predicts_as_the_fit_does(formula, tmp_path):
    (fit := sm.regress(keep.patients(), "z", formula)).save(path := tmp_path / "fit.smg")
    again = sm.load(path)
    for rows in (keep.patients()[:1], keep.patients()[5:50]):
        assert_allclose(again.predict(rows), fit.predict(rows), 1e-12)
    for errors in ("expected", "observed", "robust"):
        assert again.parameters(errors).to_dict() == fit.parameters(errors).to_dict()


def test_a_loaded_regression_of_many_cells_predicts(tmp_path):
    rows = keep.patients().assign(v=lambda x: x.w % 3)
    zero = ["y:z:visit:v", "y:z:visit", "y:z:v", "y:visit:v", "z:visit:v"]
    fit = sm.regress(rows, ["y", "z", "visit", "v"], {"y": "age"}, zero=zero)
    fit.save(path := tmp_path / "fit.smg")
    assert_allclose(sm.load(path).predict(rows[:3]), fit.predict(rows[:3]), 1e-9)


def test_a_loaded_gee_predicts_and_refuses_a_new_level(tmp_path):
    (fit := next(keep.gees())).save(path := tmp_path / "fit.smg")
    again = sm.load(path)
    assert_allclose(again.predict(keep.NEW_PATIENTS), fit.predict(keep.NEW_PATIENTS), 1e-12)
    assert again.parameters("naive").to_dict() == fit.parameters("naive").to_dict()
    with pytest.raises(sm.DataError, match="not among the levels"):
        again.predict({"age": [40], "arm": ["diet"]})


def test_a_formula_that_is_not_on_the_list_is_refused_at_save(tmp_path):
    fits = [
        sm.regress(keep.patients(), "z", "np.sinc(age / 50)"),
        sm.fit(keep.sparse(5, 300), sm.latent_class(2, covariates="np.sinc(E)"), starts=1),
    ]
    for fit in fits:
        with pytest.raises(sm.DataError, match=r"has np\.sinc, .* compute that column beforehand"):
            fit.save(tmp_path / "fit.smg")
    assert not list(tmp_path.iterdir())


def edited(name, old, new, folder):
    """Return a copy of a kept file in which the first `old` text is `new`."""
    kept = Path(__file__).parents[1] / "saved" / "1" / f"{name}.smg"
    with zipfile.ZipFile(kept) as source, zipfile.ZipFile(folder / "edited.smg", "w") as target:
        assert old.encode() in source.read("content.json")
        for member in source.namelist():
            target.writestr(member, source.read(member).replace(old.encode(), new.encode(), 1))
    return folder / "edited.smg"


@pytest.mark.parametrize(
    "code",
    [
        "print(X)",
        "np.load(X)",
        "np.lib.scimath.log(X)",
        "I(X.__class__)",
        "X.to_csv()",
        "X.apply('sum')",
        "I([X for X in X])",
        "I((lambda: X)())",
        "I(X[0])",
        "I(f'{X}')",
        "center(X, _state=1)",
        "scale(X, center='a\"b')",
        "I(X + 9**9**9)",
    ],
)
@pytest.mark.parametrize("name", ["survey_regress", "gee_fit", "class_regression"])
def test_a_file_whose_formula_is_not_on_the_list_is_refused(name, code, tmp_path):
    if name == "class_regression":
        old, new = '"formula": "E"', f'"formula": {json.dumps(code.replace("X", "E"))}'
    else:
        old, new = (
            '["code", "',
            '["code", ' + json.dumps(code.replace("X", "_number2_") + " + ")[:-1],
        )
    with pytest.raises(sm.SparsemargError, match=r"a file may not hold|no column"):
        sm.load(edited(name, old, new, tmp_path))


@pytest.mark.parametrize("key", ["factors", "transforms"])
def test_a_file_whose_state_is_not_that_of_its_formula_is_refused(key, tmp_path):
    start = f'["{key}", {{"dict": [["'
    with pytest.raises(sm.DataError, match="state does not match"):
        sm.load(edited("gee_fit", start, start + "print(1) + ", tmp_path))
