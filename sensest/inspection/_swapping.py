"""Variance-based indices from swaps between rows, each with what its sampling error needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..core import (
    Array,
    Caching,
    Outputs,
    Variable,
    Workers,
    cached_property,
    collect_warnings,
    factor_numbers,
    single_threaded_blas,
)
from ..given_data import CorrelationRatio, cut_into_bins, usual_bins
from ..variance import Share, SubsetRegressions, clusters, fold_numbers, shared_variances
from ._probe import Probe

# Standard errors by which neighbours must beat bins to be believed.
_CLEARLY = 4


class Exchange(NamedTuple):
    """Each row takes its partner's values."""

    rows: Array
    partners: Array
    weights: Array


@dataclass(frozen=True)
class Swapper(Caching):
    """Estimates a model's indices for any set of columns. A set's seed is its first column's."""

    probe: Probe
    n_repeats: int
    seed: int
    #: Another model's swapper for the same rows, whose terms and links serve this one too.
    like: "Swapper | None" = None

    _not_stored = ("like", "regressions", "variance_influences")

    @cached_property
    def regressions(self) -> SubsetRegressions:
        """Of the model's outputs on the real rows."""
        probe = self.probe
        if self.like is not None:
            return self.like.regressions.with_outputs(probe.standard)
        return SubsetRegressions.of(probe.table, probe.standard, probe.sampling)

    @cached_property
    def _shared_variances(self) -> Array:
        return (
            shared_variances(self.probe.table, self.probe.sampling)
            if self.like is None
            else self.like._shared_variances
        )

    def clusters(self) -> list[list[int]]:
        """Sets of two or more columns that say much about each other."""
        return clusters(self._shared_variances, self.regressions.determined)

    @single_threaded_blas()
    def indices(self, factors: Mapping[str, list[int]], workers: Workers) -> dict[str, Share]:
        """The reliance, the total and the first-order index, each with one row a column."""
        members = list(factors.values())
        self.prepare()
        pairs = list(workers.map(self.reliance_and_total, members, lambda columns: (columns,)))
        failed = [max(reliance.failed, total.failed) for reliance, total in pairs]
        self.probe.report_failures(np.array(failed), members)
        reliances, totals = zip(*pairs, strict=True)
        by_factor = {
            "importances": reliances,
            "reliance": reliances,
            "total_order": totals,
            "first_order": [self.first_order(columns) for columns in members],
        }
        numbers = factor_numbers(factors)
        return {name: Share.stack(shares)[numbers] for name, shares in by_factor.items()}

    def prepare(self) -> None:
        """What all sets of columns share, so that no two threads both make it."""
        _ = self.regressions.explained, self._shared_variances, self.variance_influences

    @cached_property
    def _fold_of(self) -> Array:
        return fold_numbers(len(self.probe), self.probe.sampling)

    def _by_fold(self, rows: Array | slice, values: Array) -> Array:
        folds, count = self._fold_of[rows], self._fold_of.max() + 1
        return np.column_stack([np.bincount(folds, column, count) for column in values.T])

    @cached_property
    def variance_influences(self) -> Array:
        """Of the outputs' variances, which are 1 or 0."""
        squares, weights = self.probe.standard**2, self.probe.weights[:, None] / len(self.probe)
        return self._by_fold(slice(None), weights * (squares - (weights * squares).sum(axis=0)))

    def _rng(self, columns: Sequence[int]) -> np.random.Generator:
        return np.random.default_rng([self.seed, min(columns)])

    def _mean(self, exchanges: Sequence[Exchange], terms: Sequence[Array]) -> Share:
        """A row counts in the error both where it takes a value and where it gives one."""
        rows, partners, weights = (np.concatenate(part) for part in zip(*exchanges, strict=True))
        values = np.vstack(terms)
        failed = np.isnan(values).any(axis=1)
        shares = weights * ~failed
        shares, values = shares / (shares.sum() or 1), np.nan_to_num(values)
        mean = shares @ values
        parts = shares[:, None] * (values - mean)
        influences = self._by_fold(rows, parts) + self._by_fold(partners, parts)
        return Share(mean, influences - mean * self.variance_influences, float(failed.mean()))

    def _shuffles(self, columns: Sequence[int], count: int) -> list[Exchange]:
        rng, rows, weights = self._rng(columns), np.arange(len(self.probe)), self.probe.weights
        orders = (rng.permutation(rows) for _ in range(count))
        return [Exchange(rows, order, weights * weights[order]) for order in orders]

    def _changes(self, columns: Sequence[int], exchanges: Sequence[Exchange]) -> list[Array]:
        return list(
            self.probe.changes(
                columns, [(exchange.rows, exchange.partners) for exchange in exchanges]
            )
        )

    def reliance(self, columns: Sequence[int]) -> Share:
        """Half the mean squared change when these columns are shuffled (Jansen 1999)."""
        exchanges = self._shuffles(columns, self.n_repeats)
        changes = self._changes(columns, exchanges)
        return self._mean(exchanges, [change**2 / 2 for change in changes])

    def _regressed(self, share: Share) -> Share:
        """What the regressions leave of a model is no noise, and may belong to any column."""
        return replace(share, margin=share.margin + 1 - self.regressions.explained)

    def is_independent(self, columns: Sequence[int]) -> bool:
        """Whether these columns show no link to the others."""
        is_linked = np.delete(self._shared_variances[list(columns)], columns, axis=1).any()
        return not is_linked and self.regressions.predictable.isdisjoint(columns)

    def reliance_and_total(self, columns: Sequence[int]) -> tuple[Share, Share]:
        """The reliance and the total, which agree for columns that are unread or independent."""
        reliance = self.reliance(columns)
        if not reliance.value.any() or self.is_independent(columns):
            return reliance, reliance
        total = self._regressed(self.regressions.total([columns])[0])
        return reliance, total.where(reliance.value > 0, reliance)

    def interactions(
        self, columns: Sequence[int], partners: Array | None = None
    ) -> dict[tuple[int, int], Share]:
        """For each pair, all interactions that hold both (Liu and Owen 2006).

        That is a quarter of the mean squared second difference. The first rows take the values of
        their `partners`, and by default all rows are shuffled.
        """
        if len(columns) < 2:
            return {}
        if partners is None:
            exchanges = self._shuffles(columns, -(-self.n_repeats // 4))
        else:
            exchanges = [Exchange(np.arange(len(partners)), partners, np.ones(len(partners)))]
        alone, found = {j: self._changes([j], exchanges) for j in columns}, {}
        for i, j in combinations(columns, 2):
            parts = zip(self._changes([i, j], exchanges), alone[i], alone[j], strict=True)
            found[i, j] = self._mean(exchanges, [(both - a - b) ** 2 / 4 for both, a, b in parts])
        return found

    def additive_and_not(self, column: int) -> tuple[Array, Array]:
        """The reliance in two parts. If two rows exchange values, additive changes cancel."""
        order, weights = self._rng([column]).permutation(len(self.probe)), self.probe.weights
        rows, partners = order, np.roll(order, 1)
        exchange = Exchange(rows, partners, weights[rows] * weights[partners])
        there, back = self.probe.changes([column], [(rows, partners), (partners, rows)])
        whole, joint = (there**2 + back**2) / 4, (there + back) ** 2 / 4
        return self._mean([exchange], [whole - joint]).value, self._mean([exchange], [joint]).value

    @cached_property
    def _correlation_ratios(self) -> Array:
        probe = self.probe
        outputs = Outputs.of(probe.standard, probe.output_names)
        with collect_warnings():
            ratios = CorrelationRatio(nan_policy="keep")
            return ratios.fit(probe.table, outputs, **probe.sampling.metadata).output_importances_

    def first_order(self, columns: Sequence[int]) -> Share:
        """From the predictions alone: for one column their correlation ratio."""
        probe = self.probe
        if len(columns) > 1:
            return self._regressed(self.regressions.closed([columns])[0])
        x = probe.table.part(list(columns)).variables()[0].with_missing_as_value()
        bins = cut_into_bins(x.sampled(probe.sampling), usual_bins(len(probe)))
        means, weights = bins.means(probe.standard)[bins.labels()], probe.weights / len(probe)
        terms, value = means * (2 * probe.standard - means), self._correlation_ratios[:, columns[0]]
        influences = self._by_fold(slice(None), weights[:, None] * (terms - weights @ terms))
        binned = Share(value, influences - value * self.variance_influences)
        fine = self._first_order_of_neighbours(x)
        is_finer = fine.value - _CLEARLY * fine.error > value
        return Share(
            np.where(is_finer, fine.value, value),
            np.where(is_finer, fine.influences, binned.influences),
        )

    def _first_order_of_neighbours(self, x: Variable) -> Share:
        """From rows that are next in x. It is noisy, but sees weekdays in a column of dates."""
        probe, shuffled = self.probe, self._rng([0]).permutation(len(self.probe))
        rows = shuffled[np.argsort(x.values[shuffled], kind="stable")]
        before, after = np.r_[rows[1], rows[:-1]], np.r_[rows[1:], rows[-2]]
        tied_before, tied_after = (x.values[own] == x.values[rows] for own in (before, after))
        partners = np.asarray(np.where(tied_before & ~tied_after, before, after))
        weights = probe.weights[rows] * probe.weights[partners]
        groups = probe.sampling.groups
        if groups is not None:
            weights = weights * (groups.codes[rows] != groups.codes[partners])
        terms = (probe.standard[rows] - probe.standard[partners]) ** 2 / 2
        left = self._mean([Exchange(rows, partners, weights)], [terms])
        usable = (np.count_nonzero(weights) > len(rows) / 2) & (probe.scale.deviations > 0)
        return Share((1 - left.value) * usable, -left.influences)
