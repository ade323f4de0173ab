"""Test all pairs for independence, drawing each distinct null law once."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..data import Factor
from ..estimator import MonteCarloTest
from ..utils import Array, Workers
from ._scoring import ColumnChunk, NullLaw, Pair, Pairs, PreparedOutputs, Scorer


def _observe(scorer: Scorer, alpha: float, pair: Pair) -> tuple[Array | None, Hashable, float]:
    """The test's result if it needs no permutations; whose null it shares; its statistic."""
    law = NullLaw() if pair.is_constant else scorer._null_law(pair.column, pair.output, pair.target)
    score = pair.score(law.score or scorer._score)
    if score.test_statistic == -np.inf:
        return np.array([1.0, 0.0]), None, -np.inf
    known = None if law.closed_form is None else law.closed_form(score, alpha)
    return known, None if pair.own_rows else law.key, score.test_statistic


def _permute(
    scorer: Scorer,
    chunk: ColumnChunk,
    target: Factor,
    statistics: Array,
    test: MonteCarloTest,
    seed: Sequence[int],
) -> Array:
    (pair,) = PreparedOutputs(scorer, [target]).pairs(next(chunk.factors()))
    law = scorer._null_law(pair.column, pair.output, pair.target)
    rng, rescore = np.random.default_rng(seed), law.score or scorer._score

    def draw(count: int) -> Array:
        shuffles = (pair.factor.shuffle(rng.permutation(pair.factor.size)) for _ in range(count))
        scores = (rescore(scorer._prepare_column(x), pair.output) for x in shuffles)
        return np.array([(score.test_statistic, score.value) for score in scores]).T

    result = test(statistics, draw, smooth_tail=law.smooth_tail)
    result[0] = result[0].clip(min=max(pair.factor.least_pvalue, pair.target.least_pvalue), max=1)
    return result


def permute_pairs(pairs: Pairs, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
    """P-values and noise floors, as an array of shape (2, n_outputs, n_factors)."""
    results = np.empty((2, len(pairs.targets), len(pairs.factors)))
    sharing: dict[tuple[int, Hashable], dict[int, float]] = {}
    for j, row in enumerate(pairs.visit(partial(_observe, pairs.scorer, test.alpha), workers)):
        for output, (known, key, statistic) in enumerate(row):
            if known is None:
                sharing.setdefault((output, j if key is None else (key,)), {})[j] = statistic
            else:
                results[:, output, j] = known

    def arguments(null: tuple[int, Hashable]) -> tuple[Any, ...]:
        output, first, statistics = null[0], min(sharing[null]), np.array([*sharing[null].values()])
        chunk = pairs.chunk(slice(first, first + 1))
        return pairs.scorer, chunk, pairs.targets[output], statistics, test, (seed, output, first)

    for null, result in zip(sharing, workers.map(_permute, list(sharing), arguments), strict=True):
        results[:, null[0], list(sharing[null])] = result
    return results
