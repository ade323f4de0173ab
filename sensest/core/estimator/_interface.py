"""What the wrappers ask of a measure. They use nothing else, and test for no concrete class."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from ..utils import Array
from ._monte_carlo import MonteCarloTest
from ._resamples import Resamples, ResamplingPlan
from ._results import Estimates


@dataclass(frozen=True)
class Capabilities:
    """What an estimator declares, as its class attribute `capabilities`, that it can do."""

    #: It is `Resamplable`, so a wrapper need not refit it.
    resamplable: bool = False
    #: It is `Permutable`.
    permutable: bool = False
    #: It chooses its own rows with `make_design`, and reads them back as "precomputed".
    makes_design: bool = False
    #: It stands in for the measure in its `estimator`, which once fitted is `estimator_`.
    wraps: bool = False


def capabilities_of(estimator: Any) -> Capabilities:
    """What it declares. An outside measure may follow the protocols below instead."""
    if isinstance(declared := getattr(estimator, "capabilities", None), Capabilities):
        return declared
    return Capabilities(isinstance(estimator, Resamplable), isinstance(estimator, Permutable))


@runtime_checkable
class Resamplable(Protocol):
    """A fitted measure that can recompute itself on resamples, with no new model run."""

    estimates_: Estimates

    def resampling_plan(self) -> ResamplingPlan: ...

    def replicate(
        self,
        X: Any,
        y: Any,
        resamples: Resamples,
        *,
        n_jobs: int | None,
        verbose: int,
        **metadata: Any,
    ) -> Estimates:
        """The estimates on each resample of the data that `fit` saw; NaN where there is none.

        `metadata` holds `sample_weight` and `groups`, if `fit` was given them.
        """
        ...

    def output_weights(self, deviations: Array) -> Array:
        """The outputs' shares in the aggregate, along the last axis."""
        ...


@runtime_checkable
class Permutable(Protocol):
    """A fitted measure that can tell how it scores an input that has no effect."""

    def test_independence(
        self,
        X: Any,
        y: Any,
        test: MonteCarloTest,
        seed: int,
        *,
        n_jobs: int | None,
        verbose: int,
        **metadata: Any,
    ) -> Array:
        """P-values and noise floors, as an array of shape (2, n_outputs, n_features)."""
        ...
