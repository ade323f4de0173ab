"""Estimators as sums over base points, so that a resample only weights stored sums."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar, cast

import numpy as np

from ..core import (
    Array,
    Estimates,
    Resamples,
    Workers,
    items_per_chunk,
    single_threaded_blas,
    spans,
)
from ..designs import Design, Inputs, PairDesign, Runs
from ._noise import Noise

#: Named totals over some base points. Each has the outputs along its last axis.
Sums = dict[str, Array]
Kind = TypeVar("Kind", bound=Design)
# So many values stay in the processor's cache, and so many rows tell the mean roughly.
_CACHED_VALUES, _FIRST_ROWS = 2**16, 256
#: Possible noise with a larger share of the variance is worth ruling out, or else a note.
NOTABLE_NOISE = 0.03


@dataclass(frozen=True)
class Standardised:
    """Outputs of shape (n_base, block_size, n_outputs) with variance 1; NaN for a failed run.

    `rounding` is the size, on that scale, of a difference that the arithmetic alone can cause.

    Where each row was run twice, `values` are the means of the two runs, and `noise` is half their
    difference. That varies just as the means' own noise does, so a quadratic estimator of the
    means, less the same of `noise`, is unbiased for the model's mean response.
    """

    values: Array
    deviations: Array
    rounding: Array
    noise: Array | None = None

    @classmethod
    def of_runs(cls, runs: Runs) -> "Standardised":
        if runs.repeats is None:
            return cls.of(runs.by_block)
        both = cls.of(np.concatenate([runs.by_block, runs.repeats.reshape(runs.by_block.shape)]))
        first, second = np.split(both.values, 2)
        return replace(both, values=(first + second) / 2, noise=(first - second) / 2)

    def noise_sums(self, points: Array | slice) -> Sums:
        """What `noise_of` needs."""
        if self.noise is None:
            return {}
        return {"noise": tally(2 * self.noise[points].reshape(-1, len(self.deviations)) ** 2)}

    @classmethod
    def of(cls, outputs: Array) -> "Standardised":
        given = outputs.reshape(-1, outputs.shape[2])
        low, high = given.min(axis=0), given.max(axis=0)
        has_missing = not np.isfinite([low, high]).all()
        if has_missing:
            given = np.where(np.isfinite(given), given, np.nan)
            low, high = np.fmin.reduce(given), np.fmax.reduce(given)
        # A power of two rescales exactly.
        scale = np.ldexp(1.0, -np.frexp(np.maximum(-low, high))[1].clip(min=-1000))
        # About a value near the mean, one pass gives the mean and the variance.
        first = given[:_FIRST_ROWS] * scale - low * scale
        centre = low * scale + np.nansum(first, axis=0) / np.isfinite(first).sum(axis=0).clip(1)
        flat, sums = np.empty(given.shape), np.zeros((3, len(low)))
        chunks = spans(len(flat), max(1, _CACHED_VALUES // len(low)))
        for span in chunks:
            part = np.multiply(given[span], scale, out=flat[span])
            part -= centre
            sums[0] += np.isfinite(part).sum(axis=0) if has_missing else len(part)
            part = np.nan_to_num(part) if has_missing else part
            sums[1:] += part.sum(axis=0), np.einsum("no,no->o", part, part)
        mean, rounding = sums[1] / sums[0], 4 * np.finfo(float).eps
        varies = high * scale - low * scale > rounding
        deviations = np.sqrt(np.maximum(sums[2] / sums[0] - mean**2, 0)) * varies
        factor = np.divide(1, deviations, out=np.zeros_like(deviations), where=deviations > 0)
        for span in chunks:
            flat[span] -= mean
            flat[span] *= factor
        return cls(flat.reshape(outputs.shape), deviations / scale, rounding * factor)


@dataclass(frozen=True)
class DesignStudy(Generic[Kind]):
    """Runs that are ready for analysis.

    `is_representative` says that the base points which survive follow the inputs' distribution, as
    a control variate's exact values assume.
    """

    runs: Runs
    outputs: Standardised
    is_representative: bool
    is_precomputed: bool
    is_of_surrogate: bool

    @property
    def inputs(self) -> Inputs:
        return self.runs.inputs

    @property
    def design(self) -> Kind:
        return cast(Kind, self.runs.design)


def output_changes(design: PairDesign, outputs: Standardised, span: slice = slice(None)) -> Array:
    """For each base point, column and output, the change that the column's factor makes.

    Exactly 0 for a factor that never changes an output by more than rounding.
    """
    changes = design.changes(outputs.values[span], span)
    changes *= np.fmax.reduce(np.abs(changes)) > outputs.rounding
    return changes


def quotients(changes: Array, steps: Array, constant: Array) -> Array:
    """Changes over steps. A step of 0 tells nothing, unless the input is constant."""
    steps = np.where(steps == 0, np.where(constant, np.inf, np.nan), steps)
    return changes / steps[..., None]


def tally(terms: Array) -> Array:
    """The sum and the number of the terms that exist, over the base points on the first axis."""
    total = terms.sum(axis=0)
    if not np.isnan(total).any():
        return np.array([total, np.full(total.shape, len(terms))])
    present = ~np.isnan(terms)
    return np.stack([np.where(present, terms, 0).sum(axis=0), present.sum(axis=0)])


def mean_of(tallied: Array) -> Array:
    """NaN with fewer than two terms."""
    total, count = tallied
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 1)


def noise_of(sums: Sums) -> Array | float:
    """The variance of one run's noise."""
    return mean_of(sums["noise"]) if "noise" in sums else 0.0


def variance_of(sums: Sums, known: Array | float = 0.0) -> Array:
    """From "value" and "square". If those runs happen not to vary, the variance of all runs."""
    variance = mean_of(sums["square"]) - mean_of(sums["value"]) ** 2 + known
    variance += noise_of(sums) / 2  # which the mean of two runs has lost
    return np.where(variance <= 1e-12, 1.0, variance)


def moments(values: Array, control: Array | None = None) -> Sums:
    """What `variance_of` needs, less the control variate's part. The last axis is the outputs'."""
    value, square = values, values**2
    if control is not None:
        value, square = value - control, square - control**2
    n_outputs = values.shape[-1]
    return {
        "value": tally(value.reshape(-1, n_outputs)),
        "square": tally(square.reshape(-1, n_outputs)),
    }


class Analysis:
    """One measure's estimator on one set of runs. A subclass gives `sums` and `indices`."""

    #: The base points that repay one call of `sums`.
    smallest_batch = 256

    def __init__(self, outputs: Standardised, factor_of: Array) -> None:
        self.outputs, self.factor_of = outputs, factor_of

    def sums(self, points: Array) -> Sums:
        """Totals over these base points, which add up over separate sets of them."""
        raise NotImplementedError

    def indices(self, sums: Sums) -> dict[str, Array]:
        """The indices by name, each with the outputs along its first axis."""
        raise NotImplementedError

    def check(self, runs: Runs) -> None:
        """Refuse runs that this estimator cannot analyse."""

    def noise_limits(self, runs: Runs) -> Array:
        """For runs that were made once, the most of each output's variance that can be noise."""
        return Noise(runs, self.outputs.values).limits(NOTABLE_NOISE)

    def noise_inflation(self, noise: Array) -> dict[str, Array]:
        """The most that noise with these shares of the variance adds to each index."""
        raise NotImplementedError

    def margins(self, estimates: Estimates) -> list[dict[str, Array]]:
        """For each error that no resample shows, its reach below and above each index."""
        return []

    def by_column(self, by_factor: Array) -> Array:
        """From shape (n_factors, n_outputs) to (n_outputs, n_columns)."""
        return by_factor[self.factor_of].T

    def folds(self, size: int) -> list[Array]:
        """Aligned runs of base points."""
        n_base = len(self.outputs.values)
        return [np.arange(span.start, span.stop) for span in spans(n_base, size)]

    def resampled_folds(self, size: int) -> list[Array]:
        """The sets of base points that a resample takes or leaves as one."""
        return self.folds(size)

    def total_sums(self, points: Array | None = None) -> Sums:
        """The sums over these base points, or over all, a few at a time."""
        points = np.arange(len(self.outputs.values)) if points is None else points
        total: Sums = {}
        block = self.outputs.values[0]
        size = min(
            items_per_chunk(4 * block.nbytes),
            max(2 * _CACHED_VALUES // block.size, self.smallest_batch),
        )
        for span in spans(len(points), size):
            part = self.sums(points[span])
            total = {name: total.get(name, 0) + values for name, values in part.items()}
        return total

    def estimates_of(self, sums: Sums) -> Estimates:
        return Estimates(self.indices(sums), self.outputs.deviations)

    @single_threaded_blas()
    def estimate(self) -> Estimates:
        return self.estimates_of(self.total_sums())

    def replicate(self, estimates: Estimates, resamples: Resamples, workers: Workers) -> Estimates:
        """The bootstrap over folds of base points, whose sums are taken once."""
        size = resamples.plan.fold_size
        parts = [self.total_sums(points) for points in self.resampled_folds(size)]
        stacked = {name: np.stack([part[name] for part in parts]) for name in parts[0]}
        counts = [
            np.bincount(points[points % size == 0] // size, minlength=len(parts))
            for points in resamples
        ]
        light, chunks = self._without_runs(), workers.chunks(len(counts))
        done = workers.map(_weighted_estimates, chunks, lambda span: (light, stacked, counts[span]))
        return Estimates.stack([estimates for chunk in done for estimates in chunk])

    def _without_runs(self) -> "Analysis":
        """A copy that can still turn sums into indices, small enough to send to a worker."""
        light = object.__new__(type(self))
        vars(light).update({k: v for k, v in vars(self).items() if not k.startswith("_")})
        outputs = self.outputs
        light.outputs = Standardised(outputs.values[:0], outputs.deviations, outputs.rounding)
        return light


def _weighted_estimates(analysis: Analysis, stacked: Sums, counts: list[Array]) -> list[Estimates]:
    return [
        analysis.estimates_of({name: np.tensordot(c, sums, 1) for name, sums in stacked.items()})
        for c in counts
    ]
