"""A surrogate together with its noise, which can make as many runs as a measure needs.

`Emulator.of` trains the surrogate. `sample` then draws rows from the inputs' law, with outputs, and
`at_real_rows` draws other outputs for the rows that were run. `without_each_fifth` and
`other_laws` give the emulators that other runs might have led to, for intervals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from sklearn.base import is_classifier

from ..core import (
    Array,
    Caching,
    Column,
    Outputs,
    Sample,
    Table,
    Variable,
    bad_option,
    cached_property,
    collect_warnings,
    read_feature_groups,
)
from ..designs import FrameLayout, Inputs
from ..distributions import (
    Joint,
    learn_again,
    read_distributions,
    score_correlation,
    smoothed,
    unit_points,
)
from ..execution import is_automatic, needs_training
from ..surrogates import (
    Chaos,
    OutputNoise,
    RunTable,
    Training,
    TrainingRuns,
    explained_shares,
    folds,
    follows_law,
    is_extrapolated,
    noise_of_outputs,
)
from ..variance import rows_to_check, undescribed_columns
from ._models import EstimatorModel, SurrogateModel

# So many other laws show the error of a learned one to within a quarter.
_OTHER_LAWS = 8


def check_surrogate_option(model: Any) -> None:
    if not (is_automatic(model) or needs_training(model) or isinstance(model, Emulator)):
        raise bad_option("model", model, '"auto" or an unfitted estimator')


@dataclass(frozen=True, repr=False, eq=False)
class Emulator(Caching):
    """A stand-in for a table's model, whose runs scatter as the real ones do.

    Attributes
    ----------
    model : SurrogateModel or EstimatorModel
    inputs : Inputs
    table : RunTable
        The real runs. Each class of an output has an indicator.
    outputs : Outputs
        Their outputs as they were given.
    learned : {"nothing", "marginals", "everything"}
        How much of the law is from the runs.
    seed : int
    """

    model: Any
    inputs: Inputs
    table: RunTable
    outputs: Outputs
    learned: str
    seed: int

    @classmethod
    def of(
        cls,
        sample: Sample,
        joint: Joint,
        model: Any,
        distributions: Any,
        seed: int,
        given: tuple[Any, Any] = (None, None),
    ) -> Self:
        """`sample` has been examined, and `given` is its X and y as the user's model takes them."""
        table, rng = RunTable.of(sample), np.random.default_rng(seed)
        factors = read_feature_groups(None, joint.names, len(joint))
        if is_automatic(model):
            fitted: Any = SurrogateModel.of(table, joint, rng, distributions)
            inputs = Inputs(joint, factors)
        else:
            if sample.outputs.classes and not is_classifier(model):
                raise ValueError("y holds classes, and the model is no classifier. Give one.")
            rows = TrainingRuns.of(joint, table).complete_rows()
            training = Training.of(*given, table.sampling, rng).take(rows)
            inputs = Inputs(joint, factors, FrameLayout.of(given[0]))
            other_law = None if follows_law(sample, distributions) else inputs
            fitted = EstimatorModel(estimator=model).trained(training, other_law)
            is_guess = is_extrapolated(joint, sample, has_law=distributions is not None)
            fitted = replace(fitted, missed=max(fitted.missed, is_guess))
        return cls.around(fitted, inputs, sample, distributions, seed)

    @classmethod
    def around(
        cls, model: Any, inputs: Inputs, sample: Sample, distributions: Any, seed: int
    ) -> Self:
        """For a model that has been trained on this sample."""
        learned = "marginals" if any(m.learned for m in inputs.joint.marginals) else "nothing"
        if distributions is None:
            learned = "everything"
        return cls(model, inputs, RunTable.of(sample), sample.outputs, learned, seed)

    def __sklearn_clone__(self) -> Self:
        return self  # Several measures share it.

    def is_of(self, sample: Sample) -> bool:
        """Whether it was trained on these very runs."""
        mine = self.table.table.to_matrix(), self.outputs.to_matrix()
        theirs = sample.table.to_matrix(), sample.outputs.to_matrix()
        return all(np.array_equal(*pair, equal_nan=True) for pair in zip(mine, theirs, strict=True))

    def __repr__(self) -> str:
        return f"<{self.model.estimator!r}, with its noise>"

    @property
    def joint(self) -> Joint:
        return self.inputs.joint

    @cached_property
    def _rows(self) -> Array:
        return TrainingRuns.of(self.joint, self.table).complete_rows()

    @cached_property
    def _runs(self) -> TrainingRuns:
        return TrainingRuns.of(self.joint, self.table).take(self._rows)

    @cached_property
    def _fifths(self) -> list[tuple[Array, Any]]:
        """The rows of each fifth, and the model without them. Empty if it cannot be trained so."""
        try:
            fifths = list(self.model.without_each_fifth())
            with collect_warnings():
                probes = [model.predict(self.inputs, self._runs.X[:2]) for _, model in fifths]
        except ValueError:
            return []
        # A fifth may hold all rows of a class.
        is_whole = all(probe.shape[1] == self._runs.Y.shape[1] for probe in probes)
        return fifths if is_whole else []

    @cached_property
    def _held_out(self) -> Array | None:
        """What is expected of each complete run from the other runs, if that can be found."""
        runs, polynomial = self._runs, self.model.polynomial
        if isinstance(polynomial, Chaos) and runs.sampling.groups is None:
            return polynomial.left_out(runs, np.arange(len(runs)))[1]
        if not self._fifths:
            return None
        # The model may have been given all rows, or only the complete ones.
        numbers = np.arange(len(runs)) if len(self.model.training) == len(runs) else self._rows
        expected = np.empty(runs.Y.shape)
        for rows, model in self._fifths:
            own = np.isin(numbers, rows)
            if own.any():
                expected[own] = model.expect(self.inputs, runs.X[own])
        return expected

    @cached_property
    def _noise(self) -> list[OutputNoise]:
        assert self._held_out is not None
        return noise_of_outputs(self._runs, self._held_out, self.outputs, self.table.columns)

    @property
    def missed(self) -> Array:
        """For each given output, the share of its variance that may be effects which it lacks."""
        missed = np.broadcast_to(self.model.missed, len(self.table.outputs.names))
        if self._held_out is None:
            missed = np.ones(len(missed))
        return np.array([missed[columns].max() for columns in self.table.columns])

    @property
    def unexplained(self) -> Array:
        """For each given output, the share of its variance that is left on held-out rows."""
        left = np.broadcast_to(self.model.unexplained(), len(self.table.outputs.names))
        return np.array([left[columns].mean() for columns in self.table.columns])

    @cached_property
    def largest_error(self) -> float:
        """The held-out error in standard deviations, of any output's values or of its ranks."""
        Y, expected = self._runs.Y, np.asarray(self._held_out)
        ranks = stats.rankdata(Y, axis=0), stats.rankdata(expected, axis=0)
        shares = (explained_shares(a, b, self._runs.weights) for a, b in ((Y, expected), ranks))
        return float(np.sqrt(1 - min(own.min() for own in shares)))

    def _points(self, start: int, stop: int) -> Array:
        """With three more columns for the noise. Delta would read Sobol' points' patterns too."""
        width = len(self.joint) + 3
        return unit_points(stop, width, "random", self.seed)(stop)[start:]

    @cached_property
    def _smoothed_joint(self) -> Joint:
        return replace(self.joint, marginals=list(map(smoothed, self.joint.marginals)))

    @cached_property
    def _predictions(self) -> dict[tuple[int, int], tuple[Array, Array]]:
        return {}

    def predictions(self, start: int, stop: int) -> tuple[Array, Array]:
        """These rows of an endless sample of the inputs, encoded, and the predictions there."""
        for (first, last), (X, means) in self._predictions.items():
            if first <= start and stop <= last:
                return X[start - first : stop - first], means[start - first : stop - first]
        X = self._smoothed_joint.from_unit(self._points(start, stop)[:, :-3])
        self._predictions[start, stop] = X, self.model.predict(self.inputs, X)
        return self._predictions[start, stop]

    def sample(self, start: int, stop: int) -> Sample:
        """These rows of an endless table of runs."""
        return self._with_noise(*self.predictions(start, stop), self._points(start, stop)[:, -3:])

    def _with_noise(self, X: Array, means: Array, points: Array) -> Sample:
        variables = [
            Variable(noise.draw(X, means, points), categorical=given.categorical)
            for noise, given in zip(self._noise, self.outputs.variables, strict=True)
        ]
        return Sample(self.as_table(X), replace(self.outputs, variables=variables))

    def as_table(self, X: Array) -> Table:
        """Encoded rows, as a measure reads them."""
        recoded = {}
        for j, marginal in enumerate(self.joint.marginals):
            own = self.table.table.recoded.get(j)
            if (
                own is not None
                or marginal.categories is not None
                or marginal.missing_value is not None
            ):
                values = np.where(X[:, j] == marginal.missing_value, np.nan, X[:, j])
                time_type = None if own is None else own.time_type
                recoded[j] = Column(values, marginal.categories, time_type)
        return Table(X, len(X), X.shape[1], self.table.table.names, recoded)

    def real_rows(self) -> Sample:
        """The complete runs."""
        runs = self._runs
        return Sample(self.as_table(runs.X), self.outputs.take_rows(self._rows), runs.sampling)

    def at_real_rows(self, count: int) -> Iterator[Sample]:
        """The complete runs so many times, with outputs from the other runs' surrogate."""
        runs, rng = self._runs, np.random.default_rng(self.seed)
        assert self._held_out is not None
        for _ in range(count):
            points = (np.argsort(rng.random((len(runs), 3)), axis=0) + rng.random(3)) / len(runs)
            yield replace(self._with_noise(runs.X, self._held_out, points), sampling=runs.sampling)

    def _relative(self, **changes: Any) -> Self:
        """Another emulator with the same noise, so that they differ only in what was changed."""
        other = replace(self, **changes)
        vars(other)["_noise"] = self._noise
        return other

    def without_each_fifth(self) -> list[Self]:
        return [] if self.model.errs_less_than_its_law else self._refits

    @cached_property
    def _refits(self) -> list[Self]:
        return [self._relative(model=model) for _, model in self._fifths]

    def other_laws(self) -> list[Self]:
        """Under the laws of random halves of the rows, which differ as new samples' laws would."""
        return self._under_other_laws

    @cached_property
    def _under_other_laws(self) -> list[Self]:
        if self.learned == "nothing" or self.table.sampling.balanced:
            return []
        laws = map(self._law_of_half, range(_OTHER_LAWS))
        return [self._relative(inputs=replace(self.inputs, joint=joint)) for joint in laws]

    def _law_of_half(self, seed: int) -> Joint:
        runs, joint = self._runs, self.joint
        half = runs.take(folds(len(runs), runs.sampling, 2, seed)[0])
        marginals = [
            learn_again(marginal, x, half.weights)
            for marginal, x in zip(joint.marginals, half.X.T, strict=True)
        ]
        if self.learned != "everything":
            return replace(joint, marginals=marginals)
        seen = score_correlation(joint, runs.X)
        # A correlation that was too weak to keep may yet be real.
        is_suspect = np.abs(seen) * np.sqrt(len(runs) / runs.sampling.worst_inflation) > 2
        centre = np.where(
            joint.normal_correlation == 0, seen * is_suspect, joint.normal_correlation
        )
        values, vectors = np.linalg.eigh(centre + score_correlation(joint, half.X) - seen)
        least = min(np.linalg.eigvalsh(joint.normal_correlation)[0] / 4, 0.1)
        matrix = (vectors * values.clip(min=least)) @ vectors.T
        correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        return replace(joint, marginals=marginals, correlation=correlation)


def law_of(sample: Sample, distributions: Any, keeps_missing: bool) -> Joint | None:
    """The inputs' law. None if it is to be learned, and a Gaussian copula cannot hold it."""
    table, sampling = sample.table, sample.sampling
    if distributions is not None:
        return read_distributions(distributions, table, sampling, keep_missing=keeps_missing)
    with collect_warnings():
        joint = read_distributions(None, table, sampling, keep_missing=keeps_missing)
    if table.n_columns < 2:
        return joint
    rows = rows_to_check(table)
    X = joint.encode(table.take_rows(rows))
    return None if undescribed_columns(joint, X, sampling.take(rows)).any() else joint
