"""Variance shares under any dependence, by regression on subsets of the columns.

The closed index of a set is the R² of the best prediction of y from its columns. That needs no
law of the inputs, and no prediction away from the real rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import comb

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc

from ..core import Array, Sampling, Table, Workers, cached_property, single_threaded_blas, some_rows
from ..surrogates import Scale, sets_sharing_rows
from ._least_squares import SubsetLeastSquares
from ._share import Share, fold_numbers

Columns = Sequence[int]
# More rows would lower no error below that of the terms. With many outputs there are fewer.
_MOST_ROWS, _MOST_VALUES, _FEWEST_ROWS = 32_768, 400_000, 2000
# Up to so many factors, every set is regressed. Beyond, up to so many orders and their reverses.
_MOST_ENUMERATED, _ORDERS = 8, 32
# What the terms may miss of a set's best prediction, as a share of an index and of the variance.
_RELATIVE_MARGIN, _MARGIN = 0.02, 0.003
# A column of which others leave less counts as determined by them.
_DETERMINED = 0.01


def _symmetric_chains(k: int) -> Iterator[tuple[list[int], list[int]]]:
    """Chains that hold each subset of k things once: the smallest set, and what is added in turn.

    This is Greene and Kleitman's bracketing, with a member as a closing bracket.
    """
    for mask in range(2**k):
        members, unmatched = [], []
        for j in range(k):
            if not mask >> j & 1:
                unmatched.append(j)
            elif unmatched:
                unmatched.pop()
                members.append(j)
            else:
                break
        else:
            yield members, unmatched


@dataclass(frozen=True)
class SubsetRegressions:
    """Shares of the variance that all columns together explain, for any sets of them.

    `parts` are the fits, each with the numbers of the outputs that share its rows.
    """

    parts: list[tuple[list[int], SubsetLeastSquares]]
    rows: Array
    n_columns: int
    deviations: Array

    @classmethod
    @single_threaded_blas()
    def of(cls, table: Table, Y: Array, sampling: Sampling) -> "SubsetRegressions":
        """NaN in the table is a value of its own. In Y it leaves that output's row out."""
        most = int(np.clip(_MOST_VALUES // Y.shape[1], _FEWEST_ROWS, _MOST_ROWS))
        rows = some_rows(len(Y), most)
        X, Y, sampling = table.to_matrix(rows), Y[rows], sampling.take(rows)
        fold_of = fold_numbers(len(X), sampling)
        parts, deviations = [], np.empty(Y.shape[1])
        for outputs in sets_sharing_rows(np.nan_to_num(X, nan=np.inf), np.isnan(Y)):
            kept = np.flatnonzero(~np.isnan(Y[:, outputs]).any(axis=1))
            own, values = sampling.take(kept), Y[kept][:, outputs]
            scale = Scale.of(values, own.row_weights(len(kept)), log=False)
            deviations[outputs] = scale.deviations
            data = X[kept], table.categorical, scale.forward(values), own
            parts.append((outputs, SubsetLeastSquares.of(*data, fold_of[kept], fold_of.max() + 1)))
        return cls(parts, rows, table.n_columns, deviations)

    def with_outputs(self, Y: Array) -> "SubsetRegressions":
        """The same terms for other outputs of the same table, neither of which has NaN."""
        ((_, fit),) = self.parts
        scale = Scale.of(Y[self.rows], fit.sampling.row_weights(len(self.rows)), log=False)
        part = list(range(Y.shape[1])), fit.with_outputs(scale.forward(Y[self.rows]))
        return replace(self, parts=[part], deviations=scale.deviations)

    def _left(self, chain: Sequence[Columns], additive: bool = False) -> Array:
        """As `LeastSquares.left`, for all outputs."""
        n_folds = self.parts[0][1].n_folds
        left = np.empty((1 + n_folds, len(chain), len(self.deviations)))
        for outputs, fit in self.parts:
            left[..., outputs] = fit.left(chain, additive=additive)
        return left

    @single_threaded_blas()
    def _left_by_chains(
        self, chains: Sequence[Sequence[Columns]], workers: Workers | None, additive: bool = False
    ) -> list[Array]:
        return list((workers or Workers(1)).map(self._left, chains, lambda c: (c, additive)))

    @cached_property
    def _ends(self) -> Array:
        """What no column leaves, and what all leave."""
        return self._left_by_chains([[[], range(self.n_columns)]], None)[0]

    @property
    def explained(self) -> Array:
        """For each output, the share of its variance that all columns explain."""
        whole, left = self._ends[0]
        return np.where(whole > 0, 1 - left / np.where(whole > 0, whole, 1), 1).clip(0, 1)

    @property
    def variance_influences(self) -> Array:
        """Each fold's part in the relative error of the outputs' variances."""
        return self._ends[1:, 0]

    @property
    def determined(self) -> list[list[int]]:
        """The sets of columns in which one is a function of the others, or nearly so."""
        links = np.zeros((self.n_columns, self.n_columns), dtype=bool)
        for prediction in self.parts[0][1].predictions:
            links[prediction.column, prediction.sources] |= (
                prediction.unexplained_in_bulk < _DETERMINED
            )
        sets = connected_components(links, directed=False)[1]
        return [np.flatnonzero(sets == s).tolist() for s in np.flatnonzero(np.bincount(sets) > 1)]

    @property
    def predictable(self) -> set[int]:
        """The columns that others predict well, and those others."""
        return {j for p in self.parts[0][1].predictions for j in (p.column, *p.sources.tolist())}

    def _share(self, variances: Array, sets: Sequence[Columns]) -> Share:
        """From variances above their influences, to shares of the explained variance."""
        explained = (self._ends[:, 0] - self._ends[:, 1])[:, None]
        is_known = explained[0] > 1e-9
        divisor = np.where(is_known, explained[0], np.inf)
        value = (variances[0] / divisor).clip(0, 1)
        influences = (variances[1:] - value * explained[1:]) / divisor
        margin = _RELATIVE_MARGIN * value + _MARGIN + 1 / len(self.rows)
        for outputs, fit in self.parts:
            is_untried = [fit.terms.untried[list(columns)].any() for columns in sets]
            margin[np.ix_(np.flatnonzero(is_untried), np.array(outputs))] = 1
        return Share(value, influences, margin=margin * is_known)

    def _others(self, columns: Columns) -> list[int]:
        return sorted(set(range(self.n_columns)).difference(columns))

    def closed(self, sets: Sequence[Columns], workers: Workers | None = None) -> Share:
        """What each set explains alone, with all that it tells about the other columns."""
        left = np.hstack(self._left_by_chains([[columns] for columns in sets], workers))
        return self._share(self._ends[:, :1] - left, sets)

    def total(
        self, sets: Sequence[Columns], workers: Workers | None = None, *, additive: bool = False
    ) -> Share:
        """What is lost without each set. With `additive`, in a regression with no interactions."""
        chains = [[self._others(columns), columns] for columns in sets]
        left = np.stack(self._left_by_chains(chains, workers, additive), axis=1)
        return self._share(left[:, :, 0] - left[:, :, 1], sets)

    def nested_totals(self, first: Columns, further: Sequence[Columns]) -> Share:
        """What is lost without the `first` columns, and each further set in turn."""
        sets = list(accumulate(further, lambda lost, more: [*lost, *more], initial=first))[1:]
        (left,) = self._left_by_chains([[self._others(sets[-1]), *further[::-1], first]], None)
        return self._share(left[:, : len(further)][:, ::-1] - left[:, -1:], sets)

    def shapley(self, factors: Sequence[Columns], workers: Workers | None = None) -> Share:
        """Each factor's mean gain over all orders in which the factors can become known."""
        if len(factors) <= _MOST_ENUMERATED:
            share = self._share(self._enumerated(factors, workers), factors)
        else:
            share = self._sampled(factors, workers)
        # Cutting the negative ones to 0 has raised their sum.
        return replace(share, value=share.value / np.maximum(share.value.sum(axis=0), 1))

    def _enumerated(self, factors: Sequence[Columns], workers: Workers | None) -> Array:
        k, chains, sets = len(factors), [], []
        for first, added in _symmetric_chains(k):
            chains.append([[j for f in first for j in factors[f]], *(factors[f] for f in added)])
            sets += [np.isin(range(k), first + added[:n]) for n in range(len(added) + 1)]
        # Shapley's weight of a set of each size, for a factor that joins it.
        joining = np.array([1 / (k * comb(k - 1, size)) for size in range(k)] + [0])
        sizes = np.sum(sets, axis=1, keepdims=True)
        weights = np.where(sets, -joining[sizes - 1], joining[sizes])
        return np.einsum("sf,nso->nfo", weights, np.hstack(self._left_by_chains(chains, workers)))

    def _sampled(self, factors: Sequence[Columns], workers: Workers | None) -> Share:
        """An order and its reverse together are exact for effects of one or two factors."""
        orders = np.argsort(qmc.Sobol(len(factors), rng=0).random(_ORDERS), axis=1)
        orders = np.stack([orders, orders[:, ::-1]], axis=1).reshape(-1, len(factors))
        total, estimates = np.zeros(1), []
        for some in np.array_split(orders, 4):
            chains = [[[], *(factors[f] for f in order)] for order in some]
            for order, left in zip(some, self._left_by_chains(chains, workers), strict=True):
                gains = -np.diff(left, axis=1)[:, np.argsort(order)]
                total = total + gains
                estimates.append(gains[0])
            pairs = np.reshape(estimates, (-1, 2, *gains[0].shape)).mean(axis=1)
            errors = (pairs - pairs.mean(axis=0)) / (len(pairs) * np.maximum(self.explained, 1e-9))
            share = self._share(total / len(estimates), factors)
            # Further orders would only lower an error that is small beside the others.
            if (np.linalg.norm(errors, axis=0) <= np.hypot(share.error, share.margin) / 3).all():
                break
        return replace(share, influences=np.vstack([share.influences, errors]))
