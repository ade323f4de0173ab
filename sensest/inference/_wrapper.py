"""What `Bootstrap` and `PermutationTest` share: fitting their measure, and standing in for it."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from ..core import (
    Array,
    Capabilities,
    ImportanceSelector,
    aggregate,
    as_container,
    check_workers,
    select_columns,
    unwrap,
)
from ._fitted import FitArguments, FittedMeasure


class Wrapper(MetaEstimatorMixin, ImportanceSelector):
    """Base of the wrappers. A subclass's `fit` opens with `_open` and ends with `_close`."""

    estimator: Any
    n_jobs: int | None
    verbose: int
    capabilities: ClassVar = Capabilities(wraps=True)
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        nesting = unwrap(self.estimator, fitted=False)
        steps, measure = nesting.steps, nesting.measure
        if hasattr(measure, "__sklearn_tags__") and not isinstance(measure, type):
            tags.target_tags = get_tags(measure).target_tags
            first = get_tags([*steps, measure][0]).input_tags
            tags.input_tags.allow_nan, tags.input_tags.sparse = first.allow_nan, first.sparse
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` requests: what this wrapper was told to, and what its measure does.

        Returns
        -------
        MetadataRouter
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        inner = unwrap(self.estimator, fitted=False).outermost
        if isinstance(inner, ImportanceSelector):
            mapping = MethodMapping().add(caller="fit", callee="fit")
            # scikit-learn 1.6 does not look up what fit_transform passes to fit.
            mapping.add(caller="fit_transform", callee="fit")
            router.add(measure=inner, method_mapping=mapping)
        return router

    def _open(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any]
    ) -> FittedMeasure:
        check_workers(self.n_jobs, self.verbose)
        metadata = {"sample_weight": sample_weight, "groups": groups}
        wrapper = self
        while params.keys() - metadata.keys():  # An alias passes through any inner wrappers.
            params = process_routing(wrapper, "fit", **params).measure.fit
            wrapper = unwrap(wrapper.estimator, fitted=False).outermost
        data = FitArguments.read(self.estimator, X, y, **(metadata | params))
        fitted = FittedMeasure(self.estimator, data)
        self.estimator_ = fitted.estimator
        self._set_features(fitted.n_features, fitted.names)
        self.measured_names_ = fitted.labels
        self._derived, self._order = fitted.derived, fitted.order
        for name in ("target_type_", "output_target_type_", "groups_"):
            setattr(self, name, getattr(fitted.measure, name, None))
        return fitted

    def _close(self, fitted: FittedMeasure) -> None:
        by_output = fitted.estimates.indices["importances"]
        overall = aggregate(by_output, fitted.weights(fitted.estimates.deviations))
        self._set_importances(overall, by_output, fitted.output_names)

    @property
    def _inner(self) -> Any:
        """The fitted measure or wrapper just inside this one."""
        return unwrap(self.estimator_).outermost

    def feature_labels(self) -> Array:
        """:meta private:"""
        return self.measured_names_

    def in_measure_order(self, by_column: Array) -> Array:
        """:meta private:"""
        return by_column[..., self._order.argsort()]

    def _inner_columns(self) -> Array:
        """For each column of the results, its place in those of the inner estimator."""
        if isinstance(self._inner, ImportanceSelector):
            return self._inner.in_measure_order(np.arange(len(self._order)))[self._order]
        return self._order

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        if not isinstance(self._inner, ImportanceSelector):
            return {}
        places = self._inner_columns()
        return {
            name: column[places] for name, column in self._inner.further_columns(output).items()
        }

    def _summary_notes(self) -> list[str]:
        notes = self._inner.summary().notes if isinstance(self._inner, ImportanceSelector) else []
        return [*notes, *self.notes_]

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        inner, kept = self._inner, np.ones(importances.shape, dtype=bool) & eligible
        places = self._inner_columns()
        if isinstance(inner, ImportanceSelector):
            back = places.argsort()
            return inner.select(importances[..., back], kept[..., back])[..., places]
        # What an outside selector keeps of a resample, only its refit can say.
        if importances.ndim == 1 and hasattr(inner, "get_support"):
            kept &= inner.get_support()[places]
        return kept

    def transform(self, X: Any) -> Any:
        """Keep the selected columns of X.

        If a wrapped pipeline makes new columns, as a PCA does, these are selected among instead.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples, n_selected)
        """
        check_is_fitted(self)
        if not self._derived:
            return super().transform(X)
        measured = as_container(unwrap(self).transform(as_container(X)))
        return select_columns(measured, self.get_support(indices=True), self._output_library())

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the selected columns.

        Parameters
        ----------
        input_features : array-like of str, optional

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        if self._derived:
            return self.measured_names_[self.get_support()]
        return super().get_feature_names_out(input_features)
