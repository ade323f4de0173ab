"""The total indices of ever larger sets of factors, for the model behind a fitted `Sobol`."""

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from ..core import SHARE, Array
from ..designs import Design, Inputs, NestedScheme, Scheme
from ..model_based import (
    Analysis,
    Sobol,
    Study,
    Sums,
    mean_of,
    moments,
    tally,
    total_order_terms,
    variance_of,
)


class _NestedAnalysis(Analysis):
    """Row m + 1 of a block redraws the first m + 1 factors of `order`."""

    def __init__(self, study: Study[Design], order: Sequence[int]) -> None:
        super().__init__(study.outputs, study.inputs.factor_of)
        self.places = np.argsort(order)

    def sums(self, points: Array) -> Sums:
        y = self.outputs.values[points]
        return moments(y[:, [0, -1]]) | {"totals": tally(total_order_terms(y[:, :1], y[:, 1:]))}

    def indices(self, sums: Sums) -> dict[str, Array]:
        totals = mean_of(sums["totals"])
        # The total of all factors is the variance, and errs in step with the other totals.
        variance = np.where(totals[-1] > 1e-12, totals[-1], variance_of(sums))
        return {"importances": self.by_column((totals / variance)[self.places])}


class NestedTotals(Sobol):
    """A factor's importance is the total index of it and all before it in `order`."""

    _results: ClassVar = {"importances": SHARE}
    order: Sequence[int]

    @classmethod
    def of(cls, sobol: Sobol, order: Sequence[int]) -> Self:
        """With the model that `sobol` has trained or was given, which is not trained again."""
        nested = cls()
        nested.__dict__.update(vars(sobol), order=order, second_order=False)
        nested._ask_again()
        return nested

    def _scheme(self) -> Scheme:
        # At least the default, since this costs no run of a simulator.
        n_base = max(int(self.n_base), 1024)
        return NestedScheme(
            n_base=n_base,
            sampler=self.sampler,
            feature_groups=self.feature_groups,
            order=self.order,
        )

    def _analyse(self, study: Study[Design]) -> Analysis:
        return _NestedAnalysis(study, self.order)

    def _of_sets(self, sets: Array, shares: Array, inputs: Inputs) -> dict[str, Array]:
        touched = np.logical_or.accumulate(sets[:, self.order], axis=1)
        return {"importances": shares.T @ touched[:, np.argsort(self.order)[inputs.factor_of]]}
