"""`PolynomialChaos`, and the pieces of it that have an oracle."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.utils.estimator_checks import parametrize_with_checks

from sensest import Categorical, Nataf, PolynomialChaos, datasets
from sensest.distributions import read_distributions
from sensest.surrogates import Basis
from sensest.surrogates._bayesian import BasisRows, MarginalLikelihood
from sensest.surrogates._polynomials import largest_products

MARGINALS = [
    stats.uniform(-1, 3),
    stats.norm(5, 2),
    stats.triang(0.2),
    stats.loguniform(1e-2, 1e3),
    stats.gamma(2),
    stats.poisson(3),
    Categorical(list("abcd"), [0.1, 0.5, 0.15, 0.25]),
]
JOINT = read_distributions(MARGINALS)


@pytest.mark.slow
@parametrize_with_checks([PolynomialChaos()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("column", range(len(MARGINALS)))
def test_the_basis_is_orthonormal_under_each_marginal(column):
    marginal = JOINT.marginals[column]
    x = marginal.quantile((np.arange(400_000) + 0.5) / 400_000)
    values = np.vstack([np.ones(len(x)), Basis([marginal], (6, 2)).at(x[:, None])[:3]])
    assert len(values) > 2
    assert_allclose(values @ values.T / len(x), np.eye(len(values)), atol=0.01)


def test_the_likelihood_is_that_of_all_terms_and_has_its_gradient():
    rng, basis = np.random.default_rng(0), Basis(JOINT.take([0, 1, 6, 2]).marginals, (3, 2))
    X = JOINT.take([0, 1, 6, 2]).from_unit(rng.random((25, 4)))
    values = basis.at(X)
    Y, weights = rng.normal(size=(25, 1)), rng.uniform(0.5, 1.5, 25)
    likelihood = MarginalLikelihood(BasisRows(basis, X, Y, weights), values, [0, 1, 2])
    start = likelihood.parameters.copy()
    likelihood.parameters = point = start + rng.normal(0, 0.3, len(start))
    numeric = approx_fprime(point, lambda p: likelihood(p)[0], 1e-6)
    assert_allclose(likelihood(point)[1], numeric, atol=2e-3, rtol=1e-3)

    prior = likelihood.prior()
    K = 1 + np.diag(prior.noise / weights) + (values.T * prior.additive) @ values
    choices = ([None, *range(len(basis))[basis.numbers(j)]] for j in range(3))
    for choice in itertools.product(*choices):
        if term := [number for number in choice if number is not None]:
            column = values[term].prod(axis=0)
            K += prior.scale * prior.factors[term].prod() * np.outer(column, column)
    assert_allclose(likelihood._inverse(point)[1], np.linalg.inv(K), atol=1e-7)


def test_the_largest_products_are_those_of_a_full_listing():
    basis = Basis(JOINT.marginals[:4], (4, 3))
    factors = np.random.default_rng(0).lognormal(-1, 2, len(basis))
    by_input = ([1, *factors[basis.numbers(j)]] for j in range(4))
    listed = np.sort([np.prod(choice) for choice in itertools.product(*by_input)][1:])[::-1]
    terms, values = largest_products(basis, factors, 40, 0)
    assert terms[0] == ()
    assert_allclose(values[1:40], listed[:39])
    assert_allclose([factors[list(term)].prod() for term in terms], values)


def test_a_polynomial_gets_its_own_coefficients():
    inputs = [stats.norm(1, 2), stats.uniform(-1, 2), stats.norm()]
    X = Nataf(inputs).sample(40, "lhs", random_state=0)
    model = PolynomialChaos(inputs).fit(X, 3 + X[:, 0] + X[:, 0] * X[:, 1])
    found = dict(zip(map(tuple, model.terms_.tolist()), model.coefficients_, strict=True))
    truth = {(0, 0, 0): 4, (1, 0, 0): 2, (0, 1, 0): 3**-0.5, (1, 1, 0): 2 * 3**-0.5}
    assert_allclose(list(found.values()), [truth.get(term, 0) for term in found], atol=1e-3)
    assert truth.keys() <= found.keys()
    assert model.loo_score_ > 1 - 1e-6


@pytest.mark.parametrize("known", [True, False])
def test_any_marginal(known):
    def function(X):
        a, b, c, d, e, f = X[:, :6].astype(float).T
        return a * b / 4 + np.sin(3 * c) + np.log(d) / 3 + np.sqrt(e) + f / 2 * (X[:, 6] == "b")

    X, new = (Nataf(MARGINALS).sample(n, "random", random_state=n) for n in (200, 1000))
    model = PolynomialChaos(MARGINALS if known else None).fit(X, function(X))
    assert model.score(new, function(new)) > 0.995


@pytest.mark.parametrize("sign", [1, -1])
def test_a_product_is_fitted_in_logarithms_and_predicted_as_it_is(sign):
    inputs = [stats.lognorm(0.6)] * 6
    X, new = (Nataf(inputs).sample(n, random_state=n) for n in (40, 500))
    model = PolynomialChaos(inputs).fit(X, sign * X.prod(axis=1))
    assert model.output_scale_ == "log"
    assert_allclose(model.predict(new), sign * new.prod(axis=1), rtol=1e-3)
    assert PolynomialChaos(inputs, output_scale="raw").fit(X, X[:, 0]).output_scale_ == "raw"
    with pytest.raises(ValueError, match="above 0 throughout"):
        PolynomialChaos(output_scale="log").fit(X, X[:, 0] - 1)


def test_multiplicative_noise_leaves_the_mean_unbiased():
    rng = np.random.default_rng(0)
    X = rng.random((3000, 2))
    model = PolynomialChaos(output_scale="log").fit(X, rng.lognormal(2 * X[:, 0], 0.8))
    assert model.predict([[0.5, 0.5]])[0] == pytest.approx(np.exp(1 + 0.32), rel=0.06)


@pytest.mark.parametrize("n", [150, pytest.param(9000, marks=pytest.mark.slow)])
def test_the_standard_deviation_and_the_score_hold_on_new_rows(n):
    X, y = make_friedman1(n + 2000, 6, noise=1, random_state=0)
    model = PolynomialChaos().fit(X[:n], y[:n])
    mean, deviation = model.predict(X[n:], return_std=True)
    assert 0.88 < np.mean(np.abs(y[n:] - mean) < 1.96 * deviation) < 0.98
    assert model.loo_score_ == pytest.approx(model.score(X[n:], y[n:]), abs=0.03)


def test_many_rows_show_a_weak_interaction_that_few_would_hide():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 8))
    y = X[:, 0] + 0.08 * X[:, 5] * X[:, 7] + rng.normal(size=len(X))
    model = PolynomialChaos([stats.norm()] * 8).fit(X, y)
    (place,) = np.flatnonzero((model.terms_ == [0, 0, 0, 0, 0, 1, 0, 1]).all(axis=1))
    assert model.coefficients_[place] == pytest.approx(0.08, abs=0.035)


@pytest.mark.parametrize("kind", ["a pure pair", "all matter"])
def test_hundreds_of_inputs(kind):
    rng = np.random.default_rng(0)
    X, slopes = rng.uniform(-1, 1, (1200, 120)), rng.normal(size=120)
    y = X @ slopes if kind == "all matter" else 3 * X[:, 17] * X[:, 90] + X[:, 4] ** 2
    assert PolynomialChaos().fit(X[:200], y[:200]).score(X[200:], y[200:]) > 0.98


def test_several_outputs_are_fitted_as_each_would_be_alone():
    X, y = datasets.ishigami().sample(60, random_state=0)
    model = PolynomialChaos().fit(X, np.c_[y, np.full(60, 7.0), np.exp(X[:, 0])])
    assert model.coefficients_.shape == (3, len(model.terms_))
    assert_allclose(model.predict(X / 2)[:, 0], PolynomialChaos().fit(X, y).predict(X / 2))
    assert_array_equal(model.predict(X / 2)[:, 1], 7)


def test_a_long_series_shares_a_few_priors():
    X, times = np.random.default_rng(0).random((260, 3)), np.linspace(0, 3, 100)
    Y = np.cos((1 + X[:, :1]) * times) * X[:, 1:2]
    model = PolynomialChaos().fit(X[:60], Y[:60])
    assert len(model._fitted.fits) < 13
    assert model.score(X[60:], Y[60:]) > 0.999


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_with_text_and_a_category_that_fit_did_not_see(library):
    rng = np.random.default_rng(0)
    soil, depth = rng.choice(["clay", "sand"], 60), rng.random(60)
    y = depth + (soil == "sand")
    model = PolynomialChaos().fit(library.DataFrame({"depth": depth, "soil": soil}), y)
    new = library.DataFrame({"depth": [0.5] * 3, "soil": ["sand", "clay", "peat"]})
    assert_allclose(model.predict(new), 0.5 + np.array([1, 0, np.mean(soil == "sand")]), atol=1e-3)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(library.DataFrame({"soil": ["sand"], "depth": [0.5]}))


def test_beyond_the_rows_a_trend_goes_on_and_nothing_explodes():
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    model = PolynomialChaos().fit(X, 4 * X[:, 0] - 2 + (X[:, 1] > 0.5) + rng.normal(0, 0.1, 200))
    assert_allclose(model.predict([[2, 0.2], [0.5, 1.3]]), [6, 1], atol=1)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-150), (0, -1e150), (1e6, 1)])
def test_units_clones_and_pickles_change_nothing(shift, scale):
    X, y = datasets.ishigami().sample(100, random_state=0)
    model = PolynomialChaos(output_scale="raw").fit(X, y)
    moved = clone(model).fit(shift + abs(scale) * X, shift + scale * y)
    moved = pickle.loads(pickle.dumps(moved))
    found = moved.predict(shift + abs(scale) * X / 2, return_std=True)[0]
    assert_allclose((found - shift) / scale, model.predict(X / 2), atol=0.02)


def test_a_pickle_names_no_transform_of_an_input():
    X = Nataf(MARGINALS).sample(30, "random", random_state=0)
    model = PolynomialChaos(MARGINALS).fit(X, (X[:, 1] > 5) - 0.5)
    stored = pickle.dumps(model)
    assert b"sensest." not in stored
    assert_array_equal(pickle.loads(stored).predict(X), model.predict(X))


def test_rows_outside_the_given_distributions_are_refused():
    with pytest.raises(ValueError, match="outside its distribution's range"):
        PolynomialChaos([stats.uniform()]).fit([[0.1], [0.5], [3.0]], [1, 2, 3])


@pytest.mark.parametrize("output_scale", ["raw", "log"])
def test_a_swap_gives_what_a_whole_prediction_does(output_scale):
    rng = np.random.default_rng(0)
    X = rng.random((60, 3))
    y = np.exp(X[:, 0] * X[:, 1] + X[:, 2]) + 0.05 * rng.random(60)
    chaos = PolynomialChaos(output_scale=output_scale).fit(X, y)._fitted
    rows, donors = rng.integers(60, size=90), rng.integers(60, size=(90, 2))
    swapped = X[rows]
    swapped[:, [0, 2]] = X[donors, [0, 2]]
    assert_allclose(chaos.swapping(X)([0, 2], rows, donors), chaos.predict(swapped))
