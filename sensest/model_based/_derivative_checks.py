"""Refuse derivatives that rounding has spoilt, or that miss the model's jumps."""

import numpy as np
from scipy import stats

from ..core import FALSE_ALARMS, Array, first_few, refuse, spans
from ..designs import OTHER_MEASURES, MaskDesign, Runs, nudged
from ..execution import printed_resolution

#: What rounding or noise may add to an upper bound, as a share of the variance.
MOST_ADDED = 0.01
# A step of fewer units in the last place is off by over 1%.
_FEWEST_UNITS = 50
# A bin of an input has at least so many base points, and there are at most so many bins.
_FEWEST_POINTS, _MOST_BINS = 8, 16
# A jump with a smaller share of the variance spoils no bound by much.
_SMALL_JUMP = 5e-4
# A difference of so many times the usual one, and the output's own size, spans a jump.
_STEEP = 100
# Trends that are constant over bins can leave this share of an input's rough part as a main effect.
_COARSENESS = 0.05


def _single(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _unit(values: Array) -> Array:
    """The spacing of neighbouring float32 values."""
    return np.ldexp(1.0, np.frexp(values)[1] - 24)


def _goes_with(changes: Array, ratios: Array) -> bool:
    """Whether the size of the changes follows the factor by which rounding alters the step."""
    known = np.isfinite(changes + ratios)
    changes, ratios = np.abs(changes[known]), ratios[known]
    if len(changes) < _FEWEST_POINTS or not (np.ptp(changes) and np.ptp(ratios)):
        return False
    return bool(stats.spearmanr(changes, ratios, alternative="greater").pvalue < FALSE_ALARMS)


def _rounded_inputs(
    runs: Runs, design: MaskDesign, changes: Array, step: float
) -> dict[str, float]:
    """The inputs whose steps were rounded to float32, each with a step that would survive."""
    joint, found = runs.inputs.joint, {}
    steps = np.abs(design.B - design.A)
    for j in np.flatnonzero((steps < _FEWEST_UNITS * _unit(design.A)).mean(axis=0) > 0.5).tolist():
        A, B, marginal = design.A[:, j], design.B[:, j], joint.marginals[j]
        if marginal.is_constant:
            continue
        meant, seen = np.abs(nudged(marginal, A, step) - A), np.abs(_single(B) - _single(A))
        with np.errstate(all="ignore"):
            # Either the model rounded the rows, or a file did after the model had run.
            ratios = np.where(np.array_equal(seen, steps[:, j]), meant / seen, seen / steps[:, j])
            slopes = changes[:, j] / steps[:, j, None]
        if any(_goes_with(slope, ratios) for slope in slopes.T):
            needed = _FEWEST_UNITS * np.median(_unit(A)) / max(np.median(meant), 1e-300)
            found[joint.labels[j]] = step * needed
    return found


def _resolution(values: Array) -> float:
    """The worth of the last digit that these outputs have: as printed, a float32's or a float's."""
    levels = np.unique(values[np.isfinite(values)][:4096])
    resolution = max(printed_resolution(values), 4 * np.spacing(np.abs(levels).max()))
    is_single = len(levels) >= _FEWEST_POINTS and np.array_equal(levels, _single(levels))
    if is_single and np.any(levels / _unit(levels) % 2):
        return max(resolution, float(np.median(_unit(levels))))
    return resolution


def _rounded_outputs(
    runs: Runs, changes: Array, gains: Array, deviations: Array, step: float
) -> dict[str, float]:
    """The outputs with too few digits, each with a step that would do."""
    found, usual_gain = {}, np.median(np.nan_to_num(gains), axis=0).max()
    for j in np.flatnonzero(deviations):
        # Two outputs, each with a uniform error, make one difference.
        error = (_resolution(runs.values[:, j]) / deviations[j]) ** 2 / 6
        # A step near a bound is so short that one unit of the last digit can outweigh all others.
        by_input = np.nansum(gains * np.minimum(error, changes[..., j] ** 2), axis=0) / len(gains)
        added = max(error * usual_gain, by_input.max())
        if added > MOST_ADDED:
            found[runs.names[j]] = 3 * step * np.sqrt(added / MOST_ADDED)
    return found


def check_rounding(
    runs: Runs, design: MaskDesign, changes: Array, gains: Array, deviations: Array, step: float
) -> None:
    """`changes` are standardised, and `gains` turn their squares into terms of the upper bound."""
    inputs = _rounded_inputs(runs, design, changes, step)
    outputs = _rounded_outputs(runs, changes, gains, deviations, step)
    if not (inputs or outputs):
        return
    needed = 10.0 ** np.ceil(np.log10(max([*inputs.values(), *outputs.values()])))
    remedy = f"pass step={needed:g}" if needed < 1 else "use Sobol or Morris"
    refuse(
        "rounding",
        f"The values of {first_few([*inputs, *outputs])} have too few digits, as in a float32 or "
        "a printout, so finite differences drown in rounding. Keep more digits, subtract the "
        f"offset, give a gradient, or {remedy}.",
        columns=inputs,
        outputs=outputs,
    )


def _bins(n_points: int) -> Array:
    """The first of each bin's points, in an input's order."""
    size = max(_FEWEST_POINTS, -(-n_points // _MOST_BINS))
    return np.array([span.start for span in spans(n_points, size)][: max(1, n_points // size)])


def _bin_means(A: Array, values: Array) -> Array:
    """For each point and input, the mean of `values` over the points in the same bin of it."""
    order, starts = np.argsort(A, axis=0)[..., None], _bins(len(A))
    ordered = np.take_along_axis(values, order, axis=0)
    counts = np.add.reduceat(np.isfinite(ordered), starts, dtype=int).clip(1)
    means = np.add.reduceat(np.nan_to_num(ordered), starts) / counts
    by_rank = np.repeat(means, np.diff(starts, append=len(A)), axis=0)
    return np.take_along_axis(by_rank, order.argsort(axis=0), axis=0)


def unexplained_derivatives(A: Array, derivatives: Array) -> Array:
    """What is left of each derivative beside its own input's trend."""
    left = derivatives - _bin_means(A, derivatives)
    return left * np.sqrt(len(A) / max(len(A) - len(_bins(len(A))), 1))


def _mean_square(values: Array) -> Array:
    return np.nansum(values**2, axis=0) / np.isfinite(values).sum(axis=0).clip(1)


def _without_products(A: Array, y: Array, derivatives: Array) -> tuple[Array, Array]:
    """The outputs and their derivatives, less the products of two inputs that fit the latter."""
    (n, k), spreads = A.shape, A.std(axis=0)
    if n < _FEWEST_POINTS * k:
        return y, derivatives
    spreads = np.where(spreads > 0, spreads, 1)
    Z, slopes = (A - A.mean(axis=0)) / spreads, np.nan_to_num(derivatives) * spreads[:, None]
    fitted = np.linalg.lstsq(Z, slopes.reshape(n, -1), rcond=None)[0].reshape(k, k, -1)
    hessians = (fitted + fitted.swapaxes(0, 1)) / 2 * (1 - np.eye(k))[..., None]
    gradients = np.tensordot(Z, hessians, 1)
    return y - np.einsum("nk,nko->no", Z, gradients) / 2, derivatives - gradients / spreads[:, None]


def _unseen_changes(A: Array, y: Array, derivatives: Array, weights: Array) -> tuple[Array, Array]:
    """Where the derivatives miss changes: for each input and output, and for each output in all.

    The inputs' trends, integrated from the derivatives, are taken off the output. That leaves the
    whole of every jump. Of a smooth model it leaves no main effect, and no more variance than
    Poincaré's inequality allows for what is left of the derivatives.
    """
    order, n = np.argsort(A, axis=0), len(A)
    trends = np.take_along_axis(_bin_means(A, derivatives), order[..., None], axis=0)
    widths = np.diff(np.take_along_axis(A, order, axis=0), axis=0)[..., None]
    rises = np.concatenate([0 * trends[:1], widths * (trends[1:] + trends[:-1]) / 2]).cumsum(axis=0)
    left = y - np.take_along_axis(rises, order.argsort(axis=0)[..., None], axis=0).sum(axis=1)
    left -= np.nanmean(left, axis=0)
    bounds = _mean_square(weights * unexplained_derivatives(A, derivatives))
    main_effects = _mean_square(_bin_means(A, np.broadcast_to(left[:, None], derivatives.shape)))
    critical = stats.chi2.isf(FALSE_ALARMS / bounds.size, len(_bins(n)))
    by_chance = critical * _mean_square(left) / np.isfinite(y).sum(axis=0).clip(1)
    # An input's main effect is the integral of its trend, but for the bins' width and sampling.
    trend_errors = (_COARSENESS + 2 * critical / n) * bounds
    by_input = np.sqrt(main_effects) > np.sqrt(by_chance + trend_errors + _SMALL_JUMP)
    # The mean of a few squared derivatives may fall far short of the true one.
    return by_input, _mean_square(left) > (1.5 + 128 / n) * bounds.sum(axis=0) + _SMALL_JUMP


def check_jumps(
    runs: Runs, design: MaskDesign, y: Array, derivatives: Array, weights: Array, step: float | None
) -> None:
    """`y` is standardised, and `weights` are the factors of the derivatives in the upper bound."""
    if np.isfinite(derivatives).sum(axis=0).min() < 2:  # The fit will say that runs are too few.
        return
    A = design.A
    by_input, in_all = _unseen_changes(A, *_without_products(A, y, derivatives), weights)
    if step is not None:
        sizes = np.nan_to_num(np.abs(derivatives * (design.B - A)[..., None])) / step
        usual = np.maximum(np.quantile(sizes, 0.75, axis=0), np.fmax(np.abs(y[:, None]), 1))
        by_input |= (sizes > _STEEP * usual).any(axis=0)
    jumping = in_all | by_input.any(axis=0)
    if not jumping.any():
        return
    columns = runs.inputs.joint.labels[by_input.any(axis=1)]
    where = f" along {first_few(columns)}" if len(columns) else ""
    refuse(
        "jumps",
        f"The derivatives of {first_few(runs.names[jumping])} do not account for its "
        f"changes{where}, as at a jump or in a tree, so they bound nothing. {OTHER_MEASURES}",
        columns=columns,
        outputs=runs.names[jumping],
    )
