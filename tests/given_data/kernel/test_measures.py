"""HSIC and distance correlation against n-by-n oracles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

from sensest import HSIC, DistanceCorrelation
from sensest.given_data.kernel import _distance_correlation, _kernels
from sensest.given_data.kernel._hsic import median_distance
from tests.measures import each, fit, sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*extreme row")


def centre(K, unbiased):
    n = len(K)
    if not unbiased:
        return K - K.mean(axis=0) - K.mean(axis=1)[:, None] + K.mean()
    K = K - np.diag(np.diag(K))
    U = K - (K.sum(axis=0) + K.sum(axis=1)[:, None]) / (n - 2) + K.sum() / ((n - 1) * (n - 2))
    return U - np.diag(np.diag(U))


def normalised(K, L, unbiased):
    A, B = centre(K, unbiased), centre(L, unbiased)
    return np.sum(A * B) / np.sqrt(np.sum(A * A) * np.sum(B * B))


def gaussian(values, bandwidth="std"):
    distances = pdist(values[:, None], "cityblock")
    if bandwidth == "median":
        h = np.median(distances[distances > 0])
    else:
        h = values.std() * (1 if bandwidth == "std" else bandwidth)
    return np.exp(-0.5 * (squareform(distances) / h) ** 2)


def distance(values):
    return squareform(pdist(values.reshape(len(values), -1)))


def signed_root(value):
    return np.sign(value) * np.sqrt(abs(value))


def awkward(n=301):
    """Normal, tied, heavy-tailed, mostly zero and binary columns, on a grid that a shift keeps."""
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [
            rng.normal(size=n),
            rng.integers(4, size=n),
            rng.standard_cauchy(n) ** 3,
            rng.lognormal(size=n) * (rng.random(n) < 0.2),
            rng.random(n) < 0.1,
        ]
    )
    Y = np.column_stack([X[:, 0] ** 2 + X[:, 1], X[:, 2] + rng.standard_cauchy(n), X[:, 0].round()])
    return np.round(X * 2**16) / 2**16, np.round(Y * 2**16) / 2**16


MOVES = pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e9, 1), (0, 1e-200)])


@MOVES
@pytest.mark.parametrize("unbiased", [False, True])
@sweep("bandwidth", ["std", "median", 0.05, 20], quick=1)
def test_hsic_equals_the_oracle(bandwidth, unbiased, shift, scale):
    X, Y = awkward()
    expected = [
        [normalised(gaussian(x, bandwidth), gaussian(y, bandwidth), unbiased) for x in X.T]
        for y in Y.T
    ]
    fitted = HSIC(bandwidth=bandwidth, bias_correction=unbiased).fit(
        (X + shift) * scale, (Y + shift) * scale
    )
    assert_allclose(fitted.output_importances_, expected, atol=1e-8)


@MOVES
@pytest.mark.parametrize("unbiased", [False, True])
def test_distance_correlation_equals_the_oracle(unbiased, shift, scale):
    X, Y = awkward()
    expected = [
        [signed_root(normalised(distance(x), distance(y), unbiased)) for x in X.T] for y in Y.T
    ]
    fitted = DistanceCorrelation(bias_correction=unbiased).fit(
        (X + shift) * scale, (Y + shift) * scale
    )
    assert_allclose(fitted.output_importances_, expected, atol=1e-8)


def test_distance_correlation_at_every_small_size():
    rng = np.random.default_rng(0)
    for n in range(2, 70):
        x, y = rng.normal(size=(2, n))
        expected = np.sqrt(normalised(distance(x), distance(y), False))
        assert DistanceCorrelation().fit(x[:, None], y).importances_[0] == pytest.approx(
            expected, abs=1e-10
        )


@each([HSIC(), HSIC(bandwidth="median"), DistanceCorrelation()])
def test_the_paths_for_large_samples_give_the_same(measure, monkeypatch):
    X, Y = awkward()
    expected = fit(measure, X, Y).output_importances_
    monkeypatch.setattr(_distance_correlation, "_CACHED_ROWS", 20)
    monkeypatch.setattr(_kernels, "_MOST_CACHED_ROWS", 20)
    monkeypatch.setattr(_kernels, "_CHUNK_ROWS", 3)
    assert_allclose(fit(measure, X, Y).output_importances_, expected, atol=1e-10)
    monkeypatch.setattr(_kernels, "_MOST_SPARSE_ENTRIES", 0)
    assert_allclose(fit(measure, X, Y).output_importances_, expected, atol=1e-10)


@pytest.mark.parametrize("unbiased", [False, True])
def test_hsic_without_normalising(unbiased):
    X, Y = awkward()
    n, products = (
        len(X),
        np.sum(centre(gaussian(X[:, 0]), unbiased) * centre(gaussian(Y[:, 0]), unbiased)),
    )
    fitted = HSIC(normalize=False, bias_correction=unbiased).fit(X, Y[:, 0])
    assert fitted.importances_[0] == pytest.approx(products / (n * (n - 3) if unbiased else n**2))


@pytest.mark.parametrize("n_levels", [3, 150])
@pytest.mark.parametrize("unbiased", [False, True])
def test_categories_and_groups(n_levels, unbiased):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(n_levels, size=300), rng.normal(size=(300, 2)) * [1, 100]])
    y = X[:, 0] % 3 + X[:, 1] * X[:, 2] / 100
    labels = np.digitize(y, [0, 1.5])
    same, classes = (1.0 * np.equal.outer(v, v) for v in (X[:, 0], labels))
    options = {
        "categorical_features": [0],
        "feature_groups": {"pair": [1, 2]},
        "bias_correction": unbiased,
    }
    pair = X[:, 1:] / X[:, 1:].std(axis=0)
    cases = [
        (HSIC, lambda v: v, [same, gaussian(X[:, 1]) * gaussian(X[:, 2])], gaussian(y)),
        (DistanceCorrelation, signed_root, [same, -distance(pair)], -distance(y)),
    ]
    for kind, finish, kernels, numeric in cases:
        for output, target_type, L in [(y, "auto", numeric), (labels, "categorical", classes)]:
            fitted = kind(target_type=target_type, **options).fit(X, output)
            alone, together = (finish(normalised(K, L, unbiased)) for K in kernels)
            assert_allclose(fitted.importances_, [alone, together, together], atol=1e-8)
            assert_allclose(fitted.group_importances_, [together, alone], atol=1e-8)
            assert list(fitted.group_names_) == ["pair", "x0"]


def test_two_categories_weigh_in_a_group_as_their_indicator_does():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(200) < 0.3, rng.normal(size=200)])
    y = X[:, 0] * X[:, 1] + rng.normal(size=200)
    fitted = DistanceCorrelation(feature_groups={"g": [0, 1]}, categorical_features=[0]).fit(X, y)
    expected = np.sqrt(normalised(distance(X / X.std(axis=0)), distance(y), False))
    assert_allclose(fitted.importances_, expected, atol=1e-8)


def test_selection_keeps_a_group_whole():
    X = np.random.default_rng(0).normal(size=(300, 4))
    selector = HSIC(feature_groups={"g": [1, 3]}, max_features=1).fit(X, X[:, 1] * X[:, 3])
    assert list(selector.get_support(indices=True)) == [1, 3]


def test_a_large_group_is_refused():
    X = np.random.default_rng(0).random((30_001, 2))
    with pytest.raises(ValueError, match=r"quadratic.*30000"):
        DistanceCorrelation(feature_groups={"g": [0, 1]}).fit(X, X[:, 0])


def test_median_distance():
    rng = np.random.default_rng(0)
    for values in (
        rng.normal(size=2),
        rng.normal(size=200),
        rng.integers(3, size=200) * 0.1,
        *awkward()[0].T,
    ):
        distances = pdist(values[:, None], "cityblock")
        assert median_distance(values) == pytest.approx(
            np.median(distances[distances > 0]), rel=1e-12
        )
