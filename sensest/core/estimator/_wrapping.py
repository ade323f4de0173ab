"""How a wrapper finds the measure inside it, and what it may ask of that measure."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ..data import RowGroups
from ..utils import Array


@dataclass(frozen=True)
class Capabilities:
    """What an estimator declares, as its class attribute `capabilities`, that it can do."""

    #: It need not be refitted to a resample. It has `estimates_`, and the methods `output_weights`,
    #: `resampling_plan` and `replicate`, as a `GivenDataMeasure` does.
    resamplable: bool = False
    #: It need not be refitted to a shuffle, since it has the method `test_independence`.
    permutable: bool = False
    #: It chooses its own rows with `make_design`, and reads them back as "precomputed".
    makes_design: bool = False
    #: It stands in for the measure in its `estimator`, which once fitted is `estimator_`.
    wraps: bool = False


def capabilities_of(estimator: Any) -> Capabilities:
    """What it declares. An estimator from outside the package declares nothing."""
    declared = getattr(estimator, "capabilities", None)
    return declared if isinstance(declared, Capabilities) else Capabilities()


@dataclass(frozen=True)
class Nesting:
    """A measure, and the transformers and wrappers on the way to it, from the outside in."""

    measure: Any
    steps: tuple[Any, ...] = ()
    wrappers: tuple[Any, ...] = ()
    #: Whether a `FrozenEstimator` on the way keeps the measure from being fitted again.
    frozen: bool = False

    @property
    def outermost(self) -> Any:
        """The estimator whose results stand for the whole."""
        return (*self.wrappers, self.measure)[0]

    def transform(self, X: Any) -> Any:
        """X as the measure sees it."""
        for step in self.steps:
            X = step.transform(X)
        return X


def unwrap(estimator: Any, *, fitted: bool = True) -> Nesting:
    """With `fitted`, a wrapper leads to the clone that it fitted, and else to its parameter."""
    if isinstance(estimator, FrozenEstimator):
        return replace(unwrap(estimator.estimator, fitted=fitted), frozen=True)
    if isinstance(estimator, Pipeline):
        inner = unwrap(estimator[-1], fitted=fitted)
        steps = (step for _, step in estimator.steps[:-1] if step not in (None, "passthrough"))
        return replace(inner, steps=(*steps, *inner.steps))
    if capabilities_of(estimator).wraps and not isinstance(estimator, type):
        inner = unwrap(estimator.estimator_ if fitted else estimator.estimator, fitted=fitted)
        return replace(inner, wrappers=(estimator, *inner.wrappers))
    return Nesting(estimator)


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
    fold_size : int
        Draw runs of this many consecutive units together, as a Sobol' sequence needs.
    tolerates_repeats : bool
        False if repeated units look like dependence, so that the plain bootstrap misleads.
    limits : mapping of index name to (low, high)
        The range of an index's true value. Intervals are cut to it.
    groups : RowGroups, optional
        The units are then these groups of rows.
    refits : bool
        Whether the measure's `replicate` also trains its model again, on parts of its table.
    notes : sequence of str
        What the replicates leave out, in words for the user.
    """

    unit: str
    n_units: int
    replace: bool
    fold_size: int = 1
    tolerates_repeats: bool = True
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    groups: RowGroups | None = None
    refits: bool = False
    notes: Sequence[str] = ()

    @property
    def n_folds(self) -> int:
        return -(-self.n_units // self.fold_size)


@dataclass(frozen=True)
class Resamples:
    """Resamples as seeds, so that every worker can draw the same ones for itself."""

    plan: ResamplingPlan
    seeds: Array
    #: A mask by output and column of the inputs that may share their replicates.
    is_inert: Array | None = None

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, span: slice) -> "Resamples":
        return replace(self, seeds=self.seeds[span])

    def __iter__(self) -> Iterator[Array]:
        """Each resample's unit numbers, or the rows of its groups, ascending."""
        plan = self.plan
        for seed in self.seeds:
            rng = np.random.default_rng(seed)
            if plan.replace:
                folds = np.sort(rng.integers(plan.n_folds, size=plan.n_folds))
            else:
                folds = _random_half(plan.n_folds, rng)
            if plan.groups is not None:
                yield plan.groups.rows_of(folds)
            elif plan.fold_size == 1:
                yield folds
            else:
                units = (folds[:, None] * plan.fold_size + np.arange(plan.fold_size)).ravel()
                yield units[units < plan.n_units]


def _random_half(n: int, rng: np.random.Generator) -> Array:
    """Half of `range(n)`, by coin flips and a few corrections: far cheaper than a shuffle."""
    chosen = np.unpackbits(np.frombuffer(rng.bytes(n // 8 + 1), np.uint8), count=n).view(bool)
    surplus = int(np.count_nonzero(chosen)) - (n + 1) // 2
    too_many = np.flatnonzero(chosen if surplus > 0 else ~chosen)
    chosen[rng.choice(too_many, abs(surplus), replace=False)] = surplus < 0
    return np.flatnonzero(chosen)
