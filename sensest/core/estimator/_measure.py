"""The base class of every measure: its common options, and how its results are stored."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils import Tags

from ..data import Sample, factor_numbers
from ..utils import (
    Array,
    bad_option,
    check_choice,
    check_workers,
    first_few,
    is_integer,
    is_number,
    warn,
)
from ._results import MAGNITUDE, Estimates, Index, aggregate
from ._selector import ImportanceSelector

_AVERAGES = ("auto", "uniform_average", "variance_weighted")


class Measure(ImportanceSelector):
    """Base of every measure. A subclass's `fit` opens with `_start_fit` and ends with `_store`."""

    #: Whether `multioutput="auto"` weights the outputs by their variance.
    _variance_based: ClassVar[bool] = False
    _nan_policies: ClassVar[tuple[str, ...]] = ("raise", "omit")
    #: Every index that `fit` may store, by attribute name less its underscore.
    _results: ClassVar[Mapping[str, Index]] = {"importances": MAGNITUDE}

    max_features: float | None
    threshold: float | None
    nan_policy: str
    multioutput: Any
    n_jobs: int | None
    verbose: int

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
        count = self.max_features
        if not (
            count is None or (is_number(count) and count > 0 and (is_integer(count) or count <= 1))
        ):
            raise bad_option(
                "max_features", count, "None, a count from 1 up, or a fraction in (0, 1]"
            )
        if not (self.threshold is None or is_number(self.threshold)):
            raise bad_option("threshold", self.threshold, "None or a finite number")

    def _given_weights(self) -> Array | None:
        if isinstance(self.multioutput, str) and self.multioutput in _AVERAGES:
            return None
        given = np.asarray(self.multioutput)
        numeric = given.ndim == 1 and given.dtype.kind in "iuf" and np.isfinite(given).all()
        if not (numeric and (given >= 0).all() and given.any()):
            allowed = f"{first_few(_AVERAGES)}, or a weight from 0 up for each output, not all 0"
            raise bad_option("multioutput", self.multioutput, allowed)
        return given.astype(float)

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
        if (given := self._given_weights()) is not None:
            if len(given) != deviations.shape[-1]:
                allowed = f"one weight for each of the {deviations.shape[-1]} outputs"
                raise bad_option("multioutput", self.multioutput, allowed)
            weights = weights * given
        elif self._weights_by_variance():
            largest = deviations.max(axis=-1, keepdims=True)
            np.divide(deviations, largest, out=weights, where=largest > 0)
            weights **= 2
        else:  # a constant output says nothing about any input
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
        self._warn_if_constant(estimates.deviations, output_names)
        self.estimates_ = self._declare(estimates)
        self.output_weights_ = self.output_weights(estimates.deviations)
        for name, by_output in estimates.indices.items():
            if name != "importances":
                self._set_attribute(name, by_output)
        if groups is not None:
            self.group_names_ = np.array(list(groups), dtype=object)
            self.feature_group_ = factor_numbers(groups)
            leaders = [columns[0] for columns in groups.values()]
            self._set_attribute("group_importances", importances[:, leaders])
        overall = aggregate(importances, self.output_weights_)
        self._set_importances(overall, importances, output_names)

    def _set_attribute(self, name: str, by_output: Array) -> None:
        setattr(self, f"output_{name}_", by_output)
        setattr(self, f"{name}_", aggregate(by_output, self.output_weights_))

    @staticmethod
    def _warn_if_constant(deviations: Array, names: Array) -> None:
        if len(constant := names[deviations == 0]):
            listed = first_few(constant)
            subject = f"Output {listed} is" if len(constant) == 1 else f"Outputs {listed} are"
            subject = "y is" if len(names) == 1 else subject
            warn(
                "constant_output",
                f"{subject} constant, so every input scores 0 there. Check that the runs vary.",
            )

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
        """The columns that these importances would keep, among the eligible ones."""
        self._check_selection()
        kept = np.ones(self.n_features_in_, dtype=bool) & eligible
        if self.max_features is not None:
            kept[np.lexsort((-importances, ~kept))[self._most_features() :]] = False
            if hasattr(self, "feature_group_"):
                kept = np.isin(self.feature_group_, self.feature_group_[kept])
        return kept if self.threshold is None else kept & (importances >= self.threshold)

    def _support_among(self, eligible: Array | bool) -> Array:
        return self._select(self.importances_, eligible)
