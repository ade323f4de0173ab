"""Morris' elementary effects, on trajectories or radial designs."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..core import (
    MAGNITUDE,
    SIGNED,
    Array,
    Estimates,
    bad_option,
    check_choice,
    check_flag,
    check_integer,
    first_few,
    has_options,
    is_number,
)
from ..designs import MorrisScheme, PairDesign, Runs
from ..variance import (
    Analysis,
    DesignStudy,
    Noise,
    Question,
    Sums,
    mean_of,
    moments,
    output_changes,
    quotients,
    tally,
    variance_of,
)
from ._base import ModelMeasure
from ._docs import document

_LEVELS = 4


class _MorrisAnalysis(Analysis):
    def __init__(self, study: DesignStudy[PairDesign], scaled: bool) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
        self.scaled = scaled
        design, joint = study.design, study.inputs.joint
        steps = np.where(design.A == design.B, 0, joint.to_unit(design.B) - joint.to_unit(design.A))
        # A group's step is the root mean square of its members'. Each keeps its own sign.
        lengths = np.sqrt(self._group_mean(np.where(steps == 0, np.nan, steps**2).T)).T
        signed = np.nan_to_num(np.sign(steps) * lengths[:, self.factor_of])
        self.constant = np.array([marginal.is_constant for marginal in joint.marginals])
        self._effects = quotients(output_changes(design, study.outputs), signed, self.constant)
        self._noise = None
        if study.outputs.noise is not None:
            changes = design.changes(study.outputs.noise, slice(None))
            self._noise = quotients(changes, signed, self.constant)
        self._gains = quotients(np.ones((*signed.shape, 1)), np.abs(signed), self.constant)
        # Squares are summed about the mean, or a linear model's sigma would be rounding error.
        self.centre = np.nan_to_num(mean_of(tally(self._effects)))

    def _group_mean(self, by_column: Array) -> Array:
        """Along the first axis, over the members that have a value."""
        present = ~np.isnan(by_column)
        total, count = np.zeros((2, self.factor_of.max() + 1, *by_column.shape[1:]))
        np.add.at(total, self.factor_of, np.where(present, by_column, 0))
        np.add.at(count, self.factor_of, present)
        return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)

    def sums(self, points: Array) -> Sums:
        effects = self._effects[points]
        centred = effects - self.centre
        sums = {"size": tally(np.abs(effects)), "mean": tally(centred), "spread": tally(centred**2)}
        if self._noise is not None:
            # One run's effect with the other run's sign is 0 on average for an unused input.
            size, noise = np.abs(effects), np.abs(self._noise[points])
            sums["agreed"] = tally(np.where(size > noise, size, -noise))
            sums["noise_squares"] = tally(noise**2)
        if self.scaled:
            sums |= moments(self.outputs.values[points]) | self.outputs.noise_sums(points)
        return sums

    def indices(self, sums: Sums) -> dict[str, Array]:
        shift, count = mean_of(sums["mean"]), sums["mean"][1]
        variance = (mean_of(sums["spread"]) - shift**2) * count / np.maximum(count - 1, 1)
        mu, mu_star = self.centre + shift, mean_of(sums["size"])
        if "agreed" in sums:
            mu_star = np.maximum(mean_of(sums["agreed"]), np.abs(mu))
            variance -= mean_of(sums["noise_squares"])
        unit = 1 / np.sqrt(variance_of(sums)) if self.scaled else self.outputs.deviations
        sigma = np.sqrt(np.maximum(variance, 0))
        return self._results({"mu_star": mu_star, "mu": mu, "sigma": sigma}, unit)

    def _results(self, by_column: dict[str, Array], unit: Array) -> dict[str, Array]:
        varying = np.bincount(self.factor_of, ~self.constant)[self.factor_of] > 0
        idle = (self.constant & varying)[:, None]  # It has no say in its group's mean.
        indices = {
            name: self.by_column(self._group_mean(np.where(idle, np.nan, values))) * unit[:, None]
            for name, values in by_column.items()
        }
        return {"importances": indices["mu_star"]} | indices

    def noise_limits(self, runs: Runs) -> Array:
        """Long steps cannot tell the weakest input's effect from noise, but a surrogate can."""
        return Noise(runs, self.outputs.values).limits(self.outputs.rounding.max() ** 2)

    def noise_inflation(self, noise: Array) -> dict[str, Array]:
        mu_star = np.sqrt(2 * noise) * mean_of(tally(self._gains))
        sigma = np.sqrt(2 * noise * mean_of(tally(self._gains**2)))
        unit = np.ones(len(noise)) if self.scaled else self.outputs.deviations
        return self._results({"mu_star": mu_star, "sigma": sigma}, unit)

    def margins(self, estimates: Estimates) -> list[dict[str, Array]]:
        """Noise hides a weak effect that changes sign. The uncorrected indices err high."""
        if self._noise is None:
            return []
        plain = self.indices(
            {name: part for name, part in self.total_sums().items() if name != "agreed"}
        )
        excess = {name: (plain[name] - estimates.indices[name]).clip(0) for name in plain}
        margins = {name: np.array([0 * size, size]) for name, size in excess.items()}
        # Sigma is the root of a difference, whose error grows near 0 as no standard error shows.
        sigma = estimates.indices["sigma"]
        error = 4 * (plain["sigma"] ** 2 - sigma**2) / np.sqrt(len(self._effects))
        margins["sigma"][0] = sigma - np.sqrt((sigma**2 - error).clip(0))
        return [margins]


@document
@has_options
class Morris(ModelMeasure):
    """Screen many independent inputs by the effect of changing one at a time.

    An elementary effect is the change in the output over the change in the input's quantile.
    With k factors, a base point costs k + 1 model runs, and 10 to 50 base points often do.

    Parameters
    ----------
    {model}
    {model_parameters}
    n_levels : int, optional
        The size of the trajectories' grid of quantiles, by default 4. It reaches both ends of a
        bounded input, and lies at the middles of equally likely bins of any other.
    step : float, optional
        For trajectories a multiple of 1 / (n_levels - 1), by default the one nearest above a
        half. For the radial design a change of quantile up to 0.5, by default a random one.
    n_candidates : int, optional
        Draw this many trajectories, and run the `n_base` that lie farthest apart.
    design : {"auto", "radial", "trajectory"}, default="auto"
        Steps that all leave one point anywhere in the inputs' range, or a walk on the grid, which
        is blind to what lies between and beyond its levels. "auto" is radial unless `n_levels`,
        `step` or `n_candidates` is given. A precomputed design may be either, with any step.
    scaled : bool, default=False
        Divide the effects by each output's standard deviation over the runs, so that outputs in
        different units can be compared and averaged.
    {feature_groups}
    {common_parameters}

    Attributes
    ----------
    mu_star_ : ndarray of shape (n_features,)
        The mean absolute effect, and `importances_`.
    mu_, sigma_ : ndarray of shape (n_features,)
        The mean and standard deviation of the signed effects. A large `sigma_` means curvature
        or interactions. A group has the mean over its members, each with its own step's sign.
        For a category, a step's sign follows the order of its labels, so `mu_` and `sigma_` mean
        nothing unless that order does. `summary` says so.
    {common_attributes}
    {model_attributes}

    See Also
    --------
    DGSM : Derivatives, which bound the total indices.
    Sobol : Shares of the variance, from more runs.

    Notes
    -----
    An elementary effect is ``(f(x + step e_i) - f(x)) / step``, with x and the step on the scale of
    quantiles. Morris (1991) takes their mean and standard deviation. The mean of their absolute
    values, in which effects of both signs cannot cancel, is that of Campolongo et al. (2007).

    References
    ----------
    Morris, M. D. (1991). Factorial sampling plans for preliminary computational experiments.
    Technometrics 33, 161-174.

    Campolongo, F., Cariboni, J. and Saltelli, A. (2007). An effective screening design for
    sensitivity analysis of large models. Environmental Modelling and Software 22, 1509-1518.

    Examples
    --------
    >>> from scipy import stats
    >>> from sensest import Morris
    >>> def model(X):
    ...     return X[:, 0] - 3 * X[:, 1]
    >>> Morris(model, distributions=[stats.uniform()] * 3, n_base=16).fit().mu_star_.round(6)
    array([1., 3., 0.])
    """

    _results: ClassVar = {
        "importances": MAGNITUDE,
        "mu_star": MAGNITUDE,
        "mu": SIGNED,
        "sigma": MAGNITUDE,
    }

    n_levels: int | None = None
    step: float | None = None
    n_candidates: int | None = None
    design: str = "auto"
    scaled: bool = False
    feature_groups: Any = None

    @property
    def _harmless_noise(self) -> float:
        """Effects grow with its root."""
        return 1e-4

    def _check_options(self) -> None:
        super()._check_options()
        check_flag("scaled", self.scaled)
        check_integer("n_levels", self.n_levels, 2, also=[None])
        check_integer("n_candidates", self.n_candidates, self.n_base, also=[None])
        check_choice("design", self.design, ("auto", "radial", "trajectory"))
        if self._walks_on_grid():
            self._jump()
        elif not (self.step is None or (is_number(self.step) and 0 < self.step <= 0.5)):
            raise bad_option("step", self.step, "None, or above 0 and at most 0.5 when radial")

    def _walks_on_grid(self) -> bool:
        if self.design != "auto":
            return self.design == "trajectory"
        return any(option is not None for option in (self.n_levels, self.step, self.n_candidates))

    def _jump(self) -> int:
        """The step in levels."""
        n_levels = self.n_levels or _LEVELS
        if self.step is None:
            return n_levels // 2
        jump = self.step * (n_levels - 1) if is_number(self.step) else 0
        if not 1 <= round(jump) < n_levels or abs(jump - round(jump)) > 0.02:
            allowed = f'None, or a multiple of 1/{n_levels - 1} up to 1 (see design="radial")'
            raise bad_option("step", self.step, allowed)
        return round(jump)

    def _question(self) -> Question:
        scheme = MorrisScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            feature_groups=self.feature_groups,
            n_levels=self.n_levels or _LEVELS,
            jump=self._jump() if self._walks_on_grid() else None,
            step=self.step,
            n_candidates=self.n_candidates,
        )
        analysis = partial(_MorrisAnalysis, scaled=bool(self.scaled))
        return Question(self._results, scheme, analysis, unit="trajectory")

    def _summary_notes(self) -> list[str]:
        joint = self.distributions_
        labelled = [m.categories is not None and len(m.categories) > 2 for m in joint.marginals]
        if not any(labelled):
            return super()._summary_notes()
        return [
            *super()._summary_notes(),
            f"The categories of {first_few(joint.labels[labelled])} have no order, so the sign of "
            "mu and the size of sigma mean nothing there. Use mu_star.",
        ]
