"""Variance-based indices from swaps between rows, each with what its sampling error needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..core import Array, Outputs, Table, Variable, collect_warnings, lazy
from ..given_data import CorrelationRatio, cut_into_bins, usual_bins
from ..surrogates import folds
from ._alike import AlikeRows, Trade
from ._probe import Probe

# Rows are summed in so many random folds, which give a standard error to within 6%.
_FOLDS = 128
# Standard errors by which neighbours must beat bins to be believed.
_CLEARLY = 4


@dataclass(frozen=True)
class Share:
    """A share of each output's variance.

    `influences` has each fold's part in its error, one row a fold. `failed` is the share of the
    swaps on which the model gave no number.
    """

    value: Array
    influences: Array
    failed: float = 0.0

    @property
    def error(self) -> Array:
        return np.sqrt((self.influences**2).sum(axis=0))


@dataclass(frozen=True)
class Swapper:
    """Estimates a model's indices for any set of columns. A set's seed is its first column's."""

    probe: Probe
    n_repeats: int
    seed: int
    #: If given, keeps each set of columns' trades for other models on the same rows.
    kept: dict[Any, Any] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("probe", "n_repeats", "seed")}

    @lazy
    def alike(self) -> AlikeRows:
        return AlikeRows(self.probe.table, self.probe.sampling, self.n_repeats, self.seed)

    def prepare(self) -> None:
        """What all sets of columns share, so that no two threads both make it."""
        _ = self.kept or self.alike, self.variance_influences

    @lazy
    def _fold_of(self) -> Array:
        numbers = np.empty(len(self.probe), dtype=np.intp)
        for number, rows in enumerate(folds(len(numbers), self.probe.sampling, _FOLDS, self.seed)):
            numbers[rows] = number
        return numbers

    def _by_fold(self, rows: Array | slice, values: Array) -> Array:
        folds, count = self._fold_of[rows], self._fold_of.max() + 1
        return np.column_stack([np.bincount(folds, column, count) for column in values.T])

    @lazy
    def variance_influences(self) -> Array:
        """Of the outputs' variances, which are 1 or 0."""
        squares, weights = self.probe.standard**2, self.probe.weights[:, None] / len(self.probe)
        return self._by_fold(slice(None), weights * (squares - (weights * squares).sum(axis=0)))

    def _rng(self, columns: Sequence[int]) -> np.random.Generator:
        return np.random.default_rng([self.seed, min(columns)])

    def _mean(self, trades: Sequence[Trade], terms: Sequence[Array]) -> Share:
        """A row counts in the error both where it takes a value and where it gives one."""
        rows, partners, _, weights = (np.concatenate(part) for part in zip(*trades, strict=True))
        values = np.vstack(terms)
        failed = np.isnan(values).any(axis=1)
        shares = weights * ~failed
        shares, values = shares / (shares.sum() or 1), np.nan_to_num(values)
        mean = shares @ values
        parts = shares[:, None] * (values - mean)
        influences = self._by_fold(rows, parts) + self._by_fold(partners, parts)
        return Share(mean, influences - mean * self.variance_influences, float(failed.mean()))

    def _shuffles(self, columns: Sequence[int], count: int) -> list[Trade]:
        rng, rows, weights = self._rng(columns), np.arange(len(self.probe)), self.probe.weights
        orders = (rng.permutation(rows) for _ in range(count))
        return [Trade(rows, order, order, weights * weights[order]) for order in orders]

    def _changes(self, columns: Sequence[int], trades: Sequence[Trade]) -> list[Array]:
        return list(self.probe.changes(columns, [(trade.rows, trade.holders) for trade in trades]))

    def _jansen(self, columns: Sequence[int], trades: Sequence[Trade]) -> Share:
        return self._mean(trades, [change**2 / 2 for change in self._changes(columns, trades)])

    def reliance(self, columns: Sequence[int]) -> Share:
        return self._jansen(columns, self._shuffles(columns, self.n_repeats))

    def total(self, columns: Sequence[int]) -> Share:
        kept = {} if self.kept is None else self.kept
        if (key := tuple(columns)) not in kept:
            kept[key] = self.alike.trades(columns, self._rng(columns))
        return self._jansen(columns, kept[key])

    def both(self, columns: Sequence[int]) -> tuple[Share, Share]:
        """A column that the model does not read needs no search for rows that are alike."""
        reliance = self.reliance(columns)
        return reliance, self.total(columns) if reliance.value.any() else reliance

    def interactions(self, columns: Sequence[int]) -> dict[tuple[int, int], Share]:
        """For each pair, all interactions that hold both, under shuffles (Liu and Owen 2006)."""
        if len(columns) < 2:
            return {}
        trades = self._shuffles(columns, -(-self.n_repeats // 4))
        alone, found = {j: self._changes([j], trades) for j in columns}, {}
        for i, j in combinations(columns, 2):
            parts = zip(self._changes([i, j], trades), alone[i], alone[j], strict=True)
            found[i, j] = self._mean(trades, [(both - a - b) ** 2 / 4 for both, a, b in parts])
        return found

    def additive_and_not(self, column: int) -> tuple[Array, Array]:
        """The reliance in two parts. If two rows exchange values, additive changes cancel."""
        order, weights = self._rng([column]).permutation(len(self.probe)), self.probe.weights
        rows, partners = order, np.roll(order, 1)
        trade = Trade(rows, partners, partners, weights[rows] * weights[partners])
        there, back = self.probe.changes([column], [(rows, partners), (partners, rows)])
        whole, joint = (there**2 + back**2) / 4, (there + back) ** 2 / 4
        return self._mean([trade], [whole - joint]).value, self._mean([trade], [joint]).value

    def _ratios(self, table: Table, **options: Any) -> Array:
        probe = self.probe
        outputs = Outputs([Variable(y.copy()) for y in probe.standard.T], probe.output_names)
        with collect_warnings():
            ratios = CorrelationRatio(nan_policy="keep", **options)
            return ratios.fit(table, outputs, **probe.sampling.metadata).output_importances_

    @lazy
    def _correlation_ratios(self) -> Array:
        return self._ratios(self.probe.table)

    def first_order(self, columns: Sequence[int]) -> Share:
        """From the predictions alone: for one column their correlation ratio."""
        probe = self.probe
        if len(columns) > 1:
            return self._first_order_of_set(columns)
        x = probe.table.part(list(columns)).variables()[0].with_gaps_as_a_value()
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
        if (groups := probe.sampling.groups) is not None:
            weights = weights * (groups.codes[rows] != groups.codes[partners])
        terms = (probe.standard[rows] - probe.standard[partners]) ** 2 / 2
        left = self._mean([Trade(rows, partners, partners, weights)], [terms])
        usable = (np.count_nonzero(weights) > len(rows) / 2) & (probe.scale.deviations > 0)
        return Share((1 - left.value) * usable, -left.influences)

    def _first_order_of_set(self, columns: Sequence[int]) -> Share:
        """What is left of the variance between rows that are alike in these columns."""
        probe, shares = self.probe, []
        for output in probe.standard.T:
            table = probe.table.part(list(columns)).with_column(output)
            alike = AlikeRows(table, probe.sampling, min(self.n_repeats, 4), self.seed)
            trades = alike.trades([len(columns)], self._rng(columns))
            terms = [
                (probe.standard[t.rows] - probe.standard[t.holders[:, 0]]) ** 2 / 2 for t in trades
            ]
            shares.append(self._mean(trades, terms))
        left = np.array([share.value[place] for place, share in enumerate(shares)])
        influences = np.array([share.influences[:, place] for place, share in enumerate(shares)]).T
        # That errs low, and so does the correlation ratio of the four strongest members.
        order = np.argsort(-self._correlation_ratios[:, columns].sum(axis=0), kind="stable")
        members = probe.table.part([columns[place] for place in order[:4]])
        ratios = self._ratios(members, feature_groups={"set": range(members.n_columns)})[:, 0]
        return Share(np.maximum(1 - left, ratios) * (probe.scale.deviations > 0), -influences)
