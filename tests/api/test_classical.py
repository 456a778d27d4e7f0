import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import sparsemarg as sm

approx = pytest.approx


@pytest.fixture
def peer():
    return pytest.importorskip("statsmodels.stats.contingency_tables")


@pytest.fixture
def strata(rng):
    return rng.integers(3, 40, (6, 2, 2))


@pytest.fixture
def answers(rng):
    latent = rng.normal(size=(90, 1)) * [0.2, 1, 2, 1] + rng.normal(size=(90, 4)) + [0, 0.5, 0, 1]
    return pd.DataFrame((latent > 0).astype(int), columns=list("ABCD"))


def agree(ours, theirs):
    assert (ours.statistic, ours.pvalue) == approx((theirs.statistic, theirs.pvalue), rel=1e-7)


def test_the_tests_of_square_tables_agree_with_statsmodels(peer, vision):
    square, fit = peer.SquareTable(vision.to_array()), sm.fit(vision, "right = left")
    agree(sm.fit(vision, sm.symmetry("right", "left")).score_test(), square.symmetry())
    agree(fit.wald_test(), square.homogeneity("bhapkar"))
    agree(sm.stuart_maxwell(vision, "right", "left"), square.homogeneity())
    counts = [[40, 22], [9, 31]]
    fit = sm.fit(sm.Table.from_array(counts, ["a", "b"]), sm.homogeneous("a", "b"))
    agree(fit.score_test(), peer.mcnemar(counts, exact=False, correction=False))


def test_the_stratified_tests_agree_with_statsmodels(peer, strata, answers):
    strata[0, 0, 0] = 0
    table, theirs = sm.Table.from_array(strata, list("sab")), peer.StratifiedTable(list(strata))
    agree(sm.cochran_mantel_haenszel(table, "a", "b", given="s"), theirs.test_null_odds())
    for tarone in (False, True):
        ours = sm.breslow_day(table, "a", "b", given="s", tarone=tarone)
        agree(ours, theirs.test_equal_odds(tarone))
    agree(sm.cochran_q(sm.Table.from_records(answers)), peer.cochrans_q(answers.to_numpy()))


def test_mcnemar_bowker_and_stuart_maxwell_have_their_closed_forms(vision):
    table = sm.Table.from_array([[40, 22], [9, 31]], ["a", "b"])
    for test in (sm.fit(table, "a = b").score_test(), sm.cochran_q(table)):
        assert (test.statistic, test.df) == (approx(13**2 / 31), 1)
    n, wald = vision.to_array(), sm.fit(vision, "right = left").wald_test().statistic
    bowker = sm.fit(vision, sm.symmetry("right", "left")).score_test()
    assert bowker.statistic == approx(((n - n.T) ** 2 / (n + n.T)).sum() / 2)
    assert sm.stuart_maxwell(vision, "left", "right").statistic == approx(wald / (1 + wald / 7477))


@pytest.mark.filterwarnings("ignore::sparsemarg.SparsemargWarning")
def test_cochrans_q_has_its_closed_form_and_is_not_the_score_test(answers):
    table, items, subjects = sm.Table.from_records(answers), answers.sum(), answers.sum(axis=1)
    q = 12 * ((items - items.mean()) ** 2).sum() / (subjects * (4 - subjects)).sum()
    assert (sm.cochran_q(table, list("DBCA")).statistic, sm.cochran_q(table).df) == (approx(q), 3)
    assert sm.fit(table, "A = B = C = D").score_test().statistic != approx(q, rel=1e-3)


def test_cochrans_q_is_the_mantel_haenszel_test_within_subjects(rng):
    wide = pd.DataFrame(rng.integers(0, [3, 3, 2], (50, 3)), columns=list("ABC"))
    long = sm.Table.from_records(wide.reset_index().melt("index"))
    theirs = sm.cochran_mantel_haenszel(long, "variable", "value", given="index")
    ours = sm.cochran_q(sm.Table.from_records(wide))
    assert (ours.statistic, ours.df) == (approx(theirs.statistic), theirs.df)


def test_one_stratum_gives_pearsons_statistic_scaled(vision):
    pearson = sm.fit(vision, sm.independent("right", "left")).score_test().statistic
    test = sm.cochran_mantel_haenszel(vision, "right", "left", given=[])
    assert (test.statistic, test.df) == (approx(pearson * 7476 / 7477), 9)


def test_breslow_day_is_pearsons_statistic_at_the_mantel_haenszel_odds_ratio(strata):
    (a, b, c, d), n = strata.reshape(-1, 4).T, strata.sum(axis=(1, 2))
    ratio, signs, pearson = (a * d / n).sum() / (b * c / n).sum(), np.array([1, -1, -1, 1]), 0
    for cells in strata.reshape(-1, 4):
        ends = 1e-9 - cells[[0, 3]].min(), cells[1:3].min() - 1e-9
        x = brentq(lambda x, n=cells: signs @ np.log(n + signs * x) - np.log(ratio), *ends)
        pearson += (x**2 / (cells + signs * x)).sum()
    test = sm.breslow_day(sm.Table.from_array(strata, list("sab")), "a", "b", given="s")
    assert (test.statistic, test.df) == (approx(pearson), 5)


@pytest.mark.parametrize("test", [sm.cochran_mantel_haenszel, sm.breslow_day])
def test_strata_without_information_change_nothing(test, strata):
    more = np.concatenate([strata, [[[1, 0], [0, 0]], [[4, 7], [0, 0]]]]).reshape(2, 4, 2, 2)
    ours = test(sm.Table.from_array(more, list("stab")), "a", "b", given=["t", "s"])
    theirs = test(sm.Table.from_array(strata, list("sab")), "a", "b", given="s")
    assert (ours.statistic, ours.df) == (approx(theirs.statistic), theirs.df)


def test_a_level_that_nobody_leaves_adds_no_df():
    test = sm.stuart_maxwell(sm.Table.from_array([[5, 8, 0], [2, 5, 0], [0, 0, 9]]), "X1", "X2")
    assert (test.statistic, test.df) == (approx(3.6), 1)
    assert sm.cochran_q(sm.Table.from_array(np.eye(2))).pvalue == 1


def test_what_the_classical_tests_cannot_serve_is_refused(vision, answers):
    with pytest.raises(sm.ModelError, match="right has 4 levels"):
        sm.breslow_day(vision, "right", "left", given=[])
    with pytest.raises(sm.DataError, match="odds ratio is infinite"):
        sm.breslow_day(sm.Table.from_array([[[3, 0], [2, 4]]] * 2), "X2", "X3", given="X1")
    with pytest.raises(sm.ModelError, match="same labels"):
        sm.cochran_q(sm.Table.from_records(answers.assign(A=answers["A"] + 5)))
    with pytest.raises(sm.ModelError, match="survey design"):
        sm.cochran_q(sm.Table.from_records(answers.assign(w=2.0), design=sm.Design(weights="w")))
    with pytest.raises(sm.DataError, match="complete records"):
        sm.cochran_q(sm.Table.from_records(answers.mask(np.eye(90, 4) > 0), missing="ignorable"))
