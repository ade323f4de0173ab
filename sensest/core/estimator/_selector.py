"""What measures and wrappers share: a ranking, a summary, and the selection of columns."""

import warnings
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..data import Source, as_container, as_frame, check_same_names, default_names, select_columns
from ..storage import Stored
from ..utils import Array, bad_option, first_few, is_integer
from ._summary import Summary


def rank_importances(importances: Array) -> Array:
    """1 for the largest value along the last axis. Equal values share the better rank."""
    if importances.ndim == 1 or len(importances) == 1:  # scipy's checks cost a tenth of a small fit
        return np.searchsorted(np.sort(-importances.ravel()), -importances) + 1
    return rankdata(-importances, method="min", axis=-1).astype(np.intp)


def output_number(output: Any, names: Array) -> int:
    """Resolve an output's name or number."""
    if is_integer(output) and -len(names) <= output < len(names):
        return int(output) % len(names)
    if isinstance(output, str) and output in list(names):
        return list(names).index(output)
    raise bad_option("output", output, f"a number below {len(names)} or one of {first_few(names)}")


def _keeps_its_dtypes(X: Any, library: str | None) -> bool:
    """Whether scikit-learn's own `transform` can select from X and lose nothing."""
    if not nw.dependencies.is_pandas_dataframe(X):
        return as_frame(X) is None and (library is None or X.dtype != object)
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in X.dtypes)
    return library == "pandas" or (library is None and plain)


class ImportanceSelector(Stored, SelectorMixin, BaseEstimator):
    """Base of everything with `importances_`. A subclass's `fit` ends with `_set_importances`."""

    importances_: Array
    output_importances_: Array
    output_names_: Array

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "importances_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _forget_fit(self) -> None:
        """Drop an earlier fit's results, so that a fit that fails leaves none behind."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)

    def _set_features(self, n_features: int, names: Array | None) -> None:
        self.n_features_in_ = n_features
        if names is not None:
            self.feature_names_in_ = np.asarray(names, dtype=object)

    def _set_importances(self, aggregate: Array, by_output: Array, output_names: Array) -> None:
        self.output_names_ = output_names
        self.output_importances_ = by_output
        self.output_feature_importances_ = np.maximum(by_output, 0)
        self.output_ranking_ = rank_importances(by_output)
        self.feature_importances_ = np.maximum(aggregate, 0)
        self.ranking_ = rank_importances(aggregate)
        self.importances_ = aggregate

    def feature_labels(self) -> Array:
        """The name of each column of the results.

        :meta private:
        """
        names = getattr(self, "feature_names_in_", None)
        return default_names(self.n_features_in_) if names is None else names

    def in_measure_order(self, by_column: Array) -> Array:
        """Values along the last axis, in the order of the innermost measure's own columns.

        :meta private:
        """
        return by_column

    def result_for(self, name: str, output: int | None) -> Any:
        """The attribute `name_`, or one output's row of its twin.

        :meta private:
        """
        if output is None:
            return getattr(self, f"{name}_")
        return getattr(self, f"output_{name}_")[output]

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        """The columns that follow `rank` in the summary."""
        return {}

    def _support_among(self, eligible: Array | bool) -> Array:
        """The columns to keep, if only the eligible ones may be."""
        raise NotImplementedError

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self._support_among(True)

    def _summary_notes(self) -> list[str]:
        """What a reader of the summary must know."""
        return list(getattr(self, "notes_", []))  # earlier releases stored none

    def summary(self, output: int | str | None = None) -> Summary:
        """The results as a table with one row a feature.

        Parameters
        ----------
        output : int or str, optional
            One output's number or name. By default, the aggregate over all outputs.

        Returns
        -------
        Summary
            A mapping of column name to array, which prints as an aligned table.
        """
        check_is_fitted(self)
        number = None if output is None else output_number(output, self.output_names_)
        columns = {
            "feature": self.feature_labels(),
            "importance": self.result_for("importances", number),
            "rank": self.result_for("ranking", number),
            **self._summary_columns(number),
        }
        table = Summary({name: np.array(column) for name, column in columns.items()})
        table.notes = list(dict.fromkeys(self._summary_notes()))
        return table

    def transform(self, X: Any) -> Any:
        """Keep the selected columns of X.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)

        Returns
        -------
        array of shape (n_samples, n_selected)
            Or the kind of frame that `set_output` chose. Selected polars or pyarrow columns that
            are not all numbers stay a frame, as an array would lose their dtypes.
        """
        check_is_fitted(self)
        X, library = as_container(X), self._output_library()
        if sparse.issparse(X) or _keeps_its_dtypes(X, library):
            kept = super().transform(X)
            return X.tocsr()[:, :0] if sparse.issparse(X) and not kept.shape[1] else kept
        self._check_columns(Source(X, "X"))
        if not len(kept := self.get_support(indices=True)):
            warnings.warn("No features were selected.", UserWarning, stacklevel=2)
        return select_columns(X, kept, library)

    def _output_library(self) -> str | None:
        """The kind of frame that `set_output` or scikit-learn's configuration asks for."""
        own = getattr(self, "_sklearn_output_config", {})
        choice = own.get("transform", get_config()["transform_output"])
        return choice if choice in ("pandas", "polars") else None

    def _check_columns(self, source: Source) -> None:
        check_same_names(source.names, getattr(self, "feature_names_in_", None))
        if source.shape[1:] != (self.n_features_in_,):
            raise ValueError(
                f"X has shape {source.shape}, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Reshape your data like that of fit."
            )
