"""What `Bootstrap` and `PermutationTest` share: fitting their measure, and standing in for it."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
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
from ._fitted import FittedMeasure
from ._fitting import FitArguments


class Wrapper(MetaEstimatorMixin, ImportanceSelector):
    """Base of the wrappers. A subclass's `fit` opens with `_open` and ends with `_close`."""

    estimator: Any
    n_jobs: int | None
    verbose: int
    capabilities: ClassVar = Capabilities(wraps=True)
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}
    #: The measured column behind each column of the results. Version 0.1 stored none.
    _order: Array | slice = slice(None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        nesting = unwrap(self.estimator, fitted=False)
        steps, measure = nesting.steps, nesting.measure
        if hasattr(measure, "__sklearn_tags__") and not isinstance(measure, type):
            tags.target_tags = get_tags(measure).target_tags
            first = get_tags([*steps, measure][0]).input_tags
            tags.input_tags.allow_nan, tags.input_tags.sparse = first.allow_nan, first.sparse
        return tags

    def get_metadata_routing(self) -> Any:
        """What `fit` requests: what this wrapper was told to, or else what its measure does.

        Returns
        -------
        MetadataRequest
        """
        request = super().get_metadata_routing()
        inner = unwrap(self.estimator, fitted=False).outermost
        if isinstance(inner, ImportanceSelector):
            for name, alias in inner.get_metadata_routing().fit.requests.items():
                if alias and request.fit.requests.get(name) is False:
                    request.fit.add_request(param=name, alias=alias)
        return request

    def _open(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> FittedMeasure:
        check_workers(self.n_jobs, self.verbose)
        data = FitArguments.read(self.estimator, X, y, sample_weight, groups)
        fitted = FittedMeasure(self.estimator, data)
        self.estimator_ = fitted.estimator
        self._set_features(fitted.n_features, fitted.names)
        self.measured_names_ = fitted.labels
        self._derived, self._order = fitted.derived, fitted.order
        for name in ("target_type_", "output_target_type_", "groups_"):
            if hasattr(fitted.measure, name):
                setattr(self, name, getattr(fitted.measure, name))
        return fitted

    def _close(self, fitted: FittedMeasure) -> None:
        by_output = fitted.estimates.indices["importances"]
        overall = aggregate(by_output, fitted.weights(fitted.estimates.deviations))
        self._set_importances(overall, by_output, fitted.output_names)

    @property
    def _inner(self) -> Any:
        """The fitted measure or wrapper just inside this one."""
        return unwrap(self.estimator_).outermost

    def in_measure_order(self, by_column: Array) -> Array:
        """:meta private:"""
        restored = np.empty_like(by_column)
        restored[..., self._order] = by_column
        return restored

    def _from_inner(self, by_column: Array) -> Array:
        """The inner estimator's values, in the order of this one's results."""
        if isinstance(inner := self._inner, ImportanceSelector):
            by_column = inner.in_measure_order(by_column)
        return by_column[self._order]

    def feature_labels(self) -> Array:
        """:meta private:"""
        return self.measured_names_

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        inner = self._inner
        columns = inner._summary_columns(output) if isinstance(inner, ImportanceSelector) else {}
        return {name: self._from_inner(column) for name, column in columns.items()}

    def _summary_notes(self) -> list[str]:
        inner = self._inner
        notes = inner._summary_notes() if isinstance(inner, ImportanceSelector) else []
        return [*notes, *super()._summary_notes()]

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        inner, kept = self._inner, np.ones(importances.shape, dtype=bool) & eligible
        places = self._from_inner(np.arange(importances.shape[-1]))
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
