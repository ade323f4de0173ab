"""The mean of y given each input, from a table of runs (Most 2012, fig. 1)."""

from typing import Any

import numpy as np
from scipy import stats

from ..core import (
    Array,
    Partition,
    Sampling,
    Variable,
    check_between,
    check_integer,
    read_any_table,
)
from ..given_data import cut_into_bins
from ..surrogates import RunTable
from ._curve import OTHERS, EffectCurve, chosen_columns, mean_errors, one_or_many
from ._probe import some_rows

#: The levels of `EffectCurve.quantiles`.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# A bin has enough rows for the mean of a skewed y to be about normal. There are as many bins and
# categories as an eye can follow, and as many points as a scatter can show.
_ROWS_PER_BIN, _MOST_BINS, _MOST_LEVELS, _MOST_POINTS = 40, 30, 40, 2000
# A bin's variance is drawn towards that of all bins, as if by this many rows. One row has none.
_POOLED_ROWS = 1.0


def _band(Y: Array, weights: Array, units: Array, pooled: Array, level: float) -> list[Array]:
    """Student's interval, reaching further on the side to which y is skewed (Johnson 1978)."""
    mean, variance, count = mean_errors(Y, weights, units)
    degrees = count - 1 + _POOLED_ROWS
    error = np.sqrt((variance * (count - 1) + _POOLED_ROWS * pooled / count) / degrees)
    factor, centred = stats.t.ppf((1 + level) / 2, degrees), Y - mean
    second, third = (np.average(centred**power, 0, weights) for power in (2, 3))
    shift = third / np.maximum(second**1.5, 1e-300) * (2 * factor**2 + 1) / (6 * np.sqrt(count))
    return [
        mean,
        mean - error * (factor - shift.clip(max=0)),
        mean + error * (factor + shift.clip(0)),
    ]


def wilson_interval(Y: Array, weights: Array, units: Array, level: float) -> list[Array]:
    """For shares, at the number of independent rows that their variance shows."""
    share, variance, count = mean_errors(Y, weights, units)
    rows = weights.sum() ** 2 / (weights @ weights)
    n = np.divide(
        share * (1 - share), variance, out=np.full(share.shape, count), where=variance > 0
    )
    # Where an event was oversampled, its light rows tell more than Kish's effective size says.
    events = weights @ Y
    seen = np.divide(events**2, weights**2 @ Y, out=np.zeros(share.shape), where=events > 0)
    most = np.maximum(max(rows, count), seen / share.clip(min=1e-300))
    n, z = n.clip(count, most), stats.norm.ppf((1 + level) / 2)
    middle = (share + z**2 / (2 * n)) / (1 + z**2 / n)
    reach = z * np.sqrt(share * (1 - share) / n + (z / (2 * n)) ** 2) / (1 + z**2 / n)
    return [share, (middle - reach).clip(0, share), (middle + reach).clip(share, 1)]


def _bins(x: Variable, n_bins: int | None) -> Partition:
    count = n_bins or int(
        np.clip(min(x.effective_size / _ROWS_PER_BIN, 1.5 * x.size ** (1 / 3)), 3, _MOST_BINS)
    )
    sizes = np.sort(np.diff(x.run_edges))[::-1]
    fewest = sizes[_MOST_LEVELS - 1] + 1 if len(sizes) > _MOST_LEVELS else 2
    if x.categorical and len(sizes) <= _MOST_LEVELS:
        return Partition(x.order, x.run_edges, ordered=False, weights=x.weights)
    return cut_into_bins(x, min(count, x.size), most_levels=max(count, 12), fewest_rows=fewest)


def _curve(sample: RunTable, rows: Array, j: int, n_bins: int | None, level: float) -> EffectCurve:
    table = sample.table
    sampling: Sampling = sample.sampling.take(rows)
    values, Y = np.asarray(table.column(j), dtype=float)[rows], sample.outputs.to_matrix()[rows]
    x = Variable(values, categorical=table.levels(j) is not None)
    bins = _bins(x.with_missing_as_value().sampled(sampling), n_bins)
    members, weights = bins.members(), sampling.row_weights(len(rows))
    members.sort(key=lambda own: bool(np.isnan(values[own]).all()))
    units = np.arange(len(rows)) if sampling.groups is None else sampling.groups.codes
    is_share = np.isin(Y, (0, 1)).all(axis=0)
    # On this scale no cube overflows.
    unit = np.where(is_share, 1, np.abs(Y).max(axis=0).clip(min=1e-300))
    residuals = (Y - bins.means(Y)[bins.labels()]) / unit
    pooled = weights @ residuals**2 / max(len(rows) - len(bins), 1)
    bands = np.array(
        [
            np.where(
                is_share,
                wilson_interval(np.where(is_share, Y[own], 0), weights[own], units[own], level),
                _band(Y[own] / unit, weights[own], units[own], pooled, level) * unit,
            )
            for own in members
        ]
    )
    means = np.array([np.average(values[own], weights=weights[own]) for own in members])
    edges = np.array([[values[own].min(), values[own].max()] for own in members])
    grid = table.decode(j, edges[:, 0] if x.categorical else means.clip(*edges.T))
    if x.categorical:
        grid[[len(np.unique(values[own])) > 1 for own in members]] = OTHERS
    extras: dict[str, Any] = {"edges": None if x.categorical else table.decode(j, edges)}
    if not is_share.all():
        quantiles = [
            np.quantile(Y[own], QUANTILES, 0, weights=weights[own], method="inverted_cdf")
            for own in members
        ]
        shown = some_rows(len(rows), _MOST_POINTS, np.random.default_rng(0))
        extras["quantiles"] = one_or_many(np.swapaxes(quantiles, 0, 1))
        extras["points"] = table.decode(j, values[shown]), one_or_many(Y[shown])
    mean, low, high = one_or_many(bands.swapaxes(0, 1))
    counts, names = np.array(list(map(len, members))), sample.outputs.names
    return EffectCurve(
        table.labels[j], grid, mean, low, high, counts, names, "mean", x.categorical, **extras
    )


def main_effects(
    X: Any,
    y: Any,
    features: Any = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
    n_bins: int | None = None,
    confidence_level: float = 0.95,
) -> dict[str, EffectCurve]:
    """The mean of y given each input, with a confidence band and the quantiles of y.

    An input's curve includes the effects of whatever goes with it. Missing values of X count as one
    value, and rows that lack an output are left out.

    Parameters
    ----------
    X : array-like or data frame of shape (n_samples, n_features)
        Numbers, categories or dates.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        Class labels give each class's share; of two classes, the second's.
    features : list of names or numbers, optional
        By default all.
    sample_weight, groups : array-like of shape (n_samples,), optional
        As for a given-data measure's `fit`.
    n_bins : int, optional
        Bins of equal weight for a numeric input, each placed at its mean. By default 3 to 30.
    confidence_level : float, default=0.95

    Returns
    -------
    dict of EffectCurve
        By feature name.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import main_effects
    >>> X = np.random.default_rng(0).random((2000, 2))
    >>> curve = main_effects(X, 4 * X[:, 0] + X[:, 1], n_bins=2)["x0"]
    >>> curve.grid.round(2), curve.mean.round(1)
    (array([0.24, 0.74]), array([1.5, 3.5]))
    """
    check_integer("n_bins", n_bins, 2, also=[None])
    check_between("confidence_level", confidence_level, 0, 1)
    metadata = {"sample_weight": sample_weight, "groups": groups}
    sample = RunTable.read(read_any_table(X), y, "keep", like=X, **metadata)
    table = sample.table
    rows = np.flatnonzero(~np.isnan(sample.outputs.to_matrix()).any(axis=1))
    columns = chosen_columns(table, features)
    return {table.labels[j]: _curve(sample, rows, j, n_bins, confidence_level) for j in columns}
