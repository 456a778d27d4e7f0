"""Tables with a design. Figures for the real files are from R's survey 4.1-1."""

import dataclasses
import warnings

import keep
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.io import rows as text_rows

DESIGNS = {
    "apistrat": dict(weights="pw", strata="stype", population="fpc"),
    "apiclus1": dict(weights="pw", clusters="dnum", population="fpc"),
    "apiclus2": dict(weights="pw", clusters=["dnum", "snum"], population=["fpc1", "fpc2"]),
    "nhanes": dict(weights="WTMEC2YR", strata="SDMVSTRA", clusters="SDMVPSU"),
    "ces11": dict(weights="weight", strata="province", population="population"),
}
DESIGN = sm.Design(weights="w", strata="region", clusters="town")
JACKKNIFE = {"replicates": "jackknife"}

pytestmark = pytest.mark.filterwarnings("ignore:.* rows have a missing value")


def read(data, name, *columns, **changes):
    design = sm.Design(**DESIGNS[name] | changes)
    return sm.read_table(data / f"{name}.csv", columns, design=design)


def share(table, name="y"):
    """Return the share of a variable's last level, and its error."""
    found = sm.estimate(table, sm.probability(name))
    return found.estimates[-1], found.standard_errors[-1]


def tabulated(rows, design=DESIGN, columns=("y",), **changes):
    return sm.Table.from_records(rows, columns, design=dataclasses.replace(design, **changes))


def sample(towns=(2, 3, 4, 5)):
    """Return twelve people from each town, in regions with so many towns."""
    rng = np.random.default_rng(0)
    region = np.repeat(np.arange(len(towns)), 12 * np.array(towns))
    town = np.concatenate([np.arange(12 * n) // 12 for n in towns])
    n, lean = len(town), np.repeat(rng.uniform(0.2, 0.8, sum(towns)), 12)
    columns = dict(y=(rng.random(n) < lean) * 1, x=rng.integers(0, 3, n), g=rng.integers(0, 2, n))
    return pd.DataFrame(dict(region=region, town=town, w=rng.integers(4, 40, n) / 4, **columns))


def by_hand(rows, inside=True):
    """Return the ratio estimate of y in a domain, and its error with replacement."""
    w = rows.w * inside
    mean = (w * rows.y.fillna(0)).sum() / w.sum()
    towns = (w * (rows.y.fillna(0) - mean) / w.sum()).groupby([rows.region, rows.town]).sum()
    return mean, np.sqrt((towns.groupby(level=0).var() * towns.groupby(level=0).size()).sum())


@pytest.mark.parametrize(
    ("name", "variable", "changes", "expected"),
    [
        ("apistrat", "awards", {}, (0.6389360641, 0.0344059180)),
        ("apistrat", "comp.imp", JACKKNIFE, (0.6556490119, 0.0337254958)),
        ("apiclus1", "sch.wide", {}, (0.8743169399, 0.0203594772)),
        ("apiclus1", "sch.wide", JACKKNIFE, (0.8743169399, 0.0205560143)),
        ("apiclus2", "comp.imp", {}, (0.6885608856, 0.0562315247)),
        ("apiclus2", "comp.imp", {"weights": None}, (0.6885608856, 0.0562315247)),
        ("apiclus2", "comp.imp", {"population": None}, (0.6885608856, 0.0553331566)),
        ("nhanes", "HI_CHOL", {}, (0.1121429563, 0.0054458397)),
        ("nhanes", "HI_CHOL", JACKKNIFE, (0.1121429563, 0.0054496613)),
    ],
)
def test_a_share_and_its_error_are_those_of_r(data, name, variable, changes, expected):
    assert_allclose(share(read(data, name, variable, **changes), variable), expected, 1e-7)


@pytest.mark.parametrize(
    ("name", "variable", "df"),
    [
        ("apistrat", "awards", 197),
        ("apiclus1", "awards", 14),
        ("apiclus2", "awards", 39),
        ("nhanes", "race", 16),
        ("ces11", "abortion", 2221),
    ],
)
def test_the_df_are_clusters_less_strata(data, name, variable, df):
    assert read(data, name, variable).design_df == df


def test_the_error_in_a_domain_is_that_of_r(data):
    table = read(data, "nhanes", "HI_CHOL", "RIAGENDR", "agecat")
    expected = 0.2015493049, 0.0188209371
    assert_allclose(share(table.domain(RIAGENDR=2, agecat=4), "HI_CHOL"), expected, 1e-7)
    given = sm.estimate(table, sm.probability("HI_CHOL", given={"RIAGENDR": 2, "agecat": 4}))
    assert_allclose((given.estimates[1], given.standard_errors[1]), expected, 1e-7)
    for changes, error in ({}, 0.1157384317), (JACKKNIFE, 0.1224696717):
        table = read(data, "apiclus1", "comp.imp", "stype", **changes)
        assert_allclose(share(table.domain(stype="H"), "comp.imp"), (0.5, error), 1e-7)


def test_the_errors_of_coefficients_are_those_of_r(data):
    table = read(data, "apiclus1", "comp.imp", "sch.wide")
    gap = sm.probability("sch.wide")[1] - sm.probability("comp.imp")[1]
    found = sm.estimate(table, gap, sm.kappa("comp.imp", "sch.wide"))
    assert_allclose(found.estimates, [0.1475409836, 0.5532145764], 1e-7)
    assert_allclose(found.standard_errors, [0.0171083092, 0.0398575571], 1e-7)


@pytest.mark.parametrize(
    ("lonely", "error"),
    [("adjust", 0.006028883635), ("average", 0.006313419582), ("certainty", 0.005877473770)],
)
def test_each_remedy_for_a_lonely_cluster_is_that_of_r(data, lonely, error):
    rows = pd.read_csv(data / "nhanes.csv").query("not (SDMVSTRA in (75, 80) and SDMVPSU == 2)")
    design = sm.Design(**DESIGNS["nhanes"], lonely=lonely)
    assert share(tabulated(rows, design, ["HI_CHOL"]), "HI_CHOL")[1] == pytest.approx(error, 1e-7)
    replicated = tabulated(rows, design, ["HI_CHOL"], **JACKKNIFE)
    assert share(replicated, "HI_CHOL")[1] == pytest.approx(error, 0.005)


def test_equal_weights_give_the_plain_errors_but_for_one_df():
    rows = sample().assign(w=7.5)
    value, error = share(sm.Table.from_records(rows, ["y"]))
    expected = value, error * np.sqrt(len(rows) / (len(rows) - 1))
    assert_allclose(share(tabulated(rows, sm.Design(weights="w"))), expected)


def test_margins_are_sums_of_weights():
    rows = sample()
    table = sm.Table.from_records(rows, design=DESIGN)
    assert table.names == ("y", "x", "g")
    assert_allclose(table.margin("x"), rows.groupby("x").w.sum())
    assert table.total == pytest.approx(table.to_frame()["count"].sum()) == rows.w.sum()
    assert table.effective_sample_size == pytest.approx(rows.w.sum() ** 2 / (rows.w**2).sum())
    assert_allclose(share(table), by_hand(rows))


def test_rows_outside_the_table_still_count_as_their_clusters():
    rows = sample()
    inside = (rows.town != 1) & (rows.x > 0)
    tables = [
        tabulated(rows.assign(y=rows.y.where(inside))),
        tabulated(rows.assign(w=rows.w * inside)),
        tabulated(rows.assign(g=inside * 1), columns=["y", "g"]).domain(g=1),
    ]
    for table in tables:
        assert_allclose(share(table), by_hand(rows, inside))
        assert table.design_df == 10


def test_a_population_may_be_a_number_or_a_fraction():
    rows = sample((4, 4, 4))
    for population, left in (16, 0.75), (0.25, 0.75), (4, 0.0):
        table = tabulated(rows.assign(N=population), population="N")
        assert share(table)[1] == pytest.approx(by_hand(rows)[1] * np.sqrt(left))


def test_a_count_is_that_many_identical_rows():
    rows = sample().assign(w=lambda x: x.region + 1.5)
    pooled = rows.groupby(["region", "town", "w", "y"]).size().reset_index(name="n")
    for design in DESIGN, sm.Design(weights="w", strata="region"):
        table = sm.Table.from_records(pooled, ["y"], count="n", design=design)
        assert_allclose(share(table), share(tabulated(rows, design)))


def replicated(kind):
    """Return rows, their replicate weights, the arguments that state those, and their scales."""
    rows = sample((2,) * 7 if kind in ("brr", "fay", "sdr", "paired") else (2, 3, 4, 5))
    unit = rows.groupby(["region", "town"]).ngroup().to_numpy()
    region, is_own = rows.region.to_numpy()[:, None], unit[:, None] == np.arange(14)
    if kind == "jk1":
        return rows, ~is_own * 14 / 13, {"method": "jackknife"}, 13 / 14
    if kind in ("jkn", "paired"):
        of_unit = region[::12, 0]
        n = np.bincount(of_unit)[of_unit]
        factors = np.where(region == of_unit, ~is_own * n / (n - 1), 1.0)
        if kind == "paired":
            return rows, factors[:, ::2], {"method": "jackknife"}, 1.0
        return rows, factors, {"method": "jackknife"}, (n - 1) / n
    if kind == "bootstrap":
        draws = np.random.default_rng(0).multinomial(13, [1 / 14] * 14, 60)
        return rows, draws.T[unit] * 14 / 13, {"method": "bootstrap"}, 1 / 59
    two = np.array([[1, 1], [1, -1]])
    signs = np.kron(two, np.kron(two, two))[rows.region + 1] * (1 - 2 * (unit % 2))[:, None]
    step, given = {
        "brr": (1.0, {"method": "brr"}),
        "fay": (0.7, {"method": "brr", "fay": 0.3}),
        "sdr": (0.5, {"method": "sdr"}),
    }[kind]
    return rows, 1 + step * signs, given, 1 / (8 * step**2)


def with_replicates(rows, factors):
    weights = {f"r{i}": rows.w * factor for i, factor in enumerate(factors.T)}
    return rows.assign(**weights), sm.Design(weights="w", replicates=list(weights))


@pytest.mark.parametrize("mse", [False, True])
@pytest.mark.parametrize("kind", ["jk1", "jkn", "paired", "brr", "fay", "sdr", "bootstrap"])
def test_given_replicates_have_the_spread_of_their_estimates(kind, mse):
    rows, factors, given, scales = replicated(kind)
    rows, design = with_replicates(rows, factors)
    shares = (rows.w * rows.y).to_numpy() @ factors / (rows.w.to_numpy() @ factors)
    centre = np.average(rows.y, weights=rows.w) if mse else shares.mean()
    error = np.sqrt(np.sum(scales * (shares - centre) ** 2))
    ways = [given, {"scale": scales}] + [{}] * (kind not in ("fay", "bootstrap"))
    for way in ways:
        assert share(tabulated(rows, design, mse=mse, **way))[1] == pytest.approx(error)


def test_the_strata_of_a_jackknife_are_found_in_rounded_weights():
    rows, factors, given, _ = replicated("jkn")
    rows, design = with_replicates(rows.assign(w=rows.w * 100 / 3), factors)
    rounded = tabulated(rows.round(dict.fromkeys(design.replicates, 2)), design, **given)
    assert_allclose(share(rounded), share(tabulated(rows, design, **given)), 1e-4)
    assert rounded.design_df >= 10


def test_replicates_that_belie_their_method_are_pointed_out():
    rows, design = with_replicates(*replicated("fay")[:2])
    with pytest.warns(sm.SparsemargWarning, match=r"implies 0.2551; check the method and fay="):
        share(tabulated(rows, design, method="brr"))
    with pytest.warns(sm.SparsemargWarning, match=r"implies a scale of 0.2551"):
        share(tabulated(rows, design))
    with pytest.raises(sm.DataError, match="only factors, multiply them by the weights"):
        share(tabulated(rows.assign(w=rows.w * 9), design))


@pytest.mark.parametrize(
    "changes",
    [
        JACKKNIFE,
        {"replicates": "brr"},
        {"replicates": "brr", "fay": 0.5},
        {"replicates": "sdr"},
        {"replicates": "bootstrap", "n_replicates": 2000},
    ],
    ids=str,
)
def test_made_replicates_come_near_the_linearisation(changes):
    rows = sample((2,) * 20).assign(N=8)
    found = share(tabulated(rows, population="N", **changes))
    assert_allclose(found, share(tabulated(rows, population="N")), 0.04)
    assert found == share(tabulated(rows, population="N", **changes))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1.0, "weight w is '?-1.*; a weight is a finite number.* give 0"),
        ("w", None, "weight w is blank .*give 0"),
        ("w", "heavy", "weight w is 'heavy'"),
        ("region", None, "column region is blank .*fill it in"),
        ("town", None, "column town is blank .*fill it in"),
        ("town", "NA", "column town is NA .*fill it in"),
        ("N", None, "column N is blank"),
        ("N", 31, "column N has both 3[01] and 3[01] in region=0; .*check strata="),
    ],
)
def test_a_bad_value_in_the_design_is_named(column, value, message, tmp_path):
    rows = sample().assign(N=30).astype({column: object})
    rows.loc[5, column] = value
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    design = dataclasses.replace(DESIGN, population="N")
    with pytest.raises(sm.DataError, match=message):
        tabulated(rows, design)
    with pytest.raises(sm.DataError, match=message):
        sm.read_table(path, ["y"], design=design)


def test_strata_that_look_alike_are_pointed_out():
    rows = sample().assign(region=lambda x: np.array(["East", "West", "west", "North"])[x.region])
    with pytest.warns(sm.SparsemargWarning, match=r"look alike.*if they are one stratum"):
        tabulated(rows)
    with pytest.warns(sm.SparsemargWarning, match=r"look alike.*if they are one stratum"):
        sm.regress(rows, "y", "x", design=DESIGN)


@pytest.mark.parametrize(("spelt", "decimal"), [("2,500", "."), ("2.500", ","), ("2\xa0500", ",")])
def test_a_population_may_have_its_thousands_marked(spelt, decimal, tmp_path):
    rows, design = sample(), dataclasses.replace(DESIGN, population="N")
    rows.assign(N=spelt).to_csv(tmp_path / "rows.csv", sep=";", decimal=decimal, index=False)
    table = sm.read_table(tmp_path / "rows.csv", ["y"], design=design)
    assert_allclose(share(table), share(tabulated(rows.assign(N=2500), design)))


def test_a_stratum_may_be_named_na_among_other_names():
    rows = sample()
    named = rows.assign(region=np.array(["EU", "NA", "SA", "AF"])[rows.region])
    assert_allclose(share(tabulated(named)), by_hand(rows))


@pytest.mark.parametrize(
    ("rows", "changes", "message"),
    [
        (sample().assign(N=4), {"population": "N"}, "N has 4 in region=3, fewer than the 5 units"),
        (sample(), {"strata": "regoin"}, "no column 'regoin' .did you mean 'region'"),
        (sample((3, 1, 2)), {}, "stratum region=1 has only one cluster.*lonely='adjust'"),
        (sample((1, 1)), {"lonely": "adjust"}, "Every stratum of region has one cluster"),
        (sample((1,)), {"strata": None}, "one cluster of town.*Table.domain"),
        (sample().assign(w=0), {}, "every weight is zero"),
        (sample().assign(w=1e-200), {}, "weights in w have a mean of 1e-200; rescale"),
        (sample().assign(w=1e200), {}, "weights in w have a mean of 1e.200; rescale"),
    ],
)
def test_a_design_that_gives_no_variance_is_refused(rows, changes, message):
    with pytest.raises(sm.DataError, match=message):
        share(tabulated(rows, **changes))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"weights": np.ones(3)}, "takes names of columns"),
        ({"replicates": np.ones((3, 2))}, "takes names of columns"),
        ({"replicates": "jk"}, "list of columns, or one of 'jackknife'"),
        ({"replicates": ["a", "b"]}, "weights= beside them"),
        ({"weights": "w", "replicates": ["w", "a", "b"]}, "leave it out of replicates"),
        ({"weights": "w", "replicates": ["a", "b"], "scale": 0}, "nor all 0"),
        ({"weights": "w", "replicates": ["a", "b"], "scale": [1, 1, 1]}, "3 numbers, for 2"),
        ({"replicates": "jackknife", "fay": 0.5}, "pass replicates='brr'"),
        ({"mse": "no"}, "True or False"),
        ({"population": ["a", "b"]}, "name as many in clusters"),
    ],
)
def test_arguments_that_cannot_be_right_are_refused(given, message):
    with pytest.raises(sm.DataError, match=message):
        sm.Design(**given)


def test_a_design_takes_the_types_of_numpy_and_pandas():
    names = pd.Index(["a", "b"])
    found = sm.Design(weights="w", strata=names, replicates=names, scale=np.ones(2), df=np.int8(3))
    assert repr(found) == (
        "Design(weights='w', strata=('a', 'b'), replicates=('a', 'b'), scale=(1.0, 1.0), df=3)"
    )


@pytest.mark.parametrize("kind", ["clusters", "rows", "replicates"])
@pytest.mark.parametrize("way", ["sum", "csv", "parquet", "polars", "dask", "sav", "dta"])
def test_every_reader_carries_the_design(way, kind, tmp_path, monkeypatch):
    rows, design = with_replicates(*replicated("jkn")[:2])
    rows = rows.assign(N=500, y=rows.y.where(rows.index % 13 > 0)).sample(frac=1, random_state=0)
    if kind != "replicates":
        design = dataclasses.replace(
            DESIGN, population="N", clusters="town" if kind == "clusters" else None
        )
    path, source = tmp_path / "rows", None
    if way == "csv":
        monkeypatch.setattr(text_rows, "_BATCH", 500)
        rows.to_csv(path, index=False)
    elif way == "parquet":
        pytest.importorskip("pyarrow")
        rows.to_parquet(path, row_group_size=40)
    elif way == "polars":
        source = pytest.importorskip("polars").DataFrame(rows.to_dict("list")).lazy()
    elif way == "dask":
        source = pytest.importorskip("dask.dataframe").from_pandas(rows, npartitions=5, sort=False)
    elif way != "sum":
        write = getattr(pytest.importorskip("pyreadstat"), f"write_{way}")
        write(rows, str(path), variable_value_labels={"y": {0: "no", 1: "yes"}, "region": {0: "a"}})
    if way == "sum":
        table = sum(tabulated(rows[i::3], design) for i in range(3))
    elif source is None:
        table = sm.read_table(path, ["y"], design=design)
    else:
        table = tabulated(source, design)
    whole = tabulated(rows, design)
    assert_allclose(share(table), share(whole))
    assert (table.design_df, table.design) == (whole.design_df, design)


def test_tables_of_different_designs_do_not_add():
    rows = sample()
    for other in tabulated(rows, strata=None), sm.Table.from_records(rows, ["y"]):
        with pytest.raises(sm.DataError, match="same design"):
            tabulated(rows) + other


def test_the_groups_of_fit_many_are_domains():
    rows = sample().assign(g=lambda x: x.g * (x.town > 0))
    table = sm.Table.from_records(rows, design=DESIGN)
    for group, fit in sm.fit_many(table, "y _||_ x", by="g").items():
        alone = tabulated(rows.assign(w=rows.w * (rows.g == group)), columns=["y", "x"])
        assert fit.test().pvalue == pytest.approx(sm.fit(alone, "y _||_ x").test().pvalue)


def test_counts_that_look_like_weights_warn_only_of_tests_and_errors(tmp_path):
    table = sm.Table.from_records(sample(), ["y", "x"], count="w")
    table.save(tmp_path / "table.smg")
    for one in table, sm.load(tmp_path / "table.smg"), table + table, table.domain(x=[0, 1]):
        with pytest.warns(sm.SparsemargWarning, match=r"counts in w look like.*Design"):
            share(one)
    fit = sm.fit(table, "y _||_ x")
    with pytest.warns(sm.SparsemargWarning, match="look like survey weights"):
        fit.test()
    share(sm.Table.from_records(table.to_frame(), count="count"))


@pytest.mark.parametrize("name", ["survey", "survey_calibrated", "survey_replicated"])
@pytest.mark.parametrize("model", ["A = B", "[A B][B C]", "latent_class(2)", "dag(A -> B, A -> C)"])
def test_a_saved_fit_keeps_its_design(name, model, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sm.SparsemargWarning)
        fit = sm.fit(table := keep.TABLES[name](), model, starts=1)
        fit.save(tmp_path / "fit.smg")
        assert sm.load(tmp_path / "fit.smg").summary() == fit.summary()
    table.save(tmp_path / "table.smg")
    again = sm.load(tmp_path / "table.smg")
    assert (again.design, repr(again)) == (table.design, repr(table))
