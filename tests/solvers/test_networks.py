"""Chains, latent classes and DAGs with blanks, against likelihoods that are written out."""

import itertools

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, softmax
from workloads import classes, steady, with_dropout

import sparsemarg as sm
from sparsemarg.solvers.incomplete import finish, network


def table_of(records):
    return sm.Table.from_records(records, missing="ignorable")


def blanked(records, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(records.shape) < share, np.nan, records)


def rows(logits):
    return softmax(np.pad(logits, [(0, 0), (1, 0)]), axis=1)


def forward(records, first, step, response):
    """The log-likelihood of a hidden Markov chain, by the forward algorithm."""
    seen = np.where(np.isnan(records)[..., None], 1, response.T[np.nan_to_num(records).astype(int)])
    alpha = first * seen[:, 0]
    for wave in range(1, records.shape[1]):
        alpha = alpha @ step * seen[:, wave]
    return np.log(alpha.sum(axis=1)).sum()


def hidden(people=600, waves=5):
    states, rng = steady(waves, 2, people), np.random.default_rng(2)
    return blanked(np.where(rng.random(states.shape) < 0.15, 1 - states, states))


def test_a_tied_chain_is_the_direct_maximum_with_its_observed_information():
    records = blanked(steady(5, 3, 500))
    fit = sm.fit(table_of(records), "markov(X1, X2, X3, X4, X5, tied=true)")

    def tables(x):
        return rows(x.reshape(4, 2))

    def loss(x):
        return -forward(records, tables(x)[0], tables(x)[1:], np.eye(3))

    x = minimize(loss, np.zeros(8), tol=1e-9).x
    G = dense.gradient(lambda x: tables(x).ravel(), x, 1e-6)
    errors = np.sqrt(np.diag(G @ np.linalg.inv(dense.hessian(loss, x)) @ G.T))
    assert (fit.loglik, fit.n_parameters) == (pytest.approx(-loss(x)), 8)
    assert_allclose(fit.conditional("X4"), tables(x)[1:], atol=1e-5)
    assert_allclose(fit.parameters().estimates, tables(x).ravel(), atol=1e-5)
    assert_allclose(fit.parameters().standard_errors, errors, rtol=1e-3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("share", [0, 0.2])
def test_a_free_chain_is_its_log_linear_model(order, share):
    table = table_of(blanked(steady(4, 2, 400), share))
    windows = [table.names[t : t + order + 1] for t in range(4 - order)]
    fit = sm.fit(table, sm.markov(*table.names, order=order))
    other = sm.fit(table, sm.loglinear(*windows), method="lagrangian" if not share else "auto")
    assert (fit.deviance, fit.df) == (pytest.approx(other.deviance), other.df)
    assert_allclose(fit.to_array(), other.to_array(), rtol=1e-6)


def test_nested_chains_compare_at_any_width():
    table = table_of(with_dropout(steady(25, 2, 3000)))
    tied, free, second = (
        sm.fit(table, sm.markov(table.names, **x)) for x in ({"tied": True}, {}, {"order": 2})
    )
    found = sm.compare(tied, second, free)
    assert [step.df for step in found.steps] == [46, 46]
    assert found.statistic == pytest.approx(2 * (second.loglik - tied.loglik))
    assert sm.rank(tied, free, second).best is tied


def test_a_hidden_chain_is_the_direct_maximum_and_gives_viterbis_path():
    records = hidden()
    fit = sm.fit(table := table_of(records), sm.hidden_markov(2, *table.names))

    def loss(x):
        p = rows(x[:, None])
        return -forward(records, p[0], p[1:3], p[3:])

    assert fit.loglik == pytest.approx(-minimize(loss, [0, -1, 1, -1, 1], tol=1e-9).fun)
    assert (fit.n_parameters, fit.identified) == (5, True)
    first, step, response = map(fit.conditional, ["state_X1", "state_X3", "X2"])
    paths = np.array(list(itertools.product([0, 1], repeat=5)))
    prior = first[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    some = records[:40, None]
    joint = prior * np.where(
        np.isnan(some), 1, response[paths, np.nan_to_num(some).astype(int)]
    ).prod(2)
    shares = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(fit.class_probabilities(records[:40])[..., 1], shares @ paths)
    whole = ~np.isnan(records[:40]).any(axis=1)
    found = fit.most_likely(records[:40]).filter(like="state").to_numpy(int) - 1
    assert_allclose(
        joint[np.arange(40), found @ 2 ** np.arange(5)[::-1]][whole], joint.max(1)[whole]
    )


def test_a_hidden_chain_may_have_several_items_or_be_untied():
    states, rng = steady(3, 2, 1500), np.random.default_rng(0)
    table = table_of(np.repeat(states, 3, axis=1) ^ (rng.random((1500, 9)) < 0.15))
    text = "hidden_markov(2, (X1, X2, X3), (X4, X5, X6), (X7, X8, X9){})"
    tied, free = (sm.fit(table, text.format(more)) for more in ("", ", tied=false"))
    assert (tied.n_parameters, free.n_parameters, str(tied.model)) == (9, 23, text.format(""))
    assert sm.compare(tied, free).pvalue > 0.01
    assert_allclose(np.sort(tied.conditional("X5")[:, 1]), [0.15, 0.85], atol=0.03)


def test_equal_margins_of_a_hidden_chain_are_a_stationary_tied_one():
    table = table_of(records := hidden(300, 4))
    states = [f"S{t}" for t in range(4)]
    steps, responses = list(itertools.pairwise(states)), list(zip(states, table.names))
    model = sm.latent(dict.fromkeys(states, 2)) & sm.loglinear(*steps, *responses)
    fit = sm.fit(table, model & sm.homogeneous(*steps) & sm.homogeneous(*responses))

    def loss(x):
        p = rows(x[:, None])
        return -forward(records, np.array([p[1, 0], p[0, 1]]) / (p[1, 0] + p[0, 1]), p[:2], p[2:])

    assert fit.loglik == pytest.approx(-minimize(loss, [-1, 1, -1, 1], tol=1e-9).fun)


@pytest.fixture(scope="module")
def voters():
    rng = np.random.default_rng(3)
    age, region = rng.integers(18, 80, 900), rng.choice(["north", "south"], 900)
    second = rng.logistic(size=900) < (age - 55) / 15 + (region == "south") - 0.5
    answers = blanked(rng.random((900, 4)) < np.where(second, 0.8, 0.2)[:, None], 0.1)
    return pd.DataFrame(answers, columns=list("ABCD")).assign(age=age, region=region)


def test_covariates_of_classes_are_the_direct_conditional_maximum(voters):
    fit = sm.fit(table_of(voters), "latent_class(2, covariates='age + region')")
    X = np.column_stack([np.ones(900), voters.age, voters.region == "south"])
    y, scale = voters[list("ABCD")].to_numpy()[:, None], np.array([1, 0.02, 1])

    def joint(x):
        p, share = expit(x[3:]).reshape(2, 4), expit(X @ (x[:3] * scale))
        return (
            np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p)).prod(2) * np.c_[1 - share, share]
        )

    def loss(x):
        return -np.log(joint(x).sum(axis=1)).sum()

    x = minimize(loss, np.repeat([0.0, -1, 1], [3, 4, 4]), tol=1e-9).x
    errors = np.sqrt(np.diag(np.linalg.inv(dense.hessian(loss, x))))[:3] * scale
    found = [fit.parameters()[f"class[2]|{name}"] for name in ("intercept", "age", "region=south")]
    assert (fit.loglik, fit.n_parameters) == (pytest.approx(-loss(x)), 11)
    assert_allclose([p.estimate for p in found], x[:3] * scale, rtol=1e-3)
    assert_allclose([p.standard_error for p in found], errors, rtol=1e-3)
    assert_allclose(fit.class_probabilities(voters), joint(x) / joint(x).sum(1)[:, None], atol=1e-4)
    nobody = {x: [None] for x in "ABCD"} | {"age": [99.5], "region": ["north"]}
    assert fit.class_probabilities(nobody)[0, 1] == pytest.approx(expit(x[0] + 1.99 * x[1]), 1e-3)
    plain = sm.fit(table_of(voters), sm.latent_class(2, list("ABCD")))
    assert sm.compare(plain, fit).df == 2


def test_records_with_a_blank_covariate_are_left_out_and_counted(voters):
    some = voters.assign(age=voters.age.where(voters.index >= 25))
    with pytest.warns(sm.SparsemargWarning, match="25 records with a blank in age"):
        fit = sm.fit(table_of(some), sm.latent_class(2, list("ABCD"), covariates="age"))
    rest = sm.fit(table_of(voters[25:]), sm.latent_class(2, list("ABCD"), covariates="age"))
    assert (fit.loglik, fit.bic) == pytest.approx((rest.loglik, rest.bic))


def test_classes_come_largest_first_whatever_the_seed():
    table = table_of(blanked(classes(12, 1500)))
    a, b = (sm.fit(table, sm.latent_class(3), seed=seed) for seed in (1, 2))
    assert (np.diff(a.conditional("class")) < 0).all()
    assert_allclose(a.conditional("X3"), b.conditional("X3"), atol=1e-6)
    shares = a.class_probabilities(blanked(classes(12, 1500)))
    assert a.entropy == pytest.approx(1 + (shares * np.log(shares)).sum() / 1500 / np.log(3))
    assert_allclose(a.table.margin("class"), shares.sum(axis=0))
    assert a.to_dict()["profile"]["sizes"] == pytest.approx(a.conditional("class"))


def test_a_sample_and_matrix_free_steps_reach_the_same_maximum(monkeypatch):
    table = table_of(blanked(classes(12, 1500)))
    expected = sm.fit(table, sm.latent_class(3))
    monkeypatch.setattr(network, "_RACED", 400)
    monkeypatch.setattr(finish, "_FEW", 10)
    monkeypatch.setattr(finish, "_MOST_DENSE", 10)
    fit = sm.fit(table, sm.latent_class(3))
    assert (fit.converged, fit.loglik) == (True, pytest.approx(expected.loglik, abs=1e-6))


def test_a_saddle_is_left(monkeypatch):
    """Two classes that start alike stay alike under EM."""
    table = table_of(classes(6, 800))
    expected = sm.fit(table, sm.latent_class(2)).loglik
    monkeypatch.setattr(network, "random_points", lambda net, *_: np.full((net.size, 1), 0.5))
    assert sm.fit(table, sm.latent_class(2), starts=1).loglik == pytest.approx(expected)


def test_a_dag_with_a_collider_and_blanks_is_its_marginal_model():
    table, model = table_of(blanked(steady(4, 2, 500))), "dag(X1 -> X3, X2 -> X3, X3 -> X4)"
    fit, listed = (sm.fit(table, model, method=method) for method in ("auto", "lagrangian"))
    assert (fit.deviance, fit.df) == (pytest.approx(listed.deviance), listed.df)
    assert_allclose(fit.standard_errors("X3", "X4"), listed.standard_errors("X3", "X4"), rtol=1e-4)
    assert_allclose(fit.table.to_array(), listed.table.to_array(), rtol=1e-5)


def test_blanks_are_filled_from_their_conditional_distribution():
    records = blanked(steady(4, 3, 2000))
    fit = sm.fit(table_of(records), "markov(X1, X2, X3, X4)")
    record = {"X1": [2], "X2": [None], "X3": [0], "X4": [1]}
    expected = fit.to_array()[2, :, 0, 1] / fit.to_array()[2, :, 0, 1].sum()
    assert_allclose(fit.conditional_probabilities(record, "X2"), [expected])
    many = {name: values * 4000 for name, values in record.items()}
    a, b = sm.impute(fit, many, 2, seed=4)
    assert_allclose(np.bincount(a["X2"]) / 4000, expected, atol=0.06)
    assert (a["X1"] == 2).all()
    assert not a.equals(b)
    assert a.equals(sm.impute(fit, many, 1, seed=4)[0])


def test_imputations_vary_as_much_as_rubins_rules_need():
    records = np.c_[np.arange(200) % 2, np.r_[np.arange(40) // 2 % 2, [np.nan] * 160]]
    fit = sm.fit(table_of(records), "markov(X1, X2)")
    means = [copy["X2"].astype(int).mean() for copy in sm.impute(fit, records, 150)]
    assert np.var(means) + 0.25 / 200 == pytest.approx(0.25 / 40, rel=0.3)


def test_the_number_of_classes_is_tested_with_the_blanks_kept():
    table = table_of(blanked(classes(6, 400)))
    one, two = (sm.fit(table, sm.latent_class(k), starts=2) for k in (1, 2))
    found = sm.bootstrap(one, 9, against=two)
    assert (found.pvalue, found.n_failed) == (0.1, 0)
    assert found.deviances.max() < 30 < found.statistic


def test_too_many_ways_to_fill_the_blanks_are_refused_at_once():
    table = table_of(blanked(steady(40, 4, 200), 0.7))
    parents = {
        f"X{i}": [f"X{j}" for j in {i - 1, i // 2, i // 3, i * 7 % 11 + 1} if 0 < j < i]
        for i in range(1, 41)
    }
    with pytest.raises(sm.TooLargeError, match="ways to fill in"):
        sm.fit(table, sm.dag(parents))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("markov(X1)", "needs 2 waves"),
        ("markov(X1, X2, X1)", "X1"),
        ("markov(X1, X2, tied=perhaps)", "True or False"),
        ("markov(X1, X2, lag=2)", "takes order and tied"),
        ("markov(X1, X2, tied=true); X1 = X2", "fitted alone"),
        ("hidden_markov(2, (X1, X2), X3)", "same items"),
        ("hidden_markov(X1, X2)", "number of classes"),
        ("latent_class(2, X1, X2, covariates='X2')", "both an item and a covariate"),
        ("latent_class(2, covariates='age')", "age"),
    ],
)
def test_a_bad_network_is_named(model, message):
    with pytest.raises(sm.ModelError, match=message):
        sm.fit(table_of(steady(3, 2, 50)), model)


@pytest.mark.parametrize(
    ("file", "columns", "model", "loglik", "n_parameters"),
    [
        ("bfi", "^[ACENO][1-5]$", lambda _: sm.latent_class(3), -106248.568, 377),
        ("gss_spending", "^nat", lambda _: sm.latent_class(4), -33563.210, 147),
        ("votes", "^V", lambda _: sm.latent_class(3), -2959.439, 50),
        ("election", "^[A-Z]{4,}[GB]$", lambda _: sm.latent_class(3), -21311.536, 110),
        ("nlswork", "^m", sm.markov, -11768.197, 29),
        ("nlswork", "^o", lambda x: sm.markov(x, tied=True), -32671.738, 168),
        ("smoking", "^smst", sm.markov, -17492.295, 84),
        ("wagepan", "^u", lambda x: sm.hidden_markov(2, x), -1619.559, 5),
        ("wagepan", "^o", lambda x: sm.hidden_markov(3, x), -7288.630, 32),
        ("nlswork", "^u", lambda x: sm.hidden_markov(2, x), -7606.036, 5),
        ("smoking", "^smst", lambda x: sm.hidden_markov(3, x), -17735.669, 20),
    ],
)
def test_real_data_reach_what_other_programs_do(data, file, columns, model, loglik, n_parameters):
    table = table_of(pd.read_csv(data / f"{file}.csv").filter(regex=columns))
    fit = sm.fit(table, model(table.names))
    assert (fit.loglik, fit.n_parameters) == (pytest.approx(loglik, abs=0.01), n_parameters)
