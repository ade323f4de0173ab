"""Recognise the design in rows that were run elsewhere, or refuse them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..core import Array, Table, check_choice, first_few
from ..distributions import Joint, is_learned, read_distributions
from ._design import ChainDesign, Design, MaskDesign, PairDesign
from ._diagnostics import check_independence, check_pairs
from ._inputs import Inputs
from ._scheme import Scheme

Read = TypeVar("Read")


def read_design(scheme: Scheme, table: Table, distributions: Any) -> tuple[Inputs, Design, Any]:
    """The inputs and the design behind a table's rows, and the rows' order in the design."""
    takes_missing = isinstance(distributions, Joint) and any(
        marginal.missing_value is not None for marginal in distributions.marginals
    )
    suspects = [j for j in table.suspect_columns() if not np.isfinite(table.column(j)).all()]
    if suspects and not takes_missing:
        raise ValueError(
            f"The design holds NaN or inf in {first_few(table.labels[suspects])}. Keep a "
            "failed run's inputs, and give NaN as its output. make_design() gives finite "
            "rows for unbounded inputs too."
        )
    if is_learned(distributions):
        check_choice("distributions", distributions, (None, "independent"))
        joint = scheme.learn_marginals(table)
    else:  # The design's columns follow the order of the distributions, not that of X.
        joint = read_distributions(distributions)
        names = joint.aligned(table.names, table.n_columns).names
        if joint.names is None:
            joint = replace(joint, names=names)
        elif names is not None and list(names) != list(joint.names):
            table = table.part([list(names).index(name) for name in joint.names])
    inputs, rows = scheme.inputs(joint), joint.encode(table)
    design, order = _read_in_any_layout(scheme, inputs, rows)
    joint.check_support(rows)
    if scheme.independent_pairs and isinstance(design, PairDesign):
        check_pairs(design.A, design.B, joint.labels)
    if not isinstance(distributions, str):
        check_independence(inputs, design.A)
    return inputs, design, order


def _unstackings(n_rows: int, n_factors: int) -> Iterator[Array]:
    """The orders that make blocks of whole samples which follow each other.

    OpenTURNS and R stack A, B and then the mixed samples. Others put B last.
    """
    for n_samples in (n_factors + 2, 2 * n_factors + 2):
        if n_rows % n_samples == 0:
            stacks = np.arange(n_rows).reshape(n_samples, -1)
            yield stacks[[0, *range(2, n_samples), 1]].T.ravel()
            yield stacks.T.ravel()


def _read_in_any_layout(scheme: Scheme, inputs: Inputs, rows: Array) -> tuple[Design, Any]:
    try:
        return scheme.read(inputs, rows), slice(None)
    except ValueError:
        for order in _unstackings(len(rows), inputs.n_factors):
            with suppress(ValueError):
                return scheme.read(inputs, rows[order]), order
        raise


# What the schemes use to read their blocks


class Mismatch(Exception):
    """The rows are not the design that was tried. `share` of them do not fit."""

    def __init__(self, reason: str, share: float = 1.0) -> None:
        super().__init__(reason)
        self.share = share


def require_blocks(fits: Array, block_size: int) -> None:
    """Refuse the rows unless every block fits."""
    broken = np.flatnonzero(~fits)
    if len(broken):
        raise Mismatch(
            f"{len(broken)} of its {len(fits)} blocks of {block_size} rows do not fit (those from "
            f"rows {first_few(broken * block_size, 3)})",
            0.99 * len(broken) / len(fits),
        )


def read_any(X: Array, name: str, layouts: Sequence[tuple[int, Callable[[Array], Read]]]) -> Read:
    """The first reading that fits. A layout is a block size, and a reader of such blocks."""
    faults = []
    for block_size, read in layouts:
        try:
            if len(X) % block_size:
                raise Mismatch(f"its {len(X)} rows are not whole blocks of {block_size}")
            return read(X.reshape(-1, block_size, X.shape[1]))
        except Mismatch as fault:
            faults.append(fault)
    raise ValueError(
        f"X is not a {name} design for these inputs: {min(faults, key=lambda f: f.share)}. Keep "
        "the rows of make_design() in their order, with the same distributions and feature_groups. "
        "Whole blocks may be missing; for one failed run, keep its row and give NaN as its output. "
        "For a plain table of runs, use "
        'model="auto" (--method sample), or a given-data measure such as Delta.'
    )


def _two_levels(blocks: Array) -> tuple[Array, Array, Array]:
    """A, the first other value of each column in each block, and where the rows leave A."""
    differs = blocks != blocks[:, :1]
    B = np.take_along_axis(blocks, differs.argmax(axis=1)[:, None], axis=1)[:, 0]
    return blocks[:, 0].copy(), B, differs


def _by_factor(by_column: Array, factor_of: Array, combine: np.ufunc) -> Array:
    order = np.argsort(factor_of, kind="stable")
    starts = np.flatnonzero(np.diff(factor_of[order], prepend=-1))
    return combine.reduceat(by_column[..., order], starts, axis=-1)


def read_masks(blocks: Array, factor_of: Array, complete: Callable[[Array], Array]) -> MaskDesign:
    """Read blocks that all mix two points in the same way.

    `complete` gets the factors that most blocks change in each row, and returns the design's
    patterns. It has to fill in a factor that never changes, as a constant does not.
    """
    A, B, differs = _two_levels(blocks)
    seen = 2 * differs.sum(axis=0) > (A != B).sum(axis=0)
    masks = complete(_by_factor(seen, factor_of, np.logical_or))[:, factor_of]
    fits: Any = np.where(masks, blocks == B[:, None], ~differs).all(axis=(1, 2))
    require_blocks(fits, len(masks))
    _require_change(A, B)
    return MaskDesign(A, B, masks)


def _require_change(A: Array, B: Array) -> None:
    """A column that varies between the blocks must vary within them, or it would score 0."""
    still = np.flatnonzero((A == B).all(axis=0))
    n_unusual = (A[:, still] != np.sort(A[:, still], axis=0)[len(A) // 2]).sum(axis=0)
    # With fewer unusual values, a nearly constant column may stay still by chance.
    idle = still[n_unusual >= 4]
    if len(idle):
        raise Mismatch(f"column(s) {first_few(idle)} never change within a block")


def _distinct_steps(first_change: Array) -> Array:
    """Give each factor its own row, from 1 up. One that did not change takes a row left over."""
    n, n_factors = first_change.shape
    changed = first_change <= n_factors
    taken = np.zeros((n, n_factors + 2), dtype=bool)
    np.put_along_axis(taken, first_change, True, axis=1)
    left_over = 1 + np.argsort(taken[:, 1:-1], axis=1, kind="stable")
    order = np.argsort(changed, axis=1, kind="stable")
    spare = np.take_along_axis(left_over, order.argsort(axis=1), axis=1)
    # Ranking parts two factors that changed in one row, so that such a block will not fit.
    return 1 + np.where(changed, first_change, spare).argsort(axis=1).argsort(axis=1)


def one_at_a_time(seen: Array) -> Array:
    """The patterns of A and one row a factor, in the order that `seen` shows."""
    n_factors = seen.shape[1]
    changes = seen[1 : n_factors + 1]
    first = np.where(changes.any(axis=0), 1 + changes.argmax(axis=0), n_factors + 1)
    return np.arange(n_factors + 1)[:, None] == _distinct_steps(first[None])[0]


def read_steps(blocks: Array, factor_of: Array, is_used: Array | bool = True) -> Array:
    """The row at which each column's factor first changes, in the columns that are used."""
    differs = (blocks != blocks[:, :1]) & is_used
    first = np.where(differs.any(axis=1), differs.argmax(axis=1), blocks.shape[1])
    return _distinct_steps(_by_factor(first, factor_of, np.minimum))[:, factor_of]


def read_chains(blocks: Array, factor_of: Array) -> ChainDesign:
    """Read blocks that change one more factor in each row."""
    design = ChainDesign(blocks[:, 0].copy(), blocks[:, -1].copy(), read_steps(blocks, factor_of))
    moved = design.moved(slice(None))
    fits = np.where(moved, blocks == blocks[:, -1:], blocks == blocks[:, :1]).all(axis=(1, 2))
    require_blocks(fits, blocks.shape[1])
    _require_change(design.A, design.B)
    return design


def two_level_length(X: Array, most: int) -> int:
    """The number of leading rows in which no column takes a third value."""
    _, B, differs = _two_levels(X[None, : most + 1])
    third = (differs[0] & (X[: most + 1] != B)).any(axis=1)
    return int(third.argmax()) if third.any() else min(len(X), most)


def radial_reader(factor_of: Array) -> Callable[[Array], MaskDesign]:
    """Reads blocks that change each factor in turn, always from the first row."""
    return partial(read_masks, factor_of=factor_of, complete=one_at_a_time)
