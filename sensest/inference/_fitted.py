"""A fitted measure as the wrappers see it: bare, in a pipeline, wrapped, or from outside."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from ..core import (
    GROUPING_CODES,
    Array,
    Estimates,
    FeatureGroup,
    GroupShuffles,
    Measure,
    MonteCarloTest,
    Nesting,
    Resamples,
    ResamplingPlan,
    RowGroups,
    Sampling,
    Table,
    Workers,
    also_ignoring,
    as_container,
    as_frame,
    bad_option,
    capabilities_of,
    check_indexes,
    check_memory,
    collect_warnings,
    count_rows,
    default_names,
    given_metadata,
    read_any_table,
    read_outputs,
    read_table,
    refuse_chosen_runs,
    refuse_codes,
    row_index,
    rows_with_weight,
    settled_codes,
    take_rows,
    unwrap,
)


@dataclass(frozen=True)
class FitArguments:
    """What `fit` is given, in the containers that the estimator takes."""

    X: Any
    y: Any
    sampling: Sampling = field(default_factory=Sampling)
    #: The checks that must not act in a fit to these arguments.
    ignored: frozenset[str] = frozenset()

    @classmethod
    def read(
        cls, estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any
    ) -> "FitArguments":
        """Rows of weight 0 are dropped here, so that no step of a pipeline sees them."""
        nesting = unwrap(estimator, fitted=False)
        can = capabilities_of(nesting.measure)
        if nesting.steps or not can.resamplable:
            X, y = as_container(X), as_container(y, "y")
        if nesting.steps and X is not None:
            _check_before_steps(nesting.steps, X, y)
        names = list(given_metadata(sample_weight, groups))
        if not names:
            return cls(X, y)
        if X is None or (can.makes_design and not has_fit_parameter(nesting.measure, names[0])):
            raise ValueError(
                f"{names[0]} describes the rows of a table, and {type(nesting.measure).__name__} "
                "chooses its own. Leave it out, or use a given-data measure."
            )
        X, y, sampling = rows_with_weight(X, y, sample_weight, groups)
        are_independent = groups is not None and sampling.groups is None
        return cls(X, y, sampling, GROUPING_CODES if are_independent else frozenset())

    def as_read_by(self, measure: Any) -> "FitArguments":
        """For refits, which must read the rows as this measure did: with the groups it found."""
        sampling, groups = self.sampling, getattr(measure, "groups_", None)
        if groups is not None and len(groups) == count_rows(self.X):
            sampling = replace(sampling, groups=RowGroups(groups))
        settled = settled_codes(getattr(measure, "findings_", []))
        return replace(self, sampling=sampling, ignored=self.ignored | settled | GROUPING_CODES)

    def take_rows(self, rows: Array) -> "FitArguments":
        X, y = take_rows(self.X, rows), take_rows(self.y, rows)
        return FitArguments(X, y, self.sampling.take(rows), self.ignored)

    def fit(self, estimator: Any) -> Any:
        """A fitted clone."""
        if isinstance(estimator, type) or not hasattr(estimator, "fit"):
            allowed = "a measure such as Delta(), or a pipeline that ends in one"
            raise bad_option("estimator", estimator, allowed)
        twin = clone(estimator, safe=False)
        with also_ignoring(self.ignored):
            _fit_in_place(twin, self.X, self.y, self.sampling.metadata)
        return twin


def _check_before_steps(steps: Sequence[Any], X: Any, y: Any) -> None:
    """Refuse what the measure could no longer see once these steps have run."""
    check_indexes(X, y, "y")
    options = (name for step in steps if hasattr(step, "get_params") for name in step.get_params())
    # An imputer may have been told of the code.
    if any(name.endswith("missing_values") for name in options):
        return
    try:
        table = read_any_table(X)
    except (TypeError, ValueError):  # a step may take what is no table, such as texts
        return
    refuse_codes(table)
    refuse_chosen_runs(table)


def _fit_in_place(estimator: Any, X: Any, y: Any, metadata: Mapping[str, Array]) -> None:
    """Each step gets the metadata that it takes, whether or not routing is switched on."""

    def taken_by(step: Any) -> dict[str, Array]:
        return {name: values for name, values in metadata.items() if has_fit_parameter(step, name)}

    if not metadata or isinstance(estimator, FrozenEstimator):
        estimator.fit(X, y)
    elif isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            if hasattr(step, "fit_transform"):
                X = step.fit_transform(X, y, **taken_by(step))
            elif step not in (None, "passthrough"):
                X = step.fit(X, y, **taken_by(step)).transform(X)
        _fit_in_place(estimator[-1], X, y, metadata)
    # Any measure can be resampled by groups, but only the measure itself can apply weights.
    elif "sample_weight" in metadata.keys() - taken_by(estimator):
        raise ValueError(
            f"The fit of {type(estimator).__name__} takes no sample_weight. Leave the weights "
            "out, or use a measure that does."
        )
    else:
        estimator.fit(X, y, **taken_by(estimator))


class FittedMeasure:
    """A fitted clone of an estimator, with the data it saw.

    Steps that map column to column are fitted again on each resample. Any others, such as a PCA,
    stay as they are, since a refit would change what the measured columns mean.
    """

    def __init__(self, estimator: Any, data: FitArguments) -> None:
        self.estimator = data.fit(estimator)
        self.nesting = unwrap(self.estimator)
        self.steps, self.measure = self.nesting.steps, self.nesting.measure
        self.data = data.as_read_by(self.measure)
        self.can = capabilities_of(self.measure)
        estimates = estimates_of(self.measure)
        self.n_measured = estimates.indices["importances"].shape[1]
        self.output_names = getattr(self.measure, "output_names_", default_names(1, "y"))
        self.n_features, self.names = self._columns()
        given = default_names(self.n_features) if self.names is None else self.names
        self.labels, order = _trace_columns(self.steps, data.X, given, self.n_measured)
        #: Whether the results are for new columns, and not for those of X.
        self.derived = order is None
        #: The measured column behind each column of the results.
        self.order = np.arange(self.n_measured) if order is None else order
        self.estimates = estimates.take_columns(self.order)
        if self.nesting.frozen and self.can.permutable:
            self._check_same_rows()

    def _check_same_rows(self) -> None:
        """A frozen measure's estimates and these rows' resamples must belong together."""
        if self.data.X is not None:
            refit = _refit(self.measure, self._measured())
            now, before = (e.indices["importances"] for e in (refit, self.measure.estimates_))
            if now.shape == before.shape and np.allclose(now, before, rtol=1e-3, atol=1e-4):
                return
        raise ValueError(
            f"The frozen {type(self.measure).__name__} was fitted to other data than this X and y. "
            "Pass the data that it saw, or leave FrozenEstimator out."
        )

    def _columns(self) -> tuple[int, Array | None]:
        if not self.steps and hasattr(self.measure, "n_features_in_"):
            return self.measure.n_features_in_, getattr(self.measure, "feature_names_in_", None)
        frame = as_frame(self.data.X)
        if frame is not None and all(isinstance(name, str) for name in frame.columns):
            return len(frame.columns), np.array(frame.columns, dtype=object)
        return (self.n_measured if self.data.X is None else np.shape(self.data.X)[1]), None

    def _measured(self) -> FitArguments:
        """The data as the measure saw them, after the pipeline's steps."""
        return replace(self.data, X=self.nesting.transform(self.data.X))

    def template(self) -> tuple[Any, FitArguments]:
        """An unfitted estimator to refit, and the data to give it."""
        measure = clone(self.measure, safe=False)
        if isinstance(measure, Measure):
            measure.set_params(n_jobs=1, verbose=0)
        # Part of the rows, or shuffled ones, may not show that the numbers in y are classes.
        has_classes = getattr(self.measure, "target_type_", None) == "categorical"
        if has_classes and hasattr(measure, "target_type"):
            measure.set_params(target_type="categorical")
        if self.steps and not self.derived:
            return make_pipeline(*map(clone, self.steps), measure), self.data
        return measure, self._measured()

    def plan(self) -> ResamplingPlan:
        if self.can.resamplable:
            plan = self.measure.resampling_plan()
        elif self.data.X is None:
            raise TypeError(f"{type(self.measure).__name__} can only be resampled by rows. Pass X.")
        else:
            # A measure of this package's that is refitted holds tests, which repeats would fool.
            n_rows, is_foreign = count_rows(self.data.X), not isinstance(self.measure, Measure)
            plan = ResamplingPlan("row", n_rows, replace=False, tolerates_repeats=is_foreign)
        groups = self.data.sampling.groups
        if groups is None or plan.unit != "row":
            return plan
        return replace(plan, n_units=len(groups), groups=groups)

    def weights(self, deviations: Array) -> Array:
        if self.can.resamplable or isinstance(self.measure, Measure):
            return self.measure.output_weights(deviations)
        return np.ones_like(deviations)

    def replicate(
        self,
        resamples: Resamples,
        n_jobs: int | None,
        verbose: int,
        *,
        with_own_margins: bool = True,
    ) -> Estimates:
        n_values = sum(values.size for values in self.estimates.indices.values())
        subject = f"Keeping the indices of n_resamples={len(resamples):,}"
        check_memory(24 * n_values * len(resamples), subject, "Lower n_resamples.")
        replicates = self._replicate(resamples, n_jobs, verbose)
        replicates = replace(replicates, axes=self.estimates.axes).take_columns(self.order)
        if not with_own_margins:
            return replicates
        # A fit knows some of the margins, and resampling finds the others.
        margins = dict(replicates.margins or {})
        for name, known in (self.estimates.margins or {}).items():
            margins[name] = margins.get(name, 0) + known
        return replace(replicates, margins=margins)

    def _replicate(self, resamples: Resamples, n_jobs: int | None, verbose: int) -> Estimates:
        refit_steps = bool(self.steps) and not self.derived and resamples.plan.unit == "row"
        if self.can.resamplable and (resamples.plan.refits or not refit_steps):
            data = self._measured()
            options = {"n_jobs": n_jobs, "verbose": verbose, **data.sampling.metadata}
            return self.measure.replicate(data.X, data.y, resamples, **options)
        return self._refits(_refit_resamples, resamples, Workers(n_jobs, verbose, "Refits"))

    def _refits(
        self, refit: Callable[..., list[Estimates]], draws: Any, workers: Workers
    ) -> Estimates:
        template, data = self.template()
        chunks = workers.chunks(len(draws))
        done = workers.map(refit, chunks, lambda chunk: (template, data, draws[chunk]))
        return Estimates.stack([estimates for part in done for estimates in part])

    def test_independence(
        self, test: MonteCarloTest, seed: int, n_jobs: int | None, verbose: int
    ) -> Array:
        """P-values and noise floors, as an array of shape (2, n_outputs, n_measured)."""
        supervised = [step for step in self.steps if get_tags(step).target_tags.required]
        if supervised and self.derived:
            raise ValueError(
                f"{type(supervised[0]).__name__} makes new columns with the help of y, so p-values "
                "for them would be too small. Put it after PermutationTest, or leave it out."
            )
        if self.can.permutable and not supervised:
            data = self._measured()
            options = {"n_jobs": n_jobs, "verbose": verbose, **data.sampling.metadata}
            results = self.measure.test_independence(data.X, data.y, test, seed, **options)
            return results[..., self.order]
        rng, observed = np.random.default_rng(seed), self.estimates.indices["importances"]

        def draw(count: int) -> Array:
            seeds = rng.integers(2**63, size=count)
            refits = self._refits(_refit_shuffles, seeds, Workers(n_jobs, verbose, "Refits"))
            null = refits.indices["importances"][..., self.order].reshape(count, -1)
            return np.stack([null, null])

        return test(observed.ravel(), draw).reshape(2, *observed.shape)


def estimates_of(measure: Any) -> Estimates:
    has_outputs = isinstance(measure, Measure) and len(measure.output_names_) > 1
    if capabilities_of(measure).resamplable or has_outputs:
        return measure.estimates_
    if not hasattr(measure, "importances_"):
        raise TypeError(
            f"{type(measure).__name__} has no importances_ after fit. Wrap a measure such as "
            "Delta(), or a pipeline that ends in one."
        )
    return Estimates({"importances": np.array([measure.importances_], dtype=float)}, np.ones(1))


def _refit(template: Any, data: FitArguments) -> Estimates:
    """The estimates of a new fit. An outside selector's choice is the index "selected"."""
    with collect_warnings():  # The fit to the whole sample has said it all.
        measure = unwrap(data.fit(template)).measure
    estimates = estimates_of(measure)
    if hasattr(measure, "get_support") and not isinstance(measure, Measure):
        selected = np.array([measure.get_support()], dtype=float)
        return replace(estimates, indices={**estimates.indices, "selected": selected})
    return estimates


def _refit_resamples(template: Any, data: FitArguments, resamples: Resamples) -> list[Estimates]:
    return [_refit(template, data.take_rows(rows)) for rows in resamples]


def _refit_shuffles(template: Any, data: FitArguments, seeds: Array) -> list[Estimates]:
    """Shuffle y, which takes its weights along. Groups stay with X, and trade their outputs."""
    n, groups = count_rows(data.y), data.sampling.groups
    X = data.X if row_index(data.X) is None else take_rows(data.X, np.arange(n))
    by_group = None
    if groups is not None:
        outputs = [y.with_missing_as_value() for y in read_outputs(data.y).variables]
        by_group = GroupShuffles(FeatureGroup(outputs), groups)
    refits = []
    for rng in map(np.random.default_rng, seeds):
        rows = rng.permutation(n) if by_group is None else by_group.sources(rng)
        sampling = replace(data.sampling, weights=data.sampling.take(rows).weights)
        shuffled = replace(data, X=X, y=take_rows(data.y, rows), sampling=sampling)
        refits.append(_refit(template, shuffled))
    return refits


def _trace_columns(
    steps: Sequence[Any], X: Any, given: Array, n_measured: int
) -> tuple[Array, Array | None]:
    """The names of the results' columns, and the measured column behind each column of X.

    The second is None if the pipeline makes new columns, or says that it selects or moves them. The
    results are then for its outputs. A step that does not name its outputs is tried out.
    """
    names = declared = given
    for number, step in enumerate(steps):
        own = _declared_names(step, names)
        if own is not None:
            declared = _declared_names(step, declared) if len(declared) == len(names) else own
        # "one-to-one" is often set on a function only to make the names pass through.
        if own is None or (isinstance(step, FunctionTransformer) and list(own) == list(names)):
            inputs = Nesting(None, tuple(steps[:number])).transform(X)
            own = _tried_names(step, inputs, names, own)
        names = own
    if len(names) != n_measured:
        return default_names(n_measured, "z"), None
    if list(declared) == list(given) and sorted(names) == sorted(given):
        place = {name: j for j, name in enumerate(names)}
        return given, np.array([place[name] for name in given])
    return np.asarray(names, dtype=object), None


def _declared_names(step: Any, names: Array) -> Any:
    try:
        return step.get_feature_names_out(getattr(step, "feature_names_in_", names))
    except AttributeError:  # it has no such method, or a part of it has none
        return None


def _tried_names(step: Any, X: Any, names: Array, declared: Array | None) -> Array:
    with collect_warnings():
        whole = read_table(step.transform(X))
        try:
            with np.errstate(all="ignore"):
                sources = _source_columns(step, X, whole, len(names))
        except Exception:  # a step may refuse rows that are put together from two others
            sources = None
    if sources is not None:
        return names[sources]
    if declared is not None:
        return declared
    return default_names(whole.n_columns, "z") if whole.names is None else whole.names


def _source_columns(step: Any, X: Any, whole: Table, n_columns: int) -> Array | None:
    """For each output, the one column that it reads; None if any reads several, or two share one.

    The columns whose number has a certain bit are changed, and then the others. An output that
    reads one column changes in exactly one of the two trials, which gives that bit of its number.
    """
    numbers, sources = np.arange(n_columns), np.zeros(whole.n_columns, dtype=np.intp)
    for bit in range(max(1, (n_columns - 1).bit_length())):
        has_bit = (numbers >> bit & 1).astype(bool)
        changed, others = (
            _changed_columns(whole, read_table(step.transform(_rolled(X, columns))))
            for columns in (has_bit, ~has_bit)
        )
        if (changed & others).any():
            return None
        sources |= changed << bit
    constant = ~(changed | others)
    spare = np.setdiff1d(numbers, sources[~constant])
    if len(spare) < constant.sum():
        return None
    sources[constant] = spare[: constant.sum()]
    return sources if len(set(sources)) == len(sources) and sources.max() < n_columns else None


def _changed_columns(before: Table, after: Table) -> Array:
    pairs = ((before.column(j), after.column(j)) for j in range(before.n_columns))
    return np.array([not np.array_equal(*pair, equal_nan=True) for pair in pairs])


def _rolled(X: Any, columns: Array) -> Any:
    """X with these columns moved down by a row, which changes any that is not constant."""
    rows = np.arange(count_rows(X))
    same, moved = take_rows(X, rows), take_rows(X, np.roll(rows, 1))
    frame = as_frame(same)
    if frame is None:
        return np.where(columns, moved, same)
    others = as_frame(moved)
    return frame.with_columns([others[:, j] for j in np.flatnonzero(columns).tolist()]).to_native()
