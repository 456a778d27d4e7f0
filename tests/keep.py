"""One small result of each kind that can be saved.

`PYTHONPATH=bench python tests/keep.py` adds those that `tests/saved/<version>/` lacks.
A file there never changes.
"""

import json
from pathlib import Path

import numpy as np
from workloads import panel

import sparsemarg as sm
from sparsemarg.saving.archive import VERSION


def sparse(waves=3, people=60):
    return sm.Table.from_records(panel(waves, 3, people), list("ABCDEFGH"[:waves]))


def incomplete():
    records = np.where(panel(3, 8, 200, seed=2) == 0, np.nan, panel(3, 3, 200))
    return sm.Table.from_records(records, list("ABC"), missing="ignorable")


def designed():
    return sm.loglinear(
        "A",
        ["B", "C"],
        design={("A", "B"): np.eye(3).ravel()},
        offset={("A", "C"): np.arange(9) / 9},
        structural_zeros=[{"A": 2, "B": 1, "C": 0}],
    )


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
    "binding": lambda: sm.chi_bar_square(sm.fit(sparse(2), "mean(A) >= mean(B)"), 10).null,
    "gsk": lambda: sm.fit(sparse(), "mean(A) = mean(B)", method="gsk"),
    "gee": lambda: sm.fit(sparse(), "A = B = C", method="gee"),
    "relational": lambda: sm.fit(
        sm.Table.from_array([36, 2, 11]), sm.relational([[1, 1], [1, 0], [0, 1]])
    ),
    "graph": lambda: sm.fit(sparse(4, 300), "path_model(A -> C, B -> C, C -> D)"),
    "independences": lambda: sm.fit(sparse(3, 200), sm.independences(("A", "B"), ("A", "C", "B"))),
    "latent": lambda: sm.fit(sparse(4, 300), sm.latent_class(2), starts=2),
    "missing": lambda: sm.fit(incomplete(), "A = B"),
    "decomposable": lambda: sm.fit(sparse(4), "[A B][B C]"),
    "pairs": lambda: sm.fit(sparse(), "[A B][B C][A C]"),
    "designed": lambda: sm.fit(sparse(), designed()),
    "joint": lambda: sm.fit(sparse(), "[A B][B C]; A = C"),
    "squares": lambda: sm.fit(
        sparse(4, 300), "quasi_independence(A,B); symmetry(B,C); linear_by_linear(C,D)"
    ),
}


def facts(thing):
    """What a file must still give: its figures, and not its wording."""
    if isinstance(thing, sm.Table):
        return {"names": list(thing.names), "counts": thing.margin(*thing.names[:2]).tolist()}
    return {key: value for key, value in thing.to_dict().items() if key != "notes"}


if __name__ == "__main__":
    folder = Path(__file__).parent / "saved" / str(VERSION)
    folder.mkdir(parents=True, exist_ok=True)
    tables = {"table": sparse, "full": lambda: sm.Table.from_array(np.ones((8,) * 4))}
    for name, make in (FITS | tables).items():
        if not (path := folder / f"{name}.smg").exists():
            (thing := make()).save(path)
            path.with_suffix(".json").write_text(json.dumps(facts(thing)) + "\n")
