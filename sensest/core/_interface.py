"""What the wrappers ask of a measure. They use nothing else, and test for no concrete class."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ._types import Array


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


@dataclass(frozen=True)
class ResamplingPlan:
    """How a fitted measure asks to be resampled.

    Attributes
    ----------
    unit : str
        What is drawn: "row", "base point" or "trajectory".
    n_units : int
    replace : bool
        Draw all units with replacement, or half of them without. Either way the replicates
        spread about as widely as the estimate from the whole sample does.
    block : int
        Draw runs of this many consecutive units together, as a Sobol' sequence needs.
    tolerates_repeats : bool
        False if repeated units look like dependence, so that the plain bootstrap misleads.
    limits : mapping of index name to (low, high)
        The range of an index's true value. Intervals are cut to it.
    """

    unit: str
    n_units: int
    replace: bool
    block: int = 1
    tolerates_repeats: bool = True
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def n_blocks(self) -> int:
        return -(-self.n_units // self.block)


@dataclass(frozen=True)
class Resamples:
    """Resamples as seeds, so that every worker can draw the same ones for itself."""

    plan: ResamplingPlan
    seeds: Array

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, span: slice) -> "Resamples":
        return Resamples(self.plan, self.seeds[span])

    def __iter__(self) -> Iterator[Array]:
        """Each resample's unit numbers, ascending."""
        plan = self.plan
        for seed in self.seeds:
            rng = np.random.default_rng(seed)
            if plan.replace:
                blocks = np.sort(rng.integers(plan.n_blocks, size=plan.n_blocks))
            else:
                blocks = _random_half(plan.n_blocks, rng)
            if plan.block == 1:
                yield blocks
            else:
                units = (blocks[:, None] * plan.block + np.arange(plan.block)).ravel()
                yield units[units < plan.n_units]


def _random_half(n: int, rng: np.random.Generator) -> Array:
    """Half of `range(n)`, by coin flips and a few corrections: far cheaper than a shuffle."""
    chosen = np.unpackbits(np.frombuffer(rng.bytes(n // 8 + 1), np.uint8), count=n).view(bool)
    surplus = int(np.count_nonzero(chosen)) - (n + 1) // 2
    too_many = np.flatnonzero(chosen if surplus > 0 else ~chosen)
    chosen[rng.choice(too_many, abs(surplus), replace=False)] = surplus < 0
    return np.flatnonzero(chosen)


@runtime_checkable
class Resamplable(Protocol):
    """A fitted measure that can recompute itself on resamples, with no new model run."""

    estimates_: Estimates

    def resampling_plan(self) -> ResamplingPlan: ...

    def replicate(
        self, X: Any, y: Any, resamples: Resamples, *, n_jobs: int | None, verbose: int
    ) -> Estimates:
        """The estimates on each resample of the data that `fit` saw; NaN where there is none."""
        ...

    def output_weights(self, deviations: Array) -> Array:
        """The outputs' shares in the aggregate, along the last axis."""
        ...


class NullJudge(Protocol):
    """Turns what a statistic does under independence into p-values and noise floors."""

    @property
    def alpha(self) -> float:
        """The noise floor is the importance that chance exceeds this often."""
        ...

    def __call__(
        self, statistics: Array, draw: Callable[[int], Array], *, smooth_tail: bool = True
    ) -> Array:
        """P-values and noise floors, stacked along a new first axis.

        `draw(count)` gives that many null statistics and their importances, with the shape
        (2, count) if all `statistics` share one null law, and else (2, count, len(statistics)).
        Without `smooth_tail`, the law may have jumps beyond the draws, so none is fitted.
        """
        ...


@runtime_checkable
class Permutable(Protocol):
    """A fitted measure that can tell how it scores an input that has no effect."""

    def test_independence(
        self, X: Any, y: Any, judge: NullJudge, seed: int, *, n_jobs: int | None, verbose: int
    ) -> Array:
        """P-values and noise floors, as an array of shape (2, n_outputs, n_features)."""
        ...
