"""The base class of the measures that average a separation over the bins of an input."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...core import (
    Array,
    ColumnMeasure,
    Estimates,
    Factor,
    MonteCarloTest,
    NullLaw,
    Partition,
    PreparedOutputs,
    Resamples,
    Sample,
    Sampling,
    Score,
    Variable,
    Workers,
    check_flag,
    check_integer,
    column_numbers,
    fill_docstring,
    first_few,
    output_number,
    read_feature_groups,
    warn,
)
from ._grids import analyse_grid
from ._null_laws import null_key, ties_key, wide_bins
from .bins import (
    MOST_MEMBERS,
    Detail,
    JointBins,
    cuts_with_halved_ends,
    hidden_detail,
    partition,
    usual_bins,
)

partition_docstring = fill_docstring(
    n_bins="""
        n_bins : int or "auto", default="auto"
            The number of bins that a continuous input is cut into. "auto" grows slowly with
            the sample. Equal values always share a bin.
        """,
    bias_correction="""
        bias_correction : bool, default=True
            Remove the noise floor, which grows with the number of bins. False gives the plain
            estimator of the literature.
        """,
    feature_groups="""
        feature_groups : dict of {name: [columns]}, optional
            Score up to four columns together, as what knowing all of them tells. Each member gets
            its group's value, and `group_importances_` has one value a factor.
        """,
    partition_attributes="""
        separations_ : list of ndarray
            For each input, the value in each of its bins. Weighted by `class_sizes_`, they
            average to the importance.
        class_sizes_ : list of ndarray
            For each input, the number of rows in each bin, or their weight, which averages 1.
        """,
)

# Below the first, delta's floor is as high as its ceiling. From the second on, no measure's is.
_FEWEST_ROWS, _FEW_ROWS = 5, 16
# A judgement: a grid or a single member finds at least a third of what a set's prediction misses.
_UNPREDICTED = 2


def bin_score(value: float, separations: Array, bins: Partition, **others: Any) -> Score:
    """A score whose separations are scaled to average to its value."""
    separations = np.maximum(separations, 0)
    total = separations.dot(bins.shares)
    details = {
        "separations": separations * (value / total) if total > 0 else np.full(len(bins), value),
        "class_sizes": bins.masses,
        "pooled": bins.pooled,
    }
    return Score(value, details=details | others.pop("details", {}), **others)


def _may_be_cut_finer(x: Variable) -> bool:
    """Not in groups, where other bins would need new shuffles, nor under very uneven weights."""
    return x.sampling.groups is None and x.sampling.design_effect == 1


def _any_effect(scores: list[Score]) -> bool:
    """Beyond what the root of a rounding error gives."""
    return any(score.value > 1e-7 for score in scores)


def _on_bins_of(reference: Array, sizes: Array, separations: Array) -> Array:
    """Separations moved onto other bins, for outputs whose gaps gave an input different ones."""
    if len(sizes) == len(reference):
        return separations
    middles = (reference.cumsum() - reference / 2) / reference.sum()
    return separations[np.searchsorted(sizes.cumsum() / sizes.sum(), middles)]


def _over_outputs(
    sizes: list[list[Array]], separations: list[list[Array]], weights: Array
) -> tuple[list[Array], list[Array]]:
    """For each input, its finest bins under any output, and the mean separations on those."""
    if len(weights) == 1:
        return list(sizes[0]), [weights[0] * own for own in separations[0]]
    finest = [max(own, key=len) for own in zip(*sizes, strict=True)]
    pairs = list(zip(sizes, separations, strict=True))
    return finest, [
        weights @ np.array([_on_bins_of(reference, own[j], values[j]) for own, values in pairs])
        for j, reference in enumerate(finest)
    ]


@partition_docstring
class PartitionMeasure(ColumnMeasure):
    """The mean of a `Separation` over the bins of each input, less its noise floor.

    A subclass's `_prepare_output` returns the separation. One that prepares y otherwise has its
    own `_score`, which gets each input as a `Partition`.

    Parameters
    ----------
    {n_bins}
    {bias_correction}
    {feature_groups}
    {data_parameters}
    {common_parameters}

    Attributes
    ----------
    {common_attributes}
    {partition_attributes}

    Examples
    --------
    >>> from sensest import datasets
    >>> from sensest.given_data import PartitionMeasure, Separation
    >>> class SquaredShift(Separation):
    ...     def __call__(self, bins):
    ...         return (bins.means(self.y.values) - self.y.values.mean()) ** 2
    >>> class ExplainedVariance(PartitionMeasure):
    ...     def _prepare_output(self, y):
    ...         return SquaredShift(y)
    >>> X, y = datasets.ishigami().sample(8192, random_state=0)
    >>> ExplainedVariance().fit(X, y).importances_.round()
    array([4., 6., 0., 0.])
    """

    #: A rare event or a long tail can put most of a variance into one input's last few rows.
    _resolves_tails: ClassVar[bool] = False
    #: Whether to look for effects that are faster than the bins, and whether the fit found any.
    _seeks_detail, _found_detail = True, False
    #: For the measures that have no such option.
    bias_correction = True
    #: For a subclass whose constructor has no such option.
    feature_groups: Mapping[str, Any] | None = None

    def __init__(
        self,
        *,
        n_bins: int | str = "auto",
        bias_correction: bool = True,
        feature_groups: Mapping[str, Any] | None = None,
        categorical_features: Any = "from_dtype",
        target_type: str = "auto",
        max_features: float | None = None,
        threshold: float | None = None,
        nan_policy: str = "raise",
        multioutput: Any = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_bins = n_bins
        self.bias_correction = bias_correction
        self.feature_groups = feature_groups
        self.categorical_features = categorical_features
        self.target_type = target_type
        self.max_features = max_features
        self.threshold = threshold
        self.nan_policy = nan_policy
        self.multioutput = multioutput
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_bins", self.n_bins, 2, also=("auto",))
        check_flag("bias_correction", self.bias_correction)

    def _read(self, X: Any, y: Any, **metadata: Any) -> Sample:
        sample = super()._read(X, y, **metadata)
        table = sample.table
        groups = (
            read_feature_groups(self.feature_groups, table.names, table.n_columns)
            if self.feature_groups
            else {}
        )
        if large := [name for name, columns in groups.items() if len(columns) > MOST_MEMBERS]:
            raise ValueError(
                f"A partition measure takes feature_groups of up to {MOST_MEMBERS} columns, and "
                f"{first_few(large)} has more. Split it, or use HSIC or DistanceCorrelation."
            )
        return sample

    def _automatic_partition(self, x: Variable) -> Partition:
        # Heavy rows that cost the mean of y little still make each bin's own weight uncertain.
        count = usual_bins(round(x.effective_size * min(x.sampling.design_effect, 1) ** 0.5))
        bins = partition(x, count, most_levels=2 * count)
        if not self._resolves_tails:
            return bins
        finer = partition(x, count, most_levels=2 * count, cuts=cuts_with_halved_ends)
        return finer.with_edges(finer.edges, bins.edges) if len(finer) > len(bins) else bins

    def _prepare_column(self, x: Factor) -> Partition | JointBins:
        members = [member for member in x.members if not member.is_constant]
        if len(members) > 1:
            return JointBins(members, None if isinstance(self.n_bins, str) else int(self.n_bins))
        return self._bins(members[0])

    def _reweighted(self, output: Any, y: Any) -> Any:
        fresh = self._prepare_output(y)
        return fresh.with_floors_of(output) if hasattr(fresh, "with_floors_of") else fresh

    def _bins(self, x: Variable) -> Partition:
        if isinstance(self.n_bins, str):
            n_levels = len(x.run_edges) - 1 if x.sampling.balanced else x.size
            if n_levels <= x.size / 2 and not self._misled_by_grids:
                return partition(x, n_levels)
            return self._automatic_partition(x)
        return partition(x, min(int(self.n_bins), x.size))

    def _predicted_bins(self, group: JointBins, y: Any, output: Any) -> Partition:
        """Bins of what a feature group predicts."""
        return self._bins(group.prediction(y, on_ranks=self._raw_output_remedy() is None))

    def _hidden_detail(self, column: Partition, y: Factor) -> Detail | None:
        x = column.source
        if x is None or not isinstance(self.n_bins, str) or not _may_be_cut_finer(x):
            return None
        return hidden_detail(column, y.members[-1]) if self._seeks_detail else None

    def _score_on(self, n_bins: int, column: Partition, output: Any) -> Score:
        """The score on so many equal bins of the same input."""
        assert column.source is not None
        return self._score(partition(column.source, n_bins), output)

    def _with_detail(self, score: Score, column: Partition, output: Any, y: Factor) -> Score:
        """The score, raised to that of finer bins if the effect is too fast for these."""
        if (detail := self._hidden_detail(column, y)) is None:
            return score
        score = replace(score, details=score.details | {"detail": detail})
        fine = self._score_on(detail.n_bins, column, output)
        lost = abs(fine.value - self._score_on(max(detail.n_bins // 2, 2), column, output).value)
        high = max(score.ends[1], fine.ends[1] + lost)
        if not (detail.is_certain and fine.value > score.value):
            return replace(score, bracket=(score.ends[0], high))
        raised = bin_score(fine.value, score.details["separations"], column)
        details = score.details | raised.details
        return replace(
            score, value=fine.value, bracket=(fine.ends[0] - lost / 2, high), details=details
        )

    def _score_pair(self, column: Partition | JointBins, output: Any, y: Any) -> Score:
        if isinstance(column, Partition):
            return self._with_detail(self._score(column, output), column, output, y)
        candidates = [self._bins(column.grid)] if column.grid_is_usable else []
        if not column.is_exact:
            candidates += [
                self._predicted_bins(column, y, output),
                *map(self._bins, column.members),
            ]
        scores = [self._score(bins, output) for bins in candidates]
        best = max(scores, key=lambda score: score.value)
        highest = max(score.ends[1] for score in scores)
        if not column.is_exact:
            # What the prediction misses, such as a change of spread, other bins see only in part.
            highest += _UNPREDICTED * (best.value - scores[column.grid_is_usable].value)
        return replace(
            best,
            statistic=max(score.test_statistic for score in scores),
            bracket=(best.ends[0], highest),
        )

    def _score(self, column: Partition, output: Any) -> Score:
        separations = output(column)
        plain, x = float(separations.dot(column.shares)), column.source
        if len(column) == 1:
            return bin_score(0.0, separations, column, statistic=-np.inf)
        if x is None:
            excess, low, corrected, high = output.correct(plain, column)
        elif isinstance(self.n_bins, str) and _may_be_cut_finer(x):
            excess, low, corrected, high = output.refine(plain, column, x)
        else:
            excess, low, corrected, high = output.allow_for_blur(plain, column)
        value = float(corrected) if self.bias_correction else max(plain, 0.0)
        statistic = excess if output.y.sampling.groups is None else plain
        return bin_score(
            value, separations, column, statistic=statistic, bracket=(low, max(high, value))
        )

    def _null_law(self, column: Partition | JointBins, output: Any, y: Factor) -> NullLaw:
        if isinstance(column, JointBins):
            return NullLaw()
        detail = self._hidden_detail(column, y)
        if detail is not None and detail.is_certain:
            return NullLaw(score=partial(self._score_on, detail.n_bins))
        if column.weights is not None and column.source is not None:  # sizes follow the weights
            column = self._bins(column.source.sampled(Sampling()))
        score = self._score_on_wide_bins if y.sampling.quasi_random else self._score_on_even_bins
        key = ties_key(y) if self._sees_only_ranks(output) else None
        return NullLaw(null_key(column, y), score=score, output_key=key)

    def _sees_only_ranks(self, output: Any) -> bool:
        return getattr(output, "rank_based", False)

    def _score_on_wide_bins(self, column: Partition, output: Any) -> Score:
        score, x = self._score(column, output), column.source
        if x is None:
            return score
        return replace(score, statistic=self._score(wide_bins(x), output).test_statistic)

    def _score_on_even_bins(self, column: Partition, output: Any) -> Score:
        score = self._score(column, output)
        if column.even_edges is None:
            return score
        # Tiny bins give a skewed y a null law with jumps that no fitted tail can foresee.
        even = self._score(column.with_edges(column.even_edges), output)
        return replace(score, statistic=even.test_statistic)

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        # Detail that only a few resamples show would inflate their spread.
        twin = copy(self)
        twin._seeks_detail = self._found_detail
        return super(PartitionMeasure, twin)._replicate(sample, resamples, workers)

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        results = super()._test(sample, test, seed, workers)
        if self.feature_groups:
            return results
        on_ranks = self._raw_output_remedy() is None
        for output, y in enumerate(self._targets(sample.outputs)[0]):
            anova = analyse_grid(sample, y.members[-1], on_ranks=on_ranks)
            if anova is None or len(y.members) > 1:
                continue
            pvalues, floors = results[:, output]
            if self._variance_based:
                pvalues[anova.columns] = anova.pvalues()
                floors[anova.columns] = anova.noise_floors(test.alpha).clip(max=1)
            else:  # either test may find the effect, so each gets half of the level
                smaller = np.minimum(pvalues[anova.columns], anova.pvalues())
                pvalues[anova.columns] = np.minimum(2 * smaller, 1)
        return results

    def conditional_samples(
        self, X: Any, y: Any, feature: int | str, output: int | str = 0, **metadata: Any
    ) -> list[tuple[Array, Array]]:
        """The data in each bin of one input, in the order of `separations_`.

        Parameters
        ----------
        X, y : array-like
            The data that `fit` saw.
        feature : int or str
        output : int or str, default=0
        **metadata
            The `sample_weight` and `groups` that `fit` saw.

        Returns
        -------
        list of (ndarray, ndarray)
            For each bin, its values of the input and of the output. Classes of y are numbered.
        """
        sample = self._read(X, y, **metadata)
        table, outputs = sample.table, sample.outputs
        (j,) = column_numbers([feature], table.names, table.n_columns, "feature")
        groups = read_feature_groups(self.feature_groups, table.names, table.n_columns)
        if any(j in columns and len(columns) > 1 for columns in groups.values()):
            raise ValueError(
                f"{table.labels[j]!r} is in one of the feature_groups, and has no bins of its own. "
                "Fit the measure without that group."
            )
        target = outputs.variables[output_number(output, outputs.names)]
        (pair,) = PreparedOutputs(self, [target], sample.sampling).pairs(
            table.part([j]).variables()[0]
        )
        (x,), (y,), levels = pair.factor.members, pair.target.members, table.levels(j)
        values = np.where(x.values == x.missing_value, np.nan, x.values)
        if levels is not None:
            codes = values.astype(np.intp)
            values = (
                levels if codes.max() < len(levels) else np.array([*levels, None], dtype=object)
            )[codes]
        return [(values[members], y.values[members]) for members in self._bins(x).members()]

    def _blind_columns(self, scores: list[list[Score]], sample: Sample) -> list[int]:
        """Those with a score of 0 that even an input which determined y would get."""
        blind = {}
        for j, row in enumerate(scores):
            sizes = next((s.details["class_sizes"] for s in row if s.details), ())
            if len(sizes) < 2 or _any_effect(row) or j in sample.table.recoded:
                continue
            if (n_rows := np.add.reduce(sizes)) < max(_FEW_ROWS, 2 * len(sizes)):
                x = Variable(np.arange(float(round(n_rows))))
                itself = self._prepare_output(Variable(x.midranks() - 0.5))
                if not _any_effect([self._score(self._bins(x), itself)]):
                    blind[j] = x.size
        if blind:
            labels = sample.table.labels[list(blind)]
            problem = (
                f"{type(self).__name__} could not see an effect of "
                f"{first_few(labels)} in {max(blind.values())} rows with "
                f"n_bins={self.n_bins!r}: it needs at least {_FEWEST_ROWS} rows, and n_bins of at "
                "most half the rows. Add runs, or lower n_bins."
            )
            if not any(map(_any_effect, scores)):
                raise ValueError(problem)
            warn(
                "few_rows",
                f"{problem} Their intervals have no upper end.",
                "widened",
                columns=labels,
            )
        return list(blind)

    def _unresolved(self, scores: list[list[Score]], sample: Sample) -> list[int]:
        pooled = np.array([max(s.details.get("pooled", 0) for s in row) for row in scores])
        sparse = np.flatnonzero(pooled > sample.n_rows / 2)
        if len(labels := sample.table.labels[sparse]):
            warn(
                "rare_categories",
                f"Most rows of {first_few(labels)} are in categories too rare to say anything of. "
                "These were pooled, so the score is a lower bound, and its interval has no upper "
                "end. Drop an id column, or merge rare categories.",
                "widened",
                columns=labels,
            )
        return [*sparse.tolist(), *self._blind_columns(scores, sample)]

    def _store_details(self, scores: list[list[Score]], sample: Sample) -> None:
        table = sample.table
        self._found_detail = any("detail" in score.details for row in scores for score in row)
        whole = {"separations": np.zeros(1), "class_sizes": np.array([table.n_rows])}
        for name, default in whole.items():
            by_input = ([score.details.get(name, default) for score in row] for row in scores)
            setattr(self, f"output_{name}_", [list(row) for row in zip(*by_input, strict=True)])
        self.class_sizes_, self.separations_ = _over_outputs(
            self.output_class_sizes_, self.output_separations_, self.output_weights_
        )
