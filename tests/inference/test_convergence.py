import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sensest import CorrelationRatio, Kuiper, Sobol, convergence_curve, datasets, rank_agreement

PROBLEM = datasets.ishigami()


def test_the_curve_narrows_and_predicts():
    X, y = PROBLEM.sample(16384, random_state=0)
    rows = np.argsort(y[:2048])  # sorted rows must not bias the subsamples
    curve = convergence_curve(CorrelationRatio(), X[rows], y[rows], top=2, random_state=0)
    assert_array_equal(curve.importances[-1], CorrelationRatio().fit(X[rows], y[rows]).importances_)
    assert_allclose(curve.importances[-3], PROBLEM.true_values["first_order"], atol=0.1)
    assert np.all(np.diff(curve.half_widths[::2]) < 0)
    assert curve.top_stability[0] < curve.top_stability[-1] == 1
    reached = convergence_curve(
        CorrelationRatio(), X, y, sizes=[16384], random_state=0
    ).half_widths[0]
    assert 8000 < curve.runs_needed(reached) < 40000


def test_a_model_is_run_once():
    runs = []

    def model(X):
        runs.append(len(X))
        return PROBLEM.function(X)

    def study(n_base):
        return Sobol(
            model,
            distributions=PROBLEM.marginals,
            n_base=n_base,
            variance_reduction=False,
            random_state=0,
        )

    curve = convergence_curve(study(512), n_resamples=20, random_state=0)
    assert sum(runs) == curve.sizes[-1] == 512 * 6
    assert_allclose(curve.importances[-2], study(256).fit().importances_)


def test_bad_sizes():
    with pytest.raises(ValueError, match="integers from 4 to 100"):
        convergence_curve(Kuiper(), *PROBLEM.sample(100, random_state=0), sizes=[50, 200])


def test_rank_agreement():
    a, b = np.random.default_rng(0).random((2, 12))

    def savage(values):
        return [sum(1 / j for j in range(rank, 13)) for rank in stats.rankdata(-values).astype(int)]

    assert_allclose(
        rank_agreement(a, b), [stats.spearmanr(a, b)[0], np.corrcoef(savage(a), savage(b))[0, 1]]
    )
    assert_allclose(rank_agreement([3, 0, 0, 1], [9, 2, 2, 5]), 1)
    assert np.isnan(rank_agreement([0, 0], [1, 2])).all()
    with pytest.raises(ValueError, match="same inputs"):
        rank_agreement(a, b[1:])
