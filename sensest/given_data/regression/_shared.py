"""What both regression measures use: standardised columns, and the wild bootstrap."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...core import (
    Array,
    MonteCarloTest,
    Sampling,
    Variable,
    extreme_share,
    items_per_chunk,
    spans,
    standardize,
)
from ...surrogates import LeastSquares, group_sums

# A residual variance below this is the rounding of a perfect fit to single-precision data.
_PERFECT = 1e-13


def _standard_column(values: Array, weights: Array | None, rank: bool) -> Array:
    if rank:
        values = Variable(np.ascontiguousarray(values)).sampled(Sampling(weights)).midranks()
    return standardize(values, weights)[0]


@dataclass(frozen=True)
class Columns:
    """Standardised columns. Those of one input are uncorrelated, and a constant one is zeros.

    The first ones are the inputs in order, with their mean in place of a missing value. Then come
    the indicators of the missing values.
    """

    values: Array
    owners: Array
    is_indicator: Array

    @classmethod
    def of(cls, X: Array, weights: Array | None, rank: bool = False) -> "Columns":
        missing = np.isnan(X)
        incomplete = np.asarray(missing.any(axis=0))
        values = np.zeros((X.shape[1] + incomplete.sum(), len(X)))
        for j, column in enumerate(X.T):
            if not incomplete[j]:
                values[j] = _standard_column(column, weights, rank)
            elif not missing[:, j].all():
                rows = np.flatnonzero(~missing[:, j])
                own = Sampling(weights).take(rows).weights
                share = np.average(~missing[:, j], weights=weights)
                values[j, rows] = _standard_column(column[rows], own, rank) / np.sqrt(share)
        for place, j in enumerate(np.flatnonzero(incomplete).tolist(), start=X.shape[1]):
            values[place] = standardize(1.0 * missing[:, j], weights)[0]
        owners = np.concatenate([np.arange(X.shape[1]), np.flatnonzero(incomplete)])
        return cls(values.T, owners, np.arange(len(owners)) >= X.shape[1])

    def take(self, chosen: Array) -> "Columns":
        return Columns(self.values[:, chosen], self.owners[chosen], self.is_indicator[chosen])

    @property
    def varying(self) -> Array:
        return np.asarray(self.values.any(axis=0))

    def by_input(self) -> Iterator[tuple[int, Array]]:
        """Each input's number, and a mask of its columns."""
        return ((int(j), self.owners == j) for j in np.unique(self.owners))


class Contrast:
    """Whether some columns add anything to the others in the fit to one output.

    For the wild bootstrap, the residuals of the fit without those columns keep their rows, and so
    their weights and their dependence. Only their signs are drawn, one for each independent unit.
    """

    def __init__(self, fit: LeastSquares, columns: Array) -> None:
        own, rest = fit.split(columns)
        self.sampling, self.residuals = fit.sampling, rest.residuals
        # An exact fit leaves nothing to explain, and collinear columns nothing to explain it with.
        self.is_testable = bool(own.size and np.mean(rest.residuals**2) > _PERFECT)
        # Many terms absorb much of what a group shares. Its left-out residuals still have it.
        self._own, self._rest, self._errors = own, rest.with_constant, rest.left_out
        self._refit = group_sums(self._rest * self._errors, self.sampling)
        self._shrinkage = np.sum(rest.y * self._errors) / max(np.sum(self._errors**2), _PERFECT)
        scores = group_sums(own * self.residuals, self.sampling)
        self.n_units, lengths = len(scores), np.sum(scores**2, axis=1)
        variance = 2 * (np.sum((scores.T @ scores) ** 2) - lengths @ lengths)
        self.is_testable &= bool(variance > _PERFECT * lengths.sum() ** 2)
        self._spread = np.sqrt(variance) / lengths.sum() if self.is_testable else 1.0

    def observed(self) -> Array:
        return self._measure(self.residuals)

    def flipped(self, signs: Array) -> Array:
        """The same for each column of signs. A draw is fitted again, as the data were."""
        groups = self.sampling.groups
        errors = self._errors * (signs if groups is None else signs[groups.codes])
        errors -= self._rest @ (self._refit.T @ signs)
        measured = self._measure(errors)
        measured[1:] *= max(self._shrinkage, 0)
        return measured

    def _measure(self, residuals: Array) -> Array:
        """The studentised statistic, the R² that the columns add, and the part that is noise."""
        explained = np.sum((self._own.T @ residuals) ** 2, axis=0)
        if self.sampling.groups is None:
            noise = np.sum(self._own**2, axis=1) @ residuals**2
        else:
            scores = (group_sums(own[:, None] * residuals, self.sampling) for own in self._own.T)
            noise = np.sum([np.sum(score**2, axis=0) for score in scores], axis=0)
        ratio = np.divide(explained, noise, out=np.zeros_like(noise), where=noise > 0)
        # The ratio cannot pass the number of units. On this scale its tail is a chi-square's.
        stretched = -self.n_units * np.log(np.maximum(1 - ratio / self.n_units, _PERFECT))
        statistic = (stretched - 1) / self._spread
        return np.stack([statistic, explained / len(residuals), noise / len(residuals)])


def wild_bootstrap_test(
    contrasts: Sequence[Contrast],
    importance: Callable[[Array, Array], Array],
    test: MonteCarloTest,
    rng: np.random.Generator,
) -> Array:
    """The p-value and the noise floor of one input, which counts if any of its contrasts does.

    `importance` maps the added R² and its noise on the data, and then on the draws, to the draws'
    importances. Both have the shape (2, n_contrasts, count).
    """
    contrasts = [contrast for contrast in contrasts if contrast.is_testable]
    if not contrasts:
        return np.array([1.0, 0.0])
    n_units, residuals = contrasts[0].n_units, contrasts[0].residuals[:, 0]

    def evaluate(signs: Array) -> Array:
        return np.stack([contrast.flipped(signs) for contrast in contrasts], axis=1)

    def draw(count: int) -> Array:
        sizes = (c.stop - c.start for c in spans(count, items_per_chunk(32 * len(residuals))))
        signs = (2.0 * rng.integers(2, size=(n_units, k), dtype=np.int8) - 1 for k in sizes)
        null = np.concatenate([evaluate(some) for some in signs], axis=-1)
        return np.stack([null[0].max(axis=0), importance(observed[1:], null[1:])])

    observed = np.stack([contrast.observed() for contrast in contrasts], axis=1)
    return test(
        observed[0].max(axis=0),
        draw,
        smooth_tail=not extreme_share(residuals)[0],
        n_units=n_units,
        least_pvalue=0.5 ** (n_units - 1),
    )[:, 0]
