"""Derivative-based measures, and their bounds on the total index (Sobol' and Kucherenko 2009)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np

from ..core import (
    FALSE_ALARMS,
    MAGNITUDE,
    SHARE,
    Array,
    Estimates,
    Seed,
    bad_option,
    check_between,
    first_few,
    warn,
)
from ..designs import OTHER_MEASURES, DerivativeScheme, MaskDesign, Scheme
from ..execution import Runs, printed_resolution, run_gradient
from ._analysis import (
    Analysis,
    Study,
    Sums,
    mean_of,
    moments,
    output_changes,
    quotients,
    tally,
    variance_of,
)
from ._base import ModelMeasure
from ._bounds import bound_weights
from ._docs import document
from .checks import Noise, check_single_precision, trend_pvalue

# A finite difference is about `step` deviations. Judgements: it should be so many times the last
# printed digit, and the rounding of a float. Higher factors would warn of slighter errors.
_STEP_OVER_PRINTED, _STEP_OVER_ROUNDING = 4, 20
# In theory the upper bounds sum to at least 1. The margin for sampling error, and the points that
# it needs, are judgements.
_LEAST_SUM, _FEWEST_POINTS = 0.6, 64


class _DerivativeAnalysis(Analysis):
    """`derivatives` are those of the standardised outputs, with shape (n, k, n_outputs).

    `step` is that of the finite differences, if they are such.
    """

    def __init__(
        self, study: Study[MaskDesign], derivatives: Array, step: float | None = None
    ) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
        self.step = step
        weights = map(bound_weights, study.inputs.joint.marginals, study.design.A.T)
        slopes, kernels, deviations = map(np.array, zip(*weights, strict=True))
        self._derivatives = derivatives
        self._slopes, self._kernels = slopes.T[..., None], kernels.T[..., None]
        self.deviations = deviations[:, None]

    def sums(self, points: Array) -> Sums:
        derivatives, kernels = self._derivatives[points], self._kernels[points]
        return moments(self.outputs.values[points, 0]) | {
            "nu": tally(derivatives**2),
            "mu": tally(np.abs(derivatives)),
            "upper": tally((self._slopes[points] * derivatives) ** 2),
            "trend": tally(kernels * derivatives),
            "kernel": tally(kernels + 0 * derivatives),  # on the same base points
        }

    def indices(self, sums: Sums) -> dict[str, Array]:
        variance, unit = variance_of(sums), self.outputs.deviations
        trend = mean_of(sums["trend"]) / np.maximum(mean_of(sums["kernel"]), np.finfo(float).tiny)
        upper = mean_of(sums["upper"]) / variance
        lower = np.minimum((self.deviations * trend) ** 2 / variance, np.minimum(upper, 1))
        with np.errstate(over="ignore"):  # nu has the square of the output's unit
            nu = mean_of(sums["nu"]) * unit * unit
        indices = {"nu": nu, "mu": mean_of(sums["mu"]) * unit, "lower_bound": lower}
        return {n: v.T for n, v in ({"importances": upper, "upper_bound": upper} | indices).items()}

    def rough_totals(self) -> dict[str, Array]:
        """Sobol' and Kucherenko's (2009) remark in section 4, and their theorems 1 and 3."""
        variance = variance_of(moments(self.outputs.values[:, 0]))
        squares = (self.deviations * self._derivatives) ** 2 / variance
        # A derivative that takes both signs passes through 0, or jumps over it at a kink.
        turns = (self._derivatives > 0).any(axis=0) & (self._derivatives < 0).any(axis=0)
        found = {
            "approximate_total": mean_of(tally(squares)),
            "sampled_lower_bound": np.where(turns, 0, np.fmin.reduce(squares)),
            "sampled_upper_bound": np.fmax.reduce(squares),
        }
        # They need the input's variance, and where it has none they must not call it idle.
        unknown = (self.deviations == 0) & np.nan_to_num(self._derivatives).any(axis=0)
        found["approximate_total"][unknown] = found["sampled_upper_bound"][unknown] = 1
        return {name: values.T for name, values in found.items()}

    def diagnose(self, runs: Runs, estimates: Estimates) -> None:
        bounds = estimates.indices["upper_bound"]
        if self._drowns_in_rounding(runs):
            warn(
                "rounding",
                "The output varies so little beside its size that finite differences drown in "
                "rounding. Raise step, keep more digits of the output, subtract its constant "
                "part, or give a gradient.",
            )
        elif sign := self._sign_of_jumps(runs.design.A, runs.inputs.joint.labels, bounds):
            warn(
                "jumps",
                f"The model seems piecewise constant, as a tree or a forest is: {sign}. "
                f"Derivatives miss its jumps, so the bounds do not hold. {OTHER_MEASURES}",
            )

    def _drowns_in_rounding(self, runs: Runs) -> bool:
        if self.step is None:
            return False
        printed = np.array([printed_resolution(values) for values in runs.values.T])
        too_few_digits = np.any(printed > self.step / _STEP_OVER_PRINTED * self.outputs.deviations)
        return bool(too_few_digits or self.outputs.rounding.max() > self.step / _STEP_OVER_ROUNDING)

    def _sign_of_jumps(self, A: Array, labels: Array, upper_bounds: Array) -> str | None:
        """A sign that the model changes by jumps, which derivatives do not see."""
        for output in np.flatnonzero(self.outputs.deviations):
            y, derivatives = self.outputs.values[:, 0, output], self._derivatives[..., output]
            flat = (derivatives == 0).all(axis=1)
            # A model that is clipped, or that saturates, is flat at one or two heights.
            heights = np.count_nonzero(np.diff(np.sort(y[flat])) > 1e-6) + 1
            if flat.all() or heights > max(2, len(y) // 200):
                return f"all derivatives are 0 at {flat.mean():.0%} of the points"
            unseen = np.flatnonzero(~np.nan_to_num(derivatives).any(axis=0))
            if len(
                hidden := [
                    j for j in unseen if trend_pvalue(A[:, j], y) < FALSE_ALARMS / len(unseen)
                ]
            ):
                return f"the output depends on {first_few(labels[hidden])}, with derivative 0"
            if len(y) >= _FEWEST_POINTS and (total := upper_bounds[output].sum()) < _LEAST_SUM:
                return f"the bounds sum to {total:.2f}, and total indices sum to at least 1"
        return None


@document
class DGSM(ModelMeasure):
    """Mean squared derivatives, and the bounds that they put on each total Sobol' index.

    An input whose upper bound is small can be fixed. A large bound proves nothing, so the
    ranking may differ from that of `Sobol`. The inputs must be independent and continuous, and
    the model must have no jumps. With k inputs a base point costs k + 1 model runs, or one run
    and one gradient.

    Parameters
    ----------
    {model}
    {model_parameters}
    gradient : callable, optional
        Called like the model, and returns shape (n, n_features), or (n, n_outputs, n_features).
        The design is then just the base points. By default, finite differences are used.
    step : float, default=1e-4
        The finite difference, in about standard deviations of the input. It goes towards the
        median, and never leaves the support. Raise it for a model with numerical noise.
    {common_parameters}

    Attributes
    ----------
    nu_, mu_ : ndarray of shape (n_features,)
        The mean squared and the mean absolute derivative, in the units of input and output.
    upper_bound_, lower_bound_ : ndarray of shape (n_features,)
        Bounds on the total index, up to sampling error. `importances_` is the upper one, which
        may exceed 1.
    approximate_total_ : ndarray of shape (n_features,)
        An estimate of the total index with no bound on its error, and exact for a model that is
        linear in the input: `nu_` times the input's variance, over the output's.
    sampled_lower_bound_, sampled_upper_bound_ : ndarray of shape (n_features,)
        The same with the least and the largest squared derivative that the runs met. They are
        estimates of bounds, since the true extremes may lie elsewhere. The lower one is 0 if the
        derivative took both signs.
    {common_attributes}
    {model_attributes}

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import DGSM
    >>> def model(X):
    ...     return X[:, 0] + 2 * X[:, 1]
    >>> dgsm = DGSM(model, distributions=[stats.norm()] * 3, random_state=0).fit()
    >>> dgsm.nu_.round(6), dgsm.upper_bound_.round(2)
    (array([1., 4., 0.]), array([0.2, 0.8, 0. ]))
    """

    _variance_based = True
    _results: ClassVar = {
        **dict.fromkeys(["importances", "upper_bound", "nu", "mu"], MAGNITUDE),
        "lower_bound": SHARE,
    }

    def __init__(
        self,
        model: Any,
        *,
        distributions: Any = None,
        n_base: int = 1024,
        sampler: str = "sobol",
        vectorized: bool = True,
        batch_size: int | None = None,
        response_method: str = "auto",
        random_state: Seed = None,
        journal: Any = None,
        check_noise: bool = True,
        gradient: Callable[[Any], Any] | None = None,
        step: float = 1e-4,
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.distributions = distributions
        self.n_base = n_base
        self.sampler = sampler
        self.vectorized = vectorized
        self.batch_size = batch_size
        self.response_method = response_method
        self.random_state = random_state
        self.journal = journal
        self.check_noise = check_noise
        self.gradient = gradient
        self.step = step
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        check_between("step", self.step, 0, 1)
        if not (self.gradient is None or callable(self.gradient)):
            raise bad_option("gradient", self.gradient, "None or a function")

    def _scheme(self) -> Scheme:
        return DerivativeScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            step=self.step,
            has_gradient=self.gradient is not None,
        )

    def _estimate(self, runs: Runs) -> None:
        super()._estimate(runs)
        for name, by_output in cast(_DerivativeAnalysis, self._analysis).rough_totals().items():
            self._set_attribute(name, by_output)

    def _noise(self) -> Noise:
        return replace(super()._noise(), step=self.step if self.gradient is None else 1.0)

    def _analyse(self, study: Study[MaskDesign]) -> Analysis:
        design, runs, deviations = study.design, self._runs, study.outputs.deviations
        constant = np.array([m.is_constant for m in study.inputs.joint.marginals])
        if self.gradient is None:
            changes = output_changes(design, study.outputs)
            check_single_precision(runs, design, changes, deviations, self.step)
            derivatives = quotients(changes, design.B - design.A, constant)
            return _DerivativeAnalysis(study, derivatives, self.step)
        if runs.gradients is None:
            runs.gradients = run_gradient(self.gradient, runs, self._runner())
        units = np.where(deviations > 0, deviations, np.inf)
        return _DerivativeAnalysis(
            study, runs.gradients.swapaxes(1, 2) / units * ~constant[:, None]
        )
