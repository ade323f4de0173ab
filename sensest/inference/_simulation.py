"""A measure on an emulator's runs: its estimate, the check against the real runs, and its error."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats

from ..core import (
    SAMPLE_CODES,
    Array,
    Estimates,
    Measure,
    Sample,
    Workers,
    also_ignoring,
    capabilities_of,
    collect_warnings,
)
from ..designs import FrameLayout
from ..model_based import Emulator
from ..surrogates import CLOSE_FIT, TrainingError
from ._fitted import FitArguments, estimates_of
from ._intervals import mean_and_deviation

# The simulated runs are cut into so many blocks, whose spread gives their error.
_BLOCKS = 8
# So many simulations at the real rows give their standard deviation to within a fifth.
_CHECKS = 12
# A difference from the real runs counts as far as it exceeds so many standard deviations.
_SIGNIFICANT = 2.0


@dataclass(frozen=True)
class Simulation:
    """`fitted` is the `measure` on `size` runs of the emulator.

    `check` has its estimates on the real runs, and on simulated outputs at their rows. `layout` and
    `is_flat` say how a measure from outside the package was given X and y.
    """

    measure: Any
    emulator: Emulator
    size: int
    layout: FrameLayout | None
    is_flat: bool
    fitted: Any = None
    check: tuple[Estimates, list[Estimates]] | None = None

    @classmethod
    def of(
        cls, measure: Any, emulator: Emulator, size: int, layout: FrameLayout | None, is_flat: bool
    ) -> Self:
        bare = cls(measure, emulator, size, layout, is_flat)
        fitted = bare._fit(emulator.sample(0, size))
        try:
            simulated = list(map(bare._estimates, emulator.at_real_rows(_CHECKS)))
            check = bare._estimates(emulator.real_rows()), simulated
        except ValueError:  # The measure cannot take so few rows.
            check = None
        return replace(bare, fitted=fitted, check=check)

    def _fit(self, sample: Sample) -> Any:
        X, y = sample.table, sample.outputs
        if not capabilities_of(self.measure).resamplable:  # Its `fit` may be the user's own.
            X, y = self._as_given(sample)
        with collect_warnings(), also_ignoring(SAMPLE_CODES):  # The real runs have been checked.
            return FitArguments(X, y, sample.sampling).fit(self.measure)

    def _as_given(self, sample: Sample) -> tuple[Any, Any]:
        inputs, outputs = replace(self.emulator.inputs, layout=self.layout), sample.outputs
        columns = [
            outputs.classes[j][y.values.astype(np.intp)] if y.categorical else y.values
            for j, y in enumerate(outputs.variables)
        ]
        y = columns[0] if self.is_flat else np.transpose(columns)
        return inputs.present(sample.table.data), y

    def _estimates(self, sample: Sample) -> Estimates:
        return estimates_of(self._fit(sample))

    def corrected(self) -> Estimates:
        """The estimates after the check, with margins for its bias and the measure's."""
        estimates = estimates_of(self.fitted)
        limits = self.fitted.resampling_plan().limits if isinstance(self.fitted, Measure) else {}
        # On few rows a measure may jump when two rows change places, however slightly. So a close
        # fit is corrected by no more than its own error.
        indices, margins, error = {}, {}, self.emulator.largest_error
        for name, values in estimates.indices.items():
            whole = 1.0 if limits.get(name, (0, np.inf))[1] <= 1 else np.abs(values).max()
            most = whole * error if error**2 < 1 - CLOSE_FIT else np.inf
            added = np.clip(self._correction(name) + np.zeros_like(values), -most, most)
            indices[name] = np.clip(values + added, *limits.get(name, (-np.inf, np.inf)))
            # Few rows show only a part of a difference, and chance may have shown too much.
            margins[name] = np.array([np.abs(added) / 2] * 2)
        if estimates.bracket is not None:
            low, high = estimates.bracket - estimates.indices["importances"]
            margins["importances"] += np.array([-low, high]).clip(min=0)
        return replace(estimates, indices=indices, margins=margins, bracket=None, units=None)

    def _correction(self, name: str) -> Array | float:
        if self.check is None:
            return 0.0
        real, simulated = self.check
        mean, deviation = mean_and_deviation(np.array([each.indices[name] for each in simulated]))
        difference = np.nan_to_num(real.indices[name] - mean)
        by_chance = (_SIGNIFICANT * np.nan_to_num(deviation)) ** 2
        return difference * np.maximum(1 - by_chance / np.maximum(difference**2, 1e-300), 0)

    def _of_block(self, emulator: Emulator, block: int) -> Estimates:
        size = self.size // _BLOCKS
        return self._estimates(emulator.sample(block * size, (block + 1) * size))

    def error(self, workers: Workers) -> TrainingError:
        """The sum of the simulation's, a learned law's and the surrogate's.

        The last shows in a jackknife and in the check, of which the larger counts. The other
        emulators run on the first block, so that they share its error.
        """
        emulator = self.emulator
        fifths, laws = emulator.without_each_fifth(), emulator.other_laws()
        jobs = [(emulator, block) for block in range(_BLOCKS)] + [(own, 0) for own in fifths + laws]
        found = list(workers.map(self._of_block, jobs, lambda job: job))
        blocks, refits = found[:_BLOCKS], found[_BLOCKS : _BLOCKS + len(fifths)]
        about = TrainingError.about
        of_surrogate = about(blocks[0], refits, np.sqrt(len(fifths[1:])))
        if self.check is not None:
            of_surrogate = of_surrogate.or_larger(about(*self.check))
        of_law = about(blocks[0], found[_BLOCKS + len(fifths) :])
        # So few blocks need Student's quantile in the place of the normal one.
        widening = stats.t.isf(0.025, _BLOCKS - 1) / stats.norm.isf(0.025)
        of_blocks = about(estimates_of(self.fitted), blocks, widening / np.sqrt(_BLOCKS - 1))
        return of_blocks + of_law + of_surrogate
