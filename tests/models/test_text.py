"""The text of models: options, damage and length."""

import re

import numpy as np
import pytest

import sparsemarg as sm
from sparsemarg import errors
from sparsemarg.models.base import terms_of
from sparsemarg.models.coefficients import base
from sparsemarg.models.text import as_model


def first_coefficient(text):
    return base.Coefficient(terms_of(as_model(f"{text} = 0.5"))[0].terms[0].inner()[0])


def kappa(scores, **options):
    return sm.kappa("A", "B", weights="linear", scores=scores, **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("kappa(A, B, weights=linear, scores=[1, 2, 5])", kappa([1, 2, 5])),
        (
            "kappa(A,B | G, scores=[-1,.5,1e-3], weights='linear')",
            kappa([-1, 0.5, 1e-3], given="G"),
        ),
        ("kappa(A,B; linear; scores={low: 1, `7`: 2, -7: 3})", kappa({"low": 1, "7": 2, -7: 3})),
        ("kappa(A,B; linear; scores={A: [1,2], B: {x: 3}})", kappa({"A": [1, 2], "B": {"x": 3}})),
        ("kappa(A,B; linear; scores={B: [1,2]})", kappa({"B": [1, 2]})),
        ("mokken_h(A,B,C; B)", sm.mokken_h("A", "B", "C", item="B")),
        ("log_odds_ratios(A,B, logits=global)", sm.log_odds_ratios("A", "B", "global")),
    ],
)
def test_a_coefficient_takes_its_options_in_text_as_it_prints_them(text, expected):
    assert first_coefficient(text) == expected == first_coefficient(str(expected))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kappa(A,B, weight=linear) = 0", "no option 'weight'; it has weights and scores"),
        ("kappa(A,B; linear; quadratic) = 0", "weights twice"),
        ("mean(A, scores=[1, x]) = 0", "expected a number"),
        ("mean(A, scores={x: 1, x: 2}) = 0", "'x' twice"),
        ("mean(A) = 1e308 + 1e308", "overflow"),
        (f"latent(X, {'9' * 5000})", "number of classes"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_option_or_number_is_named(text, cause):
    with pytest.raises(sm.ModelError, match=cause):
        as_model(text)


TEXTS = [
    "(A,B) = (B,C); A _||_ `B` | C",
    "assoc(A,B) = assoc(B,C); [A B][C] in (A,B,C)",
    "2 * mean(A, scores=[1,2]) - 1e-1 >= kappa(A,B; linear; scores={0: 1, 1: 3} | C) >= -1",
    "dag(A -> B -> C, A -> C); bidirected(A <-> B); latent(X, 2); latent_class(2, A, B)",
    "symmetry(A,B); stochastic_order(A,B | C); probability(A | B) = mokken_h(A,B,C; A)",
]


def damaged(text, rng):
    pieces = re.findall(r"\w+|\W", text)
    spare = [*pieces, *"()[]{}`'\"|;,:=<>-*.\0²٣", "", "", "1e999", "given", "9" * 30]
    for place in rng.integers(len(pieces), size=rng.integers(1, 3)):
        pieces[place] = spare[rng.integers(len(spare))] + pieces[place] * int(rng.integers(2))
    return "".join(pieces)


@pytest.mark.parametrize("text", TEXTS)
def test_damaged_text_is_a_model_or_one_of_our_errors(text, rng):
    as_model(text)
    table = sm.Table.from_array(np.arange(3, 11).reshape(2, 2, 2), list("ABC"))
    for attempt in range(400):
        try:
            model = as_model(damaged(rng.choice([text, *text.split("; ")]), rng))
            assert str(model)
            if attempt < 30:
                with errors.collected():
                    sm.fit(table, model, max_iter=3, starts=1)
        except sm.SparsemargError:
            continue


def test_a_long_sum_or_chain_is_put_together_once(monkeypatch):
    sizes, make, join = [], base.Sum.__init__, sm.Model.__init__
    monkeypatch.setattr(base.Sum, "__init__", lambda s, *x: sizes.append(len(x[0])) or make(s, *x))
    monkeypatch.setattr(sm.Model, "__init__", lambda s, *x: sizes.append(len(x)) or join(s, *x))
    for joint in (" + ", " >= "):
        as_model(f"mean(A){joint}" * 300 + "mean(A) >= 0")
    assert sum(sizes) < 20 * 300


def test_integers_name_variables_in_comparisons():
    assert sm.stochastic_order(0, np.int64(1)) == sm.stochastic_order("0", "1")
    assert sm.mokken_h(0, 1, item=1) == sm.mokken_h("0", "1", item="1")
