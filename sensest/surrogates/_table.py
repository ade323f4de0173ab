"""A surrogate for a table of runs, with the reasons to doubt it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import (
    FALSE_ALARMS,
    Array,
    Outputs,
    Sample,
    Variable,
    bad_values,
    check_indexes,
    check_inputs_finite,
    check_outputs_present,
    deviation,
    examine,
    extreme_share,
    first_few,
    read_sample,
    warn,
)
from ..distributions import Joint
from ._choice import choose_surrogate
from ._regressors import GradientBoosting, PolynomialChaos, SeparateSurrogates
from ._runs import TrainingRuns, explained_shares
from ._separate import MANY_DROPPED, Fitted, Separate, sets_sharing_rows, telling_inputs
from ._training import POOR_GAIN, POOR_R2
from ._trees import Trees
from .chaos import Chaos

# A judgement: each class is an output, and more of them are most likely ids or misread numbers.
_MOST_CLASSES = 100
# A judgement: a share of an input's law whose loss can move an index visibly.
_MUCH_UNSEEN = 0.05
# A judgement: a fit this good has not been misled by its largest value, and what it leaves moves no
# index by more than a reader would care.
_CLOSE_FIT = 0.99
# A judgement: at this ratio of standard deviations, two thirds of a surrogate's variance are
# unseen.
_INFLATED = 1.75


@dataclass(frozen=True)
class RunTable:
    """A sample whose classes of y have become indicators. `labelled` lists each y's indicators."""

    sample: Sample
    labelled: list[Array]

    @classmethod
    def read(cls, X: Any, y: Any, nan_policy: str, like: Any = None, **metadata: Any) -> "RunTable":
        """If X has been read already, `like` is what it was read from, for its row labels."""
        sample = examine(read_sample(X, y, **metadata), nan_policy)
        check_indexes(like, y, "y")
        check_inputs_finite(sample.table, nan_policy, may_keep=True)
        check_outputs_present(sample.outputs, nan_policy)
        outputs, labelled = sample.outputs, []
        columns: list[tuple[str, Variable]] = []
        for j, (name, output) in enumerate(zip(outputs.names, outputs.variables, strict=True)):
            if (infinite := np.isinf(output.values)).any():
                raise bad_values(outputs.label(j), "inf", int(infinite.sum()), infinite)
            own = list(_indicators(outputs, j)) if output.categorical else [(name, output)]
            labelled += [len(columns) + np.arange(len(own))] * output.categorical
            columns += own
        names, variables = zip(*columns, strict=True)
        outputs = Outputs(list(variables), np.array(names, dtype=object))
        return cls(replace(sample, outputs=outputs), labelled)


def _indicators(outputs: Outputs, j: int) -> Iterator[tuple[str, Variable]]:
    """Of two classes, only the second."""
    values, labels = outputs.variables[j].values, outputs.classes[j]
    codes = np.unique(values[~np.isnan(values)]).astype(int)
    if len(codes) > _MOST_CLASSES:
        raise ValueError(
            f"{outputs.label(j)} has {len(codes)} classes, and the limit is {_MOST_CLASSES}. "
            "Convert it to numbers if it is a quantity, or merge rare classes."
        )
    for code in codes[-1:] if len(codes) <= 2 else codes:
        name = (
            str(labels[code]) if len(outputs.names) == 1 else f"{outputs.names[j]}={labels[code]}"
        )
        indicator = Variable(np.where(np.isnan(values), np.nan, values == code))
        yield outputs.names[j] if len(codes) <= 2 else name, indicator


@dataclass(frozen=True)
class Surrogate:
    """What stands in for a table's model, and how well.

    Attributes
    ----------
    model : PolynomialChaos, GradientBoosting or SeparateSurrogates
    fitted : Chaos, Trees or Separate
        The same, for encoded rows.
    explained : ndarray of shape (n_outputs,)
        R² on held-out rows.
    score : float
        Its mean, with each class output's accuracy in the place of its indicators.
    is_poor : ndarray of shape (n_outputs,)
    n_rows : int
    """

    model: Any
    fitted: Fitted
    explained: Array
    score: float
    is_poor: Array
    n_rows: int

    @classmethod
    def of(cls, table: RunTable, joint: Joint, distributions: Any = None) -> "Surrogate":
        runs = TrainingRuns.of(joint, table.sample)
        whole = ~np.isnan(runs.X).any(axis=1)
        members = sets_sharing_rows(runs.X[whole], np.isnan(runs.Y[whole]))
        by_part = [runs.complete(own) for own in members]
        parts, explained, scores = [], np.empty(runs.Y.shape[1]), []
        for own, its_runs in zip(members, by_part, strict=True):
            choice = choose_surrogate(its_runs)
            parts.append(choice.fitted)
            shares = explained_shares(*choice.held_out)
            # Held-out rows that happen not to vary, as with a rare event, show nothing.
            shares[(np.ptp(choice.held_out[0], axis=0) == 0) & (np.ptp(its_runs.Y, axis=0) > 0)] = 0
            explained[own] = shares
            labelled = (np.searchsorted(own, each) for each in table.labelled if each[0] in own)
            scores += [_accuracy(*choice.held_out, columns) for columns in labelled]
        is_poor, numeric = explained < POOR_R2, np.ones(len(explained), dtype=bool)
        for columns in table.labelled:  # labels are noisy however well their chances are known
            is_poor[columns], numeric[columns] = explained[columns].mean() < POOR_GAIN, False
        fitted = parts[0] if len(parts) == 1 else Separate(parts, members)
        model = _regressor_for(fitted, distributions)
        model._adopt(fitted, by_part[0], flat=len(explained) == 1)
        model._has_dates = any(c.time_type is not None for c in table.sample.table.recoded.values())
        score = float(np.mean([*scores, *explained[numeric]]))
        return cls(model, fitted, explained, score, is_poor, max(map(len, by_part)))

    @property
    def notes(self) -> list[str]:
        """What its indices leave out."""
        if (least := self.explained.min()) >= _CLOSE_FIT:
            return []
        return [
            "The indices are shares of what the surrogate explains, which on held-out rows is "
            f"{max(least, 0):.1%} of the variance"
            + " of the hardest output" * (len(self.explained) > 1)
            + ". The rest is noise, or effects that the runs are too few to show."
        ]

    def warn_if_inflated(self, table: RunTable, deviations: Array) -> None:
        """`deviations` are the surrogate's own, under the inputs' distribution."""
        outputs = table.sample.outputs
        seen = np.array(list(map(deviation, outputs.variables)))
        doubtful = (self.explained < _CLOSE_FIT) & ~self.is_poor
        if len(names := outputs.names[doubtful & (deviations > _INFLATED * seen)]):
            warn(
                "unstable_surrogate",
                f"The surrogate of {first_few(names)} varies far more than the runs do, so its "
                "indices rest on values that no run has shown. Add runs, most of all in the tails.",
            )

    def warn_of_doubts(self, table: RunTable, joint: Joint) -> None:
        sample, names = table.sample, table.sample.outputs.names
        if self.is_poor.any():
            subject = "y" if len(names) == 1 else first_few(names[self.is_poor])
            warn(
                "poor_fit",
                f"No surrogate explains {subject}: the best has a held-out R² of only "
                f"{self.explained[self.is_poor].max():.2f}, so its indices may say little, and "
                "call nothing fixable. The output is mostly noise, or too rough for so few runs. "
                "Add runs, or use a given-data measure such as Delta.",
            )
        for name, output, share in zip(
            names, sample.outputs.variables, self.explained, strict=True
        ):
            count, held = extreme_share(output.values, sample.sampling.weights)
            if count and POOR_R2 <= share < _CLOSE_FIT:
                warn(
                    "extreme_values",
                    f"{count} extreme run(s) hold {held:.0%} of the variance of output {name!r}, "
                    "so the indices are unreliable. Add runs, or analyse the output's logarithm.",
                )
                break
        self._warn_of_unseen_inputs(TrainingRuns.of(joint, sample), names)

    def _warn_of_unseen_inputs(self, runs: TrainingRuns, names: Array) -> None:
        """The indices are integrals over the inputs' whole law, which the runs must cover."""
        gaps = np.isnan(runs.X)
        holed = gaps.any(axis=1)
        if holed.mean() > MANY_DROPPED:
            warn(
                "omitted_rows",
                f"{holed.sum()} of {len(runs)} rows lack a value of "
                f"{first_few(runs.joint.labels[gaps.any(axis=0)])}, and the surrogate does not see "
                'them. Pass nan_policy="keep" to count a gap as a value of its own.',
            )
        X, missing, fitted = runs.X[~holed], np.isnan(runs.Y[~holed]), self.fitted
        by_doubt: dict[str, list[int]] = {}
        for own in fitted.members if isinstance(fitted, Separate) else [range(len(names))]:
            if doubt := _doubt_of_coverage(runs.joint, X, missing[:, own].sum(axis=1) > 0):
                by_doubt.setdefault(doubt, []).extend(own)
        for doubt, own in by_doubt.items():
            warn(
                "coverage",
                doubt + f" This concerns {first_few(names[own])}." * (len(own) < len(names)),
            )


def _regressor_for(fitted: Fitted, distributions: Any) -> Any:
    if isinstance(fitted, Chaos):
        return PolynomialChaos(distributions)
    return GradientBoosting() if isinstance(fitted, Trees) else SeparateSurrogates()


def _accuracy(Y: Array, predicted: Array, weights: Array, indicators: Array) -> float:
    seen, chances = (_with_complement(part[:, indicators]) for part in (Y, predicted))
    return np.average(seen.argmax(axis=1) == chances.argmax(axis=1), weights=weights)


def _with_complement(by_class: Array) -> Array:
    return np.c_[1 - by_class, by_class] if by_class.shape[1] == 1 else by_class


def _doubt_of_coverage(joint: Joint, X: Array, failed: Array) -> str | None:
    labels = joint.labels
    if len(causes := labels[telling_inputs(X, failed)]):
        return (
            f"Whether a run fails depends on {first_few(causes)}, so the surrogate guesses "
            "where the model gave nothing. Repair the model, or narrow the distributions."
        )
    unseen = np.array(list(map(_unseen_share, joint.marginals, X[~failed].T)))
    by_chance = -2 * np.log(FALSE_ALARMS / len(labels)) / np.sum(~failed)
    if len(narrow := labels[unseen > np.clip(by_chance, _MUCH_UNSEEN, 0.9)]):
        return (
            f"The runs cover only part of the distribution of {first_few(narrow)}, so the indices "
            "hang on the surrogate's guess elsewhere. Check the distributions, or add runs there."
        )
    return None


def _unseen_share(marginal: Any, x: Array) -> float:
    """The probability of a value beyond those that were run, or of a category that was not."""
    if marginal.categories is not None:
        values, probabilities = marginal.atoms()
        return float(probabilities[~np.isin(values, x)].sum())
    below, through = marginal.cdf_range(np.array([x.min(), x.max()]))
    return float(below[0] + 1 - through[1])
