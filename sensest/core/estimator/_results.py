"""A measure's numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..utils import Array

BY_COLUMN = ("column",)


@dataclass(frozen=True)
class Index:
    """The declaration of one of a measure's results.

    Parameters
    ----------
    axes : tuple of str, default=("column",)
        What it has a value for, after the outputs: each "column", each pair of columns (the word
        twice), each "term" of a decomposition, or nothing for a single number.
    limits : (float, float), optional
        The range of its true value. Intervals are cut to it.

    Examples
    --------
    >>> from sensest.core import Index
    >>> Index(("column", "column"), limits=(0, 1)).axes
    ('column', 'column')
    """

    axes: tuple[str, ...] = BY_COLUMN
    limits: tuple[float, float] = (-np.inf, np.inf)


SHARE, MAGNITUDE, SIGNED = Index(limits=(0.0, 1.0)), Index(limits=(0.0, np.inf)), Index()


@dataclass(frozen=True)
class Estimates:
    """A measure's numbers on one sample, or on many along a new first axis.

    Attributes
    ----------
    indices : dict of arrays of shape (n_outputs, ...)
        By attribute name less its underscore. "importances" is always there, with one value a
        column.
    margins : dict of arrays of shape (2, n_outputs, ...)
        How much further an index's interval must reach below and above, for an error that no
        resample shows. NaN leaves that end open.
    deviations : array of shape (n_outputs,)
        Each output's standard deviation: 0 if it is constant, and else 1 for a rank measure.
    bracket : array of shape (2, n_outputs, n_features), optional
        Estimates of the importances that err low and high, from a measure whose bias is unknown.
        An end that the data cannot place is infinite.
    axes : dict of tuple of str
        By the same names, the `Index.axes`. An index that is not listed has one value a column.
    units : array of shape (n_outputs,), optional
        How many independent rows or groups each output's estimates rest on, where weights, groups
        or a long tail may make them few.
    """

    indices: Mapping[str, Array]
    margins: Mapping[str, Array] | None = field(default=None, kw_only=True)
    deviations: Array
    bracket: Array | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    units: Array | None = None

    def by_column(self) -> dict[str, Array]:
        """The indices that have one value for each column."""
        return {
            name: values
            for name, values in self.indices.items()
            if self.axes.get(name, BY_COLUMN) == BY_COLUMN
        }

    def take_columns(self, order: Array) -> "Estimates":
        """The same, with the columns in this order."""

        def take(name: str, values: Array) -> Array:
            for place, axis in enumerate(reversed(self.axes.get(name, BY_COLUMN)), start=1):
                if axis == "column":
                    values = values.take(order, axis=-place)
            return values

        indices = {name: take(name, values) for name, values in self.indices.items()}
        margins = {name: take(name, values) for name, values in (self.margins or {}).items()}
        bracket = None if self.bracket is None else self.bracket[..., order]
        return replace(self, indices=indices, bracket=bracket, margins=margins)

    def unknown(self) -> "Estimates":
        """NaN in the same shapes, for a resample that gives no estimate."""
        indices = {name: np.full(values.shape, np.nan) for name, values in self.indices.items()}
        bracket = None if self.bracket is None else np.full(self.bracket.shape, np.nan)
        return replace(self, indices=indices, bracket=bracket)

    def first(self) -> "Estimates":
        """The first of many samples' estimates."""
        indices = {name: values[0] for name, values in self.indices.items()}
        return Estimates(
            indices,
            self.deviations[0],
            None if self.bracket is None else self.bracket[0],
            self.axes,
        )

    @classmethod
    def stack(
        cls, samples: Sequence["Estimates"], join: Callable[..., Array] = np.stack
    ) -> "Estimates":
        """Many samples' estimates as one. `np.concatenate` joins those that are many already."""
        first = samples[0]
        brackets = [sample.bracket for sample in samples if sample.bracket is not None]
        return cls(
            {name: join([sample.indices[name] for sample in samples]) for name in first.indices},
            join([sample.deviations for sample in samples]),
            join(brackets) if brackets else None,
            first.axes,
        )


def aggregate(by_output: Array, weights: Array) -> Array:
    """Average over the outputs' axis, which is the last axis of `weights`."""
    spread = weights.reshape(weights.shape + (1,) * (by_output.ndim - weights.ndim))
    return np.sum(by_output * spread, axis=weights.ndim - 1)
