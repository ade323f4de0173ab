"""Rare events and heavy tails, of which a design sees too little for resampling to be enough."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..core import Array, Estimates, extreme_share, warn
from ..designs import Runs

# An event is rare if fewer base points than the first, and than the second share of
# them, saw it. Its indices then have errors of 0.1 and more.
_FEW_POINTS, _RARE = 50, 0.25
# An output with two values has one of them in at least half of the runs.
_MOSTLY = 0.45
# Tails up to an exponential's, which has this kurtosis, need no allowance.
_PLAIN_KURTOSIS = 9
# So many base points show a usual value.
_MOST_POINTS = 256
# The unseen variance is so many times that of the most extreme base point, and an input's share of
# it at most so many times more than its index. Chosen on exp(2a + b) of normals.
_UNSEEN, _RICHER = 3, 3


def _usual_values(by_block: Array) -> tuple[Array, Array]:
    """Each output's usual value, and whether about half of the base points or more have it."""
    first = np.sort(by_block[:_MOST_POINTS, 0], axis=0)
    counts = np.isfinite(first).sum(axis=0)
    candidates = np.take_along_axis(first, np.outer([1, 2], counts) // 3, axis=0)
    matches = (first == candidates[:, None]).sum(axis=1)
    usual = np.take_along_axis(candidates, matches.argmax(axis=0)[None], axis=0)[0]
    return usual, matches.max(axis=0) >= np.maximum(_MOSTLY * counts, 2)


def _may_be_dominated(by_block: Array) -> Array:
    """False where ten runs at the ends of an output's range would not hold half its variance."""
    flat, first = by_block.reshape(-1, by_block.shape[2]), by_block[:, 0]
    with np.errstate(all="ignore"):
        mean = first.mean(axis=0)
        centred = first - mean
        squares = np.einsum("no,no->o", centred, centred)
        reach = np.maximum(flat.max(axis=0) - mean, mean - flat.min(axis=0))
        return ~(40 * reach**2 < squares)  # A factor of 2 allows for the mean of all runs.


def warn_of_rare_values(runs: Runs, *, variance_based: bool) -> None:
    """Of a rare event, or of a variance that a few base points hold."""
    by_block = runs.by_block
    usual, has_usual = _usual_values(by_block)
    for output in np.flatnonzero(has_usual | (variance_based and _may_be_dominated(by_block))):
        values, name = by_block[..., output], runs.names[output]
        if has_usual[output]:
            seen = np.isfinite(values) & (values != usual[output])
            n_points = seen.any(axis=1).sum()
            if 0 < n_points < min(_FEW_POINTS, _RARE * len(values)):
                warn(
                    "rare_event",
                    f"Only {seen.sum()} of {seen.size} runs, at {n_points} of {len(values)} base "
                    f"points, saw the event that {name!r} is not {usual[output]:g}. The indices "
                    "rest on those alone, and the intervals allow for that: a 0 does not show that "
                    "an input has no effect. Raise n_base, or analyse the quantity that is "
                    "compared with the limit.",
                    "widened",
                    outputs=[name],
                )
                return
        if variance_based:
            # An extreme point recurs across its block, while one bad result may be anywhere in it.
            count, share = max(extreme_share(values[:, 0]), extreme_share(values.ravel()))
            if count:
                warn(
                    "extreme_values",
                    f"{count} extreme run(s) hold {share:.0%} of the variance of output {name!r}, "
                    "so the indices are unreliable, and the intervals allow for that. Raise "
                    "n_base, or analyse a quantity with a shorter tail.",
                    "widened",
                    outputs=[name],
                )
                return


def allow_for_rare_events(
    estimates: Estimates, replicates: Estimates, by_block: Array, factor_of: Array, seeds: Array
) -> Estimates:
    """Spread the replicates of an event's shares by what one more run that saw it would add.

    `by_block` has the standardised outputs. One pair of runs that differ adds about the kurtosis
    over the number of points to an index, and a count of 0 leaves room for about four such pairs.
    """
    is_event = _usual_values(by_block)[1] & (estimates.deviations > 0)
    if len(seeds) < 2 or not is_event.any():  # A single replicate has no spread.
        return replicates
    n_points = 2 * np.isfinite(by_block[:, 0]).sum(axis=0).clip(1)
    kurtosis = np.nanmean(by_block**4, axis=(0, 1))
    errors = np.where(is_event, 2 * (kurtosis + 3) / n_points, 0)
    normals = np.random.default_rng(seeds).standard_normal((len(seeds), factor_of.max() + 1))
    normals = stats.zscore(normals)
    indices, by_column = {}, estimates.by_column()
    for name, values in replicates.indices.items():
        if name in by_column:
            indices[name] = values + errors[:, None] * normals[:, None, factor_of]
        else:
            shifts = np.outer(normals[:, 0], errors)
            indices[name] = values + np.expand_dims(shifts, tuple(range(2, values.ndim)))
    return replace(replicates, indices=indices)


def tail_margins(estimates: Estimates, by_block: Array) -> dict[str, Array]:
    """How far below and above its estimate an unseen tail can put each share of variance.

    As in Good and Turing's estimate, what the runs have missed is judged by what they have met
    just once: the share of the variance that the most extreme base point holds. That part of the
    variance may owe nothing to an input, or several times more than the rest does.
    """
    squares = np.nan_to_num(by_block[:, [0, -1]] ** 2).reshape(-1, by_block.shape[2])
    whole = np.maximum(squares.sum(axis=0), 1e-300)
    kurtosis = len(squares) * np.sum((squares / whole) ** 2, axis=0)
    excess = 1 - _PLAIN_KURTOSIS / np.maximum(kurtosis, _PLAIN_KURTOSIS)
    unseen = np.minimum(_UNSEEN * excess * squares.max(axis=0) / whole, 1)
    by_column, margins = estimates.by_column(), {}
    for name, values in estimates.indices.items():
        shares = values.clip(0, 1)
        # A first-order index may be near 0 by chance, where its total is not.
        size = np.maximum(shares, by_column["importances"]) if name in by_column else shares
        room = np.array([shares, np.minimum(1 - shares, _RICHER * size)])
        margins[name] = room * unseen.reshape(-1, *[1] * (values.ndim - 1))
    return margins
