"""Inert inputs share their resamples, and nothing else changes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sensest as s

RNG = np.random.default_rng(0)
X = np.c_[RNG.random((600, 12)), RNG.integers(2, size=600)]
Y = np.c_[X[:, 0] + 0.5 * X[:, 1], X[:, 2]] + 0.1 * RNG.normal(size=(600, 2))


def fit(measure, pool_inert, **options):
    test = s.PermutationTest(measure, random_state=0)
    return s.Bootstrap(test, pool_inert=pool_inert, random_state=0, **options).fit(X, Y)


@pytest.mark.parametrize("measure", [s.Kuiper(), s.CorrelationRatio()], ids=repr)
def test_only_inert_inputs_with_one_null_law_share_replicates(measure):
    pooled, plain = (fit(measure, pool_inert, n_resamples=60) for pool_inert in (True, False))
    assert_array_equal(pooled.output_importances_, plain.output_importances_)
    for output, pvalues in enumerate(pooled.estimator_.output_pvalues_):
        shared, own = (each.output_bootstrap_distribution_[output] for each in (pooled, plain))
        members = np.flatnonzero(pvalues[:12] > 0.05)
        others = np.setdiff1d(range(13), members)
        assert len(members) > 6
        assert_allclose(shared[:, others], own[:, others])
        turns = own[np.arange(60), np.resize(members, 60)]
        assert_allclose(shared[:, members], np.tile(turns[:, None], len(members)))


def test_workers_do_not_change_the_turns():
    one, two = (fit(s.Kuiper(), True, n_resamples=20, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(one.output_bootstrap_distribution_, two.output_bootstrap_distribution_)


def test_the_members_of_a_feature_group_keep_its_replicates():
    result = fit(s.Kuiper(feature_groups={"pair": [0, 5]}), True, n_resamples=10)
    first = result.output_bootstrap_distribution_[0]
    assert_array_equal(first[:, 0], first[:, 5])
    assert first[:, 5].min() > 0.3


def test_pooling_needs_a_test():
    with pytest.raises(ValueError, match="PermutationTest"):
        s.Bootstrap(s.Kuiper(), pool_inert=True).fit(X, Y)
