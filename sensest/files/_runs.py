"""Design files: write one, read it back, and join results to it by run id."""

import csv
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core import Array, check_memory, first_few, spans
from ..distributions import Categorical
from ._sheet import Sheet
from ._writing import atomic_writer, inert

RUN_ID = "run_id"

# Building a design holds a few copies of it, and a float takes up to 24 characters and a comma.
_MEMORY_PER_CELL, _DISK_PER_CELL = 32, 25
# How far a repeated input may be from the design's. A judgement: loose enough for a solver that
# prints few digits, and tight enough to tell another design.
_SLACK_OF_RANGE, _SLACK_OF_VALUE = 0.02, 1e-4


def check_room(n_rows: int, n_columns: int, path: Path) -> None:
    """Refuse a design that memory or the disk cannot hold, before any of it is made."""
    cells, subject = n_rows * (n_columns + 1), f"A design of {n_rows:,} runs"
    remedy = "Lower --n-base, or screen the inputs with --method morris."
    check_memory(_MEMORY_PER_CELL * cells, subject, remedy)
    if (needed := _DISK_PER_CELL * cells) > (free := shutil.disk_usage(path.resolve().parent).free):
        raise ValueError(
            f"{subject} needs about {needed / 1e9:,.1f} GB of disk, and there is "
            f"{free / 1e9:,.1f} GB. {remedy}"
        )


def write_runs(path: Path, names: Iterable[str], ids: Sequence[int] | Array, rows: Array) -> None:
    """Write runs as CSV, with every digit of every number."""
    with atomic_writer(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([RUN_ID, *map(inert, names)])
        for chunk in spans(len(rows), 4096):
            writer.writerows(
                [int(number), *row]
                for number, row in zip(ids[chunk], rows[chunk].tolist(), strict=True)
            )


def _run_ids(sheet: Sheet) -> Array:
    sheet.check_names([RUN_ID], "joining the results to the design")
    ids = sheet.column(RUN_ID)
    bad = (
        np.ones(len(ids), dtype=bool)
        if ids.dtype.kind not in "iuf"
        else ~np.isfinite(ids) | (ids != ids.round())
    )
    if bad.any():
        raise ValueError(
            f"Line {sheet.reader.lines[int(bad.argmax())]} of {sheet.path} has no whole number as "
            f"its {RUN_ID}. Copy each run's id from the design."
        )
    return ids.astype(np.int64)


def _input_column(sheet: Sheet, name: str, marginal: Any) -> Array:
    if not isinstance(marginal, Categorical):
        return sheet.column(name)
    if all(
        isinstance(category, int | float) and not isinstance(category, bool)
        for category in marginal.categories
    ):
        return sheet.column(name)
    # A category may be spelled like a missing value, and a spreadsheet may change its case.
    known = {str(c).lower(): c for c in marginal.categories} | {
        str(c): c for c in marginal.categories
    }
    words = (str(cell).strip() for cell in sheet.cells[name])
    return np.array(
        [known.get(word, known.get(word.lower(), word)) for word in words], dtype=object
    )


def read_design_file(sheet: Sheet, marginals: Mapping[str, Any]) -> tuple[Array, dict[str, Array]]:
    """The run ids in ascending order, and each input's values in that order."""
    sheet.check_names(marginals, "--inputs")
    ids = _run_ids(sheet)
    unique, first = np.unique(ids, return_index=True)
    if len(unique) < len(ids):
        raise ValueError(
            f"{sheet.path} repeats the run ids {first_few(np.delete(ids, first))}. Use the design "
            "as it was written."
        )
    return unique, {
        name: _input_column(sheet, name, marginal)[first] for name, marginal in marginals.items()
    }


def _check_inputs_match(
    results: Sheet, design: Mapping[str, Array], places: Array, ids: Array
) -> None:
    """Results that repeat the inputs show whether they belong to this design."""
    for name, planned in design.items():
        if name not in results.cells or planned.dtype.kind != "f":
            continue
        run = results.column(name)
        rounding = _SLACK_OF_RANGE * np.ptp(planned) + _SLACK_OF_VALUE * np.abs(planned[places])
        if run.dtype.kind in "iuf" and (off := np.abs(run - planned[places]) > rounding).any():
            raise ValueError(
                f"Run {ids[off][0]} has another {name!r} in {results.path} than in the design. "
                "Pass the design from which these results were made."
            )


def join_results(
    results: Sheet, targets: Sequence[str], ids: Array, design: Mapping[str, Array]
) -> tuple[dict[str, Array], list[str]]:
    """Each target in the design's order, with NaN where there is no result; and notes on that."""
    given = _run_ids(results)
    if len(unknown := np.setdiff1d(given, ids)):
        raise ValueError(
            f"{results.path} has {len(unknown)} run id(s) that the design lacks: "
            f"{first_few(unknown)}. Pass the design from which these results were made."
        )
    places = np.searchsorted(ids, given)
    _check_inputs_match(results, design, places, given)
    outputs = {}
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
    counts, notes = np.bincount(places, minlength=len(ids)), []
    if len(missing := ids[counts == 0]):
        notes.append(
            f"{len(missing)} run id(s) are missing from the results: {first_few(missing)}."
        )
    if len(repeated := ids[counts > 1]):
        notes.append(
            f"{len(repeated)} run id(s) are repeated in the results, and count once: "
            f"{first_few(repeated)}."
        )
    return outputs, notes
