"""A kind of design, and the making of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..core import Array, Table, check_memory, first_few, read_feature_groups, refuse, spans
from ..distributions import Joint, read_distributions, unit_points
from ._design import Design
from ._diagnostics import follows_correlations, follows_marginals
from ._inputs import FrameLayout, Inputs

#: Gives each base point's uniform numbers, in so many dimensions.
Draw = Callable[[int], Array]

# A weaker correlation of normal scores changes an index by little more than its sampling error.
_CLEARLY_DEPENDENT = 0.1
#: The largest correlation of an input's values in A and B, over so many leading points. It must not
#: depend on `n_base`, or a larger design would not start with the smaller one. Limits a quarter
#: as large would halve the worst error on sums of uniforms, but change the released designs.
PAIRING_LIMITS = {32: 0.45, 64: 0.25, 128: 0.25, 256: 0.1, 1024: 0.05}


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """A subclass says how its blocks are built, and how they are recognised in stored rows."""

    #: Whether a block mixes two independent samples, from the first 2k uniform numbers.
    independent_pairs: ClassVar[bool] = False
    takes_groups: ClassVar[bool] = True

    n_base: int
    sampler: str
    feature_groups: Any = None

    def block_size(self, inputs: Inputs) -> int:
        raise NotImplementedError

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        raise NotImplementedError

    def read(self, inputs: Inputs, X: Array) -> Design:
        """The design that these rows are, or an error that says why they are none."""
        raise NotImplementedError

    @property
    def n_points(self) -> int:
        """How many base points are drawn, of which `n_base` are run."""
        return self.n_base

    @property
    def needs_independence(self) -> str | None:
        """What cannot take dependent inputs, as a message names it."""
        return None

    def adapt(self, inputs: Inputs) -> Inputs:
        """Refuse or adapt the inputs, before any run is made."""
        return inputs

    def learn_marginals(self, table: Table) -> Joint:
        """Those of a precomputed design that came without them."""
        return read_distributions("independent", table)

    def follows(self, inputs: Inputs, design: Design) -> bool:
        """Whether the base points follow the inputs' distribution. Refused if they should."""
        return follows_marginals(inputs.joint, design.A) and follows_correlations(inputs, design)

    def inputs(
        self, joint: Joint, layout: FrameLayout | None = None, *, learned: bool = False
    ) -> Inputs:
        """The factors. A dependence that the design cannot hold is refused, unless it is slight."""
        factors = read_feature_groups(self.feature_groups, joint.names, len(joint))
        inputs = Inputs(joint, factors, layout)
        if inputs.linked_columns and self.needs_independence:
            inputs = self._without_dependence(inputs, learned)
        return self.adapt(inputs)

    def _without_dependence(self, inputs: Inputs, learned: bool) -> Inputs:
        joint, apart = inputs.joint, inputs.factor_of != inputs.factor_of[:, None]
        between = np.abs(joint.normal_correlation) * apart
        pair = list(np.unravel_index(between.argmax(), between.shape))
        problem = (
            f"{self.needs_independence} needs independent inputs, and "
            f"{first_few(joint.labels[pair])} have a correlation of "
            f"{joint.normal_correlation[tuple(pair)]:.2f}."
        )
        remedy = "Use the first-order and total indices of Sobol, or ShapleyEffects"
        if self.takes_groups:
            remedy += ", or put dependent inputs in one of the feature_groups"
        if not learned:
            raise ValueError(f"{problem} {remedy}.")
        if between.max() > _CLEARLY_DEPENDENT:
            refuse(
                "dependent_inputs",
                f'{problem} {remedy}. With distributions="independent" the model is run as if '
                "they were not.",
                columns=joint.labels[pair],
            )
        return replace(inputs, joint=replace(joint, correlation=joint.normal_correlation * ~apart))

    def check_size(self, inputs: Inputs, values_per_row: int) -> None:
        """Refuse a design if memory cannot hold its base points and so many numbers a row."""
        n_rows = int(self.n_base) * self.block_size(inputs)
        # Two samples of the inputs, and the uniform numbers behind them.
        n_values = 4 * int(self.n_points) * len(inputs.joint) + n_rows * values_per_row
        subject = f"A design of {n_rows:,} runs (n_base={self.n_base:,})"
        check_memory(8 * n_values, subject, "Lower n_base, or screen the inputs first.")

    def make(self, inputs: Inputs, rng: np.random.Generator) -> Design:
        n = self.n_points

        def draw(n_dimensions: int) -> Array:
            if not (self.independent_pairs and self.sampler in ("sobol", "halton")):
                return unit_points(n, n_dimensions, self.sampler, rng)(n)
            enough = max(n, *PAIRING_LIMITS)
            points = unit_points(enough, n_dimensions, self.sampler, rng)(enough)
            return points[:n, _pairing_order(points, len(inputs.joint))]

        return self.build(inputs, draw)


def _pairing_order(points: Array, k: int) -> Array:
    """An order of the dimensions in which the j-th and the (k + j)-th are hardly correlated.

    Some pairs of a Sobol' sequence's dimensions are strongly correlated over its first points. If
    such a pair supplies one input's A and B, that input's total index can be four times too small.
    """
    order = np.arange(points.shape[1])
    for span in spans(k, 256):
        A, B = points[:, span] - 0.5, points[:, k:][:, span] - 0.5
        excess = np.max(
            [np.abs(12 * A[:n].T @ B[:n] / n) / most for n, most in PAIRING_LIMITS.items()], 0
        )
        # The sequence's own order is kept wherever it is good enough.
        cost = np.where(excess > 1, excess, 0) - 1e-3 * np.eye(len(excess))
        order[k:][span] = k + span.start + linear_sum_assignment(cost)[1]
    return order
