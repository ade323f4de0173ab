"""Tell noise from effects that a fit has missed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc
from scipy.stats import rankdata

from ..core import Array, Estimates, Sampling, first_few, is_ignored, note, warn

#: What a fit with this R² leaves can move no index by more than 0.01.
CLOSE_FIT = 0.99
# Pure noise is taken for an effect of any input so often.
_LEVEL = 1e-3
# Limits on the work. So many rows show a smooth effect that holds 1% of the residuals' variance.
_MOST_ROWS, _PAIRED_COLUMNS = 4096, 24
# Above this R² a fit has plainly learned something. Below it, the held-out rows must show that at
# the 1% level of the chi-square law.
PLAIN_FIT, _EVIDENCE = 0.5, 6.63
#: A fit is called useless only after so many held-out rows, or all. They show an R² of 0.05.
DECISIVE_ROWS = 400
#: Many fits leave less of the variance than this, and few effects hide in so little.
MUCH_MISSED = 0.1


def independent_rows(n_rows: int, sampling: Sampling) -> Array:
    """Enough rows for `residual_effects`: in a random order, and one of a group."""
    rows = np.random.default_rng(0).permutation(n_rows)
    if sampling.groups is not None:
        rows = rows[np.unique(sampling.groups.codes[rows], return_index=True)[1]]
        np.random.default_rng(0).shuffle(rows)
    return rows[:_MOST_ROWS]


def residual_effects(X: Array, residuals: Array) -> Array:
    """The share of the residuals' variance that each input explains, or 0 if chance could.

    Each input is cut into 2, 4, 8, ... bins. The statistic is the sum of the products of two
    residuals of one bin. Its variance is taken from the products themselves, so noise may be
    skewed, heavy-tailed or uneven. The shape is (n_inputs, n_outputs).
    """
    n_rows, shares = len(X), np.zeros((X.shape[1], residuals.shape[1]))
    counts = 2 ** np.arange(1, n_rows.bit_length() - 1)
    centred = residuals - residuals.mean(axis=0)
    centred /= np.abs(centred).max(axis=0).clip(min=1e-300)
    whole = np.sum(centred**2, axis=0).clip(min=1e-300)
    for x, own in zip(X.T, shares, strict=True):
        ordered = centred[np.argsort(x, kind="stable")]
        powers = np.stack([ordered, ordered**2, ordered**4])
        for count in counts:
            sums, squares, fourths = np.add.reduceat(powers, np.arange(count) * n_rows // count, 1)
            products = np.sum(sums**2 - squares, axis=0)
            variances = (squares**2 - fourths).clip(min=1e-30)
            # Satterthwaite's chi-square, which has the skew of a sum that few bins dominate.
            degrees = variances.sum(axis=0) ** 3 / np.sum(variances**1.5, axis=0) ** 2
            statistic = degrees + products * np.sqrt(degrees / variances.sum(axis=0))
            is_clear = chdtrc(degrees, statistic.clip(min=0)) < _LEVEL / (len(shares) * len(counts))
            share = products / ((n_rows / count - 1) * whole)
            np.maximum(own, np.where(is_clear, share, 0), out=own)
    return shares.clip(max=1)


def with_products(X: Array) -> Array:
    """The inputs and the products of their centred ranks, along which an interaction shows."""
    ranks = rankdata(np.nan_to_num(X[:, :_PAIRED_COLUMNS], nan=np.inf), axis=0) - (len(X) + 1) / 2
    first, second = np.triu_indices(ranks.shape[1], 1)
    return np.hstack([X, ranks[:, first] * ranks[:, second]])


def has_learned(explained: Array, n_held_out: Array | float) -> Array:
    """Whether a held-out R² is more than chance gives a fit to pure noise."""
    return (explained >= PLAIN_FIT) | (n_held_out * explained > _EVIDENCE * (1 - explained))


def most_unexplained(explained: Array, n_rows: float) -> Array:
    """1 - R², plus two of its standard errors under normal noise."""
    explained = explained.clip(0, 1)
    return np.minimum((1 - explained) * (1 + 4 * np.sqrt(explained / n_rows)), 1)


def missed_effects(X: Array, residuals: Array, explained: Array, n_held_out: float) -> Array:
    """For each output, the share of its variance that a fit leaves, and that is not noise.

    Residuals show only what acts along one column of X, so as much again is allowed for the rest.
    """
    missed, loose = np.zeros(len(explained)), explained < CLOSE_FIT
    if loose.any():
        shown = residual_effects(X, residuals[:, loose]).sum(axis=0)
        missed[loose] = np.minimum(2 * shown, 1) * most_unexplained(explained[loose], n_held_out)
    return np.where(missed > 1 - CLOSE_FIT, missed, 0)


def report_missed(missed: Array, explained: Array, names: Array) -> Array:
    """Say for how much of each output's variance the intervals allow, and return that."""
    if is_ignored("poor_fit") or not missed.any():
        return np.zeros_like(missed)
    worst, affected = missed.argmax(), names[missed > 0]
    subject = "y" if len(names) == 1 else first_few(names[missed == missed[worst]])
    if missed[worst] == 1:
        message = (
            f"The fit explains no more of {subject} than chance could ({explained[worst]:.2f} of "
            "the variance), so the intervals span every value. The output is noise, or too rough "
            "for this fit. Add runs, or use a given-data measure such as Delta."
        )
    else:
        message = (
            f"What the fit leaves of {subject} depends on the inputs, unlike plain noise. Up to "
            f"{missed[worst]:.0%} of the variance may be effects that it misses, and the intervals "
            "allow for that. Add runs, or use a more flexible model."
        )
    announce = warn if missed[worst] > MUCH_MISSED else note
    announce("poor_fit", message, "widened", outputs=affected)
    return missed


def with_missed(
    estimates: Estimates, missed: Array | float, limits: Mapping[str, tuple[float, float]]
) -> Estimates:
    """Add the margins for missed effects, which dilute every share and may all belong to any one.

    Where all may be missed, an index that has no upper limit gets NaN, which leaves it open.
    """
    if not np.any(missed):
        return estimates
    margins = {}
    for name, values in estimates.indices.items():
        if values.ndim > 1:  # a score of the fit itself needs none
            share = np.reshape(missed, (-1,) + (1,) * (values.ndim - 1)) + np.zeros_like(values)
            whole = 1.0 if limits.get(name, (0, np.inf))[1] <= 1 else np.nan
            margins[name] = np.where(share < 1, [share * values.clip(min=0), share], whole)
    return replace(estimates, margins=margins)
