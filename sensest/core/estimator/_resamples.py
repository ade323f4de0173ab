"""Which units a resample draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..data import RowGroups
from ..utils import Array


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

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, span: slice) -> "Resamples":
        return Resamples(self.plan, self.seeds[span])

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
