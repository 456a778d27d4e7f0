"""A user's script: the tutorial, and then each main verb.

`make lint` checks it with `mypy --strict`, and `test_types.py` runs it. Each `assert_type` fails
the check if a result is `Any`, or another type than a user would expect.
"""

# mypy: warn-return-any

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import sparsemarg as sm

if TYPE_CHECKING:
    from typing_extensions import assert_type
else:  # Python 3.10 lacks it

    def assert_type(value, kind):
        assert not (type(kind) is type and kind is not Any) or isinstance(value, kind)


ROWS = {
    "A": [0, 0, 0, 0, 1, 1, 1, 1],
    "B": [0, 0, 1, 1, 0, 0, 1, 1],
    "C": [0, 1, 0, 1, 0, 1, 0, 1],
    "n": [90, 22, 25, 18, 20, 16, 19, 50],
}
TABLE = sm.Table.from_records(ROWS, count="n")


def tutorial(folder: Path) -> None:
    rng = np.random.default_rng(1)
    answers = {f"T{i + 1}": rng.integers(1, 6, 2000) for i in range(12)}
    pd.DataFrame(answers).to_csv(folder / "panel.csv", index=False)
    table = sm.read_table(folder / "panel.csv")
    unchanged = sm.fit(table, sm.homogeneous(*table.names))
    assert_type(unchanged.test(), sm.ModelTest)
    assert_type(unchanged.summary(), str)
    assert_type(unchanged.converged, bool)
    assert_type(unchanged.certificate, sm.Certificate)
    assert_type(unchanged.misfits(), sm.Misfits)
    assert_type(unchanged.residuals("T1"), NDArray[np.float64])
    assert_type(sm.estimate(table, sm.mean("T12") - sm.mean("T1")), sm.Estimates)
    settled = sm.fit(table, sm.homogeneous(*table.names[4:]))
    assert_type(sm.compare(settled, unchanged), sm.Comparison)


def kinds_of_fit(folder: Path) -> None:
    classes = sm.fit(TABLE, sm.latent_class(2))
    assert isinstance(classes, sm.LatentFit)
    assert_type(classes.entropy, float)
    assert_type(classes.class_probabilities(ROWS), NDArray[np.float64])
    assert len(sm.impute(classes, ROWS, 2)) == 2
    graph = sm.fit(TABLE, sm.dag({"B": ["A"], "C": ["B"]}))
    assert isinstance(graph, sm.GraphFit)
    assert_type(graph.conditional("C"), NDArray[np.float64])
    loglinear = sm.fit(TABLE, sm.loglinear(["A", "B"], ["B", "C"]))
    assert isinstance(loglinear, sm.LoglinearFit)
    assert_type(loglinear.dimension, int)
    loglinear.save(folder / "fit.smg")
    loaded: sm.Fit = sm.load(folder / "fit.smg")
    assert_type(loaded.deviance, float)


def inference(folder: Path) -> None:
    steps: list[sm.Progress] = []
    fit = sm.fit(TABLE, sm.homogeneous("A", "B") & sm.independent("A", "C"), callback=steps.append)
    assert_type(fit.wald_test(), sm.ChiSquareTest)
    for parameter in sm.estimate(fit, 2 * sm.kappa("A", "B"), sm.mean("A")[0]).values():
        assert_type(parameter, sm.Parameter)
        assert_type(parameter.interval(), tuple[float, float])
    assert_type(sm.bootstrap(fit, 3), sm.Bootstrap)
    ordered = sm.fit(TABLE, sm.at_least(sm.mean("B"), sm.mean("A")))
    assert_type(sm.chi_bar_square(ordered, 100).test_a, sm.ChiBarTest)
    assert_type(sm.cochran_q(TABLE, "A", "B", "C"), sm.ChiSquareTest)
    assert_type(sm.collapsibility(TABLE, "A:B", over="C"), sm.Collapsibility)
    assert_type(sm.mle_exists(TABLE, "[A B][C]"), bool)
    assert_type(TABLE.blanks(), sm.Blanks)


def many_models(folder: Path) -> None:
    listed = sm.fit_many(TABLE, ["[A B][C]", "[A B][B C]"])
    named = sm.fit_many(TABLE, {"one": "[A B][C]", "two": "[A B][B C]"}, tol=1e-8)
    assert_type(listed, list[sm.Fit])
    assert_type(named, dict[Any, sm.Fit])
    assert_type(sm.fit_many([TABLE, TABLE], "A = B"), list[sm.Fit])
    assert_type(sm.fit_many([TABLE], ["A = B", "B = C"]), dict[Any, sm.Fit])
    assert_type(sm.fit_many(TABLE, "A = B", by="C"), dict[Any, sm.Fit])
    assert_type(sm.rank(listed).best, sm.Fit)
    assert_type(sm.rank(named), sm.Ranking)
    assert_type(sm.rank(*listed, by="aic"), sm.Ranking)
    assert_type(sm.select_model(TABLE).steps[0], sm.Step)
    assert_type(sm.lasso_path(TABLE, penalties=3), sm.InteractionPath)
    link = sm.Parameterization(TABLE, [["A", "B"]])
    assert_type(sm.lasso_path(TABLE, link, penalties=3), sm.LassoPath)


def covariates_and_weights(folder: Path) -> None:
    regression = sm.regress(ROWS, ["A", "B"], "C", count="n")
    assert_type(regression, sm.Regression)
    assert_type(regression.predict({"C": [1]}), NDArray[np.float64])
    rng = np.random.default_rng(0)
    rows = {"id": np.arange(200) // 2, "x": rng.random(200), "y": rng.integers(0, 3, 200)}
    fits = [sm.gee(rows, "y", formula, cluster="id") for formula in ("1", "x")]
    assert_type(fits[1].parameters(), sm.Estimates)
    assert_type(sm.rank(fits).fits[0], sm.GEE)
    raked = sm.rake(ROWS, {"A": {0: 60, 1: 40}}, design=sm.Design(weights="n"))
    assert_type(raked, sm.Raking)
    assert_type(raked.table, sm.Table)


PARTS = [tutorial, kinds_of_fit, inference, many_models, covariates_and_weights]
