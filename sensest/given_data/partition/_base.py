"""The base class of the measures that average a separation over the bins of an input."""

from collections.abc import Hashable, Mapping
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
    has_options,
    output_number,
    read_feature_groups,
    warn,
)
from ._anova import analyse_grid
from ._bins import (
    FinerBins,
    cut_into_bins,
    cuts_with_halved_ends,
    find_finer_bins,
    symmetric_count,
    usual_bins,
)
from ._feature_groups import MOST_MEMBERS, JointBins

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
    baucells_2013="""
        M. Baucells and E. Borgonovo (2013), Invariant probabilistic sensitivity analysis,
        Management Science 59(11), 2536-2549.
        """,
    plischke_2013="""
        E. Plischke, E. Borgonovo and C. L. Smith (2013), Global sensitivity measures from given
        data, European Journal of Operational Research 226(3), 536-550.
        """,
    plischke_2020="""
        E. Plischke and E. Borgonovo (2020), Fighting the curse of sparsity: probabilistic
        sensitivity measures from cumulative distribution functions, Risk Analysis 40(12),
        2639-2660.
        """,
)

# Below the first, delta's floor is as high as its ceiling. From the second on, no measure's is.
_FEWEST_ROWS, _FEW_ROWS = 5, 16
# Of the effect that a feature group's prediction misses, its other bins find a third or more.
_UNPREDICTED = 2
# A null law has no large steps if every bin has this many rows with untied outputs, or if three
# bins have this many outside the commonest output.
_SMOOTH_NULL_ROWS = 5
# A test's bins are so many times wider on quasi-random rows. The study `random_problems` shows that
# inert columns then keep their level.
_TEST_WIDENING = 4


@partition_docstring
@has_options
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
    _seeks_finer_bins = True
    _found_finer_bins = False

    n_bins: int | str = "auto"
    bias_correction: bool = True
    feature_groups: Mapping[str, Any] | None = None

    def _check_options(self) -> None:
        super()._check_options()
        check_integer("n_bins", self.n_bins, 2, also=("auto",))
        check_flag("bias_correction", self.bias_correction)

    def _read(self, X: Any, y: Any, **metadata: Any) -> Sample:
        sample = super()._read(X, y, **metadata)
        table = sample.table
        if not self.feature_groups:
            return sample
        groups = read_feature_groups(self.feature_groups, table.names, table.n_columns)
        large = [name for name, columns in groups.items() if len(columns) > MOST_MEMBERS]
        if large:
            raise ValueError(
                f"A partition measure takes feature_groups of up to {MOST_MEMBERS} columns, and "
                f"{first_few(large)} has more. Split it, or use HSIC or DistanceCorrelation."
            )
        return sample

    def _prepare_column(self, x: Factor) -> Partition | JointBins:
        members = [member for member in x.members if not member.is_constant]
        if len(members) > 1:
            return JointBins(members, None if isinstance(self.n_bins, str) else int(self.n_bins))
        return self._bins(members[0])

    def _bins(self, x: Variable) -> Partition:
        if not isinstance(self.n_bins, str):
            return cut_into_bins(x, min(int(self.n_bins), x.size))
        if x.sampling.balanced and not self._misled_by_grids:
            n_levels = len(x.run_edges) - 1
            if n_levels <= x.size / 2:
                return cut_into_bins(x, n_levels)
        return self._automatic_partition(x)

    def _automatic_partition(self, x: Variable) -> Partition:
        # Heavy rows that cost the mean of y little still make each bin's own weight uncertain.
        count = usual_bins(round(x.effective_size * min(x.sampling.design_effect, 1) ** 0.5))
        bins = cut_into_bins(x, count, most_levels=2 * count)
        if not self._resolves_tails:
            return bins
        finer = cut_into_bins(x, count, most_levels=2 * count, cuts=cuts_with_halved_ends)
        return finer.with_edges(finer.edges, bins.edges) if len(finer) > len(bins) else bins

    def _may_cut_again(self, x: Variable) -> bool:
        """Not in groups, where other bins would need new shuffles, nor under uneven weights."""
        sampling = x.sampling
        return self.n_bins == "auto" and sampling.groups is None and sampling.design_effect == 1

    def _score(self, column: Partition, output: Any) -> Score:
        separations = output(column)
        if len(column) == 1:
            return bin_score(0.0, separations, column, statistic=-np.inf)
        plain = float(separations.dot(column.shares))
        if column.source is None:
            found = output.correct(plain, column)
        elif self._may_cut_again(column.source):
            found = output.refine(plain, column, column.source)
        else:
            found = output.allow_for_blur(plain, column)
        value = float(found.value) if self.bias_correction else max(plain, 0.0)
        statistic = found.excess if output.y.sampling.groups is None else plain
        bracket = found.low, max(found.high, value)
        return bin_score(value, separations, column, statistic=statistic, bracket=bracket)

    def _score_pair(self, column: Partition | JointBins, output: Any, y: Any) -> Score:
        if isinstance(column, JointBins):
            score = self._score_feature_group(column, output, y)
        else:
            score = self._score(column, output)
            finer = self._finer_bins(column, y)
            if finer is not None:
                score = self._allow_for_fast_effect(score, finer, column, output)
        if y.sampling.design_effect < 1 and not self._variance_based:
            score = _allow_for_unseen_weight(score, y.sampling.weights)
        return score

    def _finer_bins(self, column: Partition, y: Factor) -> FinerBins | None:
        x = column.source
        if x is None or not self._seeks_finer_bins or not self._may_cut_again(x):
            return None
        return find_finer_bins(column, y.members[-1])

    def _score_on(self, n_bins: int, column: Partition, output: Any) -> Score:
        """The score on so many equal bins of the same input."""
        assert column.source is not None
        return self._score(cut_into_bins(column.source, n_bins), output)

    def _allow_for_fast_effect(
        self, score: Score, finer: FinerBins, column: Partition, output: Any
    ) -> Score:
        """Widen the bracket to the score on finer bins, and take that score if it is certain."""
        details = score.details | {"finer_bins": finer}
        fine = self._score_on(finer.n_bins, column, output)
        lost = abs(fine.value - self._score_on(max(finer.n_bins // 2, 2), column, output).value)
        high = max(score.ends[1], fine.ends[1] + lost)
        if not (finer.is_certain and fine.value > score.value):
            return replace(score, bracket=(score.ends[0], high), details=details)
        details |= bin_score(fine.value, score.details["separations"], column).details
        low = fine.ends[0] - lost / 2
        return replace(score, value=fine.value, bracket=(low, high), details=details)

    def _score_feature_group(self, group: JointBins, output: Any, y: Any) -> Score:
        """Any bins give a lower bound, so this is the best of a grid, a prediction and members."""
        scores = [self._score(self._bins(group.grid), output)] if group.grid_is_usable else []
        predicted = None
        if not group.is_exact:
            predicted = self._score(self._predicted_bins(group, y, output), output)
            scores += [predicted, *(self._score(self._bins(x), output) for x in group.members)]
        best = max(scores, key=lambda score: score.value)
        highest = max(score.ends[1] for score in scores)
        if predicted is not None:
            # What the prediction misses, such as a change of spread, other bins see only in part.
            highest += _UNPREDICTED * (best.value - predicted.value)
        statistic = max(score.test_statistic for score in scores)
        return replace(best, statistic=statistic, bracket=(best.ends[0], highest))

    def _predicted_bins(self, group: JointBins, y: Any, output: Any) -> Partition:
        """Bins of what a feature group predicts."""
        return self._bins(group.prediction(y, on_ranks=self._raw_output_remedy() is None))

    def _reweighted(self, output: Any, y: Any) -> Any:
        fresh = self._prepare_output(y)
        return fresh.with_floors_of(output) if hasattr(fresh, "with_floors_of") else fresh

    def _null_law(self, column: Partition | JointBins, output: Any, y: Factor) -> NullLaw:
        if isinstance(column, JointBins):
            return NullLaw()
        finer = self._finer_bins(column, y)
        if finer is not None and finer.is_certain:
            return NullLaw(score=partial(self._score_on, finer.n_bins))
        if column.weights is not None and column.source is not None:
            # The bins' sizes follow the weights, which differ in every shuffle.
            column = self._bins(column.source.sampled(Sampling()))
        score = self._score_on_wide_bins if y.sampling.quasi_random else self._score_on_even_bins
        output_key = _ties_key(y) if self._sees_only_ranks(output) else None
        return NullLaw(_sizes_key(column, y), score=score, output_key=output_key)

    def _sees_only_ranks(self, output: Any) -> bool:
        return getattr(output, "rank_based", False)

    def _score_on_wide_bins(self, column: Partition, output: Any) -> Score:
        """Two columns of a Sobol' sequence may share a fine pattern, which narrow bins find."""
        score = self._score(column, output)
        if column.source is None:
            return score
        n = column.source.size
        count = symmetric_count(max(usual_bins(n) / _TEST_WIDENING, 4), n)
        return replace(score, statistic=self._score_on(count, column, output).test_statistic)

    def _score_on_even_bins(self, column: Partition, output: Any) -> Score:
        """Tiny end bins give a skewed y a null law with jumps that no fitted tail can foresee."""
        score = self._score(column, output)
        if column.even_edges is None:
            return score
        even = self._score(column.with_edges(column.even_edges), output)
        return replace(score, statistic=even.test_statistic)

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        # Fast effects that only a few resamples show would inflate their spread.
        twin = copy(self)
        twin._seeks_finer_bins = self._found_finer_bins
        return super(PartitionMeasure, twin)._replicate(sample, resamples, workers)

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        """Shuffles break the balance of a grid, so there the F test is used as well or instead."""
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
            else:  # Either test may find the effect, so each gets half of the level.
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
        (whole,) = table.part([j]).variables()
        (pair,) = PreparedOutputs(self, [target], sample.sampling).pairs(whole)
        x, y = pair.factor.members[0], pair.target.members[0]
        values = np.where(x.values == x.missing_value, np.nan, x.values)
        levels = table.levels(j)
        if levels is not None:
            if values.max() >= len(levels):  # The last code stands for a missing category.
                levels = np.array([*levels, None], dtype=object)
            values = levels[values.astype(np.intp)]
        return [(values[members], y.values[members]) for members in self._bins(x).members()]

    def _columns_with_few_rows(self, scores: list[list[Score]], sample: Sample) -> list[int]:
        """Those with a score of 0 that even an input which determined y would get."""
        blind = {}
        for j, row in enumerate(scores):
            sizes = next((s.details["class_sizes"] for s in row if s.details), np.empty(0))
            if len(sizes) < 2 or _any_effect(row) or j in sample.table.recoded:
                continue
            n_rows = sizes.sum()
            if n_rows < max(_FEW_ROWS, 2 * len(sizes)):
                x = Variable(np.arange(float(round(n_rows))))
                itself = self._prepare_output(Variable(x.midranks() - 0.5))
                if not _any_effect([self._score(self._bins(x), itself)]):
                    blind[j] = x.size
        if blind:
            labels = sample.table.labels[list(blind)]
            problem = (
                f"{type(self).__name__} could not see an effect of {first_few(labels)} in "
                f"{max(blind.values())} rows with n_bins={self.n_bins!r}: it needs at least "
                f"{_FEWEST_ROWS} rows, and n_bins of at most half the rows. Add runs, or lower "
                "n_bins."
            )
            if not any(map(_any_effect, scores)):
                raise ValueError(problem)
            message = f"{problem} Their intervals have no upper end."
            warn("few_rows", message, "widened", columns=labels)
        return list(blind)

    def _unresolved(self, scores: list[list[Score]], sample: Sample) -> list[int]:
        pooled = np.array([max(s.details.get("pooled", 0) for s in row) for row in scores])
        sparse = np.flatnonzero(pooled > sample.n_rows / 2)
        if len(sparse):
            labels = sample.table.labels[sparse]
            warn(
                "rare_categories",
                f"Most rows of {first_few(labels)} are in categories too rare to say anything of. "
                "These were pooled, so the score is a lower bound, and its interval has no upper "
                "end. Drop an id column, or merge rare categories.",
                "widened",
                columns=labels,
            )
        return [*sparse.tolist(), *self._columns_with_few_rows(scores, sample)]

    def _store_details(self, scores: list[list[Score]], sample: Sample) -> None:
        self._found_finer_bins = any("finer_bins" in s.details for row in scores for s in row)
        by_output = list(zip(*scores, strict=True))
        # A constant has no details, and counts as one bin.
        zero, whole = np.zeros(1), np.array([sample.n_rows])
        separations = [[s.details.get("separations", zero) for s in row] for row in by_output]
        sizes = [[s.details.get("class_sizes", whole) for s in row] for row in by_output]
        self.output_separations_, self.output_class_sizes_ = separations, sizes
        self.class_sizes_, self.separations_ = _over_outputs(
            sizes, separations, self.output_weights_
        )


def bin_score(value: float, separations: Array, bins: Partition, **others: Any) -> Score:
    """A score whose separations are scaled to average to its value."""
    separations = np.maximum(separations, 0)
    total = separations.dot(bins.shares)
    details = {
        "separations": separations * (value / total) if total > 0 else np.full(len(bins), value),
        "class_sizes": bins.masses,
        "pooled": bins.pooled,
    }
    details.update(others.pop("details", ()))
    return Score(value, details=details, **others)


def _allow_for_unseen_weight(score: Score, weights: Array) -> Score:
    """Lower the bracket by two standard errors of the total weight, for an oversampled event.

    Such a score is in proportion to the event's share of that total. A sample that lacks the rare
    heaviest rows overstates the share, and so does each of its resamples.
    """
    low, high = score.ends
    relative_error = weights.std() / np.sqrt(len(weights))
    return replace(score, bracket=(low / (1 + 2 * relative_error), high))


def _any_effect(scores: list[Score]) -> bool:
    """Whether a score is beyond what the root of a rounding error gives."""
    return any(score.value > 1e-7 for score in scores)


def _over_outputs(
    sizes: list[list[Array]], separations: list[list[Array]], weights: Array
) -> tuple[list[Array], list[Array]]:
    """For each input, its finest bins under any output, and the mean separations on those."""
    if len(weights) == 1:
        return list(sizes[0]), [weights[0] * own for own in separations[0]]
    finest = [max(own, key=len) for own in zip(*sizes, strict=True)]
    pairs = list(zip(sizes, separations, strict=True))
    means = [
        weights @ np.array([_on_bins_of(reference, own[j], values[j]) for own, values in pairs])
        for j, reference in enumerate(finest)
    ]
    return finest, means


def _on_bins_of(reference: Array, sizes: Array, separations: Array) -> Array:
    """Separations moved onto other bins, since an output's missing values can change the bins."""
    if len(sizes) == len(reference):
        return separations
    middles = (reference.cumsum() - reference / 2) / reference.sum()
    return separations[np.searchsorted(sizes.cumsum() / sizes.sum(), middles)]


def _sizes_key(column: Partition, y: Factor) -> Hashable:
    """A key that columns share if their bins give them the same null law, or nearly so."""
    sizes = column.sizes
    smallest = sizes.min()
    untied, uncommon = max(map(_varied_shares, y.members))
    if smallest * untied < _SMOOTH_NULL_ROWS and np.sum(sizes * uncommon >= _SMOOTH_NULL_ROWS) < 3:
        return column.ordered, sizes.tobytes()
    # The law is smooth in the sizes here. It follows the extreme sizes, which are rounded to 20%,
    # and the summed standard errors of the bins.
    outline = 5 * np.log(smallest), 5 * np.log(sizes.max()), 20 * np.sqrt(column.shares).sum()
    return column.ordered, len(sizes), *map(round, outline)


def _varied_shares(y: Variable) -> tuple[float, float]:
    """The share of rows whose value is rare, and the share that do not have the commonest."""
    if y.ties is None:
        return 1.0, 1.0
    shares = np.diff(y.ties) / y.size
    return float(shares[shares < 0.01].sum()), float(1 - shares.max())


def _ties_key(y: Factor) -> Hashable | None:
    """Under a measure of ranks, outputs with the same ties have the same null law."""
    if not (isinstance(y, Variable) and y.sampling.is_simple):
        return None
    return y.size, y.categorical, None if y.ties is None else y.ties.tobytes()
