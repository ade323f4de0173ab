"""P-values for given-data measures, and screening by them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn import clone

from ..core import (
    Array,
    MonteCarloTest,
    Seed,
    Stored,
    aggregate,
    as_generator,
    capabilities_of,
    check_between,
    check_choice,
    check_draws,
    check_integer,
    records_findings,
    unwrap,
    whole_groups,
)
from ._wrapper import Wrapper

CORRECTIONS = ("fdr_bh", "fdr_by", "holm", None)


def adjust_pvalues(pvalues: Array, correction: str | None) -> Array:
    """Adjust a 1-D array of p-values for their number."""
    if correction is None:
        return pvalues.copy()
    if correction != "holm":
        method = correction.removeprefix("fdr_")
        return np.atleast_1d(stats.false_discovery_control(pvalues, method=method))
    order = np.argsort(pvalues)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def combine_pvalues(pvalues: Array) -> Array:
    """One p-value a column for "no output depends on it", by Simes' rule over the rows."""
    scale = len(pvalues) / np.arange(1, len(pvalues) + 1)
    return np.min(np.sort(pvalues, axis=0) * scale[:, None], axis=0)


class PermutationTest(Wrapper):
    r"""Test each input for independence from y, and keep the significant ones.

    Inputs with the same bin sizes share one null sample, and a fitted tail gives p-values far
    below one over the number of permutations, so thousands of columns can be screened.

    Parameters
    ----------
    estimator : measure or pipeline
        A given-data measure, or a pipeline that ends in one.
    alpha : float, default=0.05
        `transform` keeps the columns whose adjusted p-value is at most this. The measure's own
        `max_features` and `threshold` then choose among those.
    correction : {"fdr_bh", "fdr_by", "holm", None}, default="fdr_bh"
        Control the false-discovery rate (Benjamini-Hochberg; Benjamini-Yekutieli under any
        dependence), the chance of any false discovery (Holm), or nothing.
    min_features : int, default=0
        Keep at least this many columns, those with the smallest p-values.
    n_permutations : int or "auto", default="auto"
        "auto" stops as soon as the outcome is clear, between 200 and 10,000.
    n_jobs : int, optional
        The number of joblib workers. Results do not depend on it.
    verbose : int, default=0
        1 shows a progress bar.
    random_state : None, int, RandomState or Generator

    Attributes
    ----------
    estimator_ : estimator
        The fitted measure or pipeline.
    importances_ : ndarray of shape (n_features,)
        Its importances. This and each attribute below has an `output_` twin, one row an output.
    pvalues_ : ndarray of shape (n_features,)
        With several outputs, for the hypothesis that none of them depends on the input.
    adjusted_pvalues_ : ndarray of shape (n_features,)
    noise_floor_ : ndarray of shape (n_features,)
        The importance that such an input exceeds with probability `alpha` if it has no effect.

    See Also
    --------
    Bootstrap : How large an effect may be.
    ForwardSelection : Keeps one of several columns that tell the same.
    score_func : The same test for scikit-learn's selectors.

    Notes
    -----
    If :math:`b` of :math:`m` shuffles of a column score at least as high as the column itself, its
    p-value is :math:`(b + 1) / (m + 1)`. For :math:`b < 10`, a Pearson III law that is fitted to
    the highest tenth of the shuffles gives it instead.

    References
    ----------
    Besag, J. and Clifford, P. (1991). Sequential Monte Carlo p-values. Biometrika 78(2), 301-304.

    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical and
    powerful approach to multiple testing. Journal of the Royal Statistical Society B 57(1),
    289-300.

    Examples
    --------
    >>> from sensest import Kuiper, PermutationTest, datasets
    >>> X, y = datasets.ishigami().sample(1000, random_state=1)
    >>> PermutationTest(Kuiper(), random_state=0).fit(X, y).get_support()
    array([ True,  True,  True, False])
    """

    def __init__(
        self,
        estimator: Any,
        *,
        alpha: float = 0.05,
        correction: str | None = "fdr_bh",
        min_features: int = 0,
        n_permutations: int | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.correction = correction
        self.min_features = min_features
        self.n_permutations = n_permutations
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _check_options(self) -> None:
        check_between("alpha", self.alpha, 0, 1)
        check_choice("correction", self.correction, CORRECTIONS)
        check_integer("min_features", self.min_features, 0)
        check_draws("n_permutations", self.n_permutations, 19, also=("auto",))
        measure = unwrap(self.estimator, fitted=False).measure
        if capabilities_of(measure).makes_design:
            raise ValueError(
                f"PermutationTest is for given-data measures, and {type(measure).__name__} is "
                "model-based: shuffling would break its design. Use Bootstrap for its intervals."
            )

    @records_findings
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Fit the measure, then test each input.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
        sample_weight, groups : array-like of shape (n_samples,), optional
            As for a given-data measure's `fit`. Rows of one group are shuffled together.
        **params : dict
            With metadata routing, those two under the aliases that the measure has requested.

        Returns
        -------
        self
        """
        self._forget_fit()
        self._check_options()
        seed = int(as_generator(self.random_state).integers(2**63))
        fitted = self._open(X, y, sample_weight, groups, params)
        test = MonteCarloTest(self.alpha, self.n_permutations)
        self.output_pvalues_, self.output_noise_floor_ = fitted.test_independence(
            test, seed, self.n_jobs, self.verbose
        )
        weights = fitted.weights(fitted.estimates.deviations)
        counted = (weights > 0) & (fitted.estimates.deviations > 0)
        counted |= not counted.any()
        self.pvalues_ = combine_pvalues(self.output_pvalues_[counted])
        self.noise_floor_ = aggregate(self.output_noise_floor_, weights)
        # A group is one test, however many columns it has.
        factors = getattr(fitted.measure, "feature_group_", np.arange(fitted.n_measured))
        self._tests = factors[fitted.order]
        self.adjusted_pvalues_ = self._adjust(self.pvalues_)
        self.output_adjusted_pvalues_ = np.apply_along_axis(self._adjust, 1, self.output_pvalues_)
        self._close(fitted)
        return self

    def _adjust(self, pvalues: Array) -> Array:
        leaders = np.unique(self._tests, return_index=True)[1]
        return adjust_pvalues(pvalues[leaders], self.correction)[self._tests]

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        kept = super()._select(importances, (self.adjusted_pvalues_ <= self.alpha) & eligible)
        pvalues = np.broadcast_to(self.pvalues_, kept.shape)
        places = np.lexsort((-importances, pvalues, ~kept)).argsort()
        return whole_groups(kept | (places < self.min_features), self._tests)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        return super()._summary_columns(output) | {
            "pvalue": self.result_for("pvalues", output),
            "adjusted_pvalue": self.result_for("adjusted_pvalues", output),
            "noise_floor": self.result_for("noise_floor", output),
        }


@dataclass(frozen=True)
class ScoreFunction(Stored):
    test: PermutationTest

    def __call__(self, X: Any, y: Any) -> tuple[Array, Array]:
        fitted = clone(self.test).fit(X, y)
        return fitted.importances_, fitted.pvalues_


def score_func(
    measure: Any, *, n_jobs: int | None = None, random_state: Seed = 0
) -> Callable[[Any, Any], tuple[Array, Array]]:
    """Make a measure a score function for `SelectKBest`, `SelectFdr` and their kin.

    Parameters
    ----------
    measure : estimator
        A given-data measure. scikit-learn's selectors pass it bare arrays, so give any
        `categorical_features` by number, and `target_type="categorical"` for integer classes.
    n_jobs : int, optional
    random_state : None, int, RandomState or Generator, default=0
        Fixed by default, so that a selection can be repeated.

    Returns
    -------
    callable
        A picklable function of X and y that returns the importances and their p-values.

    Examples
    --------
    >>> from sklearn.feature_selection import SelectFdr
    >>> from sensest import Kuiper, datasets, score_func
    >>> X, y = datasets.ishigami().sample(1000, random_state=1)
    >>> SelectFdr(score_func(Kuiper())).fit_transform(X, y).shape
    (1000, 3)
    """
    return ScoreFunction(PermutationTest(measure, n_jobs=n_jobs, random_state=random_state))
