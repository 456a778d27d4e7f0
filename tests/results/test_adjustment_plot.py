import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm

pyplot = pytest.importorskip("matplotlib.pyplot")
X = np.array([[0, 0, 1], [0, 1, 0], [0, 1, 1], [1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]])


def curves(fit):
    figure = fit.plot("adjustment")
    pyplot.close(figure)
    left, right = figure.axes
    return *left.lines[1].get_data(), {x.get_label().split(",")[0]: x for x in right.lines}


@pytest.mark.parametrize("counts", [[374, 3684, 233, 991, 41, 607, 46], [9, 2, 1, 3, 0, 1, 8]])
def test_the_curves_pass_through_the_observed_statistics(counts):
    fit = sm.fit(sm.Table.from_array(counts), sm.relational(X))
    gamma, g, lines = curves(fit)
    assert len(gamma) == 61
    assert (np.diff(g) < 0).all()
    for name in ("D_M", "L", "G"):
        drawn = np.interp(fit.adjustment_factor, gamma, lines[name].get_ydata())
        assert drawn == pytest.approx(fit.tests[name].statistic, rel=1e-5)


def test_each_point_is_the_statistic_of_other_data_with_the_same_fit():
    fit = sm.fit(sm.Table.from_array([37, 368, 23, 99, 14, 60, 15]), sm.relational(X))
    gamma, _, lines = curves(fit)
    m, A = fit.to_array(), np.c_[np.ones(7), X].T
    change = np.r_[0, m @ X * (1 / gamma[25] - 1)]
    other = sm.Table.from_array(m + m * (A.T @ np.linalg.solve(A * m @ A.T, change)))
    again = sm.fit(other, sm.relational(X))
    assert_allclose(again.to_array(), m, rtol=1e-7)
    assert again.tests["D_M"].statistic == pytest.approx(lines["D_M"].get_ydata()[25])


def test_a_model_with_an_overall_effect_has_no_such_plot():
    fit = sm.fit(sm.Table.from_array([5, 6, 7]), sm.relational([[1, 0], [1, 1], [1, 2]]))
    with pytest.raises(sm.ModelError, match="always one"):
        fit.plot("adjustment")
