"""A report on a fitted model: what it reads, and how."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator

from ..core import (
    Array,
    Outputs,
    Sample,
    Seed,
    Summary,
    as_frame,
    cached_property,
    collect_warnings,
    count_rows,
    first_few,
    read_any_table,
    read_outputs,
)
from ..execution import is_estimator, output_meaning
from ..inference import Bootstrap
from ..inspection import (
    PermutationSobol,
    accumulated_curve,
    fixing_on_real_rows,
)
from ..model_based import shapley_effects_of
from ._answers import (
    MOST_LISTED,
    Answer,
    Effect,
    Study,
    interactions_sentence,
    of_one_output,
)
from ._builder import build_report, make_record, recordable_seed
from ._checks import LISTED, check_ids, check_leaks, is_bent_sum
from ._report import Report, table_of
from ._sections import LOSS_INCREASE, MOST_OUTPUTS, NEGLIGIBLE, SHAPLEY
from ._shares import Shares
from ._words import accumulated_direction, all_of, joined, number

# A model's indices have no noise of y in them, so a smaller share is worth naming than for runs.
_NOTABLE = NEGLIGIBLE / 2


def _leading_columns(
    reliance: Array, count: int = MOST_LISTED, least: float = _NOTABLE
) -> list[int]:
    order = np.argsort(-reliance, kind="stable")[:count]
    return order[reliance[order] > least].tolist()


@dataclass
class _Inspection:
    """The further questions that are put to the model, once for all of its outputs."""

    measure: PermutationSobol
    level: float

    def __post_init__(self) -> None:
        swapper, reliance = self.measure.source.swapper, self.measure.output_reliance_
        probe, names = swapper.probe, self.measure.output_names_
        self.labels = probe.table.labels
        predictions = Outputs.of(probe.predictions(), names)
        self.sample = Sample(probe.table, predictions, probe.sampling)
        self.groups = [list(self.labels[columns]) for columns in swapper.clusters()]
        leaders = sorted({j for own in reliance[:MOST_OUTPUTS] for j in _leading_columns(own)})
        self.curves = {self.labels[j]: accumulated_curve(probe, j, 20, self.level) for j in leaders}
        self.additive_and_not = {j: swapper.additive_and_not(j) for j in leaders}
        pairs = swapper.interactions(_leading_columns(reliance.max(axis=0), MOST_LISTED + 2, 0))
        rows = [
            (name, *self.labels[list(pair)], pairs[pair].value[output])
            for output, name in enumerate(names)
            for pair in sorted(pairs, key=lambda pair: -pairs[pair].value[output])
        ]
        self.interactions: Summary = table_of(("output", "first", "second", "interaction"), rows)

    def notes(self, X: Any) -> Iterator[str]:
        frame, positions = as_frame(X), list(range(len(self.labels)))
        if frame is not None and frame.columns not in (list(self.labels), positions):
            yield "Not all column names are text, so x0, x1, ... name columns by position."
        if self.groups:
            groups = [first_few(group, 8) for group in self.groups]
            listed = joined(groups, LISTED, "and {} more groups", "; ")
            yield (
                f"These columns form dependent groups: {listed}. Which member the model reads can "
                "be chance, and a shuffle makes rows that X does not have."
            )
        cut = [name for name, c in self.curves.items() if c.counts.sum() < self.sample.n_rows]
        if cut:
            yield f"The curves of {first_few(cut)} show only the commonest categories."
        yield (
            "All of this describes the model on rows like these, not the world. A column that is "
            "dropped must be set from those that are kept, or the model trained again without it."
        )


@dataclass
class _ModelAnswer(Answer):
    """For one output of a model, whose curves and pairs come from the model itself."""

    inspection: _Inspection

    @property
    def reliance(self) -> Array:
        return self.section.lead["importance"]

    def constant_sentence(self) -> str:
        return "The model predicts the same for every row. Check how it was trained."

    def sentences(self) -> Iterator[str]:
        shares = self.study.shares[self.name]
        yield from self.feature_groups()
        yield from self.shapley_shares(shares, "the predictions' variance")
        yield from (effect.sentence for effect in self.effects)
        yield from self.stand_ins()
        yield from self.determined_columns(shares)
        if LOSS_INCREASE in self.section.summaries:
            yield from self.loss_increase(self.section.summaries[LOSS_INCREASE])
        yield from self.fixing(shares)
        yield from self.interactions(shares)
        yield from self.enough_runs()

    @cached_property
    def effects(self) -> list[Effect]:
        leaders = _leading_columns(self.reliance)
        return [self._accumulated_effect(j) for j in self.section.order.tolist() if j in leaders]

    def _accumulated_effect(self, j: int) -> Effect:
        measure, output, feature = self.inspection.measure, self.number, self.section.features[j]
        n_outputs = len(measure.output_names_)
        subject = output_meaning(measure.model, measure.response_method, self.name, n_outputs)
        curve = of_one_output(self.inspection.curves[feature], output)
        shown = curve.variance() / measure.estimates_.deviations[output] ** 2
        # The curve adds up small steps of different rows. Where other columns move along with this
        # one, no row can take them all, and their sum may be any size. So the predictions on X
        # must show a change as large as the curve has.
        seen = max(measure.output_first_order_[output, j], measure.output_total_order_[output, j])
        span = np.ptp(self.study.sample.outputs.variables[output].values)
        has_size = np.ptp(curve.mean) <= span * (1 + 1e-9) and shown <= 2 * seen + _NOTABLE
        determined = measure.source.regress_rows().determined
        if curve.is_categorical and any(j in columns for columns in determined):
            has_size = False  # No row has another level beside the same other columns.
        text = accumulated_direction(curve, subject, has_size=bool(has_size))
        additive, joint = (part[output] for part in self.inspection.additive_and_not[j])
        if additive < (additive + joint) / 5:
            text += f" Most of the effect of {feature!r} is in interactions."
        elif shown < additive / 5:
            text = f"{subject} depends on {feature!r} in finer detail than its curve shows."
        return Effect(text, curve if has_size else None, f"Accumulated effect of {feature}")

    def loss_increase(self, losses: Summary) -> Iterator[str]:
        """A column may move the predictions, and bring them no closer to y."""
        value, helps = losses["importance"], losses["low"] > 0
        helpful = {self.factors[j]: value[j] for j in np.argsort(-value, kind="stable") if helps[j]}
        if helpful:
            listed = [f"{name!r} ({number(size)})" for name, size in helpful.items()]
            yield f"The score falls most by a shuffle of {', '.join(listed[:MOST_LISTED])}."
        useless = list(dict.fromkeys(self.factors[(self.reliance > _NOTABLE) & ~helps]))
        if useless:
            yield (
                f"The model reads {all_of(useless)} to no purpose that these rows show: a "
                "shuffle does not clearly lower the score."
            )

    def fixing(self, shares: Shares) -> Iterator[str]:
        features, is_read = self.section.features, self.reliance > 0
        also = ""
        if not is_read.all():
            yield f"On these rows the model never reads {all_of(features[~is_read])}."
            also = "also "
        is_spare = is_read & np.isin(self.factors, shares.fixable)
        if is_spare.any():
            yield (
                f"The model could {also}do without {all_of(features[is_spare])}, at a loss "
                f"of at most {NEGLIGIBLE:.0%} of the variance."
            )

    def fixing_provisos(self, shares: Shares, *, names_output: bool = False) -> str:
        return ""  # The last note has them.

    def interactions(self, shares: Shares) -> Iterator[str]:
        # A shuffle of a dependent column makes rows that are unlike those of X.
        dependent = set().union(*self.inspection.groups)
        pairs = {
            f"{str(first)!r} and {str(second)!r}": share
            for output, first, second, share in zip(
                *self.inspection.interactions.values(), strict=True
            )
            if output == self.name and dependent.isdisjoint([first, second])
        }
        read = self.study.sample.table.part(np.flatnonzero(self.reliance > _NOTABLE / 10).tolist())
        predictions = self.study.sample.outputs.variables[self.number].values
        if max(pairs.values(), default=0) > _NOTABLE and is_bent_sum(read, predictions):
            yield self.bent_sum()
        elif pairs:
            yield interactions_sentence(pairs, "the leading columns that are independent", _NOTABLE)


def inspect_model(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    scoring: Any = None,
    feature_groups: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    response_method: str = "auto",
    n_repeats: int | None = None,
    max_samples: int | None = 10_000,
    confidence_level: float = 0.95,
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Seed = 0,
) -> Report:
    """Report what a fitted model reads, what it could do without, and how its leading columns act.

    Parameters
    ----------
    model : fitted estimator or pipeline, or a function
        It is used as it is, and called only with values that X has.
    X : array-like or data frame of shape (n_samples, n_features)
        Rows as the model takes them, best those that it was not trained on.
    y : array-like of shape (n_samples,) or (n_samples, n_outputs), optional
        The true values. They add the measure "loss_increase", which shows whether what the model
        reads helps it.
    scoring : str or callable, optional
        Any of scikit-learn's. By default the accuracy for classes, and else R².
    feature_groups : dict of {name: [columns]} or "auto", optional
    sample_weight, groups : array-like of shape (n_samples,), optional
    response_method : {"auto", "predict_proba", "decision_function", "predict"}
    n_repeats : int, optional
    max_samples : int or None, default=10000
        These six are as for `PermutationSobol`, but over 50 columns get 4 repeats by default.
    confidence_level : float, default=0.95
    n_jobs : int, optional
    verbose : int, default=0
    random_state : None, int, RandomState or Generator, default=0

    Returns
    -------
    Report
        With `fixable`, `dependent_groups`, `interactions` and `effects`.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn.linear_model import Lasso
    >>> from sensest import inspect_model
    >>> X, y = make_friedman1(500, 7, random_state=0)
    >>> inspect_model(Lasso(0.2).fit(X, y), X).fixable
    {'y0': ['x2', 'x5', 'x6']}
    """
    if is_estimator(model) and not isinstance(model, FrozenEstimator):
        model = FrozenEstimator(model)
    random_state = recordable_seed(random_state)
    table = read_any_table(X)
    if n_repeats is None and table.n_columns > 50:
        n_repeats = 4
    outputs = None if y is None else read_outputs(y)
    if outputs is not None and scoring is None:  # These are what scikit-learn's `score` gives.
        has_classes = is_classifier(model) if is_estimator(model) else bool(outputs.classes)
        scoring = "accuracy" if has_classes else "r2"
    measure = PermutationSobol(
        model,
        scoring=scoring,
        feature_groups=feature_groups,
        n_repeats=n_repeats,
        response_method=response_method,
        max_samples=max_samples,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    result = Bootstrap(measure, confidence_level=confidence_level, random_state=random_state)
    with collect_warnings() as findings:
        fitted = result.fit(X, y, sample_weight, groups).estimator_
        inspection, names = _Inspection(fitted, confidence_level), result.output_names_
        sample = inspection.sample
        if outputs is not None:
            check_leaks(table, outputs)
        check_ids(sample.table, fitted.output_reliance_.any(axis=0))
        shared = {"model": model, "feature_groups": fitted.feature_groups_ or None}
        effects = FrozenEstimator(shapley_effects_of(fitted.source, shared | {"n_jobs": n_jobs}))
        shapley = clone(result).set_params(estimator=effects).fit()
        curves = fixing_on_real_rows(fitted, np.eye(len(names)), confidence_level)
    options = {
        "model": getattr(model, "__name__", type(getattr(model, "estimator", model)).__name__),
        "response_method": response_method,
        "n_repeats": fitted.source.swapper.n_repeats,
        "confidence_level": confidence_level,
        "scoring": getattr(scoring, "__name__", scoring),
        "feature_groups": feature_groups,
    }
    columns = map(sample.table.column, range(sample.table.n_columns))
    rows = f"{sample.n_rows:,} of {count_rows(X):,}"
    clear = (result.output_confidence_interval_.low > 0) & (result.output_importances_ > _NOTABLE)
    study = Study(
        sample=sample,
        n_runs=sample.n_rows,
        results={"reliance": result},
        is_driver=dict(zip(names, clear, strict=True)),
        is_overall_driver=(result.confidence_interval_.low > 0) & (result.importances_ > _NOTABLE),
        shares={name: Shares(result, j, curves[j], shapley) for j, name in enumerate(names)},
        share_labels=[SHAPLEY] if y is None else [SHAPLEY, LOSS_INCREASE],
        findings=findings,
        notes=list(inspection.notes(X)),
        record=make_record(columns, rows, options, random_state),
        unit="rows",
        has_classes=is_estimator(model) and is_classifier(model),
    )
    with collect_warnings():  # A report lists its findings, and issues no warning.
        report = build_report(study, partial(_ModelAnswer, inspection=inspection))
    report.effects, report.interactions = inspection.curves, inspection.interactions
    report.dependent_groups = inspection.groups
    return report
