"""Designs for dependent inputs, which redraw some columns given the others.

On normal scores with precision P, A's columns S are redrawn from B by keeping A's other columns
and taking B's residuals: (P z)[S] = (P B)[S]. The row then has the inputs' joint distribution.
"""

from dataclasses import dataclass

import numpy as np

from ..core import Array, items_per_chunk, spans
from ..distributions import Joint, multiply_rows, normal_scores
from ._design import ChainDesign, Design


def draw_pair(joint: Joint, points: Array) -> tuple[Array, Array]:
    """Two independent samples of the normal scores, from the first 2k uniform numbers."""
    k = len(joint)
    white = normal_scores(points[:, : 2 * k])
    return joint.correlate(white[:, :k]), joint.correlate(white[:, k:])


def _values(joint: Joint, A: Array, scores: Array, moved: Array) -> Array:
    """Blocks with the values of `scores` where `moved`, and exactly A's values elsewhere."""
    blocks = np.repeat(A[:, None], scores.shape[1], axis=1)
    moved = np.broadcast_to(moved, blocks.shape)
    for j, marginal in enumerate(joint.marginals):
        blocks[..., j][moved[..., j]] = marginal.from_normal(scores[..., j][moved[..., j]])
    return blocks


@dataclass(frozen=True)
class Move:
    """Add (B - A)[source] @ weights to A[target]."""

    source: Array
    target: Array
    weights: Array


def correlated_move(joint: Joint, columns: Array) -> Move:
    """Take these columns from B, with all that the others owe to them (Most 2012, eq. 27)."""
    correlation = joint.normal_correlation[columns]
    target = np.flatnonzero(correlation.any(axis=0))
    return Move(columns, target, np.linalg.solve(correlation[:, columns], correlation[:, target]))


def uncorrelated_move(joint: Joint, columns: Array) -> Move:
    """Take from B only what the others leave open about these columns (Most 2012, eq. 31)."""
    precision = joint.precision[columns]
    source = np.flatnonzero(precision.any(axis=0))
    return Move(source, columns, np.linalg.solve(precision[:, columns], precision[:, source]).T)


@dataclass(frozen=True)
class MoveDesign(Design):
    """A, one row for each move, and B."""

    joint: Joint
    scores: tuple[Array, Array]
    moves: list[Move]

    @property
    def block_size(self) -> int:
        return len(self.moves) + 2

    def blocks(self, span: slice) -> Array:
        start, end = (scores[span] for scores in self.scores)
        scores = np.repeat(start[:, None], self.block_size, axis=1)
        moved = np.zeros(scores.shape[1:], dtype=bool)
        difference = end - start
        for row, move in enumerate(self.moves, start=1):
            scores[:, row, move.target] += multiply_rows(difference[:, move.source], move.weights)
            moved[row, move.target] = True
        scores[:, -1], moved[-1] = end, True
        return _values(self.joint, self.A[span], scores, moved)


def chain_roots(correlation: Array, steps: Array) -> tuple[Array, Array]:
    """For each chain, its columns from the last moved to the first, and their Cholesky factor.

    In that order, the columns that have moved are a tail, which only the tail of the whitened
    scores affects.
    """
    order = np.argsort(-steps, axis=1, kind="stable")
    return order, np.linalg.cholesky(correlation[order[:, :, None], order[:, None]])


@dataclass(frozen=True)
class ConditionalChains(ChainDesign):
    """A walk from A to B on which the columns moved so far are redrawn given the rest."""

    joint: Joint
    scores: tuple[Array, Array]

    def blocks(self, span: slice) -> Array:
        start, end = (scores[span] for scores in self.scores)
        moved, linked = self.moved(span), self.joint.dependent
        order, roots = chain_roots(self.joint.normal_correlation, self.steps[span])
        white = np.linalg.solve(roots, np.take_along_axis(end - start, order, axis=1)[..., None])
        taken = np.take_along_axis(moved, order[:, None], axis=2) * white.swapaxes(1, 2)
        shifts = np.take_along_axis(taken @ roots.swapaxes(1, 2), order.argsort()[:, None], axis=2)
        # A column that depends on no other must keep one value, to the last bit.
        blocks = _values(self.joint, self.A[span], start[:, None] + shifts, moved & linked)
        return np.where(moved & ~linked, self.B[span, None], blocks)


@dataclass(frozen=True)
class StoredChains(ChainDesign):
    """Such walks, made elsewhere."""

    stored: Array

    def blocks(self, span: slice) -> Array:
        return self.stored[span].copy()


def _score_ranges(joint: Joint, X: Array) -> tuple[Array, Array]:
    """The middle and half width of the scores that can have given each value."""
    middle, radius = np.empty(X.shape), np.empty(X.shape)
    for j, marginal in enumerate(joint.marginals):
        lowest, highest = marginal.quantile_range(X[..., j])
        low, high = normal_scores(lowest - 1e-12), normal_scores(highest + 1e-12)
        middle[..., j], radius[..., j] = (high + low) / 2, (high - low) / 2 + 1e-7
    return middle, radius


def are_redrawn(joint: Joint, blocks: Array, moved: Array, backward: Array | bool = False) -> Array:
    """Whether, in each block, every row is A with the columns `moved` redrawn from B.

    In the rows marked `backward`, A and B swap their parts.
    """
    fits = np.empty(len(blocks), dtype=bool)
    discrete = np.array([marginal.discrete for marginal in joint.marginals])
    moved = np.broadcast_to(moved, blocks.shape)
    backward = np.broadcast_to(backward, blocks.shape[1])
    kept, source = np.where(backward, -1, 0), np.where(backward, 0, -1)
    for span in spans(len(blocks), items_per_chunk(4 * blocks[0].nbytes)):
        middle, radius = _score_ranges(joint, blocks[span])
        residual = np.abs((middle - middle[:, source]) @ joint.precision)
        redrawn = residual <= (radius + radius[:, source]) @ np.abs(joint.precision)
        same = np.abs(middle - middle[:, kept]) <= radius + radius[:, kept]
        # Neighbouring discrete values have touching ranges, so they are compared as they are.
        rows = blocks[span]
        same &= ~discrete | (rows == rows[:, kept])
        redrawn &= ~discrete | joint.dependent | (rows == rows[:, source])
        fits[span] = np.where(moved[span], redrawn, same).all(axis=(1, 2))
    return fits
