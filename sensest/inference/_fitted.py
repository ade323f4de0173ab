"""A fitted measure as the wrappers see it, whether bare, in a pipeline, wrapped, or foreign."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import clone
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags

from ..core import (
    Array,
    Estimates,
    FeatureGroup,
    GroupShuffles,
    Measure,
    MonteCarloTest,
    Resamples,
    ResamplingPlan,
    Workers,
    as_frame,
    capabilities_of,
    check_memory,
    collect_warnings,
    count_rows,
    default_names,
    read_outputs,
    row_index,
    take_rows,
    unwrap,
)
from ._fitting import FitArguments
from ._lineage import trace_columns


def estimates_of(measure: Any) -> Estimates:
    if capabilities_of(measure).resamplable:
        return measure.estimates_
    if not hasattr(measure, "importances_"):
        raise TypeError(
            f"{type(measure).__name__} has no importances_ after fit. Wrap a measure such as "
            "Delta(), or a pipeline that ends in one."
        )
    return Estimates({"importances": np.array([measure.importances_], dtype=float)}, np.ones(1))


def _refit(template: Any, data: FitArguments) -> Estimates:
    with collect_warnings():  # the fit to the whole sample has said it all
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
        lineage = trace_columns(self.steps, data.X, given, self.n_measured)
        self.labels, self.derived = lineage.names, lineage.order is None
        #: The measured column behind each column of the results.
        self.order = np.arange(self.n_measured) if lineage.order is None else lineage.order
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
        return replace(self.data, X=self.nesting.transform(self.data.X))

    def template(self) -> tuple[Any, FitArguments]:
        """An unfitted estimator to refit, and the data to give it."""
        measure = clone(self.measure, safe=False)
        if isinstance(measure, Measure) or self.can.resamplable:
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
        if self.can.resamplable:
            return self.measure.output_weights(deviations)
        return np.ones_like(deviations)

    def replicate(self, resamples: Resamples, n_jobs: int | None, verbose: int) -> Estimates:
        n_values = sum(values.size for values in self.estimates.indices.values())
        subject = f"Keeping the indices of n_resamples={len(resamples):,}"
        check_memory(24 * n_values * len(resamples), subject, "Lower n_resamples.")
        replicates = self._replicate(resamples, n_jobs, verbose)
        replicates = replace(replicates, axes=self.estimates.axes).take_columns(self.order)
        # A fit knows some of the margins, and resampling finds the others.
        margins = dict(replicates.margins or {})
        for name, known in (self.estimates.margins or {}).items():
            margins[name] = margins.get(name, 0) + known
        return replace(replicates, margins=margins)

    def _replicate(self, resamples: Resamples, n_jobs: int | None, verbose: int) -> Estimates:
        refit_steps = bool(self.steps) and not self.derived and resamples.plan.unit == "row"
        if self.can.resamplable and (resamples.plan.refits or not refit_steps):
            return self.measure.replicate(
                self.nesting.transform(self.data.X),
                self.data.y,
                resamples,
                n_jobs=n_jobs,
                verbose=verbose,
                **self.data.sampling.metadata,
            )
        refits = self._refits(_refit_resamples, resamples, n_jobs, verbose)
        return Estimates.stack(list(refits))

    def _refits(
        self, refit: Any, draws: Any, n_jobs: int | None, verbose: int
    ) -> Iterator[Estimates]:
        template, data = self.template()
        workers = Workers(n_jobs, verbose, "Refits")
        for done in workers.map(
            refit, workers.chunks(len(draws)), lambda chunk: (template, data, draws[chunk])
        ):
            yield from done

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
            return self.measure.test_independence(
                self.nesting.transform(self.data.X),
                self.data.y,
                test,
                seed,
                n_jobs=n_jobs,
                verbose=verbose,
                **self.data.sampling.metadata,
            )[..., self.order]
        rng, observed = np.random.default_rng(seed), self.estimates.indices["importances"]

        def draw(count: int) -> Array:
            refits = self._refits(_refit_shuffles, rng.integers(2**63, size=count), n_jobs, verbose)
            null = np.array(
                [refit.indices["importances"][:, self.order].ravel() for refit in refits]
            )
            return np.stack([null, null])

        return test(observed.ravel(), draw).reshape(2, *observed.shape)
