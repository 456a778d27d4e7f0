"""The dataclasses that are saved field by field, under names that never change.

Their fields are part of the format: renaming one needs a new version and a migration.
"""

from ..models import association, effects, general, homogeneity, loglinear, pieces, square
from ..models.coefficients import base, comparisons, kinds
from ..models.graphs import Graph
from ..models.independences import Independences
from ..models.latent import Latent, LocalIndependence
from ..models.relational import Relational
from ..models.scheme import Scheme
from ..solvers.certificate import Certificate
from ..tables.cells import DenseCells, SparseCells
from ..tables.junction import JunctionTree
from ..tables.product import ProductTable

RECORDS: dict[str, type] = {
    "listed cells": SparseCells,
    "all cells": DenseCells,
    "product": ProductTable,
    "junction tree": JunctionTree,
    "certificate": Certificate,
    # Terms of models
    "homogeneous": homogeneity.Homogeneous,
    "independent": association.Independent,
    "equal association": association.EqualAssociation,
    "constrain": general.General,
    "loglinear": loglinear.Loglinear,
    "restricted": effects.Restricted,
    "comparison": comparisons.Comparison,
    "stochastic order": comparisons.StochasticOrder,
    "binding": comparisons.Binding,
    "relational": Relational,
    "independences": Independences,
    "graph": Graph,
    "latent": Latent,
    "local independence": LocalIndependence,
    # Coefficients
    "sum": base.Sum,
    "element": base.Element,
    "measure": kinds.Measure,
    "probability": kinds.Probability,
    "odds ratios": kinds.OddsRatios,
    "parameterization": Scheme,
    "effects": effects.Effects,
    # Pieces of a log-linear term
    "design": pieces.Design,
    "factor": pieces.Factor,
    "zero cells": pieces.ZeroCells,
    "diagonal": square.Diagonal,
    "pairs": square.Pairs,
    "scores": square.Scores,
}
