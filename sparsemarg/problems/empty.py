"""The mass on empty cells, in a form whose size does not depend on how many there are.

Empty cells matter only through their margins, so their mass is a vector `nu >= 0` of one of two
kinds: tables on the cliques of a junction tree that agree on the separators, or a list of cells.
A tree also lets mass fall on observed cells without counting it in the likelihood. That costs
`z > 0` and earns nothing, so none is left there at the optimum.
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..factors.junction import JunctionTree
from ..linalg import Sparse
from ..margins.cells import Cells, code_type
from ..margins.operators import Operator, listed_operator
from ..margins.stack import Stack

# Past these sizes, and past a few times the margins themselves, a working set is quicker.
_MOST_VARIABLES = 100_000
_MOST_ENTRIES = 2_000_000  # variables times the margins that each is in
_MOST_SEPARATOR_CELLS = 4000


@dataclass(frozen=True, eq=False)
class EmptyCells:
    """The variables `nu` that hold the mass on empty cells.

    `effects` has a row for each variable: what a unit of it adds to the stacked margins, then to
    the `n_links` differences across separators, which must be zero. `cost @ nu` is the mass.
    """

    effects: Sparse
    n_links: int
    cost: Floats
    tree: JunctionTree | None = None
    codes: Ints | None = None
    operator: Operator | None = None

    def __len__(self) -> int:
        return len(self.cost)


def all_empty_cells(cells: Cells, stack: Stack, tree: JunctionTree) -> EmptyCells | None:
    """Return every empty cell as a list or a tree, whichever is smaller; `None` if too large."""
    n_empty = prod(cells.shape) - cells.n_observed
    per_clique = len(stack.margins) / len(tree.cliques)
    most = max(min(_MOST_VARIABLES, _MOST_ENTRIES / per_clique), 4 * stack.size)
    if n_empty == 0:
        return listed(np.empty((0, len(cells.shape)), code_type(cells.shape)), stack)
    if n_empty <= min(tree.stack.size, most):
        return listed(cells.empty_codes(), stack)
    if tree.stack.size <= most and tree.separator_cells <= max(_MOST_SEPARATOR_CELLS, stack.size):
        return on_tree(tree, stack)
    return None


def listed(codes: Ints, stack: Stack) -> EmptyCells:
    M = listed_operator(codes, stack)
    return EmptyCells(stack.incidence(codes), 0, np.ones(len(codes)), None, codes, M)


def on_tree(tree: JunctionTree, stack: Stack) -> EmptyCells:
    effects = tree.effects(stack)
    # The cliques all hold the same mass, so any weights that add up to one count it. These make
    # the uniform table a centre of the barrier.
    cost = np.repeat(np.array(tree.stack.sizes) / tree.stack.size, tree.stack.sizes)
    return EmptyCells(effects, effects.shape[1] - stack.size, cost, tree)
