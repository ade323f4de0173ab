"""The shuffles of a pair in which one side has a single value in all but a few rows."""

import numpy as np
from scipy import stats

from sensest import HSIC, DistanceCorrelation
from sensest.core import Variable
from sensest.given_data.kernel._null_laws import shuffled_statistics
from tests.measures import each, sweep


@each([HSIC(), DistanceCorrelation()])
@sweep("output", ["normal", "rare too", "classes"], quick=1)
def test_their_law_is_that_of_whole_shuffles(measure, output):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200))
    x[6:] = 0
    y = {"normal": y, "rare too": y * (y > 1), "classes": np.digitize(y, [0, 1]) * 1.0}[output]
    column = measure._prepare_column(Variable(x))
    target = measure._prepare_output(Variable(y, categorical=output == "classes"))
    quick = shuffled_statistics(column, target, rng, 4000)
    whole = [
        measure._prepare_column(Variable(rng.permutation(x))).statistics(target) for _ in range(500)
    ]
    for ours, naive in zip(quick, np.transpose(whole), strict=True):
        assert stats.ks_2samp(ours.round(10), naive.round(10)).pvalue > 0.005
