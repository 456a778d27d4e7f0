"""What `regress`, `gee` and their `predict` share: formulas, types, levels and missing values."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg import cli
from sparsemarg.api import regress

WORDS = np.array(["never", "sometimes", "often"])


@pytest.fixture
def people():
    rng = np.random.default_rng(0)
    age = rng.integers(18, 80, 300)
    columns = {
        "y": np.digitize((age - 45) ** 2 / 400 + rng.logistic(size=300), [0, 1.5]),
        "age": age,
        "visits": rng.integers(1, 9, 300),
        "region": rng.choice(["east", "north", "south"], 300),
        "smokes": rng.integers(0, 2, 300),
        "drinks": rng.integers(0, 2, 300),
        "home": np.arange(300) // 3,
        "time": np.arange(300) % 3,
    }
    return pd.DataFrame(columns)


@pytest.fixture(params=["regress", "gee"])
def fit(request):
    more = {"cluster": "home"} if request.param == "gee" else {}
    return lambda data, formula, **options: getattr(sm, request.param)(
        data, "y", formula, **more, **options
    )


def assert_alike(found, expected):
    assert_allclose(found.parameters().estimates, expected.parameters().estimates, 1e-6, 1e-9)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64", "Int8", "float16", "float32"])
def test_arithmetic_does_not_overflow_in_a_narrow_type(fit, people, dtype):
    narrow = people.astype({"age": dtype, "visits": dtype})
    formula = "I(age**3) + age:visits + I(visits - age) + I(visits**-1)"
    found, expected = fit(narrow, formula), fit(people.astype({"age": float}), formula)
    assert_alike(found, expected)
    assert_allclose(found.predict(narrow), expected.predict(people))


def test_wide_integers_neither_overflow_nor_merge(fit, people):
    wide = people.assign(income=people["age"] * 2000, code=people["time"] + 2**60)
    expected = fit(people, "I(age**4) + C(time)").predict(people)
    assert_allclose(fit(wide, "I(income**4) + C(code)").predict(wide), expected, 1e-6)


def test_booleans_add_as_numbers_and_combine_as_masks(fit, people):
    flags = people.astype({"smokes": bool, "drinks": "boolean"})
    expected = fit(people, "I(smokes - drinks) + smokes:drinks").predict(people)
    assert_allclose(fit(flags, "I(smokes - drinks) + I(smokes & drinks)").predict(flags), expected)


def test_decimals_are_numbers_and_a_tenth_is_one_level_in_any_precision(fit, people):
    exact = people.assign(age=list(map(Decimal, people["age"].tolist())))
    assert_alike(fit(exact, "age"), fit(people, "age"))
    doses = people.assign(dose=people["time"] / 10)
    for formula in ("C(dose)", "I(dose > 0.1)"):
        narrow = fit(doses.astype({"dose": "float32"}), formula)
        assert_allclose(narrow.predict(doses), fit(doses, formula).predict(doses))


@pytest.mark.parametrize("name", ["age.years", "class", "it's", "a~y", "C", "scale", "intercept"])
def test_a_quoted_covariate_may_have_any_name(fit, people, name):
    formula, renamed = "`{0}` + scale(`{0}`**2) + C(time)", people.rename(columns={"age": name})
    found = fit(renamed, formula.format(name)).predict(renamed)
    assert_allclose(found, fit(people, formula.format("age")).predict(people))


def test_two_factors_of_one_column_stay_apart(fit, people):
    assert_alike(fit(people, "C(age > 40) + C(age > 60)"), fit(people, "I(age > 40) + I(age > 60)"))


def test_an_unused_level_of_a_covariate_changes_nothing(fit, people):
    labels, expected = ["centre", "east", "north", "south", "west"], fit(people, "region")
    wider = people.assign(region=pd.Categorical(people["region"], labels))
    for found in (fit(wider, "region"), fit(people, "region", levels={"region": labels})):
        assert_allclose(found.predict(wider), expected.predict(people))
        with pytest.raises(sm.DataError, match="region holds 'west', not among"):
            found.predict({"region": ["west"]})


def test_a_level_with_no_count_is_unused(people):
    counted = people.assign(n=(people["region"] != "east") & (people["time"] != 1))
    found = sm.regress(counted, "y", "region + C(time)", count="n")
    assert_alike(found, sm.regress(counted[counted["n"]], "y", "region + C(time)"))


def test_an_unused_category_of_the_response_is_left_out(fit, people):
    wider = people.assign(y=pd.Categorical(people["y"], [0, 5, 1, 2, 3]))
    with pytest.warns(sm.SparsemargWarning, match="y is never 5 and 3"):
        assert_alike(fit(wider, "age"), fit(people, "age"))


@pytest.mark.parametrize(
    ("formula", "value", "cause"),
    [
        ("C(`clinic code`)", 99, "`clinic code` holds 99"),
        ("C(`clinic code`, Treatment(2)):age", 2.5, "holds 2.5"),
        ("C(`clinic code` // 3)", 99, "holds 33"),
        ("`clinic code`", "3", "held numbers in the fit, and here has '3'"),
    ],
)
def test_an_unseen_value_is_not_predicted(fit, people, formula, value, cause):
    found = fit(people.rename(columns={"visits": "clinic code"}), formula)
    with pytest.raises(sm.DataError, match=cause):
        found.predict({"clinic code": [value], "age": [40]})


@pytest.mark.filterwarnings("ignore:Data has categories", "ignore:Constructing a Categorical")
def test_a_value_outside_the_levels_in_a_formula_is_refused(fit, people):
    with pytest.raises(sm.DataError, match="time holds 2"):
        fit(people, "C(time, levels=[0, 1])")


def test_predict_takes_numbers_as_categories_or_no_rows_and_names_an_absent_column(fit, people):
    found = fit(people.rename(columns={"age": "scale"}), "scale")
    assert_allclose(
        found.predict({"scale": pd.Categorical([9, 5])}), found.predict({"scale": [9, 5]})
    )
    assert found.predict({"scale": []}).shape == (0, 3)
    with pytest.raises(sm.ModelError, match="no column 'scale'"):
        found.predict(people)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("(age + visits]", "malformed"),
        ("age | region", "several parts"),
        ("I(age^2)", r"written \*\*"),
        ("age.years", "no column 'age.years'"),
        ("log", "no column 'log'"),
        ("blood group", "as `blood group`"),
        ("age + 7", "as `7`"),
        ("``", "no name"),
        ("I(age * 1j)", "real number"),
        ("I(region + 1)", r"I\(region \+ 1\)`"),
    ],
)
def test_a_malformed_formula_names_the_cause(fit, people, formula, cause):
    with pytest.raises(sm.ModelError, match=cause):
        fit(people.rename(columns={"smokes": "blood group", "drinks": 7}), formula)


def test_a_formula_that_means_less_than_it_seems_to_is_pointed_out(fit, people):
    with pytest.warns(sm.SparsemargWarning, match=r"a power is I\(age\*\*2\)"):
        fit(people, "age + age^2")
    fit(people, "(age + visits)**2 + np.log(age)").predict(people[:2])
    centred = fit(people, "I(age - age.mean())")
    with pytest.warns(sm.SparsemargWarning, match="use center"):
        centred.predict(people[:2])


@pytest.mark.parametrize(
    ("verb", "options", "is_ordinal"),
    [
        (sm.regress, {}, False),
        (sm.regress, {"logits": "baseline", "parallel": True}, False),
        (sm.regress, {"parallel": True}, True),
        (sm.regress, {"logits": "global", "parallel": True}, True),
        (sm.regress, {"logits": "continuation"}, True),
        (sm.gee, {"cluster": "home"}, True),
        (sm.gee, {"cluster": "home", "scale": "nominal"}, False),
        (sm.gee, {"cluster": "home", "scale": "nominal", "association": "uniform"}, True),
    ],
)
def test_a_doubtful_order_warns_once_and_only_where_it_matters(
    people, recwarn, verb, options, is_ordinal
):
    def said(y, **more):
        recwarn.clear()
        verb(people.assign(y=y), "y", "age + region", **options, **more)
        return [str(one.message) for one in recwarn]

    words, coded = WORDS[people["y"]], people["y"].mask(people.index % 7 == 0, -99)
    assert ["only alphabetical" in message for message in said(words)] == [True] * is_ordinal
    assert ["missing_values=[-99]" in message for message in said(coded)] == [True] * is_ordinal
    assert not said(words, levels={"y": WORDS})
    assert not said(pd.Categorical(words, sorted(WORDS), ordered=True))
    assert not said(np.where(people["y"], "some", "none"))


def test_rows_are_dropped_only_for_the_columns_that_the_terms_use(fit, people):
    age = np.ma.masked_array(people["age"], people.index < 4)
    blank = dict.fromkeys(["comments", "C", "center", "df", "east", "1", "visits"], [None] * 300)
    formula = "1 + C(time) + center(age) + I(region == 'east') + bs(home, df=3) + visits - visits"
    with pytest.warns(sm.SparsemargWarning, match=r"4 of 300 rows .* in age \(4\), and"):
        found = fit(dict(people) | blank | {"age": age}, formula)
    assert_alike(found, fit(people[4:], formula))
    assert found.to_dict()["dropped_rows"] == 4
    assert "missing value: 4 rows" in found.summary()


@pytest.mark.filterwarnings("default::sparsemarg.SparsemargWarning")
def test_the_command_drops_rows_only_for_its_formula(people, tmp_path, capsys):
    holed = people.assign(
        comments=["late"] + [None] * 299, age=people["age"].mask(people.index < 2, -9)
    )
    holed.to_csv(path := tmp_path / "people.csv", index=False)
    options = "--responses y --formula age --json --missing-values -9"
    assert cli.main(["regress", str(path), *options.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["total"], found["dropped_rows"]) == (298, 2)


@pytest.mark.parametrize("seed", range(10))
def test_a_fit_does_not_change_with_dtype_container_row_order_or_names(people, seed):
    def results(data, y, age, visits, region, smokes, _, home, time):
        formula = f"I(`{age}`**2) + `{age}`:`{visits}` + C(`{region}`) + I(`{smokes}` - `{visits}`)"
        for found in (
            sm.regress(data, [y, time], {y: formula}, cluster=home, zero=[(y, time)]),
            sm.gee(data, y, formula, cluster=home, time=time, association="exchangeable"),
        ):
            yield found.parameters().estimates, found.parameters().covariance, found.predict(data)

    rng = np.random.default_rng(seed)
    dtypes = ["int8", "uint8", "uint64", "float16", "float32", "Int16", "object"]
    types = {name: rng.choice(dtypes) for name in people} | {"smokes": bool}
    types["region"] = rng.choice(["category", "string", "object"])
    odd = ["a.b", "a b", "a_b", "lambda", "I", "np", "Größe", "50%", "Intercept", "x[1]", "y:z"]
    names = list(rng.permutation(8) if seed % 2 else rng.permutation(odd)[:8].tolist())
    order = rng.permutation(len(people))
    data = people.astype(types).set_axis(names, axis=1).iloc[order]
    lists = {str(name): column.tolist() for name, column in data.items()}
    containers = [
        lambda: data,
        lambda: {name: column.to_numpy() for name, column in data.items()},
        lambda: lists,
        lambda: pytest.importorskip("polars").LazyFrame(lists),
        lambda: pytest.importorskip("pyarrow").Table.from_pandas(data.rename(columns=str)),
    ]
    pairs = zip(results(containers[seed % 5](), *names), results(people, *people))
    for found, (estimates, covariance, predicted) in pairs:
        for one, other in zip(found, (estimates, covariance, predicted[order])):
            assert_allclose(one, other, 1e-5, 1e-9)


def test_the_responses_may_have_16384_cells_and_no_more(monkeypatch):
    class ReachedError(Exception):
        """The fit itself is too slow for a test."""

    def solve(strata, *_):
        raise ReachedError(strata.counts.shape)

    def fit(a, b):
        sm.regress(
            {"A": np.arange(a * b) // b, "B": np.arange(a * b) % b}, ["A", "B"], "1", zero="A:B"
        )

    monkeypatch.setattr(regress, "solve", solve)
    with pytest.raises(ReachedError, match="16384"):
        fit(128, 128)
    with pytest.raises(sm.TooLargeError, match="16,385 cells, and the limit is 16,384"):
        fit(113, 145)


@pytest.mark.parametrize("formula", ["age", "1"])
def test_only_the_used_columns_of_a_lazy_frame_are_computed(fit, people, formula):
    polars = pytest.importorskip("polars")
    lazy = polars.LazyFrame(people.to_dict("list")).cast({"region": polars.Int64})
    assert_allclose(fit(lazy, formula).predict(lazy), fit(people, formula).predict(people))
