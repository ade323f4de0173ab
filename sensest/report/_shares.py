"""Ask the estimators for a table's shares of the variance, and what can be fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from ..core import (
    Array,
    Finding,
    Outputs,
    Sample,
    Summary,
    cached_property,
    collect_warnings,
    first_few,
    some_rows,
    take_rows,
    varies,
)
from ..distributions import sobol_points
from ..execution import is_automatic
from ..inspection import (
    EffectCurve,
    FixingCurve,
    Probe,
    Swapper,
    accumulated_curve,
    fixing_by_sums,
    fixing_curves,
    fixing_on_real_rows,
    unexplained_shares,
)
from ..model_based import Emulator, Sobol, shapley_effects_of
from ..surrogates import (
    MANY_DROPPED,
    GaussianProcess,
    GradientBoosting,
    PolynomialChaos,
    sets_sharing_rows,
)
from ._checks import constant_inputs, is_bent_sum
from ._sections import NEGLIGIBLE, SHAPLEY, featured_outputs

# These bound the work: the rows that a surrogate learns from, the rows on which its pairs and
# curves are tried, and the sets of outputs that each get a surrogate.
_MOST_ROWS, _PROBED_ROWS, _MOST_FITS = 20_000, 2048, 6
# A total with a wider interval, or a design of fewer base points, may have missed an effect.
_VAGUE, _FEWEST_POINTS = 0.6, 32
# Fewer rows than the smallest grid of three inputs teach a surrogate nothing.
_FEWEST_ROWS = 8
_LEARNERS = {
    PolynomialChaos: "a polynomial",
    GradientBoosting: "gradient boosting",
    GaussianProcess: "a Gaussian process",
}


@dataclass
class Shares:
    """A fitted variance-based measure in `Bootstrap`, as it speaks of one output.

    `number` is that output's, or None for the aggregate over the classes of one output.
    """

    result: Any
    number: int | None
    fixing: FixingCurve | None = None
    #: `ShapleyEffects` from the same source, in `Bootstrap`.
    shapley: Any = None
    #: Inputs that did not vary, of which the runs say nothing.
    unknown: Sequence[str] = ()
    #: Whether the user has said that all that is unexplained is noise.
    noisy: bool = False
    #: These are not called fixable, though the variance alone would allow it.
    drivers: Sequence[str] = ()

    @property
    def measure(self) -> Any:
        return self.result.estimator_

    @property
    def source(self) -> Any:
        return self.measure.source

    @cached_property
    def weights(self) -> Array:
        own = self.measure.output_weights_
        return own if self.number is None else np.eye(1, len(own), self.number)[0]

    @cached_property
    def unexplained(self) -> float | None:
        """The share of y's variance that is left by what was learned, if anything was."""
        shares = unexplained_shares(self.measure)
        return None if shares is None else float(self.weights @ shares)

    @property
    def is_poor(self) -> bool:
        """Whether the surrogate may have missed most of an output's variance."""
        is_missed = (self.weights > 0) & (self.source.missed > 1 / 2)
        return self.unexplained is not None and bool(is_missed.any())

    @property
    def is_vague(self) -> bool:
        """Whether the totals are too uncertain to say more than how large they may be."""
        name = "total_order" if hasattr(self.measure, "total_order_") else "upper_bound"
        _, low, high = self.index(name)
        return bool((high.clip(max=1) - low).max() > _VAGUE)

    @property
    def learner(self) -> str:
        """What has learned from y, in words."""
        if not is_automatic(self.measure.model):
            return f"the {type(self.measure.model).__name__}"
        if self.source.kind == "regressions":
            return "a regression on the real rows"
        return _LEARNERS.get(type(self.measure.model_), "a surrogate")

    def index(self, name: str) -> Array:
        """The estimates and the ends of their intervals, as three rows."""
        result = self.result
        if name == "shapley":
            result, name = self.shapley, "importances"
        if self.number is None:
            return np.array([getattr(result.estimator_, f"{name}_"), *result.intervals_[name]])
        by_output = getattr(result.estimator_, f"output_{name}_"), *result.output_intervals_[name]
        return np.array([values[self.number] for values in by_output])

    def shapley_replicates(self) -> Array:
        if self.number is None:
            return self.shapley.bootstrap_distribution_
        return self.shapley.output_bootstrap_distribution_[self.number]

    def summary(self, name: str, features: Array) -> Summary:
        """Sampling error can take a share's estimate beyond its range, where none is shown."""
        values = self.index(name) if name == "loss_increase" else self.index(name).clip(0, 1)
        summary = Summary(feature=features, importance=values[0], low=values[1], high=values[2])
        if name == "total_order":
            summary["first_order"] = self.index("first_order")[0].clip(0, 1)
        return summary

    @property
    def fixable(self) -> list[str]:
        found = [] if self.fixing is None else self.fixing.fixable(NEGLIGIBLE)
        return [name for name in found if name not in (*self.unknown, *self.drivers)]

    @cached_property
    def probe(self) -> Probe:
        return Probe.of_trained(self.source.model, _PROBED_ROWS, np.random.default_rng(0))

    @cached_property
    def determined(self) -> list[tuple[list[int], float]]:
        """The sets of columns that determine each other, each with its joint total index."""
        regressions = self.source.regress_rows()
        if regressions is None or not regressions.determined:
            return []
        totals = regressions.total(regressions.determined).value @ self.weights
        return list(zip(regressions.determined, totals.tolist(), strict=True))

    def pairs(self, columns: Sequence[int]) -> dict[tuple[int, int], float]:
        """For each pair, the share of all of the surrogate's interactions that hold both."""
        if self.source.kind == "polynomial":
            sets, shares = self.source.terms()
            sets, shares = sets[:, self.source.inputs.factor_of], shares @ self.weights
            return {
                (i, j): float(shares @ (sets[:, i] & sets[:, j]))
                for i, j in combinations(columns, 2)
            }
        # The rows are drawn from the inputs' law, of whose variance the totals are shares too.
        model, inputs = self.source.model, self.source.inputs
        points = sobol_points(_PROBED_ROWS, 2 * len(inputs.joint))
        probe = Probe.of_drawn(model, inputs, np.vstack(inputs.sample_pair(points)))
        partners = _PROBED_ROWS + np.arange(_PROBED_ROWS)
        found = Swapper(probe, n_repeats=1, seed=0).interactions(columns, partners)
        return {pair: float(share.value @ self.weights) for pair, share in found.items()}

    def is_bent_sum(self, columns: Sequence[int]) -> bool:
        """Whether the surrogate is a curved function of a sum of these inputs' effects."""
        table, Y = self.probe.table.part(list(columns)), self.probe.predictions()
        return all(is_bent_sum(table, y) for y in Y.T[self.weights > 0])

    def curve(self, column: int, mean: float, level: float) -> EffectCurve:
        """How the surrogate follows an input, about the output's mean."""
        curve = accumulated_curve(self.probe, column, 12, level)
        values, low, high = (v + mean for v in curve.of_output(self.number or 0))
        return replace(curve, mean=values, low=low, high=high, output_names=curve.output_names[:1])


def add_fixing_curves(by_output: Sequence[Shares], own_curves: bool, noisy: bool) -> None:
    """For the outputs of one measure. Without `own_curves` they share the work, to save time."""
    usable = [shares for shares in by_output if not shares.is_poor and not shares.is_vague]
    if not usable:
        return
    result, measure, source = usable[0].result, usable[0].measure, usable[0].source
    level, numbers = result.confidence_level, [shares.number for shares in usable]
    if source.training is None and source.runs.design.n_base < _FEWEST_POINTS:
        return
    # Refits of trees are too dear to repeat, so their totals are summed.
    is_cheap = source.kind == "polynomial" or source.training is None or source.is_dependent
    if own_curves and is_cheap and isinstance(measure, Sobol):
        curves = fixing_curves(measure, numbers, level, noisy)
    elif source.kind == "regressions":
        curves = fixing_on_real_rows(measure, np.array([s.weights for s in usable]), level, noisy)
    elif not source.is_dependent:
        curves = fixing_by_sums(result, numbers, noisy)
    else:
        return
    for shares, curve in zip(usable, curves, strict=True):
        shares.fixing, shares.noisy = curve, noisy


def _sets_of_outputs(sample: Sample, model: Any) -> tuple[list[list[int]], list[int]]:
    """The outputs that share a surrogate, and those that can have none."""
    variables = sample.outputs.variables
    alone, usable = [], []
    for j, y in enumerate(variables):
        present = y.values[~y.missing()]
        if len(present) < _FEWEST_ROWS or np.isinf(present).any():
            continue
        if y.categorical and len(np.unique(present)) > 2:
            alone.append([j])
        elif np.ptp(present):
            usable.append(j)
    missing = np.transpose([y.missing() for y in variables])[:, usable]
    shared = sets_sharing_rows(sample.table, missing)
    sets = sorted(([usable[place] for place in own] for own in shared), key=len, reverse=True)
    sets = [*sets[:_MOST_FITS], *alone[:_MOST_FITS]]
    if not is_automatic(model):  # Most estimators learn one output.
        sets = sorted([*alone, *([j] for j in usable)])
    varying = {j for j, y in enumerate(variables) if varies(y.values)}
    return sets, sorted(varying.difference(*sets))


def some_outputs(outputs: Outputs, numbers: Sequence[int]) -> Outputs:
    classes = {place: outputs.classes[j] for place, j in enumerate(numbers) if j in outputs.classes}
    return Outputs([outputs.variables[j] for j in numbers], outputs.names[list(numbers)], classes)


def _target(outputs: Outputs, model: Any) -> Array:
    """The one output as the user's estimator takes it."""
    y, labels = outputs.variables[0].values, outputs.classes.get(0)
    if labels is not None and is_classifier(model):
        y = labels[y.astype(np.intp)]
    elif labels is not None and len(np.unique(y)) > 2:
        raise ValueError(
            f"{outputs.names[0]!r} holds classes, and the model is no classifier. Give one, or "
            'pass target_type="numeric" if these are amounts.'
        )
    return y if get_tags(model).target_tags.single_output else y[:, None]


@dataclass
class TableShares:
    """Fits clones of `template`, a `Sobol` in `Bootstrap`, until each output has its `Shares`.

    `X` has the sample's rows as the user gave them, which is how their own model takes them.
    """

    template: Any
    sample: Sample
    X: Any
    #: Those of the shares that the report shows. With none, nothing is fitted.
    labels: Sequence[str]
    noisy: bool
    by_output: dict[str, Shares] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def find(self) -> Self:
        sobol, sample, names = self.template.estimator, self.sample, self.sample.outputs.names
        if not self.labels:
            return self
        if sample.layout is not None and sample.layout.code == "design":
            message = (
                "There are no total effects, and nothing is called fixable, since a surrogate "
                "would be misled by such a design."
            )
            self._withhold("design", message, names)
            return self
        sets, left_out = _sets_of_outputs(sample, sobol.model)
        for numbers in sets:
            try:
                with collect_warnings():  # `_fit` passes on the findings that matter.
                    self._add_shares(numbers)
            except ValueError as error:
                if sobol.distributions is not None or not is_automatic(sobol.model):
                    raise
                message = f"There are no total effects for {first_few(names[numbers])}: {error}"
                refusal = getattr(error, "finding", None)
                self._withhold(refusal.code if refusal else "few_rows", message, names[numbers])
        infinite = [j for j in left_out if np.isinf(sample.outputs.variables[j].values).any()]
        if infinite:
            message = (
                f"There are no total effects for {first_few(names[infinite])}, since a variance "
                "needs finite values. Put NaN in the place of inf to leave those runs out."
            )
            self._withhold("extreme_values", message, names[infinite])
        left_out = [j for j in left_out if j not in infinite]
        if left_out:
            message = (
                f"There are no total effects for {first_few(names[left_out])}, for too few runs, "
                "too many classes, or failures that the other outputs do not share. Analyse those "
                "outputs by themselves."
            )
            self._withhold("few_rows", message, names[left_out])
        return self

    @property
    def explained(self) -> list[str]:
        """The outputs whose shares can be trusted."""
        return [name for name, shares in self.by_output.items() if not shares.is_poor]

    @cached_property
    def emulator(self) -> Emulator | None:
        """The surrogate with its noise, if one has learned all outputs from the complete rows."""
        sources = {id(shares.source): shares.source for shares in self.by_output.values()}
        if len(sources) != 1 or len(self.by_output) < len(self.sample.outputs.names):
            return None
        (source,) = sources.values()
        is_whole = source.has_surrogate and len(source.training) < _MOST_ROWS
        if not is_whole or source.kind == "regressions":
            return None
        sobol = self.template.estimator
        try:
            source.inputs.joint.encode(self.sample.table)
        except ValueError:  # All runs of a category have failed, so the surrogate never saw it.
            return None
        return Emulator.around(
            source.model, source.inputs, self.sample, sobol.distributions, sobol.random_state
        )

    def _withhold(self, code: str, message: str, outputs: Array) -> None:
        finding = Finding(code, message, "withheld", outputs=tuple(outputs), is_warning=False)
        self.findings.append(finding)

    def _add_shares(self, numbers: list[int]) -> None:
        result, unknown = self._fit(numbers)
        measure, names, shapley = result.estimator_, self.sample.outputs.names, None
        if SHAPLEY in self.labels:
            effects = shapley_effects_of(measure.source, measure.get_params(deep=False))
            shapley = clone(self.template).set_params(estimator=FrozenEstimator(effects)).fit()
        has_classes = len(measure.output_names_) != len(numbers)
        places = [None] if has_classes else range(len(numbers))
        shares = [Shares(result, place, shapley=shapley, unknown=unknown) for place in places]
        add_fixing_curves(shares, bool(featured_outputs(names)), self.noisy)
        self.by_output.update(zip(names[numbers], shares, strict=True))

    def _fit(self, numbers: list[int]) -> tuple[Any, list[str]]:
        """The fitted `Bootstrap`, and the inputs that are constant in the runs that it saw."""
        sample = replace(self.sample, outputs=some_outputs(self.sample.outputs, numbers))
        result = clone(self.template)
        sobol = result.estimator
        succeeded = ~np.any([y.missing() for y in sample.outputs.variables], axis=0)
        incomplete = sample.table.incomplete_rows()
        keeps = sobol.nan_policy == "keep" or incomplete[succeeded].mean() > MANY_DROPPED
        keeps = keeps and sobol.distributions is None
        sobol.set_params(nan_policy="keep" if keeps else "omit")
        rows = np.flatnonzero(succeeded if keeps else succeeded & ~incomplete)
        if len(rows) > _MOST_ROWS:
            self.notes.append(f"The total effects are from {_MOST_ROWS:,} runs, drawn at random.")
        rows = rows[some_rows(len(rows), _MOST_ROWS, sobol.random_state)]
        sample = sample.take_rows(rows)
        data: tuple[Any, Any] = sample.table, sample.outputs
        if not is_automatic(sobol.model):
            data = take_rows(self.X, rows), _target(sample.outputs, sobol.model)
        with collect_warnings() as raised:
            result.fit(*data, **sample.sampling.metadata)
        for finding in raised:
            if finding.action != "none":  # Each output's sentences tell of the lesser troubles.
                is_grave = finding.code in ("coverage", "unstable_surrogate")
                self.findings.append(replace(finding, is_warning=is_grave))
        return result, constant_inputs(sample.table, sobol.nan_policy)
