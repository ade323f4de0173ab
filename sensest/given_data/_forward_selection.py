"""Forward selection: few columns, with no near-copies among them, and pairs found.

Each column has a few features of its ranks (`Candidates`). A step is a score test of those features
against the residuals of the columns chosen so far (`Search`).
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import chdtri, fdtrc, gammaln, ndtri, softmax

from ..core import (
    SHARE,
    Array,
    Capabilities,
    Estimates,
    GivenDataMeasure,
    Outputs,
    Sample,
    Sampling,
    Table,
    Variable,
    Workers,
    check_between,
    check_flag,
    check_integer,
    check_memory,
    column_numbers,
    fill_docstring,
    has_options,
    items_per_chunk,
    log_pvalues,
    single_threaded_blas,
    spans,
    standardize,
    warn,
)

# These are the shares of alpha for trends, for curves and levels, for either by ranks, for pairs
# with a chosen column, and for all pairs. Most effects are trends, and pairs are too many to gain.
_TRENDS, _CURVES, _RANKS, _PARTNERS, _PAIRS = 0.5, 0.25, 0.05, 0.1, 0.1
# This degree follows a bend or a wave and a half, and each further one dilutes the test.
_DEGREE = 4
# The 32 commonest levels of a category are tested if they have 3 rows, and others if they have 10.
_MOST_LEVELS, _FEWEST_IN_LEVEL, _FEWEST_IN_FURTHER_LEVEL = 32, 3, 10
# A residual beyond so many standard deviations would decide a test by itself, so it is clipped.
_FARTHEST = 4.0
# A column is a near-copy of those chosen if they leave less than this share of it, which is a
# correlation of 0.92. It always adds a little, by averaging out noise, so it is taken only if it
# adds the second share of the variance.
_NEAR_COPY, _COPY_GAIN = 0.15, 0.03
# A copy that is within so many standard errors of the best one is preferred to it, if it scatters
# less than this share as much about the others. The source of noisy copies scatters half as much.
_AS_GOOD, _CLEANER = 3.0, 0.75
# Rounding in single precision leaves these shares of the variance of a feature, and of y.
_NOTHING_LEFT, _ALL_EXPLAINED = 1e-3, 1e-9

# The rest limit the work. All pairs of more columns take over 50 billion operations for 1,000 rows.
_MOST_PAIRED = 5000
# Each step fits every class, and more of them are most likely ids.
_MOST_CLASSES = 500
# So many levels of a category enter products, are tested, and are fitted once it is chosen. Their
# indicators hold at most the last number of values.
_PAIRED_LEVELS, _MOST_TESTED, _MOST_FITTED, _MOST_CELLS = 7, 256, 2000, 3 * 10**7
# So many principal axes of the residuals are tested, and so many are scanned for pairs.
_TESTED_AXES, _SCANNED_AXES = 16, 3
# So many near-copies of a column are compared.
_MOST_COPIES = 64
# The scan takes blocks of columns whose scores fit in the processor's cache. It is rough, and so
# passes a shortlist on to an exact test.
_BLOCK, _SHORTLIST = 512, 16


@fill_docstring()
@has_options
class ForwardSelection(GivenDataMeasure):
    r"""Add the column, or the pair, that explains most of what those before it leave.

    It stops when nothing is significant. Near-copies of a chosen column are left out, curved
    effects count, and so do two columns that act only through their product.

    Parameters
    ----------
    alpha : float, default=0.05
        If no column matters, the chance of keeping any. Step k is tested at k times that, so it is
        also about the expected share of false steps, as in Benjamini and Hochberg's rule.
    interactions : bool, default=True
        When no column passes, try the product of every pair. Of over 5,000 columns, only the pairs
        that hold a chosen one are tried, with a warning.
    max_features : int or float, optional
        Stop at so many columns, or at that share of them. A new pair needs room for two.
    min_features : int, default=0
        Go on to so many, significant or not, while any column that varies is left.
    keep : list of names or numbers, or mask, optional
        Columns that always stay. They are taken first, in this order, and count in both limits.
    categorical_features : "from_dtype", or list of names or numbers, or mask
    target_type : {"auto", "categorical", "numeric"}, default="auto"
        "auto" reads text, booleans and categorical dtypes as classes, and so does a y of two
        values.
    nan_policy : {"keep", "omit", "raise"}, default="keep"
        A missing input is a value of its own, or says nothing, or is refused. Rows that lack an
        output are left out.
    multioutput : "auto", "uniform_average", "variance_weighted" or array, default="auto"
    n_jobs : int, optional
        The number of joblib workers for the scan of pairs. Results do not depend on it.
    verbose : int, default=0

    Attributes
    ----------
    {common_attributes}
    order_ : ndarray of shape (n_selected,)
        The chosen column numbers, first to last. `importances_` is the share of the variance that
        each added, with half of each of its pairs', and 0 for the rest.
    interactions_ : list of (int, int)
        The chosen pairs.

    See Also
    --------
    PermutationTest : Tests each column by itself, and so keeps near-copies too.
    sklearn.feature_selection.SequentialFeatureSelector : Refits a model for every candidate.

    Notes
    -----
    A column's features are the normal score of its rank and Legendre polynomials of that rank, or
    the indicators of its levels. With the features Z and the standardised residuals r, both made
    orthogonal to the chosen columns, the score statistic is

    .. math:: r^T Z (Z^T Z)^{-1} Z^T r.

    It is compared with a chi-square law, after scaling for unequal noise, weights and groups.

    References
    ----------
    Y. Benjamini and Y. Hochberg (1995), Controlling the false discovery rate, Journal of the Royal
    Statistical Society B 57(1), 289-300.

    Examples
    --------
    >>> import numpy as np
    >>> from sensest import ForwardSelection
    >>> X = np.random.default_rng(0).normal(size=(500, 50))
    >>> selection = ForwardSelection(alpha=0.01).fit(X, X[:, 7] ** 2 + X[:, 3] * X[:, 40])
    >>> selection.order_, selection.interactions_
    (array([ 7,  3, 40]), [(3, 40)])
    """

    # It is fitted again on each resample, as a choice cannot be read from stored sums.
    capabilities: ClassVar = Capabilities()
    _results: ClassVar = {"importances": SHARE}
    _takes_weights = True
    _takes_sparse = True

    alpha: float = 0.05
    interactions: bool = True
    min_features: int = 0
    keep: Any = None
    nan_policy: str = "keep"
    threshold: float | None = field(default=None, init=False)

    def _check_options(self) -> None:
        super()._check_options()
        check_between("alpha", self.alpha, 0, 1)
        check_flag("interactions", self.interactions)
        check_integer("min_features", self.min_features, 0)

    def _raw_output_remedy(self) -> str:
        return "the ranks of y"

    def _complete(self, sample: Sample) -> Sample:
        """The rows that have every output."""
        missing = np.any([y.missing() for y in sample.outputs.variables], axis=0)
        if np.sum(~missing) < 2:
            raise ValueError(
                "Fewer than 2 sample(s) have every output. Fit the outputs one by one."
            )
        return sample.take_rows(np.flatnonzero(~missing)) if missing.any() else sample

    def _warn_if_too_few(self, sample: Sample) -> None:
        """With weights or groups, no chi-square statistic can pass the number of units."""
        sampling = sample.sampling
        n, k = sample.table.shape
        codes = np.arange(n) if sampling.groups is None else sampling.groups.codes
        masses = np.bincount(codes, sampling.row_weights(n))
        units = masses.sum() ** 2 / (masses @ masses)
        needed = 2 * chdtri(1, _TRENDS * self.alpha / k)
        if not sampling.is_simple and units < needed:
            warn(
                "few_groups",
                f"The groups and weights leave about {units:.0f} independent units, and under "
                f"{needed:.0f} even a strong column may not be significant. Add groups or rows, or "
                "set min_features.",
            )

    def _kept_columns(self, sample: Sample) -> list[int]:
        if self.keep is None:
            return []
        table = sample.table
        kept = list(dict.fromkeys(column_numbers(self.keep, table.names, table.n_columns, "keep")))
        if len(kept) > self._most_features() and self.max_features is not None:
            raise ValueError(f"keep has {len(kept)} columns, more than max_features. Raise that.")
        return kept

    @single_threaded_blas()
    def _fit(self, sample: Sample) -> None:
        n, k = sample.table.shape
        sample = self._complete(sample)
        most, kept = self._most_features(), self._kept_columns(sample)
        _check_classes(sample.outputs)
        if self.min_features > most and self.max_features is not None:
            raise ValueError(f"min_features={self.min_features} is above max_features. Lower it.")
        remedy = "Use fewer rows, or screen the columns with PermutationTest first."
        check_memory(6 * (_DEGREE + 2) * n * k, f"A forward selection among {k:,} columns", remedy)
        if self.interactions and k > _MOST_PAIRED:
            warn("search_limit", f"{_limit_note()} Pass interactions=False to try none.")
        self._warn_if_too_few(sample)
        deviations = self._deviations(sample.outputs.variables)
        workers = Workers(self.n_jobs, self.verbose, "Pairs")
        search = Search(sample, self.output_weights(deviations), self.nan_policy == "keep", workers)
        for j in kept:
            search.take(Step((j,), -np.inf))
        for number in range(1, k * k + 1):
            level = np.log(min(self.alpha * number, 1))
            room = most - len(search.order)
            step = column = search.best_column() if room else None
            if step is not None and step.log_pvalue > level:
                step = search.best_by_ranks()
            if self.interactions and (step is None or step.log_pvalue > level):
                step = search.best_pair(room)
            if step is None or step.log_pvalue > level:
                if column is None or len(search.order) >= self.min_features:
                    break
                step = column
            search.take(step)
        self.order_, self.interactions_ = np.array(search.order, dtype=np.intp), search.pairs
        # A column that was chosen, but added nothing, must still count as selected.
        search.gains[:, self.order_] += np.finfo(float).tiny * len(deviations)
        self._store(Estimates({"importances": search.gains}, deviations), sample.outputs.names)

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        return (importances > 0) & eligible

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        labels, steps = self.feature_labels(), np.full(self.n_features_in_, "", dtype=object)
        steps[self.order_] = np.arange(len(self.order_)) + 1
        partners: list[list[str]] = [[] for _ in labels]
        for one, other in self.interactions_:
            partners[one].append(labels[other])
            partners[other].append(labels[one])
        return {"step": steps, "interacts_with": np.array([", ".join(own) for own in partners])}

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self.interactions and self.n_features_in_ > _MOST_PAIRED:
            notes.append(_limit_note())
        return notes


def _check_classes(outputs: Outputs) -> None:
    for j, y in enumerate(outputs.variables):
        count = len(y.run_edges) - 1 if y.categorical else 0
        if count > _MOST_CLASSES:
            raise ValueError(
                f"{outputs.label(j)} has {count:,} classes, and the limit is {_MOST_CLASSES}. "
                'Merge rare classes, or pass target_type="numeric" if it is a quantity.'
            )


def _limit_note() -> str:
    return (
        f"Of over {_MOST_PAIRED:,} columns, only the pairs that hold a chosen column are tried, so "
        "two columns that act only together are missed."
    )


@dataclass(frozen=True)
class Step:
    """One column or a pair, with the logarithm of its p-value times the number of its kind."""

    columns: tuple[int, ...]
    log_pvalue: float


class Search:
    """`gains` has the share of each output's variance that each column has added."""

    def __init__(self, sample: Sample, shares: Array, keep_missing: bool, workers: Workers) -> None:
        self._sampling, self._workers, self._shares = sample.sampling, workers, shares
        self._candidates = Candidates(sample.table, sample.sampling, keep_missing)
        self._roots, self._chosen = self._candidates.roots, self._candidates.constant
        outputs = sample.outputs.variables
        self._is_class = [y.categorical or len(y.run_edges) == 3 for y in outputs]
        self._targets = [
            (y.values[:, None] == np.unique(y.values)).astype(float)
            if is_class
            else standardize(y.values, sample.sampling.weights)[0][:, None]
            for y, is_class in zip(outputs, self._is_class, strict=True)
        ]
        self._variances = np.array(
            [np.sum(self._residuals_of(each) ** 2) for each in self._targets]
        )
        self._variances[self._variances < _ALL_EXPLAINED] = np.inf
        self.order: list[int] = []
        self.pairs: list[tuple[int, int]] = []
        self.gains = np.zeros((len(shares), sample.table.n_columns))
        self._residuals = self._find_residuals()

    def _residuals_of(self, values: Array) -> Array:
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
                target = target - _class_probabilities(features, target, self._roots**2)
            parts.append(self._residuals_of(target) * np.sqrt(share / variance))
        degrees = n - len(self._chosen)
        axes, sizes, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
        axes = axes[:, (sizes**2 > _ALL_EXPLAINED) & (sizes > 0.03 * sizes[0])][:, :_TESTED_AXES]
        if not any(self._is_class):
            limits = _FARTHEST * self._roots[:, None] / np.sqrt(n)
            axes = _orthonormal(axes.clip(-limits, limits).T, self._chosen).T
        return axes[:, : max(degrees - 2, 0)] * np.sqrt(max(degrees, 0))

    def _gain(self, rows: Array) -> Array:
        """For new orthonormal rows, the share of each output's variance that they explain."""
        squares = [np.sum((rows * self._roots @ target) ** 2) for target in self._targets]
        return squares / self._variances

    def best_column(self) -> Step | None:
        """The column with the least p-value. If none is of use, any, for `min_features`."""
        candidates = self._candidates
        is_free = candidates.varies.copy()
        is_free[self.order] = False
        logs = np.zeros(len(is_free))
        if self._residuals.size:
            trends, curves = candidates.test(self._residuals)
            logs = np.minimum(trends - np.log(_TRENDS), curves - np.log(_CURVES))
        logs += np.log(max(candidates.varies.sum(), 1))
        is_copy = candidates.is_near_copy()
        ranked = np.argsort(logs, kind="stable")
        ranked = ranked[is_free[ranked]].tolist()
        for j in ranked:
            if not is_copy[j]:
                return Step((self._best_copy(j, is_free),), logs[j])
            if self._shares @ self._gain(_orthonormal(candidates[j], self._chosen)) > _COPY_GAIN:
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
            scores = self._residuals_of(ndtri((order.argsort() + 0.5) / n)[:, None])
            for width, logs in zip((1, None), candidates.test(scores, robust=False), strict=True):
                j = int(np.where(is_free, logs, np.inf).argmin())
                rows = _orthonormal(candidates[j][:width], self._chosen)
                # Ranks also blow up the tiny residuals of rows that are already well predicted.
                both = self._f_test(rows, scores[:, 0], True), self._f_test(rows, axis, False)
                steps.append(Step((j,), max(both) + cost))
        if not steps:
            return None
        best = min(steps, key=lambda step: step.log_pvalue)
        return Step((self._best_copy(best.columns[0], is_free),), best.log_pvalue)

    def _f_test(self, rows: Array, scores: Array, robust: bool) -> float:
        """The log p-value, at the noise of all rows or, if `robust`, of those that count."""
        degrees, explained = len(scores) - len(self._chosen) - len(rows), rows @ scores
        if degrees < 1 or not len(rows):
            return 0.0
        squares = (scores - explained @ rows) ** 2
        noise = max(squares.sum() / degrees, _ALL_EXPLAINED)
        if robust:
            noise = max(noise, np.mean(rows**2 @ squares))
        pvalue = fdtrc(len(rows), degrees, np.mean(explained**2) / noise)
        # No result is rarer than one order of the rows.
        return float(max(np.log(pvalue + 1e-300), -gammaln(len(scores) + 1) + np.log(2)))

    def _best_copy(self, column: int, is_free: Array) -> int:
        """The one that explains most or, if y cannot tell, the one that the rest scatter around."""
        copies, squares = self._candidates.copies(column)
        if len(copies) == 1 or not self._residuals.size:
            return column
        rows = (_orthonormal(self._candidates[j], self._chosen) for j in copies)
        gains = np.array([np.sum((own @ self._residuals) ** 2) for own in rows]) * is_free[copies]
        best = int(gains.argmax())
        noise = (1 - squares).sum(axis=1)
        left = max(1 - gains[best] / np.sum(self._residuals**2), 0)
        behind = np.sqrt(gains[best]) - np.sqrt(gains)
        as_good = is_free[copies] & (behind <= _AS_GOOD * np.sqrt(left * (1 - squares[best])))
        cleanest = int(np.where(as_good, noise, np.inf).argmin())
        return int(copies[cleanest if noise[cleanest] < _CLEANER * noise[best] else best])

    def _products(self, pair: tuple[int, ...]) -> Array:
        one, other = (self._candidates.factors(np.array([j]))[0].astype(float) for j in pair)
        return (one[:, None] * other).reshape(-1, len(self._roots)) * self._roots

    def _test_pair(self, pair: tuple[int, ...]) -> float:
        """The log p-value of what the products have beyond their columns and those chosen."""
        own = _orthonormal(np.vstack([self._candidates[j] for j in pair]), self._chosen)
        products = _orthonormal(self._products(pair), np.vstack([self._chosen, own]))
        if not len(products):
            return 0.0
        factors = _sandwich_factors(products, self._residuals, self._sampling).clip(min=1)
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
            places = _scan_pairs(own, factors, scanned, self._workers)
            test(holders, places, len(chosen) * len(columns), _PARTNERS)
        if room > 1 and len(candidates.varies) <= _MOST_PAIRED:
            places = _scan_pairs(factors, None, scanned, self._workers)
            test(owners, places, len(columns) * (len(columns) - 1) / 2, _PAIRS)
        return min(steps, key=lambda step: step.log_pvalue, default=None)

    def _add(self, features: Array) -> Array:
        """Count these among the chosen, and give the orthonormal rows that are new."""
        rows = _orthonormal(features, self._chosen)
        self._chosen = np.vstack([self._chosen, rows])
        self._candidates.project_out(rows)
        return rows

    def _add_beyond_chance(self, features: Array) -> Array:
        """The gain from so many features that it matters what they would fit of pure noise."""
        rows = self._add(features)
        left = (
            np.array([np.sum(self._residuals_of(each) ** 2) for each in self._targets])
            / self._variances
        )
        degrees = max(len(self._roots) - len(self._chosen), 1)
        return (self._gain(rows) - left * len(rows) / degrees).clip(min=0)

    def take(self, step: Step) -> None:
        new = [j for j in step.columns if j not in self.order]
        for j in new:
            levels = self._candidates.all_levels(j)
            if len(levels):
                features = np.vstack([self._candidates[j], levels])
                self.gains[:, j] += self._add_beyond_chance(features)
            else:
                self.gains[:, j] += self._gain(self._add(self._candidates.in_full(j)))
        if len(step.columns) == 2:
            rows = self._add(self._products(step.columns))
            self.gains[:, list(step.columns)] += self._gain(rows)[:, None] / 2
            self.pairs.append((step.columns[0], step.columns[1]))
        self.order += new
        self._residuals = self._find_residuals()


def _class_probabilities(features: Array, indicators: Array, weights: Array) -> Array:
    """A multinomial logistic regression, with standard normal priors on all but the intercept."""
    shape = len(features), indicators.shape[1]
    ridge = np.r_[1e-3, np.ones(len(features) - 1)][:, None]

    def loss(flat: Array) -> tuple[float, Array]:
        coefficients = flat.reshape(shape)
        probabilities = softmax(features.T @ coefficients, axis=1)
        value = -weights @ np.log((probabilities * indicators).sum(axis=1) + 1e-300)
        gradient = (features * weights) @ (probabilities - indicators) + ridge * coefficients
        return value + np.sum(ridge * coefficients**2) / 2, gradient.ravel()

    options = {"maxiter": 30}  # The residuals need only a rough fit.
    found = minimize(loss, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=options)
    return softmax(features.T @ found.x.reshape(shape), axis=1)


def _scan_pairs(first: Array, second: Array | None, residuals: Array, workers: Workers) -> Array:
    """The few best pairs of a row of `first` and one of `second`, or of `first` again."""
    others = first if second is None else second
    residuals = residuals.astype(np.float32)
    jobs = [
        (a, b)
        for a in spans(len(first), _BLOCK)
        for b in spans(len(others), _BLOCK)
        if second is not None or a.start <= b.start
    ]
    done = workers.map(
        _best_of_blocks,
        jobs,
        lambda job: (first[job[0]], others[job[1]], residuals, second is None and job[0] == job[1]),
    )
    found = [
        (score, i + a.start, j + b.start)
        for (a, b), (scores, places) in zip(jobs, done, strict=True)
        for score, (i, j) in zip(scores.tolist(), places.tolist(), strict=True)
        if score > 0
    ]
    best = sorted(found, reverse=True)[:_SHORTLIST]
    return np.array([(i, j) for _, i, j in best], dtype=np.intp).reshape(-1, 2)


def _best_of_blocks(left: Array, right: Array, residuals: Array, same: bool) -> tuple[Array, Array]:
    """Z' diag(r) Z squared, over (Z²)' diag(r²) Z², summed over the residuals."""
    squares, floor = (residuals**2).mean(axis=1), np.float32(len(residuals) / 2)
    scores = sum(((left * residual) @ right.T) ** 2 for residual in residuals.T)
    scores = scores / np.maximum((left**2 * squares) @ (right**2).T, floor)
    flat = (np.triu(scores, 1) if same else scores).ravel()
    best = np.argpartition(-flat, min(_SHORTLIST, flat.size - 1))[:_SHORTLIST]
    return flat[best], np.column_stack(np.divmod(best, len(right)))


@dataclass
class _FeatureBatch:
    """The columns that have equally many features, and their Gram matrices as they stand."""

    columns: Array
    features: Array
    grams: Array


class Candidates:
    """Every column's features, with the roots of the weights in them."""

    def __init__(self, table: Table, sampling: Sampling, keep_missing: bool) -> None:
        n, k = table.shape
        self._sampling, self.roots = sampling, np.sqrt(sampling.row_weights(n))
        self.constant = self.roots[None] / np.sqrt(n)
        self._features: list[Array] = []
        for chunk in spans(k, items_per_chunk(8 * n)):
            for x in table.part(range(chunk.start, chunk.stop)).variables():
                features = _raw_features(x, keep_missing) * self.roots
                self._features.append(_orthonormal(features, self.constant).astype(np.float32))
        widths, self._batches = np.array(list(map(len, self._features))), []
        for width in np.unique(widths[widths > 0]).tolist():
            same = np.flatnonzero(widths == width)
            for chunk in spans(len(same), items_per_chunk(4 * n * width)):
                features = np.array([self._features[j] for j in same[chunk]])
                for j, own in zip(same[chunk], features, strict=True):
                    self._features[j] = own  # a view, so that there is one copy
                grams = np.tile(np.eye(width), (len(features), 1, 1))
                self._batches.append(_FeatureBatch(same[chunk], features, grams))
        self.varies, self._table = widths > 0, table
        is_category = table.categorical
        each = 1 + max(_MOST_PAIRED - k, 0) // max(is_category.sum(), 1)
        self._n_factors = np.minimum(widths, np.where(is_category, min(each, _PAIRED_LEVELS), 1))

    def __getitem__(self, column: int) -> Array:
        return self._features[column].astype(float)

    def in_full(self, column: int) -> Array:
        """With a number's value and tails, which would dilute a test but leave less once chosen."""
        x = self._table.part([column]).variables()[0]
        if x.categorical or len(self._features[column]) <= _DEGREE:
            return self[column]
        present, more = ~x.missing(), np.zeros((2, x.size))
        scores = ndtri(Variable(x.values[present]).midranks())
        more[:, present] = scores**2 - np.mean(scores**2), standardize(x.values[present])[0]
        return np.vstack([self[column], more * self.roots])

    def all_levels(self, column: int) -> Array:
        """For a category of many levels, their indicators, unless they are more like ids."""
        x = self._table.part([column]).variables()[0]
        levels = np.empty(0)
        if x.categorical:
            levels = _commonest(x.values[~x.missing()], _MOST_FITTED)[0]
        if not _MOST_LEVELS < len(levels) <= x.size / 2:
            levels = levels[:0]
        return (x.values == levels[:, None]) * self.roots

    def factors(self, columns: Array) -> tuple[Array, Array]:
        """What enters products, with variance 1 and no weights in it, and the column of each.

        That is a number's trend, or a category's commonest levels.
        """
        scale = (np.sqrt(len(self.roots)) / self.roots).astype(np.float32)
        rows = [self._features[j][: self._n_factors[j]] for j in columns]
        return np.vstack(rows) * scale, np.repeat(columns, self._n_factors[columns])

    def project_out(self, chosen: Array) -> None:
        """Take these new orthonormal rows out of every column's features."""
        for batch in self._batches:
            shared = batch.features @ chosen.T.astype(np.float32)
            batch.grams -= shared @ shared.swapaxes(1, 2)

    def is_near_copy(self) -> Array:
        """Whether little is left of a column's trend, or of a category's levels."""
        found = np.zeros(len(self._features), dtype=bool)
        for batch in self._batches:
            left = batch.grams.diagonal(axis1=1, axis2=2)
            found[batch.columns] = (left[:, 0] < _NEAR_COPY) & (left.mean(axis=1) < 4 * _NEAR_COPY)
        return found

    def copies(self, column: int) -> tuple[Array, Array]:
        """A column and then its near-copies, with the squared correlations of their trends."""
        trend, squares = self._features[column][0], np.zeros(len(self._features))
        for batch in self._batches:
            squares[batch.columns] = (batch.features[:, 0] @ trend) ** 2
        squares[column] = np.inf
        order = np.argsort(-squares, kind="stable")[:_MOST_COPIES]
        columns = order[squares[order] > 1 - _NEAR_COPY]
        trends = np.array([self._features[j][0] for j in columns], dtype=float)
        return columns, np.minimum((trends @ trends.T) ** 2, 1)

    def test(self, residuals: Array, *, robust: bool = True) -> tuple[Array, Array]:
        """Each column's log p-values for its trend and for all its features.

        The residuals have variance 1, and are orthogonal to each other and to what was chosen.
        """
        logs, single = np.zeros((2, len(self._features))), residuals.astype(np.float32)
        n_outputs = residuals.shape[1]
        for batch in self._batches:
            count, width, n = batch.features.shape
            flat = batch.features.reshape(-1, n)
            scores = (flat @ single).reshape(count, width, -1).astype(float)
            # Never below 1: a few rows' own squares are too unsure a guide to their variance.
            factors = (
                _sandwich_factors(flat, single, self._sampling) if robust else np.ones(len(flat))
            )
            factors = factors.reshape(count, width)
            whole = factors.mean(axis=1) if self._sampling.is_simple else factors.max(axis=1)
            left = batch.grams[:, 0, 0]
            trend = (scores[:, 0] ** 2).sum(axis=1) / np.where(left > _NOTHING_LEFT, left, np.inf)
            values, vectors = np.linalg.eigh(batch.grams)
            usable = values > _NOTHING_LEFT
            squares = ((vectors.swapaxes(1, 2) @ scores) ** 2).sum(axis=2)
            statistic = (squares / np.where(usable, values, np.inf)).sum(axis=1)
            logs[0, batch.columns] = log_pvalues(trend / factors[:, 0].clip(min=1), n_outputs)
            degrees = usable.sum(axis=1) * n_outputs
            logs[1, batch.columns] = log_pvalues(statistic / whole.clip(min=1), degrees)
        return logs[0], logs[1]


def _commonest(codes: Array, most: int) -> tuple[Array, Array]:
    """Up to so many levels, and their counts."""
    levels, counts = np.unique(codes, return_counts=True)
    room = np.clip(_MOST_CELLS // max(len(codes), 1), _MOST_LEVELS, most)
    common = np.argsort(-counts, kind="stable")[:room]
    return levels[common], counts[common]


def _raw_features(x: Variable, keep_missing: bool) -> Array:
    """One row each, the trend first."""
    missing, rows = x.missing(), []
    present = Variable(x.values[~missing]) if missing.any() else x
    if x.categorical:
        levels, counts = _commonest(present.values, _MOST_TESTED)
        is_further = np.arange(len(levels)) >= _MOST_LEVELS
        tested = counts >= np.where(is_further, _FEWEST_IN_FURTHER_LEVEL, _FEWEST_IN_LEVEL)
        rows = list(present.values == levels[tested, None])
    elif not present.is_constant:
        ranks, degree = present.midranks(), min(_DEGREE, len(present.run_edges) - 3)
        rows = [ndtri(ranks), *legvander(2 * ranks - 1, degree).T[1:]]
    features = np.zeros((len(rows), x.size))
    if rows:
        features[:, ~missing] = rows - np.mean(rows, axis=1, keepdims=True)
    return np.vstack([features, missing]) if keep_missing and missing.any() else features


def _orthonormal(features: Array, others: Array) -> Array:
    """Orthogonal to the rows of `others`, the first in their order. Any that add nothing go."""
    features, further = np.split(features, [2 * _MOST_LEVELS])
    kept, sizes = others, np.linalg.norm(features, axis=1)
    for feature, size in zip(features, sizes, strict=True):
        left = feature - (kept @ feature) @ kept
        norm = np.linalg.norm(left)
        if norm > 1e-3 * size:
            kept = np.vstack([kept, left / norm])
    if len(further):  # One at a time, so many would take minutes.
        left = further / np.linalg.norm(further, axis=1, keepdims=True).clip(min=1e-300)
        left -= (left @ kept.T) @ kept
        squares, axes = np.linalg.eigh(left @ left.T)
        new = squares > 1e-6
        kept = np.vstack([kept, (axes[:, new] / np.sqrt(squares[new])).T @ left])
    return kept[len(others) :]


def _sandwich_factors(features: Array, residuals: Array, sampling: Sampling) -> Array:
    """For each feature of length 1, the variance of its scores over what equal rows would give."""
    if sampling.groups is None:
        return features**2 @ (residuals**2).mean(axis=1)
    codes, total = sampling.groups.codes, np.zeros(len(features))
    for residual in residuals.T:
        summing = sparse.csr_array((residual, (codes, np.arange(len(codes)))))
        total += ((summing @ features.T) ** 2).sum(axis=0)
    return total / residuals.shape[1]
