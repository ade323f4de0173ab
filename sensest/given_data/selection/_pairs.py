"""Score the product of every two columns at once, in blocks."""

import numpy as np

from ...core import Array, Workers, spans

# Two blocks' scores take 1 MB, which stays in the processor's cache.
_BLOCK = 512
# The scan is rough, and passes so many on to an exact test.
_SHORTLIST = 16


def _best_of_blocks(left: Array, right: Array, residuals: Array, same: bool) -> tuple[Array, Array]:
    """Z' diag(r) Z squared, over (Z²)' diag(r²) Z², summed over the residuals."""
    squares, floor = (residuals**2).mean(axis=1), np.float32(len(residuals) / 2)
    scores = sum(((left * residual) @ right.T) ** 2 for residual in residuals.T)
    scores = scores / np.maximum((left**2 * squares) @ (right**2).T, floor)
    flat = (np.triu(scores, 1) if same else scores).ravel()
    best = np.argpartition(-flat, min(_SHORTLIST, flat.size - 1))[:_SHORTLIST]
    return flat[best], np.column_stack(np.divmod(best, len(right)))


def best_pairs(first: Array, second: Array | None, residuals: Array, workers: Workers) -> Array:
    """The few best pairs of a row of `first` and one of `second`, or of `first` again."""
    others, residuals = first if second is None else second, residuals.astype(np.float32)
    jobs = [
        (a, b)
        for a in spans(len(first), _BLOCK)
        for b in spans(len(others), _BLOCK)
        if second is not None or a.start <= b.start
    ]
    done = workers.map(
        _best_of_blocks,
        jobs,
        lambda job: (first[job[0]], others[job[1]], residuals, second is None and job[0] == job[1]),
    )
    found = [
        (score, i + a.start, j + b.start)
        for (a, b), (scores, places) in zip(jobs, done, strict=True)
        for score, (i, j) in zip(scores.tolist(), places.tolist(), strict=True)
        if score > 0
    ]
    return np.array(
        [pair[1:] for pair in sorted(found, reverse=True)[:_SHORTLIST]], dtype=np.intp
    ).reshape(-1, 2)
