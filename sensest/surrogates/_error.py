"""The error that training on these rows, and not on others, has cost the indices.

A `TrainingError` is a normal law, from which replicates are drawn. It is found from a polynomial's
posterior and a jackknife, or for any other model from refits to halves of the rows.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..core import (
    SAMPLE_CODES,
    Array,
    Estimates,
    Resamples,
    Sampling,
    Workers,
    also_ignoring,
    collect_warnings,
)
from ._runs import folds, others
from ._training import Training

#: Draws from a polynomial's posterior. They give a standard deviation to within a tenth.
N_DRAWS = 48
# Any model but a polynomial is trained again on so many random halves of the rows.
_HALVES = 16
# With more values of y, half as many will do: the fits are dear, and their error is small.
_MANY_VALUES = 1500


def without_each_fifth(n_rows: int, sampling: Sampling) -> list[Array]:
    return [others(n_rows, fold) for fold in folds(n_rows, sampling, 5, seed=1)]


def _flat(samples: Sequence[Estimates]) -> Array:
    """One row a sample."""
    parts = ([*each.indices.values(), each.deviations] for each in samples)
    return np.array([np.concatenate([values.ravel() for values in part]) for part in parts])


@dataclass(frozen=True)
class TrainingError:
    """A normal law for all of an estimate's numbers. Its covariance is `rows.T @ rows`."""

    mean: Array
    rows: Array

    @classmethod
    def of_jackknife(
        cls, estimate: Estimates, fifths: Sequence[Estimates], growth: float
    ) -> "TrainingError":
        """What a polynomial's posterior lacks, since it trusts its prior.

        With the estimate e, the variance is ``mean (refit - e)² / (g - 1)``. Each refit lacks a
        fifth of the runs, and `growth` g is its posterior variance over that of the whole fit. The
        plain jackknife has g = 5/4, but a polynomial's error falls faster than 1 / n. Deviations
        from e, and not from their own mean, count a bias in.
        """
        # A posterior that seems to halve its variance with the last fifth is too sure of itself.
        excess = np.clip(growth - 1, 1 / (len(fifths) - 1), 1)
        return cls.about(estimate, fifths, excess**-0.5)

    @classmethod
    def of_halves(cls, estimate: Estimates, refits: Sequence[Estimates]) -> "TrainingError":
        """Fits to half of the rows spread about as widely as fits to new rows would."""
        found = _flat(refits)
        rows = (found - found.mean(axis=0)) / np.sqrt(len(found) - 1)
        return cls(found.mean(axis=0) - _flat([estimate])[0], rows)

    @classmethod
    def about(
        cls, centre: Estimates, found: Sequence[Estimates], factor: float = 1.0
    ) -> "TrainingError":
        """The root mean square of their differences from the centre, times a factor."""
        differences = np.nan_to_num(_flat([centre, *found]) - _flat([centre]))[1:]
        return cls(np.zeros(differences.shape[1]), differences * factor / np.sqrt(len(found) or 1))

    def __add__(self, other: "TrainingError") -> "TrainingError":
        return TrainingError(self.mean + other.mean, np.vstack([self.rows, other.rows]))

    def or_larger(self, other: "TrainingError") -> "TrainingError":
        """For each number, whichever of the two has the larger variance."""
        is_own = np.sum(self.rows**2, axis=0) >= np.sum(other.rows**2, axis=0)
        return TrainingError(self.mean, np.vstack([self.rows * is_own, other.rows * ~is_own]))

    def added_to(self, replicates: Estimates, seeds: Array) -> Estimates:
        white = np.random.default_rng(seeds).standard_normal((len(seeds), len(self.rows)))
        before = [*replicates.indices.values(), replicates.deviations]
        ends = np.cumsum([values[0].size for values in before])[:-1]
        errors = np.split(self.mean + white @ self.rows, ends, axis=1)
        *indices, deviations = (
            values + error.reshape(values.shape)
            for values, error in zip(before, errors, strict=True)
        )
        named = dict(zip(replicates.indices, indices, strict=True))
        return replace(replicates, indices=named, deviations=np.abs(deviations))


def _try(refit: Callable[[Training], Estimates], training: Training) -> Estimates | None:
    # The whole table has been checked and put right.
    with collect_warnings(), also_ignoring(SAMPLE_CODES), suppress(ValueError):
        return refit(training)
    return None


def with_refits(
    replicates: Estimates,
    estimate: Estimates,
    refit: Callable[[Training], Estimates],
    training: Training,
    resamples: Resamples,
    workers: Workers,
    is_dear: bool = False,
) -> Estimates:
    """The replicates, plus the error that training on random halves of the rows shows.

    They are NaN if most halves cannot train the model, so that the intervals span every value.
    """
    seeds, n_halves = resamples.seeds, _HALVES
    if is_dear or len(training) * len(estimate.deviations) > _MANY_VALUES:
        n_halves //= 2
    parts = [folds(len(training), training.sampling, 2, int(s))[0] for s in seeds[:n_halves]]
    done = workers.map(_try, parts, lambda rows: (refit, training.take(rows)))
    # A half may be too few rows, or lack one of the classes.
    refits = [r for r in done if r is not None and r.deviations.shape == estimate.deviations.shape]
    if len(refits) < max(len(parts) / 2, 2):
        return replicates.unknown()
    error = TrainingError.of_halves(estimate, refits)
    # The spread of fewer refits is less sure.
    widening = stats.t.isf(0.025, n_halves - 1) / stats.t.isf(0.025, _HALVES - 1)
    return replace(error, rows=widening * error.rows).added_to(replicates, seeds)
