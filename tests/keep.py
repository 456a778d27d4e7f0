"""One small result of each kind that can be saved.

`PYTHONPATH=bench python tests/keep.py` adds those that `tests/saved/<version>/` lacks.
A file there never changes.
"""

import datetime
import json
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from workloads import panel

import sparsemarg as sm
from sparsemarg.saving.archive import VERSION


def sparse(waves=3, people=60):
    return sm.Table.from_records(panel(waves, 3, people), list("ABCDEFGHIJ"[:waves]))


def incomplete():
    records = np.where(panel(3, 8, 200, seed=2) == 0, np.nan, panel(3, 3, 200))
    return sm.Table.from_records(records, list("ABC"), missing="ignorable")


def surveyed(calibrated=False, replicated=False, missing="drop"):
    rng, town = np.random.default_rng(0), np.arange(240) // 10
    rows = pd.DataFrame(panel(4, 3, 240), columns=list("ABCD"))
    rows = rows.assign(w=rng.integers(1, 9, 240), region=town % 3, town=town, towns=40)
    design = sm.Design(weights="w", strata="region", clusters="town", population="towns")
    if replicated:
        weights = {f"r{i}": rows.w * (town % 8 != i) * 8 / 7 for i in range(8)}
        design = sm.Design(weights="w", replicates=list(weights), scale=7 / 8, mse=True)
        rows = rows.assign(**weights)
    if calibrated:
        design = sm.rake(rows, {"D": {0: 400, 1: 300, 2: 300}}, design=design).design
    if missing == "ignorable":
        rows["B"] = rows.B.where(rng.random(240) > 0.1)
    return sm.Table.from_records(rows, list("ABCD"), design=design, missing=missing)


def designed():
    return sm.loglinear(
        "A",
        ["B", "C"],
        design={("A", "B"): np.eye(3).ravel()},
        offset={("A", "C"): np.arange(9) / 9},
        structural_zeros=[{"A": 2, "B": 1, "C": 0}],
    )


def unconverged():
    with pytest.warns(sm.ConvergenceWarning):
        return sm.fit(sparse(), "assoc(A,B) = assoc(B,C)", max_iter=2)


LABELS = [
    *(1, "1", 2.5, 10**30, np.inf, ("a", 1), b"x", Decimal("0.10")),
    *(datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 2, 3), datetime.time(3, 4)),
    *(datetime.timedelta(1), pd.Interval(0, 1), pd.Period("2020Q1")),
]
FITS = {
    "homogeneous": lambda: sm.fit(sparse(5, 30), "A = B = C = D = E"),
    "mixed": lambda: sm.fit(sparse(4), "assoc(A,B) = assoc(B,C); C _||_ D | A", sampling="poisson"),
    "constrained": lambda: sm.fit(
        sparse(), sm.constrain([1, -1, 0], "B", scale="probability", value=0.1), strata="A"
    ),
    "effects": lambda: sm.fit(
        table := sparse(2, 200),
        sm.Parameterization(table, ["A", "B"], "global").design(np.ones(4), effects=["A:B"]),
        starts=2,
    ),
    "coefficients": lambda: sm.fit(
        sparse(3, 200),
        sm.equal(sm.kappa("A", "B") - sm.probability("A", given={"C": 1})[0], 0.3)
        & sm.positive_dependence("B", "C")
        & sm.stochastic_order("C", "A"),
    ),
    "scored_kappa": lambda: sm.fit(sparse(2, 200), "kappa(A,B; linear; scores=[1,2,5]) = 0.5"),
    "binding": lambda: sm.chi_bar_square(sm.fit(sparse(2), "mean(A) >= mean(B)"), 10).null,
    "gsk": lambda: sm.fit(sparse(), "mean(A) = mean(B)", method="gsk"),
    "gee": lambda: sm.fit(sparse(), "A = B = C", method="gee"),
    "relational": lambda: sm.fit(
        sm.Table.from_array([36, 2, 11]), sm.relational([[1, 1], [1, 0], [0, 1]])
    ),
    "graph": lambda: sm.fit(sparse(4, 300), "path_model(A -> C, B -> C, C -> D)"),
    "independences": lambda: sm.fit(sparse(3, 200), sm.independences(("A", "B"), ("A", "C", "B"))),
    "latent": lambda: sm.fit(sparse(4, 300), sm.latent_class(2), starts=2),
    "latent_design": lambda: sm.fit(sparse(4, 300), "latent_class(2); A = B | class", starts=2),
    "markov": lambda: sm.fit(incomplete(), "markov(A, B, C, tied=true)"),
    "hidden_markov": lambda: sm.fit(sparse(4, 300), "hidden_markov(2, A, B, C, D)", starts=2),
    "class_regression": lambda: sm.fit(sparse(5, 300), "latent_class(2, covariates='E')", starts=2),
    "working": lambda: sm.fit(incomplete(), "A = B", method="gee"),
    "missing": lambda: sm.fit(incomplete(), "A = B"),
    "decomposable": lambda: sm.fit(sparse(4), "[A B][B C]"),
    "pairs": lambda: sm.fit(sparse(), "[A B][B C][A C]"),
    "designed": lambda: sm.fit(sparse(), designed()),
    "joint": lambda: sm.fit(sparse(), "[A B][B C]; A = C"),
    "squares": lambda: sm.fit(
        sparse(4, 300), "quasi_independence(A,B); symmetry(B,C); linear_by_linear(C,D)"
    ),
    "regression": lambda: sm.fit(sparse(), "A _||_ B; B = C", method="regression"),
    "ipf": lambda: sm.fit(sparse(), "A _||_ B | C", method="ipf"),
    "cycle": lambda: sm.fit(sparse(10, 400), sm.loglinear(*pairwise("ABCDEFGHIJA"))),
    "baskets": lambda: sm.fit(
        sm.Table.from_array(np.arange(8).reshape(2, 2, 2)), sm.aitchison_silvey()
    ),
    "intensities": lambda: sm.fit(
        sm.Table.from_array([36, 2, 11]),
        sm.relational([[1, 1], [1, 0], [0, 1]]),
        sampling="poisson",
    ),
    "dag": lambda: sm.fit(sparse(4), "dag(A -> C, B -> C, C -> D)"),
    "chain_graph": lambda: sm.fit(
        sparse(4, 2000), sm.chain_graph({"B": "A"}, [("B", "C"), ("C", "D")], type="IV")
    ),
    "type_ii": lambda: sm.fit(sparse(4, 2000), "chain_graph(A -> B, B - C - D; type II)"),
    "admg": lambda: sm.fit(sparse(4, 2000), "admg(A -> B -> C -> D, B <-> D)"),
    "bidirected": lambda: sm.fit(sparse(5, 300), sm.bidirected(list(pairwise("ABCDE")))),
    "loglinear_missing": lambda: sm.fit(incomplete(), "[A B][B C]"),
    "unconverged": unconverged,
    "survey_fit": lambda: sm.fit(surveyed(), "A _||_ B"),
}
TABLES = {
    "table": sparse,
    "full": lambda: sm.Table.from_array(np.ones((8,) * 4)),
    "incomplete": incomplete,
    "survey": lambda: surveyed(missing="ignorable"),
    "survey_calibrated": lambda: surveyed(calibrated=True).domain(C=[0, 1]),
    "survey_replicated": lambda: surveyed(replicated=True),
    "labels": lambda: sm.Table.from_array(np.arange(len(LABELS)) + 0.5, ["A"], [LABELS]),
}


def patients(size=240):
    rng = np.random.default_rng(0)
    age, arm = rng.uniform(20, 70, size), rng.choice(["drug", "placebo", "none"], size)
    y, z = (np.digitize(age / 25 + rng.logistic(size=size), [1, 2.5]) for _ in "yz")
    rows = {"id": np.arange(size) // 3, "visit": np.arange(size) % 3, "age": age, "arm": arm}
    return pd.DataFrame(rows | {"y": y, "z": z // 2, "w": rng.integers(1, 5, size // 3).repeat(3)})


def nested(table):
    return [sm.fit(table, model) for model in ("[A B][B C]", "[A B][C]", "[A][B][C]")]


def gees(design=None):
    for formula in ("scale(age) + arm", "C(visit)"):
        options = {"cluster": "id", "time": "visit", "association": "uniform", "design": design}
        yield sm.gee(patients(), "y", formula, **options)


SAMPLED = sm.Design(weights="w", clusters="id")
NEW_PATIENTS = {"age": [30.0, 55.5], "arm": ["none", "drug"], "visit": [2, 0]}
RESULTS = {
    "estimates": lambda: sm.estimate(sparse(3, 200), sm.kappa("A", "B"), sm.probability("C")),
    "profile_estimates": lambda: sm.estimate(sparse(2, 200), sm.mean("A"), intervals="profile"),
    "survey_estimates": lambda: sm.estimate(surveyed(), sm.probability("A")),
    "comparison": lambda: sm.compare(*nested(sparse(3, 400))),
    "survey_comparison": lambda: sm.compare(*nested(surveyed())[:2]),
    "bootstrap": lambda: sm.bootstrap(sm.fit(sparse(2), "A = B"), 19, n_jobs=1),
    "chi_bar_square": lambda: sm.chi_bar_square(sm.fit(sparse(2), "mean(A) >= mean(B)"), 100),
    "ranking": lambda: sm.rank(*nested(sparse(3, 400))),
    "gee_ranking": lambda: sm.rank(*gees()),
    "raking": lambda: sm.rake(patients(), {"z": {0: 300, 1: 300}}, design=SAMPLED),
    "misfits": lambda: sm.fit(sparse(3, 400), "[A][B][C]").misfits(),
    "blanks": lambda: incomplete().blanks(),
    "selection": lambda: sm.select_model(sparse(4, 300)),
    "collapsibility": lambda: sm.collapsibility(sparse(3, 2000), "A:B", over="C"),
    "implied_collapsibility": lambda: sm.collapsibility(nested(sparse(3, 400))[0], "A:B", over="C"),
    "regress": lambda: sm.regress(patients(), ["y", "z"], {"y": "bs(age, df=4)", "z": "arm"}),
    "survey_regress": lambda: sm.regress(patients(), "y", "center(age) + arm", design=SAMPLED),
    "gee_fit": lambda: next(gees()),
    "survey_gee": lambda: next(gees(SAMPLED)),
    "lasso_path": lambda: sm.lasso_path(
        table := sparse(2, 200), sm.Parameterization(table, ["A", "B"]), penalties=4
    ),
    "interaction_path": lambda: sm.lasso_path(sparse(4, 300), penalties=4),
}


def facts(thing):
    """What a file must still give: its figures, and not its wording."""
    if isinstance(thing, sm.Table):
        found = {"names": list(thing.names), "counts": thing.margin(*thing.names[:2]).tolist()}
        if thing.design:
            shares = sm.estimate(thing.domain(B=[0, 1, 2]), sm.probability("A"))
            found |= {"df": thing.design_df, "errors": shares.standard_errors.tolist()}
        return found
    found = {key: x for key, x in thing.to_dict().items() if key not in ("notes", "conclusion")}
    if hasattr(thing, "predict"):
        found["predicted"] = thing.predict(NEW_PATIENTS).tolist()
    return found


if __name__ == "__main__":
    folder = Path(__file__).parent / "saved" / str(VERSION)
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in (FITS | TABLES | RESULTS).items():
        if not (path := folder / f"{name}.smg").exists():
            (thing := make()).save(path)
            path.with_suffix(".json").write_text(json.dumps(facts(thing)) + "\n")
