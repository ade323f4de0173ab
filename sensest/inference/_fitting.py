"""Fit any estimator that ends in a measure, on all rows or on some."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ..core import (
    GROUPING_CODES,
    Array,
    RowGroups,
    Sampling,
    also_ignoring,
    as_container,
    bad_option,
    capabilities_of,
    check_indexes,
    count_rows,
    given_metadata,
    read_any_table,
    read_metadata,
    refuse_codes,
    row_index,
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
        if not (names := list(given_metadata(sample_weight, groups))):
            return cls(X, y)
        if X is None or (can.makes_design and not has_fit_parameter(nesting.measure, names[0])):
            raise ValueError(
                f"{names[0]} describes the rows of a table, and {type(nesting.measure).__name__} "
                "chooses its own. Leave it out, or use a given-data measure."
            )
        labelled = y if row_index(X) is None else X
        kept, sampling = read_metadata(labelled, count_rows(X), sample_weight, groups)
        if kept is not None and y is None:
            X = take_rows(X, kept)
        elif kept is not None and count_rows(y) == count_rows(X):
            check_indexes(X, y, "y")
            X, y = take_rows(X, kept), take_rows(y, kept)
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


def _accepted(estimator: Any, metadata: Mapping[str, Array]) -> dict[str, Array]:
    return {name: v for name, v in metadata.items() if has_fit_parameter(estimator, name)}


def _fit_in_place(estimator: Any, X: Any, y: Any, metadata: Mapping[str, Array]) -> None:
    """Each step gets the metadata that it takes, whether or not routing is switched on."""
    if not metadata or isinstance(estimator, FrozenEstimator):
        estimator.fit(X, y)
    elif isinstance(estimator, Pipeline):
        for _, step in estimator.steps[:-1]:
            if step not in (None, "passthrough"):
                X = _fit_transform(step, X, y, _accepted(step, metadata))
        _fit_in_place(estimator[-1], X, y, metadata)
    else:
        # Any measure can be resampled by groups, but only the measure itself can apply weights.
        if "sample_weight" in metadata and not has_fit_parameter(estimator, "sample_weight"):
            raise ValueError(
                f"The fit of {type(estimator).__name__} takes no sample_weight. Leave the weights "
                "out, or use a measure that does."
            )
        estimator.fit(X, y, **_accepted(estimator, metadata))


def _fit_transform(step: Any, X: Any, y: Any, metadata: Mapping[str, Array]) -> Any:
    if hasattr(step, "fit_transform"):
        return step.fit_transform(X, y, **metadata)
    return step.fit(X, y, **metadata).transform(X)
