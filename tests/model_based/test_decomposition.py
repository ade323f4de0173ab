import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sensest import (
    DGSM,
    Bootstrap,
    SobolDecomposition,
    blocks_lower_bound,
    covering_blocks,
    datasets,
    greedy_blocks,
)
from sensest.model_based._decomposition import moebius_terms, nonnegative_terms

BLOCKS = [2, 3, 4, 6, 10, 13, 20, 27, 40, 52, 80, 108, 160, 216, 320, 432]
LOWER_BOUNDS = [4, 6, 9, 12, 17, 24, 33, 46, 65, 91, 129, 182, 257, 363]


def study(problem, **options):
    return SobolDecomposition(
        problem.function, distributions=problem.marginals, random_state=0, **options
    )


def covers(blocks, k):
    return {a ^ b for a in blocks for b in blocks} | {2**k - 1} == set(range(2**k))


def largest_error(fitted, terms):
    return max(abs(share - terms.get(term, 0)) for term, share in fitted.indices_.items())


@pytest.mark.parametrize(("k", "count"), list(enumerate(BLOCKS, start=1)))
def test_few_blocks_cover_every_pattern(k, count):
    assert len(set(covering_blocks(k))) == count
    assert covers(covering_blocks(k), k)


@pytest.mark.parametrize(
    ("k", "papers"), list(enumerate([4, 6, 10, 14, 20, 29, 42, 67, 98], start=3))
)
def test_the_greedy_search_covers_with_about_the_papers_count(k, papers):
    assert covers(greedy_blocks(k), k)
    assert len(greedy_blocks(k)) <= 1.1 * papers


def test_lower_bounds():
    assert [blocks_lower_bound(k) for k in range(3, 17)] == LOWER_BOUNDS


@pytest.mark.parametrize("k", [2, 5, 8])
def test_the_fast_solvers_equal_dense_ones(k):
    rng, sets = np.random.default_rng(k), np.arange(2**k)
    touches = (sets[:, None] & sets) > 0
    terms = np.r_[0, rng.random(2**k - 1) ** 8]
    assert_allclose(moebius_terms(touches @ terms), terms, atol=1e-10)
    totals = touches @ terms * rng.normal(1, 0.02, 2**k)
    weights = 1 / (totals + 0.01)
    weights[0] = 0  # the empty set constrains no term, and its huge weight would only cost digits
    dense = optimize.nnls(touches * weights[:, None], totals * weights, maxiter=10**5)[0]
    assert_allclose(nonnegative_terms(totals, weights), dense, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "n_blocks", "tolerance"),
    [
        (datasets.most_ishigami(1), 4, 0.01),
        (datasets.g_function(), 27, 0.01),
        (datasets.linear_product(), 40, 0.015),
    ],
)
def test_every_term_is_near_its_closed_form(problem, n_blocks, tolerance):
    fitted = study(problem, n_base=16_384).fit()
    ishigami = {(0,): 0.31390519, (1,): 0.44241114, (0, 2): 0.24368366}
    assert len(fitted.indices_) == 2 ** len(problem.marginals) - 1
    assert largest_error(fitted, problem.true_values.get("terms", ishigami)) < tolerance
    assert sum(fitted.indices_.values()) == pytest.approx(1, abs=1e-12)
    assert (fitted.n_blocks_, fitted.n_evaluations_) == (n_blocks, n_blocks * 16_384)
    assert_allclose(fitted.total_order_, problem.true_values["total_order"], atol=tolerance)


def test_the_nonnegative_fit_tames_the_noise_of_plain_inversion():
    problem = datasets.linear_product()
    fit, plain = (
        largest_error(
            study(problem, n_base=4096, method=method, variance_reduction=False).fit(),
            problem.true_values["terms"],
        )
        for method in ("nonnegative", "moebius")
    )
    assert fit < plain / 5


@pytest.mark.parametrize("method", ["nonnegative", "moebius"])
def test_groups_and_derived_indices(method):
    problem = datasets.linear_product([3, 2, 2, 1])
    fitted = study(problem, feature_groups={"g": [3, 1]}, method=method).fit()
    terms = problem.true_values["terms"]
    assert list(fitted.indices_)[:4] == [(1, 3), (0,), (2,), (0, 1, 3)]
    for columns, share in fitted.closed_indices_.items():
        assert share == pytest.approx(
            sum(v for t, v in terms.items() if set(t) <= set(columns)), abs=0.002
        )
    shapley = sum(v / len({1 if j == 3 else j for j in t}) for t, v in terms.items() if 0 in t)
    assert fitted.shapley_[0] == pytest.approx(shapley, abs=0.002)
    assert fitted.output_indices_ == [fitted.indices_]


@pytest.mark.parametrize("blocks", ["greedy", range(64), [b ^ 21 for b in greedy_blocks(6)]])
def test_other_blocks_work_and_are_read_from_the_rows(blocks):
    problem = datasets.linear_product([3, 2, 1, 1, 0.5, 0.5])
    fitted = study(problem, blocks=blocks, n_base=512).fit()
    assert largest_error(fitted, problem.true_values["terms"]) < 0.02
    reread = study(problem).set_params(model="precomputed").fit(fitted.design_, fitted.outputs_)
    assert_allclose(reread.terms_, fitted.terms_)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([0, 1, 2], r"pattern\(s\) 4, 5, 6"),
        ([0, 1, 2, 8], "from 0 to 7"),
        ([0, 1, 1, 2, 4], "distinct"),
        ("all", "greedy"),
    ],
)
def test_insufficient_blocks_are_refused(blocks, message):
    with pytest.raises(ValueError, match=message):
        study(datasets.most_ishigami(1), blocks=blocks).fit()


def test_a_grid_and_finite_differences_are_not_taken_for_blocks():
    grid = np.stack(np.meshgrid(*[range(4)] * 3), axis=-1).reshape(-1, 3)
    with pytest.raises(ValueError, match="is not a SobolDecomposition design"):
        SobolDecomposition("precomputed").fit(grid, grid[:, 0])
    steps = DGSM("precomputed", distributions=[stats.norm()] * 3, random_state=0).make_design()
    with pytest.raises(ValueError, match="too close together"):
        SobolDecomposition("precomputed").fit(steps, steps[:, 0])


def test_sixteen_factors_are_the_limit():
    def model(X):
        return X[:, 0] * X[:, 15] + X[:, 3]

    measure = SobolDecomposition(
        model, distributions=[stats.norm()] * 17, n_base=128, random_state=0
    )
    with pytest.raises(ValueError, match=r"feature_groups.*Morris"):
        measure.fit()
    fitted = measure.set_params(feature_groups={"pair": [15, 16]}).fit()
    assert largest_error(fitted, {(3,): 0.5, (0, 15, 16): 0.5}) < 0.01


def test_a_term_at_zero_is_not_reported_as_certain():
    problem = datasets.linear_product([2, 1.5, 1, 0.5])
    measure = study(problem, variance_reduction=False, sampler="random")
    result = Bootstrap(measure, random_state=0).fit()
    at_zero = result.estimator_.terms_ == 0
    assert at_zero.any()
    assert (result.intervals_["terms_"].high[at_zero] > 0).all()
