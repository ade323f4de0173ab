"""One call that says what a fitted model reads, and how."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator

from ..core import (
    Array,
    Outputs,
    Seed,
    Summary,
    Variable,
    as_frame,
    cached_property,
    collect_warnings,
    count_rows,
    factor_numbers,
    first_few,
    read_any_table,
    read_outputs,
    take_rows,
)
from ..execution import as_outputs, is_estimator, output_meaning
from ..inference import Bootstrap
from ..inspection import (
    EffectCurve,
    FixingCurve,
    PermutationSobol,
    accumulated_curve,
    fixing_on_real_rows,
    shapley_effects_like,
)
from . import parts
from ._accounts import LEADERS, group_sentences, pairs_sentence, shapley_sentence
from ._findings import FIXING_TOLERANCE, LISTED, settling_notes
from ._finishing import (
    add_shares,
    checksum,
    definitions,
    featured_outputs,
    recordable_seed,
    study_record,
)
from ._leaks import check_ids, check_leaks
from ._overview import MOST_OUTPUTS, overview
from ._report import Report, table_of
from ._sections import LOSS_INCREASE, SHAPLEY, Account
from ._totals import Shares

# Layout: the columns whose curves and pairs are shown, and a curve's steps.
_LEADERS, _BINS = 6, 20
# Judgements: a smaller share of the variance is not worth naming, and a curve that holds less of
# its column's effect tells little of what the column does.
_NOTABLE, _LITTLE = 0.005, 0.2
# A limit on the work: the default shuffles are for so many columns, and a wider table gets fewer.
_WIDE, _FEWEST_REPEATS = 50, 4

_CAUTION = (
    "All of this describes the model on rows like these, not the world. A column that is dropped "
    "must be set from those that are kept, or the model trained again without it."
)


@dataclass
class _Inspection:
    result: Any
    shapley: Any
    level: float

    @property
    def measure(self) -> PermutationSobol:
        return self.result.estimator_

    @cached_property
    def predictions(self) -> Outputs:
        probe = self.measure._swapper.probe
        Y = as_outputs(probe.model(take_rows(probe.X, np.arange(len(probe)))), len(probe), True)
        return Outputs([Variable(y.copy()) for y in Y.T], self.measure.output_names_)

    def facts(self, output: int) -> tuple[parts.OutputFacts, str]:
        sampling = self.measure._swapper.probe.sampling
        return parts.describe_output(self.predictions, output, sampling, self.level, "rows")

    @cached_property
    def leaders(self) -> list[list[int]]:
        """By output, the columns that it reads most."""
        by_output = self.measure.output_reliance_[:MOST_OUTPUTS]
        orders = np.argsort(-by_output, axis=1, kind="stable")[:, :_LEADERS]
        return [
            own[shares[own] > _NOTABLE].tolist()
            for own, shares in zip(orders, by_output, strict=True)
        ]

    @cached_property
    def labels(self) -> Array:
        return self.measure.feature_labels()

    @cached_property
    def factors(self) -> Array:
        """For each column, its own name or that of its feature group."""
        factors = self.measure._factors
        return np.array(list(factors), dtype=object)[factor_numbers(factors)]

    def shares(self, output: int) -> Shares:
        return Shares(self.result, output, shapley=self.shapley)

    def _loss_sentences(self, output: int) -> Iterator[str]:
        """A column may move the predictions, and bring them no closer to y."""
        value, low, _ = self.shares(output).index("loss_increase")
        order = np.argsort(-value, kind="stable")
        helpful = {self.factors[j]: value[j] for j in order if low[j] > 0}
        if listed := [f"{name!r} ({parts.number(size)})" for name, size in helpful.items()]:
            yield f"The score falls most by a shuffle of {', '.join(listed[:_LEADERS])}."
        is_idle = (self.measure.output_reliance_[output] > _NOTABLE) & (low <= 0)
        if idle := list(dict.fromkeys(self.factors[is_idle])):
            yield (
                f"The model reads {first_few(idle, 12)} to no purpose that these rows show: a "
                "shuffle does not clearly lower the score."
            )

    @cached_property
    def curves(self) -> dict[str, EffectCurve]:
        probe, columns = self.measure._swapper.probe, sorted(set().union(*self.leaders))
        return {self.labels[j]: accumulated_curve(probe, j, _BINS, self.level) for j in columns}

    @cached_property
    def groups(self) -> list[list[str]]:
        return [list(self.labels[columns]) for columns in self.measure._swapper.clusters()]

    @cached_property
    def fixing(self) -> list[FixingCurve]:
        return fixing_on_real_rows(
            self.measure, np.eye(len(self.measure.output_names_)), self.level
        )

    @cached_property
    def fixable(self) -> dict[str, list[str]]:
        curves = zip(self.measure.output_names_, self.fixing, strict=True)
        return {name: curve.fixable(FIXING_TOLERANCE) for name, curve in curves}

    @cached_property
    def interactions(self) -> Summary:
        """Among the columns that lead for any output, the largest first."""
        shares = self.measure.output_reliance_.max(axis=0)
        columns = [j for j in np.argsort(-shares, kind="stable")[: _LEADERS + 2] if shares[j] > 0]
        pairs = self.measure._swapper.interactions(columns)
        rows = [
            (name, *self.labels[list(pair)], share.value[output])
            for output, name in enumerate(self.measure.output_names_)
            for pair, share in sorted(pairs.items(), key=lambda item: -item[1].value[output])
        ]
        heads = ("output", "first", "second", "interaction")
        return Summary({head: np.array([row[j] for row in rows]) for j, head in enumerate(heads)})

    def _sentences(self, output: int) -> Iterator[str]:
        name, shares = self.measure.output_names_[output], self.measure.output_reliance_[output]
        if not self.measure.estimates_.deviations[output]:
            yield "The model predicts the same for every row. Check how it was trained."
            return
        for group in dict.fromkeys(self.factors[self.factors != self.labels]):
            members = first_few(self.labels[self.factors == group], 12)
            yield f"{members} count as one group, {group!r}, and each shows that group's value."
        shapley = self.shares(output).index("shapley")
        yield shapley_sentence(self.factors, shapley, "the predictions' variance")
        yield from group_sentences(self.labels, self.shares(output))
        if self.measure.scoring is not None:
            yield from self._loss_sentences(output)
        unread = self.labels[shares == 0]
        if len(unread):
            yield f"On these rows the model never reads {first_few(unread, 12)}."
        fixable = [j for j, label in enumerate(self.factors) if label in self.fixable[name]]
        if read := [j for j in fixable if shares[j] > 0]:
            most = np.clip(2 * self.measure.output_total_order_[output], _NOTABLE, FIXING_TOLERANCE)
            replaced = self.labels[[j for j in read if shares[j] > most[j]]]
            yield (
                f"The model could {'also ' * bool(len(unread))}do without "
                f"{first_few(self.labels[read], 12)}, "
                f"at a loss of at most {FIXING_TOLERANCE:.0%} of the variance."
                + f" Other columns stand in for {first_few(replaced, 12)}."
                * bool(len(replaced))
            )
        pairs = [row[1:] for row in zip(*self.interactions.values(), strict=True) if row[0] == name]
        # A shuffle of a dependent column makes rows that are unlike those of X.
        tied = set().union(*self.groups)
        named = [
            (f"{str(a)!r} and {str(b)!r}", min(share, 1))
            for a, b, share in pairs
            if tied.isdisjoint([a, b])
        ]
        if named:
            yield pairs_sentence(named, "the leading columns that are independent", _NOTABLE)
        if count := len(self.leaders[output]):
            enough = (
                f"The rows are enough to settle the order of the first {min(count, 3)} columns."
            )
            notes = settling_notes(self.result, output, name, count)
            yield (
                next(notes, enough)
                .replace("More runs", "More rows")
                .replace("the order of the first 1 columns", "the leader")
            )

    @cached_property
    def _parts(self) -> dict[int, tuple[Array, Array]]:
        return {j: self.measure._swapper.additive_and_not(j) for j in set().union(*self.leaders)}

    def _is_borne_out(self, column: int, output: int) -> bool:
        """Whether the predictions on X show a change as large as the column's curve has.

        The curve adds up small steps of different rows. Where other columns move along with this
        one, no row can take them all, and their sum may be any size.
        """
        curve, measure = self.curves[self.labels[column]], self.measure
        span = np.ptp(curve.of_output(output)[0])
        shown = curve.variance(output) / measure.estimates_.deviations[output] ** 2
        seen = max(
            measure.output_first_order_[output, column], measure.output_total_order_[output, column]
        )
        is_within = span <= np.ptp(self.predictions.variables[output].values) * (1 + 1e-9)
        return bool(is_within and shown <= 2 * seen + _NOTABLE)

    def _direction(self, column: int, output: int, subject: str) -> str:
        curve, (additive, joint) = self.curves[self.labels[column]], self._parts[column]
        shown = curve.variance(output) / self.measure.estimates_.deviations[output] ** 2
        said = parts.direction(curve, output, subject, has_size=self._is_borne_out(column, output))
        name = repr(curve.feature)
        if additive[output] < _LITTLE * (additive + joint)[output]:
            return f"{said} Most of the effect of {name} is in interactions."
        if shown < _LITTLE * additive[output]:
            return f"{subject} depends on {name} in finer detail than its curve shows."
        return said

    def account(self, output: int, subject: str) -> Account:
        name = self.measure.output_names_[output]
        directions = {j: self._direction(j, output, subject) for j in self.leaders[output]}
        sentences = [*directions.values(), *self._sentences(output)]
        if not directions:
            return Account(sentences, (), self.facts(output)[1])
        drawn = [j for j in directions if self._is_borne_out(j, output)]
        curves = [self.curves[self.labels[j]] for j in drawn]
        probe = self.measure._swapper.probe
        captions = [f"Accumulated effect of {curve.feature}" for curve in curves]
        pictures = [
            parts.shapley_picture(self.factors, self.shares(output).index("shapley"), None),
            parts.distribution_picture(
                name, self.predictions.variables[output].values, probe.weights, None
            ),
            *parts.effect_pictures(curves, output, [directions[j] for j in drawn], captions),
            parts.fixing_picture(self.fixing[output], FIXING_TOLERANCE),
            *self._convergence(output),
        ]
        return Account(sentences, pictures, self.facts(output)[1])

    def _convergence(self, output: int) -> Iterator[str]:
        """From each fold's part in the estimate, so that the model is not called again."""
        columns = self.leaders[output][:LEADERS]
        numbers = factor_numbers(self.measure._factors)[columns]
        shares = [self.measure._shares["reliance"][number] for number in numbers]
        n_folds, n_rows = len(shares[0].influences), len(self.measure._swapper.probe)
        counts = np.array([n_folds >> k for k in (3, 2, 1, 0) if n_folds >> k >= 8])
        if len(counts) > 1:
            lines, growth = [], n_folds / counts
            for share in shares:
                values = (
                    share.value[output] + share.influences[:, output].cumsum()[counts - 1] * growth
                )
                reach = stats.norm.ppf((1 + self.level) / 2) * share.error[output] * np.sqrt(growth)
                lines.append([values, values - reach, values + reach])
            sizes, what = (n_rows / growth).astype(int), "reliance against the number of rows"
            yield parts.convergence_picture(
                what, sizes, list(self.labels[columns]), np.array(lines)
            )

    def notes(self) -> Iterator[str]:
        if self.groups:
            listed = "; ".join(first_few(group, 8) for group in self.groups[:LISTED])
            more = f"; and {len(self.groups) - LISTED} more groups" * (len(self.groups) > LISTED)
            yield (
                f"These columns form dependent groups: {listed}{more}. Which member the model "
                "reads can be chance, and a shuffle makes rows that X does not have."
            )
        n_rows = len(self.measure._swapper.probe)
        if partial := [name for name, c in self.curves.items() if c.counts.sum() < n_rows]:
            yield f"The curves of {first_few(partial)} show only the commonest categories."


def _usual_scoring(model: Any, outputs: Outputs) -> str:
    """That of scikit-learn's own `score` methods."""
    has_classes = is_classifier(model) if is_estimator(model) else bool(outputs.classes)
    return "accuracy" if has_classes else "r2"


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
    if n_repeats is None and table.n_columns > _WIDE:
        n_repeats = _FEWEST_REPEATS
    outputs = None if y is None else read_outputs(y)
    if outputs is not None and scoring is None:
        scoring = _usual_scoring(model, outputs)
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
    with collect_warnings() as raised:
        fitted = result.fit(X, y, sample_weight, groups).estimator_
        if outputs is not None:
            check_leaks(table, outputs)
        check_ids(fitted._swapper.probe.table, fitted.output_reliance_.any(axis=0))
        effects = FrozenEstimator(shapley_effects_like(fitted))
        shapley = clone(result).set_params(estimator=effects).fit()
        found, names = _Inspection(result, shapley, confidence_level), result.output_names_
        accounts = {
            name: found.account(output, output_meaning(model, response_method, name, len(names)))
            for output, name in enumerate(featured_outputs(names))
        }
        notes = list(found.notes())
    frame = as_frame(X)
    if frame is not None and frame.columns not in (list(found.labels), list(range(frame.shape[1]))):
        notes.insert(0, "Not all column names are text, so x0, x1, ... name columns by position.")
    clear = (result.output_confidence_interval_.low > 0) & (result.output_importances_ > _NOTABLE)
    notes = [*notes, _CAUTION]
    n_rows = len(result.estimator_._swapper.probe)
    report = Report(
        {"reliance": result}, n_rows, notes, dict(zip(names, clear, strict=True)), accounts, raised
    )
    added = [SHAPLEY] if y is None else [SHAPLEY, LOSS_INCREASE]
    for section in report._sections:  # It becomes a measure of its own.
        section.summaries["reliance"].pop(LOSS_INCREASE, None)
    add_shares(report, {name: found.shares(j) for j, name in enumerate(names)}, added)
    report.fixable, report.effects, report.unit = found.fixable, found.curves, "rows"
    report.dependent_groups, report.interactions = found.groups, found.interactions
    facts = [found.facts(output)[0] for output in range(len(names))]
    report.outputs = table_of(parts.OutputFacts._fields, list(facts))
    if not accounts:
        overall = (result.confidence_interval_.low > 0) & (result.importances_ > _NOTABLE)
        report._overview = overview(report.results, report._sections, overall, found.fixable, {})
    table = result.estimator_._swapper.probe.table
    data = checksum(map(table.column, range(table.n_columns)))
    options = {
        "model": getattr(model, "__name__", type(getattr(model, "estimator", model)).__name__),
        "response_method": response_method,
        "n_repeats": result.estimator_._swapper.n_repeats,
        "confidence_level": confidence_level,
    }
    if y is not None:
        options["scoring"] = getattr(scoring, "__name__", scoring)
    if feature_groups is not None:
        options["feature_groups"] = feature_groups
    rows = f"{n_rows:,} of {count_rows(X):,}"
    report.record = study_record(data, rows, options, random_state)
    report._definitions = definitions(report.results, added)
    return report
