"""Morris' trajectories (1991), spread out as by Campolongo et al. (2007), and radial steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ..core import Array, Table, first_few, refuse
from ..distributions import Joint, Marginal, read_distributions
from ._design import ChainDesign, Design, MaskDesign, radial_masks, random_steps
from ._inputs import Inputs
from ._precomputed import radial_reader, read_any, read_chains
from ._scheme import Draw, Scheme

# Shorter random steps would let one jump of the output outweigh all other effects.
_SHORTEST_RANDOM_STEP = 0.1
# Pairs of candidates times inputs, of which fewer than 8 are no faster: about half an hour's work.
_MOST_DIFFERENCES = 10**12
# Even a grid of two levels spans half of an input's quantiles, and so many base points all but
# surely show that.
_NARROW_SPAN, _FEWEST_POINTS = 0.4, 16


def grid_moves(points: Array, n_levels: int, jump: int) -> tuple[Array, Array]:
    """Start and end levels `jump` apart, each such move as likely as any other."""
    n_starts = n_levels - jump
    downward, low = np.divmod((2 * n_starts * points).astype(int), n_starts)
    return low + jump * downward, low + jump * (1 - downward)


def most_spread(start: Array, end: Array, share_moved: Array, count: int) -> Array:
    """Choose blocks that lie far apart, by dropping the one nearest to the rest again and again.

    Two blocks' distance is the root mean square over all pairs of their rows, which follows from
    the blocks' means and variances. `share_moved` is the share of the rows at `end`.
    """
    means = start + share_moved * (end - start)
    variances = (share_moved * (1 - share_moved) * (end - start) ** 2).sum(axis=1)

    def distances(block: int) -> Array:
        squares = cdist(means[block, None], means, "sqeuclidean")[0] + variances + variances[block]
        squares[block] = 0
        return np.sqrt(squares)

    remoteness = np.array([distances(block).sum() for block in range(len(means))])
    for _ in range(len(means) - count):
        nearest = int(remoteness.argmin())
        remoteness -= distances(nearest)
        remoteness[nearest] = np.inf
    return np.flatnonzero(np.isfinite(remoteness))


def _leave_atom(marginal: Marginal, x: Array, step: Array) -> Array:
    """The next value in the step's direction, or in the other one at the end of the range."""
    below, through = marginal.cdf_range(x)
    upward = np.where(step > 0, x < marginal.support[1], x <= marginal.support[0])
    reach = 1e-9 if marginal.discrete else np.abs(step)
    u = np.where(upward, through + reach * (1 - through), below * (1 - reach))
    return marginal.quantile(u)


def _to_values(joint: Joint, start: Array, end: Array) -> tuple[Array, Array]:
    """Quantiles to inputs, such that each step changes its input, unless that is constant."""
    A, B = joint.from_unit(start), joint.from_unit(end)
    for j in np.flatnonzero((A == B).any(axis=0) & ~joint.dependent).tolist():
        same = A[:, j] == B[:, j]
        B[same, j] = _leave_atom(joint.marginals[j], A[same, j], (end - start)[same, j])
    return A, B


@dataclass(frozen=True, kw_only=True)
class MorrisScheme(Scheme):
    """One factor changes in each row. `jump` is a trajectory's step in levels; None is radial."""

    n_levels: int
    jump: int | None
    step: float | None
    n_candidates: int | None

    @property
    def needs_independence(self) -> str:
        return "Morris"

    @property
    def n_points(self) -> int:
        return self.n_candidates or self.n_base

    def block_size(self, inputs: Inputs) -> int:
        return inputs.n_factors + 1

    def check_size(self, inputs: Inputs, values_per_row: int) -> None:
        most = math.isqrt(_MOST_DIFFERENCES // max(len(inputs.joint), 8))
        if self.n_candidates is not None and self.n_candidates > most:
            raise ValueError(
                f"Choosing among n_candidates={self.n_candidates:,} takes time quadratic in their "
                f"number, and for these inputs the limit is {most:,}. Lower n_candidates: ten "
                "times n_base is plenty."
            )
        super().check_size(inputs, values_per_row)

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        joint, k = inputs.joint, len(inputs.joint)
        if self.jump is None:
            start, end = self._radial_moves(k, draw)
            kept = self._choose(start, end, np.array(1 / (inputs.n_factors + 1)))
            A, B = _to_values(joint, start[kept], end[kept])
            return MaskDesign(A, B, radial_masks(inputs.factor_of))
        points, orders = np.hsplit(draw(k + inputs.n_factors), [k])
        steps = random_steps(orders, inputs.factor_of)
        closed = np.array([m.is_bounded and not m.learned for m in joint.marginals])
        start, end = (
            np.where(
                closed & ~joint.dependent,
                level / (self.n_levels - 1),
                (level + 0.5) / self.n_levels,
            )
            for level in grid_moves(points, self.n_levels, self.jump)
        )
        kept = self._choose(start, end, 1 - steps / (inputs.n_factors + 1))
        return ChainDesign(*_to_values(joint, start[kept], end[kept]), steps[kept])

    def _radial_moves(self, k: int, draw: Draw) -> tuple[Array, Array]:
        if self.step is not None:
            start = draw(k)
            return start, start + np.where(start < 0.5, self.step, -self.step)
        start, shift = np.hsplit(draw(2 * k), 2)
        end = (start + _SHORTEST_RANDOM_STEP + (1 - 2 * _SHORTEST_RANDOM_STEP) * shift) % 1
        return start, np.maximum(end, np.finfo(float).eps)

    def _choose(self, start: Array, end: Array, share_moved: Array) -> Array | slice:
        if self.n_candidates is None:
            return slice(None)
        return most_spread(start, end, share_moved, self.n_base)

    def learn_marginals(self, table: Table) -> Joint:
        """Levels at equal distances are those of a uniform input. Others could be anything's."""
        marginals = []
        for label, column in zip(table.labels, table.to_matrix().T, strict=True):
            levels = np.unique(column)
            spacings = np.diff(levels)
            if len(spacings) < self.n_levels - 1 or np.ptp(spacings) > 1e-4 * spacings.mean():
                raise ValueError(
                    f"Morris' steps are quantiles, and X does not show those of {label!r}, which "
                    "is not on a full and even grid. Pass the design's distributions. For a plain "
                    "table of runs, use a given-data measure such as Delta."
                )
            marginals.append(stats.uniform(levels[0], levels[-1] - levels[0]))
        return read_distributions(marginals, table)

    def follows(self, inputs: Inputs, design: Design) -> bool:
        """A grid does not, and nothing here relies on it. But it should span each input's range."""
        joint = inputs.joint
        spans = np.ptp(joint.to_unit(design.rows()), axis=0)
        narrow = (spans < _NARROW_SPAN) & [not marginal.has_atoms for marginal in joint.marginals]
        if design.n_base >= _FEWEST_POINTS and narrow.any():
            refuse(
                "wrong_distribution",
                f"X covers little of the given distribution of {first_few(joint.labels[narrow])}, "
                "so the effects are on another scale. Pass the distributions that the design was "
                "made with.",
                columns=joint.labels[narrow],
            )
        return False

    def read(self, inputs: Inputs, X: Array) -> Design:
        readers: list[Callable[[Array], Design]] = [
            partial(read_chains, factor_of=inputs.factor_of),
            radial_reader(inputs.factor_of),
        ]
        return read_any(X, "Morris", [(inputs.n_factors + 1, read) for read in readers])
