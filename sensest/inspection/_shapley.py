"""Shapley effects of a given model on real rows."""

from dataclasses import replace

from scipy import stats

from ..designs import Inputs
from ..distributions import read_distributions
from ..model_based import ShapleyEffects
from ._permutation_sobol import PermutationSobol


def shapley_effects_like(measure: PermutationSobol) -> ShapleyEffects:
    """Fitted to the regressions of the measure's predictions, so that the model is not called."""
    probe, regressions = measure._swapper.probe, measure._regressions
    effects = ShapleyEffects(
        measure.model, feature_groups=measure.feature_groups_ or None, n_jobs=measure.n_jobs
    )
    effects._start_fit()
    # Regressions draw from no law, so this one only counts and names the columns.
    joint = read_distributions([stats.uniform()] * probe.table.n_columns)
    effects._inputs = Inputs(replace(joint, names=probe.table.names), measure._factors)
    effects._regressions = replace(regressions, deviations=probe.scale.deviations)
    effects._missed = 1 - regressions.explained
    effects._ask_regressions(measure.output_names_)
    return effects
