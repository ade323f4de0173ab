"""The designs of the variance-based measures, whose blocks mix two independent samples.

A and B are the two samples. AB_i is A with factor i taken from B, and BA_i is the reverse.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core import Array, first_few
from ._conditional import (
    ConditionalChains,
    MoveDesign,
    StoredChains,
    are_redrawn,
    correlated_move,
    draw_pair,
    uncorrelated_move,
)
from ._covers import as_bits, as_patterns, check_factor_count, read_patterns, uncovered_sets
from ._design import ChainDesign, Design, MaskDesign, StoredDesign, radial_masks, random_steps
from ._inputs import Inputs
from ._precomputed import (
    Mismatch,
    one_at_a_time,
    read_any,
    read_chains,
    read_masks,
    read_steps,
    require_blocks,
    two_level_length,
)
from ._scheme import Draw, Scheme


def _saltelli_masks(radial: Array, second_order: bool) -> Array:
    """From the masks of A and AB_1..AB_k: those, BA_1..BA_k if wanted, and B."""
    if second_order:
        return np.vstack([radial, ~radial[1:], ~radial[:1]])
    return np.vstack([radial, ~radial[:1]])


def _read_independent(blocks: Array, factor_of: Array, second_order: bool) -> Design:
    return read_masks(
        blocks, factor_of, lambda seen: _saltelli_masks(one_at_a_time(seen), second_order)
    )


def _read_dependent(blocks: Array, inputs: Inputs) -> Design:
    # A correlated row is B with everything but its factor redrawn from A.
    radial, n_factors = radial_masks(inputs.factor_of), inputs.n_factors
    moved = np.vstack([radial[:1], ~radial[1:], radial[1:], ~radial[:1]])
    backward = np.isin(np.arange(len(moved)), np.arange(1, n_factors + 1))
    require_blocks(are_redrawn(inputs.joint, blocks, moved, backward), len(moved))
    return StoredDesign(blocks[:, 0], blocks)


@dataclass(frozen=True, kw_only=True)
class SobolScheme(Scheme):
    """A, a row for each factor (two under dependence or for pairs), and B."""

    independent_pairs = True

    second_order: bool

    @property
    def needs_independence(self) -> str | None:
        return "second_order=True" if self.second_order else None

    def block_size(self, inputs: Inputs) -> int:
        return inputs.n_factors * (2 if self.second_order or inputs.linked_columns else 1) + 2

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        joint = inputs.joint
        points = draw(2 * len(joint))
        if not inputs.linked_columns:
            masks = _saltelli_masks(radial_masks(inputs.factor_of), bool(self.second_order))
            return MaskDesign(*inputs.sample_pair(points), masks)
        scores = draw_pair(joint, points)
        moves = [
            move(joint, np.array(columns))
            for move in (correlated_move, uncorrelated_move)
            for columns in inputs.factors.values()
        ]
        return MoveDesign(joint.from_normal(scores[0]), joint, scores, moves)

    def read(self, inputs: Inputs, X: Array) -> Design:
        k = inputs.n_factors
        if inputs.linked_columns:
            return read_any(X, "Sobol'", [(2 * k + 2, partial(_read_dependent, inputs=inputs))])
        read = partial(_read_independent, factor_of=inputs.factor_of)
        layouts = [(2 * k + 2, partial(read, second_order=True))]
        if self.second_order:
            return read_any(X, "second-order Sobol'", layouts)
        return read_any(X, "Sobol'", [(k + 2, partial(read, second_order=False)), *layouts])


@dataclass(frozen=True, kw_only=True)
class NestedScheme(Scheme):
    """A, and then A with the first factor of `order` redrawn given the rest, the first two, ..."""

    independent_pairs = True

    order: Sequence[int]

    def block_size(self, inputs: Inputs) -> int:
        return inputs.n_factors + 1

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        joint, points = inputs.joint, draw(2 * len(inputs.joint))
        masks = np.arange(inputs.n_factors + 1)[:, None] > np.argsort(self.order)[inputs.factor_of]
        if not inputs.linked_columns:
            return MaskDesign(*inputs.sample_pair(points), masks)
        scores = draw_pair(joint, points)
        moves = [uncorrelated_move(joint, np.flatnonzero(mask)) for mask in masks[1:-1]]
        return MoveDesign(joint.from_normal(scores[0]), joint, scores, moves)


def _observed_patterns(seen: Array) -> Array:
    """Take the patterns as they are seen, if they are enough for the factors that change."""
    changing = seen[:, seen.any(axis=0)]
    if len(uncovered_sets(as_patterns(changing), changing.shape[1])) or len(seen) < 2:
        raise Mismatch(f"no two rows of a block of {len(seen)} differ in some sets of factors")
    return seen


@dataclass(frozen=True, kw_only=True)
class DecompositionScheme(Scheme):
    """Rows whose pairs differ in every set of factors. `patterns` is the `blocks` option."""

    independent_pairs = True

    patterns: Any

    @property
    def needs_independence(self) -> str:
        return "SobolDecomposition"

    def adapt(self, inputs: Inputs) -> Inputs:
        check_factor_count(inputs.n_factors)
        return inputs

    def _masks(self, inputs: Inputs) -> Array:
        """One row a pattern. The first is A, since swapping a column of A and B changes nothing."""
        patterns = read_patterns(self.patterns, inputs.n_factors)
        return as_bits(patterns ^ patterns[0], inputs.n_factors)

    def block_size(self, inputs: Inputs) -> int:
        return len(self._masks(inputs))

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        masks = self._masks(inputs)[:, inputs.factor_of]
        return MaskDesign(*inputs.sample_pair(draw(2 * len(inputs.joint))), masks)

    def read(self, inputs: Inputs, X: Array) -> Design:
        expected, read = self._masks(inputs), partial(read_masks, factor_of=inputs.factor_of)
        layouts = [
            (len(expected), partial(read, complete=lambda _: expected)),
            (two_level_length(X, 2**inputs.n_factors), partial(read, complete=_observed_patterns)),
        ]
        return read_any(X, "SobolDecomposition", layouts)


def _columns_marking_steps(inputs: Inputs) -> Array:
    """The columns whose first change marks their factor's step, in a design for linked inputs.

    A discrete column may keep its value at its own step, and change at a later one. One such
    factor takes the step that is left over; more cannot be told apart.
    """
    joint = inputs.joint
    smooth = np.array([not marginal.has_atoms for marginal in joint.marginals])
    stepwise = ~np.isin(inputs.factor_of, inputs.factor_of[smooth])
    if not (stepwise & joint.dependent).any():
        return smooth | ~joint.dependent
    if len(set(inputs.factor_of[stepwise])) > 1:
        raise ValueError(
            f"The rows of a precomputed design would not show in which order the discrete inputs "
            f"{first_few(joint.labels[stepwise])} were redrawn, as some depend on other inputs. "
            "Join them in one of the feature_groups, pass the model as a function, or use Sobol."
        )
    return smooth


def _read_dependent_chains(blocks: Array, inputs: Inputs) -> Design:
    steps = read_steps(blocks, inputs.factor_of, _columns_marking_steps(inputs))
    design = StoredChains(blocks[:, 0], blocks[:, -1], steps, blocks)
    require_blocks(are_redrawn(inputs.joint, blocks, design.moved(slice(None))), blocks.shape[1])
    return design


@dataclass(frozen=True, kw_only=True)
class ShapleyScheme(Scheme):
    """Walks from A to B that redraw one more factor at each step."""

    independent_pairs = True

    precomputed: bool

    def adapt(self, inputs: Inputs) -> Inputs:
        if self.precomputed and inputs.linked_columns:
            _columns_marking_steps(inputs)  # This refuses what could not be read after the runs.
        return inputs

    def block_size(self, inputs: Inputs) -> int:
        return inputs.n_factors + 1

    def build(self, inputs: Inputs, draw: Draw) -> Design:
        joint = inputs.joint
        pairs, orders = np.hsplit(draw(2 * len(joint) + inputs.n_factors), [2 * len(joint)])
        steps = random_steps(orders, inputs.factor_of)
        if not inputs.linked_columns:
            return ChainDesign(*inputs.sample_pair(pairs), steps)
        scores = draw_pair(joint, pairs)
        A, B = map(joint.from_normal, scores)
        return ConditionalChains(A, B, steps, joint, scores)

    def read(self, inputs: Inputs, X: Array) -> Design:
        def read(blocks: Array) -> Design:
            if inputs.linked_columns:
                return _read_dependent_chains(blocks, inputs)
            return read_chains(blocks, inputs.factor_of)

        return read_any(X, "ShapleyEffects", [(inputs.n_factors + 1, read)])
