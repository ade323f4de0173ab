"""The mean of y given each input, from a table of runs (Most 2012, fig. 1)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri

from ..core import (
    Array,
    Partition,
    Sampling,
    Variable,
    as_container,
    check_between,
    check_integer,
    collect_warnings,
    examine,
    mean_errors,
    note,
    read_sample,
    refuse,
    rows_with_weight,
    some_rows,
    wilson_interval,
)
from ..distributions import is_learned, normal_scores, sobol_points
from ..given_data import cut_into_bins
from ..model_based import Emulator, check_surrogate_option, law_of
from ..surrogates import MUCH_MISSED, RunTable, follows_law
from ._curve import OTHERS, VOID, EffectCurve, chosen_columns, one_or_many

#: The levels of `EffectCurve.quantiles`.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# A bin has enough rows for the mean of a skewed y to be about normal. There are as many bins and
# categories as an eye can follow, and as many points as a scatter can show.
_ROWS_PER_BIN, _MOST_BINS, _MOST_LEVELS, _MOST_POINTS = 40, 30, 40, 2000
# A bin's variance is drawn towards that of all bins, as if by this many rows. One row has none.
_POOLED_ROWS = 1.0
# Through a surrogate: the runs that are cut into so many bins, and the rows that give a bin's mean.
_SIMULATED_RUNS, _SIMULATED_BINS, _ROWS_PER_MEAN = 8192, 20, 256
# Those rows are cut into so many nets, whose spread gives their error. Fewer may agree by chance.
_PARTS = 8
# No curve is known better than one of so many parameters would be from the runs.
_FEWEST_PARAMETERS = 3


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


def _bins(x: Variable, n_bins: int | None) -> Partition:
    count = n_bins or int(
        np.clip(min(x.effective_size / _ROWS_PER_BIN, 1.5 * x.size ** (1 / 3)), 3, _MOST_BINS)
    )
    sizes = np.sort(np.diff(x.run_edges))[::-1]
    fewest = sizes[_MOST_LEVELS - 1] + 1 if len(sizes) > _MOST_LEVELS else 2
    if x.categorical and len(sizes) <= _MOST_LEVELS:
        return Partition(x.order, x.run_edges, ordered=False, weights=x.weights)
    return cut_into_bins(x, min(count, x.size), most_levels=max(count, 12), fewest_rows=fewest)


def _members(x: Variable, sampling: Sampling, n_bins: int | None) -> tuple[Partition, list[Array]]:
    """The bins, and their rows, with those of the missing values last."""
    bins = _bins(x.with_missing_as_value().sampled(sampling), n_bins)
    return bins, sorted(bins.members(), key=lambda own: bool(np.isnan(x.values[own]).all()))


def _off_voids(places: Array, values: Array) -> Array:
    """A bin may span a range that has no rows. Its place is then the nearest value that one has."""
    values = np.unique(values[~np.isnan(values)])
    if len(values) < 2:
        return places
    above = np.searchsorted(values, places).clip(1, len(values) - 1)
    low, high = values[above - 1], values[above]
    is_in_void = (high - low > VOID * np.ptp(values)) & (low < places) & (places < high)
    return np.where(is_in_void, np.where(places - low < high - places, low, high), places)


def _curve(
    sample: RunTable,
    rows: Array,
    j: int,
    n_bins: int | None,
    level: float,
    real_values: Array | None = None,
) -> EffectCurve:
    """Of a simulated sample, `real_values` are the input's values in the real runs."""
    table = sample.table
    sampling: Sampling = sample.sampling.take(rows)
    values, Y = np.asarray(table.column(j), dtype=float)[rows], sample.outputs.to_matrix()[rows]
    x = Variable(values, categorical=table.levels(j) is not None)
    bins, members = _members(x, sampling, n_bins)
    weights = sampling.row_weights(len(rows))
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
    seen = values if real_values is None else real_values
    grid = table.decode(j, edges[:, 0] if x.categorical else _off_voids(means.clip(*edges.T), seen))
    if x.categorical:
        grid[[len(np.unique(values[own])) > 1 for own in members]] = OTHERS
    extras: dict[str, Any] = {"edges": None if x.categorical else table.decode(j, edges)}
    if not is_share.all():
        quantiles = [
            np.quantile(Y[own], QUANTILES, 0, weights=weights[own], method="inverted_cdf")
            for own in members
        ]
        shown = some_rows(len(rows), _MOST_POINTS)
        extras["quantiles"] = one_or_many(np.swapaxes(quantiles, 0, 1))
        extras["points"] = table.decode(j, values[shown]), one_or_many(Y[shown])
    mean, low, high = one_or_many(bands.swapaxes(0, 1))
    counts, names = np.array(list(map(len, members))), sample.outputs.names
    return EffectCurve(
        table.labels[j], grid, mean, low, high, counts, names, "mean", x.categorical, **extras
    )


def _conditional_means(emulator: Emulator, j: int, by_bin: list[Array], points: Array) -> Array:
    """The surrogate's mean given each bin's values of one input, as (bin, point, output).

    All bins take the other inputs from the same points, so that no noise shows between them.
    """
    joint = emulator.joint
    scores = joint.correlate(ndtri(points[:, 1:]))
    independent, means = joint.from_normal(scores), []
    for values in by_bin:
        x, X = values[(points[:, j + 1] * len(values)).astype(np.intp)], independent.copy()
        if joint.dependent[j]:
            below, through = joint.marginals[j].cdf_range(x)
            moved = normal_scores(below + (through - below) * points[:, 0]) - scores[:, j]
            X = joint.from_normal(scores + np.outer(moved, joint.normal_correlation[j]))
        X[:, j] = x
        means.append(X)
    predicted = emulator.model.predict(emulator.inputs, np.vstack(means))
    return predicted.reshape(len(by_bin), len(points), -1)


def emulated_curve(emulator: Emulator, j: int, n_bins: int | None, level: float) -> EffectCurve:
    """The band adds up the errors of the points, of the surrogate, and of a learned law."""
    simulated, n_bins = RunTable.of(emulator.sample(0, _SIMULATED_RUNS)), n_bins or _SIMULATED_BINS
    real_values = None if emulator.learned == "nothing" else emulator.table.table.column(j)
    curve = _curve(simulated, np.arange(_SIMULATED_RUNS), j, n_bins, level, real_values)
    x = Variable(simulated.table.column(j), categorical=curve.is_categorical)
    by_bin = [np.sort(simulated.table.data[own, j]) for own in _members(x, Sampling(), n_bins)[1]]
    points = sobol_points(_ROWS_PER_MEAN, len(emulator.joint) + 1)
    predicted = _conditional_means(emulator, j, by_bin, points)
    parts = predicted.reshape(len(by_bin), _PARTS, -1, predicted.shape[-1]).mean(axis=2)
    # So few parts need Student's quantile in the place of the normal one.
    n_errors = stats.norm.ppf((1 + level) / 2)
    widening = stats.t.ppf((1 + level) / 2, _PARTS - 1) / n_errors
    mean, variance = parts.mean(axis=1), widening**2 * parts.var(axis=1, ddof=1) / _PARTS
    fifths, few = emulator.without_each_fifth(), _ROWS_PER_MEAN // 4
    for others, factor in ((fifths, len(fifths) - 1), (emulator.other_laws(), 1)):
        for other in others:
            moved = _conditional_means(other, j, by_bin, points[:few]) - predicted[:, :few]
            variance += factor * moved.mean(axis=1) ** 2 / len(others)
    runs = emulator.table
    Y = runs.outputs.to_matrix()
    n_runs = runs.n_rows / runs.sampling.worst_inflation
    left = emulator.model.unexplained() * _FEWEST_PARAMETERS / n_runs + emulator.model.missed / 4
    reach = n_errors * np.sqrt(variance + left * simulated.outputs.to_matrix().var(axis=0))
    is_share = (np.isin(Y, (0, 1)) | np.isnan(Y)).all(axis=0)
    bands = np.array([mean, mean - reach, mean + reach])
    mean, low, high = one_or_many(np.where(is_share, bands.clip(0, 1), bands))
    shown = None
    if curve.points is not None:
        rows = some_rows(runs.n_rows, _MOST_POINTS)
        shown = runs.table.decode(j, runs.table.column(j)[rows].astype(float)), one_or_many(Y[rows])
    counts = curve.counts * runs.n_rows / _SIMULATED_RUNS
    return replace(
        curve, mean=mean, low=low, high=high, counts=counts, points=shown, source="surrogate"
    )


def _good_emulator(
    X: Any, y: Any, model: Any, distributions: Any, metadata: dict[str, Any]
) -> Emulator | None:
    """None if the runs themselves are the better guide."""
    check_surrogate_option(model)
    sample = examine(
        read_sample(X, y, takes_any_dtype=True, **metadata),
        "keep",
        has_law=not is_learned(distributions),
    )
    given = rows_with_weight(as_container(X), as_container(y, "y"), metadata["sample_weight"], None)
    joint, emulator = law_of(sample, distributions, keeps_missing=True), None
    if joint is not None and sample.n_rows >= _ROWS_PER_BIN / 4:
        with collect_warnings():
            emulator = Emulator.of(sample, joint, model, distributions, 0, given[:2])
        if emulator.missed.max() <= MUCH_MISSED:
            return emulator
    if emulator is not None and not follows_law(sample, distributions):
        refuse(
            "wrong_distribution",
            "The runs are no sample of the given distributions, and no surrogate follows them "
            "closely. Add runs, or leave distributions out.",
        )
    note("plain_measure", "No surrogate can stand in for these runs, so the means are their own.")
    return None


def main_effects(
    X: Any,
    y: Any,
    features: Any = None,
    *,
    model: Any = None,
    distributions: Any = None,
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
    model : "auto" or estimator, optional
        Take the means from a surrogate, where it follows the runs well. A hundred runs then give
        smooth curves with narrow bands. Each curve's `source` says whether it did.
    distributions : list, dict, Nataf or "independent", optional
        With a `model`, the inputs' law. By default it is learned from X.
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
    if model is None and distributions is not None:
        raise ValueError('distributions serve only a surrogate. Pass model="auto" too.')
    emulator = None if model is None else _good_emulator(X, y, model, distributions, metadata)
    if emulator is not None:
        table = emulator.table.table
        columns = chosen_columns(table, features)
        return {
            table.labels[j]: emulated_curve(emulator, j, n_bins, confidence_level) for j in columns
        }
    sample = RunTable.read(X, y, "keep", False, takes_any_dtype=True, **metadata)
    table = sample.table
    rows = np.flatnonzero(~np.isnan(sample.outputs.to_matrix()).any(axis=1))
    columns = chosen_columns(table, features)
    return {table.labels[j]: _curve(sample, rows, j, n_bins, confidence_level) for j in columns}
