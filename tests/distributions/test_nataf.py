import pickle
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import parametrize_with_checks

from sensest import Categorical, Nataf, Sobol
from sensest.core import read_table
from sensest.distributions import read_distributions, unit_points

UNIFORM, NORMAL = stats.uniform(), stats.norm()


def normal_rho(first, second, rho, **options):
    return Nataf([first, second], {(0, 1): rho}, **options).fit().normal_correlation_[0, 1]


def correlated_normals(n, rho, seed=0):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)


@parametrize_with_checks([Nataf(), Nataf(whiten=True)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("rho", [-0.9, 0.3, 0.5, 0.8, 0.99999])
def test_conversion_has_the_closed_forms(rho):
    assert normal_rho(UNIFORM, UNIFORM, rho) == pytest.approx(2 * np.sin(np.pi * rho / 6), abs=1e-9)
    assert normal_rho(NORMAL, stats.norm(5, 1e-9), rho) == pytest.approx(rho, abs=1e-9)
    assert normal_rho(stats.cauchy(), stats.expon(), rho, correlation_type="spearman") == (
        pytest.approx(2 * np.sin(np.pi * rho / 6), abs=1e-7)
    )
    assert normal_rho(stats.cauchy(), UNIFORM, rho, correlation_type="normal") == rho


@pytest.mark.parametrize("sigma", [0.5, 1, 3])
def test_conversion_of_lognormals(sigma):
    expected = np.log1p(0.4 * np.expm1(sigma**2)) / sigma**2
    assert normal_rho(*[stats.lognorm(sigma)] * 2, 0.4) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.9, 0.99])
def test_conversion_of_two_coins(rho):
    coin = stats.bernoulli(0.5)
    assert normal_rho(coin, coin, rho) == pytest.approx(np.sin(np.pi * rho / 2), abs=1e-4)


def test_conversion_of_a_coin_and_a_normal():
    cut = stats.norm.ppf(0.8)
    expected = optimize.brentq(lambda r: r * stats.norm.pdf(cut) / 0.4 - 0.5, 0, 1)
    assert normal_rho(stats.bernoulli(0.2), NORMAL, 0.5) == pytest.approx(expected, abs=1e-8)


def test_a_sample_has_the_marginals_and_the_correlation():
    listed = stats.rv_discrete(values=([1.5, 2, 7], [0.2, 0.5, 0.3]))
    marginals = [stats.gamma(2), stats.poisson(3), stats.triang(0.2), listed]
    target = np.array([[1, 5, -3, 2], [5, 1, 0, 4], [-3, 0, 1, 0], [2, 4, 0, 1]]) / 10
    np.fill_diagonal(target, 1)
    X = Nataf(marginals, target).sample(2**15, random_state=0)
    assert_allclose(np.corrcoef(X.T), target, atol=3e-3)
    assert_allclose(X.mean(axis=0), [2, 3, 0.4, 3.4], atol=3e-3)


@pytest.mark.parametrize(
    ("marginals", "rho", "attainable"),
    [
        ([stats.lognorm(1)] * 2, -0.5, "-0.3679 to 1.0000"),
        ([stats.bernoulli(0.5), stats.bernoulli(0.1)], 0.5, "-0.3333 to 0.3333"),
        ([NORMAL, UNIFORM], 0.99, "-0.9772 to 0.9772"),
    ],
)
def test_an_unreachable_correlation_names_the_pair_and_its_range(marginals, rho, attainable):
    with pytest.raises(ValueError, match=f"'a' and 'b'.*{attainable}"):
        Nataf(dict(zip("ab", marginals, strict=True)), {("a", "b"): rho}).fit()


@pytest.mark.parametrize(
    ("marginals", "correlation", "message"),
    [
        ([NORMAL] * 3, [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "not positive definite"),
        ([NORMAL] * 2, np.ones((2, 2)), "not positive definite"),
        ([UNIFORM] * 3, np.eye(3) * 1.495 - 0.495, "normal scores.*not positive definite"),
        ([NORMAL] * 2, [[1, 0.5], [0.2, 1]], "symmetric"),
        ([NORMAL] * 2, [[0.5, 0.1], [0.1, 0.5]], "diagonal"),
        ([NORMAL] * 2, [[1, np.nan], [np.nan, 1]], "from -1 to 1"),
        ([NORMAL] * 2, np.eye(3), "shape"),
        ([NORMAL] * 2, {(0, 0): 0.5}, "two inputs"),
        ([NORMAL] * 2, {(0, 1): 0.5, (1, 0): 0.2}, "two values"),
        ([NORMAL, stats.cauchy()], {(0, 1): 0.5}, "'x1' has no finite variance.*spearman"),
        ([NORMAL, Categorical([1])], {(0, 1): 0.5}, "constant"),
        ([stats.norm(0, -1)], None, "invalid parameters"),
        ([stats.norm([0, 1])], None, "invalid parameters"),
        ([stats.gamma], None, "lacks its parameters"),
        ([(0, 1)], None, "frozen scipy distribution"),
        ([stats.Normal(mu=1, sigma=2)], None, "scipy.stats.Normal"),
        ([Categorical(["a", "a"])], None, "distinct"),
        ([Categorical(["a", "b"], [1, 2])], None, "sum to 1"),
        ({"names": ["a"], "bounds": [[0, 1]]}, None, "from_salib"),
        (None, None, "no marginals"),
    ],
)
def test_bad_specifications_are_refused(marginals, correlation, message):
    nataf = Nataf(marginals, correlation)
    with pytest.raises((ValueError, TypeError), match=message):
        clone(nataf).fit()
    with pytest.raises(NotFittedError):
        nataf.transform([[0.0]])


@pytest.mark.parametrize("whiten", [False, True])
def test_transforms_are_inverse_and_give_the_normal_correlation(whiten):
    marginals = {"a": stats.lognorm(2), "b": stats.beta(2, 5), "c": stats.norm(1e9, 1e6)}
    nataf = Nataf(marginals, {("a", "b"): 0.6}, correlation_type="normal", whiten=whiten).fit()
    X = nataf.sample(4096, random_state=0)
    scores = pickle.loads(pickle.dumps(nataf)).transform(X)
    assert_allclose(np.cov(scores.T), np.eye(3) if whiten else nataf.normal_correlation_, atol=0.01)
    assert_allclose(nataf.inverse_transform(scores), X, rtol=1e-8)
    assert (list(nataf.get_feature_names_out()) == list("abc")) != whiten


def test_names_decide_which_column_is_which():
    frame = pd.DataFrame({"b": [0.25, 0.5], "a": [12.0, 10.0], "c": [0.0, 1.0]})
    marginals = {"a": stats.norm(10, 2), "b": UNIFORM, "c": NORMAL}
    matrix = pd.DataFrame([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]], columns=list("cba"))
    nataf = Nataf(marginals, matrix).fit(frame)
    assert_allclose(nataf.transform(frame), [[-0.67449, 1, 0], [0, 0, 1]], atol=1e-5)
    assert_allclose(nataf.normal_correlation_, [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    with pytest.raises(ValueError, match="feature names"):
        nataf.transform(frame[list("abc")])
    with pytest.raises(ValueError, match=r"'b' holds 2\.5, outside"):
        nataf.transform(frame.assign(b=2.5))


def test_the_learned_correlation_sees_through_marginals_ties_and_gaps():
    Z = correlated_normals(20_000, 0.7)
    X = np.column_stack([np.exp(3 * Z[:, 0]), Z[:, 1] > 1, np.round(Z[:, 1]), Z[:, 1].clip(0)])
    X[::7, 0] = np.nan
    for column in (1, 2, 3):
        nataf = Nataf().fit(X[:, [0, column]])
        assert nataf.normal_correlation_[0, 1] == pytest.approx(0.7, abs=0.02)
        sample = nataf.sample(4096, random_state=0)[:, 1]
        assert (sample == 0).mean() == pytest.approx((X[:, column] == 0).mean(), abs=0.005)
    assert_array_equal(np.isnan(Nataf().fit_transform(X)), np.isnan(X))


def test_learned_marginals_stay_in_the_training_range():
    X = np.random.default_rng(0).exponential(size=(200, 1))
    nataf = Nataf().fit(X)
    assert_allclose(nataf.inverse_transform(nataf.transform(X)), X)
    ends = [[X.min()], [X.max()]]
    assert_array_equal(nataf.transform([[-5], [1e9]]), nataf.transform(ends))
    assert_array_equal(nataf.inverse_transform([[-40], [40]]), ends)


def test_more_columns_than_rows_with_a_duplicate_and_a_constant():
    X = np.random.default_rng(0).normal(size=(20, 60))
    X[:, 1], X[:, 2] = X[:, 0], 7
    nataf = Nataf(whiten=True).fit(X)
    assert np.linalg.eigvalsh(nataf.normal_correlation_)[0] > 0.1
    assert np.abs(nataf.transform(X)).max() < 5
    assert_array_equal(nataf.sample(16, random_state=0)[:, 2], 7)


@pytest.mark.parametrize("library", [pd, pl])
def test_categories_keep_their_frequencies_and_their_link_to_a_number(library):
    rng = np.random.default_rng(0)
    kind = rng.choice(3, 6000, p=[0.2, 0.5, 0.3])
    size = np.array([0.0, 6.0, 3.0])[kind] + rng.normal(size=6000)
    frame = library.DataFrame({"kind": np.array(["a", "b", "c"])[kind], "size": size})
    nataf = Nataf().fit(frame)
    labels, sizes = nataf.sample(4096, random_state=0).T
    assert_allclose([(labels == c).mean() for c in "abc"], [0.2, 0.5, 0.3], atol=0.02)
    assert_allclose([sizes[labels == c].mean() for c in "abc"], [0, 6, 3], atol=0.7)
    assert list(nataf.inverse_transform(nataf.transform(frame))[:, 0]) == list(frame["kind"])
    with pytest.raises(ValueError, match="'kind' holds 'z'"):
        nataf.transform(library.DataFrame({"kind": ["z"], "size": [0.0]}))


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("start", [datetime(2024, 1, 1), timedelta(0)])
def test_dates_count_as_numbers_and_come_back_as_dates(library, start):
    Z = correlated_normals(200, 0.7)
    hours = np.round(1000 * Z[:, 0])
    dates = [None, *(start + timedelta(hours=each) for each in hours[1:])]
    frame = library.DataFrame({"when": dates, "size": Z[:, 1]})
    numbers = np.c_[np.r_[np.nan, hours[1:]], Z[:, 1]]
    nataf, plain = pickle.loads(pickle.dumps(Nataf().fit(frame))), Nataf().fit(numbers)
    assert_allclose(nataf.transform(frame), plain.transform(numbers))
    assert list(nataf.inverse_transform(nataf.transform(frame))[:, 0]) == dates
    drawn = [start + timedelta(hours=each) for each in plain.sample(8, random_state=0)[:, 0]]
    assert list(nataf.sample(8, random_state=0)[:, 0]) == drawn
    assert set(Sobol("precomputed", distributions=nataf, n_base=4).make_design()[:, 0]) < {*dates}


def test_measures_learn_no_correlation_from_noise_but_keep_many_weak_ones():
    rng = np.random.default_rng(0)
    found = []
    for seed in range(1, 11):
        X = np.column_stack([correlated_normals(1000, 0.5, seed), rng.normal(size=(1000, 4))])
        found.append([s.tolist() for s in read_distributions(None, read_table(X)).dependent_sets])
    assert found.count([[0, 1]]) >= 9  # a false alarm is due in two samples of a thousand
    weak = rng.normal(size=(300, 30)) + 0.25 * rng.normal(size=(300, 1))
    assert read_distributions(None, read_table(weak)).dependent.all()


@pytest.mark.parametrize("sampler", ["sobol", "halton", "lhs", "random"])
def test_points_are_uniform_and_do_not_depend_on_how_they_are_drawn(sampler):
    whole, draw = unit_points(1000, 3, sampler, 0)(1000), unit_points(1000, 3, sampler, 0)
    assert_array_equal(np.concatenate([draw(3), draw(997)]), whole)
    assert stats.kstest(whole.ravel(), "uniform").pvalue > 0.01
