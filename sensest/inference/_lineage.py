"""Which columns of X a pipeline's measured columns stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.preprocessing import FunctionTransformer

from ..core import (
    Array,
    Nesting,
    Table,
    as_frame,
    collect_warnings,
    count_rows,
    default_names,
    read_table,
    take_rows,
)


@dataclass(frozen=True)
class Lineage:
    """The names of the results' columns.

    `order` gives the measured column that stands for each column of X. It is None if the pipeline
    makes new columns, or says that it selects or moves them: the results are then for its outputs.
    """

    names: Array
    order: Array | None


def trace_columns(steps: Sequence[Any], X: Any, given: Array, n_measured: int) -> Lineage:
    """Take a step's word for its columns, and try out a step that gives none."""
    names = declared = given
    for number, step in enumerate(steps):
        own = _declared_names(step, names)
        if own is not None:
            declared = _declared_names(step, declared) if len(declared) == len(names) else own
        # "one-to-one" is often set on a function only to make the names pass through.
        if own is None or (isinstance(step, FunctionTransformer) and list(own) == list(names)):
            inputs = Nesting(None, tuple(steps[:number])).transform(X)
            own = _tried_names(step, inputs, names, own)
        names = own
    if len(names) != n_measured:
        return Lineage(default_names(n_measured, "z"), None)
    if list(declared) == list(given) and sorted(names) == sorted(given):
        place = {name: j for j, name in enumerate(names)}
        return Lineage(given, np.array([place[name] for name in given]))
    return Lineage(np.asarray(names, dtype=object), None)


def _declared_names(step: Any, names: Array) -> Any:
    try:
        return step.get_feature_names_out(getattr(step, "feature_names_in_", names))
    except AttributeError:  # it has no such method, or a part of it has none
        return None


def _tried_names(step: Any, X: Any, names: Array, declared: Array | None) -> Array:
    with collect_warnings():
        whole = read_table(step.transform(X))
        try:
            with np.errstate(all="ignore"):
                sources = _source_columns(step, X, whole, len(names))
        except Exception:  # a step may refuse rows that are put together from two others
            sources = None
    if sources is not None:
        return names[sources]
    if declared is not None:
        return declared
    return default_names(whole.n_columns, "z") if whole.names is None else whole.names


def _source_columns(step: Any, X: Any, whole: Table, n_columns: int) -> Array | None:
    """For each output, the one column that it reads; None if any reads several, or two share one.

    The columns whose number has a certain bit are changed, and then the others. An output that
    reads one column changes in exactly one of the two trials, which gives that bit of its number.
    """
    numbers, sources = np.arange(n_columns), np.zeros(whole.n_columns, dtype=np.intp)
    for bit in range(max(1, (n_columns - 1).bit_length())):
        has_bit = (numbers >> bit & 1).astype(bool)
        changed, others = (
            _changed_columns(whole, read_table(step.transform(_rolled(X, columns))))
            for columns in (has_bit, ~has_bit)
        )
        if (changed & others).any():
            return None
        sources |= changed << bit
    constant = ~(changed | others)
    spare = np.setdiff1d(numbers, sources[~constant])
    if len(spare) < constant.sum():
        return None
    sources[constant] = spare[: constant.sum()]
    return sources if len(set(sources)) == len(sources) and sources.max() < n_columns else None


def _changed_columns(before: Table, after: Table) -> Array:
    pairs = ((before.column(j), after.column(j)) for j in range(before.n_columns))
    return np.array([not np.array_equal(*pair, equal_nan=True) for pair in pairs])


def _rolled(X: Any, columns: Array) -> Any:
    """X with these columns moved down by a row, which changes any that is not constant."""
    rows = np.arange(count_rows(X))
    same, moved = take_rows(X, rows), take_rows(X, np.roll(rows, 1))
    if (frame := as_frame(same)) is None:
        return np.where(columns, moved, same)
    others = as_frame(moved)
    return frame.with_columns([others[:, j] for j in np.flatnonzero(columns).tolist()]).to_native()
