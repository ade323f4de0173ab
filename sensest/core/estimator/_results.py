"""A measure's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..utils import Array


@dataclass(frozen=True)
class Estimates:
    """A measure's numbers on one sample, or on many along a new first axis.

    Attributes
    ----------
    indices : dict of arrays of shape (n_outputs, ...)
        By attribute name less its underscore. "importances" is always there, with one value a
        column.
    deviations : array of shape (n_outputs,)
        Each output's standard deviation: 0 if it is constant, and else 1 for a rank measure.
    bracket : array of shape (2, n_outputs, n_features), optional
        Estimates of the importances that err low and high, from a measure whose bias is unknown.
    """

    indices: Mapping[str, Array]
    deviations: Array
    bracket: Array | None = None

    def unknown(self) -> "Estimates":
        """NaN in the same shapes, for a resample that gives no estimate."""
        indices = {name: np.full(values.shape, np.nan) for name, values in self.indices.items()}
        bracket = None if self.bracket is None else np.full(self.bracket.shape, np.nan)
        return Estimates(indices, self.deviations, bracket)

    def first(self) -> "Estimates":
        """The first of many samples' estimates."""
        indices = {name: values[0] for name, values in self.indices.items()}
        return Estimates(
            indices, self.deviations[0], None if self.bracket is None else self.bracket[0]
        )

    @classmethod
    def stack(cls, samples: Sequence["Estimates"]) -> "Estimates":
        first = samples[0]
        brackets = [sample.bracket for sample in samples if sample.bracket is not None]
        return cls(
            {
                name: np.stack([sample.indices[name] for sample in samples])
                for name in first.indices
            },
            np.stack([sample.deviations for sample in samples]),
            np.stack(brackets) if brackets else None,
        )


def aggregate(by_output: Array, weights: Array) -> Array:
    """Average over the outputs' axis, which is the last axis of `weights`."""
    spread = weights.reshape(weights.shape + (1,) * (by_output.ndim - weights.ndim))
    return np.sum(by_output * spread, axis=weights.ndim - 1)
