"""Collapsibility, from the model and from the data."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import sparsemarg as sm

STONES = [[[81, 192], [6, 71]], [[234, 55], [36, 25]]]
NOISE = np.random.default_rng(0).integers(20, 400, (2, 3, 2, 2))


def table_of(counts):
    return sm.Table.from_array(counts, list("ABCD"[: np.ndim(counts)]))


def log_odds_ratios(n):
    """Those of the first two axes against their first levels, averaged over the other axes."""
    x = np.log(n).reshape(*n.shape[:2], -1).mean(axis=2)
    return (x[1:, 1:] - x[:1, 1:] - x[1:, :1] + x[0, 0]).ravel()


def test_wald_test_is_that_of_the_delta_method_by_finite_differences():
    def difference(n):
        return log_odds_ratios(n.sum(axis=3)) - log_odds_ratios(n)

    n, steps = NOISE * 1.0, 1e-4 * np.eye(NOISE.size).reshape(-1, *NOISE.shape)
    J = np.array([difference(n + e) - difference(n - e) for e in steps]).T / 2e-4
    wald = difference(n) @ np.linalg.solve(J * n.ravel() @ J.T, difference(n))
    found = sm.collapsibility(table_of(NOISE), ["A", "B"], over="D", given="C")
    assert found.conditional.estimates == pytest.approx(log_odds_ratios(n))
    assert found.difference.estimates == pytest.approx(difference(n))
    assert (found.test.statistic, found.test.df) == (pytest.approx(wald), 2)
    assert (found.implied, found.homogeneity.df) == (None, 4)


def test_simpsons_paradox_is_named_and_homogeneity_is_woolfs_test():
    found, n = sm.collapsibility(table_of(STONES), "A:B", "C"), np.array(STONES)
    change = log_odds_ratios(n[..., 0]) - log_odds_ratios(n[..., 1])
    assert found.homogeneity.statistic == pytest.approx(change[0] ** 2 / (1 / n).sum())
    assert found.collapsible is False
    assert "Simpson" in found.conclusion
    assert json.loads(json.dumps(found.to_dict()))["test"]["df"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "[A B][B C][C D]",
        "[A B][B C][C D][A D]",
        "A _||_ (C,D) | B",
        "markov(A, B, C, D, order=2)",
        "dag(A -> C, B -> C -> D)",
        "bidirected(A <-> B <-> C <-> D)",
        "admg(A -> B -> C -> D, B <-> D)",
        *(f"chain_graph(A -> B - C - D; type {kind})" for kind in ("I", "II", "IV")),
        "chain_graph(A -> C, B -> D, C - D; type II)",
    ],
)
def test_model_implies_it_just_where_its_fit_has_the_same_effect_in_both_tables(text):
    m = sm.fit(table_of(NOISE), text).to_array()
    for order in permutations(range(4)):
        a, b, c, d = ("ABCD"[i] for i in order)
        whole = m.transpose(order)
        three, two = whole.sum(axis=3), whole.sum(axis=(2, 3))
        cases = [(c, (), two, three), (d, c, three, whole), ([c, d], (), two, whole)]
        for over, given, margin, larger in cases:
            is_same = np.allclose(log_odds_ratios(margin), log_odds_ratios(larger), 0, 1e-7)
            assert sm.collapsibility(text, [a, b], over, given).implied == is_same, (order, over)


def test_fit_is_tested_within_its_model_unless_the_model_settles_it():
    settled = sm.collapsibility(sm.fit(table_of(STONES), "[A B][B C]"), "A:B", "C")
    assert (settled.implied, settled.collapsible, settled.test) == (True, True, None)
    assert settled.marginal.estimates == pytest.approx(settled.conditional.estimates)
    tested = sm.collapsibility(sm.fit(table_of(STONES), "[A B][B C][A C]"), "A:B", "C")
    assert (tested.implied, tested.collapsible, tested.homogeneity.df) == (False, False, 0)


def test_fixed_strata_join_their_variables():
    fit = sm.fit(table_of(STONES), "[A B][B C]", strata=["A", "C"])
    assert not sm.collapsibility(fit, "A:B", "C").implied


def test_empty_cell_gives_no_test_and_a_model_that_fills_it_does():
    counts = np.array(STONES)
    counts[0, 1, 0] = 0
    found = sm.collapsibility(table_of(counts), "A:B", "C")
    assert found.collapsible is None
    assert "cannot be tested" in found.summary()
    assert sm.collapsibility(sm.fit(table_of(counts), "[A B][B C][A C]"), "A:B", "C").test.df == 1
    counts[0, 1, 0] = 2
    with pytest.warns(sm.SparsemargWarning, match="1 cell with a count below 5"):
        sm.collapsibility(table_of(counts), "A:B", "C")


def test_copies_of_a_record_in_one_cluster_add_no_evidence():
    cells = np.argwhere(np.ones((2, 2, 2))).repeat(np.ravel(STONES), axis=0)
    rows = pd.DataFrame(cells, columns=list("ABC")).reset_index()
    design = sm.Design(clusters="index")
    copied = sm.Table.from_records(pd.concat([rows] * 3), list("ABC"), design=design)
    test, plain = (sm.collapsibility(x, "A:B", "C").test for x in (copied, table_of(STONES)))
    assert test.statistic == pytest.approx(plain.statistic * 699 / 700)
    assert test.denominator_df == 699


@pytest.mark.parametrize("data", [table_of(STONES), "[A B][B C]"], ids=["table", "model"])
@pytest.mark.parametrize(
    ("effect", "over", "message"),
    [("A:X", "C", "no variable 'X'"), ("A:B", "B", "B appears twice"), ("A:B", [], "at least one")],
)
def test_bad_question_is_refused(data, effect, over, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.collapsibility(data, effect, over)
