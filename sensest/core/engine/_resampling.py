"""Score all pairs on resamples of the rows, sorting each column once for many of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data import Factor, Rows, Sampling
from ..estimator import Estimates, Resamples
from ..utils import Array, Workers, items_per_chunk, spans
from ._scoring import ColumnChunk, Pairs, PreparedOutputs, Scorer, score_arrays

# The values that one task scores: enough to repay its sorts, and few enough for a prompt Ctrl-C.
_TASK_CELLS = 2**26


def _replicate_chunk(
    scorer: Scorer,
    chunk: ColumnChunk,
    targets: Sequence[Factor],
    sampling: Sampling,
    resamples: Resamples,
) -> tuple[Array, Estimates]:
    factors, numbers, of_targets = list(chunk.factors()), [], []
    for index in resamples:
        rows, own = (
            Rows(index, chunk.table.n_rows, repeats=resamples.plan.replace),
            sampling.take(index),
        )
        drawn = [target.take(rows).sampled(own) for target in targets]
        prepared = PreparedOutputs(scorer, drawn, own)
        pairs = (prepared.pairs(factor.take(rows)) for factor in factors)
        numbers.append(score_arrays(list(map(scorer._score_pairs, pairs))))
        deviations = scorer._target_deviations(drawn) if len(targets) > 1 else np.ones(1)
        of_targets.append(Estimates(scorer._target_indices(drawn), deviations))
    return np.array(numbers), Estimates.stack(of_targets)


def replicate_pairs(
    pairs: Pairs, resamples: Resamples, workers: Workers
) -> tuple[Array, Estimates]:
    """By resample, the `score_arrays` of all pairs, and what belongs to the outputs alone."""
    n_rows, n_factors, n_targets = pairs.table.n_rows, len(pairs.factors), len(pairs.targets)
    # Wide chunks, since each of them prepares every resample of y again.
    width = min(items_per_chunk(8 * n_rows), n_factors)
    if workers.count > 1:
        width = min(width, -(-n_factors // 2), max(8, workers.chunks(n_factors)[0].stop))
    fewest_tasks = max(workers.count, 4 * workers.verbose)
    depth = min(_TASK_CELLS // (width * n_rows * n_targets), -(-len(resamples) // fewest_tasks))
    jobs = [
        (chunk, draws)
        for chunk in spans(n_factors, width)
        for draws in spans(len(resamples), max(1, depth))
    ]

    def arguments(job: tuple[slice, slice]) -> tuple[Any, ...]:
        return pairs.scorer, pairs.chunk(job[0]), pairs.targets, pairs.sampling, resamples[job[1]]

    numbers, of_targets = np.empty((len(resamples), 3, n_targets, n_factors)), []
    for (chunk, draws), result in zip(
        jobs, workers.map(_replicate_chunk, jobs, arguments), strict=True
    ):
        numbers[draws, ..., chunk] = result[0]
        if chunk.start == 0:
            of_targets.append(result[1])
    return numbers, Estimates.stack(of_targets, join=np.concatenate)
