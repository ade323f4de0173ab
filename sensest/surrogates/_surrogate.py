"""A surrogate for a table of runs, with the reasons to doubt it.

`RunTable.read` checks X and y, and `Surrogate.of` fits what `_choice.py` finds best for them. A
`Surrogate` predicts at encoded rows, says how well, and can be `refitted` to other rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import (
    Array,
    Outputs,
    Sample,
    Variable,
    check_inputs_finite,
    check_outputs_finite,
    check_outputs_present,
    deviation,
    examine,
    first_few,
    is_ignored,
    note,
    read_sample,
    warn,
    warn_of_informative_missingness,
)
from ..distributions import Joint, is_learned
from ._chaos import Chaos
from ._choice import Fitted, Separate, choose_surrogate, fit_like, processes_of
from ._coverage import check_coverage, refuse_design
from ._given_law import error_ratios, follows_law, under_the_law
from ._process import Bounds, Process
from ._regressors import GaussianProcess, GradientBoosting, PolynomialChaos, SeparateSurrogates
from ._residuals import (
    CLOSE_FIT,
    PLAIN_FIT,
    has_learned,
    independent_rows,
    missed_effects,
    report_missed,
)
from ._runs import HeldOut, TrainingRuns, explained_shares, sets_sharing_rows
from ._trees import MOST_MODELS, Trees

# Each class is an output, and more of them are most likely ids or misread numbers.
_MOST_CLASSES = 100
# At this ratio of standard deviations, two thirds of a surrogate's variance are unseen in the runs.
_INFLATED = 1.75


@dataclass(frozen=True)
class RunTable(Sample):
    """A sample whose classes of y have become indicators. `labelled` lists each y's indicators."""

    labelled: list[Array] = field(default_factory=list)

    @classmethod
    def read(
        cls, X: Any, y: Any, nan_policy: str, has_law: bool = False, **options: Any
    ) -> "RunTable":
        """`options` are those of `read_sample`."""
        sample = examine(read_sample(X, y, **options), nan_policy, has_law=has_law)
        check_inputs_finite(sample.table, nan_policy, may_keep=True)
        check_outputs_present(sample.outputs, nan_policy)
        table = cls.of(sample)
        warn_of_informative_missingness(sample, nan_policy)
        return table

    @classmethod
    def of(cls, sample: Sample) -> "RunTable":
        """For a sample that has been examined."""
        refuse_design(sample)
        check_outputs_finite(sample.outputs)
        outputs, labelled = sample.outputs, []
        columns: list[tuple[str, Variable]] = []
        for j, (name, output) in enumerate(zip(outputs.names, outputs.variables, strict=True)):
            if output.categorical:
                own = list(_indicators(outputs, j))
                labelled.append(len(columns) + np.arange(len(own)))
                columns += own
            else:
                columns.append((name, output))
        names, variables = zip(*columns, strict=True)
        outputs = Outputs(list(variables), np.array(names, dtype=object))
        return cls(**vars(replace(sample, outputs=outputs)), labelled=labelled)

    @property
    def columns(self) -> list[Array]:
        """For each output as it was given, its columns here."""
        indicators = {j for own in self.labelled for j in own}
        alone = [np.array([j]) for j in range(len(self.outputs.names)) if j not in indicators]
        return sorted([*alone, *self.labelled], key=lambda own: own[0])

    def take_rows(self, rows: Array) -> "RunTable":
        return RunTable(**vars(super().take_rows(rows)), labelled=self.labelled)

    def successful(self) -> "RunTable":
        """Without the runs that gave nothing, so that a law that is learned leaves them out too."""
        failed = np.all([y.missing() for y in self.outputs.variables], axis=0)
        return self.take_rows(np.flatnonzero(~failed)) if failed.any() else self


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
    model : PolynomialChaos, GradientBoosting, GaussianProcess or SeparateSurrogates
    fitted : Chaos, Trees, Process or Separate
        The same, as a function of the rows that `joint` encodes.
    joint : Joint
    explained : ndarray of shape (n_outputs,)
        R² on held-out rows.
    score : float
        Its mean, in which the classes of one output count once.
    n_rows : int
    missed : ndarray of shape (n_outputs,)
        The share of the variance that may be effects which it lacks: 1 if it tells nothing.
    error_ratio : ndarray of shape (n_outputs,)
        What it leaves under the law, over what it leaves of the runs. 1 if they follow the law.
    """

    model: Any
    fitted: Fitted
    joint: Joint
    explained: Array
    score: float
    n_rows: int
    missed: Array | float
    error_ratio: Array | float = 1.0

    @classmethod
    def of(cls, table: RunTable, joint: Joint, distributions: Any = None) -> "Surrogate":
        """`distributions` is the option that gave `joint`."""
        runs, names = TrainingRuns.of(joint, table), table.outputs.names
        whole = ~np.isnan(runs.X).any(axis=1)
        members = sets_sharing_rows(runs.X[whole], np.isnan(runs.Y[whole]))
        runs_by_part = [runs.complete(own) for own in members]
        is_extrapolated = check_coverage(
            joint, runs.X, np.isnan(runs.Y), runs.sampling, names, has_law=distributions is not None
        )

        parts, is_sample = [], follows_law(table, distributions)
        explained, n_held_out, missed, ratios = scores = np.empty((4, len(names)))
        for own, its_runs in zip(members, runs_by_part, strict=True):
            part, tested, held_out = choose_surrogate(its_runs)
            parts.append(part)
            scores[:, own] = _scores(part, its_runs, tested, held_out, is_sample)
        pooled, counts = explained.copy(), np.ones(len(explained))
        for columns in table.labelled:  # The classes of one output are scored together.
            pooled[columns], counts[columns] = explained[columns].mean(), 1 / len(columns)
        missed[~has_learned(pooled, n_held_out)] = 1
        missed = np.maximum(report_missed(missed, pooled, names), is_extrapolated)

        fitted = parts[0] if len(parts) == 1 else Separate(parts, members)
        missed = np.maximum(missed, _misplaced_edges(fitted, runs.Y, explained, ratios, names))
        model = _regressor_for(fitted, None if is_learned(distributions) else distributions)
        model._adopt(fitted, runs_by_part[0], flat=len(names) == 1)
        model._has_dates = any(c.time_type is not None for c in table.table.recoded.values())
        score = float(np.average(explained, weights=counts))
        n_rows = max(map(len, runs_by_part))
        return cls(model, fitted, joint, explained, score, n_rows, missed, ratios)

    def refitted(self, sample: Sample, joint: Joint | None = None) -> "Surrogate":
        """With the same kind of `fitted`, of other rows and perhaps under another law."""
        if joint is None:
            joint, keeps_basis = self.joint, True
        else:
            # Exact indices need polynomials that are orthonormal under the new marginals.
            is_exact = isinstance(self.fitted, Chaos) and not joint.dependent_sets
            keeps_basis = not is_exact and _have_same_codes(joint, self.joint)
        fitted = fit_like(self.fitted, TrainingRuns.of(joint, sample), keeps_basis=keeps_basis)
        return replace(self, fitted=fitted, joint=joint)

    @property
    def unexplained(self) -> Array:
        """For each output, the share of its variance under the law that is left."""
        return under_the_law(1 - self.explained, self.error_ratio)

    @property
    def notes(self) -> list[str]:
        """What its indices leave out."""
        least = 1 - self.unexplained.max()
        if least >= CLOSE_FIT:
            return []
        whose = " of the hardest output" if len(self.explained) > 1 else ""
        return [
            "The indices are shares of what the surrogate explains, which held-out rows put at "
            f"{least:.1%} of the variance{whose}. The rest is noise, or effects that the "
            "runs are too few to show."
        ]

    def unseen_variance(self, outputs: Outputs, deviations: Array) -> Array:
        """The share of each output's variance that comes from values far beyond those of the runs.

        `deviations` are the surrogate's own, under the inputs' distribution.
        """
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


def _scores(
    fitted: Fitted, runs: TrainingRuns, tested: Array, held_out: HeldOut, is_sample: bool
) -> Array:
    """For each output: the held-out R², its effective rows, `missed` and `error_ratio`."""
    explained, Y = explained_shares(*held_out), held_out[0]
    # Held-out rows that happen not to vary, as with a rare event, show nothing.
    explained[(np.ptp(Y, axis=0) == 0) & (np.ptp(runs.Y, axis=0) > 0)] = 0
    count = len(Y) / runs.sampling.worst_inflation
    ratios = np.ones(len(explained))
    if not is_sample:
        ratios = error_ratios(runs.joint, runs.X[tested], held_out, fitted.predict)
    some = runs.take(independent_rows(len(runs), runs.sampling))
    residuals = some.Y - fitted.predict(some.X)
    missed = missed_effects(some.X, residuals, 1 - under_the_law(1 - explained, ratios), count)
    return np.array([explained, np.full(len(explained), count), missed, ratios])


def _misplaced_edges(
    fitted: Fitted, Y: Array, explained: Array, ratios: Array, names: Array
) -> Array:
    """For each verdict, the share that is due to the inputs, and that the fit fails to predict.

    An estimated edge is smoother than the true one, so the total indices read low. Only a process
    tells that from noise. Another fit wins where the edge is too winding for one.
    """
    shares, processes = np.zeros(len(explained)), processes_of(fitted)
    if Y.shape[1] > MOST_MODELS or is_ignored("poor_fit"):
        return shares
    for j, y in enumerate(Y.T):
        if Bounds.of(y[~np.isnan(y)]).is_verdict and (j in processes or explained[j] >= PLAIN_FIT):
            noise = processes[j].noise_share if j in processes else 0.0
            shares[j] = under_the_law(1 - noise - explained[j], ratios[j])
    if shares.max() > 1 - CLOSE_FIT:
        note(
            "poor_fit",
            f"The runs leave in doubt where exactly {first_few(names[shares > 0])} changes, which "
            f"holds up to {shares.max():.0%} of the variance. The intervals allow for that.",
            "widened",
            outputs=names[shares > 0],
        )
    return shares


def _have_same_codes(first: Joint, second: Joint) -> bool:
    return all(
        a.missing_value == b.missing_value and np.array_equal(a.categories, b.categories)  # type: ignore[arg-type]
        for a, b in zip(first.marginals, second.marginals, strict=True)
    )


def _regressor_for(fitted: Fitted, distributions: Any) -> Any:
    if isinstance(fitted, Chaos):
        return PolynomialChaos(distributions)
    if isinstance(fitted, Process):
        return GaussianProcess()
    return GradientBoosting() if isinstance(fitted, Trees) else SeparateSurrogates()
