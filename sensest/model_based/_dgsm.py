"""Derivative-based measures, and their bounds on the total index (Sobol' and Kucherenko 2009).

For any function u and a standard normal Z, Var u(Z) <= E u'(Z)^2. An input is a function of its
normal score, so its total variance is at most E (f' dx/dz)^2. A uniform input has the sharper
constant (b - a)^2 / pi^2 (Sobol' and Kucherenko 2009, theorems 2 and 4).

With Stein's kernel t, Cov(f, X) = E t(X) f', and the total variance is at least
Cov(f, X)^2 / Var X. That is never below the bound of their theorems 1 and 3, and needs no extreme.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from ..core import (
    MAGNITUDE,
    SHARE,
    Array,
    Sampling,
    Table,
    bad_option,
    check_between,
    first_few,
    has_options,
    refuse,
)
from ..designs import DerivativeScheme, MaskDesign, Runs, check_ties
from ..distributions import Joint, Marginal, ScipyMarginal
from ..execution import Runner, run_gradient
from ..variance import (
    Analysis,
    DesignStudy,
    Estimation,
    Question,
    Sums,
    VarianceSource,
    mean_of,
    moments,
    noise_of,
    output_changes,
    quotients,
    tally,
    variance_of,
)
from ._base import ModelMeasure
from ._derivative_checks import MOST_ADDED, check_jumps, check_rounding, unexplained_derivatives
from ._docs import document

# Without repeats, a model whose weakest input has an upper bound this large is taken to be noisy.
_ROUGHEST = 100
# A step that magnifies noise so much more than most do is unusually short.
_FAR_MORE = 10
# The quadrature's normal scores. They leave out 3e-12 of the mass, and pass the 6 at which x is
# cut.
_SCORES = np.linspace(-7, 7, 701)
_DENSITY = stats.norm.pdf(_SCORES)


def bound_weights(marginal: Marginal, x: Array) -> tuple[Array, Array, float]:
    """At x, the upper bound's factor of f' and Stein's kernel; and the standard deviation.

    The kernel comes on any scale. The deviation is 0 where there is none.
    """
    low, high = marginal.support
    if marginal.is_constant:
        return np.zeros(len(x)), np.ones(len(x)), 0.0
    if isinstance(marginal, ScipyMarginal) and marginal.family == "uniform":
        u = (x - low) / (high - low)
        return np.full(len(x), (high - low) / np.pi), u * (1 - u), (high - low) / np.sqrt(12)
    scores = marginal.to_normal(x).clip(-6, 6)
    ends = marginal.from_normal(scores + np.array([[-1e-4], [1e-4]]))
    slopes = (ends[1] - ends[0]) / 2e-4
    if not marginal.has_variance:
        return slopes, np.ones(len(x)), 0.0
    values = marginal.from_normal(_SCORES)
    centred = values - np.average(values, weights=_DENSITY)
    unit = np.abs(centred).max()
    # The integral of (t - mean) p(t) above x. Summing from the nearer end keeps its digits.
    first_moments = centred / unit * _DENSITY
    from_below = -cumulative_trapezoid(first_moments, _SCORES, initial=0)
    from_above = -cumulative_trapezoid(first_moments[::-1], _SCORES[::-1], initial=0)[::-1]
    kernel = np.interp(scores, _SCORES, np.where(_SCORES < 0, from_below, from_above) / _DENSITY)
    deviation = unit * np.sqrt(np.average((centred / unit) ** 2, weights=_DENSITY))
    return slopes, kernel * slopes / unit, float(deviation)


def _refuse_noise(outputs: Array) -> None:
    refuse(
        "noise",
        f"The values of {first_few(outputs)} change from run to run, or as fast as if they did, "
        "and finite differences magnify that. Fix the model's seed, raise step, or use Sobol, "
        "which corrects for noise.",
        outputs=outputs,
    )


class _DerivativeAnalysis(Analysis):
    """`derivatives` are those of the standardised outputs, with shape (n, k, n_outputs).

    `step` is that of the finite differences, if they are such.
    """

    def __init__(
        self, study: DesignStudy[MaskDesign], derivatives: Array, step: float | None = None
    ) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
        self.step, self._design = step, study.design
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
            "kernel": tally(kernels + 0 * derivatives),  # It counts the same base points.
        }

    def indices(self, sums: Sums) -> dict[str, Array]:
        variance, unit = variance_of(sums), self.outputs.deviations
        trend = mean_of(sums["trend"]) / np.maximum(mean_of(sums["kernel"]), np.finfo(float).tiny)
        upper = mean_of(sums["upper"]) / variance
        lower = np.minimum((self.deviations * trend) ** 2 / variance, np.minimum(upper, 1))
        with np.errstate(over="ignore"):  # Nu has the square of the output's unit.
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

    def _gains(self) -> Array:
        """One over each step's length, which turns a change into a derivative."""
        steps = np.abs(self._design.B - self._design.A)
        return np.divide(1, steps, out=np.zeros(steps.shape), where=steps > 0)[..., None]

    def noise_limits(self, runs: Runs) -> Array:
        if self.step is None:
            return np.zeros(len(runs.names))
        A, steps = self._design.A, self._design.B - self._design.A
        # Noise is in each change, and in what the input's trend leaves of it.
        both = self._derivatives, unexplained_derivatives(A, self._derivatives)
        squares = np.minimum(*(mean_of(tally((each * steps[..., None]) ** 2)) for each in both))
        return np.nan_to_num(np.fmin.reduce(squares[steps.any(axis=0)], initial=np.nan)) / 2

    def noise_inflation(self, noise: Array) -> dict[str, Array]:
        unit, expected = self.outputs.deviations, 2 * noise * self._gains() ** 2
        # A step near a bound is so short that the noise expected there may far exceed all that its
        # derivative shows.
        seen = np.nan_to_num(self._derivatives) ** 2
        squares = np.where(expected > _FAR_MORE * np.median(expected, axis=0), seen, expected)
        upper = np.mean(self._slopes**2 * squares, axis=0)
        with np.errstate(over="ignore"):
            nu = squares.mean(axis=0) * unit * unit
        mu = np.sqrt(squares).mean(axis=0) * unit
        return {"importances": upper.T, "upper_bound": upper.T, "nu": nu.T, "mu": mu.T}

    def check(self, runs: Runs) -> None:
        outputs, design = self.outputs, self._design
        if self.step is not None:
            changes, gains = output_changes(design, outputs), (self._slopes * self._gains()) ** 2
            check_rounding(runs, design, changes, gains[..., 0], outputs.deviations, self.step)
        check_jumps(runs, design, outputs.values[:, 0], self._derivatives, self._slopes, self.step)
        if self.step is None:
            return
        # The bound has about the square of a change over the step.
        if outputs.noise is None:
            noisy = 2 * self.noise_limits(runs) > _ROUGHEST * self.step**2
        else:
            noisy = np.array(noise_of(outputs.noise_sums(slice(None))) > MOST_ADDED * self.step**2)
        if noisy.any():
            _refuse_noise(runs.names[noisy])


def _analyse_differences(study: DesignStudy[MaskDesign], step: float) -> Analysis:
    design, marginals = study.design, study.inputs.joint.marginals
    is_constant = np.array([marginal.is_constant for marginal in marginals])
    changes = output_changes(design, study.outputs)
    return _DerivativeAnalysis(study, quotients(changes, design.B - design.A, is_constant), step)


def _analyse_gradient(
    study: DesignStudy[MaskDesign], gradient: Callable[[Any], Any], runner: Runner
) -> Analysis:
    runs, deviations = study.runs, study.outputs.deviations
    if runs.gradients is None:
        runs.gradients = run_gradient(gradient, runs, runner)
    varies = np.array([not marginal.is_constant for marginal in runs.inputs.joint.marginals])
    units = np.where(deviations > 0, deviations, np.inf)
    return _DerivativeAnalysis(study, runs.gradients.swapaxes(1, 2) / units * varies[:, None])


@document
@has_options
class DGSM(ModelMeasure):
    """Mean squared derivatives, and the bounds that they put on each total Sobol' index.

    An input whose upper bound is small can be fixed. A large bound proves nothing, so the
    ranking may differ from that of `Sobol`. The inputs must be independent and continuous, and
    a model with jumps, noise or too few digits is refused. With k inputs a base point costs k + 1
    model runs, or one run and one gradient.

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

    See Also
    --------
    Morris : Long steps, which also suit models with jumps.
    Sobol : The total indices themselves.

    Notes
    -----
    With ``nu = E (df/dx_i)^2``, the total index is at most ``nu (b - a)^2 / (pi^2 Var y)`` for an
    input that is uniform on (a, b), and at most ``nu Var x_i / Var y`` for a normal one. Any other
    input is taken as a function of its normal score.

    References
    ----------
    Sobol', I. M. and Kucherenko, S. (2009). Derivative based global sensitivity measures and their
    link with global sensitivity indices. Mathematics and Computers in Simulation 79, 3009-3017.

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

    gradient: Callable[[Any], Any] | None = None
    step: float = 0.0001

    def _check_options(self) -> None:
        super()._check_options()
        check_between("step", self.step, 0, 1)
        if not (self.gradient is None or callable(self.gradient)):
            raise bad_option("gradient", self.gradient, "None or a function")

    def _question(self) -> Question:
        scheme = DerivativeScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            step=self.step,
            has_gradient=self.gradient is not None,
        )
        if self.gradient is None:
            return Question(self._results, scheme, partial(_analyse_differences, step=self.step))
        analysis = partial(_analyse_gradient, gradient=self.gradient, runner=self._runner())
        return Question(self._results, scheme, analysis)

    def _conclude(self, source: VarianceSource, answer: Estimation) -> None:
        super()._conclude(source, answer)
        for name, by_output in answer.analysis.rough_totals().items():
            self._set_attribute(name, by_output)

    @property
    def _harmless_noise(self) -> float:
        """Beside a gradient, it only adds to the variance."""
        return 2 * MOST_ADDED * self.step**2 if self.gradient is None else np.inf

    @property
    def _notable_noise(self) -> float:
        """It would add 1 to an upper bound."""
        return self.step**2 / 2

    def find_noisy_outputs(self, model: Any, runner: Runner) -> Array:
        """None, since a noisy model is refused.

        :meta private:
        """
        noisy = super().find_noisy_outputs(model, runner)
        if len(noisy):
            _refuse_noise(noisy)
        return noisy

    def _read_joint(self, table: Table | None, sampling: Sampling | None) -> Joint:
        joint = super()._read_joint(table, sampling)
        if table is not None:
            check_ties(joint, table.n_rows)
        return joint
