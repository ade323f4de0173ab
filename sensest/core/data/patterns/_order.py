"""Rows that resemble their neighbours, and are not merely sorted or pooled."""

import numpy as np
from scipy.stats import rankdata

from ...utils import Array

# A choice: up to five samples, each sorted or from a law of its own, may be pooled.
_SEAMS = 4
# What five pooled samples share falls by 5/16 over a 16th of the rows. Clusters lose over half.
_PARTS, _DECAY = 16, 0.5
# Fewer rows leave no lag above 1 to compare with.
_FEWEST_ROWS = 2 * _PARTS
# In standard errors: one of 32 independent columns passes 4 in 0.1% of samples. An output need
# only pass 3, since an input must agree, and a coarse first look only 2.
_INPUT_ERRORS, _OUTPUT_ERRORS, _SCREEN_ERRORS = 4, 3, 2
# Below these correlations, clusters of 20 rows have a design effect under 1.4.
_WEAKEST_INPUT, _WEAKEST_OUTPUT = 0.2, 0.1
# A step counter rises in most steps, and so does a plain Halton column, in 4 of 5 from base 5 up.
_RAMP = 0.75
# A choice: a Halton column cut into levels comes round to 0.9 or more, and a noisy season to less.
_CYCLE = 0.85
# A design's blocks may start from quasi-random points, so only a few rows of it are uneven. Any 16
# rows of a Sobol' column are nearly even.
_BLOCK = 16
# On over 100 levels, a quasi-random column repeats its last value only from a base above 100.
_RARE_TIES = 0.01
# Four times the lag doubles the steps of a random walk, quadruples those of a smooth curve, and
# leaves those of noise alone. The limits lie halfway, in logarithms.
_LAGS, _GROWTH = (1, 4, 16), (2**0.5, 2**1.5)


def is_sorted(values: Array) -> bool:
    """Whether the values vary, and go one way but for a few seams."""
    ups, downs = int(np.sum(values[1:] > values[:-1])), int(np.sum(values[1:] < values[:-1]))
    return ups + downs > 0 and min(ups, downs) <= _SEAMS


def _free(columns: Array) -> Array:
    """Which columns are neither ramps nor keys by which the rows were sorted."""
    up, down = columns[:, 1:] > columns[:, :-1], columns[:, 1:] < columns[:, :-1]
    ups, downs = up.sum(axis=1), down.sum(axis=1)
    free = np.maximum(ups, downs) < _RAMP * np.maximum(ups + downs, _FEWEST_ROWS)
    keys, tied = np.zeros(len(columns), dtype=bool), np.ones(up.shape[1], dtype=bool)
    while True:
        ups, downs = (up & tied).sum(axis=1), (down & tied).sum(axis=1)
        if not (found := ~keys & (ups + downs > 0) & (np.minimum(ups, downs) <= _SEAMS)).any():
            return free & ~keys
        keys |= found
        tied &= ~(up | down)[found].any(axis=0)


def _scores(columns: Array) -> Array:
    """Ranks with mean 0 and variance 1. A missing value ranks last."""
    ranks = rankdata(np.where(np.isnan(columns), np.inf, columns), axis=1)
    ranks -= ranks.mean(axis=1, keepdims=True)
    deviations = ranks.std(axis=1, keepdims=True)
    return ranks / np.where(deviations > 0, deviations, 1)


def _correlations(scores: Array, lag: int) -> Array:
    """From squared differences, which a trend's two ends do not bias."""
    return (scores**2).mean(axis=1) - ((scores[:, lag:] - scores[:, :-lag]) ** 2).mean(axis=1) / 2


def _clumps(scores: Array, near: Array, length: int) -> Array:
    """Whether such stretches have uneven means. Quasi-random rows are alike only in the small."""
    sums = scores.cumsum(axis=1)
    return ((sums[:, length:] - sums[:, :-length]) ** 2).mean(axis=1) / length > 1 + near / 2


def _cycles(scores: Array) -> Array:
    """Whether a column comes round to the same values, as a Halton column does."""
    n_rows = scores.shape[1]
    sums = np.fft.irfft(np.abs(np.fft.rfft(scores, 2 * n_rows)) ** 2)[:, : n_rows // 2]
    correlations = sums / (n_rows - np.arange(n_rows // 2))
    return (np.logical_or.accumulate(correlations < 0, axis=1) & (correlations > _CYCLE)).any(1)


def _wanders(scores: Array) -> Array:
    steps = np.array([np.median(np.abs(scores[:, k:] - scores[:, :-k]), axis=1) for k in _LAGS])
    return ((steps[1:] > _GROWTH[0] * steps[:-1]) & (steps[1:] < _GROWTH[1] * steps[:-1])).all(0)


def may_persist(y: Array) -> bool:
    """A cheap first look at whether neighbours fall on the same side of the median."""
    if len(y := y[y == y]) < _FEWEST_ROWS:
        return False
    middle = np.partition(y, len(y) // 2)[len(y) // 2]
    sides = (y > middle).astype(float) - (y < middle)
    sides -= sides.mean()
    return bool(sides[1:] @ sides[:-1] * len(y) ** 0.5 > _SCREEN_ERRORS * (sides @ sides))


def persistent(columns: Array, *, outputs: bool = False) -> Array:
    """Each column's rank correlation with the next row, if it is that of a cluster or a series."""
    n_rows, scores = columns.shape[1], _scores(columns)
    near, far = _correlations(scores, 1), _correlations(scores, n_rows // _PARTS)
    errors, weakest = (_INPUT_ERRORS, _WEAKEST_INPUT)
    if outputs:
        errors, weakest = (_OUTPUT_ERRORS, _WEAKEST_OUTPUT)
    fades = near - far > np.maximum(_DECAY * near, _OUTPUT_ERRORS / n_rows**0.5)
    found = (near > max(weakest, errors / n_rows**0.5)) & _clumps(scores, near, n_rows // _PARTS)
    found &= fades | _wanders(scores)
    if not outputs:
        found &= _free(columns) & ~_cycles(scores)
    return np.where(found, near, 0.0)


def sticky(columns: Array, chances: Array) -> Array:
    """Which columns keep their value from row to row, given how often two random rows agree."""
    n_rows = columns.shape[1]
    if n_rows < _FEWEST_ROWS:
        return np.zeros(len(columns), dtype=bool)

    def agreement(lag: int) -> Array:
        equal = np.array([np.count_nonzero(x[lag:] == x[:-lag]) for x in columns])
        return (equal / (n_rows - lag) - chances) / (1 - chances)

    near = np.maximum(agreement(1), agreement(2))  # blocks of two inputs alternate in one of them
    found = near > np.maximum(_WEAKEST_INPUT, _INPUT_ERRORS / n_rows**0.5)
    if not found.any():
        return found
    found &= near - agreement(n_rows // _PARTS) > _DECAY * near
    scores = _scores(columns)
    irregular = (chances < _RARE_TIES) | (_clumps(scores, near, _BLOCK) & ~_cycles(scores))
    return found & _free(columns) & irregular
