import dense
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from workloads import classes

import sparsemarg as sm


def within(x, records):
    """Each record's probability in each of two classes. NaN is a missing answer."""
    share, p = expit(x[0]), expit(x[1:]).reshape(2, -1)
    answers = np.where(np.isnan(records[:, None]), 1, np.where(records[:, None] == 1, p, 1 - p))
    return answers.prod(axis=2) * [share, 1 - share]


def drawn(rng, people=1500, items=5, missing=0.0):
    p = np.array([[0.8], [0.25]]) + rng.uniform(-0.1, 0.1, (2, items))
    records = (rng.random((people, items)) < p[(rng.random(people) < 0.4).astype(int)]) * 1.0
    records[rng.random(records.shape) < missing] = np.nan
    return records


@pytest.mark.parametrize("missing", [0, 0.15])
def test_two_classes_are_the_direct_maximum_with_its_observed_information(rng, missing):
    records = drawn(rng, missing=missing)
    fit = sm.fit(sm.Table.from_records(records, missing="ignorable"), sm.latent_class(2))

    def loss(x):
        return -np.log(within(x, records).sum(axis=1)).sum()

    x = minimize(loss, np.repeat([0.0, 1, -1], [1, 5, 5]), tol=1e-9).x
    errors = np.sqrt(np.diag(np.linalg.inv(dense.hessian(loss, x)))) * expit(x) * expit(-x)
    found, first = fit.parameters(), 1 + int(fit.margin("class").argmax())
    names = [
        f"P(class={first})",
        *(f"P(X{j}=1|class={k})" for k in (first, 3 - first) for j in range(1, 6)),
    ]
    assert (fit.loglik, fit.df, fit.identified) == (pytest.approx(-loss(x)), 20, True)
    assert_allclose([found[name].estimate for name in names], expit(x), atol=1e-5)
    assert_allclose([found[name].standard_error for name in names], errors, rtol=1e-3)
    joint = within(x, records)
    assert_allclose(
        fit.class_probabilities(records)[:, first - 1], joint[:, 0] / joint.sum(1), atol=1e-4
    )
    assert "starts reached this maximum" in fit.summary()


def test_thirty_items_need_no_table():
    fit = sm.fit(sm.Table.from_records(classes(30, 2000)), sm.latent_class(3), starts=3)
    assert (fit.converged, fit.n_parameters, fit.identified) == (True, 92, True)
    assert_allclose(np.sort(fit.margin("class")) / 2000, [0.2, 0.3, 0.5], atol=0.03)


def test_the_starts_are_seeded(rng):
    table = sm.Table.from_records(drawn(rng, 300))
    a, b = (sm.fit(table, sm.latent_class(2), starts=3, seed=5) for _ in range(2))
    assert (a.maxima, a.margin("class").tolist()) == (b.maxima, b.margin("class").tolist())


def test_equal_reliability_constrains_the_latent_margins(rng):
    table, model = sm.Table.from_records(drawn(rng)), sm.latent_class(2)
    same = sm.equal(sm.probability("X1", given="class"), sm.probability("X2", given="class"))
    free, fit = sm.fit(table, model), sm.fit(table, model & same, starts=3)
    linear = sm.fit(table, model & sm.homogeneous("X1", "X2", given="class"), starts=3)
    assert_allclose(fit.margin("X1", "class"), fit.margin("X2", "class"))
    assert (fit.df, fit.deviance) == (free.df + 2, pytest.approx(linear.deviance))
    assert sm.compare(free, linear).df == 2


def test_a_dag_or_text_may_name_a_latent_variable(rng):
    table = sm.Table.from_records(drawn(rng, items=4))
    models = (
        sm.latent(U=["low", "high"]) & sm.dag(dict.fromkeys(table.names, "U")),
        "latent(U, 2); [U X1][U X2][U X3][U X4]",
        sm.latent_class(2),
    )
    deviances = [sm.fit(table, model, starts=2).deviance for model in models]
    assert_allclose(deviances, deviances[0])


@pytest.mark.parametrize(
    ("items", "k", "cause"), [(2, 2, "only 3 free cells"), (4, 3, "13 combinations of its 14")]
)
def test_an_unidentified_model_is_named(rng, items, k, cause):
    table = sm.Table.from_records(classes(items, 20_000, seed=3))
    with pytest.warns(sm.SparsemargWarning, match=f"not identified.*{cause}"):
        fit = sm.fit(table, sm.latent_class(k), starts=4)
    assert (fit.identified, fit.df) == (False, 0 if items == 2 else 2)
    assert not fit.parameters()["P(class=1)"].estimable
    assert np.isfinite(fit.standard_errors("X1")).all()


def test_a_latent_fit_can_be_bootstrapped(rng):
    fit = sm.fit(sm.Table.from_records(drawn(rng, items=4)), sm.latent_class(2), starts=2)
    assert sm.bootstrap(fit, 6).n_failed == 0


@pytest.mark.parametrize(
    ("model", "message"),
    [("latent(A, 2); [A B]", "name of its own"), ("latent(U, 2); A = B", "Nothing ties")],
)
def test_a_bad_latent_model_is_named(model, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.fit(problems.table(np.ones((2, 2))), model)


def test_groups_must_be_in_the_design(rng):
    table = sm.Table.from_records(drawn(rng))
    with pytest.raises(sm.ModelError, match="how X5 goes with the latent"):
        sm.fit(table, "latent_class(2, X1, X2, X3, X4)", strata="X5")
    fit = sm.fit(table, "latent_class(2)", strata="X5", starts=2)
    assert (fit.df, fit.deviance) == (20, pytest.approx(sm.fit(table, "latent_class(2)").deviance))


def test_a_dag_with_a_latent_collider_has_its_parameters_counted(rng):
    model = "latent(U, 2); dag(X1 -> U, X2 -> U, U -> X3, U -> X4, U -> X5)"
    fit = sm.fit(sm.Table.from_records(drawn(rng)), model, starts=2)
    assert (fit.n_parameters, fit.identified, fit.df) == (12, True, 19)
