"""Find rows that are alike in all columns but some, so that swapping those redraws them.

A ridge regression predicts the swapped columns from the others, and a randomised tree that is grown
on half of the rows sorts the other half into leaves. Within a leaf, neighbours in the prediction
trade values. No row's own value has a say in who its neighbour is.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.special import ndtri

from ..core import Array, Sampling, Table, Variable, standardize
from ..surrogates import folds, others

# Rows in a leaf of the growing half. Fewer would leave many rows of the other half alone.
_LEAF_ROWS = 8
# Judgements about time: the levels with an indicator, the columns up to which curves and products
# of two are among the regressors, and the columns and targets of a tree.
_MOST_LEVELS, _CURVED_COLUMNS, _PAIRED_COLUMNS, _TREE_COLUMNS, _TARGETS = 48, 150, 12, 16, 4
# The ridge, for each regressor. It leaves an exact relation exact but for a thousandth or so.
# Curves and products are held back more.
_RIDGE, _CURVE_PENALTY = 0.05, 10.0
# A curve or a product stays from three standard errors on.
_EVIDENCE = 9.0
# Predictions get this much of their own error as noise, so that each repeat finds other neighbours.
# It adds at most its square, a hundredth, to a total.
_BLUR = 0.1
# A level's mean from fewer rows is mostly its rows' own values.
_FEWEST_IN_LEVEL = 3
# A judgement: a value in a twentieth of the rows is a level, such as none or a limit.
_COMMON_VALUE = 0.05
# A judgement: columns are one group from a correlation of about 0.7.
_GROUPED = 0.5


class _Half(NamedTuple):
    grown: Array
    swapped: Array
    gram: Array
    inverse: Array


class _Regression(NamedTuple):
    """The best predicted target is first. `parts` has each column's weight in the predictions."""

    targets: Array
    predicted: Array
    owners: Array
    parts: Array


class Trade(NamedTuple):
    """Each row takes its partner's values, or for each column those of a holder near them."""

    rows: Array
    partners: Array
    holders: Array
    weights: Array


def _is_continuous(x: Variable) -> bool:
    """With no gap, and no value so common that a row next to it would be of another kind."""
    common = np.diff(x.run_edges).max() > max(_COMMON_VALUE * x.size, 2)
    return not (x.categorical or common or x.is_constant) and bool(np.isfinite(x.values).all())


def _features(x: Variable, curved: bool) -> tuple[list[Array], list[Array]]:
    """A column's plain regressors, which are also what is predicted of it, and its curves."""
    missing = x.missing()
    plain = [missing.astype(float)] * bool(missing.any())
    present = Variable(x.values[~missing])
    if present.is_constant:
        return plain, []
    if x.categorical:
        levels, counts = np.unique(present.values, return_counts=True)
        common = np.argsort(-counts, kind="stable")[: _MOST_LEVELS if len(levels) > 2 else 1]
        return [*plain, *(x.values == levels[common[counts[common] > 1], None])], []
    scores, values = np.zeros((2, x.size))
    scores[~missing] = ndtri(present.midranks())
    if len(present.run_edges) <= 3:
        return [*plain, scores], []
    finite = np.isfinite(x.values)
    values[finite] = standardize(x.values[finite])[0] if finite.any() else 0
    return [*plain, scores, values], [scores**2, scores**2 * scores] * curved


class AlikeRows:
    """The regressors of a table, and their fits on each of some halves of its rows."""

    def __init__(self, table: Table, sampling: Sampling, n_repeats: int, seed: int) -> None:
        variables, n, k = table.variables(), table.n_rows, table.n_columns
        self._sampling, self._n_columns = sampling, k
        self._codes = {j: x for j, x in enumerate(variables) if x.categorical}
        self._orders = {j: x.order for j, x in enumerate(variables) if _is_continuous(x)}
        regressors: list[tuple[Array, tuple[int, int], bool]] = []
        self._scores = np.zeros((n, k), dtype=np.float32)
        for j, x in enumerate(variables):
            plain, curves = _features(x, k <= _CURVED_COLUMNS)
            regressors += [
                (z, (j, j), place < len(plain)) for place, z in enumerate(plain + curves)
            ]
            # A gap sorts last.
            self._scores[:, j] = ndtri(Variable(np.where(x.missing(), np.inf, x.values)).midranks())
        numeric = [j for j, x in enumerate(variables) if not x.categorical]
        for i, j in combinations(numeric, 2) if len(numeric) <= _PAIRED_COLUMNS else ():
            regressors.append((self._scores[:, i] * self._scores[:, j], (i, j), False))
        self._Z = np.zeros((n, len(regressors)))
        for place, (z, _, _) in enumerate(regressors):
            self._Z[:, place] = standardize(z.astype(float))[0]
        self._owners = np.array([owners for _, owners, _ in regressors], dtype=int).reshape(-1, 2)
        self._is_plain = np.array([is_plain for *_, is_plain in regressors], dtype=bool)
        ridge = np.diag(_RIDGE * len(regressors) * np.where(self._is_plain, 1, _CURVE_PENALTY))
        self._halves = []
        for repeat in range(n_repeats):
            grown = folds(n, sampling, 2, seed + repeat // 2)[repeat % 2]
            gram = self._Z[grown].T @ self._Z[grown] + ridge
            self._halves.append(_Half(grown, others(n, grown), gram, np.linalg.inv(gram)))

    def _regression(self, columns: Sequence[int], half: _Half) -> _Regression:
        """Of these columns' plain regressors on those of all other columns."""
        is_own, (grown, _, gram, inverse) = np.isin(self._owners, columns).any(axis=1), half
        own = np.flatnonzero(is_own)
        plain = self._is_plain[own]
        # From the inverse of all regressors' Gram matrix, with no new solve of its size.
        left = np.linalg.inv(inverse[np.ix_(own, own)])
        coefficients = -inverse[:, own] @ left[:, plain]
        coefficients[own] = 0
        if not self._is_plain.all():  # a needless regressor adds its own error to every total
            spread = inverse.diagonal() - ((inverse[:, own] @ left) * inverse[:, own]).sum(axis=1)
            noise = np.outer(spread, left.diagonal()[plain] / len(grown))
            kept = ~is_own & (self._is_plain | (coefficients**2 > _EVIDENCE * noise).any(axis=1))
            coefficients[:] = 0
            coefficients[kept] = np.linalg.solve(
                gram[np.ix_(kept, kept)], gram[np.ix_(kept, own[plain])]
            )
        targets, predicted = self._Z[:, own[plain]], self._Z @ coefficients
        order = np.argsort(((targets - predicted)[grown] ** 2).sum(axis=0))
        parts = np.bincount(self._owners[:, 0], (coefficients**2).sum(axis=1), self._n_columns)
        return _Regression(
            targets[:, order], predicted[:, order], self._owners[own[plain][order], 0], parts
        )

    def _tree_inputs(self, chosen: Array, target: Array, grown: Array) -> Array:
        """Normal scores. A category is its mean target, so that one split can part any levels."""
        inputs = self._scores[:, chosen]
        for place, j in enumerate(chosen.tolist()):
            if j in self._codes:
                codes = self._codes[j].with_gaps_as_a_value().values.astype(np.intp)
                sums, counts = (
                    np.bincount(codes[grown], w, codes.max() + 1) for w in (target, None)
                )
                inputs[:, place] = (sums / counts.clip(min=1) * (counts >= _FEWEST_IN_LEVEL))[codes]
        return inputs

    def _leaves(
        self, rest: Array, fit: _Regression, grown: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each row's leaf in a tree on the `rest` of the columns, and its best prediction."""
        # Here, since it would add to the time of importing the package.
        from sklearn.tree import ExtraTreeRegressor

        targets, predicted, _, parts = fit
        if targets.shape[1] > _TARGETS:
            mixing = np.linalg.svd(predicted[grown], full_matrices=False)[2][:_TARGETS].T
            targets, predicted = targets @ mixing, predicted @ mixing
        if len(rest) > _TREE_COLUMNS:  # those that the regression uses most, and a few others
            rest, most = rest[np.argsort(-parts[rest], kind="stable")], _TREE_COLUMNS * 3 // 4
            rest = np.r_[rest[:most], rng.choice(rest[most:], _TREE_COLUMNS - most, replace=False)]
        mixed = targets[grown] @ rng.uniform(0.5, 1.5, targets.shape[1])
        inputs = np.c_[predicted, self._tree_inputs(rest, mixed, grown)].astype(np.float32)
        tree = ExtraTreeRegressor(
            min_samples_leaf=int(np.clip(len(grown) // 8, 2, _LEAF_ROWS)),
            max_features=None,
            random_state=int(rng.integers(2**31)),
        )
        tree.fit(inputs[grown], targets[grown], check_input=False)
        blur = _BLUR * (targets - predicted)[grown, 0].std() * rng.standard_normal(len(inputs))
        return tree.apply(np.ascontiguousarray(inputs), check_input=False), predicted[:, 0] + blur

    def trades(self, columns: Sequence[int], rng: np.random.Generator) -> list[Trade]:
        """For each repeat, a trade in half of the rows."""
        n, rest = len(self._Z), np.setdiff1d(np.arange(self._n_columns), columns)
        found, weights = [], self._sampling.row_weights(n)
        for half in self._halves:
            fit = self._regression(columns, half)
            leaves, predicted = np.zeros(n, dtype=np.intp), rng.random(n)
            if len(rest) and len(fit.owners):
                leaves, predicted = self._leaves(rest, fit, half.grown, rng)
            rows = half.swapped
            rows = rows[np.lexsort((rng.random(len(rows)), predicted[rows], leaves[rows]))]
            partners = self._neighbours(rows, half.grown, leaves, predicted)
            holders = np.column_stack([self._holders(j, fit, rows, partners) for j in columns])
            # A partner counts by its weight among the rows that might have stood in its place.
            sums, counts = np.bincount(leaves, weights), np.bincount(leaves)
            typical = (sums[leaves[rows]] - weights[rows]) / (counts[leaves[rows]] - 1)
            shares = weights[rows] * weights[partners] / np.maximum(typical, 1e-300)
            found.append(Trade(rows, partners, holders, shares))
        return found

    def _holders(self, column: int, fit: _Regression, rows: Array, partners: Array) -> Array:
        """Even neighbours differ in their predictions, so a number passes on only its residual."""
        if column not in self._orders:
            return partners
        best = int(np.argmax(fit.owners == column))
        target, predicted = fit.targets[:, best], fit.predicted[:, best]
        wanted, order = predicted[rows] + (target - predicted)[partners], self._orders[column]
        return order[np.searchsorted((target[order[1:]] + target[order[:-1]]) / 2, wanted)]

    def _neighbours(self, rows: Array, grown: Array, leaves: Array, predicted: Array) -> Array:
        """The leaf's next row of another group; else the one before; else one that grew it."""
        groups = self._sampling.groups
        units = rows if groups is None else groups.codes[rows]
        changes = (units[1:] != units[:-1]) | (leaves[rows[1:]] != leaves[rows[:-1]])
        starts = np.flatnonzero(np.r_[True, changes, True])
        runs = np.r_[0, changes.cumsum()]
        # Leaves are numbered along the tree, so one key orders the rows by leaf and prediction.
        keys = leaves + np.arctan(predicted) / 4
        grown = grown[np.argsort(keys[grown], kind="stable")]
        above = np.searchsorted(keys[grown], keys[rows]).clip(max=len(grown) - 1)
        donors = grown[np.where(leaves[grown[above]] == leaves[rows], above, above - 1)]
        for places in (starts[runs] - 1, starts[runs + 1]):
            neighbours = rows[places.clip(0, len(rows) - 1)]
            usable = (places >= 0) & (places < len(rows)) & (leaves[neighbours] == leaves[rows])
            donors = np.where(usable, neighbours, donors)
        return donors

    def clusters(self) -> list[list[int]]:
        """Sets of two or more columns that say much about each other, in pairs or all together."""
        k, n = self._n_columns, len(self._Z)
        alone = self._owners[:, 0] == self._owners[:, 1]
        bases = []
        for j in range(k):
            vectors, values, _ = np.linalg.svd(self._Z[:, alone & (self._owners[:, 0] == j)], False)
            bases.append(vectors[:, values > 0.1 * np.sqrt(n)])
        sizes = np.array([basis.shape[1] for basis in bases])
        members = np.arange(k).repeat(sizes) == np.arange(k)[:, None]
        stacked = np.hstack(bases)
        # The squared canonical correlations, summed, less what chance gives them.
        chance = np.outer(sizes, sizes) / n
        shared = members @ (stacked.T @ stacked) ** 2 @ members.T - chance - 4 * np.sqrt(chance / n)
        # One-hot columns and shares of a whole are tied only once the others are known.
        # A number's last plain regressor is its value. Its normal score would blur such a tie.
        places = np.flatnonzero(self._is_plain)
        owners = self._owners[places, 0]
        kept = np.isin(owners, list(self._codes)) | (owners != np.r_[owners[1:], -1])
        plain, owners = self._Z[:, places[kept]], owners[kept]
        if plain.shape[1] < n / 4:
            inverse = np.linalg.inv(plain.T @ plain / n + 1e-3 * np.eye(plain.shape[1]))
            partial = inverse**2 / np.outer(inverse.diagonal(), inverse.diagonal())
            np.maximum.at(shared, (owners[:, None], owners), np.where(partial > 0.9, partial, 0))
        if k < 2:
            return []
        distances = (1 - shared.clip(0, 1))[np.triu_indices(k, 1)]
        labels = fcluster(linkage(distances, "average"), 1 - _GROUPED, "distance")
        sets = sorted(np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
        return [columns for columns in sets if len(columns) > 1]
