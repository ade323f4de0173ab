"""Score all pairs on resamples of the rows, sorting each column once for many of them."""

from collections.abc import Sequence

import numpy as np

from ..data import Factor, Rows
from ..estimator import Resamples
from ..utils import Array, Workers, items_per_chunk, spans
from ._scoring import ColumnChunk, Pairs, PreparedOutputs, Scorer, score_arrays

# The values that one task scores: enough to repay its sorts, and few enough for a prompt Ctrl-C.
_TASK_CELLS = 2**26


def _replicate_chunk(
    scorer: Scorer, chunk: ColumnChunk, targets: Sequence[Factor], resamples: Resamples
) -> tuple[Array, Array]:
    factors = list(chunk.factors())
    numbers, deviations = [], np.ones((len(resamples), len(targets)))
    for draw, index in enumerate(resamples):
        rows = Rows(index, chunk.table.n_rows, repeats=resamples.plan.replace)
        drawn = [target.take(rows) for target in targets]
        prepared = PreparedOutputs(scorer, drawn)
        pairs = (prepared.pairs(factor.take(rows)) for factor in factors)
        numbers.append(score_arrays([[pair.score(scorer._score) for pair in row] for row in pairs]))
        if len(targets) > 1:
            deviations[draw] = scorer._target_deviations(drawn)
    return np.array(numbers), deviations


def replicate_pairs(pairs: Pairs, resamples: Resamples, workers: Workers) -> tuple[Array, Array]:
    """For each resample, the `score_arrays` of all pairs, and the outputs' deviations."""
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
    done = workers.map(
        _replicate_chunk,
        jobs,
        lambda job: (pairs.scorer, pairs.chunk(job[0]), pairs.targets, resamples[job[1]]),
    )
    numbers = np.empty((len(resamples), 3, n_targets, n_factors))
    deviations = np.empty((len(resamples), n_targets))
    for (chunk, draws), result in zip(jobs, done, strict=True):
        numbers[draws, ..., chunk], deviations[draws] = result
    return numbers, deviations
