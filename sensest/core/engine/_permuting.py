"""Test all pairs for independence, drawing each distinct null law once."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..data import Factor
from ..estimator import NullJudge
from ..utils import Array, Workers
from ._scoring import Block, Pair, Pairs, PreparedOutputs, Scorer


def _observe(scorer: Scorer, alpha: float, pair: Pair) -> tuple[Array | None, Hashable, float]:
    """The test's result if it needs no permutations; whose null it shares; its statistic."""
    score = pair.score(scorer._test_score)
    if score.test_statistic == -np.inf:
        return np.array([1.0, 0.0]), None, -np.inf
    key = None if pair.own_rows else scorer._null_key(pair.column, pair.target)
    return scorer._known_null(pair.column, pair.output, score, alpha), key, score.test_statistic


def _permute(
    scorer: Scorer,
    block: Block,
    target: Factor,
    statistics: Array,
    judge: NullJudge,
    seed: Sequence[int],
) -> Array:
    (pair,) = PreparedOutputs(scorer, [target]).pairs(next(block.factors()))
    rng = np.random.default_rng(seed)

    def draw(count: int) -> Array:
        shuffles = (pair.factor.shuffle(rng.permutation(pair.factor.size)) for _ in range(count))
        scores = (scorer._test_score(scorer._prepare_column(x), pair.output) for x in shuffles)
        return np.array([(score.test_statistic, score.value) for score in scores]).T

    result = judge(statistics, draw, smooth_tail=scorer._has_smooth_null(pair.column, pair.output))
    result[0] = result[0].clip(min=max(pair.factor.least_pvalue, pair.target.least_pvalue), max=1)
    return result


def judge_pairs(pairs: Pairs, judge: NullJudge, seed: int, workers: Workers) -> Array:
    """P-values and noise floors, as an array of shape (2, n_outputs, n_factors)."""
    results = np.empty((2, len(pairs.targets), len(pairs.factors)))
    sharing: dict[tuple[int, Hashable], dict[int, float]] = {}
    for j, row in enumerate(pairs.visit(partial(_observe, pairs.scorer, judge.alpha), workers)):
        for output, (known, key, statistic) in enumerate(row):
            if known is None:
                sharing.setdefault((output, j if key is None else (key,)), {})[j] = statistic
            else:
                results[:, output, j] = known

    def arguments(null: tuple[int, Hashable]) -> tuple[Any, ...]:
        output, first, statistics = null[0], min(sharing[null]), np.array([*sharing[null].values()])
        block = pairs.block(slice(first, first + 1))
        return pairs.scorer, block, pairs.targets[output], statistics, judge, (seed, output, first)

    for null, result in zip(sharing, workers.map(_permute, list(sharing), arguments), strict=True):
        results[:, null[0], list(sharing[null])] = result
    return results
