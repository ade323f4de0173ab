"""Pair the rows of a table of inputs with those of a table of outputs."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core import Array, first_few
from ._counters import counts_runs, is_counter
from ._runs import RUN_ID
from .tables import Sheet, as_keys

# A sweep of PEST++ counts its own runs, and gives the ids of their inputs under this name.
_ID_OF_INPUTS = "input_run_id"


class Pairing(NamedTuple):
    """The row of each file for each run. A result of -1 is missing."""

    inputs: Array
    results: Array
    #: The columns that were joined on.
    keys: list[str]
    notes: list[str]
    doubts: list[str]


def _labels(sheet: Sheet) -> tuple[str, Sequence[Any]] | None:
    """The first column that tells the rows apart."""
    name = next((name for name in sheet.names if is_counter(sheet, name)), None)
    if name is not None:
        return name, sheet.texts(name)
    return None if sheet.row_labels is None else ("", sheet.row_labels)


def _is_shared_id(inputs: Sheet, results: Sheet, name: str) -> bool:
    """Whether a column gives each run a label or a whole number, which the results repeat."""
    if np.any(np.nan_to_num(inputs.numbers(name)[0], posinf=0, neginf=0) % 1 != 0):
        return False
    known, given = (set(as_keys(sheet.texts(name))) for sheet in (inputs, results))
    return len(known) == inputs.n_rows and 2 * len(known & given) > len(given)


def _key_columns(inputs: Sheet, results: Sheet, key: str | None) -> list[tuple[str, Any]] | None:
    if key is not None:
        names = [sheet.find([key], "--key")[0] for sheet in (inputs, results)]
        return [(n, s.texts(n)) for n, s in zip(names, (inputs, results), strict=True)]
    first, second = _labels(inputs), _labels(results)
    if first and _ID_OF_INPUTS in results.names:
        return [first, (_ID_OF_INPUTS, results.texts(_ID_OF_INPUTS))]
    for name in (RUN_ID, *filter(counts_runs, inputs.names)):
        is_shared = name in inputs.names and name in results.names
        if is_shared and (name == RUN_ID or is_counter(inputs, name)):
            return [(name, inputs.texts(name)), (name, results.texts(name))]
    for name in (name for name in inputs.names if name in results.names):
        if _is_shared_id(inputs, results, name):
            return [(name, inputs.texts(name)), (name, results.texts(name))]
    # Counters of different names may count from different starts.
    if first and second and set(as_keys(second[1])) <= set(as_keys(first[1])):
        return [first, second]
    if second and not first and results.n_rows == inputs.n_rows:
        keys = as_keys(second[1])
        for numbers in (list(range(start, start + len(keys))) for start in (0, 1)):
            if keys != numbers and set(keys) == set(numbers):  # they came back in another order
                return [("", list(map(str, numbers))), second]
    return None


def by_position(inputs: Sheet, results: Sheet) -> str:
    """The note on such a join, or an error if it cannot be right."""
    if inputs.n_rows != results.n_rows:
        raise ValueError(
            f"{inputs.path} has {inputs.n_rows} runs and {results.path} has {results.n_rows}, and "
            f"they share no column of ids. Give both a column {RUN_ID}, or write nan for each run "
            "that has no result."
        )
    return (
        f"The rows of {inputs.path.name} and {results.path.name} are joined by position, since "
        "the files share no column of ids."
    )


def counting_doubt(wanted: Sequence[Any], given: Sequence[Any]) -> list[str]:
    """Results that start one later than their inputs may only be numbered otherwise."""
    if not all(isinstance(key, int) for key in (*wanted, *given)):
        return []
    if min(wanted) != 0 or set(given) != set(range(1, len(given) + 1)):
        return []
    return [
        "The runs are numbered from 0, and the results from 1. If the first result is that of run "
        "0, each result stands by the wrong inputs, and the numbers here mean nothing: renumber "
        "the results."
    ]


def pair_rows(inputs: Sheet, results: Sheet, key: str | None) -> Pairing:
    """Join on the key, on a counter that both files have, or else by position."""
    every, columns = np.arange(inputs.n_rows), _key_columns(inputs, results, key)
    if columns is None:
        return Pairing(every, every, [], [by_position(inputs, results)], [])
    names, (wanted, given) = [name for name, _ in columns], (as_keys(c) for _, c in columns)
    if len(set(wanted)) < len(set(map(str, columns[0][1]))):  # such as 1.1 and 1.10
        wanted, given = ([str(cell).strip() for cell in cells] for _, cells in columns)
    on = " and ".join(dict.fromkeys(repr(name) if name else "the rows' numbers" for name in names))
    notes = [f"The rows of {inputs.path.name} and {results.path.name} are joined on {on}."]
    if wanted == given:
        return Pairing(every, every, names, notes, [])
    for sheet, keys in ((inputs, wanted), (results, given)):
        if None in keys:
            line = sheet.lines[keys.index(None)]
            raise ValueError(f"Line {line} of {sheet.path} has no value in {on}. Fill it in.")
    if repeated := [label for label, count in Counter(wanted).items() if count > 1]:
        raise ValueError(
            f"In {inputs.path}, {on} repeats {first_few(repeated)}, so a result has no one row of "
            "inputs. Keep one row of each, or join on another column with --key."
        )
    places = {label: place for place, label in enumerate(wanted)}
    if unknown := [label for label in given if label not in places]:
        raise ValueError(
            f"{results.path} has {len(unknown)} run(s) that {inputs.path} lacks: "
            f"{first_few(unknown)}. Pass the inputs from which these results were made, and "
            "number both files from the same start."
        )
    rows = np.array([places[label] for label in given], dtype=np.intp)
    if len(lacking := np.setdiff1d(every, rows)):
        listed = first_few(wanted[row] for row in lacking)
        notes.append(f"{len(lacking)} run(s) are missing from the results: {listed}.")
    order = np.argsort(rows := np.r_[rows, lacking], kind="stable")
    own = np.r_[np.arange(len(given)), np.full(len(lacking), -1)]
    return Pairing(rows[order], own[order], names, notes, counting_doubt(wanted, given))
