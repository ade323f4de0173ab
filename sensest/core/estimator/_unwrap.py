"""Find the measure inside pipelines and wrappers."""

from dataclasses import dataclass, replace
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ._interface import capabilities_of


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
