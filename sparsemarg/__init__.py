"""Exact maximum likelihood for marginal models on very large contingency tables.

The names here are the whole public interface. The submodules are private.
"""

from .api.bootstrap import bootstrap
from .api.chi_bar_square import chi_bar_square
from .api.classical import breslow_day, cochran_mantel_haenszel, cochran_q, stuart_maxwell
from .api.collapsibility import collapsibility
from .api.compare import compare
from .api.estimate import estimate
from .api.fit import fit
from .api.fit_many import fit_many
from .api.gee import gee
from .api.impute import impute
from .api.lasso_path import lasso_path
from .api.mle_exists import mle_exists
from .api.parameterization import Parameterization
from .api.rake import rake
from .api.rank import rank
from .api.read_table import read_table
from .api.regress import regress
from .api.select_model import select_model
from .errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    SparsemargError,
    SparsemargWarning,
    TooLargeError,
)
from .inference.chibar import ChiBarTest
from .inference.chisquare import ChiSquareTest, ModelTest
from .inference.parameters import Parameter
from .models.association import equal_association, independent
from .models.base import Model
from .models.coefficients.base import Coefficient
from .models.coefficients.comparisons import (
    at_least,
    at_most,
    equal,
    positive_dependence,
    stochastic_order,
)
from .models.coefficients.named import (
    coefficient,
    correlation,
    covariance,
    cronbach_alpha,
    entropy,
    gamma,
    goodman_kruskal_tau,
    kappa,
    kendall_tau,
    log_odds_ratios,
    mean,
    mokken_h,
    probability,
    variance,
)
from .models.general import constrain
from .models.graphs import admg, bidirected, chain_graph, dag, path_model
from .models.homogeneity import homogeneous
from .models.independences import independences
from .models.latent import latent, latent_class
from .models.loglinear import loglinear
from .models.markov import hidden_markov, markov
from .models.relational import aitchison_silvey, relational
from .models.square import linear_by_linear, quasi_independence, quasi_symmetry, symmetry
from .results.blanks import Blanks
from .results.collapsibility import Collapsibility
from .results.comparisons import Bootstrap, ChiBarSquare, Comparison, Ranking
from .results.estimates import Estimates
from .results.fit import Fit
from .results.gee import GEE, GeeRanking
from .results.graph import GraphFit, LatentGraphFit, LoglinearGraphFit
from .results.interactions import InteractionPath
from .results.lasso import LassoPath
from .results.latent import LatentFit
from .results.loglinear import LoglinearFit
from .results.misfits import Misfits
from .results.raking import Raking
from .results.regression import Regression
from .results.relational import RelationalFit
from .results.selection import Selection, Step
from .results.table import Table
from .saving import load
from .solutions.certificate import Certificate
from .solvers.control import Progress
from .tables.survey.design import Design

__version__ = "0.1.0"

__all__ = [
    "GEE",
    "Blanks",
    "Bootstrap",
    "Certificate",
    "ChiBarSquare",
    "ChiBarTest",
    "ChiSquareTest",
    "Coefficient",
    "Collapsibility",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "Design",
    "Estimates",
    "Fit",
    "GeeRanking",
    "GraphFit",
    "InteractionPath",
    "LassoPath",
    "LatentFit",
    "LatentGraphFit",
    "LoglinearFit",
    "LoglinearGraphFit",
    "Misfits",
    "Model",
    "ModelError",
    "ModelTest",
    "Parameter",
    "Parameterization",
    "Progress",
    "Raking",
    "Ranking",
    "Regression",
    "RelationalFit",
    "Selection",
    "SparsemargError",
    "SparsemargWarning",
    "Step",
    "Table",
    "TooLargeError",
    "admg",
    "aitchison_silvey",
    "at_least",
    "at_most",
    "bidirected",
    "bootstrap",
    "breslow_day",
    "chain_graph",
    "chi_bar_square",
    "cochran_mantel_haenszel",
    "cochran_q",
    "coefficient",
    "collapsibility",
    "compare",
    "constrain",
    "correlation",
    "covariance",
    "cronbach_alpha",
    "dag",
    "entropy",
    "equal",
    "equal_association",
    "estimate",
    "fit",
    "fit_many",
    "gamma",
    "gee",
    "goodman_kruskal_tau",
    "hidden_markov",
    "homogeneous",
    "impute",
    "independences",
    "independent",
    "kappa",
    "kendall_tau",
    "lasso_path",
    "latent",
    "latent_class",
    "linear_by_linear",
    "load",
    "log_odds_ratios",
    "loglinear",
    "markov",
    "mean",
    "mle_exists",
    "mokken_h",
    "path_model",
    "positive_dependence",
    "probability",
    "quasi_independence",
    "quasi_symmetry",
    "rake",
    "rank",
    "read_table",
    "regress",
    "relational",
    "select_model",
    "stochastic_order",
    "stuart_maxwell",
    "symmetry",
    "variance",
]
