"""A surrogate for a table of runs, with the reasons to doubt it.

`RunTable.read` checks X and y, and `Surrogate.of` fits what `_choice.py` finds best for them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core import (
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
    first_few,
    informatively_missing_columns,
    is_ignored,
    read_sample,
    warn,
)
from ..distributions import Joint
from ._chaos import Chaos
from ._choice import Fitted, Separate, Trees, choose_surrogate
from ._coverage import check_coverage, refuse_design
from ._regressors import GradientBoosting, PolynomialChaos, SeparateSurrogates
from ._residuals import CLOSE_FIT, has_learned, independent_rows, missed_effects, report_missed
from ._runs import TrainingRuns, explained_shares, sets_sharing_rows

# Each class is an output, and more of them are most likely ids or misread numbers.
_MOST_CLASSES = 100
# At this ratio of standard deviations, two thirds of a surrogate's variance are unseen in the runs.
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
        refuse_design(sample)
        if nan_policy == "omit":
            _warn_of_informative_missingness(sample)
        outputs, labelled = sample.outputs, []
        columns: list[tuple[str, Variable]] = []
        for j, (name, output) in enumerate(zip(outputs.names, outputs.variables, strict=True)):
            infinite = np.isinf(output.values)
            if infinite.any():
                raise bad_values(outputs.label(j), "inf", int(infinite.sum()), infinite)
            if output.categorical:
                own = list(_indicators(outputs, j))
                labelled.append(len(columns) + np.arange(len(own)))
                columns += own
            else:
                columns.append((name, output))
        names, variables = zip(*columns, strict=True)
        outputs = Outputs(list(variables), np.array(names, dtype=object))
        return cls(replace(sample, outputs=outputs), labelled)

    def successful(self) -> "RunTable":
        """Without the runs that gave nothing, so that a law that is learned leaves them out too."""
        failed = np.all([y.missing() for y in self.sample.outputs.variables], axis=0)
        if not failed.any():
            return self
        return replace(self, sample=self.sample.take_rows(np.flatnonzero(~failed)))


def _warn_of_informative_missingness(sample: Sample) -> None:
    linked = sample.table.labels[informatively_missing_columns(sample)]
    if len(linked):
        warn(
            "linked_gaps",
            f"Whether a value of {first_few(linked)} is missing is itself linked to the output. "
            'The indices describe the rows that have one. Pass nan_policy="keep" to describe all '
            "rows, with a gap as a value of its own.",
            columns=linked,
        )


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
        Its mean, in which the classes of one output count once.
    n_rows : int
    missed : ndarray of shape (n_outputs,)
        The share of the variance that may be effects which it lacks: 1 if it tells nothing.
    """

    model: Any
    fitted: Fitted
    explained: Array
    score: float
    n_rows: int
    missed: Array | float

    @classmethod
    def of(cls, table: RunTable, joint: Joint, distributions: Any = None) -> "Surrogate":
        runs, names = TrainingRuns.of(joint, table.sample), table.sample.outputs.names
        whole = ~np.isnan(runs.X).any(axis=1)
        members = sets_sharing_rows(runs.X[whole], np.isnan(runs.Y[whole]))
        by_part = [runs.complete(own) for own in members]
        guessed = check_coverage(joint, runs.X, np.isnan(runs.Y), runs.sampling, names)
        parts = []
        explained, missed, n_held_out = np.empty((3, len(names)))
        for own, its_runs in zip(members, by_part, strict=True):
            part, held_out = choose_surrogate(its_runs)
            parts.append(part)
            shares = explained_shares(*held_out)
            # Held-out rows that happen not to vary, as with a rare event, show nothing.
            shares[(np.ptp(held_out[0], axis=0) == 0) & (np.ptp(its_runs.Y, axis=0) > 0)] = 0
            explained[own] = shares
            n_held_out[own] = count = len(held_out[0]) / its_runs.sampling.worst_inflation
            some = its_runs.take(independent_rows(len(its_runs), its_runs.sampling))
            missed[own] = missed_effects(some.X, some.Y - part.predict(some.X), shares, count)
        pooled, counts = explained.copy(), np.ones(len(explained))
        for columns in table.labelled:  # The classes of one output are scored together.
            pooled[columns], counts[columns] = explained[columns].mean(), 1 / len(columns)
        missed[~has_learned(pooled, n_held_out)] = 1
        missed = np.maximum(report_missed(missed, pooled, names), guessed)
        fitted = parts[0] if len(parts) == 1 else Separate(parts, members)
        model = _regressor_for(fitted, distributions)
        model._adopt(fitted, by_part[0], flat=len(explained) == 1)
        model._has_dates = any(c.time_type is not None for c in table.sample.table.recoded.values())
        score = float(np.average(explained, weights=counts))
        return cls(model, fitted, explained, score, max(map(len, by_part)), missed)

    @property
    def notes(self) -> list[str]:
        """What its indices leave out."""
        least = self.explained.min()
        if least >= CLOSE_FIT:
            return []
        whose = " of the hardest output" if len(self.explained) > 1 else ""
        return [
            "The indices are shares of what the surrogate explains, which on held-out rows is "
            f"{max(least, 0):.1%} of the variance{whose}. The rest is noise, or effects that the "
            "runs are too few to show."
        ]

    def unseen_variance(self, table: RunTable, deviations: Array) -> Array:
        """The share of each output's variance that comes from values far beyond those of the runs.

        `deviations` are the surrogate's own, under the inputs' distribution.
        """
        outputs = table.sample.outputs
        seen, shares = np.array(list(map(deviation, outputs.variables))), np.zeros(len(deviations))
        doubtful = (self.explained < CLOSE_FIT) & (self.missed < 1)
        inflated = doubtful & (deviations > _INFLATED * seen)
        if inflated.any() and not is_ignored("unstable_surrogate"):
            shares[inflated] = 1 - (seen[inflated] / deviations[inflated]) ** 2
            warn(
                "unstable_surrogate",
                f"The surrogate of {first_few(outputs.names[inflated])} varies far more than the "
                f"runs do. Up to {shares.max():.0%} of its variance rests on values that no run "
                "has shown, and the intervals allow for that. Add runs, most of all in the tails.",
                "widened",
                outputs=outputs.names[inflated],
            )
        return shares


def _regressor_for(fitted: Fitted, distributions: Any) -> Any:
    if isinstance(fitted, Chaos):
        return PolynomialChaos(distributions)
    return GradientBoosting() if isinstance(fitted, Trees) else SeparateSurrogates()
