import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

from sensest import Categorical, Morris, datasets, from_salib

ISHIGAMI = datasets.ishigami()
SALIB = {"num_vars": 4, "names": list("abcd"), "bounds": [[-np.pi, np.pi]] * 4}


def study(model=ISHIGAMI.function, distributions=ISHIGAMI.marginals, **options):
    return Morris(model, distributions=distributions, **{"n_base": 32, "random_state": 0} | options)


@pytest.mark.parametrize(
    ("n_levels", "step", "length"), [(4, None, 2 / 3), (5, None, 0.5), (6, 0.2, 0.2)]
)
def test_effects_equal_a_walk_along_the_rows(n_levels, step, length):
    fitted = study(n_levels=n_levels, step=step).fit()
    unit, effects = (fitted.design_ + np.pi) / (2 * np.pi), [[] for _ in range(4)]
    assert_allclose(np.unique(unit.round(9)), np.linspace(0, 1, n_levels), atol=1e-9)
    for row in np.flatnonzero(np.arange(len(unit)) % 5):
        (j,) = np.flatnonzero(unit[row] != unit[row - 1])
        moved = unit[row, j] - unit[row - 1, j]
        assert abs(moved) == pytest.approx(length)
        effects[j].append((fitted.outputs_[row] - fitted.outputs_[row - 1]) / moved)
    expected = np.mean(effects, 1), np.abs(effects).mean(1), np.std(effects, 1, ddof=1)
    assert_allclose([fitted.mu_, fitted.mu_star_, fitted.sigma_], expected, atol=1e-10)


@pytest.mark.parametrize("design", ["trajectory", "radial"])
def test_effects_are_per_unit_of_the_quantile_of_any_marginal(design):
    marginals = [stats.norm(5, 1e-6), stats.cauchy(), stats.lognorm(2), stats.beta(2, 3)]

    def model(X):
        return np.column_stack([m.cdf(x) for m, x in zip(marginals, X.T, strict=True)]) @ [
            1,
            -2,
            3,
            4,
        ]

    fitted = study(model, marginals, design=design).fit()
    assert np.isfinite(fitted.design_).all()
    assert_allclose(fitted.mu_, [1, -2, 3, 4], rtol=1e-6)
    assert_allclose(fitted.sigma_, 0, atol=1e-6)


@pytest.mark.parametrize("options", [{"n_levels": 4}, {"design": "radial", "step": 0.01}])
def test_a_discrete_input_moves_at_every_step(options):
    marginals = [stats.bernoulli(0.02), Categorical([3, 5], [0.9, 0.1]), stats.poisson(0.05)]
    fitted = study(lambda X: X[:, 0] + X[:, 1], marginals, **options).fit()
    assert_allclose(fitted.mu_star_, [2, 4, 0])
    assert np.ptp(fitted.design_.reshape(32, 4, 3), axis=1).all()


def test_the_radial_design_tends_to_the_mean_absolute_derivative():
    limit = [11.792727, 28.0, 12.402511, 0.0]
    errors = [
        np.abs(study(design="radial", step=step, n_base=8192).fit().mu_star_ - limit).max()
        for step in (0.1, 0.01, 1e-4)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.03


def test_a_dummy_scores_zero_despite_rounding():
    weights = np.r_[np.random.default_rng(0).normal(size=30), 0]
    fitted = study(lambda X: X @ weights, [stats.norm()] * 31, batch_size=7).fit()
    assert (fitted.mu_star_[-1], fitted.mu_[-1], fitted.sigma_[-1]) == (0, 0, 0)


def test_a_group_moves_as_one_and_its_members_do_not_cancel():
    fitted = study(
        lambda X: X[:, 0] - X[:, 2] + 3 * X[:, 1],
        [stats.uniform()] * 3,
        feature_groups={"g": [0, 2]},
        design="trajectory",
    ).fit()
    assert fitted.n_evaluations_ == 32 * 3
    assert_allclose(fitted.mu_star_, [1, 3, 1])


@pytest.mark.parametrize("design", ["trajectory", "radial"])
def test_candidates_spread_the_trajectories(design):
    def spread(**options):
        blocks = (
            study(n_base=6, design=design, sampler="random", **options)
            .make_design()
            .reshape(6, 5, 4)
        )
        return np.linalg.norm([cdist(a, b).sum() for i, a in enumerate(blocks) for b in blocks[:i]])

    assert spread(n_candidates=100) > max(spread(random_state=seed) for seed in range(20))


@pytest.mark.parametrize("groups", [None, ["g", "h", "g", "i"]])
@pytest.mark.parametrize("n_levels", [4, 6])
def test_it_equals_salib_on_salibs_sample(groups, n_levels):
    problem = SALIB | {"groups": groups}
    X = pytest.importorskip("SALib.sample.morris").sample(dict(problem), 40, n_levels, seed=1)
    y = ISHIGAMI.function(X)
    theirs = pytest.importorskip("SALib.analyze.morris").analyze(
        dict(problem), X, y, num_levels=n_levels, seed=1
    )
    ours, leaders = (
        Morris("precomputed", **from_salib(problem)).fit(X, y),
        [0, 1, 3] if groups else range(4),
    )
    for name in ["mu", "mu_star"] + ["sigma"] * (not groups):
        assert_allclose(getattr(ours, f"{name}_")[leaders], theirs[name], atol=1e-9)


def test_without_distributions_only_an_even_grid_is_read():
    fitted = study(design="trajectory").fit()
    assert_allclose(
        Morris("precomputed").fit(fitted.design_, fitted.outputs_).mu_star_, fitted.mu_star_
    )
    design = study(distributions=[stats.expon()] * 4, design="trajectory").make_design()
    with pytest.raises(ValueError, match="Pass the design's distributions"):
        Morris("precomputed").fit(design, design[:, 0])
    design[0, 0] = np.inf
    with pytest.raises(ValueError, match="NaN or inf in 'x0'"):
        Morris("precomputed").fit(design, design[:, 1])


@pytest.mark.parametrize(
    "options",
    [
        {"step": 0.1},
        {"step": 0.7, "design": "radial"},
        {"n_levels": 1},
        {"n_candidates": 5},
        {"design": "star"},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        study(**options).fit()


@pytest.mark.parametrize(
    ("law", "effect"),
    [
        (stats.norm(), lambda b: 20 * np.maximum(b - 1.3, 0)),
        (stats.uniform(), lambda b: 5 * np.sin(3 * np.pi * b) ** 2),
    ],
)
def test_the_default_sees_what_lies_between_and_beyond_a_grid(law, effect):
    mu_star = study(lambda X: X[:, 0] + effect(X[:, 1]), [law] * 2).fit().mu_star_
    assert mu_star[1] > mu_star[0]


@pytest.mark.parametrize(
    ("options", "design"),
    [
        ({}, "radial"),
        ({"n_levels": 4}, "trajectory"),
        ({"step": 1 / 3}, "trajectory"),
        ({"n_candidates": 40}, "trajectory"),
    ],
)
def test_a_trajectorys_option_chooses_trajectories(options, design):
    fitted = study(**options).fit()
    assert_allclose(fitted.design_, study(design=design, **options).make_design())
    assert_allclose(study("precomputed").fit(fitted.design_, fitted.outputs_).mu_, fitted.mu_)
