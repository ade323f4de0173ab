"""The base classes, each of which adds one thing to the one before it.

`ImportanceSelector` ranks and selects columns, `Measure` stores indices and averages them over the
outputs, and `GivenDataMeasure` reads and checks a table of runs.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from scipy.stats import rankdata
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..data import (
    TARGET_TYPES,
    Layout,
    Sample,
    Sampling,
    Source,
    Variable,
    as_container,
    as_frame,
    check_inputs_finite,
    check_outputs_finite,
    check_outputs_present,
    check_same_columns,
    default_names,
    factor_numbers,
    read_sample,
    select_columns,
    shape_of_outputs,
    standardize,
    varies,
)
from ..diagnostics import (
    examine,
    settled_codes,
    warn_if_dominated,
    warn_of_informative_missingness,
)
from ..storage import Stored
from ..utils import (
    Array,
    Finding,
    InheritsOptions,
    Workers,
    also_ignoring,
    bad_option,
    check_choice,
    check_workers,
    collect_warnings,
    first_few,
    has_options,
    is_integer,
    is_number,
    records_findings,
    refuse,
    warn,
)
from ._monte_carlo import MonteCarloTest
from ._results import MAGNITUDE, Estimates, Index, Summary
from ._wrapping import Capabilities, Resamples, ResamplingPlan, unwrap

_AVERAGES = ("auto", "uniform_average", "variance_weighted")


def rank_importances(importances: Array) -> Array:
    """1 for the largest value along the last axis. Equal values share the better rank."""
    if importances.ndim == 1 or len(importances) == 1:  # scipy's checks cost a tenth of a small fit
        return np.searchsorted(np.sort(-importances.ravel()), -importances) + 1
    return rankdata(-importances, method="min", axis=-1).astype(np.intp)


def aggregate(by_output: Array, weights: Array) -> Array:
    """Average over the outputs' axis, which is the last axis of `weights`."""
    spread = weights.reshape(weights.shape + (1,) * (by_output.ndim - weights.ndim))
    return np.sum(by_output * spread, axis=weights.ndim - 1)


def deviation(output: Variable) -> float:
    """The standard deviation of what is present; for classes, the root of the summed variances."""
    present = np.flatnonzero(~output.missing())
    values, weights = output.values[present], Sampling(output.weights).take(present).weights
    if not len(values):
        return 0.0
    if output.categorical:
        shares = np.bincount(values.astype(np.intp), weights) / len(values)
        return float(np.sqrt(shares @ (1 - shares)))
    return standardize(values, weights)[1]


def whole_groups(kept: Array, feature_group: Array) -> Array:
    """Masks along the last axis, widened to every column of a feature group that they touch."""
    touched = np.zeros_like(kept)
    np.logical_or.at(touched.T, feature_group, kept.T)
    return touched[..., feature_group]


def output_number(output: Any, names: Array) -> int:
    """Resolve an output's name or number, or its place in an array."""
    shape = shape_of_outputs(names)
    if isinstance(output, str) and output in list(names):
        return list(names).index(output)
    place, sizes = (output, shape) if isinstance(output, tuple) else ((output,), (len(names),))
    if len(place) == len(sizes) and all(map(is_integer, place)):
        with suppress(IndexError):
            return int(np.arange(len(names)).reshape(sizes)[place])
    allowed = f"a number below {len(names)} or one of {first_few(names)}"
    if len(shape) > 1:
        allowed = f"a place in the shape {shape}, {allowed}"
    raise bad_option("output", output, allowed)


def fitted_attributes(estimator: Any) -> dict[str, Any]:
    """What a fit has set, by scikit-learn's convention of a final underscore."""
    return {k: v for k, v in vars(estimator).items() if k.endswith("_") and k[0] != "_"}


def _with_shape(value: Any, old: tuple[int, ...], new: tuple[int, ...]) -> Any:
    """An array, an interval or a dict of them, with other leading axes. A list stays as it is."""
    if isinstance(value, np.ndarray) and value.shape[: len(old)] == old:
        return value.reshape(new + value.shape[len(old) :])
    if isinstance(value, dict):
        return type(value)({name: _with_shape(own, old, new) for name, own in value.items()})
    if hasattr(value, "_make"):
        return value._make(_with_shape(end, old, new) for end in value)
    return value


def _keeps_its_dtypes(X: Any, library: str | None) -> bool:
    """Whether scikit-learn's own `transform` can select from X and lose nothing."""
    if not nw.dependencies.is_pandas_dataframe(X):
        return as_frame(X) is None and (library is None or X.dtype != object)
    plain = all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in X.dtypes)
    return library == "pandas" or (library is None and plain)


class ImportanceSelector(InheritsOptions, Stored, SelectorMixin, BaseEstimator):
    """Base of everything with `importances_`. A subclass's `fit` ends with `_set_importances`."""

    importances_: Array
    output_importances_: Array
    output_names_: Array
    findings_: list[Finding]
    notes_: list[str]
    #: The leading axes of the attributes by output, if the outputs form an array of two or more.
    _cells: tuple[int, ...] = ()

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
        for name in fitted_attributes(self):
            delattr(self, name)

    def _set_features(self, n_features: int, names: Array | None) -> None:
        self.n_features_in_ = n_features
        if names is not None:
            self.feature_names_in_ = np.asarray(names, dtype=object)

    def _set_importances(self, overall: Array, by_output: Array, output_names: Array) -> None:
        self.output_names_, self._cells = output_names, ()
        self.output_importances_ = by_output
        self.output_feature_importances_ = np.maximum(by_output, 0)
        self.output_ranking_ = rank_importances(by_output)
        self.feature_importances_ = np.maximum(overall, 0)
        self.ranking_ = rank_importances(overall)
        self.importances_ = overall

    def _reshape_outputs(self, cells: tuple[int, ...]) -> None:
        flat = (len(self.output_names_),)
        for name, value in fitted_attributes(self).items():
            if name.startswith("output_") and name not in ("output_names_", "output_weights_"):
                setattr(self, name, _with_shape(value, self._cells or flat, cells or flat))
        self._cells = cells

    def shape_outputs(self) -> None:
        """Give the attributes by output the shape of y, here and in the estimators inside.

        :meta private:
        """
        shape = shape_of_outputs(self.output_names_)
        if len(shape) < 2:
            return
        nesting = unwrap(self)
        for part in (*nesting.wrappers, nesting.measure):
            if isinstance(part, ImportanceSelector):
                part._reshape_outputs(shape)

    def with_flat_outputs(self) -> Self:
        """A view whose attributes have one row an output, whatever the shape of y.

        :meta private:
        """
        if not self._cells:
            return self
        view = copy(self)
        view._reshape_outputs(())
        return view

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
        return getattr(self.with_flat_outputs(), f"output_{name}_")[output]

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        """The columns that follow `rank` in the summary."""
        return {}

    def further_columns(self, output: int | None) -> dict[str, Array]:
        """The same, for an estimator that stands in for this one.

        :meta private:
        """
        return self._summary_columns(output)

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        raise NotImplementedError

    def select(self, importances: Array, eligible: Array | bool = True) -> Array:
        """The eligible columns that these importances would keep. There may be a row a resample.

        :meta private:
        """
        return self._select(importances, eligible)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self._select(self.importances_)

    def _summary_notes(self) -> list[str]:
        """What a reader of the summary must know."""
        return list(self.notes_)

    def summary(self, output: int | str | tuple[int, ...] | None = None) -> Summary:
        """The results as a table with one row a feature.

        Parameters
        ----------
        output : int, str or tuple, optional
            One output's number, name, or place in an array. By default, the aggregate of all.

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
        # The ends of an interval are no repeats, even where they meet the estimate.
        numbers = (name for name, column in table.items() if column.dtype.kind == "f")
        table.print_once(name for name in numbers if name not in ("low", "high"))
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
        names = getattr(self, "feature_names_in_", None)
        check_same_columns(Source(X, "X"), names, self.n_features_in_, type(self).__name__)
        kept = self.get_support(indices=True)
        if not len(kept):
            warnings.warn("No features were selected.", UserWarning, stacklevel=2)
        return select_columns(X, kept, library)

    def _output_library(self) -> str | None:
        """The kind of frame that `set_output` or scikit-learn's configuration asks for."""
        own = getattr(self, "_sklearn_output_config", {})
        choice = own.get("transform", get_config()["transform_output"])
        return choice if choice in ("pandas", "polars") else None


@has_options
class Measure(ImportanceSelector):
    """Base of every measure. A subclass's `fit` opens with `_start_fit` and ends with `_store`."""

    #: Whether `multioutput="auto"` weights the outputs by their variance.
    _variance_based: ClassVar[bool] = False
    _nan_policies: ClassVar[tuple[str, ...]] = ("raise", "omit")
    #: Every index that `fit` may store, by attribute name less its underscore.
    _results: ClassVar[Mapping[str, Index]] = {"importances": MAGNITUDE}

    max_features: float | None = None
    threshold: float | None = None
    nan_policy: str = "raise"
    multioutput: Any = "auto"
    n_jobs: int | None = None
    verbose: int = 0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy != "raise"
        return tags

    def _declare(self, estimates: Estimates) -> Estimates:
        """The estimates with their axes."""
        return replace(estimates, axes={name: index.axes for name, index in self._results.items()})

    def _index_ranges(self) -> dict[str, tuple[float, float]]:
        return {name: index.limits for name, index in self._results.items()}

    def _start_fit(self) -> None:
        self._forget_fit()
        self._check_options()

    def _set_sample(self, sample: Sample) -> None:
        """Record how a table was read, which the wrappers' resamples must follow."""
        groups, kinds = sample.sampling.groups, sample.outputs.target_types
        self.n_samples_ = sample.n_rows
        self.groups_ = None if groups is None else groups.codes
        self.output_target_type_ = kinds
        self.target_type_ = kinds[0] if len(set(kinds)) == 1 else "mixed"

    def _check_options(self) -> None:
        """Refuse a bad option before any work is done. Subclasses add their own."""
        self._check_selection()
        check_choice("nan_policy", self.nan_policy, self._nan_policies)
        check_workers(self.n_jobs, self.verbose)
        self._given_weights()

    def _check_selection(self) -> None:
        count: Any = self.max_features
        is_valid = is_number(count) and count > 0 and (is_integer(count) or count <= 1)
        if count is not None and not is_valid:
            allowed = "None, a count from 1 up, or a fraction in (0, 1]"
            raise bad_option("max_features", count, allowed)
        if not (self.threshold is None or is_number(self.threshold)):
            raise bad_option("threshold", self.threshold, "None or a finite number")

    def _given_weights(self) -> Array | None:
        if isinstance(self.multioutput, str) and self.multioutput in _AVERAGES:
            return None
        given = np.asarray(self.multioutput)
        numeric = given.ndim > 0 and given.dtype.kind in "iuf" and np.isfinite(given).all()
        if not (numeric and (given >= 0).all() and given.any()):
            allowed = f"{first_few(_AVERAGES)}, or a weight from 0 up for each output, not all 0"
            raise bad_option("multioutput", self.multioutput, allowed)
        return given.astype(float).ravel()

    def _weights_by_variance(self) -> bool:
        if not isinstance(self.multioutput, str):
            return False
        automatic = self.multioutput == "auto" and self._variance_based
        return automatic or self.multioutput == "variance_weighted"

    def output_weights(self, deviations: Array) -> Array:
        """The outputs' shares in the aggregate.

        Parameters
        ----------
        deviations : ndarray of shape (..., n_outputs)
            The outputs' standard deviations.

        Returns
        -------
        ndarray of shape (..., n_outputs)
            Weights that sum to 1 along the last axis.
        """
        weights = np.ones_like(deviations, dtype=float)
        given = self._given_weights()
        if given is not None:
            if len(given) != deviations.shape[-1]:
                allowed = f"one weight for each of the {deviations.shape[-1]} outputs"
                raise bad_option("multioutput", self.multioutput, allowed)
            weights = weights * given
        elif self._weights_by_variance():
            largest = deviations.max(axis=-1, keepdims=True)
            np.divide(deviations, largest, out=weights, where=largest > 0)
            weights **= 2
        else:  # A constant output says nothing about any input.
            weights *= (deviations > 0) | ~(deviations > 0).any(axis=-1, keepdims=True)
        return weights / weights.sum(axis=-1, keepdims=True)

    def _store(
        self,
        estimates: Estimates,
        output_names: Array,
        groups: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        """Set `name_` and `output_name_` for each index, and mark the measure as fitted.

        `groups` is what `read_feature_groups` gave, if the user named any. The indices still have
        one value a column, the same for all of a group's members.
        """
        importances = estimates.indices["importances"]
        if not np.isfinite(importances).all():
            columns = self.feature_labels()[~np.isfinite(importances).all(axis=0)]
            raise FloatingPointError(
                f"The importance of {first_few(columns)} is not finite, most likely through "
                "overflow. Rescale the data, or use a rank measure such as Delta."
            )
        constant = output_names[estimates.deviations == 0]
        if len(constant):
            subject = "y is"
            if len(output_names) > 1:
                listed = first_few(constant)
                subject = f"Output {listed} is" if len(constant) == 1 else f"Outputs {listed} are"
            message = (
                f"{subject} constant, so every input scores 0 there. Check that the runs vary."
            )
            warn("constant_output", message)
        if groups is not None:
            self.group_names_ = np.array(list(groups), dtype=object)
            self.feature_group_ = factor_numbers(groups)
        self.output_names_ = output_names
        self.restate(estimates)

    def restate(self, estimates: Estimates) -> None:
        """Set the indices' attributes from these estimates, in the place of any others.

        :meta private:
        """
        importances = estimates.indices["importances"]
        self.estimates_ = self._declare(estimates)
        self.output_weights_ = self.output_weights(estimates.deviations)
        for name, by_output in estimates.indices.items():
            if name != "importances":
                self._set_attribute(name, by_output)
        if hasattr(self, "feature_group_"):
            leaders = np.unique(self.feature_group_, return_index=True)[1]
            self._set_attribute("group_importances", importances[:, leaders])
        overall = aggregate(importances, self.output_weights_)
        self._set_importances(overall, importances, self.output_names_)

    def _set_attribute(self, name: str, by_output: Array) -> None:
        setattr(self, f"output_{name}_", by_output)
        setattr(self, f"{name}_", aggregate(by_output, self.output_weights_))

    def _summary_columns(self, output: int | None) -> dict[str, Array]:
        return {
            name: self.result_for(name, output)
            for name in self.estimates_.by_column()
            if name != "importances"
        }

    def _most_features(self) -> int:
        count = self.n_features_in_ if self.max_features is None else self.max_features
        return int(count if is_integer(count) else max(1, round(count * self.n_features_in_, 9)))

    def _select(self, importances: Array, eligible: Array | bool = True) -> Array:
        self._check_selection()
        kept = np.ones(importances.shape, dtype=bool) & eligible
        if self.max_features is not None:
            kept &= np.lexsort((-importances, ~kept)).argsort() < self._most_features()
            if hasattr(self, "feature_group_"):
                kept = whole_groups(kept, self.feature_group_)
        return kept if self.threshold is None else kept & (importances >= self.threshold)


@has_options
class GivenDataMeasure(Measure):
    """Base of the given-data measures: reads and checks X and y, then calls `_fit`."""

    capabilities: ClassVar = Capabilities(resamplable=True, permutable=True)
    _nan_policies: ClassVar = ("raise", "omit", "keep")
    #: Whether the measure reads the rows' weights. One that does not refuses them.
    _takes_weights: ClassVar[bool] = False
    #: Whether X may be a scipy sparse matrix.
    _takes_sparse: ClassVar[bool] = False
    #: Whether a tiny effect counts in full on a grid, as it does where densities are compared.
    _misled_by_grids: ClassVar[bool] = False
    # Not None, which would make a pipeline raise that routes them to other steps only.
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    categorical_features: Any = "from_dtype"
    target_type: str = "auto"

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        # Resamples and shuffles go around `fit`, so a class with another one must be refitted.
        has_own_fit = cls.fit is not GivenDataMeasure.fit
        if has_own_fit and cls.capabilities is GivenDataMeasure.capabilities:
            cls.capabilities = Capabilities()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._takes_sparse
        return tags

    def _fit(self, sample: Sample) -> None:
        raise NotImplementedError

    def _replicate(self, sample: Sample, resamples: Resamples, workers: Workers) -> Estimates:
        raise NotImplementedError

    def _test(self, sample: Sample, test: MonteCarloTest, seed: int, workers: Workers) -> Array:
        raise NotImplementedError

    def _raw_output_remedy(self) -> str | None:
        """What to use instead when y has extreme values; None if only its ranks matter."""
        return None

    def _raw_input_remedy(self) -> str | None:
        """The same for the columns of X."""
        return None

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("target_type", self.target_type, TARGET_TYPES)

    def _read(self, X: Any, y: Any, **metadata: Any) -> Sample:
        sample = read_sample(
            X,
            y,
            self.categorical_features,
            self.target_type,
            takes_sparse=self._takes_sparse,
            **metadata,
        )
        if sample.sampling.weights is not None and not self._takes_weights:
            raise ValueError(
                f"{type(self).__name__} does not read sample_weight. Use a measure that does, or "
                "make its hooks use each variable's weights and set _takes_weights = True."
            )
        return examine(sample, self.nan_policy)

    def _read_again(self, X: Any, y: Any, **metadata: Any) -> Sample:
        """The sample as `fit` read it. A check that found nothing then does not act now."""
        with also_ignoring(settled_codes(self.findings_)), collect_warnings():
            return self._read(X, y, **metadata)

    @records_findings
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Measure how much each column of X matters to y.

        Parameters
        ----------
        X : array-like, memmap or data frame of shape (n_samples, n_features)
            The inputs, one row a run. Sparse too, for a measure that scores one column at a time.
        y : array-like of shape (n_samples,) or (n_samples, ...)
            The outputs: numbers or class labels, in an array of any shape.
        sample_weight : array-like of shape (n_samples,), optional
            Probability weights, as from importance sampling or a survey. Their scale does not
            matter, and 0 drops a row. A weight of 2 is not a repeated row.
        groups : array-like of shape (n_samples,), optional
            Rows with one label are not independent: replicates of a point, steps of a run, or a
            stretch of time.

        Returns
        -------
        self
        """
        self._start_fit()
        sample = self._read(X, y, sample_weight=sample_weight, groups=groups)
        check_inputs_finite(sample.table, self.nan_policy)
        check_outputs_present(sample.outputs, self.nan_policy)
        self._check_layout(sample.layout)
        warn_of_informative_missingness(sample, self.nan_policy)
        self._check_extremes(sample)
        self._set_features(sample.table.n_columns, sample.table.names)
        self._set_sample(sample)
        self._fit(sample)
        return self

    def _check_layout(self, layout: Layout | None) -> None:
        if layout is None:
            return
        name = type(self).__name__
        if layout.code == "design":
            message = (
                f"{layout.description}, so {name} would score inert inputs too. Use the design's "
                "own estimator, or run a random or Latin hypercube sample."
            )
            refuse("design", message, columns=layout.columns)
        if layout.is_sweep and self._misled_by_grids:
            message = (
                f"{layout.description}, on which {name} counts even a tiny effect in full. Use "
                "CorrelationRatio, or run a random or Latin hypercube sample."
            )
            refuse("grid", message, columns=layout.columns)

    def _check_extremes(self, sample: Sample) -> None:
        table, outputs, weights = sample.table, sample.outputs, sample.sampling.weights
        numeric = {
            outputs.label(j): v.values for j, v in enumerate(outputs.variables) if not v.categorical
        }
        remedy = self._raw_output_remedy()
        if remedy or self._weights_by_variance():
            advice = remedy or 'multioutput="uniform_average"'
            check_outputs_finite(
                outputs, f"A variance needs finite values: fix them, or use {advice}."
            )
        if remedy:
            warn_if_dominated(numeric.items(), remedy, weights)
        remedy = self._raw_input_remedy()
        if remedy:
            labels = table.labels
            columns = np.flatnonzero(~table.categorical).tolist()
            inputs = ((f"column {labels[j]!r}", table.column(j)) for j in columns)
            # In a column that is mostly 0, the few other values are bound to hold the variance.
            warn_if_dominated(inputs, remedy, weights, mostly_zero_is_fine=True)

    def _deviations(self, outputs: list[Variable]) -> Array:
        """The outputs' standard deviations where they are weights; else just 0 or 1."""
        if self._weights_by_variance():
            return np.array([deviation(output) for output in outputs])
        return np.array([varies(y.values) for y in outputs], dtype=float)

    def resampling_plan(self) -> ResamplingPlan:
        """For `Bootstrap`: half of the rows, since repeated rows look like dependence."""
        limits = self._index_ranges()
        return ResamplingPlan("row", self.n_samples_, False, tolerates_repeats=False, limits=limits)

    def replicate(
        self,
        X: Any,
        y: Any,
        resamples: Resamples,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Estimates:
        """For `Bootstrap`: what `fit` would give on each resample of its arguments, or NaN."""
        sample = self._read_again(X, y, **metadata)
        return self._replicate(sample, resamples, Workers(n_jobs, verbose, "Resamples"))

    def test_independence(
        self,
        X: Any,
        y: Any,
        test: MonteCarloTest,
        seed: int,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
        **metadata: Any,
    ) -> Array:
        """For `PermutationTest`: p-values and noise floors, of shape (2, n_outputs, n_features)."""
        sample = self._read_again(X, y, **metadata)
        return self._test(sample, test, seed, Workers(n_jobs, verbose, "Permutations"))
