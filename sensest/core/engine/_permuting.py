"""Test all pairs for independence, drawing each distinct null law once."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..data import Factor, Sampling
from ..estimator import MonteCarloTest
from ..utils import Array, Workers
from ._scoring import ColumnChunk, NullLaw, Pair, Pairs, PreparedOutputs, Score, Scorer
from ._shuffles import Shuffles, weight_trend


def _observe(scorer: Scorer, alpha: float, pair: Pair) -> tuple[Array | None, Any, Any, float]:
    """The result if it needs no permutations; the keys of the column and output; the statistic."""
    law = NullLaw() if pair.is_constant else scorer._null_law(pair.column, pair.output, pair.target)
    score = pair.score(scorer, law.score)
    if score.test_statistic == -np.inf:
        return np.array([1.0, 0.0]), None, None, -np.inf
    if pair.factor.sampling.groups is not None or weight_trend(pair.factor) is not None:
        return None, None, None, score.test_statistic
    known = None if law.closed_form is None else law.closed_form(score, alpha)
    key = None if pair.own_rows else law.key
    return known, key, None if key is None else law.output_key, score.test_statistic


def _permute(
    scorer: Scorer,
    chunk: ColumnChunk,
    target: Factor,
    sampling: Sampling,
    statistics: Array,
    test: MonteCarloTest,
    seed: Sequence[int],
) -> Array:
    (pair,) = PreparedOutputs(scorer, [target], sampling).pairs(next(chunk.factors()))
    law = scorer._null_law(pair.column, pair.output, pair.target)
    rng, shuffles = np.random.default_rng(seed), Shuffles(pair.factor, pair.target)

    def score(x: Factor) -> Score:
        y, output = pair.target, pair.output
        if shuffles.moves_weights:
            output = scorer._reweighted(output, y := y.sampled(x.sampling))
        column = None if x.is_constant else scorer._prepare_column(x)
        return Pair(x, y, column, output, True).score(scorer, law.score)

    def draw(count: int) -> Array:
        scores = (score(shuffles.draw(rng)) for _ in range(count))
        draws = np.array([(each.test_statistic, each.value) for each in scores]).T
        # A shuffle of unequal groups can leave nothing to score.
        draws[0, np.isinf(draws[0])] = draws[0].min(where=np.isfinite(draws[0]), initial=0)
        return draws

    groups = pair.factor.sampling.groups
    return test(
        statistics,
        draw if law.draw is None else partial(law.draw, rng),
        smooth_tail=law.smooth_tail,
        n_units=np.inf if groups is None else len(groups),
        least_pvalue=max(shuffles.least_pvalue, pair.target.least_pvalue),
    )


def permute_pairs(pairs: Pairs, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
    """P-values and noise floors, as an array of shape (2, n_outputs, n_factors)."""
    results = np.empty((2, len(pairs.targets), len(pairs.factors)))
    # By null law, the statistic of each output and factor that has it.
    sharing: dict[Hashable, dict[tuple[int, int], float]] = {}
    for j, row in enumerate(pairs.visit(partial(_observe, pairs.scorer, test.alpha), workers)):
        for output, (known, key, output_key, statistic) in enumerate(row):
            if known is None:
                law = output if output_key is None else (output_key,), j if key is None else (key,)
                sharing.setdefault(law, {})[output, j] = statistic
            else:
                results[:, output, j] = known

    def arguments(null: Hashable) -> tuple[Any, ...]:
        (output, first), statistics = min(sharing[null]), np.array([*sharing[null].values()])
        chunk = pairs.chunk(slice(first, first + 1))
        target, own_seed = pairs.targets[output], (seed, output, first)
        return pairs.scorer, chunk, target, pairs.sampling, statistics, test, own_seed

    for null, result in zip(sharing, workers.map(_permute, list(sharing), arguments), strict=True):
        outputs, factors = np.transpose(list(sharing[null]))
        results[:, outputs, factors] = result
    return results
