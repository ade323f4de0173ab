"""What training on these runs, and not on others, has cost: as replicates of the indices."""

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

OWN_MODEL_NOTE = (
    "The intervals include the sampling error, and that of training the model again on halves of "
    "the rows. They leave out what the model misses, unless its residuals show that."
)
#: Draws from a polynomial's posterior. They give a standard deviation to within a tenth.
N_DRAWS = 48
# Refits of a polynomial that each leave out a fifth, and of any other model on random halves.
_FIFTHS, HALVES = 5, 16
# A posterior that seems to gain more from the last fifth is too sure of itself. Chosen by
# simulation, on 14 of UQTestFuns' models that the benchmark does not report.
_MOST_SURPLUS = 1.0


def without_each_fifth(n_rows: int, sampling: Sampling) -> list[Array]:
    return [others(n_rows, fold) for fold in folds(n_rows, sampling, _FIFTHS, seed=1)]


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
    def of_polynomial(
        cls,
        estimate: Estimates,
        draws: Sequence[Estimates],
        fifths: Sequence[Estimates],
        growth: float,
    ) -> "TrainingError":
        """The posterior takes its prior for granted, so the jackknife of all of it is added.

        Both are taken about the estimate and not their own means, which counts its bias in. A refit
        differs from the estimate by the error that it has beyond the estimate's. `growth` is the
        ratio of their variances, which the plain jackknife takes to be that of their rows.
        """
        (centre,) = _flat([estimate])
        spread = (_flat(draws) - centre) / np.sqrt(len(draws))
        surplus = np.clip(growth - 1, 1 / (len(fifths) - 1), _MOST_SURPLUS)
        jackknife = (_flat(fifths) - centre) / np.sqrt(len(fifths) * surplus)
        return cls(np.zeros_like(centre), np.vstack([spread, jackknife]))

    @classmethod
    def of_halves(cls, estimate: Estimates, refits: Sequence[Estimates]) -> "TrainingError":
        """Fits to half of the rows spread about as widely as fits to new rows would."""
        found = _flat(refits)
        rows = (found - found.mean(axis=0)) / np.sqrt(len(found) - 1)
        return cls(found.mean(axis=0) - _flat([estimate])[0], rows)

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
    n_halves: int = HALVES,
) -> Estimates:
    """The replicates, plus the error that training on random halves of the rows shows.

    They are NaN if most halves cannot train the model, so that the intervals span every value.
    """
    seeds = resamples.seeds
    parts = [folds(len(training), training.sampling, 2, int(s))[0] for s in seeds[:n_halves]]
    done = workers.map(_try, parts, lambda rows: (refit, training.take(rows)))
    # A half may be too few rows, or lack one of the classes.
    refits = [r for r in done if r is not None and r.deviations.shape == estimate.deviations.shape]
    if len(refits) < max(len(parts) / 2, 2):
        return replicates.unknown()
    error = TrainingError.of_halves(estimate, refits)
    # The spread of fewer refits is less sure.
    widening = stats.t.isf(0.025, n_halves - 1) / stats.t.isf(0.025, HALVES - 1)
    return replace(error, rows=widening * error.rows).added_to(replicates, seeds)
