"""Join results to the table of inputs: by which ids, and whether the two files belong together."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import Array, first_few, warn
from ._cells import folded, match_names
from ._designs import RUN_ID
from ._sheet import Sheet

_IDS = {
    *("id", "idx", "name", "no", "nr", "run", "trial", "job", "record", "row", "rowname"),
    *("rownames", "real", "realization", "realisation", "sim", "simulation", "eval", "evaluation"),
}
# These may also name a swept input.
_COUNTS = {
    *("iteration", "iter", "sample", "draw", "case", "scenario", "experiment", "exp", "obs"),
    *("observation", "index", "number", "num"),
}
_FILLERS = {"input", "values", "cell"}
# Serial numbers may be this far apart on average, as when most runs were dropped.
_SPARSEST = 10


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _counts_runs(name: str) -> bool:
    """Whether a name is such as "[run number]", "%eval_id", "Trial values", "case" or "#"."""
    words = _words(name)
    if not words or words[-1] == "id":
        return True
    if words[0] in ("num", "number") and len(words) > 1:  # An amount, such as num_iter.
        return False
    known = set(words) - _FILLERS
    return bool(known) and known <= _IDS | _COUNTS


def is_id(name: str) -> bool:
    """Whether a name counts the runs, and could not be that of a swept input, as "draw" could."""
    words = _words(name)
    return _counts_runs(name) and (not words or not _IDS.isdisjoint(words))


def counter_values(sheet: Sheet, name: str) -> Array:
    """A counter's numbers or labels. These may be mixed, as 1, 2 and "base" are."""
    try:
        return sheet.column(name)
    except ValueError:
        return np.array(sheet.texts(name), dtype=object)


def is_counter(sheet: Sheet, name: str) -> bool:
    """Whether a column is named like a counter, and has a label or a serial number for each row."""
    if not _counts_runs(name):
        return False
    values = counter_values(sheet, name)
    if values.dtype.kind == "O":
        return len(set(values)) == len(values)
    steps = np.diff(np.sort(values.astype(float)))
    if np.any(values % 1 != 0) or not len(steps):
        return False
    return bool(steps.min() == 1 and steps.mean() < _SPARSEST)


@dataclass(frozen=True)
class SheetRows:
    """A file, and its row for each run. A row of -1 stands for a run that it lacks."""

    sheet: Sheet
    rows: Array

    def take(self, values: Array) -> Array:
        """A column of the file in the order of the runs."""
        if np.array_equal(self.rows, np.arange(len(values))):
            return values
        missing: Any = np.nan if values.dtype.kind in "iuf" else None
        if values.dtype.kind in "Mm":
            missing = np.array("NaT", dtype=values.dtype)
        return np.where(self.rows < 0, missing, values[self.rows])


@dataclass(frozen=True)
class Join:
    """The runs in the table's order. A row of the table with several results is there as often."""

    table: SheetRows
    results: SheetRows
    #: The table's and the results' column of ids, unless the rows are joined by position.
    keys: tuple[str, ...]
    is_design: bool

    def _differs(self, name: str, copy: str, *, in_order: bool = True) -> Array:
        """Where the results' copy of a column is off by more than a solver's rounding."""
        table, results = self.table, self.results
        if not table.sheet.columns[name].is_numeric:
            own = table.take(np.array(table.sheet.texts(name), dtype=object))
            found = results.take(np.array(results.sheet.texts(copy), dtype=object))
            levels = set(own) - {""}
            return (found != own) & np.array([level in levels for level in found])
        own, found = self._numbers(name, copy)
        if not in_order:
            own, found = np.sort(np.where(np.isnan(found), np.nan, own)), np.sort(found)
        # A solver may print few digits, so 2% of the column's range is allowed.
        width = np.fmax.reduce(own) - np.fmin.reduce(own)
        with np.errstate(invalid="ignore"):
            return np.abs(found - own) > 0.02 * width + 1e-4 * np.abs(own)

    def _numbers(self, name: str, copy: str) -> tuple[Array, Array]:
        own, found = self.table.sheet.numbers(name), self.results.sheet.numbers(copy)
        return self.table.take(own.astype(float)), self.results.take(found.astype(float))

    def _differs_slightly(self, name: str, copy: str) -> bool:
        """Whether some value of the copy has more than 8 digits, and agrees in fewer than 6."""
        own, found = self._numbers(name, copy)
        different = found[np.abs(found - own) > 1e-6 * (np.ptp(own) + np.abs(own))]
        return any(value != float(f"{value:.8g}") for value in different[:100].tolist())

    def copies(self) -> dict[str, str]:
        """The results' names for the table's columns that they repeat.

        A name in another letter case may be another quantity, as an output t beside an input T.
        It counts if the values are the same ones, or if all of a design's inputs are there.
        """
        names = [name for name in self.table.sheet.names if name not in self.keys[:1]]
        shared = match_names(names, self.results.sheet.names)
        if self.is_design and len(shared) == len(names):
            return shared
        return {
            name: copy
            for name, copy in shared.items()
            if name == copy
            or not self.table.sheet.columns[name].is_numeric
            or not self._differs(name, copy, in_order=False).any()
        }

    def mismatch(self, names: Collection[str]) -> tuple[str, int] | None:
        """The first of these columns whose copy differs, and the line of the results."""
        copies = self.copies()
        for name in filter(copies.__contains__, names):
            rows = self.results.rows[self._differs(name, copies[name])]
            if len(rows):
                return name, self.results.sheet.lines[rows[0]]
        return None

    def check_copies(self, inputs: Collection[str]) -> None:
        """Refuse results that repeat some of these inputs with other values."""
        found = self.mismatch(inputs)
        if found:
            raise ValueError(
                f"Line {found[1]} of {self.results.sheet.path} has another {found[0]!r} than its "
                f"row of {self.table.sheet.path}. Pass the inputs from which these results were "
                "made, join the files on a column of ids with --key, or rename that column."
            )
        copies = self.copies() if self.is_design else {}
        moved = [n for n in inputs if n in copies and self._differs_slightly(n, copies[n])]
        if moved:
            warn(
                "wrong_distribution",
                f"The results were run with slightly other values of {first_few(moved)} than the "
                "design has, so the design may have changed since. Pass the design from which "
                "these results were made.",
                columns=moved,
            )


def id_column(sheet: Sheet, key: str | None) -> str | None:
    """The column that `--key` names, or else `run_id` if it is there."""
    if key is not None:
        return sheet.find([key], "--key")[0]
    return match_names([RUN_ID], sheet.names).get(RUN_ID)


def _counter(sheet: Sheet) -> str | None:
    """The first column that tells the rows apart, which may be the unnamed one."""
    names = [name for name in sheet.names if is_counter(sheet, name)]
    return next(iter(names), "" if "" in sheet.columns else None)


def _is_shared_id(table: Sheet, results: Sheet, name: str) -> bool:
    """Whether a column gives each run a label or a whole number, which the results repeat."""
    if np.any(np.nan_to_num(table.numbers(name), posinf=0, neginf=0) % 1 != 0):
        return False
    known, given = set(table.keys(name)), set(results.keys(name))
    return len(known) == table.n_rows and 2 * len(known & given) > len(given)


def _key_columns(
    table: Sheet, results: Sheet, key: str | None, is_design: bool
) -> tuple[str | None, str | None]:
    """Each file's column of ids, or None where it has none that the other shares."""
    own, other = id_column(table, key), id_column(results, key)
    # A sweep of PEST++ counts its own runs, and gives the ids of their inputs under this name.
    if key is None and "input_run_id" in results.names and _counter(table) is not None:
        return _counter(table), "input_run_id"
    # A design's runs are numbered by its rows, whatever other counter it has.
    if other is not None and (own is not None or is_design):
        return own, other
    for name, copy in match_names(table.names, results.names).items():
        if is_counter(table, name):
            return name, copy
    for name in table.names:
        if name in results.names and _is_shared_id(table, results, name):
            return name, name
    own, other = _counter(table), other or _counter(results)
    if own is None:
        return None, other
    # Counters of different names may count from different starts.
    is_shared = other is not None and set(results.keys(other)) <= set(table.keys(own))
    return (own, other) if is_shared else (None, None)


def _row_numbers(table: Sheet, results: Sheet, name: str, is_design: bool) -> list[int] | None:
    """The ids of a table that has none, if the results are numbered as its rows are."""
    given = set(results.keys(name))
    for numbers in (range(table.n_rows), range(1, table.n_rows + 1)):
        if given == set(numbers) and (is_design or results.n_rows == table.n_rows):
            return list(numbers)
    return list(range(table.n_rows)) if is_design and folded(name) == RUN_ID else None


def join(table: Sheet, results: Sheet, key: str | None, *, is_design: bool = False) -> Join:
    """Join on the key, on a counter that both files have, or else by position."""
    own, other = _key_columns(table, results, key, is_design)
    files = f"The rows of {table.path.name} and {results.path.name}"
    wanted = None
    if other is not None:
        wanted = _row_numbers(table, results, other, is_design) if own is None else table.keys(own)
    if wanted is None or other is None:
        if table.n_rows != results.n_rows:
            raise ValueError(
                f"{table.path} has {table.n_rows} runs and {results.path} has {results.n_rows}, "
                f"and they share no column of ids. Give both a column {RUN_ID}, or write nan for "
                "each run that has no result."
            )
        results.note(f"{files} are joined by position, since the files share no column of ids.")
        every = np.arange(table.n_rows)
        return Join(SheetRows(table, every), SheetRows(results, every), (), is_design)
    given = results.keys(other)
    if own is not None and len(set(wanted)) < len(wanted) == len(set(table.texts(own))):
        wanted, given = table.texts(own), results.texts(other)  # They differ as 1.1 and 1.10 do.
    keys = own or "", other
    on = " and ".join(dict.fromkeys(repr(name) if name else "the rows' numbers" for name in keys))
    if not is_design or own != other:
        results.note(f"{files} are joined on {on}.")

    def joined(labels: list[Any]) -> Join:
        table_rows, result_rows = _match_rows(wanted, labels)
        return Join(SheetRows(table, table_rows), SheetRows(results, result_rows), keys, is_design)

    if wanted != given:
        _check_ids(table, wanted, results, given, on)
    found = joined(given)
    if key is None and _may_count_from_one(wanted, given):
        # Only copies of the inputs can show that the other numbering is wrong.
        shifted = joined([label - 1 for label in given])
        if found.mismatch(table.names) or not shifted.mismatch(table.names):
            or_flag = f", or pass --key {own!r}" if own and own == other else ""
            raise ValueError(
                f"The runs of {table.path} are numbered from 0, and those of {results.path} from "
                "1. If the first result is that of run 0, renumber the results. If run 0 has no "
                f"result, add an empty row for it{or_flag}."
            )
    lacking = [wanted[row] for row in found.table.rows[found.results.rows < 0]]
    if lacking:
        results.note(
            f"{len(lacking)} run id(s) are missing from the results: {first_few(lacking)}."
        )
    return found


def _check_ids(table: Sheet, wanted: list[Any], results: Sheet, given: list[Any], on: str) -> None:
    """Refuse ids that do not give each result one row of the table."""
    for sheet, keys in ((table, wanted), (results, given)):
        if None in keys:
            line = sheet.lines[keys.index(None)]
            raise ValueError(f"Line {line} of {sheet.path} has no value in {on}. Fill it in.")
    known = set(wanted)
    if len(known) < len(wanted):
        repeated = [label for label, count in Counter(wanted).items() if count > 1]
        raise ValueError(
            f"In {table.path}, {on} repeats {first_few(repeated)}, so a result has no one row of "
            "inputs. Keep one row of each, or join on another column with --key."
        )
    if not known.issuperset(given):
        unknown = [label for label in given if label not in known]
        raise ValueError(
            f"{results.path} has {len(unknown)} run id(s) that {table.path} lacks: "
            f"{first_few(unknown)}. Pass the inputs from which these results were made, and "
            "number both files from the same start."
        )


def _may_count_from_one(wanted: list[Any], given: list[Any]) -> bool:
    """Whether the results lack run 0 and start at 1, and would also fit if each id were 1 less."""
    if 0 in given or 1 not in given or not all(isinstance(label, int) for label in given):
        return False
    return {label - 1 for label in given} <= set(wanted)


def _match_rows(wanted: list[Any], given: list[Any]) -> tuple[Array, Array]:
    """The table's row and the results' row for each run, with -1 where there is no result."""
    every = np.arange(len(wanted))
    if wanted == given:
        return every, every
    places = {label: place for place, label in enumerate(wanted)}
    rows = np.array([places[label] for label in given], dtype=np.intp)
    lacking = np.flatnonzero(np.bincount(rows, minlength=len(wanted)) == 0)
    rows, result_rows = (
        np.r_[rows, lacking],
        np.r_[np.arange(len(given)), np.full(len(lacking), -1)],
    )
    order = np.argsort(rows, kind="stable")
    return rows[order], result_rows[order]
