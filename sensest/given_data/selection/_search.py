"""The state of a forward selection: what was chosen, what it leaves, and what to take next."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import fdtrc, gammaln, ndtri, softmax

from ...core import Array, Sample, Workers, log_pvalues, standardize
from ._candidates import MOST_PAIRED, Candidates, inflations, orthonormal
from ._pairs import best_pairs

# How the chance of a false step is spent: on trends, on curves and levels, on either by ranks, on
# pairs with a chosen column, and on all pairs. Judgements: most effects are trends, and pairs are
# too many to gain much.
_TRENDS, _CURVES, _RANKS, _PARTNERS, _PAIRS = 0.5, 0.25, 0.05, 0.1, 0.1
# Judgements: a near-copy always adds a little, by averaging out its twin's noise, and is taken only
# for this share of the variance.
_COPY_GAIN = 0.03
# Judgements: a twin is as good within so many standard errors, and cleaner below this share of the
# scatter. The source of noisy copies has half.
_AS_GOOD, _CLEANER = 3.0, 0.75
# Limits on the work, and on a test's degrees of freedom: the axes of the residuals that are tested,
# and those that the scan of pairs sees.
_TESTED_AXES, _SCANNED_AXES = 16, 3
# In standard deviations. A judgement: a residual beyond it would decide a test by itself.
_FARTHEST = 4.0
# The logistic fit's prior variance of a feature's coefficient, and its steps.
_PRIOR_VARIANCE, _LOGISTIC_STEPS = 1.0, 30
# Less of the variance than this is left only by rounding in single precision.
_ALL_EXPLAINED = 1e-9


@dataclass(frozen=True)
class Step:
    """One column or a pair, with the logarithm of its p-value times the number of its kind."""

    columns: tuple[int, ...]
    log_pvalue: float


def _class_chances(features: Array, indicators: Array, weights: Array) -> Array:
    """By a multinomial logistic regression with a ridge. The first feature is the constant."""
    shape = len(features), indicators.shape[1]
    ridge = np.r_[1e-3, np.full(len(features) - 1, 1 / _PRIOR_VARIANCE)][:, None]

    def loss(flat: Array) -> tuple[float, Array]:
        coefficients = flat.reshape(shape)
        chances = softmax(features.T @ coefficients, axis=1)
        value = -weights @ np.log((chances * indicators).sum(axis=1) + 1e-300)
        gradient = (features * weights) @ (chances - indicators) + ridge * coefficients
        return value + np.sum(ridge * coefficients**2) / 2, gradient.ravel()

    options = {"maxiter": _LOGISTIC_STEPS}
    found = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options)
    return softmax(features.T @ found.x.reshape(shape), axis=1)


class Search:
    """`gains` has the share of each output's variance that each column has added."""

    def __init__(self, sample: Sample, shares: Array, keep_gaps: bool, workers: Workers) -> None:
        self._sampling, self._workers, self._shares = sample.sampling, workers, shares
        self._candidates = Candidates(sample.table, sample.sampling, keep_gaps)
        self._roots, self._chosen = self._candidates.roots, self._candidates.constant
        outputs = sample.outputs.variables
        self._is_class = [y.categorical or len(y.run_edges) == 3 for y in outputs]
        self._targets = [
            (y.values[:, None] == np.unique(y.values)).astype(float)
            if is_class
            else standardize(y.values, sample.sampling.weights)[0][:, None]
            for y, is_class in zip(outputs, self._is_class, strict=True)
        ]
        self._variances = np.array([np.sum(self._left(each) ** 2) for each in self._targets])
        self._variances[self._variances < _ALL_EXPLAINED] = np.inf
        self.order: list[int] = []
        self.pairs: list[tuple[int, int]] = []
        self.gains = np.zeros((len(shares), sample.table.n_columns))
        self._residuals = self._find_residuals()

    def _left(self, values: Array) -> Array:
        weighted = values * self._roots[:, None]
        return weighted - self._chosen.T @ (self._chosen @ weighted)

    def _find_residuals(self) -> Array:
        """On axes of variance 1. A logistic fit leaves less of classes than a linear one."""
        n, parts = len(self._roots), []
        for target, is_class, variance, share in zip(
            self._targets, self._is_class, self._variances, self._shares, strict=True
        ):
            if is_class and self.order:
                features = self._chosen / self._roots * np.sqrt(n)
                target = target - _class_chances(features, target, self._roots**2)
            parts.append(self._left(target) * np.sqrt(share / variance))
        degrees = n - len(self._chosen)
        axes, sizes, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
        axes = axes[:, (sizes**2 > _ALL_EXPLAINED) & (sizes > 0.03 * sizes[0])][:, :_TESTED_AXES]
        if not any(self._is_class):
            limits = _FARTHEST * self._roots[:, None] / np.sqrt(n)
            axes = orthonormal(axes.clip(-limits, limits).T, self._chosen).T
        return axes[:, : max(degrees - 2, 0)] * np.sqrt(max(degrees, 0))

    def _gain(self, rows: Array) -> Array:
        """For new orthonormal rows, the share of each output's variance that they explain."""
        squares = [np.sum((rows * self._roots @ target) ** 2) for target in self._targets]
        return squares / self._variances

    def best_column(self) -> Step | None:
        """With no residuals left, any column, as a selection of a fixed size may need one."""
        candidates, is_free = self._candidates, self._candidates.varies.copy()
        is_free[self.order] = False
        logs = np.zeros(len(is_free))
        if self._residuals.size:
            trends, curves = candidates.test(self._residuals)
            logs = np.minimum(trends - np.log(_TRENDS), curves - np.log(_CURVES))
        logs += np.log(max(candidates.varies.sum(), 1))
        ranked, copies = np.argsort(logs, kind="stable"), candidates.is_near_copy()
        ranked = ranked[is_free[ranked]].tolist()
        for j in ranked:
            if not copies[j]:
                return Step((self._best_copy(j, is_free),), logs[j])
            if self._shares @ self._gain(orthonormal(candidates[j], self._chosen)) > _COPY_GAIN:
                return Step((j,), logs[j])
        return Step((ranked[0],), np.inf) if ranked else None

    def best_by_ranks(self) -> Step | None:
        """For an effect in few rows, which `best_column` would take for those rows' noise.

        Normal scores of the residuals have no outliers, so the noise can be measured after the fit.
        That needs rows that are exchangeable.
        """
        candidates, n = self._candidates, len(self._roots)
        is_free = candidates.varies & ~candidates.is_near_copy()
        is_free[self.order] = False
        if not (self._sampling.is_simple and is_free.any()):
            return None
        axes, steps = self._residuals.T[:_SCANNED_AXES], []
        cost = np.log(2 * max(len(axes), 1) * candidates.varies.sum() / _RANKS)
        for axis in axes:
            order = np.lexsort((np.random.default_rng(0).random(n), axis.round(9)))
            scores = self._left(ndtri((order.argsort() + 0.5) / n)[:, None])
            for width, logs in zip((1, None), candidates.test(scores, robust=False), strict=True):
                j = int(np.where(is_free, logs, np.inf).argmin())
                rows = orthonormal(candidates[j][:width], self._chosen)
                # Ranks also blow up the tiny residuals of rows that are already well predicted.
                both = self._f_test(rows, scores[:, 0], True), self._f_test(rows, axis, False)
                steps.append(Step((j,), max(both) + cost))
        best = min(steps, key=lambda step: step.log_pvalue, default=None)
        return best and Step((self._best_copy(best.columns[0], is_free),), best.log_pvalue)

    def _f_test(self, rows: Array, scores: Array, robust: bool) -> float:
        """The log p-value, at the noise of all rows or, if `robust`, of those that count."""
        degrees, explained = len(scores) - len(self._chosen) - len(rows), rows @ scores
        if degrees < 1 or not len(rows):
            return 0.0
        squares = (scores - explained @ rows) ** 2
        noise = max(squares.sum() / degrees, robust * np.mean(rows**2 @ squares), _ALL_EXPLAINED)
        pvalue = fdtrc(len(rows), degrees, np.mean(explained**2) / noise)
        # No result is rarer than one order of the rows.
        return float(max(np.log(pvalue + 1e-300), -gammaln(len(scores) + 1) + np.log(2)))

    def _best_copy(self, column: int, is_free: Array) -> int:
        """The one that explains most or, if y cannot tell, the one that the rest scatter around."""
        twins, squares = self._candidates.twins(column)
        if len(twins) == 1 or not self._residuals.size:
            return column
        rows = (orthonormal(self._candidates[j], self._chosen) for j in twins)
        gains = np.array([np.sum((own @ self._residuals) ** 2) for own in rows]) * is_free[twins]
        best, noise = int(gains.argmax()), (1 - squares).sum(axis=1)
        left = max(1 - gains[best] / np.sum(self._residuals**2), 0)
        behind = np.sqrt(gains[best]) - np.sqrt(gains)
        as_good = is_free[twins] & (behind <= _AS_GOOD * np.sqrt(left * (1 - squares[best])))
        cleanest = int(np.where(as_good, noise, np.inf).argmin())
        return int(twins[cleanest if noise[cleanest] < _CLEANER * noise[best] else best])

    def _products(self, pair: tuple[int, ...]) -> Array:
        one, other = (self._candidates.factors(np.array([j]))[0].astype(float) for j in pair)
        return (one[:, None] * other).reshape(-1, len(self._roots)) * self._roots

    def _test_pair(self, pair: tuple[int, ...]) -> float:
        """The log p-value of what the products have beyond their columns and those chosen."""
        own = orthonormal(np.vstack([self._candidates[j] for j in pair]), self._chosen)
        products = orthonormal(self._products(pair), np.vstack([self._chosen, own]))
        if not len(products):
            return 0.0
        factors = inflations(products, self._residuals, self._sampling).clip(min=1)
        scores = products @ self._residuals
        return float(log_pvalues(np.sum(scores**2 / factors[:, None]), scores.size))

    def best_pair(self, room: int) -> Step | None:
        """Among those that bring at most so many new columns."""
        candidates, chosen = self._candidates, np.array(self.order, dtype=np.intp)
        is_free = candidates.varies & ~candidates.is_near_copy() & (room > 0)
        is_free[chosen] = True
        chosen = chosen[candidates.varies[chosen]]
        columns = np.flatnonzero(is_free & candidates.varies)
        if len(columns) < 2 or not self._residuals.size:
            return None
        factors, owners = candidates.factors(columns)
        scanned, steps = self._residuals[:, :_SCANNED_AXES] * self._roots[:, None], []

        def test(first: Array, places: Array, count: float, share: float) -> None:
            pairs = np.sort([first[places[:, 0]], owners[places[:, 1]]], axis=0).T.tolist()
            for pair in dict.fromkeys(map(tuple, pairs)):
                if pair[0] != pair[1] and pair not in self.pairs:
                    steps.append(Step(pair, self._test_pair(pair) + np.log(count / share)))

        if len(chosen):
            own, holders = candidates.factors(chosen)
            places = best_pairs(own, factors, scanned, self._workers)
            test(holders, places, len(chosen) * len(columns), _PARTNERS)
        if room > 1 and len(candidates.varies) <= MOST_PAIRED:
            places = best_pairs(factors, None, scanned, self._workers)
            test(owners, places, len(columns) * (len(columns) - 1) / 2, _PAIRS)
        return min(steps, key=lambda step: step.log_pvalue, default=None)

    def _add(self, features: Array) -> Array:
        """Count these among the chosen, and give the orthonormal rows that are new."""
        rows = orthonormal(features, self._chosen)
        self._chosen = np.vstack([self._chosen, rows])
        self._candidates.discount(rows)
        return rows

    def _add_beyond_chance(self, features: Array) -> Array:
        """The gain from so many features that it matters what they would fit of pure noise."""
        rows = self._add(features)
        left = np.array([np.sum(self._left(each) ** 2) for each in self._targets]) / self._variances
        degrees = max(len(self._roots) - len(self._chosen), 1)
        return (self._gain(rows) - left * len(rows) / degrees).clip(min=0)

    def take(self, step: Step) -> None:
        new = [j for j in step.columns if j not in self.order]
        for j in new:
            if len(levels := self._candidates.all_levels(j)):
                self.gains[:, j] += self._add_beyond_chance(
                    np.vstack([self._candidates[j], levels])
                )
            else:
                self.gains[:, j] += self._gain(self._add(self._candidates.in_full(j)))
        if len(step.columns) == 2:
            rows = self._add(self._products(step.columns))
            self.gains[:, list(step.columns)] += self._gain(rows)[:, None] / 2
            self.pairs.append((step.columns[0], step.columns[1]))
        self.order += new
        self._residuals = self._find_residuals()
