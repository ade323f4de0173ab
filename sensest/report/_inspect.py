"""One call that says what a fitted model reads, and how."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator

from ..core import Array, Seed, Summary, as_frame, collect_warnings, first_few, lazy
from ..execution import is_estimator, output_meaning
from ..inference import Bootstrap
from ..inspection import EffectCurve, PermutationSobol, accumulated_curve, fixing_on_real_rows
from ._directions import direction
from ._findings import FIXING_TOLERANCE, LISTED
from ._pictures import effect_pictures
from ._report import Report
from ._sections import Account

# Layout: the columns whose curves and pairs are shown, and the outputs that get sentences.
_LEADERS, _MOST_OUTPUTS, _BINS = 6, 12, 20
# Judgements: a smaller share of the variance is not worth naming, and a curve that holds less of
# its column's effect tells little of what the column does.
_NOTABLE, _LITTLE = 0.005, 0.2

_DEFINITIONS = (
    "Reliance is the share of the predictions' variance that moves when a column is shuffled. "
    "total_order is what no other column can replace, and first_order what the column explains "
    "alone.",
    "All of this describes the model on rows like these, not the world. A column that is dropped "
    "must be set from those that are kept, or the model trained again without it.",
)


@dataclass
class _Inspection:
    measure: PermutationSobol
    level: float

    @lazy
    def leaders(self) -> list[list[int]]:
        """By output, the columns that it reads most."""
        by_output = self.measure.output_reliance_[:_MOST_OUTPUTS]
        orders = np.argsort(-by_output, axis=1, kind="stable")[:, :_LEADERS]
        return [
            own[shares[own] > _NOTABLE].tolist()
            for own, shares in zip(orders, by_output, strict=True)
        ]

    @lazy
    def labels(self) -> Array:
        return self.measure._feature_labels()

    @lazy
    def curves(self) -> dict[str, EffectCurve]:
        probe, columns = self.measure._swapper.probe, sorted(set().union(*self.leaders))
        return {self.labels[j]: accumulated_curve(probe, j, _BINS, self.level) for j in columns}

    @lazy
    def groups(self) -> list[list[str]]:
        return [list(self.labels[columns]) for columns in self.measure._swapper.alike.clusters()]

    @lazy
    def fixable(self) -> dict[str, list[str]]:
        names = self.measure.output_names_
        curves = fixing_on_real_rows(self.measure, np.eye(len(names)), self.level)
        return {name: c.fixable(FIXING_TOLERANCE) for name, c in zip(names, curves, strict=True)}

    @lazy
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
        unread = self.labels[shares == 0]
        if len(unread):
            yield f"On these rows the model never reads {first_few(unread, 12)}."
        fixable = [j for j, label in enumerate(self.labels) if label in self.fixable[name]]
        if read := [j for j in fixable if shares[j] > 0]:
            replaced = self.labels[[j for j in read if shares[j] > FIXING_TOLERANCE]]
            yield (
                f"The model could {'also ' * bool(len(unread))}do without "
                f"{first_few(self.labels[read], 12)}, "
                f"at a loss of at most {FIXING_TOLERANCE:.0%} of the variance."
                + f" Other columns stand in for {first_few(replaced, 12)}."
                * bool(len(replaced))
            )
        pairs = [row[1:] for row in zip(*self.interactions.values(), strict=True) if row[0] == name]
        listed = [f"{str(a)!r} and {str(b)!r} ({v:.1%})" for a, b, v in pairs[:3] if v > _NOTABLE]
        if listed:
            yield (
                "The pairs that interact most, with their share of the variance: "
                f"{'; '.join(listed)}."
            )
        elif pairs:
            yield f"No pair of the leading columns has an interaction above {_NOTABLE:.1%}."

    @lazy
    def _parts(self) -> dict[int, tuple[Array, Array]]:
        return {j: self.measure._swapper.additive_and_not(j) for j in set().union(*self.leaders)}

    def _direction(self, column: int, output: int, subject: str) -> str:
        curve, (additive, joint) = self.curves[self.labels[column]], self._parts[column]
        shown = curve.variance(output) / self.measure.estimates_.deviations[output] ** 2
        said, name = direction(curve, output, subject), repr(curve.feature)
        if additive[output] < _LITTLE * (additive + joint)[output]:
            return f"{said} Most of the effect of {name} is in interactions."
        if shown < _LITTLE * additive[output]:
            return f"{subject} depends on {name} in finer detail than its curve shows."
        return said

    def account(self, output: int, subject: str) -> Account:
        curves = [self.curves[self.labels[j]] for j in self.leaders[output]]
        directions = [self._direction(j, output, subject) for j in self.leaders[output]]
        sentences = [*directions, *self._sentences(output)]
        return Account(sentences, effect_pictures(curves, output, directions))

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
        if len(self.measure.output_names_) > _MOST_OUTPUTS:
            yield f"Only the first {_MOST_OUTPUTS} outputs have sentences and curves."


def inspect_model(
    model: Any,
    X: Any,
    *,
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
    sample_weight, groups : array-like of shape (n_samples,), optional
    response_method : {"auto", "predict_proba", "decision_function", "predict"}
    n_repeats : int, optional
    max_samples : int or None, default=10000
        These five are as for `PermutationSobol`.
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
    measure = PermutationSobol(
        model,
        n_repeats=n_repeats,
        response_method=response_method,
        max_samples=max_samples,
        random_state=random_state,
        n_jobs=n_jobs,
        verbose=verbose,
    )
    result = Bootstrap(measure, confidence_level=confidence_level, random_state=random_state)
    with collect_warnings() as messages:
        result.fit(X, None, sample_weight, groups)
        found, names = _Inspection(result.estimator_, confidence_level), result.output_names_
        accounts = {
            name: found.account(output, output_meaning(model, response_method, name, len(names)))
            for output, name in enumerate(names[:_MOST_OUTPUTS])
        }
        notes = list(found.notes())
    frame = as_frame(X)
    if frame is not None and frame.columns not in (list(found.labels), list(range(frame.shape[1]))):
        notes.insert(0, "Not all column names are text, so x0, x1, ... name columns by position.")
    clear = (result.output_confidence_interval_.low > 0) & (result.output_importances_ > _NOTABLE)
    notes = list(dict.fromkeys([*messages, *notes, *_DEFINITIONS]))
    n_rows = len(result.estimator_._swapper.probe)
    report = Report(
        {"reliance": result}, n_rows, notes, dict(zip(names, clear, strict=True)), accounts
    )
    report.fixable, report.effects, report.unit = found.fixable, found.curves, "rows"
    report.dependent_groups, report.interactions = found.groups, found.interactions
    return report
