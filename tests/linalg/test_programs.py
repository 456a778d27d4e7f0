import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg.linalg.programs import minimise


def test_a_gain_below_the_default_tolerance_is_taken():
    for costs in ([1 + 1e-8, 1.0, 2.0], [1.0, 1 + 1e-8, 2.0]):
        assert minimise(np.array(costs), A_eq=np.ones((1, 3)), b_eq=[1.0]).fun == 1


@pytest.mark.parametrize("entry", [-1.0, 1e16, np.nan], ids=["infeasible", "huge", "nan"])
def test_a_program_that_is_not_solved_raises_our_own_error(entry):
    with pytest.raises(sm.SparsemargError, match="linear program"):
        minimise(np.ones(2), A_eq=[[entry, entry]], b_eq=[1.0])


def test_raking_keeps_the_cells_of_a_target_below_the_tolerance():
    seed = sm.Table.from_array([[1, 1, 0], [0, 1, 0], [0, 0, 1]], ["A", "B"])
    targets = {name: {0: 1.0, 1: 1.0, 2: 1e-14} for name in "AB"}
    assert np.diag(sm.rake(seed, targets).table.to_array()) / [1, 1, 1e-14] == pytest.approx(1)
