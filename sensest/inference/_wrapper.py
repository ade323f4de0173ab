"""What `Bootstrap` and `PermutationTest` share: fitting their measure, and standing in for it."""

from typing import Any

import numpy as np
from sklearn import clone
from sklearn.base import MetaEstimatorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from ..core import Array, ImportanceSelector, aggregate, bad_option, check_workers
from ._subject import Subject, unwrap


def fit_subject(estimator: Any, X: Any, y: Any) -> tuple[Any, Subject]:
    """A fitted clone of the estimator, and the wrappers' view of it."""
    if isinstance(estimator, type) or not hasattr(estimator, "fit"):
        raise bad_option(
            "estimator", estimator, "a measure such as Delta(), or a pipeline that ends in one"
        )
    fitted = clone(estimator, safe=False)
    fitted.fit(X, y)
    return fitted, Subject(fitted, X, y)


class Wrapper(MetaEstimatorMixin, ImportanceSelector):
    """Base of the wrappers. A subclass's `fit` opens with `_open` and ends with `_close`."""

    estimator: Any
    n_jobs: int | None
    verbose: int
    _wraps_measure = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        steps, measure = unwrap(self.estimator, fitted=False)
        if hasattr(measure, "__sklearn_tags__") and not isinstance(measure, type):
            tags.target_tags = get_tags(measure).target_tags
            tags.input_tags.allow_nan = get_tags([*steps, measure][0]).input_tags.allow_nan
        return tags

    def _open(self, X: Any, y: Any) -> Subject:
        check_workers(self.n_jobs, self.verbose)
        self.estimator_, subject = fit_subject(self.estimator, X, y)
        self._set_features(subject.n_features, subject.names)
        self.measured_names_ = subject.labels
        self._derived = subject.derived_names is not None
        return subject

    def _close(self, subject: Subject) -> None:
        by_output = subject.estimates.indices["importances"]
        overall = aggregate(by_output, subject.weights(subject.estimates.deviations))
        self._set_importances(overall, by_output, subject.output_names)

    @property
    def _inner(self) -> Any:
        """The fitted measure or wrapper just inside this one."""
        inner = self.estimator_
        while isinstance(inner, Pipeline):
            inner = inner[-1]
        return inner

    def _feature_labels(self) -> Array:
        return self.measured_names_

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        inner = self._inner
        return inner._summary_columns(output) if isinstance(inner, ImportanceSelector) else {}

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        if hasattr(self._inner, "get_support"):
            return self._inner.get_support()
        return np.ones(len(self.importances_), dtype=bool)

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
        for step in unwrap(self)[0]:
            X = step.transform(X)
        return np.asarray(X)[:, self.get_support()]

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
