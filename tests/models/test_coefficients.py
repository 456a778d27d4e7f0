import pickle
from itertools import combinations, product

import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose

import sparsemarg as sm
from sparsemarg.factors.distribution import StoredTable
from sparsemarg.inference.delta import lowered
from sparsemarg.models.coefficients.base import functional_of
from sparsemarg.results.table import crosstab_of

SHAPE = 3, 3, 4
X = np.indices(SHAPE).astype(float)


def cov(p, x, y):
    return (p * x * y).sum() - (p * x).sum() * (p * y).sum()


def of_two_draws(p, f):
    """The expectation of `f(sign of the change in A, the same in C)`."""
    q = p.sum(1)
    cells = list(np.ndindex(q.shape))
    return sum(q[u] * q[v] * f(*np.sign(np.subtract(u, v))) for u, v in product(cells, cells))


def agreement(p, credit):
    q = p.sum(2)
    chance = (np.outer(q.sum(1), q.sum(0)) * credit).sum()
    return ((q * credit).sum() - chance) / (1 - chance)


def most_covariance(p, i, j):
    """That of the two margins when they are coupled in order."""
    a, b = (np.cumsum(np.moveaxis(p, axis, 0).reshape(SHAPE[axis], -1).sum(1)) for axis in (i, j))
    cuts = np.sort([0, *a, *b])
    middles = (cuts[1:] + cuts[:-1]) / 2 - 1e-14
    return cov(np.diff(cuts), np.searchsorted(a, middles), np.searchsorted(b, middles))


def scalability(p, pairs):
    most = sum(most_covariance(p, i, j) for i, j in pairs)
    return sum(cov(p, X[i], X[j]) for i, j in pairs) / most


def explained(p):
    q = p.sum(1)
    before = 1 - (q.sum(0) ** 2).sum()
    return 1 - sum(row.sum() * (1 - ((row / row.sum()) ** 2).sum()) for row in q) / before


def odd(a, bc):
    return [np.log(a[0] / bc.sum(0)[1]) + np.sqrt(np.trace(bc)), np.exp(a @ bc[:, 0]) / 2 ** a[1]]


def global_odds(q):
    return [
        np.log(q[:i, :j].sum() * q[i:, j:].sum() / (q[:i, j:].sum() * q[i:, :j].sum()))
        for i, j in product(range(1, 3), range(1, 4))
    ]


DEFINITIONS = [
    (sm.mean("C"), lambda p: (p * X[2]).sum()),
    (sm.mean("A", scores={2: 9, 1: 1, 0: 0}), lambda p: p.sum((1, 2)) @ [0, 1, 9]),
    (sm.mean("C", given="A"), lambda p: (p * X[2]).sum((1, 2)) / p.sum((1, 2))),
    (sm.variance("B"), lambda p: cov(p, X[1], X[1])),
    (sm.covariance("C", "A", scores={"A": [0, 1, 4]}), lambda p: cov(p, X[2], X[0] ** 2)),
    (
        sm.correlation("C", "A"),
        lambda p: cov(p, X[2], X[0]) / np.sqrt(cov(p, X[0], X[0]) * cov(p, X[2], X[2])),
    ),
    (sm.entropy("A", "C"), lambda p: -(p.sum(1) * np.log(p.sum(1))).sum()),
    (sm.kappa("A", "B"), lambda p: agreement(p, np.eye(3))),
    (
        sm.kappa("A", "B", weights="quadratic"),
        lambda p: agreement(p, 1 - (X[0] - X[1])[..., 0] ** 2 / 4),
    ),
    (
        sm.kappa("B", "A", given="C"),
        lambda p: [agreement(p[..., [c]] / p[..., c].sum(), np.eye(3)) for c in range(4)],
    ),
    (
        sm.gamma("A", "C"),
        lambda p: of_two_draws(p, np.multiply) / of_two_draws(p, lambda a, b: abs(a * b)),
    ),
    (
        sm.kendall_tau("A", "C"),
        lambda p: (
            of_two_draws(p, np.multiply)
            / np.sqrt(of_two_draws(p, lambda a, _: a * a) * of_two_draws(p, lambda _, b: b * b))
        ),
    ),
    (sm.goodman_kruskal_tau("A", "C"), explained),
    (
        sm.cronbach_alpha("C", "A", "B"),
        lambda p: 1.5 * (1 - sum(cov(p, x, x) for x in X) / cov(p, X.sum(0), X.sum(0))),
    ),
    (sm.mokken_h("A", "B", "C"), lambda p: scalability(p, list(combinations(range(3), 2)))),
    (sm.mokken_h(["A", "B", "C"], item="C"), lambda p: scalability(p, [(0, 2), (1, 2)])),
    (sm.probability({"C": [0, 3]}), lambda p: p[..., [0, 3]].sum()),
    (sm.probability({"A": 1}, given="B"), lambda p: p[1].sum(1) / p.sum((0, 2))),
    (sm.log_odds_ratios("A", "C", "global"), lambda p: global_odds(p.sum(1))),
    (
        sm.log_odds_ratios("A", "B", given="C"),
        lambda p: np.diff(np.diff(np.log(p), axis=0), axis=1).transpose(2, 0, 1),
    ),
    (sm.coefficient(odd, "A", ["B", "C"]), lambda p: odd(p.sum((1, 2)), p.sum(0))),
    (
        1 - 2 * sm.mean("A") + sm.log_odds_ratios("A", "C", "global")[1] / 4,
        lambda p: 1 - 2 * (p * X[0]).sum() + global_odds(p.sum(1))[1] / 4,
    ),
]
EACH = pytest.mark.parametrize(
    ("ours", "definition"), DEFINITIONS, ids=[str(c) for c, _ in DEFINITIONS]
)


def counts(rng, zeros=0.0):
    return problems.counts(rng, SHAPE, zeros) * (1 + 2 * (X[0] == X[1]) + (X[0] == X[2]))


def flat(definition):
    return lambda p: np.ravel(definition(p.reshape(SHAPE) / p.sum()))


@EACH
def test_a_coefficient_and_its_variance_are_those_of_its_definition(rng, ours, definition):
    n = counts(rng)
    p, found = n.ravel() / n.sum(), sm.estimate(problems.table(n), ours)
    G = dense.gradient(flat(definition), p, 1e-7)
    assert_allclose(found.estimates, flat(definition)(p), atol=1e-10)
    assert_allclose(found.covariance, (G * p) @ G.T / n.sum(), atol=1e-8, rtol=1e-5)


@EACH
def test_the_curvature_is_the_derivative_of_the_jacobian(rng, ours, definition):
    table = problems.table(counts(rng) + rng.random(SHAPE))  # H has a kink where margins tie
    stack, whole = lowered(crosstab_of(table), [functional_of(ours)])
    form = whole.form
    mu = StoredTable(crosstab_of(table).cells).stacked(stack.margins)
    lam = rng.standard_normal(len(form))
    H = dense.gradient(lambda x: lam @ form.jacobian(x), mu, 1e-4)
    assert_allclose(form.curvature(mu, lam).between(np.eye(len(mu))), H, atol=1e-10, rtol=1e-5)


class Defined:
    def __init__(self, definition, value):
        self.h = lambda p: flat(definition)(p) - value

    def jacobian(self, p):
        return dense.gradient(lambda x: self.h(np.abs(x)), p + 2e-7, 1e-7)


@pytest.mark.parametrize("zeros", [0, 0.3])
@EACH
def test_a_fit_is_that_of_a_general_optimiser(rng, ours, definition, zeros):
    n = counts(rng, zeros)
    value = flat(definition)((n + counts(rng) / 2).ravel())
    fit = sm.fit(problems.table(n), sm.equal(ours, value))
    assert fit.nominal_df == len(value)
    if fit.boundary and "log_odds" in str(ours):
        return  # the definition is 0 / 0 there
    assert_allclose(
        flat(definition)(fit._solution.fitted.margin(range(3)).ravel() + 1e-30), value, atol=1e-7
    )
    if "tau" not in str(ours) and "gamma" not in str(ours):  # those definitions are too slow
        best = dense.optimise(n, [Defined(definition, value)])
        assert fit.deviance == pytest.approx(dense.deviance(n, best), abs=1e-4)


def test_one_term_alone_has_equal_values(rng):
    fit = sm.fit(problems.table(counts(rng)), sm.equal(sm.gamma("A", "B", given="C")))
    assert fit.df == 3
    assert np.ptp(fit.parameters().estimates) < 1e-8
    assert fit.parameters().names[0] == "gamma[A,B|C=0]"


def test_units_change_nothing(rng):
    table = problems.table(counts(rng))
    deviances = [
        sm.fit(
            table, sm.equal(*(sm.variance(v, scores=unit * np.arange(3)) for v in "AB"))
        ).deviance
        for unit in (1e-6, 1, 1e6)
    ]
    assert_allclose(deviances, deviances[1], rtol=1e-7)


def test_the_total_adds_no_variance_to_a_coefficient(vision):
    model = sm.equal(sm.mean("right"), sm.mean("left"))
    a, b = (sm.fit(vision, model, sampling=s).parameters() for s in ("multinomial", "poisson"))
    assert_allclose(a.covariance, b.covariance)


def test_redundant_coefficients_add_no_degrees_of_freedom(vision):
    model = sm.homogeneous("right", "left") & sm.equal(sm.variance("right"), sm.variance("left"))
    fit = sm.fit(vision, model)
    assert (fit.df, fit.deviance) == (3, pytest.approx(11.9871962))


def test_the_text_form_is_the_same_model(rng):
    table = problems.table(counts(rng))
    model = sm.equal(2 * sm.kappa("A", "B") - sm.mean("C") + 1e-1, -0.8)
    model &= sm.at_least(sm.gamma("A", "C", given="B"), 0.2)
    text = "2 kappa(A,B) - mean(C) + 1e-1 = -0.8; gamma(A,C | B) >= .2"
    deviances = [sm.fit(table, one).deviance for one in (model, text, str(model))]
    assert_allclose(deviances, deviances[0])


def test_a_fit_with_coefficients_pickles(vision):
    fit = sm.fit(vision, sm.equal(sm.kendall_tau("right", "left"), 0.6))
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_what_zeros_leave_undefined_is_not_estimable():
    table = problems.table(np.array([[3.0, 1], [0, 0]]))
    found = sm.estimate(table, sm.probability({"B": 0}, given="A"), sm.entropy("A"))
    assert_allclose(found.estimates, [0.75, np.nan, 0], atol=1e-12)


WORDS = sm.Table.from_array(np.ones((2, 2, 1)), list("ABC"), [["x", "y"], [1, 2], [0]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.mean("A"), "a number for each level of A"),
        (lambda: sm.mean("B", scores=[1, 2, 3]), "a number for each level of B"),
        (lambda: sm.mean(["A", "B"]), "takes single variables"),
        (lambda: sm.kappa("A", "B"), "in common"),
        (lambda: sm.correlation("B", "C"), "C has only one score"),
        (lambda: sm.gamma("A", "C"), "C has only one level"),
        (lambda: sm.cronbach_alpha("B"), "at least 2"),
        (lambda: sm.probability({"A": "z"}), "'z', and A has"),
        (lambda: sm.coefficient(lambda p: float(p[0]), "A"), "cannot be used"),
        (lambda: sm.coefficient(lambda p: p[0, 1], "A"), "IndexError"),
    ],
)
def test_a_coefficient_on_the_wrong_kind_of_margin_is_refused(make, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.fit(WORDS, sm.equal(make(), 0.5))


@pytest.mark.parametrize(
    "text", ["kappa(right,left) = 1.5", "mean(left) = 7", "variance(left) = -1"]
)
def test_a_value_out_of_reach_is_an_error(vision, text):
    with pytest.raises(sm.ModelError, match="contradict"):
        sm.fit(vision, text)


@pytest.mark.parametrize(
    "model",
    [
        sm.equal(sm.mean("A", given="C")),
        sm.equal(sm.probability({"A": 1}, given="C")),
        sm.equal(sm.mean("A", given="C"), sm.mean("B", given="C"), 1),
        sm.at_least(sm.kappa("A", "B", given="C"), 0.6),
    ],
    ids=str,
)
def test_a_stratum_with_no_data_changes_nothing(rng, model):
    n = counts(rng)
    plain, fit = (sm.fit(problems.table(x), model) for x in (n, np.insert(n, 1, 0, axis=2)))
    assert (fit.df, fit.deviance) == (plain.df, pytest.approx(plain.deviance))
    assert "strata that have no data" in fit.summary()


@pytest.mark.parametrize("method", ["auto", "gsk", "gee"])
@pytest.mark.parametrize(
    "model",
    [
        lambda x: sm.equal(sm.mean("A", scores=x), sm.mean("B", scores=x)),
        lambda x: sm.equal(sm.mean("A", scores=x), x[1] + 0.25),
        lambda x: sm.equal(sm.mean("A", scores=x, given="C")),
        lambda x: sm.constrain([[*x, *-x]], ["A", "B"], scale="probability"),
    ],
)
def test_the_origin_of_the_scores_does_not_matter(rng, model, method):
    table = problems.table(problems.counts(rng, SHAPE, 0))
    near, far = (sm.fit(table, model(x + np.arange(3.0)), method=method) for x in (0, 20260101))
    assert far.df == near.df > 0
    assert far.wald_test().statistic == pytest.approx(near.wald_test().statistic, rel=1e-6)
    assert_allclose(far.margin("A"), near.margin("A"), rtol=1e-7)


@pytest.mark.parametrize("end", [1000.1, 1000.7])
def test_a_mean_at_the_end_of_its_scale_contradicts_the_data(end):
    table = problems.table(np.array([[3.0, 4], [5, 9]]))
    with pytest.raises(sm.ModelError, match="has probability zero, yet it was observed"):
        sm.fit(table, sm.equal(sm.mean("A", scores=[1000.1, 1000.7]), end))


def test_a_difference_of_differences_is_named_with_its_brackets():
    table = sm.Table.from_array(np.arange(1, 9).reshape(2, 2, 2), ["A", "B", "G"])
    change = sm.mean("A", given="G") - sm.mean("B", given="G")
    (name,) = sm.estimate(table, change[1] - change[0]).names
    assert name == "mean[A|G=1] - mean[B|G=1] - (mean[A|G=0] - mean[B|G=0])"
