"""Derivative-based measures, and their bounds on the total index (Sobol' and Kucherenko 2009)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from ..core import (
    FALSE_ALARMS,
    Array,
    Estimates,
    Seed,
    Table,
    bad_option,
    check_between,
    first_few,
    warn,
)
from ..designs import Design, Inputs, MaskDesign, radial_masks, read_any
from ..distributions import Joint, Marginal
from ..execution import check_failures, empty_runs, printed_resolution
from ._analysis import Analysis, Study, Sums, mean_of, moments, tally, variance_of
from ._base import Draw, ModelMeasure
from ._bounds import bound_weights, has_gap, nudged, smoothed
from ._docs import document
from ._effects import output_changes, quotients, radial_reader

_OTHER_MEASURES = "Use Sobol or Morris, which need no derivative."
# A learned input with no more values than this is nothing like a continuous one.
_FEW_VALUES = 8


@dataclass(frozen=True)
class _FlatGradient:
    """The user's gradient with one row a run, as the runner wants it."""

    gradient: Callable[[Any], Any]
    shape: tuple[int, int]
    vectorized: bool

    def __call__(self, rows: Any) -> Array:
        values = np.asarray(self.gradient(rows), dtype=np.float64)
        leading = (len(rows),) if self.vectorized else ()
        n_outputs, k = self.shape
        allowed = [(*leading, n_outputs, k)] + [(*leading, k)] * (n_outputs == 1)
        if values.shape not in allowed:
            raise ValueError(f"gradient must return shape {allowed[-1]}; got {values.shape}")
        return values.reshape(*leading, -1)


class _DerivativeAnalysis(Analysis):
    """`derivatives` are those of the standardised outputs, with shape (n, k, n_outputs)."""

    def __init__(self, study: Study, derivatives: Array) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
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

    def doubt(self, A: Array, labels: Array, upper_bounds: Array) -> str | None:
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
                    j for j in unseen if _trend_pvalue(A[:, j], y) < FALSE_ALARMS / len(unseen)
                ]
            ):
                return f"the output depends on {first_few(labels[hidden])}, with derivative 0"
            if len(y) >= 64 and (total := upper_bounds[output].sum()) < 0.6:
                return f"the bounds sum to {total:.2f}, and total indices sum to at least 1"
        return None


def _trend_pvalue(x: Array, y: Array) -> float:
    """Kruskal and Wallis' test of y over eight equally large classes of x."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if len(y) < 16 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return 1.0
    ranks = stats.rankdata(y)[np.argsort(x)]
    between = sum(len(c) * (c.mean() - ranks.mean()) ** 2 for c in np.array_split(ranks, 8))
    return float(stats.chi2.sf(between / ranks.var(ddof=1), 7))


def _heavy_ties(marginal: Marginal) -> str | None:
    """Why no continuous input can stand in for this learned one."""
    if (atoms := marginal.atoms()) and len(atoms[0]) <= _FEW_VALUES:
        return f"takes only {len(atoms[0])} values"
    if (
        marginal.has_atoms
        and abs(np.log(smoothed(marginal).deviation() / marginal.deviation())) > 0.15
    ):
        return "repeats some values very often"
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
    _limits: ClassVar = {"lower_bound": (0.0, 1.0)} | dict.fromkeys(
        ["importances", "upper_bound", "nu", "mu"], (0.0, np.inf)
    )

    gradient: Callable[[Any], Any] | None
    step: float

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
        gradient: Callable[[Any], Any] | None = None,
        step: float = 1e-4,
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
        check_between("step", self.step, 0, 1)
        if not (self.gradient is None or callable(self.gradient)):
            raise bad_option("gradient", self.gradient, "None or a function")

    def _needs_independence(self) -> str:
        return "DGSM"

    def _prepare(self, inputs: Inputs) -> Inputs:
        joint, checked = inputs.joint, set()
        for label, marginal in zip(joint.labels, joint.marginals, strict=True):
            if marginal.is_constant or id(marginal) in checked:
                continue
            checked.add(id(marginal))
            if marginal.categories is not None or (marginal.discrete and not marginal.learned):
                raise ValueError(
                    f"DGSM needs continuous inputs, and {label!r} is discrete. {_OTHER_MEASURES}"
                )
            if has_gap(marginal):
                raise ValueError(
                    f"The distribution of {label!r} has a gap, in which the model may change at "
                    f"will, so derivatives put no bound on its effect. {_OTHER_MEASURES}"
                )
            if not marginal.has_variance:
                warn(
                    f"{label!r} has no finite variance and no Poincaré constant. Its lower bound "
                    "is 0, and the upper bounds hold only if the output has a finite variance."
                )
            if marginal.learned and (ties := _heavy_ties(marginal)):
                warn(
                    f"{label!r} {ties} in X. DGSM treats it as continuous, so its bounds may not "
                    f"hold. {_OTHER_MEASURES}"
                )
        marginals = [smoothed(m) if m.learned else m for m in joint.marginals]
        return replace(inputs, joint=replace(joint, marginals=marginals))

    def _block_size(self, inputs: Inputs) -> int:
        return 1 if self.gradient is not None else inputs.n_factors + 1

    def _build_design(self, inputs: Inputs, draw: Draw) -> Design:
        joint = inputs.joint
        A = joint.from_unit(draw(len(joint)))
        B = joint.by_column(lambda marginal, x: nudged(marginal, x, self.step), A)
        return MaskDesign(A, B, radial_masks(inputs.factor_of)[: self._block_size(inputs)])

    def _learn_from_design(self, table: Table) -> Joint:
        """From the base points alone, as their near twins would put a spike in the density."""
        block_size = 1 if self.gradient is not None else table.n_columns + 1
        whole = table.n_rows > block_size and table.n_rows % block_size == 0
        return super()._learn_from_design(
            table.take_rows(np.arange(0, table.n_rows, block_size)) if whole else table
        )

    def _read_design(self, inputs: Inputs, X: Array) -> Design:
        if self.gradient is not None:
            return MaskDesign(X, X, np.zeros((1, X.shape[1]), dtype=bool))
        design: MaskDesign = read_any(X, "DGSM", [(inputs.n_factors + 1, radial_reader(inputs))])
        steps = np.abs(inputs.joint.to_unit(design.B) - inputs.joint.to_unit(design.A))
        if design.n_base >= 16 and np.median(steps) > max(0.1, self.step):
            raise ValueError(
                "X changes one input at a time, but by steps too long for a derivative. Analyse "
                "it with Morris, or pass the step that the design was made with."
            )
        return design

    def _analyse(self, study: Study) -> Analysis:
        design = study.design
        assert isinstance(design, MaskDesign)
        constant = np.array([m.is_constant for m in study.inputs.joint.marginals])
        if self.gradient is None:
            changes = output_changes(design, study.outputs)
            return _DerivativeAnalysis(study, quotients(changes, design.B - design.A, constant))
        deviations = study.outputs.deviations
        shape = len(deviations), len(constant)
        runs = empty_runs(study.inputs, design, shape[0] * shape[1])
        self._runner().fill(runs, _FlatGradient(self.gradient, shape, self.vectorized), "gradient")
        check_failures(runs, self.nan_policy, "gradient")
        gradients = np.where(np.isinf(runs.values), np.nan, runs.values).reshape(-1, *shape)
        units = np.where(deviations > 0, deviations, np.inf)
        return _DerivativeAnalysis(study, gradients.swapaxes(1, 2) / units * ~constant[:, None])

    def _finish(self, study: Study, estimates: Estimates) -> None:
        assert isinstance(self._analysis, _DerivativeAnalysis)
        labels, bounds = study.inputs.joint.labels, estimates.indices["upper_bound"]
        printed = np.array([printed_resolution(values) for values in self._runs.values.T])
        too_few_digits = np.any(printed > self.step / 4 * study.outputs.deviations)
        if self.gradient is None and (
            too_few_digits or study.outputs.rounding.max() > self.step / 20
        ):
            warn(
                "The output varies so little beside its size that finite differences drown in "
                "rounding. Raise step, keep more digits of the output, subtract its constant "
                "part, or give a gradient."
            )
        elif sign := self._analysis.doubt(study.design.A, labels, bounds):
            warn(
                f"The model seems piecewise constant, as a tree or a forest is: {sign}. "
                f"Derivatives miss its jumps, so the bounds do not hold. {_OTHER_MEASURES}"
            )
