"""Join results to the rows that were run."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..core import Array, first_few
from ._pairing import counting_doubt
from ._runs import column_of, input_column
from .tables import Sheet, folded

# How far a repeated input may be from the design's. A judgement: loose enough for a solver that
# prints few digits, and tight enough to tell another design.
_SLACK_OF_RANGE, _SLACK_OF_VALUE = 0.02, 1e-4


def _differences(results: Sheet, name: str, marginal: Any, planned: Array) -> tuple[Array, Array]:
    """Where the results' copy of an input is not the design's: clearly, and slightly."""
    run, none = input_column(results, name, marginal), np.zeros(len(planned), dtype=bool)
    if planned.dtype.kind == "O":
        return (run != planned) & np.isin(run.astype(str), planned.astype(str)), none
    if run.dtype.kind not in "iuf":
        return none, none
    gaps, sizes = np.abs(run - planned), np.abs(planned)
    has_all_digits = (
        run.dtype.kind == "f" and np.median([len(repr(value)) for value in run[:100].tolist()]) > 10
    )
    clear = gaps > _SLACK_OF_RANGE * np.ptp(planned) + _SLACK_OF_VALUE * sizes
    return clear, (gaps > 1e-6 * (sizes + np.ptp(planned))) & has_all_digits


def repeated_inputs(results: Sheet, inputs: Collection[str]) -> dict[str, str]:
    """The results' name for each input that they repeat.

    Another letter case counts only if all are there, as an output t may go with an input T.
    """
    names = {folded(name): name for name in results.names}
    exact = {name: column_of(name) for name in inputs if column_of(name) in results.names}
    if all(folded(name) in names for name in inputs):
        return {name: names[folded(name)] for name in inputs} | exact
    return exact


def compare_inputs(
    results: Sheet, marginals: Mapping[str, Any], planned: Mapping[str, Array], ids: Array
) -> list[str]:
    """Results that repeat the inputs show whether they belong to this design."""
    remedy, moved = "Pass the design from which these results were made.", []
    for name in repeated_inputs(results, marginals):
        clear, slight = _differences(results, name, marginals[name], planned[name])
        if clear.any():
            raise ValueError(
                f"Run {ids[clear][0]} has another {name!r} in {results.path} than in the design. "
                + remedy
            )
        if slight.any():
            moved.append(name)
    if not moved:
        return []
    return [
        f"The results were run with slightly other values of {first_few(moved)} than the design "
        f"has, so the design may have changed since. {remedy}"
    ]


def join_results(
    results: Sheet,
    targets: Sequence[str],
    ids: Array,
    given: Array,
    design: Mapping[str, Array],
    marginals: Mapping[str, Any],
) -> tuple[dict[str, Array], list[str], list[str]]:
    """Each target in the design's order, with NaN where there is no result; notes; and doubts.

    `ids` are the design's, and `given` those of the results' rows.
    """
    if len(unknown := np.setdiff1d(given, ids)):
        from_one = unknown.tolist() == [ids[-1] + 1] and ids[0] not in given
        raise ValueError(
            f"{results.path} has {len(unknown)} run id(s) that the design lacks: "
            f"{first_few(unknown)}. Pass the design from which these results were made"
            + (f", or count the runs from {ids[0]}, as the design does." if from_one else ".")
        )
    places = np.searchsorted(ids, given)
    planned = {name: values[places] for name, values in design.items()}
    outputs, notes, doubts = {}, [], compare_inputs(results, marginals, planned, given)
    for name in targets:
        if (values := results.column(name)).dtype.kind not in "biuf":
            raise ValueError(
                f"Column {name!r} of {results.path} holds text, not results. Name the outputs "
                f"with --target, or pass --exclude {name!r}."
            )
        values = np.where(np.isfinite(values), values, np.nan)  # an overflow is a failed run
        lowest, highest = np.full((2, len(ids)), np.nan)
        np.fmin.at(lowest, places, values)
        np.fmax.at(highest, places, values)
        if len(torn := ids[lowest < highest]):
            raise ValueError(
                f"{results.path} repeats the run ids {first_few(torn)} with different values of "
                f"{name!r}. Keep one result for each."
            )
        outputs[name] = lowest
    counts = np.bincount(places, minlength=len(ids))
    if len(missing := ids[counts == 0]):
        notes.append(
            f"{len(missing)} run id(s) are missing from the results: {first_few(missing)}."
        )
    if len(repeated := ids[counts > 1]):
        notes.append(
            f"{len(repeated)} run id(s) are repeated in the results, and count once: "
            f"{first_few(repeated)}."
        )
    return outputs, notes, doubts + counting_doubt(ids.tolist(), given.tolist())
