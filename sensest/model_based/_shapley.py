"""Shapley effects, from walks that redraw one more factor at each step."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..core import SHARE, Array, Workers
from ..designs import ChainDesign, Inputs, ShapleyScheme
from ..execution import is_precomputed
from ..variance import (
    DesignStudy,
    Question,
    Share,
    SubsetRegressions,
    Sums,
    VarianceSource,
    mean_of,
    noise_of,
    tally,
)
from ._docs import document
from ._pick_freeze import PickFreezeAnalysis, check_variance_reduction, polynomial_control
from ._variance import VarianceMeasure
from .control_variates import fit_linear


def shapley_terms(start: Array, before: Array, after: Array) -> Array:
    """What one step adds to half the squared distance from the walk's start.

    The mean of that distance is the total variance of the factors redrawn so far, so the mean
    of a factor's steps over random orders is its Shapley value.
    """
    return (before - after) * (start - (before + after) / 2)


class _ShapleyAnalysis(PickFreezeAnalysis):
    noisy_sum = "gains"

    def __init__(self, study: DesignStudy[ChainDesign], variance_reduction: Any) -> None:
        super().__init__(study)
        design, inputs = study.design, study.inputs
        self._steps = design.steps[:, inputs.leaders, None]
        self.independent = not inputs.linked_columns
        if variance_reduction and study.is_representative:
            if self.independent:
                control = polynomial_control(study)
            else:
                control = fit_linear(inputs, design, study.outputs.values)
            self.use(control, variance_reduction)

    def _steps_of(self, points: Array, y: Array) -> tuple[Array, Array]:
        """The tallies of each factor's Shapley terms, and of the size of its steps."""
        steps = self._steps[points]
        before, after = (np.take_along_axis(y, rows, axis=1) for rows in (steps - 1, steps))
        gains = tally(shapley_terms(y[:, :1], before, after))
        if self.independent:  # A walk read backwards is then as good a walk.
            gains += tally(shapley_terms(y[:, -1:], after, before))
        return gains, tally(np.abs(after - before))

    def sums_of(self, points: Array, f: Array, g: Array | None) -> Sums:
        gains, moves = self._steps_of(points, f)
        if g is not None:
            gains[0] -= self._steps_of(points, g)[0][0]
        return {"gains": gains, "moves": moves}

    def indices(self, sums: Sums) -> dict[str, Array]:
        known = (self.involved / self.involved.sum(axis=0)) @ mean_of(sums["known"])
        inert = mean_of(sums["moves"]) <= self.outputs.rounding
        gains = np.where(inert, 0, mean_of(sums["gains"]) + known)
        variance = np.nansum(gains, axis=0) + noise_of(sums)
        # An output that varies, but not between the ends of any walk, has nothing to share out.
        unknown = (variance <= 1e-12) & (self.outputs.deviations > 0)
        shares = gains / np.where(variance > 0, variance, 1)
        return {"importances": self.by_column(np.where(unknown, np.nan, shares))}

    def noise_inflation(self, noise: Array) -> dict[str, Array]:
        return {"importances": self.in_every_column(noise / self.n_factors)}


def _effects_of_expansion(sets: Array, shares: Array, inputs: Inputs) -> dict[str, Array]:
    """Each term is split evenly among its factors (Owen 2014)."""
    parts = sets / sets.sum(axis=1, keepdims=True)
    return {"importances": shares.T @ parts[:, inputs.factor_of]}


def _effects_of_regressions(
    regressions: SubsetRegressions, factors: Sequence[list[int]], workers: Workers | None
) -> dict[str, Share]:
    return {"importances": regressions.shapley(factors, workers)}


@document
class ShapleyEffects(VarianceMeasure):
    """Shares of the variance that sum to 1, with dependent inputs too.

    Interactions, and what correlated inputs have in common, are split evenly among the inputs
    involved. With k factors, a base point costs k + 1 model runs.

    Parameters
    ----------
    {model_or_table}
    {model_parameters}
    {feature_groups}
    variance_reduction : "auto" or bool, default="auto"
        Subtract the sampling error of a polynomial fitted to the runs, a linear one under
        dependence. It costs no model run. "auto" does so for the outputs where it helps.
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {model_attributes}

    See Also
    --------
    Sobol : What each input explains alone, and what is lost without it.

    Notes
    -----
    An input's effect is the rise of ``Var E[y | known inputs] / Var y`` when it becomes known,
    averaged over all orders in which the inputs can become known.

    References
    ----------
    Owen, A. B. (2014). Sobol' indices and Shapley value. SIAM/ASA Journal on Uncertainty
    Quantification 2, 245-251.

    Goda, T. (2021). A simple algorithm for global sensitivity analysis with Shapley effects.
    Reliability Engineering and System Safety 213, 107702.

    Examples
    --------
    The second input is not in the model, but says much about the first:

    >>> from scipy import stats
    >>> from sensest import Nataf, ShapleyEffects
    >>> inputs = Nataf([stats.norm(), stats.norm()], {(0, 1): 0.9})
    >>> effects = ShapleyEffects(lambda X: X[:, 0], distributions=inputs, random_state=0).fit()
    >>> effects.importances_.round(1)
    array([0.6, 0.4])
    """

    _results: ClassVar = {"importances": SHARE}

    def _check_options(self) -> None:
        super()._check_options()
        check_variance_reduction(self.variance_reduction)

    def _question(self) -> Question:
        scheme = ShapleyScheme(
            n_base=self.n_base,
            sampler=self.sampler,
            feature_groups=self.feature_groups,
            precomputed=is_precomputed(self.model),
        )
        return Question(
            self._results,
            scheme,
            of_runs=partial(_ShapleyAnalysis, variance_reduction=self.variance_reduction),
            of_expansion=_effects_of_expansion,
            of_regressions=_effects_of_regressions,
            workers=Workers(self.n_jobs, self.verbose, "Regressions"),
        )


def shapley_effects_of(source: VarianceSource, options: Mapping[str, Any]) -> ShapleyEffects:
    """Fitted to another measure's source, with those of its options that apply here."""
    effects = ShapleyEffects()
    effects.set_params(**{name: options[name] for name in effects.get_params() if name in options})
    effects._start_fit()
    effects.findings_, effects.notes_ = [], []  # The other measure's fit has them.
    return effects._adopt(source.for_question(effects._question()))
