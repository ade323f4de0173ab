"""Numbers that stand for a failed run or a missing value."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data import Column, Outputs, Table, Variable
from ..utils import Array, first_few, is_ignored, refuse, warn

# By custom: -1, -9, 99, -999.9, 9999 and so on, their siblings such as -9998 and -888, the null of
# well logs, and the ends of integers.
_CUSTOMARY = re.compile(
    r"-1|-9|-?99+(\.9+)?|(-|9)99+[78]|-(\d)\3\3+|-999\.25|-32768|-?32767|65535|-?214748364[78]"
)
# The commonest of them are also looked for among an output's other values.
_COMMONEST = (-1.0, -999.0, -9999.0)
# A gap at a clipped end exceeds the span of the next 10 values once in 2**9 samples.
_NEIGHBOURS = 10
# How many ranges of the other values away a customary code is clearly one, and any other number.
_CLEAR, _FAR = 3, 1e4
# Counts reach 99 by themselves, so one row or a few levels need a code of three digits.
_UNMISTAKABLE = 999
# Two equal values may be one repeated run. Three, among values that hardly tie, are not.
_FEWEST_REPEATS, _DISTINCT = 3, 0.95


def without_failure_codes(outputs: Outputs, nan_policy: str) -> Outputs:
    """The outputs with NaN for any code of a failed run, which `nan_policy="raise"` refuses."""
    if is_ignored("failure_code"):
        return outputs
    numeric = {j: y.values for j, y in enumerate(outputs.variables) if not y.categorical}
    cleaned = _without_codes(numeric, are_outputs=True)
    if not cleaned:
        return outputs
    names = outputs.names[list(cleaned)]
    where = "y" if len(outputs.names) == 1 else f"the output(s) {first_few(names)}"
    found = _describe([numeric[j] for j in cleaned], list(cleaned.values()), where)
    found += ", which looks like a code for a failed run."
    if nan_policy == "raise":
        remedy = 'Pass nan_policy="omit" to leave those runs out.'
        refuse("failure_code", f"{found} {remedy}", outputs=names)
    warn("failure_code", f"{found} Those runs are left out.", "corrected", outputs=names)
    variables = [
        Variable(cleaned[j]) if j in cleaned else y for j, y in enumerate(outputs.variables)
    ]
    return replace(outputs, variables=variables)


def inputs_without_codes(table: Table, nan_policy: str) -> Table:
    """The table with NaN for any code of a missing value, which `nan_policy="raise"` refuses."""
    cleaned, found = _codes_of_inputs(table)
    if not cleaned:
        return table
    names = table.labels[list(cleaned)]
    if nan_policy == "raise":
        remedy = 'Pass nan_policy="omit" to leave those values out.'
        refuse("failure_code", f"{found} {remedy}", columns=names)
    warn("failure_code", f"{found} It is read as a gap.", "corrected", columns=names)
    return table.with_columns({j: Column(values) for j, values in cleaned.items()})


def refuse_codes(table: Table) -> None:
    """For inputs that are about to be transformed, after which no code could be told."""
    cleaned, found = _codes_of_inputs(table)
    if cleaned:
        remedy = "The pipeline's steps would hide it, so put NaN in its place."
        refuse("failure_code", f"{found} {remedy}", columns=table.labels[list(cleaned)])


def _codes_of_inputs(table: Table) -> tuple[dict[int, Array], str]:
    """The columns that hold codes, with NaN in their place, and a sentence on them."""
    if is_ignored("failure_code") or table.is_sparse:
        return {}, ""
    suspects = np.flatnonzero(_may_be_code(table.extremes()).any(axis=0)).tolist()
    numeric = {j: table.column(j) for j in suspects if table.levels(j) is None}
    cleaned = _without_codes(numeric, are_outputs=False)
    if not cleaned:
        return {}, ""
    where = f"the input(s) {first_few(table.labels[list(cleaned)])}"
    found = _describe([numeric[j] for j in cleaned], list(cleaned.values()), where)
    return cleaned, f"{found}, which looks like a code for a missing value."


def _describe(given: Sequence[Array], cleaned: Sequence[Array], where: str) -> str:
    coded = [np.isnan(new) & ~np.isnan(old) for old, new in zip(given, cleaned, strict=True)]
    codes = np.unique(np.concatenate([x[rows] for x, rows in zip(given, coded, strict=True)]))
    listed = " or ".join(map(_as_text, codes.tolist()))
    count = np.any(coded, axis=0).sum()
    return f"{count:,} of {len(given[0]):,} rows have the value {listed} in {where}"


def _as_text(value: float) -> str:
    """A fraction has the digits of single precision."""
    is_exact = float(value).is_integer() and abs(value) < 2**53
    return f"{value:.0f}" if is_exact else f"{value:.7g}"


def _is_customary(value: float) -> bool:
    return _CUSTOMARY.fullmatch(_as_text(value)) is not None


def _may_be_code(values: Array) -> Array:
    """A quick first look, which most columns' extremes fail. A code is never 0."""
    is_large = np.isfinite(values) & (np.abs(values) >= 99)
    return is_large | (values == -1) | (values == -9)


def _without_codes(columns: dict[int, Array], *, are_outputs: bool) -> dict[int, Array]:
    """Those of the columns that hold codes, with NaN in their place."""
    current, changed = list(columns.values()), set()
    for j in range(len(current)):
        while True:
            code = _find_code(current[j], current if are_outputs else [])
            if code is None:
                break
            # A run that failed did so in every output, also where the code does not stand out.
            coded = current[j] == code
            for k in range(len(current)) if are_outputs else [j]:
                if (current[k][coded] == code).all():
                    current[k] = np.where(coded, np.nan, current[k])
                    changed.add(k)
    return {number: current[j] for j, number in enumerate(columns) if j in changed}


def _find_code(values: Array, outputs: Sequence[Array]) -> float | None:
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)], dtype=float)
    inside = [code for code in _COMMONEST if outputs and ends[0] < code < ends[1]]
    for code in (*ends[_may_be_code(ends)].tolist(), *inside):
        if not (code.is_integer() or _is_customary(code)):
            continue
        count = int(np.count_nonzero(values == code))
        if count and (_fills_rows(outputs, code) or _stands_out(values, code, count)):
            return code
    return None


def _stands_out(values: Array, code: float, count: int) -> bool:
    is_customary = _is_customary(code)
    if not is_customary and count < 2:
        return False
    others = values[np.isfinite(values) & (values != code)]
    levels = np.unique(others).astype(float)
    # A second code must not hide the first.
    for end in (levels[:_NEIGHBOURS], levels[-_NEIGHBOURS:]):
        siblings = [value for value in end.tolist() if abs(value) > 99 and _is_customary(value)]
        levels = levels[~np.isin(levels, siblings)]
    if len(levels) < 2:
        return False
    if levels[0] < code < levels[-1]:
        are_distinct = len(levels) >= max(_NEIGHBOURS, _DISTINCT * len(others))
        return are_distinct and count >= _FEWEST_REPEATS
    nearest = (levels if code < levels[0] else levels[::-1]).tolist()
    gap = abs(nearest[0] - code)
    span, width = abs(nearest[:_NEIGHBOURS][-1] - nearest[0]), abs(nearest[-1] - nearest[0])
    if not is_customary:
        return len(levels) >= _NEIGHBOURS and gap > _FAR * width
    if abs(code) < _UNMISTAKABLE and (count < 2 or len(levels) < _NEIGHBOURS):
        return False
    # A heavy tail can end on 999 once, and an output with several modes can be clipped at 99.
    is_unlikely = code < 0 <= levels[0] or (abs(code) >= _UNMISTAKABLE and count > 1)
    return gap > (span if is_unlikely else _CLEAR * width)


def _fills_rows(outputs: Sequence[Array], code: float) -> bool:
    """Whether several outputs take this value in the very same rows, and vary in the others."""
    if len(outputs) < 2 or not _is_customary(code):
        return False
    rows = outputs[0] == code
    return bool(
        np.count_nonzero(rows) >= _FEWEST_REPEATS
        and all(np.array_equal(y == code, rows) for y in outputs[1:])
        and all(len(np.unique(y[~rows])) >= _FEWEST_REPEATS for y in outputs)
        and not all(_may_be_limit(y, code) for y in outputs)
    )


def _may_be_limit(values: Array, code: float) -> bool:
    is_only_negative = code < 0 and not ((values < 0) & (values != code)).any()
    return code in (np.fmin.reduce(values), np.fmax.reduce(values)) and not is_only_negative
