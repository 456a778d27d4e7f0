"""The observed information of a marginal model (the appendix of Evans and Forcina).

At a maximum it is the Hessian of the Lagrangian along the model, whatever the parameters are. That
is worked out over the cells with mass, in units of their standard deviations.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.distribution import StoredTable
from ..factors.factor import ratio
from ..linalg import Sparse
from ..margins.cells import SparseCells, sort_keys
from ..margins.stack import Axes, Stack
from ..memory import require
from ..problems.marginal import MarginalProblem
from ..problems.records import Records
from .linearisation import DenseInformation, Linearisation
from .projection import NEXT_TO_NOTHING, binding

_FLAT = 1e-8  # share of the expected information


def observed_information(
    problem: MarginalProblem, rows: Ints, fitted: SparseCells, records: Sparse, n: Floats
) -> Linearisation:
    """Return the linearisation of a fit at which these `rows` of the constraints hold exactly.

    `fitted` lists the cells with mass. `records` has a row for each count in `n`, with a one for
    each of those cells that it may be in. The coordinates are what records and margins can see.
    """
    root = sparse.diags_array(np.sqrt(m := fitted.counts))
    A, M = records @ root, problem.outer(problem.stack).incidence(fitted.codes).T @ root
    if len(m) < len(n) / 2 or (np.diff(records.indptr) == 1).all():  # the cells will serve
        require(
            60 * len(m) ** 2, f"The observed information of {len(m):,} cells", "use the expected"
        )
        seen, span = sparse.eye_array(len(m), format="csr"), None
        of_records, of_margins = A, M
    else:
        seen = sparse.vstack([A, M], format="csr")
        require(60 * seen.shape[0] ** 2, "The information of these records", "leave out columns")
        gram = (seen @ seen.T).toarray()
        kept = linalg.independent_rows(gram)
        seen, span = seen[kept], linalg.whitener(gram[np.ix_(kept, kept)], 1e-15).T
        of_records, of_margins = np.split(linalg.product(gram[:, kept], span), [len(n)])

    q, mu = A @ root.diagonal(), M @ root.diagonal()
    constraints = binding(problem.constraints.take(rows).as_equalities(), mu, mu == 0)
    mu[mu == 0] = NEXT_TO_NOTHING
    tangent = linalg.Tangent(linalg.as_dense(constraints.jacobian(mu) @ of_margins), 1e-8)
    lam, N = tangent.multipliers((n / q) @ of_records), tangent.null
    along = of_records @ N
    H = linalg.product(along.T * (n / q**2), along)
    values, vectors = linalg.spectrum(H + constraints.curvature(mu, lam).between(of_margins @ N))
    directions = linalg.product(N if span is None else linalg.product(span, N), vectors)
    information = replace(DenseInformation.along(directions, values, values <= _FLAT), span=span)

    def jacobian(axes: Axes) -> Sparse:
        return sparse.csr_array(
            Stack(fitted.shape, [axes]).incidence(fitted.codes).T @ root @ seen.T
        )

    def scores_of(codes: Ints) -> Sparse:
        cells = Records(fitted.shape, codes, np.ones(len(codes))).membership
        cells = cells[:, sort_keys(fitted.shape, fitted.codes)]
        return sparse.diags_array(ratio(np.ones(1), cells @ m)) @ cells @ root @ seen.T

    at = Linearisation(StoredTable(fitted), jacobian, information, problem.strata)
    return replace(at, scores_of=scores_of)
