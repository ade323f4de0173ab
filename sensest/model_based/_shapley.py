"""Shapley effects, from walks that redraw one more factor at each step."""

from typing import Any, ClassVar

import numpy as np

from ..core import Array, Seed, first_few
from ..designs import (
    ChainDesign,
    ConditionalChains,
    Design,
    Inputs,
    StoredChains,
    are_redrawn,
    draw_pair,
    random_steps,
    read_any,
    read_chains,
    read_steps,
    require_blocks,
)
from ..execution import is_precomputed
from ._analysis import Analysis, Study, Sums, mean_of, tally
from ._base import Draw, ModelMeasure
from ._controlled import ControlledAnalysis, check_variance_reduction, polynomial_control
from ._docs import document
from .control_variates import fit_linear


def shapley_terms(start: Array, before: Array, after: Array) -> Array:
    """What one step adds to half the squared distance from the walk's start.

    The mean of that distance is the total variance of the factors redrawn so far, so the mean
    of a factor's steps over random orders is its Shapley value.
    """
    return (before - after) * (start - (before + after) / 2)


class _ShapleyAnalysis(ControlledAnalysis):
    def __init__(self, study: Study, variance_reduction: Any) -> None:
        super().__init__(study.outputs, study.inputs)
        design, inputs = study.design, study.inputs
        assert isinstance(design, ChainDesign)
        self._steps = design.steps[:, inputs.leaders, None]
        self.independent = not inputs.linked_columns
        if variance_reduction and study.representative:
            if self.independent:
                self.use(
                    polynomial_control(inputs.joint, design, study.outputs), variance_reduction
                )
            else:
                self.use(fit_linear(inputs, design, study.outputs.values), variance_reduction)

    def _steps_of(self, points: Array, y: Array) -> tuple[Array, Array]:
        """The tallies of each factor's Shapley terms, and of the size of its steps."""
        steps = self._steps[points]
        before, after = (np.take_along_axis(y, rows, axis=1) for rows in (steps - 1, steps))
        gains = tally(shapley_terms(y[:, :1], before, after))
        if self.independent:  # a walk read backwards is then as good a walk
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
        variance = np.nansum(gains, axis=0)
        # An output that varies, but not between the ends of any walk, has nothing to share out.
        unknown = (variance <= 1e-12) & (self.outputs.deviations > 0)
        shares = gains / np.where(variance > 0, variance, 1)
        return {"importances": self.by_column(np.where(unknown, np.nan, shares))}


def _telling_columns(inputs: Inputs) -> Array:
    """The columns whose first change marks their factor's step, in a design for linked inputs.

    A discrete column may keep its value at its own step, and change at a later one. One such
    factor takes the step that is left over; more cannot be told apart.
    """
    joint = inputs.joint
    smooth = np.array([not marginal.has_atoms for marginal in joint.marginals])
    stepwise = ~np.isin(inputs.factor_of, inputs.factor_of[smooth])
    if not (stepwise & joint.dependent).any():
        return smooth | ~joint.dependent
    if len(set(inputs.factor_of[stepwise])) > 1:
        raise ValueError(
            f"The rows of a precomputed design would not show in which order the discrete inputs "
            f"{first_few(joint.labels[stepwise])} were redrawn, as some depend on other inputs. "
            "Join them in one of the feature_groups, pass the model as a function, or use Sobol."
        )
    return smooth


def _read_dependent(blocks: Array, inputs: Inputs) -> Design:
    steps = read_steps(blocks, inputs.factor_of, _telling_columns(inputs))
    design = StoredChains(blocks[:, 0], blocks[:, -1], steps, blocks)
    require_blocks(are_redrawn(inputs.joint, blocks, design.moved(slice(None))), blocks.shape[1])
    return design


@document
class ShapleyEffects(ModelMeasure):
    """Shares of the variance that sum to 1, with dependent inputs too.

    Interactions, and what correlated inputs have in common, are split evenly among the inputs
    involved. With k factors, a base point costs k + 1 model runs.

    Parameters
    ----------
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

    _variance_based = _independent_pairs = True
    _limits: ClassVar = {"importances": (0.0, 1.0)}

    variance_reduction: bool | str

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
        feature_groups: Any = None,
        variance_reduction: bool | str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._set_options(locals())

    def _check_options(self) -> None:
        super()._check_options()
        check_variance_reduction(self.variance_reduction)

    def _prepare(self, inputs: Inputs) -> Inputs:
        if is_precomputed(self.model) and inputs.linked_columns:
            _telling_columns(inputs)  # refuse now what could not be read after the runs
        return inputs

    def _block_size(self, inputs: Inputs) -> int:
        return inputs.n_factors + 1

    def _build_design(self, inputs: Inputs, draw: Draw) -> Design:
        joint = inputs.joint
        pairs, orders = np.hsplit(draw(2 * len(joint) + inputs.n_factors), [2 * len(joint)])
        steps = random_steps(orders, inputs.factor_of)
        if not inputs.linked_columns:
            return ChainDesign(*inputs.sample_pair(pairs), steps)
        scores = draw_pair(joint, pairs)
        A, B = map(joint.from_normal, scores)
        return ConditionalChains(A, B, steps, joint, scores)

    def _read_design(self, inputs: Inputs, X: Array) -> Design:
        def read(blocks: Array) -> Design:
            if inputs.linked_columns:
                return _read_dependent(blocks, inputs)
            return read_chains(blocks, inputs.factor_of)

        return read_any(X, "ShapleyEffects", [(inputs.n_factors + 1, read)])

    def _analyse(self, study: Study) -> Analysis:
        return _ShapleyAnalysis(study, self.variance_reduction)
