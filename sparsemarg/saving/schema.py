"""The records of format version 1: each one's kind, and the keys that it has in a file.

Kinds and keys never change. Each key is mapped to the attribute that holds it, so classes and
fields are free to be renamed.
"""

from typing import NamedTuple

from ..factors.junction import JunctionTree
from ..factors.product import Product
from ..margins.cells import DenseCells, SparseCells
from ..models.association import EqualAssociation, Independent
from ..models.coefficients.base import Element, Sum
from ..models.coefficients.comparisons import Binding, Relation, StochasticOrder
from ..models.coefficients.kinds import Measure, OddsRatios, Probability
from ..models.effects import Effects, Restricted
from ..models.general import General
from ..models.graphs import Graph
from ..models.homogeneity import Homogeneous
from ..models.independences import Independences
from ..models.latent import ClassRegression, Latent, LocalIndependence
from ..models.loglinear import Loglinear
from ..models.markov import HiddenMarkov, Markov
from ..models.mll import MLLParameterization
from ..models.pieces import DesignColumns, Offset, ZeroCells
from ..models.relational import Relational
from ..models.square import Diagonal, Pairs, Scores
from ..solutions.certificate import Certificate


class Record(NamedTuple):
    cls: type
    attributes: dict[str, str]  # by key


def keyed(same: str, **renamed: str) -> dict[str, str]:
    """Return a map from keys to attributes. `same` lists those whose attribute has their name."""
    return {key: key for key in same.split()} | renamed


def _record(cls: type, same: str, **renamed: str) -> Record:
    return Record(cls, keyed(same, **renamed))


RECORDS = {
    "listed cells": _record(SparseCells, "shape codes counts"),
    "all cells": _record(DenseCells, "shape counts"),
    "product": _record(Product, "shape factors terms"),
    "junction tree": _record(JunctionTree, "shape cliques parents separators"),
    "certificate": _record(
        Certificate,
        "constraint_violation stationarity least_z duality_gap all_cells_checked local_maximum tol",
    ),
    # Terms of models
    "homogeneous": _record(Homogeneous, "compared given"),
    "independent": _record(Independent, "a b given"),
    "equal association": _record(EqualAssociation, "pairs kinds"),
    "constrain": _record(General, "matrix named log value"),
    "loglinear": _record(Loglinear, "generators scope pieces title"),
    "restricted": _record(Restricted, "held value reported title full_rank"),
    "comparison": _record(Relation, "relation terms"),
    "stochastic order": _record(StochasticOrder, "variables given"),
    "binding": _record(Binding, "inequality"),
    "relational": _record(Relational, "scope X labels zeros cells"),
    "independences": _record(Independences, "statements"),
    "graph": _record(Graph, "kind nodes arrows lines"),
    "latent": _record(Latent, "name levels"),
    "local independence": _record(LocalIndependence, "cause items"),
    "class regression": _record(ClassRegression, "cause items formula"),
    "markov": _record(Markov, "waves order tied"),
    "hidden markov": _record(HiddenMarkov, "waves states tied"),
    # Coefficients
    "sum": _record(Sum, "terms constant"),
    "element": _record(Element, "whole which"),
    "measure": _record(Measure, "kind arguments given options"),
    "probability": _record(Probability, "event condition"),
    "odds ratios": _record(OddsRatios, "pair kinds given"),
    "parameterization": _record(MLLParameterization, "levels margins kinds"),
    "effects": _record(Effects, "effects all_but mix labels", scheme="mll"),
    # Pieces of a log-linear term
    "design": _record(DesignColumns, "names matrix"),
    "factor": _record(Offset, "names values what"),
    "zero cells": _record(ZeroCells, "names cells"),
    "diagonal": _record(Diagonal, "names"),
    "pairs": _record(Pairs, "names least"),
    "scores": _record(Scores, "names scores"),
}
_KINDS = {record.cls: kind for kind, record in RECORDS.items()}
# A kind of its own, so that a release whose kappa takes no scores refuses it and cannot misread it.
RECORDS["scored kappa"] = RECORDS["measure"]
# So with these graphs, which the first release would take for type I.
_NEWER_GRAPHS = {"II": "type II graph", "admg": "mixed graph"}
RECORDS |= dict.fromkeys(_NEWER_GRAPHS.values(), RECORDS["graph"])


def kind_of(value: object) -> str | None:
    """Return the kind of record that `value` is saved as, if it is one."""
    if isinstance(value, Measure) and value.kind == "kappa" and "scores" in dict(value.options):
        return "scored kappa"
    if isinstance(value, Graph) and value.kind in _NEWER_GRAPHS:
        return _NEWER_GRAPHS[value.kind]
    return _KINDS.get(type(value))
