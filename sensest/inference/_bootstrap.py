"""Confidence intervals for any measure."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..core import (
    Array,
    Estimates,
    Interval,
    Seed,
    Stored,
    as_generator,
    check_between,
    check_choice,
    check_draws,
    check_flag,
    first_few,
    records_findings,
    warn,
)
from ._convergence import ConvergenceCurve, convergence_curve
from ._fitted import FittedMeasure
from ._intervals import (
    INTERVAL_METHODS,
    Resampled,
    draw_resamples,
    mean_and_deviation,
    plan_for,
    rank_interval,
)
from ._permutation import PermutationTest
from ._wrapper import Wrapper


class IntervalsByAttribute(Stored, dict[str, Interval]):
    """Keyed by attribute name, which may be given without its final underscore."""

    def __missing__(self, name: str) -> Interval:
        if f"{name}_" not in self:
            raise KeyError(f"There is no interval for {name!r}; there are {list(self)}.")
        return self[f"{name}_"]


def _inert_inputs(fitted: FittedMeasure) -> Array:
    """A mask by output and measured column, of those in which a test finds nothing."""
    for test in fitted.nesting.wrappers:
        if isinstance(test, PermutationTest):
            return test.in_measure_order(test.with_flat_outputs().output_pvalues_) > test.alpha
    raise ValueError(
        "pool_inert needs a test to say which inputs are inert. Wrap the measure in "
        "PermutationTest, or leave pool_inert out."
    )


class Bootstrap(Wrapper):
    r"""Confidence intervals for a measure's importances, its other indices, and its ranks.

    A function or a frozen model is never run again. One that the measure trains is trained again
    on parts of the table, so that its error is in the intervals. `transform` selects what the
    measure selects.

    Parameters
    ----------
    estimator : measure or pipeline
        Anything with `fit` and `importances_`, or a pipeline that ends in such a thing.
    n_resamples : int, default=200
    confidence_level : float, default=0.95
    method : {"auto", "basic"}, default="auto"
        "auto" resamples as the measure asks, and widens the interval for its bias. "basic" is the
        bias-reducing bootstrap of Plischke, Borgonovo and Smith (2013, eq. 30). It repeats rows,
        which most given-data measures take for dependence, so those use "auto" instead.
    pool_inert : bool, default=False
        For a `PermutationTest` of a wide table. Inputs with a p-value above its `alpha` and the
        same null law then take turns on the resamples, and share the replicates.
    n_jobs : int, optional
        The number of joblib workers. Results do not depend on it.
    verbose : int, default=0
        1 shows a progress bar.
    random_state : None, int, RandomState or Generator

    Attributes
    ----------
    estimator_ : estimator
        The measure or pipeline, fitted to the whole sample.
    importances_ : ndarray of shape (n_features,)
        Its importances. This and each attribute below has an `output_` twin, one row an output.
    confidence_interval_ : Interval
        With `low` and `high`, each of shape (n_features,).
    standard_error_ : ndarray of shape (n_features,)
    bias_reduced_ : ndarray of shape (n_features,)
        Twice the estimate less the mean of the replicates.
    rank_interval_ : Interval
        The best and worst plausible rank of each feature.
    bootstrap_distribution_ : ndarray of shape (n_resamples, n_features)
        The importances on each resample.
    intervals_ : dict of Interval
        By attribute name, such as `total_order_`, for each index of the measure.
    selection_frequency_ : ndarray of shape (n_features,)
        The share of resamples in which the estimator keeps each column. A `PermutationTest` is run
        only on all rows, and a column that passes counts while it stays above the noise floor.
    notes_ : list of str
        What the intervals leave out, where a model was trained. `summary` prints them.

    See Also
    --------
    PermutationTest : Whether an input has any effect.
    convergence_curve : The same intervals on growing subsamples.

    Notes
    -----
    Most measures are computed again on random halves of the rows, drawn without replacement. These
    replicates spread about the estimate :math:`\hat\theta` as it does about the truth. With their
    mean :math:`\bar\theta` and standard deviation :math:`s`, the interval is

    .. math:: [\hat\theta - t s - (\bar\theta - \hat\theta)_+,\;
               \hat\theta + t s + (\hat\theta - \bar\theta)_+],

    where :math:`t` is Student's quantile and the last terms allow for a bias. Most measures
    also give a low and a high estimate, and the interval takes in both. With a long tail or uneven
    weights the estimate rests on :math:`m = 1 / \sum s_i^2` units, where :math:`s_i` is a row's
    share of the variance of y. Then :math:`t` has :math:`m - 1` degrees of freedom, and both ends
    move out by :math:`2 (1/m - 3/n)` of the estimate.

    References
    ----------
    Politis, D. N. and Romano, J. P. (1994). Large sample confidence regions based on subsamples
    under minimal assumptions. The Annals of Statistics 22(4), 2031-2050.

    Plischke, E., Borgonovo, E. and Smith, C. L. (2013). Global sensitivity measures from given
    data. European Journal of Operational Research 226(3), 536-550.

    Examples
    --------
    >>> from sensest import Bootstrap, Delta, datasets
    >>> X, y = datasets.ishigami().sample(2048, random_state=0)
    >>> result = Bootstrap(Delta(), random_state=0).fit(X, y)
    >>> result.confidence_interval_.low > 0
    array([ True,  True,  True, False])
    """

    confidence_interval_: Interval
    output_confidence_interval_: Interval
    output_standard_error_: Array
    bootstrap_distribution_: Array
    #: A fit sets it. It stays None in a pickle of an earlier release that had not computed it.
    selection_frequency_: Array | None = None

    def __init__(
        self,
        estimator: Any,
        *,
        n_resamples: int = 200,
        confidence_level: float = 0.95,
        method: str = "auto",
        pool_inert: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.n_resamples = n_resamples
        self.confidence_level = confidence_level
        self.method = method
        self.pool_inert = pool_inert
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @records_findings
    def fit(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Fit the measure, then resample.

        Parameters
        ----------
        X, y : array-like, optional
            Whatever the measure's own `fit` takes.
        sample_weight, groups : array-like of shape (n_samples,), optional
            As for a given-data measure's `fit`. Rows of one group are resampled together.
        **params : dict
            With metadata routing, those two under the aliases that the measure has requested.

        Returns
        -------
        self
        """
        self._forget_fit()
        check_draws("n_resamples", self.n_resamples, 2)
        check_between("confidence_level", self.confidence_level, 0, 1)
        check_choice("method", self.method, INTERVAL_METHODS)
        check_flag("pool_inert", self.pool_inert)
        rng = as_generator(self.random_state)
        fitted = self._open(X, y, sample_weight, groups, params)
        plan, basic = plan_for(fitted, self.method)
        resamples = draw_resamples(plan, self.n_resamples, rng)
        if self.pool_inert:
            resamples = replace(resamples, is_inert=_inert_inputs(fitted))
        replicates = fitted.replicate(resamples, self.n_jobs, self.verbose)
        by_output = Resampled(fitted.estimates, replicates, plan, self.confidence_level, basic)
        self._describe(by_output, "output_")
        self._describe(by_output.averaged(fitted), "")
        unknown = self.measured_names_[np.isnan(self.output_standard_error_).any(axis=0)]
        if len(unknown):
            warn(
                "few_rows",
                f"Most resamples were too small to score {first_few(unknown)}, so their intervals "
                "span every possible value. Add runs.",
                "widened",
                columns=unknown,
            )
        self.notes_ = list(plan.notes)
        self._close(fitted)
        self.selection_frequency_ = self._selection_frequencies(fitted, replicates)
        return self

    def _selection_frequencies(self, fitted: FittedMeasure, replicates: Estimates) -> Array:
        """How often each column is kept, by the numbers that the resamples have given anyway."""
        by_output = replicates.indices["importances"]
        eligible = replicates.indices.get("selected", np.ones_like(by_output))[:, 0] > 0
        for wrapper in fitted.nesting.wrappers:
            if isinstance(wrapper, PermutationTest):
                # Moved to the estimate, the replicates are like estimates from new samples.
                moved = by_output - mean_and_deviation(by_output)[0] + self.output_importances_
                floors = wrapper.in_measure_order(wrapper.with_flat_outputs().output_noise_floor_)[
                    :, fitted.order
                ]
                eligible &= (moved >= floors).any(axis=1)
        importances = np.nan_to_num(self.bootstrap_distribution_, nan=-np.inf)
        return self.select(importances, eligible).mean(axis=0)

    def convergence_curve(
        self, X: Any = None, y: Any = None, sample_weight: Any = None, groups: Any = None
    ) -> ConvergenceCurve:
        """The `convergence_curve` of the measure, with this wrapper's settings.

        Parameters
        ----------
        X, y, sample_weight, groups : array-like, optional

        Returns
        -------
        ConvergenceCurve
        """
        options = self.get_params(deep=False)
        del options["pool_inert"]
        return convergence_curve(X=X, y=y, sample_weight=sample_weight, groups=groups, **options)

    def led_by(self, name: str) -> Self:
        """A view of this fit with another of the measure's indices in the place of the importances.

        :meta private:
        """
        measure, view = self.estimator_, copy(self)
        by_output = getattr(measure, f"output_{name}_")
        if np.array_equal(by_output, self.output_importances_):
            return self
        view._set_importances(getattr(measure, f"{name}_"), by_output, self.output_names_)
        stale = ("standard_error", "bias_reduced", "rank_interval", "bootstrap_distribution")
        for prefix in ("", "output_"):
            intervals = copy(getattr(self, f"{prefix}intervals_"))
            intervals["importances_"] = intervals[f"{name}_"]
            setattr(view, f"{prefix}intervals_", intervals)
            setattr(view, f"{prefix}confidence_interval_", intervals[f"{name}_"])
            for old in stale:
                delattr(view, f"{prefix}{old}_")
        return view

    def _describe(self, resampled: Resampled, prefix: str) -> None:
        estimate = resampled.estimates.indices["importances"]
        replicates = resampled.replicates.indices["importances"]
        mean, error = mean_and_deviation(replicates)
        intervals = IntervalsByAttribute(
            {f"{name}_": resampled.interval(name) for name in resampled.estimates.indices}
        )
        results = {
            "intervals": intervals,
            "confidence_interval": intervals["importances_"],
            "standard_error": error,
            "bias_reduced": 2 * estimate - mean,
            "rank_interval": rank_interval(estimate, replicates, self.confidence_level),
            "bootstrap_distribution": np.moveaxis(replicates, 0, -2),
        }
        for name, value in results.items():
            setattr(self, f"{prefix}{name}_", value)

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        low, high = self.confidence_interval_
        if output is not None:
            low, high = (
                end[output] for end in self.with_flat_outputs().output_confidence_interval_
            )
        ends = {"low": low, "high": high}
        # These come first, and take the place of an inner `Bootstrap`'s.
        return ends | super()._summary_columns(output) | ends
